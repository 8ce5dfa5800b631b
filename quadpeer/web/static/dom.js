// Elements are made here, and their text is only ever added as text.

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
  html("button", { type: "button", class: "link", "data-address": peer.address }, peer.name);

export const joined = (items, separator) => items.flatMap((item) => [separator, item]).slice(1);
