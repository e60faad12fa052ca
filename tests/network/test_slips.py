"""Slips that would give unsafe envelopes draw a warning, and sound documents draw none."""

import csv
import json
from collections import defaultdict
from copy import deepcopy
from datetime import UTC, datetime, timedelta

import pytest

from gridlace.network.documents.checks import check_feeder, check_state
from gridlace.network.documents.feeder import Feeder
from gridlace.network.documents.reading import validate
from gridlace.network.documents.slips import state_warnings
from gridlace.network.documents.state import State

NOW = datetime(2027, 1, 1, tzinfo=UTC)
CHAIN = {
    "model": "single_phase",
    "basis": "site",
    "nominal_phase_voltage_v": 230,
    "source": {"node": "0", "rating_kva": 100},
    "lines": [{"from_node": n, "to_node": n + 1, "r_ohm": 0.1, "x_ohm": 0.05} for n in (0, 1)],
    "connections": [
        {"id": "p1", "node": 1, "import_max_kw": 23, "export_max_kw": 33},
        {"id": "p2", "node": 2, "import_max_kw": 23, "export_max_kw": 33},
        {"id": "passive", "node": 2, "participating": False},
    ],
}


def changed(feeder, volts=1, rating=1, ohms=1, bounds=1, **fields):
    """Each quantity times its factor. A field that is None is left out."""
    feeder = deepcopy(feeder)
    feeder["nominal_phase_voltage_v"] *= volts
    feeder["source"]["rating_kva"] *= rating
    for part in (*feeder["lines"], *feeder["connections"]):
        for name in part:
            if name.endswith(("_ohm", "_max_kw")):
                part[name] *= ohms if name.endswith("_ohm") else bounds
    return {name: value for name, value in (feeder | fields).items() if value is not None}


def of_feeder(feeder):
    """But for the warning, true of the IEEE feeder, that a zero sequence is not given."""
    found = check_feeder(validate(Feeder, feeder))
    return {each.pointer: each.detail for each in found if "lack r0_ohm" not in each.detail}


def of_state(intervals, feeder=CHAIN, now=NOW, **options):
    feeder, state = validate(Feeder, feeder), validate(State, {"intervals": intervals})
    check_state(feeder, state)
    return [str(each) for each in state_warnings(feeder, state, now, **options)]


def snapshot(start=NOW, duration_s=900, p_kw=4.8, **load):
    loads = {"passive": {"p_kw": p_kw, **load}}
    return {"start": start.isoformat(), "duration_s": duration_s, "loads": loads}


def scaled(intervals, factor):
    return [
        each | {"loads": {n: {"p_kw": factor * x["p_kw"]} for n, x in each["loads"].items()}}
        for each in intervals
    ]


@pytest.mark.parametrize(
    ("slip", "place", "words"),
    [
        ({"model": None}, "/model", "three times too large"),
        ({"nominal_phase_voltage_v": 11_000}, "/nominal_phase_voltage_v", "medium voltage"),
        ({"nominal_phase_voltage_v": 6_351}, "/nominal_phase_voltage_v", "medium voltage"),
        ({"volts": 10}, "/nominal_phase_voltage_v", "medium voltage"),
        ({"volts": 3**0.5}, "/nominal_phase_voltage_v", "did you mean 230.0?"),
        ({"nominal_phase_voltage_v": 208}, "/nominal_phase_voltage_v", "did you mean 120.1?"),
        ({"volts": 2**0.5}, "/nominal_phase_voltage_v", "r.m.s."),
        ({"rating": 1_000}, "/source/rating_kva", "434,783 A"),
        ({"rating": 10}, "/source/rating_kva", "short circuit"),
        ({"rating": 0.001}, "/source/rating_kva", "MVA"),
        ({"ohms": 0}, "/lines", "zero impedance"),
        ({"ohms": 0.001}, "/lines", "by 0.04 %"),
        ({"ohms": 1_000}, "/source/rating_kva", "not in ohms"),
        ({"bounds": 1_000}, "/connections/0/import_max_kw", "in W?"),
        ({"voltage_max_pu": 1.4}, "/voltage_max_pu", "1.4 pu"),
    ],
)
def test_a_slip_in_a_feeder_draws_one_warning(slip, place, words):
    found = of_feeder(changed(CHAIN, **slip))
    assert list(found) == [place]
    assert words in found[place]


@pytest.mark.parametrize(
    "sound",
    [
        {},
        {"model": "balanced"},
        {"nominal_phase_voltage_v": 120, "rating": 0.25},
        # A single-wire line to a few farms, and a town's medium-voltage feeder.
        {"nominal_phase_voltage_v": 12_700, "ohms": 400},
        {"model": "balanced", "volts": 6_351 / 230, "rating": 80, "ohms": 8, "bounds": 60},
        {"lines": [{"from_node": 0, "to_node": 1, "r_ohm": 0, "x_ohm": 0}], "connections": []},
        # A substation's high-voltage busbar.
        {
            "volts": 276,
            "rating": 10_000,
            "ohms": 0,
            "downstream": [
                {
                    "feeder": "mv",
                    "node": 2,
                    "ratio": 5.5,
                    "allowance": {"import_kw": 9, "export_kw": 9},
                }
            ],
        },
    ],
)
def test_an_unusual_feeder_that_could_be_real_draws_none(sound):
    assert of_feeder(changed(CHAIN, **sound)) == {}


