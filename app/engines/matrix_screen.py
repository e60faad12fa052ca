"""Estimates every limit of an unbalanced feeder over a box of uses, with an allowance for error.

Voltage limits share a few corners, set by the signs of their sensitivities, and each corner is
solved once. Currents are bounded from the voltages seen there.
"""

import math
from typing import NamedTuple

import numpy as np

from app.engines.limits import HEAD, HIGH_VOLTAGE, LOW_VOLTAGE, Limits
from app.network.grid import Box
from app.network.kernels import Flags, Floats, Ints, Phasors, kernel
from app.network.power_flow import (
    Circuit,
    Flow,
    magnitude,
    port_powers,
    solve,
    squared,
    weighted_sum,
)

# Shares of the voltages' swing over the corners. A slope can turn by the first, in radians; the
# second scales what other loads' reaction to a use can add; the third widens the swing itself.
_TURN_ALLOWANCE = 1.0
_REACTION_ALLOWANCE = 0.25
_SWING_ALLOWANCE = 1.5


class Corners(NamedTuple):
    """Each limit's worst corner by the no-load sensitivities."""

    # True where an entry of the use is high. The voltage limits' corners come first.
    is_high: Flags
    of_limit: Ints
    voltage_corner_count: int
    # Probes by connections: the effect of a kW, and its magnitude.
    effects: Phasors
    reach: Floats


def find_corners(effects: Phasors, limits: Limits, matrix: Floats) -> Corners:
    count = len(effects)
    is_voltage = limits.kind <= HIGH_VOLTAGE
    # With no say of its own, a use goes the way that lowers voltages, and so raises currents.
    is_high = np.where(limits.kind == HIGH_VOLTAGE, matrix[:count] > 0, matrix[count:] == 0).T
    is_high = np.column_stack([is_high, limits.kind == HIGH_VOLTAGE])
    packed = np.packbits(np.column_stack([~is_voltage, is_high]), axis=1)
    _, first, of_limit = np.unique(packed, axis=0, return_index=True, return_inverse=True)
    by_probe = np.ascontiguousarray(effects.T)
    voltage_corner_count = int(is_voltage[first].sum())
    return Corners(is_high[first], of_limit.ravel(), voltage_corner_count, by_probe, abs(by_probe))


@kernel
def screen(
    circuit: Circuit, limits: Limits, corners: Corners, box: Box, flow: Flow, voltages: Phasors
) -> tuple[bool, Floats, Floats, Phasors]:
    """Whether the corners solve; then each limit's likely value, its bound, and its phasor.

    `voltages` holds each voltage corner's last solution, to start from.
    """
    count = len(limits.kind)
    likely, bounds, phasors = np.empty(count), np.empty(count), np.empty(count, np.complex128)
    currents, use = np.empty_like(voltages), np.empty_like(box.low)
    for corner in range(len(voltages)):
        for entry in range(len(use)):
            use[entry] = box.high[entry] if corners.is_high[corner, entry] else box.low[entry]
        solved = Flow(flow.power, voltages[corner], currents[corner], flow.scratch)
        if not solve(circuit, use, box.reactive_kvar, solved):
            return False, likely, bounds, phasors
    swing, strain = _spread(circuit, voltages)

    width_kw, middle = box.high - box.low, np.empty_like(flow.power)
    port_powers(circuit, (box.high + box.low) / 2, box.reactive_kvar, middle)
    for port in range(len(middle)):
        middle[port] = middle[port].conjugate() * circuit.port_no_load[port]
    for limit, kind in enumerate(limits.kind):
        probe, turn = limits.probe[limit], limits.heading[limit].conjugate()
        if kind == LOW_VOLTAGE or kind == HIGH_VOLTAGE:
            corner, sign = corners.of_limit[limit], -1.0 if kind == LOW_VOLTAGE else 1.0
            source_pu = box.low[-1] if kind == LOW_VOLTAGE else box.high[-1]
            phasor = weighted_sum(circuit.transfer[probe], currents[corner])
            phasor += circuit.probe_no_load[probe] * source_pu
            size = magnitude(phasor)
            back = phasor.conjugate() * (sign / size)
            gain, doubt = _other_corners(
                circuit, corners, probe, corner, back, voltages[corner], width_kw, swing
            )
            phasors[limit], likely[limit] = phasor * turn, sign * size + gain
            bounds[limit] = likely[limit] + doubt
        else:
            phasor, bound = _current(circuit, corners, probe, turn, middle, width_kw, strain)
            source_pu = box.high[-1] if kind == HEAD else 1.0
            phasors[limit] = phasor
            likely[limit] = bounds[limit] = bound * source_pu
    return True, likely, bounds, phasors


