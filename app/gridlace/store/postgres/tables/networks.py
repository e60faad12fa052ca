"""The tables that only feeders in networks use."""

from sqlalchemy import BigInteger, Column, ForeignKey, Index, Integer, LargeBinary, Table, Text

from gridlace.store.postgres.tables.columns import ID, metadata, required

# Each entry of `downstream` in a feeder that is in service. The one below need not exist.
links = Table(
    "links",
    metadata,
    Column("above", ID, ForeignKey("feeders.id"), primary_key=True),
    Column("below", ID, primary_key=True),
    required("document", Text),
    Index("links_by_below", "below"),
)

# What a member's forecast has beside its state, which each calculation of its network needs again.
forecast_plans = Table(
    "forecast_plans",
    metadata,
    Column("state_id", BigInteger, ForeignKey("states.id", ondelete="CASCADE"), primary_key=True),
    # Its margins are by the limits of this version, and of no use on another.
    required("feeder_version", Integer),
    # As in `reading_logs`.
    required("last_rank", BigInteger),
    required("body", LargeBinary),
)
