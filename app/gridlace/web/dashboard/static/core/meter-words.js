// What the meters say, in plain words.

import { HOUR_MS, moment, ms, number, percent } from "./format.js";

// Customers' meters commonly report a day late.
const RECENT_MS = 48 * HOUR_MS;

export const EXPLANATIONS = {
  model: ["Wrong model", "The model gave a milder value for these very powers."],
  breach: ["Customer's breach", "It would have held if customers had kept to their limits."],
  forecast: ["Forecast missed", "Loads or the source voltage were not as the envelopes assumed."],
  base: ["Base load", "It would have been passed with no envelope used."],
};

export function meterName({ connection, node, phase }) {
  return (connection || `Monitor at ${node}`) + (phase ? `, phase ${phase.toUpperCase()}` : "");
}

export function violationValue({ kind, value, limit }, feeder) {
  if (kind !== "voltage") return [percent(value), "of its rating"];
  const pu = number(value / feeder.nominal_phase_voltage_v, 3);
  return [`${number(value, 1)} V`, `${pu} pu, limit ${number(limit, 1)} V`];
}

/** `level` is "ok" only if recent readings bear the model out, and null if they cannot tell. */
export function metersVerdict({ meters, attention, downstream_count: below }, now = Date.now()) {
  if (below) return { level: null, text: "Not judged", detail: "it feeds others" };
  if (!meters) return { level: null, text: "No readings", detail: "" };
  const detail = `read to ${moment(meters.judged_until)}`;
  const has = (kind) => attention.some((each) => each.kind === kind);
  const verdict = (level, text) => ({ level, text, detail });
  if (has("limit_passed")) return verdict("alarm", "Limit passed");
  if (has("model_misfit")) return verdict("alarm", "Model does not fit");
  if (meters.breaching_count)
    return verdict("warning", `${number(meters.breaching_count)} in breach`);
  if (meters.violation_count) return verdict("warning", "Limit passed lately");
  if (ms(now) - ms(meters.judged_until) > RECENT_MS) return verdict(null, "No recent readings");
  return meters.model_fits ? verdict("ok", "Model fits") : verdict(null, "Too few voltages");
}
