"""A second proof for one unbalanced feeder, by halving the sums of uses that its lines carry:
(11) of docs/explanation/proof.md.
"""

import heapq
from itertools import count

import numpy as np

from gridlace.engines.limits import HEAD, extremes
from gridlace.engines.safety.polar.anchors import Anchors
from gridlace.engines.safety.polar.bounds import Cell, polar_bounds, whole_cell
from gridlace.engines.safety.polar.limits import build_limits
from gridlace.network.documents.feeder import Feeder
from gridlace.network.grid import Box
from gridlace.network.joint import flow
from gridlace.network.joint.compiling import compile_network
from gridlace.network.kernels import Floats

# These only decide how sharp a bound is. Work is splits times strands.
_WORK, _DOUBLINGS_MAX, _ROUNDS = 500_000, 9, 3
_SPLITS_BEFORE_JUDGING = 16


class Splitter:
    """For one interval of a feeder with no earths."""

    def __init__(self, feeder: Feeder, base_box: Box) -> None:
        grid = compile_network({"": feeder})
        self._strands = strands = grid.strands
        self._limits, self._admittance = build_limits(grid), grid.admittance
        use, flat = (base_box.low + base_box.high) / 2, np.ones_like(grid.admittance)
        solved, middle = flow.solve(strands, grid.admittance, use, base_box.reactive_kvar, flat)
        self._anchors = Anchors(strands, grid.admittance, base_box, middle) if solved else None
        self._doublings = min((_WORK // len(flat)).bit_length() - 1, _DOUBLINGS_MAX)

        node = np.repeat(np.arange(len(strands.first_at_node) - 1), np.diff(strands.first_at_node))
        self._node_parent, path_pu = np.full(node[-1] + 1, -1), np.zeros(len(node))
        for strand, above in enumerate(strands.parent.tolist()):
            if above >= 0:
                own = strands.pair_impedance[slice(*strands.first_pair[strand : strand + 2])]
                path_pu[strand] = path_pu[above] + abs(own).max(initial=0)
                self._node_parent[node[strand]] = node[above]
        # By sum: its node, and the impedance that a root of its kW is weighed by.
        strand_of = np.append(np.arange(len(node)), strands.bundle_strand[:, 0])
        share = np.append(np.ones(len(node)), strands.bundle_share.max(axis=1))
        self._sum_node, self._leverage = node[strand_of], path_pu[strand_of] * np.sqrt(share)

    def tops(self, box: Box, goals: Floats) -> Floats:
        """By kind of limit, a bound in nominal voltages or ratings. Splits until it has `goals`."""
        if self._anchors is None:
            return np.full(HEAD + 1, np.inf)
        strands, limits, no_swing = self._strands, self._limits, np.zeros(len(box.reactive_kvar))
        reach, is_set = self._anchors.reach(box, no_swing), np.isfinite(limits.allowed)
        leaves: list[tuple[float, int, int, Cell, Floats]] = []
        limit_goals, order = goals[limits.kind], count()

        def add(cell: Cell) -> bool:
            closed, values, _ = polar_bounds(
                strands, limits, box, self._admittance, no_swing, reach, cell, _ROUNDS
            )
            worst = int(np.argmin(limit_goals - values))
            room, tops = limit_goals[worst] - values[worst], extremes(limits, values, is_set)
            heapq.heappush(leaves, (room, next(order), worst, cell, tops))
            return closed

        closed, last_room = add(whole_cell(strands, reach.voltage)), -np.inf
        for splits in range(1, 2**self._doublings):
            room, _, worst, cell, _ = leaves[0]
            if not closed or room >= 0:
                break
            if splits >= _SPLITS_BEFORE_JUDGING and splits.bit_count() == 1:
                # Each doubling of the work gains less than the last.
                if room + (room - last_room) * (self._doublings + 1 - splits.bit_length()) < 0:
                    break
                last_room = room
            heapq.heappop(leaves)
            closed = all(add(half) for half in self._halves(cell, worst))
        if not closed:
            return np.full(HEAD + 1, np.inf)
        highest: Floats = np.max([leaf[-1] for leaf in leaves], axis=0)
        return highest

    def _halves(self, cell: Cell, limit: int) -> tuple[Cell, Cell]:
        """Along a sum on the way from the source to the limit."""
        is_on_path = np.zeros(len(self._node_parent), np.bool_)
        # A source's own node has no impedance before it, so the next one's stands in.
        node = max(self._strands.probe_node[self._limits.probe[limit]], 2)
        while node >= 0:
            is_on_path[node], node = True, self._node_parent[node]
        width_kw = np.maximum(cell.sums_kw.imag - cell.sums_kw.real, 0)
        chosen = np.argmax(np.sqrt(width_kw) * self._leverage * is_on_path[self._sum_node])
        lower, upper = (Cell(cell.sums_kw.copy(), cell.voltage.copy()) for _ in range(2))
        middle_kw = cell.sums_kw[chosen].real + width_kw[chosen] / 2
        lower.sums_kw.imag[chosen] = upper.sums_kw.real[chosen] = middle_kw
        return lower, upper
