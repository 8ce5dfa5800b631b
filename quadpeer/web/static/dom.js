// Elements are made here, and their text is only ever added as text.

import { keyOf } from "./labels.js";

export const byId = (id) => document.getElementById(id);

function fill(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.append(...children);
  return element;
}

export const html = (tag, attributes = {}, ...children) =>
  fill(document.createElement(tag), attributes, children);

export const svg = (tag, attributes = {}, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

export const setAttributes = (element, attributes) => fill(element, attributes, []);

export const count = (number, noun) =>
  `${number.toLocaleString("en")} ${noun}${number === 1 ? "" : "s"}`;

/** A button that selects a peer. The panel listens for all of them at once. */
export const peerLink = (peer) =>
  html("button", { type: "button", class: "link", "data-key": keyOf(peer) }, peer.name);

export const joined = (items, separator) => items.flatMap((item) => [separator, item]).slice(1);

/** Changes only what differs, as a new element would lose the focus and the text selection. */
export function update(parent, children) {
  const focused = parent.contains(document.activeElement) && document.activeElement.dataset.key;
  patch(parent, children);
  // If rows have come or gone, the link that had the focus is now another element.
  if (focused && document.activeElement.dataset.key !== focused) {
    const links = [...parent.querySelectorAll("[data-key]")];
    links.find((link) => link.dataset.key === focused)?.focus({ preventScroll: true });
  }
}

function patch(parent, children) {
  const old = [...parent.childNodes];
  children.forEach((child, i) => {
    if (!old[i]) parent.append(child);
    else if (!child.cloneNode().isEqualNode(old[i].cloneNode())) old[i].replaceWith(child);
    else patch(old[i], [...child.childNodes]);
  });
  for (const node of old.slice(children.length)) node.remove();
}
