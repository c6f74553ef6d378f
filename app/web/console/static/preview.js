// A quick look at a series. The archive renders each picture, so this is not for diagnosis.

import { request, search, url } from "./api.js";
import { button, field, fill, h } from "./dom.js";
import { tagTree } from "./tags.js";
import { flat } from "./values.js";

const PDF = "1.2.840.10008.5.1.4.1.1.104.1";
const REPORT = "1.2.840.10008.5.1.4.1.1.88.";
const PRESETS = {
  "Soft tissue": [40, 400],
  Lung: [-600, 1500],
  Bone: [400, 1800],
  Brain: [40, 80],
};

export function preview(path) {
  const holder = h("div.stack", h("div.screen"));
  search(`${path}/instances`, { includefield: "Modality" })
    .then((found) => fill(holder, viewer(path, found.map(flat))))
    .catch((error) => fill(holder, h("p.error", error.message)));
  return holder;
}

/** What to have an instance rendered as; empty if it cannot be shown. */
function mediaTypeFor(instance) {
  if (instance.Rows) return "image/jpeg";
  if (instance.SOPClassUID === PDF) return "application/pdf";
  return instance.SOPClassUID.startsWith(REPORT) ? "text/html" : "";
}

function viewer(path, instances) {
  const frames = instances.flatMap((instance) =>
    Array.from(
      { length: (instance.Rows && Math.min(+instance.NumberOfFrames, 1e5)) || 1 },
      (_, index) => ({
        instance,
        path: `${path}/instances/${instance.SOPInstanceUID}`,
        number: index + 1,
      }),
    ),
  );
  const picture = h("img", { alt: "The image", draggable: false });
  const screen = h("div.screen", {
    tabIndex: 0,
    role: "group",
    "aria-label": "Image; arrow keys scroll",
  });
  const slider = h("input.grow", {
    type: "range",
    min: 1,
    max: frames.length,
    value: 1,
    "aria-label": "Image",
    oninput: draw,
  });
  const inputs = [
    field("Centre", "centre", { type: "number", step: "any" }),
    field("Width", "width", { type: "number", step: "any" }),
  ];
  const [centre, width] = inputs.map((input) =>
    Object.assign(input.lastChild, { oninput: draw, placeholder: "auto" }),
  );
  const position = h("output.faint");
  const tags = tagTree();
  const presets = Object.entries(instances[0].Modality === "CT" ? PRESETS : {});
  const windowing = h(
    "div.row.bottom",
    inputs,
    presets.map(([name, values]) => button(name, () => setWindow(...values))),
    button("Reset", () => setWindow("", "")),
  );
  let own = {}; // the values in the header of the instance that is shown
  let described = null; // that instance's path
  let shown = null; // the address of the picture
  let isBusy = false;

  function setWindow(level, span) {
    centre.value = level;
    width.value = span;
    draw();
  }

  function source() {
    const frame = frames[slider.value - 1];
    const window = centre.value && width.value > 0 ? `${centre.value},${width.value},linear` : "";
    const rendered = `dicomweb/${frame.path}${frame.instance.Rows ? `/frames/${frame.number}` : ""}/rendered`;
    const accept = mediaTypeFor(frame.instance);
    return {
      frame,
      accept,
      address: url(rendered, { accept, window: frame.instance.Rows && window }),
    };
  }

  /** Show the chosen frame. One request runs at a time, so scrolling never falls behind. */
  async function draw() {
    const { frame, accept, address } = source();
    if (isBusy || address === shown) return;
    isBusy = true;
    shown = address;
    const number = slider.value;
    try {
      if (frame.instance.Rows) {
        const blob = await (await request(address)).blob();
        URL.revokeObjectURL(picture.src);
        picture.src = URL.createObjectURL(blob);
        if (!picture.isConnected) fill(screen, picture);
      } else {
        fill(
          screen,
          accept
            ? h("iframe", { title: "Document", src: address })
            : h("p", "This object has no picture. Its header is below."),
        );
      }
    } catch (error) {
      fill(screen, h("p", error.message));
    }
    windowing.hidden = !frame.instance.Rows;
    fill(position, `${number} of ${frames.length}`);
    isBusy = false;
    if (source().address === shown) describe(frame.path);
    else draw();
  }

  async function describe(instancePath) {
    if (described === instancePath) return;
    described = instancePath;
    const [header] = await search(`${instancePath}/metadata`).catch(() => [{}]);
    if (described !== instancePath) return;
    own = flat(header);
    tags.show(header);
  }

  function step(by) {
    slider.value = +slider.value + by;
    draw();
  }
  const STEPS = {
    ArrowDown: 1,
    ArrowRight: 1,
    ArrowUp: -1,
    ArrowLeft: -1,
    PageDown: 10,
    PageUp: -10,
  };
  screen.onkeydown = (event) => {
    if (!(event.key in STEPS)) return;
    event.preventDefault();
    step(STEPS[event.key]);
  };
  screen.onwheel = (event) => {
    if (frames.length <= 1) return;
    event.preventDefault();
    step(Math.sign(event.deltaY));
  };
  picture.onpointerdown = (start) => {
    const usual =
      own.Modality === "CT"
        ? PRESETS["Soft tissue"]
        : [2 ** ((own.BitsStored || 8) - 1), 2 ** (own.BitsStored || 8)];
    const [level, span] = [centre.value || own.WindowCenter, width.value || own.WindowWidth].map(
      (value, index) => (value ? parseFloat(value) : usual[index]),
    );
    picture.setPointerCapture(start.pointerId);
    picture.onpointermove = (event) =>
      setWindow(
        +(level + ((event.clientY - start.clientY) * span) / 300).toPrecision(4),
        +(span * 2 ** ((event.clientX - start.clientX) / 150)).toPrecision(4),
      );
    picture.onlostpointercapture = () => {
      picture.onpointermove = null;
    };
  };

  draw();
  return [screen, frames.length > 1 && h("div.row", slider, position), windowing, tags.element];
}
