// The switch between the two views: "status" for an operator, and "protocol" for the paper's.

import { byId } from "./dom.js";

const VIEWS = ["status", "protocol"];

export class Views {
  #fields = byId("views").elements;

  constructor(onChange) {
    this.onChange = onChange;
    byId("views").addEventListener("change", () => {
      history.replaceState(null, "", `#${this.#fields.view.value}`);
      this.open();
    });
    window.addEventListener("hashchange", () => this.open());
  }

  get isProtocol() {
    return byId("page").dataset.view === "protocol";
  }

  /** The address has the user's choice, which goes before the server's. */
  open(byDefault = this.#fields.view.value) {
    const view = VIEWS.find((name) => location.hash === `#${name}`) ?? byDefault;
    byId("page").dataset.view = this.#fields.view.value = view;
    this.onChange();
  }
}
