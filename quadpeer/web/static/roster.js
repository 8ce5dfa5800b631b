// The list of peers, and its search field. Only the rows in sight exist.

import { byId, count, html } from "./dom.js";
import { inOrder, servicesOf, tagsOf } from "./filter.js";
import { folded } from "./folding.js";
import { troublesOf } from "./health.js";

const ROW_HEIGHT = 30; // as in the style sheet
const ROWS_IN_SIGHT = 7;
const ROWS_BEYOND = 10;
const STEPS = {
  ArrowDown: 1,
  ArrowUp: -1,
  PageDown: ROWS_IN_SIGHT,
  PageUp: -ROWS_IN_SIGHT,
  End: Infinity,
  Home: -Infinity,
};

const notes = (peer) => [...servicesOf(peer), ...tagsOf(peer)];

export class Roster {
  #list = byId("roster");
  #field = byId("find").elements.peer;
  #admitted = [];
  #total = 0;
  #rows = [];
  #selected;

  /** `onPick` gets the peer of a row that is chosen. */
  constructor(onPick) {
    this.onPick = onPick;
    this.#field.addEventListener("input", () => {
      this.#list.scrollTop = 0;
      this.#search();
    });
    this.#field.addEventListener("keydown", (event) => {
      if (event.key !== "ArrowDown") return;
      this.#list.focus();
      this.#step(event);
    });
    byId("find").addEventListener("submit", () => this.#pickBestMatch());
    this.#list.addEventListener("scroll", () => this.#render());
    this.#list.addEventListener("keydown", (event) => this.#step(event));
    this.#list.addEventListener("click", ({ target }) => {
      const row = target.closest("[role=option]");
      if (row) onPick(this.#rows[row.ariaPosInSet - 1]);
    });
  }

  /** `admitted` have passed the filter, out of `total`. */
  show(admitted, total) {
    this.#admitted = [...admitted].sort(
      (a, b) => inOrder(a.name, b.name) || inOrder(a.address, b.address),
    );
    this.#total = total;
    this.#search();
  }

  /** Marks the selected peer's row, and scrolls to it. */
  mark(peer) {
    this.#selected = peer?.key;
    const top = this.#index * ROW_HEIGHT;
    const least = top + ROW_HEIGHT - this.#list.clientHeight;
    if (top >= 0) this.#list.scrollTop = Math.min(Math.max(this.#list.scrollTop, least), top);
    this.#render();
  }

  get #index() {
    return this.#rows.findIndex((peer) => peer.key === this.#selected);
  }

  #search() {
    const typed = this.#field.value.trim();
    const words = folded(typed).split(/\s+/);
    const matches = (peer) => {
      peer.searched ??= folded([peer.name, peer.address, ...notes(peer)].join("\n"));
      return words.every((word) => peer.searched.includes(word));
    };
    this.#rows = typed ? this.#admitted.filter(matches) : this.#admitted;
    const [shown, all] = [this.#rows.length, count(this.#total, "peer")];
    const tally = shown === this.#total ? all : `${shown.toLocaleString("en")} of ${all}`;
    const excuse = `No peer matches ${typed ? `“${typed}”` : "the filter"}.`;
    byId("tally").textContent = tally;
    const said = shown ? "" : excuse;
    if (byId("not-found").textContent !== said) byId("not-found").textContent = said;
    this.#list.hidden = !shown;
    this.#render();
  }

  #pickBestMatch() {
    const typed = this.#field.value.trim();
    const best =
      this.#rows.find(({ name }) => name === typed) ??
      this.#rows.find(({ name }) => folded(name) === folded(typed)) ??
      this.#rows.find(({ name }) => folded(name).includes(folded(typed))) ??
      this.#rows[0];
    this.onPick(best);
  }

  #step(event) {
    const step = event.key === "Enter" ? 0 : STEPS[event.key];
    if (step === undefined || !this.#rows.length) return;
    event.preventDefault();
    this.onPick(this.#rows[Math.min(Math.max(this.#index + step, 0), this.#rows.length - 1)]);
  }

  #render() {
    const body = this.#list.firstElementChild;
    body.style.height = `${this.#rows.length * ROW_HEIGHT}px`;
    const first = Math.max(Math.floor(this.#list.scrollTop / ROW_HEIGHT) - ROWS_BEYOND, 0);
    const peers = this.#rows.slice(first, first + ROWS_IN_SIGHT + 2 * ROWS_BEYOND);
    const rows = peers.map((peer, offset) => this.#row(peer, first + offset));
    body.style.paddingTop = `${first * ROW_HEIGHT}px`;
    // Replacing a row between the press and the release would lose the click.
    const isSame = rows.every((row, i) => row.isEqualNode(body.children[i]));
    if (!isSame || rows.length !== body.children.length) body.replaceChildren(...rows);
    const active = rows.find((row) => row.ariaSelected === "true");
    this.#list.setAttribute("aria-activedescendant", active?.id ?? "");
  }

  #row(peer, index) {
    const attributes = {
      id: `row-${index}`,
      role: "option",
      "aria-selected": peer.key === this.#selected,
      "aria-posinset": index + 1,
      "aria-setsize": this.#rows.length,
    };
    const troubles = troublesOf(peer).map(({ summary }) => summary);
    const words = (troubles.length ? troubles : notes(peer)).join(" · ");
    const name = html("b", { title: peer.name, class: `state ${peer.health}` }, peer.label);
    const note = html("span", { class: troubles.length ? peer.health : "muted" }, words);
    return html("div", attributes, name, note);
  }
}
