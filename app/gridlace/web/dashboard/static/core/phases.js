// Phases, and the voltages between two of them, which the API names "ab", "bc" and "ca".

const USUAL_ANGLES_DEGREE = { a: 0, b: -120, c: 120 };

export const PAIRS = ["ab", "bc", "ca"];

/** "A", or "A–B" between two. */
export const legName = (leg) => [...leg.toUpperCase()].join("–");
export const legTitle = (leg) => `${leg.length > 1 ? "Phases" : "Phase"} ${legName(leg)}`;

/** How a connection is wired. */
export function wiringText({ phases, wiring }) {
  if (wiring !== "delta") return phases.toUpperCase();
  return phases.length === 2 ? legName(phases) : "ABC, delta";
}

/** The feeder as seen across a leg, for turning per unit into volts. */
export function across(feeder, leg) {
  if (leg?.length !== 2) return feeder;
  const { phases, angles_degree: angles } = feeder.source;
  const [first, second] = [...leg].map(
    (phase) => angles?.[phases.indexOf(phase)] ?? USUAL_ANGLES_DEGREE[phase],
  );
  const size = 2 * Math.abs(Math.sin(((first - second) * Math.PI) / 360));
  return { ...feeder, nominal_phase_voltage_v: size * feeder.nominal_phase_voltage_v };
}
