// Sign in, and show the page that the address names.

import { link, may, refresh, request, send, session, url } from "./api.js";
import { button, field, fill, h } from "./dom.js";
import { dose } from "./dose.js";
import { audit, jobs, system, trash } from "./lists.js";
import { peers } from "./peers.js";
import { qa } from "./qa.js";
import { studies } from "./studies.js";
import { study } from "./study.js";
import { acceptDrops } from "./upload.js";
import { worklist } from "./worklist.js";

const PAGES = {
  studies: { title: "Studies", render: studies },
  worklist: { title: "Worklist", render: worklist, role: "reader" },
  qa: { title: "QA", render: qa, role: "admin" },
  dose: { title: "Dose", render: dose, role: "reader" },
  peers: { title: "Peers", render: peers, role: "writer" },
  jobs: { title: "Jobs", render: jobs, role: "writer" },
  trash: { title: "Trash", render: trash, role: "admin" },
  audit: { title: "Audit", render: audit, role: "admin" },
  system: { title: "System", render: system, role: "reader" },
};
const nav = document.querySelector("nav");
const account = document.querySelector("#account");
const main = document.querySelector("main");
// Counts the changes of address, so that a page that loads slowly cannot replace a later one.
let turn = 0;
let shownPath;

async function identify(token) {
  const options = token && { method: "POST", headers: { Authorization: `Bearer ${token}` } };
  Object.assign(session, await (await request(url("api/v1/session"), options)).json());
}

function signInForm() {
  const problem = h("p.error", { role: "alert", hidden: true });
  function onsubmit(event) {
    event.preventDefault();
    const token = new FormData(event.target).get("token").trim();
    identify(token).then(refresh, (error) => {
      fill(problem, error.message);
      problem.hidden = false;
    });
  }
  return h(
    "form.card.stack.narrow",
    { onsubmit },
    h("h1", "Sign in"),
    field("Token", "token", { type: "password", required: true, pattern: "[ -~]+" }),
    problem,
    h("button.primary", "Sign in"),
    h(
      "small",
      "An administrator makes one with",
      h("pre", "filmroom token create NAME --role reader"),
    ),
  );
}

function showFrame(current) {
  const open = Object.entries(PAGES).filter(([, { role }]) => session.role && (!role || may(role)));
  fill(
    nav,
    open.map(([name, { title }]) =>
      h("a", { href: link(name), "aria-current": name === current ? "page" : null }, title),
    ),
  );
  const signOut = () => send("DELETE", "session").then(() => location.reload());
  fill(account, session.role && session.has_token && [session.name, button("Sign out", signOut)]);
}

async function content(name, id, query) {
  if (query.token) history.replaceState(null, "", link(`${name}/${id}`));
  try {
    // A share link does not take the place of a session that can see the study anyway.
    if (!session.role)
      await identify().catch((error) => (query.token ? null : Promise.reject(error)));
    if (query.token && !may("reader")) await identify(query.token);
    if (!Object.hasOwn(PAGES, name)) throw new Error("There is no such page.");
    return await (name === "studies" && id ? study(id, query) : PAGES[name].render(query));
  } catch (error) {
    if (error.status !== 401) return h("div.card.empty", { role: "alert" }, error.message);
    delete session.role;
    return [
      query.token && h("p.error", "This link has expired or has been revoked."),
      signInForm(),
    ];
  }
}

async function show() {
  const address = new URL(location.hash.slice(1) || "/studies", "http://console");
  const [name, id] = address.pathname.split("/").slice(1);
  turn += 1;
  const ownTurn = turn;
  const focused = document.activeElement.name;
  // What is on the screen must never be taken for the patient that the address now names.
  if (shownPath !== address.pathname) fill(main);
  main.ariaBusy = true;
  const page = await content(name || "studies", id, Object.fromEntries(address.searchParams));
  if (ownTurn !== turn) return;
  showFrame(name);
  fill(main, page);
  main.ariaBusy = false;
  document.title = `${Object.hasOwn(PAGES, name) ? `${PAGES[name].title} · ` : ""}Filmroom`;
  const wanted = main.querySelector(`[name="${focused ?? "token"}"]`);
  (wanted ?? (shownPath && main))?.focus({ preventScroll: true });
  shownPath = address.pathname;
}

addEventListener("hashchange", show);
acceptDrops();
show();
