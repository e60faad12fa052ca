"""Single-phase services that share a bus's name, and nothing else, get buses of their own.

Each is then a feeder with its own rating and source voltage. The new bus is named as OpenDSS
names its node, such as `x_58446.2`.
"""

from collections import Counter, defaultdict

from gridlace.importers.model import Network
from gridlace.importers.opendss.devices import KINDS
from gridlace.importers.opendss.elements import EARTH, Circuit, Node
from gridlace.importers.report import Report

_LOW_VOLTAGE_MAX_KV = 1.0


def separate_services(circuit: Circuit, network: Network, report: Report) -> None:
    outlets = _outlets(circuit)
    counts = Counter(bus for bus, _ in outlets)
    if not (outlets := [each for each in outlets if counts[each[0]] > 1]):
        return
    joined = _joined(circuit, network)
    services = {frozenset(_reached(outlet, joined)) for outlet in outlets}
    sharers = Counter(bus for service in services for bus in {bus for bus, _ in service})
    for service in services:
        for bus, node in service:
            if sharers[bus] > 1:
                name = f"{bus}.{min(own for other, own in service if other == bus)}"
                circuit.buses[bus, node] = name
                circuit.labels[name, node] = circuit.labels.get((bus, node), node)
    for bus in sorted(bus for bus, count in counts.items() if min(count, sharers[bus]) > 1):
        report.add("kept", "a feeder for each of the unconnected single-phase services at", bus)


def _outlets(circuit: Circuit) -> list[Node]:
    """A node on the low-voltage side of each single-phase transformer."""
    found = []
    for element in circuit.elements("transformer"):
        if element.phase_count == 1:
            circuit.engine.Transformers.Name(element.name)
            for at, (bus, numbers) in enumerate(zip(element.buses, element.numbers, strict=True)):
                circuit.engine.Transformers.Wdg(at + 1)
                if circuit.engine.Transformers.kV() <= _LOW_VOLTAGE_MAX_KV and any(numbers):
                    found.append((bus, max(numbers)))
                    break
    return found


def _joined(circuit: Circuit, network: Network) -> dict[Node, list[Node]]:
    """The nodes that share an element with each, or for a transformer, one of its sides."""
    groups: dict[tuple[str, str], list[Node]] = defaultdict(list)
    for element in circuit.elements(
        "line", "reactor", "capacitor", "transformer", "vsource", *KINDS
    ):
        for bus, numbers in zip(element.buses, element.numbers, strict=True):
            side = bus if element.kind == "transformer" else ""
            groups[element.full_name, side] += [(bus, each) for each in numbers if each != EARTH]
    # What cannot be represented is only known by its buses.
    obstructed = {bus for each in network.obstacles for bus in each.buses}
    for node in circuit.node_list():
        groups["", node[0]] += [node] * (node[0] in obstructed)
    joined: dict[Node, list[Node]] = defaultdict(list)
    for group in groups.values():
        for node in group:
            joined[node] += group
    return joined


def _reached(first: Node, joined: dict[Node, list[Node]]) -> set[Node]:
    pending, seen = [first], {first}
    for node in pending:
        pending += (fresh := set(joined[node]) - seen)
        seen |= fresh
    return seen
