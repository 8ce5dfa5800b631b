// A scene from the server, with its indices turned into references.

import { healthOf } from "./health.js";
import { keyOf, shorten } from "./labels.js";

function readCuts({ space, cuts }) {
  const cells = [{ low: space.low, high: space.high }];
  const lines = cuts.map(([number, axis, middle]) => {
    const parent = cells[number];
    const below = { parent, low: parent.low, high: parent.high.with(axis, middle) };
    const above = { parent, low: parent.low.with(axis, middle), high: parent.high };
    below.sibling = above;
    above.sibling = below;
    cells.push(below, above);
    return { axis, low: above.low, high: below.high };
  });
  return [cells, lines];
}

export function readScene(scene, before) {
  const [cells, cuts] = readCuts(scene);
  const indexed = [...scene.peers, ...scene.silent];
  for (const peer of scene.peers) {
    peer.cell = cells[peer.cell];
    peer.left = indexed[peer.left];
    peer.right = indexed[peer.right];
    peer.quad = peer.quad.map((index) => indexed[index]);
  }
  for (const peer of scene.unseen) peer.isUnseen = true;
  const everyone = [...indexed, ...scene.lost, ...scene.unseen];
  const labels = shorten(everyone.map((peer) => peer.name));
  for (const peer of everyone) {
    peer.key = keyOf(peer);
    peer.quad ??= [];
    peer.health = healthOf(peer);
    peer.label = labels.get(peer.name);
  }
  const byKey = new Map(everyone.map((peer) => [peer.key, peer]));
  // While a peer is at two anchors and just after, edges round it are wrong, and nothing is amiss.
  const hasMover = (each) => each?.peers.some((peer) => peer.changing);
  const isChanging = !scene.silent.length && (hasMover(scene) || hasMover(before));
  return { ...scene, cuts, everyone, byKey, isChanging, via: indexed[scene.via] };
}

/** Whether two scenes are of one overlay. */
export function continues(before, after) {
  const nameOf = ({ cluster, space }) => JSON.stringify([cluster, space]);
  return nameOf(before) === nameOf(after) && after.peers.some(({ key }) => before.byKey.has(key));
}

/** Q(v), largest area first. */
export function areasOf(peer) {
  const areas = [];
  for (let cell = peer.cell; cell?.parent; cell = cell.parent) areas.unshift(cell.sibling);
  return areas;
}
