"""A network's limits, and their values over intervals of its strands' voltages and powers.

Each probe's limits stand together: a voltage's low and high, and a current's import and export, or
six headings where it sums strands that pull different ways. A current counts in ratings.
"""

import cmath
import math
from typing import NamedTuple

import numpy as np

from gridlace.engines.limits import HEAD, HIGH_VOLTAGE, LINE, LOW_VOLTAGE, Limits
from gridlace.engines.safety.intervals import ONE, largest_square, reciprocal, scaled, times
from gridlace.network.joint.compiling import JointGrid
from gridlace.network.joint.flow import Solution, Strands
from gridlace.network.kernels import Floats, Phasors, inner_kernel, kernel, nested_kernel
from gridlace.network.power_flow import magnitude

_COS, _SIN = math.sqrt(3) / 2, 0.5
_TWELFTH_BACK = cmath.rect(1, -math.pi / 6)


class Ranges(NamedTuple):
    """By strand: intervals of its voltage, and of the power that arrives."""

    size: Phasors
    # The unit phasors of its least and its greatest angle.
    first: Phasors
    last: Phasors
    # Without the bundles' kW, which follow by bundle.
    kw: Phasors
    kvar: Phasors
    bundle_kw: Phasors


def build_limits(grid: JointGrid) -> Limits:
    strands = grid.strands
    counts = np.where(np.diff(strands.first_term) == 1, 2, 6)
    probe = np.repeat(np.arange(len(counts)), counts)
    side = np.arange(len(probe)) - (np.cumsum(counts) - counts)[probe]
    is_voltage = probe < strands.voltage_count
    kind = np.where(is_voltage, side, np.where(strands.probe_node[probe] < 2, HEAD, LINE))
    weight = strands.term_weight[strands.first_term[probe]]
    turn = np.where(is_voltage, 1, np.exp(2j * np.pi * side / counts[probe]))
    feeders = [each.roster.feeder for each in grid.members]
    bands = np.array([(-each.voltage_min_pu, each.voltage_max_pu) for each in feeders])
    allowed = np.where(is_voltage, bands[grid.probe_member[probe], side % 2], 1.0)
    heading = weight / abs(weight) * turn
    return Limits(probe, kind, heading, turn, allowed, np.ones(len(probe)), side)


@kernel
def readings(strands: Strands, limits: Limits, solution: Solution) -> tuple[Floats, Phasors]:
    """Every limit's value and phasor in one power flow."""
    work = np.empty((4, len(solution.voltage)), np.complex128)
    for strand, voltage in enumerate(solution.voltage):
        size, power = magnitude(voltage), voltage * solution.current[strand].conjugate()
        work[0, strand], work[1, strand] = size * ONE, voltage * (1 / size)
        work[2, strand], work[3, strand] = power.real * ONE, power.imag * ONE
    none = np.zeros(len(strands.bundle_parent), np.complex128)
    return highest(strands, limits, Ranges(work[0], work[1], work[1], work[2], work[3], none))


@nested_kernel
def highest(strands: Strands, limits: Limits, ranges: Ranges) -> tuple[Floats, Phasors]:
    """The most that each limit's value can be within the ranges, and a phasor to steer by."""
    values, phasors = np.empty(len(limits.kind)), np.empty(len(limits.kind), np.complex128)
    factors, reach = np.zeros((2, len(ranges.size)), np.complex128), np.empty(12)
    limit = 0
    for probe, node in enumerate(strands.probe_node):
        first, end = strands.first_term[probe], strands.first_term[probe + 1]
        strand, weight = strands.term_strand[first], magnitude(strands.term_weight[first])
        size = ranges.size[strand]
        if limits.kind[limit] == LOW_VOLTAGE:
            values[limit], values[limit + HIGH_VOLTAGE] = -weight * size.real, weight * size.imag
            phasors[limit], phasors[limit + HIGH_VOLTAGE] = weight * size.real, weight * size.imag
        elif end - first == 1:
            weight /= 1.0 if limits.kind[limit] == HEAD else size.real
            kw = whole_kw(strands, ranges, node, strand)
            aside = weight * math.sqrt(largest_square(ranges.kvar[strand]))
            for side, ahead in enumerate((weight * kw.imag, -weight * kw.real)):
                phasors[limit + side] = complex(ahead, aside)
                values[limit + side] = magnitude(complex(max(ahead, 0.0), aside))
        else:
            middle = ranges.first[strand] + ranges.last[strand]
            back = (limits.heading[limit] * middle).conjugate() * (1 / magnitude(middle))
            back *= size.imag if limits.kind[limit] == HEAD else 1.0
            _reach(strands, ranges, probe, back, factors, reach)
            for side in range(6):
                ahead = reach[2 * side]
                most = max(_wedge(ahead, reach[2 * side - 1]), _wedge(ahead, reach[2 * side + 1]))
                aside = math.sqrt(max(most**2 - ahead**2, 0.0)) if ahead > 0 else 0.0
                values[limit + side], phasors[limit + side] = most, complex(ahead, aside)
        limit += 2 if end - first == 1 else 6
    return values, phasors


