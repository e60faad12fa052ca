"""Judges a network's envelopes by derived bounds alone: there is no search for the worst use."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from gridlace.engines.joint.rows import JointRows
from gridlace.engines.limits import HIGH_VOLTAGE, LOW_VOLTAGE, Limits
from gridlace.engines.safety.polar.anchors import Anchors
from gridlace.engines.safety.polar.bounds import polar_bounds, whole_cell
from gridlace.engines.safety.polar.limits import readings
from gridlace.engines.safety.standard import Standard
from gridlace.engines.safety.tree_bounds import corner, shunted_bounds
from gridlace.engines.safety.worst_case import Worst
from gridlace.network.grid import Box
from gridlace.network.joint import flow
from gridlace.network.joint.flow import Solution, Strands
from gridlace.network.kernels import Flags, Floats, Ints, Phasors
from gridlace.network.power_flow import NO_SWEEP, Circuit

# Of the broken limits, this many have their slopes taken: the worst, and others spread among them.
_BROKEN_SLOPES_MAX = 64
# Of the largest slope. Anything less is the adjoint's own error.
_SLOPE_NOISE = 1e-7


class Conditions(NamedTuple):
    """One span of time with no envelope used."""

    box: Box
    # By entry: how far its kvar may lie from the box's, either way.
    kvar_swing: Floats
    admittance: Phasors
    # With none set in the feeders for which an allowance stands.
    limits: Limits
    margins: Floats


class JointAssessor(Standard):
    """Raises `NoSafeAnswerError` if the base case has no solution, or no bound."""

    rows: JointRows

    def __init__(self, rows: JointRows, conditions: Conditions) -> None:
        super().__init__(rows, conditions.limits, conditions.box, conditions.margins, True)
        self._conditions, self._strands = conditions, rows.grid.strands
        self._starts = np.ones((2, len(conditions.admittance)), np.complex128)
        self._last: tuple[bytes, Worst | None] = b"", None
        box = conditions.box
        if np.count_nonzero(box.low != box.high) or conditions.kvar_swing.any():
            self._adopt_base(self.bounds(box))
        else:
            self._adopt_base(self._middle and self._read(self._middle))
        self._is_broken = self.base.values > self.limits.allowed

    def on(self, base_box: Box) -> "JointAssessor":
        return JointAssessor(self.rows, self._conditions._replace(box=base_box))

    def estimate(self, envelopes_kw: Floats) -> Worst | None:
        return self.assess(envelopes_kw)

    def assess(self, envelopes_kw: Floats, *, only_if_held: bool = False) -> Worst | None:
        if not np.count_nonzero(envelopes_kw):
            return self.base
        if (name := envelopes_kw.tobytes()) != self._last[0]:
            worst = self.bounds(self.base_box.widened(envelopes_kw))
            if worst and self._is_broken.any():
                worst = self._with_broken_solved(worst, envelopes_kw)
            self._last = name, worst
        return self._last[1]

    def worsened_by(self, envelopes_kw: Floats, chosen: Ints) -> Flags:
        worsening = np.ones((len(chosen), *envelopes_kw.shape), np.bool_)
        for at, limit in enumerate(chosen.tolist()):
            used_kw = envelopes_kw * (self.rows.charged_by(limit) > 0)
            if solution := self.solved(used_kw[0] - used_kw[1]):
                worsening[at] = self._worsening(solution, limit)
        return worsening

    @cached_property
    def closed_by(self) -> Ints:
        """By envelope: a limit that is broken in the base case and that it worsens, or -1."""
        closed_by = np.full((2, len(self.base_box.reactive_kvar)), -1)
        broken = np.flatnonzero(self._is_broken)
        broken = broken[np.argsort((self.limits.allowed - self.base.values)[broken], kind="stable")]
        for limit in broken[:: 1 + len(broken) // _BROKEN_SLOPES_MAX].tolist():
            worsening = self._worsening(self._middle, limit) if self._middle else True
            closed_by[worsening & (closed_by < 0)] = limit
        return closed_by

    def solved(self, added_kw: Floats | float) -> Solution | None:
        """The middle of the base case, with more kW by entry."""
        box = self.base_box
        use = (box.low + box.high) / 2
        use[:-1] += added_kw
        return self._solve(use, box.reactive_kvar, np.ones_like(self._starts[0]))

    def bounds(self, box: Box) -> Worst | None:
        if not self.rows.grid.is_unbalanced:
            return self._balanced_bounds(box)
        _, kvar_swing, admittance, limits, _ = self._conditions
        if self._anchors is None:
            return None
        reach = self._anchors.reach(box, kvar_swing)
        cell = whole_cell(self._strands, reach.voltage)
        closed, values, phasors = polar_bounds(
            self._strands, limits, box, admittance, kvar_swing, reach, cell, 1
        )
        return Worst(values, phasors, values) if closed else None

    @cached_property
    def _anchors(self) -> Anchors | None:
        middle, admittance = self._middle, self._conditions.admittance
        return middle and Anchors(self._strands, admittance, self.base_box, middle)

    @cached_property
    def _middle(self) -> Solution | None:
        return self.solved(0.0)

    def _solve(self, use: Floats, kvar: Floats, start: Phasors) -> Solution | None:
        solved, solution = flow.solve(self._strands, self._conditions.admittance, use, kvar, start)
        return solution if solved else None

    def _read(self, solution: Solution) -> Worst:
        values, phasors = readings(self._strands, self.limits, solution)
        return Worst(values, phasors, values)

    def _balanced_bounds(self, box: Box) -> Worst | None:
        """Here a strand is a node, and the two corners give bounds that are all but exact."""
        strands, limits, swing = self._strands, self.limits, self._conditions.kvar_swing
        flows = np.empty((2, 2, len(strands.parent)), np.complex128)
        for side, kvar in enumerate((box.reactive_kvar + swing, box.reactive_kvar - swing)):
            solution = self._solve(corner(box, side == 0), kvar, self._starts[side])
            if solution is None:
                return None
            flows[side] = solution.voltage, solution.current
        self._starts = flows[:, 0]
        bounds = shunted_bounds(_as_tree(strands), box, flows, self._conditions.admittance, swing)
        if np.isinf(bounds[0]):
            return None
        # Every probe has one term and two limits.
        node, weight = strands.term_strand, abs(strands.term_weight)
        is_current = np.arange(len(node)) >= strands.voltage_count
        values = (bounds.reshape(2, 2, -1)[:, 1 * is_current, node] * weight).T.ravel()
        along = (flows[:, 0] * flows[:, 1].conj()).real * [[1], [-1]] / abs(flows[:, 0])
        ahead = np.minimum((along[:, node] * weight).T.ravel(), values)
        aside = np.sqrt(np.maximum(values**2 - np.maximum(ahead, 0) ** 2, 0))
        phasors = np.where(limits.kind <= HIGH_VOLTAGE, abs(values), ahead + 1j * aside)
        return Worst(values, phasors, values)

    def _with_broken_solved(self, worst: Worst, envelopes_kw: Floats) -> Worst | None:
        """No bound shows that a broken limit gets no worse at all, so those are solved.

        Whatever worsens one at the base case is closed already. This catches the slopes that turn.
        A balanced network's bounds do show it to within the contract's tolerance, and must.
        """
        import_kw, export_kw = envelopes_kw
        if self._middle is None:
            return None
        before, gain = self._read(self._middle).values, np.zeros(len(worst.values))
        for added_kw in (import_kw, -export_kw, import_kw - export_kw):
            if (solution := self.solved(added_kw)) is None:
                return None
            gain = np.maximum(gain, self._read(solution).values - before)
        solved = np.minimum(self.base.values + gain, worst.values)
        if not self.rows.grid.is_unbalanced:
            solved = np.maximum(solved, worst.values - self._leeway)
        return worst._replace(values=np.where(self._is_broken, solved, worst.values))

    def _worsening(self, solution: Solution, limit: int) -> Flags:
        probe = int(self.limits.probe[limit])
        direction = np.exp(1j * np.angle(flow.probe_phasors(self._strands, solution)[probe]))
        direction *= -1 if self.limits.kind[limit] == LOW_VOLTAGE else 1
        slopes = flow.slopes(self._strands, self._conditions.admittance, solution, probe, direction)
        noise = _SLOPE_NOISE * abs(slopes).max(initial=0)
        # Written so that NaN counts as worsening.
        return ~np.stack([slopes <= noise, slopes >= -noise])


def _as_tree(strands: Strands) -> Circuit:
    """As much of a balanced feeder's circuit as its bounds read."""
    impedance = np.zeros(len(strands.parent), np.complex128)
    impedance[strands.pair_strand] = strands.pair_impedance
    no_phasors, no_floats = np.empty(0, np.complex128), np.empty(0)
    return Circuit(
        port_no_load=no_phasors,
        probe_no_load=no_phasors,
        tap_connection=np.empty(0, np.int64),
        tap_port=strands.leg_strand[:, 0].copy(),
        tap_share=no_floats,
        path_impedance=no_floats,
        parent=strands.parent,
        line_impedance=impedance,
        port_impedance=np.empty((3, 0, 0)),
        transfer=np.empty((0, 0), np.complex128),
        sweep=NO_SWEEP,
    )
