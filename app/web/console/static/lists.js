// Jobs, the trash, the audit trail, and the state of the system.

import { filters, get, link, may, pager, refresh, request, send, studyLink, url } from "./api.js";
import { ask, badge, button, figures, grid, h, heading, table, toast } from "./dom.js";
import { count, joined, moment, person } from "./values.js";

const outcome = (result) =>
  joined(
    ...Object.entries(result)
      .filter(([, value]) => typeof value === "number")
      .map(([name, value]) => `${name} ${value}`),
  );

export async function jobs(query) {
  const { items, next } = await get("jobs", query);
  const retry = (job) => button("Retry", () => send("POST", `jobs/${job.id}/retry`).then(refresh));
  const cancel = (job) =>
    button("Cancel", () => send("POST", `jobs/${job.id}/cancel`).finally(refresh), "danger");
  const canRetry = (job) =>
    ["waiting", "failed", "cancelled"].includes(job.state) && !job.is_stopping;
  return [
    heading(
      "Jobs",
      h(
        "div.row.bottom",
        filters("jobs", query, [
          ["State", "state", [["", "Any"], "waiting", "running", "done", "failed", "cancelled"]],
        ]),
        button("Refresh", refresh),
      ),
    ),
    table(
      items,
      {
        Job: (job) => [h("span.name", `${job.kind} ${job.id}`), h("small", moment(job.at))],
        Peer: (job) => job.peer,
        Study: (job) => studyLink(job.subject.study),
        State: (job) => [
          badge(job.state),
          job.is_stopping && h("small", "Finishing its step"),
          job.attempts > 1 && h("small", count(job.attempts, "attempt")),
        ],
        Result: (job) => [
          job.error ? h("span.error", job.error) : outcome(job.result),
          job.kind === "print" && job.result.warnings?.map((warning) => h("small", warning)),
        ],
        _Actions: (job) =>
          may("admin") && h("div.row", canRetry(job) && retry(job), job.can_cancel && cancel(job)),
      },
      "No jobs.",
    ),
    pager("jobs", query, next),
  ];
}

function levelOf(item) {
  if (item.instance) return "An instance";
  return item.series ? "A series" : "A study";
}

export async function trash(query) {
  const { items, next } = await get("trash", query);
  const what = (item) =>
    `${count(item.instance_count, "instance")} of ${person(item.patient_name)}`;
  const purge = (item) =>
    ask(
      "Purge for good?",
      h("p", `${what(item)} cannot be brought back afterwards.`),
      "Purge",
      async () => {
        const answer = await request(url(`api/v1/trash/${item.id}`), { method: "DELETE" });
        if (answer.headers.has("Warning")) toast(answer.headers.get("Warning"));
      },
      "danger",
    );
  return [
    heading("Trash"),
    table(
      items,
      {
        Patient: (item) => [h("span.name", person(item.patient_name)), h("small", item.patient_id)],
        What: (item) => [levelOf(item), h("small", count(item.instance_count, "instance"))],
        Deleted: (item) => [moment(item.at), h("small", `by ${item.user}`)],
        _Actions: (item) =>
          h(
            "div.row",
            button("Restore", () => send("POST", `trash/${item.id}/restore`).finally(refresh)),
            button("Purge", async () => (await purge(item)) && refresh(), "danger"),
          ),
      },
      "The trash is empty.",
    ),
    pager("trash", query, next),
  ];
}

export async function audit(query) {
  const { items, next } = await get("audit", query);
  return [
    heading("Audit trail"),
    filters("audit", query, [
      ["Patient ID", "patient_id", { type: "search" }],
      ["User or AE title", "user"],
      ["Event", "name"],
      ["Since", "since", { type: "date" }],
    ]),
    table(
      items,
      {
        When: (event) => moment(event.at),
        Event: (event) => [
          badge(event.name, event.failed ? "bad" : ""),
          event.count > 1 && h("span.faint", `×${event.count}`),
        ],
        Who: (event) => [event.user, h("small", joined(event.protocol, event.address))],
        Patient: (event) => [event.patient_id, h("small", studyLink(event.study))],
        Detail: (event) => event.detail,
      },
      "No event matches.",
    ),
    pager("audit", query, next),
  ];
}

export async function system() {
  const status = await get("status");
  const health = await request(url("ready")).then(
    () => badge("healthy", "good"),
    (error) => badge(error.message, "bad"),
  );
  const counted = (n, href, tone) => (n ? h("a", { href }, badge(n, tone)) : badge("none", "good"));
  const facts = (title, values) =>
    h(
      "div.card.flush",
      grid(Object.entries(values), { [title]: ([name]) => name, _Value: ([, value]) => value }),
    );
  return [
    heading("System", h("a.button", { href: url("docs") }, "API documentation")),
    figures({
      Studies: status.studies.toLocaleString(),
      Instances: status.instances.toLocaleString(),
      "Free in the data folder": `${(status.disk_free_bytes / 2 ** 30).toFixed(1)} GiB`,
    }),
    h(
      "div.columns",
      facts("Health", {
        Service: health,
        "Faults at the last check of the files": counted(
          status.verify_faults,
          link("jobs", { kind: "verify" }),
          "bad",
        ),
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
      }),
    ),
  ];
}
