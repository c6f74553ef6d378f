// Store files, folders, ZIPs and disc images that are dropped or picked.

import { may, refresh, url } from "./api.js";
import { ask, button, fill, grid, h } from "./dom.js";
import { count, written } from "./values.js";

const AT_ONCE = 3;
// The tags of a STOW-RS answer.
const STORED = "00081199";
const FAILED = "00081198";
const OTHER_FAILURES = "0008119A";
const REASON = "0040A160";
const WARNING_REASON = "00081196";
const LACKS_PIXELS = 0xb007;
// The Warning that counts a disc's files that are not objects, such as its viewer's.
const SKIPPED = /Skipped (\d+) file/;
const NOT_AN_OBJECT = /^(Not DICOM|It holds no DICOM|A DICOMDIR lists)/;
const OTHER_NAME = /^DICOMDIR$|^\._|\.(?!(dcm|dicom|dic|dc3|ima)$)[a-z_]\w*$/i;

/** Tell whether a refused file only lay in a folder, and by its name was never an image. */
function isOtherFile(file, reasons) {
  const isNoObject = reasons.length === 1 && NOT_AN_OBJECT.test(reasons[0]);
  return isNoObject && Boolean(file.webkitRelativePath) && OTHER_NAME.test(file.name);
}

/** Store one file. It uses XMLHttpRequest, as fetch does not tell how far an upload has come. */
function post(file, onProgress) {
  return new Promise((resolve) => {
    const request = Object.assign(new XMLHttpRequest(), { responseType: "json" });
    request.open("POST", url("dicomweb/studies"));
    request.setRequestHeader("Content-Type", "application/octet-stream");
    request.setRequestHeader("Accept", "application/dicom+json");
    request.upload.onprogress = (event) => onProgress(event.loaded);
    request.onloadend = () => {
      const answer = request.response ?? {};
      const items = (tag) => answer[tag]?.Value ?? [];
      const reasonOf = (item) => written(item[REASON]).replace(/^part 1(: |\/)/, "");
      const reasons = [...items(FAILED), ...items(OTHER_FAILURES)].map(reasonOf);
      const faults = items(STORED)
        .filter((item) => item[WARNING_REASON]?.Value[0] === LACKS_PIXELS)
        .map(reasonOf);
      const stored = items(STORED).length;
      if (!stored && !reasons.length) reasons.push(answer.detail ?? "The connection broke.");
      const [, skipped = "0"] = SKIPPED.exec(request.getResponseHeader("Warning") ?? "") ?? [];
      resolve({ stored, skipped: Number(skipped), reasons, faults });
    };
    request.send(file);
  });
}

async function upload(files) {
  if (!files.length) return;
  const bar = h("progress", {
    value: 0,
    max: files.reduce((sum, file) => sum + file.size, 0) || 1,
  });
  const state = h("p", { role: "status" }, "Starting…");
  const failed = h("div.tags");
  const waiting = [...files];
  const failures = [];
  const faulty = [];
  let stored = 0;
  let skipped = 0;
  let done = 0;
  const closed = ask(`Storing ${count(files.length, "file")}`, [bar, state, failed], "Close");

  async function work() {
    while (waiting.length) {
      const file = waiting.shift();
      let sent = 0;
      const advance = (to) => {
        bar.value += to - sent;
        sent = to;
      };
      const result = await post(file, advance);
      advance(file.size);
      stored += result.stored;
      const path = file.webkitRelativePath || file.name;
      if (isOtherFile(file, result.reasons)) {
        skipped += 1;
      } else {
        skipped += result.skipped;
        failures.push(...result.reasons.map((reason) => [path, reason]));
      }
      faulty.push(...result.faults.map((fault) => [path, fault]));
      done += 1;
      const progress = done < files.length ? `${done} of ${files.length} files:` : "Done:";
      const counts = [`${count(stored, "instance")} stored`, `${failures.length} failed`];
      if (faulty.length) counts.push(`${faulty.length} stored without all their pixels`);
      if (skipped) counts.push(`${count(skipped, "other file")} skipped`);
      fill(state, `${progress} ${counts.join(", ")}.`);
    }
  }
  const onLeave = (event) => event.preventDefault();
  addEventListener("beforeunload", onLeave);
  await Promise.all(Array.from({ length: AT_ONCE }, work));
  removeEventListener("beforeunload", onLeave);
  const problems = [...failures, ...faulty];
  const report =
    problems.length > 0 &&
    grid(problems, { File: ([name]) => name, Reason: ([, reason]) => reason });
  fill(failed, report);
  if (report && !bar.isConnected)
    await ask("Not all files were stored whole", [state, failed], "Close");
  await closed;
  refresh();
}

async function filesIn(entry) {
  if (entry.isFile) return [await new Promise((resolve, reject) => entry.file(resolve, reject))];
  const reader = entry.createReader();
  const files = [];
  // A folder gives its entries a hundred at a time.
  while (true) {
    const entries = await new Promise((resolve, reject) => reader.readEntries(resolve, reject));
    if (!entries.length) return files;
    files.push(...(await Promise.all(entries.map(filesIn))).flat());
  }
}

export function pickers() {
  const pick = (kind) => () =>
    h("input", {
      type: "file",
      ...kind,
      onchange: (event) => upload([...event.target.files]),
    }).click();
  return [
    button("Upload files", pick({ multiple: true }), "primary"),
    button("Upload a folder", pick({ webkitdirectory: true })),
  ];
}

/**
 * Let files be dropped anywhere. A cover over the page takes the drop, since a drop that is aimed
 * at a part of the page is lost if that part is redrawn.
 */
export function acceptDrops() {
  const mark = (isOver) => document.body.classList.toggle("dropping", isOver);
  let under;
  function onOver(event) {
    under = event.target;
    if (may("writer") && event.dataTransfer.types.includes("Files")) {
      event.preventDefault();
      mark(true);
    }
  }
  addEventListener("dragenter", onOver);
  addEventListener("dragover", onOver);
  addEventListener("dragleave", (event) => event.target === under && mark(false));
  // No pointer moves during a drag. So however a drag has ended, the cover does not stay in the way.
  addEventListener("pointermove", () => mark(false));
  addEventListener("drop", async (event) => {
    mark(false);
    const items = [...event.dataTransfer.items].filter((item) => item.kind === "file");
    if (!items.length || !may("writer")) return;
    event.preventDefault();
    const lists = items.map((item) =>
      item.webkitGetAsEntry() ? filesIn(item.webkitGetAsEntry()) : [item.getAsFile()],
    );
    await Promise.all(lists).then(
      (files) => upload(files.flat()),
      (error) =>
        ask("Nothing was stored", h("p", `The folder cannot be read: ${error.message}`), "Close"),
    );
  });
}
