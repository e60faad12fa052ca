"""What the API answers with, as the service writes it and the client reads it."""

from datetime import datetime
from typing import Any, Generic, Literal, TypeVar

from pydantic import BaseModel, ConfigDict, Field

from app.network.faults import Fault
from app.network.feeder import Basis, Feeder, Model
from app.network.results import Envelope, IntervalSummary, LimitedBy, LimitKind

Role = Literal["operator", "viewer", "aggregator", "gateway"]
RunStatus = Literal["queued", "running", "issued", "superseded", "failed"]
RunCause = Literal["state", "feeder_change"]
OverrideStatus = Literal["scheduled", "active", "ended", "lifted"]
DeviceRole = Literal["device", "aggregator", "site"]
ControlEnding = Literal["superseded", "replaced", "withdrawn"]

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
    protocol_warnings: list[Fault] = Field(
        [], description="Why CSIP-AUS and OpenADR do not carry its envelopes, if they do not."
    )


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


class ServedLimitedBy(LimitedBy):
    """What keeps a served limit from being larger: `firm` where no run's envelope is in force."""

    kind: LimitKind | Literal["firm"]  # type: ignore[assignment]


class IssuedEnvelope(Envelope):
    """An envelope, over the part of its interval where it is in force."""

    feeder: str
    start: datetime
    duration_s: int | float = Field(description="Whole unless trimmed at a fraction of a second.")
    basis: Basis
    safe: bool
    import_firm_kw: float
    export_firm_kw: float
    import_limited_by: ServedLimitedBy
    export_limited_by: ServedLimitedBy
    run: int | None = Field(description="Null for firm limits that an override lowers.")
    issued_at: datetime | None


class Change(BaseModel):
    """Replaces all that is held for a connection over `[start, end)`."""

    feeder: str
    connection: str
    start: datetime
    end: datetime | None = Field(description="Null for no end.")
    removed: bool = Field(description="It no longer participates, or has another aggregator.")
    import_firm_kw: float | None = Field(description="Before any override; null if removed.")
    export_firm_kw: float | None = Field(description="Before any override; null if removed.")
    envelopes: list[IssuedEnvelope] = Field(description="Time that they leave out has none.")


class Changes(BaseModel):
    """A page of the change feed."""

    items: list[Change]
    cursor: str = Field(description="Send it with the next request.")
    more: bool = Field(description="Whether to ask again at once.")


class Withdrawal(BaseModel):
    """The span over which a feeder's envelopes were withdrawn."""

    feeder: str
    start: datetime
    end: datetime | None
    interval_count: int = Field(description="How many served intervals it removed or trimmed.")


class Override(BaseModel):
    """A cap on each of some connections' limits, and who set and lifted it."""

    id: int
    status: OverrideStatus
    feeder: str | None
    aggregator: str | None
    connection: str | None
    import_kw: float | None
    export_kw: float | None
    start: datetime
    end: datetime = Field(description="As it was set; it holds only until `lifted_at`.")
    reason: str
    set_at: datetime
    set_by: int = Field(description="The key's id.")
    set_by_name: str | None
    lift_reason: str | None
    lifted_at: datetime | None
    lifted_by: int | None
    lifted_by_name: str | None


class AffectedConnection(BaseModel):
    """A connection that an override would reach, and its limits without it."""

    feeder: str
    connection: str
    aggregator: str | None
    import_firm_kw: float
    export_firm_kw: float
    import_peak_kw: float = Field(0, description="Its highest limit over the period.")
    export_peak_kw: float = Field(0, description="Its highest limit over the period.")
    lowered: bool = Field(False, description="Whether a cap is below that.")


class OverridePreview(BaseModel):
    """Whom an override would reach."""

    start: datetime
    end: datetime
    feeder_count: int
    connection_count: int
    connections: list[AffectedConnection] = Field(description="The first of them.")


class Reading(BaseModel):
    """Mean net power at a meter, and the mean limits over the same period."""

    feeder: str
    connection: str
    start: datetime
    duration_s: int
    p_kw: float = Field(description="Positive for import.")
    import_kw: float | None = Field(None, description="Null if it was not participating.")
    export_kw: float | None = None
    in_force: Literal["envelope", "firm", "both"] | None = None
    breach: Literal["import", "export"] | None = None
    excess_kw: float | None = Field(None, description="Null unless on the `site` basis.")


class Device(BaseModel):
    """An LFDI, and what it is bound to."""

    id: int
    role: DeviceRole
    lfdi: str
    aggregator: str | None
    feeder: str | None
    connection: str | None
    pin: int
    poll_rate_s: int
    post_rate_s: int
    created_at: datetime
    registered_at: datetime | None


class DeviceDetail(Device):
    reports: dict[str, dict[str, Any]] = Field(
        description="Its last DERCapability, DERSettings, DERStatus and DERAvailability."
    )


class ControlResponse(BaseModel):
    status: int = Field(description="As in IEEE 2030.5: 1 received, 2 started, 3 completed, ...")
    created_at: datetime


class DeviceControl(BaseModel):
    """A control that a device has been shown."""

    id: int
    start: datetime
    end: datetime
    import_kw: float
    export_kw: float
    created_at: datetime
    closed_at: datetime | None
    closed_as: ControlEnding | None
    responses: list[ControlResponse]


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
