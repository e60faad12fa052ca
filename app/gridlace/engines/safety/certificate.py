"""Judges envelopes by the worst that any use of them does to each limit, under AC power flow."""

from functools import cached_property

import numpy as np

from gridlace.engines.lace.rows import Rows
from gridlace.engines.limits import (
    HEAD,
    HIGH_VOLTAGE,
    LINE,
    LOW_VOLTAGE,
    extremes,
    readings_at,
)
from gridlace.engines.safety.polar.splitting import Splitter
from gridlace.engines.safety.standard import Standard
from gridlace.engines.safety.worst_case import Worst, WorstCase
from gridlace.network.documents.results import Certificate
from gridlace.network.grid import Box
from gridlace.network.kernels import Flags, Floats, Ints

# For steering only: a limit is taken as lossless while this much more would not reach it.
_LOSSES_SHARE_MAX = 0.6


class Assessor(Standard):
    """For a feeder on its own."""

    rows: Rows

    def __init__(
        self, rows: Rows, base_box: Box, margins: Floats | None = None, must_prove: bool = False
    ) -> None:
        super().__init__(rows, rows.limits, base_box, margins, must_prove)
        self._worst_case = WorstCase(rows.grid, self.limits)
        self._last: tuple[object, Worst | None] = None, None
        self._accepted: list[tuple[Floats, Floats]] = []
        self._adopt_base(self._assess_base())

    def on(self, base_box: Box) -> "Assessor":
        return Assessor(self.rows, base_box, self.margins, self.must_prove)

    def estimate(self, envelopes_kw: Floats) -> Worst | None:
        if not np.count_nonzero(envelopes_kw):
            return self.base
        box, base = self.base_box.widened(envelopes_kw), self.base
        if self._worst_case.is_tree:
            return self._worst_case.estimate(box, self.allowed)
        is_voltage = self.limits.kind <= HIGH_VOLTAGE
        added = self.rows.charges(envelopes_kw) / np.where(is_voltage, 2, 1)
        values = base.values + added
        is_near = values + _LOSSES_SHARE_MAX * added > self.allowed
        worst = self._worst_case.estimate(box, self.allowed, is_near)
        phasors = np.where(is_voltage, values, base.phasors + added)
        return worst and Worst(
            np.where(is_near, worst.values, values), np.where(is_near, worst.phasors, phasors)
        )

    def assess(self, envelopes_kw: Floats, *, only_if_held: bool = False) -> Worst | None:
        if not np.count_nonzero(envelopes_kw):
            return self.base
        if (name := (envelopes_kw.tobytes(), only_if_held)) != self._last[0]:
            worst = self._certify(envelopes_kw, only_if_held)
            self._last = name, worst
            if worst is not None and worst.bounds is not None and self.holds(worst):
                self._accepted.append((envelopes_kw.copy(), worst.bounds))
        return self._last[1]

    def _certify(self, envelopes_kw: Floats, only_if_held: bool) -> Worst | None:
        ceilings = self.allowed + self._tolerance
        goals, stop_above = np.maximum(self._goals, ceilings), ceilings if only_if_held else None
        box = self.base_box.widened(envelopes_kw)
        # A bound holds for any part of its box, where a new proof might not close.
        known = next(
            (each for kw, each in self._accepted[::-1] if (envelopes_kw <= kw).all()), None
        )
        worst = self._worst_case.certify(
            box,
            self.allowed,
            goals,
            insist=self.must_prove and known is None,
            stop_above=stop_above,
        )
        if worst is None or worst.bounds is None or not np.count_nonzero(worst.bounds > goals):
            return worst
        if known is not None:
            return worst._replace(bounds=np.maximum(known, worst.values))
        if not self.must_prove:
            # With no bound, voltages turn so far that a search is not to be trusted. A base case
            # that is broken is never called safe, and may have no bound itself.
            is_bounded = worst.bounds[goals < np.inf].max() < np.inf
            return worst if is_bounded or len(self.broken(self.base)) else None
        # A limit that the base case breaks has nothing to prove.
        goals, bounds = np.where(self.base.values <= self._goals, goals, np.inf), worst.bounds
        if self.holds(worst) and self._splitter:
            limits = self.limits
            least = -extremes(limits, -goals, bounds > goals)
            bounds = np.minimum(bounds, self._splitter.tops(box, least)[limits.kind] * limits.scale)
        values = np.where(bounds > goals, bounds, worst.values)
        return Worst(values, worst.phasors, bounds) if values.max() < np.inf else None

    @cached_property
    def _splitter(self) -> Splitter | None:
        feeder = self.rows.grid.feeder
        is_tree = feeder.model == "unbalanced" and not feeder.earths
        return Splitter(feeder, self.base_box) if is_tree else None

    def worsened_by(self, envelopes_kw: Floats, chosen: Ints) -> Flags:
        box = self.base_box.widened(envelopes_kw)
        slopes = np.array([self._worst_case.slopes(box, limit) for limit in chosen])
        noise = 1e-9 * np.abs(slopes).max(axis=1, keepdims=True)
        return np.stack([slopes[:, :-1] > noise, slopes[:, :-1] < -noise], axis=1)

    def certificate(self, worst: Worst | None) -> Certificate:
        if worst is None:
            return UNSOLVED
        limits = self.rows.limits
        highest = extremes(
            limits, worst.values + self.margins, np.isfinite(limits.allowed)
        ).tolist()
        return Certificate(
            safe=len(self.broken(worst)) == 0,
            proved=worst.bounds is not None and bool((worst.bounds <= self._goals).all()),
            voltage_min_pu=round(-highest[LOW_VOLTAGE], 6),
            voltage_max_pu=round(highest[HIGH_VOLTAGE], 6),
            head_kva=round(highest[HEAD] * self.rows.grid.feeder.source.rating_kva, 4),
            line_loading_max=round(max(highest[LINE], 0.0), 6),
        )

    def _assess_base(self) -> Worst | None:
        box, rows = self.base_box, self.rows
        if np.count_nonzero(box.low != box.high):
            return self._worst_case.certify(
                box, self.limits.allowed, self._goals, insist=self.must_prove
            )
        solved, values, phasors = readings_at(
            rows.grid.circuit, rows.limits, box.low, box.reactive_kvar
        )
        return Worst(values, phasors, values) if solved else None


UNSOLVED = Certificate(
    safe=False, voltage_min_pu=None, voltage_max_pu=None, head_kva=None, line_loading_max=None
)
