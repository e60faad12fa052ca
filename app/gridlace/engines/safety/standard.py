"""What envelopes are held to: the tolerances, and no worse than a base case that is broken."""

from abc import ABC, abstractmethod

import numpy as np

from gridlace.engines.lace.rows import Sharing
from gridlace.engines.limits import Limits, slacks
from gridlace.engines.safety.worst_case import Worst
from gridlace.network.documents.faults import GridlaceError
from gridlace.network.grid import Box
from gridlace.network.kernels import Flags, Floats, Ints, kernel

# By kind of limit, in nominal voltages or ratings. What the contract still calls safe:
_SAFE_TOLERANCE = np.array([1e-4, 1e-4, 1e-3, 1e-3])
# What the envelopes may use of that. The rest is left for the search's own error.
_WORKING_TOLERANCE = _SAFE_TOLERANCE / 10
# A limit that is broken already may worsen by no more than the power flow's rounding.
_BROKEN_TOLERANCE = _SAFE_TOLERANCE / 200
# What a bound leaves for the power flow's residual and for floating point.
_ROUNDING = 1e-6


class NoSafeAnswerError(GridlaceError):
    """An engine has no answer to give; the message is the reason."""


def reason_for(error: Exception) -> str:
    if isinstance(error, NoSafeAnswerError):
        return str(error)
    return f"it raised {type(error).__name__}: {error!s:.300}"


class Standard(ABC):
    """Judges envelopes against one interval's base case."""

    def __init__(
        self, rows: Sharing, limits: Limits, base_box: Box, margins: Floats | None, must_prove: bool
    ) -> None:
        self.rows = rows
        self.base_box = base_box
        self.must_prove = must_prove
        self.margins = np.zeros_like(limits.scale) if margins is None else margins
        self.limits = limits = limits._replace(allowed=limits.allowed - self.margins)
        self.precision = _WORKING_TOLERANCE[limits.kind] * limits.scale
        self._leeway = (_SAFE_TOLERANCE - _ROUNDING)[limits.kind] * limits.scale
        self._goals = limits.allowed + self._leeway

    def _adopt_base(self, base: Worst | None) -> None:
        if base is None:
            raise NoSafeAnswerError("the base case has no AC power flow solution")
        self.base = base
        self.allowed, self._tolerance = _no_worse_than(self.limits, base.values)

    @abstractmethod
    def on(self, base_box: Box) -> "Standard":
        """The same standard, against another base case."""

    @abstractmethod
    def estimate(self, envelopes_kw: Floats) -> Worst | None:
        """Good enough to steer by. None if some use has no solution."""

    @abstractmethod
    def assess(self, envelopes_kw: Floats, *, only_if_held: bool = False) -> Worst | None:
        """Fit to certify by. With `only_if_held`, those that do not hold get a mere estimate."""

    @abstractmethod
    def worsened_by(self, envelopes_kw: Floats, chosen: Ints) -> Flags:
        """For each chosen limit, the envelopes whose growth would worsen it."""

    def excess(self, worst: Worst) -> Floats:
        """How far each limit is passed, in tolerances: above 1 is too far."""
        excess: Floats = (worst.values - self.allowed) / self._tolerance
        return excess

    def holds(self, worst: Worst | None) -> bool:
        """Whether no limit is passed, or passed further than in the base case."""
        return worst is not None and _all_within(worst.values, self.allowed, self._tolerance)

    def slacks(self, worst: Worst) -> Floats:
        return slacks(self.limits.kind, self.allowed, worst.values, worst.phasors)

    def broken(self, worst: Worst) -> Ints:
        """The limits that are unsafe by the contract's measure, worst first."""
        broken, excess = _broken(self.limits, worst.values)
        return broken[np.argsort(-excess, kind="stable")] if len(broken) else broken


@kernel
def _no_worse_than(limits: Limits, base_values: Floats) -> tuple[Floats, Floats]:
    """What each limit may reach, and its tolerance: the base case's value, if that is past it."""
    allowed, tolerance = limits.allowed.copy(), np.empty_like(limits.scale)
    for limit, kind in enumerate(limits.kind):
        share = _WORKING_TOLERANCE[kind]
        if base_values[limit] > allowed[limit]:
            allowed[limit], share = base_values[limit], _BROKEN_TOLERANCE[kind]
        tolerance[limit] = share * limits.scale[limit]
    return allowed, tolerance


@kernel
def _all_within(values: Floats, allowed: Floats, tolerance: Floats) -> bool:
    return bool(((values - allowed) / tolerance <= 1).all())


@kernel
def _broken(limits: Limits, values: Floats) -> tuple[Ints, Floats]:
    """With how far each is passed. Written so that NaN counts as broken."""
    excess = np.empty_like(values)
    for limit, kind in enumerate(limits.kind):
        tolerance = _SAFE_TOLERANCE[kind] * limits.scale[limit]
        excess[limit] = (values[limit] - limits.allowed[limit]) / tolerance
    broken = np.flatnonzero(~(excess <= 1))
    return broken, excess[broken]
