"""Lays each feeder of a network out on its nodes: what is drawn there, and what is watched."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal, NamedTuple, cast

from gridlace.network.documents.faults import DocumentError, Fault, quoted
from gridlace.network.documents.feeder import Connection, Downstream, Feeder, Shunt, legs
from gridlace.network.documents.networks import turns_of
from gridlace.network.documents.topology import Topology, build_topology
from gridlace.network.documents.wiring import CONDUCTORS, conductors_at_nodes
from gridlace.network.grid import Phase, Probe, Roster, sorted_connections
from gridlace.network.joint import nodes
from gridlace.network.joint.nodes import Bundle, Node, Pattern, Turns
from gridlace.network.kernels import Phasors

# A source's no-load voltage outside this, in its feeder's per unit, is a slip in the ratio.
_PLAUSIBLE_PU = 0.5, 1.5

# The ids of the feeders above and below a transformer.
Ends = tuple[str | None, str]


class Member(NamedTuple):
    id: str
    roster: Roster
    topology: Topology
    # The position of the feeder above it, or -1.
    above: int
    # Its connections' entries in a use.
    entries: slice
    # The position of its second source node; the nodes of its topology follow.
    first_node: int

    @property
    def inlet(self) -> Ends:
        return self.roster.feeder.upstream, self.id


class Link(NamedTuple):
    """The entries that stand for a downstream feeder, one for each of its phases."""

    above: int
    document: Downstream
    entries: dict[str, int]


class VoltageWatch(NamedTuple):
    probe: Probe
    member: int
    node: Node
    pattern: Pattern
    # The no-load voltage in its feeder's per unit.
    gain: float


class CurrentWatch(NamedTuple):
    probe: Probe
    member: int
    node: Node
    # The share of its rating that an ampere in each conductor takes.
    per_ampere: list[complex]


@dataclass
class Layout:
    members: list[Member] = field(default_factory=list)
    # A feeder that two others list may be at either place, so each listing is a link.
    links: dict[Ends, Link] = field(default_factory=dict)
    nodes: list[Node] = field(default_factory=list)
    # The connections, feeder by feeder, and then the links'.
    entries: list[tuple[Node, Bundle]] = field(default_factory=list)
    # Each with its member, and in siemens.
    shunts: list[tuple[Node, Pattern, int, complex]] = field(default_factory=list)
    voltages: list[VoltageWatch] = field(default_factory=list)
    currents: list[CurrentWatch] = field(default_factory=list)


def lay_out(feeders: Mapping[str, Feeder]) -> Layout:
    """The feeders are one network's, parents first."""
    layout, inlets = Layout(), dict[Ends, tuple[int, Node, Downstream, Turns]]()
    for position, (name, feeder) in enumerate(feeders.items()):
        above, node, _, turns = inlets.get((feeder.upstream, name), (-1, None, None, None))
        placer = _Placer(layout, name, feeder, node, turns)
        layout.members.append(placer.place(position, above))
        for link in sorted(feeder.downstream, key=lambda each: each.feeder):
            inlets[name, link.feeder] = position, *placer.inlet(link, feeders.get(link.feeder))
    for ends, (above, node, link, turns) in inlets.items():
        entries = {phase: len(layout.entries) + at for at, phase in enumerate(turns)}
        layout.links[ends] = Link(above, link, entries)
        layout.entries += [(node, ((node.pattern(row), 1.0),)) for row in turns.values()]
    return layout


