// The query form: search, nearest and within, through the same API as any other client.

import { byId, count, html, joined, peerLink } from "./dom.js";
import { formatDistance, parseDistance, roundBelow } from "./units.js";

const RADIUS_SHARE = 0.4; // of the view's shorter side, at most
const PEERS_LISTED = 200;

const parsePosition = (text) =>
  text
    .replaceAll("−", "-")
    .replace(/[()[\]]/g, "")
    .split(",")
    .map(Number);

export class Queries {
  #form = byId("ask");
  #fields = this.#form.elements;
  #pending;
  #isRadiusTyped = false;

  /** `onAnswer` gets the API's JSON with `at` and `radius`, or nothing when it is cleared. */
  constructor(camera, filter, onAnswer) {
    this.camera = camera;
    this.filter = filter;
    this.onAnswer = onAnswer;
    this.#form.addEventListener("submit", (event) => {
      event.preventDefault();
      this.#run();
    });
    byId("modes").addEventListener("change", () => {
      this.#showFields();
      this.#suggestRadius();
      this.askAgain();
    });
    this.#fields.radius.addEventListener("input", ({ target }) => {
      this.#isRadiusTyped = target.value !== "";
    });
    this.#showFields();
  }

  useSpace(space) {
    this.space = space;
    this.#isRadiusTyped = false;
    this.#suggestRadius();
    this.#fields.at.placeholder = space.labels.join(",");
    this.clear();
  }

  /** The position in the form, or else the middle of the space. */
  get position() {
    const { low, high } = this.space;
    const typed = parsePosition(this.#fields.at.value);
    const fits = typed.length === low.length && typed.every((x, i) => x >= low[i] && x <= high[i]);
    return fits ? typed : low.map((x, i) => (x + high[i]) / 2);
  }

  askAt(position) {
    this.#fields.at.value = position.join(",");
    this.#suggestRadius();
    this.#run();
  }

  askAgain() {
    if (this.#fields.at.value) this.#run();
  }

  clear() {
    this.#pending?.abort();
    this.#fields.at.value = "";
    this.#show(undefined, html("p", { class: "muted" }, "Click the map, or type a position."));
  }

  /** One that suits the view, until the user has typed another. */
  #suggestRadius() {
    if (this.#isRadiusTyped || !this.space) return;
    const { width, height, resolution, isGeo } = this.camera;
    const radius = roundBelow(RADIUS_SHARE * Math.min(width, height) * resolution);
    const text = isGeo ? formatDistance(radius, this.space).replace(/[, ]/g, "") : radius;
    this.#fields.radius.value = text;
  }

  #showFields() {
    byId("k").hidden = this.#fields.mode.value !== "nearest";
    byId("radius").hidden = this.#fields.mode.value !== "within";
  }

  #show(answer, ...description) {
    byId("result").replaceChildren(...description);
    this.onAnswer(answer);
  }

  async #run() {
    const { mode, at, k, radius } = Object.fromEntries(new FormData(this.#form));
    const extra = { search: { trace: 1 }, nearest: { k }, within: { radius } }[mode];
    const filters = mode === "search" ? {} : this.filter.parameters;
    this.#pending?.abort();
    this.#pending = new AbortController();
    const { signal } = this.#pending;
    this.#show(undefined, html("p", { class: "muted" }, "Asking…"));
    const url = `v1/${mode}?${new URLSearchParams({ at, ...extra, ...filters })}`;
    const answer = await fetch(url, { signal })
      .then((response) => response.json())
      .catch(() => ({ error: "the peer cannot be reached" }));
    if (signal.aborted) return;
    if (answer.error) return this.#show(undefined, html("p", { class: "failed" }, answer.error));
    answer.at = parsePosition(at);
    answer.radius = mode === "within" ? parseDistance(radius) : answer.peers?.at(-1)?.distance;
    const words = answer.path ? describePath(answer) : describePeers(answer, this.space, filters);
    this.#show(answer, ...words);
  }
}

function describePath({ peer, hops, path, in_area: inArea }) {
  const place = inArea ? "The target is in its area." : "The target is outside its area.";
  return [
    html("p", {}, html("strong", {}, peer.name), ` in ${count(hops, "hop")}`),
    html("p", { id: "path" }, ...joined(path.map(peerLink), " → ")),
    html("p", { class: "muted" }, place),
  ];
}

function describePeers({ peers, complete, visited }, space, filters) {
  const rows = peers.slice(0, PEERS_LISTED).map((peer) => {
    const far = html("span", { class: "muted" }, formatDistance(peer.distance, space));
    return html("li", {}, peerLink(peer), far);
  });
  const wanted = Object.entries(filters).map(([kind, value]) => `${kind} ${value}`);
  const which = wanted.length ? ` with ${wanted.join(" and ")}` : "";
  const cost = `, after visiting ${visited}${complete ? "" : "; some peers did not answer"}`;
  return [
    html("p", {}, html("strong", {}, count(peers.length, "peer")), which, cost),
    html("ol", {}, ...rows),
  ];
}
