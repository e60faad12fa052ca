"""Recording whose limits a transaction changes, for the change feed."""

from collections.abc import Collection
from datetime import datetime

from sqlalchemy import ARRAY, BigInteger, Connection, any_, func, insert, literal, select

from app.store.delivery_tables import changes
from app.store.tables import runs

# Notified by the table's trigger, with the feeder's id or else the empty text.
CHANNEL = "gridlace_limits_changed"


def record(
    db: Connection,
    start: datetime,
    end: datetime,
    feeder: str | None,
    aggregator: str | None = None,
    connection: str | None = None,
    *,
    displaced_runs: Collection[int] = (),
    earlier_version: int | None = None,
) -> None:
    """It also concerns the connections of an earlier version, and those of displaced runs."""
    displaced = runs.c.id == any_(literal(list(displaced_runs), ARRAY(BigInteger)))
    oldest = select(func.min(runs.c.feeder_version)).where(displaced).scalar_subquery()
    db.execute(
        insert(changes).values(
            feeder=feeder or "",
            aggregator=aggregator or "",
            connection=connection or "",
            since_version=func.least(oldest, earlier_version),
            starts_at=start,
            ends_at=end,
        )
    )
