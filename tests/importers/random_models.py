"""Seeded small models, with properties drawn from the importer's catalogues."""

import math
import random

import opendssdirect
import pandapower as pp

from gridlace.importers.opendss.script import catalogue as opendss
from gridlace.importers.pandapower import catalogue as pandapower

_dss = opendssdirect.NewContext()

# These size arrays or rewire an element; the models vary them as they are built.
_DSS_STRUCTURE = {
    *("phases", "nphases", "nconds", "npts", "windings", "wdg", "cond", "bus", "bus1", "bus2"),
    *("buses", "like", "neutral", "kron", "numsteps", "terminal", "winding", "tapwinding"),
    *("monitoredterm", "switchedterm", "ptphase", "ctphase", "seasons"),
}
_COPIERS = {"wiredata": "new linegeometry", "linegeometry": "new line.", "linecode": "new line."}
# Where the present value, scaled, will not do.
_DSS_VALUES = {
    "normamps": ["40", "90", "400"],
    "emergamps": ["35", "70"],
    "ratings": ["[45]", "[80]"],
    "normhkva": ["30", "60"],
    "emerghkva": ["40"],
    "xscarray": ["[9]"],
    "conn": ["delta", "wye"],
    "conns": ["[wye wye]", "[delta wye]"],
    "taps": ["[1.025 1]", "[1 1.03]"],
    "tap": ["0.98", "1.025"],
    "kv": [],
    "kvs": ["[11 0.415]"],
    "kvas": ["[80 60]"],
    "basekv": [],
    "pu": ["0.97", "1.04"],
    "pf": ["0.85", "-0.9"],
    "rneut": ["0.3", "4"],
    "ppm_antifloat": ["5000"],
    "%imag": ["3"],
    "%noloadloss": ["1"],
    "leadlag": ["lead"],
    "units": ["km", "kft"],
    "earthmodel": ["carson", "fullcarson"],
    "c1": ["90000"],
    "c0": ["60000"],
    "z2": ["[4 9]"],
    "z1": ["[3 7]"],
    "z0": ["[9 20]"],
    "sequence": ["negative"],
    "model": ["2", "3", "5"],
    "status": ["fixed"],
    "state": ["open", "closed"],
    "normal": ["open", "closed"],
    "zipv": ["[0.5 0.2 0.3 1 0 0 0]"],
    "vminnorm": ["0.96"],
    "vminemerg": ["0.94"],
    "daily": ["low"],
    "yearly": ["high"],
    "duty": ["high"],
    "kvanormal": ["20"],
    "kvaemerg": ["20"],
    "ratedcurrent": ["25", "63"],
    "vreg": ["117", "123"],
}
_DSS_OPTIONS = {
    **{"mode": ["daily", "yearly", "snapshot"], "loadmult": ["2.5"], "genmult": ["2"]},
    **{"year": ["8"], "%normal": ["15"], "normvminpu": ["0.95"], "normvmaxpu": ["1.06"]},
    **{"loadmodel": ["admittance"], "hour": ["5"], "controlmode": ["off"], "tolerance": ["0.01"]},
    **{"algorithm": ["normal"], "seasonrating": ["yes"], "longlinecorrection": ["yes"]},
}


def _dss_single_phase_feeder(pick, tag):
    """Behind a centre tap or one winding, on one phase above or between two."""
    primary, kv = pick.choice([("mv.1", 6.35), ("mv.3", 6.35), ("mv.2.3", 11)])
    kva, is_split = pick.choice([15, 25, 50]), pick.random() < 0.7
    text = f"new transformer.t{tag} phases=1 "
    if is_split:
        text += f"windings=3 buses=[{primary} {tag}0.1.0 {tag}0.0.2] kvs=[{kv} 0.12 0.12] "
        text += f"kvas=[{kva} {kva} {kva}] %rs=[0.6 1.2 1.2] xhl=2 xht=2 xlt=1.4\n"
    else:
        text += f"buses=[{primary} {tag}0.1] kvs=[{kv} 0.24] kvas=[{kva} {kva}] xhl=2\n"
    wires = ".1.2" if is_split else ".1"
    for at in range(1, pick.randint(2, 4)):
        text += (
            f"new line.{tag}{at} bus1={tag}{pick.randrange(at)}{wires} bus2={tag}{at}{wires} "
            f"phases={1 + is_split} r1=0.5 x1=0.1 r0=1 x0=0.3 units=km normamps=120 "
            f"length={pick.uniform(0.01, 0.04):.3f}\n"
        )
        nodes, kv = pick.choice([(".1", 0.12), (".2", 0.12), (wires, 0.24)][2 * (not is_split) :])
        place = f"bus1={tag}{at}{nodes} phases=1 kv={kv}"
        text += f"new load.h{tag}{at} {place} kw={pick.uniform(0.5, 3):.2f} pf=0.97\n"
    extras = [
        f"new pvsystem.pv{tag} {place} pmpp=3 kva=3",
        f"new storage.s{tag} {place} kwrated=2 kva=2 kwhrated=20 state=discharging",
        f"new capacitor.c{tag} bus1=mv kv=11 kvar=150\n"
        f"new capcontrol.k{tag} capacitor=c{tag} element=line.mv type=voltage ptratio=53 "
        f"onsetting=110 offsetting={pick.choice([115, 125])}",
    ]
    return text + pick.choice(extras) + "\n"


