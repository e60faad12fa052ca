"""Forecast plans as they are stored beside their state, which has their intervals."""

import io
from collections.abc import Sequence
from datetime import datetime

import numpy as np
from pydantic import BaseModel

from gridlace.meters.forecasting.plan import MeteredRoom, Plan
from gridlace.network.documents.forecast import ForecastBasis
from gridlace.network.documents.state import Interval
from gridlace.network.kernels import Floats


class _Entry(BaseModel):
    """Arrays are given by their positions."""

    basis: ForecastBasis
    has_interval: bool
    margins: int | None
    metered: tuple[int, int, list[str]] | None


class _Contents(BaseModel):
    by_start: dict[datetime, _Entry]


def packed(plans: Sequence[Plan]) -> bytes:
    arrays: list[Floats] = []
    positions: dict[int, int] = {}

    def kept(array: Floats) -> int:
        """Plans share their largest one."""
        if positions.setdefault(id(array), len(arrays)) == len(arrays):
            arrays.append(array)
        return positions[id(array)]

    entries = {
        plan.start: _Entry(
            basis=plan.basis,
            has_interval=plan.interval is not None,
            margins=None if plan.margins is None else kept(plan.margins),
            metered=(kept(room.charges), kept(room.headroom), room.nodes) if room else None,
        )
        for plan in plans
        for room in [plan.metered]
    }
    contents = _Contents(by_start=entries).model_dump_json().encode()
    np.savez_compressed(file := io.BytesIO(), *arrays, contents=np.frombuffer(contents, np.uint8))
    return file.getvalue()


def unpacked(body: bytes, intervals: Sequence[Interval]) -> dict[datetime, Plan]:
    with np.load(io.BytesIO(body)) as file:
        entries = _Contents.model_validate_json(file["contents"].tobytes()).by_start
        arrays = [file[f"arr_{position}"] for position in range(len(file.files) - 1)]
    return {
        interval.start: Plan(
            interval.start,
            interval.duration_s,
            entry.basis,
            interval if entry.has_interval else None,
            None if entry.margins is None else arrays[entry.margins],
            MeteredRoom(arrays[room[0]], arrays[room[1]], room[2]) if room else None,
        )
        for interval in intervals
        for entry in [entries[interval.start]]
        for room in [entry.metered]
    }
