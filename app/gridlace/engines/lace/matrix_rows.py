"""The rows of an unbalanced feeder, and LACE on them.

A kW at a connection moves a limit by its *sensitivity*. A positive one is charged to the import
envelope and a negative one to the export envelope, so that every use of both is covered. The
matrix of charges has one line per envelope, imports first.
"""

import numpy as np

from gridlace.engines.lace.tree_rows import FULL_KW
from gridlace.engines.limits import HIGH_VOLTAGE, LOW_VOLTAGE, Limits
from gridlace.network.kernels import Floats, Ints, Phasors, inner_kernel, kernel
from gridlace.network.power_flow import Circuit

_NOTHING_KW = 1e-9
# An effect at right angles to its limit, to within rounding, is no effect.
_COSINE_MIN = 1e-6
_BLOCK = 64


def probe_effects(circuit: Circuit, connection_count: int) -> Phasors:
    """What a kW at each connection adds to each probe, with no load on the feeder."""
    effects = np.zeros((connection_count, len(circuit.probe_no_load)), np.complex128)
    per_tap = circuit.tap_share * circuit.port_no_load[circuit.tap_port]
    for connection, port, current in zip(
        circuit.tap_connection, circuit.tap_port, per_tap, strict=True
    ):
        effects[connection] += current * circuit.transfer[:, port]
    return effects


def charge_matrix(effects: Phasors, limits: Limits) -> Floats:
    row_unit = np.select([limits.kind == LOW_VOLTAGE, limits.kind == HIGH_VOLTAGE], [-2, 2], 1)
    seen = effects[:, limits.probe] * (limits.heading.conj() * row_unit)
    sensitivity = np.where(np.abs(seen.real) > _COSINE_MIN * np.abs(seen), seen.real, 0.0)
    return np.ascontiguousarray(np.maximum([*sensitivity, *-sensitivity], 0)).reshape(
        2 * len(effects), len(limits.probe)
    )


@inner_kernel
def _add(total: Floats, line: Floats, times: float) -> None:
    for row in range(len(total)):
        total[row] += times * line[row]


@kernel
def charges(matrix: Floats, envelopes_kw: Floats) -> Floats:
    taken = np.zeros(matrix.shape[1])
    for envelope, size_kw in enumerate(envelopes_kw):
        if size_kw > 0:
            _add(taken, matrix[envelope], size_kw)
    return taken


@inner_kernel
def _block_end(line: Floats, remaining: Floats, size_kw: float, first: int) -> int:
    """The end of the block of rows from `first`, or `first` if this much fills none of them.

    That is the usual case, and is found in vector registers.
    """
    charge, left, count = line[first : first + _BLOCK], remaining[first : first + _BLOCK], 0
    for row in range(len(charge)):
        count += (left[row] <= size_kw * charge[row]) & (charge[row] > 0)
    return first + len(charge) if count else first


@inner_kernel
def _solo_kw(line: Floats, remaining: Floats, likely: int) -> tuple[float, int]:
    """The most that an envelope can take on its own, and the row that stops it."""
    solo_kw = remaining[likely] / line[likely] if line[likely] > 0 else np.inf
    for first in range(0, len(line), _BLOCK):
        for row in range(first, _block_end(line, remaining, solo_kw, first)):
            if remaining[row] < solo_kw * line[row] and line[row] > 0:
                solo_kw, likely = remaining[row] / line[row], row
    return solo_kw, likely


@kernel
def greedy(
    matrix: Floats, limits: Limits, by_rank: Ints, headroom: Floats, bound_kw: Floats
) -> Floats:
    """Algorithm 1 over both directions at once: the largest solo value by voltage goes first."""
    remaining, spare_voltage = headroom.copy(), headroom.copy()
    for row, kind in enumerate(limits.kind):
        if kind > HIGH_VOLTAGE:
            spare_voltage[row] = np.inf
    granted_kw, solo_kw = np.zeros(len(bound_kw)), np.where(bound_kw > 0, np.inf, 0.0)
    fresh, stopper = np.zeros(len(bound_kw), np.bool_), np.zeros(len(bound_kw), np.int64)
    last_stopper = 0
    while True:
        # Solo values only fall, so only the largest needs bringing up to date.
        best, best_kw = -1, _NOTHING_KW
        for envelope in by_rank:
            if solo_kw[envelope] > best_kw:
                best, best_kw = envelope, solo_kw[envelope]
        if best < 0:
            return granted_kw
        if not fresh[best]:
            solo_kw[best], stopper[best] = _solo_kw(matrix[best], spare_voltage, stopper[best])
            fresh[best] = True
            continue
        solo_kw[best] = 0.0
        room_kw, last_stopper = _solo_kw(matrix[best], remaining, last_stopper)
        granted_kw[best] = max(min(bound_kw[best], room_kw), 0.0)
        if granted_kw[best] > 0:
            _add(remaining, matrix[best], -granted_kw[best])
            _add(spare_voltage, matrix[best], -granted_kw[best])
            fresh[:] = False
            # The row that stopped each before spares most of them a look at all the rows.
            for envelope in range(len(stopper)):
                charge = matrix[envelope, stopper[envelope]] if solo_kw[envelope] > 0 else 0.0
                if charge > 0:
                    solo_kw[envelope] = min(
                        solo_kw[envelope], spare_voltage[stopper[envelope]] / charge
                    )


@kernel
def fill(matrix: Floats, headroom: Floats, bound_kw: Floats, weight: Floats) -> Floats:
    """Progressive filling: all rise at their weight's pace until a row that charges them fills."""
    remaining, pace = headroom.copy(), weight.copy()
    granted_kw = np.zeros(len(bound_kw))
    while True:
        rate = charges(matrix, pace)
        step, full_row = np.inf, -1
        for row in range(len(rate)):
            if rate[row] > 0 and remaining[row] < step * rate[row]:
                step, full_row = max(remaining[row], 0.0) / rate[row], row
        if full_row >= 0:
            _add(remaining, rate, -step)
        overshot = False
        for envelope in range(len(pace)):
            if pace[envelope] > 0:
                granted_kw[envelope] += pace[envelope] * step
                over_kw = granted_kw[envelope] - bound_kw[envelope]
                if over_kw >= 0:
                    granted_kw[envelope], pace[envelope], overshot = bound_kw[envelope], 0.0, True
                    if full_row >= 0:
                        _add(remaining, matrix[envelope], over_kw)
        if full_row < 0:
            return granted_kw
        # Those who passed their bound gave room back, so then the row may not be full yet.
        for envelope in range(0 if overshot else len(pace)):
            if matrix[envelope, full_row] > 0:
                pace[envelope] = 0.0


@kernel
def tightest_rows(matrix: Floats, limits: Limits, remaining: Floats) -> tuple[Ints, Floats]:
    """For each envelope, the row that lets it add least; among full rows, the one it loads most."""
    rows, room_kw = np.zeros(len(matrix), np.int64), np.empty(len(matrix))
    likely = 0
    for envelope, line in enumerate(matrix):
        solo_kw, likely = _solo_kw(line, remaining, likely)
        room_kw[envelope] = max(solo_kw, FULL_KW)
        least_kw, heaviest = room_kw[envelope] * (1 + 1e-9), 0.0
        for first in range(0, len(line), _BLOCK):
            for row in range(first, _block_end(line, remaining, least_kw, first)):
                charge = line[row]
                if remaining[row] <= least_kw * charge and charge > heaviest * limits.scale[row]:
                    rows[envelope], heaviest = row, charge / limits.scale[row]
    return rows, room_kw