class _Placer:
    """Gives the source two nodes, so that its rating holds with its own connections and without."""

    def __init__(
        self, layout: Layout, name: str, feeder: Feeder, inlet: Node | None, turns: Turns | None
    ) -> None:
        self._layout, self._name, self._feeder = layout, name, feeder
        self._position, self._is_unbalanced = len(layout.members), feeder.model == "unbalanced"
        self._topology = topology = build_topology(feeder)
        self._no_load_v = (
            nodes.transformed_v(inlet, turns)
            if inlet and turns
            else nodes.source_voltages_v(feeder)
        )
        self._present = [set(nodes.phases_of(feeder))] * len(topology.nodes)
        if self._is_unbalanced:
            self._present[1:] = conductors_at_nodes(feeder, topology)[1:]
        self._source = self._add(inlet, turns=turns)
        self._nodes = [self._add(self._source)]

    def place(self, position: int, above: int) -> Member:
        feeder, topology, layout = self._feeder, self._topology, self._layout
        self._watch_source()
        for at in range(1, len(topology.nodes)):
            self._place_node(at)
        roster, first = Roster(feeder, sorted_connections(feeder)), len(layout.entries)
        between: set[tuple[int, str]] = set()
        for connection in roster.connections:
            at, own = topology.index_of[connection.node], self._legs(connection)
            node = self._nodes[at] if at else self._source
            layout.entries.append((node, tuple(sorted((node.leg(e), 1 / len(own)) for e in own))))
            between.update((at, leg) for leg in own if at and len(leg) > 1)
        for at, leg in sorted(between):
            self._watch_voltage(at, leg)
        for shunt in feeder.shunts:
            node, admittance_s = self._node(shunt.node), complex(shunt.g_s, shunt.b_s)
            layout.shunts += [
                (node, node.leg(e), position, admittance_s) for e in self._legs(shunt)
            ]
        entries = slice(first, len(layout.entries))
        return Member(self._name, roster, topology, above, entries, self._nodes[0].index)

    def inlet(self, link: Downstream, below: Feeder | None) -> tuple[Node, Downstream, Turns]:
        turns, present = turns_of(link, below), self._present[self._topology.index_of[link.node]]
        if not self._is_unbalanced or (below is None and link.turns is None):
            turns = {phase: row for phase, row in turns.items() if phase in present}
        node = self._node(link.node)
        low_v = dict(zip(CONDUCTORS, nodes.transformed_v(node, turns), strict=True))
        for phase, row in turns.items():
            where = f"feeder {quoted(self._name)} feeds phase {phase} of {quoted(link.feeder)}"
            if not present.issuperset(row):
                detail = f"{where} from a phase that does not reach node {quoted(link.node)}"
                raise DocumentError([Fault("/downstream", detail)])
            volts = abs(low_v[phase])
            no_load_pu = volts / below.nominal_phase_voltage_v if below else float(volts > 1)
            if not _PLAUSIBLE_PU[0] <= no_load_pu <= _PLAUSIBLE_PU[1]:
                detail = f"{where} with {volts:.1f} V at no load; check the ratio or turns"
                raise DocumentError([Fault("/downstream", detail)])
        return node, link, turns

    def _node(self, name: str) -> Node:
        return self._nodes[self._topology.index_of[name]]

    def _legs(self, element: Connection | Shunt) -> list[str]:
        own = legs(element) if self._is_unbalanced else ["a"]
        if any(abs(self._source.across_v(self._source.leg(leg))) < 1 for leg in own):
            detail = f"feeder {quoted(self._name)}: no voltage is across {quoted(element.phases)}"
            raise DocumentError([Fault("", f"{detail} at node {quoted(element.node)}")])
        return own

    def _add(self, parent: Node | None, turns: Turns | None = None) -> Node:
        node = Node(len(self._layout.nodes), parent, self._no_load_v, turns=turns)
        self._layout.nodes.append(node)
        return node

    def _phase(self, name: str) -> Phase | None:
        return cast(Phase, name) if self._is_unbalanced else None

    def _place_node(self, at: int) -> None:
        feeder, topology = self._feeder, self._topology
        lines = [feeder.lines[position] for position in topology.feeding_lines[at]]
        node = self._add(self._nodes[topology.parent[at]])
        self._nodes.append(node)
        node.has_neutral = "n" in self._present[at]
        node.impedance_ohm, shares = nodes.side_by_side(lines)
        for conductor in sorted(self._present[at]):
            if conductor != "n":
                self._watch_voltage(at, conductor)
            for line, share in zip(lines, shares, strict=True):
                if ampacity_a := line.ampacity_of(conductor):
                    self._watch_current("line", line.name, at, node, conductor, ampacity_a, share)

    def _watch_source(self) -> None:
        feeder, phases = self._feeder, nodes.phases_of(self._feeder)
        count = 3 if feeder.model == "balanced" else len(phases)
        rated_a = feeder.source.rating_kva * 1000 / count / feeder.nominal_phase_voltage_v
        for node in (self._source, self._nodes[0]):
            for phase in phases:
                self._watch_current("transformer", feeder.source.node, 0, node, phase, rated_a)

    def _watch_voltage(self, at: int, leg: str) -> None:
        node, phase = self._nodes[at], self._phase(leg)
        sizes_v = [abs(self._no_load_v[CONDUCTORS.index(each)]) for each in leg]
        gain = sum(sizes_v) / len(leg) / self._feeder.nominal_phase_voltage_v
        probe = Probe("voltage", self._topology.nodes[at], at, phase, 0.0)
        self._layout.voltages.append(VoltageWatch(probe, self._position, node, node.leg(leg), gain))

    def _watch_current(
        self,
        kind: Literal["line", "transformer"],
        element: str,
        at: int,
        node: Node,
        conductor: str,
        rated_a: float,
        share: Phasors | None = None,
    ) -> None:
        feeder = self._feeder
        row = [complex(each == conductor) for each in CONDUCTORS]
        if share is not None:
            row = share[CONDUCTORS.index(conductor)].tolist()
        count = 3 if feeder.model == "balanced" else 1
        rating_kva = count * rated_a * feeder.nominal_phase_voltage_v / 1000
        probe = Probe(kind, element, at, self._phase(conductor), rating_kva)
        watch = CurrentWatch(probe, self._position, node, [each / rated_a for each in row])
        self._layout.currents.append(watch)
