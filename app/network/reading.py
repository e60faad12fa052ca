"""From bytes to documents: the one place that decodes JSON and words pydantic's errors."""

import json
import types
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Annotated, Any, TypeVar, Union, get_args, get_origin

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from app.network.faults import (
    DocumentError,
    Fault,
    UnreadableError,
    nearest_name,
    pointer,
    quoted,
)

FAULTS_MAX = 1_000

_Model = TypeVar("_Model", bound=BaseModel)
_Path = Sequence[str | int]
_ELEMENT_NOUNS = {"lines": "line", "connections": "connection", "earths": "earth at node"}


class _RepeatingObject(dict[str, Any]):
    """A JSON object in which some keys stand more than once."""

    repeated: list[str]


def read_json(raw: bytes) -> Any:
    """Decodes UTF-8, -16 or -32, with or without a byte-order mark, refusing repeated keys."""
    repeats_found = False

    def build_object(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        nonlocal repeats_found
        members = dict(pairs)
        if len(members) == len(pairs):
            return members
        repeats_found = True
        marked = _RepeatingObject(members)
        marked.repeated = [key for key, n in Counter(key for key, _ in pairs).items() if n > 1]
        return marked

    try:
        value = json.loads(raw, object_pairs_hook=build_object)
        if repeats_found:
            raise DocumentError(list(_repeated_keys(value, ()))[:FAULTS_MAX])
    except json.JSONDecodeError as error:
        reason = f"not JSON: {error.msg} at line {error.lineno}, column {error.colno}"
    except UnicodeDecodeError as error:
        reason = f"byte {error.start} is not valid {error.encoding}; save the file as UTF-8"
    except RecursionError:
        reason = "the JSON is nested too deeply"
    except ValueError:
        reason = "the JSON holds a number with too many digits"
    else:
        return value
    raise UnreadableError([Fault("", reason)])


def validate(model: type[_Model], value: Any) -> _Model:
    """`value` as a `model`, or a `DocumentError` with a fault for each field that does not fit."""
    try:
        return model.model_validate(value)
    except ValidationError as error:
        details = error.errors(include_url=False)[:FAULTS_MAX]
        raise DocumentError(_fault(model, value, detail) for detail in details) from None


def _repeated_keys(value: Any, path: _Path) -> Iterator[Fault]:
    if isinstance(value, _RepeatingObject):
        for key in value.repeated:
            yield Fault(pointer(*path, key), f"duplicate key {quoted(key)}")
    if isinstance(value, dict | list):
        for step, member in value.items() if isinstance(value, dict) else enumerate(value):
            yield from _repeated_keys(member, (*path, step))


def _fault(model: type[BaseModel], value: Any, error: ErrorDetails) -> Fault:
    path = error["loc"]
    field = next((step for step in reversed(path) if isinstance(step, str)), "the document")
    match error["type"]:
        case "extra_forbidden":
            known = _field_names(model, path[:-1])
            detail = f"unknown field {quoted(field)}{nearest_name(field, known)}"
        case "missing":
            detail = f"{field} is required"
        case "value_error":
            detail = str(error["ctx"]["error"])
        case "model_type" | "dict_type":
            detail = "a JSON object is expected here"
        case "too_long":
            limit = error["ctx"]["max_length"]
            detail = f"{field} has more than {limit:,} entries, which is the limit"
        case _ if error["msg"].startswith("Input should"):
            detail = f"{field}{error['msg'].removeprefix('Input')}, not {_shown(error['input'])}"
        case _:
            detail = f"{field}: {error['msg']}"
    return Fault(pointer(*path), _element_prefix(value, path) + detail)


def _shown(given: object) -> str:
    if isinstance(given, str):
        return f"the text {quoted(given)}"
    if isinstance(given, dict | list):
        return "an object" if isinstance(given, dict) else "a list"
    return json.dumps(given, default=str)[:40]


def _element_prefix(value: Any, path: _Path) -> str:
    """Names the line or connection that a path leads into: an index is hard to find in a file."""
    match path:
        case ("intervals", _, "loads", str(connection), *_):
            return f"load of {quoted(connection)}: "
        case (str(group), int(index), _, *_) if group in _ELEMENT_NOUNS:
            element = value[group][index]
            name = element.get("id") or element.get("node")
            if name is None and {"from_node", "to_node"} <= element.keys():
                name = f"{element['from_node']}-{element['to_node']}"
            if isinstance(name, str | int):
                return f"{_ELEMENT_NOUNS[group]} {quoted(str(name))}: "
    return ""


def _field_names(model: type[BaseModel], path: _Path) -> list[str]:
    """The fields of the model that `path` leads to."""
    annotation: Any = model
    for step in path:
        if get_origin(annotation) in (list, dict):
            annotation = get_args(annotation)[-1]
        else:
            annotation = annotation.model_fields[step].annotation
        while get_origin(annotation) in (Annotated, Union, types.UnionType):
            annotation = get_args(annotation)[0]
    return [field.alias or name for name, field in annotation.model_fields.items()]
