"""A network against its model's own tool, at base load and in trials, and what that mends."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from gridlace.importers.checking.base_case import telling_steps
from gridlace.importers.conversion.zones import Zone
from gridlace.importers.networks import links
from gridlace.importers.networks.flows import Flows, Readout
from gridlace.importers.networks.members import Member
from gridlace.importers.networks.trials import Trials
from gridlace.importers.reference import Link, Reference, Solution
from gridlace.importers.report import Report, Track, counted
from gridlace.network.documents.faults import quoted
from gridlace.network.kernels import Floats

# A tenth of what the certificate tolerates.
_NEGLIGIBLE_PU = 1e-5
_AGREEMENT_PU = 0.0005
_REFUSED_BEYOND_PU = 0.02
# Half of what the certificate tolerates.
_LOADING_TOLERANCE = 0.0005
_NOTABLE_LOWERING = 0.01
# Below this loading, a transformer's no-load current hides whether its rating is right.
_TELLING_LOADING = 0.1
_LOADING_NOISE = 1e-6


class _Pair(NamedTuple):
    ours: Readout
    theirs: Solution


class Check:
    """Solves both sides when it is made. Take `refusals` first, and `mend` if there are none."""

    def __init__(self, members: Sequence[Member], reference: Reference, track: Track) -> None:
        self._members, self._reference, self._flows = members, reference, Flows(members)
        flows, self._report = self._flows, Report()
        place_at = {each: at for at, each in enumerate(reference.places)}
        self._theirs_at = np.array([place_at[place] for _, place in flows.places], np.int64)
        self._bases_v = np.array([_base_v(members[at], leg) for at, (_, leg) in flows.places])
        self._owner = np.array([at for at, _ in flows.places], np.int64)
        total_kw = np.sum([each.zone.power_kva.real + 0 * each.source_pu for each in members], 0)
        self._bases = {step: flows.read(step) for step in telling_steps(total_kw)}
        self._at_base = list(self._base_pairs())
        self._in_trials = list(self._trial_pairs(total_kw, track))
        self._gaps_pu = np.zeros(len(members))
        for pair in (*self._at_base, *self._in_trials):
            np.fmax.at(self._gaps_pu, self._owner, self._differences_pu(pair))

    def refusals(self) -> dict[Zone, str]:
        """Parents first."""
        tool = self._reference.tool
        return {
            each.zone: f"the conversion does not reproduce the model; its voltages differ from "
            f"{tool}'s by up to {gap_pu:.4f} pu"
            for each, gap_pu in zip(self._members, self._gaps_pu, strict=True)
            if gap_pu > _REFUSED_BEYOND_PU
        }

    def mend(self, was: Mapping[Link, Link], report: Report) -> float:
        """Lowers ratings and narrows bands. Returns the source error that covers the rest."""
        tool = self._reference.tool
        report.include(self._report)
        self._report_range(report)
        for pairs, noun in ((self._at_base, "interval"), (self._in_trials, "trial")):
            if pairs and len(self._owner):
                gaps_pu = np.nan_to_num([self._differences_pu(each) for each in pairs]).max(axis=0)
                _, (node, _) = self._flows.places[int(gaps_pu.argmax())]
                when = "at base load" if pairs is self._at_base else "at envelope-sized use"
                report.add(
                    "check",
                    f"largest voltage difference from {tool} {when}: {gaps_pu.max():.7f} pu, at "
                    f"node {quoted(node)} (every node, {counted(len(pairs), noun)}, "
                    "constant power)",
                )
        if self._in_trials:
            self._hold_loadings(was, report)
        for member, gap_pu in zip(self._members, self._gaps_pu.tolist(), strict=True):
            member.difference_pu = gap_pu if self._at_base or self._in_trials else None
            # One feeder's doubt must not cost all the others as much.
            if (rest_pu := round(gap_pu - _AGREEMENT_PU, 6)) > 0:
                member.document["voltage_min_pu"] = round(member.feeder.voltage_min_pu + rest_pu, 6)
                member.document["voltage_max_pu"] = round(member.feeder.voltage_max_pu - rest_pu, 6)
                remark = f"voltages differ from {tool}'s by more than {_AGREEMENT_PU} pu"
                member.report.add("warning", f"{remark}, and the band is narrowed by the rest")
        error_pu = min(float(self._gaps_pu.max()), _AGREEMENT_PU)
        return error_pu if error_pu > _NEGLIGIBLE_PU else 0.0

    def _base_pairs(self) -> Iterator[_Pair]:
        tool = self._reference.tool
        for step, ours in self._bases.items():
            if ours is None:
                remark = "the base case has no power flow solution at constant power"
                self._report.add("warning", f"{remark}, so some feeders or all get no envelopes")
            if (theirs := self._reference.solve(step, {})) is None:
                self._report.add("warning", f"{tool} finds no solution to check ours against")
                continue
            if theirs.load_share != 1:
                remark = f"{tool} has no solution at full load, so both solved"
                self._report.add("check", f"{remark} {theirs.load_share:.0%} of it")
                ours = self._flows.read(step, share=theirs.load_share)
            if ours:
                yield _Pair(ours, theirs)

    def _trial_pairs(self, total_kw: Floats, track: Track) -> Iterator[_Pair]:
        flows, solved_count = self._flows, 0
        if not flows.customers:
            return
        trials = Trials(flows)
        for signs in track(every := list(trials.signs()), "Checking the network"):
            step = int(total_kw.argmax() if signs.sum() > 0 else total_kw.argmin())
            base = self._bases[step]
            if base and (sized := trials.sized(signs, step, base)):
                added_kw, ours = sized
                if theirs := self._reference.solve(step, flows.by_place(added_kw)):
                    solved_count += 1
                    yield _Pair(ours, theirs)
        if solved_count < len(every):
            remark = f"only {solved_count} of {len(every)} trials under load have a solution"
            self._report.add(
                "warning", remark + ("" if solved_count else ": no loading is checked")
            )

    def _differences_pu(self, pair: _Pair) -> Floats:
        theirs_pu = pair.theirs.voltages_v[self._theirs_at] / self._bases_v
        return np.asarray(abs(theirs_pu - pair.ours.voltages_pu), np.float64)

    def _report_range(self, report: Report) -> None:
        if not (bases := [each for each in self._bases.values() if each]) or not len(self._owner):
            return
        voltages_pu = np.array([each.voltages_pu for each in bases])
        low_pu, high_pu = voltages_pu.min(axis=0), voltages_pu.max(axis=0)
        report.add("check", f"base voltages from {low_pu.min():.4f} to {high_pu.max():.4f} pu")
        bands = [(e.feeder.voltage_min_pu, e.feeder.voltage_max_pu) for e in self._members]
        floor_pu, ceiling_pu = np.array(bands)[self._owner].T
        for at in np.unique(self._owner[(low_pu < floor_pu) | (high_pu > ceiling_pu)]):
            remark = "the base case is outside the voltage band before any envelope"
            self._members[at].report.add("warning", remark)
        for line in np.flatnonzero(np.max([each.loadings for each in bases], axis=0) > 1):
            member, own = self._line(int(line))
            remark = "the base case overloads these before any envelope"
            member.report.add("warning", remark, member.feeder.lines[own].name)

    def _line(self, line: int) -> tuple[Member, int]:
        at = int(np.searchsorted(self._flows.first_line, line, side="right")) - 1
        return self._members[at], int(line - self._flows.first_line[at])

    def _hold_loadings(self, was: Mapping[Link, Link], report: Report) -> None:
        """Lowers each rating under which the tool would find an element overloaded."""
        line_of: dict[Link, int] = {}
        for member, first in zip(self._members, self._flows.first_line.tolist(), strict=False):
            line_of |= {was.get(e.link, e.link): first + at for at, e in enumerate(member.branches)}
            line_of |= {was.get(e.link, e.link): first for e in member.zone.transformers}
        ours = np.array([each.ours.loadings for each in self._in_trials])
        theirs = np.nan_to_num([each.theirs.loadings for each in self._in_trials])
        theirs_a = np.nan_to_num([each.theirs.currents_a for each in self._in_trials])
        tool, count = self._reference.tool, 0
        for at, (name, link) in enumerate(self._reference.rated):
            if (line := line_of.get(link)) is None:
                continue
            member, own = self._line(line)
            if (ampacity_a := member.feeder.lines[own].ampacity_a) is None:
                continue
            count, ours_a = count + 1, ours[:, line] * ampacity_a
            if member.above and not own:
                usable_a = _usable_by_transformer_a(member, ours_a, theirs[:, at])
            else:
                usable_a = _usable_by_line_a(ours_a, theirs[:, at], theirs_a[:, at])
            document = member.document["lines"][own]
            if usable_a < document["ampacity_a"] * (1 - _LOADING_TOLERANCE):
                document["ampacity_a"] = max(round(usable_a, 3), 0.001)
                if usable_a < ampacity_a * (1 - _NOTABLE_LOWERING):
                    remark = f"ratings lowered by more than 1 %, or {tool} would overload"
                    member.report.add("warning", remark, name)
                else:
                    member.report.add("check", f"ratings lowered by under 1 % to suit {tool}", name)
        elements = counted(count, "rated element")
        report.add("check", f"{tool}'s loadings of {elements} are within the network's limits")


def _base_v(member: Member, leg: str | None) -> float:
    return member.nominal_v * (abs(member.feeder.source.no_load(leg)) if leg else 1)


def _usable_by_line_a(ours_a: Floats, theirs: Floats, theirs_a: Floats) -> float:
    """A wrong rating is a factor, and a wrong current a sum, however light the trial."""
    if theirs[fullest := theirs.argmax()] < _LOADING_NOISE:
        return np.inf
    return float(theirs_a[fullest] / theirs[fullest] - max((theirs_a - ours_a).max(), 0))


def _usable_by_transformer_a(member: Member, ours_a: Floats, theirs: Floats) -> float:
    """The tool's current may be at another voltage, so only its loading tells."""
    if theirs[fullest := theirs.argmax()] < _TELLING_LOADING:
        return np.inf
    idle_a = sum(links.idle_current_a(each, member.ceiling_v) for each in member.zone.transformers)
    return float((ours_a[fullest] + idle_a) / theirs[fullest] - idle_a)
