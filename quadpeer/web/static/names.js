// Peers' names on the map. Each goes on the first free side of its dot, or is left out.

import { svg } from "./dom.js";

const LETTERS = 20;
const HEIGHT = 12;
const PIXELS_FOR_A_NAME = 4000;

const ruler = new OffscreenCanvas(1, 1).getContext("2d");
ruler.font = "600 11px system-ui, sans-serif";

const overlap = (a, b) => a[0] < b[2] && b[0] < a[2] && a[1] < b[3] && b[1] < a[3];

function shortened(name) {
  const letters = [...name];
  return letters.length > LETTERS ? `${letters.slice(0, LETTERS - 1).join("")}…` : name;
}

function sides([x, y], width, gap) {
  return [
    [x + gap, y - HEIGHT / 2],
    [x - gap - width, y - HEIGHT / 2],
    [x - width / 2, y - gap - HEIGHT],
    [x - width / 2, y + gap],
  ].map(([left, top]) => [left, top, left + width, top + HEIGHT]);
}

/** The `important` peers come first. The others are named only if the view is not crowded. */
export function names(camera, points, important, radius) {
  const visible = [...points.keys()].filter((peer) => camera.sees(points.get(peer)));
  const isCrowded = visible.length * PIXELS_FOR_A_NAME > camera.width * camera.height;
  const taken = (isCrowded ? [] : visible).map((peer) => {
    const [x, y] = points.get(peer);
    return [x - radius, y - radius, x + radius, y + radius];
  });
  const isFree = (box) =>
    box[0] >= 0 && box[2] <= camera.width && !taken.some((other) => overlap(box, other));
  return [...new Set([...important, ...(isCrowded ? [] : visible)])].flatMap((peer) => {
    const name = shortened(peer.name);
    const box = sides(points.get(peer), ruler.measureText(name).width, radius + 5).find(isFree);
    if (!box) return [];
    taken.push(box);
    return svg("text", { x: box[0], y: box[3] - 2 }, name);
  });
}
