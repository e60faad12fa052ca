"""Climbs limits' AC sensitivities to the nearest peaks in a box of uses, one climb to a lane."""

from typing import NamedTuple

import numpy as np

from gridlace.engines.limits import HEAD, Limits, reading, steepest_direction
from gridlace.engines.safety.points import gain_min, target_of
from gridlace.network.grid import Box
from gridlace.network.kernels import Floats, Ints, Phasors, inner_kernel, nested_kernel
from gridlace.network.lane_flow import (
    ADJOINT_TOLERANCE,
    Flows,
    new_flows,
    slopes_in_lanes,
    solve_lanes,
)
from gridlace.network.lanes import LANES, get, if_positive, put, spread, zero_lanes
from gridlace.network.power_flow import Circuit, squared

_STEPS_MAX = 30
_BISECTIONS = 24
# The adjoint mends a limit's own value, so the voltages need more digits only if they are kept.
_KEPT_TOLERANCE_PU, _PASSING_TOLERANCE_PU = 1e-6, 1e-4


class Climbs(NamedTuple):
    """By climb. A use is given in shares, from each entry's low end (0) to its high end (1)."""

    limit: Ints
    # An entry that stays where it starts, or -1.
    held: Ints
    mark: Floats
    # The start, and afterwards the peak.
    shares: Floats
    value: Floats
    # At the peak; both have no columns unless they were asked for.
    slopes: Floats
    voltage: Phasors


class _Path(NamedTuple):
    """Lanes by entry, in shares: the best use so far and its slopes, and the next to try."""

    best: Floats
    slopes: Floats
    trial: Floats
    # How the slopes changed between the last two uses.
    bend: Floats
    # The entry's range, or zero if it is held.
    width: Floats


@nested_kernel
def new_climbs(circuit: Circuit, box: Box, count: int, keeps: bool) -> Climbs:
    size, ports = len(box.low), len(circuit.port_no_load)
    return Climbs(
        np.empty(count, np.int64),
        np.full(count, -1),
        np.zeros(count),
        np.empty((count, size)),
        np.empty(count),
        np.empty((count, size * keeps)),
        np.empty((count, ports * keeps), np.complex128),
    )


@nested_kernel
def climb(
    circuit: Circuit, limits: Limits, box: Box, climbs: Climbs, count: int, roughness: float
) -> bool:
    """Makes the first `count` climbs. False if a use has no solution.

    Each step goes to the top of a parabola that is bent as the last step found it to be. A climb
    stops early if a step promises under `roughness` times the distance from its mark.
    """
    (sweep, flows), size = new_flows(circuit), len(box.low)
    work = zero_lanes(7 * size + 1).reshape(-1, LANES)
    parts = work[: 6 * size].reshape(6, size, LANES)
    path, use, slopes = (
        _Path(parts[0], parts[1], parts[2], parts[3], parts[4]),
        parts[5],
        work[6 * size :],
    )
    # By lane: the adjoint's squared tolerance, the curvature, the stride, and the step's promise.
    state, probe = np.zeros((4, LANES)), np.zeros((1, 2, LANES))
    job_of, steps, is_busy = (
        np.zeros(LANES, np.int64),
        np.zeros(LANES, np.int64),
        np.zeros(LANES, np.bool_),
    )
    values, own_slope, started, ended = np.zeros(LANES), np.zeros(LANES), 0, 0
    tolerance_pu = _KEPT_TOLERANCE_PU if climbs.voltage.shape[1] else _PASSING_TOLERANCE_PU
    while ended < count:
        for lane in range(LANES):
            if started < count and not is_busy[lane]:
                row = target_of(circuit, limits, climbs.limit[started]).row
                state[0, lane] = _start(circuit, box, climbs, started, row, lane, path, flows)
                job_of[lane], steps[lane], is_busy[lane], state[2, lane] = started, 0, True, 1.0
                started += 1
        for entry in range(size):
            put(
                use,
                entry,
                box.low[entry] + get(path.trial, entry) * (box.high[entry] - box.low[entry]),
            )
        if not solve_lanes(circuit, sweep, use, box.reactive_kvar, tolerance_pu, is_busy, flows):
            return False
        added = spread(0j)
        for port in range(len(flows.row)):
            added += get(flows.row, port) * get(flows.current, port)
        put(probe, 0, added)
        for lane in range(LANES):
            limit, source_pu = climbs.limit[job_of[lane]], use[size - 1, lane]
            no_load, is_head = (
                circuit.probe_no_load[limits.probe[limit]],
                limits.kind[limit] == HEAD,
            )
            at_probe = no_load * source_pu + complex(probe[0, 0, lane], probe[0, 1, lane])
            values[lane], phasor = reading(limits, limit, at_probe, source_pu)
            turn = steepest_direction(limits.kind[limit], limits.sector_edge[limit], phasor)
            turn = (turn * limits.heading[limit]).conjugate() * (source_pu if is_head else 1.0)
            own_slope[lane] = values[lane] / source_pu if is_head else (no_load * turn).real
            probe[0, 0, lane], probe[0, 1, lane] = turn.real, turn.imag
        slopes_in_lanes(circuit, sweep, flows, probe, state, is_busy, slopes)
        for lane in range(LANES):
            slopes[size - 1, lane] += own_slope[lane]
        curvature = spread(0.0)
        for entry in range(size):
            bend = get(path.slopes, entry) - get(slopes, entry) * get(path.width, entry)
            curvature += bend * (get(path.trial, entry) - get(path.best, entry))
            put(path.bend, entry, bend)
        put(state, 1, curvature)
        for lane in range(LANES):
            job, value = job_of[lane], values[lane] + slopes[size, lane]
            if is_busy[lane] and value > climbs.value[job]:
                climbs.value[job], state[2, lane] = value, min(2 * state[2, lane], 1.0)
                _keep(climbs, job, lane, path, slopes, flows.voltage)
            elif is_busy[lane]:
                state[2, lane] /= 2
        _step(path, state)
        for lane in range(LANES):
            job, steps[lane] = job_of[lane], steps[lane] + 1
            least = gain_min(limits, climbs.limit[job])
            if roughness:
                least = max(least, roughness * abs(climbs.mark[job] - climbs.value[job]))
            if is_busy[lane] and (steps[lane] == _STEPS_MAX or not state[3, lane] > least):
                is_busy[lane], ended = False, ended + 1
    return True


