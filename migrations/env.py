"""Alembic's entry point, for `gridlace migrate` and for the `alembic` command."""

from alembic import context
from sqlalchemy import Connection

from gridlace.settings import SetupError, read_settings
from gridlace.store.postgres.database import conninfo_of, open_engine
from gridlace.store.postgres.schema import is_ours
from gridlace.store.postgres.tables import insight as insight_tables  # noqa: F401  (adds its tables to the metadata)
from gridlace.store.postgres.tables import networks as network_tables  # noqa: F401
from gridlace.store.postgres.tables.core import metadata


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
