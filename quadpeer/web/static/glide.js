// Peers that have moved glide to their new positions, in the time that the next scene should take.

const DURATION_MIN_MS = 300;
const DURATION_MAX_MS = 2500;
const OVERLAP = 1.1; // a scene that is a little late stops no one

const reducedMotion = matchMedia("(prefers-reduced-motion: reduce)");

const wrapped = (lon) => lon - 360 * Math.round(lon / 360);

export class Glide {
  #starts = new Map();
  #began = 0;
  #duration = 1;
  #share = 1;

  get isUnderWay() {
    return this.#share < 1;
  }

  /** Each peer sets out from where it is drawn now. */
  begin(before, after) {
    const starts = new Map();
    for (const peer of before && !reducedMotion.matches ? after.everyone : []) {
      const old = before.byKey.get(peer.key);
      if (!old) continue;
      const start = this.positionOf(old);
      if (start.some((x, i) => x !== peer.position[i])) starts.set(peer, start);
    }
    const now = performance.now();
    const sinceLast = OVERLAP * (now - this.#began);
    this.#duration = Math.min(Math.max(sinceLast, DURATION_MIN_MS), DURATION_MAX_MS);
    this.#began = now;
    this.#starts = starts;
    this.#share = starts.size ? 0 : 1;
    this.isGeo = after.space.name === "geo";
  }

  /** Once for each frame. */
  advance() {
    if (!this.isUnderWay) return;
    this.#share = Math.min((performance.now() - this.#began) / this.#duration, 1);
  }

  positionOf(peer) {
    const start = this.isUnderWay && this.#starts.get(peer);
    if (!start) return peer.position;
    return start.map((x, axis) => {
      const way = peer.position[axis] - x;
      const isLongitude = this.isGeo && axis === 1;
      return isLongitude ? wrapped(x + this.#share * wrapped(way)) : x + this.#share * way;
    });
  }
}
