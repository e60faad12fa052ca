"""Ending a round: all that it computed goes into force in one transaction, or none of it."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime
from typing import Any

from sqlalchemy import Connection, text

from gridlace.network.documents.faults import Fault
from gridlace.network.documents.results import Outcome
from gridlace.resources.feeders import RunStatus
from gridlace.store.envelopes import envelope_blocks, issuing
from gridlace.store.feeders import leases, runs, timeline
from gridlace.store.feeders.lease_history import watts_of
from gridlace.store.feeders.leases import Holdings
from gridlace.store.feeders.precedence import Change, Segment, lay
from gridlace.store.insight import notes
from gridlace.store.networks import membership, rounds, suspension
from gridlace.store.networks.layout import Span, joined
from gridlace.store.networks.rounds import Batch, Round
from gridlace.store.postgres import queue

_UNFINISHED = text("SELECT count(*) FROM runs WHERE id = ANY(:runs) AND finished_at IS NULL")
_MARK_FAILED = text("UPDATE states SET failed_on = :version WHERE id = :state")


@dataclass
class StateResult:
    """What a round made of one member's state."""

    feeder_id: str
    # By the start of each interval: what holds in all of its spans that were computed.
    outcomes: dict[datetime, Outcome] = field(default_factory=dict)
    span_starts: set[datetime] = field(default_factory=set)
    noted: list[notes.Note] = field(default_factory=list)
    errors: list[Fault] = field(default_factory=list)
    # By a fault of its own, so that no later round need try it.
    has_failed: bool = False


def publish(db: Connection, work: Round, results: Mapping[int, StateResult]) -> bool:
    """`results` are by state. False, with the runs queued again, if the round is out of date."""
    batch = work.batch
    is_current = _lock_if_still_due(db, batch)
    held = rounds.holdings(db, batch.root, work.spans, assumed=work.holdings) if is_current else {}
    if not (is_current and _leases_allow(work, results, held)):
        rounds.hand_back(db, batch)
        return False
    own_runs = {run.state_id: run.run_id for run in sorted(batch.due, reverse=True)}
    run_of = {
        state_id: _store(db, batch, state_id, own_runs.get(state_id), result)
        for state_id, result in results.items()
        if result.outcomes
    }
    changes, held_back = _changes(work, results, run_of)
    commit_by = min(filter(None, (each.commit_by for each in held.values())), default=None)
    moment = timeline.publish_together(db, changes, commit_by)
    if held_back:
        end = min(_frees_at(work, results, span, moment) for span in held_back)
        for name, change in changes.items():
            if any(each.interim for each in change.won):
                leases.note_end(db, name, end, moment)
    for run_id in sorted(set(run_of.values()) - set(own_runs.values())):
        runs.finish(db, run_id, "issued", moment)
    for run in batch.due:
        result = results.get(run.state_id) if own_runs[run.state_id] == run.run_id else None
        result = result or StateResult(run.feeder_id)
        status: RunStatus = (
            "issued" if result.outcomes else "failed" if result.errors else "superseded"
        )
        runs.finish(db, run.run_id, status, moment, result.errors)
        if result.has_failed:
            _mark_failed(db, batch, run.feeder_id, run.state_id)
    queue.drop(db, [run.run_id for run in batch.due])
    return True


def abandon(db: Connection, work: Round, errors: Sequence[Fault], now: datetime) -> bool:
    """Fails a run with nothing computed, which suspends the others in the time that it loses."""
    batch, (run,) = work.batch, work.batch.due
    if not _lock_if_still_due(db, batch):
        rounds.hand_back(db, batch)
        return False
    current = work.current.get(run.feeder_id, [])
    blanks = joined(_piece(span, run.feeder_id).blanked() for span in work.spans)
    moment = timeline.publish(db, run.feeder_id, lay(current, blanks))
    runs.finish(db, run.run_id, "failed", moment, errors)
    _mark_failed(db, batch, run.feeder_id, run.state_id)
    suspension.beside_loss(db, batch.root, run.feeder_id, current, now)
    return True


def _lock_if_still_due(db: Connection, batch: Batch) -> bool:
    """A state that was accepted meanwhile changes no head, so no stream of them can starve it."""
    if membership.hold_network_of(db, batch.due[0].feeder_id) != (batch.root, batch.heads):
        return False
    run_ids = [run.run_id for run in batch.due]
    return bool(db.scalar(_UNFINISHED, {"runs": run_ids}) == len(run_ids))


def _leases_allow(
    work: Round, results: Mapping[int, StateResult], held: Mapping[str, Holdings]
) -> bool:
    """Whether nobody may by now hold more than the round allowed for, or gives it."""
    span_at = {span.start: span for span in work.spans}
    for name, own in held.items():
        assumed = work.holdings.get(name, Holdings()).by_start
        for start, holding in own.by_start.items():
            outcome = _outcome(results, span_at[start], name)
            is_given = outcome is not None and (holding.held_w <= watts_of(outcome)).all()
            if not (is_given or holding.is_within(assumed.get(start))):
                return False
    return True


def _store(
    db: Connection, batch: Batch, state_id: int, run_id: int | None, result: StateResult
) -> int:
    name, outcomes = result.feeder_id, [each for _, each in sorted(result.outcomes.items())]
    version = batch.heads[name].version
    run_id = run_id or runs.create_again(db, name, version, state_id, "network", has_job=False).id
    issuing.record(db, name, run_id, [each.summary for each in outcomes])
    envelope_blocks.write(db, run_id, outcomes)
    notes.record(db, run_id, result.noted)
    return run_id


def _changes(
    work: Round, results: Mapping[int, StateResult], run_of: Mapping[int, int]
) -> tuple[dict[str, Change], list[Span]]:
    """By member; and the spans in which a lease holds some back."""
    won, held_back = defaultdict(list), {}
    leased = {start for own in work.holdings.values() for start in own.by_start}
    for span in work.spans:
        for name, holder in span.holders.items():
            if outcome := _outcome(results, span, name):
                interim = span.start in leased and leases.is_held_back(outcome)
                run_id = run_of[holder.state_id or 0]
                won[name].append(_piece(span, name, run_id=run_id, interim=interim, version=None))
                if interim:
                    held_back[span.start] = span
            elif not holder.is_blank:
                won[name].append(_piece(span, name).blanked())
    # Even a run that changes nothing is news to its feeder's coverage.
    changes = {run.feeder_id: Change([], [], []) for run in work.batch.due}
    changes |= {name: lay(work.current.get(name, []), joined(own)) for name, own in won.items()}
    return changes, list(held_back.values())


def _piece(span: Span, name: str, **changed: Any) -> Segment:
    return replace(span.holders[name], starts_at=span.start, ends_at=span.end, **changed)


def _outcome(results: Mapping[int, StateResult], span: Span, name: str) -> Outcome | None:
    holder = span.holders.get(name)
    result = results.get(holder.state_id or 0) if holder else None
    if holder and holder.interval_start and result and span.start in result.span_starts:
        return result.outcomes[holder.interval_start]
    return None


def _frees_at(
    work: Round, results: Mapping[int, StateResult], span: Span, moment: datetime
) -> datetime:
    return max(
        holding.frees_at(_outcome(results, span, name), moment)
        for name, own in work.holdings.items()
        if (holding := own.by_start.get(span.start))
    )


def _mark_failed(db: Connection, batch: Batch, feeder_id: str, state_id: int) -> None:
    db.execute(_MARK_FAILED, {"state": state_id, "version": batch.heads[feeder_id].version})
