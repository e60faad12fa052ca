"""The demo's feeders: the paper's example, and three that are made up to be typical."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

JsonObject = dict[str, Any]

_AGGREGATORS = ("north-energy", "south-energy")


@dataclass(frozen=True)
class Example:
    id: str
    feeder: JsonObject
    # Each connection's load at the evening peak, or at all times if it is `steady`.
    peak_kw: float
    # How far other feeders' solar lifts the source's voltage at noon.
    noon_rise_pu: float = 0.0
    steady: bool = False


@dataclass(frozen=True)
class _Street:
    """A cable from the transformer with a house at the end of each span."""

    name: str
    houses: int
    span_m: float
    r_ohm_per_km: float
    x_ohm_per_km: float
    ampacity_a: float

    @property
    def nodes(self) -> list[str]:
        return [f"{self.name}-{number:02}" for number in range(1, self.houses + 1)]

    def lines(self) -> Iterator[JsonObject]:
        for from_node, to_node in zip(["busbar", *self.nodes], self.nodes, strict=False):
            yield {
                "from_node": from_node,
                "to_node": to_node,
                "r_ohm": round(self.r_ohm_per_km * self.span_m / 1000, 6),
                "x_ohm": round(self.x_ohm_per_km * self.span_m / 1000, 6),
                "ampacity_a": self.ampacity_a,
            }


def _low_voltage_feeder(rating_kva: float, streets: list[_Street]) -> JsonObject:
    base_ohm = 400**2 / (rating_kva * 1000)
    transformer = {"id": "transformer", "from_node": "grid", "to_node": "busbar"}
    transformer_ohm = {"r_ohm": round(0.012 * base_ohm, 6), "x_ohm": round(0.038 * base_ohm, 6)}
    nodes = [node for street in streets for node in street.nodes]
    return {
        "basis": "site",
        "nominal_phase_voltage_v": 230,
        "voltage_min_pu": 0.94,
        "source": {"node": "grid", "rating_kva": rating_kva},
        "lines": [transformer | transformer_ohm, *(line for s in streets for line in s.lines())],
        "connections": [_house(number, node) for number, node in enumerate(nodes, start=1)],
        "calculation": {"policy": "equal"},
    }


def _house(number: int, node: str) -> JsonObject:
    house = {"id": f"house-{number:02}", "node": node}
    if number % 2 == 0:
        return house | {"participating": False}
    return house | {
        "aggregator": _AGGREGATORS[number // 2 % 2],
        "import_max_kw": 14,
        "export_max_kw": 10,
        "import_firm_kw": 1.5,
        "export_firm_kw": 1,
    }


def _unbalanced(feeder: JsonObject) -> JsonObject:
    """The same feeder with each house on one phase, and the neutral's impedance counted."""

    def zero_sequence(line: JsonObject) -> JsonObject:
        factor = 1 if line.get("id") == "transformer" else 3
        return {
            "r0_ohm": round(line["r_ohm"] * factor, 6),
            "x0_ohm": round(line["x_ohm"] * factor, 6),
        }

    return feeder | {
        "model": "unbalanced",
        "lines": [line | zero_sequence(line) for line in feeder["lines"]],
        "connections": [
            house | {"phases": "abc"[index % 3]}
            for index, house in enumerate(feeder["connections"])
        ],
    }


_PAPER = {
    "model": "single_phase",
    "nominal_phase_voltage_v": 230,
    "source": {"node": "0", "rating_kva": 20},
    "lines": [
        {"from_node": "0", "to_node": "1", "r_ohm": 0.1, "x_ohm": 0.05},
        {"from_node": "1", "to_node": "2", "r_ohm": 0.1, "x_ohm": 0.05},
    ],
    "connections": [{"id": "p1", "node": "1"}, {"id": "p2", "node": "2"}],
}
_TERRACES = [_Street(name, 16, 12, 0.206, 0.08, 270) for name in ("ash", "birch", "cedar")]
_LANES = [_Street("hill", 10, 35, 0.32, 0.08, 215), _Street("vale", 8, 35, 0.32, 0.08, 215)]
_FARM_ROAD = [_Street("road", 14, 70, 0.443, 0.29, 185)]

EXAMPLES = [
    Example("demo-evening-peak", _low_voltage_feeder(160, _TERRACES), peak_kw=3.2),
    Example("demo-paper-example", _PAPER, peak_kw=4.8, steady=True),
    Example("demo-rural-line", _low_voltage_feeder(100, _FARM_ROAD), 2.0, noon_rise_pu=0.03),
    Example(
        "demo-solar-street", _unbalanced(_low_voltage_feeder(200, _LANES)), 2.0, noon_rise_pu=0.04
    ),
]
