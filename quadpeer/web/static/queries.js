// The query form: search, nearest and within, through the same API as any other client.

import { byId, count, html, joined, peerLink, update } from "./dom.js";
import { bringForward } from "./panel.js";
import { formatDistance, roundBelow, withoutGrouping } from "./units.js";

const RADIUS_SHARE = 0.4; // of the view's shorter side, at most
const PEERS_LISTED = 200;

export class Queries {
  #form = byId("ask");
  #fields = this.#form.elements;
  #pending;
  #asked; // the form's values, as they were when it was last sent
  #target;
  #isOutdated = false; // the overlay has changed since the pending question was sent
  #isRadiusTyped = false;

  /** `onAnswer` gets the API's JSON with `at` and `radius`, or nothing when it is cleared, and
   * whether the user has just asked. */
  constructor(camera, filter, onAnswer) {
    this.camera = camera;
    this.filter = filter;
    this.onAnswer = onAnswer;
    this.#form.addEventListener("submit", (event) => {
      event.preventDefault();
      this.#ask();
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

  /** The position that was last asked about, or else the middle of the space. */
  get position() {
    const { low, high } = this.space;
    return this.#target ?? low.map((x, i) => (x + high[i]) / 2);
  }

  useMode(mode) {
    if (this.#fields.mode.value === mode) return;
    this.#fields.mode.value = mode;
    this.#showFields();
    this.askAgain();
  }

  get mode() {
    return this.#fields.mode.value;
  }

  askAt(position) {
    this.#fields.at.value = position.join(",");
    this.#suggestRadius();
    this.#ask();
  }

  askAgain() {
    if (this.#fields.at.value) this.#ask();
  }

  /** The overlay has changed. What the user may be typing meanwhile is left alone. */
  refresh() {
    if (!this.#asked) return;
    if (this.#pending) this.#isOutdated = true;
    else this.#run(false);
  }

  clear() {
    this.#pending?.abort();
    this.#pending = this.#asked = this.#target = undefined;
    this.#fields.at.value = "";
    this.#show(undefined, []);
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

  #show(answer, description, isNew = false) {
    byId("result").classList.remove("old");
    update(byId("result"), description);
    this.onAnswer(answer, isNew);
  }

  #ask() {
    this.#asked = Object.fromEntries(new FormData(this.#form));
    this.#show(undefined, [html("p", { class: "muted" }, "Asking…")]);
    bringForward("result");
    this.#run(true);
  }

  async #run(isNew) {
    const { mode, at, k, radius } = this.#asked;
    const extra = {
      search: { trace: 1 },
      nearest: { k },
      within: { radius: withoutGrouping(radius) },
    }[mode];
    const filters = mode === "search" ? {} : this.filter.parameters;
    this.#pending?.abort();
    this.#pending = new AbortController();
    this.#isOutdated = false;
    const { signal } = this.#pending;
    byId("result").classList.toggle("old", !isNew);
    const url = `v1/${mode}?${new URLSearchParams({ at, echo: 1, ...extra, ...filters })}`;
    const answer = await fetch(url, { signal })
      .then((response) => response.json())
      .catch(() => ({ error: "the peer cannot be reached" }));
    if (signal.aborted) return;
    this.#pending = undefined;
    if (answer.error) this.#show(undefined, [html("p", { class: "failed" }, answer.error)]);
    else {
      this.#target = answer.at = answer.query.position;
      answer.radius = answer.query.radius ?? answer.peers?.at(-1)?.distance;
      const words = answer.path ? describePath(answer) : describePeers(answer, this.space, filters);
      const hint = answer.hint ? [html("p", { class: "hint" }, answer.hint)] : [];
      this.#show(answer, [...words, ...hint], isNew);
    }
    if (this.#isOutdated) this.#run(false);
  }
}

function describePath({ peer, hops, path, in_area: inArea }) {
  const place = inArea
    ? "The target is in its area."
    : "The target lies in an empty area, so the search ends at a peer beside it. Try Nearest.";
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
