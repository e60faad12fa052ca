"""From arrays in the engines' order to the contract's result."""

from functools import cache
from typing import NamedTuple

import numpy as np

from app.engines.case import Terms
from app.engines.rows import Rows
from app.network.fields import Calculation, Engine
from app.network.kernels import Floats, Ints, kernel
from app.network.results import (
    OWN_MAXIMUM,
    Certificate,
    Fallback,
    IntervalSummary,
    LimitedBy,
    Outcome,
    Status,
)
from app.network.state import Interval

_VIOLATIONS_LISTED_MAX = 10
_AT_BOUND = -1
_FAILURE = LimitedBy(kind="failure", element=None)


class Verdict(NamedTuple):
    """What is served for an interval. With no `engine`, it is the firm limits."""

    engine: Engine | None
    envelopes_kw: Floats
    limited_by: Ints
    certificate: Certificate
    broken_in_base: Ints


class Reporter:
    def __init__(self, rows: Rows, terms: Terms) -> None:
        grid = rows.grid
        self._participants = grid.participants
        # Probes that go by one name, as the source's two do, share the number of the first.
        first: dict[object, int] = {}
        numbers = [
            first.setdefault((probe.kind, probe.element, probe.phase), index)
            for index, probe in enumerate(grid.probes)
        ]
        self._terms, self._probe_of_limit = terms, np.array(numbers)[rows.limits.probe]

        @cache
        def cause(code: int) -> LimitedBy:
            """From a probe's number."""
            if code == _AT_BOUND:
                return OWN_MAXIMUM
            probe = grid.probes[code]
            return LimitedBy(kind=probe.kind, element=probe.element, phase=probe.phase)

        self._cause = cause

    def outcome(
        self,
        interval: Interval,
        calculation: Calculation,
        verdict: Verdict,
        fallbacks: list[Fallback],
    ) -> Outcome:
        watts = np.rint(verdict.envelopes_kw.take(self._participants, axis=1) * 1000)
        broken_probes = dict.fromkeys(self._probe_of_limit[verdict.broken_in_base].tolist())
        import_w, export_w = watts.astype(np.int64).tolist()
        summary = IntervalSummary(
            start=interval.start,
            duration_s=interval.duration_s,
            status=self._status(verdict),
            engine=verdict.engine,
            policy=calculation.policy,
            safety=calculation.safety,
            fallbacks=fallbacks,
            import_total_kw=sum(import_w) / 1000,
            export_total_kw=sum(export_w) / 1000,
            import_jain_index=_jain_index(watts[0]),
            export_jain_index=_jain_index(watts[1]),
            import_zero_count=import_w.count(0),
            export_zero_count=export_w.count(0),
            violations=list(map(self._cause, list(broken_probes)[:_VIOLATIONS_LISTED_MAX])),
            certificate=verdict.certificate,
        )
        if verdict.engine is None:
            alike = [0] * len(import_w)
            return Outcome(summary, import_w, export_w, alike, alike, lambda _: _FAILURE)
        import_limits, export_limits = self._codes(verdict).tolist()
        return Outcome(summary, import_w, export_w, import_limits, export_limits, self._cause)

    def _status(self, verdict: Verdict) -> Status:
        if verdict.engine is None:
            return "failed"
        if len(verdict.broken_in_base):
            return "base_violation"
        reduced = np.count_nonzero(verdict.envelopes_kw < self._terms.firm_kw)
        return "firm_reduced" if reduced else "ok"

    def _codes(self, verdict: Verdict) -> Ints:
        at_bound = verdict.envelopes_kw >= self._terms.bound_kw
        codes = np.where(at_bound, _AT_BOUND, self._probe_of_limit[verdict.limited_by])
        return codes.take(self._participants, axis=1)


@kernel
def _sum_and_squares(watts: Floats) -> tuple[float, float]:
    return watts.sum(), (watts * watts).sum()


def _jain_index(watts: Floats) -> float | None:
    total, squares = _sum_and_squares(watts)
    return round(total**2 / (len(watts) * squares), 6) if squares else None
