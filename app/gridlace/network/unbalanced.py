"""Compiles an unbalanced feeder to the matrices between its ports and probes."""

from collections.abc import Iterable, Iterator
from typing import cast

import numpy as np

from gridlace.network.conductors import ConductorSystem, Reading, Terminal, impedance_matrix_ohm
from gridlace.network.documents.feeder import Feeder, Line, legs
from gridlace.network.documents.topology import Topology, build_topology
from gridlace.network.documents.wiring import CONDUCTORS, conductors_at_nodes
from gridlace.network.folding import build_folds, series_runs, spans_of
from gridlace.network.grid import Folds, Grid, Phase, Probe, sorted_connections
from gridlace.network.kernels import Phasors
from gridlace.network.power_flow import Circuit
from gridlace.network.sweeps import build_sweep

# A response this small is the solver's rounding, and would charge a limit for a stranger's use.
_NOISE_OHM_OR_A = 1e-9


def compile_unbalanced(feeder: Feeder) -> Grid:
    topology = build_topology(feeder)
    connections = sorted_connections(feeder)
    taps = [
        (index, (topology.index_of[connection.node], leg), 1 / len(legs(connection)))
        for index, connection in enumerate(connections)
        for leg in legs(connection)
    ]
    ports = ports_of(feeder, topology)
    port_index = {port: index for index, port in enumerate(ports)}
    impedance_ohm = np.zeros((len(topology.nodes), 4, 4), np.complex128)
    for node, positions in enumerate(topology.feeding_lines[1:], start=1):
        matrices = [impedance_matrix_ohm(feeder.lines[position]) for position in positions]
        impedance_ohm[node] = sum(matrices) / len(matrices) ** 2
    runs = runs_of(feeder, topology)
    spans = spans_of(topology, runs, impedance_ohm)
    probes, port_impedance, transfer, folds = _matrices(
        feeder, topology, ports, runs, spans, impedance_ohm
    )
    line_impedance = impedance_ohm * (1000 / feeder.nominal_phase_voltage_v**2)

    own_impedance = np.zeros(len(connections))
    for index, port, share in taps:
        at = port_index[port]
        own_impedance[index] = max(own_impedance[index], share * abs(port_impedance[at, at]))

    source = feeder.source
    heading_of = {leg: source.heading(leg) for leg in {*source.phases, *(leg for _, leg in ports)}}
    heading_of["n"] = heading_of[min(source.phases)]
    headings = np.array([heading_of[str(probe.phase)] for probe in probes])
    circuit = Circuit(
        port_no_load=np.array([heading_of[leg] for _, leg in ports], np.complex128),
        probe_no_load=headings * [probe.kind == "voltage" for probe in probes],
        tap_connection=np.array([index for index, _, _ in taps], np.int64),
        tap_port=np.array([port_index[port] for _, port, _ in taps], np.int64),
        tap_share=np.array([share for _, _, share in taps], np.float64),
        path_impedance=own_impedance,
        parent=np.empty(0, np.int64),
        line_impedance=np.empty(0, np.complex128),
        port_impedance=np.array([port_impedance.real, port_impedance.imag, abs(port_impedance)]),
        transfer=transfer,
        sweep=build_sweep(source, topology.parent, runs, ports, line_impedance, port_impedance),
    )
    path_ohm = impedance_ohm.real.diagonal(axis1=1, axis2=2).max(axis=1)
    for node in range(1, len(path_ohm)):
        path_ohm[node] += path_ohm[topology.parent[node]]
    nodes = [topology.index_of[connection.node] for connection in connections]
    return Grid(feeder, connections, circuit, probes, headings, path_ohm[nodes], folds)


def runs_of(feeder: Feeder, topology: Topology) -> list[list[int]]:
    """The chains of nodes whose feeding lines carry one current."""
    present = conductors_at_nodes(feeder, topology)
    tapped = [each.node for each in feeder.connections] + [each.node for each in feeder.earths]
    breaks = {
        node
        for node, positions in enumerate(topology.feeding_lines)
        # The source has no limit of its own to cover the node next to it.
        if topology.parent[node] == 0
        or len(positions) > 1
        or present[node] != present[topology.parent[node]]
    }
    return series_runs(topology, {topology.index_of[name] for name in tapped}, breaks)


def all_voltages_pu(
    feeder: Feeder, port_current: Phasors, source_voltage_pu: float
) -> dict[tuple[str, str | None], float]:
    """By node and leg, parents first, and the folded nodes too."""
    topology = build_topology(feeder)
    system, present = ConductorSystem(feeder, topology), conductors_at_nodes(feeder, topology)
    ports = ports_of(feeder, topology)
    places = list(_banded(range(len(present)), present, ports))
    readings = [system.across(*place) for place in places]
    at_rest = {
        leg: feeder.source.heading(leg) * source_voltage_pu for leg in {p[1] for p in places}
    }
    drawn = port_current[:, None] * 1000 / feeder.nominal_phase_voltage_v**2
    changes = system.responses(readings, ports, drawn).ravel().tolist()
    return {
        (topology.nodes[node], leg): abs(at_rest[leg] + change)
        for (node, leg), change in zip(places, changes, strict=True)
    }


