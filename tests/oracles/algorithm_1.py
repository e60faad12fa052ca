"""The paper's Algorithm 1, word for word."""

import math

import numpy as np


def dense_algorithm_1(feeder, interval, direction):
    """The paper's pseudocode with the full R matrix, in volts and watts."""
    parent = {each["to_node"]: each for each in feeder["lines"]}

    def path(node):
        return {node} | path(parent[node]["from_node"]) if node in parent else set()

    def shared(field):
        paths = {node: path(node) for node in parent}
        return np.array(
            [
                [
                    2 * sum(parent[k][field] for k in sorted(paths[m] & paths[c["node"]]))
                    for c in connections
                ]
                for m in parent
            ]
        )

    connections = feeder["connections"]
    r, x = shared("r_ohm"), shared("x_ohm")
    p, q = (
        np.array([interval["loads"][c["id"]][f] for c in connections]) * 1000
        for f in ("p_kw", "q_kvar")
    )
    sign, edge_pu = (1, 0.9) if direction == "import" else (-1, 1.1)
    spare_voltage = sign * (230**2 - (230 * edge_pu) ** 2 - r @ p - x @ q)
    spare_thermal = (
        math.sqrt((feeder["source"]["rating_kva"] * 1000) ** 2 - q.sum() ** 2) - sign * p.sum()
    )
    granted = np.zeros(len(connections))
    remaining = set(range(len(connections)))
    while remaining and spare_thermal > 1e-6 and spare_voltage.min() > 1e-6:
        solo = {n: (spare_voltage[r[:, n] > 0] / r[r[:, n] > 0, n]).min() for n in remaining}
        tied = [n for n in remaining if solo[n] >= max(solo.values()) * (1 - 1e-12)]
        m = min(tied, key=lambda n: (r[:, n].max(), connections[n]["id"]))
        bound = connections[m].get(f"{direction}_max_kw", math.inf) * 1000
        granted[m] = min(bound, spare_thermal, solo[m])
        remaining.remove(m)
        spare_thermal -= granted[m]
        spare_voltage -= r[:, m] * granted[m]
    return granted / 1000
