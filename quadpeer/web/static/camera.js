// Between positions in the space and pixels.
//
// Two chosen axes make a flat sheet, and a "place" is a point on it. Both axes have one scale. In
// geo, longitude shrinks by the cosine of the latitude at the view's centre, so shapes there are true.

import { METRES_PER_DEGREE, RADIANS } from "./units.js";

const STRIP_ASPECT = 4;
const ZOOM_MAX = 2 ** 24;
const PADDING = 14;
const BEYOND_POLE = 48; // pixels
const FIT_SHARE = 0.8;
const FIT_MARGIN = 56; // pixels, for the controls and the grid's labels
const FIT_ZOOM_MIN = 1.5; // for less, the whole space is the better picture
const PACIFIC_SPAN_MAX = 200;
const PIVOT_SLACK = 8; // pixels

export const clamp = (value, low, high) => Math.min(Math.max(value, low), high);

const span = (values) => Math.max(...values) - Math.min(...values);
const eastward = (lon) => (lon < 0 ? lon + 360 : lon);

/** Whether the world is better cut open at Greenwich than at the antimeridian. */
function isPacific(longitudes) {
  const across = span(longitudes.map(eastward));
  const isTighter = across < Math.min(span(longitudes) - 1, PACIFIC_SPAN_MAX);
  return isTighter || longitudes.every((lon) => Math.abs(lon) > 170);
}

export class Camera {
  width = 1;
  height = 1;
  // The pixel and the place that the last zoom was about. A wide view cannot keep a place near a
  // pole or an edge under its pixel, so this is what leads back there.
  #pivot;

  /** `axes` are the coordinates drawn across and up. With only one, the space is a strip. */
  show(space, axes) {
    this.space = space;
    this.axes = axes;
    this.isGeo = space.name === "geo";
    this.isStrip = axes.length === 1;
    this.fit([]);
  }

  resize(width, height) {
    [this.width, this.height] = [width, height];
    this.#pivot = undefined;
    if (this.space) this.#look(this.centre, this.zoom);
  }

  /** The distance that a pixel stands for at the view's centre. In geo, in metres. */
  get resolution() {
    return (this.isGeo ? METRES_PER_DEGREE : 1) / this.scales[1];
  }

  get middle() {
    return [this.width / 2, this.height / 2];
  }

