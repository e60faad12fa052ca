"""An unbalanced feeder's port impedances as a tree, where sweeping it beats the matrix."""

from itertools import product

import numpy as np

from gridlace.network.conductors import Terminal
from gridlace.network.documents.feeder import Source
from gridlace.network.kernels import Phasors
from gridlace.network.power_flow import NO_SWEEP, Sweep

# A matrix is multiplied in vector registers, about this many entries in the time of one pair.
_ENTRIES_PER_PAIR = 4
_ENTRIES_PER_LEAK = 3
_AGREEMENT = 1e-8


def build_sweep(
    source: Source,
    parent_of: list[int],
    runs: list[list[int]],
    ports: list[Terminal],
    line_impedance: Phasors,
    port_impedance: Phasors,
) -> Sweep:
    """`line_impedance` is by node, between the four conductors of what feeds it.

    A leg between two phases is swept as a conductor of its own.
    """
    junctions = [(run[-1], parent_of[run[0]]) for run in runs]
    above = dict(junctions)
    legs_below: dict[int, dict[str, None]] = {node: {} for node in (0, *above)}
    for node, leg in ports:
        legs_below[node][leg] = None
    for node, parent in reversed(junctions):
        legs_below[parent] |= legs_below[node]
    loops = np.zeros((len(legs_below[0]), 4))
    for loop, leg in zip(loops, legs_below[0], strict=True):
        for phase, by in source.weights(leg).items():
            loop[["abc".index(phase), 3]] += by, -by
    at = {leg: index for index, leg in enumerate(legs_below[0])}
    path = {0: np.zeros((len(at), len(at)), np.complex128)}
    for run, (node, parent) in zip(runs, junctions, strict=True):
        path[node] = path[parent] + loops @ line_impedance[run].sum(axis=0) @ loops.T

    number = {(0, leg): 0 for leg in at}
    parents, pairs, impedances, sizes = [0], [], [], []
    for node, parent in junctions:
        for phase in legs_below[node]:
            number[node, phase] = len(parents)
            parents.append(number[parent, phase])
        for phase, other in product(legs_below[node], repeat=2):
            here, there = (path[each][at[phase], at[other]] for each in (node, parent))
            pairs.append((number[node, phase], number[node, other]))
            impedances.append(here - there)
            sizes.append(abs(here) - abs(there))
    spared = len(ports) ** 2 - _ENTRIES_PER_PAIR * (len(pairs) + len(parents))
    if spared <= 0:
        return NO_SWEEP
    of_port = np.array([number[port] for port in ports], np.int64)
    sweep = Sweep(
        np.array(parents),
        of_port,
        np.array(pairs, np.int64).reshape(-1, 2),
        np.array(impedances, np.complex128),
        np.array(sizes, np.float64),
    )
    rest, tolerance = port_impedance - _as_matrix(sweep), _AGREEMENT * abs(port_impedance).max()
    leak = _factor(rest, tolerance, spared // (_ENTRIES_PER_LEAK * len(ports)))
    return sweep._replace(leak=leak) if abs(rest - leak.T @ leak).max() <= tolerance else NO_SWEEP


def _factor(rest: Phasors, tolerance: float, rows_max: int) -> Phasors:
    """Cholesky's, with pivots. Each earth adds one to the rank, so it ends after as many rows."""
    leak, diagonal = np.zeros((rows_max, len(rest)), np.complex128), rest.diagonal().copy()
    for row in range(rows_max):
        pivot = abs(diagonal).argmax()
        if abs(diagonal[pivot]) <= tolerance / 4:
            return leak[:row].copy()
        leak[row] = (rest[pivot] - leak[:row, pivot] @ leak[:row]) / np.sqrt(diagonal[pivot])
        diagonal -= leak[row] ** 2
    return leak


def _as_matrix(sweep: Sweep) -> Phasors:
    carried = np.zeros((len(sweep.parent), len(sweep.of_port)))
    carried[sweep.of_port, np.arange(len(sweep.of_port))] = 1
    for conductor in range(len(carried) - 1, 0, -1):
        carried[sweep.parent[conductor]] += carried[conductor]
    drop = np.zeros(carried.shape, np.complex128)
    for (first, second), impedance in zip(sweep.pairs, sweep.impedance, strict=True):
        drop[first] += impedance * carried[second]
    for conductor in range(1, len(drop)):
        drop[conductor] += drop[sweep.parent[conductor]]
    return drop[sweep.of_port]
