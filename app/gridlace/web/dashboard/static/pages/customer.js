// Why is this customer limited?

import { ApiError, getAll, Memo } from "../core/api.js";
import { h, Region } from "../core/dom.js";
import {
  capitalised,
  counted,
  envelopeKw,
  iso,
  limitKw,
  ms,
  seconds,
  timeSpan,
  powerKw,
} from "../core/format.js";
import { wiringText } from "../core/phases.js";
import { link, linkWithin, route } from "../core/route.js";
import {
  capsText,
  DIRECTIONS,
  limitRange,
  limits,
  shortCause,
  spellSentence,
} from "../core/words.js";
import { TimeChart } from "../parts/chart.js";
import { FeederFrame } from "../parts/feeder-frame.js";
import { feederLink, linkedCause, placeOf } from "../parts/network.js";
import { pickTime } from "../parts/time-bar.js";
import { card, empty, notice, table } from "../parts/widgets.js";

const SIGNS = { import: 1, export: -1 };
const ON_DIAGRAM = ["voltage", "transformer", "line"];

export function customerPage({ params: { feeder, connection = "" } }) {
  const frame = new FeederFrame({ feeder, connection });
  const chart = new TimeChart(pickTime);
  const reasons = new Region("div", { class: "pair even" });
  const [remarks, spellTables] = [
    new Region("div", { class: "stack" }),
    new Region("div", { class: "pair even" }),
  ];
  const terms = new Region("dl", { class: "facts row" });
  const backstop = new Region("div", { class: "stack" });
  const history = new Memo();

  async function refresh({ signal, fresh }) {
    const data = await frame.load({ signal, fresh });
    const query = { feeder, connection, ...data.span, limit: 10_000 };
    const load = () =>
      Promise.all([getAll("envelopes", query, signal), getAll("readings", query, signal)]);
    const [envelopes, measured] = (await history.get(query, load, fresh)).map((page) =>
      page.items.map(timed),
    );
    const readings = measured.filter((each) => each.p_kw != null);
    const site = data.feeder.connections.find((each) => each.id === connection);
    if (!site && !envelopes.length)
      throw new ApiError(`Feeder "${feeder}" has no connection "${connection}".`, 404);
    const { at } = data.time;
    const current = envelopes.find((each) => each.start <= at && at < each.end);
    const spells = Object.fromEntries(DIRECTIONS.map((side) => [side, spellsOf(envelopes, side)]));
    frame.show(data);
    reasons.show([current, spells, site, route()], () =>
      DIRECTIONS.map((side) => drawReason(side, current, spells[side], site, at)),
    );
    backstop.show(
      current?.backstop,
      () =>
        current?.backstop &&
        notice("notice", `An override holds its ${capsText(current.backstop)}.`),
    );
    terms.show(site, () => site && drawTerms(site, data.feeder));
    chart.show(envelopeChart(data.time, envelopes, readings));
    remarks.show(readings, () => drawRemarks(readings, data.feeder));
    spellTables.show([spells, current], () =>
      DIRECTIONS.filter(
        (side) => !site?.participating || limits(site, side) || spells[side].length,
      ).map((side) => drawSpells(side, spells[side], connection, at)),
    );
  }

  const day = card("Envelope through the day", terms.element, chart.element, remarks.element);
  return {
    title: connection,
    element: h(
      "div",
      {},
      frame.elements,
      backstop.element,
      reasons.element,
      day,
      spellTables.element,
    ),
    refresh,
  };
}

function timed(item) {
  return { ...item, start: ms(item.start), end: ms(item.start) + item.duration_s * 1000 };
}

/** Unbroken runs of envelopes that one limit holds. */
function spellsOf(envelopes, side) {
  const spells = [];
  for (const { start, end, [`${side}_kw`]: kw, [`${side}_limited_by`]: limitedBy } of envelopes) {
    if (kw === null) continue;
    const last = spells.at(-1);
    if (last?.end === start && shortCause(last.limitedBy) === shortCause(limitedBy)) {
      Object.assign(last, {
        end,
        leastKw: Math.min(last.leastKw, kw),
        mostKw: Math.max(last.mostKw, kw),
      });
    } else {
      spells.push({ start, end, limitedBy, leastKw: kw, mostKw: kw });
    }
  }
  return spells;
}

function drawReason(side, current, spells, site, at) {
  const spell = spells.find((each) => each.start <= at && at < each.end);
  const firmKw = site && limits(site, side) ? site[`${side}_firm_kw`] : null;
  const isFree = !spell && site?.participating && firmKw === null;
  let sentence = `No envelope is in force, so ${side} falls back to its firm limit of ${limitKw(firmKw)}.`;
  if (spell) sentence = spellSentence(side, spell, at);
  else if (isFree)
    sentence = `Its gateway limits ${site.directions} only, so ${side} gets no envelope and never counts as a breach.`;
  else if (firmKw === null) sentence = "This connection does not take part, and gets no envelope.";
  const isHeld = (each) => each.limitedBy.kind !== "connection_max";
  const next = spell && !isHeld(spell) && spells.find((each) => each.start > at && isHeld(each));
  return h(
    "section",
    { class: `card reason ${side}`, "aria-label": `${capitalised(side)} limit` },
    h("h2", {}, `${capitalised(side)} limit`),
    h(
      "p",
      { class: "value" },
      isFree ? envelopeKw(null) : limitKw(current?.[`${side}_kw`] ?? firmKw),
    ),
    h("p", { class: "sentence" }, sentence),
    next && h("p", { class: "detail" }, `Next: ${spellSentence(side, next, at)}`),
    spell && evidence(spell.limitedBy),
  );
}

