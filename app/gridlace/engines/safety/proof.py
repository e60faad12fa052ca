"""Proves limits one by one: from a solved use, by fixing the uses whose slopes keep their sign,
and by splitting the box. The numbers are those of docs/explanation/proof.md.
"""

import cmath
import math

import numpy as np

from gridlace.engines.limits import HEAD, HIGH_VOLTAGE, LOW_VOLTAGE, Limits
from gridlace.engines.safety.climbing import new_climbs
from gridlace.engines.safety.enclosure import Enclosure, enclose, slope_bounds, value_bound
from gridlace.engines.safety.points import (
    Point,
    Target,
    adopt,
    middle_point,
    move_to,
    shares_of,
    target_of,
    value_at,
)
from gridlace.engines.safety.search import Findings, aim_at_peak, climb_one, peak_of, record
from gridlace.network.grid import Box
from gridlace.network.kernels import Floats, Ints, inner_kernel, kernel, nested_kernel
from gridlace.network.power_flow import Circuit, magnitude, squared


@kernel
def value_bounds(circuit: Circuit, limits: Limits, box: Box, enclosure: Enclosure) -> Floats:
    bounds = np.full(len(limits.kind), np.inf)
    for limit in range(len(bounds) if enclosure.exists else 0):
        target = target_of(circuit, limits, limit)
        bounds[limit] = value_bound(circuit, box, enclosure, target, limits.scale[limit])[0]
    return bounds


@nested_kernel
def _bound_from(
    circuit: Circuit,
    box: Box,
    enclosure: Enclosure,
    target: Target,
    point: Point,
    goal: float,
    gaps: Floats,
) -> float:
    """(4), or (2) if that is less. Leaves in `gaps` what each entry adds to the point's value."""
    plain, first, last = value_bound(circuit, box, enclosure, target, goal)
    value, _, direction = value_at(target, point.use, point.flow)
    here = cmath.phase(direction)
    first, last = (0.0, 0.0) if target.kind == LOW_VOLTAGE else (first - here, last - here)
    if plain <= goal or max(-first, last) >= math.pi:
        return plain
    first, last = math.tan(first / 2), math.tan(last / 2)
    turn = target.turn * direction.conjugate() * complex(1, -(first + last) / 2)
    gain, gain_doubt = np.empty_like(target.row), np.empty(len(target.row))
    for port, voltage in enumerate(enclosure.centre.flow.voltage):
        current = point.flow.current[port]
        gain[port] = (current * voltage).conjugate() * (1 / squared(voltage))
        gain_doubt[port] = magnitude(current) * enclosure.inverse_shift[port]
    slopes = slope_bounds(circuit, enclosure, target, turn, abs(last - first) / 2, gain, gain_doubt)
    lowest, highest = (box.low[-1], box.high[-1]) if target.kind == HEAD else (1.0, 1.0)
    bound = value
    for entry, at in enumerate(point.use):
        own = value / at if target.kind == HEAD and entry == len(gaps) - 1 else 0.0
        least = own + min(slopes[0, entry] * lowest, slopes[0, entry] * highest)
        most = own + max(slopes[1, entry] * lowest, slopes[1, entry] * highest)
        down, up = box.low[entry] - at, box.high[entry] - at
        gaps[entry] = max(least * down if down else 0.0, most * up if up else 0.0, 0.0)
        bound += gaps[entry]
    # A current's angles were only those of values from the goal up.
    return min(bound if target.kind <= HIGH_VOLTAGE else max(bound, goal), plain)


