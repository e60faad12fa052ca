"""Waits for runs to end, holding neither a thread nor a pooled connection."""

import asyncio
import time
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager, suppress

import psycopg

from app.store import runs
from app.store.reader import Reader

WAIT_MAX_S = 600

# In case a notification is missed while the listener is reconnecting.
_RECHECK_S = 1.0


class RunWaiter:
    def __init__(self, conninfo: str, reader: Reader) -> None:
        self._conninfo = conninfo
        self._reader = reader
        self._awaited: dict[asyncio.Event, set[str]] = {}
        self._released = False

    async def wait(self, run_ids: Sequence[int], timeout_s: float) -> None:
        """Returns when the runs have ended, the time is up or the database is away."""
        deadline = time.monotonic() + timeout_s
        ended = asyncio.Event()
        self._awaited[ended] = set(map(str, run_ids))
        try:
            while run_ids and not self._released and (left_s := deadline - time.monotonic()) > 0:
                ended.clear()
                if await runs.all_finished(self._reader, run_ids):
                    return
                with suppress(TimeoutError):
                    await asyncio.wait_for(ended.wait(), min(left_s, _RECHECK_S))
        except psycopg.OperationalError:
            return
        finally:
            del self._awaited[ended]

    def release_all(self) -> None:
        """Ends every wait, so that a server that is stopping can still answer."""
        self._released = True
        for ended in self._awaited:
            ended.set()

    @asynccontextmanager
    async def listening(self) -> AsyncIterator[None]:
        listener = asyncio.create_task(self._listen())
        try:
            yield
        finally:
            listener.cancel()
            await asyncio.wait([listener])

    async def _listen(self) -> None:
        while True:
            with suppress(psycopg.OperationalError):
                connection = await psycopg.AsyncConnection.connect(self._conninfo, autocommit=True)
                async with connection:
                    await connection.execute(f"LISTEN {runs.FINISHED_CHANNEL}")
                    async for notice in connection.notifies():
                        for ended, run_ids in self._awaited.items():
                            if notice.payload in run_ids:
                                ended.set()
            await asyncio.sleep(_RECHECK_S)
