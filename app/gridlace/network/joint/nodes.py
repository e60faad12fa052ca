"""The nodes of a network in volts and ohms, and how a current at one is seen from its parent."""

import cmath
import math
from dataclasses import dataclass, field

import numpy as np

from gridlace.network.conductors import impedance_matrix_ohm
from gridlace.network.documents.feeder import Feeder, Line
from gridlace.network.documents.wiring import CONDUCTORS
from gridlace.network.kernels import Flags, Phasors

# What each of conductors a, b, c and n carries of a current, scaled so that the largest is 1.
Pattern = tuple[float, ...]
# The patterns of an entry's legs, each with its share of the power.
Bundle = tuple[tuple[Pattern, float], ...]
Turns = dict[str, dict[str, float]]

# Keeps parallel lines without impedance solvable.
_RESISTANCE_FLOOR_OHM = 1e-12
_DIGITS = 11


@dataclass(eq=False, slots=True)
class Node:
    index: int
    parent: "Node | None"
    # By conductor, with the network's source at 1 pu and nothing drawn.
    no_load_v: tuple[complex, ...]
    has_neutral: bool = False
    impedance_ohm: Phasors | None = None
    # Where an ideal transformer feeds it.
    turns: Turns | None = None
    # Its strands, and whether each carries current.
    patterns: dict[Pattern, bool] = field(default_factory=dict)
    bundles: dict[Bundle, None] = field(default_factory=dict)

    def pattern(self, weights: dict[str, float]) -> Pattern:
        """Of a current that leaves by these phases, and returns by the neutral or earth."""
        own = [weights.get(phase, 0.0) for phase in "abc"]
        return _scaled([*own, -sum(own) if self.has_neutral else 0.0])

    def leg(self, phases: str) -> Pattern:
        return self.pattern(dict(zip(phases, (1.0, -1.0), strict=False)))

    def across_v(self, pattern: Pattern) -> complex:
        return sum((a * b for a, b in zip(pattern, self.no_load_v, strict=True)), 0j)

    def above(self, pattern: Pattern) -> Pattern:
        assert self.parent is not None
        if self.turns is None and self.has_neutral == self.parent.has_neutral:
            return pattern
        weights = dict(zip("abc", pattern, strict=False))
        if self.turns is not None:
            rows = self.turns.items()
            weights = {
                high: sum(weights[low] * row.get(high, 0.0) for low, row in rows) for high in "abc"
            }
        return self.parent.pattern(weights)

    def bundle_above(self, bundle: Bundle) -> Bundle:
        shares: dict[Pattern, float] = {}
        for pattern, share in bundle:
            above = self.above(pattern)
            shares[above] = shares.get(above, 0.0) + share
        return tuple(sorted(shares.items()))


def _scaled(weights: list[float]) -> Pattern:
    largest = max(map(abs, weights))
    sign = math.copysign(1, next(each for each in weights if abs(each) > largest / 2))
    return tuple(round(sign * each / largest, _DIGITS) + 0.0 for each in weights)


def phases_of(feeder: Feeder) -> str:
    """A feeder that is not unbalanced is held as its first phase."""
    return "".join(sorted(feeder.source.phases)) if feeder.model == "unbalanced" else "a"


def source_voltages_v(feeder: Feeder) -> tuple[complex, ...]:
    angles = feeder.source.angle_by_phase_degree
    return tuple(
        cmath.rect(feeder.nominal_phase_voltage_v, math.radians(angles[each]))
        if each in phases_of(feeder)
        else 0j
        for each in CONDUCTORS
    )


def transformed_v(above: Node, turns: Turns) -> tuple[complex, ...]:
    high_v = dict(zip(CONDUCTORS, above.no_load_v, strict=True))
    return tuple(
        sum((ratio * high_v[high] for high, ratio in turns.get(low, {}).items()), 0j)
        for low in CONDUCTORS
    )


def side_by_side(lines: list[Line]) -> tuple[Phasors, list[Phasors | None]]:
    """The joint impedance, and what each line carries of the conductors' currents, unless all."""
    matrices = [impedance_matrix_ohm(line) for line in lines]
    if len(lines) == 1:
        return matrices[0], [None]
    owns = [np.array([each in (line.conductors or "abc") for each in CONDUCTORS]) for line in lines]
    admittances = [
        _inverse(matrix + _RESISTANCE_FLOOR_OHM * np.eye(4), own)
        for matrix, own in zip(matrices, owns, strict=True)
    ]
    joint_ohm = _inverse(np.sum(admittances, axis=0), np.any(owns, axis=0))
    shares = [admittance @ joint_ohm for admittance in admittances]
    # How lines without impedance split a current is unknown, so each must bear all of it.
    links = [at for at, matrix in enumerate(matrices) if not matrix.any()]
    through_links = np.sum([shares[at] for at in links], axis=0)
    return joint_ohm, [through_links if at in links else own for at, own in enumerate(shares)]


def _inverse(matrix: Phasors, among: Flags) -> Phasors:
    inverse, block = np.zeros((4, 4), np.complex128), np.ix_(among, among)
    inverse[block] = np.linalg.inv(matrix[block])
    return inverse