def _dss_feeder(pick, tag):
    if pick.random() < 0.3:
        return _dss_single_phase_feeder(pick, tag)
    group, kva = pick.choice(["delta", "delta", "wye"]), pick.choice([50, 100, 250])
    text = (
        f"new transformer.t{tag} buses=[mv {tag}0] conns=[{group} wye] kvs=[11 0.4] "
        f"kvas=[{kva} {kva}] xhl=4 %loadloss=1.2\n"
    )
    wires = pick.choice(["", ".1.2.3.4"])
    for at in range(1, pick.randint(2, 4)):
        above = pick.randrange(at)
        start = f"{tag}{above}{wires.replace('4', '0') if above == 0 else wires}"
        build = "geometry=pole" if wires else "linecode=cable"
        text += (
            f"new line.{tag}{at} bus1={start} bus2={tag}{at}{wires} {build} "
            f"length={pick.uniform(0.02, 0.25):.3f} units=km\n"
        )
        phase, neutral = pick.randint(1, 3), ".4" * bool(wires)
        place = pick.choice(
            [f"bus1={tag}{at}.{phase}{neutral} phases=1 kv=0.23"] * 2
            + [f"bus1={tag}{at}{wires} kv=0.4"]
            + [f"bus1={tag}{at}.{phase}.{phase % 3 + 1} phases=1 kv=0.4"]
        )
        if not wires and pick.random() < 0.3:
            text += (
                f"new line.drop{tag}{at} bus1={tag}{at}.{phase} bus2=house{tag}{at}.1 phases=1 "
                "r1=1.1 x1=0.1 r0=1.1 x0=0.1 length=0.03 units=km normamps=80\n"
            )
            place = f"bus1=house{tag}{at}.1 phases=1 kv=0.23"
        text += f"new load.h{tag}{at} {place} kw={pick.uniform(0.5, 3):.2f} pf=0.97\n"
    extras = [
        f"new pvsystem.pv{tag} {place} pmpp=3 kva=3",
        f"new generator.g{tag} {place} kw=2 pf=1",
        f"new storage.s{tag} {place} kwrated=2 kva=2 kwhrated=20 state=discharging",
        f"new fuse.f{tag} monitoredobj=line.{tag}1 ratedcurrent=100",
        f"new swtcontrol.w{tag} switchedobj=line.{tag}{at} switchedterm=1",
        f"new energymeter.m{tag} element=line.{tag}1",
        f"new regcontrol.r{tag} transformer=t{tag} winding=2 vreg=120 ptratio=1.95 band=2",
        f"new capacitor.c{tag} bus1={tag}0 kv=0.4 kvar=5",
    ]
    return text + "".join(each + "\n" for each in pick.sample(extras, 2))


def _dss_value(pick, element, name):
    """None where nothing sensible is known."""
    if name in _DSS_VALUES:
        return pick.choice(_DSS_VALUES[name] or [None])
    _dss.Circuit.SetActiveClass(element.partition(".")[0])
    _dss.ActiveClass.Name(element.partition(".")[2])
    present = _dss.Properties.Value(name)
    if present in ("Yes", "No"):
        return "no" if present == "Yes" else "yes"
    try:
        number = float(present)
    except ValueError:
        return None
    if present.isdigit() and name in ("class", "numcust", "numtaps", "maxtapchange", "tapnum"):
        return str(int(number) + 1)
    return f"{(number or 1) * pick.uniform(0.6, 1.6):.5g}"


