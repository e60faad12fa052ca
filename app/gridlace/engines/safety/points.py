"""One use in a box with its power flow, and one limit's value there."""

from typing import NamedTuple

import numpy as np

from gridlace.engines.limits import HEAD, HIGH_VOLTAGE, Limits, steepest_direction
from gridlace.network.grid import Box
from gridlace.network.kernels import Floats, Phasors, inner_kernel, nested_kernel
from gridlace.network.power_flow import (
    Circuit,
    Flow,
    new_flow,
    port_powers,
    solve,
    squared,
    transfer_row,
    weighted_sum,
)

# A climb stops when its next step promises less: a hundredth of the contract's tolerances.
_GAIN_MIN_PU, _GAIN_MIN_OF_RATING = 1e-6, 1e-5


class Point(NamedTuple):
    """A use and its power flow."""

    use: Floats
    flow: Flow
    # By tap: the current that a kW more of its connection draws.
    unit_current: Phasors


class Target(NamedTuple):
    """One limit. From its heading, its probe is `turn * (no_load * source + row . current)`."""

    kind: int
    turn: complex
    sector_edge: complex
    gain_min: float
    no_load: complex
    row: Phasors


@inner_kernel
def gain_min(limits: Limits, limit: int) -> float:
    is_voltage = limits.kind[limit] <= HIGH_VOLTAGE
    return _GAIN_MIN_PU if is_voltage else _GAIN_MIN_OF_RATING * float(limits.scale[limit])


@nested_kernel
def target_of(circuit: Circuit, limits: Limits, limit: int) -> Target:
    probe, turn = limits.probe[limit], limits.heading[limit].conjugate()
    no_load, row = (
        circuit.probe_no_load[probe],
        transfer_row(circuit, probe) if len(circuit.parent) else circuit.transfer[probe],
    )
    return Target(
        limits.kind[limit], turn, limits.sector_edge[limit], gain_min(limits, limit), no_load, row
    )


@inner_kernel
def adopt(target: Floats, source: Floats) -> None:
    """Numba's own copying of a slice is slow, to compile and to run."""
    for entry in range(len(source)):
        target[entry] = source[entry]


@inner_kernel
def _set_currents(circuit: Circuit, point: Point) -> None:
    for tap, port in enumerate(circuit.tap_port):
        voltage = point.flow.voltage[port]
        point.unit_current[tap] = voltage * (circuit.tap_share[tap] / squared(voltage))


@inner_kernel
def _set_use(box: Box, point: Point, shares: Floats) -> None:
    for entry, share in enumerate(shares):
        low, high = box.low[entry], box.high[entry]
        point.use[entry] = min(max((1 - share) * low + share * high, low), high)


@nested_kernel
def move_to(circuit: Circuit, box: Box, point: Point, shares: Floats) -> bool:
    """Shares run from each entry's low end (0) to its high end (1). False if unsolved."""
    _set_use(box, point, shares)
    solved = solve(circuit, point.use, box.reactive_kvar, point.flow)
    _set_currents(circuit, point)
    return solved


@nested_kernel
def place_at(circuit: Circuit, box: Box, point: Point, shares: Floats, voltage: Phasors) -> None:
    """Takes these voltages for the solution, which is not exact enough for a proof."""
    _set_use(box, point, shares)
    flow = point.flow
    port_powers(circuit, point.use, box.reactive_kvar, flow.power)
    for port, at in enumerate(voltage):
        flow.voltage[port] = at
        flow.current[port] = flow.power[port].conjugate() * at * (1 / squared(at))
    _set_currents(circuit, point)


@inner_kernel
def shares_of(box: Box, use: Floats, shares: Floats) -> bool:
    """Those of the nearest use in the box. True if that is the use itself."""
    is_inside = True
    for entry, at in enumerate(use):
        low, high = box.low[entry], box.high[entry]
        is_inside &= low <= at <= high
        shares[entry] = min(max((at - low) / (high - low), 0.0), 1.0) if high > low else 0.5
    return is_inside


@nested_kernel
def middle_point(circuit: Circuit, box: Box) -> tuple[bool, Point]:
    size, taps = len(box.low), len(circuit.tap_port)
    point = Point(np.empty(size), new_flow(circuit), np.empty(taps, np.complex128))
    return move_to(circuit, box, point, np.full(size, 0.5)), point


@inner_kernel
def value_at(target: Target, use: Floats, flow: Flow) -> tuple[float, complex, complex]:
    """The limit's value, its phasor, and the unit phasor along which the value grows."""
    phasor = target.turn * (target.no_load * use[-1] + weighted_sum(target.row, flow.current))
    phasor *= use[-1] if target.kind == HEAD else 1.0
    direction = steepest_direction(target.kind, target.sector_edge, phasor)
    return (phasor * direction.conjugate()).real, phasor, direction
