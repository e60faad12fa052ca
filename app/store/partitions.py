"""The envelope table's partitions: one for each month (UTC) in which an interval starts."""

from collections.abc import Iterable
from datetime import UTC, datetime, timedelta

from sqlalchemy import Connection, func, select, text

from app.store.database import Lock, lock_until_commit


def month_of(moment: datetime) -> datetime:
    moment = moment.astimezone(UTC)
    return datetime(moment.year, moment.month, 1, tzinfo=UTC)


def ensure(db: Connection, interval_starts: Iterable[datetime]) -> None:
    """Give this a short transaction of its own: whoever else needs a new partition waits for it."""
    for month in sorted({month_of(start) for start in interval_starts}):
        name = f"envelopes_{month:%Y_%m}"
        if db.scalar(select(func.to_regclass(name))) is not None:
            continue
        lock_until_commit(db, Lock.PARTITIONS)
        # Not `to_regclass` again: its cache may not yet know what the lock's last holder made.
        made = "SELECT FROM pg_tables WHERE schemaname = current_schema() AND tablename = :name"
        if db.scalar(text(f"SELECT EXISTS ({made})"), {"name": name}):
            continue
        following = month_of(month + timedelta(days=31))
        bounds = f"FROM ('{month.isoformat()}') TO ('{following.isoformat()}')"
        # Attaching does not block readers or writers, as CREATE TABLE ... PARTITION OF would.
        db.execute(text(f"CREATE TABLE {name} (LIKE envelopes INCLUDING ALL)"))
        db.execute(text(f"ALTER TABLE envelopes ATTACH PARTITION {name} FOR VALUES {bounds}"))
