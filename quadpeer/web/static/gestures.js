// Dragging, pinching, the wheel and the keyboard, as movements of the camera.

const CLICK_SLACK = 5;
const KEY_STEP = 60;
const PANS = { ArrowLeft: [1, 0], ArrowRight: [-1, 0], ArrowUp: [0, 1], ArrowDown: [0, -1] };
const ZOOMS = { "+": 1.5, "=": 1.5, "-": 1 / 1.5 };

const distance = (a, b) => Math.hypot(a[0] - b[0], a[1] - b[1]);
const beside = (point, signs) => point.map((x, i) => x + signs[i] * KEY_STEP);

/** `actions` has `moved()`, `zoom(factor, around)`, `picked(point)` and `fit()`. */
export function steer(map, camera, actions) {
  const pointOf = (event) => {
    const box = map.getBoundingClientRect();
    return [event.clientX - box.left, event.clientY - box.top];
  };
  followPointers(map, camera, actions, pointOf);
  followKeys(map, camera, actions);
  const onWheel = (event) => {
    event.preventDefault();
    const pixels = event.deltaY * (event.deltaMode ? 30 : 1);
    actions.zoom(Math.exp(-pixels / (event.ctrlKey ? 100 : 400)), pointOf(event));
  };
  map.addEventListener("wheel", onWheel, { passive: false });
}

function followPointers(map, camera, actions, pointOf) {
  const pointers = new Map();
  let isClick = false;
  map.addEventListener("pointerdown", (event) => {
    if (event.button !== 0) return;
    map.setPointerCapture(event.pointerId);
    pointers.set(event.pointerId, pointOf(event));
    isClick = pointers.size === 1;
  });
  map.addEventListener("pointermove", (event) => {
    const [from, to] = [pointers.get(event.pointerId), pointOf(event)];
    if (!from || (isClick && distance(from, to) < CLICK_SLACK)) return;
    isClick = false;
    const other = [...pointers.values()].find((point) => point !== from);
    if (other) actions.zoom(distance(to, other) / (distance(from, other) || 1), other);
    else camera.drag(from, to);
    pointers.set(event.pointerId, to);
    actions.moved();
  });
  map.addEventListener("pointerup", (event) => {
    if (pointers.delete(event.pointerId) && isClick) actions.picked(pointOf(event));
  });
  map.addEventListener("pointercancel", (event) => pointers.delete(event.pointerId));
}

function followKeys(map, camera, actions) {
  map.addEventListener("keydown", (event) => {
    const { key } = event;
    if (event.ctrlKey || event.metaKey || event.altKey) return;
    if (key in PANS) camera.drag(camera.middle, beside(camera.middle, PANS[key]));
    else if (key in ZOOMS) actions.zoom(ZOOMS[key]);
    else if (key === "0") actions.fit();
    else if (key === "Enter") actions.picked(camera.middle);
    else return;
    event.preventDefault();
    actions.moved();
  });
}
