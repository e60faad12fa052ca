"""Kirchhoff's laws for every conductor of an unbalanced feeder, as one sparse system."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.sparse import csc_array, csr_array
from scipy.sparse.linalg import splu

from gridlace.network.documents.feeder import Feeder, Line
from gridlace.network.documents.topology import Topology
from gridlace.network.documents.wiring import CONDUCTORS, conductors_at_nodes
from gridlace.network.kernels import Phasors

# A node, with a conductor or a leg.
Terminal = tuple[int, str]
# A sum of unknowns, each with its weight.
Reading = list[tuple[int, float]]

# Keeps the system solvable where paths without impedance lie in parallel.
_RESISTANCE_FLOOR_OHM = 1e-12
_COLUMNS_PER_SOLVE = 64


def impedance_matrix_ohm(line: Line) -> Phasors:
    """The line's impedances between conductors a, b, c and n; zero where it lacks one."""
    matrix = np.zeros((4, 4), np.complex128)
    if line.conductors:
        given = np.array(line.r_matrix_ohm) + 1j * np.array(line.x_matrix_ohm)
        order = [CONDUCTORS.index(conductor) for conductor in line.conductors]
        matrix[np.ix_(order, order)] = (given + given.T) / 2
    else:
        positive = line.impedance_ohm
        zero = complex(
            positive.real if line.r0_ohm is None else line.r0_ohm,
            positive.imag if line.x0_ohm is None else line.x0_ohm,
        )
        matrix[:3, :3] = (zero - positive) / 3 + positive * np.eye(3)
    return matrix


class ConductorSystem:
    """The unknowns are each conductor's change of voltage from no load, and each current.

    Earth is the reference. The source's conductors are tied to it, as is a neutral where it begins.
    """

    def __init__(self, feeder: Feeder, topology: Topology) -> None:
        self._source = feeder.source
        present = conductors_at_nodes(feeder, topology)
        terminals = [
            (node, conductor)
            for node in range(1, len(present))
            for conductor in sorted(present[node])
        ]
        self._voltage = {terminal: unknown for unknown, terminal in enumerate(terminals)}
        self._current: dict[tuple[int, str], int] = {}
        self._size = len(terminals)
        self._entries: list[tuple[int, int, complex]] = []
        for node, positions in enumerate(topology.feeding_lines):
            for position in positions:
                self._add_line(position, feeder.lines[position], topology.parent[node], node)
        for earth in sorted(feeder.earths, key=lambda each: (each.node, each.r_ohm, each.x_ohm)):
            branch = self._add_branch((topology.index_of[earth.node], "n"), (0, "n"))
            self._entries.append((branch, branch, -complex(earth.r_ohm, earth.x_ohm)))

    def phase_to_neutral(self, node: int, phase: str) -> Reading:
        return self._between((node, phase), (node, "n"))

    def across(self, node: int, leg: str) -> Reading:
        """Between two phases it is scaled, so that every leg has one nominal voltage."""
        if len(leg) == 1:
            return self.phase_to_neutral(node, leg)
        scale = self._source.weights(leg)[leg[0]]
        return [(at, sign * scale) for at, sign in self._between((node, leg[0]), (node, leg[1]))]

    def line_current(self, position: int, conductor: str) -> Reading:
        return [(self._current[position, conductor], 1.0)]

    def responses(
        self, readings: Sequence[Reading], ports: Sequence[Terminal], drawn_a: Phasors
    ) -> Phasors:
        """Each reading's volts or amperes, for each column of currents drawn at the ports.

        A port's current is its power over its voltage as `across` reads it.
        """
        rows, columns, values = zip(*self._entries, strict=True)
        shape = (self._size, self._size)
        factors = splu(csc_array((np.array(values, np.complex128), (rows, columns)), shape=shape))
        read = self._matrix(readings)
        taps = self._matrix([self.across(*port) for port in ports]).T
        responses = np.empty((len(readings), drawn_a.shape[1]), np.complex128)
        for first in range(0, drawn_a.shape[1], _COLUMNS_PER_SOLVE):
            chunk = slice(first, first + _COLUMNS_PER_SOLVE)
            responses[:, chunk] = read @ factors.solve(taps @ -drawn_a[:, chunk])
        return responses

    def _between(self, start: Terminal, end: Terminal) -> Reading:
        signed = ((start, 1.0), (end, -1.0))
        return [(self._voltage[at], sign) for at, sign in signed if at in self._voltage]

    def _add_branch(self, start: Terminal, end: Terminal) -> int:
        branch = self._size
        self._size += 1
        for unknown, sign in self._between(start, end):
            self._entries += [(branch, unknown, sign), (unknown, branch, sign)]
        self._entries.append((branch, branch, -_RESISTANCE_FLOOR_OHM))
        return branch

    def _add_line(self, position: int, line: Line, upstream: int, downstream: int) -> None:
        matrix = impedance_matrix_ohm(line).tolist()
        branches = []
        for conductor in sorted(line.conductors or "abc"):
            branch = self._add_branch((upstream, conductor), (downstream, conductor))
            self._current[position, conductor] = branch
            branches.append((branch, CONDUCTORS.index(conductor)))
        self._entries += [
            (branch, other, -matrix[row][column])
            for branch, row in branches
            for other, column in branches
        ]

    def _matrix(self, readings: Sequence[Reading]) -> Any:
        starts = np.cumsum([0, *map(len, readings)])
        unknowns = np.array([unknown for each in readings for unknown, _ in each], np.int64)
        signs = np.array([sign for each in readings for _, sign in each], np.complex128)
        return csr_array((signs, unknowns, starts), shape=(len(readings), self._size))
