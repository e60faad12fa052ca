"""Small models with a grid above their feeders, and envelopes used in their own tools."""

import copy
import random

import numpy as np
import pandapower as pp

import gridlace
from tests.importers.importing import imported_all
from tests.importers.original import Original

VILLAGES = ("elm", "oak", "ash")
CABLE = "NA2XS2Y 1x95 RM/25 12/20 kV"

# A delta-wye substation, regulators, a capacitor and a delta load, and then three kinds of service.
SCRIPT = """clear
new circuit.town basekv=69 mvasc3=400 mvasc1=300
new transformer.sub buses=[sourcebus bar] conns=[delta wye] kvs=[69 12.47] kvas=[900 900] xhl=7
~ %imag=0.5 %noloadloss=0.1
new linecode.mv nphases=3 r1=1.2 x1=0.5 r0=2 x0=1.5 c1=200 c0=120 units=km normamps=60
new line.trunk bus1=bar bus2=pole linecode=mv length=6 units=km
new transformer.rega phases=1 buses=[pole.1 far.1] kvs=[7.2 7.2] kvas=[500 500]
~ xhl=0.1 taps=[1 1.02]
new transformer.regb like=rega buses=[pole.2 far.2] taps=[1 1.0125]
new transformer.regc like=rega buses=[pole.3 far.3] taps=[1 1]
new line.spur bus1=far bus2=end linecode=mv length=9 units=km
new capacitor.bank bus1=end kv=12.47 kvar=90
new load.mill bus1=end conn=delta kv=12.47 kw=60 kvar=20
new transformer.split phases=1 windings=3 buses=[end.2 s0.1.0 s0.0.2] kvs=[7.2 0.12 0.12]
~ kvas=[25 25 25] xhl=2 xht=2 xlt=1.4 %imag=0.5 %noloadloss=0.2
new line.drop bus1=s0.1.2 bus2=s1.1.2 phases=2 rmatrix=[0.02|0.005 0.02] xmatrix=[0.01|0.004 0.01]
~ cmatrix=[0|0 0] length=1 normamps=150
new load.lamp bus1=s1.1 phases=1 kv=0.12 kw=1.5 pf=0.97
new load.stove bus1=s1.1.2 phases=1 kv=0.24 kw=3 pf=1
new transformer.across phases=1 buses=[pole.1.3 p0.1.0] kvs=[12.47 0.24] kvas=[50 50] xhl=2.5
new load.barn bus1=p0.1 phases=1 kv=0.24 kw=8 pf=0.95
new transformer.shop buses=[end w0] conns=[delta wye] kvs=[12.47 0.48] kvas=[300 300] xhl=4
new line.yard bus1=w0 bus2=w1 r1=0.02 x1=0.01 r0=0.08 x0=0.03 c1=0 c0=0 length=1 normamps=350
new load.press bus1=w1 kv=0.48 kw=40 pf=0.9
new load.office bus1=w1.3 phases=1 kv=0.277 kw=9 pf=0.97
set voltagebases=[69 12.47 0.48 0.416 0.208]
calcvoltagebases
"""


def _district():
    """Two transformers between sectioned busbars, a ring that is run open, and three villages."""
    net = pp.create_empty_network()
    high = pp.create_buses(net, 2, 110, name=["hv1", "hv2"])
    bands = {"min_vm_pu": 0.965, "max_vm_pu": 1.055}
    bar1, bar2, *ring = pp.create_buses(net, 5, 20, name=["bar1", "bar2", *VILLAGES], **bands)
    pp.create_ext_grid(net, high[0], 1.02, name="grid")
    pp.create_switch(net, *high, "b", name="hv tie")
    pp.create_switch(net, bar1, bar2, "b", name="mv tie")
    for name, ends in {"t1": (high[0], bar1), "t2": (high[1], bar2)}.items():
        pp.create_transformer(net, *ends, "25 MVA 110/20 kV", name=name, tap_pos=-1)
    for at, ends in enumerate([(bar2, ring[0]), ring[:2], ring[1:], (ring[2], bar1)]):
        line = pp.create_line(net, *ends, 6, CABLE, name=f"mv{at}")
    pp.create_switch(net, bar1, line, "l", closed=False, name="open point")
    pp.create_load(net, ring[1], 0.3, 0.1, name="dairy")
    pp.create_sgen(net, ring[2], 0.2, name="wind")
    pp.create_shunt(net, ring[0], -0.3, name="bank")
    for bus, name in zip(ring, VILLAGES, strict=True):
        low = pp.create_buses(net, 2, 0.4, name=[f"{name}0", f"{name}1"])
        pp.create_transformer(net, bus, low[0], "0.25 MVA 20/0.4 kV", name=f"{name} tx", tap_pos=1)
        pp.create_line(net, *low, 0.1, "NAYY 4x150 SE", name=f"{name} main")
        pp.create_loads(net, low, [0.02, 0.01], 0.004, name=[f"{name} inn", f"{name} farm"])
    net.bus = net.bus.fillna({"min_vm_pu": 0.9, "max_vm_pu": 1.1})
    net.bus.loc[net.bus.vn_kv != 20, ["min_vm_pu", "max_vm_pu"]] = 0.9, 1.1
    return net


