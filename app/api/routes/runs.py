"""Posting states, and following their runs."""

from contextlib import suppress
from typing import Annotated

from fastapi import APIRouter, Header, Request, Response
from pydantic import Field

from app.api import examples
from app.api.access import OPERATORS, VIEWERS
from app.api.backend import Backend, backend_of
from app.api.cursors import Cursors, CursorText, SerialId
from app.api.inputs import FeederId, read_body, read_query, serial_id
from app.api.openapi import reads
from app.api.waiting import WAIT_MAX_S
from app.network.fields import Document, Id
from app.network.reading import validate
from app.network.state import State
from app.resources import Page, Run, RunStatus
from app.store import runs, states
from app.store.database import UNAVAILABLE

_CURSORS = Cursors[int](SerialId)

router = APIRouter(tags=["States and runs"])


class WaitQuery(Document):
    wait: float = Field(0, ge=0, le=WAIT_MAX_S, description="Seconds to wait for the run to end.")


class RunQuery(Document):
    feeder: Id | None = None
    status: RunStatus | None = None
    limit: int = Field(100, ge=1, le=1_000)
    cursor: CursorText = None


class _Headers(Document):
    idempotency_key: Id | None = Field(alias="Idempotency-Key")


@router.post(
    "/feeders/{feeder_id}/states",
    status_code=202,
    dependencies=[OPERATORS],
    responses={200: {"model": Run, "description": "The run ended within `wait`."}},
    openapi_extra=reads(WaitQuery, State, {"one quarter-hour": examples.STATE}),
)
async def post_state(
    request: Request,
    response: Response,
    feeder_id: FeederId,
    idempotency_key: Annotated[
        str | None, Header(description="The same state sent again under it gets the same run.")
    ] = None,
) -> Run:
    """Accepts a state. Once this answers 2xx, no crash can lose it."""
    backend = backend_of(request)
    wait_s = read_query(request, WaitQuery).wait
    key = validate(_Headers, {"Idempotency-Key": idempotency_key}).idempotency_key
    body = await read_body(request, backend.body_max_bytes)
    run = await backend.off_loop(lambda: states.accept(backend.engine, feeder_id, body, key))
    response.headers["Location"] = f"/runs/{run.id}"
    if wait_s:
        # The state is stored, so whatever happens now the answer must not say otherwise.
        with suppress(*UNAVAILABLE):
            run = await _read_after_waiting(backend, run.id, wait_s)
        if run.finished_at:
            response.status_code = 200
    return run


@router.get("/runs", dependencies=[VIEWERS], openapi_extra=reads(RunQuery))
async def list_runs(request: Request) -> Page[Run]:
    """Newest first."""
    query = read_query(request, RunQuery)
    found, more = await backend_of(request).transact(
        runs.page, query.feeder, query.status, _CURSORS.read(query.cursor), query.limit
    )
    return _CURSORS.page(found, more)


@router.get("/runs/{run_id}", dependencies=[VIEWERS], openapi_extra=reads(WaitQuery))
async def get_run(request: Request, run_id: str) -> Run:
    wait_s = read_query(request, WaitQuery).wait
    return await _read_after_waiting(backend_of(request), serial_id("run", run_id), wait_s)


async def _read_after_waiting(backend: Backend, run_id: int, wait_s: float) -> Run:
    await backend.waiter.wait([run_id], wait_s)
    return await backend.transact(runs.read, run_id)
