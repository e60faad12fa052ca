"""A small network whose MV line binds, and a judge of what is served in it by OpenDSS."""

from collections import defaultdict
from datetime import datetime
from itertools import pairwise

import numpy as np

from tests.oracles.opendss import Circuit
from tests.support.documents import state

LV_V, MV_V = 230, 2_300
STREETS = ("a", "b", "c")
ALLOWANCE = {"import_kw": 14, "export_kw": 14}
FIRM_KW = 1

_TERMS = {"import_firm_kw": FIRM_KW, "export_firm_kw": FIRM_KW, "aggregator": "joint"}


def _feeder(volts, rating_kva, resistances_ohm, connections, **fields):
    lines = [
        {"from_node": str(at), "to_node": str(at + 1), "r_ohm": r_ohm, "x_ohm": r_ohm / 3}
        for at, r_ohm in enumerate(resistances_ohm)
    ]
    return {
        "model": "single_phase",
        "basis": "site",
        "nominal_phase_voltage_v": volts,
        "source": {"node": "0", "rating_kva": rating_kva},
        "lines": lines,
        "connections": connections,
        **fields,
    }


def link(name, node, ratio=MV_V / LV_V):
    return {"feeder": name, "node": node, "ratio": ratio, "allowance": ALLOWANCE}


def street(upstream="mv", r_ohm=0.05, weight=1, **fields):
    connections = [
        {"id": "near", "node": "1", "weight": weight, **_TERMS},
        {"id": "far", "node": "2", **_TERMS},
        {"id": "load", "node": "2", "participating": False},
    ]
    return _feeder(LV_V, 60, [0.01, r_ohm], connections, upstream=upstream, **fields)


def trunk(downstream=None, ampacity_a=30, **fields):
    """Its first line carries about 69 kW, which is far less than the streets could take."""
    load = {"id": "load", "node": "1", "participating": False, "assumed_load": {"p_kw": 2}}
    usual = [link("a", "1"), link("b", "2"), link("spur", "2", ratio=1)]
    fields = {"calculation": {"policy": "equal"}, "downstream": downstream or usual} | fields
    feeder = _feeder(MV_V, 500, [2, 3], [{"id": "works", "node": "2", **_TERMS}, load], **fields)
    feeder["lines"][0] |= {"id": "trunk", "ampacity_a": ampacity_a}
    return feeder


def spur(downstream=None):
    return _feeder(MV_V, 500, [2], [], upstream="mv", downstream=downstream or [link("c", "1")])


def network(**street_fields):
    """Parents first."""
    streets = {name: street("spur" if name == "c" else "mv", **street_fields) for name in STREETS}
    return {"mv": trunk(), "spur": spur(), **streets}


def loaded(*spans, load_kw=3, **fields):
    return state(*spans, load_kw=load_kw, connections=["load"], **fields)


def any_load_kw(chance):
    """A street of 2 ohms collapses near 6 kW, where no judge could say which side it is on."""
    return chance.choice((*range(-8, 6), 8))


def by_moment(items):
    """For each time in which nothing changes: its start, and the items in force by feeder."""
    spans = [
        (start, start + item["duration_s"], item)
        for item in items
        for start in [datetime.fromisoformat(item["start"]).timestamp()]
    ]
    for moment, _ in pairwise(sorted({edge for span in spans for edge in span[:2]})):
        found = defaultdict(list)
        for start, end, item in spans:
            if start <= moment < end:
                found[item["feeder"]].append(item)
        if found:
            yield moment, found


def _is_refused(item):
    promise = item["safe"], item["import_kw"], item["export_kw"]
    return promise == (False, 0, 0) and item["import_limited_by"]["kind"] == "failure"


def excess(feeders, loads_kw, items):
    """How far the worst use passes any limit of the network below `mv`, in tolerances.

    `items` and `loads_kw` are of the feeders that serve envelopes. Any other draws its allowance,
    unless it has assumed loads, and so does one whose state is refused as having no solution. All
    is referred to the low voltage, which ideal transformers allow, and on one phase the worst uses
    are those of everybody in the same direction. Where an item owns up to a broken base case, a
    limit counts from what it is with no envelope used.
    """
    items = {name: own for name, own in items.items() if not all(map(_is_refused, own))}
    lines, connections, loads, ranges_kw = [], [], {}, {}

    def add(name, node, p_kw=0, range_kw=(0, 0)):
        connections.append({"id": name, "node": node})
        loads[name], ranges_kw[name] = {"p_kw": p_kw}, range_kw

    def refer(name, source):
        feeder, own = feeders[name], {item["connection"]: item for item in items.get(name, ())}
        ratio = feeder["nominal_phase_voltage_v"] / LV_V

        def node(label):
            return source if label == "0" else f"{name}_{label}"

        for line in feeder["lines"]:
            rated_a = [line["ampacity_a"] * ratio] if "ampacity_a" in line else []
            rated_a += [feeder["source"]["rating_kva"] * 1000 / LV_V] * (line["from_node"] == "0")
            lines.append(
                {end: node(line[end]) for end in ("from_node", "to_node")}
                | {part: line[part] / ratio**2 for part in ("r_ohm", "x_ohm")}
                | ({"ampacity_a": min(rated_a)} if rated_a else {})
            )
        for each in feeder["connections"]:
            where = f"{name}_{each['id']}", node(each["node"])
            if each.get("participating", True):
                item = own.get(each["id"], {"import_kw": FIRM_KW, "export_kw": FIRM_KW})
                add(*where, range_kw=(item["import_kw"], -item["export_kw"]))
            else:
                add(*where, loads_kw[name] if own else each["assumed_load"]["p_kw"])
        for each in feeder.get("downstream", ()):
            below = feeders.get(each["feeder"], {})
            if below.get("upstream") == name and (each["feeder"] in items or "downstream" in below):
                refer(each["feeder"], node(each["node"]))
            else:
                assert each["feeder"] not in items, "it is served without its network"
                imported_kw, exported_kw = each["allowance"].values()
                add(f"{name}_{each['feeder']}", node(each["node"]), 0, (imported_kw, -exported_kw))

    refer("mv", "grid")
    whole = _feeder(LV_V, 1_000, [], connections) | {"basis": "flexible", "lines": lines}
    circuit = Circuit(whole | {"source": {"node": "grid", "rating_kva": 1_000}}, {"loads": loads})
    served = [
        (f"{e['feeder']}_{e['connection']}", e["safe"]) for own in items.values() for e in own
    ]

    def worst(ranges):
        uses = ({name: own[way] for name, own in ranges.items()} for way in (0, 1))
        return np.max([circuit.excess(use) for use in uses], axis=0)

    if all(is_safe for _, is_safe in served):
        return float(worst(ranges_kw).max())
    base = worst(ranges_kw | {name: (0, 0) for name, _ in served})
    return float((worst(ranges_kw) - np.maximum(base, 0)).max())
