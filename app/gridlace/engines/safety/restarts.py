"""Looks for a limit's other peaks, by climbing again from starts far from the known one."""

import cmath
import math

import numpy as np

from gridlace.engines.limits import Limits
from gridlace.engines.safety.climbing import Climbs, climb, new_climbs
from gridlace.engines.safety.points import adopt, gain_min, middle_point, target_of
from gridlace.engines.safety.search import Findings, aim_at_peak, climb_one, record
from gridlace.network.grid import Box
from gridlace.network.kernels import Ints, kernel, nested_kernel
from gridlace.network.power_flow import Circuit, magnitude

# A second climb is given up when its next step would close less than this share of its lag.
_RIVALRY = 0.15
# Each class of uses at either end; then the same, but for the limit's own uses.
_STARTS = 16
# A use is a limit's own if its direct effect is at least this share of the largest.
_OWN_SHARE = 0.5
_FLIP_WAVES_MAX = 6
# Climbs to one flat peak end up to this many of their least gains apart.
_SAME_PEAK = 10


@kernel
def restart(
    circuit: Circuit,
    limits: Limits,
    box: Box,
    chosen: Ints,
    largest: Ints,
    spare: int,
    found: Findings,
) -> bool:
    """From far starts, then with the largest uses flipped. False if a use has no solution.

    Flips start from each limit's best peak, and for the first `spare` limits from all others too.
    """
    (solved, point), one = middle_point(circuit, box), new_climbs(circuit, box, 1, True)
    known = new_climbs(circuit, box, len(chosen), False)
    for index, limit in enumerate(chosen):
        aim_at_peak(circuit, limits, box, point, limit, found, one)
        _copy(one, 0, known, index)
    if not (solved and climb(circuit, limits, box, known, len(chosen), 0.0)):
        return False
    far = _far_starts(circuit, limits, box, known)
    if not climb(circuit, limits, box, far, len(far.limit), _RIVALRY):
        return False
    peaks, count = new_climbs(circuit, box, len(chosen) * (_STARTS + 1), False), 0
    for index, limit in enumerate(chosen):
        first, count = count, count + 1
        _copy(known, index, peaks, first)
        for job in range(index * _STARTS, (index + 1) * _STARTS):
            is_new = far.value[job] > peaks.value[count - 1] or index < spare
            for other in range(first, count):
                is_new &= abs(far.value[job] - peaks.value[other]) > _SAME_PEAK * gain_min(
                    limits, limit
                )
            if is_new:
                _copy(far, job, peaks, count)
                count += 1
    if not _flip(circuit, limits, box, peaks, count, largest):
        return False
    for job in range(count):
        limit = peaks.limit[job]
        if peaks.value[job] > found.values[limit] + gain_min(limits, limit):
            _copy(peaks, job, one, 0)
            if not climb_one(circuit, limits, box, point, one):
                return False
            record(found, box, point, target_of(circuit, limits, limit), limit)
    return True


@nested_kernel
def _copy(source: Climbs, job: int, target: Climbs, at: int) -> None:
    """The copy's rival is the value that was reached."""
    target.limit[at] = source.limit[job]
    target.mark[at] = target.value[at] = source.value[job]
    adopt(target.shares[at], source.shares[job])


@nested_kernel
def _far_starts(circuit: Circuit, limits: Limits, box: Box, known: Climbs) -> Climbs:
    """The three classes are the phases, or on a balanced feeder the thirds of its tree."""
    size, taps = len(box.low), circuit.tap_connection
    far = new_climbs(circuit, box, len(known.limit) * _STARTS, False)
    classes, effects = np.zeros(size, np.int64), np.zeros(size, np.complex128)
    for tap, port in enumerate(circuit.tap_port):
        if len(circuit.parent):
            classes[taps[tap]] = 3 * port // len(circuit.parent)
        else:
            # A leg between two phases goes with the first.
            turns = cmath.phase(circuit.port_no_load[port]) / math.tau
            classes[taps[tap]] = int(3 * turns + 3.45) % 3
    for index, limit in enumerate(known.limit):
        row, most = target_of(circuit, limits, limit).row, 0.0
        effects[:] = 0
        for tap, port in enumerate(circuit.tap_port):
            effects[taps[tap]] += row[port] * circuit.port_no_load[port] * circuit.tap_share[tap]
        for entry in range(size):
            most = max(most, magnitude(effects[entry]) * (box.high[entry] > box.low[entry]))
        for start in range(_STARTS):
            job = index * _STARTS + start
            _copy(known, index, far, job)
            for entry in range(size - 1):
                if start < 8 or magnitude(effects[entry]) < _OWN_SHARE * most:
                    far.shares[job, entry] = start >> classes[entry] & 1
    return far


@nested_kernel
def _flip(
    circuit: Circuit, limits: Limits, box: Box, peaks: Climbs, count: int, largest: Ints
) -> bool:
    """Moves each peak to the best that one use at its other end leads to, while that gains."""
    each, rising = len(largest) + 1, np.arange(count)
    flips = new_climbs(circuit, box, count * each, False)
    for _ in range(_FLIP_WAVES_MAX):
        for job in range(count * each):
            _copy(peaks, rising[job // each], flips, job)
            # Held there, or it would go back before the others had answered its move.
            if job % each:
                entry = flips.held[job] = largest[job % each - 1]
                flips.shares[job, entry] = flips.shares[job, entry] <= 0.5
        if not climb(circuit, limits, box, flips, count * each, _RIVALRY):
            return False
        tried, count = count, 0
        for at in range(tried):
            peak = rising[at]
            before = peaks.value[peak]
            for job in range(at * each, (at + 1) * each):
                if flips.value[job] > peaks.value[peak]:
                    _copy(flips, job, peaks, peak)
            if peaks.value[peak] > before + _SAME_PEAK * gain_min(limits, peaks.limit[peak]):
                rising[count], count = peak, count + 1
    return True
