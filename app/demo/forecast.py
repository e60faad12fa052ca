"""A made-up day ahead for an example feeder, by the machine's local time of day."""

import math
import random
from datetime import datetime, timedelta

from app.demo.feeders import Example, JsonObject

STEP = timedelta(minutes=15)

_INTERVALS = 96
_KVAR_PER_KW = 0.25
_PAPER_KVAR = 2.0


def forecast(example: Example, first_start: datetime) -> JsonObject:
    return {"intervals": [_interval(example, first_start + n * STEP) for n in range(_INTERVALS)]}


def _interval(example: Example, start: datetime) -> JsonObject:
    local = start.astimezone()
    hour = local.hour + local.minute / 60
    demand = 0.2 + 0.3 * _bump(hour, 7.5, width_h=1.5) + 0.8 * _bump(hour, 18.5, width_h=2.2)
    sun = _bump(hour, 12.5, width_h=3)
    # Seeded, so that every forecast says the same of the same quarter-hour.
    noise = random.Random(f"{example.id} {start.timestamp()}")

    def load() -> JsonObject:
        if example.steady:
            return {"p_kw": example.peak_kw, "q_kvar": _PAPER_KVAR}
        p_kw = example.peak_kw * demand * noise.uniform(0.7, 1.3)
        return {"p_kw": round(p_kw, 3), "q_kvar": round(p_kw * _KVAR_PER_KW, 3)}

    source_pu = 1.0 if example.steady else 1.03 + example.noon_rise_pu * sun - 0.01 * demand
    return {
        "start": start.isoformat(),
        "duration_s": STEP.seconds,
        "source_voltage_pu": round(source_pu, 4),
        "loads": {connection["id"]: load() for connection in example.feeder["connections"]},
    }


def _bump(hour: float, peak_hour: float, width_h: float) -> float:
    hours_away = (hour - peak_hour + 12) % 24 - 12
    return math.exp(-((hours_away / width_h) ** 2))
