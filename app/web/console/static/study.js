// One study: its series, a quick look, its header and its dose.

import { actions } from "./actions.js";
import { get, link, may, search, url } from "./api.js";
import { fill, h } from "./dom.js";
import { doseOf } from "./dose.js";
import { preview } from "./preview.js";
import { clock, count, day, flat, joined, person } from "./values.js";

export async function study(uid, query) {
  const path = `studies/${uid}`;
  const [found, listed, dose] = await Promise.all([
    search("studies", { StudyInstanceUID: uid, includefield: "StudyDescription" }),
    search(`${path}/series`),
    may("reader") && get(`dose/${path}`).catch(() => null),
  ]);
  const about = found.length === 1 && flat(found[0]);
  const allSeries = listed.map(flat);
  if (!about || about.RetrieveAETitle)
    throw new Error("The archive has no such study, or it is on hold.");

  const stage = h("div.stack");
  const pathOf = (series) => `${path}/series/${series.SeriesInstanceUID}`;
  function choose(index) {
    for (const [at, button] of buttons.entries()) button.ariaPressed = at === index;
    fill(stage, preview(pathOf(allSeries[index])));
  }
  const buttons = allSeries.map((series, index) => {
    function onclick() {
      history.replaceState(null, "", link(path, { series: series.SeriesInstanceUID }));
      choose(index);
    }
    return h(
      "button",
      { onclick },
      h("img.thumb", {
        alt: "",
        loading: "lazy",
        src: url(`dicomweb/${pathOf(series)}/thumbnail`),
      }),
      h(
        "span",
        series.SeriesDescription || `Series ${series.SeriesNumber}`,
        h(
          "small",
          joined(series.Modality, count(series.NumberOfSeriesRelatedInstances, "instance")),
        ),
      ),
    );
  });
  choose(
    Math.max(
      allSeries.findIndex((series) => series.SeriesInstanceUID === query.series),
      0,
    ),
  );

  const born = about.PatientBirthDate && `Born ${day(about.PatientBirthDate)}`;
  const when = `${day(about.StudyDate)} ${clock(about.StudyTime)}`.trim();
  return [
    h(
      "div.row.spread",
      h(
        "div",
        h("h1", person(about.PatientName)),
        h("p.faint", joined(about.PatientID && `ID ${about.PatientID}`, born, about.PatientSex)),
        h("p", joined(about.StudyDescription, when, about.AccessionNumber)),
      ),
      h("div.row", actions(about, allSeries)),
    ),
    h("div.study", h("div.series", { role: "group", "aria-label": "Series" }, buttons), stage),
    dose && doseOf(dose),
  ];
}
