"""What is noted beside each interval's result: its base load and the limit that binds most."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from pydantic import BaseModel, Field
from sqlalchemy import Connection

from app.network.feeder import Feeder
from app.network.results import LimitedBy, Outcome
from app.network.state import Interval
from app.store.database import copy_rows
from app.store.insight_tables import interval_notes

_OWN_MAXIMUM = LimitedBy(kind="connection_max", element=None)


class Binding(BaseModel):
    """A limit, and how many connections it holds."""

    limited_by: LimitedBy
    connection_count: int = Field(description="All at their own maximum are counted as one limit.")


class Note(NamedTuple):
    start: str
    base_load_kw: float
    import_limit: str | None
    export_limit: str | None


def bindings(counts: Iterable[tuple[LimitedBy, int]], most: int | None = None) -> list[Binding]:
    """The limit that holds the most connections first, and their own maxima last."""
    totals: Counter[LimitedBy] = Counter()
    at_own_maximum = 0
    for limit, count in counts:
        if limit.kind == "connection_max":
            at_own_maximum += count
        else:
            totals[limit] += count
    ranked = sorted(totals.items(), key=lambda entry: (-entry[1], *_names(entry[0])))
    if at_own_maximum:
        ranked.append((_OWN_MAXIMUM, at_own_maximum))
    return [Binding(limited_by=limit, connection_count=count) for limit, count in ranked[:most]]


def note(feeder: Feeder, interval: Interval, outcome: Outcome) -> Note:
    loads = (
        interval.loads.get(each.id) or each.assumed_load
        for each in feeder.connections
        if feeder.counts_own_power(each)
    )
    return Note(
        interval.start.isoformat(),
        round(sum(load.p_kw or 0 for load in loads if load), 3),
        _foremost(outcome.import_limited_by),
        _foremost(outcome.export_limited_by),
    )


def record(db: Connection, run_id: int, notes: Iterable[Note]) -> None:
    copy_rows(db, interval_notes, ((run_id, *each) for each in notes))


def _names(limit: LimitedBy) -> tuple[str, str, str]:
    return limit.kind, limit.element or "", limit.phase or ""


def _foremost(limits: Sequence[LimitedBy]) -> str | None:
    # Counted by identity first: the engines share these objects, and hashing one is slow.
    limit_of: Mapping[int, LimitedBy] = dict(zip(map(id, limits), limits, strict=True))
    counts = [(limit_of[key], count) for key, count in Counter(map(id, limits)).items()]
    ranked = bindings(counts, most=1)
    return ranked[0].model_dump_json() if ranked else None
