// The archive's public routes, and the console's own addresses.

import { choice, field, h } from "./dom.js";

const ROOT = new URL("..", import.meta.url);
const ROLES = ["reader", "writer", "admin"];

export const session = {};
/** Whether the user has at least this role, for all studies. */
export const may = (role) => ROLES.indexOf(session.role) >= ROLES.indexOf(role) && !session.studies;

/** The same object without its empty values. */
export const given = (values) =>
  Object.fromEntries(Object.entries(values).filter(([, value]) => value != null && value !== ""));

export function url(path, query = {}) {
  const address = new URL(path, ROOT);
  address.search = new URLSearchParams(given(query));
  return address.href;
}

/** Like fetch, but a failure throws an error whose message is the archive's explanation. */
export async function request(address, options = {}) {
  const headers = { "X-Requested-With": "console", ...options.headers };
  const response = await fetch(address, { ...options, headers }).catch(() => {
    throw new Error("The archive cannot be reached.");
  });
  if (response.ok) return response;
  const problem = await response.json().catch(() => ({}));
  const detail = problem.detail ?? `The archive answered with status ${response.status}.`;
  throw Object.assign(new Error(detail), { status: response.status });
}

const parsed = (response) => (response.status === 204 ? [] : response.json());
export const get = async (path, query) => parsed(await request(url(`api/v1/${path}`, query)));
export const search = async (path, query) => parsed(await request(url(`dicomweb/${path}`, query)));
export const send = async (method, path, body) =>
  parsed(await request(url(`api/v1/${path}`), { method, body: JSON.stringify(body) }));

export function link(page, query = {}) {
  const written = new URLSearchParams(given(query)).toString();
  return `#/${page}${written && "?"}${written}`;
}
export const refresh = () => dispatchEvent(new HashChangeEvent("hashchange"));

/** A form whose values become the address. Each field is [label, name, options or properties]. */
export function filters(page, query, fields) {
  function onsubmit(event) {
    event.preventDefault();
    const address = link(page, Object.fromEntries(new FormData(form)));
    if (address === location.hash) refresh();
    else location.hash = address;
  }
  const onchange = (event) => event.target.tagName === "SELECT" && form.requestSubmit();
  const inputs = fields.map(([label, name, more]) =>
    Array.isArray(more)
      ? choice(label, name, more, query[name])
      : field(label, name, { value: query[name], ...more }),
  );
  const isTyped = fields.some(([, , more]) => !Array.isArray(more));
  const form = h(
    "form.row.bottom",
    { onsubmit, onchange },
    inputs,
    isTyped && h("button", "Search"),
  );
  return form;
}

export const pager = (page, query, next) =>
  (next || query.cursor) &&
  h(
    "div.row",
    query.cursor && h("a.button", { href: link(page, { ...query, cursor: "" }) }, "Newest"),
    next && h("a.button", { href: link(page, { ...query, cursor: next }) }, "Older"),
  );

export const studyLink = (uid, text = `…${uid?.slice(-12)}`) =>
  uid && h("a", { href: link(`studies/${uid}`), title: uid }, text);
