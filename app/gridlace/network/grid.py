"""A feeder compiled to arrays, and an interval as the range of uses on it."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from operator import itemgetter
from typing import Literal, NamedTuple

import numpy as np

from gridlace.network.documents.feeder import Connection, Feeder, Leg
from gridlace.network.documents.fields import Load
from gridlace.network.documents.state import Interval
from gridlace.network.kernels import Floats, Ints, Phasors, kernel
from gridlace.network.power_flow import Circuit

Phase = Literal[Leg, "n"]

_NO_LOAD = Load(p_kw=None, q_kvar=0, p_error_kw=0)


class Probe(NamedTuple):
    """A voltage or current that has a limit."""

    kind: Literal["voltage", "line", "transformer"]
    element: str
    # The position in the `Topology` of the node, or of the node that the line feeds.
    node: int
    phase: Phase | None
    # In kVA at nominal voltage; a voltage has the band instead. Infinite where no limit holds.
    rating_kva: float

    @property
    def name(self) -> tuple[str, str, str | None]:
        return self.kind, self.element, self.phase


class Folds(NamedTuple):
    """The spans of line whose inner nodes have no probe, for bounding those nodes' voltages."""

    # By span and conductor, then by port: the size of the current that a unit current causes.
    currents: Floats
    # By span and phase: the probes at its two ends, or -1.
    ends: Ints
    # By span, phase and conductor: how far a unit current takes an inner node off the straight
    # line between the ends, and the ends apart.
    sizes: Floats

    def allowances_pu(
        self, port_current: Floats, probe_count: int, voltage_min_pu: float
    ) -> Floats:
        """By probe: how far the inner nodes beside it can lie below, and above, both their ends."""
        carried = np.einsum("cp,p->c", self.currents, port_current).reshape(-1, 1, 4)
        stray, apart = (self.sizes * carried).sum(axis=-1)
        allowances = np.zeros((2, probe_count + 1))
        for side, extra in enumerate((stray + apart**2 / (7 * voltage_min_pu), stray)):
            np.maximum.at(allowances[side], self.ends, extra[..., None])
        return allowances[:, :-1]


@dataclass(frozen=True)
class Roster:
    """A feeder's connections, in the engines' order."""

    feeder: Feeder
    # Sorted by id, so that not even rounding depends on the order of the input.
    connections: list[Connection]

    @cached_property
    def participants(self) -> Ints:
        """Where each of `Feeder.participants` stands in `connections`."""
        position = {connection.id: index for index, connection in enumerate(self.connections)}
        return np.array([position[each.id] for each in self.feeder.participants], np.int64)

    def envelopes_kw(self, import_w: Sequence[int], export_w: Sequence[int]) -> Floats:
        """From watts by participant to the engines' order."""
        envelopes_kw = np.zeros((2, len(self.connections)))
        envelopes_kw[:, self.participants] = np.array([import_w, export_w]) / 1000
        return envelopes_kw

    @cached_property
    def counted(self) -> list[int]:
        """The connections whose own power is in the base case, and not within their envelope."""
        counts = map(self.feeder.needs_own_power, self.connections)
        return [index for index, is_counted in enumerate(counts) if is_counted]

    @cached_property
    def limited_one_way(self) -> tuple[Ints, Ints]:
        """The `site`-basis participants that limit only their import, and only their export."""
        at_meter = self.feeder.basis == "site"
        ways = np.array([each.participating and each.directions for each in self.connections], str)
        return np.flatnonzero(at_meter & (ways == "import")), np.flatnonzero(
            at_meter & (ways == "export")
        )

    @cached_property
    def ids_and_assumed_loads(self) -> tuple[list[str], list[Load]]:
        connections = self.connections
        return [each.id for each in connections], [
            each.assumed_load or _NO_LOAD for each in connections
        ]


@dataclass(frozen=True)
class Grid(Roster):
    circuit: Circuit
    probes: list[Probe]
    # The unit phasor of each probe's phase.
    probe_heading: Phasors
    path_resistance_ohm: Floats
    folds: Folds | None = None


class Box(NamedTuple):
    """Every use between `low` and `high`: kW by connection, then the source voltage."""

    low: Floats
    high: Floats
    reactive_kvar: Floats

    def widened(self, envelopes_kw: Floats) -> "Box":
        """The uses that imports (row 0) and exports (row 1) add."""
        return Box(*_widened(self.low, self.high, envelopes_kw), self.reactive_kvar)


@kernel
def _widened(low: Floats, high: Floats, envelopes_kw: Floats) -> tuple[Floats, Floats]:
    low, high = low.copy(), high.copy()
    for connection in range(len(low) - 1):
        high[connection] += envelopes_kw[0, connection]
        low[connection] -= envelopes_kw[1, connection]
    return low, high


def sorted_connections(feeder: Feeder) -> list[Connection]:
    return sorted(feeder.connections, key=lambda connection: connection.id)


def base_box(grid: Roster, interval: Interval) -> Box:
    """The uses with no envelope: the forecast and its error. The state must fit the feeder."""
    source = grid.feeder.source
    source_pu, error_pu = interval.source_voltage_pu, interval.source_voltage_error_pu
    source_pu = source.voltage_pu if source_pu is None else source_pu
    error_pu = source.voltage_error_pu if error_pu is None else error_pu
    loads = list(map(interval.loads.get, *grid.ids_and_assumed_loads))
    low, high = np.zeros(len(loads) + 1), np.zeros(len(loads) + 1)
    low[-1], high[-1] = source_pu - error_pu, source_pu + error_pu
    if counted := [loads[index] for index in grid.counted]:
        active_kw = np.array([load["p_kw"] for load in counted], np.float64)
        if np.isnan(active_kw).any():
            raise ValueError("the state was not checked against this feeder")
        error_kw = np.array([load["p_error_kw"] for load in counted])
        low[grid.counted], high[grid.counted] = active_kw - error_kw, active_kw + error_kw
    # The envelope covers its side of zero, and the load only what lies on the other.
    importers, exporters = grid.limited_one_way
    if len(importers) or len(exporters):
        low[importers], high[importers] = np.minimum(low[importers], 0), 0
        low[exporters], high[exporters] = 0, np.maximum(high[exporters], 0)
    return Box(low, high, np.fromiter(map(itemgetter("q_kvar"), loads), np.float64, len(loads)))
