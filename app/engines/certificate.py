"""Judges envelopes by the worst that any use of them does to each limit, under AC power flow."""

import numpy as np

from app.engines.limits import HEAD, HIGH_VOLTAGE, LINE, LOW_VOLTAGE, readings, slacks
from app.engines.rows import Rows
from app.engines.survey import Surveyor, Worst
from app.network.faults import GridlaceError
from app.network.grid import Box
from app.network.kernels import Flags, Floats, Ints
from app.network.power_flow import new_flow, solve
from app.network.results import Certificate

# By kind of limit, in nominal voltages or ratings. What the contract still calls safe:
_SAFE_TOLERANCE = np.array([1e-4, 1e-4, 1e-3, 1e-3])
# What the envelopes may use of that. The rest is left for the search's own error.
_WORKING_TOLERANCE = _SAFE_TOLERANCE / 10
# A limit that is broken already may worsen by no more than the power flow's rounding.
_BROKEN_TOLERANCE = _SAFE_TOLERANCE / 200
# Limits that come this near are searched.
_NEAR = _SAFE_TOLERANCE * 5


class NoSafeAnswerError(GridlaceError):
    """An engine has no answer to give; the message is the reason."""


def reason_for(error: Exception) -> str:
    if isinstance(error, NoSafeAnswerError):
        return str(error)
    return f"it raised {type(error).__name__}: {error!s:.300}"


class Assessor:
    """Judges envelopes against one interval's base case."""

    def __init__(self, rows: Rows, base_box: Box) -> None:
        limits = rows.limits
        self.rows = rows
        self.base_box = base_box
        self._near = limits.allowed - _NEAR[limits.kind] * limits.scale
        self.precision = _WORKING_TOLERANCE[limits.kind] * limits.scale
        self._surveyor = Surveyor(rows)
        base = self._assess_base()
        if base is None:
            raise NoSafeAnswerError("the base case has no AC power flow solution")
        self.base = base
        past = base.values > limits.allowed
        self.allowed = np.where(past, base.values, limits.allowed)
        self._tolerance = np.where(
            past, _BROKEN_TOLERANCE[limits.kind] * limits.scale, self.precision
        )

    def assess(self, envelopes_kw: Floats, *, final: bool) -> Worst | None:
        """None if some use has no solution. Only a `final` assessment can certify."""
        if not envelopes_kw.any():
            return self.base
        find_worst = self._surveyor.survey if final else self._surveyor.estimate
        return find_worst(self.base_box.widened(envelopes_kw), self._near)

    def excess(self, worst: Worst) -> Floats:
        """How far each limit is passed, in tolerances: above 1 is too far."""
        excess: Floats = (worst.values - self.allowed) / self._tolerance
        return excess

    def holds(self, worst: Worst | None) -> bool:
        """Whether no limit is passed, or passed further than in the base case."""
        return worst is not None and bool(self.excess(worst).max() <= 1)

    def slacks(self, worst: Worst) -> Floats:
        return slacks(self.rows.limits.kind, self.allowed, worst.values, worst.phasors)

    def broken(self, worst: Worst) -> Ints:
        """The limits that are unsafe by the contract's measure, worst first."""
        limits = self.rows.limits
        excess = (worst.values - limits.allowed) / (_SAFE_TOLERANCE[limits.kind] * limits.scale)
        broken = np.flatnonzero(~(excess <= 1))
        return broken[np.argsort(-excess[broken], kind="stable")]

    def worsened_by(self, envelopes_kw: Floats, chosen: Ints) -> Flags:
        """For each chosen limit, the envelopes whose growth would worsen it."""
        box = self.base_box.widened(envelopes_kw)
        slopes = self._surveyor.peaks(box, chosen, self.allowed)[1]
        noise = 1e-9 * np.abs(slopes).max(axis=1, keepdims=True)
        return np.stack([slopes[:, :-1] > noise, slopes[:, :-1] < -noise], axis=1)

    def certificate(self, worst: Worst | None) -> Certificate:
        if worst is None:
            return UNSOLVED
        extremes = self._extremes(worst.values)
        return Certificate(
            safe=len(self.broken(worst)) == 0,
            voltage_min_pu=round(-extremes[LOW_VOLTAGE], 6),
            voltage_max_pu=round(extremes[HIGH_VOLTAGE], 6),
            head_kva=round(extremes[HEAD] * self.rows.grid.feeder.source.rating_kva, 4),
            line_loading_max=round(max(extremes[LINE], 0.0), 6),
        )

    def _assess_base(self) -> Worst | None:
        box, circuit = self.base_box, self.rows.grid.circuit
        if (box.low != box.high).any():
            return self._surveyor.survey(box, self._near)
        flow = new_flow(circuit)
        if not solve(circuit, box.low, box.reactive_kvar, flow):
            return None
        return Worst(*readings(circuit, self.rows.limits, flow.current, box.low[-1]))

    def _extremes(self, values: Floats) -> list[float]:
        relative = values / self.rows.limits.scale
        return [float(relative[each].max(initial=-np.inf)) for each in self.rows.limited_by_kind]


UNSOLVED = Certificate(
    safe=False, voltage_min_pu=None, voltage_max_pu=None, head_kva=None, line_loading_max=None
)
