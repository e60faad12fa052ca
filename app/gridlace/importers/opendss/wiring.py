"""Which phase each node is on. A node's number is only a label, which a line may change."""

from collections import defaultdict

from gridlace.importers.model import Network
from gridlace.importers.opendss.elements import EARTH, Circuit, Element, Node, is_phase
from gridlace.importers.opendss.script.syntax import Parameter
from gridlace.importers.report import Report

_NEUTRAL = 4
_PHASE_NODES = [1, 2, 3]


def label_nodes(circuit: Circuit, network: Network, report: Report) -> None:
    """From here on, the circuit's elements give each node the number of the phase that feeds it."""
    wires = _wires(circuit)
    labels: dict[Node, int] = {}
    for source in circuit.elements("vsource"):
        for number in filter(is_phase, source.nodes[0]):
            _spread((source.buses[0], number), number, wires, labels)
    pending = circuit.elements("transformer")
    while pending != (waiting := [e for e in pending if not _passed_on(circuit, e, wires, labels)]):
        pending = waiting
    for node in wires:
        if not is_phase(node[1]):
            _spread(node, _NEUTRAL, wires, labels)
    fed_buses = {bus for (bus, _), label in labels.items() if is_phase(label)}
    dead = dict(labels)
    for node in wires:
        if node[0] in fed_buses and is_phase(node[1]) and node not in dead:
            circuit.floating.append(node)
            _spread(node, EARTH, wires, dead)
    circuit.labels = _changed(labels, circuit.node_list(), network, report)


def earth_floating(circuit: Circuit) -> None:
    """Beside live conductors, their voltage is mostly rounding, on which OpenDSS never converges.

    One earth on each carries no current.
    """
    for at, (bus, node) in enumerate(circuit.floating):
        wiring = Parameter("bus1", f"{bus}.{node}", '"')
        circuit.engine.Text.Command(f"new reactor.gridlace_earth_{at} {wiring} phases=1 r=1e3 x=0")
    if circuit.floating:
        circuit.rebuild()


def _passed_on(
    circuit: Circuit, transformer: Element, wires: dict[Node, list[Node]], labels: dict[Node, int]
) -> bool:
    """Labels what it feeds, if it is fed itself."""
    windings, is_plain = _windings(transformer), _is_plain(transformer)
    if is_plain:
        fed = [each for each in windings if _is_fed(each, labels)]
    else:
        fed = [each for each in windings if any(node in labels for node in each)]
    if not fed or not transformer.closed_conductors():
        return False
    circuit.fed_buses[transformer.name] = fed_bus = fed[0][0][0]
    for other in (each for each in windings if each[0][0] != fed_bus):
        phases = numbers = [node for _, node in other]
        if is_plain:
            phases = [labels[each] for each in fed[0]]
            # Its own numbers stay, if its phases follow each other in their order.
            keeps = sorted(numbers) == _PHASE_NODES and _is_even(numbers) == _is_even(phases)
            phases = numbers if keeps else phases
        for node, label in zip(other, phases, strict=True):
            if is_phase(label):
                _spread(node, label, wires, labels)
    return True


def _wires(circuit: Circuit) -> dict[Node, list[Node]]:
    """Each node's neighbours along closed conductors."""
    wires: dict[Node, list[Node]] = defaultdict(list)
    for element in circuit.elements("line", "reactor", "capacitor"):
        if not element.is_shunt:
            (start_bus, end_bus), (starts, ends) = element.buses, element.nodes
            for at in element.closed_conductors():
                wires[start_bus, starts[at]].append((end_bus, ends[at]))
                wires[end_bus, ends[at]].append((start_bus, starts[at]))
    return dict(wires)


def _spread(
    first: Node, label: int, wires: dict[Node, list[Node]], labels: dict[Node, int]
) -> None:
    pending = [first]
    for node in pending:
        if node not in labels and (node[1] != EARTH or (node is first and label == _NEUTRAL)):
            labels[node] = label
            pending += wires.get(node, ())


def _is_plain(transformer: Element) -> bool:
    closed = transformer.closed_conductors()
    return transformer.phase_count == 3 and len(transformer.buses) == 2 and closed[:3] == [0, 1, 2]


def _windings(transformer: Element) -> list[list[Node]]:
    ends = zip(transformer.buses, transformer.nodes, strict=True)
    return [[(bus, node) for node in nodes[:3]] for bus, nodes in ends]


def _is_fed(winding: list[Node], labels: dict[Node, int]) -> bool:
    return sorted(labels.get(each, 0) for each in winding) == _PHASE_NODES


def _is_even(order: list[int]) -> bool:
    return (order[1] - order[0]) % 3 == 1


def _changed(
    labels: dict[Node, int], nodes: list[Node], network: Network, report: Report
) -> dict[Node, int]:
    at_bus: dict[str, list[int]] = defaultdict(list)
    for bus, node in nodes:
        at_bus[bus].append(node)
    changed: dict[Node, int] = {}
    for bus, numbers in at_bus.items():
        fed = {node: labels[bus, node] for node in numbers if (bus, node) in labels}
        phases = [label for label in fed.values() if is_phase(label)]
        if len(set(phases)) < len(phases):
            network.add_obstacle("two wires of one phase at a bus", bus, [bus])
        moved = {node: label for node, label in fed.items() if min(node, _NEUTRAL) != label}
        if moved:
            report.add("kept", "each node on the phase that feeds it, whatever its number, at", bus)
        # A node that nothing feeds must not pass for one that has taken its number.
        free = [
            each
            for each in _PHASE_NODES
            if each not in phases and each not in set(numbers) - set(fed)
        ]
        for node in numbers:
            if node not in fed and node in phases and free:
                moved[node] = free.pop()
        changed |= {(bus, node): label for node, label in moved.items()}
    return changed
