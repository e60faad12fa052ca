"""Writes a run's envelopes as COPY's text, which is quicker to make than to have psycopg make."""

from collections.abc import Iterable
from itertools import chain

from sqlalchemy import Connection

from app.network.results import LimitedBy, Outcome
from app.store.database import driver_connection

_COPY = """
COPY envelopes (
    run_id, interval_start, slot, import_w, export_w,
    import_kind, import_element, import_phase, export_kind, export_element, export_phase
) FROM STDIN
"""
_NULL = r"\N"
_ESCAPES = str.maketrans({"\\": r"\\", "\t": r"\t", "\n": r"\n", "\r": r"\r"})


def write(db: Connection, run_id: int, outcomes: list[Outcome]) -> None:
    sides = (side for each in outcomes for side in (each.import_limited_by, each.export_limited_by))
    # By identity: the engines share these objects, and hashing one is slow.
    limits = {id(limit): limit for limit in chain.from_iterable(sides)}
    fields_of = {identity: _fields(limit) for identity, limit in limits.items()}
    with driver_connection(db).cursor() as cursor, cursor.copy(_COPY) as copy:
        for outcome in outcomes:
            copy.write("".join(_lines(run_id, outcome, fields_of)))


def _lines(run_id: int, outcome: Outcome, fields_of: dict[int, str]) -> Iterable[str]:
    interval = f"{run_id}\t{outcome.summary.start.isoformat()}"
    sides = (outcome.import_limited_by, outcome.export_limited_by)
    limits = ([fields_of[id(limit)] for limit in side] for side in sides)
    columns = zip(outcome.import_w, outcome.export_w, *limits, strict=True)
    return [
        f"{interval}\t{slot}\t{import_w}\t{export_w}\t{on_import}\t{on_export}\n"
        for slot, (import_w, export_w, on_import, on_export) in enumerate(columns)
    ]


def _fields(limit: LimitedBy) -> str:
    element = _NULL if limit.element is None else limit.element.translate(_ESCAPES)
    return f"{limit.kind}\t{element}\t{limit.phase or _NULL}"
