"""Plays the operator: stores the example feeders and posts a new forecast every quarter-hour."""

import json
import logging
import time
from datetime import UTC, datetime

from sqlalchemy import Engine

from app.demo.feeders import EXAMPLES
from app.demo.forecast import STEP, forecast
from app.network.checks import check_feeder
from app.network.faults import DocumentError
from app.network.feeder import Feeder
from app.network.reading import validate
from app.settings import SetupError
from app.store import feeders, runs, states
from app.store.errors import NotFoundError

_PATIENCE_S = 600

_log = logging.getLogger(__name__)


class RollingDemo:
    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self._posted_from: datetime | None = None

    def start(self) -> None:
        """Returns when a worker has issued the first forecast."""
        with self._engine.begin() as db:
            for example in EXAMPLES:
                feeder = validate(Feeder, example.feeder)
                feeders.put(db, example.id, feeder, check_feeder(feeder), datetime.now(UTC))
        deadline = time.monotonic() + _PATIENCE_S
        for run_id in self.roll():
            while not self._is_issued(run_id):
                if time.monotonic() > deadline:
                    raise SetupError(f"no worker issued the demo's forecast in {_PATIENCE_S} s")
                time.sleep(0.1)

    def roll(self, now: datetime | None = None) -> list[int]:
        """Posts the day ahead, unless it has in this quarter-hour. Returns the new runs."""
        seconds = (now or datetime.now(UTC)).timestamp()
        start = datetime.fromtimestamp(seconds - seconds % STEP.seconds, UTC)
        if start == self._posted_from:
            return []
        run_ids = []
        for example in EXAMPLES:
            body = json.dumps(forecast(example, start)).encode()
            try:
                run_ids.append(states.accept(self._engine, example.id, body).id)
            except (NotFoundError, DocumentError):
                _log.info("%s has been retired or changed, and gets no forecast", example.id)
        self._posted_from = start
        return run_ids

    def _is_issued(self, run_id: int) -> bool:
        with self._engine.connect() as db:
            run = runs.read(db, run_id)
        if run.errors:
            raise SetupError(f"the forecast for {run.feeder} failed: {run.errors[0]}")
        return run.finished_at is not None
