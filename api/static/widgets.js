// The pieces that several pages share.

import { html, svg } from "./dom.js";

export function pageHead(title, ...controls) {
  return html("div", { class: "page-head" }, html("h1", {}, title), controls);
}

export function card(title, controls, ...content) {
  const head = html("div", { class: "card-head" }, html("h2", {}, title), controls);
  return html("section", { class: "card", "aria-label": title }, head, content);
}

export function placeholder(title, ...content) {
  return html("div", { class: "placeholder" }, html("strong", {}, title), content);
}

export function notice(tone, ...content) {
  return html("div", { class: `notice ${tone}` }, content);
}

export function faultNotice({ message, where }) {
  return notice("bad", where && html("code", {}, where), html("p", {}, message));
}

export function field(label, control, hint) {
  const small = hint && html("small", {}, hint);
  return html("label", { class: "field" }, html("span", {}, label), control, small);
}

// Each figure is a label and a value.
export function figures(pairs) {
  const figure = ([label, value]) => html("div", {}, html("dt", {}, label), html("dd", {}, value));
  return html("dl", { class: "figures" }, pairs.map(figure));
}

// A column has a `title`, a `cell` function of a row and its position, and may have a `style`.
export function table(label, columns, rows) {
  const head = columns.map(({ title, style }) => html("th", { class: style, scope: "col" }, title));
  const cells = (row, position) =>
    columns.map(({ cell, style }) => html("td", { class: style }, cell(row, position)));
  return scroller(
    label,
    html(
      "table",
      {},
      html("thead", {}, html("tr", {}, head)),
      html("tbody", {}, rows.map((row, position) => html("tr", {}, cells(row, position)))),
    ),
  );
}

export function scroller(label, content) {
  return html("div", { class: "scroller", role: "group", "aria-label": label }, content);
}

export function meter(fraction) {
  const width = `${Number.isFinite(fraction) ? Math.max(0, 100 * fraction) : 0}%`;
  const fill = svg("rect", { width, height: "100%", rx: 3 });
  return svg("svg", { class: "meter", "aria-hidden": "true" }, fill);
}

// Radio buttons that look like tabs.
export function tabs(label, names, chosen, onChoice) {
  const tab = (name) => {
    const input = { type: "radio", name: label, checked: name === chosen };
    return html("label", {}, html("input", { ...input, onchange: () => onChoice(name) }), name);
  };
  return html("div", { class: "tabs", role: "radiogroup", "aria-label": label }, names.map(tab));
}

// Runs `work` unless the control's last work is still under way. The control is not disabled,
// as that would drop the keyboard's focus.
export async function whileBusy(control, work) {
  if (control.ariaDisabled) return;
  control.ariaDisabled = "true";
  try {
    await work();
  } finally {
    control.ariaDisabled = null;
  }
}
