"""What is called proved holds, and no derived bound lies below a value that is reached."""

import numpy as np
import pytest

from gridlace.engines.dispatch import Calculator
from gridlace.engines.lace.rows import build_rows
from gridlace.engines.limits import HEAD, HIGH_VOLTAGE, extremes
from gridlace.engines.safety.polar.splitting import Splitter
from gridlace.engines.safety.tree_bounds import at_corners, tree_bounds
from gridlace.engines.safety.worst_case import WorstCase
from gridlace.network.documents.feeder import Feeder
from gridlace.network.documents.fields import Calculation
from gridlace.network.documents.state import Interval
from gridlace.network.grid import base_box
from gridlace.network.power_flow import NO_SWEEP, largest_drop, voltage_drop
from tests.oracles.enumeration import (
    bound_shortfall,
    enumerated_worst,
    harsh_case,
    trials,
    wired_case,
)
from tests.oracles.feeders import SUPPLIES, reactive_feeder, unbalanced_feeder, wired_feeder
from tests.oracles.grids import ieee_european_lv
from tests.oracles.opendss import Uses, assert_safe
from tests.support.computing import compute, compute_all, feeder_of, interval_of, line, shared_case


def test_harsh_feeders_at_every_corner():
    found = [trial for seed in range(200) for trial in trials(seed)]
    assert max(trial.excess for trial in found) <= 1
    assert max(trial.bound_shortfall for trial in found) <= 0
    assert 0.8 < np.mean([trial.proved for trial in found]) < 1


def test_other_supplies_and_deltas_at_every_corner():
    found = [trial for seed in range(60) for trial in trials(seed, case=wired_case)]
    assert max(trial.excess for trial in found) <= 1
    assert max(trial.bound_shortfall for trial in found) <= 0
    assert np.mean([trial.proved for trial in found]) > 0.8


@pytest.mark.parametrize("supply", SUPPLIES)
def test_a_current_has_a_limit_at_every_angle(supply):
    limits = build_rows(Feeder.model_validate(wired_feeder(1, 20, supply)[0])).limits
    angles = np.exp(1j * np.radians(np.arange(360)))[:, None]
    is_covered = (angles * limits.heading.conj()).real >= limits.sector_edge.real
    for probe in np.unique(limits.probe[limits.kind > HIGH_VOLTAGE]):
        assert is_covered[:, limits.probe == probe].any(axis=1).all()


@pytest.mark.parametrize(
    "seed", [1_011_676, 1_024_763, 1_034_926, 1_036_430, 1_036_806, 1_042_052, 1_063_884]
)
def test_worst_corners_that_no_climb_leads_to(seed):
    assert [trial.excess <= 1 for trial in trials(seed)] == [True] * 3


def test_bounds_cover_any_box_and_any_goal():
    """Goals just under the true worst drive every stage of the proof, and none may be met."""
    for seed in range(200, 320):
        (feeder, interval), rng = harsh_case(seed), np.random.default_rng(seed)
        rows = build_rows(Feeder.model_validate(feeder))
        box = base_box(rows.grid, Interval(**interval))
        box = box.widened(rng.uniform(0, 30 / len(box.low), (2, len(box.low) - 1)))
        true = enumerated_worst(rows, box, rng)
        goals = np.where(
            np.isfinite(rows.limits.allowed),
            true + rng.choice([-1e-4, 1e-5]) * rows.limits.scale,
            np.inf,
        )
        if np.isfinite(true).all():
            worst = WorstCase(rows.grid, rows.limits).certify(box, goals, goals, insist=True)
            assert bound_shortfall(rows.limits, true, worst.bounds) <= 0, seed


def test_a_rating_is_bounded_sharply_though_its_kw_and_kvar_peak_apart():
    """The far house loses most on its lines when it exports, which is when the source is idle."""
    lines = [line("0", "1", 0.004, 0.016), line("1", "2", 0.5, 0.5)]
    feeder = feeder_of(lines, {"a": "1", "b": "2"})
    loads = {"a": {"p_kw": 0, "q_kvar": 10}, "b": {"p_kw": 0}}
    rows = build_rows(Feeder.model_validate(feeder))
    box = base_box(rows.grid, Interval(**interval_of(feeder) | {"loads": loads}))
    box = box.widened(np.array([[30.0, 1.0], [0.0, 10.0]]))
    values = np.zeros(len(rows.limits.kind))
    circuit, flows = rows.grid.circuit, np.ones((2, 2, len(rows.grid.circuit.parent)), complex)
    assert at_corners(circuit, rows.limits, box, flows, values, values.astype(complex))
    true, is_head = enumerated_worst(rows, box, np.random.default_rng(1)), rows.limits.kind == HEAD
    bounds = tree_bounds(circuit, box, flows)
    assert bounds[is_head].max() == pytest.approx(true[is_head].max(), rel=1e-4)


