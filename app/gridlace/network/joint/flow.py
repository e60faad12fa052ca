"""AC power flow on a network, and its sensitivities.

A *strand* is one way of drawing current at a node: from a phase to neutral, between two phases, or
what the transformers on the way turn those into. Its voltage is in units of its own no-load phasor,
so every strand starts at 1, and ideal transformers drop out. Currents are kVA at that voltage.
"""

from typing import NamedTuple

import numpy as np

from gridlace.network.kernels import Floats, Ints, Phasors, kernel
from gridlace.network.power_flow import squared

_VOLTAGE_TOLERANCE_PU = 1e-9
_SENSITIVITY_TOLERANCE = 1e-7
_ITERATIONS_MAX = 100


class Strands(NamedTuple):
    """In the order of the nodes, parents first. Each `first_*` ends with the count."""

    first_at_node: Ints
    # The strand that it continues, or -1 at the source.
    parent: Ints
    # By strand: the strands of its node whose current lowers its voltage, and by what impedance.
    first_pair: Ints
    pair_strand: Ints
    pair_impedance: Phasors
    # By entry of a use and leg: the strand, and the share of its power there. Spare legs have none.
    leg_strand: Ints
    leg_share: Floats
    # A *bundle* is the strands of a node over which some entries below it split their power alike.
    first_bundle: Ints
    bundle_parent: Ints
    bundle_strand: Ints
    bundle_share: Floats
    # By entry; -1 if it has one leg.
    entry_bundle: Ints
    # By probe: the strands whose voltage, or whose currents, it reads, each with its weight.
    first_term: Ints
    term_strand: Ints
    term_weight: Phasors
    probe_node: Ints
    # The probes of voltages come first.
    voltage_count: int


class Solution(NamedTuple):
    """By strand: what is drawn there, its voltage, and the current that arrives."""

    power: Phasors
    voltage: Phasors
    current: Phasors


@kernel
def solve(
    strands: Strands, admittance: Phasors, use: Floats, reactive_kvar: Floats, start: Phasors
) -> tuple[bool, Solution]:
    """Fixed-point iteration from the voltages `start`. False if it finds no solution."""
    parent, first = strands.parent, strands.first_pair
    power, voltage, current = np.zeros_like(start), start.copy(), np.empty_like(start)
    for entry, kvar in enumerate(reactive_kvar):
        for leg in range(3):
            share = strands.leg_share[entry, leg]
            power[strands.leg_strand[entry, leg]] += complex(share * use[entry], share * kvar)
    moving = 1
    for _ in range(_ITERATIONS_MAX):
        for strand, own in enumerate(voltage):
            inverse, drawn = 1 / squared(own), power[strand]
            current[strand] = own * (
                admittance[strand] + complex(drawn.real * inverse, -drawn.imag * inverse)
            )
        for strand in range(len(parent) - 1, strands.first_at_node[1] - 1, -1):
            current[parent[strand]] += current[strand]
        moving = 0
        for strand, above in enumerate(parent):
            updated = voltage[above] if above >= 0 else complex(use[-1])
            for pair in range(first[strand], first[strand + 1]):
                updated -= strands.pair_impedance[pair] * current[strands.pair_strand[pair]]
            # Written so that NaN counts as moving.
            moving += not squared(updated - voltage[strand]) < _VOLTAGE_TOLERANCE_PU**2
            voltage[strand] = updated
        if not moving:
            break
    return not moving, Solution(power, voltage, current)


@kernel
def probe_phasors(strands: Strands, solution: Solution) -> Phasors:
    """Voltages in their feeder's per unit, and currents as shares of their rating."""
    phasors = np.zeros(len(strands.probe_node), np.complex128)
    for probe in range(len(phasors)):
        read = solution.voltage if probe < strands.voltage_count else solution.current
        for term in range(strands.first_term[probe], strands.first_term[probe + 1]):
            phasors[probe] += strands.term_weight[term] * read[strands.term_strand[term]]
    return phasors


@kernel
def adjoint(
    strands: Strands, admittance: Phasors, solution: Solution, seeds: Phasors
) -> tuple[Phasors, float]:
    """The slopes of `Re(conj(seeds) . (voltages, currents))`, by running `solve` backwards.

    A kVA more at a strand adds the real part of its product with the first; the second is the
    source voltage's. Both are NaN if the iteration does not settle.
    """
    parent, first = strands.parent, strands.first_pair
    work = np.zeros((3, len(admittance)), np.complex128)
    by_voltage, by_current, by_load = work[0], work[1], work[2]
    for _ in range(_ITERATIONS_MAX):
        for strand, own in enumerate(solution.voltage):
            gain = solution.power[strand] * (own.conjugate() * (1 / squared(own))) ** 2
            by_voltage[strand] = seeds[0, strand] + admittance[strand].conjugate() * by_load[strand]
            by_voltage[strand] -= (gain * by_load[strand]).conjugate()
            by_current[strand] = seeds[1, strand]
        for strand in range(len(parent) - 1, strands.first_at_node[1] - 1, -1):
            by_voltage[parent[strand]] += by_voltage[strand]
            for pair in range(first[strand], first[strand + 1]):
                drop = strands.pair_impedance[pair].conjugate() * by_voltage[strand]
                by_current[strands.pair_strand[pair]] -= drop
        moved = size = 0.0
        for strand, above in enumerate(parent):
            updated = by_current[strand] + (by_load[above] if above >= 0 else 0j)
            moved = max(moved, squared(updated - by_load[strand]))
            size, by_load[strand] = max(size, squared(updated)), updated
        if moved <= size * _SENSITIVITY_TOLERANCE**2:
            return by_load / solution.voltage, by_voltage[: strands.first_at_node[1]].sum().real
    return by_load * np.nan, np.nan


def slopes(
    strands: Strands, admittance: Phasors, solution: Solution, probe: int, direction: complex
) -> Floats:
    """How a kW more at each entry moves a probe along a direction."""
    terms = slice(*strands.first_term[probe : probe + 2])
    seeds, side = np.zeros((2, len(admittance)), np.complex128), int(probe >= strands.voltage_count)
    seeds[side, strands.term_strand[terms]] = strands.term_weight[terms].conj() * direction
    by_strand = adjoint(strands, admittance, solution, seeds)[0].real
    by_entry: Floats = (by_strand[strands.leg_strand] * strands.leg_share).sum(axis=1)
    return by_entry
