"""AC power flow with constant-power loads, and its adjoint, for every model.

Voltages are per unit, powers are in kW and kvar, and a current is the kVA that it carries at
nominal voltage. Loads draw their current at *ports*; *probes* are the voltages and currents that
have a limit. Both are linear in the port currents. A *use* is each connection's active power, with
the source voltage as its last entry.
"""

import math
from typing import NamedTuple, TypeVar

import numpy as np

from gridlace.network.kernels import (
    Floats,
    Ints,
    Phasors,
    inner_kernel,
    kernel,
    nested_kernel,
    vector_kernel,
)

_Array = TypeVar("_Array", Floats, Phasors)

_VOLTAGE_TOLERANCE_PU = 1e-8
# An adjoint's residual enters the bounds, so it needs far fewer digits than a voltage.
_ADJOINT_TOLERANCE = 2e-4
# Convergence slows near voltage collapse, so this also keeps envelopes a margin away from that.
_ITERATIONS_MAX = 80


class Sweep(NamedTuple):
    """The port impedances as a tree of conductors, parents first; empty if they are no tree's.

    Conductor 0 stands for the source.
    """

    parent: Ints
    of_port: Ints
    # Pairs of conductors, in order, and how far the second's current lowers the first's voltage.
    pairs: Ints
    impedance: Phasors
    # What the pair adds to the magnitude of its path's impedance.
    size: Floats
    # Earths let current leave the tree, which adds `leak.T @ leak` to the port impedances.
    leak: Phasors = np.empty((0, 0), np.complex128)


NO_SWEEP = Sweep(
    np.empty(0, np.int64),
    np.empty(0, np.int64),
    np.empty((0, 2), np.int64),
    np.empty(0, np.complex128),
    np.empty(0),
)


class Circuit(NamedTuple):
    """Either a tree or a pair of matrices; the other form's arrays are empty."""

    port_no_load: Phasors
    probe_no_load: Phasors
    # A tap is the share of one connection's power that one port carries.
    tap_connection: Ints
    tap_port: Ints
    tap_share: Floats
    # By connection: how far a kW of its own moves its voltage, in any direction.
    path_impedance: Floats
    # Tree: the ports are the nodes, parents first; the probes are their voltages, then the
    # currents of the lines that feed them.
    parent: Ints
    line_impedance: Phasors
    # Matrices: the symmetric port impedances (resistance, reactance, magnitude); probes by ports.
    port_impedance: Floats
    transfer: Phasors
    sweep: Sweep


class Flow(NamedTuple):
    """A solution at the ports. Its voltages are where the next solve starts."""

    power: Phasors
    voltage: Phasors
    current: Phasors
    scratch: Phasors


@kernel
def new_flow(circuit: Circuit) -> Flow:
    flat = circuit.port_no_load
    return Flow(flat.copy(), flat.copy(), flat.copy(), flat.copy())


@inner_kernel
def squared(phasor: complex) -> float:
    return phasor.real * phasor.real + phasor.imag * phasor.imag


@inner_kernel
def magnitude(phasor: complex) -> float:
    # abs() guards against overflow, at several times the cost.
    return math.sqrt(squared(phasor))


@inner_kernel
def _drop_down_the_tree(parent: Ints, impedance: Phasors, current: Phasors, drop: Phasors) -> None:
    """Most nodes follow their parent, and then the running sum need not go through memory."""
    drop[:] = 0
    carried = 0j
    for node in range(len(parent) - 1, 0, -1):
        carried += drop[node] + current[node]
        drop[node] = impedance[node] * carried
        if parent[node] != node - 1:
            drop[parent[node]] += carried
            carried = 0j
    drop[0] = carried = 0j
    for node in range(1, len(parent)):
        if parent[node] != node - 1:
            carried = drop[parent[node]]
        carried += drop[node]
        drop[node] = carried


@nested_kernel
def _swept(sweep: Sweep, per_pair: _Array, current: _Array, drop: _Array) -> None:
    """Unsigned indices are spared the check for a negative one, which would double the time."""
    parent, pairs = sweep.parent.view(np.uint64), sweep.pairs.view(np.uint64)
    of_port, work = sweep.of_port.view(np.uint64), np.zeros(2 * len(parent), current.dtype)
    carried, fall = work[: len(parent)], work[len(parent) :]
    for port in range(len(of_port)):
        carried[of_port[port]] = current[port]
    for conductor in range(len(parent) - 1, 0, -1):
        carried[parent[np.uint64(conductor)]] += carried[np.uint64(conductor)]
    for pair in range(len(pairs)):
        fall[pairs[pair, 0]] += per_pair[pair] * carried[pairs[pair, 1]]
    for conductor in range(len(parent)):
        fall[conductor] += fall[parent[conductor]] if conductor else 0.0
    for port in range(len(of_port)):
        drop[port] = fall[of_port[port]]


@vector_kernel
def largest_drop(circuit: Circuit, current: Floats, drop: Floats) -> None:
    """Fills `drop` with the most that currents of these sizes take from each port's voltage."""
    if len(circuit.sweep.parent) and not len(circuit.sweep.leak):
        _swept(circuit.sweep, circuit.sweep.size, current, drop)
        return
    matrix = circuit.port_impedance
    for row in range(len(current)):
        total = 0.0
        for port in range(len(current)):
            total += matrix[2, row, port] * current[port]
        drop[row] = total


