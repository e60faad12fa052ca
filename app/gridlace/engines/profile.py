"""Voltages and loadings node by node, for people to look at. Nothing is certified by these."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import cast

import numpy as np

from gridlace.engines.lace.rows import build_rows
from gridlace.engines.limits import HIGH_VOLTAGE
from gridlace.engines.safety.worst_case import WorstCase
from gridlace.network import unbalanced
from gridlace.network.documents.feeder import Feeder
from gridlace.network.documents.results import NodeProfile, PhaseVoltage
from gridlace.network.documents.state import Interval
from gridlace.network.documents.topology import Topology, build_topology
from gridlace.network.grid import Box, Grid, base_box
from gridlace.network.power_flow import new_flow, probe_phasors, solve

# A node's name, and its phase on an unbalanced feeder.
Place = tuple[str, str | None]

# Limits nearer than this are searched; the rest are estimated.
_VOLTAGE_NEAR_PU = 0.003
_LOADING_NEAR = 0.8
# Up to this many ports it is cheap to search every limit.
_FEW_PORTS = 150


def _middle_voltages_pu(grid: Grid, box: Box) -> dict[Place, float] | None:
    use, flow = (box.low + box.high) / 2, new_flow(grid.circuit)
    if not solve(grid.circuit, use, box.reactive_kvar, flow):
        return None
    if grid.feeder.model == "unbalanced":
        return unbalanced.all_voltages_pu(grid.feeder, flow.current, use[-1])
    sizes = abs(probe_phasors(grid.circuit, flow.current, use[-1])).tolist()
    probes = zip(grid.probes, sizes, strict=True)
    return {(probe.element, None): size for probe, size in probes if probe.kind == "voltage"}


def node_profiles(
    feeder: Feeder,
    topology: Topology,
    voltages: Mapping[str, list[PhaseVoltage]],
    loadings: Mapping[int, float],
) -> list[NodeProfile]:
    path_ohm = _path_resistances_ohm(feeder, topology)
    return [
        NodeProfile(
            node=name,
            parent=topology.nodes[topology.parent[node]] if node else None,
            lines=[feeder.lines[at].name for at in topology.feeding_lines[node]],
            path_resistance_ohm=path_ohm[node],
            voltages=voltages[name],
            loading_max=round(loadings[node], 4) if node in loadings else None,
        )
        for node, name in enumerate(topology.nodes)
    ]


def _path_resistances_ohm(feeder: Feeder, topology: Topology) -> list[float]:
    path_ohm = [0.0]
    for above, positions in zip(topology.parent[1:], topology.feeding_lines[1:], strict=True):
        ohms = [feeder.lines[position].resistance_ohm for position in positions]
        joint_ohm = 1 / sum(1 / each for each in ohms) if all(ohms) else 0.0
        path_ohm.append(path_ohm[above] + joint_ohm)
    return path_ohm


class Profiler:
    """A checked feeder, compiled. Not for use by two threads at once."""

    def __init__(self, feeder: Feeder) -> None:
        self._feeder, self._rows = feeder, build_rows(feeder)
        self.size_bytes = self._rows.size_bytes
        self._topology = topology = build_topology(feeder)
        self._runs = [[node] for node in range(1, len(topology.nodes))]
        if feeder.model == "unbalanced":
            self._runs = unbalanced.runs_of(feeder, topology)
        self._path_ohm = _path_resistances_ohm(feeder, topology)

    def profile(
        self, interval: Interval, import_w: Sequence[int], export_w: Sequence[int]
    ) -> list[NodeProfile] | None:
        """Every node, parents first. The envelopes are in the order of `Feeder.participants`."""
        grid, topology = self._rows.grid, self._topology
        envelopes_kw = grid.envelopes_kw(import_w, export_w)
        box = base_box(grid, interval)
        base_pu = _middle_voltages_pu(grid, box)
        extremes = self._extremes(box.widened(envelopes_kw))
        if base_pu is None or extremes is None:
            return None
        ranges_pu, loadings = extremes
        voltages: dict[str, list[PhaseVoltage]] = defaultdict(list)
        self._fill_in(ranges_pu, base_pu, (box.low[-1], box.high[-1]))
        for place, own_pu in base_pu.items():
            low_pu, high_pu = ranges_pu[place]
            rounded = np.round([own_pu, min(low_pu, own_pu), max(high_pu, own_pu)], 5).tolist()
            fields = dict(zip(("base_pu", "min_pu", "max_pu"), rounded, strict=True))
            voltages[place[0]].append(PhaseVoltage.model_validate({"phase": place[1], **fields}))
        return node_profiles(self._feeder, topology, voltages, loadings)

    def _extremes(
        self, box: Box
    ) -> tuple[dict[Place, tuple[float, float]], dict[int, float]] | None:
        """The watched voltages' ranges, and the loading of each node's rated lines."""
        limits, probes = self._rows.limits, self._rows.grid.probes
        is_voltage = limits.kind <= HIGH_VOLTAGE
        near = np.where(is_voltage, limits.allowed - _VOLTAGE_NEAR_PU, _LOADING_NEAR * limits.scale)
        if len(self._rows.grid.circuit.port_no_load) <= _FEW_PORTS:
            near = np.where(np.isfinite(near), -limits.scale * 2, near)
        worst = WorstCase(self._rows.grid, limits).certify(box, near, near, insist=False)
        if worst is None:
            return None
        sizes, largest = abs(worst.phasors), np.zeros(len(probes))
        np.maximum.at(largest, limits.probe, sizes)
        ranges_pu: dict[Place, tuple[float, float]] = {}
        loadings = {node: 0.0 for node in range(len(self._path_ohm)) if self._ampacity_a(node)}
        for probe, least, most in zip(
            probes, worst.values.tolist(), largest.tolist(), strict=False
        ):
            if probe.kind == "voltage":
                ranges_pu[probe.element, probe.phase] = -least, most
            elif math.isfinite(probe.rating_kva):
                loadings[probe.node] = max(loadings.get(probe.node, 0), most / probe.rating_kva)
        for run in self._runs:
            rated = [node for node in run if node in loadings]
            amperes = max((loadings[node] * self._ampacity_a(node) for node in rated), default=0)
            loadings.update((node, amperes / self._ampacity_a(node)) for node in rated)
        return ranges_pu, loadings

    def _ampacity_a(self, node: int) -> float:
        lines = (self._feeder.lines[position] for position in self._topology.feeding_lines[node])
        return sum(line.ampacity_a or 0 for line in lines)

    def _fill_in(
        self,
        ranges_pu: dict[Place, tuple[float, float]],
        base_pu: dict[Place, float],
        source_pu: tuple[float, float],
    ) -> None:
        """Gives the nodes that were folded away a range between their neighbours'."""
        topology, path_ohm = self._topology, self._path_ohm
        next_watched = {}
        watched = {name for name, _ in ranges_pu}
        for run in self._runs:
            for node in reversed(run):
                if topology.nodes[node] in watched:
                    below = node
                next_watched[node] = below
        for name, phase in base_pu:
            node = topology.index_of[name]
            if node == 0:
                ranges_pu[name, phase] = source_pu
            elif (name, phase) not in ranges_pu:
                above, below = topology.parent[node], next_watched.get(node, topology.parent[node])
                start, end = (
                    np.array(ranges_pu[topology.nodes[at], phase]) for at in (above, below)
                )
                span_ohm = path_ohm[below] - path_ohm[above]
                share = (path_ohm[node] - path_ohm[above]) / span_ohm if span_ohm else 0.0
                ranges_pu[name, phase] = cast(
                    tuple[float, float], tuple(start + share * (end - start))
                )
