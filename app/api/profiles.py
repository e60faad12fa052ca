"""Voltage profiles of what is served, computed on request."""

from datetime import datetime
from typing import TYPE_CHECKING, Any

from anyio import Lock
from cachetools import LRUCache
from sqlalchemy import Engine

from app.network.feeder import Feeder
from app.network.fields import read_time
from app.network.reading import read_json, validate
from app.network.results import NodeProfile
from app.network.state import Interval
from app.store import feeders, states
from app.store.errors import ConflictError
from app.store.stretches import Snapshot

if TYPE_CHECKING:
    from app.engines.profile import Profiler

LINES_MAX = 20_000

_CACHED_ELEMENTS_MAX = 100_000
_CACHED_LOADS_MAX = 500_000


class Profiles:
    """Blocks. Hold `turn` while using it."""

    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self.turn = Lock()
        self._compiled: LRUCache[tuple[str, int], tuple[Feeder, Profiler]] = LRUCache(
            _CACHED_ELEMENTS_MAX, lambda entry: min(len(entry[0].lines) + 100, _CACHED_ELEMENTS_MAX)
        )
        self._states: LRUCache[int, dict[datetime, Any]] = LRUCache(_CACHED_LOADS_MAX, _load_count)

    def of(self, snapshot: Snapshot) -> list[NodeProfile] | None:
        stretch = snapshot.stretch
        _, profiler = self._compile(stretch.feeder, stretch.feeder_version)
        interval = validate(Interval, self._intervals(stretch.state)[stretch.result.start])
        return profiler.profile(interval, snapshot.import_w, snapshot.export_w)

    def _compile(self, feeder_id: str, version: int) -> "tuple[Feeder, Profiler]":
        # Here, so that an API that is only polled never loads the engines.
        from app.engines.profile import Profiler

        if (feeder_id, version) not in self._compiled:
            with self._engine.connect() as db:
                feeder = feeders.document(db, feeder_id, version)
            if len(feeder.lines) > LINES_MAX:
                raise ConflictError(
                    f"the feeder has {len(feeder.lines):,} lines, and a profile's limit is "
                    f"{LINES_MAX:,}"
                )
            self._compiled[feeder_id, version] = feeder, Profiler(feeder)
        return self._compiled[feeder_id, version]

    def _intervals(self, state_id: int) -> dict[datetime, Any]:
        """Left unvalidated, since only one of them is wanted at a time."""
        if state_id not in self._states:
            with self._engine.connect() as db:
                state: Any = read_json(states.stored_body(db, state_id))
            self._states[state_id] = {read_time(each["start"]): each for each in state["intervals"]}
        return self._states[state_id]


def _load_count(intervals: dict[datetime, Any]) -> int:
    count = sum(1 + len(each.get("loads", ())) for each in intervals.values())
    return min(count, _CACHED_LOADS_MAX)
