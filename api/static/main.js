// Shows the page that the address names, and keeps the header up to date.

import { apiKey, connection, json, repeat } from "./api.js";
import { clusterPage } from "./cluster_page.js";
import { replace } from "./dom.js";
import { counted } from "./format.js";
import { jobPage } from "./job_page.js";
import { jobsPage } from "./jobs_page.js";
import { keyPage } from "./key_page.js";
import { newJobPage } from "./new_job_page.js";

const LOAD_SECONDS = 3;
const PAGES = { "#/new": newJobPage, "#/cluster": clusterPage };

const main = document.querySelector("main");
const [load, offline, forgetKey] = ["load", "offline", "forget-key"].map((id) =>
  document.getElementById(id),
);
let visit = new AbortController();
let asksForKey = false;

// A page is a function of a signal, which aborts when the user leaves it.
function show(page) {
  visit.abort();
  visit = new AbortController();
  forgetKey.hidden = !apiKey.get();
  replace(main, page(visit.signal));
  document.title = `${main.querySelector("h1").textContent} · partita`;
  return visit.signal;
}

function route() {
  const jobId = location.hash.match(/^#\/jobs\/([\w-]+)$/)?.[1];
  const section = location.hash in PAGES ? location.hash : "#/";
  for (const link of document.querySelectorAll("nav a")) {
    link.ariaCurrent = link.hash === section ? "page" : null;
  }
  asksForKey = false;
  const signal = show(jobId ? (signal) => jobPage(jobId, signal) : (PAGES[section] ?? jobsPage));
  repeat(LOAD_SECONDS, signal, async () => {
    const { running, queued, cpus } = await json("v1/cluster", { signal });
    load.textContent = `${running} running · ${queued} queued · ${counted(cpus, "CPU")}`;
  });
}

function askForKey() {
  if (asksForKey) return;
  asksForKey = true;
  apiKey.forget();
  load.textContent = "";
  show(() => keyPage(route));
  main.querySelector("input").focus();
}

connection.addEventListener("online", () => (offline.hidden = true));
connection.addEventListener("offline", () => (offline.hidden = false));
connection.addEventListener("unauthorized", askForKey);
forgetKey.addEventListener("click", askForKey);
window.addEventListener("hashchange", () => {
  route();
  window.scrollTo(0, 0);
  main.focus({ preventScroll: true });
});
route();