def opendss_script(seed):
    """The script, and each kind, property and value that was drawn for it."""
    pick = random.Random(seed)
    text = f"""clear
set defaultbasefrequency=50
new circuit.c basekv=11 mvasc3={pick.choice([30, 300])} mvasc1=30
new loadshape.low npts=2 interval=12 mult=[0.3 0.5]
new loadshape.high npts=2 interval=12 mult=[3 2]
new linecode.cable nphases=3 r1=0.32 x1=0.08 r0=1.28 x0=0.32 c1=0 c0=0 units=km normamps=150
new wiredata.phase rac=0.32 runits=km gmrac=4.2 gmrunits=mm diam=11 radunits=mm normamps=200
new wiredata.neutral rac=0.5 runits=km gmrac=3 gmrunits=mm diam=8 radunits=mm normamps=120
new linegeometry.pole nconds=4 nphases=3 reduce=no
~ cond=1 wire=phase x=-0.3 h=8 units=m cond=2 wire=phase x=0 h=8 units=m
~ cond=3 wire=phase x=0.3 h=8 units=m cond=4 wire=neutral x=0.6 h=8 units=m
new line.mv bus1=sourcebus bus2=mv r1=0.6 x1=0.2 r0=2 x0=0.6 units=km normamps=100
~ length={pick.uniform(0.5, 8):.2f}
"""
    text += "".join(_dss_feeder(pick, tag) for tag in "ab"[: pick.randint(1, 2)])
    _dss(text)
    elements = [each.split()[1] for each in text.splitlines() if each.startswith("new ")]
    elements = ["vsource.source", *(each for each in elements[1:] if "shape" not in each)]
    drawn, lines = [], text.splitlines()
    while len(drawn) < 5:
        kind = (element := pick.choice(elements)).partition(".")[0]
        classes = opendss.CATALOGUE[kind]
        groups = [classes.read, classes.read, classes.read, classes.no_bearing, classes.unsupported]
        if names := sorted(set(pick.choice(groups)) - _DSS_STRUCTURE):
            if (value := _dss_value(pick, element, name := pick.choice(names))) is None:
                continue
            # A code or a wire must be changed before anything copies it.
            copier = _COPIERS.get(kind, "nothing")
            at = next((at for at, each in enumerate(lines) if each.startswith(copier)), len(lines))
            lines.insert(at, f"edit {element} {name}={value}")
            drawn.append((kind, name, value))
    name = pick.choice(sorted(_DSS_OPTIONS))
    drawn.append(("option", name, pick.choice(_DSS_OPTIONS[name])))
    lines += ["set mode=daily"] * any(each[1] in ("daily", "yearly", "duty") for each in drawn)
    return "\n".join([*lines, f"set voltagebases=[11 0.4] {name}={drawn[-1][2]}\n"]), drawn


_PP_STRUCTURE = {
    "name",
    "bus",
    "from_bus",
    "to_bus",
    "hv_bus",
    "lv_bus",
    "element",
    "et",
    "profile",
}
_PP_VALUES = {
    **{"min_vm_pu": [0.95], "max_vm_pu": [1.05], "vm_pu": [0.97, 1.04], "vn_kv": [], "geo": []},
    **{"vn_hv_kv": [20.5], "vn_lv_kv": [0.41], "max_loading_percent": [40.0], "df": [0.5]},
    **{"parallel": [2], "in_ka": [0.003, 0.06], "z_ohm": [0.03], "c_nf_per_km": [9e4]},
    **{"temperature_degree_celsius": [80.0], "alpha": [0.006], "g_us_per_km": [2e4]},
    **{"max_p_mw": [0.04], "min_p_mw": [-0.03], "max_q_mvar": [0.01], "min_q_mvar": [-0.01]},
    **{"tap_pos": [-2.0, 2.0], "tap_neutral": [1.0], "tap_side": ["lv"], "tap2_side": ["lv"]},
    **{"tap_step_degree": [30.0], "tap_changer_type": ["Symmetrical", "Ideal"], "type": []},
    **{"tap2_changer_type": ["Ratio"], "vector_group": ["YNyn", "Dyn"], "i0_percent": [4.0]},
    **{"in_service": [False], "closed": [False], "xn_ohm": [0.05], "rn_ohm": [0.05]},
    **{"const_z_p_percent": [60.0], "const_i_p_percent": [60.0], "const_z_q_percent": [60.0]},
    **{"si0_hv_partial": [0.5], "step": [2], "max_step": [2], "id_characteristic_table": []},
    **{"id_q_capability_characteristic": [], "leakage_resistance_ratio_hv": [0.2]},
    **{"leakage_reactance_ratio_hv": [0.2]},
}
_PP_OPTIONS = {
    **{"consider_line_temperature": True, "trafo_loading": "power", "switch_rx_ratio": 0.3},
    **{"trafo_model": "pi", "calculate_voltage_angles": False, "enforce_p_lims": True},
    **{"neglect_open_switch_branches": True, "init": "dc", "distributed_slack": True},
}


