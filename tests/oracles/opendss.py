"""A feeder document solved by OpenDSS. Nothing here uses the product's code."""

import itertools
import math
import random
from collections import defaultdict
from dataclasses import dataclass

import numpy as np
import opendssdirect

# The contract's tolerances.
VOLTAGE_TOLERANCE_PU = 1e-4
LOADING_TOLERANCE = 1e-3

_NODE = {"a": 1, "b": 2, "c": 3, "n": 4}
_ANGLE = {"a": 0, "b": -120, "c": 120}
# OpenDSS inverts impedances, so it cannot take a zero.
_LINK_OHM = 1e-8
_dss = opendssdirect.NewContext()


class UnsolvedError(AssertionError):
    pass


@dataclass
class Flow:
    """Voltages by (node, phase), and loadings as shares of their ratings."""

    voltages_pu: dict
    line_loadings: dict
    head_loadings: list
    rating_kva: float

    @property
    def voltage_min_pu(self):
        return min(self.voltages_pu.values())

    @property
    def voltage_max_pu(self):
        return max(self.voltages_pu.values())

    @property
    def head_kva(self):
        return max(self.head_loadings) * self.rating_kva

    @property
    def line_loading_max(self):
        return max(self.line_loadings.values(), default=0.0)


class Circuit:
    """Only the circuit made last can be solved."""

    def __init__(self, feeder, interval, tolerance=1e-8, iterations_max=500):
        self.feeder, self.interval = feeder, interval
        usual = "a" if feeder.get("model") == "single_phase" else "abc"
        self._phases = feeder["source"].get("phases", usual)
        angles = feeder["source"].get("angles_degree") or [_ANGLE[each] for each in self._phases]
        self._angles = dict(zip(self._phases, angles, strict=True))
        self._volts = feeder["nominal_phase_voltage_v"]
        self.source = str(feeder["source"]["node"])
        self._walk()
        commands = [
            "clear",
            *self._sources(),
            *(self._line(index, line) for index, line in enumerate(feeder["lines"])),
            *(self._earth(index, earth) for index, earth in enumerate(feeder.get("earths", []))),
            *self._loads(),
            f"set voltagebases=[{self._volts * math.sqrt(3) / 1000!r}]",
            "calcvoltagebases",
            f"set tolerance={tolerance} maxiterations={iterations_max}",
            "solve",
        ]
        _dss.Text.Commands(commands)
        self._index_results()

    def solve(self, added_kw=None, source_error_pu=0.0):
        self.run(added_kw or {}, source_error_pu)
        voltages, lines, heads = self.read()
        return Flow(
            dict(zip(self.voltage_names, voltages.tolist(), strict=True)),
            dict(zip(self.line_names, lines.tolist(), strict=True)),
            heads.tolist(),
            self.feeder["source"]["rating_kva"],
        )

    def run(self, added_kw, source_error_pu=0.0):
        for index in range(1, len(self._phases) + 1):
            _dss.Vsources.Idx(index)
            _dss.Vsources.PU(self.interval.get("source_voltage_pu", 1.0) + source_error_pu)
        for index, (name, share, p_kw, q_kvar) in enumerate(self._load_table, start=1):
            _dss.Loads.Idx(index)
            _dss.Loads.kW((p_kw + added_kw.get(name, 0.0)) * share)
            _dss.Loads.kvar(q_kvar * share)
        _dss.Solution.Solve()
        if not _dss.Solution.Converged():
            raise UnsolvedError(f"OpenDSS found no solution at {added_kw}")

    def read(self):
        """Voltages in pu, line loadings and head loadings."""
        volts = np.append(np.array(_dss.Circuit.AllBusVolts()).view(complex), 0)
        amperes = np.array(_dss.PDElements.AllCurrents()).view(complex)
        voltages = abs(volts[self._phase_at] - volts[self._return_at]) / self._nominal_v
        head_va = [volts[at] * amperes[leaving].sum().conj() for at, leaving in self._heads]
        phase_rating_va = self.feeder["source"]["rating_kva"] * 1000 / len(self._phases)
        return (
            voltages,
            abs(amperes[self._rated_at]) / self._ampacity_a,
            np.abs(head_va) / phase_rating_va,
        )

    def head_powers_kva(self):
        """Of the last solution, by phase of the source."""
        volts = np.array(_dss.Circuit.AllBusVolts()).view(complex)
        amperes = np.array(_dss.PDElements.AllCurrents()).view(complex)
        return [volts[at] * amperes[leaving].sum().conj() / 1000 for at, leaving in self._heads]

    def excess(self, added_kw, source_error_pu=0.0):
        """How far each limit is passed, in the contract's tolerances: safe is at most 1."""
        self.run(added_kw, source_error_pu)
        voltages, lines, heads = self.read()
        return np.concatenate(
            [
                (self.feeder.get("voltage_min_pu", 0.9) - voltages) / VOLTAGE_TOLERANCE_PU,
                (voltages - self.feeder.get("voltage_max_pu", 1.1)) / VOLTAGE_TOLERANCE_PU,
                (np.concatenate([lines, heads]) - 1) / LOADING_TOLERANCE,
            ]
        )

    def load_of(self, connection):
        """The connection's base kW, kvar and kW of error."""
        load = self.interval.get("loads", {}).get(str(connection["id"]))
        load = load or connection.get("assumed_load", {})
        if self.feeder.get("basis") == "site" and connection.get("participating", True):
            return 0.0, load.get("q_kvar", 0.0), 0.0
        return load["p_kw"], load.get("q_kvar", 0.0), load.get("p_error_kw", 0.0)

    def _walk(self):
        joined = defaultdict(list)
        for line in self.feeder["lines"]:
            start, end = str(line["from_node"]), str(line["to_node"])
            joined[start].append((end, line))
            joined[end].append((start, line))
        self.parent, self._conductors = {self.source: None}, defaultdict(set)
        for node in (order := [self.source]):
            for other, line in joined[node]:
                if other not in self.parent:
                    self.parent[other] = node
                    order.append(other)
                if self.parent[other] == node:
                    self._conductors[other] |= set(line.get("conductors", self._phases))
        self._bus = {node: f"n{index}" for index, node in enumerate(order)}

    def _terminal(self, node, conductors):
        present = self._conductors[node]
        numbers = (0 if each == "n" and "n" not in present else _NODE[each] for each in conductors)
        return self._bus[node] + "".join(f".{number}" for number in numbers)

    def _ends(self, line):
        ends = str(line["from_node"]), str(line["to_node"])
        return ends if self.parent[ends[1]] == ends[0] else ends[::-1]

    def _sources(self):
        for index, (phase, angle) in enumerate(self._angles.items()):
            yield (
                f"new {f'vsource.s{index}' if index else 'circuit.c'} bus1=n0.{_NODE[phase]} "
                f"phases=1 basekv={self._volts / 1000!r} angle={angle!r} "
                "r1=1e-10 x1=1e-10 r0=1e-10 x0=1e-10"
            )

    def _across(self, connection):
        """The two conductors of each of its equal parts."""
        phases = "".join(sorted(connection.get("phases", self._phases)))
        if connection.get("wiring") != "delta":
            return [phase + "n" for phase in phases]
        return [pair for pair in ("ab", "bc", "ca") if set(pair) <= set(phases)]

    def _nominal_across_v(self, pair):
        if pair[1] == "n":
            return self._volts
        apart_rad = math.radians(self._angles[pair[0]] - self._angles[pair[1]])
        return 2 * self._volts * abs(math.sin(apart_rad / 2))

    def _line(self, index, line):
        conductors = line.get("conductors", self._phases)
        start, end = (self._terminal(node, conductors) for node in self._ends(line))
        command = f"new line.l{index} phases={len(conductors)} bus1={start} bus2={end} length=1 "
        if "conductors" in line:
            matrices = (
                line["r_matrix_ohm"],
                line["x_matrix_ohm"],
                np.zeros((len(conductors),) * 2),
            )
            r, x, c = (
                " | ".join(
                    " ".join(repr(float(v)) for v in row[: n + 1]) for n, row in enumerate(m)
                )
                for m in matrices
            )
            return command + f"rmatrix=[{r}] xmatrix=[{x}] cmatrix=[{c}]"
        r1, x1 = (
            (line["r_ohm"], line["x_ohm"]) if line["r_ohm"] or line["x_ohm"] else (_LINK_OHM, 0)
        )
        r0, x0 = line.get("r0_ohm", r1), line.get("x0_ohm", x1)
        r0 = r0 if r0 or x0 else _LINK_OHM
        return command + f"r1={r1!r} x1={x1!r} r0={r0!r} x0={x0!r} c1=0 c0=0"

    def _earth(self, index, earth):
        bus = self._bus[str(earth["node"])]
        impedance = f"r={earth['r_ohm'] or _LINK_OHM!r} x={earth.get('x_ohm', 0)!r}"
        return f"new reactor.e{index} phases=1 bus1={bus}.4 bus2={bus}.0 {impedance}"

    def _loads(self):
        self._load_table = []
        for connection in self.feeder["connections"]:
            pairs = self._across(connection)
            p_kw, q_kvar, _ = self.load_of(connection)
            for pair in pairs:
                self._load_table.append((str(connection["id"]), 1 / len(pairs), p_kw, q_kvar))
                yield (
                    f"new load.d{len(self._load_table)} phases=1 "
                    f"kv={self._nominal_across_v(pair) / 1000!r} "
                    f"bus1={self._terminal(str(connection['node']), pair)} "
                    "kw=0.001 kvar=0 model=1 vminpu=0.1 vmaxpu=3 vlowpu=0.05"
                )

    def _index_results(self):
        at = {name: index for index, name in enumerate(_dss.Circuit.AllNodeNames())}
        self.voltage_names = [
            (node, phase)
            for node in self.parent
            for phase in sorted(self._conductors[node] - {"n"})
        ]
        self.voltage_names += sorted(
            {
                (str(each["node"]), pair)
                for each in self.feeder["connections"]
                for pair in self._across(each)
                if "n" not in pair and str(each["node"]) != self.source
            }
        )
        pairs = [(self._bus[node], (leg + "n")[:2]) for node, leg in self.voltage_names]
        self._phase_at = [at[f"{bus}.{_NODE[pair[0]]}"] for bus, pair in pairs]
        self._return_at = [at.get(f"{bus}.{_NODE[pair[1]]}", -1) for bus, pair in pairs]
        self._nominal_v = np.array([self._nominal_across_v(pair) for _, pair in pairs])
        self.line_names, self._rated_at, ampacity_a = [], [], []
        leaving, first = {phase: [] for phase in self._phases}, 0
        for index, line in enumerate(self.feeder["lines"]):
            conductors = line.get("conductors", self._phases)
            for position, conductor in enumerate(conductors, start=first):
                if self._ends(line)[0] == self.source and conductor != "n":
                    leaving[conductor].append(position)
                if rating_a := (conductor == "n" and line.get("neutral_ampacity_a")) or line.get(
                    "ampacity_a"
                ):
                    self.line_names.append((index, conductor))
                    self._rated_at.append(position)
                    ampacity_a.append(rating_a)
            first += 2 * len(conductors)
        self._ampacity_a = np.array(ampacity_a)
        self._heads = [(at[f"n0.{_NODE[phase]}"], lines) for phase, lines in leaving.items()]


