"""An unbalanced feeder's port impedances as a tree, where sweeping it beats the matrix."""

from itertools import product

import numpy as np

from gridlace.network.conductors import Terminal
from gridlace.network.documents.feeder import Source
from gridlace.network.grid import Probe
from gridlace.network.kernels import Phasors
from gridlace.network.power_flow import NO_SWEEP, Sweep

# A matrix is multiplied in vector registers, about this many entries in the time of one pair.
_ENTRIES_PER_PAIR = 4
_AGREEMENT = 1e-8


def build_sweep(
    source: Source,
    junctions: list[tuple[int, int]],
    ports: list[Terminal],
    probes: list[Probe],
    transfer: Phasors,
    port_impedance: Phasors,
) -> Sweep:
    """`junctions` are the runs' last nodes, parents first, each with the one above it.

    Earths along the neutral let current leave the tree, and then there is no sweep. A leg between
    two phases is swept as a conductor of its own.
    """
    above = dict(junctions)
    port_below: dict[int, dict[str, int]] = {node: {} for node in (0, *above)}
    for port, (node, phase) in enumerate(ports):
        port_below[node][phase] = port
    for node, parent in reversed(junctions):
        port_below[parent] |= port_below[node]
    row_of = {(p.node, str(p.phase)): row for row, p in enumerate(probes) if p.kind == "voltage"}

    weights = {leg: source.weights(leg).items() for leg in port_below[0]}

    def path(node: int, leg: str, port: int) -> complex:
        if not node:
            return 0j
        return -complex(sum(by * transfer[row_of[node, each], port] for each, by in weights[leg]))

    number = {(0, leg): 0 for leg in weights}
    parents, pairs, impedances, sizes = [0], [], [], []
    for node, parent in junctions:
        for phase in port_below[node]:
            number[node, phase] = len(parents)
            parents.append(number[parent, phase])
        for phase, (other, port) in product(port_below[node], port_below[node].items()):
            here, there = path(node, phase, port), path(parent, phase, port)
            pairs.append((number[node, phase], number[node, other]))
            impedances.append(here - there)
            sizes.append(abs(here) - abs(there))
    if _ENTRIES_PER_PAIR * (len(pairs) + len(parents)) >= len(ports) ** 2:
        return NO_SWEEP
    of_port = np.array([number[port] for port in ports], np.int64)
    sweep = Sweep(
        np.array(parents),
        of_port,
        np.array(pairs, np.int64).reshape(-1, 2),
        np.array(impedances, np.complex128),
        np.array(sizes, np.float64),
    )
    gap = abs(_as_matrix(sweep) - port_impedance).max()
    return sweep if gap <= _AGREEMENT * abs(port_impedance).max() else NO_SWEEP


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
