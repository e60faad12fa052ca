"""The power flow and its adjoint, as in `power_flow.py`, for a different use in each lane."""

from typing import NamedTuple

import numpy as np

from gridlace.network.kernels import Flags, Floats, inner_kernel, nested_kernel
from gridlace.network.lanes import LANES, conjugate, get, if_positive, put, real, spread, zero_lanes
from gridlace.network.power_flow import Circuit, Sweep

# As near to voltage collapse as the single power flow goes, at these looser tolerances.
_ITERATIONS_MAX = 60
# Of the largest weight. Slopes only choose a direction.
ADJOINT_TOLERANCE = 3e-4


class Flows(NamedTuple):
    """Complex lanes by port. The last solution is where the next starts."""

    power: Floats
    voltage: Floats
    current: Floats
    # What a unit current adds to the lane's probe, and the same with all that it then causes.
    row: Floats
    adjoint: Floats
    gain: Floats
    feedback: Floats
    # By conductor. Without a sweep, the drops are by port.
    carried: Floats
    drop: Floats
    moving: Floats


@nested_kernel
def new_flows(circuit: Circuit) -> tuple[Sweep, Flows]:
    ports, sweep = len(circuit.port_no_load), circuit.sweep
    if not len(sweep.parent):
        sweep = Sweep(
            sweep.parent, np.arange(ports), sweep.pairs, sweep.impedance, sweep.size, sweep.leak
        )
    count = max(ports, len(sweep.parent))
    a = zero_lanes(14 * ports).reshape(7, ports, 2, LANES)
    b = zero_lanes(4 * count).reshape(2, count, 2, LANES)
    return sweep, Flows(a[0], a[1], a[2], a[3], a[4], a[5], a[6], b[0], b[1], np.zeros((1, LANES)))


@inner_kernel
def _drop(matrix: Floats, sweep: Sweep, current: Floats, carried: Floats, drop: Floats) -> None:
    parent, pairs, pair = sweep.parent, sweep.pairs, 0
    for row in range(0 if len(parent) else len(current)):
        resistive = reactive = spread(0j)
        for port in range(len(current)):
            resistive += matrix[0, row, port] * get(current, port)
            reactive += matrix[1, row, port] * get(current, port)
        put(drop, row, resistive + 1j * reactive)
    if not len(parent):
        return
    for conductor in range(len(parent)):
        put(carried, conductor, 0j)
    for port, conductor in enumerate(sweep.of_port):
        put(carried, conductor, get(current, port))
    for conductor in range(len(parent) - 1, 0, -1):
        above = parent[np.uint64(conductor)]
        put(carried, above, get(carried, above) + get(carried, conductor))
    for conductor in range(len(parent)):
        total = get(drop, parent[np.uint64(conductor)]) if conductor else spread(0j)
        while pair < len(pairs) and pairs[np.uint64(pair), 0] == conductor:
            total += sweep.impedance[np.uint64(pair)] * get(carried, pairs[np.uint64(pair), 1])
            pair += 1
        put(drop, conductor, total)
    for earth in range(len(sweep.leak)):
        leaked = spread(0j)
        for port in range(len(current)):
            leaked += sweep.leak[earth, port] * get(current, port)
        for port, conductor in enumerate(sweep.of_port):
            put(drop, conductor, get(drop, conductor) + sweep.leak[earth, port] * leaked)


@inner_kernel
def _any_moving(flows: Flows, is_busy: Flags) -> bool:
    moving = False
    for lane in range(LANES):
        moving |= is_busy[lane] and flows.moving[0, lane] > 0
    return moving


@inner_kernel
def solve_lanes(
    circuit: Circuit,
    sweep: Sweep,
    use: Floats,
    reactive_kvar: Floats,
    tolerance_pu: float,
    is_busy: Flags,
    flows: Flows,
) -> bool:
    """False if a busy lane has no solution. Voltages are one iteration ahead of currents."""
    power, voltage, current, source = (
        flows.power,
        flows.voltage,
        flows.current,
        get(use, len(use) - 1),
    )
    for port in range(len(power)):
        put(power, port, 0j)
    for tap, port in enumerate(circuit.tap_port):
        entry = circuit.tap_connection[tap]
        drawn = get(use, entry) + complex(0, reactive_kvar[entry])
        put(power, port, get(power, port) + circuit.tap_share[tap] * drawn)
    for iteration in range(2 * _ITERATIONS_MAX):
        for port, no_load in enumerate(circuit.port_no_load):
            # The last solution may have been a poor start: try once more from no load.
            at = no_load * source if iteration == _ITERATIONS_MAX else get(voltage, port)
            put(current, port, conjugate(get(power, port)) * at * (1 / real(at * conjugate(at))))
        _drop(circuit.port_impedance, sweep, current, flows.carried, flows.drop)
        moving = spread(0.0)
        for port, no_load in enumerate(circuit.port_no_load):
            updated = no_load * source - get(flows.drop, sweep.of_port[port])
            change = updated - get(voltage, port)
            moving += if_positive(tolerance_pu**2 - real(change * conjugate(change)), 0.0, 1.0)
            put(voltage, port, updated)
        put(flows.moving, 0, moving)
        if not _any_moving(flows, is_busy):
            return True
    return False


@inner_kernel
def slopes_in_lanes(
    circuit: Circuit,
    sweep: Sweep,
    flows: Flows,
    turn: Floats,
    tolerance: Floats,
    is_busy: Flags,
    slopes: Floats,
) -> None:
    """The slope of Re(turn * row . current) by each entry of the use.

    One more row of `slopes` gets what the iterations that were not made would add to that value.
    """
    adjoint, gain, feedback = flows.adjoint, flows.gain, flows.feedback
    for port in range(len(gain)):
        at = get(flows.voltage, port)
        put(gain, port, conjugate(get(flows.current, port) * at) * (1 / real(at * conjugate(at))))
        put(feedback, port, get(gain, port) * conjugate(get(adjoint, port)))
    for _ in range(_ITERATIONS_MAX):
        _drop(circuit.port_impedance, sweep, feedback, flows.carried, flows.drop)
        moving = spread(0.0)
        for port, conductor in enumerate(sweep.of_port):
            updated = get(turn, 0) * get(flows.row, port) + get(flows.drop, conductor)
            change = updated - get(adjoint, port)
            moving += if_positive(real(change * conjugate(change)) - get(tolerance, 0), 1.0, 0.0)
            put(adjoint, port, updated)
            put(feedback, port, get(gain, port) * conjugate(updated))
        put(flows.moving, 0, moving)
        if not _any_moving(flows, is_busy):
            break
    by_source = rest = spread(0.0)
    for port, no_load in enumerate(circuit.port_no_load):
        at = get(flows.voltage, port)
        effect = get(adjoint, port) * at * (1 / real(at * conjugate(at)))
        rest += real(effect * conjugate(get(flows.power, port)))
        rest -= real(get(adjoint, port) * get(flows.current, port))
        by_source -= real(get(feedback, port) * no_load)
        put(feedback, port, effect)
    for entry in range(len(slopes)):
        put(slopes, entry, 0.0)
    for tap, port in enumerate(circuit.tap_port):
        entry = circuit.tap_connection[tap]
        put(slopes, entry, get(slopes, entry) + circuit.tap_share[tap] * real(get(feedback, port)))
    put(slopes, len(slopes) - 2, by_source)
    put(slopes, len(slopes) - 1, rest)
