"""The admittances of some OpenDSS elements together, between the phases of their buses."""

from collections.abc import Mapping, Sequence

import numpy as np

from gridlace.importers.opendss.elements import EARTH, Element, conductor_at, is_phase
from gridlace.network.kernels import Phasors


def phases_at(bus: str, elements: Sequence[Element]) -> str:
    """Those that a closed conductor of one of them is on."""
    found = {
        conductor_at(nodes[at])
        for element in elements
        for own, nodes in zip(element.buses, element.nodes, strict=True)
        for at in element.closed_conductors()
        if own == bus and is_phase(nodes[at])
    }
    return "".join(sorted(found))


def between_phases_s(
    parts: Sequence[tuple[Element, Phasors]],
    phases: Mapping[str, str],
    loose_stars_s: Mapping[str, complex],
) -> Phasors:
    """`parts` are elements with their primitive admittances, and `phases` the rows, by bus.

    The star points at the buses of `loose_stars_s` reach earth through that admittance, and are
    reduced away. Any other is what its bus's voltages are measured against.
    """
    rows = [(bus, phase) for bus, own in phases.items() for phase in own]
    count = len(rows)
    rows += [(bus, "n") for bus in loose_stars_s]
    total_s = np.diag([0j] * count + list(loose_stars_s.values()))
    for element, primitive_s in parts:
        ends = [
            (bus, conductor_at(node)) if node != EARTH else None
            for bus, nodes in zip(element.buses, element.nodes, strict=True)
            for node in nodes
        ]
        incidence = np.array([[end == row for end in ends] for row in rows], np.float64)
        total_s += incidence @ primitive_s @ incidence.T
    for at in reversed(range(count, len(rows))):
        if total_s[at, at]:
            total_s -= np.outer(total_s[:, at], total_s[at]) / total_s[at, at]
    return np.asarray(total_s[:count, :count], np.complex128)
