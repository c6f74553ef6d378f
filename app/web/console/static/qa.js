// QA items side by side with what is known, and the corrections and rejections that have been made.

import { filters, get, pager, refresh, send, studyLink, url } from "./api.js";
import { ask, badge, button, field, grid, h, heading, table, toast } from "./dom.js";
import { count, day, joined, moment, written } from "./values.js";

const LABELS = {
  PatientName: "Name",
  PatientBirthDate: "Birth date",
  PatientSex: "Sex",
  PatientID: "Patient ID",
  AccessionNumber: "Accession number",
};
const WORDING = {
  patient: {
    title: "Is this the same person?",
    known: "Known",
    accept: ["Keep as it came", "Both sets of values then count as this patient's."],
    correct: [
      "Take the known values",
      "The study is corrected where it differs. This can be undone.",
    ],
    separate: [
      "No, another person",
      "The images in doubt keep their name, and go under this ID. This can be undone.",
    ],
    reject: ["Move to trash", "The images in doubt go to the trash."],
  },
  retired: {
    title: "This Patient ID has been merged into another. Is this the person who had it?",
    known: "Retired",
    accept: ["Keep as it came", "The study stays under this ID, which is then in use again."],
    correct: [
      "Follow the merge",
      "The study goes to the patient who had this ID. This can be undone.",
    ],
    separate: [
      "No, another person",
      "The study keeps its name, and goes under this ID. This can be undone.",
    ],
    reject: ["Move to trash", "The study goes to the trash."],
  },
  step: {
    title: "The wrong worklist entry was selected. Whose images are these?",
    known: "Selected",
    accept: ["This patient's after all", "The images are shown as they came."],
    separate: [
      "Another patient's",
      "The images become a new study under this ID. This can be undone.",
    ],
    reject: ["Move to trash", "The held images go to the trash."],
  },
  conflict: {
    title: "These instances were refused, and are kept aside. Where do they belong?",
    known: "Held",
    accept: ["File as they came", "They are filed under the patient that they name."],
    correct: [
      "File in the held study",
      "They are filed there, and take that patient's name and ID.",
    ],
    reject: ["Move to trash", "They go to the trash."],
  },
  rejection: {
    title: "Should this rejection note be acted on?",
    known: "Shown",
    accept: ["Hide what it names", "The instances and the note are hidden. This can be undone."],
    reject: ["Ignore the note", "The instances stay as they are."],
  },
  order: {
    title: "Is this study for this order?",
    known: "Ordered",
    accept: ["Link as it is", "The study is linked to the order and keeps its values."],
    correct: ["Link and correct", "The study is linked to the order and takes its values."],
    reject: ["Not this order", "The suggestion is dropped. The study stays."],
  },
  pixels: {
    title: "These images came without all their pixels. Can they be sent again?",
    accept: [
      "No, keep them as they are",
      "They are then committed, and their sender may delete its copies.",
    ],
    reject: ["Move to trash", "Only these images go to the trash."],
  },
  journal: {
    title: "A decision about this study has been lost. Is it under the right patient?",
    known: "Shown",
    accept: [
      "It is right",
      "The study stays as it is shown. If it is wrong, correct or move it first.",
    ],
    reject: ["Move to trash", "The study goes to the trash."],
  },
};

const FAULTS_SHOWN = 5;

/** The first few images of an item about missing pixels, and how many more it has. */
async function faults(item) {
  const { images } = await get(`qa/${item.id}/faults`);
  const more = images.length - FAULTS_SHOWN;
  return [
    images.length > 0 &&
      grid(images.slice(0, FAULTS_SHOWN), {
        Instance: (image) => h("small", image.instance),
        Fault: (image) => image.fault,
      }),
    more > 0 && h("p", `And ${count(more, "more image")}.`),
  ];
}

