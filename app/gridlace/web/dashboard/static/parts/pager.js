// Turns the pages of a listing.

import { h } from "../core/dom.js";
import { number } from "../core/format.js";
import { route, setParams } from "../core/route.js";
import { button } from "./widgets.js";

const LOCAL_PAGE_SIZE = 20;

/** Of the API's listings, by the `cursor` in the address. */
export class Pager {
  // The cursor that led to each cursor, since the API only pages forwards.
  #earlier = new Map();

  draw(next, summary) {
    const { cursor } = route().params;
    this.#earlier.set(next, cursor);
    const turn = (text, to, possible) =>
      button(text, () => possible && setParams({ cursor: to }, { push: true }), {
        "aria-disabled": String(!possible),
      });
    const back = !cursor || this.#earlier.has(cursor) ? "Previous" : "First";
    return (
      (cursor || next) &&
      h(
        "div",
        { class: "pager" },
        summary,
        turn(back, this.#earlier.get(cursor), cursor),
        turn("Next", next, next),
      )
    );
  }
}

/** Searches and pages rows that are all at hand. */
export class LocalPager {
  #page = 0;

  constructor(placeholder, label, onTurn) {
    this.turnTo = (page) => {
      this.#page = page;
      onTurn();
    };
    const attributes = { type: "search", placeholder, "aria-label": label };
    this.search = h("input", { ...attributes, oninput: () => this.turnTo(0) });
  }

  /** `textsOf` gives what a row can be found by. */
  pageOf(all, textsOf) {
    const wanted = this.search.value.trim().toLowerCase();
    const found = all.filter((row) =>
      textsOf(row).some((text) => text?.toLowerCase().includes(wanted)),
    );
    this.#page = Math.max(0, Math.min(this.#page, Math.ceil(found.length / LOCAL_PAGE_SIZE) - 1));
    const first = this.#page * LOCAL_PAGE_SIZE;
    return {
      wanted,
      first,
      rows: found.slice(first, first + LOCAL_PAGE_SIZE),
      count: found.length,
    };
  }

  draw({ first, rows, count }) {
    const turn = (text, step, isAtEnd) =>
      button(text, () => this.turnTo(this.#page + step), { "aria-disabled": String(isAtEnd) });
    return (
      count > LOCAL_PAGE_SIZE &&
      h(
        "div",
        { class: "pager" },
        `${number(first + 1)} to ${number(first + rows.length)} of ${number(count)}`,
        turn("Previous", -1, first === 0),
        turn("Next", 1, first + rows.length === count),
      )
    );
  }
}

/** Buttons that set one parameter, and go back to the first page. `choices` are `[value, text]`. */
export function chips(name, choices, chosen = route().params[name]) {
  return choices.map(([value, text]) =>
    button(text, () => setParams({ [name]: value, cursor: null }), {
      "aria-pressed": String(value === chosen),
    }),
  );
}
