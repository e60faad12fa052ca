"""From each feeder's own input to one base case, with allowances for the feeders that have none."""

from collections.abc import Collection, Mapping
from datetime import UTC, datetime
from functools import cache
from typing import NamedTuple

import numpy as np

from gridlace.engines.case import Terms, build_terms
from gridlace.engines.joint.assessor import Conditions
from gridlace.engines.joint.rows import JointRows
from gridlace.engines.lace.rows import build_rows
from gridlace.engines.lease import Watts
from gridlace.engines.limits import HEAD, HIGH_VOLTAGE
from gridlace.network.documents.faults import quoted
from gridlace.network.documents.networks import can_be_assumed
from gridlace.network.documents.state import Interval
from gridlace.network.grid import Box, base_box
from gridlace.network.kernels import Flags, Floats, Ints

_ASSUMED = Interval(start=datetime.fromtimestamp(0, UTC))


class Part(NamedTuple):
    """One feeder's input for a span of time. The rest is as for `Calculator.compute`."""

    interval: Interval
    margins: Floats | None = None
    held_w: Watts | None = None
    served_w: Watts | None = None


class Assembler:
    def __init__(self, rows: JointRows) -> None:
        self._rows, self._members = rows, rows.grid.members
        self._entry_count = len(rows.grid.strands.entry_bundle)
        self.member_terms = [build_terms(each.roster) for each in self._members]
        self._terms = np.zeros((3, 2, self._entry_count))
        for member, terms in zip(self._members, self.member_terms, strict=True):
            self._terms[:, :, member.entries] = terms
        self._is_assumable = [can_be_assumed(each.roster.feeder) for each in self._members]
        self.limit_member = rows.grid.probe_member[rows.limits.probe]
        self._own_limits = cache(self._match_own_limits)

    def known(self, stated: Collection[str], lost: Collection[str] = ()) -> Flags:
        """By member: whether its loads are, and those of every feeder above it."""
        is_known: list[bool] = []
        for member, is_assumable in zip(self._members, self._is_assumable, strict=True):
            has_loads = (member.id in stated or is_assumable) and member.id not in lost
            is_known.append(has_loads and (member.above < 0 or is_known[member.above]))
        return np.array(is_known)

    def blocked(self, stated: Collection[str]) -> dict[str, str]:
        reasons, first_unknown = {}, dict[int, str]()
        for at, (member, is_known) in enumerate(
            zip(self._members, self.known(stated), strict=True)
        ):
            if not is_known:
                above = first_unknown[at] = first_unknown.get(member.above, member.id)
                if member.id in stated:
                    reasons[member.id] = (
                        f"feeder {quoted(above)} above it has no state for this time, "
                        "and no assumed_load for some connection"
                    )
        return reasons

    def terms(self, parts: Mapping[str, Part], is_known: Flags) -> Terms:
        """Only a feeder with a state gets envelopes."""
        is_due = np.zeros(self._entry_count)
        for member, known in zip(self._members, is_known.tolist(), strict=True):
            is_due[member.entries] = known and member.id in parts
        return Terms(*self._terms * is_due)

    def in_kw(self, watts: Mapping[str, Watts | None], otherwise_kw: Floats) -> Floats:
        envelopes_kw = otherwise_kw.copy()
        for member in self._members:
            if own := watts.get(member.id):
                envelopes_kw[:, member.entries] = member.roster.envelopes_kw(*own)
        return envelopes_kw

    def conditions(self, parts: Mapping[str, Part], is_known: Flags) -> Conditions:
        grid, limits, count = self._rows.grid, self._rows.limits, self._entry_count
        box = Box(np.zeros(count + 1), np.zeros(count + 1), np.zeros(count))
        kvar_swing, margins = np.zeros(count), np.zeros(len(limits.kind))
        for at in np.flatnonzero(is_known).tolist():
            member, part = self._members[at], parts.get(self._members[at].id)
            own = base_box(member.roster, part.interval if part else _ASSUMED)
            if not part:
                own = own.widened(self.member_terms[at].firm_kw)
            box.low[member.entries], box.high[member.entries] = own.low[:-1], own.high[:-1]
            box.reactive_kvar[member.entries] = own.reactive_kvar
            if not at:
                box.low[-1], box.high[-1] = own.low[-1], own.high[-1]
            if part and part.margins is not None:
                self._add_margins(at, part.margins, margins, box)
        known = {self._members[at].inlet for at in np.flatnonzero(is_known).tolist()}
        for ends, link in grid.links.items():
            if is_known[link.above] and ends not in known:
                entries, allowance = list(link.entries.values()), link.document.allowance
                box.low[entries] = -allowance.export_kw / len(entries)
                box.high[entries] = allowance.import_kw / len(entries)
                kvar_swing[entries] = allowance.reactive_kvar / len(entries)
        allowed = np.where(is_known[self.limit_member], limits.allowed, np.inf)
        admittance = grid.admittance_of(is_known)
        return Conditions(box, kvar_swing, admittance, limits._replace(allowed=allowed), margins)

    def _add_margins(self, at: int, given: Floats, margins: Floats, box: Box) -> None:
        """Those on its source are also power that the grid above must be ready for."""
        own, joint, scale, heads = self._own_limits(at)
        if np.shape(given) != scale.shape or np.isnan(given).any():
            raise ValueError("the margins are not one number for each limit")
        given = np.clip(given, 0, scale)
        np.maximum.at(margins, joint, (given / scale)[own])
        link = self._rows.grid.links.get(self._members[at].inlet)
        for limit, phase, side in heads if link else ():
            assert link is not None
            entry = link.entries[phase]
            box.high[entry] = max(box.high[entry], given[limit] * (side == 0))
            box.low[entry] = min(box.low[entry], -given[limit] * (side > 0))

    def _match_own_limits(self, at: int) -> tuple[Ints, Ints, Floats, list[tuple[int, str, int]]]:
        """Pairs of the feeder's limits as it stands alone and ours, their scales, and its heads."""
        alone, joint = build_rows(self._members[at].roster.feeder), self._rows
        ours: dict[object, list[int]] = {}
        for limit in np.flatnonzero(self.limit_member == at).tolist():
            probe = joint.grid.probes[joint.limits.probe[limit]]
            ours.setdefault((probe.kind, probe.node, probe.phase), []).append(limit)
        pairs, heads, count = [], [], len(alone.grid.probes)
        for limit in np.flatnonzero(np.isfinite(alone.limits.allowed)).tolist():
            probe, side = alone.grid.probes[alone.limits.probe[limit]], limit // count
            for other in ours.get((probe.kind, probe.node, probe.phase), []):
                # A current with six headings takes the largest margin on all.
                is_two_sided = joint.limits.kind[other] <= HIGH_VOLTAGE or (
                    np.diff(joint.grid.strands.first_term[joint.limits.probe[other] :][:2]) == 1
                    and probe.phase != "n"
                )
                if not is_two_sided or side > 1 or joint.limits.group[other] == side:
                    pairs.append((limit, other))
            if alone.limits.kind[limit] == HEAD:
                heads.append((limit, probe.phase or "a", side))
        own, other_limits = np.array(pairs, np.int64).reshape(-1, 2).T
        return own, other_limits, alone.limits.scale, heads
