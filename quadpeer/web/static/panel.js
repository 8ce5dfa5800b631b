// What is said in words: the verdict, the problems and the selected peer.

import { byId, count, html, joined, peerLink } from "./dom.js";
import { tagsOf } from "./filter.js";
import { areasOf } from "./overlay.js";

function showVerdict(text, kind) {
  byId("verdict").textContent = text;
  byId("verdict").className = kind;
}

export function showOutage(cause) {
  showVerdict("no connection", "bad");
  const text = `No live picture: ${cause}. Trying again…`;
  if (byId("outage").textContent !== text) byId("outage").textContent = text;
  byId("outage").hidden = false;
  byId("map").classList.add("stale");
}

export function showOverlay(overlay) {
  const { cluster, space, peers, problems, legitimate, via } = overlay;
  byId("outage").hidden = true;
  byId("map").classList.remove("stale");
  if (overlay.isChanging) showVerdict("changing anchors", "");
  else showVerdict(legitimate ? "legitimate" : "not legitimate", legitimate ? "good" : "bad");
  byId("count").textContent = count(peers.length, "peer");
  byId("overlay-name").textContent = `cluster ${cluster} · space ${space.name}`;
  byId("via").textContent = via ? `from ${via.name}` : "";
  byId("credit").hidden = space.name !== "geo";
  const more = overlay.problem_count - problems.length;
  const lines = more ? [...problems, `and ${more} more`] : problems;
  byId("problems").replaceChildren(...lines.map((line) => html("li", {}, line)));
  byId("problems").className = overlay.isChanging ? "muted" : "failed";
  byId("trouble").hidden = legitimate;
}

export function showPeer(peer) {
  const hint = html("p", { class: "muted" }, "Select a peer to see its areas and edges.");
  update(byId("details"), peer ? describe(peer) : [hint]);
}

// Replacing what has not changed would take the focus and the text selection away.
function update(parent, children) {
  const old = [...parent.children];
  if (old.length !== children.length) return parent.replaceChildren(...children);
  children.forEach((child, i) => {
    if (child.tagName === "DL") update(old[i], [...child.children]);
    else if (!child.isEqualNode(old[i])) old[i].replaceWith(child);
  });
}

function describe(peer) {
  const rows = Object.entries(facts(peer)).flatMap(([term, parts]) => [
    html("dt", {}, term),
    html("dd", {}, ...(parts.length ? parts : ["none"])),
  ]);
  return [html("h3", {}, peer.name), html("dl", {}, ...rows)];
}

// Long positions wrap between numbers, and can still be copied whole.
const breakable = (text) => text.split(/(?<=[,:])/).flatMap((part) => [part, html("wbr")]);

function describeService([name, { port, handler }]) {
  const parts = [name, port && `port ${port}`, handler && "takes requests"];
  return html("div", {}, parts.filter(Boolean).join(", "));
}

function facts(peer) {
  const links = (...peers) => joined(peers.filter(Boolean).map(peerLink), ", ");
  const known = { Position: breakable(peer.position.join(",")), Address: [peer.address] };
  if (!peer.cell) return { ...known, State: ["does not answer"] };
  return {
    ...known,
    State: [peer.changing ? `${peer.state}, and changing its anchor` : peer.state],
    Tags: tagsOf(peer).map((tag) => html("div", {}, tag)),
    Services: Object.entries(peer.services ?? {}).map(describeService),
    ...(peer.anchor && { Anchor: breakable(peer.anchor.join(",")) }),
    "A(v)": breakable(`${peer.cell.low}:${peer.cell.high}`),
    "Q(v)": [count(areasOf(peer).length, "area")],
    Left: links(peer.left),
    Right: links(peer.right),
    "Quad edges": links(...peer.quad),
  };
}
