// The map's layers, drawn in pixels so that lines and dots keep their size at any zoom.

import { byId, setAttributes, svg } from "./dom.js";
import { names } from "./names.js";
import { areasOf } from "./overlay.js";
import { arc, curve, isNear, line, middleOfArc, outline, spread } from "./shapes.js";

const LAND_ZOOM_MAX = 150; // closer in, coastlines this coarse would mislead
const NAMED_FIRST = 12;

let land;

export async function loadLand() {
  land ??= await (await fetch("static/land.json")).json();
  byId("land").setAttribute("d", land.path);
}

/** Returns where the peers were drawn, and how large. */
export function draw(camera, { overlay, selected, answer }) {
  const [width, height] = camera.size;
  const room = Math.sqrt((width * height) / overlay.everyone.length);
  const radius = Math.min(Math.max(room / 12, 1.6), 5);
  const exact = overlay.everyone.map((peer) => camera.point(peer.position));
  const points = new Map(spread(exact, 2.6 * radius).map((p, i) => [overlay.everyone[i], p]));
  const current = (peers = []) => peers.flatMap((w) => overlay.byAddress.get(w.address) ?? []);
  const chosen = overlay.byAddress.get(selected);
  const found = current(answer?.path ?? answer?.peers);
  drawSpace(camera, overlay);
  drawList(overlay.peers, points, radius);
  drawSelection(camera, chosen, points);
  drawAnswer(camera, answer, (w) => points.get(current([w])[0]) ?? camera.point(w.position));
  drawPeers(points, radius, { via: overlay.via, chosen, found: new Set(found) });
  const few = (peers) => (peers.length <= NAMED_FIRST ? peers : []);
  const important = [chosen, ...few(found), overlay.via, ...few(overlay.silent)].filter(Boolean);
  byId("names").replaceChildren(...names(camera, points, important, radius));
  return { points, radius };
}

/** A ring that spreads from a position, to catch the eye. */
export function pulse(camera, position, kind) {
  const [cx, cy] = camera.point(position);
  const ring = svg("circle", { cx, cy, r: 30, class: kind });
  byId("pulses").append(ring);
  setTimeout(() => ring.remove(), 2400);
}

// Browsers draw shapes that reach far beyond the view slowly, or not at all.
function visibleCorners(camera, box) {
  return camera
    .corners(box)
    .map(([x, y]) => [
      Math.min(Math.max(x, -9), camera.width + 9),
      Math.min(Math.max(y, -9), camera.height + 9),
    ]);
}

function rectangle(camera, box) {
  const [[x, y], [right, bottom]] = visibleCorners(camera, box);
  return { x, y, width: right - x, height: bottom - y };
}

function drawSpace(camera, { space, cuts }) {
  setAttributes(byId("sea"), rectangle(camera, space));
  const showsLand = land && space.name === "geo" && camera.zoom < LAND_ZOOM_MAX;
  byId("land").setAttribute("display", showsLand ? "inline" : "none");
  if (showsLand) {
    const [corner] = camera.corners(space);
    const scale = camera.size[0] / land.width;
    byId("land").setAttribute("transform", `translate(${corner}) scale(${scale})`);
  }
  const seen = cuts.filter((cut) => camera.axes.includes(cut.axis));
  const lines = new Set(seen.map((cut) => line(...visibleCorners(camera, cut))));
  byId("cuts").setAttribute("d", [...lines].join(""));
}

function drawList(peers, points, radius) {
  const inOrder = peers.map((peer) => points.get(peer));
  const [right, wrong] = [new Set(), []];
  peers.forEach((peer, index) => {
    for (const [held, due] of [
      [peer.left, index - 1],
      [peer.right, index + 1],
    ]) {
      if (held && held === peers[due]) right.add(Math.min(index, due));
      else if (held) wrong.push(arc(points.get(peer), points.get(held)));
    }
    for (const held of peer.quad.filter((w) => w.state === "silent")) {
      wrong.push(arc(points.get(peer), points.get(held)));
    }
  });
  const d = [...right].map((index) => curve(inOrder, index)).join("");
  setAttributes(byId("list"), { d, "stroke-width": 0.38 * radius });
  byId("wrong").setAttribute("d", wrong.join(""));
}

function drawSelection(camera, peer, points) {
  // Seen along hidden axes, many areas coincide, and their tints must not add up.
  const distinct = new Map(areasOf(peer ?? {}).map((a) => [`${camera.corners(a)}`, a]));
  const share = Math.min(2 / camera.space.low.length, 1);
  const areas = [...distinct.values()].map((area, level) => {
    const tint = Math.min(0.02 + 0.022 * level, 0.2) * share;
    return svg("rect", { class: "area", "fill-opacity": tint, ...rectangle(camera, area) });
  });
  if (peer?.cell) areas.push(svg("rect", { class: "own", ...rectangle(camera, peer.cell) }));
  byId("areas").replaceChildren(...areas);
  const edges = (peer?.quad ?? []).map((w) =>
    svg("path", { d: arc(points.get(peer), points.get(w)) }),
  );
  byId("quad").replaceChildren(...edges);
}

function drawAnswer(camera, answer, pointOf) {
  const [shapes, steps] = [[], []];
  if (answer?.radius) shapes.push(svg("path", { d: outline(camera, answer.at, answer.radius) }));
  if (answer && isNear(camera.point(answer.at))) {
    const [x, y] = camera.point(answer.at);
    shapes.push(svg("circle", { class: "target", cx: x, cy: y, r: 9 }));
    shapes.push(svg("path", { d: `M${x} ${y}m-14 0h9m10 0h9m-14-14v9m0 10v9` }));
  }
  answer?.path?.slice(1).forEach((peer, index) => {
    const ends = [pointOf(answer.path[index]), pointOf(peer)];
    shapes.push(svg("path", { class: "hop", d: arc(...ends) }));
    if (Math.hypot(ends[0][0] - ends[1][0], ends[0][1] - ends[1][1]) < 44) return;
    const [x, y] = middleOfArc(...ends);
    if (!isNear([x, y])) return;
    steps.push(svg("circle", { cx: x, cy: y, r: 8 }), svg("text", { x, y: y + 4 }, index + 1));
  });
  byId("answer").replaceChildren(...shapes);
  byId("steps").replaceChildren(...steps);
}

function drawPeers(points, radius, { via, chosen, found }) {
  const near = [...points].filter(([, point]) => isNear(point));
  const dots = near.map(([peer, [cx, cy]]) => {
    const flags = {
      via: peer === via,
      found: found.has(peer),
      selected: peer === chosen,
      silent: peer.state === "silent",
    };
    const kinds = Object.keys(flags).filter((kind) => flags[kind]);
    const r = flags.selected || flags.via ? Math.max(radius + 1.5, 5) : radius + kinds.length;
    const attributes = { cx, cy, r, class: kinds.join(" "), "data-name": peer.name };
    return svg("circle", attributes, svg("title", {}, peer.name));
  });
  byId("peers").setAttribute("stroke-width", radius / 5);
  byId("peers").replaceChildren(...dots);
}
