// Between positions in the space and pixels: two chosen axes, then pan and zoom.

const ASPECT_MAX = 4;
const ZOOM_MAX = 2 ** 22;
const PADDING = 14;

const clamp = (value, low, high) => Math.min(Math.max(value, low), high);

export class Camera {
  width = 1;
  height = 1;

  /** `axes` are the coordinates drawn across and up. With only one, the space is a strip. */
  show(space, axes) {
    this.space = space;
    this.axes = axes;
    this.extents = axes.map((axis) => space.high[axis] - space.low[axis]);
    const aspect = axes.length > 1 ? this.extents[0] / this.extents[1] : ASPECT_MAX;
    this.aspect = clamp(aspect, 1 / ASPECT_MAX, ASPECT_MAX);
    this.reset();
  }

  reset() {
    this.zoom = 1;
    this.centre = [0.5, 0.5];
  }

  /** The whole space's width and height in pixels. */
  get size() {
    const fitted = Math.min(this.width - 2 * PADDING, (this.height - 2 * PADDING) * this.aspect);
    const width = Math.max(fitted, 1) * this.zoom;
    return [width, width / this.aspect];
  }

  #shares(position, inStrip = 0.5) {
    const [x, y = inStrip] = this.axes.map(
      (axis, i) => (position[axis] - this.space.low[axis]) / this.extents[i],
    );
    return [x, 1 - y];
  }

  #sharesAt([x, y]) {
    const [width, height] = this.size;
    return [
      this.centre[0] + (x - this.width / 2) / width,
      this.centre[1] + (y - this.height / 2) / height,
    ];
  }

  point(position, inStrip) {
    const [x, y] = this.#shares(position, inStrip);
    const [width, height] = this.size;
    return [
      this.width / 2 + (x - this.centre[0]) * width,
      this.height / 2 + (y - this.centre[1]) * height,
    ];
  }

  /** A box's top left and bottom right corners. */
  corners({ low, high }) {
    const [left, bottom] = this.point(low, 0);
    const [right, top] = this.point(high, 1);
    return [
      [left, top],
      [right, bottom],
    ];
  }

  /** The position under a pixel, with no more digits than it tells. `rest` has the hidden axes. */
  positionAt(point, rest) {
    const [x, y] = this.#sharesAt(point);
    const position = [...rest];
    this.axes.forEach((axis, i) => {
      const digits = clamp(Math.ceil(Math.log10(this.size[i] / this.extents[i])), 0, 100);
      const value = this.space.low[axis] + [x, 1 - y][i] * this.extents[i];
      position[axis] = clamp(+value.toFixed(digits), this.space.low[axis], this.space.high[axis]);
    });
    return position;
  }

  sees([x, y]) {
    return x >= 0 && y >= 0 && x <= this.width && y <= this.height;
  }

  pan(dx, dy) {
    const moved = this.#sharesAt([this.width / 2 - dx, this.height / 2 - dy]);
    this.centre = moved.map((share) => clamp(share, 0, 1));
  }

  zoomBy(factor, around = [this.width / 2, this.height / 2]) {
    const held = this.#sharesAt(around);
    const zoom = clamp(this.zoom * factor, 1, ZOOM_MAX);
    this.centre = held.map((share, i) =>
      clamp(share + ((this.centre[i] - share) * this.zoom) / zoom, 0, 1),
    );
    this.zoom = zoom;
  }

  centreOn(position) {
    this.centre = this.#shares(position);
  }

  /** Close in on the positions if they fill only a small part of the space. */
  fit(positions) {
    this.reset();
    const shares = positions.map((position) => this.#shares(position));
    const spans = [0, 1].map((i) => shares.map((share) => share[i]));
    const [low, high] = [Math.min, Math.max].map((pick) => spans.map((span) => pick(...span)));
    const zoom = 0.7 / Math.max(high[0] - low[0], high[1] - low[1]);
    if (zoom < 2 || zoom > ZOOM_MAX) return;
    this.zoom = zoom;
    this.centre = low.map((share, i) => (share + high[i]) / 2);
  }
}
