"""Published grids, as documents."""

import math
from functools import cache


@cache
def ieee_european_lv():
    """In the last minute of its day. The bounds, band and source voltage are assumed."""
    from pandapower.networks import ieee_european_lv_asymmetric

    net = ieee_european_lv_asymmetric("off_peak_1440")
    transformer = net.trafo.iloc[0]
    percent_ohm = transformer.vn_lv_kv**2 / transformer.sn_mva / 100
    r_ohm = float(transformer.vkr_percent * percent_ohm)
    x_ohm = math.sqrt((transformer.vk_percent * percent_ohm) ** 2 - r_ohm**2)
    lines = [
        {"from_node": "source", "to_node": f"b{transformer.lv_bus}", "r_ohm": r_ohm, "x_ohm": x_ohm}
    ]
    for line in net.line.itertuples():
        impedances = {
            f"{name}_ohm": getattr(line, f"{name}_ohm_per_km") * line.length_km
            for name in ("r", "x", "r0", "x0")
        }
        ends = {"from_node": f"b{line.from_bus}", "to_node": f"b{line.to_bus}"}
        lines.append({**ends, **impedances, "ampacity_a": line.max_i_ka * 1000})
    connections, loads = [], {}
    for load in net.asymmetric_load.itertuples():
        phase = max("abc", key=lambda each, load=load: abs(getattr(load, f"p_{each}_mw")))
        bounds = {"import_max_kw": 14, "export_max_kw": 10}
        connections.append({"id": load.name, "node": f"b{load.bus}", "phases": phase, **bounds})
        loads[load.name] = {
            "p_kw": getattr(load, f"p_{phase}_mw") * 1000,
            "q_kvar": getattr(load, f"q_{phase}_mvar") * 1000,
        }
    feeder = {
        "model": "unbalanced",
        "nominal_phase_voltage_v": float(transformer.vn_lv_kv) * 1000 / math.sqrt(3),
        "voltage_min_pu": 0.94,
        "source": {"node": "source", "rating_kva": float(transformer.sn_mva) * 1000},
        "lines": lines,
        "connections": connections,
    }
    return feeder, {"start": "2030-06-01T23:59:00Z", "source_voltage_pu": 1.03, "loads": loads}


def belgian_look_alike(rating_kva):
    """Built from the text of the paper's section V-B, which gives no impedances or nodal loads."""
    r_ohm = {
        (0, 1): 0.02,
        (1, 2): 0.018,
        (1, 3): 0.018,
        (3, 4): 0.01,
        (3, 5): 0.016,
        (4, 6): 0.012,
        (6, 7): 0.012,
    }
    nodes = [str(node) for node in range(1, 8)]
    feeder = {
        "model": "single_phase",
        "nominal_phase_voltage_v": 230,
        "source": {"node": "0", "rating_kva": rating_kva},
        "lines": [
            {"from_node": start, "to_node": end, "r_ohm": r, "x_ohm": 0.35 * r}
            for (start, end), r in r_ohm.items()
        ],
        "connections": [
            {"id": node, "node": node, "import_max_kw": 23, "export_max_kw": 33} for node in nodes
        ],
    }
    loads = {node: {"p_kw": 38.45 / 7, "q_kvar": 18.7 / 7} for node in nodes}
    return feeder, {"start": "2030-01-15T18:00:00Z", "loads": loads}
