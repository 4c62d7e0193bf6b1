// The cluster's nodes and its load.

import { json, repeat } from "./api.js";
import { html, update } from "./dom.js";
import { whole } from "./format.js";
import { card, faultNotice, figures, meter, pageHead, placeholder, table } from "./widgets.js";

const POLL_SECONDS = 2;
const COLUMNS = [
  { title: "Node", style: "text", cell: ({ node }) => node },
  { title: "Address", cell: ({ address }) => address },
  { title: "CPUs", style: "number", cell: ({ cpus }) => whole(cpus) },
  { title: "Actors", style: "number", cell: ({ actors }) => whole(actors) },
];

export function clusterPage(signal) {
  const content = html("div", { class: "stack" }, placeholder("Loading…"));
  const refresh = async () => update(content, sections(await json("v1/cluster", { signal })));
  repeat(POLL_SECONDS, signal, refresh, (error) => update(content, faultNotice(error)));
  return [pageHead("Cluster"), content];
}

function sections({ nodes, cpus, free_cpus: free, running, queued }) {
  return [
    figures([
      ["CPUs in use", [`${whole(cpus - free)} of ${whole(cpus)}`, meter(1 - free / cpus)]],
      ["Nodes", whole(nodes.length)],
      ["Jobs running", whole(running)],
      ["Jobs queued", whole(queued)],
    ]),
    card("Nodes", null, table("Nodes", COLUMNS, nodes)),
  ];
}
