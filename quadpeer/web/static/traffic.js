// The instances of the chosen service, and those that one peer's traffic would go to.

import { byId, html, peerLink, update } from "./dom.js";
import { inOrder } from "./filter.js";
import { inWords, marked } from "./health.js";
import { distance, formatDistance } from "./units.js";

const LISTED = 200;

/** Traffic goes to the nearest healthy instances, in proportion to their weights. */
export function trafficOf({ everyone, space }, service, from) {
  if (!service || !from) return undefined;
  const instances = everyone
    .flatMap((peer) => peer.instances.map((instance) => ({ ...instance, peer })))
    .filter((instance) => instance.service === service);
  for (const each of instances) each.distance = distance(space, from.position, each.peer.position);
  instances.sort((a, b) => a.distance - b.distance || inOrder(a.peer.name, b.peer.name));
  const healthy = instances.filter(({ state }) => state === "healthy");
  const group = healthy.filter((each) => each.distance === healthy[0].distance);
  const total = group.reduce((sum, { weight }) => sum + weight, 0);
  for (const each of group) each.share = each.weight / total;
  return { service, from, instances, group };
}

export function sharesByPeer(traffic) {
  const shares = new Map();
  for (const { peer, share } of traffic?.group ?? []) {
    shares.set(peer, (shares.get(peer) ?? 0) + share);
  }
  return shares;
}

export const percent = (share) => `${Math.round(100 * share)}%`;

export function showTraffic(traffic, space) {
  byId("offered").hidden = !traffic;
  if (!traffic) return;
  const { service, from, instances, group } = traffic;
  byId("offered-title").textContent = `Instances of ${service}, from ${from.name}`;
  byId("no-instance").textContent = group.length
    ? ""
    : "None is healthy, so traffic has nowhere to go.";
  const shown = [...group, ...instances.filter(({ share }) => !share)].slice(0, LISTED);
  const rows = shown.map(({ peer, endpoint, state, share, distance }) => {
    const fate = share ? html("strong", {}, `gets ${percent(share)}`) : inWords(state);
    const where = [endpoint, formatDistance(distance, space)].filter(Boolean).join(" · ");
    const note = html("small", { class: "muted" }, where);
    return html("li", {}, peerLink(peer), marked(state, fate), note);
  });
  update(byId("instances"), rows);
}
