"""A model's own tool, as the judge of what is imported from it."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

from gridlace.network.kernels import Floats

# A bus, and its phase or a pair of phases (`ab`, `bc`, `ca`) unless the model is balanced.
Place = tuple[str, str | None]
# Constant power, in kVA, that is drawn beside the model's own loads.
Added = Mapping[Place, complex]
# A branch's or a transformer's name and its two buses.
Link = tuple[str, str, str]


class Rated(NamedTuple):
    """An element that the tool gives a loading."""

    name: str
    # Whose current it carries: its own, or for a switch or a fuse, that of a line or transformer.
    link: Link


class Solution(NamedTuple):
    # Phase to neutral or between a pair, in the order of `Reference.places`.
    voltages_v: Floats
    # As a share of the rating, and in the fullest conductor, in the order of `Reference.rated`.
    loadings: Floats
    currents_a: Floats
    # Less than all, where the whole load has no solution.
    load_share: float = 1.0


class Reference(NamedTuple):
    tool: str
    places: Sequence[Place]
    rated: Sequence[Rated]
    # An interval by its index. None where the tool finds no solution.
    solve: Callable[[int, Added], Solution | None]
