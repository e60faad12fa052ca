"""Bounds the voltage at a few nodes by its exact slopes: (10) of docs/explanation/proof.md.

Intervals forget that a heavy load's effects on the three phases largely cancel. Started afresh from
each anchor, they only ever cross a short part of the way.
"""

import cmath
import math
from typing import NamedTuple

import numpy as np

from gridlace.engines.safety.intervals import ONE, largest_square, reciprocal, square, times
from gridlace.network.grid import Box
from gridlace.network.joint import flow
from gridlace.network.joint.flow import Solution, Strands
from gridlace.network.kernels import Flags, Floats, Ints, Phasors, inner_kernel, kernel
from gridlace.network.power_flow import magnitude

# These only decide how sharp a bound is: the drops, signs aside, that lie between two anchors.
_STRAIN_MIN_PU, _STRAIN_GROWTH, _NODES_MAX = 0.06, 1.2, 20
# Of a row's largest slope: ten times the adjoint's tolerance.
_SLOPE_ERROR = 1e-6


class Reach(NamedTuple):
    """How far one box can move each anchored strand from a solution inside it.

    A strand has two rows, along its voltage and across it. A *tap* is a leg of an entry.
    """

    voltage: Phasors
    # By strand: its first row, or -1.
    row: Ints
    linear: Phasors
    # By row and tap: the most that a kVA does.
    effect: Floats
    tap_strand: Ints
    # By tap: its kVA in the solution, and how far from that it can go.
    power_kva: Floats
    swing_kva: Floats


class Anchors:
    def __init__(self, strands: Strands, admittance: Phasors, base: Box, middle: Solution) -> None:
        self._strands, self._middle, self._use = strands, middle, (base.low + base.high) / 2
        strain = _STRAIN_MIN_PU
        while (is_anchor := _anchor_nodes(strands, middle, strain)).sum() > _NODES_MAX:
            strain *= _STRAIN_GROWTH
        anchored = np.flatnonzero(np.repeat(is_anchor, np.diff(strands.first_at_node)))
        self._row = np.full(len(admittance), -1)
        self._row[anchored] = 2 * np.arange(len(anchored))
        self._taps = strands.leg_share > 0
        self._by_entry = np.empty((2 * len(anchored), len(self._use)), np.complex128)
        self._effect = np.empty((2 * len(anchored), int(self._taps.sum())))
        for row, strand in enumerate(np.repeat(anchored, 2).tolist()):
            seeds = np.zeros((2, len(admittance)), np.complex128)
            seeds[0, strand] = 1j ** (row % 2) / middle.voltage[strand].conjugate()
            by_strand, self._by_entry[row, -1] = flow.adjoint(strands, admittance, middle, seeds)
            by_leg = by_strand[strands.leg_strand] * strands.leg_share
            self._by_entry[row, :-1], self._effect[row] = (
                by_leg.sum(axis=1),
                abs(by_leg[self._taps]),
            )

    def reach(self, box: Box, kvar_swing: Floats) -> Reach:
        down, up, slopes = box.low - self._use, box.high - self._use, self._by_entry.real
        middle, doubt = slopes @ (up + down) / 2, abs(slopes) @ (up - down) / 2
        doubt += abs(self._by_entry.imag[:, :-1]) @ kvar_swing
        doubt += (
            _SLOPE_ERROR * abs(self._by_entry[:, :-1]).max(axis=1, initial=0) * (up - down).sum()
        )
        entry = np.nonzero(self._taps)[0]
        return Reach(
            self._middle.voltage,
            self._row,
            middle - doubt + 1j * (middle + doubt),
            self._effect,
            self._strands.leg_strand[self._taps],
            np.hypot(self._use[:-1], box.reactive_kvar)[entry],
            np.hypot(np.maximum(up, -down)[:-1], kvar_swing)[entry],
        )


@kernel
def _anchor_nodes(strands: Strands, solution: Solution, strain_max: float) -> Flags:
    """From the ends inwards, each node below which the drops would add up to too much."""
    first, below = strands.first_at_node, np.zeros(len(strands.parent))
    is_anchor = np.zeros(len(first) - 1, np.bool_)
    for node in range(len(is_anchor) - 1, 0, -1):
        for strand in range(first[node], first[node + 1]):
            is_anchor[node] |= below[strand] > strain_max
        for strand in range(first[node], first[node + 1]):
            strain, above = 0.0 if is_anchor[node] else below[strand], strands.parent[strand]
            for pair in range(strands.first_pair[strand], strands.first_pair[strand + 1]):
                current = solution.current[strands.pair_strand[pair]]
                strain += magnitude(strands.pair_impedance[pair] * current)
            below[above] = max(below[above], strain)
    return is_anchor


@inner_kernel
def remainders(reach: Reach, size: Phasors, angle: Phasors, by_tap: Floats) -> None:
    """The kVA that the slopes leave out, while each voltage keeps to its ranges."""
    for tap, strand in enumerate(reach.tap_strand):
        ratio = size[strand] * (1 / magnitude(reach.voltage[strand]))
        turned = largest_square(angle[strand] - cmath.phase(reach.voltage[strand]) * ONE)
        moved = math.sqrt(largest_square(ratio - ONE) + ratio.imag * turned)
        by_tap[tap] = moved * (reach.swing_kva[tap] + reach.power_kva[tap] * moved) / ratio.real


@inner_kernel
def anchored(reach: Reach, strand: int, by_tap: Floats) -> tuple[complex, complex]:
    """The intervals of its squared voltage and its angle."""
    row, voltage = reach.row[strand], reach.voltage[strand]
    along, across = ONE + reach.linear[row], reach.linear[row + 1]
    for tap, left_kva in enumerate(by_tap):
        along += reach.effect[row, tap] * left_kva * (-1 + 1j)
        across += reach.effect[row + 1, tap] * left_kva * (-1 + 1j)
    # Written so that NaN gives no bound.
    if not (along.real > 0 and across.real <= across.imag):
        return complex(0, np.inf), complex(-np.inf, np.inf)
    tangent = times(across, reciprocal(along))
    turn = complex(math.atan(tangent.real), math.atan(tangent.imag))
    volts = (square(along) + square(across)) * magnitude(voltage) ** 2
    return volts, cmath.phase(voltage) * ONE + turn
