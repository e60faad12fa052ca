"""Computes an interval: the requested engine first, then the others, then the firm limits."""

from functools import cached_property
from typing import get_args

import numpy as np

from gridlace.engines import policies
from gridlace.engines.case import Answer, Case, build_terms, firm_kw_past_collapse
from gridlace.engines.lace.rows import build_rows
from gridlace.engines.lease import Watts as Watts
from gridlace.engines.lease import within_lease
from gridlace.engines.model import LimitModel
from gridlace.engines.reporting import BY_LEASE, Reporter, Verdict, codes_of_limits, held_by
from gridlace.engines.safety.certificate import UNSOLVED
from gridlace.engines.safety.shrinking import shrink, whole_watts
from gridlace.engines.safety.standard import NoSafeAnswerError, reason_for
from gridlace.engines.safety.worst_case import Worst
from gridlace.engines.solvers.solver_process import SOLVERS, Request
from gridlace.network.documents.feeder import Feeder
from gridlace.network.documents.fields import Calculation, Engine
from gridlace.network.documents.results import Fallback, Outcome
from gridlace.network.documents.state import Interval
from gridlace.network.kernels import Floats, Ints
from gridlace.settings import SolverOptions

_ENGINES: tuple[Engine, ...] = get_args(Engine)
_NO_LIMITS: Ints = np.empty(0, np.int64)


class Calculator:
    """A checked feeder, compiled. Not for use by two threads at once."""

    def __init__(self, feeder: Feeder, options: SolverOptions | None = None) -> None:
        self.feeder = feeder
        self._options = options or SolverOptions()
        self._rows = build_rows(feeder)
        self._terms = build_terms(self._rows.grid)
        grid = self._rows.grid
        codes = codes_of_limits((each.name for each in grid.probes), self._rows.limits.probe)
        self._reporter = Reporter(grid, self._terms, codes, lambda at: held_by(grid.probes[at]))
        self.model = LimitModel(self._rows, self._terms)
        self.size_bytes = self._rows.size_bytes

    def compute(
        self,
        interval: Interval,
        calculation: Calculation,
        *,
        margins: Floats | None = None,
        held_w: Watts | None = None,
        served_w: Watts | None = None,
    ) -> Outcome:
        """The interval must be one of a state that was checked against the feeder.

        `margins` are added to the values of the model's limits, and count as zero if negative.
        Under a lease, `held_w` is the most that each participant may still hold, and `served_w`
        is what it is served now (by default the same).
        """
        in_kw = self._rows.grid.envelopes_kw
        served_kw = None if held_w is None else in_kw(*(served_w or held_w))
        engines = dict.fromkeys([calculation.engine, *_ENGINES])
        fallbacks: list[Fallback] = []
        try:
            case = self._case(interval, margins, calculation.safety == "proved")
        except NoSafeAnswerError as error:
            fallbacks = [Fallback(engine=engine, reason=str(error)) for engine in engines]
            firm_kw = firm_kw_past_collapse(self._rows, self._terms, interval).clip(0, served_kw)
            verdict = Verdict(None, firm_kw, _NO_LIMITS, UNSOLVED, _NO_LIMITS)
            return self._reporter.outcome(interval, calculation, verdict, fallbacks)
        for engine in engines:
            try:
                verdict = self._try(engine, case, interval, calculation)
                if held_w is not None and served_kw is not None:
                    verdict = _leased(case, verdict, in_kw(*held_w), served_kw)
                break
            except Exception as error:
                fallbacks.append(Fallback(engine=engine, reason=reason_for(error)))
        else:
            firm_kw = case.harmless_firm_kw().clip(0, served_kw)
            verdict = _verdict(case, None, firm_kw, _NO_LIMITS, case.assessor.assess(firm_kw))
        return self._reporter.outcome(interval, calculation, verdict, fallbacks)

    def _case(self, interval: Interval, margins: Floats | None, must_prove: bool) -> Case:
        if margins is not None:
            if np.shape(margins) != self._rows.limits.scale.shape or np.isnan(margins).any():
                raise ValueError("the margins are not one number for each limit")
            # No margin need take more than the whole of a limit.
            margins = np.clip(margins, 0, self._rows.limits.scale)
        return Case(self._rows, self._terms, interval, margins, must_prove)

    def _try(
        self, engine: Engine, case: Case, interval: Interval, calculation: Calculation
    ) -> Verdict:
        if engine != calculation.engine:
            calculation = calculation.model_copy(update={"engine": engine})
        if engine != "lace":
            request = Request(
                self._feeder_json, interval, calculation, self._options, case.assessor.margins
            )
            return _certify(case, calculation, SOLVERS.answer(request))
        allocate = policies.allocator(case.rows, case.terms, calculation.policy)
        if calculation.safety == "none":
            return _certify(case, calculation, case.uncorrected(allocate))
        envelopes_kw, worst, limited_by = case.corrected(allocate)
        return _verdict(case, engine, envelopes_kw, limited_by, worst)

    @cached_property
    def _feeder_json(self) -> str:
        return self.feeder.model_dump_json(exclude_defaults=True)


