"""Seeded random feeders and intervals, as documents."""

import random

import numpy as np

START = "2030-06-01T00:00:00Z"


def _parents(rng, count, one_trunk):
    reach = rng.choice([1, 2, 4, count])
    lowest = 1 if one_trunk else 0
    return [0] + [rng.randint(max(lowest, node - reach), node - 1) for node in range(2, count + 1)]


def paper_tree(seed, nodes, one_trunk=True):
    """What the paper covers: one line from the source, and no line ratings."""
    rng = random.Random(seed)
    lines = [
        {
            "from_node": str(parent),
            "to_node": str(node),
            "r_ohm": rng.uniform(0.02, 1) / nodes,
            "x_ohm": rng.uniform(0, 0.4) / nodes,
        }
        for node, parent in enumerate(_parents(rng, nodes, one_trunk), start=1)
    ]
    connections = []
    for index in range(nodes):
        connection = {"id": f"c{index}", "node": str(rng.randint(1, nodes))}
        for bound in ("import_max_kw", "export_max_kw"):
            if rng.random() > 1 / nodes:
                connection[bound] = round(rng.uniform(0, 200 / nodes), 3)
        connections.append(connection)
    feeder = {
        "model": "single_phase",
        "nominal_phase_voltage_v": 230,
        "source": {"node": "0", "rating_kva": rng.choice([40, 80, 5000])},
        "lines": lines,
        "connections": connections,
    }
    loads = {
        each["id"]: {"p_kw": rng.uniform(-15, 20) / nodes, "q_kvar": rng.uniform(-3, 5) / nodes}
        for each in connections
    }
    return feeder, {"start": START, "loads": loads}


def _connections(rng, count, nodes, size_kw):
    connections = []
    for index in range(count):
        connection = {"id": f"c{index}", "node": str(rng.randint(1, nodes))}
        if rng.random() < 0.15:
            connection["participating"] = False
        for side in ("import", "export"):
            if rng.random() < 0.7:
                connection[f"{side}_max_kw"] = round(rng.uniform(1, 5) * size_kw, 3)
            if rng.random() < 0.2:
                connection[f"{side}_firm_kw"] = round(rng.uniform(0, 0.5) * size_kw, 3)
        if rng.random() < 0.3:
            connection["weight"] = rng.choice([0.5, 2, 3])
        connections.append(connection)
    return connections


def _finish(rng, feeder, size_kw):
    feeder["basis"] = rng.choice(["flexible", "flexible", "site"])
    feeder["nominal_phase_voltage_v"] = 230
    feeder["voltage_min_pu"] = rng.choice([0.9, 0.94])
    uncertain = rng.random() < 0.3
    loads = {
        each["id"]: {
            "p_kw": rng.uniform(-0.5, 0.7) * size_kw,
            "q_kvar": rng.uniform(-0.15, 0.25) * size_kw,
            "p_error_kw": rng.uniform(0, 0.2) * size_kw * uncertain,
        }
        for each in feeder["connections"]
    }
    return feeder, {
        "start": START,
        "source_voltage_pu": rng.uniform(0.99, 1.04),
        "source_voltage_error_pu": 0.01 * uncertain,
        "loads": loads,
    }


def balanced_feeder(seed, connections=6):
    """Anything that the balanced models allow, reactive and zero impedances included."""
    rng = random.Random(seed)
    model, nodes = rng.choice(["single_phase", "balanced"]), rng.randint(2, 2 * connections)
    size_kw = (18 if model == "single_phase" else 54) / connections
    x_over_r, lines = rng.choice([0.3, 1, 2]), []
    for node, parent in enumerate(_parents(rng, nodes, rng.random() < 0.7), start=1):
        r_ohm = rng.uniform(0.05, 0.7) / nodes * (rng.random() > 0.07)
        line = {"from_node": str(parent), "to_node": str(node), "r_ohm": r_ohm}
        line["x_ohm"] = r_ohm * x_over_r * rng.uniform(0.5, 1.5)
        if node == 1 and rng.random() < 0.6:
            line["x_ohm"] = rng.uniform(0.02, 0.12)
            line["r_ohm"] = line["x_ohm"] * rng.choice([0, 0.1, 0.3])
        if rng.random() < 0.4:
            line["ampacity_a"] = rng.uniform(25, 200)
        lines.append(line)
        if r_ohm and rng.random() < 0.1:
            lines.append({**line, "r_ohm": 2 * r_ohm, "ampacity_a": rng.uniform(20, 80)})
    feeder = {
        "model": model,
        "source": {"node": "0", "rating_kva": size_kw * connections * rng.choice([1.5, 3, 10])},
        "lines": lines,
        "connections": _connections(rng, connections, nodes, size_kw),
    }
    return _finish(rng, feeder, size_kw)


