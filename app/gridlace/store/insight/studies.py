"""Studies: engines and policies side by side on a stored state. Their table is their queue."""

from collections.abc import Sequence
from datetime import datetime
from typing import Any, get_args

from pydantic import BaseModel, Field, field_serializer
from sqlalchemy import Connection, Row, insert, select, update

from gridlace.network.documents.faults import DocumentError, Fault, quoted
from gridlace.network.documents.fields import Document, Engine, Policy, Safety, Time
from gridlace.network.documents.results import Comparison, LimitedBy
from gridlace.store.errors import ConflictError, NotFoundError
from gridlace.store.feeders import feeders
from gridlace.store.insight.scenarios import Scenario
from gridlace.store.insight.table_queue import Status, TableQueue
from gridlace.store.postgres.database import Lock
from gridlace.store.postgres.tables import core as tables
from gridlace.store.postgres.tables.core import states
from gridlace.store.postgres.tables.insight import studies

INTERVALS_MAX = 96

QUEUE = TableQueue(studies, Lock.STUDY_IN_HAND)


class StudyRequest(Document):
    """What to compare, and on which intervals."""

    state: int | None = Field(
        None, strict=True, ge=1, lt=2**63, description="A run's `state`. Default: the newest."
    )
    start: Time | None = Field(None, alias="from", description="Intervals that end after this.")
    end: Time | None = Field(None, alias="to", description="Intervals that start before this.")
    intervals_max: int = Field(
        4, strict=True, ge=1, le=INTERVALS_MAX, description="So many are taken, evenly spread."
    )
    engines: list[Engine] = Field(list(get_args(Engine)), min_length=1, max_length=3)
    policies: list[Policy] = Field(list(get_args(Policy)), min_length=1, max_length=3)
    safety: Safety = Field("ac", description="`none` shows the engines' raw answers.")
    scenario: Scenario | None = Field(
        None, description="Changes to try, beside things as they are."
    )


class MeanEnvelope(BaseModel):
    """One connection's envelopes over a study's intervals."""

    connection: str
    import_kw: float | None
    export_kw: float | None


class StudyResult(Comparison):
    """A comparison, with what a scenario is judged by."""

    violations: list[LimitedBy] = Field(
        [], description="Broken with no envelope used; at most ten."
    )
    envelopes: list[MeanEnvelope] = Field([], description="Of those that the scenario names.")


class StudyComparison(StudyResult):
    """One engine and policy, under the scenario if there is one."""

    baseline: StudyResult | None = Field(None, description="The same without the scenario.")


class Study(BaseModel):
    """A comparison that issues nothing."""

    id: int
    feeder: str
    feeder_version: int
    state: int
    interval_starts: list[datetime]
    engines: list[Engine]
    policies: list[Policy]
    safety: Safety
    scenario: Scenario | None
    status: Status
    comparison_count: int | None = Field(description="How many there will be; null while queued.")
    comparisons: list[StudyComparison] = Field(description="Those that are ready.")
    errors: list[Fault]
    created_at: datetime
    finished_at: datetime | None

    @field_serializer("scenario")
    def _as_asked(self, scenario: Scenario | None) -> dict[str, Any] | None:
        """In `bounds`, a field that is left out differs from one at its default."""
        return scenario.model_dump(mode="json", exclude_unset=True) if scenario else None


def create(db: Connection, feeder_id: str, wanted: StudyRequest) -> Study:
    version = feeders.version_in_service(db, feeder_id)
    if root := db.scalar(select(tables.feeders.c.network).filter_by(id=feeder_id)):
        raise ConflictError(
            f"a study takes a feeder by itself, and {quoted(feeder_id)} is computed only with the "
            f"rest of the network of {quoted(root)}"
        )
    state = _state(db, feeder_id, wanted.state)
    starts = _chosen_starts(state, wanted)
    if scenario := wanted.scenario:
        scenario.applied_to_feeder(feeders.document(db, feeder_id, version))
    QUEUE.require_room(db)
    values = {
        "feeder_id": feeder_id,
        "feeder_version": version,
        "state_id": state.id,
        "interval_starts": starts,
        "engines": [each for each in get_args(Engine) if each in wanted.engines],
        "policies": [each for each in get_args(Policy) if each in wanted.policies],
        "safety": wanted.safety,
        "scenario": scenario and scenario.model_dump(mode="json", exclude_unset=True),
    }
    return _study(db.execute(insert(studies).returning(studies), values).one())


def read(db: Connection, study_id: int) -> Study:
    row = db.execute(select(studies).filter_by(id=study_id)).one_or_none()
    if row is None:
        raise NotFoundError(f"there is no study {study_id}")
    return _study(row)


def page(db: Connection, feeder_id: str | None, before: int | None, limit: int) -> list[Study]:
    query = select(studies).order_by(studies.c.id.desc()).limit(limit)
    if feeder_id is not None:
        query = query.filter_by(feeder_id=feeder_id)
    if before is not None:
        query = query.where(studies.c.id < before)
    return [_study(row) for row in db.execute(query)]


def report(db: Connection, study_id: int, ready: Sequence[StudyComparison], count: int) -> None:
    comparisons = [each.model_dump(mode="json") for each in ready]
    values = {"comparisons": comparisons, "comparison_count": count}
    db.execute(update(studies).filter_by(id=study_id).values(values))


def _state(db: Connection, feeder_id: str, state_id: int | None) -> Row[Any]:
    query = select(*states.c["id", "interval_starts", "interval_ends"])
    query = query.filter_by(feeder_id=feeder_id).order_by(states.c.id.desc()).limit(1)
    if state_id is not None:
        query = query.filter_by(id=state_id)
    if (state := db.execute(query).one_or_none()) is None:
        which = "state yet" if state_id is None else f"state {state_id}"
        raise DocumentError([Fault("/state", f"feeder {quoted(feeder_id)} has no {which}")])
    return state


def _chosen_starts(state: Row[Any], wanted: StudyRequest) -> list[datetime]:
    starts = [
        start
        for start, end in zip(state.interval_starts, state.interval_ends, strict=True)
        if (not wanted.start or end > wanted.start) and (not wanted.end or start < wanted.end)
    ]
    if not starts:
        detail = f"state {state.id} has no interval between from and to"
        raise DocumentError([Fault("/from", detail)])
    count = min(len(starts), wanted.intervals_max)
    return [starts[(2 * index + 1) * len(starts) // (2 * count)] for index in range(count)]


def _study(row: Row[Any]) -> Study:
    return Study(**row._asdict(), feeder=row.feeder_id, state=row.state_id)
