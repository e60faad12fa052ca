"""Bounds on all power flows in a box of uses: the voltages, a limit's value, and its slopes.

Each is derived in docs/explanation/proof.md, under the number that its function gives.
"""

import math
from typing import NamedTuple

import numpy as np

from gridlace.engines.limits import HEAD, HIGH_VOLTAGE, LOW_VOLTAGE
from gridlace.engines.safety.points import Point, Target, adopt, middle_point, value_at
from gridlace.network.grid import Box
from gridlace.network.kernels import (
    Floats,
    Phasors,
    inner_kernel,
    kernel,
    nested_kernel,
    vector_kernel,
)
from gridlace.network.power_flow import (
    Circuit,
    Flow,
    adjoint_of,
    largest_drop,
    magnitude,
    squared,
)

# A bound is checked before it is used, so these only decide how soon one is found.
INFLATION = 1.01
GROWTHS_MAX = 40
# Covers the centre's own residual, and makes each inequality strict.
_FLOOR = 1e-7


class Enclosure(NamedTuple):
    """Each port's voltage lies within `radius` of the centre's, and in a rectangle about it."""

    exists: bool
    centre: Point
    radius: Floats
    # The rectangle's half sides, as shares of the centre's voltage.
    along: Floats
    across: Floats
    # By port: half the range of its kW, its largest kVA, and how far 1 / voltage can move.
    swing_kw: Floats
    power_kva: Floats
    inverse_shift: Floats


@kernel
def enclose(circuit: Circuit, box: Box) -> Enclosure:
    """(1)."""
    solved, middle = middle_point(circuit, box)
    centre, flow, closed = middle.use, middle.flow, False
    work = np.zeros((10, len(flow.power)))
    radius, along, across, swing_kw, power_kva, shift = (
        work[0],
        work[1],
        work[2],
        work[3],
        work[4],
        work[5],
    )
    size, linear, current, rest = work[6], work[7], work[8], work[9]
    for tap, entry in enumerate(circuit.tap_connection):
        swing_kw[circuit.tap_port[tap]] += circuit.tap_share[tap] * (
            box.high[entry] - centre[entry]
        )
    for port, power in enumerate(flow.power):
        size[port] = magnitude(flow.voltage[port])
        power_kva[port] = magnitude(complex(abs(power.real) + swing_kw[port], power.imag))
        current[port] = swing_kw[port] / size[port]
    if len(circuit.parent):
        largest_drop(circuit, current, linear)
        adopt(along, linear)
        adopt(across, linear)
    else:
        _first_order(circuit, box, flow, size, work)
    source_pu = box.high[-1] - centre[-1] + _FLOOR
    for _ in range(GROWTHS_MAX if solved else 0):
        for port in range(len(size)):
            radius[port] = INFLATION * (linear[port] + source_pu + rest[port])
            solved &= radius[port] < size[port] / 2
            shift[port] = radius[port] / (size[port] * (size[port] - radius[port]))
            current[port] = power_kva[port] * shift[port]
        largest_drop(circuit, current, rest)
        closed = solved
        for port in range(len(size)):
            closed &= linear[port] + source_pu + rest[port] < radius[port]
        if closed or not solved:
            break
    for port, voltage in enumerate(flow.voltage):
        turned = abs((voltage * circuit.port_no_load[port].conjugate()).imag) / size[port]
        along[port] = (along[port] + source_pu + rest[port]) / size[port]
        across[port] = (across[port] + source_pu * turned + _FLOOR + rest[port]) / size[port]
    return Enclosure(closed, middle, radius, along, across, swing_kw, power_kva, shift)


@vector_kernel
def _first_order(circuit: Circuit, box: Box, flow: Flow, size: Floats, out: Floats) -> None:
    """A connection's phases are summed with their signs, as they cancel in the neutral."""
    work, taps, matrix = np.zeros((4, len(size))), circuit.tap_connection, circuit.port_impedance
    for at, voltage in enumerate(flow.voltage):
        work[2, at], work[3, at] = voltage.real / size[at], voltage.imag / size[at]
    for tap, port in enumerate(circuit.tap_port):
        swing_kw = (box.high[taps[tap]] - box.low[taps[tap]]) / 2
        current = flow.voltage[port] * (circuit.tap_share[tap] * swing_kw / size[port] ** 2)
        for at in range(len(size) if swing_kw else 0):
            work[0, at] += matrix[0, port, at] * current.real - matrix[1, port, at] * current.imag
            work[1, at] += matrix[0, port, at] * current.imag + matrix[1, port, at] * current.real
        is_last = tap + 1 == len(taps) or taps[tap + 1] != taps[tap]
        for at in range(len(size) if swing_kw and is_last else 0):
            real, imaginary, work[0, at], work[1, at] = work[0, at], work[1, at], 0.0, 0.0
            out[1, at] += abs(real * work[2, at] + imaginary * work[3, at])
            out[2, at] += abs(imaginary * work[2, at] - real * work[3, at])
            out[7, at] += math.sqrt(real * real + imaginary * imaginary)


@vector_kernel
def _remainder(row: Phasors, power_kva: Floats, inverse_shift: Floats) -> float:
    total = 0.0
    for port in range(len(row)):
        total += magnitude(row[port]) * power_kva[port] * inverse_shift[port]
    return total