@pytest.mark.parametrize(
    ("slip", "words"),
    [
        ({"start": datetime(1970, 1, 1, tzinfo=UTC)}, "/intervals/0/start: the interval from 1970"),
        ({"start": NOW.replace(year=2062)}, "35 years ahead"),
        ({"start": NOW - timedelta(hours=10)}, "had ended by 2026-12-31T14:15:00Z"),
        ({"duration_s": 15 * 3_600}, "lasts 15 hours"),
        ({"p_kw": -4.8}, "sign is swapped"),
        ({"p_kw": 4_800}, "in W?"),
        ({"p_kw": 0.0048}, "in MW?"),
    ],
)
def test_a_slip_in_a_state_draws_one_warning(slip, words):
    [warning] = of_state([snapshot(**slip)])
    assert words in warning


def test_an_unusual_state_that_could_be_meant_draws_none():
    assert of_state([snapshot(NOW + timedelta(days=400), 3_600)]) == []
    assert of_state([snapshot(duration_s=86_400, p_error_kw=4)]) == []
    assert of_state([snapshot(NOW.replace(year=2016))], for_service=False) == []


def test_a_sign_is_judged_by_whether_the_sun_could_explain_it():
    names = [f"c{n}" for n in range(10)]
    street = CHAIN | {"basis": "flexible", "connections": [{"id": n, "node": 1} for n in names]}

    def day(power_kw):
        return [
            snapshot(NOW + timedelta(hours=hour), 3_600)
            | {"loads": {name: {"p_kw": power_kw(name, hour)} for name in names}}
            for hour in range(24)
        ]

    sunny = day(lambda _, hour: -3 if 7 <= hour < 18 else 1)
    assert of_state(sunny, street) == []
    [one_meter] = of_state(day(lambda name, _: -1 if name == "c3" else 1), street)
    assert '"c3" are negative day and night' in one_meter
    [gap] = of_state(day(lambda _, hour: int(hour != 5)), street)
    assert gap.startswith("/intervals/5/loads: the loads at 2027-01-01T05:00:00Z are all exactly")


def test_real_cases_draw_no_warning_until_they_are_spoilt(shared):
    for case in sorted((shared / "cases").iterdir()):
        feeder = json.loads((case / "feeder.json").read_text())
        intervals = json.loads((case / "state.json").read_text())["intervals"]
        assert (of_feeder(feeder), of_state(intervals, feeder)) == ({}, [])
        assert [found for each in intervals for found in of_state([each], feeder)] == []
        for slip in ({"volts": 47.8}, {"rating": 1_000}, {"ohms": 0}, {"ohms": 0.001}):
            assert of_feeder(changed(feeder, **slip)), (case.name, slip)
        for factor in (-1, 1_000, 0.001):
            assert of_state(scaled(intervals, factor), feeder), (case.name, factor)


def test_no_hour_or_day_of_a_real_street_draws_a_warning(shared):
    documents = [json.loads(file.read_text()) for file in (shared / "street").glob("*feeder.json")]
    assert [of_feeder(each) for each in documents] == [{}, {}]
    feeder, loads = validate(Feeder, documents[0]), defaultdict(dict)
    with (shared / "street/readings.csv").open() as file:
        for row in csv.DictReader(file):
            if row["connection"]:
                loads[row["start"]][row["connection"]] = {"p_kw": float(row["p_kw"])}
    hours = [{"start": at, "duration_s": 3_600, "loads": each} for at, each in loads.items()]

    def warned(intervals):
        state = validate(State, {"intervals": intervals})
        return bool(state_warnings(feeder, state, NOW, for_service=False))

    days = [hours[at : at + 24] for at in range(0, len(hours), 24)]
    assert not any(warned(each) for each in (*days, *([hour] for hour in hours)))
    assert all(warned(scaled(each, -1)) for each in days[::7])


def test_an_impedance_that_all_conductors_share_is_not_taken_for_a_weak_source():
    """As of a transformer whose neutral is earthed through one ohm."""
    matrix = [[1 + 0.02 * (row == column) for column in range(4)] for row in range(4)]
    wires = {"conductors": "abcn", "r_matrix_ohm": matrix, "x_matrix_ohm": matrix}
    lines = [{"from_node": n, "to_node": n + 1, **wires} for n in (0, 1)]
    assert of_feeder(changed(CHAIN, rating=2, model="unbalanced", lines=lines)) == {}
