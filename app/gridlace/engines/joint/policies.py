"""The sharing policies across a network."""

from functools import partial

import numpy as np

from gridlace.engines.joint import graph
from gridlace.engines.joint.rows import JointRows
from gridlace.engines.safety.correction import Allocate
from gridlace.network.documents.fields import Policy
from gridlace.network.kernels import Floats

_STEPS_PER_TRADE = 30
# Trades in the first round, in each later one, and how many of those there are.
_FIRST_TRADES, _LATER_TRADES, _PRICED_ROUNDS = 16, 4, 5
_OVERLOAD = 1.0005
# Of the largest, so that what the others leave can still be taken.
_WEIGHT_MIN = 1e-6


def allocator(rows: JointRows, weight: Floats, policy: Policy) -> Allocate:
    """For one interval: the prices of each round are where the next one starts."""
    if policy == "equal":
        return partial(rows.fill, weight=weight)
    return _Market(rows, weight, seeks_total=policy == "max_total").allocate


class _Market:
    """Proportional fairness. Giving each what it last bought as its weight leads to `max_total`."""

    def __init__(self, rows: JointRows, weight: Floats, seeks_total: bool) -> None:
        self._rows, self._seeks_total = rows, seeks_total
        self._weight = (weight > 0).ravel() * 1.0 if seeks_total else weight.ravel()
        self._spent = np.zeros(len(rows.limits.kind))
        self._bought_kw = np.zeros_like(self._weight)
        self._rounds = 0

    def allocate(self, headroom: Floats, bound_kw: Floats) -> Floats:
        rows = self._rows
        is_open = graph.least_rows(rows.graph, headroom)[1] > 0
        usable_kw = np.minimum(bound_kw, rows.tightest(headroom).room_kw).ravel() * is_open
        if not self._rounds:
            self._bought_kw = usable_kw
        if self._rounds <= _PRICED_ROUNDS and usable_kw.any():
            for _ in range(_LATER_TRADES if self._rounds else _FIRST_TRADES):
                if self._trade(np.maximum(headroom, 1e-12), usable_kw):
                    break
        self._rounds += 1
        # Filling at that pace takes off what the prices left over a row, and adds what is under.
        least_kw = _WEIGHT_MIN * self._bought_kw.max(initial=1.0)
        return rows.fill(headroom, bound_kw, np.maximum(self._bought_kw, least_kw))

    def _trade(self, headroom: Floats, usable_kw: Floats) -> bool:
        """Whether the prices are right. A row gets one once it is some envelope's fullest."""
        rows, spent, weight = self._rows, self._spent, self._weight * (usable_kw > 0)
        load = rows.charges(np.minimum(self._bought_kw, usable_kw)) / headroom
        fullest, least = graph.least_rows(rows.graph, -load)
        over = -least > _OVERLOAD
        due = np.bincount(fullest[over], weight[over] * (1 + 1 / least[over]), len(spent))
        has_newcomers = bool(np.any((due > 0) & (spent == 0)))
        spent[:] = np.where(spent > 0, spent, due)
        priced = np.flatnonzero(spent)
        own = spent[priced]
        is_right, self._bought_kw = graph.bargain(
            rows.graph, priced, headroom[priced], own, usable_kw, weight, _STEPS_PER_TRADE
        )
        spent[priced] = own
        if self._seeks_total and not self._rounds:
            self._weight = np.maximum(self._bought_kw, _WEIGHT_MIN * self._bought_kw.max())
            self._weight *= weight.sum() / self._weight.sum()
            return False
        return is_right and not has_newcomers and not over.any()