function evidence({ kind, element, feeder }) {
  if (kind === "override")
    return h(
      "a",
      { href: link("overrides", { feeder: route().params.feeder }) },
      "See the override",
    );
  return (
    ON_DIAGRAM.includes(kind) &&
    feederLink(
      feeder ?? route().params.feeder,
      placeOf({ kind, element }),
      `See it on the diagram${feeder ? ` of ${feeder}` : ""}`,
    )
  );
}

function drawTerms(site, feeder) {
  const fact = (term, value) => h("div", {}, h("dt", {}, term), h("dd", {}, value));
  const most = (side) =>
    site[`${side}_max_kw`] == null ? "none" : limitKw(site[`${side}_max_kw`]);
  return [
    fact("Node", site.node),
    feeder.model === "unbalanced" && fact("Phase", wiringText(site)),
    site.aggregator && fact("Aggregator", site.aggregator),
    DIRECTIONS.map((side) => limits(site, side) && fact(`Maximum ${side}`, most(side))),
    site.participating &&
      fact(
        "Without contact",
        feeder.lease_s
          ? `firm limits after ${seconds(feeder.lease_s)}`
          : "no lease, so it keeps what it holds",
      ),
  ];
}

function envelopeChart({ from, to, at }, envelopes, readings) {
  const limitedIn = (side) => envelopes.filter((each) => each[`${side}_kw`] !== null);
  const steps = (side, field) =>
    limitedIn(side).map(({ start, end, [field]: kw }) => ({
      start,
      end,
      value: SIGNS[side] * kw,
      text: limitKw(kw),
    }));
  const dots = (items) =>
    items.map(({ start, end, p_kw: value }) => ({ start, end, value, text: powerKw(value) }));
  const breaches = readings.filter((each) => each.breach);
  const series = [
    ...DIRECTIONS.filter((side) => !envelopes.length || limitedIn(side).length).flatMap((side) => [
      {
        label: capitalised(side),
        tone: side,
        toZero: true,
        filled: side === "import" ? "up" : "down",
        steps: steps(side, `${side}_kw`),
      },
      {
        label: `Firm ${side}`,
        tone: side,
        dash: [5, 4],
        width: 1.25,
        steps: steps(side, `${side}_firm_kw`),
      },
    ]),
    readings.length > 0 && { label: "Reading", tone: "text", dots: 5, steps: dots(readings) },
    breaches.length > 0 && { label: "Breach", tone: "alarm", dots: 10, steps: dots(breaches) },
  ];
  return {
    label: "The import and export limits, firm limits and meter readings through the day",
    from,
    to,
    at,
    series: series.filter(Boolean),
  };
}

function drawRemarks(readings, feeder) {
  const breaches = readings.filter((each) => each.breach);
  if (breaches.length) {
    const worst = breaches.reduce((a, b) => (b.excess_kw > a.excess_kw ? b : a));
    const detail = `The worst passed the ${worst.breach} limit by ${limitKw(worst.excess_kw)}, from ${timeSpan(worst.start, worst.end)}.`;
    // An envelope that was issued afterwards is drawn, but could not be obeyed.
    const onFirm = breaches.filter((each) => each.in_force === "firm").length;
    const unserved = onFirm
      ? ` For ${onFirm} of them no envelope was being served, so the firm limit applied.`
      : "";
    return notice(
      "warning",
      `${counted(breaches.length, "reading")} broke the limit that was served at the time. ${detail}${unserved}`,
    );
  }
  const added =
    feeder.basis === "flexible"
      ? " These limits bound power added to the base load, so a meter cannot show a breach."
      : "";
  return h(
    "p",
    { class: "detail" },
    (readings.length
      ? `${counted(readings.length, "reading")}, no breach found.`
      : "No meter readings in this period.") + added,
  );
}

function drawSpells(side, spells, connection, at) {
  const title = `${capitalised(side)}, period by period`;
  const columns = [
    [
      "Period",
      (spell) =>
        h(
          "a",
          { href: linkWithin("customer", { connection, at: iso(spell.start) }) },
          timeSpan(spell.start, spell.end, at),
        ),
    ],
    ["Limit", (spell) => limitRange(spell), "number"],
    ["Held by", (spell) => linkedCause(spell.limitedBy)],
  ];
  const mark = (spell) => (spell.start <= at && at < spell.end ? "current" : null);
  return card(
    title,
    null,
    spells.length
      ? table(`${capitalised(side)} periods`, columns, spells, mark)
      : empty("No envelopes in this period."),
  );
}
