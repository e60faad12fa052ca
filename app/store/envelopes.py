"""Reading the envelopes in force, within what a key may see."""

from dataclasses import dataclass, replace
from datetime import UTC, datetime
from functools import cache
from typing import Annotated, Any, NamedTuple

from pydantic import AwareDatetime, Field

from app.network.faults import GridlaceError
from app.network.fields import Id, Time
from app.resources import Key
from app.store.precedence import FOREVER
from app.store.reader import Reader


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
    ends_at: Annotated[AwareDatetime, Field(gt=datetime(1969, 1, 1, tzinfo=UTC), lt=FOREVER)]
    connection: Id
    as_of: Time


# Each condition applies where its parameter has a value. The key's scope is one more filter.
_ON_FEEDERS = {
    "feeder": "f.id = %(feeder)s",
    "key_feeder": "f.id = %(key_feeder)s",
    "after_feeder": "f.id > %(after_feeder)s",
}
_ON_PARTICIPANTS = {
    "connection": "p.id = %(connection)s",
    "key_connection": "p.id = %(key_connection)s",
    "aggregator": "p.aggregator = %(aggregator)s",
    "key_aggregator": "p.aggregator = %(key_aggregator)s",
    "node": "p.node = %(node)s",
}
_SERVED_NOW = "s.served_until IS NULL"
_SERVED_THEN = "s.served_from <= %(as_of)s AND coalesce(s.served_until > %(as_of)s, true)"

# Every level reads an index in the page's order and stops at the limit, so a page costs the same
# however much is stored; `OFFSET 0` and `LIMIT 1` keep the planner from joining in another order.
# A live key with no envelopes gives one row of nulls, a revoked key none.
_PAGE = """
SELECT page.*, e.import_w, e.export_w,
    e.import_kind::text, e.import_element, e.import_phase,
    e.export_kind::text, e.export_element, e.export_phase
FROM api_keys k
LEFT JOIN (
    SELECT f.id AS feeder, f.changed_at, of_feeder.*
    FROM (SELECT * FROM feeders f WHERE {feeders} ORDER BY f.id OFFSET 0) f, LATERAL (
        SELECT s.starts_at, s.ends_at, s.run_id, s.interval_start, run.*, of_segment.*
        FROM segments s, LATERAL (
            SELECT r.feeder_version, r.finished_at AS issued_at, v.basis, i.safe
            FROM runs r, feeder_versions v, run_intervals i
            WHERE r.id = s.run_id AND i.run_id = s.run_id AND i.start = s.interval_start
                AND v.feeder_id = f.id AND v.version = r.feeder_version
            LIMIT 1
        ) run, LATERAL (
            SELECT p.id AS connection, p.node, p.slot, p.import_firm_w, p.export_firm_w
            FROM participants p
            WHERE p.feeder_id = f.id AND p.version = run.feeder_version AND {participants}
            ORDER BY p.id LIMIT %(limit)s
        ) of_segment
        WHERE s.feeder_id = f.id AND s.ends_at > %(start)s AND s.starts_at < %(end)s AND {segments}
        ORDER BY s.ends_at, of_segment.connection LIMIT %(limit)s
    ) of_feeder
    ORDER BY f.id, of_feeder.ends_at, of_feeder.connection LIMIT %(limit)s
) page ON true
LEFT JOIN LATERAL (
    SELECT * FROM envelopes e
    WHERE e.run_id = page.run_id AND e.interval_start = page.interval_start AND e.slot = page.slot
    LIMIT 1
) e ON true
WHERE k.id = %(key_id)s AND k.revoked_at IS NULL
ORDER BY page.feeder, page.ends_at, page.connection
"""


async def page(
    reader: Reader, key: Key, selection: Selection, after: Position | None, limit: int
) -> tuple[list[Any], Position | None]:
    """Rows by feeder, time and connection, and the position to go on from if more follow.

    A feeder that spans pages is read as of its first page, so no listing shows half a run.
    """
    rest: list[Any] = []
    if after and selection.feeder in (None, after.feeder):
        pinned = replace(selection, feeder=after.feeder, as_of=after.as_of)
        resume = {"after_ends_at": after.ends_at, "after_connection": after.connection}
        rest = await _rows(reader, key, pinned, limit + 1, resume)
    rows = rest
    if len(rest) <= limit:
        onward = {"after_feeder": after.feeder} if after else {}
        rows = rest + await _rows(reader, key, selection, limit + 1 - len(rest), onward)
    if len(rows) <= limit:
        return rows, None
    last = rows[limit - 1]
    if after and last.feeder == after.feeder:
        as_of = after.as_of
    else:
        as_of = min(last.changed_at, selection.as_of or last.changed_at)
    return rows[:limit], Position(last.feeder, last.ends_at, last.connection, as_of)


async def _rows(
    reader: Reader, key: Key, selection: Selection, limit: int, position: dict[str, Any]
) -> list[Any]:
    parameters = {
        **vars(selection),
        **position,
        "key_id": key.id,
        "key_aggregator": key.aggregator,
        "key_feeder": key.feeder,
        "key_connection": key.connection,
        "limit": limit,
    }
    given = frozenset(name for name, value in parameters.items() if value is not None)
    rows = await reader.rows(_statement(given), parameters)
    if not rows:
        raise RevokedKeyError
    return rows if rows[0].feeder is not None else []


@cache
def _statement(given: frozenset[str]) -> str:
    feeders = [condition for name, condition in _ON_FEEDERS.items() if name in given]
    participants = [condition for name, condition in _ON_PARTICIPANTS.items() if name in given]
    segments = [_SERVED_THEN if "as_of" in given else _SERVED_NOW]
    if participants and not given & {"feeder", "key_feeder"}:
        # Spares walking the segments of feeders that have nobody who is asked for.
        matching = f"SELECT FROM participants p WHERE p.feeder_id = f.id AND {_all(participants)}"
        feeders.append(f"EXISTS ({matching})")
    if "after_ends_at" in given:
        segments.append("s.ends_at >= %(after_ends_at)s")
        participants.append(
            "p.id > CASE WHEN s.ends_at = %(after_ends_at)s THEN %(after_connection)s ELSE '' END"
        )
    return _PAGE.format(
        feeders=_all(feeders), segments=_all(segments), participants=_all(participants)
    )


def _all(conditions: list[str]) -> str:
    return " AND ".join(conditions) or "true"
