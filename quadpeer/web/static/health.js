// How a peer and its services are, and what is wrong with them, in an operator's words.

import { html } from "./dom.js";
import { formatDuration } from "./units.js";

const WORDS = { silent: "does not answer", isolated: "cut off" };
const WORST_FIRST = ["lost", "silent", "unhealthy", "draining"];

/** One of healthy, unhealthy, draining, silent and lost. */
export function healthOf(peer) {
  if (peer.state === "lost" || peer.state === "silent") return peer.state;
  const has = (state) => peer.instances.some((instance) => instance.state === state);
  if (has("unhealthy") || peer.problem || peer.gpsd || peer.state === "isolated") {
    return "unhealthy";
  }
  return has("draining") ? "draining" : "healthy";
}

export const inWords = (state) => WORDS[state] ?? state;

/** Text behind the mark that the state has on the map. */
export const marked = (state, ...text) => html("span", { class: `state ${state}` }, ...text);

export const nameOfInstance = ({ service, endpoint }) =>
  endpoint ? `${service} at ${endpoint}` : service;

export function describeInstance({ service, endpoint, state, reason }) {
  const name = reason?.includes(endpoint) ? service : nameOfInstance({ service, endpoint });
  const how = state === "silent" ? WORDS.silent : `is ${state}`;
  return reason ? `${name} ${how}: ${reason}` : `${name} ${how}`;
}

/** Each has the `peer`, a `state`, a short `summary`, and a `text` with the reason. */
export function troublesOf(peer) {
  const trouble = (state, summary, text = summary) => ({ peer, state, summary, text });
  if (peer.health === "lost" || peer.health === "silent") {
    const services = [...new Set(peer.instances.map((instance) => instance.service))];
    const what = peer.health === "lost" ? `lost ${formatDuration(peer.seconds)} ago` : WORDS.silent;
    const offered = services.length ? `, with ${services.join(", ")}` : "";
    return [trouble(peer.health, inWords(peer.health), what + offered)];
  }
  const own = peer.problem ?? (peer.state === "isolated" ? "it reaches no other peer" : null);
  const state = peer.state === "ready" ? "in trouble" : inWords(peer.state);
  return [
    own && trouble("unhealthy", state, `${state}: ${own}`),
    peer.gpsd && trouble("unhealthy", "no GPS fix", peer.gpsd),
    ...peer.instances
      .filter((each) => each.state !== "healthy")
      .map((each) => trouble(each.state, `${each.service} ${each.state}`, describeInstance(each))),
  ]
    .filter(Boolean)
    .sort(worstFirst);
}

export const worstFirst = (a, b) => WORST_FIRST.indexOf(a.state) - WORST_FIRST.indexOf(b.state);
