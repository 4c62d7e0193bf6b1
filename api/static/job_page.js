// One job, live.

import { actorsCard } from "./actors.js";
import { jobPath, json, repeat } from "./api.js";
import { convergenceCard } from "./convergence.js";
import { html, replace, update } from "./dom.js";
import { badge, hasEnded, title } from "./job.js";
import { jobActions } from "./job_actions.js";
import { facts, summary } from "./job_summary.js";
import { solutionCard } from "./solution.js";
import { follow } from "./stream.js";
import { faultNotice, placeholder } from "./widgets.js";

const POLL_SECONDS = 1;
const DRAW_MILLISECONDS = 100;

export function jobPage(id, signal) {
  const heading = html("h1", {}, "Job");
  const status = html("span", { role: "status" });
  const subtitle = html("p", { class: "facts muted" });
  const fault = html("div", { role: "alert" });
  const overview = html("div", { class: "stack" });
  const showFault = (error) => replace(fault, error && faultNotice(error));
  const actions = jobActions(id, accept, showFault);
  const panels = [convergenceCard(signal), solutionCard(id, signal, showFault), actorsCard()];
  const panelGrid = html("div", { class: "panels" }, panels.map((panel) => panel.element));
  const name = html("div", { class: "job-name" }, heading, status, subtitle);
  const head = html("div", { class: "page-head" }, name, actions.element);
  const page = html("div", { class: "stack", hidden: true }, head, fault, overview, panelGrid);
  const history = [];
  let job, timer;

  // An answer that was on its way when the job ended must not bring it back to life.
  function accept(newer) {
    if (job && hasEnded(job)) return;
    job = newer;
    draw();
  }

  function record(progress) {
    // A job that runs again after a restart goes back in time.
    while (history.at(-1)?.elapsed > progress.elapsed) history.pop();
    history.push(progress);
    timer ??= setTimeout(draw, DRAW_MILLISECONDS);
  }

  function draw() {
    clearTimeout(timer);
    timer = null;
    if (!job || signal.aborted) return;
    const isAhead = history.at(-1)?.elapsed >= (job.progress?.elapsed ?? 0);
    const shown = job.state === "running" && isAhead ? { ...job, progress: history.at(-1) } : job;
    page.hidden = false;
    document.title = `${title(job)} · partita`;
    update(heading, title(job));
    update(status, badge(job));
    update(subtitle, facts(shown));
    update(overview, summary(shown));
    panelGrid.hidden = hasEnded(job) && !job.progress && !job.result;
    for (const part of [actions, ...panels]) part.draw(shown, history);
  }

  function refusal(error) {
    page.hidden = false;
    if (error.status !== 404) return showFault(error);
    const back = html("a", { class: "button", href: "#/" }, "All jobs");
    const reason = html("p", {}, "It was deleted, or the address is wrong.");
    replace(page, html("div", { class: "card" }, placeholder("No such job", reason, back)));
  }

  // The stream says nothing of a job's state, or of why it waits.
  async function poll() {
    accept(await json(jobPath(id), { signal }));
    return hasEnded(job);
  }

  repeat(POLL_SECONDS, signal, poll, refusal);
  follow(id, signal, { progress: record, end: accept, refusal });
  return page;
}
