// The query form: search, nearest and within, through the same API as any other client.

import { byId, count, html, joined, peerLink } from "./dom.js";

const METRES = { m: 1, km: 1000, mi: 1609.344, nmi: 1852, ft: 0.3048 };
const PEERS_LISTED = 200;

const parsePosition = (text) =>
  text
    .replaceAll("−", "-")
    .replace(/[()[\]]/g, "")
    .split(",")
    .map(Number);

function parseRadius(text) {
  const unit = text
    .trim()
    .toLowerCase()
    .match(/[a-z]*$/)[0];
  return Number.parseFloat(text) * (METRES[unit] ?? 1);
}

export class Queries {
  #form = byId("ask");
  #fields = this.#form.elements;
  #pending;

  /** `onAnswer` gets the API's JSON with `at` and `radius`, or nothing when it is cleared. */
  constructor(onAnswer) {
    this.onAnswer = onAnswer;
    this.#form.addEventListener("submit", (event) => {
      event.preventDefault();
      this.#run();
    });
    byId("modes").addEventListener("change", () => {
      this.#showFields();
      if (this.#fields.at.value) this.#run();
    });
    this.#showFields();
  }

  useSpace(space) {
    this.space = space;
    const reach = Number(((space.high[0] - space.low[0]) / 5).toPrecision(2));
    this.#fields.radius.value = space.name === "geo" ? "3000km" : reach;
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
    this.#run();
  }

  clear() {
    this.#pending?.abort();
    this.#fields.at.value = "";
    this.#show(undefined, html("p", { class: "muted" }, "Click the map, or type a position."));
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
    this.#pending?.abort();
    this.#pending = new AbortController();
    const { signal } = this.#pending;
    this.#show(undefined, html("p", { class: "muted" }, "Asking…"));
    const url = `v1/${mode}?${new URLSearchParams({ at, ...extra })}`;
    const answer = await fetch(url, { signal })
      .then((response) => response.json())
      .catch(() => ({ error: "the peer cannot be reached" }));
    if (signal.aborted) return;
    if (answer.error) return this.#show(undefined, html("p", { class: "failed" }, answer.error));
    answer.at = parsePosition(at);
    answer.radius = mode === "within" ? parseRadius(radius) : answer.peers?.at(-1)?.distance;
    this.#show(answer, ...(answer.path ? describePath(answer) : describePeers(answer, this.space)));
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

function describePeers({ peers, complete, visited }, space) {
  const rows = peers.slice(0, PEERS_LISTED).map((peer) => {
    const far = html("span", { class: "muted" }, formatDistance(peer.distance, space));
    return html("li", {}, peerLink(peer), far);
  });
  const cost = `, after visiting ${visited}${complete ? "" : "; some peers did not answer"}`;
  return [
    html("p", {}, html("strong", {}, count(peers.length, "peer")), cost),
    html("ol", {}, ...rows),
  ];
}

function formatDistance(distance, space) {
  const short = (number) => number.toLocaleString("en", { maximumSignificantDigits: 4 });
  if (space.name !== "geo") return short(distance);
  return distance < 1000 ? `${short(distance)} m` : `${short(distance / 1000)} km`;
}
