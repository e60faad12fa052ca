"""Computes a round: the network once for each span, and from those each member's intervals."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from datetime import datetime
from typing import Any

from gridlace.engines.joint.calculator import Part
from gridlace.engines.joint.spans import least_of
from gridlace.meters.forecasting.plan import finished, firm_w_of
from gridlace.network.documents.faults import Fault
from gridlace.network.documents.results import LimitedBy, Outcome
from gridlace.store.insight import notes
from gridlace.store.networks.layout import Span
from gridlace.store.networks.publishing import StateResult
from gridlace.store.networks.rounds import Round
from gridlace.worker.networks.inputs import Network, Source

_BY_LEASE = LimitedBy(kind="lease", element=None)

# The outcomes of spans by all that went into them, so that a round which comes too late for one
# span need not compute the others again.
Memo = dict[tuple[object, ...], dict[str, Outcome]]


class Computation:
    """Of one round. `sources` has the states that take part."""

    def __init__(self, network: Network, work: Round, sources: Mapping[int, Source]) -> None:
        self._network, self._work, self._sources = network, work, sources
        self._results: dict[int, StateResult] = {}
        # By state: why some of its time cannot be served, and in which of its intervals.
        self._refusals: dict[int, dict[str, list[datetime]]] = defaultdict(dict)

    def results(self, memo: Memo, check_stop: Callable[[], None]) -> dict[int, StateResult]:
        """By state. Leaves this round's spans in `memo`."""
        earlier = dict(memo)
        memo.clear()
        found: dict[tuple[int, datetime], list[Outcome]] = defaultdict(list)
        for span in self._work.spans:
            check_stop()
            keys = {
                name: (each.state_id, each.interval_start)
                for name, each in span.holders.items()
                if each.state_id and each.interval_start and each.state_id in self._sources
            }
            held = {
                name: own.arguments(span.start)
                for name, own in self._work.holdings.items()
                if span.start in own.by_start
            }
            parts = self._parts(keys)
            key = (self._network, *keys.values(), repr(held))
            memo[key] = memo.get(key) or earlier.get(key) or self._compute(span, parts, held)
            for name, outcome in memo[key].items():
                found[keys[name]].append(outcome)
                self._result(name, keys[name][0]).span_starts.add(span.start)
        for (state_id, start), outcomes in found.items():
            self._results[state_id].outcomes[start] = self._settled(state_id, start, outcomes)
        for state_id, result in self._results.items():
            check_stop()
            intervals = self._sources[state_id].intervals
            computed = ((intervals[start], each) for start, each in result.outcomes.items())
            result.noted = notes.of_intervals(self._network.members[result.feeder_id], computed)
            result.errors = [_refusal(*each) for each in self._refusals[state_id].items()]
        return self._results

    def _parts(self, keys: Mapping[str, tuple[int, datetime]]) -> dict[str, Part]:
        """Of the members that can be computed."""
        parts, reasons = {}, {}
        for name, (state_id, start) in keys.items():
            source = self._sources[state_id]
            if (plan := source.plans.get(start)) and plan.interval is None:
                reasons[name] = " ".join(plan.basis.notes)
            else:
                parts[name] = Part(source.intervals[start], plan.margins if plan else None)
        reasons |= self._network.calculator.blocked(parts)
        for name, reason in reasons.items():
            state_id, start = keys[name]
            self._result(name, state_id)
            self._refusals[state_id].setdefault(reason, []).append(start)
        return {name: part for name, part in parts.items() if name not in reasons}

    def _compute(
        self, span: Span, parts: dict[str, Part], held: Mapping[str, dict[str, Any]]
    ) -> dict[str, Outcome]:
        if not parts:
            return {}
        members, root = self._network.members, self._work.batch.root
        calculation = members[root].calculation
        if root in parts:
            override = self._sources[span.holders[root].state_id or 0].calculation
            calculation = calculation.overridden_by(override)
        parts = {name: part._replace(**held.get(name, {})) for name, part in parts.items()}
        outcomes = self._network.calculator.compute(parts, calculation)
        if held.keys() <= parts.keys():
            return outcomes
        # A feeder that has dropped out may still hold more than its allowance. That is known to be
        # safe only beside what the others hold, so none of them is raised.
        return {
            name: _no_higher(each, parts[name].held_w or firm_w_of(members[name]).tolist())
            for name, each in outcomes.items()
        }

    def _settled(self, state_id: int, start: datetime, outcomes: list[Outcome]) -> Outcome:
        outcome = least_of(outcomes) if len(outcomes) > 1 else outcomes[0]
        if plan := self._sources[state_id].plans.get(start):
            return finished(self._network.alone(self._results[state_id].feeder_id), plan, outcome)
        return outcome

    def _result(self, feeder_id: str, state_id: int) -> StateResult:
        if state_id not in self._results:
            self._results[state_id] = StateResult(feeder_id)
        return self._results[state_id]


def _no_higher(outcome: Outcome, held_w: Sequence[Sequence[int]]) -> Outcome:
    alike = [0] * len(outcome.import_w)
    cap = replace(
        outcome,
        import_w=list(held_w[0]),
        export_w=list(held_w[1]),
        import_limits=alike,
        export_limits=alike,
        limited_by=lambda _: _BY_LEASE,
    )
    return least_of([outcome, cap])


def _refusal(reason: str, starts: list[datetime]) -> Fault:
    count, first = len(set(starts)), min(starts).isoformat().replace("+00:00", "Z")
    which = (
        f"{count:,} intervals, the first at {first}" if count > 1 else f"the interval at {first}"
    )
    return Fault("/intervals", f"not served in {which}: {reason}")
