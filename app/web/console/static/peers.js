// Other DICOM nodes.

import { get, given, may, refresh, send } from "./api.js";
import { ask, button, field, fill, h, heading, table } from "./dom.js";

const pathOf = (peer) => `peers/${encodeURIComponent(peer.title)}`;

function protocolOf(peer) {
  if (peer.url) return "DICOMweb";
  return peer.tls ? "DIMSE over TLS" : "DIMSE";
}

function addressesOf(peer) {
  const first = peer.host ? [`${peer.host}:${peer.port}`] : [];
  return [...first, ...peer.hosts].join(", ");
}

async function add() {
  const content = [
    field("AE title", "title", { required: true, maxLength: 16 }),
    h(
      "div.columns.pairs",
      field("Host", "host"),
      field("Port", "port", { value: 104, inputMode: "numeric" }),
    ),
    field("Or its DICOMweb address", "url", { type: "url" }),
    field("Token for that address", "token", { type: "password", autocomplete: "off" }),
  ];
  if (await ask("Add a peer", content, "Add", (typed) => send("POST", "peers", given(typed))))
    refresh();
}

async function remove(peer) {
  const content = h("p", "The archive can then no longer send to it, and may turn it away.");
  if (
    await ask(
      `Remove ${peer.title}?`,
      content,
      "Remove",
      () => send("DELETE", pathOf(peer)),
      "danger",
    )
  )
    refresh();
}

export async function peers() {
  const { items } = await get("peers", { limit: 1000 });
  const rows = items.map((peer) => ({
    ...peer,
    answer: h("output", h("span.faint", "Not asked")),
  }));
  const echo = (peer) =>
    send("POST", `${pathOf(peer)}/echo`).then(
      ({ milliseconds }) =>
        fill(peer.answer, h("span.badge.good", `Answered in ${Math.ceil(milliseconds)} ms`)),
      (error) => fill(peer.answer, h("span.error", error.message)),
    );
  return [
    heading("Peers", may("admin") && button("Add a peer", add, "primary")),
    table(
      rows,
      {
        "AE title": (peer) => [
          h("span.name", peer.title),
          peer.source === "settings" && h("small", "from the settings file"),
        ],
        Address: (peer) => [peer.url ?? addressesOf(peer), h("small", protocolOf(peer))],
        Echo: (peer) => peer.answer,
        _Actions: (peer) =>
          h(
            "div.row",
            button("Echo", () => echo(peer)),
            may("admin") && peer.source === "api" && button("Remove", () => remove(peer), "danger"),
          ),
      },
      "No peers yet. Add the modalities, workstations and archives that this one talks to.",
    ),
  ];
}