@vector_kernel
def voltage_drop(circuit: Circuit, current: Phasors, drop: Phasors) -> None:
    """Fills `drop` with what the port currents take from each port's voltage."""
    ports = len(current)
    parent, impedance = circuit.parent, circuit.line_impedance
    if len(parent):
        _drop_down_the_tree(parent, impedance, current, drop)
        return
    if len(circuit.sweep.parent):
        _swept(circuit.sweep, circuit.sweep.impedance, current, drop)
        for shares in circuit.sweep.leak:
            leaked = weighted_sum(shares, current)
            for port in range(ports):
                drop[port] += shares[port] * leaked
        return
    active, reactive = current.real.copy(), current.imag.copy()
    matrix = circuit.port_impedance
    for row in range(ports):
        real = imaginary = 0.0
        for port in range(ports):
            resistance, reactance = matrix[0, row, port], matrix[1, row, port]
            real += resistance * active[port] - reactance * reactive[port]
            imaginary += resistance * reactive[port] + reactance * active[port]
        drop[row] = complex(real, imaginary)


@kernel
def port_powers(circuit: Circuit, use: Floats, reactive_kvar: Floats, power: Phasors) -> None:
    power[:] = 0
    for tap, connection in enumerate(circuit.tap_connection):
        share = circuit.tap_share[tap]
        power[circuit.tap_port[tap]] += share * complex(use[connection], reactive_kvar[connection])


@kernel
def solve(circuit: Circuit, use: Floats, reactive_kvar: Floats, flow: Flow) -> bool:
    """Fixed-point iteration on the port currents. False if it finds no solution."""
    power, voltage, current, drop = flow
    no_load = circuit.port_no_load
    port_powers(circuit, use, reactive_kvar, power)
    for _ in range(2):
        for _ in range(_ITERATIONS_MAX):
            for port in range(len(power)):
                inverse = 1 / squared(voltage[port])
                current[port] = power[port].conjugate() * voltage[port] * inverse
            voltage_drop(circuit, current, drop)
            moving = 0
            for port in range(len(power)):
                updated = no_load[port] * use[-1] - drop[port]
                # Written so that NaN counts as moving.
                moving += not squared(updated - voltage[port]) < _VOLTAGE_TOLERANCE_PU**2
                voltage[port] = updated
            if not moving:
                return True
        # The last solution may have been a poor start: try once more from no load.
        for port in range(len(power)):
            voltage[port] = no_load[port] * use[-1]
    return False


@vector_kernel
def weighted_sum(weights: Phasors, current: Phasors) -> complex:
    real = imaginary = 0.0
    for port in range(len(current)):
        term = weights[port] * current[port]
        real += term.real
        imaginary += term.imag
    return complex(real, imaginary)


@kernel
def probe_phasors(circuit: Circuit, current: Phasors, source_voltage_pu: float) -> Phasors:
    phasors = np.zeros(len(circuit.probe_no_load), np.complex128)
    nodes = len(circuit.parent)
    if nodes:
        voltage_drop(circuit, current, phasors[:nodes])
        for node in range(nodes - 1, -1, -1):
            phasors[node] = source_voltage_pu - phasors[node]
            phasors[nodes + node] += current[node]
            if node:
                phasors[nodes + circuit.parent[node]] += phasors[nodes + node]
        return phasors
    for probe in range(len(phasors)):
        no_load = circuit.probe_no_load[probe] * source_voltage_pu
        phasors[probe] = no_load + weighted_sum(circuit.transfer[probe], current)
    return phasors


@kernel
def transfer_row(circuit: Circuit, probe: int) -> Phasors:
    """What a unit current at each port adds to one probe."""
    nodes = len(circuit.parent)
    if not nodes:
        matrix_row: Phasors = circuit.transfer[probe]
        return matrix_row
    row = np.zeros(nodes, np.complex128)
    if probe < nodes:
        row[probe] = -1
        voltage_drop(circuit, row.copy(), row)
    else:
        row[probe - nodes] = 1
        for node in range(probe - nodes + 1, nodes):
            row[node] = row[circuit.parent[node]]
    return row


@nested_kernel
def adjoint_of(circuit: Circuit, gain: Phasors, row: Phasors) -> tuple[Phasors, Floats]:
    """Solves `adjoint = row + Z (gain * conj(adjoint))`, and gives the size of its residual."""
    work, left = np.empty((3, len(row)), np.complex128), np.empty(len(row))
    adjoint, feedback, drop, size = work[0], work[1], work[2], 0.0
    for port in range(len(row)):
        adjoint[port], size = row[port], max(size, squared(row[port]))
    for iteration in range(_ITERATIONS_MAX):
        for port in range(len(row)):
            feedback[port] = gain[port] * adjoint[port].conjugate()
        voltage_drop(circuit, feedback, drop)
        moving = 0
        for port in range(len(row)):
            left[port] = squared(row[port] + drop[port] - adjoint[port])
            moving += left[port] > size * _ADJOINT_TOLERANCE**2
        if not moving or iteration == _ITERATIONS_MAX - 1:
            break
        for port in range(len(row)):
            adjoint[port] = row[port] + drop[port]
    for port in range(len(row)):
        left[port] = math.sqrt(left[port])
    return adjoint, left
