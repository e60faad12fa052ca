// A feeder's place in its network: what is above and below it, and what stands in for it.

import { h, Region } from "../core/dom.js";
import { counted, number, powerKw } from "../core/format.js";
import { link, linkWithin, route } from "../core/route.js";
import { shortCause } from "../core/words.js";
import { LocalPager } from "./pager.js";
import { badge, card, empty, notice, table } from "./widgets.js";

// The gravest first.
const STANDINGS = {
  cut_off: ["alarm", "Cut off"],
  allowance: ["warning", "At its allowance"],
  assumed: ["notice", "At its assumed loads"],
  computed: ["ok", "Computed"],
};
const RANKS = Object.keys(STANDINGS);

/** To another feeder's page, at the same time. */
export function feederLink(feeder, params, text = feeder) {
  return h("a", { href: linkWithin("feeder", { feeder, ...params }) }, text);
}

/** A feeder that is listed and not stored has no page. */
export const memberLink = (id, member) => (member?.exists === false ? id : feederLink(id));

/** The parameters that pick a limit's element on its diagram. */
export function placeOf({ kind, element }) {
  return kind === "line" ? { line: element } : { node: element };
}

/** `shortCause`, with a link if the element is in another feeder. */
export function linkedCause({ feeder, ...limit }) {
  return [shortCause(limit), feeder && [" in ", feederLink(feeder, placeOf(limit))]];
}

export function bindingText(binding) {
  if (!binding) return "";
  const { limited_by: limitedBy, connection_count: count } = binding;
  if (limitedBy.kind === "connection_max") return "All at their own maximum";
  return [linkedCause(limitedBy), ` · ${counted(count, "customer")}`];
}

export const standingBadge = (standing) => badge(...STANDINGS[standing]);

/** Whether the network has to do without this member's state. */
export const standsIn = (member) => ["allowance", "cut_off"].includes(member?.standing);

function allowanceText({ import_kw: importKw, export_kw: exportKw }) {
  return `${powerKw(importKw)} in, ${powerKw(exportKw)} out`;
}

/** From a member upwards, itself first. `members` is a map by id. */
export function lineage(id, members) {
  const found = [];
  for (let each = members.get(id); each; each = members.get(each.upstream)) found.push(each);
  return found;
}

/** Why a feeder has no envelopes from its network, and which others take up room unseen. */
export function networkNotices(id, members) {
  const [own, ...above] = lineage(id, members);
  const unseen = [...members.values()].filter((each) => each.standing === "allowance");
  const blocker = above.findLast(standsIn);
  const whole = h("a", { href: link("", { network: (above.at(-1) ?? own)?.id }) }, "its network");
  if (own?.standing === "cut_off" && blocker)
    return notice(
      "alarm",
      "It cannot be computed at this time, because nothing is known of ",
      memberLink(blocker.id, blocker),
      " above it.",
    );
  if (own?.standing === "cut_off" && !above.length)
    return notice("alarm", "Without its loads for this time, nothing in ", whole, " is computed.");
  if (own?.standing === "allowance" && own.allowance)
    return notice(
      "warning",
      "At this time ",
      whole,
      ` takes it to draw anything within its allowance: ${allowanceText(own.allowance)}.`,
    );
  if (own?.standing === "assumed")
    return notice(
      "notice",
      "It has no state for this time, so ",
      whole,
      " uses its assumed loads.",
    );
  const isOne = unseen.length === 1;
  return (
    own?.standing === "computed" &&
    unseen.length > 0 &&
    notice(
      "notice",
      isOne ? ["Feeder ", memberLink(unseen[0].id, unseen[0])] : counted(unseen.length, "feeder"),
      " of ",
      whole,
      isOne ? " stands at its allowance" : " stand at their allowances",
      " at this time, which can leave less room here.",
    )
  );
}

/** The feeders that one feeds, those that the network knows least of first. */
export class DownstreamTable {
  #pager = new LocalPager("Feeder or node", "Search the feeders below", () => this.#draw());
  #body = new Region("div", { class: "stack" });
  #rows = [];

  constructor() {
    this.element = card("Feeders below", this.#pager.search, this.#body.element);
  }

  show(feeder, members) {
    const rank = (row) => RANKS.indexOf(row.standing ?? "computed");
    this.element.hidden = !feeder.downstream.length;
    this.#rows = feeder.downstream
      .map((each) => ({ ...members.get(each.feeder), ...each }))
      .sort((a, b) => rank(a) - rank(b));
    this.#draw();
  }

  #draw() {
    const page = this.#pager.pageOf(this.#rows, (row) => [row.feeder, row.node]);
    const counts = RANKS.map((each) => this.#rows.filter((row) => row.standing === each).length);
    const summary = RANKS.flatMap((each, at) =>
      counts[at] ? `${number(counts[at])} ${STANDINGS[each][1].toLowerCase()}` : [],
    );
    this.#body.show([page, counts, route()], () =>
      page.rows.length
        ? [
            h("p", { class: "detail" }, summary.join(" · ")),
            table("Feeders below", COLUMNS, page.rows),
            this.#pager.draw(page),
          ]
        : empty("No feeder matches."),
    );
  }
}

const COLUMNS = [
  ["Feeder", (row) => memberLink(row.feeder, row), "name"],
  ["Leaves at", (row) => feederLink(route().params.feeder, { node: row.node }, row.node)],
  [
    "At this time",
    ({ standing, exists, misfit }) => [
      standing ? standingBadge(standing) : "–",
      h("div", { class: "detail" }, exists === false ? "No such feeder is stored" : misfit),
    ],
  ],
  ["Allowance", (row) => allowanceText(row.allowance)],
];
