"""Computes one span of time for every feeder of a network."""

from collections.abc import Collection, Mapping
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np

from gridlace.engines.case import Terms, fitted_firm
from gridlace.engines.joint import policies, views
from gridlace.engines.joint.assessor import JointAssessor
from gridlace.engines.joint.conditions import Assembler
from gridlace.engines.joint.conditions import Part as Part
from gridlace.engines.joint.rows import JointRows
from gridlace.engines.joint.views import NetworkFlow
from gridlace.engines.lease import Watts, within_lease
from gridlace.engines.limits import HEAD, HIGH_VOLTAGE, LINE, LOW_VOLTAGE
from gridlace.engines.reporting import BY_LEASE, Reporter, Verdict, codes_of_limits, held_by
from gridlace.engines.safety.certificate import UNSOLVED
from gridlace.engines.safety.correction import grow
from gridlace.engines.safety.shrinking import whole_watts
from gridlace.engines.safety.standard import NoSafeAnswerError, reason_for
from gridlace.network.documents.feeder import Feeder
from gridlace.network.documents.fields import Calculation, Engine
from gridlace.network.documents.results import (
    Certificate,
    Fallback,
    LimitedBy,
    NodeProfile,
    Outcome,
)
from gridlace.network.documents.state import Interval
from gridlace.network.joint.compiling import compile_network
from gridlace.network.kernels import Flags, Floats, Ints

# Where the base case has no solution, this many feeders are set aside in turn as its likely cause.
_SUSPECT_COUNTS = 1, 2, 4, 8
_NO_LIMITS: Ints = np.empty(0, np.int64)
_UNSOLVABLE = "the base case has no AC power flow solution"


class _Answer(NamedTuple):
    engine: Engine | None
    envelopes_kw: Floats
    limited_by: Ints