async function card(item) {
  const words = WORDING[item.merged_into ? "retired" : item.kind];
  const cell = (side) => (name) => {
    const text = (name.endsWith("Date") ? day(item[side][name]) : item[side][name]) || "–";
    return item.differences.includes(name) ? h("mark", text) : text;
  };
  const picture = (uid) =>
    h("img.thumb", {
      alt: "",
      src: url(`dicomweb/studies/${uid}/thumbnail`),
      onerror: (event) => event.target.remove(),
    });
  const side = (uid) => h("div.side", picture(uid), studyLink(uid, "Open the study"));
  const rows = Object.keys(item.known).map((name) => [
    LABELS[name],
    cell("arrived")(name),
    cell("known")(name),
  ]);
  const isOpen = item.state === "open";
  const files = (text) =>
    h(
      "div.side",
      badge(text, "warn"),
      h("a", { href: url(`api/v1/qa/${item.id}/files`) }, "Download the files"),
    );
  function arrived() {
    if (isOpen && item.kind === "conflict") return files("kept aside");
    if (isOpen && item.kind === "pixels") return files("not committed");
    if (isOpen && item.holds) return files("on hold");
    return side(item.study);
  }
  rows.push([
    "Study",
    arrived(),
    item.kind === "order" ? `Order ${item.order}` : side(item.known_study || item.study),
  ]);
  const resolve = (verb, kind) =>
    words[verb] &&
    button(
      words[verb][0],
      async () => {
        const inputs = verb === "separate" && [
          field("Patient ID", "id", { required: true }),
          field("Issuer, if it has one", "issuer"),
          item.kind === "step" &&
            field("Name, if the patient is new, as Family^Given", "PatientName"),
        ];
        const work = ({ id, issuer, PatientName }) =>
          send(
            "POST",
            `qa/${item.id}/${verb}`,
            id && { patient: { id, issuer }, attributes: PatientName ? { PatientName } : {} },
          );
        if (await ask(`${words[verb][0]}?`, [h("p", words[verb][1]), inputs], "Confirm", work))
          refresh();
      },
      kind,
    );
  return h(
    "div.card.stack",
    h("div", h("h2", words.title), h("small", `Patient ID ${item.patient_id} · `, moment(item.at))),
    item.kind === "pixels"
      ? [
          h("p", item.arrived.PatientName),
          await faults(item),
          isOpen && arrived(),
          side(item.study),
        ]
      : [
          item.cause && h("p", item.cause),
          grid(rows, {
            _Attribute: (row) => h("span.faint", row[0]),
            Arrived: (row) => row[1],
            [words.known]: (row) => row[2],
          }),
        ],
    h(
      "div.row",
      isOpen
        ? [
            resolve("correct", "primary"),
            resolve("accept"),
            resolve("separate"),
            resolve("reject", "danger"),
          ]
        : [badge(item.state), `by ${item.resolved_by}`],
    ),
  );
}

const changes = (correction) =>
  correction.source
    ? h("div", "A series from ", studyLink(correction.source))
    : Object.keys(correction.after)
        .filter((key) => written(correction.before[key]) !== written(correction.after[key]))
        .map((key) =>
          h(
            "div",
            `${written(correction.before[key]) || "–"} → ${written(correction.after[key]) || "–"}`,
          ),
        );

function undo(correction) {
  const work = () => send("POST", `corrections/${correction.id}/undo`);
  const content = [
    changes(correction),
    h("small", "Corrections that were made with it are undone too."),
  ];
  return button(
    "Undo",
    async () => (await ask("Undo this correction?", content, "Undo", work)) && refresh(),
  );
}

function resend(correction) {
  const work = () => send("POST", `corrections/${correction.id}/resend`);
  const content = h(
    "p",
    `${correction.peers.join(", ")} had been sent the study before, and may keep that copy.`,
  );
  return button(
    "Send again",
    async () =>
      (await ask("Send the study again?", content, "Send", work)) &&
      toast("It is on its way. See Jobs."),
  );
}

function reverse(rejection) {
  const work = () => send("POST", `rejections/${rejection.id}/undo`);
  const content = h(
    "p",
    "Its instances are shown again. Peers that were sent its note are not told.",
  );
  return button(
    "Undo",
    async () => (await ask("Undo this rejection?", content, "Undo", work)) && refresh(),
  );
}

export async function qa(query) {
  const [{ items, next }, corrections, rejections] = await Promise.all([
    get("qa", { state: query.state || "open", cursor: query.cursor, limit: 20 }),
    get("corrections", { limit: 20 }),
    get("rejections", { limit: 20 }),
  ]);
  return [
    heading(
      "Quality assurance",
      filters("qa", query, [["State", "state", ["open", "accepted", "corrected", "rejected"]]]),
    ),
    items.length
      ? h("div.columns.wide", await Promise.all(items.map(card)))
      : h("div.card.empty", "Nothing here needs a decision."),
    pager("qa", query, next),
    corrections.items.length > 0 && [
      h("h2", "Latest corrections"),
      table(corrections.items, {
        When: (correction) => moment(correction.at),
        Study: (correction) => studyLink(correction.study),
        Change: changes,
        By: (correction) => joined(correction.user, correction.reason),
        "Other values at": (correction) => correction.peers?.join(", "),
        _Actions: (correction) =>
          h(
            "div.row",
            correction.peers?.length > 0 && resend(correction),
            correction.undone_at ? badge("undone") : undo(correction),
          ),
      }),
    ],
    rejections.items.length > 0 && [
      h("h2", "Latest rejections"),
      table(rejections.items, {
        When: (rejection) => moment(rejection.at),
        Study: (rejection) => studyLink(rejection.study),
        Reason: (rejection) => [
          rejection.reason,
          h("small", count(rejection.instances.length, "instance")),
        ],
        By: (rejection) => rejection.user,
        _Actions: (rejection) =>
          h(
            "div.row",
            rejection.state === "active" && rejection.note
              ? reverse(rejection)
              : badge(rejection.state),
          ),
      }),
    ],
  ];
}
