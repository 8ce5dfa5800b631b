// The menus of tags and services. What they pick holds for the list, the map and the queries.

import { byId, html } from "./dom.js";

export const inOrder = new Intl.Collator("en", { numeric: true }).compare;

export const tagsOf = (peer) =>
  Object.entries(peer.tags ?? {}).map(([key, value]) => `${key}=${value}`);

export const servicesOf = (peer) => [...new Set(peer.instances.map(({ service }) => service))];

/** A tag with a value for each peer must not bury those that tell kinds of peers apart. */
function fewestFirst(values) {
  const groups = new Map();
  for (const value of values.sort(inOrder)) {
    const [key] = value.split("=");
    if (!groups.has(key)) groups.set(key, []);
    groups.get(key).push(value);
  }
  return [...groups.values()].sort((a, b) => a.length - b.length).flat();
}

class Menu {
  #listed;

  constructor(id, valuesOf) {
    this.select = byId(id);
    this.valuesOf = valuesOf;
    this.value = "";
  }

  admits(peer) {
    return !this.value || this.valuesOf(peer).includes(this.value);
  }

  /** The chosen value stays, even when its last peer has gone. */
  offer(peers) {
    const values = [...new Set([this.value, ...peers.flatMap(this.valuesOf)])].filter(Boolean);
    const listed = JSON.stringify(values.sort());
    if (listed === this.#listed) return; // new options would close the open menu
    this.#listed = listed;
    const options = fewestFirst(values).map((value) => html("option", { value }, value));
    this.select.replaceChildren(html("option", { value: "" }, "Any"), ...options);
    this.select.value = this.value;
    this.select.disabled = !values.length;
  }
}

export class Filter {
  #menus = { tag: new Menu("tag", tagsOf), service: new Menu("service", servicesOf) };

  constructor(onChange) {
    for (const menu of Object.values(this.#menus)) {
      menu.select.addEventListener("change", () => {
        menu.value = menu.select.value;
        onChange();
      });
    }
  }

  get service() {
    return this.#menus.service.value;
  }

  /** As the HTTP API takes them. */
  get parameters() {
    const chosen = Object.entries(this.#menus).filter(([, menu]) => menu.value);
    return Object.fromEntries(chosen.map(([name, menu]) => [name, menu.value]));
  }

  admits(peer) {
    return Object.values(this.#menus).every((menu) => menu.admits(peer));
  }

  offer(peers) {
    for (const menu of Object.values(this.#menus)) menu.offer(peers);
  }
}
