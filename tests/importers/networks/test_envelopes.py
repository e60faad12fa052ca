"""A network's joint envelopes, used in the model that it came from."""

import json

import pandapower as pp
import pytest
from power_grid_model import PowerGridModel
from power_grid_model.utils import json_deserialize

from tests.importers.importing import by_id, imported_all
from tests.importers.networks.models import (
    SCRIPT,
    bus_of,
    district,
    envelopes_of,
    excess_in_opendss,
    excess_in_pandapower,
    uses_of,
    whole,
)
from tests.importers.test_power_grid_model import CABLE, DEVICE, GRID, ON

pytestmark = pytest.mark.filterwarnings("ignore")


def thin_cable(net):
    net.line.loc[0, "max_i_ka"] = 0.045


def small_substation(net):
    net.trafo.loc[:1, ["sn_mva", "pfe_kw", "i0_percent"]] = [[0.4, 1, 0.3], [0.63, 1.5, 0.3]]
    net.shunt["q_mvar"] = 0.8


def narrow_band(net):
    net.bus.loc[net.bus.vn_kv == 20, ["min_vm_pu", "max_vm_pu"]] = 1.03, 1.05


def heavy_iron(net):
    net.trafo.loc[2:, ["pfe_kw", "i0_percent"]] = 5.0, 2.0


@pytest.mark.parametrize(
    ("change", "connection", "kind"),
    [
        (thin_cable, "wind", "line"),
        (small_substation, "ash farm", "transformer"),
        (narrow_band, "wind", "voltage"),
        (heavy_iron, "ash inn", "transformer"),
    ],
)
def test_envelopes_hold_in_pandapower_and_leave_no_room(change, connection, kind, tmp_path):
    change(net := district())
    result = whole(net, tmp_path)
    assert max(each.difference_pu for each in result.feeders) < 5e-6
    envelopes = envelopes_of(result.documents)
    assert {"dairy", "wind"} < envelopes.keys()
    assert envelopes[connection].import_limited_by.kind == kind
    assert max(excess_in_pandapower(net, use) for use in uses_of(envelopes, 2)) <= 1
    for sign, field in ((1, "import_kw"), (-1, "export_kw")):
        least_kw = min(getattr(each, field) for each in envelopes.values())
        assert excess_in_pandapower(net, dict.fromkeys(envelopes, sign * least_kw / 0.9)) > 0


def test_envelopes_hold_in_opendss_through_regulators_and_centre_taps(tmp_path):
    result = whole(SCRIPT, tmp_path)
    assert len(result.feeders) == 6
    assert max(each.difference_pu for each in result.feeders) < 2e-4
    envelopes = envelopes_of(result.documents)
    assert len(envelopes) == 6
    uses = uses_of(envelopes, 30)
    assert -30 < max(excess_in_opendss(tmp_path / "master.dss", result, use) for use in uses) <= 1


def test_a_feeder_that_is_refused_may_draw_its_rating(tmp_path):
    thin_cable(net := district())
    third = pp.create_bus(net, 0.4, name="oak2", min_vm_pu=0.9, max_vm_pu=1.1)
    for end in ("oak0", "oak1"):
        pp.create_line(net, bus_of(net, end), third, 0.1, "NAYY 4x150 SE")
    result = whole(net, tmp_path)
    assert "closes a loop" in result.refusals["oak tx"]
    assert 'whole allowance of their link: "oak-tx"' in str(result.report)
    envelopes = envelopes_of(result.documents)
    for use, oak_kw in zip(uses_of(envelopes, 0), (205, -265), strict=True):
        assert excess_in_pandapower(net, use | {"oak inn": oak_kw}) <= 1


def test_the_feeders_above_can_do_without_a_state(tmp_path):
    shape = "new loadshape.day npts=2 interval=12 mult=[0.5 1.5] qmult=[1 1]\n"
    script = SCRIPT + shape + "edit load.mill daily=day\nedit vsource.source daily=source\n"
    swing = "new loadshape.source npts=2 interval=12 mult=[1 0.99]\n"
    result = whole(script.replace("new transformer.sub", swing + "new transformer.sub"), tmp_path)
    root, _, *others = (each.feeder for each in result.feeders)
    assert root["source"]["voltage_pu"] == pytest.approx(0.995, abs=1e-5)
    assert root["source"]["voltage_error_pu"] == pytest.approx(0.005, abs=1e-4)
    mill = by_id([each for feeder in others for each in feeder["connections"]])["mill"]
    assert mill["assumed_load"] == pytest.approx({"p_kw": 60, "q_kvar": 20, "p_error_kw": 30})

    documents = {
        name: (feeder, None if "downstream" in feeder else {"intervals": state["intervals"][:1]})
        for name, (feeder, state) in result.documents.items()
    }
    envelopes = envelopes_of(documents)
    assert len(envelopes) == 5
    for pu, mill_kw in ((1, 30), (0.99, 90)):
        edits = f"edit vsource.source pu={pu}\nedit load.mill kw={mill_kw} kvar=20\n"
        (master := tmp_path / "moment.dss").write_text(SCRIPT + edits)
        assert max(excess_in_opendss(master, result, use) for use in uses_of(envelopes, 4)) <= 1


@pytest.mark.parametrize("kind", ["sym_load", "asym_load"])
def test_envelopes_hold_in_power_grid_model(kind, tmp_path):
    def loads(kw):
        sizes = [kw[0] * 1e3, 0, 0] if kind == "asym_load" else kw[0] * 1e3
        rest = [kw[1] * 1e3, 0, 0] if kind == "asym_load" else kw[1] * 1e3
        none = [0, 0, 0] if kind == "asym_load" else 0
        return [
            {"id": at + 20, "node": at, **DEVICE, "p_specified": watts, "q_specified": none}
            for at, watts in ((3, sizes), (12, rest))
        ]

    charged = CABLE | {"r1": 9, "r0": 20, "c1": 2e-6, "c0": 2e-6}
    data = {
        "node": [*GRID["node"][:3], {"id": 11, "u_rated": 10e3}, {"id": 12, "u_rated": 400}],
        "source": GRID["source"],
        "transformer": [
            *GRID["transformer"],
            GRID["transformer"][0] | {"id": 13, "from_node": 11, "to_node": 12, "clock": 11},
        ],
        "line": [
            *GRID["line"],
            {"id": 14, "from_node": 1, "to_node": 11, **ON, **charged},
            {"id": 15, "from_node": 11, "to_node": 1, **ON, **charged, "to_status": 0},
        ],
    }

    def text(kw):
        header = {"version": "1.0", "type": "input", "is_batch": False, "attributes": {}}
        return json.dumps(header | {"data": data | {kind: loads(kw)}})

    (file := tmp_path / "grid.json").write_text(text([5, 5]))
    result = imported_all(file, with_upstream=True, policy="equal")
    assert max(each.difference_pu for each in result.feeders) < 2e-5
    fullest = 0
    for use in uses_of(envelopes_of(result.documents), 2):
        model = PowerGridModel(json_deserialize(text([5 + use["23"], 5 + use["32"]])))
        solved = model.calculate_power_flow(symmetric=kind == "sym_load")
        assert abs(solved["node"]["u_pu"] - 1).max() < 0.1001
        fullest = max(fullest, *solved["transformer"]["loading"], *solved["line"]["loading"])
    assert (0.85 if kind == "sym_load" else 0.25) < fullest < 1.001
