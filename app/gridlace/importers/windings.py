"""A transformer phase by phase: real turns, then a series impedance, and shunts at both ends."""

from typing import NamedTuple

import numpy as np

from gridlace.network.kernels import Floats, Phasors

# Of the largest admittance. What is smaller is rounding, or a tool's guard against floating.
_RANK_TOLERANCE = 1e-9
_TURNS_TOLERANCE = 1e-6
_CONDITION_MAX = 1e13
_USUAL_HEADINGS = {phase: np.exp(-2j * np.pi * at / 3) for at, phase in enumerate("abc")}


class Windings(NamedTuple):
    """`low = turns @ high - impedance_ohm @ current`, and the high side draws `turns.T @ current`.

    Each side's voltages are to its neutral, or to earth where it has none.
    """

    high_phases: str
    low_phases: str
    turns: Floats
    impedance_ohm: Phasors
    # The iron, and the path that an earthed star with a delta gives the zero sequence.
    high_shunt_s: Phasors
    low_shunt_s: Phasors
    # If not, the matrices hold only while the low side's currents add up to zero.
    is_earthed: bool = True

    @property
    def needs_earth(self) -> bool:
        """Whether some of what the low side draws returns through the high side's neutral."""
        return bool(abs(self.turns.sum(axis=1)).max() > _TURNS_TOLERANCE * abs(self.turns).max())

    def only(self, low_phases: str) -> "Windings":
        """With the other phases of the low side open."""
        rows = [self.low_phases.index(phase) for phase in low_phases]
        return self._replace(
            low_phases=low_phases,
            turns=self.turns[rows],
            impedance_ohm=self.impedance_ohm[np.ix_(rows, rows)],
            low_shunt_s=self.low_shunt_s[np.ix_(rows, rows)],
        )


def usual_headings(phases: str) -> Phasors:
    """The unit phasors of a three-phase star."""
    return np.array([_USUAL_HEADINGS[phase] for phase in phases], np.complex128)


def from_admittances(
    high_phases: str, low_phases: str, series_s: Phasors, iron_s: Phasors
) -> Windings | None:
    """Both are between the high side's phases and then the low side's.

    None if current circulates at no load, as between unlike windings in parallel.
    """
    high, low = np.s_[: len(high_phases)], np.s_[len(high_phases) :]
    low_s = series_s[low, low]
    scale_s = float(abs(low_s).max())
    is_earthed = bool(abs(low_s.sum(axis=1)).max() > _RANK_TOLERANCE * scale_s)
    # An earth at the centre of floating phases carries nothing, and makes the matrix invertible.
    centre_s = 0 if is_earthed else low_s.trace() / max(low_s.size - len(low_s), 1) / len(low_s)
    if np.linalg.cond(low_s + centre_s) > _CONDITION_MAX:
        return None
    impedance_ohm = np.linalg.inv(low_s + centre_s).astype(np.complex128)
    turns = -impedance_ohm @ series_s[low, high]
    largest = abs(turns).max()
    rest_s = series_s[high, high] + series_s[high, low] @ turns
    noise_s = _RANK_TOLERANCE * abs(series_s[high, high]).max()
    rest_s = np.where(abs(rest_s) > noise_s, rest_s, 0)
    circulates = abs(rest_s @ usual_headings(high_phases)).max() > 10 * noise_s
    if circulates or abs(turns.imag).max() > _TURNS_TOLERANCE * largest:
        return None
    real = np.where(abs(turns) > _RANK_TOLERANCE * largest, turns.real, 0.0)
    high_shunt_s = rest_s + iron_s[high, high]
    return Windings(
        high_phases, low_phases, real, impedance_ohm, high_shunt_s, iron_s[low, low], is_earthed
    )


def by_leg(phases: str, admittance_s: Phasors) -> dict[str, complex]:
    """The same admittances from each phase to neutral (`a`) and between two (`ab`). No zeros."""
    legs = dict(zip(phases, admittance_s.sum(axis=1), strict=True))
    for row, column in zip(*np.triu_indices(len(phases), 1), strict=True):
        legs[phases[row] + phases[column]] = -admittance_s[row, column]
    noise_s = _RANK_TOLERANCE * abs(admittance_s).max(initial=0)
    return {leg: complex(value) for leg, value in legs.items() if abs(value) > noise_s}
