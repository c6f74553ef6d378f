// QA items side by side with what is known, and the corrections that have been made.

import { filters, get, pager, refresh, send, studyLink, url } from "./api.js";
import { ask, badge, button, grid, h, heading, table } from "./dom.js";
import { day, joined, moment, written } from "./values.js";

const LABELS = {
  PatientName: "Name", PatientBirthDate: "Birth date", PatientSex: "Sex",
  PatientID: "Patient ID", AccessionNumber: "Accession number",
};
const WORDING = {
  patient: {
    title: "Is this the same person?",
    known: "Known",
    accept: ["Keep as it came", "Both sets of values then count as this patient's."],
    correct: ["Take the known values", "The study is corrected where it differs. This can be undone."],
    reject: ["Move to trash", "The images in doubt go to the trash."],
  },
  order: {
    title: "Is this study for this order?",
    known: "Ordered",
    accept: ["Link as it is", "The study is linked to the order and keeps its values."],
    correct: ["Link and correct", "The study is linked to the order and takes its values."],
    reject: ["Not this order", "The suggestion is dropped. The study stays."],
  },
  journal: {
    title: "A decision about this study has been lost. Is it under the right patient?",
    known: "Shown",
    accept: ["It is right", "The study stays as it is shown. If it is wrong, correct or move it first."],
    reject: ["Move to trash", "The study goes to the trash."],
  },
};

function card(item) {
  const words = WORDING[item.kind];
  const cell = (side) => (name) => {
    const text = (name.endsWith("Date") ? day(item[side][name]) : item[side][name]) || "–";
    return item.differences.includes(name) ? h("mark", text) : text;
  };
  const picture = (uid) => h("img.thumb", { alt: "", src: url(`dicomweb/studies/${uid}/thumbnail`), onerror: (event) => event.target.remove() });
  const side = (uid) => h("div.side", picture(uid), studyLink(uid, "Open the study"));
  const rows = Object.keys(item.known).map((name) => [LABELS[name], cell("arrived")(name), cell("known")(name)]);
  rows.push(["Study", item.holds && item.state === "open" ? badge("on hold", "warn") : side(item.study),
    item.kind === "order" ? `Order ${item.order}` : side(item.known_study || item.study)]);
  const resolve = (verb, kind) => words[verb] && button(words[verb][0], async () => {
    const work = () => send("POST", `qa/${item.id}/${verb}`);
    if (await ask(`${words[verb][0]}?`, h("p", words[verb][1]), "Confirm", work)) refresh();
  }, kind);
  return h("div.card.stack",
    h("div", h("h2", words.title), h("small", `Patient ID ${item.patient_id} · `, moment(item.at))),
    grid(rows, { _Attribute: (row) => h("span.faint", row[0]), Arrived: (row) => row[1], [words.known]: (row) => row[2] }),
    h("div.row", item.state === "open"
      ? [resolve("correct", "primary"), resolve("accept"), resolve("reject", "danger")]
      : [badge(item.state), `by ${item.resolved_by}`]));
}

const changes = (each) => Object.keys(each.after)
  .filter((key) => written(each.before[key]) !== written(each.after[key]))
  .map((key) => h("div", `${written(each.before[key]) || "–"} → ${written(each.after[key]) || "–"}`));

function undo(each) {
  const work = () => send("POST", `corrections/${each.id}/undo`);
  const content = [changes(each), h("small", "Corrections that were made with it are undone too.")];
  return button("Undo", async () => (await ask("Undo this correction?", content, "Undo", work)) && refresh());
}

export async function qa(query) {
  const [{ items, next }, corrections] = await Promise.all([
    get("qa", { state: query.state || "open", cursor: query.cursor, limit: 20 }),
    get("corrections", { limit: 20 }),
  ]);
  return [
    heading("Quality assurance", filters("qa", query, [["State", "state", ["open", "accepted", "corrected", "rejected"]]])),
    items.length ? h("div.columns.wide", items.map(card)) : h("div.card.empty", "Nothing here needs a decision."),
    pager("qa", query, next),
    corrections.items.length > 0 && [h("h2", "Latest corrections"), table(corrections.items, {
      When: (each) => moment(each.at),
      Study: (each) => studyLink(each.study),
      Change: changes,
      By: (each) => joined(each.user, each.reason),
      _Actions: (each) => h("div.row", each.undone_at ? badge("undone") : undo(each)),
    })],
  ];
}
