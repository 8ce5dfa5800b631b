// The page's state, and the wiring between its parts.

import { log, reportChanges } from "./activity.js";
import { loadLand } from "./backdrop.js";
import { Camera } from "./camera.js";
import { byId, html } from "./dom.js";
import { draw, pulse } from "./draw.js";
import { follow } from "./feed.js";
import { Filter } from "./filter.js";
import { steer } from "./gestures.js";
import { Glide } from "./glide.js";
import { continues, readScene } from "./overlay.js";
import { bringForward, showOutage, showOverlay, showPeer } from "./panel.js";
import { Queries } from "./queries.js";
import { Roster } from "./roster.js";
import { showTraffic, trafficOf } from "./traffic.js";
import { Views } from "./views.js";

const PICK_REACH = 2; // pixels beyond a dot's edge; on a phone's world map, each is 100 km
const FILL_MIN = 0.2; // of the view
const ELBOW_ROOM = 16; // pixels between a revealed peer and the next
const ZOOM_MARGIN = 60; // pixels between the last peer in view and the edge
const GLIDING_MAX = 1000; // peers in view; more would keep the page busy

const state = {
  overlay: undefined,
  admitted: new Set(),
  selected: undefined,
  answer: undefined,
  traffic: undefined,
  isProtocol: false,
  glide: new Glide(),
  covered: [],
};
const camera = new Camera();
const axisMenus = [byId("across"), byId("up")];
const roster = new Roster((peer) => {
  reveal(peer);
  keepRosterInSight();
});
// The details of a peer, or a new problem, take room from the tools while the list is in use.
function keepRosterInSight() {
  if (document.activeElement === byId("roster")) {
    byId("roster").querySelector('[aria-selected="true"]')?.scrollIntoView({ block: "nearest" });
  }
}
new ResizeObserver(keepRosterInSight).observe(byId("tools"));
const filter = new Filter(() => {
  applyFilter();
  queries.askAgain();
  if (filter.service) bringForward("offered");
});
const queries = new Queries(camera, filter, (answer, isNew) => {
  state.answer = answer;
  if (isNew) bringIntoView(answer);
  redraw();
});
const views = new Views(() => {
  state.isProtocol = views.isProtocol;
  if (state.isProtocol) queries.useMode("search");
  else if (queries.mode === "search") queries.useMode("nearest");
  redraw();
});
let dots = { points: new Map(), radius: 0, visible: [] };
let isFrameDue = false;
let followedAt; // where the selected peer was last drawn

function redraw() {
  if (isFrameDue) return;
  isFrameDue = true;
  requestAnimationFrame(() => {
    isFrameDue = false;
    if (!state.overlay) return;
    state.glide.advance();
    followSelected();
    dots = draw(camera, state);
    if (state.glide.isUnderWay) redraw();
  });
}

function moved() {
  byId("pulses").replaceChildren();
  redraw();
}

function fit() {
  camera.fit(state.overlay.everyone.map((peer) => peer.position));
  moved();
}

/** A far place alone would be an empty grid, so the view also takes in the peer that was found. */
function bringIntoView({ at, peer, peers }) {
  if (camera.sees(camera.point(at))) return;
  const found = peer ?? peers[0] ?? state.overlay.via;
  camera.fit([at, found.position]);
  if (`${at}` === `${found.position}`) camera.centreOn(at);
  camera.isSteered = true;
}

/** With no point to zoom about, it goes to the selected peer. It never loses the last peer in view,
 * as a pinch that is a pixel off in a view of the world would miss a whole city. */
function zoom(factor, around) {
  const selected = state.overlay.byKey.get(state.selected);
  const positions = state.overlay.everyone.map((peer) => state.glide.positionOf(peer));
  const inView = () =>
    [...positions, state.answer?.at].filter((at) => at && camera.sees(camera.point(at)));
  const before = inView();
  if (selected && !around) camera.centreOn(state.glide.positionOf(selected), factor);
  else camera.zoomBy(factor, around);
  if (before.length && !inView().length) {
    const away = (at) => Math.hypot(...camera.point(at).map((x, i) => x - camera.middle[i]));
    const nearest = before.reduce((a, b) => (away(a) < away(b) ? a : b));
    camera.keepInView(nearest, ZOOM_MARGIN);
  }
  moved();
}

/** Until the user takes over, the view keeps all the peers in sight, and close enough. */
function keepInSight() {
  if (camera.isSteered) return;
  const points = state.overlay.everyone.map((peer) => camera.point(peer.position));
  if (!points.every((point) => camera.sees(point)) || camera.shareFilled(points) < FILL_MIN) fit();
}

/** A selected peer that moves is kept in sight, unless the user has gone elsewhere. */
function followSelected() {
  const peer = state.overlay.byKey.get(state.selected);
  const [before, now] = [followedAt, peer && state.glide.positionOf(peer)];
  followedAt = now;
  if (!before || !now || `${before}` === `${now}` || !camera.sees(camera.point(before))) return;
  if (!camera.sees(camera.point(now), -ELBOW_ROOM)) camera.centreOn(now);
}

function showSelected() {
  const { overlay } = state;
  const peer = overlay.byKey.get(state.selected);
  showPeer(peer);
  state.traffic = trafficOf(overlay, filter.service, peer ?? overlay.via);
  showTraffic(state.traffic, overlay.space);
  redraw();
}

