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

/** Replacing what has not changed would take the focus and the text selection away. */
export function update(parent, children) {
  const old = [...parent.children];
  if (old.length !== children.length) return parent.replaceChildren(...children);
  children.forEach((child, i) => {
    if (child.tagName === "DL") update(old[i], [...child.children]);
    else if (!child.isEqualNode(old[i])) old[i].replaceWith(child);
  });
}