def test_halved_sums_bound_every_kind_of_limit():
    """Goals just under the true worst drive the halving on, and none may be met."""
    gains = []
    for seed in range(100):
        feeder, interval = (harsh_case if seed % 2 else wired_case)(seed)
        rng = np.random.default_rng(seed)
        rows = build_rows(Feeder.model_validate(feeder))
        base = base_box(rows.grid, Interval(**interval))
        box = base.widened(rng.uniform(0, 30 / len(base.low), (2, len(base.low) - 1)))
        true = enumerated_worst(rows, box, rng)
        if feeder["model"] == "unbalanced" and not feeder.get("earths") and true.max() < np.inf:
            splitter = Splitter(rows.grid.feeder, base)
            tops = extremes(rows.limits, true, np.isfinite(true))
            whole = splitter.tops(box, np.full(len(tops), np.inf))
            for kind in np.flatnonzero(np.isfinite(tops) & np.isfinite(whole)):
                goals = np.where(np.arange(len(tops)) == kind, tops - 1e-5, np.inf)
                halved = splitter.tops(box, goals)
                assert (halved >= tops - 1e-6).all(), seed
                gains.append((whole[kind] - halved[kind]) / (whole[kind] - tops[kind] + 1e-6))
    assert len(gains) > 50
    assert np.median(gains) > 0.3


def test_what_a_lease_holds_back_is_still_proved():
    feeder, interval = reactive_feeder(1, connections=12)
    calculator = Calculator(Feeder.model_validate(feeder))
    given = Interval(**interval), Calculation(policy="equal", safety="proved")
    free = calculator.compute(*given)
    held_w = [
        [3 * w if at < 4 else 0 for at, w in enumerate(e)] for e in (free.import_w, free.export_w)
    ]
    leased = calculator.compute(*given, held_w=held_w)
    assert sum(leased.export_w) < sum(free.export_w)
    assert leased.summary.certificate.proved


def test_proved_safety_shrinks_until_it_is_proved():
    shrunk = 0
    for seed in range(110):
        feeder, interval = harsh_case(seed)
        usual = compute(feeder, interval, policy="equal")
        if usual["status"] == "ok" and not usual["certificate"]["proved"]:
            result, shrunk = compute(feeder, interval, policy="equal", safety="proved"), shrunk + 1
            assert (result["engine"], result["certificate"]["proved"]) == ("lace", True), seed
            uses = Uses(feeder, interval, result["envelopes"])
            assert uses.worst(uses.corners()).max() <= 1, seed
    assert shrunk >= 3


@pytest.mark.parametrize("engine", ["lace", "lp"])
def test_a_street_behind_a_reactance_is_proved_on_request(engine):
    feeder, interval = reactive_feeder(1, connections=24)
    usual, proved = (
        compute(feeder, interval, engine=engine, policy="equal", safety=s) for s in ("ac", "proved")
    )
    assert (usual["certificate"]["proved"], proved["certificate"]["proved"]) == (False, True)
    assert proved["export_total_kw"] > 0.9 * usual["export_total_kw"]
    assert assert_safe(feeder, interval, usual["envelopes"], 200) > -50


def test_nothing_unsafe_is_proved():
    feeder = feeder_of([line("0", "1")], {"a": "1"})
    raw = compute(feeder, interval_of(feeder), safety="none")["certificate"]
    overloaded = compute(feeder, interval_of(feeder, {"a": 60}), safety="proved")
    assert (raw["safe"], raw["proved"]) == (False, False)
    assert (overloaded["status"], overloaded["certificate"]["proved"]) == ("base_violation", False)
    assert overloaded["export_total_kw"] > 60


@pytest.mark.parametrize("policy", ["max_total", "equal", "proportional_fair"])
@pytest.mark.parametrize("name", ["simbench-rural2", "simbench-semiurb4", "ieee-european-lv"])
def test_real_grids_are_proved_by_default(name, policy):
    results = compute_all(*shared_case(name), policy=policy)
    assert all(result["certificate"]["proved"] for result in results)


def test_a_node_next_to_a_source_outside_the_band_is_not_folded_away():
    lines = [line(str(node), str(node + 1), 0.001, 0) for node in range(3)]
    lines += [line("3", "4", 0.5, 0)]
    feeder = feeder_of(lines, {"a": "4"}, model="unbalanced")
    result = compute(feeder, interval_of(feeder, {"a": 30}, source_voltage_pu=1.1003))
    assert result["violations"][0]["element"] == "1"


def few_earths():
    feeder, interval = unbalanced_feeder(3, 120, "many_earths")
    return feeder | {"earths": feeder["earths"][::40]}, interval


@pytest.mark.parametrize(
    ("case", "is_swept"),
    [
        (ieee_european_lv, True),
        (lambda: unbalanced_feeder(3, 60, "one_earth"), True),
        (lambda: wired_feeder(0, 150, "split_phase"), True),
        (lambda: wired_feeder(0, 150, "delta"), True),
        (lambda: unbalanced_feeder(3, 60, "many_earths"), False),
        (few_earths, True),
    ],
)
def test_a_sweep_stands_in_for_the_matrix_only_where_they_agree(case, is_swept):
    circuit = build_rows(Feeder.model_validate(case()[0])).grid.circuit
    assert (circuit.sweep is not NO_SWEEP) == is_swept
    resistance, reactance, _ = circuit.port_impedance
    matrix, current = resistance + 1j * reactance, np.exp(1j * np.arange(len(resistance)))
    drop, largest = np.empty_like(current), np.empty(len(current))
    voltage_drop(circuit, current, drop)
    largest_drop(circuit, abs(current), largest)
    assert drop == pytest.approx(matrix @ current, abs=1e-9)
    assert largest == pytest.approx(abs(matrix) @ abs(current), abs=1e-9)
