// Radiation dose: the department's as box plots, and one study's.

import { filters, get, studyLink, url } from "./api.js";
import { badge, figures, h, heading, table } from "./dom.js";
import { joined, number } from "./values.js";

// Each quantity's name, the unit in which physicists read it, and the factor to that.
const QUANTITIES = {
  dlp_mGy_cm: ["DLP", "mGy·cm", 1],
  ctdi_vol_mGy: ["CTDIvol", "mGy", 1],
  dap_Gy_m2: ["DAP", "Gy·cm²", 1e4],
  dose_rp_Gy: ["Dose at reference point", "mGy", 1e3],
  agd_mGy: ["Glandular dose", "mGy", 1],
  agd_left_mGy: ["Left breast", "mGy", 1],
  agd_right_mGy: ["Right breast", "mGy", 1],
  fluoro_time_s: ["Fluoroscopy time", "s", 1],
};
const title = (quantity) => `${QUANTITIES[quantity][0]}, ${QUANTITIES[quantity][1]}`;
const scaled = (quantity, value) => (value == null ? "" : number(value * QUANTITIES[quantity][2]));
const excess = (above) =>
  badge(
    `${title(above.quantity)}: ${scaled(above.quantity, above.value)}, above ${scaled(above.quantity, above.level)}`,
    "bad",
  );

function plot(row, top) {
  const mark = (kind, from, to) =>
    h(`span.${kind}`, {
      style: {
        left: `${(100 * from) / top}%`,
        width: to == null ? "" : `${(100 * (to - from)) / top}%`,
      },
    });
  const label = `Quartiles ${["q1", "median", "q3"].map((quartile) => scaled(row.quantity, row[quartile])).join(", ")}`;
  return h(
    "div.plot",
    { role: "img", "aria-label": label, title: label },
    mark("range", row.min, row.max),
    mark("box", row.q1, row.q3),
    mark("median", row.median),
    row.level && mark("level", row.level),
  );
}

function chart(quantity, rows) {
  const top = Math.max(...rows.map((row) => Math.max(row.max, row.level ?? 0))) || 1;
  return [
    h("h2", title(quantity)),
    table(rows, {
      "Protocol and device": (row) => [
        row.protocol || "No protocol",
        h(
          "small",
          joined(row.device, row.phantom, row.accumulated && "totals of whole procedures"),
        ),
      ],
      Events: (row) => row.count,
      Median: (row) =>
        row.level && row.median > row.level
          ? badge(scaled(quantity, row.median), "bad")
          : scaled(quantity, row.median),
      Level: (row) => scaled(quantity, row.level),
      [`0 to ${scaled(quantity, top)}`]: (row) => plot(row, top),
    }),
  ];
}

export async function dose(query) {
  // Only the statistics can be filtered by modality.
  const days = { ...query, modality: undefined };
  const [{ items }, above, problems] = await Promise.all([
    get("dose/statistics", query),
    get("dose/above", days),
    get("dose/problems", days),
  ]);
  const listing = (name, studies, last) =>
    studies.length > 0 && [
      h("h2", name),
      table(studies, {
        Date: (study) => h("time", study.date),
        "Patient ID": (study) => studyLink(study.study, study.patient_id || "none"),
        ...last,
      }),
    ];
  const charts = Object.keys(QUANTITIES)
    .map((quantity) => [quantity, items.filter((row) => row.quantity === quantity)])
    .filter(([, rows]) => rows.length);
  return [
    heading(
      "Radiation dose",
      h(
        "a.button",
        { href: url("api/v1/dose/events", { ...query, format: "csv" }) },
        "Download events as CSV",
      ),
    ),
    h(
      "div.row.spread.bottom",
      filters("dose", query, [
        ["From", "since", { type: "date" }],
        ["To", "until", { type: "date" }],
        ["Modality", "modality", [["", "Any"], "CT", "CR", "DX", "MG", "RF", "XA"]],
      ]),
      charts.length > 0 &&
        h(
          "small",
          "Range, quartiles and median for each event. The dashed line is the reference level.",
        ),
    ),
    listing("Studies above a reference level", above.items, {
      Dose: (study) => study.above.map(excess),
    }),
    charts.length
      ? charts.map(([quantity, rows]) => chart(quantity, rows))
      : h("div.card.empty", "No dose has been recorded for this range."),
    listing("Could not be read", problems.items, {
      Reason: (study) => study.problems.map((problem) => h("div", problem.reason)),
    }),
  ];
}

export function doseOf({ totals, events, above }) {
  const known = (...sources) =>
    Object.keys(QUANTITIES).filter((name) => sources.some((source) => name in source));
  return [
    h("div.row", h("h2", "Radiation dose"), above.map(excess)),
    figures({
      Events: totals.events,
      ...Object.fromEntries(known(totals).map((name) => [title(name), scaled(name, totals[name])])),
    }),
    events.length > 0 &&
      table(events, {
        Event: (event) => [
          event.protocol ?? event.type ?? event.modality,
          h("small", joined(event.started?.replace("T", " "), event.laterality)),
        ],
        kV: (event) => number(event.kvp_kV),
        ...Object.fromEntries(
          known(...events).map((name) => [title(name), (event) => scaled(name, event[name])]),
        ),
        Source: (event) => event.source,
      }),
  ];
}
