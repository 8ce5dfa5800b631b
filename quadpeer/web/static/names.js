// Peers' names on the map. Each goes on the first free side of its dot, or is left out.

import { byId, svg } from "./dom.js";
import { boxAround, Room } from "./room.js";

const HEIGHT = 14;
const PIXELS_FOR_A_NAME = 1500;

const ruler = new OffscreenCanvas(1, 1).getContext("2d");
ruler.font = "600 11px system-ui, sans-serif";

let lastSides = new Map(); // a name that can stay on its side does, as its dot moves

export function textBox(text, [left, top]) {
  return [left, top, left + ruler.measureText(text).width + 2, top + HEIGHT];
}

function sides([x, y], width, gap) {
  return [
    [x + gap, y - HEIGHT / 2],
    [x - gap - width, y - HEIGHT / 2],
    [x - width / 2, y - gap - HEIGHT],
    [x - width / 2, y + gap],
  ].map(([left, top]) => [left, top, left + width, top + HEIGHT]);
}

/** `important` peers come first, and may cover dots. A crowd of `others` goes without names. */
export function drawNames(room, { points, radius, visible }, important, others) {
  const isCrowd = (peers) => peers.length * PIXELS_FOR_A_NAME > room.width * room.height;
  const dots = new Room(room.width, room.height);
  if (!isCrowd(others)) for (const peer of visible) dots.take(boxAround(points.get(peer), radius));
  const [labels, chosenSides] = [[], new Map()];
  for (const peer of important) room.take(boxAround(points.get(peer), radius + 3));
  for (const peer of new Set([...important, ...(isCrowd(others) ? [] : others)])) {
    const name = peer.label;
    const around = sides(points.get(peer), textBox(name, [0, 0])[2], radius + 5);
    const boxes = [around[lastSides.get(peer.key) ?? 0], ...around];
    const clear = boxes.filter((box) => dots.isFree(box));
    const box = room.claim(important.includes(peer) ? [...clear, ...boxes] : clear);
    if (!box) continue;
    chosenSides.set(peer.key, around.indexOf(box));
    labels.push(svg("text", { x: box[0] + 1, y: box[3] - 3 }, name));
  }
  lastSides = chosenSides;
  byId("names").replaceChildren(...labels);
}