class NetworkCalculator:
    """One entry of `networks_of`, compiled. Not for use by two threads at once."""

    def __init__(self, feeders: Mapping[str, Feeder]) -> None:
        self.feeders = dict(feeders)
        self.root = next(iter(feeders))
        self._grid = grid = compile_network(feeders)
        self._rows = rows = JointRows(grid)
        self._assembler = Assembler(rows)
        owners = grid.probe_member.tolist()
        names = ((owner, probe.name) for owner, probe in zip(owners, grid.probes, strict=True))
        codes = codes_of_limits(names, rows.limits.probe)

        self._reporters = [
            Reporter(
                member.roster, self._assembler.member_terms[at], codes, partial(self._cause, at)
            )
            for at, member in enumerate(grid.members)
        ]
        is_head = np.array([probe.kind == "transformer" for probe in grid.probes])
        kind = np.where(is_head[rows.limits.probe], HEAD, rows.limits.kind)
        self._figure_of_limit = (HEAD + 1) * self._assembler.limit_member + kind
        # Roughly, as tracemalloc has it, with the documents.
        self.size_bytes = 30_000 * len(feeders) + 400 * len(kind) + 2_000 * grid.connection_count

    def blocked(self, stated: Collection[str]) -> dict[str, str]:
        """The feeders that cannot be computed although they have a state, each with the reason."""
        return self._assembler.blocked(stated)

    def compute(self, parts: Mapping[str, Part], calculation: Calculation) -> dict[str, Outcome]:
        """Envelopes that are safe all together, for each feeder with a part that is not blocked."""
        could_be_known = self._assembler.known(parts)
        if not could_be_known[0]:
            return {}
        assessor, is_known = self._assessor(parts, could_be_known)
        fallbacks, verdicts = list[Fallback](), dict[int, Verdict]()
        if calculation.engine != "lace":
            fallbacks.append(Fallback(engine=calculation.engine, reason="it takes no networks"))
        if assessor:
            answer = self._answer(assessor, parts, is_known, calculation, fallbacks)
            verdicts = self._verdicts(assessor, answer, is_known)
        outcomes = {}
        for at, member in enumerate(self._grid.members):
            if could_be_known[at] and member.id in parts:
                verdict, reasons = verdicts.get(at), fallbacks
                if verdict is None:
                    # Nothing tells which direction would do no harm.
                    nothing_kw = np.zeros((2, len(member.roster.connections)))
                    verdict = Verdict(None, nothing_kw, _NO_LIMITS, UNSOLVED, _NO_LIMITS)
                    reasons = [*fallbacks, Fallback(engine="lace", reason=_UNSOLVABLE)]
                interval = parts[member.id].interval
                outcomes[member.id] = self._reporters[at].outcome(
                    interval, calculation, verdict, reasons
                )
        return outcomes

    def profile(
        self, parts: Mapping[str, Part], envelopes_w: Mapping[str, Watts], feeder_id: str
    ) -> list[NodeProfile] | None:
        """Every node of one feeder, parents first, over all uses of the network's envelopes."""
        at = list(self.feeders).index(feeder_id)
        assessor, is_known = self._assessor(parts, self._assembler.known(parts))
        if assessor is None or not is_known[at]:
            return None
        firm_kw, _, weight = self._assembler.terms(parts, is_known)
        envelopes_kw = self._assembler.in_kw(envelopes_w, firm_kw) * (weight > 0)
        return views.profile(assessor, envelopes_kw, at)

    def flow(
        self, parts: Mapping[str, Part], added_kw: Mapping[tuple[str, str], float] | None = None
    ) -> NetworkFlow | None:
        """The base case, with more kW by feeder and connection. None if it has no solution."""
        is_known = self._assembler.known(parts)
        conditions = self._assembler.conditions(parts, is_known)
        return views.network_flow(self._grid, conditions, is_known, added_kw or {})

    def _cause(self, reader: int, number: int) -> LimitedBy:
        probe, at = self._grid.probes[number], int(self._grid.probe_member[number])
        owner = self._grid.members[at]
        if at and probe.kind == "line" and owner.topology.parent[probe.node] == 0:
            # Below another feeder, the line that leaves the source is the transformer.
            probe = probe._replace(kind="transformer")
        return held_by(probe, None if at == reader else owner.id)

    def _assessor(
        self, parts: Mapping[str, Part], is_known: Flags
    ) -> tuple[JointAssessor | None, Flags]:
        """A state that cannot be true must not take the other feeders' envelopes with it."""
        assembler, members = self._assembler, self._grid.members
        conditions = assembler.conditions(parts, is_known)
        with suppress(NoSafeAnswerError):
            return JointAssessor(self._rows, conditions), is_known
        low_kw, high_kw, kvar = conditions.box
        size_kva = np.maximum(abs(low_kw), abs(high_kw))[:-1] + abs(kvar)
        strain = self._figures(self._rows.charges(np.array([size_kva, size_kva])))[:, LOW_VOLTAGE]
        own_strain = [strain[at] - strain[each.above] for at, each in enumerate(members)]
        suspects = [members[at].id for at in np.argsort(own_strain, kind="stable")[::-1] if at]
        for count in _SUSPECT_COUNTS:
            left = assembler.known(parts, lost=suspects[:count])
            with suppress(NoSafeAnswerError):
                return JointAssessor(self._rows, assembler.conditions(parts, left)), left
        return None, is_known

    def _answer(
        self,
        assessor: JointAssessor,
        parts: Mapping[str, Part],
        is_known: Flags,
        calculation: Calculation,
        fallbacks: list[Fallback],
    ) -> _Answer:
        firm_kw, bound_kw, weight = self._assembler.terms(parts, is_known)
        is_open = assessor.closed_by < 0
        terms = Terms(firm_kw * is_open, bound_kw * is_open, weight)
        held = {name: part.held_w for name, part in parts.items()}
        served = {name: part.served_w or part.held_w for name, part in parts.items()}
        held_kw, served_kw = (
            self._assembler.in_kw(each, firm_kw) * (weight > 0) for each in (held, served)
        )
        try:
            envelopes_kw, limited_by = _shared(assessor, terms, calculation)
            limited_by = np.where(is_open, limited_by, assessor.closed_by)
            if not any(held.values()):
                return _Answer("lace", envelopes_kw, limited_by)
            leased_kw = within_lease(assessor, envelopes_kw, held_kw, served_kw)
            limited_by = np.where(leased_kw < envelopes_kw, BY_LEASE, limited_by)
            return _Answer("lace", leased_kw, limited_by)
        except Exception as error:
            fallbacks.append(Fallback(engine="lace", reason=reason_for(error)))
            return _Answer(None, np.minimum(terms.firm_kw, served_kw), assessor.closed_by)

    def _verdicts(
        self, assessor: JointAssessor, answer: _Answer, is_known: Flags
    ) -> dict[int, Verdict]:
        """A feeder's base case is broken if a limit is in it or above it, but not one beside it."""
        worst, broken = assessor.assess(answer.envelopes_kw), assessor.broken(assessor.base)
        holds = assessor.holds(worst) or (worst is not None and not len(assessor.broken(worst)))
        figures = self._figures(worst.values + assessor.margins).tolist() if worst else []
        owners, verdicts = self._assembler.limit_member[broken], dict[int, Verdict]()
        for at in np.flatnonzero(is_known).tolist():
            member = self._grid.members[at]
            own = broken[owners == at]
            if member.above >= 0:
                own = np.append(own, verdicts[member.above].broken_in_base)
            certificate, is_safe = UNSOLVED, holds and not len(own)
            if figures:
                rating_kva = member.roster.feeder.source.rating_kva
                certificate = _certificate(figures[at], rating_kva, is_safe, not len(broken))
            envelopes_kw = answer.envelopes_kw[:, member.entries].copy()
            limited_by = answer.limited_by[:, member.entries].copy()
            verdicts[at] = Verdict(answer.engine, envelopes_kw, limited_by, certificate, own)
        return verdicts

    def _figures(self, by_limit: Floats) -> Floats:
        """By member and kind of limit, the highest."""
        figures = np.full((HEAD + 1) * len(self.feeders), -np.inf)
        np.maximum.at(figures, self._figure_of_limit, by_limit)
        return figures.reshape(-1, HEAD + 1)


