// What has happened to peers and their services, told from the difference between two scenes.

import { byId, count, html } from "./dom.js";
import { describeInstance, nameOfInstance } from "./health.js";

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

/** Each has a `service`, a `verb` and a `text`. A peer that comes or goes takes its instances with
 * it, which is no further news. */
function instanceNews(old, peer) {
  if (!peer.cell) return [];
  const wasThere = old?.cell || old?.isUnseen;
  const byPlace = (all) => new Map(all.map((each) => [`${each.service} ${each.endpoint}`, each]));
  const [before, after] = [byPlace(wasThere ? old.instances : []), byPlace(peer.instances)];
  const news = [];
  const tell = (each, verb, words = `${nameOfInstance(each)} ${verb}`) =>
    news.push({ service: each.service, verb, text: `${peer.name}: ${words}` });
  for (const [place, each] of after) {
    if (wasThere && !before.has(place)) tell(each, "was offered");
    if (each.state !== (before.get(place)?.state ?? "healthy")) {
      tell(each, `is ${each.state}`, describeInstance(each));
    }
  }
  for (const [place, each] of before) if (!after.has(place)) tell(each, "is no longer offered");
  return news;
}

const plural = (verb) => verb.replace(/^was/, "were").replace(/^is/, "are");

/** Many like changes make one line, which still names the service and the direction. */
function reportInstances(news) {
  for (const alike of Map.groupBy(news, ({ service, verb }) => `${service} ${verb}`).values()) {
    const [{ service, verb }] = alike;
    if (alike.length > NAMED_AT_ONCE)
      log(`${alike.length} instances of ${service} ${plural(verb)}`);
    else for (const { text } of alike) log(text);
  }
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
      log(`${count(peers.length, "peer")} ${plural(verb)}`);
      continue;
    }
    for (const peer of peers) {
      log(`${peer.name} ${verb}`);
      mark(peer.position, verb === "joined" || verb === "is back" ? "new" : "lost");
    }
  }
  reportInstances(news);
  isRepairDue ||= changes.size > 0 && !after.legitimate;
  if (isRepairDue && after.legitimate) log("The overlay has repaired its links");
  isRepairDue &&= !after.legitimate;
}