@inner_kernel
def whole_kw(strands: Strands, ranges: Ranges, node: int, strand: int) -> complex:
    kw: complex = ranges.kw[strand]
    for bundle in range(strands.first_bundle[node], strands.first_bundle[node + 1]):
        for leg in range(3):
            if strands.bundle_strand[bundle, leg] == strand:
                kw += strands.bundle_share[bundle, leg] * ranges.bundle_kw[bundle]
    return kw


@inner_kernel
def sector(first: complex, last: complex, size: complex) -> tuple[complex, complex]:
    """The real and imaginary parts of an arc of under half a turn, times an interval."""
    real = complex(min(first.real, last.real), max(first.real, last.real))
    imaginary = complex(min(first.imag, last.imag), max(first.imag, last.imag))
    if first.imag * last.imag < 0:
        radius, is_right = magnitude(first), first.real + last.real > 0
        real = complex(real.real, radius) if is_right else complex(-radius, real.imag)
    if first.real * last.real < 0:
        radius, is_up = magnitude(first), first.imag + last.imag > 0
        imaginary = complex(imaginary.real, radius) if is_up else complex(-radius, imaginary.imag)
    return times(real, size), times(imaginary, size)


@inner_kernel
def weighted(
    strands: Strands, ranges: Ranges, node: int, factors: Phasors
) -> tuple[complex, complex]:
    """The real and imaginary parts of the sum of `factor * conj(power)` over a node's strands.

    A bundle's legs are added with their signs first, since they largely cancel.
    """
    real = imaginary = 0j
    for strand in range(strands.first_at_node[node], strands.first_at_node[node + 1]):
        along, across = factors[0, strand], factors[1, strand]
        if along != 0 or across != 0:
            kw, kvar = ranges.kw[strand], ranges.kvar[strand]
            real += times(along, kw) + times(across, kvar)
            imaginary += times(across, kw) + scaled(-1.0, times(along, kvar))
    for bundle in range(strands.first_bundle[node], strands.first_bundle[node + 1]):
        along = across = 0j
        for leg in range(3):
            strand, share = strands.bundle_strand[bundle, leg], strands.bundle_share[bundle, leg]
            along, across = along + share * factors[0, strand], across + share * factors[1, strand]
        real += times(along, ranges.bundle_kw[bundle])
        imaginary += times(across, ranges.bundle_kw[bundle])
    return real, imaginary


@inner_kernel
def _reach(
    strands: Strands, ranges: Ranges, probe: int, back: complex, factors: Phasors, reach: Floats
) -> None:
    """How far a current can go in each of twelve directions."""
    terms = range(strands.first_term[probe], strands.first_term[probe + 1])
    for step in range(3):
        for term in terms:
            strand, weight = strands.term_strand[term], strands.term_weight[term] * back
            factors[0, strand], factors[1, strand] = sector(
                weight * ranges.first[strand],
                weight * ranges.last[strand],
                reciprocal(ranges.size[strand]),
            )
        ahead, aside = weighted(strands, ranges, strands.probe_node[probe], factors)
        reach[step], reach[step + 3] = ahead.imag, aside.imag
        reach[step + 6], reach[step + 9] = -ahead.real, -aside.real
        back *= _TWELFTH_BACK
    for term in terms:
        factors[0, strands.term_strand[term]] = factors[1, strands.term_strand[term]] = 0


@inner_kernel
def _wedge(one: float, other: float) -> float:
    """The longest phasor between two neighbouring directions that keeps within both reaches."""
    if min(one, other) <= _COS * max(one, other):
        return min(one, other) / _COS if min(one, other) > 0 else min(one, other)
    return magnitude(complex(one, (other - one * _COS) / _SIN))
