"""Reading the envelopes in force, within what a key may see."""

from dataclasses import dataclass
from datetime import UTC, datetime
from functools import cache
from typing import Annotated, Any, NamedTuple

from pydantic import AwareDatetime, Field

from app.network.faults import GridlaceError
from app.network.fields import DURATION_MAX_S, Id, Time
from app.resources import Key
from app.store import served_sql as sql
from app.store.precedence import FOREVER
from app.store.reader import Reader
from app.store.served import Served, capped

_End = Annotated[AwareDatetime, Field(gt=datetime(1969, 1, 1, tzinfo=UTC), le=FOREVER)]


class RevokedKeyError(GridlaceError):
    """The key was revoked after it was last looked up."""


@dataclass(frozen=True)
class Selection:
    """Envelopes that overlap `[start, end)`, as served at `as_of` or else now."""

    start: datetime
    end: datetime
    as_of: datetime | None = None
    feeder: str | None = None
    connection: str | None = None
    node: str | None = None
    aggregator: str | None = None


class Position(NamedTuple):
    """The last envelope of a page, and the moment as of which its feeder is being read."""

    feeder: Id
    ends_at: _End
    connection: Id
    as_of: Time
    # Before `ends_at` where overrides cut the envelope and the page ended between its pieces.
    shown_until: _End


_SERVED_NOW = "s.run_id IS NOT NULL AND s.served_until IS NULL"
_SERVED_THEN = """s.run_id IS NOT NULL
    AND s.served_from <= %(served_at)s AND coalesce(s.served_until > %(served_at)s, true)"""

# Every level reads an index in the page's order and stops at the limit, so a page costs the same
# however much is stored; `OFFSET 0` and `LIMIT 1` keep the planner from joining in another order.
# A live key with no envelopes gives one row of nulls, a revoked key none.
_PAGE = """
SELECT {columns}, stretch.changed_at
FROM api_keys k
LEFT JOIN (
    SELECT f.id AS feeder, f.changed_at, of_feeder.*
    FROM (
        SELECT f.id, f.changed_at, EXISTS (
            SELECT FROM overrides o WHERE o.feeder IN ('', f.id) AND o.ends_at > {long_before}
        ) AS overridden
        FROM feeders f WHERE {feeders} ORDER BY f.id OFFSET 0
    ) f, LATERAL (
        ({issued}) UNION ALL ({gaps}) ORDER BY ends_at, connection LIMIT %(limit)s
    ) of_feeder
    ORDER BY f.id, of_feeder.ends_at, of_feeder.connection LIMIT %(limit)s
) stretch ON true
{envelope}
WHERE k.id = %(key_id)s AND k.revoked_at IS NULL
ORDER BY stretch.feeder, stretch.ends_at, stretch.connection
"""
_ISSUED = """
SELECT s.starts_at, s.ends_at, s.run_id, s.interval_start, run.issued_at, run.safe,
    run.version, run.basis, of_segment.*
FROM segments s, LATERAL ({run}) run, LATERAL (
    SELECT {participant}, CASE WHEN f.overridden THEN {caps} END AS caps
    FROM participants p
    WHERE p.feeder_id = f.id AND p.version = run.version AND {participants}
    ORDER BY p.id LIMIT %(limit)s
) of_segment
WHERE s.feeder_id = f.id AND s.ends_at > %(start)s AND s.starts_at < %(end)s
    AND {served} AND {onward}
ORDER BY s.ends_at, of_segment.connection LIMIT %(limit)s
"""
# The stretches with no envelope, for the connections whose firm limits an override lowers there.
_GAPS = """
SELECT s.starts_at, s.ends_at, {no_run}, v.version, v.basis, of_gap.*
FROM (
    SELECT v.version, v.basis, date_trunc('second', v.stored_at) AS since FROM feeder_versions v
    WHERE f.overridden AND v.feeder_id = f.id AND {stored} ORDER BY v.version DESC LIMIT 1
) v, LATERAL (
    SELECT lower(gap) AS starts_at, upper(gap) AS ends_at
    FROM unnest(tstzmultirange(tstzrange(v.since, '{forever}')) - (
        SELECT coalesce(range_agg(tstzrange(starts_at, ends_at)), tstzmultirange()) FROM (
            ({segments} AND s.ends_at <= %(start)s ORDER BY s.ends_at DESC LIMIT 1)
            UNION ALL ({segments} AND s.ends_at > %(start)s AND s.ends_at < %(end)s)
            UNION ALL ({segments} AND s.ends_at >= %(end)s ORDER BY s.ends_at LIMIT 1)
        ) nearby
    )) gap
    WHERE gap && tstzrange(%(start)s, %(end)s) OFFSET 0
) s, LATERAL (
    SELECT {participant}, {caps} AS caps
    FROM participants p
    WHERE p.feeder_id = f.id AND p.version = v.version AND {participants} AND EXISTS (
        SELECT {overrides} AND (o.import_w < p.import_firm_w OR o.export_w < p.export_firm_w)
        OFFSET 0
    )
    ORDER BY p.id LIMIT %(limit)s
) of_gap
WHERE {onward}
ORDER BY s.ends_at, of_gap.connection LIMIT %(limit)s
"""


