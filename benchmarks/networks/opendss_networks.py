"""Three large unbalanced networks: their envelopes in OpenDSS, and how time and memory grow."""

import tempfile
import time
from pathlib import Path

import numpy as np
import opendssdirect

import gridlace
from benchmarks.measuring import hardware, median_seconds, peak_bytes, publish, table
from benchmarks.networks import imported
from gridlace.network.documents.feeder import legs
from tests.oracles.opendss import LOADING_TOLERANCE, VOLTAGE_TOLERANCE_PU

_8500 = "dss_ieee8500/Master-unbal.dss"
_WIDE = {"voltage_min_pu": 0.9, "voltage_max_pu": 1.1, "ampacity_a": 800}
# The script, what is added to it, the import's options, and the hour of the year if it has shapes.
_CASES = {
    "CRE21": ("dss_nando_cre21/Master.txt", "", {}, None),
    "ckt5, at noon": ("dss_epri_ckt5/Master_ckt5.dss", "", {}, 12),
    "IEEE 8500": (_8500, "", {}, None),
    "IEEE 8500, eased": (_8500, "batchedit load..* kw=2", _WIDE, None),
}
_DAY, _DAYS_BEFORE = "2030-06-21", 171
_HELD = ["Network", "Feeders, connections", "Import", "From OpenDSS", "Base violations"]
_HELD += ["`equal`: import, export", "`proportional_fair`", "Worst use, in tolerances"]
_GROWTH = ["Network", "A tenth: time, memory", "All", "Growth", "One more interval"]
_dss = opendssdirect.NewContext()


class Judge:
    """The model as published, its controls held where they settle, and a load for each leg."""

    def __init__(self, script, calculator, hour):
        _dss.Basic.AllowChangeDir(False)
        _dss.Text.Commands(
            ["clear", f'redirect "{script}"', "set maxiterations=200 maxcontroliter=100"]
        )
        if hour is not None:
            _dss.Text.Command("set mode=yearly stepsize=1h number=1")
            _dss.Solution.DblHour(24 * _DAYS_BEFORE + hour + 1)
        _dss.Solution.SolveSnap()
        _dss.Text.Command("set controlmode=off tolerance=1e-7")
        self._legs, self._first = [], _dss.Loads.Count() + 1
        for index, (name, connection) in enumerate(imported.participants(calculator)):
            for leg in legs(connection):
                self._legs.append((index, 1 / len(legs(connection))))
                nodes = ".".join(str("abc".index(phase) + 1) for phase in leg)
                volts = calculator.feeders[name].nominal_phase_voltage_v * len(leg)
                _dss.Text.Command(
                    f"new load.added{len(self._legs)} bus1={connection.node}.{nodes} phases=1 "
                    f"kv={volts / 1000} kw=0 kvar=0 status=fixed vminpu=0.3 vmaxpu=3 vlowpu=0.1"
                )
        self._calculator = calculator

    def solve(self, added_kw):
        """Volts by node, and by line and transformer the share of its rated current."""
        for at, (index, share) in enumerate(self._legs, start=self._first):
            _dss.Loads.Idx(at)
            _dss.Loads.kW(added_kw[index] * share)
            _dss.Loads.kvar(0)
        _dss.Solution.SolveSnap()
        volts = dict(zip(_dss.Circuit.AllNodeNames(), _dss.Circuit.AllBusVMag(), strict=True))
        feeders, loadings = self._calculator.feeders.values(), []
        for line in (e for own in feeders for e in own.lines if e.ampacity_a):
            if line.id.startswith("line.") or "." not in line.id:
                _dss.Lines.Name(line.id.removeprefix("line."))
                loadings.append(max(_dss.CktElement.CurrentsMagAng()[::2]) / line.ampacity_a)
        for each in _dss.Transformers:
            each.Wdg(1)
            phases = _dss.CktElement.NumPhases()
            rated_a = each.kVA() / each.kV() / (3**0.5 if phases > 1 else 1)
            loadings.append(max(_dss.CktElement.CurrentsMagAng()[: 2 * phases : 2]) / rated_a)
        return volts, np.array(loadings)

    def voltages_pu(self, volts, places):
        feeders = self._calculator.feeders
        return np.array(
            [
                volts[f"{node}.{'abc'.index(phase) + 1}"] / feeders[name].nominal_phase_voltage_v
                for name, node, phase in places
            ]
        )

    def excess(self, added_kw, places):
        volts, loadings = self.solve(added_kw)
        found_pu, feeders = self.voltages_pu(volts, places), self._calculator.feeders
        low, high = np.array(
            [(feeders[e[0]].voltage_min_pu, feeders[e[0]].voltage_max_pu) for e in places]
        ).T
        by_voltage = np.append(low - found_pu, found_pu - high) / VOLTAGE_TOLERANCE_PU
        return np.append(by_voltage, (loadings - 1) / LOADING_TOLERANCE)


