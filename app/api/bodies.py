"""Reads the bodies that are a handful of fields."""

from typing import TypeVar

from fastapi import Request

from app.api.inputs import read_body
from app.network.decoding import read_json
from app.network.fields import Document
from app.network.reading import validate

SMALL_MAX_BYTES = 65_536

_Body = TypeVar("_Body", bound=Document)


async def read_small(request: Request, model: type[_Body]) -> _Body:
    return validate(model, read_json(await read_body(request, SMALL_MAX_BYTES)))
