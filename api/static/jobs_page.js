// The list of jobs, a page at a time.

import { json, repeat } from "./api.js";
import { html, update } from "./dom.js";
import { duration, moment, number } from "./format.js";
import { CLASS_NAMES, badge, standing, title } from "./job.js";
import { faultNotice, pageHead, placeholder, table, tabs } from "./widgets.js";

const PAGE_SIZE = 25;
const POLL_SECONDS = 1.5;
const FILTERS = ["All", "Queued", "Running", "Finished", "Failed", "Cancelled"];
const COLUMNS = [
  {
    title: "Job",
    style: "name",
    cell: (job) => html("a", { href: `#/jobs/${job.id}`, title: title(job) }, title(job)),
  },
  { title: "Status", cell: (job) => html("span", { title: job.waiting }, badge(job)) },
  { title: "Class", style: "optional", cell: (job) => CLASS_NAMES[job.class] },
  { title: "Objective", style: "number optional", cell: (job) => number(standing(job).objective) },
  { title: "Time", style: "number", cell: (job) => duration(standing(job).elapsed) },
  { title: "Submitted", style: "number optional muted", cell: (job) => moment(job.created_at) },
];

export function jobsPage(signal) {
  const list = html("div", { class: "card jobs" }, placeholder("Loading…"));
  const newer = html("button", { onclick: () => watch(filter, cursors.slice(0, -1)) }, "Newer");
  const older = html("button", { onclick: () => watch(filter, [...cursors, next]) }, "Older");
  const pager = html("div", { class: "pager", hidden: true }, newer, older);
  let filter, cursors, next, watching;

  function watch(newFilter, newCursors) {
    [filter, cursors] = [newFilter, newCursors];
    watching?.abort();
    watching = new AbortController();
    const until = AbortSignal.any([signal, watching.signal]);
    const query = new URLSearchParams({ limit: PAGE_SIZE });
    if (filter !== "All") query.set("state", filter.toLowerCase());
    if (cursors.length) query.set("cursor", cursors.at(-1));
    const refresh = async () => draw(await json(`v1/jobs?${query}`, { signal: until }));
    repeat(POLL_SECONDS, until, refresh, (error) => update(list, faultNotice(error)));
  }

  function draw(page) {
    next = page.next;
    [newer.disabled, older.disabled] = [!cursors.length, !next];
    pager.hidden = newer.disabled && older.disabled;
    update(list, page.jobs.length ? table("Jobs", COLUMNS, page.jobs) : emptyList(filter));
  }

  watch("All", []);
  return [pageHead("Jobs", tabs("State", FILTERS, "All", (name) => watch(name, []))), list, pager];
}

function emptyList(filter) {
  if (filter !== "All") return placeholder(`No ${filter.toLowerCase()} jobs`);
  return placeholder(
    "No jobs yet",
    html("p", {}, "Solve an example or a file of your own, and watch it converge."),
    html("a", { class: "button primary", href: "#/new" }, "Submit a job"),
  );
}