def pandapower_net(seed):
    """The network, and each table, column and value that was drawn for it."""
    pick, net = random.Random(seed), pp.create_empty_network()
    by_phase = seed % 5 == 4
    grid, mv = pp.create_buses(net, 2, 20, name=["grid", "mv"])
    pp.create_ext_grid(net, grid, s_sc_max_mva=5000, rx_max=0.1, x0x_max=1, r0x0_max=0.1)
    pp.create_line(net, grid, mv, pick.uniform(1, 15), "48-AL1/8-ST1A 20.0", name="mv")
    for tag in "ab"[: pick.randint(1, 2)]:
        buses = [pp.create_bus(net, 0.4, name=f"{tag}0")]
        trafo = pp.create_transformer(net, mv, buses[0], "0.25 MVA 20/0.4 kV", name=f"t{tag}")
        pp.create_switch(net, pick.choice([mv, buses[0]]), trafo, "t", name=f"st{tag}")
        for at in range(1, pick.randint(2, 4)):
            above, bus = pick.choice(buses), pp.create_bus(net, 0.4, name=f"{tag}{at}")
            buses.append(bus)
            if pick.random() < 0.2 and not by_phase:
                pp.create_switch(net, above, bus, "b", z_ohm=0.01, name=f"sb{tag}{at}")
            else:
                cable = pick.choice(["NAYY 4x50 SE", "NAYY 4x150 SE"])
                line = pp.create_line(
                    net, above, bus, pick.uniform(0.03, 0.4), cable, name=f"l{tag}{at}"
                )
                pp.create_switch(net, above, line, "l", name=f"sl{tag}{at}")
            if by_phase:
                power = {f"p_{pick.choice('abc')}_mw": 0.002}
                pp.create_asymmetric_load(net, bus, name=f"h{tag}{at}", **power)
            else:
                pp.create_load(net, bus, pick.uniform(0.001, 0.008), 0.001, name=f"h{tag}{at}")
        pp.create_sgen(net, bus, 0.004, type="wye", name=f"pv{tag}")
        if not by_phase:
            pick.choice([pp.create_storage, pp.create_shunt])(
                net, bus, 0.003, 0.002, name=f"x{tag}"
            )
    net.line["temperature_degree_celsius"], net.line["alpha"] = 20.0, 0.004
    if by_phase:
        net.line[["r0_ohm_per_km", "x0_ohm_per_km", "c0_nf_per_km"]] = 1.2, 0.3, 0.0
        columns = ["vk0_percent", "vkr0_percent", "mag0_percent", "mag0_rx", "si0_hv_partial"]
        net.trafo[columns], net.trafo["vector_group"] = (6, 1.4, 300, 0.1, 0.9), "Dyn"
    drawn = []
    tables = [each for each in pandapower.CATALOGUE if each in net and len(net[each])]
    while len(drawn) < 5:
        classes = pandapower.CATALOGUE[table := pick.choice([*tables, "line", "trafo", "switch"])]
        groups = [classes.read, classes.read, classes.read, classes.no_bearing, classes.unsupported]
        if names := sorted(set(pick.choice(groups)) - _PP_STRUCTURE):
            label, name = pick.choice(net[table].index), pick.choice(names)
            present = net[table].loc[label].get(name, math.nan)
            if name in _PP_VALUES:
                value = pick.choice(_PP_VALUES[name] or [None])
            elif isinstance(present, float):
                value = (present if present and math.isfinite(present) else 1e-3) * pick.uniform(
                    0.6, 1.6
                )
            else:
                value = True if present is not None and str(present) == "False" else None
            if value is not None:
                # pandapower takes no gaps in these.
                net[table].loc[slice(None) if "leakage" in name else label, name] = value
                drawn.append((table, name, value))
    name = pick.choice([*sorted(_PP_OPTIONS), *["consider_line_temperature"] * 3])
    pp.set_user_pf_options(net, **{name: _PP_OPTIONS[name]})
    if name == "consider_line_temperature":
        net.line["temperature_degree_celsius"] += 50
    return net, [*drawn, ("option", name, _PP_OPTIONS[name])]
