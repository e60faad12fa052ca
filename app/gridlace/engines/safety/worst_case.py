"""The worst value of every limit over a box of uses: bounded where that works, else searched."""

from typing import NamedTuple

import numpy as np

from gridlace.engines.limits import HEAD, HIGH_VOLTAGE, LOW_VOLTAGE, Limits, extremes
from gridlace.engines.safety.enclosure import Enclosure, enclose
from gridlace.engines.safety.proof import prove, value_bounds
from gridlace.engines.safety.restarts import restart
from gridlace.engines.safety.search import Findings, climb_groups, slopes_at_peak
from gridlace.engines.safety.tree_bounds import at_corners, tree_bounds
from gridlace.network.grid import Box, Grid
from gridlace.network.kernels import Flags, Floats, Phasors

# Work is counted in limits or boxes times the size of the circuit, and never by the clock.
_LIMITS_WORK = 4_000_000
_BOXES_WORK = 100_000
_BOXES_EACH = 24
_PARTS_MAX = 64
# How much more of that a proof gets that is insisted on.
_INSISTENCE = 8
# An unproved peak is always searched again if this share of its bound's gap would pass its goal.
_GAP_SHARE_MAX = 0.25
# Other limits are as far as this goes, which is counted times the uses as well.
_RESTARTS_WORK = 40_000
_FLIPS_MAX = 12
_PEAKS_KEPT = 256
# In nominal voltages or ratings: a bound this near to a value that is reached says all there is.
_SHARP = 2e-5
# By kind of limit, how near to its bound a certificate's figure needs no more search.
_FIGURE_PRECISION = np.array([1e-4, 1e-4, 1e-3, 1e-3])
# An estimate may be off by this share of its distance from its mark.
_ROUGHNESS = 0.1


class Worst(NamedTuple):
    """By limit: the worst value that was found, its phasor, and what is proved of it, if tried."""

    values: Floats
    phasors: Phasors
    bounds: Floats | None = None


