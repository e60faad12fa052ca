"""Envelopes used in the model that they came from, solved by its own tool and held to its limits.

None of the importer's code is used. Each function gives what is broken, by the element's name.
"""

import contextlib
import itertools
import math
import random
import re

import numpy as np
import opendssdirect
import pandapower as pp

import gridlace

VOLTAGE_TOLERANCE_PU = 1e-4
LOADING_MAX = 1.001

_dss = opendssdirect.NewContext()
_dss.Basic.AllowChangeDir(False)


def uses_of(result, policy="equal", mixes=2):
    """By connection, the kW added in the first interval: each phase either way, then at random."""
    firsts = {e.id: (e.feeder, {"intervals": e.state["intervals"][:1]}) for e in result.feeders}
    limits_kw, results = {}, gridlace.compute_network(firsts, policy=policy)
    for found in result.feeders:
        (computed,) = results[found.id]
        phases = {each["id"]: each.get("phases", "abc") for each in found.feeder["connections"]}
        for each in computed.envelopes if computed.certificate.safe else ():
            limits_kw[each.connection] = phases[each.connection], each.import_kw, -each.export_kw
    firsts = sorted({phases[0] for phases, *_ in limits_kw.values()})
    choices = [
        [signs[firsts.index(phases[0])] for phases, *_ in limits_kw.values()]
        for signs in itertools.product((1, 2), repeat=len(firsts))
    ]
    pick = random.Random(0)
    choices += [[pick.choice((1, 2)) for _ in limits_kw] for _ in range(mixes)]
    return [
        {name: limits[at] for (name, limits), at in zip(limits_kw.items(), choice, strict=True)}
        for choice in dict.fromkeys(map(tuple, choices))
        if limits_kw
    ]


def bands_v(result, uses):
    """By node, for the feeders that have envelopes."""
    bands = {}
    for feeder in (found.feeder for found in result.feeders):
        if any(each["id"] in uses[0] for each in feeder["connections"]):
            nominal_v = feeder["nominal_phase_voltage_v"]
            low_v = (feeder["voltage_min_pu"] - VOLTAGE_TOLERANCE_PU) * nominal_v
            high_v = (feeder["voltage_max_pu"] + VOLTAGE_TOLERANCE_PU) * nominal_v
            nodes = {line[end] for line in feeder["lines"] for end in ("from_node", "to_node")}
            bands |= dict.fromkeys(nodes - {feeder["source"]["node"]}, (low_v, high_v))
    return bands


def _value(element, name):
    kind, _, own = element.partition(".")
    _dss.Circuit.SetActiveClass(kind)
    _dss.ActiveClass.Name(own)
    return _dss.Properties.Value(name)


def _positive(text):
    return [
        float(each) for each in re.findall(r"-?[\d.]+(?:[eE][-+]?\d+)?", text) if float(each) > 0
    ]


def _opendss_limits_a(names):
    """Each as its name, the element, which conductors, and the amperes."""
    for name in names:
        kind = name.partition(".")[0]
        if kind == "line":
            stated_a = _positive(_value(name, "normamps"))
            for field, default in (("emergamps", [600]), ("ratings", [400])):
                stated_a += [] if (own := _positive(_value(name, field))) == default else own
            yield name, name, np.s_[:], min(stated_a, default=math.inf)
            if geometry := _value(name, "geometry"):
                count = int(_value(name, "phases"))
                wires = re.findall(r"\w+", _value(f"linegeometry.{geometry}", "wires"))
                for at, wire in enumerate(wires[:count]):
                    wire_a = _positive(_value(f"wiredata.{wire}", "normamps"))
                    yield name, name, np.s_[at : at + 1], min(wire_a, default=math.inf)
        elif kind == "transformer":
            _dss.Circuit.SetActiveElement(name)
            yield (
                name,
                name,
                np.s_[: _dss.CktElement.NumPhases()],
                min(_dss.CktElement.NormalAmps(), _dss.CktElement.EmergAmps()),
            )
        elif kind == "fuse":
            guarded = _value(name, "monitoredobj").lower()
            yield name, guarded, np.s_[:3], float(_value(name, "ratedcurrent"))


