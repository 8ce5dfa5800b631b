// Path data. Points are [x, y] in pixels.

import { EARTH_RADIUS, RADIANS } from "./units.js";

const SCREEN_MAX = 8000;
const STRIP_REACH = 20;
const GOLDEN_ANGLE = Math.PI * (3 - Math.sqrt(5));

const xy = ([x, y]) => `${Math.round(10 * x) / 10} ${Math.round(10 * y) / 10}`;
const bend = ([ax, ay], [bx, by], share) => [
  (ax + bx) / 2 + share * (by - ay),
  (ay + by) / 2 - share * (bx - ax),
];

/** Whether a point is on the screen or near it. Shapes far beyond can hang a browser. */
export const isNear = (point) => point.every((x) => Math.abs(x) < 2 * SCREEN_MAX);

// A curve that reaches far out is halved until each part is either near or out of sight.
export function bezier(points) {
  if (points.every(isNear)) {
    return `M${xy(points[0])}${"LQC"[points.length - 2]}${points.slice(1).map(xy).join(" ")}`;
  }
  const isBeyond = (i) => points.every((p) => p[i] < 0) || points.every((p) => p[i] > SCREEN_MAX);
  if (isBeyond(0) || isBeyond(1) || !points.flat().every(Number.isFinite)) return "";
  const [first, second] = [[], []];
  for (let row = points; row.length; row = middles(row)) {
    first.push(row[0]);
    second.unshift(row.at(-1));
  }
  return bezier(first) + bezier(second);
}

const middles = (points) => points.slice(1).map((point, i) => bend(points[i], point, 0));

export const line = (a, b) => bezier([a, b]);
export const arc = (a, b) => bezier([a, bend(a, b, 0.14), b]);
export const middleOfArc = (a, b) => bend(a, b, 0.07);

export function rectangle([[x, y], [right, bottom]]) {
  return { x, y, width: right - x, height: bottom - y };
}

/** The control points from one point to the next, of a smooth curve through them all. */
export function curve(points, index) {
  const [a, b] = [points[index], points[index + 1]];
  const [before, after] = [points[index - 1] ?? a, points[index + 2] ?? b];
  return [a, handle(before, a, b), handle(after, b, a), b];
}

// It shrinks at a sharp turn and beside a short piece, where the curve would overshoot.
function handle(before, at, after) {
  const arriving = Math.hypot(at[0] - before[0], at[1] - before[1]);
  const leaving = Math.hypot(after[0] - at[0], after[1] - at[1]);
  if (!arriving || !leaving) return at;
  const reach = 0.2 * Math.min(leaving, 2 * arriving);
  return at.map((x, i) => x + reach * ((x - before[i]) / arriving + (after[i] - x) / leaving));
}

/** Points that coincide are set out in a spiral, so that each can be seen and picked. */
export function spread(points, gap) {
  const seen = new Map();
  return points.map(([x, y]) => {
    const place = `${x} ${y}`;
    const before = seen.get(place) ?? 0;
    seen.set(place, before + 1);
    const [reach, angle] = [gap * Math.sqrt(before), before * GOLDEN_ANGLE];
    return [x + reach * Math.cos(angle), y + reach * Math.sin(angle)];
  });
}

/** The outline of all that lies within a radius. In geo it breaks at the edge of the sheet. */
export function outline(camera, centre, radius) {
  const { isGeo, isStrip } = camera;
  if (isGeo && radius >= Math.PI * EARTH_RADIUS) return "";
  const points = Array.from({ length: 181 }, (_, step) => {
    const angle = 2 * step * RADIANS;
    if (isGeo) return camera.point(travel(centre, radius, angle));
    const [x, y] = camera.point(onCircle(camera.axes, centre, radius, angle));
    return [x, isStrip ? y + STRIP_REACH * Math.sin(angle) : y];
  });
  const pieces = points.slice(1).map((point, step) => {
    const breaks = isGeo && Math.abs(point[0] - points[step][0]) > 180 * camera.scales[0];
    return breaks ? "" : line(points[step], point);
  });
  return pieces.join("");
}

function onCircle(axes, centre, radius, angle) {
  const offsets = [Math.cos(angle), Math.sin(angle)];
  return centre.map((x, axis) => x + radius * (offsets[axes.indexOf(axis)] ?? 0));
}

function travel([lat, lon], metres, bearing) {
  const { sin, cos } = Math;
  const [from, far] = [lat * RADIANS, metres / EARTH_RADIUS];
  const to = Math.asin(sin(from) * cos(far) + cos(from) * sin(far) * cos(bearing));
  const east = Math.atan2(sin(bearing) * sin(far) * cos(from), cos(far) - sin(from) * sin(to));
  return [to / RADIANS, ((lon + east / RADIANS + 540) % 360) - 180];
}
