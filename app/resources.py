"""What the API answers with, as the service writes it and the client reads it."""

from datetime import datetime
from typing import Generic, Literal, TypeVar

from pydantic import BaseModel, ConfigDict, Field

from app.network.faults import Fault
from app.network.feeder import Basis, Feeder, Model
from app.network.results import Envelope, IntervalSummary

Role = Literal["operator", "viewer", "aggregator", "gateway"]
RunStatus = Literal["queued", "running", "issued", "superseded", "failed"]
RunCause = Literal["state", "feeder_change"]

UNFINISHED: tuple[RunStatus, ...] = ("queued", "running")

_Item = TypeVar("_Item")


class Page(BaseModel, Generic[_Item]):
    items: list[_Item]
    next: str | None = Field(description="Send it as `cursor` for the next page.")


class FeederSummary(BaseModel):
    """One version of a feeder, without its topology."""

    id: str
    version: int
    model: Model
    basis: Basis
    connection_count: int
    stored_at: datetime
    retired_at: datetime | None
    warnings: list[Fault]


class StoredFeeder(FeederSummary):
    """The feeder's current version after a PUT or POST."""

    changed: bool = Field(description="False if it was already in service just so.")
    runs: list[int] = Field(description="The runs that compute its envelopes again.")


class FeederVersion(FeederSummary, Feeder):
    """One version of a feeder. It can be edited and sent back as it is."""

    model_config = ConfigDict(extra="ignore")


class Run(BaseModel):
    """The computation of one state on one version of its feeder."""

    id: int
    feeder: str
    feeder_version: int
    state: int = Field(description="Runs of the same state share this number.")
    cause: RunCause
    status: RunStatus
    created_at: datetime
    finished_at: datetime | None
    errors: list[Fault] = Field(description="Why it failed; pointers lead into its state.")
    intervals: list[IntervalSummary] = Field(description="Empty until it is computed.")


class IssuedEnvelope(Envelope):
    """An envelope, over the part of its interval where it is in force."""

    feeder: str
    start: datetime
    duration_s: int | float = Field(description="Whole unless trimmed at a fraction of a second.")
    basis: Basis
    safe: bool
    import_firm_kw: float
    export_firm_kw: float
    run: int
    issued_at: datetime


class Withdrawal(BaseModel):
    """The span over which a feeder's envelopes were withdrawn."""

    feeder: str
    start: datetime
    end: datetime | None
    interval_count: int = Field(description="How many served intervals it removed or trimmed.")


class Key(BaseModel):
    """A key's scope. The key itself is stored only as a hash."""

    id: int
    role: Role
    name: str | None
    aggregator: str | None
    feeder: str | None
    connection: str | None
    created_at: datetime
    revoked_at: datetime | None


class NewKey(Key):
    key: str = Field(description="Shown only this once.", repr=False)


class Problem(BaseModel):
    """An error, as in RFC 9457."""

    type: str = "about:blank"
    title: str
    status: int
    detail: str
    errors: list[Fault] = Field(
        [], description="Every fault found. A pointer leads into the body or names a parameter."
    )
