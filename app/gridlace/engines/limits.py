"""Every limit of a feeder as a row: what it watches, in which direction, and how far it may go.

A limit's *value* grows as it gets worse, so a low voltage's is negative. Its *slack* is the room
left in its row's unit: squared per-unit voltage, or kW along the limit's heading.
"""

import math
from typing import NamedTuple

import numpy as np

from gridlace.network.grid import Box, Grid
from gridlace.network.kernels import Flags, Floats, Ints, Phasors, inner_kernel, kernel
from gridlace.network.power_flow import (
    Circuit,
    magnitude,
    new_flow,
    port_powers,
    probe_phasors,
    solve,
    squared,
)

# The kinds of limit, voltages first.
LOW_VOLTAGE, HIGH_VOLTAGE, LINE, HEAD = range(4)

# A current limit answers for the flows within its sector; neighbours overlap to leave no gap.
SECTOR_OVERLAP_RAD = math.radians(5)
_PHASE_SECTOR_RAD = math.pi / 2 + SECTOR_OVERLAP_RAD
_NEUTRAL_SECTOR_RAD = math.radians(35)
_NEUTRAL_EXTRA_HEADINGS = np.exp(1j * np.radians([60, 120, 240, 300]))


class Limits(NamedTuple):
    """Each probe's import side, each probe's export side, then four more sides per neutral.

    The three phases pull a neutral's current in six directions, and any can be the worst.
    """

    probe: Ints
    kind: Ints
    heading: Phasors
    # The unit phasor at the edge of the sector, seen from the heading.
    sector_edge: Phasors
    # The largest value allowed; infinite where none is set.
    allowed: Floats
    # The value that counts as 1: nominal voltage, or the rating.
    scale: Floats
    # Limits of one kind, phase and side share a number. Their worst uses are much alike.
    group: Ints


def build_limits(grid: Grid) -> Limits:
    count = len(grid.probes)
    neutrals = np.flatnonzero([probe.phase == "n" for probe in grid.probes])
    probe = np.concatenate([np.arange(count), np.arange(count), np.repeat(neutrals, 4)])
    kinds = {"voltage": LOW_VOLTAGE, "line": LINE, "transformer": HEAD}
    kind = np.array([kinds[each.kind] for each in grid.probes])[probe]
    is_voltage, export_side = kind == LOW_VOLTAGE, np.arange(len(probe)) >= count
    kind[is_voltage & export_side] = HIGH_VOLTAGE

    heading = grid.probe_heading[probe]
    heading[export_side & ~is_voltage] *= -1
    heading[2 * count :] = grid.probe_heading[probe[2 * count :]] * np.tile(
        _NEUTRAL_EXTRA_HEADINGS, len(neutrals)
    )
    sector_rad = np.where(np.isin(probe, neutrals), _NEUTRAL_SECTOR_RAD, _PHASE_SECTOR_RAD)

    allowed = np.array([each.rating_kva for each in grid.probes])[probe]
    limited = np.isfinite(allowed)
    scale = np.where(limited & ~is_voltage, allowed, 1.0)
    allowed[limited & (kind == LOW_VOLTAGE)] = -grid.feeder.voltage_min_pu
    allowed[limited & (kind == HIGH_VOLTAGE)] = grid.feeder.voltage_max_pu
    # Not by heading: behind a centre tap, one half's import points along the other's export.
    leg = np.unique([each.phase or "" for each in grid.probes], return_inverse=True)[1][probe]
    side = np.concatenate([np.repeat([0, 1], count), np.tile([2, 3, 4, 5], len(neutrals))])
    group = side + 6 * (leg + (leg.max() + 1) * np.minimum(kind, LINE))
    return Limits(probe, kind, heading, np.exp(1j * sector_rad), allowed, scale, group)


@kernel
def extremes(limits: Limits, values: Floats, among: Flags) -> Floats:
    """For each kind, the highest value of a limit that is set, in nominal voltages or ratings."""
    highest = np.full(HEAD + 1, -np.inf)
    for limit, kind in enumerate(limits.kind):
        if among[limit] and limits.allowed[limit] < np.inf:
            highest[kind] = max(highest[kind], values[limit] / limits.scale[limit])
    return highest


@inner_kernel
def steepest_direction(kind: int, sector_edge: complex, phasor: complex) -> complex:
    """The unit phasor along which a limit's value grows, both seen from its heading."""
    size = magnitude(phasor)
    if size == 0:
        return 1 + 0j
    if kind == LOW_VOLTAGE:
        return -phasor * (1 / size)
    if kind == HIGH_VOLTAGE or phasor.real >= sector_edge.real * size:
        return phasor * (1 / size)
    return sector_edge if phasor.imag >= 0 else sector_edge.conjugate()


@inner_kernel
def reading(
    limits: Limits, limit: int, at_probe: complex, source_voltage_pu: float
) -> tuple[float, complex]:
    """A limit's value, and its probe's phasor seen from its heading."""
    kind, phasor = limits.kind[limit], at_probe * limits.heading[limit].conjugate()
    if kind == HEAD:
        phasor *= source_voltage_pu
    steepest = steepest_direction(kind, limits.sector_edge[limit], phasor)
    return (phasor * steepest.conjugate()).real, phasor


@kernel
def readings_at(
    circuit: Circuit, limits: Limits, use: Floats, reactive_kvar: Floats
) -> tuple[bool, Floats, Phasors]:
    """Whether the use has a solution, and every limit's reading in it."""
    flow = new_flow(circuit)
    solved = solve(circuit, use, reactive_kvar, flow)
    probes = probe_phasors(circuit, flow.current, use[-1])
    values, phasors = np.empty_like(limits.allowed), np.empty_like(limits.heading)
    for limit, probe in enumerate(limits.probe):
        values[limit], phasors[limit] = reading(limits, limit, probes[probe], use[-1])
    return solved, values, phasors


@kernel
def slacks(kinds: Ints, allowed: Floats, values: Floats, phasors: Phasors) -> Floats:
    slack = np.empty_like(allowed)
    for limit, kind in enumerate(kinds):
        most, phasor = allowed[limit], phasors[limit]
        if most == np.inf:
            slack[limit] = np.inf
        elif kind == LOW_VOLTAGE:
            slack[limit] = squared(phasor) - most**2
        elif kind == HIGH_VOLTAGE:
            slack[limit] = most**2 - squared(phasor)
        else:
            slack[limit] = math.sqrt(max(most**2 - phasor.imag**2, 0)) - phasor.real
            if values[limit] > most:
                slack[limit] = min(slack[limit], most - values[limit])
    return slack


def linear_slacks(circuit: Circuit, limits: Limits, box: Box) -> Floats:
    """The slacks in the paper's lossless model, with line ratings taken at nominal voltage.

    Loads stand at the middle of the box, and the source voltage at each limit's worse end.
    """
    power = np.empty_like(circuit.port_no_load)
    port_powers(circuit, (box.low + box.high) / 2, box.reactive_kvar, power)
    current = power.conj() * circuit.port_no_load
    change = probe_phasors(circuit, current, 0.0)[limits.probe] * limits.heading.conj()
    slack = slacks(limits.kind, limits.allowed, np.full(len(change), -np.inf), change)
    limited = np.isfinite(limits.allowed)
    low, high = limited & (limits.kind == LOW_VOLTAGE), limited & (limits.kind == HIGH_VOLTAGE)
    slack[low] = box.low[-1] ** 2 + 2 * change[low].real - limits.allowed[low] ** 2
    slack[high] = limits.allowed[high] ** 2 - box.high[-1] ** 2 - 2 * change[high].real
    return slack
