"""Networks from the oracles, through the product."""

import warnings
from itertools import product
from typing import NamedTuple

import numpy as np

import gridlace
from gridlace.engines.joint.assessor import JointAssessor
from gridlace.engines.joint.calculator import NetworkCalculator, Part
from gridlace.engines.safety.polar.limits import readings
from gridlace.network.documents.feeder import Feeder
from gridlace.network.documents.fields import Calculation
from gridlace.network.documents.state import Interval
from gridlace.network.joint import flow
from tests.oracles.networks import random_network

POLICIES = ("equal", "proportional_fair", "max_total")


def compute_together(network, **calculation):
    """One interval's results by feeder. A feeder whose interval is None has no state."""
    cases = {
        name: (feeder, interval and {"intervals": [interval]})
        for name, (feeder, interval) in network.items()
    }
    with warnings.catch_warnings(action="ignore"):
        results = gridlace.compute_network(cases, **calculation)
    return {name: own[0] for name, own in results.items() if own}


def compiled(network):
    feeders = {name: Feeder.model_validate(feeder) for name, (feeder, _) in network.items()}
    parts = {name: Part(Interval.model_validate(own)) for name, (_, own) in network.items() if own}
    return NetworkCalculator(feeders), parts


class Trial(NamedTuple):
    """In the contract's tolerances, over every corner and some inner points."""

    seed: int
    model: str
    is_broken: bool
    # How far a limit is passed, or a broken one worsened.
    excess: float
    # How far a bound lies below a value that is reached.
    bound_shortfall: float


def enumerated_trial(seed, model):
    """By the product's own power flow, which other tests hold against OpenDSS."""
    network = random_network(seed, model)
    if seed % 4 == 0:
        del network["lv2"], network["lv1"]
        network["mv"][0]["downstream"].pop()
    calculator, parts = compiled(network)
    outcomes = calculator.compute(parts, Calculation(policy=POLICIES[seed % 3]))
    if any(each.summary.status == "failed" for each in outcomes.values()):
        return None
    assembler, rows = calculator._assembler, calculator._rows
    conditions = assembler.conditions(parts, assembler.known(parts))
    watts = {name: (each.import_w, each.export_w) for name, each in outcomes.items()}
    envelopes_kw = assembler.in_kw(watts, np.zeros((2, len(conditions.kvar_swing))))
    box = conditions.box.widened(envelopes_kw)
    base, reached = (_enumerated(rows, conditions, each, seed) for each in (conditions.box, box))
    limits, bounded = conditions.limits, JointAssessor(rows, conditions).bounds(box)
    tolerance = np.where(limits.kind < 2, 1e-4, 1e-3)
    excess = (reached - np.maximum(limits.allowed, base)) / tolerance
    # A current's limits cover its magnitude together.
    number = np.where(limits.kind < 2, np.arange(len(base)), len(base) + limits.probe)
    by_number = np.full((2, 2 * len(base)), -1e9)
    np.maximum.at(by_number[0], number, reached / tolerance)
    np.maximum.at(by_number[1], number, bounded.values / tolerance if bounded else 1e9)
    is_broken = bool((base > limits.allowed).any())
    return Trial(seed, model, is_broken, excess.max(), (by_number[0] - by_number[1]).max())


def _enumerated(rows, conditions, box, seed):
    low = np.append(box.low, box.reactive_kvar - conditions.kvar_swing)
    width = np.append(box.high - box.low, 2 * conditions.kvar_swing)
    free = np.flatnonzero(width)
    inner = np.random.default_rng(seed).random((20, len(free)))
    highest, flat = -np.inf, np.ones_like(conditions.admittance)
    for shares in [*product((0, 1), repeat=len(free)), *inner]:
        point = low.copy()
        point[free] += width[free] * shares
        use, kvar = np.split(point, [len(box.low)])
        solved, solution = flow.solve(rows.grid.strands, conditions.admittance, use, kvar, flat)
        assert solved
        highest = np.maximum(highest, readings(rows.grid.strands, rows.limits, solution)[0])
    return highest
