// A job's facts, its ending and its main figures.

import { html } from "./dom.js";
import { counted, duration, moment, number, whole } from "./format.js";
import { CLASS_NAMES, hasEnded, standing, tone } from "./job.js";
import { faultNotice, figures, notice } from "./widgets.js";

export function facts(job) {
  const { method, actors, structure } = job.result ?? {};
  const given = Object.entries(job.options).map(([name, value]) => `${name}=${value}`);
  return [
    CLASS_NAMES[job.class],
    method && `${method} on ${counted(actors, "actor")}`,
    structure && blocks(structure),
    `submitted ${moment(job.created_at)}`,
    given.length > 0 && html("code", {}, given.join(" ")),
    html("code", {}, job.id),
  ]
    .filter(Boolean)
    .map((fact) => html("span", {}, fact));
}

function blocks({ blocks: count, linking_rows: rows, linking_columns: columns }) {
  const parts = [[count, "block"], [rows, "linking row"], [columns, "linking column"]];
  return parts.filter(([many]) => many).map((part) => counted(...part)).join(", ");
}

export function summary(job) {
  const say = (style, text) => notice(style, html("p", {}, text));
  const neverRan = job.state === "cancelled" && !job.result;
  const { warnings = [], message } = job.result ?? {};
  return [
    job.error && faultNotice(job.error),
    job.waiting && !hasEnded(job) ? say("neutral", job.waiting) : null,
    neverRan && say("neutral", "The job was cancelled while it waited."),
    message && say(tone(job), message),
    warnings.map((warning) => say("warning", [html("strong", {}, "Warning: "), warning])),
    (job.result || job.progress) && figures(mainFigures(job)),
  ];
}

function mainFigures(job) {
  const now = standing(job);
  const ifKnown = (label, value, digits) =>
    Number.isFinite(value) ? [[label, number(value, digits)]] : [];
  const setUp = job.result && html("small", {}, `${duration(now.setup_seconds)} set-up`);
  return [
    [job.class === "madaline" ? "Training loss" : "Objective", number(now.objective, 9)],
    ...ifKnown("Bound", now.bound, 9),
    ...ifKnown("Repair norm", now.repair_norm, 6),
    ...ifKnown("Gap", now.gap, 3),
    ...ifKnown("Residual", now.residual, 3),
    ["Iterations", whole(now.iteration)],
    ["Time", [duration(now.elapsed), setUp]],
  ];
}