async def page(
    reader: Reader, key: Key, selection: Selection, after: Position | None, limit: int
) -> tuple[list[Served], Position | None]:
    """Envelopes by feeder, interval and connection, and the position to go on from if more follow.

    A feeder that spans pages is read as of its first page, so no listing shows half a run.
    Overrides are not held back so: each page has all that are set by then.
    """
    found: list[tuple[Any, Served]] = []
    if after and selection.feeder in (None, after.feeder):
        found = await _rest_of_feeder(reader, key, selection, after, limit + 1)
    if len(found) <= limit:
        onward = {"after_feeder": after and after.feeder, "served_at": selection.as_of}
        found += await _pieces(reader, key, selection, limit + 1 - len(found), onward)
    pieces = [piece for _, piece in found[:limit]]
    if len(found) <= limit:
        return pieces, None
    row, last = found[limit - 1]
    if after and row.feeder == after.feeder:
        as_of = after.as_of
    else:
        as_of = min(row.changed_at, selection.as_of or row.changed_at)
    return pieces, Position(row.feeder, row.ends_at, row.connection, as_of, last.ends_at)


async def _rest_of_feeder(
    reader: Reader, key: Key, selection: Selection, after: Position, limit: int
) -> list[tuple[Any, Served]]:
    resume = {
        "feeder": after.feeder,
        "served_at": after.as_of,
        "after_ends_at": after.ends_at,
        "after_connection": after.connection,
    }
    rest = []
    # The first row is the last of the page before, which may have pieces left.
    for row, piece in await _pieces(reader, key, selection, limit + 1, resume):
        if (row.ends_at, row.connection) != (after.ends_at, after.connection):
            rest.append((row, piece))
        elif piece.ends_at > after.shown_until:
            rest.append((row, piece.within(after.shown_until, FOREVER)))
    return rest


async def _pieces(
    reader: Reader, key: Key, selection: Selection, limit: int, position: dict[str, Any]
) -> list[tuple[Any, Served]]:
    """Up to `limit` rows, each beside every one of its pieces; it has at least one."""
    parameters = vars(selection) | position | sql.scope_of(key) | {"key_id": key.id, "limit": limit}
    rows = await reader.rows(_statement(sql.given_in(parameters)), parameters)
    if not rows:
        raise RevokedKeyError
    return [
        (row, piece)
        for row in rows
        if row.feeder is not None
        for piece in capped(Served._make(row[:-1]))
        if piece.is_envelope and piece.ends_at > selection.start and piece.starts_at < selection.end
    ]


@cache
def _statement(given: frozenset[str]) -> str:
    feeders, participants = sql.on_feeders(given), sql.on_participants(given)
    if participants and not feeders:
        # Spares walking the segments of feeders that have nobody who is asked for.
        matching = f"p.feeder_id = f.id AND {sql.all_of(participants)}"
        feeders.append(f"EXISTS (SELECT FROM participants p WHERE {matching})")
    if "after_feeder" in given:
        feeders.append("f.id > %(after_feeder)s")
    if "after_ends_at" in given:
        participants.append(
            "p.id >= CASE WHEN s.ends_at = %(after_ends_at)s THEN %(after_connection)s ELSE '' END"
        )
    as_of = "%(as_of)s" if "as_of" in given else None
    served = _SERVED_THEN if "served_at" in given else _SERVED_NOW
    shared = {
        "participant": sql.PARTICIPANT,
        "participants": sql.all_of(participants),
        "caps": sql.caps("s.starts_at", "s.ends_at", as_of),
        "onward": "s.ends_at >= %(after_ends_at)s" if "after_ends_at" in given else "true",
    }
    gaps = _GAPS.format(
        **shared,
        no_run=sql.NO_RUN,
        forever=FOREVER.isoformat(),
        stored="v.stored_at <= %(served_at)s" if "served_at" in given else "true",
        segments=f"SELECT starts_at, ends_at FROM segments s WHERE s.feeder_id = f.id AND {served}",
        overrides=sql.overrides_on(
            "greatest(s.starts_at, %(start)s)", "least(s.ends_at, %(end)s)", as_of
        ),
    )
    return _PAGE.format(
        columns=sql.COLUMNS,
        long_before=f"%(start)s - interval '{DURATION_MAX_S} seconds'",
        feeders=sql.all_of(feeders),
        issued=_ISSUED.format(**shared, run=sql.RUN_OF_SEGMENT, served=served),
        gaps=gaps,
        envelope=sql.ENVELOPE_OF_STRETCH,
    )