def _shared(assessor: JointAssessor, terms: Terms, calculation: Calculation) -> tuple[Floats, Ints]:
    rows = assessor.rows
    allocate = policies.allocator(rows, terms.weight, calculation.policy)
    firm = fitted_firm(assessor, terms.firm_kw)
    if calculation.safety != "none":
        envelopes_kw, _, limited_by = grow(assessor, firm, terms.bound_kw, allocate)
        return envelopes_kw, limited_by
    headroom = np.maximum(assessor.slacks(firm.worst), 0)
    extra_kw = allocate(headroom, terms.bound_kw - firm.envelopes_kw)
    limited_by = rows.tightest(headroom - rows.charges(extra_kw)).row
    return whole_watts(firm.envelopes_kw + extra_kw), limited_by


def _certificate(
    highest: list[float], rating_kva: float, is_safe: bool, is_bounded: bool
) -> Certificate:
    return Certificate(
        safe=is_safe,
        proved=is_safe and is_bounded,
        voltage_min_pu=round(-highest[LOW_VOLTAGE], 6),
        voltage_max_pu=round(highest[HIGH_VOLTAGE], 6),
        head_kva=round(max(highest[HEAD], 0.0) * rating_kva, 4),
        line_loading_max=round(max(highest[LINE], 0.0), 6),
    )


def warm_up() -> None:
    """Compiles every kernel, or loads it from the cache, so that no real network has to wait."""
    interval = Interval.model_validate(
        {"start": "2030-01-01T00:00:00Z", "loads": {"1": {"p_kw": 1}}}
    )
    # The second base case is broken.
    for model, voltage_min_pu in (("balanced", 0.9), ("unbalanced", 0.9999)):
        feeder = {
            "model": model,
            "nominal_phase_voltage_v": 230,
            "voltage_min_pu": voltage_min_pu,
            "source": {"node": "0", "rating_kva": 100},
            "lines": [{"from_node": "0", "to_node": "1", "r_ohm": 0.1, "x_ohm": 0.1}],
            "connections": [{"id": "1", "node": "1"}],
        }
        calculator = NetworkCalculator({"": Feeder.model_validate(feeder)})
        calculator.compute({"": Part(interval)}, Calculation())
        calculator._rows.charged_by(0)