  #look([x, y], zoom) {
    const { low, high, width, height } = this;
    const room = [width, height].map(
      (side, i) => Math.max(side - 2 * PADDING, 1) / (high[i] - low[i]),
    );
    this.zoom = clamp(zoom, 1, ZOOM_MAX);
    const scale = Math.min(...room) * this.zoom;
    // The centre keeps off the poles, where longitude would shrink to nothing.
    const reach = Math.max(90 - Math.max(height / 2 - BEYOND_POLE, 1) / scale, 0);
    const up = this.isGeo ? clamp(y, -reach, reach) : clamp(y, low[1], high[1]);
    this.centre = [clamp(x, low[0], high[0]), this.isStrip ? 0 : up];
    this.scales = [this.isGeo ? scale * Math.cos(up * RADIANS) : scale, scale];
  }

  #placeOf(position) {
    const x = position[this.axes[0]];
    return [this.isPacific ? eastward(x) : x, this.isStrip ? 0 : position[this.axes[1]]];
  }

  placeAt([x, y]) {
    return [
      this.centre[0] + (x - this.width / 2) / this.scales[0],
      this.centre[1] - (y - this.height / 2) / this.scales[1],
    ];
  }

  pointOfPlace([x, y]) {
    return [
      this.width / 2 + (x - this.centre[0]) * this.scales[0],
      this.height / 2 - (y - this.centre[1]) * this.scales[1],
    ];
  }

  point(position) {
    return this.pointOfPlace(this.#placeOf(position));
  }

  /** The top left and bottom right corners of the space, or of a cell or a cut in it. */
  corners({ low, high } = this.space) {
    const [across, up] = this.axes;
    let [left, right] = [low[across], high[across]];
    if (this.isPacific && left < 0)
      [left, right] = right > 0 ? [0, 360] : [left + 360, right + 360];
    else if (this.isPacific && right === 0) [left, right] = [180, 180]; // where the halves now meet
    return [
      this.pointOfPlace([left, high[up] ?? this.high[1]]),
      this.pointOfPlace([right, low[up] ?? this.low[1]]),
    ];
  }

  /** Browsers draw shapes that reach far beyond the view slowly, or not at all. */
  visibleCorners(box) {
    return this.corners(box).map(([x, y]) => [
      clamp(x, -9, this.width + 9),
      clamp(y, -9, this.height + 9),
    ]);
  }

  /** The position under a pixel, with no more digits than it tells. `rest` has the hidden axes. */
  positionAt(point, rest) {
    const place = this.placeAt(point).map((value, i) => clamp(value, this.low[i], this.high[i]));
    if (this.isPacific && place[0] > 180) place[0] -= 360;
    const position = [...rest];
    this.axes.forEach((axis, i) => {
      const digits = clamp(Math.ceil(Math.log10(this.scales[i])), 0, 100);
      position[axis] = clamp(
        +place[i].toFixed(digits),
        this.space.low[axis],
        this.space.high[axis],
      );
    });
    return position;
  }

  sees([x, y], margin = 0) {
    return x >= -margin && y >= -margin && x <= this.width + margin && y <= this.height + margin;
  }

  /** Whether all the points lie beyond one edge of the view, and so all that is between them. */
  misses(points) {
    return [this.width, this.height].some(
      (side, i) =>
        points.every((point) => point[i] < 0) || points.every((point) => point[i] > side),
    );
  }

  /** How much of the view's width or height the points span. */
  shareFilled(points) {
    const shares = [this.width, this.height].map((side, i) => span(points.map((p) => p[i])) / side);
    return Math.max(...shares);
  }

  /** Bring what is under one pixel to another. */
  drag(from, to) {
    this.#bring(this.placeAt(from), to, 1);
  }

  zoomBy(factor, around = this.middle) {
    const isSame = this.#pivot?.point.every((x, i) => Math.abs(x - around[i]) < PIVOT_SLACK);
    const { place, point } = isSame ? this.#pivot : { place: this.placeAt(around), point: around };
    this.#bring(place, point, factor);
    this.#pivot = { place, point };
  }

  /** Pan just far enough to bring a position this many pixels inside the view. */
  keepInView(position, margin) {
    const inside = (x, i) => clamp(x, margin, [this.width, this.height][i] - margin);
    this.#bring(this.#placeOf(position), this.point(position).map(inside), 1);
  }

  centreOn(position, factor = 1) {
    this.#pivot = { place: this.#placeOf(position), point: this.middle };
    this.zoomBy(factor);
  }

  /** Zoom by a factor, and put a place as near to a pixel as the view allows. */
  #bring(place, point, factor) {
    this.#look(this.centre, this.zoom * factor);
    // Latitude goes first, since the scale of longitude depends on it.
    for (const i of [1, 0]) {
      const shift = place[i] - this.placeAt(point)[i];
      this.#look(this.centre.with(i, this.centre[i] + shift), this.zoom);
    }
    this.#pivot = undefined;
    this.isSteered = true;
  }

  /** Close in on the positions, unless they are one point or fill most of the space. */
  fit(positions) {
    this.#laySheet(positions);
    this.#pivot = undefined;
    this.isSteered = false;
    const places = positions.map((position) => this.#placeOf(position));
    const [low, high] = [Math.min, Math.max].map((pick) =>
      [0, 1].map((i) => pick(...places.map((place) => place[i]))),
    );
    const between = (a, b) => a.map((value, i) => (value + b[i]) / 2);
    const room = [this.width, this.height].map((side) =>
      clamp(side - 2 * FIT_MARGIN, side / 2, FIT_SHARE * side),
    );
    const fits = (i) => (high[i] - low[i]) * this.scales[i] <= room[i];
    const isSpread = high[0] > low[0] || high[1] > low[1];
    for (let zoom = ZOOM_MAX; isSpread && zoom >= FIT_ZOOM_MIN; zoom /= 1.05) {
      this.#look(between(low, high), zoom);
      if (fits(0) && fits(1)) return;
    }
    this.#look(between(this.low, this.high), 1);
  }

  #laySheet(positions) {
    const { low, high } = this.space;
    const [across, up] = this.axes;
    const edge = (high[across] - low[across]) / STRIP_ASPECT / 2;
    this.isPacific = this.isGeo && positions.length > 0 && isPacific(positions.map((p) => p[1]));
    const shift = this.isPacific ? 180 : 0;
    this.low = [low[across] + shift, low[up] ?? -edge];
    this.high = [high[across] + shift, high[up] ?? edge];
  }
}
