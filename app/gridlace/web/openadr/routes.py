"""Reading programs and events."""

from datetime import UTC, datetime
from typing import Any, Literal, TypeVar

from fastapi import APIRouter, Request, Response
from pydantic import Field
from pydantic_core import to_json

from gridlace.network.documents.faults import DocumentError, Fault, UnreadableError, pointer, quoted
from gridlace.network.documents.fields import Document, Id
from gridlace.network.documents.reading import validate
from gridlace.resources.keys import Key
from gridlace.store.envelopes import participants, schedules
from gridlace.store.errors import NotFoundError
from gridlace.store.feeders.precedence import FOREVER
from gridlace.web.backend import backend_of
from gridlace.web.openadr import objects
from gridlace.web.openadr.auth import bearer_key
from gridlace.web.openadr.gac import Profile
from gridlace.web.openadr.objects import Object
from gridlace.web.seconds import in_whole_seconds

PAGE_MAX = 50

_REPEATING = ("targets", "targetValues")
_TARGETS_MAX = 1_000
# Up to this many intervals are written sooner than a thread can be handed them.
_INTERVALS_ON_LOOP_MAX = 200

router = APIRouter()


class ProgramQuery(Document):
    targets: list[Id] = Field([], max_length=_TARGETS_MAX)
    # OpenADR 3.0's filter, with which clients of 3.1 still look a program up by its name.
    target_type: Literal["PROGRAM_NAME"] = Field("PROGRAM_NAME", alias="targetType")
    program_names: list[Id] = Field([], alias="targetValues", max_length=_TARGETS_MAX)
    skip: int = Field(0, ge=0, lt=2**31)
    limit: int = Field(PAGE_MAX, ge=0, le=PAGE_MAX)

    def selection(self, number: int | None = None) -> participants.Selection:
        ids, digests = self.targets or None, _digests_in(self.targets) or None
        names = self.program_names + _digests_in(self.program_names) or None
        return participants.Selection(number, ids, digests, self.skip, self.limit, names)


class EventQuery(ProgramQuery):
    program_id: Id | None = Field(None, alias="programID")
    # True leaves out the events that are over, and none of ours ever is.
    active: bool = False


_Query = TypeVar("_Query", bound=ProgramQuery)


@router.get("/events")
async def list_events(request: Request) -> Response:
    key = await bearer_key(request)
    query = _read_query(request, EventQuery)
    number = None if query.program_id is None else _number_of(query.program_id)
    events = await _events(request, key, query.selection(number))
    return _answer(b"[%b]" % b",".join(body for _, body in events))


@router.get("/events/{event_id}")
async def get_event(request: Request, event_id: str) -> Response:
    key = await bearer_key(request)
    if match := objects.EVENT_ID.fullmatch(event_id):
        selection = participants.Selection(int(match[1]), digests=[match[2]])
        if body := dict(await _events(request, key, selection)).get(event_id):
            return _answer(body)
    raise NotFoundError(f"there is no event {quoted(event_id)}")


@router.get("/programs")
async def list_programs(request: Request) -> Response:
    key = await bearer_key(request)
    selection = _read_query(request, ProgramQuery).selection()
    return _answer(to_json(await _programs(request, key, selection)))


@router.get("/programs/{program_id}")
async def get_program(request: Request, program_id: str) -> Response:
    key = await bearer_key(request)
    if found := await _programs(request, key, participants.Selection(_number_of(program_id))):
        return _answer(to_json(found[0]))
    raise NotFoundError(f"there is no program {quoted(program_id)}")


async def _programs(request: Request, key: Key, selection: participants.Selection) -> list[Object]:
    gac: Profile | None = request.app.state.gac
    selection = selection._replace(gac=True if gac else None)
    found = await participants.feeders(backend_of(request).reader, key, selection)
    programs = [objects.program(feeder, request.app.state.plain_names) for feeder in found]
    return list(map(gac.program, programs)) if gac else programs


async def _events(
    request: Request, key: Key, selection: participants.Selection
) -> list[tuple[str, bytes]]:
    """Each one's id and its JSON."""
    backend, now = backend_of(request), datetime.now(UTC)
    gac: Profile | None = request.app.state.gac
    selection = selection._replace(gac=True if gac else None)
    # Ahead of the limits, so that an event is never dated later than what it shows.
    found = await participants.connections(backend.reader, key, selection)
    # From the full hour, so that a leading period of firm limits does not move with each poll.
    since = now.replace(minute=0, second=0, microsecond=0)
    spans = [schedules.Span(site.feeder, site.connection, since, FOREVER) for site in found]
    plain: bool = request.app.state.plain_names
    view = schedules.View(key.aggregator, carried_at=now)
    limits = await schedules.read(backend.reader, spans, view)

    def write() -> list[tuple[str, bytes]]:
        unended = ([each for each in in_whole_seconds(of) if each.ends_at > now] for of in limits)
        events = (objects.event(*pair, now, plain) for pair in zip(found, unended, strict=True))
        return [(each["id"], to_json(each)) for each in (map(gac.event, events) if gac else events)]

    few = sum(map(len, limits)) <= _INTERVALS_ON_LOOP_MAX
    return write() if few else await backend.off_loop(write)


def _digests_in(names: list[str]) -> list[str]:
    return [match[1] for match in map(objects.LONG_NAME.fullmatch, names) if match]


def _number_of(program_id: str) -> int:
    """0, which no feeder has, if it is not one of our ids."""
    match = objects.PROGRAM_ID.fullmatch(program_id)
    return int(match[1]) if match else 0


def _read_query(request: Request, model: type[_Query]) -> _Query:
    """As strict as the native API, but `targets` repeats and a fault's status is 400."""
    given: dict[str, Any] = {name: request.query_params.getlist(name) for name in _REPEATING}
    for name, value in request.query_params.multi_items():
        if name not in _REPEATING and given.setdefault(name, value) != value:
            detail = f"parameter {quoted(name)} is given more than once"
            raise UnreadableError([Fault(pointer(name), detail)])
    try:
        return validate(model, given)
    except DocumentError as error:
        raise UnreadableError(error.faults) from None


def _answer(body: bytes) -> Response:
    return Response(body, headers={"Cache-Control": "no-store"}, media_type="application/json")
