"""Bounds every limit of an unbalanced network at once, by interval arithmetic on its powers,
voltages and angles: (9) of docs/explanation/proof.md.
"""

import cmath
import math
from typing import NamedTuple

import numpy as np

from gridlace.engines.limits import Limits
from gridlace.engines.safety.intervals import ONE, common, reciprocal, scaled, square, times
from gridlace.engines.safety.polar.anchors import Reach, anchored, remainders
from gridlace.engines.safety.polar.limits import Ranges, highest, sector, weighted, whole_kw
from gridlace.network.grid import Box
from gridlace.network.joint.flow import Strands
from gridlace.network.kernels import Floats, Ints, Phasors, inner_kernel, kernel

# The enclosure is checked before it is used, so these only decide how soon one is found.
_INFLATION, _FLOOR, _ROUNDS_MAX = 5e-4, 1e-6, 60
# No enclosure is sought below this squared voltage, nor wider than this angle.
_VOLTS_MIN, _ANGLE_MAX_RAD = 0.2, 1.0
# Covers the residual of the solution that the anchors start from.
_SLACK = -1e-7 + 1e-7j


class Cell(NamedTuple):
    """The uses of a box whose sums keep to some intervals, and intervals that hold their flows."""

    # By strand, and then by bundle: the kW of all its entries, at its node or below.
    sums_kw: Phasors
    # By strand: its squared voltage (row 0) and its angle.
    voltage: Phasors


def whole_cell(strands: Strands, start: Phasors) -> Cell:
    """Its intervals are only the solution `start`, until `polar_bounds` has grown them."""
    count = len(strands.parent) + len(strands.bundle_parent)
    voltage = np.array([abs(start) ** 2, np.angle(start)]) * ONE
    return Cell(np.full(count, complex(-np.inf, np.inf)), voltage)


@kernel
def polar_bounds(
    strands: Strands,
    limits: Limits,
    box: Box,
    admittance: Phasors,
    kvar_swing: Floats,
    reach: Reach,
    cell: Cell,
    rounds_min: int,
) -> tuple[bool, Floats, Phasors]:
    """Whether an enclosure was found, and then each limit's bound with a phasor to steer by.

    It starts from the cell's intervals, and leaves the new ones there.
    """
    work = np.zeros((15, len(admittance)), np.complex128)
    own, state, falls, factors = work[5:7], work[7:11], work[11:13], work[13:15]
    strand_kw, bundle_kw = cell.sums_kw[: len(admittance)], cell.sums_kw[len(admittance) :]
    ranges, closed = Ranges(work[0], work[1], work[2], work[3], work[4], bundle_kw), False
    own_bundle_kw = np.zeros_like(bundle_kw)
    _add_uses(strands, box, kvar_swing, own, own_bundle_kw)
    _narrow_sums(strands.parent, own[0], strand_kw)
    _narrow_sums(strands.bundle_parent, own_bundle_kw, bundle_kw)
    source = complex(box.low[-1] ** 2, box.high[-1] ** 2)
    for strand in range(len(admittance)):
        state[2, strand], state[3, strand] = cell.voltage[0, strand], cell.voltage[1, strand]
    left_kva = np.zeros(len(reach.tap_strand) if len(reach.linear) else 0)
    for rounds_made in range(1, _ROUNDS_MAX + 1):
        closed = _assume(state, own, admittance, ranges)
        if not closed:
            break
        _carry_up(strands, ranges, state[0], falls, factors)
        if len(left_kva):
            remainders(reach, ranges.size, state[1], left_kva)
        closed = _carry_down(strands, source, falls, state, reach, left_kva)
        if closed and rounds_made >= rounds_min:
            break
    for strand in range(len(admittance) if closed else 0):
        cell.voltage[0, strand], cell.voltage[1, strand] = state[2, strand], state[3, strand]
        _set_voltage(ranges, strand, state[2, strand], state[3, strand])
    values, phasors = highest(strands, limits, ranges)
    return closed, values, phasors


@inner_kernel
def _add_uses(
    strands: Strands, box: Box, kvar_swing: Floats, own: Phasors, bundle_kw: Phasors
) -> None:
    for entry, bundle in enumerate(strands.entry_bundle):
        kw, kvar = complex(box.low[entry], box.high[entry]), box.reactive_kvar[entry] * ONE
        if bundle >= 0:
            bundle_kw[bundle] += kw
        else:
            own[0, strands.leg_strand[entry, 0]] += kw
        kvar += complex(-kvar_swing[entry], kvar_swing[entry])
        for leg in range(3):
            own[1, strands.leg_strand[entry, leg]] += strands.leg_share[entry, leg] * kvar


