"""Finds the worst use of a box for one limit at a time, by climbing its AC sensitivities."""

from typing import NamedTuple

import numpy as np

from app.engines.limits import HEAD, HIGH_VOLTAGE, Limits, steepest_direction
from app.network.grid import Box
from app.network.kernels import Floats, Ints, Phasors, inner_kernel, kernel
from app.network.power_flow import (
    Circuit,
    Flow,
    magnitude,
    new_flow,
    sensitivities,
    solve,
    squared,
    transfer_row,
    voltage_drop,
    weighted_sum,
)

# In nominal voltages or ratings: a climb stops when the slope promises less than this.
_GAIN_MIN = 2e-6
_STEPS_MAX = 60
# A use whose effect is nearly at right angles to the limit can change sides as voltages turn.
# Groups of them, up to each of these cosines, are tried at their other end.
_DOUBTFUL_COSINES = (0.02, 0.05, 0.1, 0.2, 0.35, 0.6)
_FLIP_GAIN_ALLOWANCE = 2.5


class _Climber(NamedTuple):
    circuit: Circuit
    box: Box
    flow: Flow
    # The use that `flow` solves, and the limit's slopes there.
    solved_use: Floats
    slopes: Phasors


class _Target(NamedTuple):
    kind: int
    heading: complex
    sector_edge: complex
    scale: float
    no_load: complex
    row: Phasors


@kernel
def search(
    circuit: Circuit, limits: Limits, box: Box, chosen: Ints, uses: Floats, flip_above: Floats
) -> tuple[Floats, Phasors]:
    """The worst value and phasor of each chosen limit; infinite where a use has no solution.

    Starts from each row of `uses` and leaves the limit's slopes at its worst use there. Other
    peaks than the nearest are looked for where they could pass the limit's `flip_above`.
    """
    size = len(box.low)
    slopes = np.empty(size, np.complex128)
    climber = _Climber(circuit, box, new_flow(circuit), np.full(size, np.nan), slopes)
    values, phasors = np.empty(len(chosen)), np.empty(len(chosen), np.complex128)
    start, use, last_kind = np.full(size, np.nan), np.empty(size), -1
    for index, limit in enumerate(chosen):
        probe = limits.probe[limit]
        target = _Target(
            limits.kind[limit],
            limits.heading[limit],
            limits.sector_edge[limit],
            limits.scale[limit],
            circuit.probe_no_load[probe],
            transfer_row(circuit, probe),
        )
        # Voltages that start alike usually end alike, so the last one's peak is a better start.
        if _adopt(start, uses[index]) or target.kind > HIGH_VOLTAGE or target.kind != last_kind:
            _adopt(use, start)
        last_kind = target.kind
        value, phasor = _climb(climber, target, use)
        peak_slopes = slopes.copy()
        if flip_above[index] < np.inf:
            value, phasor = _flip(
                climber, target, use, peak_slopes, value, phasor, flip_above[index]
            )
        values[index], phasors[index] = value, phasor
        for entry in range(size):
            uses[index, entry] = peak_slopes[entry].real
    return values, phasors


@inner_kernel
def _adopt(target: Floats, source: Floats) -> bool:
    """Copies `source` into `target`; true if they differed."""
    differed = False
    for entry in range(len(source)):
        differed |= target[entry] != source[entry]
        target[entry] = source[entry]
    return differed


@kernel
def _measure(climber: _Climber, target: _Target, use: Floats) -> tuple[float, complex]:
    circuit, flow, slopes = climber.circuit, climber.flow, climber.slopes
    if _adopt(climber.solved_use, use) and not solve(circuit, use, climber.box.reactive_kvar, flow):
        climber.solved_use[0] = np.nan
        slopes[:] = 0
        return np.inf, 0j
    source_pu = use[-1]
    turn = target.heading.conjugate() * (source_pu if target.kind == HEAD else 1.0)
    phasor = turn * (target.no_load * source_pu + weighted_sum(target.row, flow.current))
    back = steepest_direction(target.kind, target.sector_edge, phasor).conjugate()
    value = (phasor * back).real
    sensitivities(circuit, flow, target.row, turn * back, slopes)
    slopes[-1] += value / source_pu if target.kind == HEAD else (target.no_load * turn * back).real
    return value, phasor


