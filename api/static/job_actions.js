// Scale, cancel and delete.

import { jobPath, json, request } from "./api.js";
import { html } from "./dom.js";
import { hasEnded } from "./job.js";
import { whileBusy } from "./widgets.js";

export function jobActions(id, onJob, showFault) {
  const path = jobPath(id);
  const action = (button, work) => (event) => {
    event.preventDefault();
    showFault(null);
    whileBusy(button, work).catch(showFault);
  };

  let isEdited = false;
  const limits = { min: 1, max: 256, required: true };
  const count = html("input", { type: "number", ...limits, placeholder: "auto" });
  count.addEventListener("input", () => (isEdited = true));
  const scale = html("button", {}, "Scale");
  const onsubmit = action(scale, async () => {
    const body = JSON.stringify({ actors: count.valueAsNumber });
    const headers = { "Content-Type": "application/json" };
    const job = await json(path, { method: "PATCH", headers, body });
    isEdited = false;
    onJob(job);
  });
  const scaling = html("form", { onsubmit }, html("label", {}, "Actors", count), scale);

  const cancel = html("button", {}, "Cancel job");
  cancel.onclick = action(cancel, async () => {
    onJob(await json(`${path}/cancel`, { method: "POST" }));
  });

  const remove = html("button", { class: "danger", onclick: () => dialog.showModal() }, "Delete");
  const confirm = html("button", { class: "primary danger" }, "Delete job");
  confirm.onclick = action(confirm, async () => {
    dialog.close();
    await request(path, { method: "DELETE" });
    location.hash = "#/";
  });
  const keep = html("button", { onclick: () => dialog.close() }, "Keep it");
  const dialog = html(
    "dialog",
    { class: "card", "aria-label": "Delete this job?" },
    html("h2", {}, "Delete this job?"),
    html("p", { class: "muted" }, "Its files, its history and its solution are removed for good."),
    html("div", { class: "actions" }, keep, confirm),
  );

  function draw(job) {
    scaling.hidden = cancel.hidden = hasEnded(job);
    remove.hidden = !hasEnded(job);
    if (isEdited || document.activeElement === count) return;
    count.value = job.options.actors ?? (job.progress?.per_actor.length || "");
  }

  return { element: html("div", { class: "actions" }, scaling, cancel, remove, dialog), draw };
}
