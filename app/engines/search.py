"""Finds the worst use of a box for one limit at a time, by climbing its AC sensitivities."""

from typing import NamedTuple

import numpy as np

from app.engines.limits import HEAD, Limits, steepest_direction
from app.network.grid import Box
from app.network.kernels import Floats, Ints, Phasors, kernel
from app.network.power_flow import (
    Circuit,
    Flow,
    magnitude,
    new_flow,
    port_powers,
    sensitivities,
    solve,
    transfer_row,
    voltage_drop,
    weighted_sum,
)

# In nominal voltages or ratings: a climb stops when the slope promises less than this.
_GAIN_MIN = 2e-6
_STEPS_MAX = 40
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
    start, use = np.full(size, np.nan), np.empty(size)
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
        # Limits that start alike usually end alike, so the last one's peak is a better start.
        if _adopt(start, uses[index]):
            _adopt(use, start)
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


@kernel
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
            if step[entry] * slope.real < 0:
                step[entry] *= -0.5
            elif step[entry] != 0:
                step[entry] *= 1.2
            else:
                room = (high[entry] if slope.real > 0 else low[entry]) - use[entry]
                step[entry] = room if slope.real != 0 else 0.0
            moved = min(max(use[entry] + step[entry], low[entry]), high[entry])
            step[entry], use[entry] = moved - use[entry], moved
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
    """Climbs again with doubtful connections at their other end, singly and in groups."""
    count, groups = len(use) - 1, len(_DOUBTFUL_COSINES)
    trial = np.empty_like(use)
    attempt = group_size = 0
    while attempt < groups + count and value < np.inf:
        if attempt < groups:
            size = _flip_doubtful(
                climber.box, use, slopes, 0, count, _DOUBTFUL_COSINES[attempt], trial
            )
            fresh, group_size = size > max(group_size, 1), size
        else:
            one = attempt - groups
            fresh = (
                _flip_doubtful(climber.box, use, slopes, one, one + 1, _DOUBTFUL_COSINES[-1], trial)
                > 0
            )
        attempt += 1
        if fresh and _most_gain(climber, use, slopes, trial) > max(worth_above - value, 0.0):
            other, other_phasor = _climb(climber, target, trial)
            if other > value + _GAIN_MIN * target.scale:
                value, phasor, attempt, group_size = other, other_phasor, 0, 0
                for entry in range(len(use)):
                    use[entry], slopes[entry] = trial[entry], climber.slopes[entry]
    return value, phasor


@kernel
def _flip_doubtful(
    box: Box, use: Floats, slopes: Phasors, first: int, end: int, cosine: float, trial: Floats
) -> int:
    """Sets `trial` to `use` with the doubtful entries of a range flipped, and counts them."""
    flipped = 0
    for entry in range(first, end):
        slope = slopes[entry]
        if box.high[entry] > box.low[entry] and abs(slope.real) < cosine * magnitude(slope):
            if not flipped:
                _adopt(trial, use)
            trial[entry] = box.low[entry] if slope.real > 0 else box.high[entry]
            flipped += 1
    return flipped


@kernel
def _most_gain(climber: _Climber, use: Floats, slopes: Phasors, trial: Floats) -> float:
    """What a move loses along the slopes, plus the most that turning the voltages gives back."""
    circuit = climber.circuit
    move = np.empty_like(use)
    for entry in range(len(use)):
        move[entry] = trial[entry] - use[entry]
    current, shift = np.empty_like(climber.flow.current), climber.flow.scratch
    port_powers(circuit, move, np.zeros(len(use)), current)
    for port in range(len(current)):
        current[port] *= circuit.port_no_load[port]
    voltage_drop(circuit, current, shift)
    gain = 0.0
    for tap, connection in enumerate(circuit.tap_connection):
        if move[connection] != 0:
            slope, moved = slopes[connection], move[connection] * circuit.tap_share[tap]
            turned = _FLIP_GAIN_ALLOWANCE * magnitude(shift[circuit.tap_port[tap]])
            gain += slope.real * moved + magnitude(slope) * abs(moved) * turned
    return gain
