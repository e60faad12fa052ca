"""A model solved by its own tool as it stands, with none of the importer's code."""

import numpy as np
import opendssdirect
from power_grid_model import PowerGridModel
from power_grid_model.utils import json_deserialize

_dss = opendssdirect.NewContext()
_dss.Basic.AllowChangeDir(False)


class Original:
    """Only the one made last can be solved. Its loads are held at constant power."""

    def __init__(self, master, hertz=60):
        self.dss = _dss
        _dss(f'clear\nset defaultbasefrequency={hertz}\nredirect "{master}"')
        _dss("batchedit load..* model=1 vminpu=0 vlowpu=0 vmaxpu=9")
        _dss("set tolerance=1e-8 maxiterations=300 controlmode=off")

    def solve(self, mode="snapshot", hour=0.0):
        _dss(f"set mode={mode} controlmode=off")
        _dss.Solution.DblHour(hour)
        _dss.Solution.SolveSnap()
        assert _dss.Solution.Converged()
        return self

    def volts(self, neutral=4):
        """To the neutral's node, or to earth where a bus has none."""
        phasors = np.array(_dss.Circuit.AllBusVolts()).view(complex)
        at = dict(zip(_dss.Circuit.AllNodeNames(), phasors, strict=True))
        nodes = (name.rpartition(".") for name in at)
        return {
            (bus, "abc"[int(node) - 1]): abs(at[f"{bus}.{node}"] - at.get(f"{bus}.{neutral}", 0))
            for bus, _, node in nodes
            if node in "123"
        }


def power_grid_model_volts(file):
    model = PowerGridModel(json_deserialize(file.read_text()))
    nodes = model.calculate_power_flow(symmetric=False, error_tolerance=1e-6)["node"]
    return {
        (str(node["id"]), phase): volts
        for node in nodes
        for phase, volts in zip("abc", node["u"], strict=True)
    }


def largest_gap_pu(found, ours_v, theirs_v):
    assert len(ours_v) > 1
    gaps_v = [abs(volts - theirs_v[place]) for place, volts in ours_v.items()]
    return max(gaps_v) / found.feeder["nominal_phase_voltage_v"]