@kernel
def _climb(climber: _Climber, target: _Target, use: Floats) -> tuple[float, complex]:
    """Moves each entry of `use` uphill, at first all the way, halving its step when it turns."""
    low, high = climber.box.low, climber.box.high
    step = np.zeros(len(use))
    best, best_phasor, ceiling = -np.inf, 0j, np.inf
    for _ in range(_STEPS_MAX):
        value, phasor = _measure(climber, target, use)
        if value > best:
            best, best_phasor = value, phasor
        gain = 0.0
        for entry, slope in enumerate(climber.slopes):
            gain += slope.real * ((high[entry] if slope.real > 0 else low[entry]) - use[entry])
        if gain <= _GAIN_MIN * target.scale:
            return best, best_phasor
        ceiling = min(ceiling, value + gain)
        for entry, slope in enumerate(climber.slopes):
            if step[entry] == 0:
                room = (high[entry] if slope.real > 0 else low[entry]) - use[entry]
                step[entry] = np.sign(slope.real * room**2) * (high[entry] - low[entry])
            elif step[entry] * slope.real < 0:
                step[entry] *= -0.5
            elif low[entry] < use[entry] < high[entry]:
                step[entry] *= 1.2
            use[entry] = min(max(use[entry] + step[entry], low[entry]), high[entry])
    # Only a peak inside the box takes this long, and a tangent lies above such a peak.
    if ceiling > best and best != 0:
        return ceiling, best_phasor * (ceiling / best)
    return best, best_phasor


@kernel
def _flip(
    climber: _Climber,
    target: _Target,
    use: Floats,
    slopes: Phasors,
    value: float,
    phasor: complex,
    worth_above: float,
) -> tuple[float, complex]:
    """Climbs again with doubtful connections at their other end, in groups and singly."""
    low, high, circuit = climber.box.low, climber.box.high, climber.circuit
    count, groups = len(use) - 1, len(_DOUBTFUL_COSINES)
    move, trial = np.zeros(len(use)), np.empty_like(use)
    attempt = group_size = 0
    while attempt < groups + count and value < np.inf:
        entry, gain, needed = attempt - groups, 0.0, max(worth_above - value, 0.0)
        if entry < 0:
            size = _move_doubtful(climber.box, use, slopes, _DOUBTFUL_COSINES[attempt], move)
            if size > max(group_size, 1):
                gain, group_size = _most_gain(climber, slopes, move), size
        else:
            moved = (low[entry] if slopes[entry].real > 0 else high[entry]) - use[entry]
            gain = _gain(slopes[entry], moved, circuit.path_impedance[entry] * abs(moved))
            if gain > needed:
                move[:] = 0
                move[entry] = moved
        attempt += 1
        if gain > needed:
            for entry in range(len(use)):
                trial[entry] = use[entry] + move[entry]
            other, other_phasor = _climb(climber, target, trial)
            if other > value + _GAIN_MIN * target.scale:
                value, phasor, attempt, group_size = other, other_phasor, 0, 0
                for entry in range(len(use)):
                    use[entry], slopes[entry] = trial[entry], climber.slopes[entry]
    return value, phasor


@inner_kernel
def _move_doubtful(box: Box, use: Floats, slopes: Phasors, cosine: float, move: Floats) -> int:
    """Sets `move` to take each doubtful connection to its other end, and counts them."""
    moved = 0
    for entry in range(len(use) - 1):
        slope, move[entry] = slopes[entry], 0.0
        if slope.real**2 < cosine**2 * squared(slope):
            move[entry] = (box.low[entry] if slope.real > 0 else box.high[entry]) - use[entry]
            moved += move[entry] != 0
    return moved


@inner_kernel
def _gain(slope: complex, moved_kw: float, shift_pu: float) -> float:
    """What a move loses along its slope, plus the most that its shift of voltage gives back."""
    return (
        slope.real * moved_kw + _FLIP_GAIN_ALLOWANCE * magnitude(slope) * abs(moved_kw) * shift_pu
    )


@kernel
def _most_gain(climber: _Climber, slopes: Phasors, move: Floats) -> float:
    circuit, shift = climber.circuit, climber.flow.scratch
    current = np.zeros(len(shift), np.complex128)
    for tap, port in enumerate(circuit.tap_port):
        moved_kw = move[circuit.tap_connection[tap]] * circuit.tap_share[tap]
        current[port] += moved_kw * circuit.port_no_load[port]
    voltage_drop(circuit, current, shift)
    gain = 0.0
    for tap, connection in enumerate(circuit.tap_connection):
        if move[connection] != 0:
            moved_kw = move[connection] * circuit.tap_share[tap]
            gain += _gain(slopes[connection], moved_kw, magnitude(shift[circuit.tap_port[tap]]))
    return gain