def _wires(rng, conductors, r_ohm, overhead):
    """Carson's form: an earth-return term in every entry, and more reactance on the diagonal."""
    size = len(conductors)
    spacing = np.array([[rng.uniform(0.9, 1) for _ in range(size)] for _ in range(size)])
    mutual = (spacing + spacing.T) / 2 * (0.9 if overhead else 1.4)
    np.fill_diagonal(mutual, 1.5 if overhead else 1.65)
    return {
        "conductors": conductors,
        "r_matrix_ohm": (r_ohm * (np.eye(size) + 0.1)).tolist(),
        "x_matrix_ohm": (r_ohm * mutual).tolist(),
    }


def unbalanced_feeder(seed, connections=6, wiring=None):
    """`wiring` is `sequence`, `one_earth` or `many_earths`."""
    rng = random.Random(seed)
    wiring = wiring or rng.choice(["sequence", "one_earth", "many_earths"])
    nodes, overhead = rng.randint(3, 3 * connections), rng.random() < 0.4
    size_kw, lines, phases_at = 24 / connections, [], {0: "abc"}
    for node, parent in enumerate(_parents(rng, nodes, rng.random() < 0.8), start=1):
        r_ohm, phases_at[node] = rng.uniform(0.05, 0.7) / nodes, phases_at[parent]
        line = {"from_node": str(parent), "to_node": str(node)}
        if node == 1 and rng.random() < 0.6:
            line |= {"r_ohm": 0.01, "x_ohm": rng.uniform(0.02, 0.06)}
        elif wiring == "sequence":
            x_ohm = r_ohm * (0.8 if overhead else rng.uniform(0.1, 0.4))
            line |= {"r_ohm": r_ohm, "x_ohm": x_ohm, "r0_ohm": r_ohm * rng.uniform(1, 4)}
            line["x0_ohm"] = x_ohm * rng.uniform(1, 4)
        else:
            if node > 2 and rng.random() < 0.2:
                phases_at[node] = "".join(
                    rng.sample(phases_at[parent], 2 if phases_at[parent] == "abc" else 1)
                )
            line |= _wires(rng, phases_at[node] + "n", r_ohm, overhead)
        if rng.random() < 0.3:
            line["ampacity_a"] = rng.uniform(30, 200)
        lines.append(line)
        if rng.random() < 0.07:
            lines.append(dict(line))
    feeder = {
        "model": "unbalanced",
        "source": {"node": "0", "rating_kva": rng.choice([60, 150, 500])},
        "lines": lines,
        "connections": _connections(rng, connections, nodes, size_kw),
    }
    for connection in feeder["connections"]:
        present = phases_at[int(connection["node"])]
        connection["phases"] = "".join(
            rng.sample(present, min(rng.choice([1, 1, 1, 2, 3]), len(present)))
        )
    if wiring == "many_earths":
        neutrals = sorted({line["to_node"] for line in lines if "conductors" in line})
        feeder["earths"] = [
            {"node": node, "r_ohm": rng.uniform(0.5, 10)} for node in neutrals if rng.random() < 0.6
        ]
    return _finish(rng, feeder, size_kw)


SUPPLIES = {
    "split_phase": {"phases": "ab", "angles_degree": [0, 180]},
    "single_phase": {"phases": "b"},
    "two_phase": {"phases": "ca"},
    "delta": {"phases": "abc"},
    "any_angles": {"phases": "abc"},
}


