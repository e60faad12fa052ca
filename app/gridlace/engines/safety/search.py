"""Looks for each limit's worst use by climbing. What it finds is real, but it may not find all."""

from typing import NamedTuple

import numpy as np

from gridlace.engines.limits import HEAD, HIGH_VOLTAGE, Limits, steepest_direction
from gridlace.engines.safety.climbing import Climbs, climb, new_climbs
from gridlace.engines.safety.points import (
    Point,
    Target,
    adopt,
    gain_min,
    middle_point,
    move_to,
    place_at,
    shares_of,
    target_of,
    value_at,
)
from gridlace.network.grid import Box
from gridlace.network.kernels import Floats, Ints, Phasors, inner_kernel, kernel, nested_kernel
from gridlace.network.power_flow import Circuit


class Findings(NamedTuple):
    """By limit: the worst value found, and its phasor. Then the latest peaks, to start from."""

    values: Floats
    phasors: Phasors
    # The peaks' limits, or -1, and last the count of peaks so far.
    peak_limit: Ints
    # From each entry's low end (0) to its high end (1), so that they carry over to other boxes.
    peak_shares: Floats


@inner_kernel
def peak_of(found: Findings, limit: int) -> int:
    for slot in range(min(len(found.peak_shares), found.peak_limit[-1])):
        if found.peak_limit[slot] == limit:
            return slot
    return -1


@nested_kernel
def record(found: Findings, box: Box, point: Point, target: Target, limit: int) -> None:
    """Keeps the point as the limit's peak, unless a higher one is known."""
    value, phasor, _ = value_at(target, point.use, point.flow)
    if value < found.values[limit]:
        return
    found.values[limit], found.phasors[limit], slot = value, phasor, peak_of(found, limit)
    if slot < 0:
        slot = found.peak_limit[-1] % len(found.peak_shares)
        found.peak_limit[slot], found.peak_limit[-1] = limit, found.peak_limit[-1] + 1
    shares_of(box, point.use, found.peak_shares[slot])


@inner_kernel
def _extrapolate(
    circuit: Circuit, box: Box, point: Point, target: Target, feedback: Floats, work: Floats
) -> tuple[float, complex, float]:
    """A limit's value and phasor at the corner that looks worst from the point, and their gain.

    The slopes are each use's direct effect, and `feedback`. Leaves them in `work`.
    """
    here, phasor, direction = value_at(target, point.use, point.flow)
    back = direction.conjugate() if target.kind <= HIGH_VOLTAGE else 1 + 0j
    turn, gain = target.turn * (point.use[-1] if target.kind == HEAD else 1.0), 0.0
    use, taps, ports, effect, moved = point.use, circuit.tap_connection, circuit.tap_port, 0j, 0j
    back *= turn
    for tap in range(len(taps)):
        effect += target.row[np.uint64(ports[tap])] * point.unit_current[tap]
        if tap + 1 == len(taps) or taps[tap + 1] != taps[tap]:
            entry = np.uint64(taps[tap])
            work[entry] = slope = (effect * back).real + feedback[entry]
            # Written with no branch to mispredict.
            move = (slope > 0) * (box.high[entry] - use[entry])
            move += (slope < 0) * (box.low[entry] - use[entry])
            gain += slope * move
            moved, effect = moved + complex(effect.real * move, effect.imag * move), 0j
    phasor += moved * turn
    work[-1] = 1.0 if target.kind == HIGH_VOLTAGE else -1.0
    if target.kind <= HIGH_VOLTAGE:
        gain += abs((box.high[-1] if target.kind == HIGH_VOLTAGE else box.low[-1]) - use[-1])
        return here + gain, abs(here + gain) + 0j, gain
    value = (phasor * steepest_direction(target.kind, target.sector_edge, phasor).conjugate()).real
    return value, phasor, abs(value - here)


@inner_kernel
def _aim(box: Box, point: Point, slopes: Floats, limit: int, climbs: Climbs, job: int) -> None:
    """Starts a climb at the corner that the slopes favour."""
    climbs.limit[job], shares = limit, climbs.shares[job]
    shares_of(box, point.use, shares)
    for entry, slope in enumerate(slopes):
        shares[entry] = 1.0 if slope > 0 else 0.0 if slope < 0 else shares[entry]


@nested_kernel
def climb_one(circuit: Circuit, limits: Limits, box: Box, point: Point, climbs: Climbs) -> bool:
    """Makes the first climb, and leaves the point solved exactly at its peak."""
    if not climb(circuit, limits, box, climbs, 1, 0.0):
        return False
    place_at(circuit, box, point, climbs.shares[0], climbs.voltage[0])
    return move_to(circuit, box, point, climbs.shares[0])


@nested_kernel
def aim_at_peak(
    circuit: Circuit,
    limits: Limits,
    box: Box,
    point: Point,
    limit: int,
    found: Findings,
    climbs: Climbs,
) -> bool:
    """Starts the first climb at the limit's last peak, and is true, or else at a likely corner."""
    slot, work = peak_of(found, limit), np.zeros((2, len(box.low)))
    if slot >= 0:
        climbs.limit[0] = limit
        adopt(climbs.shares[0], found.peak_shares[slot])
    else:
        _extrapolate(circuit, box, point, target_of(circuit, limits, limit), work[0], work[1])
        _aim(box, point, work[1], limit, climbs, 0)
    return slot >= 0


