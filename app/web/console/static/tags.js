// A header as a tree that can be searched.

import { get } from "./api.js";
import { field, fill, h } from "./dom.js";
import { count, written } from "./values.js";

const MOST_ITEMS = 200;
let keywords;

/** The rows for those attributes that hold the text `wanted`, with the sequences around them. */
function nodes(dataSet, names, wanted) {
  return Object.keys(dataSet)
    .sort()
    .map((key) => {
      const attribute = dataSet[key];
      const tag = `(${key.slice(0, 4)},${key.slice(4)})`;
      const name = names[key] ?? (parseInt(key[3], 16) % 2 ? "Private" : "Unknown");
      const isBinary = attribute.BulkDataURI || attribute.InlineBinary;
      const value = attribute.vr === "SQ" || isBinary ? "" : written(attribute);
      const isMatch = `${key} ${tag} ${name} ${value}`.toLowerCase().includes(wanted);
      if (attribute.vr !== "SQ") {
        const shown = isBinary ? h("span.faint", "binary") : h("span", value);
        return isMatch && h("div.tag", h("code.faint", tag), h("span", name), shown);
      }
      const all = attribute.Value ?? [];
      const items = () =>
        all
          .slice(0, wanted ? all.length : MOST_ITEMS)
          .map((item) => nodes(item, names, isMatch ? "" : wanted))
          .map(
            (inner, index) => inner.length > 0 && h("div", h("small", `Item ${index + 1}`), inner),
          )
          .filter(Boolean)
          .slice(0, MOST_ITEMS);
      const summary = h(
        "summary",
        h("code.faint", tag),
        ` ${name} `,
        h("span.faint", count(all.length, "item")),
      );
      if (isMatch)
        return h("details", { ontoggle: (event) => fill(event.target, summary, items()) }, summary);
      const found = items();
      return found.length > 0 && h("details", { open: true }, summary, found);
    })
    .filter(Boolean);
}

export function tagTree() {
  const list = h("div.tags", { tabIndex: 0, role: "group", "aria-label": "Tags" });
  const box = field("Tags", "tags", {
    type: "search",
    placeholder: "Keyword, tag or value",
    oninput: () => show(),
  });
  let header = {};
  async function show(another = header) {
    header = another;
    const names = await (keywords ??= get("keywords"));
    const found = nodes(header, names, box.lastChild.value.trim().toLowerCase());
    fill(list, found.length ? found : h("p.faint", "No tag matches."));
  }
  return { element: h("div.card.stack", box, list), show };
}
