// A line chart, with a read-out that follows the pointer or the arrow keys.

import { extent, linearAxis, logAxis } from "./axes.js";
import { html, svg, update } from "./dom.js";
import { number } from "./format.js";

const MARGIN = { top: 10, right: 14, bottom: 40 };
const CHARACTER_WIDTH = 7;
const MOST_DOTS = 40;

// `draw` takes {series, xTitle, xText} and optionally {isLog, isStepped, leastStep, rule}.
// A series has a label and points [x, y] in the order of x. Points [x, low, high] make a band.
export function chart(label, signal) {
  const picture = svg("svg", { role: "img", "aria-label": label, tabindex: 0 });
  const legend = html("figcaption", { class: "legend" });
  let content, frame;
  let cursor = null;

  function render() {
    const { width, height } = picture.getBoundingClientRect();
    if (!content || !width) return;
    frame = frameOf(content, width, height);
    const lines = content.series.map((series, k) => line(series.points, k, content, frame));
    const marker = cursor !== null && { x1: frame.x(cursor), x2: frame.x(cursor) };
    update(
      picture,
      grid(content, frame),
      content.rule && rule(content.rule, frame),
      lines,
      marker && svg("line", { class: "cursor", ...marker, y1: MARGIN.top, y2: frame.bottom }),
    );
    update(legend, readOut(content, cursor));
  }

  function point(x) {
    cursor = x;
    render();
  }

  const stops = () => [...new Set(xValues(content))].sort((a, b) => a - b);
  picture.addEventListener("pointermove", ({ clientX }) => {
    if (!frame) return;
    const distance = (x) => Math.abs(picture.getBoundingClientRect().left + frame.x(x) - clientX);
    point(stops().reduce((best, x) => (distance(x) < distance(best) ? x : best)));
  });
  picture.addEventListener("keydown", ({ key }) => {
    const move = { ArrowLeft: -1, ArrowRight: 1 }[key];
    if (!move) return;
    const xs = stops();
    const position = cursor === null ? xs.length : xs.indexOf(cursor);
    point(xs[position + move] ?? cursor);
  });
  for (const type of ["pointerleave", "blur"]) picture.addEventListener(type, () => point(null));
  const observer = new ResizeObserver(() => requestAnimationFrame(render));
  observer.observe(picture);
  signal.addEventListener("abort", () => observer.disconnect());

  function draw(newContent) {
    content = newContent;
    render();
  }

  return { element: html("figure", { class: "chart" }, legend, picture), draw };
}

const xValues = ({ series }) => series.flatMap(({ points }) => points.map(([x]) => x));

function frameOf(content, width, height) {
  const ys = content.series.flatMap(({ points }) => points.flatMap((point) => point.slice(1)));
  if (content.rule) ys.push(content.rule.y);
  const bottom = height - MARGIN.bottom;
  const rows = Math.max(5, Math.floor(bottom / 34));
  const yAxis = content.isLog
    ? logAxis(ys, rows)
    : linearAxis(...extent(ys), rows, { slack: 0.05 });
  const left = 12 + CHARACTER_WIDTH * Math.max(...yAxis.ticks.map(([, text]) => text.length));
  const right = width - MARGIN.right;
  const columns = Math.max(4, Math.floor((right - left) / 70));
  const xAxis = linearAxis(...extent(xValues(content)), columns, content);
  const x = (value) => Number((left + xAxis.at(value) * (right - left)).toFixed(1));
  const y = (value) => Number((bottom - yAxis.at(value) * (bottom - MARGIN.top)).toFixed(1));
  return { left, right, bottom, x, y, xTicks: xAxis.ticks, yTicks: yAxis.ticks };
}

function grid({ xTitle }, { left, right, bottom, x, y, xTicks, yTicks }) {
  const overhangs = (value, text) =>
    x(value) + (text.length * CHARACTER_WIDTH) / 2 > right + MARGIN.right;
  return svg(
    "g",
    { class: "axes" },
    yTicks.map(([value, text]) => [
      svg("line", { x1: left, x2: right, y1: y(value), y2: y(value) }),
      svg("text", { x: left - 8, y: y(value) + 4, "text-anchor": "end" }, text),
    ]),
    svg("line", { class: "foot", x1: left, x2: right, y1: bottom, y2: bottom }),
    xTicks.map(([value, text]) => [
      svg("line", { class: "foot", x1: x(value), x2: x(value), y1: bottom, y2: bottom + 5 }),
      !overhangs(value, text) &&
        svg("text", { x: x(value), y: bottom + 19, "text-anchor": "middle" }, text),
    ]),
    svg("text", { x: (left + right) / 2, y: bottom + 36, "text-anchor": "middle" }, xTitle),
  );
}

function rule({ label, y: value }, { left, right, y }) {
  const isAtTop = y(value) < MARGIN.top + 16;
  return svg(
    "g",
    { class: "rule" },
    svg("line", { x1: left, x2: right, y1: y(value), y2: y(value) }),
    svg("text", { x: left + 6, y: y(value) + (isAtTop ? 14 : -6) }, label),
  );
}

function line(points, position, { isStepped }, frame) {
  const pixels = points.map(([x, y]) => [frame.x(x), frame.y(y)]);
  const isBand = points[0]?.length === 3;
  const back = isBand ? points.map(([x, , high]) => [frame.x(x), frame.y(high)]).reverse() : [];
  const segment = ([x, y], k) => (!k ? `M${x},${y}` : isStepped ? `H${x}V${y}` : `L${x},${y}`);
  const d = [...pixels, ...back].map(segment).join("") + (isBand ? "Z" : "");
  const dots = isBand ? [] : pixels.slice(pixels.length > MOST_DOTS ? -1 : 0);
  return svg(
    "g",
    { class: `series series-${position}` },
    svg("path", { d, class: isBand ? "band" : null }),
    dots.map(([cx, cy]) => svg("circle", { cx, cy, r: 2.75 })),
  );
}

function readOut({ series, xText }, cursor) {
  const entry = ({ label, points }, position) => {
    const ys = cursor === null ? null : points.findLast(([x]) => x <= cursor)?.slice(1);
    const value = ys && html("strong", {}, ys.map((y) => number(y)).join(" to "));
    return html("span", { class: `key series-${position}` }, label, value);
  };
  return [series.map(entry), cursor !== null && html("span", {}, `at ${xText(cursor)}`)];
}