def ports_of(feeder: Feeder, topology: Topology) -> list[Terminal]:
    """The nodes and legs at which power is drawn, in the circuit's order."""
    index_of = topology.index_of
    return sorted({(index_of[each.node], leg) for each in feeder.connections for leg in legs(each)})


def _banded(
    nodes: Iterable[int], present: list[set[str]], ports: list[Terminal]
) -> Iterator[Terminal]:
    """Each phase to neutral, and the voltages between phases that a connection there uses."""
    drawn = set(ports)
    for node in nodes:
        yield from ((node, phase) for phase in sorted(present[node] - {"n"}))
        yield from ((node, leg) for leg in ("ab", "bc", "ca") if (node, leg) in drawn)


def _matrices(
    feeder: Feeder,
    topology: Topology,
    ports: list[Terminal],
    runs: list[list[int]],
    spans: list[list[int]],
    impedance_ohm: Phasors,
) -> tuple[list[Probe], Phasors, Phasors, Folds | None]:
    """The probes, voltages first, with the port impedances and the transfer matrix."""
    present = conductors_at_nodes(feeder, topology)
    system = ConductorSystem(feeder, topology)
    voltages = [
        (
            Probe("voltage", topology.nodes[node], node, cast(Phase, leg), 0.0),
            system.across(node, leg),
        )
        for node, leg in _banded((span[-1] for span in spans), present, ports)
    ]
    currents = [each for run in runs for each in _currents(feeder, topology, system, run)]
    port_readings = [system.across(*port) for port in ports]
    readings = port_readings + [reading for _, reading in voltages + currents]
    folded = [span for span in spans if len(span) > 1]
    carried = [
        system.line_current(topology.feeding_lines[span[0]][0], each)
        if each in present[span[0]]
        else []
        for span in folded
        for each in CONDUCTORS
    ]
    responses = system.responses(readings + carried, ports, np.eye(len(ports), dtype=np.complex128))
    responses, span_currents = responses[: len(readings)], np.abs(responses[len(readings) :])
    responses[np.abs(responses) < _NOISE_OHM_OR_A] = 0
    responses[: len(ports) + len(voltages)] *= 1000 / feeder.nominal_phase_voltage_v**2

    probes = [probe for probe, _ in voltages + currents]
    transfer = responses[len(ports) :]
    kept = np.count_nonzero(transfer, axis=1) > 0
    kept[: len(voltages)] = True
    heads, head_rows = zip(*_heads(feeder, ports), strict=True)
    probes = [probe for probe, keep in zip(probes, kept, strict=True) if keep] + list(heads)
    impedance = impedance_ohm * (1000 / feeder.nominal_phase_voltage_v**2)
    folds = build_folds(topology, folded, impedance, span_currents, probes) if folded else None
    return probes, -responses[: len(ports)], np.vstack([transfer[kept], *head_rows]), folds


def _currents(
    feeder: Feeder, topology: Topology, system: ConductorSystem, run: list[int]
) -> Iterator[tuple[Probe, Reading]]:
    """Each conductor where it is weakest in a run, or in each of several parallel lines."""
    node_fed = {position: node for node in run for position in topology.feeding_lines[node]}
    for conductor in "abcn":
        rated = sorted(
            (ampacity_a, feeder.lines[at].name, at)
            for at in node_fed
            if (ampacity_a := feeder.lines[at].ampacity_of(conductor))
        )
        for ampacity_a, _, position in rated if len(run) == 1 else rated[:1]:
            line, rating_kva = (
                feeder.lines[position],
                ampacity_a * feeder.nominal_phase_voltage_v / 1000,
            )
            # How lines without impedance split a current is unknown, so each must bear all of it.
            sharing = [position]
            if len(run) == 1 and _is_link(line, conductor):
                sharing = [at for at in node_fed if _is_link(feeder.lines[at], conductor)]
            reading = [term for at in sharing for term in system.line_current(at, conductor)]
            yield (
                Probe("line", line.name, node_fed[position], cast(Phase, conductor), rating_kva),
                reading,
            )


def _is_link(line: Line, conductor: str) -> bool:
    return conductor in (line.conductors or "abc") and not impedance_matrix_ohm(line).any()


def _heads(feeder: Feeder, ports: list[Terminal]) -> Iterator[tuple[Probe, Phasors]]:
    """Each phase of the source: through its lines, and with any connection on the source node."""
    source = feeder.source
    rating_kva = source.rating_kva / len(source.phases)
    weights = [source.weights(leg) for _, leg in ports]
    is_beyond = np.array([node > 0 for node, _ in ports], np.bool_)
    for phase in sorted(source.phases):
        probe = Probe("transformer", source.node, 0, cast(Phase, phase), rating_kva)
        row = np.array([each.get(phase, 0) for each in weights], np.complex128)
        yield probe, row * is_beyond
        if row[~is_beyond].any():
            yield probe, row
