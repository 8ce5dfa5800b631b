// What tells where and how large the view is: coastlines, the grid and the scale bar.

import { byId, setAttributes, svg } from "./dom.js";
import { textBox } from "./names.js";
import { line, rectangle } from "./shapes.js";
import { formatDistance, formatNumber, roundBelow } from "./units.js";

const LAND_METRES_MIN = 1000; // for a pixel; closer in, coastlines this coarse would mislead
const COAST_IN_SIGHT_DEGREES = 75; // a view this tall needs no grid
const GRID_PIXELS_MAX = 220;
const BAR_PIXELS_MAX = 120;

let land;

export async function loadLand() {
  if (land) return;
  land = await (await fetch("static/land.json")).json();
  byId("land").setAttribute("d", land.path);
}

/** The grid's labels take their place in `room`. */
export function drawBackdrop(camera, room) {
  for (const id of ["sea", "shore"]) setAttributes(byId(id), rectangle(camera.visibleCorners()));
  const showsLand = Boolean(land) && camera.isGeo && camera.resolution >= LAND_METRES_MIN;
  byId("lands").setAttribute("display", showsLand ? "inline" : "none");
  byId("credit").classList.toggle("unused", !showsLand);
  if (showsLand) placeLand(camera);
  const needsGrid = !showsLand || camera.height / camera.scales[1] < COAST_IN_SIGHT_DEGREES;
  drawGrid(camera, needsGrid ? camera.axes.flatMap((_, i) => gridLines(camera, i)) : [], room);
  const length = roundBelow(BAR_PIXELS_MAX * camera.resolution);
  byId("bar").style.width = `${length / camera.resolution}px`;
  byId("bar").textContent = formatDistance(length, camera.space);
}

function placeLand(camera) {
  const scales = camera.scales.map((scale) => (scale * 360) / land.width);
  const transform = `translate(${camera.pointOfPlace([-180, 90])}) scale(${scales})`;
  byId("land").setAttribute("transform", transform);
  const again = { x: 360 * camera.scales[0], display: camera.isPacific ? "inline" : "none" };
  setAttributes(byId("land-again"), again);
}

/** Those at round values of the sheet's axis `i`, 0 for across and 1 for up. */
function gridLines(camera, i) {
  const [from, to] = camera
    .visibleCorners()
    .map((corner) => camera.placeAt(corner)[i])
    .sort((a, b) => a - b);
  const limit = Math.min(GRID_PIXELS_MAX, camera.width / 2.5) / camera.scales[i];
  // 50 does not divide 360.
  const step = camera.isGeo && limit >= 30 ? 30 : roundBelow(limit);
  const first = Math.ceil(from / step);
  return Array.from({ length: Math.floor(to / step) - first + 1 }, (_, index) => {
    const value = (first + index) * step;
    const at = camera.pointOfPlace(camera.centre.with(i, value))[i];
    return { i, at, label: camera.isGeo ? degrees(value, step, i) : formatNumber(value, 14) };
  });
}

function degrees(value, step, i) {
  const signed = value > 180 ? value - 360 : value;
  const side = signed % 180 ? ["EW", "NS"][i][Number(signed < 0)] : "";
  const decimals = Math.max(-Math.floor(Math.log10(step)), 0);
  return `${Math.abs(signed).toFixed(decimals)}°${side}`;
}

function drawGrid(camera, lines, room) {
  const corners = camera.visibleCorners();
  const d = lines.map(({ i, at }) => line(...corners.map((corner) => corner.with(i, at))));
  byId("grid").setAttribute("d", d.join(""));
  const [left, top] = corners[0].map((edge) => Math.max(edge, 0) + 4);
  const labels = lines.flatMap(({ i, at, label }) => {
    const box = textBox(label, i ? [left, at - 15] : [at + 4, top]);
    const isShown = at >= 0 && room.claim([box]);
    return isShown ? svg("text", { x: box[0], y: box[3] - 3 }, label) : [];
  });
  byId("ticks").replaceChildren(...labels);
}
