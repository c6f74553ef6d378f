// One study: its series, a quick look, its header and its dose.

import { actions } from "./actions.js";
import { get, link, may, search, url } from "./api.js";
import { fill, h } from "./dom.js";
import { doseOf } from "./dose.js";
import { look } from "./look.js";
import { clock, count, day, flat, joined, person } from "./values.js";

export async function study(uid, query) {
  const path = `studies/${uid}`;
  const [found, listed, dose] = await Promise.all([
    search("studies", { StudyInstanceUID: uid, includefield: "StudyDescription" }),
    search(`${path}/series`),
    may("reader") && get(`dose/${path}`).catch(() => null),
  ]);
  const [about, series] = [found.length === 1 && flat(found[0]), listed.map(flat)];
  if (!about || about.RetrieveAETitle) throw new Error("The archive has no such study, or it is on hold.");

  const stage = h("div.stack");
  const pathOf = (each) => `${path}/series/${each.SeriesInstanceUID}`;
  function choose(index) {
    buttons.forEach((each, at) => (each.ariaPressed = at === index));
    fill(stage, look(pathOf(series[index])));
  }
  const buttons = series.map((each, index) => {
    function onclick() {
      history.replaceState(null, "", link(path, { series: each.SeriesInstanceUID }));
      choose(index);
    }
    return h("button", { onclick },
      h("img.thumb", { alt: "", loading: "lazy", src: url(`dicomweb/${pathOf(each)}/thumbnail`) }),
      h("span", each.SeriesDescription || `Series ${each.SeriesNumber}`,
        h("small", joined(each.Modality, count(each.NumberOfSeriesRelatedInstances, "instance")))));
  });
  choose(Math.max(series.findIndex((each) => each.SeriesInstanceUID === query.series), 0));

  const born = about.PatientBirthDate && `Born ${day(about.PatientBirthDate)}`;
  const when = `${day(about.StudyDate)} ${clock(about.StudyTime)}`.trim();
  return [
    h("div.row.spread",
      h("div",
        h("h1", person(about.PatientName)),
        h("p.faint", joined(about.PatientID && `ID ${about.PatientID}`, born, about.PatientSex)),
        h("p", joined(about.StudyDescription, when, about.AccessionNumber))),
      h("div.row", actions(about, series))),
    h("div.study", h("div.series", { role: "group", "aria-label": "Series" }, buttons), stage),
    dose && doseOf(dose),
  ];
}