class WorstCase:
    """Serves one interval, whose boxes resemble each other, and learns from each for the next.

    Values are most exact near their *marks*. The answer is None if some use has no solution.
    """

    def __init__(self, grid: Grid, limits: Limits) -> None:
        self._grid, self._limits, self._circuit = grid, limits, grid.circuit
        ports, sweep = len(grid.circuit.port_no_load), grid.circuit.sweep
        self.is_tree = len(grid.circuit.parent) > 0
        self._size = 100 + ports + (len(sweep.pairs) or ports**2 // 4)
        self._is_set = np.isfinite(limits.allowed)
        self._peak_limit = np.full(_PEAKS_KEPT + 1, -1)
        self._peak_limit[-1] = 0
        self._peak_shares = np.empty((_PEAKS_KEPT, len(grid.connections) + 1))
        self._flows = np.ones((2, 2, ports), np.complex128)
        # On a tree, until some other use than the two corners has mattered.
        self._corners_suffice = True

    def estimate(self, box: Box, marks: Floats, among: Flags | None = None) -> Worst | None:
        """Good enough to steer by. Unless on a tree, it leaves out the limits not `among`."""
        if self.is_tree:
            return self._on_tree(box, marks, _ROUGHNESS, bounded=not self._corners_suffice)
        found = self._findings()
        solved = self._climb(
            box, self._is_set if among is None else among, marks, _ROUGHNESS, found
        )
        return Worst(found.values, found.phasors) if solved else None

    def certify(
        self,
        box: Box,
        marks: Floats,
        goals: Floats,
        *,
        insist: bool,
        stop_above: Floats | None = None,
    ) -> Worst | None:
        """Each limit is bounded to its goal, or else searched; but not once one is `stop_above`."""
        found, allowance = self._findings(), 0.0 * self._limits.scale
        first = self._on_tree(box, marks, 0.0, bounded=True) if self.is_tree else None
        if not (first or (not self.is_tree and self._climb(box, self._is_set, marks, 0.0, found))):
            return None
        if first:
            found = found._replace(values=first.values, phasors=first.phasors.copy())
        if stop_above is not None and np.count_nonzero(found.values > stop_above):
            return Worst(found.values, found.phasors)
        if first and first.bounds is not None and first.bounds.max() < np.inf:
            bounds = first.bounds
        elif not (first or self._climb_tops(box, found)):
            return None
        else:
            bounds = self._first_bounds(box, allowance)
        # The certificate's figures need the top of each kind as well.
        tops = extremes(self._limits, found.values, self._is_set)[self._limits.kind]
        figures = np.minimum(
            goals - allowance, (tops + _FIGURE_PRECISION[self._limits.kind]) * self._limits.scale
        )
        if np.count_nonzero(self._is_set & (bounds > figures)):
            whole, by_tree = enclose(self._circuit, box), bounds.copy() if first else None
            if not (
                self._prove(box, whole, goals - allowance, found, bounds, insist)
                and self._search(box, whole, marks, goals - allowance, figures, found, bounds)
                and (by_tree is None or self._pair_sides(box, whole, goals, by_tree, found, bounds))
            ):
                return None
        phasors = self._steering(first.phasors, found) if first else found.phasors
        return Worst(found.values, phasors, np.maximum(bounds + allowance, found.values))

    def slopes(self, box: Box, limit: int) -> Floats:
        """At the limit's peak."""
        slopes: Floats = slopes_at_peak(self._circuit, self._limits, box, limit, self._findings())
        return slopes

    def _first_bounds(self, box: Box, allowance: Floats) -> Floats:
        """The box is halved until each part has an enclosure; if that fails, they are infinite."""
        circuit, limits, parts = self._circuit, self._limits, [box]
        bounds: Floats = np.full(len(allowance), -np.inf)
        for _ in range(_PARTS_MAX):
            part = parts.pop()
            if (own := self._part_bounds(part, allowance)) is not None:
                bounds = np.maximum(bounds, own)
                if not parts:
                    return bounds
                continue
            entry = np.argmax(np.append(circuit.path_impedance, 1) * (part.high - part.low))
            low, high = part.low.copy(), part.high.copy()
            low[entry] = high[entry] = (low[entry] + high[entry]) / 2
            parts += [part._replace(low=low), part._replace(high=high)]
        if self._grid.folds:
            # Nothing bounds the folded nodes, so no voltage can be proved.
            allowance[limits.kind <= HIGH_VOLTAGE] = 1
        return np.full(len(allowance), np.inf)

    def _part_bounds(self, part: Box, allowance: Floats) -> Floats | None:
        """Raises the allowance for the folded nodes to what this part needs."""
        circuit, limits, grid = self._circuit, self._limits, self._grid
        if self.is_tree:
            flows, values = np.ones_like(self._flows), np.zeros(len(allowance))
            if not at_corners(circuit, limits, part, flows, values, values.astype(complex)):
                return None
            bounds = tree_bounds(circuit, part, flows)
            return bounds if bounds.max() < np.inf else None
        if not (enclosure := enclose(circuit, part)).exists:
            return None
        if grid.folds:
            current = enclosure.power_kva / (abs(enclosure.centre.flow.voltage) - enclosure.radius)
            needed = grid.folds.allowances_pu(
                current, len(grid.probes), grid.feeder.voltage_min_pu
            ).ravel()
            allowance[: needed.size] = np.maximum(allowance[: needed.size], needed)
        return value_bounds(circuit, limits, part, enclosure)

    def _climb_tops(self, box: Box, found: Findings) -> bool:
        """An extrapolation may overshoot, and must not stand as a certificate's figure."""
        limits, is_guess = self._limits, self._is_set & ~self._has_peak()
        while True:
            tops = extremes(limits, found.values, self._is_set)[limits.kind]
            chosen = is_guess & (found.values / limits.scale >= tops)
            if not np.count_nonzero(chosen):
                return True
            found.values[chosen], is_guess[chosen] = -np.inf, False
            if not self._climb(box, chosen, np.full(len(chosen), -np.inf), 0.0, found):
                return False

    def _prove(
        self,
        box: Box,
        whole: Enclosure,
        goals: Floats,
        found: Findings,
        bounds: Floats,
        insist: bool,
    ) -> bool:
        chosen, effort = np.flatnonzero(bounds > goals), _INSISTENCE if insist else 1
        is_hopeless = not insist and np.count_nonzero(found.values > goals)
        if is_hopeless or not 0 < len(chosen) * self._size <= _LIMITS_WORK * effort:
            return True
        # The peaks go first, as they may fail; then neighbours follow each other, and share them.
        order = np.where(self._has_peak()[chosen], -1, self._limits.group[chosen])
        # Voltages that are insisted on have a second proof, so currents get the boxes first.
        chosen = chosen[np.lexsort((order, insist & (self._limits.kind[chosen] <= HIGH_VOLTAGE)))]
        boxes = _BOXES_EACH * effort, _BOXES_WORK * effort // self._size
        return prove(
            self._circuit, self._limits, box, whole, chosen, goals, *boxes, insist, found, bounds
        )

    def _search(
        self,
        box: Box,
        whole: Enclosure,
        marks: Floats,
        goals: Floats,
        figures: Floats,
        found: Findings,
        bounds: Floats,
    ) -> bool:
        """Climbs again from other starts: what is unproved, and what may set a figure."""
        circuit, limits, is_open = self._circuit, self._limits, self._is_set & (bounds > figures)
        swing_pu = circuit.path_impedance * (box.high - box.low)[:-1]
        uses = int(np.count_nonzero(swing_pu))
        count = _RESTARTS_WORK // (self._size * max(uses, 1))
        is_unproved, has_peak = bounds > goals, self._has_peak()
        peaks = np.flatnonzero(is_unproved & has_peak)
        if not prove(circuit, limits, box, whole, peaks, goals, 1, 0, True, found, bounds):
            return False
        unproved = np.flatnonzero(bounds > goals)
        # The share of its bound's gap that would take it past its goal.
        values, scale = found.values[unproved], limits.scale[unproved]
        needed = (goals[unproved] - values) / np.clip(bounds[unproved] - values, 1e-12, scale)
        is_due = has_peak[unproved] & (needed < _GAP_SHARE_MAX)
        unproved = unproved[np.lexsort((needed, ~is_due))[: max(count, np.count_nonzero(is_due))]]
        tops = []
        for kind in range(HEAD + 1):
            own = np.flatnonzero(is_open & (limits.kind == kind) & (bounds <= goals))
            tops.append(own[np.argsort(-found.values[own] / limits.scale[own])[: 1 + count // 16]])
        chosen, before = np.concatenate([unproved, *tops]), found.values + _SHARP * limits.scale
        fresh = chosen[~(has_peak & (bounds > goals))[chosen]]
        if not prove(circuit, limits, box, whole, fresh, figures, 1, 0, True, found, bounds):
            return False
        largest = np.argsort(-swing_pu, kind="stable")[: min(_FLIPS_MAX, uses)]
        chosen = chosen[bounds[chosen] > figures[chosen]]
        spare = min(count - len(chosen), int(np.count_nonzero(bounds[chosen] > goals[chosen])))
        if not restart(circuit, limits, box, chosen, largest, spare, found):
            return False
        # A new peak may be its neighbours' too.
        groups = limits.group[(found.values > before) & (bounds > goals)]
        return not len(groups) or self._climb(
            box, (bounds > goals) & np.isin(limits.group, groups), marks, 0.0, found
        )

    def _pair_sides(
        self,
        box: Box,
        whole: Enclosure,
        goals: Floats,
        by_tree: Floats,
        found: Findings,
        bounds: Floats,
    ) -> bool:
        """The tree's bounds part a current by the sign of its kW, and the others by sectors.

        So where one side rests on a sector, the other side's sector must be proved too.
        """
        is_current, limits = self._limits.kind > HIGH_VOLTAGE, self._limits
        other = np.roll(np.arange(len(bounds)), len(bounds) // 2)
        by_sector = is_current & (by_tree > goals) & (bounds <= goals)
        np.copyto(bounds, by_tree, where=is_current & (by_tree <= goals))
        if not len(due := np.flatnonzero(by_sector[other] & ~by_sector)):
            return True
        again, boxes = np.full(len(bounds), np.inf), _BOXES_WORK // self._size
        solved = prove(
            self._circuit, limits, box, whole, due, goals, _BOXES_EACH, boxes, True, found, again
        )
        is_met = again[due] <= goals[due]
        bounds[due[is_met]] = np.maximum(bounds, again)[due[is_met]]
        bounds[other[due[~is_met]]] = by_tree[other[due[~is_met]]]
        return solved

    def _on_tree(self, box: Box, marks: Floats, roughness: float, *, bounded: bool) -> Worst | None:
        circuit, limits = self._circuit, self._limits
        values, phasors = np.empty(len(marks)), np.empty(len(marks), np.complex128)
        if not at_corners(circuit, limits, box, self._flows, values, phasors):
            return None
        if not bounded:
            return Worst(values, phasors)
        bounds = tree_bounds(circuit, box, self._flows)
        loose = bounds > np.maximum(marks, values + _SHARP * limits.scale)
        if not (count := np.count_nonzero(loose)):
            return Worst(values, phasors, bounds)
        self._corners_suffice = False
        found = Findings(values, phasors.copy(), self._peak_limit, self._peak_shares)
        if count * self._size > _LIMITS_WORK // 8:
            # Too many to climb: their bounds stand, which costs a little capacity.
            if bounds[loose].max() == np.inf:
                return None
            found.phasors[loose] *= abs(bounds[loose]) / np.maximum(abs(phasors[loose]), 1e-9)
            values[loose] = bounds[loose]
        elif not self._climb(box, loose, marks, roughness, found):
            return None
        return Worst(values, self._steering(phasors, found), bounds)

    def _climb(
        self, box: Box, among: Flags, marks: Floats, roughness: float, found: Findings
    ) -> bool:
        chosen, feeder = np.flatnonzero(among), self._grid.feeder
        chosen = chosen[np.argsort(self._limits.group[chosen], kind="stable")]
        firsts = np.append(np.unique(self._limits.group[chosen], return_index=True)[1], len(chosen))
        band_pu = feeder.voltage_max_pu / feeder.voltage_min_pu - 1
        return climb_groups(
            self._circuit, self._limits, box, chosen, firsts, marks, roughness, band_pu, found
        )

    def _steering(self, at_corner: Phasors, found: Findings) -> Phasors:
        """A tree's row for a low voltage can only act on imports, so it goes by their corner."""
        return np.where(self._limits.kind == LOW_VOLTAGE, at_corner, found.phasors)

    def _findings(self) -> Findings:
        values, phasors = np.full(len(self._is_set), -np.inf), np.zeros(len(self._is_set), complex)
        return Findings(values, phasors, self._peak_limit, self._peak_shares)

    def _has_peak(self) -> Flags:
        has_peak = np.zeros(len(self._is_set) + 1, np.bool_)
        has_peak[self._peak_limit[:-1]] = True
        return has_peak[:-1]
