// Elements are built here and nowhere else, and a string only ever becomes a text node.

/** h("a.button", {href}, "text", child...). Properties are optional; null and false are skipped. */
export function h(name, ...rest) {
  const [tag, ...classes] = name.split(".");
  const element = document.createElement(tag);
  element.classList.add(...classes);
  const properties = rest[0]?.constructor === Object ? rest.shift() : {};
  for (const [key, value] of Object.entries(properties)) {
    if (key === "style") Object.assign(element.style, value);
    else if (value == null) continue;
    else if (key.includes("-")) element.setAttribute(key, value);
    else element[key] = value;
  }
  return fill(element, rest);
}

/** Replace an element's children, and return the element. */
export function fill(element, ...children) {
  element.replaceChildren(...children.flat(Infinity).filter((child) => child || child === 0));
  return element;
}

export function toast(text) {
  const note = h("p", text);
  document.getElementById("toasts").append(note);
  setTimeout(() => note.remove(), 6000);
}

/** A button that is disabled while it works, and tells of a failure. */
export function button(label, work, kind = "") {
  async function onclick() {
    element.disabled = true;
    await Promise.resolve()
      .then(work)
      .catch((error) => toast(error.message));
    element.disabled = false;
    if (document.activeElement === document.body) element.focus();
  }
  const element = h(kind ? `button.${kind}` : "button", { type: "button", onclick }, label);
  return element;
}

export function field(label, name, properties = {}) {
  return h(
    properties.type === "search" ? "label.grow" : "label",
    label,
    h("input", { name, ...properties }),
  );
}

/** An option is a value, or a value and its label. */
export function choice(label, name, options, chosen = "") {
  const pairs = options.map((option) => (Array.isArray(option) ? option : [option, option]));
  const listed = pairs.map(([value, text]) =>
    h("option", { value, selected: value === chosen }, text),
  );
  return h("label", label, h("select", { name }, listed));
}

/** A form in a dialog. It stays open, with the reason, if `work` fails. True once it is done. */
export function ask(title, content, verb, work, kind = "primary") {
  const problem = h("p.error", { role: "alert", hidden: true });
  const confirm = h(`button.${kind}`, verb);
  async function onsubmit(event) {
    event.preventDefault();
    confirm.disabled = true;
    try {
      await work?.(Object.fromEntries(new FormData(event.target)));
      dialog.close("done");
    } catch (error) {
      fill(problem, error.message);
      problem.hidden = false;
      confirm.disabled = false;
    }
  }
  const buttons = h("div.row", work && button("Cancel", () => dialog.close()), confirm);
  const form = h("form.stack", { onsubmit }, h("h2", title), content, problem, buttons);
  const dialog = h("dialog", { "aria-label": title }, form);
  document.body.append(dialog);
  dialog.showModal();
  return new Promise((resolve) => {
    dialog.onclose = () => {
      dialog.remove();
      resolve(dialog.returnValue === "done");
    };
  });
}

/** `columns` maps each heading to what makes its cell. A heading that starts with _ is hidden. */
export function grid(rows, columns) {
  const heading = (name) => h("th", name[0] === "_" ? { "aria-label": name.slice(1) } : name);
  const cells = (row) => Object.values(columns).map((make) => h("td", [make(row)]));
  const body = h(
    "tbody",
    rows.map((row) => h("tr", cells(row))),
  );
  return h("table", h("thead", h("tr", Object.keys(columns).map(heading))), body);
}

export const table = (rows, columns, ifEmpty) =>
  rows.length ? h("div.card.flush", grid(rows, columns)) : h("div.card.empty", ifEmpty);

export const heading = (title, ...actions) =>
  h("div.row.spread", h("h1", title), h("div.row", actions));

const TONES = {
  failed: "bad",
  cancelled: "bad",
  discontinued: "bad",
  rejected: "bad",
  waiting: "warn",
  open: "warn",
  started: "warn",
  done: "good",
  completed: "good",
};
export const badge = (text, tone = TONES[text]) =>
  h(tone ? `span.badge.${tone}` : "span.badge", text);

export const figures = (values) =>
  h(
    "div.columns.figures",
    Object.entries(values).map(([name, value]) => h("div.card", h("small", name), h("b", value))),
  );
