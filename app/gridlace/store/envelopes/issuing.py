"""A worker's transactions: taking up a run, then issuing or failing it, exactly once."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime

from sqlalchemy import Connection, bindparam, select, update

from gridlace.network.documents.faults import Fault
from gridlace.network.documents.results import IntervalSummary, Outcome
from gridlace.store.envelopes import envelope_blocks
from gridlace.store.feeders import feeders, leases, runs, timeline
from gridlace.store.feeders.leases import Holdings
from gridlace.store.feeders.precedence import Segment
from gridlace.store.postgres import counters
from gridlace.store.postgres.database import copy_rows
from gridlace.store.postgres.tables import core as tables
from gridlace.store.postgres.tables.core import run_intervals, states

_RUN = tables.runs.c
_IS_DUE = (_RUN.id == bindparam("run"), runs.UNFINISHED)
_UPDATE = update(tables.runs).where(*_IS_DUE)
_IS_LONE = (tables.feeders.c.id == _RUN.feeder_id, tables.feeders.c.network.is_(None))
_TAKE_UP = (
    _UPDATE.where(states.c.id == _RUN.state_id, *_IS_LONE)
    .values(status="running", attempts=_RUN.attempts + 1)
    .returning(tables.runs, *states.c["rank", "interval_starts", "interval_ends"])
)
_VERSION = select(_RUN.feeder_version).where(*_IS_DUE, *_IS_LONE)


@dataclass(frozen=True)
class Assignment:
    """What a worker is to compute."""

    run_id: int
    feeder_id: str
    feeder_version: int
    state_id: int
    attempt: int
    claims: list[Segment]
    # Empty where later states or withdrawals have already taken all of its time.
    interval_starts: frozenset[datetime]
    # What gateways may still hold, beside which those intervals are to be computed.
    holdings: Holdings = field(default_factory=Holdings)


def take_up(db: Connection, run_id: int) -> Assignment | None:
    """Marks the run as running; None if it has ended, or its feeder is in a network."""
    run = db.execute(_TAKE_UP, {"run": run_id}).one_or_none()
    if run is None:
        return None
    rank, starts, ends = run.rank, run.interval_starts, run.interval_ends
    claims = [
        Segment(start, end, rank, run.state_id, run_id, interval_start=start)
        for start, end in zip(starts, ends, strict=True)
    ]
    if run.cause != "state":
        # What ended before it was due stays as it was served.
        claims = [claim for claim in claims if claim.ends_at > run.created_at] or claims[-1:]
    won = timeline.plan(db, run.feeder_id, claims).won
    open_starts = {piece.interval_start for piece in won}
    # A state's own run reports on every interval; a later one computes only what it can serve.
    whole = bool(open_starts) and run.cause == "state"
    wanted = frozenset(start for start in starts if whole or start in open_starts)
    holdings = leases.holdings(db, run.feeder_id, won, since=run.created_at)
    return Assignment(
        run_id,
        run.feeder_id,
        run.feeder_version,
        run.state_id,
        run.attempts,
        claims,
        wanted,
        holdings,
    )


def hand_back(db: Connection, assignment: Assignment) -> None:
    """Queues the run again without counting the attempt."""
    queued = {"status": "queued", "attempts": assignment.attempt - 1}
    db.execute(_UPDATE, {"run": assignment.run_id, **queued})


def issue(db: Connection, assignment: Assignment, outcomes: Sequence[Outcome]) -> bool:
    """Serves the outcomes wherever nothing accepted later holds the time.

    Returns False, having stored nothing, if the assignment is out of date. So does `fail`. Here it
    is also out of date if gateways may by now hold more than it allowed for.
    """
    if not _lock_if_still_due(db, assignment):
        return False
    run_id, feeder_id = assignment.run_id, assignment.feeder_id
    change = timeline.plan(db, feeder_id, assignment.claims)
    outcome_at = {outcome.summary.start: outcome for outcome in outcomes}
    served = sorted({piece.interval_start for piece in change.won if piece.interval_start})
    holdings = leases.holdings(db, feeder_id, change.won, assumed=assignment.holdings)
    if not all(holdings.allow(outcome_at[start], assignment.holdings) for start in served):
        hand_back(db, assignment)
        return False
    held_back = {
        start
        for start in served
        if start in assignment.holdings.by_start and leases.is_held_back(outcome_at[start])
    }
    if outcomes:
        record(db, feeder_id, run_id, [outcome.summary for outcome in outcomes])
        envelope_blocks.write(db, run_id, [outcome_at[start] for start in served])
    won = (
        [replace(each, interim=each.interval_start in held_back) for each in change.won]
        if held_back
        else change.won
    )
    moment = timeline.publish(db, feeder_id, replace(change, won=won), holdings.commit_by)
    if held_back:
        by_start = assignment.holdings.by_start
        ends = (by_start[start].frees_at(outcome_at[start], moment) for start in held_back)
        leases.note_end(db, feeder_id, min(ends), moment)
    runs.finish(db, run_id, "issued" if served else "superseded", moment)
    return True


def fail(db: Connection, assignment: Assignment, errors: Sequence[Fault]) -> bool:
    """Ends the run and blanks its time: older envelopes rest on a state now known to be stale."""
    if not _lock_if_still_due(db, assignment):
        return False
    blanks = [claim.blanked() for claim in assignment.claims]
    change = timeline.plan(db, assignment.feeder_id, blanks)
    moment = timeline.publish(db, assignment.feeder_id, change)
    runs.finish(db, assignment.run_id, "failed", moment, errors)
    return True


def _lock_if_still_due(db: Connection, assignment: Assignment) -> bool:
    """False if another worker has ended the run, or its feeder has changed meanwhile."""
    feeders.lock(db, assignment.feeder_id)
    return bool(db.scalar(_VERSION, {"run": assignment.run_id}) == assignment.feeder_version)


def record(db: Connection, feeder_id: str, run_id: int, summaries: list[IntervalSummary]) -> None:
    rows = (
        (run_id, each.start, each.certificate.safe, each.model_dump_json()) for each in summaries
    )
    copy_rows(db, run_intervals.columns, rows)
    # In a network they can differ, and the protocols leave out a run whose safety is `none`.
    safety = min((each.safety for each in summaries), key=("none", "ac", "proved").index)
    computed = {"interval_count": len(summaries), "safety": safety}
    db.execute(_UPDATE, {"run": run_id, **computed})
    counters.add(db, feeder_id, (event for each in summaries for event in _events(each)))


def _events(summary: IntervalSummary) -> Iterator[counters.Event]:
    yield "intervals", summary.status
    if summary.engine is not None:
        yield "answers", summary.engine
    if not summary.certificate.safe:
        yield "unsafe_intervals", summary.status
    for fallback in summary.fallbacks:
        yield "fallbacks", fallback.engine
