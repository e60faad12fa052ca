"""Proportional fairness with no solver: each row has a price, and each envelope a budget.

At the optimum of `sum(weight * log(x))` subject to `A x <= headroom`, each envelope is its weight
over the price `A' p` that the rows ask of it, and only full rows have a price. Multiplying each
price by its row's load, `A x / headroom`, leads there from anywhere; momentum shortens the way.
"""

import math

import numpy as np

from gridlace.engines.lace import matrix_rows, tree_rows
from gridlace.engines.lace.tree_rows import Tree
from gridlace.network.kernels import Floats, Ints, inner_kernel, kernel, vector_kernel

# The worst overload, and the share of all budgets that is spent on rows that are not just full.
_TOLERANCE = 2e-4
_STEPS_MAX = 3_000
# Of all budgets. A price never falls below it, so that it can come back.
_SPENDING_MIN = 1e-9


@inner_kernel
def reprice(load: Floats, state: Floats, budget: float, steps: int) -> int:
    """One step. Returns the steps since momentum last overshot, or 0 once the prices are right.

    `state` is, by row, what is spent on it and the same before momentum was added.
    """
    spent, plain = state[0], state[1]
    overload = misspent = progress = 0.0
    for row in range(len(load)):
        overload = max(overload, load[row] - 1)
        misspent += spent[row] * abs(load[row] - 1)
        progress += (load[row] - 1) * (spent[row] * load[row] - plain[row])
    if overload <= _TOLERANCE and misspent <= _TOLERANCE * budget:
        return 0
    steps = steps + 1 if progress > 0 else 1
    momentum, least = (steps - 1) / (steps + 2), _SPENDING_MIN * budget
    for row in range(len(load)):
        stepped = max(spent[row] * load[row], least)
        spent[row] = stepped
        if stepped > least:
            spent[row] *= math.pow(stepped / plain[row], momentum)
        plain[row] = stepped
    return steps


@inner_kernel
def buy(price: Floats, bound_kw: Floats, weight: Floats, bought_kw: Floats) -> None:
    for envelope, most_kw in enumerate(bound_kw):
        affordable = weight[envelope] >= most_kw * price[envelope]
        bought_kw[envelope] = most_kw if affordable else weight[envelope] / price[envelope]


@kernel
def on_tree(tree: Tree, headroom: Floats, bound_kw: Floats, weight: Floats) -> Floats:
    """In one direction. The answer may overload a row by the tolerance."""
    nodes, budget = len(tree.parent), weight.sum()
    bought_kw = bound_kw.copy().reshape(1, -1)
    rows = np.flatnonzero(tree_rows.charges(tree, bought_kw).ravel() > np.maximum(headroom, 0))
    state, steps = np.full((2, len(rows)), budget / max(len(rows), 1)), 0
    row_price, load = np.zeros(2 * nodes), np.empty(len(rows))
    for _ in range(_STEPS_MAX):
        for at, row in enumerate(rows):
            row_price[row] = state[0, at] / headroom[row]
        buy(tree_rows.prices(tree, row_price), bound_kw, weight, bought_kw[0])
        charge = tree_rows.charges(tree, bought_kw).ravel()
        for at, row in enumerate(rows):
            load[at] = charge[row] / headroom[row]
        steps = reprice(load, state, budget, steps)
        if not steps:
            break
    result: Floats = bought_kw[0]
    return result


@kernel
def on_matrix(matrix: Floats, headroom: Floats, bound_kw: Floats, weight: Floats) -> Floats:
    """Few rows ever have a price, so each is taken in only once it is some envelope's fullest."""
    bought_kw, budget = bound_kw.copy(), weight.sum()
    is_priced, spent = np.zeros(len(headroom), np.bool_), np.zeros(len(headroom))
    while True:
        load = matrix_rows.charges(matrix, bought_kw) / headroom
        newcomers = _fullest(matrix, load, bought_kw)
        newcomers = newcomers[~is_priced[newcomers]]
        if not len(newcomers):
            return bought_kw
        is_priced[newcomers] = True
        spent[newcomers] = np.minimum(load[newcomers] - 1, 1.0) * budget / len(newcomers)
        rows = np.flatnonzero(is_priced)
        lines, state = np.empty((len(rows), len(bound_kw))), np.empty((2, len(rows)))
        for at, row in enumerate(rows):
            state[0, at] = state[1, at] = spent[row]
            for envelope in range(len(bound_kw)):
                lines[at, envelope] = matrix[envelope, row] / headroom[row]
        steps = 0
        for _ in range(_STEPS_MAX):
            buy(matrix_rows.charges(lines, state[0]), bound_kw, weight, bought_kw)
            steps = reprice(_loads(lines, bought_kw), state, budget, steps)
            if not steps:
                break
        spent[rows] = state[0]


@vector_kernel
def _loads(lines: Floats, bought_kw: Floats) -> Floats:
    loads = np.empty(len(lines))
    for row in range(len(lines)):
        total = 0.0
        for envelope in range(len(bought_kw)):
            total += lines[row, envelope] * bought_kw[envelope]
        loads[row] = total
    return loads


@kernel
def _fullest(matrix: Floats, load: Floats, bought_kw: Floats) -> Ints:
    """For each envelope, the most overloaded row that charges it."""
    overloaded = np.flatnonzero(load > 1 + 2 * _TOLERANCE)
    overloaded = overloaded[np.argsort(-load[overloaded], kind="mergesort")]
    is_fullest = np.zeros(len(load), np.bool_)
    for envelope, line in enumerate(matrix):
        for row in overloaded[: len(overloaded) if bought_kw[envelope] > 0 else 0]:
            if line[row] > 0:
                is_fullest[row] = True
                break
    return np.flatnonzero(is_fullest)
