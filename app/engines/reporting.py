"""From arrays in the engines' order to the contract's result."""

from functools import cache
from typing import NamedTuple

import numpy as np

from app.engines.case import Terms
from app.engines.rows import Rows
from app.network.fields import Calculation, Engine
from app.network.kernels import Floats, Ints
from app.network.results import Certificate, Fallback, IntervalSummary, LimitedBy, Outcome, Status
from app.network.state import Interval

_VIOLATIONS_LISTED_MAX = 10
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
        self._terms, self._probe_of_limit = terms, rows.limits.probe

        @cache
        def cause(code: int) -> LimitedBy:
            """A probe's number, or the complement of a connection's for its own bound."""
            if code < 0:
                return LimitedBy(kind="connection_max", element=grid.connections[~code].id)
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
        watts = np.rint(verdict.envelopes_kw[:, self._participants] * 1000).astype(np.int64)
        broken_probes = dict.fromkeys(self._probe_of_limit[verdict.broken_in_base].tolist())
        violations = dict.fromkeys(map(self._cause, list(broken_probes)[:_VIOLATIONS_LISTED_MAX]))
        import_w, export_w = watts.tolist()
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
            violations=list(violations),
            certificate=verdict.certificate,
        )
        return Outcome(summary, import_w, export_w, *self._causes(verdict))

    def _status(self, verdict: Verdict) -> Status:
        if verdict.engine is None:
            return "failed"
        if len(verdict.broken_in_base):
            return "base_violation"
        return "firm_reduced" if (verdict.envelopes_kw < self._terms.firm_kw).any() else "ok"

    def _causes(self, verdict: Verdict) -> list[list[LimitedBy]]:
        if verdict.engine is None:
            return [[_FAILURE] * len(self._participants) for _ in range(2)]
        at_bound = (verdict.envelopes_kw >= self._terms.bound_kw)[:, self._participants]
        probes = self._probe_of_limit[verdict.limited_by[:, self._participants]]
        codes = np.where(at_bound, ~self._participants, probes)
        return [list(map(self._cause, side)) for side in codes.tolist()]


def _jain_index(watts: Ints) -> float | None:
    shares = watts.astype(np.float64)
    squares = float(shares @ shares)
    return round(float(shares.sum()) ** 2 / (len(shares) * squares), 6) if squares else None
