"""Voltage profiles of what is served, computed on request."""

from datetime import datetime
from typing import TYPE_CHECKING, Any

from anyio import Lock
from cachetools import LRUCache
from sqlalchemy import Engine

from app.network.decoding import read_json
from app.network.feeder import Feeder
from app.network.fields import read_time
from app.network.reading import validate
from app.network.results import NodeProfile
from app.network.state import Interval
from app.store import states
from app.store.compiled import CompiledFeeders
from app.store.errors import ConflictError
from app.store.stretches import Snapshot

if TYPE_CHECKING:
    from app.engines.profile import Profiler

LINES_MAX = 20_000

_COMPILED_MAX_BYTES = 256 * 2**20
_CACHED_LOADS_MAX = 500_000


class Profiles:
    """Blocks. Hold `turn` while using it."""

    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self.turn = Lock()
        self._compiled = CompiledFeeders(_compile, _COMPILED_MAX_BYTES)
        self._states: LRUCache[int, dict[datetime, Any]] = LRUCache(_CACHED_LOADS_MAX, _load_count)

    def of(self, snapshot: Snapshot) -> list[NodeProfile] | None:
        stretch = snapshot.stretch
        with self._engine.connect() as db:
            profiler = self._compiled.get(db, stretch.feeder, stretch.feeder_version)
        interval = validate(Interval, self._intervals(stretch.state)[stretch.result.start])
        return profiler.profile(interval, snapshot.import_w, snapshot.export_w)

    def _intervals(self, state_id: int) -> dict[datetime, Any]:
        """Left unvalidated, since only one of them is wanted at a time."""
        if state_id not in self._states:
            with self._engine.connect() as db:
                state: Any = read_json(states.stored_body(db, state_id))
            self._states[state_id] = {read_time(each["start"]): each for each in state["intervals"]}
        return self._states[state_id]


def _compile(feeder: Feeder) -> "Profiler":
    # Here, so that an API that is only polled never loads the engines.
    from app.engines.profile import Profiler

    if len(feeder.lines) > LINES_MAX:
        raise ConflictError(
            f"the feeder has {len(feeder.lines):,} lines, and a profile's limit is {LINES_MAX:,}"
        )
    return Profiler(feeder)


def _load_count(intervals: dict[datetime, Any]) -> int:
    count = sum(1 + len(each.get("loads", ())) for each in intervals.values())
    return min(count, _CACHED_LOADS_MAX)
