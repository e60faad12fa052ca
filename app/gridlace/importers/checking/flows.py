"""A feeder document solved by our own power flow, and read out at every node and line."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gridlace.importers.reference import Place
from gridlace.network.balanced import compile_balanced
from gridlace.network.conductors import ConductorSystem
from gridlace.network.documents.feeder import Feeder, legs
from gridlace.network.documents.topology import build_topology
from gridlace.network.documents.wiring import conductors_at_nodes
from gridlace.network.kernels import Floats, Phasors
from gridlace.network.power_flow import Flow, new_flow, probe_phasors, solve
from gridlace.network.unbalanced import compile_unbalanced

# Up to this many responses are worked out once and kept, which saves a solve for each use.
_KEPT_MAX = 20_000


class Use(NamedTuple):
    # In the order of `Flows.connections`.
    power_kva: Phasors
    source_pu: float


class Readout(NamedTuple):
    # In the order of `Flows.places`.
    voltages_pu: Floats
    # In the fullest conductor of each of the document's lines.
    currents_a: Floats


class Flows:
    """The engines watch only the limits that cover the rest. This leaves none out."""

    def __init__(self, feeder: Feeder) -> None:
        self.feeder, self.topology = feeder, build_topology(feeder)
        by_phase = feeder.model == "unbalanced"
        self.grid = (compile_unbalanced if by_phase else compile_balanced)(feeder)
        self.connections = self.grid.connections
        self._system = system = ConductorSystem(feeder, self.topology)
        # A balanced feeder is read on its first phase.
        present = conductors_at_nodes(feeder, self.topology)
        terminals = [
            (node, phase)
            for node in range(1, len(present))
            for phase in (sorted(present[node] - {"n"}) if by_phase else "a")
        ]
        self._taps = [
            (self.topology.index_of[each.node], leg)
            for each in self.connections
            for leg in (legs(each) if by_phase else "a")
        ]
        terminals += sorted({(node, leg) for node, leg in self._taps if node and len(leg) > 1})
        self.places: list[Place] = [
            (self.topology.nodes[node], phase if by_phase else None) for node, phase in terminals
        ]
        no_load = {leg: feeder.source.no_load(leg) for leg in {leg for _, leg in terminals}}
        no_load_pu = np.array([no_load[leg] for _, leg in terminals])
        self._headings = no_load_pu / abs(no_load_pu)
        # What is 1 pu at each place.
        self.bases_v: Floats = abs(no_load_pu) * feeder.nominal_phase_voltage_v
        conductors = [(each.conductors or "abc") if by_phase else "a" for each in feeder.lines]
        self._line_starts = np.cumsum([0, *map(len, conductors[:-1])])
        self._readings = [system.across(*each) for each in terminals] + [
            system.line_current(at, each) for at, own in enumerate(conductors) for each in own
        ]
        self._kept: Phasors | None = None
        if len(self._readings) * len(self._taps) <= _KEPT_MAX:
            self._kept = self._responses(np.eye(len(self._taps), dtype=np.complex128))

    def probe_sizes(self, use: Use) -> Floats | None:
        """For each of the grid's probes. None where there is no solution."""
        if (flow := self._solved(use)) is None:
            return None
        return np.abs(probe_phasors(self.grid.circuit, flow.current, use.source_pu))

    def read(self, uses: Sequence[Use]) -> list[Readout | None]:
        """None for a use that has no solution."""
        circuit, nominal_v = self.grid.circuit, self.feeder.nominal_phase_voltage_v
        phase_count = 3 if self.feeder.model == "balanced" else 1
        flows = [self._solved(use) for use in uses]
        drawn_a = np.zeros((len(self._taps), len(uses)), np.complex128)
        for at, (use, flow) in enumerate(zip(uses, flows, strict=True)):
            if flow is not None:
                power_va = use.power_kva[circuit.tap_connection] * circuit.tap_share * 1000
                volts = flow.voltage[circuit.tap_port] * nominal_v
                drawn_a[:, at] = np.conj(power_va / phase_count / volts)
        responses = (self._responses(drawn_a) if self._kept is None else self._kept @ drawn_a).T
        count = len(self.places)
        return [
            Readout(
                abs(self._headings * use.source_pu + response[:count] / nominal_v),
                np.maximum.reduceat(abs(response[count:]), self._line_starts),
            )
            if flow is not None
            else None
            for use, flow, response in zip(uses, flows, responses, strict=True)
        ]

    def _responses(self, drawn_a: Phasors) -> Phasors:
        return self._system.responses(self._readings, self._taps, drawn_a)

    def _solved(self, use: Use) -> Flow | None:
        flow, entries = new_flow(self.grid.circuit), np.append(use.power_kva.real, use.source_pu)
        return flow if solve(self.grid.circuit, entries, use.power_kva.imag.copy(), flow) else None
