// The figures of one period, at the top of a feeder's page.

import { h } from "../core/dom.js";
import {
  capitalised,
  counted,
  percent,
  perUnitRange,
  timeSpan,
  voltRange,
} from "../core/format.js";
import { linkWithin } from "../core/route.js";
import {
  DIRECTIONS,
  ENGINES,
  POLICIES,
  proofText,
  releasedKw,
  riskText,
  sourceLoading,
} from "../core/words.js";
import { bindingText } from "./network.js";
import { badge, tile } from "./widgets.js";

/** A certificate is only as good as the model, so it never stands without the meters' word. */
function safetyBadge({ safe }, meters) {
  if (!safe) return badge("alarm", "Not safe");
  if (meters.level === "ok") return badge("ok", "Certified safe");
  return meters.level
    ? badge("warning", "Meters disagree")
    : h("span", { class: "badge" }, "Safe on the model");
}

export function drawTiles(period, feeder, meters) {
  const { certificate, engine, policy, forecast } = period.result;
  const { voltage_min_pu: leastPu, voltage_max_pu: mostPu } = certificate;
  const assurance = [
    certificate.safe && proofText(certificate),
    forecast && `risk ${riskText(forecast.risk)}`,
  ];
  const hasEnvelopes = feeder.connections.some((each) => each.participating);
  const metered = `Meters: ${meters.text.toLowerCase()}`;
  const source = sourceLoading(certificate, feeder);
  const method = [ENGINES[engine], POLICIES[policy].toLowerCase(), `run ${period.run}`]
    .filter(Boolean)
    .join(" · ");
  const lines = certificate.line_loading_max
    ? h("div", {}, `Lines ${percent(certificate.line_loading_max)}`)
    : "";
  return [
    feeder.downstream.length > 0 &&
      !hasEnvelopes &&
      tile(
        "Feeds",
        counted(feeder.downstream.length, "feeder"),
        "None of its own connections takes an envelope",
        "double",
      ),
    (hasEnvelopes || !feeder.downstream.length ? DIRECTIONS : []).map((side) =>
      tile(
        `${capitalised(side)} released`,
        releasedKw(period.result, side, period[`${side}_kw`]),
        bindingText(period[`${side}_limit`]),
        side,
      ),
    ),
    tile("Worst voltage", voltRange(leastPu, mostPu, feeder), [
      h("div", {}, perUnitRange(leastPu, mostPu)),
      `Allowed ${voltRange(feeder.voltage_min_pu, feeder.voltage_max_pu, feeder)}`,
    ]),
    tile("Worst source loading", source.share, [source.amount, lines]),
    tile(timeSpan(period.start, period.end, period.start), safetyBadge(certificate, meters), [
      h(
        "div",
        {},
        feeder.downstream.length ? metered : h("a", { href: linkWithin("meters") }, metered),
      ),
      h("div", {}, assurance.filter(Boolean).join(" · ")),
      method,
    ]),
  ];
}
