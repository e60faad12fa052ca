// A feeder's customers and their envelopes at one moment, the most limited first.

import { h, Region } from "../core/dom.js";
import { capitalised, envelopeKw, limitKw } from "../core/format.js";
import { wiringText } from "../core/phases.js";
import { linkWithin, route } from "../core/route.js";
import { DIRECTIONS, limits } from "../core/words.js";
import { linkedCause } from "./network.js";
import { LocalPager } from "./pager.js";
import { card, empty, meter, table } from "./widgets.js";

export class CustomerTable {
  #pager = new LocalPager("Customer, node or aggregator", "Search customers", () => this.#draw());
  #body = new Region();
  #rows = [];

  constructor() {
    this.element = card("Customers", this.#pager.search, this.#body.element);
  }

  show(feeder, envelopes) {
    if (envelopes !== this.envelopes || feeder !== this.feeder) {
      const envelopeOf = new Map(envelopes.map((each) => [each.connection, each]));
      const heldCount = (row) =>
        DIRECTIONS.filter(
          (side) =>
            limits(row, side) && row.envelope?.[`${side}_limited_by`]?.kind !== "connection_max",
        ).length;
      this.#rows = feeder.connections
        .filter((each) => each.participating)
        .map((each) => ({ ...each, envelope: envelopeOf.get(each.id) }))
        .sort((a, b) => heldCount(b) - heldCount(a));
      this.largestKw = envelopes.reduce(
        (most, each) => Math.max(most, each.import_kw, each.export_kw),
        0,
      );
    }
    Object.assign(this, { feeder, envelopes });
    this.element.hidden = !feeder.connections.length && feeder.downstream.length > 0;
    this.#draw();
  }

  #draw() {
    const page = this.#pager.pageOf(this.#rows, (row) => [row.id, row.node, row.aggregator]);
    this.#body.show([page, route()], () => {
      if (!page.rows.length)
        return empty(
          page.wanted ? "No customer matches." : "No connection on this feeder takes an envelope.",
        );
      return [table("Customers' envelopes", this.#columns(), page.rows), this.#pager.draw(page)];
    });
  }

  #columns() {
    const place = (row) =>
      row.node + (this.feeder.model === "unbalanced" ? ` · ${wiringText(row)}` : "");
    const side = (name) => [
      [
        capitalised(name),
        (row) => {
          if (!limits(row, name)) return envelopeKw(null);
          const kw = row.envelope?.[`${name}_kw`] ?? row[`${name}_firm_kw`];
          return h("div", { class: "metered" }, limitKw(kw), meter(kw / this.largestKw, name));
        },
        "number",
      ],
      [
        `${capitalised(name)} held by`,
        (row) =>
          limits(row, name)
            ? linkedCause(row.envelope?.[`${name}_limited_by`] ?? { kind: "firm" })
            : "–",
      ],
    ];
    return [
      [
        "Customer",
        (row) => h("a", { href: linkWithin("customer", { connection: row.id }) }, row.id),
        "name",
      ],
      ["Node", place],
      ["Aggregator", (row) => row.aggregator ?? "–"],
      ...DIRECTIONS.flatMap(side),
    ];
  }
}
