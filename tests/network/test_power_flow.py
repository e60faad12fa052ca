"""Our power flow against OpenDSS."""

import numpy as np
import pytest

from gridlace.engines.lace.rows import build_rows
from gridlace.engines.limits import build_limits
from gridlace.engines.safety.worst_case import WorstCase
from gridlace.network.documents.feeder import Feeder
from gridlace.network.documents.state import Interval
from gridlace.network.grid import base_box
from gridlace.network.power_flow import new_flow, probe_phasors, solve
from tests.oracles.feeders import SUPPLIES, balanced_feeder, unbalanced_feeder, wired_feeder
from tests.oracles.grids import ieee_european_lv
from tests.oracles.opendss import Circuit
from tests.support.computing import shared_case

TOLERANCE_PU = 1e-6


def solved(feeder, interval, added_kw):
    grid = build_rows(Feeder.model_validate(feeder)).grid
    box = base_box(grid, Interval.model_validate(interval))
    use = (box.low + box.high) / 2 + [*(added_kw.get(each.id, 0) for each in grid.connections), 0]
    flow = new_flow(grid.circuit)
    assert solve(grid.circuit, use, box.reactive_kvar, flow)
    return grid, use, flow, probe_phasors(grid.circuit, flow.current, use[-1])


def largest_error(feeder, interval, use_kw):
    """Of the voltages that we watch. Checks the highest loadings on the way."""
    rng = np.random.default_rng(0)
    added_kw = {each["id"]: rng.uniform(-use_kw, use_kw) for each in feeder["connections"]}
    theirs = Circuit(feeder, interval).solve(added_kw)
    grid, use, _, phasors = solved(feeder, interval, added_kw)
    errors, loadings = [], {"line": [0.0], "transformer": []}
    for probe, size in zip(grid.probes, abs(phasors), strict=True):
        if probe.kind != "voltage":
            loadings[probe.kind].append(size / probe.rating_kva)
        elif probe.element != feeder["source"]["node"]:
            errors.append(size - theirs.voltages_pu[probe.element, probe.phase or "a"])
    assert max(loadings["line"]) == pytest.approx(theirs.line_loading_max, abs=2e-5)
    assert max(loadings["transformer"]) * use[-1] == pytest.approx(
        max(theirs.head_loadings), abs=2e-5
    )
    return np.abs(errors).max()


def test_balanced_and_single_phase_feeders():
    assert max(largest_error(*balanced_feeder(seed, 10), 4) for seed in range(40)) < TOLERANCE_PU


@pytest.mark.parametrize("wiring", ["sequence", "one_earth", "many_earths"])
def test_unbalanced_feeders(wiring):
    errors = [largest_error(*unbalanced_feeder(seed, 10, wiring), 4) for seed in range(25)]
    assert max(errors) < TOLERANCE_PU


@pytest.mark.parametrize("supply", SUPPLIES)
def test_other_supplies_and_connections_between_phases(supply):
    errors = [largest_error(*wired_feeder(seed, 10, supply), 1.5) for seed in range(15)]
    assert max(errors) < TOLERANCE_PU


def test_the_ieee_european_feeder_from_pandapower():
    assert largest_error(*ieee_european_lv(), 4) < TOLERANCE_PU


@pytest.mark.parametrize("name", ["simbench-rural2", "simbench-semiurb4", "ieee-european-lv"])
def test_the_shared_grids(name):
    feeder, intervals = shared_case(name)
    assert largest_error(feeder, intervals[len(intervals) // 2], 5) < TOLERANCE_PU


@pytest.mark.parametrize("make", [balanced_feeder, unbalanced_feeder, wired_feeder])
def test_sensitivities_are_the_slopes_that_opendss_shows(make):
    for seed in range(5):
        feeder, interval = make(seed)
        grid, use, _, _ = solved(feeder, interval, {})
        last = max(index for index, probe in enumerate(grid.probes) if probe.kind == "voltage")
        limits, box = build_limits(grid), base_box(grid, Interval(**interval))
        slopes = WorstCase(grid, limits).slopes(
            box._replace(low=use, high=use), len(grid.probes) + last
        )
        circuit, where = (
            Circuit(feeder, interval),
            (grid.probes[last].element, grid.probes[last].phase or "a"),
        )
        for connection, slope in zip(grid.connections, slopes, strict=False):
            less, more = (
                circuit.solve({connection.id: kw}).voltages_pu[where] for kw in (-0.1, 0.1)
            )
            assert slope == pytest.approx((more - less) / 0.2, rel=2e-3, abs=1e-6)