@inner_kernel
def value_bound(
    circuit: Circuit, box: Box, enclosure: Enclosure, target: Target, least: float
) -> tuple[float, float, float]:
    """(2), and the phasor's least and greatest angle: a current's, for values from `least`."""
    (centre, flow, unit_current), taps = enclosure.centre, circuit.tap_connection
    phasor = value_at(target, centre, flow)[1] * (1 / centre[-1] if target.kind == HEAD else 1.0)
    is_voltage, size = target.kind <= HIGH_VOLTAGE, magnitude(phasor)
    turn = target.turn * (phasor.conjugate() * (1 / size) if is_voltage else 1 + 0j)
    effect = turn * target.no_load * (box.high[-1] - centre[-1])
    along, across, effect = abs(effect.real), abs(effect.imag), 0j
    for tap, port in enumerate(circuit.tap_port):
        effect += target.row[port] * unit_current[tap]
        if tap + 1 == len(taps) or taps[tap + 1] != taps[tap]:
            effect, swing_kw = effect * turn, box.high[taps[tap]] - centre[taps[tap]]
            along, across = (
                along + abs(effect.real) * swing_kw,
                across + abs(effect.imag) * swing_kw,
            )
            effect = 0j
    rest = _remainder(target.row, enclosure.power_kva, enclosure.inverse_shift)
    if is_voltage:
        angle, spread = (
            math.atan2(phasor.imag, phasor.real),
            math.atan2(across + rest, size - along - rest),
        )
        highest = magnitude(complex(size + along, across)) + rest
        return (
            along + rest - size if target.kind == LOW_VOLTAGE else highest,
            angle - spread,
            angle + spread,
        )
    edge, factor = target.sector_edge, box.high[-1] if target.kind == HEAD else 1.0
    ahead, aside = phasor.real + along + rest, abs(phasor.imag) + across + rest
    bound = magnitude(complex(max(ahead, 0.0), aside)) / (edge.imag if edge.real < 0 else 1.0)
    if edge.real > 0:
        bound = min(bound, max(ahead, 0.0) / edge.real)
    back = _widest_angle(across + rest - phasor.imag, least / factor, bound, edge)
    return (
        bound * factor,
        -back,
        _widest_angle(across + rest + phasor.imag, least / factor, bound, edge),
    )


@inner_kernel
def _widest_angle(aside: float, least: float, most: float, edge: complex) -> float:
    """Of a phasor in its sector, between these sizes, whose imaginary part is at most `aside`."""
    sine = aside / (least if aside > 0 else most)
    return math.asin(max(sine, -1.0)) if sine < edge.imag else math.atan2(edge.imag, edge.real)


@nested_kernel
def slope_bounds(
    circuit: Circuit,
    enclosure: Enclosure,
    target: Target,
    turn: complex,
    doubt: float,
    gain: Phasors,
    gain_doubt: Floats,
) -> Floats:
    """(3): each entry's least and greatest slope, for any turn and gain within their doubts."""
    row, work = np.empty_like(gain), np.zeros((6, len(gain)))
    for port, weight in enumerate(target.row):
        row[port] = turn * weight
    adjoint, given = adjoint_of(circuit, gain, row)
    error, current, drop, size, gain_size = work[0], work[1], work[2], work[3], work[4]
    for port in range(len(row)):
        size[port], gain_size[port] = magnitude(adjoint[port]), magnitude(gain[port])
        given[port] += doubt * magnitude(target.row[port]) + _FLOOR * target.gain_min
    bounds, closed = np.zeros((2, len(enclosure.centre.use))), False
    for _ in range(GROWTHS_MAX):
        for port in range(len(row)):
            error[port] = INFLATION**3 * (given[port] + drop[port])
            current[port] = (
                size[port] * gain_doubt[port] + (gain_size[port] + gain_doubt[port]) * error[port]
            )
        largest_drop(circuit, current, drop)
        closed = True
        for port in range(len(row)):
            closed &= given[port] + drop[port] < error[port]
        if closed:
            break
    for tap, port in enumerate(circuit.tap_port):
        voltage, along, across = (
            enclosure.centre.flow.voltage[port],
            enclosure.along[port],
            enclosure.across[port],
        )
        effect, most = adjoint[port] * voltage * (1 / squared(voltage)), 1 / (1 - along)
        least = min(
            (1 + along) / ((1 + along) ** 2 + across**2),
            (1 - along) / ((1 - along) ** 2 + across**2),
        )
        spread = abs(effect.imag) * across * most**2 + (
            given[port] + drop[port]
        ) * most / magnitude(voltage)
        entry, share = circuit.tap_connection[tap], circuit.tap_share[tap]
        bounds[0, entry] += share * (min(effect.real * least, effect.real * most) - spread)
        bounds[1, entry] += share * (max(effect.real * least, effect.real * most) + spread)
    slope, spread = (turn * target.no_load).real, doubt * magnitude(target.no_load)
    for port, no_load in enumerate(circuit.port_no_load):
        slope -= (gain[port] * adjoint[port].conjugate() * no_load).real
        spread += current[port]
    bounds[0, -1], bounds[1, -1] = slope - spread, slope + spread
    for entry in range(0 if closed else bounds.shape[1]):
        bounds[0, entry], bounds[1, entry] = -np.inf, np.inf
    return bounds