class Uses:
    """What envelopes and forecast errors allow. A use is a list of shares, 0 (low) to 1 (high)."""

    def __init__(self, feeder, interval, envelopes):
        self.circuit = Circuit(feeder, interval)
        granted = {envelope["connection"]: envelope for envelope in envelopes}
        self.names, self._nodes, spans = [], [], []
        for connection in feeder["connections"]:
            envelope, error_kw = (
                granted.get(str(connection["id"]), {}),
                self.circuit.load_of(connection)[2],
            )
            own_low_kw, own_high_kw = self._unlimited_kw(connection, feeder, interval)
            span = (
                own_low_kw - (envelope.get("export_kw") or 0) - error_kw,
                own_high_kw + (envelope.get("import_kw") or 0) + error_kw,
            )
            if span[0] < span[1]:
                self.names.append(str(connection["id"]))
                self._nodes.append(str(connection["node"]))
                spans.append(span)
        if error_pu := interval.get("source_voltage_error_pu"):
            spans.append((error_pu, -error_pu))
        self._low, self._high = np.reshape(spans, (-1, 2)).T
        self.size = len(spans)

    @staticmethod
    def _unlimited_kw(connection, feeder, interval):
        """How far a site's own load reaches in a direction that its gateway does not limit."""
        directions = connection.get("directions", "both")
        at_meter = feeder.get("basis") == "site" and connection.get("participating", True)
        if directions == "both" or not at_meter:
            return 0, 0
        load = interval["loads"].get(str(connection["id"])) or connection["assumed_load"]
        if directions == "export":
            return 0, max(load["p_kw"] + load.get("p_error_kw", 0), 0)
        return min(load["p_kw"] - load.get("p_error_kw", 0), 0), 0

    def excess(self, shares):
        use = (self._low + np.array(shares) * (self._high - self._low)).tolist()
        return self.circuit.excess(
            dict(zip(self.names, use, strict=False)), *use[len(self.names) :]
        )

    def worst(self, uses):
        """Each limit's largest excess over the uses."""
        return np.max([self.excess(shares) for shares in uses], axis=0)

    def corners(self):
        return itertools.product((0, 1), repeat=self.size)

    def at_random(self, count, seed=0):
        """Corners and inner points by turns."""
        rng = random.Random(seed)
        for index in range(count):
            yield [rng.random() if index % 2 else rng.randrange(2) for _ in range(self.size)]

    def by_lateral(self):
        """All alike; then each subtree exporting against the rest, and the reverse."""
        below = defaultdict(set)
        for index, node in enumerate(self._nodes):
            while node is not None:
                below[node].add(index)
                node = self.circuit.parent[node]
        for inside in {frozenset(), *map(frozenset, below.values())}:
            for side in (0, 1):
                yield [side if index in inside else 1 - side for index in range(self.size)]

    def by_phase(self):
        """Each phase's connections all low or all high, where each connection has one phase."""
        phases = {each["id"]: each["phases"] for each in self.circuit.feeder["connections"]}
        for sides in itertools.product((0, 1), repeat=3):
            yield [sides["abc".index(phases[name])] for name in self.names]

    def climb(self, shares, limit):
        """The limit's largest excess that flipping one connection at a time reaches."""
        shares, best = list(shares), self.excess(shares)[limit]
        for _ in range(10):
            before = best
            for index in range(self.size):
                trial = [*shares[:index], 1 - round(shares[index]), *shares[index + 1 :]]
                if (found := self.excess(trial)[limit]) > best + 1e-3:
                    shares, best = trial, found
            if best == before:
                break
        return best


