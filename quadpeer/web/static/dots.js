// The peers' dots. Each peer keeps its element. In a crowd, the plain ones share a path instead.
// A peer that is not well has a mark, whose shape tells its state without its colour.

import { byId, setAttributes, svg } from "./dom.js";
import { line } from "./shapes.js";

const ELEMENTS_MAX = 500;
const MARGIN = 300;

const MARKS = {
  unhealthy: "m0-9l9 16h-18z",
  draining: "m-6.5-6.5h13v13h-13z",
  silent: "m0-9l9 9-9 9-9-9z",
  lost: "m-6-6l12 12m0-12l-12 12",
};

const RING = 14; // the radius of a circle round any mark

const markScale = (radius) => Math.max(radius / 5, 0.7);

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
    else kept.set(peer.key, place(peer, point, radius, kinds));
  }
  for (const [key, element] of elements) if (!kept.has(key)) element.remove();
  elements = kept;
  byId("peers").setAttribute("stroke-width", radius / 5);
  byId("crowd").setAttribute("stroke-width", 2 * radius);
  for (const path of byId("crowd").children) {
    path.setAttribute("d", crowds[path.classList.value].join(""));
  }
}

export function drawMarks(camera, { points, radius }, admitted) {
  const unwell = [...points].filter(
    ([peer, at]) => peer.health in MARKS && camera.sees(at, MARGIN),
  );
  const scale = markScale(radius);
  const marks = unwell.map(([peer, point]) =>
    svg("path", {
      d: `M0 0${MARKS[peer.health]}`,
      transform: `translate(${point}) scale(${scale})`,
      class: admitted.has(peer) ? peer.health : `${peer.health} dim`,
      "data-name": peer.name,
    }),
  );
  byId("marks").replaceChildren(...marks);
}

function place(peer, [cx, cy], radius, kinds) {
  const dot = elements.get(peer.key) ?? svg("circle", {}, svg("title"));
  if (dot.dataset.name !== peer.name) dot.dataset.name = dot.firstChild.textContent = peer.name;
  const isLarge = kinds.includes("selected") || kinds.includes("via");
  const isFound = kinds.includes("found");
  const plain = isLarge ? Math.max(radius + 1.5, 5) : radius + Number(isFound);
  const r = kinds.includes("marked") ? RING * markScale(radius) : plain;
  const classes = kinds.join(" ");
  // A dot that has just been marked goes on top.
  if (!dot.isConnected || (isLarge && dot.classList.value !== classes)) byId("peers").append(dot);
  return setAttributes(dot, { cx, cy, r, class: classes });
}
