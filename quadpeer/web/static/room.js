// Which parts of the view are taken. A box is [left, top, right, bottom], in pixels.

const TILE = 32;

const overlap = (a, b) => a[0] < b[2] && b[0] < a[2] && a[1] < b[3] && b[1] < a[3];

export class Room {
  #tiles = new Map();

  constructor(width, height, taken = []) {
    [this.width, this.height] = [width, height];
    for (const box of taken) this.take(box);
  }

  take(box) {
    for (const key of this.#keys(box)) {
      if (!this.#tiles.has(key)) this.#tiles.set(key, []);
      this.#tiles.get(key).push(box);
    }
  }

  isFree(box) {
    if (box[0] < 0 || box[1] < 0 || box[2] > this.width || box[3] > this.height) return false;
    return !this.#keys(box).some((key) => this.#tiles.get(key)?.some((b) => overlap(box, b)));
  }

  /** Takes the first of the boxes that is free, and returns it. */
  claim(boxes) {
    const box = boxes.find((candidate) => this.isFree(candidate));
    if (box) this.take(box);
    return box;
  }

  #keys(box) {
    const [left, top, right, bottom] = box.map((edge) => Math.floor(edge / TILE));
    const keys = [];
    for (let x = left; x <= right; x++) for (let y = top; y <= bottom; y++) keys.push(x * 1024 + y);
    return keys;
  }
}

export const boxAround = ([x, y], reach) => [x - reach, y - reach, x + reach, y + reach];
