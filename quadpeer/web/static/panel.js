// What is said in words: the verdict, what is wrong, and the selected peer.

import { byId, count, html, joined, peerLink, update } from "./dom.js";
import { inOrder, tagsOf } from "./filter.js";
import { describeInstance, inWords, marked, troublesOf, worstFirst } from "./health.js";
import { areasOf } from "./overlay.js";

const TROUBLES_LISTED = 100;
const HOW_TO_FORGET = "If a lost machine is gone for good, run: quadpeer forget NAME";

function showVerdict(text, kind) {
  byId("verdict").textContent = text;
  byId("verdict").className = kind;
}

export function showOutage(cause) {
  showVerdict("no connection", "bad");
  const text = `No live picture: ${cause}. Trying again…`;
  if (byId("outage").textContent !== text) byId("outage").textContent = text;
  byId("outage").hidden = false;
  byId("page").classList.add("stale");
}

export function showOverlay(overlay) {
  const { cluster, space, everyone, via } = overlay;
  byId("outage").hidden = true;
  byId("page").classList.remove("stale");
  const running = everyone.filter((peer) => !["lost", "silent"].includes(peer.state));
  byId("count").textContent = count(running.length, "peer");
  byId("overlay-name").textContent = `cluster ${cluster} · space ${space.name}`;
  byId("via").textContent = via ? `from ${via.name}` : "";
  byId("credit").hidden = space.name !== "geo";
  showTroubles(overlay);
  showLegitimacy(overlay);
}

function listed(items, total) {
  const more = total - items.length;
  return more ? [...items, html("li", {}, `and ${more.toLocaleString("en")} more`)] : items;
}

function showTroubles({ everyone, warnings, legitimate, isChanging }) {
  const troubles = everyone.flatMap(troublesOf);
  troubles.sort((a, b) => worstFirst(a, b) || inOrder(a.peer.name, b.peer.name));
  const draining = troubles.filter(({ state }) => state === "draining").length;
  const faults = troubles.length - draining + warnings.length;
  const isRepairing = !(legitimate || isChanging) || everyone.some((peer) => peer.isUnseen);
  if (faults) showVerdict(count(faults, "problem"), "bad");
  else if (isRepairing) showVerdict("repairing", "");
  else showVerdict(draining ? `${draining} draining` : "all is well", draining ? "" : "good");
  const items = troubles
    .slice(0, TROUBLES_LISTED)
    .map(({ peer, state, text }) => html("li", {}, marked(state, peerLink(peer)), " ", text));
  const notes = [...warnings];
  if (isRepairing) notes.push("The overlay is repairing its links.");
  if (everyone.some(({ state }) => state === "lost")) notes.push(HOW_TO_FORGET);
  const all = [...listed(items, troubles.length), ...notes.map((text) => html("li", {}, text))];
  update(byId("troubles"), all);
  byId("trouble").hidden = !all.length;
}

function showLegitimacy({ problems, problem_count: total, legitimate, isChanging }) {
  const fault = isChanging ? "A peer is changing its anchor." : "It is not legitimate just now:";
  byId("legitimacy").textContent = legitimate ? "It is legitimate: every edge is right." : fault;
  // A move is routine, and a list of its edges would make the panel jump.
  const items = problems.map((line) => html("li", {}, line));
  update(byId("problems"), isChanging ? [] : listed(items, total));
}

/** Puts the outcome of what the user has just asked for above the others, and so in sight. */
export function bringForward(id) {
  for (const part of byId("outcomes").children) part.classList.toggle("latest", part.id === id);
  byId("outcomes").scrollTop = 0;
}

export function showPeer(peer) {
  update(byId("details"), peer ? describe(peer) : []);
  byId("selected").hidden = !peer;
}

function describe(peer) {
  const rows = (facts) =>
    Object.entries(facts).flatMap(([term, parts]) => [
      html("dt", {}, term),
      html("dd", {}, ...(parts.length ? parts : ["none"])),
    ]);
  return [
    html("h3", {}, peer.name),
    html("dl", {}, ...rows(factsOf(peer))),
    html("dl", { class: "protocol" }, ...rows(peer.cell ? edgesOf(peer) : {})),
  ];
}

// Long positions wrap between numbers, and can still be copied whole.
const breakable = (text) => text.split(/(?<=[,:])/).flatMap((part) => [part, html("wbr")]);

function factsOf(peer) {
  const state = peer.health === "lost" ? troublesOf(peer)[0].text : inWords(peer.state);
  const service = (each) => html("div", {}, marked(each.state, describeInstance(each)));
  return {
    State: [[state, peer.problem, peer.gpsd].filter(Boolean).join("; ")],
    Services: peer.instances.map(service),
    Position: breakable(peer.position.join(",")),
    Address: [peer.address],
    Tags: tagsOf(peer).map((tag) => html("div", {}, tag)),
  };
}

function edgesOf(peer) {
  const links = (...peers) => joined(peers.filter(Boolean).map(peerLink), ", ");
  return {
    ...(peer.anchor && { Anchor: breakable(peer.anchor.join(",")) }),
    "A(v)": breakable(`${peer.cell.low}:${peer.cell.high}`),
    "Q(v)": [count(areasOf(peer).length, "area")],
    Left: links(peer.left),
    Right: links(peer.right),
    "Quad edges": links(...peer.quad),
  };
}
