"""Gives a task its turns, for each feeder whose readings it lags behind."""

import asyncio
import logging
import time
from collections.abc import Callable
from typing import Protocol

from sqlalchemy import Connection, Engine

from gridlace.network.documents.faults import DocumentError
from gridlace.store.postgres.database import UNAVAILABLE
from gridlace.store.readings import progress
from gridlace.store.readings.progress import Task, Turn
from gridlace.worker.attempts import InterruptedRunError

_POLL_S = 0.5
_REST_MAX_S = 5

_log = logging.getLogger(__name__)


class Follower(Protocol):
    task: Task

    def take(self, db: Connection, turn: Turn) -> None:
        """Outside a transaction. Unless it calls `progress.finish`, the turn comes again."""


async def keep_following(
    engine: Engine, follower: Follower, is_stopping: Callable[[], bool], share: float = 1
) -> None:
    """Rests so as to take about `share` of the worker's time at most, however much is due."""
    while True:
        began = time.monotonic()
        try:
            turn_count = await asyncio.to_thread(take_turns, engine, follower, is_stopping, 1)
        except Exception as error:
            # Nothing here may stop the worker from issuing.
            if not isinstance(error, (InterruptedRunError, *UNAVAILABLE)):
                _log.exception("%s are held up", follower.task.table.name)
            turn_count = 0
        rest_s = min((time.monotonic() - began) * (1 / share - 1), _REST_MAX_S)
        await asyncio.sleep(rest_s if turn_count else _POLL_S)


def take_turns(
    engine: Engine,
    follower: Follower,
    is_stopping: Callable[[], bool] = lambda: False,
    time_s: float = float("inf"),
) -> int:
    """Starts none after `time_s`. Returns how many it took."""
    deadline, count = time.monotonic() + time_s, 0
    with engine.connect() as db:
        for feeder_id, number in progress.due(db, follower.task):
            if is_stopping() or (count and time.monotonic() > deadline):
                break
            with progress.turn_if_due(db, follower.task, feeder_id, number) as turn:
                if turn:
                    _attempt(db, follower, turn)
                    count += 1
    return count


def _attempt(db: Connection, follower: Follower, turn: Turn) -> None:
    try:
        follower.take(db, turn)
    except (InterruptedRunError, *UNAVAILABLE):
        raise
    except DocumentError as error:
        # The feeder itself is at fault, so only a new version can help.
        _log.warning("%s, feeder %r: %s", follower.task.table.name, turn.feeder_id, error)
        with db.begin():
            given_up = {"revision": progress.NOT_FOLLOWING, "error": error.faults[0].detail}
            progress.finish(db, follower.task, turn, None, **given_up)
    except Exception as error:
        _log.exception("%s, feeder %r", follower.task.table.name, turn.feeder_id)
        with db.begin():
            progress.note_error(db, follower.task, turn, f"it failed with {error!r:.300}")