_DISTRICT = _district()


def district():
    return copy.deepcopy(_DISTRICT)


def bus_of(net, name):
    return net.bus.index[net.bus.name == name][0]


def whole(model, folder, **options):
    """`model` is a script or a pandapower network."""
    file = folder / ("master.dss" if isinstance(model, str) else "district.json")
    file.write_text(model if isinstance(model, str) else pp.to_json(model))
    return imported_all(file, **{"with_upstream": True, "policy": "equal"} | options)


def envelopes_of(documents):
    results = gridlace.compute_network(documents)
    firsts = [each[0] for each in results.values() if each]
    assert all(each.status == "ok" and each.certificate.safe for each in firsts)
    return {envelope.connection: envelope for each in firsts for envelope in each.envelopes}


def uses_of(envelopes, mixes):
    """The kW added by connection: all import, all export, and then each at a random end."""
    pick = random.Random(0)
    ends = {name: (each.import_kw, -each.export_kw) for name, each in envelopes.items()}
    choices = [lambda _: 0, lambda _: 1, *[lambda _: pick.randrange(2)] * mixes]
    return [{name: both[choose(name)] for name, both in ends.items()} for choose in choices]


def excess_in_pandapower(net, added_kw):
    """How far the worst limit is passed, in the contract's tolerances. Negative if none is."""
    if "use" not in net.load.type.values:
        buses = {e.name: e.bus for table in (net.sgen, net.load) for e in table.itertuples()}
        pp.create_loads(net, list(buses.values()), 0.0, name=list(buses), type="use")
    uses = net.load.type == "use"
    net.load.loc[uses, "p_mw"] = [added_kw.get(name, 0) / 1000 for name in net.load.name[uses]]
    pp.runpp(net, numba=False)
    volts, bus = net.res_bus.vm_pu, net.bus
    excess_pu = max((volts - bus.max_vm_pu).max(), (bus.min_vm_pu - volts).max())
    percent = max(net.res_line.loading_percent.max(), net.res_trafo.loading_percent.max())
    return max(excess_pu / 1e-4, (percent - 100) / 0.1)


def excess_in_opendss(master, result, added_kw):
    """As for pandapower, with the bands of the imported feeders."""
    original = Original(master)
    dss = original.dss
    for name, kw in added_kw.items():
        dss.Loads.Name(name)
        dss(f"edit load.{name} kw={dss.Loads.kW() + kw} kvar={dss.Loads.kvar()}")
    volts, excesses = original.solve().volts(), []
    for feeder in (each.feeder for each in result.feeders):
        nodes = {line["to_node"] for line in feeder["lines"]}
        own = [
            v / feeder["nominal_phase_voltage_v"] for (bus, _), v in volts.items() if bus in nodes
        ]
        excess_pu = max(max(own) - feeder["voltage_max_pu"], feeder["voltage_min_pu"] - min(own))
        excesses.append(excess_pu / 1e-4)
    for elements in (dss.Lines, dss.Transformers):
        for _ in elements:
            currents_a = dss.CktElement.CurrentsMagAng()[::2][: dss.CktElement.NumPhases()]
            # OpenDSS lets a transformer carry a tenth more than its nameplate.
            rating_a = dss.CktElement.NormalAmps() / (1.1 if elements is dss.Transformers else 1)
            excesses.append((max(currents_a) / rating_a - 1) / 1e-3)
    return float(np.max(excesses))
