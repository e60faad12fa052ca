"""What draws or gives power in an OpenDSS circuit: loads, generators, PV and storage."""

from typing import NamedTuple

from gridlace.importers.model import Network
from gridlace.importers.opendss.elements import EARTH, Circuit, Element, conductor_at, is_phase
from gridlace.importers.report import Report
from gridlace.network.documents.feeder import Wiring

KINDS = ("load", "generator", "pvsystem", "storage")
_CONSTANT_POWER_MODEL = 1
_VOLTAGE_HOLDING_MODEL = 3


class Placed(NamedTuple):
    element: Element
    bus: str
    phases: str
    # To neutral. None between two phases, where that depends on their angle.
    rated_voltage_v: float | None
    wiring: Wiring = "wye"


def hold_power_constant(circuit: Circuit, network: Network, report: Report) -> None:
    """As our power flow does. Left alone, OpenDSS lets loads ease off as the voltage falls."""
    for kind in KINDS:
        for element in circuit.elements(kind):
            model = element.number("model")
            if kind == "generator" and model == _VOLTAGE_HOLDING_MODEL:
                cause = "generators that hold their voltage"
                network.add_obstacle(cause, element.full_name, element.buses, sets_voltage=True)
            elif model != _CONSTANT_POWER_MODEL:
                remark = "approximated as constant power, though their model follows the voltage"
                report.add("warning", remark, element.full_name)
            floor = "vlowpu=0" if kind == "load" else ""
            element.edit(f"model=1 vminpu=0 vmaxpu=1e6 {floor}")
    report.add("assumed", "loads draw constant power, also outside their vminpu and vmaxpu")


def places(circuit: Circuit, network: Network, report: Report) -> list[Placed]:
    """Where each device is wired."""
    with_neutral = neutral_buses(network)
    found = []
    for kind in KINDS:
        for element in circuit.elements(kind):
            count, bus, nodes = element.phase_count, element.buses[0], element.nodes[0]
            live, star = nodes[:count], nodes[count] if len(nodes) > count else None
            is_delta = element.text("conn") == "delta"
            if not set(range(count)) <= set(element.closed_conductors()):
                report.add("left out", "devices that are switched open", element.full_name)
            elif not all(map(is_phase, live)) or len(set(live)) < count:
                network.add_obstacle(
                    "devices that are not on nodes 1, 2 or 3", element.full_name, [bus]
                )
            elif count == 1 and star and is_phase(star) and star not in live:
                phases = "".join(sorted(map(conductor_at, nodes)))
                found.append(Placed(element, bus, phases, None, "delta"))
            elif (is_delta and count == 2) or (star and is_phase(star)):
                cause = "open-delta devices, or a star point on a phase"
                network.add_obstacle(cause, element.full_name, [bus])
            elif count < 3 and star != EARTH and bus not in with_neutral:
                network.add_obstacle(
                    "devices on a neutral that no line reaches", element.full_name, [bus]
                )
                # No current can return, so constant power would leave the circuit no solution.
                element.disable()
            else:
                is_delta = is_delta and count == 3
                is_astray = (star == EARTH) == (bus in with_neutral)
                if is_astray and not is_delta and network.earths.get(bus) != 0:
                    remark = (
                        "approximated as wired to the bus's neutral, or to earth if it has none"
                    )
                    report.add("warning", remark, element.full_name)
                rated_v = element.number("kv") * 1000 / (3**0.5 if count > 1 else 1)
                phases = "".join(map(conductor_at, live))
                found.append(Placed(element, bus, phases, rated_v, "delta" if is_delta else "wye"))
    return found


def neutral_buses(network: Network) -> set[str]:
    neutrals = (branch for branch in network.branches if "n" in branch.conductors)
    return {bus for branch in neutrals for bus in (branch.from_bus, branch.to_bus)}
