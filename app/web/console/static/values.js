// DICOM's values, as people read them.

import { h } from "./dom.js";

const TAGS = {
  PatientName: "00100010",
  PatientID: "00100020",
  PatientBirthDate: "00100030",
  PatientSex: "00100040",
  StudyInstanceUID: "0020000D",
  StudyDate: "00080020",
  StudyTime: "00080030",
  StudyDescription: "00081030",
  AccessionNumber: "00080050",
  ModalitiesInStudy: "00080061",
  NumberOfStudyRelatedInstances: "00201208",
  RetrieveAETitle: "00080054",
  SeriesInstanceUID: "0020000E",
  SeriesNumber: "00200011",
  SeriesDescription: "0008103E",
  Modality: "00080060",
  NumberOfSeriesRelatedInstances: "00201209",
  SOPInstanceUID: "00080018",
  SOPClassUID: "00080016",
  NumberOfFrames: "00280008",
  Rows: "00280010",
  BitsStored: "00280101",
  WindowCenter: "00281050",
  WindowWidth: "00281051",
};

/** An attribute's values as DICOM writes them, with backslashes between. */
export const written = (attribute) =>
  (attribute?.Value ?? [])
    .map((value) => (value && attribute.vr === "PN" ? Object.values(value).join("=") : value))
    .join("\\");

/** A data set in DICOM JSON as an object of keywords and text. */
export const flat = (dataSet) =>
  Object.fromEntries(Object.entries(TAGS).map(([name, tag]) => [name, written(dataSet[tag])]));

export function person(name = "") {
  const groups = name.split("=").map((group) => {
    const [family, ...others] = group.split("^");
    return [family, others.join(" ").trim()].filter(Boolean).join(", ");
  });
  return groups.filter(Boolean).join(" = ") || "No name";
}

export const day = (date = "") => date.replace(/^(\d{4})(\d\d)(\d\d)$/, "$1-$2-$3");
export const clock = (time = "") => time.replace(/^(\d\d)(\d\d).*/, "$1:$2");
export const compact = (date = "") => date.replaceAll("-", "");
export const joined = (...parts) => parts.filter(Boolean).join(" · ");
export const count = (n, one, many = `${one}s`) =>
  `${(+n).toLocaleString()} ${+n === 1 ? one : many}`;
export const number = (value) => value?.toLocaleString(undefined, { maximumSignificantDigits: 4 });

export function moment(iso) {
  const local = new Date(iso).toLocaleString("sv-SE"); // which is year first
  return h("time", { dateTime: iso }, local);
}