def _certify(case: Case, calculation: Calculation, answer: Answer) -> Verdict:
    if not np.isfinite(answer.envelopes_kw).all():
        raise NoSafeAnswerError("its answer is not finite")
    envelopes_kw = whole_watts(answer.envelopes_kw.clip(0, case.terms.bound_kw))
    if calculation.safety == "none":
        worst = case.assessor.assess(envelopes_kw)
        return _verdict(case, calculation.engine, envelopes_kw, answer.limited_by, worst)
    envelopes_kw, worst, cut_by = shrink(case.assessor, case.firm, envelopes_kw)
    limited_by = np.where(cut_by >= 0, cut_by, answer.limited_by)
    return _verdict(case, calculation.engine, envelopes_kw, limited_by, worst)


def _leased(case: Case, verdict: Verdict, held_kw: Floats, served_kw: Floats) -> Verdict:
    envelopes_kw = within_lease(case.assessor, verdict.envelopes_kw, held_kw, served_kw)
    held_back = envelopes_kw < verdict.envelopes_kw
    if not held_back.any():
        return verdict
    worst = case.assessor.assess(envelopes_kw)
    limited_by = np.where(held_back, BY_LEASE, verdict.limited_by)
    return _verdict(case, verdict.engine, envelopes_kw, limited_by, worst)


def _verdict(
    case: Case, engine: Engine | None, envelopes_kw: Floats, limited_by: Ints, worst: Worst | None
) -> Verdict:
    assessor = case.assessor
    broken_in_base = assessor.broken(assessor.base)
    certificate = assessor.certificate(worst)
    if len(broken_in_base):
        certificate = certificate.model_copy(update={"safe": False, "proved": False})
    return Verdict(engine, envelopes_kw, limited_by, certificate, broken_in_base)


def warm_up() -> None:
    """Compiles every kernel, or loads it from the cache, so that no real interval has to wait."""
    line = {"from_node": "0", "to_node": "1", "r_ohm": 0.1, "x_ohm": 1, "ampacity_a": 50}
    interval = Interval.model_validate(
        {"start": "2030-01-01T00:00:00Z", "loads": {"1": {"p_kw": 1, "q_kvar": 1}}}
    )
    for model in ("balanced", "unbalanced"):
        feeder = {
            "model": model,
            "nominal_phase_voltage_v": 230,
            "source": {"node": "0", "rating_kva": 100},
            "lines": [line],
            "connections": [{"id": "1", "node": "1", "import_firm_kw": 1}],
        }
        calculator = Calculator(Feeder.model_validate(feeder))
        calculator.compute(interval, Calculation(policy="max_total"))
        calculator.compute(interval, Calculation(policy="equal", safety="none"))
        calculator.compute(interval, Calculation(policy="proportional_fair"))
        calculator._case(interval, None, False).assessor.worsened_by(
            np.ones((2, 1)), np.zeros(1, np.int64)
        )