@nested_kernel
def _fix_signs(
    circuit: Circuit, box: Box, enclosure: Enclosure, target: Target, goal: float
) -> int:
    """(5): narrows the box in place, and counts the entries that it has fixed."""
    _, first, last = value_bound(circuit, box, enclosure, target, goal)
    if last - first >= math.pi:
        return 0
    turn = target.turn * cmath.rect(
        -1.0 if target.kind == LOW_VOLTAGE else 1.0, -(first + last) / 2
    )
    gain, gain_doubt = np.empty_like(target.row), np.empty(len(target.row))
    for port, voltage in enumerate(enclosure.centre.flow.voltage):
        inverse, shift = 1 / squared(voltage), enclosure.inverse_shift[port]
        gain[port] = enclosure.centre.flow.power[port] * (voltage.conjugate() * inverse) ** 2
        gain_doubt[port] = enclosure.swing_kw[port] * inverse
        gain_doubt[port] += enclosure.power_kva[port] * shift * (shift + 2 * math.sqrt(inverse))
    doubt, fixed = abs(math.tan((last - first) / 2)), 0
    slopes = slope_bounds(circuit, enclosure, target, turn, doubt, gain, gain_doubt)
    for entry in range(len(box.low) - (target.kind == HEAD)):
        if box.low[entry] < box.high[entry] and (slopes[0, entry] > 0 or slopes[1, entry] < 0):
            end = box.high[entry] if slopes[0, entry] > 0 else box.low[entry]
            box.low[entry], box.high[entry], fixed = end, end, fixed + 1
    return fixed


@inner_kernel
def _most_doubtful(circuit: Circuit, box: Box, gaps: Floats) -> int:
    """The entry that adds most to the bound or, if that is not known, moves a voltage most."""
    chosen, most = 0, (0.0, 0.0)
    for entry, gap in enumerate(gaps):
        impedance = circuit.path_impedance[entry] if entry < len(gaps) - 1 else 1.0
        doubt = gap, impedance * (box.high[entry] - box.low[entry])
        if doubt > most:
            chosen, most = entry, doubt
    return chosen


@kernel
def prove(
    circuit: Circuit,
    limits: Limits,
    box: Box,
    whole: Enclosure,
    chosen: Ints,
    goals: Floats,
    boxes_each: int,
    boxes_max: int,
    insists: bool,
    found: Findings,
    bounds: Floats,
) -> bool:
    """Lowers the chosen limits' bounds towards their goals. False if a use has no solution.

    Unless it `insists`, it stops at the first limit that stays above its goal.
    """
    (solved, point), size = middle_point(circuit, box), len(box.low)
    # Boxes that wait: their two corners, and the bound that is known for each.
    corners, known = np.empty((2, boxes_each + 1, size)), np.empty(boxes_each + 1)
    gaps, one = np.zeros(size), new_climbs(circuit, box, 1, True)
    if not solved:
        return False
    for limit in chosen:
        target, goal = target_of(circuit, limits, limit), goals[limit]
        if whole.exists and peak_of(found, limit) < 0:
            # The last limit's peak is often this one's too.
            bounds[limit] = min(
                bounds[limit], _bound_from(circuit, box, whole, target, point, goal, gaps)
            )
        if bounds[limit] <= goal:
            continue
        if not (
            move_to(circuit, box, point, one.shares[0])
            if aim_at_peak(circuit, limits, box, point, limit, found, one)
            else climb_one(circuit, limits, box, point, one)
        ):
            return False
        record(found, box, point, target, limit)
        adopt(corners[0, 0], box.low)
        adopt(corners[1, 0], box.high)
        known[0], waiting, settled = bounds[limit], 1, -np.inf
        for count in range(max(min(boxes_each, boxes_max), 1)):
            at = waiting - 1
            part = Box(corners[0, at], corners[1, at], box.reactive_kvar)
            enclosure, boxes_max = (
                enclose(circuit, part) if count else whole,
                boxes_max - (count > 0),
            )
            if not shares_of(part, point.use, one.shares[0]):
                if not climb_one(circuit, limits, part, point, one):
                    return False
                record(found, box, point, target, limit)
            gaps[:] = 0
            if enclosure.exists:
                known[at] = min(
                    known[at], _bound_from(circuit, part, enclosure, target, point, goal, gaps)
                )
            if known[at] <= goal:
                settled, waiting = max(settled, known[at]), at
            if not waiting or found.values[limit] > goal or boxes_each == 1:
                break
            if waiting > at and not (
                enclosure.exists and _fix_signs(circuit, part, enclosure, target, goal)
            ):
                entry, known[waiting] = _most_doubtful(circuit, part, gaps), known[at]
                adopt(corners[0, waiting], part.low)
                adopt(corners[1, waiting], part.high)
                corners[0, waiting, entry] = part.high[entry] = (
                    part.low[entry] + part.high[entry]
                ) / 2
                waiting += 1
        for at in range(waiting):
            settled = max(settled, known[at])
        bounds[limit] = settled
        if settled > goal and not insists:
            break
    return True
