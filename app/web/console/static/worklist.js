// Orders.

import { filters, get, given, may, pager, refresh, request, send, studyLink, url } from "./api.js";
import { ask, badge, button, field, h, heading, table, toast } from "./dom.js";
import { clock, count, day, joined, person } from "./values.js";

const [DATE, TIME, WHAT] = ["StartDate", "StartTime", "Description"].map((each) => `ScheduledProcedureStep${each}`);
const FIELDS = [
  ["Name, as Family^Given", "PatientName", { required: true }],
  ["Patient ID", "PatientID", { required: true }],
  ["Birth date", "PatientBirthDate", { type: "date" }],
  ["Sex: M, F or O", "PatientSex"],
  ["Accession number", "AccessionNumber"],
  ["Procedure", WHAT],
  ["Modality", "Modality", { required: true }],
  ["Station AE title", "ScheduledStationAETitle"],
  ["Date", DATE, { type: "date" }],
  ["Time", TIME, { type: "time" }],
];
const STATES = [["", "Any"], "scheduled", "started", "completed", "discontinued", "cancelled"];

async function edit(order) {
  const shown = (name) => (name.endsWith("Date") ? day : name === TIME ? clock : String)(order?.[name] ?? "");
  const inputs = h("div.columns.pairs", FIELDS.map(([label, name, more]) => field(label, name, { value: shown(name), ...more })));
  const work = (typed) => (order ? send("PATCH", `worklist/${order.id}`, typed) : send("POST", "worklist", given(typed)));
  if (await ask(order ? "Change the order" : "New order", inputs, "Save", work)) refresh();
}

async function importFile() {
  const content = [
    field("CSV file", "file", { type: "file", required: true }),
    h("small", "One order to a line, under headings such as PatientID, PatientName, Modality and Date."),
  ];
  const isDone = await ask("Import orders", content, "Import", async ({ file }) => {
    const made = await (await request(url("api/v1/worklist"), { method: "POST", body: file })).json();
    [`${count(made.items?.length ?? 1, "order")} imported.`, ...(made.warnings ?? [])].forEach(toast);
  });
  if (isDone) refresh();
}

async function cancel(order) {
  const content = h("p", joined(person(order.PatientName), order[WHAT], day(order[DATE])));
  const work = () => send("DELETE", `worklist/${order.id}`);
  if (await ask("Take this order off the worklist?", content, "Take it off", work, "danger")) refresh();
}

export async function worklist(query) {
  const { items, next } = await get("worklist", query);
  return [
    heading("Worklist", may("writer") && [button("New order", () => edit(), "primary"), button("Import CSV", importFile)]),
    filters("worklist", query, [["Patient ID", "patient_id", { type: "search" }], ["Date", "date", { type: "date" }], ["State", "state", STATES]]),
    table(items, {
      Start: (each) => [h("time", day(each[DATE])), h("small", clock(each[TIME]))],
      Patient: (each) => [h("span.name", person(each.PatientName)), h("small", each.PatientID)],
      Procedure: (each) => [each[WHAT], h("small", each.AccessionNumber)],
      Where: (each) => [badge(each.Modality), h("small", each.ScheduledStationAETitle ?? "any station")],
      State: (each) => [badge(each.state), each.linked_studies.map((uid) => h("small", studyLink(uid, "Open the study")))],
      _Actions: (each) => may("writer") && ["scheduled", "started"].includes(each.state)
        && h("div.row", button("Change", () => edit(each)), button("Cancel", () => cancel(each), "danger")),
    }, "No orders."),
    pager("worklist", query, next),
  ];
}