@kernel
def _spread(circuit: Circuit, voltages: Phasors) -> tuple[Floats, Floats]:
    """Per port: how far its voltage moves, and how far its current strays from the no-load one."""
    ports = len(circuit.port_no_load)
    swing, strain = np.zeros(ports), np.zeros(ports)
    for port in range(ports):
        for voltage in voltages[:, port]:
            swing[port] = max(swing[port], squared(voltage - voltages[0, port]))
            stray = squared(voltage - circuit.port_no_load[port]) / squared(voltage)
            strain[port] = max(strain[port], stray)
        swing[port] = _SWING_ALLOWANCE * math.sqrt(swing[port])
        strain[port] = _SWING_ALLOWANCE * math.sqrt(strain[port])
    return swing, strain


@kernel
def _other_corners(
    circuit: Circuit,
    corners: Corners,
    probe: int,
    corner: int,
    back: complex,
    voltage: Phasors,
    width_kw: Floats,
    swing: Floats,
) -> tuple[float, float]:
    """What flipping uses would add by their direct effect, and what more it could."""
    gain = doubt = 0.0
    row, is_high, reach = circuit.transfer[probe], corners.is_high[corner], corners.reach[probe]
    taps, tap = len(circuit.tap_port), 0
    while tap < taps:
        connection, slope, turning = circuit.tap_connection[tap], 0.0, 0.0
        while tap < taps and circuit.tap_connection[tap] == connection:
            port = circuit.tap_port[tap]
            slope += circuit.tap_share[tap] * (back * row[port] * voltage[port]).real
            turning = max(turning, swing[port])
            tap += 1
        uphill = -slope if is_high[connection] else slope
        turning *= reach[connection]
        gain += width_kw[connection] * max(uphill, 0.0)
        turned = min(max(uphill + _TURN_ALLOWANCE * turning, 0.0), _TURN_ALLOWANCE * turning)
        doubt += width_kw[connection] * (turned + _REACTION_ALLOWANCE * turning)
    return gain, doubt


@kernel
def _current(
    circuit: Circuit,
    corners: Corners,
    probe: int,
    turn: complex,
    middle: Phasors,
    width_kw: Floats,
    strain: Floats,
) -> tuple[complex, float]:
    """A current at no-load voltages in its worst corner, and a bound on it at the real ones."""
    row = circuit.transfer[probe]
    centre = weighted_sum(row, middle) * turn
    along = across = error = 0.0
    for connection, effect in enumerate(corners.effects[probe]):
        seen = effect * turn
        along += abs(seen.real) * width_kw[connection] / 2
        across += abs(seen.imag) * width_kw[connection] / 2
    for tap, port in enumerate(circuit.tap_port):
        if row[port] != 0:
            moved_kw = circuit.tap_share[tap] * width_kw[circuit.tap_connection[tap]] / 2
            error += magnitude(row[port]) * (magnitude(middle[port]) + moved_kw) * strain[port]
    farthest = complex(max(centre.real + along, 0.0), abs(centre.imag) + across)
    return centre + along, magnitude(farthest) + error
