"""A feeder's limits as rows `A x <= headroom` with `A >= 0`, held as a tree or as a matrix.

Envelopes `x` have the shape (direction, connection), imports first, in kW.
"""

from typing import NamedTuple, Protocol

import numpy as np

from gridlace.engines.lace import matrix_rows, prices, tree_fill, tree_greedy, tree_rows
from gridlace.engines.limits import Limits, build_limits
from gridlace.network.balanced import compile_balanced
from gridlace.network.documents.feeder import Feeder
from gridlace.network.grid import Grid
from gridlace.network.kernels import Floats, Ints


class Tightest(NamedTuple):
    """For each envelope: the row that stops it, and what it may still add, at least `FULL_KW`."""

    row: Ints
    room_kw: Floats


class Sharing(Protocol):
    """What the correction needs of rows, a network's included."""

    def charges(self, envelopes_kw: Floats) -> Floats:
        """`A x`."""

    def fill(self, headroom: Floats, bound_kw: Floats, weight: Floats) -> Floats:
        """Weighted max-min."""

    def tightest(self, remaining: Floats) -> Tightest: ...


class Rows(Sharing, Protocol):
    grid: Grid
    limits: Limits
    # Roughly what it takes in memory, with its feeder's document.
    size_bytes: int

    def greedy(self, headroom: Floats, bound_kw: Floats) -> Floats:
        """The paper's Algorithm 1."""

    def priced(self, headroom: Floats, bound_kw: Floats, weight: Floats) -> Floats:
        """Near the largest weighted sum of logarithms. A full row must charge only zero bounds."""


def build_rows(feeder: Feeder) -> Rows:
    if feeder.model != "unbalanced":
        return TreeRows(compile_balanced(feeder))
    # Only this model needs scipy, which is slow to import.
    from gridlace.network.unbalanced import compile_unbalanced

    return MatrixRows(compile_unbalanced(feeder))


def _objects_bytes(feeder: Feeder) -> int:
    """As tracemalloc has it."""
    return 30_000 + 2_000 * (len(feeder.lines) + len(feeder.connections))


def _by_rank(grid: Grid) -> Ints:
    # Rounded, so that equal paths summed in another order still tie.
    return np.argsort(grid.path_resistance_ohm.round(10), kind="stable")


class TreeRows:
    def __init__(self, grid: Grid) -> None:
        circuit = grid.circuit
        self.grid = grid
        self.limits = build_limits(grid)
        resistance = tree_rows.path_sums(circuit.parent, 2 * circuit.line_impedance.real)
        ends = tree_rows.subtree_ends(circuit.parent)
        self.tree = tree_rows.Tree(
            circuit.parent, ends, resistance, circuit.tap_port, _by_rank(grid)
        )
        self.size_bytes = _objects_bytes(grid.feeder)

    def charges(self, envelopes_kw: Floats) -> Floats:
        return tree_rows.charges(self.tree, envelopes_kw).ravel()

    def greedy(self, headroom: Floats, bound_kw: Floats) -> Floats:
        return tree_greedy.greedy(self.tree, headroom.reshape(2, 2, -1), bound_kw)

    def fill(self, headroom: Floats, bound_kw: Floats, weight: Floats) -> Floats:
        sides = zip(headroom.reshape(2, 2, -1), bound_kw, weight, strict=True)
        return np.array([tree_fill.fill(self.tree, *side) for side in sides])

    def priced(self, headroom: Floats, bound_kw: Floats, weight: Floats) -> Floats:
        sides = zip(headroom.reshape(2, -1), bound_kw, weight, strict=True)
        return np.array([prices.on_tree(self.tree, *side) for side in sides])

    def tightest(self, remaining: Floats) -> Tightest:
        return Tightest(*tree_rows.tightest_rows(self.tree, remaining.reshape(2, 2, -1)))


class MatrixRows:
    def __init__(self, grid: Grid) -> None:
        self.grid = grid
        self.limits = build_limits(grid)
        effects = matrix_rows.probe_effects(grid.circuit, len(grid.connections))
        self.matrix = matrix_rows.charge_matrix(effects, self.limits)
        self._charged: tuple[bytes | None, Floats] = None, np.empty(0)
        by_rank = _by_rank(grid)
        self._by_rank = np.column_stack([by_rank, by_rank + len(by_rank)]).ravel()
        arrays = (
            self.matrix,
            grid.circuit.port_impedance,
            grid.circuit.transfer,
            *(grid.folds or ()),
        )
        self.size_bytes = _objects_bytes(grid.feeder) + sum(a.nbytes for a in arrays)

    def charges(self, envelopes_kw: Floats) -> Floats:
        # A round asks twice for the same, and each pass over a large matrix is slow.
        if (name := envelopes_kw.tobytes()) != self._charged[0]:
            self._charged = name, matrix_rows.charges(self.matrix, envelopes_kw.ravel())
        return self._charged[1].copy()

    def greedy(self, headroom: Floats, bound_kw: Floats) -> Floats:
        granted_kw = matrix_rows.greedy(
            self.matrix, self.limits, self._by_rank, headroom, bound_kw.ravel()
        )
        return granted_kw.reshape(2, -1)

    def fill(self, headroom: Floats, bound_kw: Floats, weight: Floats) -> Floats:
        granted_kw = matrix_rows.fill(self.matrix, headroom, bound_kw.ravel(), weight.ravel())
        return granted_kw.reshape(2, -1)

    def priced(self, headroom: Floats, bound_kw: Floats, weight: Floats) -> Floats:
        bought_kw = prices.on_matrix(self.matrix, headroom, bound_kw.ravel(), weight.ravel())
        return bought_kw.reshape(2, -1)

    def tightest(self, remaining: Floats) -> Tightest:
        rows, room_kw = matrix_rows.tightest_rows(self.matrix, self.limits, remaining)
        return Tightest(rows.reshape(2, -1), room_kw.reshape(2, -1))
