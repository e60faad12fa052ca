"""A network's lossless rows: each kW is summed up the tree, and each fall of voltage down it."""

from collections.abc import Iterator

import numpy as np

from gridlace.engines.joint import graph
from gridlace.engines.joint.graph import Graph
from gridlace.engines.lace.rows import Tightest
from gridlace.engines.limits import Limits
from gridlace.engines.safety.polar.limits import build_limits
from gridlace.network.joint.compiling import JointGrid
from gridlace.network.joint.flow import Strands
from gridlace.network.kernels import Floats, Ints, Phasors

# An effect at right angles to its limit, to within rounding, is no effect.
_COSINE_MIN = 1e-6
# In ratings or squared per unit: a row with less left is full.
_FULL = 1e-7

_Edges = tuple[Ints, Ints, Floats]


class JointRows:
    """Envelopes have the shape (direction, entry), imports first."""

    def __init__(self, grid: JointGrid) -> None:
        self.grid = grid
        self.limits = build_limits(grid)
        self.graph = _build_graph(grid.strands, self.limits)

    def charges(self, envelopes_kw: Floats) -> Floats:
        return graph.charges(self.graph, envelopes_kw.ravel())

    def charged_by(self, row: int) -> Floats:
        return graph.prices(self.graph, np.array([row]), np.ones(1)).reshape(2, -1)

    def fill(self, headroom: Floats, bound_kw: Floats, weight: Floats) -> Floats:
        return graph.fill(self.graph, headroom, bound_kw.ravel(), weight.ravel()).reshape(2, -1)

    def tightest(self, remaining: Floats) -> Tightest:
        rows, per_kw = graph.heaviest_rows(self.graph, 1 / np.maximum(remaining, _FULL))
        return Tightest(rows.reshape(2, -1), 1 / np.maximum(per_kw, 1e-12).reshape(2, -1))


def _build_graph(strands: Strands, limits: Limits) -> Graph:
    """Vertices come in pairs, for imports and exports, or for a fall and a rise.

    After the envelopes there is a pair for what each strand carries, then for each bundle, and then
    for each strand's voltage.
    """
    entries, count = len(strands.entry_bundle), len(strands.parent)
    carried = 2 * (entries + np.arange(count + len(strands.bundle_parent)))
    fall = carried[-1] + 2 + 2 * np.arange(count)
    first_row = int(fall[-1]) + 2

    def edges() -> Iterator[_Edges]:
        bundle = strands.entry_bundle
        tapped = carried[np.where(bundle < 0, strands.leg_strand[:, 0], count + bundle)]
        yield np.arange(2 * entries), np.append(tapped, tapped + 1), np.ones(2 * entries)
        above = np.append(strands.parent, strands.bundle_parent + count)
        inner = np.flatnonzero(np.append(strands.parent, strands.bundle_parent) >= 0)[::-1]
        yield _both(carried[inner], carried[above[inner]])
        node = np.repeat(np.arange(len(strands.first_bundle) - 1), np.diff(strands.first_at_node))
        strand, carrier, ohms = _effects(
            strands, node, strands.first_pair, strands.pair_strand, strands.pair_impedance
        )
        start, weight = _signed(carried[carrier], 2 * ohms)
        yield start, fall[strand], weight
        yield start ^ 1, fall[strand] + 1, weight
        inner = np.flatnonzero(strands.parent >= 0)
        yield _both(fall[strands.parent[inner]], fall[inner])
        rows = np.arange(2 * strands.voltage_count)
        gain = strands.term_weight[rows // 2].real
        yield fall[strands.term_strand[rows // 2]] + rows % 2, first_row + rows, gain**2
        probe, carrier, share = _effects(
            strands,
            strands.probe_node,
            strands.first_term,
            strands.term_strand,
            strands.term_weight,
        )
        is_current = probe >= strands.voltage_count
        first_limit = np.searchsorted(limits.probe, np.arange(len(strands.probe_node) + 1))
        at, rows = _expanded(first_limit, probe[is_current])
        seen = share[is_current][at] * limits.heading[rows].conj()
        start, weight = _signed(carried[carrier[is_current][at]], seen)
        yield start, first_row + rows, weight

    start, end, weight = map(np.concatenate, zip(*edges(), strict=True))
    kept = weight > 0
    size = first_row + len(limits.probe)
    return Graph(start[kept], end[kept], weight[kept], 2 * entries, first_row, size)


def _both(start: Ints, end: Ints) -> _Edges:
    """From pairs to pairs, with no weight."""
    sides = np.tile(np.arange(2), len(end))
    return np.repeat(start, 2) + sides, np.repeat(end, 2) + sides, np.ones(len(sides))


def _signed(pair: Ints, effect: Phasors) -> tuple[Ints, Floats]:
    """A positive effect is charged to the imports, and a negative one to the exports."""
    size = abs(effect.real)
    return pair + (effect.real < 0), np.where(size > _COSINE_MIN * abs(effect), size, 0.0)


def _expanded(first: Ints, groups: Ints) -> tuple[Ints, Ints]:
    """Every member of each of some groups, beside that group's position among them."""
    counts = first[groups + 1] - first[groups]
    at = np.repeat(np.arange(len(groups)), counts)
    return at, first[groups][at] + np.arange(len(at)) - (np.cumsum(counts) - counts)[at]


def _effects(
    strands: Strands, node: Ints, first: Ints, term_strand: Ints, term: Phasors
) -> tuple[Ints, Ints, Phasors]:
    """For sums over a node's strands: each sum, a strand or bundle, and what a kW of that adds."""
    sums, _ = _expanded(first, np.arange(len(node)))
    with_bundle, bundle = _expanded(strands.first_bundle, node)
    at, own = _expanded(first, with_bundle)
    is_leg = strands.bundle_strand[bundle[at]] == term_strand[own, None]
    effect = np.zeros(len(bundle), np.complex128)
    np.add.at(effect, at, term[own] * (strands.bundle_share[bundle[at]] * is_leg).sum(axis=1))
    largest = np.zeros(len(bundle))
    np.maximum.at(largest, at, abs(term[own]))
    effect[abs(effect) < _COSINE_MIN * largest] = 0
    carriers = np.append(term_strand, len(strands.parent) + bundle)
    return np.append(sums, with_bundle), carriers, np.append(term, effect)
