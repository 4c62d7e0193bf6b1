// Submits an example, or the user's own files.

import { json, repeat, request } from "./api.js";
import { html, replace } from "./dom.js";
import { optionsForm } from "./options_form.js";
import { card, faultNotice, field, pageHead, tabs, whileBusy } from "./widgets.js";

const RETRY_SECONDS = 2;
const FILE_PARTS = [
  ["file", "Problem file", "A JSON model, or an .mps, .lp or .nl file; it may be gzipped."],
  ["data", "Data", "Optional: .npz, .npy or .csv files with the arrays that a model reads."],
  ["structure", "Structure", "Optional: a .dec file with the blocks of a linear program."],
  ["names", "Names", "Optional: a .col file with the variables’ names for an .nl file."],
];

export function newJobPage(signal) {
  const sources = { Example: exampleSource(signal), "Your files": fileSource() };
  const options = optionsForm();
  const solve = html("button", { class: "primary" }, "Solve");
  const fault = html("div", { role: "alert" });
  const slot = html("div", {}, sources.Example.element);
  let source = sources.Example;

  function choose(name) {
    source = sources[name];
    replace(slot, source.element);
    replace(fault);
  }

  async function submit() {
    replace(fault);
    solve.textContent = "Sending…";
    try {
      const body = new FormData();
      for (const [part, file] of await source.parts()) body.append(part, file);
      body.append("options", options.text());
      const job = await json("v1/jobs/upload", { method: "POST", body });
      if (!signal.aborted) location.hash = `#/jobs/${job.id}`;
    } catch (error) {
      replace(fault, faultNotice(error));
    }
    solve.textContent = "Solve";
  }

  function onsubmit(event) {
    event.preventDefault();
    whileBusy(solve, submit);
  }

  return [
    pageHead("New job"),
    html(
      "form",
      { class: "new-job", onsubmit },
      card("Problem", tabs("Source", Object.keys(sources), "Example", choose), slot),
      card("Options", null, html("div", { class: "stack" }, options.element, fault, solve)),
    ),
  ];
}

function exampleSource(signal) {
  const element = html("div", { class: "examples", role: "radiogroup", "aria-label": "Example" });
  const choice = ({ path, title, kind, about }, position) =>
    html(
      "label",
      {},
      html("input", { type: "radio", name: "example", value: path, checked: position === 0 }),
      html("strong", {}, title),
      html("span", { class: "kind" }, kind),
      html("small", {}, about),
    );
  const loaded = repeat(RETRY_SECONDS, signal, async () => {
    replace(element, (await json("static/examples.json", { signal })).map(choice));
    return true;
  });

  async function parts() {
    await loaded;
    const path = element.querySelector(":checked").value;
    const content = await (await request(`examples/${path}`)).blob();
    return [["file", new File([content], path.split("/").at(-1))]];
  }

  return { element, parts };
}

function fileSource() {
  const element = html("div", { class: "stack" });
  for (const [name, label, hint] of FILE_PARTS) {
    const kind = { type: "file", name, multiple: name === "data", required: name === "file" };
    const input = html("input", kind);
    const clear = { type: "button", "aria-label": `Clear ${label.toLowerCase()}` };
    const button = html("button", { ...clear, onclick: () => (input.value = "") }, "Clear");
    element.append(html("div", { class: "file" }, field(label, input, hint), button));
  }
  const partsOf = (input) => [...input.files].map((file) => [input.name, file]);
  return { element, parts: () => [...element.querySelectorAll("input")].flatMap(partsOf) };
}
