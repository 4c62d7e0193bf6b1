// A pooling network's flows: components on the left, pools in the middle, products on the right.

import { svg } from "./dom.js";
import { number } from "./format.js";
import { scroller } from "./widgets.js";

const WIDTH = 480;
const NODE_WIDTH = 10;
const LEFTS = [0, (WIDTH - NODE_WIDTH) / 2, WIDTH - NODE_WIDTH];
const HEADINGS = ["Components", "Pools", "Products"];
const ANCHORS = ["start", "middle", "end"];
const HEADING_HEIGHT = 22;
const LABEL_HEIGHT = 24;
const BYPASS_GAP = 4;
const TOTAL_THICKNESS = 170;
const LONGEST_NAME = 12;
const TINTS = 6;

export function flowDiagram({ rows, pools }) {
  const { columns, ribbons } = network(rows, new Set(pools));
  const height = place(columns);
  const headings = HEADINGS.map((text, column) => {
    const isUsed = columns[column].some((node) => !node.isBypass);
    return isUsed && label(column, 12, "heading", text);
  });
  const picture = svg(
    "svg",
    { class: "flows", viewBox: `0 0 ${WIDTH} ${height}`, role: "img", "aria-label": "Flows" },
    headings,
    drawnRibbons(ribbons),
    columns.flat().map(drawnNode),
  );
  return scroller("Flow diagram", picture);
}

// Arcs that skip the pools pass through a node of their own in the middle, so they cross no pool.
function network(rows, pools) {
  const columns = [new Map(), new Map(), new Map()];
  const tints = new Map();
  const ribbons = [];
  const node = (column, name, isBypass = false) => {
    if (!columns[column].has(name)) {
      columns[column].set(name, { column, name, isBypass, inflow: 0, outflow: 0 });
    }
    return columns[column].get(name);
  };
  for (const [from, to, flow] of rows) {
    const path = [node(pools.has(from) ? 1 : 0, from), node(pools.has(to) ? 1 : 2, to)];
    if (path[1].column - path[0].column === 2) path.splice(1, 0, node(1, from, true));
    if (!tints.has(from)) tints.set(from, tints.size % TINTS);
    path.slice(0, -1).forEach((source, k) => {
      const target = path[k + 1];
      source.outflow += flow;
      target.inflow += flow;
      ribbons.push({ source, target, flow, tint: tints.get(from), text: `${from} → ${to}` });
    });
  }
  const inOrder = (nodes) => [...nodes.values()].sort((a, b) => a.isBypass - b.isBypass);
  return { columns: columns.map(inOrder), ribbons };
}

const throughput = (node) => Math.max(node.inflow, node.outflow);
const sum = (values) => values.reduce((total, value) => total + value, 0);

// Gives each node its `top` and its `scale` from flow to thickness, and returns the height.
function place(columns) {
  const scale = TOTAL_THICKNESS / Math.max(...columns.map((nodes) => sum(nodes.map(throughput))));
  const room = (node) => (node.isBypass ? BYPASS_GAP : LABEL_HEIGHT) + scale * throughput(node);
  const heights = columns.map((nodes) => sum(nodes.map(room)));
  const tallest = Math.max(...heights);
  columns.forEach((nodes, column) => {
    const slack = (tallest - heights[column]) / (nodes.length + 1);
    let bottom = HEADING_HEIGHT;
    for (const node of nodes) {
      bottom += slack + room(node);
      Object.assign(node, { scale, top: bottom - scale * throughput(node) });
    }
  });
  return HEADING_HEIGHT + tallest + 2;
}

function drawnRibbons(ribbons) {
  const [leaving, entering] = [new Map(), new Map()];
  const take = (used, node, thickness) => {
    const top = used.get(node) ?? node.top;
    used.set(node, top + thickness);
    return top;
  };
  ribbons.sort((a, b) => a.source.top - b.source.top || a.target.top - b.target.top);
  return ribbons.map(({ source, target, flow, tint, text }) => {
    const thickness = flow * source.scale;
    const x0 = LEFTS[source.column] + NODE_WIDTH / 2;
    const x1 = LEFTS[target.column] + NODE_WIDTH / 2;
    const [y0, y1] = [take(leaving, source, thickness), take(entering, target, thickness)];
    const [middle, depth] = [(x0 + x1) / 2, Math.max(thickness, 1)];
    const bend = (from, x, to) => `C${middle},${from} ${middle},${to} ${x},${to}`;
    const d = `M${x0},${y0}${bend(y0, x1, y1)}v${depth}${bend(y1 + depth, x0, y0 + depth)}Z`;
    const tip = svg("title", {}, `${text}: ${number(flow)}`);
    return svg("path", { class: `ribbon series-${tint}`, d }, tip);
  });
}

function drawnNode(node) {
  if (node.isBypass) return null;
  const { column, name, top, scale } = node;
  const height = Math.max(scale * throughput(node), 1);
  const letters = [...name];
  const short = letters.slice(0, LONGEST_NAME).join("") + (letters[LONGEST_NAME] ? "…" : "");
  const amount = svg("tspan", {}, ` ${number(throughput(node), 4)}`);
  return svg(
    "g",
    {},
    svg("title", {}, name),
    svg("rect", { x: LEFTS[column], y: top, width: NODE_WIDTH, height, rx: 1.5 }),
    label(column, top - 6, "name", [short, amount]),
  );
}

function label(column, y, style, text) {
  const place = { x: (column * WIDTH) / 2, y, "text-anchor": ANCHORS[column] };
  return svg("text", { class: style, ...place }, text);
}
