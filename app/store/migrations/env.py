"""Alembic's entry point, for `gridlace migrate` and for the `alembic` command."""

from alembic import context
from sqlalchemy import Connection

from app.settings import SetupError, read_settings
from app.store import insight_tables  # noqa: F401  (adds its tables to the metadata)
from app.store.database import conninfo_of, open_engine
from app.store.schema import is_ours
from app.store.tables import metadata


def _run(db: Connection) -> None:
    context.configure(connection=db, target_metadata=metadata, include_name=is_ours)
    context.run_migrations()


if given := context.config.attributes.get("connection"):
    _run(given)
elif url := read_settings().database_url:
    with open_engine(conninfo_of(url.get_secret_value())).begin() as opened:
        _run(opened)
else:
    raise SetupError("set GRIDLACE_DATABASE_URL")