def _uses(calculator, rng):
    """Also each way for the phases of the grid above to stand, and the legs of a split phase."""
    phases = []
    for name, connection in imported.participants(calculator):
        phase, above = connection.phases[0], calculator.feeders[name].upstream
        links = (each for each in calculator.feeders[above].downstream if each.feeder == name)
        turns = next(links).turns or {phase: {phase: 1}}
        phases.append(("abc".index(phase), "abc".index(next(iter(turns[phase])))))
    own, upstream = np.array(phases).T
    by_phase = [(pattern >> each) % 2 > 0 for pattern in range(1, 7) for each in (own, upstream)]
    return imported.mixed_uses(calculator, rng) + by_phase


def _held(calculator, parts, judge):
    ours = {
        place: own for place, own in calculator.flow(parts).voltages_pu.items() if len(place[2]) < 2
    }
    nothing = np.zeros(len(imported.participants(calculator)))
    theirs = judge.voltages_pu(judge.solve(nothing)[0], ours)
    base, totals, excess = np.maximum(judge.excess(nothing, ours), 0), [], -np.inf
    for policy in ("equal", "proportional_fair"):
        outcomes = imported.compute(calculator, parts, policy)
        import_kw, export_kw = imported.envelopes_kw(outcomes)
        totals.append(f"{import_kw.sum():,.0f}, {export_kw.sum():,.0f} kW")
        for use in _uses(calculator, np.random.default_rng(1)):
            found = judge.excess(np.where(use, import_kw, -export_kw), ours)
            excess = max(excess, (found - base).max())
    broken = sum(each.summary.status == "base_violation" for each in outcomes.values())
    difference_pu = abs(theirs - list(ours.values())).max()
    return excess, [f"{difference_pu:.6f} pu", f"{broken:,}", *totals, f"{excess:.2f}"]


def tenth_of(documents):
    """Every tenth feeder at the ends, and only the lines above that lead to one."""
    ends = [name for name, (feeder, _) in documents.items() if not feeder.get("downstream")]
    kept = {name: documents[name] for name in ends[::10]}
    for name in reversed(imported.calculator_of(documents).feeders):
        feeder, state = documents[name]
        if links := [each for each in feeder.get("downstream", []) if each["feeder"] in kept]:
            kept[name] = _pruned(feeder | {"downstream": links}), state
    return kept


def _pruned(feeder):
    nodes, above = [feeder["source"]["node"]], {feeder["source"]["node"]: None}
    beside = {}
    for line in feeder["lines"]:
        beside.setdefault(line["from_node"], []).append(line["to_node"])
        beside.setdefault(line["to_node"], []).append(line["from_node"])
    for node in nodes:
        nodes += [each for each in set(beside[node]) if above.setdefault(each, node) == node]
    needed = {each["node"] for each in (*feeder["downstream"], *feeder["connections"])}
    for node in reversed(nodes):
        needed |= {above[node]} if node in needed else set()
    lines = [each for each in feeder["lines"] if {each["from_node"], each["to_node"]} <= needed]
    shunts = [each for each in feeder.get("shunts", []) if each["node"] in needed]
    return feeder | {"lines": lines, "shunts": shunts}


def _growth(documents, step):
    """From the documents to an interval's envelopes."""

    def task(own):
        return lambda: imported.compute(imported.calculator_of(own), imported.parts_at(own, step))

    calculator, parts = imported.calculator_of(documents), imported.parts_at(documents, step)
    tasks = task(tenth_of(documents)), task(documents)
    *times_s, next_s = median_seconds(*tasks, lambda: imported.compute(calculator, parts))
    sizes = [peak_bytes(each) for each in tasks]
    return [
        *(f"{s:.2f} s, {size / 1e6:.0f} MB" for s, size in zip(times_s, sizes, strict=True)),
        f"{times_s[1] / times_s[0]:.1f}, {sizes[1] / sizes[0]:.1f} times",
        f"{next_s:.2f} s",
    ]


def main(folder):
    held, growth, worst = [], [], -np.inf
    for name, (master, change, options, hour) in _CASES.items():
        with tempfile.TemporaryDirectory() as scratch:
            script = Path(folder, master).resolve()
            if change:
                text, script = f'redirect "{script}"\n{change}\n', Path(scratch, "eased.dss")
                script.write_text(text)
            began = time.perf_counter()
            result = gridlace.import_model(script, with_upstream=True, date=_DAY, **options)
            import_s, documents = time.perf_counter() - began, result.documents
            calculator = imported.calculator_of(documents)
            parts = imported.parts_at(documents, hour or 0)
            excess, cells = _held(calculator, parts, Judge(script, calculator, hour))
        sizes = f"{len(documents):,}, {len(imported.participants(calculator)):,}"
        held.append([name, sizes, f"{import_s:.0f} s", *cells])
        growth.append([name, *_growth(documents, hour or 0)])
        print(held[-1], growth[-1], flush=True)
        worst = max(worst, excess)
    growth_table = table(_GROWTH, growth) + "\n" + hardware()
    publish(imported.PAGE, opendss=table(_HELD, held), growth=growth_table)
    return worst > 1
