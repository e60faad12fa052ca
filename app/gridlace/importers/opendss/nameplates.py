"""What an OpenDSS transformer is rated for."""

from collections import Counter
from typing import NamedTuple

from gridlace.importers.opendss.elements import (
    EARTH,
    Circuit,
    Element,
    is_phase,
    numbers,
    scripts_bus,
)
from gridlace.importers.report import Report

# As Save Circuit writes it for every transformer.
_DEFAULT_RATINGS_KVA = [1100]
# A winding of a closed delta carries up to two thirds of the fullest line's current.
_DELTA_LINE_SHARE = 1.5


class Winding(NamedTuple):
    bus: str
    # Those that its coils end on.
    nodes: list[int]
    rated_kv: float
    # Across one coil.
    coil_v: float
    tap: float
    rating_kva: float
    # From a star point on the neutral to earth, beside any reactor there.
    earth_ohm: complex | None

    @property
    def return_node(self) -> int | None:
        """Earth or the neutral. None if it is between phases."""
        return next((node for node in self.nodes if not is_phase(node)), None)


class Unit(NamedTuple):
    """One transformer element, between two buses."""

    element: Element
    high: list[Winding]
    low: list[Winding]
    rating_kva: float

    @property
    def high_bus(self) -> str:
        return self.high[0].bus

    @property
    def low_bus(self) -> str:
        return self.low[0].bus

    @property
    def windings(self) -> list[Winding]:
        return self.high + self.low

    @property
    def tap_share(self) -> float:
        """Of the low side's rated current, what the high side's allows at these taps."""
        return min(1, *(high.tap / low.tap for high in self.high for low in self.low))

    @property
    def coil_current_a(self) -> float:
        """The halves of a centre-tapped winding each carry half the power, whatever they state."""
        power_va = self.rating_kva * 1000 / self.element.phase_count
        own_a = (e.rating_kva * 1000 / self.element.phase_count / e.coil_v for e in self.low)
        return min(power_va / sum(each.coil_v for each in self.low), *own_a)

    def phase_voltage_v(self, phase_count: int) -> float:
        """To the neutral, or to the centre of phases that have none."""
        low = self.low[0]
        return low.coil_v / (1 if low.return_node is not None else 2 if phase_count < 3 else 3**0.5)

    @property
    def description(self) -> str:
        high, count = self.high[0], self.element.phase_count
        if count == 3:
            is_earthed = high.return_node == EARTH or high.earth_ohm is not None
            kind = "D" if high.return_node is None else "YN" if is_earthed else "Y"
            kind += "".join("d" if each.return_node is None else "yn" for each in self.low)
        else:
            kind = "centre-tapped" if len(self.low) == 2 and count == 1 else f"{count}-phase"
        volts = "/".join(f"{each.rated_kv:g}" for each in self.windings)
        return f"{kind}, {volts} kV, taps {'/'.join(f'{each.tap:g}' for each in self.windings)}"


def read(circuit: Circuit, element: Element, report: Report) -> Unit:
    windings = [_winding(circuit, element, at) for at in range(len(element.buses))]
    # A regulator's windings are alike, and its high side is the one that feeds it.
    fed_bus = circuit.fed_buses.get(element.name)
    high_bus = max(windings, key=lambda each: (each.rated_kv, scripts_bus(each.bus) == fed_bus)).bus
    high = [each for each in windings if each.bus == high_bus]
    low = [each for each in windings if each.bus != high_bus]
    plate_kva = min(max(each.rating_kva for each in high), sum(each.rating_kva for each in low))
    return Unit(element, high, low, _rating_kva(circuit, element, plate_kva, report))


def line_current_a(bank: list[Unit]) -> float:
    """The most that every line from a bank may carry, by its weakest unit."""
    least_a = min(unit.coil_current_a for unit in bank)
    coils = Counter(
        frozenset(each.nodes) for unit in bank for each in unit.low if each.return_node is None
    )
    is_closed_delta = len(coils) == 3 or frozenset((1, 2, 3)) in coils
    return least_a * (_DELTA_LINE_SHARE if is_closed_delta else 1)


def _winding(circuit: Circuit, element: Element, at: int) -> Winding:
    count, nodes, each = element.phase_count, element.nodes[at], circuit.engine.Transformers
    each.Name(element.name)
    each.Wdg(at + 1)
    is_delta = each.IsDelta()
    has_earth = each.Rneut() >= 0 and not is_delta and nodes[-1] != EARTH
    return Winding(
        element.buses[at],
        nodes[:3] if is_delta else nodes,
        each.kV(),
        each.kV() * 1000 / (1 if is_delta or count == 1 else 3**0.5),
        each.Tap(),
        each.kVA(),
        complex(each.Rneut(), each.Xneut()) if has_earth and not is_phase(nodes[-1]) else None,
    )


def _rating_kva(circuit: Circuit, element: Element, plate_kva: float, report: Report) -> float:
    """The least of all that are stated."""
    stated_kva = {field: [element.number(field)] for field in ("normhkva", "emerghkva")}
    code = element.text("xfmrcode")
    given = element.given() | (Element(circuit, "xfmrcode", code).given() if code else set())
    if (
        "ratings" in given
        and (seasonal_kva := numbers(element.text("ratings"))) != _DEFAULT_RATINGS_KVA
    ):
        stated_kva["ratings"] = seasonal_kva
    lower = [
        (kva, field) for field, own in stated_kva.items() for kva in own if 0 < kva < plate_kva
    ]
    if not lower:
        return plate_kva
    least_kva, field = min(lower)
    report.add("kept", f"{field} below the windings' kVA", element.full_name)
    return least_kva
