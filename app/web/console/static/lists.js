// Jobs, the trash, the audit trail, and the state of the system.

import { filters, get, link, may, pager, refresh, request, send, studyLink, url } from "./api.js";
import { ask, badge, button, figures, grid, h, heading, table } from "./dom.js";
import { count, joined, moment, person } from "./values.js";

const outcome = (result) =>
  joined(...Object.entries(result).filter(([, value]) => typeof value === "number").map(([name, value]) => `${name} ${value}`));

export async function jobs(query) {
  const { items, next } = await get("jobs", query);
  const retry = (job) => button("Retry", () => send("POST", `jobs/${job.id}/retry`).then(refresh));
  return [
    heading("Jobs", h("div.row.bottom",
      filters("jobs", query, [["State", "state", [["", "Any"], "waiting", "running", "done", "failed"]]]),
      button("Refresh", refresh))),
    table(items, {
      Job: (each) => [h("span.name", `${each.kind} ${each.id}`), h("small", moment(each.at))],
      Peer: (each) => each.peer,
      Study: (each) => studyLink(each.subject.study),
      State: (each) => [badge(each.state), each.attempts > 1 && h("small", count(each.attempts, "attempt"))],
      Result: (each) => (each.error ? h("span.error", each.error) : outcome(each.result)),
      _Actions: (each) => may("admin") && ["waiting", "failed"].includes(each.state) && h("div.row", retry(each)),
    }, "No jobs."),
    pager("jobs", query, next),
  ];
}

export async function trash(query) {
  const { items, next } = await get("trash", query);
  const what = (each) => `${count(each.instance_count, "instance")} of ${person(each.patient_name)}`;
  const purge = (each) => ask("Purge for good?", h("p", `${what(each)} cannot be brought back afterwards.`),
    "Purge", () => send("DELETE", `trash/${each.id}`), "danger");
  return [
    heading("Trash"),
    table(items, {
      Patient: (each) => [h("span.name", person(each.patient_name)), h("small", each.patient_id)],
      What: (each) => [each.instance ? "An instance" : each.series ? "A series" : "A study", h("small", count(each.instance_count, "instance"))],
      Deleted: (each) => [moment(each.at), h("small", `by ${each.user}`)],
      _Actions: (each) => h("div.row",
        button("Restore", () => send("POST", `trash/${each.id}/restore`).finally(refresh)),
        button("Purge", async () => (await purge(each)) && refresh(), "danger")),
    }, "The trash is empty."),
    pager("trash", query, next),
  ];
}

export async function audit(query) {
  const { items, next } = await get("audit", query);
  return [
    heading("Audit trail"),
    filters("audit", query, [["Patient ID", "patient_id", { type: "search" }], ["User or AE title", "user"], ["Event", "name"], ["Since", "since", { type: "date" }]]),
    table(items, {
      When: (each) => moment(each.at),
      Event: (each) => [badge(each.name, each.failed ? "bad" : ""), each.count > 1 && h("span.faint", `×${each.count}`)],
      Who: (each) => [each.user, h("small", joined(each.protocol, each.address))],
      Patient: (each) => [each.patient_id, h("small", studyLink(each.study))],
      Detail: (each) => each.detail,
    }, "No event matches."),
    pager("audit", query, next),
  ];
}

export async function system() {
  const status = await get("status");
  const health = await request(url("ready")).then(() => badge("healthy", "good"), (error) => badge(error.message, "bad"));
  const counted = (n, href, tone) => (n ? h("a", { href }, badge(n, tone)) : badge("none", "good"));
  const facts = (title, values) =>
    h("div.card.flush", grid(Object.entries(values), { [title]: (each) => each[0], _Value: (each) => each[1] }));
  return [
    heading("System", h("a.button", { href: url("docs") }, "API documentation")),
    figures({
      Studies: status.studies.toLocaleString(),
      Instances: status.instances.toLocaleString(),
      "Free in the data folder": `${(status.disk_free_bytes / 2 ** 30).toFixed(1)} GiB`,
    }),
    h("div.columns",
      facts("Health", {
        Service: health,
        "Faults at the last check of the files": counted(status.verify_faults, link("jobs", { kind: "verify" }), "bad"),
        "Failed jobs": counted(status.jobs.failed, link("jobs", { state: "failed" }), "bad"),
        "Waiting jobs": counted(status.jobs.waiting, link("jobs", { state: "waiting" }), "warn"),
        "Open QA items": counted(status.open_qa_items, link("qa"), "warn"),
      }),
      facts("Set-up", {
        Version: status.version,
        DICOMweb: url("dicomweb"),
        DIMSE: `${status.ae_title}, port ${status.dicom_port}`,
        Catalog: status.catalog,
        Files: status.storage,
      })),
  ];
}
