// What has happened to peers and their services, told from the difference between two scenes.

import { byId, count, html } from "./dom.js";
import { describeInstance } from "./health.js";

const LINES_KEPT = 50;
const NAMED_AT_ONCE = 5;
const VERBS = { silent: "stopped answering", lost: "was lost", isolated: "is cut off" };

let isRepairDue = false;

export function log(text) {
  const time = html("time", {}, new Date().toLocaleTimeString("en-GB"));
  byId("activity").prepend(html("li", {}, time, text));
  byId("activity").children[LINES_KEPT]?.remove();
}

function verbFor(old, peer) {
  if (old?.state === peer.state) return undefined;
  if (peer.state in VERBS) return VERBS[peer.state];
  if (!old) return "joined";
  return old.state in VERBS ? "is back" : undefined;
}

/** A peer that is gone takes its instances with it, which is no further news. */
function instanceNews(old, peer) {
  if (!peer.cell) return [];
  const idOf = ({ service, endpoint }) => `${service} ${endpoint}`;
  const before = new Map(
    old?.cell || old?.isUnseen ? old.instances.map((i) => [idOf(i), i]) : [],
  );
  return peer.instances
    .filter((each) => each.state !== (before.get(idOf(each))?.state ?? "healthy"))
    .map((each) => `${peer.name}: ${describeInstance(each)}`);
}

/** `mark(position, kind)` is called for the peers that are named. */
export function reportChanges(before, after, mark) {
  const changes = new Map();
  const note = (verb, peer) => verb && changes.set(verb, [...(changes.get(verb) ?? []), peer]);
  const news = [];
  for (const peer of after.everyone) {
    note(verbFor(before.byKey.get(peer.key), peer), peer);
    news.push(...instanceNews(before.byKey.get(peer.key), peer));
  }
  for (const peer of before.everyone) {
    if (!after.byKey.has(peer.key) && peer.state !== "lost") note("left", peer);
  }
  for (const [verb, peers] of changes) {
    if (peers.length > NAMED_AT_ONCE) {
      log(`${count(peers.length, "peer")} ${verb.replace(/^was/, "were").replace(/^is/, "are")}`);
      continue;
    }
    for (const peer of peers) {
      log(`${peer.name} ${verb}`);
      mark(peer.position, verb === "joined" || verb === "is back" ? "new" : "lost");
    }
  }
  if (news.length > NAMED_AT_ONCE) log(`${count(news.length, "instance")} changed state`);
  else news.forEach(log);
  isRepairDue ||= changes.size > 0 && !after.legitimate;
  if (isRepairDue && after.legitimate) log("The overlay has repaired its links");
  isRepairDue &&= !after.legitimate;
}
