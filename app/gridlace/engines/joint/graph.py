"""Rows `A x <= headroom` whose `A` is a graph of weighted edges, and the passes over it.

The vertices are the envelopes, then sums on the way, then the rows. The edges are in an order in
which each vertex is complete before it is read, so a pass takes time in step with their number.
"""

from typing import NamedTuple

import numpy as np

from gridlace.engines.lace.prices import buy, reprice
from gridlace.network.kernels import Floats, Ints, kernel, nested_kernel

# Levels this near are one level.
_TIE = 1 + 1e-9


class Graph(NamedTuple):
    start: Ints
    end: Ints
    weight: Floats
    envelope_count: int
    first_row: int
    size: int


@kernel
def charges(graph: Graph, envelopes_kw: Floats) -> Floats:
    """`A x`."""
    sums = np.zeros(graph.size)
    for envelope, size_kw in enumerate(envelopes_kw):
        sums[envelope] = size_kw
    for edge, weight in enumerate(graph.weight):
        sums[graph.end[edge]] += weight * sums[graph.start[edge]]
    return sums[graph.first_row :]


@kernel
def prices(graph: Graph, rows: Ints, row_price: Floats) -> Floats:
    """The transpose: what some rows ask of a kW of each envelope."""
    sums = np.zeros(graph.size)
    for at, row in enumerate(rows):
        sums[graph.first_row + row] = row_price[at]
    for edge in range(len(graph.weight) - 1, -1, -1):
        sums[graph.start[edge]] += graph.weight[edge] * sums[graph.end[edge]]
    return sums[: graph.envelope_count]


@kernel
def least_rows(graph: Graph, by_row: Floats) -> tuple[Ints, Floats]:
    """For each envelope, the row with the least figure among those that charge it, or -1."""
    least, rows = np.full(graph.size, np.inf), np.full(graph.size, -1)
    for row, figure in enumerate(by_row):
        least[graph.first_row + row], rows[graph.first_row + row] = figure, row
    for edge in range(len(graph.weight) - 1, -1, -1):
        start, end = graph.start[edge], graph.end[edge]
        if least[end] < least[start]:
            least[start], rows[start] = least[end], rows[end]
    return rows[: graph.envelope_count], least[: graph.envelope_count]


@nested_kernel
def _least_envelopes(graph: Graph, by_envelope: Floats) -> Floats:
    least = np.full(graph.size, np.inf)
    for envelope, figure in enumerate(by_envelope):
        least[envelope] = figure
    for edge, end in enumerate(graph.end):
        least[end] = min(least[end], least[graph.start[edge]])
    return least[graph.first_row :]


@kernel
def heaviest_rows(graph: Graph, pressure: Floats) -> tuple[Ints, Floats]:
    """For each envelope, about the largest charge times pressure, never more, and its row."""
    most, rows = np.zeros(graph.size), np.zeros(graph.size, np.int64)
    for row, figure in enumerate(pressure):
        most[graph.first_row + row], rows[graph.first_row + row] = figure, row
    for edge in range(len(graph.weight) - 1, -1, -1):
        start, end = graph.start[edge], graph.end[edge]
        figure = graph.weight[edge] * most[end]
        if rows[end] == rows[start]:
            most[start] += figure
        elif figure > most[start]:
            most[start], rows[start] = figure, rows[end]
    return rows[: graph.envelope_count], most[: graph.envelope_count]


@kernel
def fill(graph: Graph, headroom: Floats, bound_kw: Floats, weight: Floats) -> Floats:
    """Weighted max-min. A pass settles each row that is the first to fill for all it charges."""
    granted_kw, pace = np.zeros(len(weight)), weight * (bound_kw > 0)
    remaining, level = headroom.copy(), np.empty(len(headroom))
    while pace.any():
        for row, rate in enumerate(charges(graph, pace)):
            level[row] = max(remaining[row], 0.0) / rate if rate > 0 else np.inf
        rows, reached = least_rows(graph, level)
        for envelope, own in enumerate(pace):
            reached[envelope] = min(reached[envelope], bound_kw[envelope] / own) if own else np.inf
        earliest, added_kw = _least_envelopes(graph, reached), np.zeros(len(weight))
        for envelope, row in enumerate(rows):
            if not pace[envelope]:
                continue
            if reached[envelope] >= bound_kw[envelope] / pace[envelope]:
                added_kw[envelope], pace[envelope] = bound_kw[envelope], 0.0
            elif earliest[row] * _TIE >= level[row]:
                added_kw[envelope], pace[envelope] = pace[envelope] * level[row], 0.0
        granted_kw += added_kw
        remaining -= charges(graph, added_kw)
    return granted_kw


@kernel
def bargain(
    graph: Graph,
    rows: Ints,
    headroom: Floats,
    spent: Floats,
    bound_kw: Floats,
    weight: Floats,
    steps_max: int,
) -> tuple[bool, Floats]:
    """Moves what is `spent` on some rows towards proportional fairness, as `lace/prices.py` does.

    Returns whether it is there, and what each envelope buys.
    """
    state, steps = np.empty((2, len(rows))), 0
    bought_kw, budget = np.empty(len(weight)), weight.sum()
    for at, own in enumerate(spent):
        state[0, at] = state[1, at] = own
    for _ in range(steps_max):
        buy(prices(graph, rows, state[0] / headroom), bound_kw, weight, bought_kw)
        steps = reprice(charges(graph, bought_kw)[rows] / headroom, state, budget, steps)
        if not steps:
            break
    for at in range(len(spent)):
        spent[at] = state[0, at]
    return not steps, bought_kw