def broken_in_opendss(master, result, policy="equal"):
    if not (uses := uses_of(result, policy)):
        return None
    dss, bands = _dss, bands_v(result, uses)
    # A script may have its elements write traces.
    dss.Basic.DataPath(str(master.parent))
    dss(f'clear\nset defaultbasefrequency=60\nredirect "{master}"')
    mode = {1: "daily", 2: "yearly"}.get(dss.Solution.Mode(), "snapshot")
    names = [each.lower() for each in dss.Circuit.AllElementNames()]
    limits = list(_opendss_limits_a(names))
    for name in names:
        kind = name.partition(".")[0]
        if kind in ("load", "generator", "pvsystem", "storage"):
            dss(f"edit {name} model=1 vminpu=0 vmaxpu=9 {'vlowpu=0' * (kind == 'load')}")
        elif kind == "fuse":
            dss(f"disable {name}")
    # Nodes that are cut off converge only against a voltage base.
    dss("set voltagebases=[11 0.4]\ncalcvoltagebases")
    dss("set tolerance=1e-7 maxiterations=300 maxcontroliter=100 loadmodel=powerflow")
    if any(name.startswith("swtcontrol") for name in names):
        # A switch control that is reset never comes to rest.
        with contextlib.suppress(opendssdirect.DSSException):
            dss.Solution.SolveSnap()
        for _ in dss.SwtControls:
            dss.CktElement.Enabled(False)
    if any(name.startswith(("regcontrol", "capcontrol")) for name in names):
        dss("set mode=snapshot\nsolve")
        dss(f"set mode={mode}")
    dss("set controlmode=off\nnew growthshape.none npts=1 year=[0] mult=[1]")
    for at, name in enumerate(uses[0]):
        own = name if "." in name else f"load.{name}"
        wiring = " ".join(
            f"{each}={_value(own, each)}" for each in ("phases", "bus1", "kv", "conn")
        )
        dss(f"new load.use{at} {wiring} kw=0 status=fixed growth=none vminpu=0 vlowpu=0 vmaxpu=9")
    dss.Solution.DblHour(result.feeders[0].state["intervals"][0]["duration_s"] / 3600)
    # What a switch has just cut off must not start from its old voltage.
    dss.YMatrix.SolutionInitialized(False)
    dss.Solution.SolveSnap()
    if result.refusals and not dss.Solution.Converged():
        # What a feeder was refused for leaves the script itself with no solution.
        return None
    broken = {}
    for use in uses:
        for at, kw in enumerate(use.values()):
            dss(f"edit load.use{at} kw={kw} kvar=0")
        dss.Solution.SolveSnap()
        assert dss.Solution.Converged()
        phasors = np.array(dss.Circuit.AllBusVolts()).view(complex)
        volts = dict(zip(dss.Circuit.AllNodeNames(), phasors, strict=True))
        for node, phasor in volts.items():
            bus, _, number = node.rpartition(".")
            size_v = abs(phasor - volts.get(f"{bus}.4", 0))
            # A node that nothing feeds has next to no voltage.
            if bus in bands and number != "4" and size_v > 50:
                broken |= {} if bands[bus][0] <= size_v <= bands[bus][1] else {bus: size_v}
        for name, element, conductors, limit_a in limits:
            dss.Circuit.SetActiveElement(element)
            if dss.CktElement.Enabled():
                share = max(dss.CktElement.CurrentsMagAng()[::2][conductors]) / limit_a
                broken |= {name: share} if share > LOADING_MAX else {}
    return broken


def broken_in_pandapower(file, result, policy="equal"):
    if not (uses := uses_of(result, policy)):
        return None
    net, bands = pp.from_json(file), bands_v(result, uses)
    by_phase = bool(net.asymmetric_load.in_service.any())
    connections = {e["id"]: e for found in result.feeders for e in found.feeder["connections"]}
    bus_of = dict(zip(net.bus.name, net.bus.index, strict=True))
    create = pp.create_asymmetric_load if by_phase else pp.create_load
    rows = {name: create(net, bus_of[connections[name]["node"]], 0.0) for name in uses[0]}
    suffix, broken = "_3ph" * by_phase, {}
    for use in uses:
        for name, kw in use.items():
            phases = connections[name].get("phases", "abc")
            columns = [f"p_{each}_mw" for each in phases] if by_phase else ["p_mw"]
            table = net.asymmetric_load if by_phase else net.load
            table.loc[rows[name], columns] = kw / 1000 / len(columns)
        run = pp.runpp_3ph if by_phase else pp.runpp
        run(net, numba=False, max_iteration=60)
        for label, row in net[f"res_bus{suffix}"].filter(like="vm_").iterrows():
            bus = net.bus.loc[label]
            low_v, high_v = bands.get(bus["name"], (0, math.inf))
            sizes_v = row * bus.vn_kv * 1000 / math.sqrt(3)
            is_out = sizes_v.min() < low_v or sizes_v.max() > high_v
            if label not in net.ext_grid.bus.values:
                is_out |= row.min() < bus.get("min_vm_pu", 0) - VOLTAGE_TOLERANCE_PU
                is_out |= row.max() > bus.get("max_vm_pu", 2) + VOLTAGE_TOLERANCE_PU
            broken |= {bus["name"]: sizes_v.tolist()} if is_out else {}
        for table in ("line", "trafo") if by_phase else ("line", "trafo", "switch"):
            allowed = net[table].get("max_loading_percent", 100)
            shares = net[f"res_{table}{suffix}"].loading_percent / np.fmin(allowed, 100)
            broken |= {net[table].name[at]: shares[at] for at in shares.index[shares > LOADING_MAX]}
        given_mw = net[f"res_ext_grid{suffix}"].filter(regex="^p_").sum(axis=1)[0]
        source = net.ext_grid.iloc[0]
        if given_mw > source.get("max_p_mw", math.inf) * LOADING_MAX:
            broken["max_p_mw"] = given_mw
        if given_mw < source.get("min_p_mw", -math.inf) * LOADING_MAX:
            broken["min_p_mw"] = given_mw
    return broken
