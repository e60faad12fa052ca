"""Engines and policies side by side on the same intervals."""

import time
from collections.abc import Callable, Iterable, Sequence
from statistics import fmean

from gridlace.engines.dispatch import Calculator
from gridlace.network.documents.checks import check_alone
from gridlace.network.documents.feeder import Feeder
from gridlace.network.documents.fields import Calculation, Engine, Policy
from gridlace.network.documents.results import Certificate, Comparison, IntervalSummary, Outcome
from gridlace.network.documents.state import Interval


def candidates(
    feeder: Feeder, base: Calculation, engines: Sequence[Engine], policies: Sequence[Policy]
) -> list[Calculation]:
    """`base` with each engine and policy, less those that would only fall back to another."""
    check_alone(feeder, "a comparison")
    return [
        base.model_copy(update={"engine": engine, "policy": policy})
        for policy in policies
        for engine in engines
        if (engine, feeder.model) != ("nlp", "unbalanced")
    ]


class Tally:
    """One calculation's results, gathered an interval at a time."""

    def __init__(self, calculator: Calculator, calculation: Calculation) -> None:
        self._calculator, self._calculation = calculator, calculation
        self._summaries: list[IntervalSummary] = []
        self._times_s: list[float] = []

    def add(self, interval: Interval) -> Outcome:
        if not self._summaries:
            # Loading a solver and building its model happen once, and are left out of the time.
            self._calculator.compute(interval, self._calculation)
        began = time.perf_counter()
        outcome = self._calculator.compute(interval, self._calculation)
        self._times_s.append(time.perf_counter() - began)
        self._summaries.append(outcome.summary)
        return outcome

    def comparison(self) -> Comparison:
        summaries = self._summaries
        certificates = [summary.certificate for summary in summaries]
        fallbacks = {
            (each.engine, each.reason): each for one in summaries for each in one.fallbacks
        }
        return Comparison(
            engine=self._calculation.engine,
            policy=self._calculation.policy,
            import_total_kw=fmean(each.import_total_kw for each in summaries),
            export_total_kw=fmean(each.export_total_kw for each in summaries),
            import_jain_index=_over(fmean, (each.import_jain_index for each in summaries)),
            export_jain_index=_over(fmean, (each.export_jain_index for each in summaries)),
            import_zero_count=fmean(each.import_zero_count for each in summaries),
            export_zero_count=fmean(each.export_zero_count for each in summaries),
            certificate=Certificate(
                safe=all(each.safe for each in certificates),
                proved=all(each.proved for each in certificates),
                voltage_min_pu=_over(min, (each.voltage_min_pu for each in certificates)),
                voltage_max_pu=_over(max, (each.voltage_max_pu for each in certificates)),
                head_kva=_over(max, (each.head_kva for each in certificates)),
                line_loading_max=_over(max, (each.line_loading_max for each in certificates)),
            ),
            fallbacks=list(fallbacks.values()),
            time_s=fmean(self._times_s),
        )


def _over(reduce: Callable[[list[float]], float], values: Iterable[float | None]) -> float | None:
    known = [value for value in values if value is not None]
    return reduce(known) if known else None