@inner_kernel
def _start(
    circuit: Circuit,
    box: Box,
    climbs: Climbs,
    job: int,
    row: Phasors,
    lane: int,
    path: _Path,
    flows: Flows,
) -> float:
    """Gives a lane its climb, and returns the squared tolerance for its adjoint."""
    climbs.value[job], largest = -np.inf, 0.0
    for entry, share in enumerate(climbs.shares[job]):
        path.best[entry, lane] = path.trial[entry, lane] = share
        path.width[entry, lane] = (box.high[entry] - box.low[entry]) * (entry != climbs.held[job])
        path.slopes[entry, lane] = 0.0
    for port, weight in enumerate(row):
        no_load, largest = circuit.port_no_load[port], max(largest, squared(weight))
        flows.voltage[port, 0, lane], flows.voltage[port, 1, lane] = no_load.real, no_load.imag
        flows.row[port, 0, lane], flows.row[port, 1, lane] = weight.real, weight.imag
        flows.adjoint[port, 0, lane] = flows.adjoint[port, 1, lane] = 0.0
    return largest * ADJOINT_TOLERANCE**2


@inner_kernel
def _keep(
    climbs: Climbs, job: int, lane: int, path: _Path, slopes: Floats, voltage: Floats
) -> None:
    for entry in range(len(path.best)):
        climbs.shares[job, entry] = path.best[entry, lane] = path.trial[entry, lane]
        path.slopes[entry, lane] = slopes[entry, lane] * path.width[entry, lane]
    for entry in range(climbs.slopes.shape[1]):
        climbs.slopes[job, entry] = slopes[entry, lane]
    for port in range(climbs.voltage.shape[1]):
        climbs.voltage[job, port] = complex(voltage[port, 0, lane], voltage[port, 1, lane])


@inner_kernel
def _step(path: _Path, state: Floats) -> None:
    """Towards the largest `slopes . step - (bend . step)**2 / (2 * curvature)`, by its dual."""
    curvature, stride, size = get(state, 1), get(state, 2), len(path.best)
    most, is_bent = spread(0.0), False
    for entry in range(size):
        bend = get(path.bend, entry)
        most += if_positive(bend, bend, 0 - bend)
    for lane in range(LANES):
        is_bent |= state[1, lane] > 0
    most = if_positive(curvature, most / curvature, 0.0)
    least = 0 - most
    for _ in range(_BISECTIONS if is_bent else 0):
        tilt = (least + most) * 0.5
        excess = _bent(path, tilt) - tilt * curvature
        least, most = if_positive(excess, tilt, least), if_positive(excess, most, tilt)
    over, under = _bent(path, least), _bent(path, most)
    share = if_positive(over - under, (most * curvature - under) / (over - under), 0.0)
    share = if_positive(share, if_positive(share - 1, 1.0, share), 0.0)
    promise = -0.5 * most * most * curvature
    for entry in range(size):
        step = _move(path, entry, most)
        step += share * (_move(path, entry, least) - step)
        promise += get(path.slopes, entry) * step
        put(path.trial, entry, get(path.best, entry) + stride * step)
    put(state, 3, promise * stride)


@inner_kernel
def _move(path: _Path, entry: int, tilt: Floats) -> Floats:
    """To the end that the entry's tilted slope favours."""
    slope, at = get(path.slopes, entry) - tilt * get(path.bend, entry), get(path.best, entry)
    move: Floats = if_positive(slope, 1 - at, if_positive(0 - slope, 0 - at, 0.0))
    return move


@inner_kernel
def _bent(path: _Path, tilt: Floats) -> Floats:
    bent: Floats = spread(0.0)
    for entry in range(len(path.best)):
        bent += get(path.bend, entry) * _move(path, entry, tilt)
    return bent
