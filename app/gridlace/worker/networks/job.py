"""Takes a member's run, and with it the other runs that its network has waiting, to their end."""

import logging
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from datetime import UTC, datetime

from sqlalchemy import Connection

from gridlace.network.documents.faults import DocumentError, Fault, quoted
from gridlace.store.insight import coverage
from gridlace.store.networks import publishing, rounds
from gridlace.store.networks.publishing import StateResult
from gridlace.store.networks.rounds import Batch, Round
from gridlace.store.postgres import partitions
from gridlace.store.postgres.database import UNAVAILABLE
from gridlace.worker import attempts
from gridlace.worker.attempts import ATTEMPTS_MAX, InterruptedRunError
from gridlace.worker.networks.computing import Computation, Memo
from gridlace.worker.networks.inputs import Inputs

_log = logging.getLogger(__name__)


class NetworkIssuer:
    """Works on one round at a time."""

    def __init__(self, is_stopping: Callable[[], bool]) -> None:
        self._is_stopping = is_stopping
        self._inputs = Inputs()

    def issue(self, db: Connection, run_id: int) -> bool:
        """Whether the run has ended. It has not if its feeder is in no network."""
        memo: Memo = {}
        failure = attempts.WORKERS_LOST
        while True:
            with db.begin():
                if (feeder_id := rounds.feeder_of(db, run_id)) is None:
                    return True
                if (batch := rounds.take_up(db, feeder_id, run_id)) is None:
                    return False
            try:
                if self._attempt(db, batch, memo, failure):
                    break
            except (InterruptedRunError, *UNAVAILABLE):
                # Neither is a run's own fault, so neither uses up an attempt.
                with db.begin():
                    rounds.hand_back(db, batch)
                raise
            except Exception as error:
                _log.exception("run %d, attempt %d", run_id, batch.due[0].attempt)
                self._inputs.forget(batch.root)
                with db.begin():
                    rounds.hand_back(db, batch, counts=True)
                if batch.due[0].attempt not in (ATTEMPTS_MAX, ATTEMPTS_MAX + 1):
                    raise
                failure = attempts.all_failed(error)
        _log.info("round of %d runs ended in network %s", len(batch.due), quoted(batch.root))
        # Only to spare the overview, which would otherwise do this itself.
        with suppress(*UNAVAILABLE), db.begin():
            coverage.refresh(db, network=batch.root)
        return True

    def _attempt(self, db: Connection, batch: Batch, memo: Memo, failure: Fault) -> bool:
        """A run that is out of attempts is left out of the round, and if that fails, given up."""
        own, now = batch.due[0], datetime.now(UTC)
        with db.begin():
            work = rounds.lay_out(db, batch, now)
        if own.attempt > ATTEMPTS_MAX + 1:
            with db.begin():
                return publishing.abandon(db, work, [failure], now)
        failed = {}
        if own.attempt > ATTEMPTS_MAX:
            failed[own.state_id] = StateResult(own.feeder_id, errors=[failure], has_failed=True)
        results = self._compute(db, work, memo, failed)
        with db.begin():
            partitions.ensure(db, {start for each in results.values() for start in each.outcomes})
        with db.begin():
            return publishing.publish(db, work, results)

    def _compute(
        self, db: Connection, work: Round, memo: Memo, failed: Mapping[int, StateResult]
    ) -> dict[int, StateResult]:
        batch, results = work.batch, dict(failed)
        holders = {
            each.state_id: (name, each.provisional)
            for span in work.spans
            for name, each in span.holders.items()
            if each.state_id and each.state_id in work.usable_states and each.state_id not in failed
        }

        def refused(errors: Sequence[Fault]) -> dict[int, StateResult]:
            return {
                state_id: StateResult(name, errors=list(errors))
                for state_id, (name, _) in holders.items()
            }

        if misfit := batch.heads[batch.root].misfit:
            detail = f"feeder {quoted(batch.root)} is cut off from its network: {misfit}"
            return results | refused([Fault("", detail)])
        if not holders:
            return results
        try:
            network = self._inputs.network(db, batch)
        except DocumentError as error:
            return results | refused([Fault("", "its network cannot be computed"), *error.faults])
        sources = {}
        for state_id, (name, is_forecast) in holders.items():
            self._check_stop()
            try:
                sources[state_id] = self._inputs.source(db, network, name, state_id, is_forecast)
            except DocumentError as error:
                errors = [attempts.misfit(batch.heads[name].version), *error.faults]
                results[state_id] = StateResult(name, errors=errors, has_failed=True)
        return results | Computation(network, work, sources).results(memo, self._check_stop)

    def _check_stop(self) -> None:
        if self._is_stopping():
            raise InterruptedRunError
