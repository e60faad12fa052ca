"""Taking up a round: one calculation of a network, which serves all its runs that are waiting."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import Any

from sqlalchemy import Connection, Row, text

from gridlace.network.documents.fields import CONNECTION_INTERVALS_MAX
from gridlace.store.feeders import leases
from gridlace.store.feeders.leases import Holdings
from gridlace.store.feeders.precedence import Segment
from gridlace.store.networks import membership, suspension
from gridlace.store.networks.layout import Due, Span, spans_of
from gridlace.store.networks.membership import Head
from gridlace.store.networks.suspension import Timelines

# A run that has been in so many rounds that came to nothing may be the cause, and is tried alone.
SUSPECT_AFTER = 2

_FEEDER = text("SELECT feeder_id FROM runs WHERE id = :run AND finished_at IS NULL")
_WAITING = text("""
SELECT r.id, r.feeder_id, r.state_id, r.attempts, r.created_at, r.cause, s.interval_starts,
    s.interval_ends, coalesce(p.last_rank, s.rank) AS rank
FROM runs r JOIN states s ON s.id = r.state_id LEFT JOIN forecast_plans p ON p.state_id = s.id
WHERE r.feeder_id = ANY(:feeders) AND r.finished_at IS NULL ORDER BY r.id
""")
_CONNECTION_COUNT = text("""
SELECT sum(v.connection_count) FROM feeders f
JOIN feeder_versions v ON v.feeder_id = f.id AND v.version = f.version WHERE f.network = :network
""")
_COUNT_ATTEMPT = text("""
UPDATE runs SET status = :status, attempts = greatest(attempts + :count, 0)
WHERE id = ANY(:runs) AND finished_at IS NULL
""")
_USABLE = text("""
SELECT s.id FROM states s JOIN feeders f ON f.id = s.feeder_id
LEFT JOIN forecast_plans p ON p.state_id = s.id
WHERE s.id = ANY(:states) AND s.failed_on IS DISTINCT FROM f.version
    AND (s.rank > 0 OR p.feeder_version = f.version)
""")
# Also those that are retired or do not fit: their gateways draw from the network all the same.
_LEASES = text("""
WITH RECURSIVE fed (id) AS (
    SELECT id FROM feeders WHERE network = :network
    UNION SELECT below.id FROM fed, LATERAL (
        SELECT id FROM feeders WHERE upstream = fed.id
        UNION ALL SELECT below FROM links WHERE above = fed.id
    ) below
)
SELECT f.id, v.lease_s FROM fed JOIN feeders f USING (id)
JOIN feeder_versions v ON v.feeder_id = f.id AND v.version = f.version
""")


@dataclass(frozen=True)
class Batch:
    """The runs of a round. The first is the one whose job it is."""

    root: str
    heads: dict[str, Head]
    due: list[Due]
    # The states of the suspects that it leaves out.
    suspect_states: set[int]


@dataclass(frozen=True)
class Round:
    """What a worker is to compute. It is out of date once a head has changed."""

    batch: Batch
    current: Timelines
    spans: list[Span]
    # Of those that hold a span, the states that are not known to fail.
    usable_states: set[int]
    # By feeder, and then by the start of a span.
    holdings: dict[str, Holdings]


def feeder_of(db: Connection, run_id: int) -> str | None:
    """None if the run has ended."""
    feeder_id: str | None = db.scalar(_FEEDER, {"run": run_id})
    return feeder_id


def take_up(db: Connection, feeder_id: str, run_id: int) -> Batch | None:
    """Marks the runs as running; None if this one has ended, or its feeder is alone."""
    root, heads = membership.hold_network_of(db, feeder_id)
    waiting = db.execute(_WAITING, {"feeders": list(heads)}).all()
    own = next((row for row in waiting if row.id == run_id), None)
    if root is None or own is None:
        return None
    others = [row for row in waiting if row is not own]
    suspects = {row.state_id for row in others if row.attempts >= SUSPECT_AFTER}
    due = [_due(own)]
    if own.attempts < SUSPECT_AFTER:
        connection_count = db.scalar(_CONNECTION_COUNT, {"network": root}) or 1
        sound = [_due(row) for row in others if row.attempts < SUSPECT_AFTER]
        due += _within_memory(due[0], sound, CONNECTION_INTERVALS_MAX // connection_count)
    batch = Batch(root, heads, due, suspects - {own.state_id})
    _count_attempt(db, batch, "running", 1)
    return batch


def hand_back(db: Connection, batch: Batch, counts: bool = False) -> None:
    """Queues the runs again, by default without counting the attempt."""
    membership.hold_network_of(db, batch.due[0].feeder_id)
    _count_attempt(db, batch, "queued", 0 if counts else -1)


def lay_out(db: Connection, batch: Batch, now: datetime) -> Round:
    """It holds no lock: a change meanwhile shows in the heads."""
    claims = [each for run in batch.due for each in run.claims]
    extent = min(each.starts_at for each in claims), max(each.ends_at for each in claims)
    current = suspension.timelines(db, [], *extent, feeder_ids=batch.heads)
    spans = spans_of(current, sorted(batch.due), now)
    holders = [each for span in spans for each in span.holders.values()]
    # A suspect that is being served has been computed before.
    left_out = batch.suspect_states - {each.state_id for each in holders if each.run_id}
    state_ids = list({each.state_id for each in holders} - left_out)
    usable = set(db.scalars(_USABLE, {"states": state_ids}))
    since = min(run.created_at for run in batch.due)
    return Round(batch, current, spans, usable, holdings(db, batch.root, spans, since))


def holdings(
    db: Connection,
    root: str,
    spans: Sequence[Span],
    since: datetime | None = None,
    assumed: Mapping[str, Holdings] | None = None,
) -> dict[str, Holdings]:
    """A member with no lease is taken to have the longest of the others'."""
    fed = db.execute(_LEASES, {"network": root}).all()
    if not spans or not (lease_s := max((row.lease_s or 0 for row in fed), default=0)):
        return {}
    time = [Segment(span.start, span.end, rank=0, interval_start=span.start) for span in spans]
    return {
        row.id: leases.holdings(db, row.id, time, since, (assumed or {}).get(row.id), lease_s)
        for row in fed
    }


def _due(row: Row[Any]) -> Due:
    is_first, is_forecast = row.cause in ("state", "forecast"), row.cause == "forecast"
    claims = [
        Segment(start, end, row.rank, row.state_id, row.id, start, provisional=is_forecast)
        for start, end in zip(row.interval_starts, row.interval_ends, strict=True)
    ]
    if not is_first:
        claims = [each for each in claims if each.ends_at > row.created_at] or claims[-1:]
    attempt = row.attempts + 1
    return Due(row.id, row.feeder_id, row.state_id, attempt, row.created_at, is_first, claims)


def _within_memory(own: Due, others: Sequence[Due], intervals_max: int) -> list[Due]:
    """Oldest first, all that keep the round about as small as the largest state can be."""
    starts, taken = {each.starts_at for each in own.claims}, []
    for run in others:
        added = {each.starts_at for each in run.claims} - starts
        if not added or len(starts) + len(added) <= intervals_max:
            starts |= added
            taken.append(run)
    return taken


def _count_attempt(db: Connection, batch: Batch, status: str, count: int) -> None:
    run_ids = [run.run_id for run in batch.due]
    db.execute(_COUNT_ATTEMPT, {"runs": run_ids, "status": status, "count": count})
