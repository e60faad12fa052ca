// Voltage against electrical distance, along every branch: one chart for each phase.

import { h, replace } from "../core/dom.js";
import { number, perUnit, volts } from "../core/format.js";
import { across, legTitle } from "../core/phases.js";
import { axis, caption, Plot, strokeLines, swatch } from "./chart.js";

const CURVES = [
  { field: "max_pu", label: "Highest", tone: "export", width: 1.75 },
  { field: "base_pu", label: "No envelope used", tone: "muted", dash: [2, 2] },
  { field: "min_pu", label: "Lowest", tone: "import", width: 1.75 },
];

export class VoltageProfile {
  #charts = h("div", { class: "phases" });
  #plots = new Map();
  #view = null;

  constructor(onSelect) {
    this.onSelect = onSelect;
    const key = h(
      "div",
      { class: "legend" },
      CURVES.map((curve) => h("span", {}, swatch(curve), curve.label)),
    );
    this.element = h("div", {}, key, this.#charts);
  }

  show(view, selected) {
    this.selected = selected;
    if (view === this.#view) return this.#plots.forEach((plot) => plot.redraw());
    this.#view = view;
    const nodes = [...view.profiles.values()];
    const phases = [
      ...new Set(nodes.flatMap((node) => node.voltages.map((each) => each.phase))),
    ].sort((a, b) => a.length - b.length || a.localeCompare(b));
    if (JSON.stringify(phases) !== JSON.stringify([...this.#plots.keys()])) {
      this.#plots = new Map(
        phases.map((phase) => [phase, new Plot(phases.length > 1 ? 258 : 280)]),
      );
      replace(
        this.#charts,
        [...this.#plots].map(([phase, plot]) =>
          h("div", {}, phase && h("h3", {}, legTitle(phase)), plot.element),
        ),
      );
    }
    const range = rangeOf(nodes, view.feeder);
    for (const [phase, plot] of this.#plots) {
      const points = pointsOf(nodes, phase);
      const [least, most] = extremes([...points.values()]);
      plot.show(`Voltage from ${perUnit(least)} to ${perUnit(most)}`, () =>
        this.#describe(points, range),
      );
    }
  }

  #describe(points, range) {
    const options = {
      padding: [8, 10, 0, 0],
      scales: { x: { time: false, range: range.ohm }, y: { range: range.pu } },
      axes: [
        axis({ label: "Ω from the source", size: 26, space: 44 }),
        axis({
          size: 40,
          values: (_, all) => all.map((value) => number(value, 2)),
          incrs: [0.01, 0.02, 0.05, 0.1, 0.2, 0.5],
        }),
      ],
      series: [{}, { paths: () => null, points: { show: false } }],
      hooks: {
        draw: [(plot) => this.#paint(plot, points, range)],
        ready: [
          (plot) =>
            plot.over.addEventListener("click", () => this.onSelect(nearest(plot, points).name)),
        ],
      },
    };
    return [options, [range.ohm, range.pu]];
  }

  #paint(plot, points, { ohm: [, farthest] }) {
    const { voltage_min_pu: floor, voltage_max_pu: ceiling } = this.#view.feeder;
    const { phase } = points.values().next().value;
    const seen = across(this.#view.feeder, phase);
    for (const limit of [floor, ceiling]) {
      strokeLines(plot, [[0, limit, farthest, limit]], { tone: "alarm", dash: [6, 4] });
      caption(plot, `${volts(limit, seen)} V, ${perUnit(limit)}`, 0, limit, {
        below: limit === floor,
      });
    }
    const fed = [...points.values()].filter((point) => points.has(point.parent));
    for (const curve of CURVES) {
      const line = (point, above = points.get(point.parent)) => [
        above.ohm,
        above[curve.field],
        point.ohm,
        point[curve.field],
      ];
      strokeLines(
        plot,
        fed.map((point) => line(point)),
        curve,
      );
    }
    // A voltage between two phases is known only where a connection uses it.
    const lone = phase?.length === 2 ? [...points.values()] : [];
    for (const curve of CURVES) {
      const stem = (point) => [point.ohm, point.base_pu, point.ohm, point[curve.field]];
      strokeLines(plot, lone.map(stem), curve);
    }
    const chosen = points.get(this.selected);
    if (!chosen) return;
    const dot = (pu) => [chosen.ohm, pu, chosen.ohm + farthest / 1e4, pu];
    strokeLines(plot, [[chosen.ohm, chosen.min_pu, chosen.ohm, chosen.max_pu]], { tone: "text" });
    strokeLines(plot, [dot(chosen.min_pu), dot(chosen.max_pu)], { tone: "text", width: 7 });
  }
}

function pointsOf(nodes, phase) {
  return new Map(
    nodes.flatMap(({ node: name, parent, path_resistance_ohm: ohm, voltages }) =>
      voltages
        .filter((each) => each.phase === phase)
        .map((each) => [name, { name, parent, ohm, ...each }]),
    ),
  );
}

function extremes(voltages) {
  return voltages.reduce(
    ([least, most], each) => [Math.min(least, each.min_pu), Math.max(most, each.max_pu)],
    [Infinity, 0],
  );
}

function rangeOf(nodes, feeder) {
  const band = { min_pu: feeder.voltage_min_pu, max_pu: feeder.voltage_max_pu };
  const [least, most] = extremes([band, ...nodes.flatMap((node) => node.voltages)]);
  const margin = (most - least) * 0.12;
  const farthest = nodes.reduce((ohm, node) => Math.max(ohm, node.path_resistance_ohm), 0);
  return { ohm: [0, farthest * 1.03 || 0.01], pu: [least - margin, most + margin] };
}

function nearest(plot, points) {
  const distance = (point) =>
    Math.min(
      ...CURVES.map(({ field }) =>
        Math.hypot(
          plot.valToPos(point.ohm, "x") - plot.cursor.left,
          plot.valToPos(point[field], "y") - plot.cursor.top,
        ),
      ),
    );
  return [...points.values()].reduce((a, b) => (distance(b) < distance(a) ? b : a));
}
