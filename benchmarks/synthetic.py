"""Seeded feeders of any size, on which about half the connections get an envelope."""

import random

from benchmarks.measuring import computing, documents

START = "2030-06-01T00:00:00Z"


def _parents(shape, nodes, rng):
    """`chain`; `tree`, a trunk with laterals of 1 to 19 nodes; `bush`, each node off any other."""
    parents, trunk_end = [0], 1
    while len(parents) < nodes - 1:
        node = len(parents) + 1
        if shape == "tree":
            parents += [trunk_end, *range(node, node + rng.randint(1, 19))]
            trunk_end = node
        else:
            parents.append(node - 1 if shape == "chain" else rng.randint(1, node - 1))
    return parents[: nodes - 1]


def balanced(shape, nodes, seed=1):
    """A connection on every node but the source. Voltage binds, in both directions."""
    rng = random.Random(seed)
    lengths = [(parent, rng.uniform(0.5, 1.5)) for parent in _parents(shape, nodes, rng)]
    connections = [
        {"id": f"c{node}", "node": node, "import_max_kw": 8, "export_max_kw": 12}
        for node in range(1, nodes)
    ]
    loads = {
        each["id"]: {"p_kw": rng.uniform(0, 2), "q_kvar": rng.uniform(0, 0.5)}
        for each in connections
    }

    def with_unit(r_ohm):
        lines = [
            {
                "from_node": parent,
                "to_node": node,
                "r_ohm": r_ohm * length,
                "x_ohm": 0.4 * r_ohm * length,
            }
            for node, (parent, length) in enumerate(lengths, start=1)
        ]
        feeder = {
            "nominal_phase_voltage_v": 6350,
            "source": {"node": 0, "rating_kva": 12 * nodes},
            "lines": lines,
            "connections": connections,
        }
        return documents(feeder, {"start": START, "loads": loads})

    r_ohm = 1000 / nodes**2
    for _ in range(20):
        feeder, interval = with_unit(r_ohm)
        share = share_served(computing(feeder, interval, safety="none")())
        if abs(share - 0.5) <= max(0.02, 1 / nodes):
            break
        r_ohm *= min(max(share / 0.5, 0.3), 3) ** (1 + (share > 0.99))
    return feeder, interval


def share_served(outcome):
    envelopes_w = outcome.import_w + outcome.export_w
    return 1 - envelopes_w.count(0) / len(envelopes_w)


def unbalanced(nodes=4000, connections=400, seed=1):
    """Eight four-wire mains off a transformer, with a single-phase service to each customer."""
    rng = random.Random(seed)
    lines = [{"from_node": 0, "to_node": 1, "r_ohm": 0.0015, "x_ohm": 0.008}]

    def add_line(parent, conductors, r_ohm, ampacity_a):
        size = range(len(conductors))
        lines.append(
            {
                "from_node": parent,
                "to_node": len(lines) + 1,
                "conductors": conductors,
                "r_matrix_ohm": [[r_ohm * (0.25 + (i == j)) for j in size] for i in size],
                "x_matrix_ohm": [[r_ohm * (3.4 + 0.4 * (i == j)) for j in size] for i in size],
                "ampacity_a": ampacity_a,
            }
        )
        return len(lines)

    mains = []
    for _ in range(8):
        main = [1]
        for _ in range((nodes - 2 - connections) // 8):
            parent = rng.choice(main) if rng.random() < 0.02 else main[-1]
            main.append(add_line(parent, "abcn", rng.uniform(2e-4, 6e-4), 400))
        mains += main[1:]
    while len(lines) + 1 + connections < nodes:
        mains.append(add_line(mains[-1], "abcn", 4e-4, 400))
    customers = []
    for index in range(connections):
        phase = rng.choice("abc")
        node = add_line(rng.choice(mains), phase + "n", rng.uniform(0.005, 0.02), 80)
        bounds = {"import_max_kw": 14, "export_max_kw": 10}
        customers.append({"id": f"c{index}", "node": node, "phases": phase, **bounds})
    feeder = {
        "model": "unbalanced",
        "nominal_phase_voltage_v": 230,
        "source": {"node": 0, "rating_kva": 1000},
        "lines": lines,
        "earths": [{"node": node, "r_ohm": 10} for node in rng.sample(mains, 40)],
        "connections": customers,
    }
    loads = {each["id"]: {"p_kw": rng.uniform(0, 1.2), "q_kvar": 0.15} for each in customers}
    return documents(feeder, {"start": START, "source_voltage_pu": 1.02, "loads": loads})
