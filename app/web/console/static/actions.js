// What can be done with a study.

import { get, link, may, refresh, request, send, session, url } from "./api.js";
import { ask, button, choice, field, h, toast } from "./dom.js";
import { compact, count, day, joined, person } from "./values.js";

const CORRECTABLE = {
  PatientName: "Name, as Family^Given",
  PatientID: "Patient ID",
  PatientBirthDate: "Birth date",
  PatientSex: "Sex: M, F or O",
  AccessionNumber: "Accession number",
  StudyDescription: "Description",
};

function download(uid) {
  const forms = {
    "ZIP of the files as stored": [`dicomweb/studies/${uid}`, { accept: "application/zip" }],
    "ZIP, anonymized": [`dicomweb/studies/${uid}`, { accept: "application/zip", anonymize: "yes" }],
    ...(may("reader") && {
      "ZIP with a DICOMDIR": [`api/v1/media/${uid}`],
      "Disc image": [`api/v1/media/${uid}`, { format: "iso" }],
    }),
  };
  return ask("Download", choice("Form", "form", Object.keys(forms)), "Download", ({ form }) =>
    h("a", { href: url(...forms[form]), download: "" }).click(),
  );
}

async function sendOn(study) {
  const { items } = await get("peers", { limit: 1000 });
  if (!items.length) return toast("There is no peer to send to. Add one under Peers.");
  return ask(
    "Send the study",
    choice(
      "To",
      "peer",
      items.map((peer) => peer.title),
    ),
    "Send",
    async ({ peer }) => {
      const job = await send("POST", `peers/${encodeURIComponent(peer)}/send`, { study });
      toast(`Job ${job.id} is sending it to ${peer}.`);
    },
  );
}

async function share(uid) {
  const show = (text, query) =>
    ask(
      "Share the study",
      [
        h("p", text),
        field("Link", "link", {
          value: url("") + link(`studies/${uid}`, query),
          readOnly: true,
          onfocus: (event) => event.target.select(),
        }),
      ],
      "Close",
    );
  // The first token would lock everyone else out, this user included.
  if (!session.has_token)
    return show("The archive has no tokens, so whoever can reach it can open this link.");
  let made;
  const spans = [
    ["1", "A day"],
    ["7", "A week"],
    ["30", "A month"],
  ];
  const isMade = await ask(
    "Share the study",
    choice("The link works for", "days", spans, "7"),
    "Make a link",
    async ({ days }) => {
      const expires_at = new Date(Date.now() + days * 86400e3).toISOString();
      made = await send("POST", "tokens", {
        name: `share ${new Date().toISOString()}`,
        role: "reader",
        studies: [uid],
        expires_at,
      });
    },
  );
  if (isMade)
    await show("Anyone with this link can see this study, and no other. It is shown only once.", {
      token: made.token,
    });
}

async function correct(about) {
  const inputs = Object.entries(CORRECTABLE).map(([name, label]) =>
    field(
      label,
      name,
      name.endsWith("Date") ? { type: "date", value: day(about[name]) } : { value: about[name] },
    ),
  );
  const note = h("small", "The stored files stay as they are, and this can be undone under QA.");
  const isDone = await ask(
    "Correct the study",
    [inputs, field("Reason", "reason"), note],
    "Correct",
    ({ reason, ...typed }) => {
      typed.PatientBirthDate = compact(typed.PatientBirthDate);
      const attributes = Object.fromEntries(
        Object.entries(typed).filter(([name, value]) => value !== about[name]),
      );
      return send("POST", "corrections", { study: about.StudyInstanceUID, attributes, reason });
    },
  );
  if (isDone) refresh();
}

async function reject(study, series) {
  const named = series.map(({ SeriesInstanceUID, SeriesDescription, SeriesNumber }) => [
    SeriesInstanceUID,
    SeriesDescription || `Series ${SeriesNumber}`,
  ]);
  const reasons = [
    ["quality", "Quality"],
    ["patient-safety", "Patient safety"],
    ["wrong-worklist-entry", "Wrong worklist entry"],
  ];
  const content = [
    choice("What", "series", [...named, ["", "The whole study"]], named[0]?.[0]),
    choice("Why", "reason", reasons),
    field("Comment", "comment"),
    h("small", "The images are hidden, and routes pass the note on. This can be undone under QA."),
  ];
  const work = (typed) =>
    send("POST", "rejections", { ...typed, study, series: typed.series || null });
  if (await ask("Reject images", content, "Reject", work, "danger")) location.hash = link("qa");
}

async function remove(about) {
  const what = joined(
    person(about.PatientName),
    day(about.StudyDate),
    count(about.NumberOfStudyRelatedInstances, "instance"),
  );
  const work = () =>
    request(url(`dicomweb/studies/${about.StudyInstanceUID}`), { method: "DELETE" });
  const content = [h("p", what), h("small", "It can be restored until it is purged.")];
  if (await ask("Move the study to the trash?", content, "Move to trash", work, "danger"))
    location.hash = link("studies");
}

export function actions(about, series) {
  const uid = about.StudyInstanceUID;
  const viewer = session.viewer_url?.replaceAll("{study}", encodeURIComponent(uid));
  return [
    viewer &&
      h("a.button.primary", { href: viewer, target: "_blank", rel: "noopener" }, "Open in viewer"),
    button("Download", () => download(uid)),
    may("writer") && button("Send", () => sendOn(uid)),
    may("admin") && [
      button("Share", () => share(uid)),
      button("Correct", () => correct(about)),
      button("Reject", () => reject(uid, series)),
      button("Delete", () => remove(about), "danger"),
    ],
  ];
}