function applyFilter() {
  const { everyone } = state.overlay;
  state.admitted = new Set(everyone.filter((peer) => filter.admits(peer)));
  byId("map").classList.toggle("filtered", state.admitted.size < everyone.length);
  roster.show(state.admitted, everyone.length);
  showSelected();
}

function select(peer) {
  state.selected = peer?.key;
  followedAt = undefined;
  roster.mark(peer);
  if (peer) bringForward("selected");
  showSelected();
}

/** The pixels to the nearest peer that is somewhere else. */
function gapAround(position) {
  const [x, y] = camera.point(position);
  const points = state.overlay.everyone.map((peer) => camera.point(peer.position));
  return Math.min(...points.map((point) => Math.hypot(point[0] - x, point[1] - y)).filter(Boolean));
}

/** Selects a peer, and goes close enough to tell it from its neighbours. */
function reveal(peer) {
  select(peer);
  if (!peer) return;
  const { position } = peer;
  if (gapAround(position) < 2 * dots.radius) {
    // In geo the gap changes with the latitude of the view, which a wide view cannot leave.
    for (let pass = 0; pass < 3; pass++)
      camera.centreOn(position, ELBOW_ROOM / gapAround(position));
  } else if (!camera.sees(camera.point(position), -ELBOW_ROOM)) camera.centreOn(position);
  moved();
  pulse(camera, state.glide.positionOf(peer), "new");
}

function picked([x, y]) {
  let [nearest, best] = [undefined, dots.radius + PICK_REACH];
  for (const [peer, point] of dots.points) {
    const distance = Math.hypot(point[0] - x, point[1] - y);
    if (distance < best) [nearest, best] = [peer, distance];
  }
  select(nearest);
  if (nearest && !state.isProtocol) return;
  queries.askAt(nearest?.position ?? camera.positionAt([x, y], queries.position));
}

function useAxes(axes) {
  camera.show(state.overlay.space, axes);
  axes.forEach((axis, index) => {
    axisMenus[index].value = axis;
  });
  fit();
}

function pickAxes() {
  const axes = axisMenus.map((menu) => Number(menu.value));
  useAxes(axes[0] === axes[1] ? camera.axes.toReversed() : axes);
}

function useSpace(space) {
  for (const menu of axisMenus) {
    menu.replaceChildren(...space.labels.map((label, value) => html("option", { value }, label)));
  }
  byId("axes").hidden = space.labels.length <= 2;
  useAxes(space.axes.slice(0, 2));
  queries.useSpace(space);
}

// Called with the first scene: before it there is nothing to steer.
function listen() {
  steer(byId("map"), camera, { moved, zoom, picked, fit });
  byId("zoom-in").addEventListener("click", () => zoom(2));
  byId("zoom-out").addEventListener("click", () => zoom(0.5));
  byId("zoom-fit").addEventListener("click", fit);
  byId("axes").addEventListener("change", pickAxes);
  document.addEventListener("click", ({ target }) => {
    if (target.dataset?.key) reveal(state.overlay.byKey.get(target.dataset.key));
  });
  byId("clear").addEventListener("click", clear);
  document.addEventListener("keydown", ({ key }) => key === "Escape" && clear());
}

function clear() {
  select(undefined);
  queries.clear();
}

const edgesOf = ({ left, right, quad }) => [left, right, ...quad].map((peer) => peer?.key);

/** All that the answer to a query depends on. */
const stateOf = ({ peers, via }) =>
  JSON.stringify([
    via?.key,
    ...peers.map((w) => [w.key, w.position, w.tags, w.services, w.state, edgesOf(w)]),
  ]);

function onScene(scene) {
  const before = state.overlay;
  const overlay = readScene(scene, before);
  const isAnother = !before || !continues(before, overlay);
  const wasStale = byId("page").classList.contains("stale");
  state.overlay = overlay;
  if (!before) {
    listen();
    views.open(scene.view);
  }
  const glides = !isAnother && dots.visible.length <= GLIDING_MAX;
  state.glide.begin(glides ? before : undefined, overlay);
  if (isAnother) {
    useSpace(overlay.space);
    if (before) log("This is another overlay");
  } else {
    keepInSight();
    reportChanges(before, overlay, (position, kind) => pulse(camera, position, kind));
    if (wasStale || stateOf(before) !== stateOf(overlay)) queries.refresh();
  }
  // If this fails, the map does without coastlines until the next scene.
  if (camera.isGeo) loadLand().then(redraw, redraw);
  showOverlay(overlay);
  filter.offer(overlay.everyone);
  applyFilter();
}

function onResize() {
  const stage = byId("stage").getBoundingClientRect();
  camera.resize(stage.width, stage.height);
  state.covered = ["scale", "zoom"].map((id) => {
    const { left, top, right, bottom } = byId(id).getBoundingClientRect();
    return [left - stage.left, top - stage.top, right - stage.left, bottom - stage.top];
  });
  if (state.overlay && !camera.isSteered) fit();
  redraw();
}

onResize();
new ResizeObserver(onResize).observe(byId("stage"));
document.addEventListener("submit", (event) => event.preventDefault());
follow(onScene, showOutage);
