// The peers' dots. Each peer keeps its element. In a crowd, the plain ones share a path instead.

import { byId, setAttributes, svg } from "./dom.js";
import { line } from "./shapes.js";

const ELEMENTS_MAX = 500;
const MARGIN = 300;

let elements = new Map();

/** `kindsOf(peer)` lists the classes of its dot. */
export function drawDots(camera, { points, radius }, kindsOf) {
  const near = [...points].filter(([, point]) => camera.sees(point, MARGIN));
  const isCrowd = near.length > ELEMENTS_MAX;
  const crowds = { "": [], dim: [], found: [] };
  const kept = new Map();
  for (const [peer, point] of near) {
    const kinds = kindsOf(peer);
    const crowd = isCrowd && crowds[kinds.join(" ")];
    if (crowd) crowd.push(line(point, point));
    else kept.set(peer.address, place(peer, point, radius, kinds));
  }
  for (const [address, element] of elements) if (!kept.has(address)) element.remove();
  elements = kept;
  byId("peers").setAttribute("stroke-width", radius / 5);
  byId("crowd").setAttribute("stroke-width", 2 * radius);
  for (const path of byId("crowd").children) {
    path.setAttribute("d", crowds[path.classList.value].join(""));
  }
}

function place(peer, [cx, cy], radius, kinds) {
  const dot = elements.get(peer.address) ?? svg("circle", {}, svg("title"));
  if (dot.dataset.name !== peer.name) dot.dataset.name = dot.firstChild.textContent = peer.name;
  const isLarge = kinds.includes("selected") || kinds.includes("via");
  const isMarked = kinds.includes("found") || kinds.includes("silent");
  const r = isLarge ? Math.max(radius + 1.5, 5) : radius + Number(isMarked);
  const classes = kinds.join(" ");
  // A dot that has just been marked goes on top.
  if (!dot.isConnected || (isLarge && dot.classList.value !== classes)) byId("peers").append(dot);
  return setAttributes(dot, { cx, cy, r, class: classes });
}
