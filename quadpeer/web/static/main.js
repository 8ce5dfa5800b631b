// The page's state, and the wiring between its parts.

import { reportChanges } from "./activity.js";
import { Camera } from "./camera.js";
import { byId, html } from "./dom.js";
import { draw, loadLand, pulse } from "./draw.js";
import { follow } from "./feed.js";
import { steer } from "./gestures.js";
import { readScene } from "./overlay.js";
import { showOutage, showOverlay, showPeer } from "./panel.js";
import { Queries } from "./queries.js";

const PICK_REACH = 2.2; // in radii of a dot
const SMALL_DOT = 3;

const state = { overlay: undefined, selected: undefined, answer: undefined };
const camera = new Camera();
const axisMenus = [byId("across"), byId("up")];
const queries = new Queries((answer) => {
  state.answer = answer;
  redraw();
});
let dots = { points: new Map(), radius: 0 };
let frame;

function redraw() {
  cancelAnimationFrame(frame);
  frame = requestAnimationFrame(() => {
    if (state.overlay) dots = draw(camera, state);
  });
}

function fit() {
  camera.fit(state.overlay.everyone.map((peer) => peer.position));
  redraw();
}

function select(peer) {
  state.selected = peer?.address;
  byId("not-found").textContent = "";
  showPeer(peer);
  redraw();
}

function reveal(peer) {
  select(peer);
  if (!peer) return;
  const isCrowded = dots.radius < SMALL_DOT;
  if (isCrowded) camera.zoomBy(3);
  if (isCrowded || !camera.sees(camera.point(peer.position))) camera.centreOn(peer.position);
  pulse(camera, peer.position, "new");
}

function picked([x, y]) {
  let [nearest, best] = [undefined, PICK_REACH * dots.radius];
  for (const [peer, point] of dots.points) {
    const distance = Math.hypot(point[0] - x, point[1] - y);
    if (distance < best) [nearest, best] = [peer, distance];
  }
  select(nearest);
  queries.askAt(nearest?.position ?? camera.positionAt([x, y], queries.position));
}

function find(event) {
  event.preventDefault();
  const typed = event.target.elements.peer.value.trim();
  const { everyone } = state.overlay;
  const peer =
    everyone.find(({ name }) => name === typed) ??
    everyone.find(({ name }) => typed && name.toLowerCase().includes(typed.toLowerCase()));
  reveal(peer);
  if (typed && !peer) byId("not-found").textContent = `No peer is named “${typed}”.`;
}

function useAxes(axes) {
  camera.show(state.overlay.space, axes);
  axes.forEach((axis, index) => {
    axisMenus[index].value = axis;
  });
  byId("stage").style.setProperty("--aspect", camera.aspect);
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
  queries.useSpace(space);
  useAxes(space.axes.slice(0, 2));
}

// Called with the first scene: before it there is nothing to steer.
function listen() {
  const moved = () => {
    byId("pulses").replaceChildren();
    redraw();
  };
  steer(byId("map"), camera, { moved, picked, fit });
  for (const [id, factor] of [
    ["zoom-in", 2],
    ["zoom-out", 0.5],
  ]) {
    byId(id).addEventListener("click", () => {
      camera.zoomBy(factor);
      moved();
    });
  }
  byId("zoom-fit").addEventListener("click", fit);
  byId("axes").addEventListener("change", pickAxes);
  byId("find").addEventListener("submit", find);
  document.addEventListener("click", ({ target }) => {
    if (target.dataset?.address) reveal(state.overlay.byAddress.get(target.dataset.address));
  });
  document.addEventListener("keydown", ({ key }) => {
    if (key !== "Escape") return;
    select(undefined);
    queries.clear();
  });
}

function onScene(scene) {
  const [before, overlay] = [state.overlay, readScene(scene)];
  state.overlay = overlay;
  if (!before) listen();
  if (JSON.stringify(before?.space) !== JSON.stringify(overlay.space)) useSpace(overlay.space);
  else reportChanges(before, overlay, (position, kind) => pulse(camera, position, kind));
  // If this fails, the map does without coastlines until the next scene.
  if (overlay.space.name === "geo") loadLand().then(redraw, redraw);
  showOverlay(overlay);
  showPeer(overlay.byAddress.get(state.selected));
  redraw();
}

new ResizeObserver(([{ contentRect }]) => {
  [camera.width, camera.height] = [contentRect.width, contentRect.height];
  redraw();
}).observe(byId("stage"));
document.addEventListener("submit", (event) => event.preventDefault());
follow(onScene, showOutage);
