"""The certificate against every corner, and some inner points, of a small harsh feeder's box."""

from functools import cache
from typing import NamedTuple

import numpy as np

from gridlace.engines import policies
from gridlace.engines.case import Case, build_terms
from gridlace.engines.lace.rows import build_rows
from gridlace.engines.limits import HIGH_VOLTAGE, reading
from gridlace.engines.safety.standard import NoSafeAnswerError
from gridlace.network.documents.feeder import Feeder
from gridlace.network.documents.state import Interval
from gridlace.network.kernels import kernel
from gridlace.network.power_flow import new_flow, port_powers, probe_phasors, squared, voltage_drop
from tests.oracles.feeders import balanced_feeder, harsh_feeder, unbalanced_feeder, wired_feeder
from tests.oracles.opendss import UnsolvedError, Uses

POLICIES = ("max_total", "equal", "proportional_fair")
_INNER_POINTS = 32
_ITERATIONS_MAX = 2_000
# The power flow's own residual, in nominal voltages or ratings.
_RESIDUAL = 1e-6


class Trial(NamedTuple):
    """Excess and shortfall are in the contract's tolerances; an excess above 1 is a miss."""

    seed: int
    policy: str
    base_is_broken: bool
    proved: bool
    excess: float
    bound_shortfall: float


def harsh_case(seed):
    return harsh_feeder(unbalanced_feeder if seed % 2 else balanced_feeder, seed)


def wired_case(seed):
    return harsh_feeder(wired_feeder, seed)


@cache
def _corners(count):
    return (np.arange(2**count)[:, None] >> np.arange(count)) & 1


@kernel
def _worst_of(circuit, limits, uses, reactive_kvar):
    """With far more iterations than the engine allows, whose answers can lie just at its cap."""
    worst, flow = np.full(len(limits.kind), -np.inf), new_flow(circuit)
    power, voltage, current, drop = flow
    for use in uses:
        port_powers(circuit, use, reactive_kvar, power)
        drop[:], moving = 0, True
        for iteration in range(_ITERATIONS_MAX):
            moving = False
            for port, no_load in enumerate(circuit.port_no_load):
                updated = no_load * use[-1] - drop[port]
                moving |= not squared(updated - voltage[port]) < 1e-16 or not iteration
                voltage[port], current[port] = updated, (power[port] / updated).conjugate()
            if not moving:
                break
            voltage_drop(circuit, current, drop)
        probes = probe_phasors(circuit, current, use[-1])
        for limit, probe in enumerate(limits.probe):
            value = reading(limits, limit, probes[probe], use[-1])[0]
            worst[limit] = max(worst[limit], np.inf if moving else value)
    return worst


def enumerated_worst(rows, box, rng):
    free = np.flatnonzero(box.low < box.high)
    inner = rng.random((_INNER_POINTS, len(free)))
    # Half of them lie on faces, where inner peaks are.
    inner[::2] = np.where(rng.random(inner[::2].shape) < 0.6, inner[::2].round(), inner[::2])
    shares = np.vstack([_corners(len(free)), inner])
    uses = np.tile(box.low, (len(shares), 1))
    uses[:, free] += shares * (box.high - box.low)[free]
    return _worst_of(rows.grid.circuit, rows.limits, uses, box.reactive_kvar)


def _tolerance(limits):
    return np.where(limits.kind <= HIGH_VOLTAGE, 1e-4, 1e-3) * limits.scale


def _by_probe(limits, values):
    """A current's sides cover its magnitude only together."""
    largest = np.full(len(values), -np.inf)
    np.maximum.at(largest, limits.probe, values)
    return np.where(limits.kind <= HIGH_VOLTAGE, values, largest[limits.probe])


def bound_shortfall(limits, true, bounds):
    """A finite bound also claims that every use has a solution."""
    bounds = _by_probe(limits, bounds)
    claimed = np.isfinite(limits.allowed) & np.isfinite(bounds)
    shortfall = true[claimed] - (bounds + _RESIDUAL * limits.scale)[claimed]
    return float((shortfall / _tolerance(limits)[claimed]).max(initial=-np.inf))


def _excess_in_opendss(feeder, interval, connections, envelopes_kw):
    """Near collapse, a corner can need more iterations from no load than our power flow allows."""
    envelopes = [
        {"connection": connection.id, "import_kw": import_kw, "export_kw": export_kw}
        for connection, (import_kw, export_kw) in zip(connections, envelopes_kw.T, strict=True)
    ]
    try:
        base = Uses(feeder, interval, [])
        allowed = np.maximum(base.worst(base.corners()), 0)
        uses = Uses(feeder, interval, envelopes)
        return float((uses.worst(uses.corners()) - allowed).max())
    except UnsolvedError:
        return np.inf


def trials(seed, must_prove=False, case=harsh_case):
    """One for each policy, unless the base case has no solution."""
    feeder, interval = case(seed)
    rows = build_rows(Feeder.model_validate(feeder))
    terms, limits = build_terms(rows.grid), rows.limits
    rng = np.random.default_rng(seed)
    is_set = np.isfinite(limits.allowed)
    for policy in POLICIES:
        try:
            posed = Case(rows, terms, Interval.model_validate(interval), must_prove=must_prove)
            envelopes_kw, worst, _ = posed.corrected(policies.allocator(rows, terms, policy))
        except NoSafeAnswerError:
            continue
        assessor = posed.assessor
        true = enumerated_worst(rows, assessor.base_box.widened(envelopes_kw), rng)
        base_is_broken = len(assessor.broken(assessor.base)) > 0
        allowed = limits.allowed
        if base_is_broken:
            allowed = np.maximum(
                allowed, _by_probe(limits, enumerated_worst(rows, assessor.base_box, rng))
            )
        excess = float(((true[is_set] - allowed[is_set]) / _tolerance(limits)[is_set]).max())
        if not np.isfinite(excess):
            excess = _excess_in_opendss(feeder, interval, rows.grid.connections, envelopes_kw)
        yield Trial(
            seed,
            policy,
            base_is_broken,
            assessor.certificate(worst).proved and not base_is_broken,
            excess,
            bound_shortfall(limits, true, worst.bounds),
        )
