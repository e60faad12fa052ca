"""Takes one run from its stored state to its issued envelopes."""

import logging
from collections.abc import Callable
from contextlib import suppress
from datetime import UTC, datetime
from functools import partial

from sqlalchemy import Connection, Engine

from gridlace import logs
from gridlace.engines.dispatch import Calculator
from gridlace.network.documents.checks import check_state
from gridlace.network.documents.faults import DocumentError, Fault
from gridlace.network.documents.results import Outcome
from gridlace.settings import SolverOptions
from gridlace.store.envelopes import issuing
from gridlace.store.envelopes.issuing import Assignment
from gridlace.store.feeders import backlog, states
from gridlace.store.feeders.compiled import CompiledFeeders
from gridlace.store.feeders.precedence import FOREVER
from gridlace.store.insight import coverage, notes
from gridlace.store.postgres import partitions, queue
from gridlace.store.postgres.database import UNAVAILABLE
from gridlace.worker import attempts
from gridlace.worker.attempts import ATTEMPTS_MAX, InterruptedRunError
from gridlace.worker.networks.job import NetworkIssuer

_COMPILED_MAX_BYTES = 2**30

_log = logging.getLogger(__name__)


class Issuer:
    """Works on one run at a time."""

    def __init__(
        self,
        engine: Engine,
        is_stopping: Callable[[], bool] = lambda: False,
        solver_options: SolverOptions | None = None,
    ) -> None:
        self._engine = engine
        self._is_stopping = is_stopping
        self._partitioned_months: set[datetime] = set()
        self._compiled = CompiledFeeders(
            partial(Calculator, options=solver_options), _COMPILED_MAX_BYTES
        )
        self._networks = NetworkIssuer(is_stopping)

    def issue(self, run_id: int, skip_if_replaced: bool = False) -> None:
        """Returns once the run has ended. After an exception it is to be called again.

        The waiting states that replace a skipped one take its turn, or else a feeder at the back
        of a long queue would always be skipped.
        """
        with queue.in_hand(self._engine, run_id) as db:
            with db.begin():
                replacing = backlog.skip_if_replaced(db, run_id) if skip_if_replaced else []
            for each in replacing or [run_id]:
                with logs.about(run_id=each):
                    self._issue(db, each)

    def _issue(self, db: Connection, run_id: int) -> None:
        # Goes round again only if the feeder, or what its gateways hold, changed meanwhile.
        while True:
            with db.begin():
                assignment = issuing.take_up(db, run_id)
            if assignment is None:
                if self._networks.issue(db, run_id):
                    return
            elif self._attempt(db, assignment):
                break
        _log.info("run ended")
        # Only to spare the overview, which would otherwise do this itself.
        with suppress(*UNAVAILABLE), db.begin():
            coverage.refresh(db, assignment.feeder_id)

    def _attempt(self, db: Connection, assignment: Assignment) -> bool:
        if assignment.attempt > ATTEMPTS_MAX:
            return _fail(db, assignment, [attempts.WORKERS_LOST])
        try:
            outcomes, noted = self._compute(db, assignment)
            self._ensure_partitions(db, assignment)
            with db.begin():
                issued = issuing.issue(db, assignment, outcomes)
                if issued:
                    notes.record(db, assignment.run_id, noted)
                return issued
        except DocumentError as error:
            misfit = attempts.misfit(assignment.feeder_version)
            return _fail(db, assignment, [misfit, *error.faults])
        except (InterruptedRunError, *UNAVAILABLE):
            # Neither is the run's own fault, so neither uses up an attempt.
            with db.begin():
                issuing.hand_back(db, assignment)
            raise
        except Exception as error:
            _log.exception("run %d, attempt %d", assignment.run_id, assignment.attempt)
            self._compiled.forget(assignment.feeder_id, assignment.feeder_version)
            if assignment.attempt < ATTEMPTS_MAX:
                raise
            return _fail(db, assignment, [attempts.all_failed(error)])

    def _ensure_partitions(self, db: Connection, assignment: Assignment) -> None:
        months = {partitions.month_of(start) for start in assignment.interval_starts}
        # Retention drops only months that are over.
        is_past = min(months, default=FOREVER) < partitions.month_of(datetime.now(UTC))
        if is_past or assignment.attempt > 1 or not months <= self._partitioned_months:
            with db.begin():
                partitions.ensure(db, months)
            self._partitioned_months |= months

    def _compute(
        self, db: Connection, assignment: Assignment
    ) -> tuple[list[Outcome], list[notes.Note]]:
        if not assignment.interval_starts:
            return [], []
        calculator = self._compiled.get(db, assignment.feeder_id, assignment.feeder_version)
        feeder = calculator.feeder
        with db.begin():
            body = states.stored_body(db, assignment.state_id)
        state = states.parse_stored(body)
        check_state(feeder, state)
        calculation = feeder.calculation.overridden_by(state.calculation)
        intervals = [each for each in state.intervals if each.start in assignment.interval_starts]
        outcomes = []
        for interval in intervals:
            if self._is_stopping():
                raise InterruptedRunError
            held = assignment.holdings.arguments(interval.start)
            outcomes.append(calculator.compute(interval, calculation, **held))
        return outcomes, notes.of_intervals(feeder, zip(intervals, outcomes, strict=True))


def _fail(db: Connection, assignment: Assignment, errors: list[Fault]) -> bool:
    _log.warning("run %d failed: %s", assignment.run_id, errors[0])
    with db.begin():
        return issuing.fail(db, assignment, errors)
