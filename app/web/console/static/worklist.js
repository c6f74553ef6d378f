// The worklist: list, add, import, change and cancel orders.

import { filters, get, given, may, pager, refresh, request, send, studyLink, url } from "./api.js";
import { ask, badge, button, field, h, heading, table, toast } from "./dom.js";
import { clock, count, day, joined, person } from "./values.js";

const DATE = "ScheduledProcedureStepStartDate";
const TIME = "ScheduledProcedureStepStartTime";
const DESCRIPTION = "ScheduledProcedureStepDescription";
const FIELDS = [
  ["Name, as Family^Given", "PatientName", { required: true }],
  ["Patient ID", "PatientID", { required: true }],
  ["Birth date", "PatientBirthDate", { type: "date" }],
  ["Sex: M, F or O", "PatientSex"],
  ["Accession number", "AccessionNumber"],
  ["Procedure", DESCRIPTION],
  ["Modality", "Modality", { required: true }],
  ["Station AE title", "ScheduledStationAETitle"],
  ["Date", DATE, { type: "date" }],
  ["Time", TIME, { type: "time" }],
];
const STATES = [["", "Any"], "scheduled", "started", "completed", "discontinued", "cancelled"];

async function edit(order) {
  function shown(name) {
    const value = order?.[name] ?? "";
    if (name.endsWith("Date")) return day(value);
    return name === TIME ? clock(value) : String(value);
  }
  const inputs = h(
    "div.columns.pairs",
    FIELDS.map(([label, name, more]) => field(label, name, { value: shown(name), ...more })),
  );
  const work = (typed) =>
    order ? send("PATCH", `worklist/${order.id}`, typed) : send("POST", "worklist", given(typed));
  if (await ask(order ? "Change the order" : "New order", inputs, "Save", work)) refresh();
}

async function importFile() {
  const content = [
    field("CSV file", "file", { type: "file", required: true }),
    h(
      "small",
      "One order to a line, under headings such as PatientID, PatientName, Modality and Date.",
    ),
  ];
  const isDone = await ask("Import orders", content, "Import", async ({ file }) => {
    const made = await (
      await request(url("api/v1/worklist"), { method: "POST", body: file })
    ).json();
    toast(`${count(made.items?.length ?? 1, "order")} imported.`);
    for (const warning of made.warnings ?? []) toast(warning);
  });
  if (isDone) refresh();
}

async function cancel(order) {
  const content = h("p", joined(person(order.PatientName), order[DESCRIPTION], day(order[DATE])));
  const work = () => send("DELETE", `worklist/${order.id}`);
  if (await ask("Take this order off the worklist?", content, "Take it off", work, "danger"))
    refresh();
}

export async function worklist(query) {
  const { items, next } = await get("worklist", query);
  return [
    heading(
      "Worklist",
      may("writer") && [
        button("New order", () => edit(), "primary"),
        button("Import CSV", importFile),
      ],
    ),
    filters("worklist", query, [
      ["Patient ID", "patient_id", { type: "search" }],
      ["Date", "date", { type: "date" }],
      ["State", "state", STATES],
    ]),
    table(
      items,
      {
        Start: (order) => [h("time", day(order[DATE])), h("small", clock(order[TIME]))],
        Patient: (order) => [
          h("span.name", person(order.PatientName)),
          h("small", order.PatientID),
        ],
        Procedure: (order) => [order[DESCRIPTION], h("small", order.AccessionNumber)],
        Where: (order) => [
          badge(order.Modality),
          h("small", order.ScheduledStationAETitle ?? "any station"),
        ],
        State: (order) => [
          badge(order.state),
          order.linked_studies.map((uid) => h("small", studyLink(uid, "Open the study"))),
        ],
        _Actions: (order) =>
          may("writer") &&
          ["scheduled", "started"].includes(order.state) &&
          h(
            "div.row",
            button("Change", () => edit(order)),
            button("Cancel", () => cancel(order), "danger"),
          ),
      },
      "No orders.",
    ),
    pager("worklist", query, next),
  ];
}
