"""Prometheus metrics. They come from the database, so any API process gives the whole service's."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import get_args

from fastapi import APIRouter, Request, Response
from fastapi.responses import PlainTextResponse
from prometheus_client import Metric, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily
from prometheus_client.registry import Collector
from sqlalchemy import Connection

from app.api.access import VIEWERS
from app.api.backend import backend_of
from app.network.fields import Engine
from app.network.results import Status
from app.resources import UNFINISHED, RunStatus
from app.store import counters, queue, runs

_ENDINGS = [status for status in get_args(RunStatus) if status not in UNFINISHED]
_COUNTERS: dict[counters.Name, tuple[str, str, Iterable[str]]] = {
    "runs": ("Runs that have ended.", "status", _ENDINGS),
    "intervals": ("Intervals computed.", "status", get_args(Status)),
    "unsafe_intervals": ("Intervals whose certificate is not safe.", "status", get_args(Status)),
    "answers": ("Intervals that an engine answered.", "engine", get_args(Engine)),
    "fallbacks": ("Times that an engine did not answer.", "engine", get_args(Engine)),
}

router = APIRouter(tags=["Operation"])


@dataclass
class _DatabaseCollector(Collector):
    db: Connection

    def collect(self) -> Iterator[Metric]:
        totals = counters.totals(self.db)
        for name, (meaning, label, values) in _COUNTERS.items():
            counter = CounterMetricFamily(f"gridlace_{name}", meaning, labels=[label])
            for value in values:
                counter.add_metric([value], totals[name, value])
            yield counter
        unfinished = runs.unfinished_count(self.db)
        gauge = GaugeMetricFamily("gridlace_unfinished_runs", "Runs yet to end.", labels=["status"])
        for status in UNFINISHED:
            gauge.add_metric([status], unfinished.get(status, 0))
        yield gauge
        workers = queue.live_worker_count(self.db)
        yield GaugeMetricFamily("gridlace_workers", "Workers heard from lately.", workers)


@router.get("/metrics", dependencies=[VIEWERS], response_class=PlainTextResponse)
async def metrics(request: Request) -> Response:
    text = await backend_of(request).transact(lambda db: generate_latest(_DatabaseCollector(db)))
    return Response(text, media_type="text/plain; version=0.0.4")
