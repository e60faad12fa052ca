"""A feeder compiled to arrays, and an interval as the range of uses on it."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

from app.network.feeder import Connection, Feeder
from app.network.fields import Load
from app.network.kernels import Floats, Ints, Phasors
from app.network.power_flow import Circuit
from app.network.state import Interval

Phase = Literal["a", "b", "c", "n"]

_NO_LOAD = Load()


class Probe(NamedTuple):
    """A voltage or current that has a limit."""

    kind: Literal["voltage", "line", "transformer"]
    element: str
    # The position in the `Topology` of the node, or of the node that the line feeds.
    node: int
    phase: Phase | None
    # In kVA at nominal voltage; a voltage has the band instead. Infinite where no limit holds.
    rating_kva: float


@dataclass(frozen=True)
class Grid:
    feeder: Feeder
    # Sorted by id, so that not even rounding depends on the order of the input.
    connections: list[Connection]
    circuit: Circuit
    probes: list[Probe]
    # The unit phasor of each probe's phase.
    probe_heading: Phasors
    path_resistance_ohm: Floats

    @cached_property
    def participants(self) -> Ints:
        """Where each of `Feeder.participants` stands in `connections`."""
        position = {connection.id: index for index, connection in enumerate(self.connections)}
        return np.array([position[each.id] for each in self.feeder.participants], np.int64)

    @cached_property
    def metered(self) -> Ints:
        """The connections whose own power is within their envelope, and so not in the base case."""
        return np.flatnonzero([not self.feeder.counts_own_power(each) for each in self.connections])

    @cached_property
    def assumed_loads(self) -> list[tuple[str, Load]]:
        return [(each.id, each.assumed_load or _NO_LOAD) for each in self.connections]


class Box(NamedTuple):
    """Every use between `low` and `high`: kW by connection, then the source voltage."""

    low: Floats
    high: Floats
    reactive_kvar: Floats

    def widened(self, envelopes_kw: Floats) -> "Box":
        """The uses that imports (row 0) and exports (row 1) add."""
        low, high = self.low.copy(), self.high.copy()
        high[:-1] += envelopes_kw[0]
        low[:-1] -= envelopes_kw[1]
        return Box(low, high, self.reactive_kvar)


def sorted_connections(feeder: Feeder) -> list[Connection]:
    return sorted(feeder.connections, key=lambda connection: connection.id)


def base_box(grid: Grid, interval: Interval) -> Box:
    """The uses with no envelope: the forecast and its error. The state must fit the feeder."""
    source, given = grid.feeder.source, interval.loads.get
    source_pu, error_pu = interval.source_voltage_pu, interval.source_voltage_error_pu
    source_pu = source.voltage_pu if source_pu is None else source_pu
    error_pu = source.voltage_error_pu if error_pu is None else error_pu
    loads = [given(name, assumed) for name, assumed in grid.assumed_loads]
    active_kw = np.array([*(load.p_kw for load in loads), source_pu], np.float64)
    error = np.array([*(load.p_error_kw for load in loads), error_pu])
    active_kw[grid.metered], error[grid.metered] = 0, 0
    if np.isnan(active_kw).any():
        raise ValueError("the state was not checked against this feeder")
    return Box(
        active_kw - error, active_kw + error, np.array([load.q_kvar for load in loads], np.float64)
    )
