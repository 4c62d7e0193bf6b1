// An array of variables as a grid of numbers, a curve or an image.

import { chart } from "./chart.js";
import { html } from "./dom.js";
import { counted, number, whole } from "./format.js";
import { scroller } from "./widgets.js";

const NOT_FINITE = 255;
const WIDEST_ASPECT = 4;
// Lightness rises steadily from the first to the last, so the scale also reads without colour.
const COLOURS = [
  [16, 20, 56],
  [44, 72, 160],
  [48, 148, 178],
  [150, 212, 180],
  [252, 248, 214],
];

export function arrayView(array, signal) {
  const { name, shape, low, high, kind } = array;
  const size = shape.length > 1 ? shape.join(" × ") : counted(shape[0], "value");
  const range = kind === "grid" ? "" : `, from ${number(low, 4)} to ${number(high, 4)}`;
  const heading = html("h3", {}, name, html("small", {}, size + range));
  return html("div", { class: "array" }, heading, { grid, curve, image }[kind](array, signal));
}

function grid({ name, rows, low, high }) {
  const cell = (value) => {
    const element = html("td", { class: "number" }, number(value, 4));
    element.style.setProperty("--weight", Math.abs(value) / Math.max(-low, high) || 0);
    element.classList.add(value < 0 ? "series-1" : "series-0");
    return element;
  };
  const body = html("tbody", {}, rows.map((row) => html("tr", {}, row.map(cell))));
  return scroller(name, html("table", { class: "grid" }, body));
}

function curve({ name, starts, lows, highs }, signal) {
  const isReduced = starts[1] > 1;
  const points = starts
    .map((start, k) => (isReduced ? [start, lows[k], highs[k]] : [start, lows[k]]))
    .filter(([, low]) => low !== null);
  if (!points.length) return html("small", {}, "No value is finite.");
  const label = isReduced ? `Range of each ${whole(starts[1])} values` : "Value";
  const plot = chart(`${name} as a curve`, signal);
  const xText = (index) => `index ${whole(index)}`;
  plot.draw({ series: [{ label, points }], xTitle: "index", xText, leastStep: 1 });
  return plot.element;
}

function image({ name, shape, width, height, levels, low, high }) {
  const bytes = Uint8Array.from(atob(levels), (character) => character.charCodeAt(0));
  const picture = painted(width, height, bytes);
  Object.assign(picture, { role: "img", ariaLabel: `${name} as an image` });
  const aspect = shape.at(-1) / shape.slice(0, -1).reduce((product, side) => product * side);
  const shown = Math.min(Math.max(aspect, 1 / WIDEST_ASPECT), WIDEST_ASPECT);
  picture.style.setProperty("--aspect", shown);
  const ramp = Array.from({ length: NOT_FINITE }, (_, k) => NOT_FINITE - 1 - k);
  const ends = html("div", {}, [high, low].map((end) => html("span", {}, number(end, 4))));
  const scale = html("div", { class: "scale" }, painted(1, NOT_FINITE, ramp), ends);
  return html("figure", { class: "image" }, picture, scale);
}

function painted(width, height, levels) {
  const palette = Array.from({ length: NOT_FINITE }, (_, k) => colour(k / (NOT_FINITE - 1)));
  const pixels = new ImageData(width, height);
  levels.forEach((level, k) => level !== NOT_FINITE && pixels.data.set(palette[level], 4 * k));
  const canvas = html("canvas", { width, height });
  canvas.getContext("2d").putImageData(pixels, 0, 0);
  return canvas;
}

function colour(fraction) {
  const position = fraction * (COLOURS.length - 1);
  const k = Math.min(Math.floor(position), COLOURS.length - 2);
  const mix = (channel, c) => channel + (position - k) * (COLOURS[k + 1][c] - channel);
  return [...COLOURS[k].map(mix), 255];
}