def common_limits_kw(circuit):
    """The usual practice: one import and one export limit for all, by bisection to 10 W."""
    connections = circuit.feeder["connections"]
    limits_kw = []
    for sign, bound in ((1, "import_max_kw"), (-1, "export_max_kw")):
        rating_kva = circuit.feeder["source"]["rating_kva"]
        safe_kw, unsafe_kw = 0.0, max(each.get(bound, rating_kva) for each in connections)
        while unsafe_kw - safe_kw > 0.01:
            trial_kw = (safe_kw + unsafe_kw) / 2
            try:
                excess = circuit.excess({each["id"]: sign * trial_kw for each in connections}).max()
            except UnsolvedError:
                excess = math.inf
                # Or the next solve would start from where this one went astray.
                _dss.Text.Command("init")
            if excess <= 0:
                safe_kw = trial_kw
            else:
                unsafe_kw = trial_kw
        limits_kw.append(safe_kw)
    return limits_kw


def assert_safe(feeder, interval, envelopes, random_uses=20):
    """Returns the largest excess, which is near zero if some limit is reached."""
    uses = Uses(feeder, interval, envelopes)
    excess = uses.worst(itertools.chain(uses.by_lateral(), uses.at_random(random_uses))).max()
    assert excess <= 1, f"a limit is passed by {excess:.1f} times the contract's tolerance"
    return excess
