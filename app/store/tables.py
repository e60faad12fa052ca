"""The schema. A change here needs a migration; a test holds the two equal."""

from typing import Any

from sqlalchemy import (
    ARRAY,
    JSON,
    BigInteger,
    Boolean,
    CheckConstraint,
    Column,
    DateTime,
    Enum,
    ForeignKey,
    ForeignKeyConstraint,
    Identity,
    Index,
    Integer,
    LargeBinary,
    MetaData,
    Table,
    Text,
    UniqueConstraint,
    func,
    text,
)

metadata = MetaData()

# Ids compare byte by byte, so that their order is the same under every locale.
_ID = Text(collation="C")
_TIME = DateTime(timezone=True)
_LIMIT_KIND = Enum(
    "voltage", "transformer", "line", "connection_max", "override", "failure", name="limit_kind"
)


def _serial_id() -> Column[int]:
    return Column("id", BigInteger, Identity(), primary_key=True)


def _required(name: str, *definition: Any) -> Column[Any]:
    return Column(name, *definition, nullable=False)


def _stamp(name: str) -> Column[Any]:
    return Column(name, _TIME, nullable=False, server_default=func.clock_timestamp())


def _in_version(column: str) -> ForeignKeyConstraint:
    return ForeignKeyConstraint(
        ["feeder_id", column], ["feeder_versions.feeder_id", "feeder_versions.version"]
    )


# Every change to a feeder, its states or what it serves holds the lock on its row here.
feeders = Table(
    "feeders",
    metadata,
    Column("id", _ID, primary_key=True),
    _required("version", Integer),
    # Counts its states and withdrawals in the order of their acceptance.
    _required("last_rank", BigInteger),
    # When its segments last changed; it rises with every change.
    _stamp("changed_at"),
    Column("retired_at", _TIME),
)

feeder_versions = Table(
    "feeder_versions",
    metadata,
    Column("feeder_id", _ID, ForeignKey("feeders.id"), primary_key=True),
    Column("version", Integer, primary_key=True),
    _required("document", Text),
    _required("model", Text),
    _required("basis", Text),
    _required("connection_count", Integer),
    _required("warnings", JSON),
    _stamp("stored_at"),
)

participants = Table(
    "participants",
    metadata,
    Column("feeder_id", _ID, primary_key=True),
    Column("version", Integer, primary_key=True),
    Column("id", _ID, primary_key=True),
    # Its position in `Feeder.participants`, by which envelope rows name it.
    _required("slot", Integer),
    _required("node", _ID),
    Column("aggregator", _ID),
    _required("import_firm_w", BigInteger),
    _required("export_firm_w", BigInteger),
    _in_version("version"),
    Index("participants_by_aggregator", "aggregator", "feeder_id", "version", "id"),
    Index("participants_by_id", "id", "feeder_id", "version"),
)

states = Table(
    "states",
    metadata,
    _serial_id(),
    _required("feeder_id", _ID, ForeignKey("feeders.id")),
    _required("rank", BigInteger),
    _required("interval_starts", ARRAY(_TIME)),
    _required("interval_ends", ARRAY(_TIME)),
    _required("body_zlib", LargeBinary),
    Column("idempotency_key", _ID),
    _stamp("accepted_at"),
    UniqueConstraint("feeder_id", "idempotency_key"),
)

runs = Table(
    "runs",
    metadata,
    _serial_id(),
    _required("feeder_id", _ID),
    _required("feeder_version", Integer),
    _required("state_id", BigInteger, ForeignKey("states.id")),
    _required("cause", Text),
    _required("status", Text),
    Column("attempts", Integer, nullable=False, server_default="0"),
    Column("interval_count", Integer, nullable=False, server_default="0"),
    Column("safety", Text),
    Column("errors", JSON, nullable=False, server_default="[]"),
    _stamp("created_at"),
    Column("finished_at", _TIME),
    _in_version("feeder_version"),
    Index("runs_by_feeder", "feeder_id", "id"),
    Index("runs_by_state", "state_id"),
    Index("runs_unfinished", "feeder_id", postgresql_where=text("finished_at IS NULL")),
)

run_intervals = Table(
    "run_intervals",
    metadata,
    Column("run_id", BigInteger, ForeignKey("runs.id"), primary_key=True),
    Column("start", _TIME, primary_key=True),
    _required("safe", Boolean),
    _required("summary", JSON),
)

# Written once with COPY and never changed. A foreign key would cost a look-up for each row.
envelopes = Table(
    "envelopes",
    metadata,
    Column("run_id", BigInteger, primary_key=True),
    Column("interval_start", _TIME, primary_key=True),
    _required("import_w", BigInteger),
    _required("export_w", BigInteger),
    Column("slot", Integer, primary_key=True),
    _required("import_kind", _LIMIT_KIND),
    _required("export_kind", _LIMIT_KIND),
    Column("import_element", Text),
    Column("export_element", Text),
    Column("import_phase", Text),
    Column("export_phase", Text),
    postgresql_partition_by="RANGE (interval_start)",
)

# What is in force over [starts_at, ends_at), as served over [served_from, served_until).
segments = Table(
    "segments",
    metadata,
    _serial_id(),
    _required("feeder_id", _ID, ForeignKey("feeders.id")),
    _required("starts_at", _TIME),
    _required("ends_at", _TIME),
    _required("rank", BigInteger),
    Column("state_id", BigInteger, ForeignKey("states.id")),
    Column("run_id", BigInteger, ForeignKey("runs.id")),
    Column("interval_start", _TIME),
    _required("served_from", _TIME),
    Column("served_until", _TIME),
    CheckConstraint("starts_at < ends_at", name="segments_not_empty"),
    Index("segments_history", "feeder_id", "ends_at", "starts_at", "served_from"),
    Index(
        "segments_current",
        "feeder_id",
        "ends_at",
        "starts_at",
        unique=True,
        postgresql_where=text("served_until IS NULL"),
    ),
)

# Kept by feeder, whose lock is already held, so that workers never queue on one row.
counters = Table(
    "counters",
    metadata,
    Column("feeder_id", _ID, ForeignKey("feeders.id"), primary_key=True),
    Column("name", Text, primary_key=True),
    Column("label", Text, primary_key=True),
    _required("value", BigInteger),
)

api_keys = Table(
    "api_keys",
    metadata,
    _serial_id(),
    Column("sha256", LargeBinary, nullable=False, unique=True),
    _required("origin", Text),
    _required("role", Text),
    Column("name", Text),
    Column("aggregator", _ID),
    Column("feeder", _ID),
    Column("connection", _ID),
    _stamp("created_at"),
    Column("revoked_at", _TIME),
    CheckConstraint(
        "(role = 'aggregator') = (aggregator IS NOT NULL)"
        " AND (role = 'gateway') = (feeder IS NOT NULL)"
        " AND (role = 'gateway') = (connection IS NOT NULL)",
        name="api_keys_scope_fits_role",
    ),
)
