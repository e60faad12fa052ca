"""OpenDSS as the judge of its own model: any step of the day again, with more power drawn."""

from collections import defaultdict
from itertools import product
from typing import NamedTuple

import numpy as np
from opendssdirect import DSSException

from gridlace.importers.model import PHASES, Network
from gridlace.importers.opendss.devices import Placed, neutral_buses
from gridlace.importers.opendss.elements import (
    Circuit,
    Element,
    conductor_at,
    is_phase,
    phasors,
    scripts_bus,
)
from gridlace.importers.opendss.script.syntax import Parameter
from gridlace.importers.reference import Added, Place, Rated, Reference, Solution
from gridlace.network.documents.feeder import legs_of
from gridlace.network.kernels import Floats, Phasors

_PREFIX = "gridlace_trial"


class Gauge(NamedTuple):
    """A rating, and where its current flows."""

    rated: Rated
    element: Element
    rating_a: float
    # None for every conductor at every terminal; else the phases at this one.
    terminal: int | None = None


class Step(NamedTuple):
    """As the day's run solved it."""

    hour: float
    # At each node.
    voltages_v: Phasors
    load_share: float
    # Of each device.
    power_kva: list[complex]


class Replay:
    def __init__(
        self,
        circuit: Circuit,
        network: Network,
        devices: list[Placed],
        gauges: list[Gauge],
        steps: list[Step],
    ) -> None:
        self._engine, self._gauges, self._steps = circuit.engine, gauges, steps
        self._nodes = circuit.node_list()
        with_neutral = neutral_buses(network)
        phase_at: dict[Place, int] = {}
        neutral_at: dict[str, int] = {}
        for at, (bus, node) in enumerate(self._nodes):
            if is_phase(label := circuit.labels.get((bus, node), node)):
                phase_at[bus, conductor_at(label)] = at
            elif bus in with_neutral:
                neutral_at[bus] = at
        # Earth follows the last node.
        self._ends_at: dict[Place, tuple[int, int]] = {
            (bus, phase): (at, neutral_at.get(bus, len(self._nodes)))
            for (bus, phase), at in phase_at.items()
        }
        if delta_buses := [each.bus for each in devices if each.wiring == "delta"]:
            heads = [e.low_bus for e in network.transformers] + [e.bus for e in network.supplies]
            for bus, leg in product(dict.fromkeys(delta_buses + heads), legs_of(PHASES, "delta")):
                if all((bus, phase) in phase_at for phase in leg):
                    self._ends_at[bus, leg] = phase_at[bus, leg[0]], phase_at[bus, leg[1]]
        self._ends = np.array(list(self._ends_at.values())).T
        # What these hold at the end of the day is not what they held at a step.
        self._storing = [
            (at, each)
            for at, each in enumerate(devices)
            if each.element.kind == "storage" or "usefuel" in each.element.given()
        ]
        for _, each in self._storing:
            each.element.disable()
        self._loads: dict[Place, str] = {}
        self._drawing: set[Place] = set()
        self._order: list[int] = []
        self._engine.Text.Command(f"new growthshape.{_PREFIX} npts=1 year=[0] mult=[1]")
        self._conductors, self._starts = self._gauged_conductors()
        self._ratings_a = np.array([each.rating_a for each in gauges])

    @property
    def reference(self) -> Reference:
        rated = [each.rated for each in self._gauges]
        return Reference("OpenDSS", list(self._ends_at), rated, self._solve)

    def _solve(self, index: int, added: Added) -> Solution | None:
        engine, step = self._engine, self._steps[index]
        if not added:
            unknown = np.full(len(self._gauges), np.nan)
            return Solution(self._across_v(step.voltages_v), unknown, unknown, step.load_share)
        drawn_kva = defaultdict(complex, added)
        for at, each in self._storing:
            for leg in (own := legs_of(each.phases, each.wiring)):
                drawn_kva[each.bus, leg] += step.power_kva[at] / len(own)
        self._draw(drawn_kva)
        engine.Solution.DblHour(step.hour)
        engine.YMatrix.SolutionInitialized(False)
        try:
            engine.Solution.SolveSnap()
        except DSSException:
            return None
        if not engine.Solution.Converged():
            return None
        currents_a: Floats = np.abs(phasors(engine.PDElements.AllCurrents()))[self._conductors]
        currents_a = np.maximum.reduceat(currents_a, self._starts) if self._gauges else currents_a
        return Solution(
            self._across_v(self._voltages_v()), currents_a / self._ratings_a, currents_a
        )

    def _draw(self, drawn_kva: Added) -> None:
        engine = self._engine
        if fresh := [place for place in drawn_kva if place not in self._loads]:
            for bus, leg in fresh:
                ends = self._ends_at[bus, leg]
                node, other = (self._nodes[at][1] if at < len(self._nodes) else 0 for at in ends)
                name = self._loads[bus, leg] = f"{_PREFIX}_{len(self._loads)}"
                wiring = Parameter("bus1", f"{scripts_bus(bus)}.{node}.{other}", '"')
                # Rated far too high, it adds no admittance that would slow the iteration.
                engine.Text.Command(
                    f"new load.{name} {wiring} phases=1 kv=1000 kw=0 kvar=0 "
                    f"status=fixed growth={_PREFIX} vminpu=0 vlowpu=0 vmaxpu=1e6"
                )
            engine.Solution.BuildYMatrix(2, True)
            self._order = self._node_order()
        for place in self._drawing | drawn_kva.keys():
            power_kva = drawn_kva.get(place, 0j)
            engine.Loads.Name(self._loads[place])
            engine.Loads.kW(power_kva.real)
            engine.Loads.kvar(power_kva.imag)
        self._drawing = set(drawn_kva)

    def _node_order(self) -> list[int]:
        """Where the day's nodes stand now. One that only a disabled device had is gone."""
        now = {name: at for at, name in enumerate(self._engine.Circuit.AllNodeNames())}
        return [now.get(f"{scripts_bus(bus)}.{node}", -1) for bus, node in self._nodes]

    def _voltages_v(self) -> Phasors:
        return np.append(phasors(self._engine.Circuit.AllBusVolts()), 0)[self._order]

    def _across_v(self, voltages_v: Phasors) -> Floats:
        phase_v, neutral_v = np.append(voltages_v, 0)[self._ends]
        return np.asarray(abs(phase_v - neutral_v), np.float64)

    def _gauged_conductors(self) -> tuple[list[int], list[int]]:
        """Their places among all elements' currents, and where each gauge's begin."""
        every = self._engine.PDElements
        widths = np.array(every.AllNumConductors(), np.int64)
        sizes = widths * np.array(every.AllNumTerminals(), np.int64)
        layout = zip(np.cumsum(sizes) - sizes, sizes, widths, strict=True)
        by_name = dict(zip(map(str.lower, every.AllNames()), layout, strict=False))
        conductors: list[int] = []
        starts = []
        for gauge in self._gauges:
            first, count, width = by_name[gauge.element.full_name]
            if gauge.terminal is not None:
                first, count = first + gauge.terminal * width, gauge.element.phase_count
            starts.append(len(conductors))
            conductors += range(first, first + count)
        return conductors, starts