@kernel
def climb_groups(
    circuit: Circuit,
    limits: Limits,
    box: Box,
    chosen: Ints,
    firsts: Ints,
    marks: Floats,
    roughness: float,
    band_pu: float,
    found: Findings,
) -> bool:
    """Climbs each group's known peaks or its worst limit, then those that may pass their marks.

    The rest are extrapolated from the nearest peak in their group, with the gain as their doubt.
    One is left so if that is under `roughness` times its excess. The groups go side by side,
    in waves. `chosen` is sorted by group, and `firsts` has where each begins and the last ends.
    """
    (solved, point), work = middle_point(circuit, box), np.zeros((3, len(box.low)))
    values, doubts = np.full(len(marks), -np.inf), np.full(len(marks), np.inf)
    phasors, (direct, feedback, none) = (
        np.zeros(len(marks), np.complex128),
        (work[0], work[1], work[2]),
    )
    room = 2 * min(len(chosen), len(found.peak_shares) + len(firsts))
    done, due = new_climbs(circuit, box, room, True), new_climbs(circuit, box, room, True)
    made, is_first = 0, True
    while solved and (is_first or made):
        job = count = 0
        for group in range(len(firsts) - 1):
            members, had = chosen[firsts[group] : firsts[group + 1]], count
            for limit in members:
                slot = peak_of(found, limit) if is_first else -1
                if slot >= 0:
                    due.limit[count], count, doubts[limit] = limit, count + 1, 0.0
                    adopt(due.shares[count - 1], found.peak_shares[slot])
            is_unseen, next_limit = is_first and count == had, -1
            while is_unseen or (
                job < made and limits.group[done.limit[job]] == limits.group[members[0]]
            ):
                feedback[:] = 0
                if not is_unseen:
                    limit = done.limit[job]
                    target = target_of(circuit, limits, limit)
                    place_at(circuit, box, point, done.shares[job], done.voltage[job])
                    record(found, box, point, target, limit)
                    promised = _extrapolate(circuit, box, point, target, none, direct)[0]
                    for entry in range(len(feedback) if target.kind <= HIGH_VOLTAGE else 0):
                        feedback[entry] = done.slopes[job, entry] - direct[entry]
                    # A current that was small can peak on its reactive part, away from its corner.
                    is_retried = target.kind > HIGH_VOLTAGE and values[limit] < np.inf
                    if is_retried and promised > done.value[job] + target.gain_min:
                        _aim(box, point, direct, limit, due, count)
                        count += 1
                    values[limit], job = np.inf, job + 1
                next_limit, worst = -1, -np.inf
                for limit in members:
                    least, mark = gain_min(limits, limit), marks[limit]
                    if not _is_open(values[limit], doubts[limit], mark, least, roughness):
                        continue
                    target = target_of(circuit, limits, limit)
                    value, phasor, doubt = _extrapolate(
                        circuit, box, point, target, feedback, direct
                    )
                    # Other uses move a current through the voltages, which the band bounds.
                    doubt += band_pu * abs(value) * (target.kind > HIGH_VOLTAGE)
                    if doubt <= doubts[limit]:
                        values[limit], phasors[limit] = value, phasor
                        doubts[limit] = np.inf if is_unseen else doubt
                    is_open = _is_open(values[limit], doubts[limit], mark, least, roughness)
                    if is_open and not values[limit] / limits.scale[limit] <= worst:
                        next_limit, worst = limit, values[limit] / limits.scale[limit]
                is_unseen = False
            if next_limit >= 0:
                target = target_of(circuit, limits, next_limit)
                _extrapolate(circuit, box, point, target, none, direct)
                _aim(box, point, direct, next_limit, due, count)
                values[next_limit], doubts[next_limit], count = np.inf, 0.0, count + 1
        for job in range(count):
            due.mark[job] = marks[due.limit[job]]
        solved = climb(circuit, limits, box, due, count, roughness / 4)
        done, due, made, is_first = due, done, count, False
    for limit in chosen:
        if found.values[limit] < values[limit] < np.inf:
            found.values[limit], found.phasors[limit] = values[limit], phasors[limit]
    return solved


@inner_kernel
def _is_open(value: float, doubt: float, mark: float, least: float, roughness: float) -> bool:
    excess = value - mark
    return doubt == np.inf or doubt > max(-excess, least, roughness and roughness * excess)


@kernel
def slopes_at_peak(
    circuit: Circuit, limits: Limits, box: Box, limit: int, found: Findings
) -> Floats:
    (solved, point), climbs = middle_point(circuit, box), new_climbs(circuit, box, 1, True)
    aim_at_peak(circuit, limits, box, point, limit, found, climbs)
    solved = solved and climb(circuit, limits, box, climbs, 1, 0.0)
    slopes: Floats = climbs.slopes[0] if solved else np.zeros(len(box.low))
    return slopes