@inner_kernel
def _narrow_sums(parent: Ints, own_kw: Phasors, sums_kw: Phasors) -> None:
    """(11). Leaves in `own_kw` what each sum has more than its children's, end by end."""
    for at in range(len(parent) - 1, -1, -1):
        sums_kw[at] = common(sums_kw[at], own_kw[at])
        if parent[at] >= 0:
            own_kw[parent[at]] += sums_kw[at]
    for at, above in enumerate(parent):
        if above >= 0:
            others_kw, all_kw = own_kw[above] - sums_kw[at], sums_kw[above]
            left_kw = complex(all_kw.real - others_kw.imag, all_kw.imag - others_kw.real)
            sums_kw[at] = common(sums_kw[at], left_kw)
    for at, above in enumerate(parent):
        own_kw[at] = sums_kw[at]
        if above >= 0:
            own_kw[above] -= sums_kw[at]


@inner_kernel
def _set_voltage(ranges: Ranges, strand: int, volts: complex, angle: complex) -> None:
    ranges.size[strand] = complex(math.sqrt(volts.real), math.sqrt(volts.imag))
    ranges.first[strand] = cmath.rect(1.0, angle.real)
    ranges.last[strand] = cmath.rect(1.0, angle.imag)


@inner_kernel
def _assume(state: Phasors, own: Phasors, admittance: Phasors, ranges: Ranges) -> bool:
    """Widens the last squared voltages and angles (rows 2 and 3) into those assumed (0 and 1)."""
    for strand, shunt in enumerate(admittance):
        for row in range(2):
            last = state[row + 2, strand]
            state[row, strand] = last + (_INFLATION * (last.imag - last.real) + _FLOOR) * (-1 + 1j)
        volts, angle = state[0, strand], state[1, strand]
        if not (volts.real > _VOLTS_MIN and angle.imag - angle.real < _ANGLE_MAX_RAD):
            return False
        _set_voltage(ranges, strand, volts, angle)
        ranges.kw[strand] = own[0, strand] + scaled(shunt.real, volts)
        ranges.kvar[strand] = own[1, strand] + scaled(-shunt.imag, volts)
    return True


@inner_kernel
def _carry_up(
    strands: Strands, ranges: Ranges, volts: Phasors, falls: Phasors, factors: Phasors
) -> None:
    """Adds each line's losses. Leaves in `falls` its drop times the conjugate of its voltage."""
    for node in range(len(strands.first_at_node) - 2, 0, -1):
        for strand in range(strands.first_at_node[node], strands.first_at_node[node + 1]):
            z, inverse = 0j, reciprocal(volts[strand])
            pairs = range(strands.first_pair[strand], strands.first_pair[strand + 1])
            for pair in pairs:
                other, mutual = strands.pair_strand[pair], strands.pair_impedance[pair]
                if other == strand:
                    z = mutual
                else:
                    factors[0, other], factors[1, other] = sector(
                        mutual * ranges.first[other] * ranges.last[strand].conjugate(),
                        mutual * ranges.last[other] * ranges.first[strand].conjugate(),
                        times(ranges.size[strand], reciprocal(ranges.size[other])),
                    )
            along, across = weighted(strands, ranges, node, factors)
            factors[0, strand], factors[1, strand] = z.real * ONE, z.imag * ONE
            falls[0, strand], falls[1, strand] = weighted(strands, ranges, node, factors)
            for pair in pairs:
                factors[0, strands.pair_strand[pair]] = factors[1, strands.pair_strand[pair]] = 0
            kw, kvar = whole_kw(strands, ranges, node, strand), ranges.kvar[strand]
            power = square(kw) + square(kvar)
            lost_kw = scaled(z.real, power) + times(along, kw) + scaled(-1.0, times(across, kvar))
            lost_kvar = scaled(z.imag, power) + times(along, kvar) + times(across, kw)
            ranges.kw[strands.parent[strand]] += ranges.kw[strand] + times(lost_kw, inverse)
            ranges.kvar[strands.parent[strand]] += kvar + times(lost_kvar, inverse)


@inner_kernel
def _carry_down(
    strands: Strands,
    source: complex,
    falls: Phasors,
    state: Phasors,
    reach: Reach,
    left_kva: Floats,
) -> bool:
    """Whether the voltages and angles that follow lie strictly within those assumed."""
    closed = True
    for strand, above in enumerate(strands.parent):
        volts, angle = source, 0j
        if above >= 0:
            along, across, assumed = falls[0, strand], falls[1, strand], state[0, strand]
            fall = 2 * along + times(square(along) + square(across), reciprocal(assumed))
            volts = state[2, above] + scaled(-1.0, fall)
            tangent = times(across, reciprocal(assumed + along))
            angle = state[3, above] - complex(math.atan(tangent.imag), math.atan(tangent.real))
            if not assumed.real + along.real > 0:
                angle = complex(-np.inf, np.inf)
        if reach.row[strand] >= 0:
            own_volts, own_angle = anchored(reach, strand, left_kva)
            volts, angle = common(volts, own_volts + _SLACK), common(angle, own_angle + _SLACK)
        state[2, strand], state[3, strand] = volts, angle
        for row in range(2):
            outer, inner = state[row, strand], state[row + 2, strand]
            closed &= outer.real < inner.real and inner.imag < outer.imag
    return closed
