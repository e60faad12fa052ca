"""Compiles a network to its strands."""

from collections.abc import Mapping, Sequence, Sized
from dataclasses import dataclass
from functools import lru_cache
from itertools import accumulate
from typing import TypeVar

import numpy as np

from gridlace.network.documents.feeder import Feeder
from gridlace.network.grid import Probe
from gridlace.network.joint.flow import Strands
from gridlace.network.joint.members import Ends, Layout, Link, Member, lay_out
from gridlace.network.joint.nodes import Bundle, Node, Pattern
from gridlace.network.kernels import Flags, Floats, Ints, Phasors

# Of the largest beside it: what rounding leaves of a zero, and would charge a stranger's use.
_NOISE = 1e-9

_Key = TypeVar("_Key")


@dataclass(frozen=True)
class JointGrid:
    members: list[Member]
    links: dict[Ends, Link]
    is_unbalanced: bool
    strands: Strands
    probes: list[Probe]
    probe_member: Ints
    # By strand: its shunts, and whose they are.
    admittance: Phasors
    strand_member: Ints

    @property
    def connection_count(self) -> int:
        return int(self.members[-1].entries.stop)

    def admittance_of(self, is_known: Flags) -> Phasors:
        """Without the shunts of the members for which an allowance stands."""
        return self.admittance * is_known[self.strand_member]


def compile_network(feeders: Mapping[str, Feeder]) -> JointGrid:
    """Raises a `DocumentError` where a transformer does not fit the feeders on its two sides."""
    layout = lay_out(feeders)
    model = layout.members[0].roster.feeder.model
    # Amperes in a conductor times volts across it, for a kVA.
    unit = 1000 / (3 if model == "balanced" else 1)
    _spread_patterns(layout)
    strand_of = _numbered([node.patterns for node in layout.nodes])
    bundle_of = _numbered([node.bundles for node in layout.nodes])
    weights, pairs = [_weights(each.no_load_v, tuple(each.patterns)) for each in layout.nodes], []
    for node, own, (reading, drawing) in zip(layout.nodes, strand_of, weights, strict=True):
        matrix: Phasors = np.zeros((len(own), len(own)), np.complex128)
        if node.impedance_ohm is not None:
            matrix = reading @ node.impedance_ohm @ drawing * unit
        pairs += [_carrying(node, own, row) for row in matrix.tolist()]
    terms = [[(strand_of[e.node.index][e.pattern], complex(e.gain))] for e in layout.voltages]
    watches = [(each.probe, each.member, each.node.index) for each in layout.voltages]
    for probe, member, node, per_ampere in layout.currents:
        row = np.dot(per_ampere, weights[node.index][1]) * unit
        if own_terms := _carrying(node, strand_of[node.index], row.tolist()):
            terms.append(own_terms)
            watches.append((probe, member, node.index))
    admittance = np.zeros(len(pairs), np.complex128)
    for node, pattern, _, siemens in layout.shunts:
        admittance[strand_of[node.index][pattern]] += (
            siemens * abs(node.across_v(pattern)) ** 2 / unit
        )
    bundles = [(node, bundle) for node in layout.nodes for bundle in node.bundles]
    first_at_node = _firsts(strand_of)
    first_term, term_strand, term_weight = _rows(terms)
    strands = Strands(
        first_at_node,
        _ints(
            [
                strand_of[node.parent.index][node.above(pattern)] if node.parent else -1
                for node in layout.nodes
                for pattern in node.patterns
            ]
        ),
        *_rows(pairs),
        *_legs(layout.entries, strand_of),
        _firsts(bundle_of),
        _ints(
            [bundle_of[n.parent.index][n.bundle_above(b)] if n.parent else -1 for n, b in bundles]
        ),
        *_legs(bundles, strand_of),
        _ints([bundle_of[n.index][b] if len(b) > 1 else -1 for n, b in layout.entries]),
        first_term,
        term_strand,
        term_weight,
        _ints([node for _, _, node in watches]),
        len(layout.voltages),
    )
    starts = first_at_node[[each.first_node - 1 for each in layout.members]]
    return JointGrid(
        layout.members,
        layout.links,
        model == "unbalanced",
        strands,
        [probe for probe, _, _ in watches],
        _ints([member for _, member, _ in watches]),
        admittance,
        np.searchsorted(starts, np.arange(len(pairs)), side="right") - 1,
    )


def _spread_patterns(layout: Layout) -> None:
    """Gives each node a strand for all that is drawn or read at it, or below it."""
    for watch in layout.voltages:
        watch.node.patterns[watch.pattern] = False
    for node, pattern, _, _ in layout.shunts:
        node.patterns[pattern] = True
    for node, bundle in layout.entries:
        node.patterns.update((pattern, True) for pattern, _ in bundle)
        if len(bundle) > 1:
            node.bundles[bundle] = None
    for node in reversed(layout.nodes):
        if parent := node.parent:
            for pattern, carries in node.patterns.items():
                above = node.above(pattern)
                parent.patterns[above] = carries or parent.patterns.get(above, False)
            parent.bundles.update((node.bundle_above(each), None) for each in node.bundles)


@lru_cache(maxsize=256)
def _weights(
    no_load_v: tuple[complex, ...], patterns: tuple[Pattern, ...]
) -> tuple[Phasors, Phasors]:
    """From the conductors' voltages to the strands', and the strands' currents to theirs."""
    matrix = np.array(patterns).reshape(-1, 4)
    reading = matrix / (matrix @ np.array(no_load_v))[:, None]
    return reading, reading.conj().T


def _carrying(
    node: Node, strand_of: dict[Pattern, int], row: list[complex]
) -> list[tuple[int, complex]]:
    floor = _NOISE * max(map(abs, row), default=0)
    return [
        (strand_of[pattern], value)
        for (pattern, carries), value in zip(node.patterns.items(), row, strict=True)
        if carries and abs(value) > floor
    ]


def _numbered(groups: Sequence[Mapping[_Key, object]]) -> list[dict[_Key, int]]:
    firsts = _firsts(groups).tolist()
    return [
        {key: first + at for at, key in enumerate(group)}
        for first, group in zip(firsts, groups, strict=False)
    ]


def _firsts(groups: Sequence[Sized]) -> Ints:
    return _ints([0, *accumulate(map(len, groups))])


def _ints(values: list[int]) -> Ints:
    return np.array(values, np.int64)


def _rows(rows: list[list[tuple[int, complex]]]) -> tuple[Ints, Ints, Phasors]:
    values = np.array([value for row in rows for _, value in row], np.complex128)
    return _firsts(rows), _ints([strand for row in rows for strand, _ in row]), values


def _legs(
    placed: list[tuple[Node, Bundle]], strand_of: list[dict[Pattern, int]]
) -> tuple[Ints, Floats]:
    strands, shares = np.zeros((len(placed), 3), np.int64), np.zeros((len(placed), 3))
    for at, (node, bundle) in enumerate(placed):
        strands[at] = strand_of[node.index][bundle[0][0]]
        for leg, (pattern, share) in enumerate(bundle):
            strands[at, leg], shares[at, leg] = strand_of[node.index][pattern], share
    return strands, shares
