"""Connections for the reads that are polled: on the event loop, one round trip each."""

from collections.abc import Mapping
from typing import Any, Self

import psycopg
from psycopg.rows import namedtuple_row
from psycopg_pool import AsyncConnectionPool, PoolTimeout

# These statements are index probes whose plan does not depend on their values. Planning one takes
# longer than running it, and a plan made while a table is small must still hold when it is large.
_SESSION = """
SET timezone = 'UTC';
SET plan_cache_mode = force_generic_plan;
SET enable_seqscan = off;
SET enable_bitmapscan = off;
SET jit = off
"""


class Reader:
    def __init__(self, conninfo: str) -> None:
        self._pool = AsyncConnectionPool(
            conninfo,
            kwargs={"autocommit": True, "row_factory": namedtuple_row},
            configure=_configure,
            min_size=2,
            max_size=8,
            timeout=3,
            # Giving up early restarts the back-off, so a database that returns is found at once.
            reconnect_timeout=2,
            open=False,
        )

    async def __aenter__(self) -> Self:
        await self._pool.open()
        return self

    async def __aexit__(self, *_: object) -> None:
        await self._pool.close()

    async def rows(self, statement: str, parameters: Mapping[str, object]) -> list[Any]:
        try:
            return await self._rows(statement, parameters)
        except PoolTimeout:
            raise
        except psycopg.OperationalError:
            # After a restart of Postgres every pooled connection is dead.
            await self._pool.check()
            return await self._rows(statement, parameters)

    async def _rows(self, statement: str, parameters: Mapping[str, object]) -> list[Any]:
        connection = await self._pool.getconn()
        try:
            cursor = await connection.execute(statement, parameters, prepare=True, binary=True)
            return await cursor.fetchall()
        finally:
            await self._pool.putconn(connection)


async def _configure(connection: psycopg.AsyncConnection[Any]) -> None:
    await connection.execute(_SESSION)