def wired_feeder(seed, connections=6, supply=None):
    """One of `SUPPLIES`, with connections to neutral and between phases."""
    rng = random.Random(-seed - 1)
    supply = supply or rng.choice(list(SUPPLIES))
    source = dict(SUPPLIES[supply], node="0")
    if supply == "any_angles":
        turn = rng.uniform(-100, 100)
        source["angles_degree"] = [turn, turn + rng.uniform(40, 180), turn - rng.uniform(40, 140)]
    phases_at, volts = {0: source["phases"]}, 120 if supply == "split_phase" else 230
    nodes, overhead = rng.randint(2, 3 * connections), rng.random() < 0.4
    size_kw, scale = 8 * len(source["phases"]) / connections, (volts / 230) ** 2
    has_neutral, lines = rng.random() < 0.7, []
    for node, parent in enumerate(_parents(rng, nodes, rng.random() < 0.8), start=1):
        phases = phases_at[parent]
        if node > 2 and len(phases) > 1 and rng.random() < 0.15:
            phases = "".join(rng.sample(phases, len(phases) - 1))
        phases_at[node] = phases
        r_ohm = rng.uniform(0.05, 0.7) / nodes * scale
        wires = _wires(rng, phases + "n" * has_neutral, r_ohm, overhead)
        if node == 1 and rng.random() < 0.6:
            # A transformer's windings, coupled as the halves of a centre tap are.
            own = np.eye(len(phases))
            x_ohm = rng.uniform(0.02, 0.08) * scale * (own - rng.uniform(0, 0.45) * (1 - own))
            wires = {"conductors": phases, "x_matrix_ohm": x_ohm.tolist()}
            wires["r_matrix_ohm"] = (x_ohm * rng.choice([0.1, 0.6])).tolist()
        lines.append({"from_node": str(parent), "to_node": str(node), **wires})
        if rng.random() < 0.4:
            lines[-1]["ampacity_a"] = rng.uniform(30, 200) * 230 / volts
        if rng.random() < 0.07:
            lines.append(dict(lines[-1]))
    feeder = {
        "model": "unbalanced",
        "source": source | {"rating_kva": len(source["phases"]) * rng.choice([12.5, 25, 150])},
        "lines": lines,
        "connections": _connections(rng, connections, nodes, size_kw),
    }
    delta_share = rng.choice([0.4, 0.7, 1])
    for connection in feeder["connections"]:
        present = phases_at[int(connection["node"])]
        is_delta = len(present) > 1 and rng.random() < delta_share
        count = min(rng.choice([2, 2, 3] if is_delta else [1, 1, 1, 2, 3]), len(present))
        connection["phases"] = "".join(rng.sample(present, count))
        connection["wiring"] = "delta" if is_delta else "wye"
    if has_neutral and rng.random() < 0.4:
        neutrals = sorted({line["to_node"] for line in lines if "n" in line["conductors"]})
        feeder["earths"] = [
            {"node": node, "r_ohm": rng.uniform(0.5, 10)} for node in neutrals if rng.random() < 0.6
        ]
    feeder, interval = _finish(rng, feeder, size_kw)
    return feeder | {"nominal_phase_voltage_v": volts}, interval


def harsh_feeder(make, seed):
    """Often with no bounds, a wide band or heavy loads, so that one use turns voltages far."""
    rng = random.Random(seed)
    feeder, interval = make(seed, rng.choice([2, 3, 5, 8, 10]))
    if rng.random() < 0.5:
        for connection in feeder["connections"]:
            connection.pop("import_max_kw", None)
            connection.pop("export_max_kw", None)
    if rng.random() < 0.5:
        feeder["source"]["rating_kva"] *= 5
    if rng.random() < 0.4:
        for line in feeder["lines"]:
            line.pop("ampacity_a", None)
    if rng.random() < 0.15:
        feeder |= {"voltage_min_pu": 0.85, "voltage_max_pu": 1.15}
    if rng.random() < 0.25:
        factor = rng.choice([-3, 2, 3])
        for load in interval["loads"].values():
            load["p_kw"] *= factor
    if rng.random() < 0.2:
        for load in interval["loads"].values():
            load["q_kvar"] *= rng.choice([-6, 6])
    return feeder, interval


def reactive_feeder(seed, connections=100):
    """Overhead streets behind a reactance that turns voltages by some 0.15 rad at its rating."""
    rng = random.Random(seed)
    rating_kva, three_phase_share = 3.5 * connections, rng.choice([0, 0.2, 0.6])
    x_ohm, r_ohm = rng.uniform(0.1, 0.16) * 3 * 230**2 / (1000 * rating_kva), 80 / connections**2
    lines = [{"from_node": "0", "to_node": "1", "r_ohm": x_ohm / 8, "x_ohm": x_ohm}]
    lines[0] |= {"r0_ohm": x_ohm / 8, "x0_ohm": x_ohm}
    street_ends, customers = ["1"] * 4, []
    for index in range(connections):
        street, length = index % 4, r_ohm * rng.uniform(0.1, 0.3)
        if index < 4 or rng.random() < 0.6:
            ends = {"from_node": street_ends[street], "to_node": str(len(lines) + 1)}
            sequences = {
                "r_ohm": length,
                "x_ohm": length,
                "r0_ohm": 3 * length,
                "x0_ohm": 3 * length,
            }
            lines.append({**ends, **sequences, "ampacity_a": 400})
            street_ends[street] = ends["to_node"]
        phases = "abc" if rng.random() < three_phase_share else rng.choice("abc")
        customers.append({"id": f"c{index}", "node": street_ends[street], "phases": phases})
    feeder = {
        "model": "unbalanced",
        "nominal_phase_voltage_v": 230,
        "source": {"node": "0", "rating_kva": rating_kva},
        "lines": lines,
        "connections": customers,
    }
    loads = {each["id"]: {"p_kw": rng.uniform(0, 1.5), "q_kvar": 0.2} for each in customers}
    return feeder, {"start": START, "source_voltage_pu": rng.uniform(1.04, 1.07), "loads": loads}
