// Joins, leaves, crashes and repairs, told from the difference between two scenes.

import { byId, count, html } from "./dom.js";

const LINES_KEPT = 50;
const NAMED_AT_ONCE = 5;

let isRepairDue = false;

const identity = (peer) => `${peer.name}\n${peer.address}`;

function without(peers, others) {
  const known = new Set(others.map(identity));
  return peers.filter((peer) => !known.has(identity(peer)));
}

function log(text) {
  const time = html("time", {}, new Date().toLocaleTimeString("en-GB"));
  byId("activity").prepend(html("li", {}, time, text));
  byId("activity").children[LINES_KEPT]?.remove();
}

/** `mark(position, kind)` is called for the peers that are named. */
export function reportChanges(before, after, mark) {
  const gone = without(before.everyone, after.everyone);
  const changes = [
    [without(after.peers, before.peers), "joined", "new"],
    [without(after.silent, before.silent), "stopped answering", "lost"],
    [without(gone, before.silent), "went away", "lost"],
    [without(gone, before.peers), "dropped from all edges", "lost"],
  ];
  for (const [peers, verb, kind] of changes) {
    if (peers.length > NAMED_AT_ONCE) {
      log(`${count(peers.length, "peer")} ${verb}`);
      continue;
    }
    for (const peer of peers) {
      log(`${peer.name} ${verb}`);
      mark(peer.position, kind);
    }
  }
  // Among peers that move, edges are wrong now and then, which is no news.
  const isAtRest = !before.slack && !before.isChanging;
  isRepairDue ||= changes.some(([peers]) => peers.length);
  if (!after.legitimate) return;
  if (!before.legitimate && (isRepairDue || isAtRest)) log("Repaired: legitimate again");
  isRepairDue = false;
}
