// The list of studies, and what an empty archive shows instead.

import { filters, get, given, link, may, refresh, search, send, studyLink, url } from "./api.js";
import { badge, button, h, heading, table, toast } from "./dom.js";
import { pickers } from "./upload.js";
import { clock, compact, count, day, flat, joined, person } from "./values.js";

const PAGE = 25;
const MODALITIES = ["CT", "MR", "CR", "DX", "MG", "US", "NM", "PT", "XA", "RF", "SM", "SR", "OT"];

/** The sets of keys to search by. QIDO has no "or", so the one box is several searches. */
function searchesFor(text) {
  if (!text) return [{}];
  const capital = text[0].toUpperCase() + text.slice(1);
  const spellings = [...new Set([text, text.toUpperCase(), text.toLowerCase(), capital])];
  const like = (before) => spellings.map((spelling) => `${before}${spelling}*`).join("\\");
  return [
    { PatientName: text, fuzzymatching: true },
    { PatientID: like("") },
    { AccessionNumber: like("") },
    { StudyDescription: like("*") },
    ...(/^\d+(\.\d+)+$/.test(text) ? [{ StudyInstanceUID: text }] : []),
  ];
}

async function find(query, start) {
  const searches = searchesFor(query.q?.trim());
  const offset = searches.length > 1 ? 0 : start;
  const shared = {
    StudyDate: (query.from || query.to) && `${compact(query.from)}-${compact(query.to)}`,
    ModalitiesInStudy: query.modality,
    includefield: "StudyDescription",
    skipcount: true,
    offset,
    limit: start - offset + PAGE + 1,
  };
  const lists = await Promise.all(
    searches.map((keys) => search("studies", { ...shared, ...keys })),
  );
  const byUid = new Map(
    lists
      .flat()
      .map(flat)
      .map((study) => [study.StudyInstanceUID, study]),
  );
  const when = (study) => study.StudyDate + study.StudyTime;
  return [...byUid.values()].sort((a, b) => when(b).localeCompare(when(a))).slice(start - offset);
}

function pull(study) {
  const path = `peers/${encodeURIComponent(study.RetrieveAETitle)}/pull`;
  const work = () => send("POST", path, { study: study.StudyInstanceUID });
  const pulling = button("Pull", () => work().then(() => toast("The study is on its way.")));
  return h("div.row", badge(`at ${study.RetrieveAETitle}`, "warn"), may("writer") && pulling);
}

const COLUMNS = {
  _Picture: (study) =>
    !study.RetrieveAETitle &&
    h("img.thumb", {
      alt: "",
      loading: "lazy",
      src: url(`dicomweb/studies/${study.StudyInstanceUID}/thumbnail`),
    }),
  Patient: (study) => [
    h(
      "span.name",
      study.RetrieveAETitle
        ? person(study.PatientName)
        : studyLink(study.StudyInstanceUID, person(study.PatientName)),
    ),
    h("small", joined(study.PatientID, day(study.PatientBirthDate), study.PatientSex)),
  ],
  Study: (study) => [
    study.StudyDescription || h("span.faint", "No description"),
    h("small", study.AccessionNumber),
  ],
  Date: (study) => [h("time", day(study.StudyDate)), h("small", clock(study.StudyTime))],
  Modality: (study) =>
    study.ModalitiesInStudy.split("\\")
      .filter(Boolean)
      .map((modality) => badge(modality)),
  Instances: (study) => (study.RetrieveAETitle ? pull(study) : study.NumberOfStudyRelatedInstances),
};

async function welcome() {
  const status = await get("status");
  const way = (title, text, command) =>
    h("div.card", h("h2", title), h("p", text), h("pre", command));
  const samples = button("Add sample studies", () => send("POST", "samples").then(refresh));
  return [
    h(
      "div.card.empty",
      h("h2", "No studies yet"),
      may("writer") && [
        h("p", "Drop DICOM files, a folder or a ZIP anywhere on this page."),
        h("div.row", pickers(), samples),
      ],
    ),
    h(
      "div.columns",
      way(
        "From a modality",
        `Send to the AE title ${status.ae_title}, on port ${status.dicom_port}.`,
        `storescu -aec ${status.ae_title} ${location.hostname} ${status.dicom_port} image.dcm`,
      ),
      way(
        "From a script",
        "Post files to the DICOMweb service.",
        `curl -F file=@image.dcm ${url("dicomweb/studies")}`,
      ),
      way("From a disk", "Import folders, discs and ZIPs.", "filmroom import ~/scans"),
    ),
  ];
}

export async function studies(query) {
  const page = Math.max(parseInt(query.page) || 1, 1);
  const start = (page - 1) * PAGE;
  const found = await find(query, start);
  if (!found.length && !Object.keys(given(query)).length && may("reader")) return welcome();
  const step = (label, to) =>
    h("a.button", { href: link("studies", { ...query, page: to }) }, label);
  const shown = found.slice(0, PAGE);
  const isPaged = page > 1 || found.length > PAGE;
  return [
    heading("Studies", may("writer") && pickers()),
    filters("studies", query, [
      [
        "Search",
        "q",
        { type: "search", placeholder: "Name, patient ID, accession number or description" },
      ],
      ["From", "from", { type: "date" }],
      ["To", "to", { type: "date" }],
      [
        "Modality",
        "modality",
        [["", "Any"], ...new Set([...MODALITIES, query.modality].filter(Boolean))],
      ],
    ]),
    table(shown, COLUMNS, "No study matches."),
    shown.length > 0 &&
      h(
        "div.row.spread",
        h(
          "span.faint",
          isPaged
            ? `Studies ${start + 1} to ${start + shown.length}`
            : count(shown.length, "study", "studies"),
        ),
        h(
          "div.row",
          page > 1 && step("Previous", page - 1),
          found.length > PAGE && step("Next", page + 1),
        ),
      ),
  ];
}
