// The map's layers, drawn in pixels so that lines and dots keep their size at any zoom.

import { drawBackdrop } from "./backdrop.js";
import { clamp } from "./camera.js";
import { byId, setAttributes, svg } from "./dom.js";
import { drawDots, drawMarks } from "./dots.js";
import { keyOf } from "./labels.js";
import { drawNames, textBox } from "./names.js";
import { areasOf } from "./overlay.js";
import { boxAround, Room } from "./room.js";
import {
  arc,
  bezier,
  curve,
  isNear,
  line,
  middleOfArc,
  outline,
  rectangle,
  spread,
} from "./shapes.js";
import { percent, sharesByPeer } from "./traffic.js";

const NAMED_FIRST = 12;
const SHARE_OFFSETS = [-7, -22, 8, -37, 23, -52, 38, 53]; // pixels

/** Returns where the peers were drawn, and how large. `covered` are the boxes of the controls. */
export function draw(camera, state) {
  const { overlay, admitted, selected, answer, traffic, glide, covered, isProtocol } = state;
  const dots = layOut(camera, overlay.everyone, glide);
  const { points, radius, visible } = dots;
  const current = (peers = []) => peers.flatMap((w) => overlay.byKey.get(keyOf(w)) ?? []);
  const chosen = overlay.byKey.get(selected);
  const found = new Set(current(answer?.path ?? answer?.peers));
  const room = new Room(camera.width, camera.height, covered);
  drawBackdrop(camera, room);
  if (isProtocol) {
    drawCuts(camera, overlay.cuts);
    drawList(camera, overlay.peers, points, radius);
    drawSelection(camera, chosen, points);
    drawAnchor(camera, chosen, points, overlay.slack);
  }
  const shares = sharesByPeer(traffic);
  const served = [...shares.keys()];
  drawTraffic(points.get(traffic?.from), shares, dots, room);
  drawAnswer(camera, answer, room, (w) => points.get(current([w])[0]) ?? camera.point(w.position));
  drawDots(camera, dots, (peer) =>
    [
      peer === overlay.via && "via",
      found.has(peer) && "found",
      peer === chosen && "selected",
      peer.health !== "healthy" && "marked",
      !admitted.has(peer) && peer !== chosen && !found.has(peer) && "dim",
    ].filter(Boolean),
  );
  drawMarks(camera, dots, admitted);
  const unwell = visible.filter((peer) => peer.health !== "healthy");
  const few = (peers) => (peers.length <= NAMED_FIRST ? peers : []);
  const important = [chosen, ...few([...found]), ...few(served), ...few(unwell), overlay.via];
  const isSeen = (peer) => peer && camera.sees(points.get(peer));
  const others = visible.filter((peer) => admitted.has(peer));
  drawNames(room, dots, important.filter(isSeen), others);
  return dots;
}

function layOut(camera, peers, glide) {
  const exact = peers.map((peer) => camera.point(glide.positionOf(peer)));
  const visible = peers.filter((_, i) => camera.sees(exact[i]));
  const { width, height } = rectangle(camera.visibleCorners());
  const area = Math.max(width * height, (camera.width * camera.height) / 4);
  const radius = clamp(Math.sqrt(area / visible.length) / 12, 1.6, 5);
  const points = new Map(spread(exact, 2.6 * radius).map((point, i) => [peers[i], point]));
  return { points, radius, visible };
}

/** A ring that spreads from a position, to catch the eye. */
export function pulse(camera, position, kind) {
  const [cx, cy] = camera.point(position);
  const ring = svg("circle", { cx, cy, r: 30, class: kind });
  byId("pulses").append(ring);
  setTimeout(() => ring.remove(), 2400);
}

