"""What is noted beside each interval's result: its base load and the limit that binds most."""

from collections import Counter
from collections.abc import Iterable, Sequence
from itertools import compress
from typing import NamedTuple

from pydantic import BaseModel, Field
from sqlalchemy import Connection

from gridlace.network.documents.feeder import DIRECTIONS, Direction, Feeder
from gridlace.network.documents.feeder import Connection as FeederConnection
from gridlace.network.documents.results import OWN_MAXIMUM, LimitedBy, Outcome
from gridlace.network.documents.state import Interval
from gridlace.store.postgres.database import copy_rows
from gridlace.store.postgres.tables.insight import interval_notes


class Binding(BaseModel):
    """A limit, and how many connections it holds."""

    limited_by: LimitedBy
    connection_count: int = Field(description="All at their own maximum are counted as one limit.")


class Note(NamedTuple):
    start: str
    base_load_kw: float
    import_limit: str | None
    export_limit: str | None


def bindings(counts: Iterable[tuple[LimitedBy, int]]) -> list[Binding]:
    """The limit that holds the most connections first, and their own maxima last."""
    totals: Counter[LimitedBy] = Counter()
    for limit, count in counts:
        totals[limit] += count
    ranked = sorted(totals.items(), key=_rank)
    return [Binding(limited_by=limit, connection_count=count) for limit, count in ranked]


def of_intervals(feeder: Feeder, computed: Iterable[tuple[Interval, Outcome]]) -> list[Note]:
    counted = [each for each in feeder.connections if feeder.needs_own_power(each)]
    limited = [[each.limits(way) for each in feeder.participants] for way in DIRECTIONS]

    def own_kw(connection: FeederConnection, interval: Interval) -> float:
        load = interval.loads.get(connection.id) or connection.assumed_load
        power_kw = (load["p_kw"] if load else None) or 0.0
        way: Direction = "import" if power_kw > 0 else "export"
        return 0.0 if feeder.basis == "site" and connection.limits(way) else power_kw

    return [
        Note(
            interval.start.isoformat(),
            round(sum(own_kw(each, interval) for each in counted), 3),
            _foremost(outcome, list(compress(outcome.import_limits, limited[0]))),
            _foremost(outcome, list(compress(outcome.export_limits, limited[1]))),
        )
        for interval, outcome in computed
    ]


def record(db: Connection, run_id: int, notes: Iterable[Note]) -> None:
    copy_rows(db, interval_notes.columns, ((run_id, *each) for each in notes))


def _rank(counted: tuple[LimitedBy, int]) -> tuple[bool, int, str, str, str, str]:
    limit, count = counted
    return (
        limit.kind == OWN_MAXIMUM.kind,
        -count,
        limit.kind,
        limit.element or "",
        limit.phase or "",
        limit.feeder or "",
    )


def _foremost(outcome: Outcome, limits: Sequence[int]) -> str | None:
    if not limits:
        return None
    counts = ((outcome.limited_by(number), count) for number, count in Counter(limits).items())
    limit, count = min(counts, key=_rank)
    return Binding(limited_by=limit, connection_count=count).model_dump_json()