function drawTraffic(from, shares, { points, radius }, room) {
  const [shapes, labels] = [[], []];
  for (const [peer, share] of shares) {
    const to = points.get(peer);
    shapes.push(svg("path", { d: arc(from, to) }));
    if (isNear(to)) shapes.push(svg("circle", { cx: to[0], cy: to[1], r: radius + 5 }));
    // The lines to one site lie together, so each label takes the first free place beside its line.
    const [text, [x, y]] = [percent(share), middleOfArc(from, to)];
    const places = SHARE_OFFSETS.map((down) => textBox(`${text} `, [x + 6, y + down]));
    const box = room.claim(places);
    if (box) labels.push(svg("text", { x: box[0], y: box[3] - 3, "data-name": peer.name }, text));
  }
  byId("traffic").replaceChildren(...shapes);
  byId("shares").replaceChildren(...labels);
}

function drawCuts(camera, cuts) {
  const lines = new Set();
  for (const cut of cuts.filter(({ axis }) => camera.axes.includes(axis))) {
    const [a, b] = camera.visibleCorners(cut);
    const isSpeck = b[0] - a[0] + b[1] - a[1] < 2;
    if (!isSpeck && !camera.misses([a, b])) lines.add(line(a, b));
  }
  byId("cuts").setAttribute("d", [...lines].join(""));
}

function drawList(camera, peers, points, radius) {
  const inOrder = peers.map((peer) => points.get(peer));
  const [right, wrong] = [new Set(), []];
  peers.forEach((peer, index) => {
    for (const [held, due] of [
      [peer.left, index - 1],
      [peer.right, index + 1],
    ]) {
      const isExcused = peer.changing || held?.changing || peers[due]?.changing;
      if (held && held === peers[due]) right.add(Math.min(index, due));
      else if (held && !isExcused) wrong.push(arc(points.get(peer), points.get(held)));
    }
    for (const held of peer.quad.filter((w) => !w.cell)) {
      wrong.push(arc(points.get(peer), points.get(held)));
    }
  });
  const pieces = [...right].map((index) => curve(inOrder, index));
  const d = pieces.map((piece) => (camera.misses(piece) ? "" : bezier(piece))).join("");
  setAttributes(byId("list"), { d, "stroke-width": 0.38 * radius });
  byId("wrong").setAttribute("d", wrong.join(""));
}

function drawSelection(camera, peer, points) {
  // The tint deepens from the largest area in sight. Along hidden axes, many areas coincide.
  const inSight = areasOf(peer ?? {}).filter((area) => !camera.misses(camera.corners(area)));
  const distinct = new Map(inSight.map((area) => [`${camera.visibleCorners(area)}`, area]));
  const shape = (cell) => rectangle(camera.visibleCorners(cell));
  const share = Math.min(2 / camera.space.low.length, 1);
  const areas = [...distinct.values()].map((area, level) => {
    const tint = Math.min(0.02 + 0.018 * level, 0.2) * share;
    return svg("rect", { class: "area", "fill-opacity": tint, ...shape(area) });
  });
  if (peer?.cell) areas.push(svg("rect", { class: "own", ...shape(peer.cell) }));
  byId("areas").replaceChildren(...areas);
  const edges = (peer?.quad ?? []).map((w) =>
    svg("path", { d: arc(points.get(peer), points.get(w)) }),
  );
  byId("quad").replaceChildren(...edges);
}

/** A peer that moves has its areas from its anchor, and stays within the slack of that. */
function drawAnchor(camera, peer, points, slack) {
  const shapes = peer?.cell && slack ? [outline(camera, peer.anchor ?? peer.position, slack)] : [];
  if (peer?.anchor) {
    const point = camera.point(peer.anchor);
    shapes.push(line(point, points.get(peer)));
    if (isNear(point)) shapes.push(`M${point}m0-4l4 4-4 4-4-4z`);
  }
  byId("anchor").setAttribute("d", shapes.join(""));
}

function drawAnswer(camera, answer, room, pointOf) {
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
    if (!camera.sees([x, y]) || !room.claim([boxAround([x, y], 8)])) return;
    steps.push(svg("circle", { cx: x, cy: y, r: 8 }), svg("text", { x, y: y + 4 }, index + 1));
  });
  byId("answer").replaceChildren(...shapes);
  byId("steps").replaceChildren(...steps);
}
