"""The worst value of every limit over a box of uses: screened first, searched where it matters."""

from collections import deque
from typing import NamedTuple

import numpy as np

from app.engines.rows import Rows, Screening
from app.engines.search import search
from app.network.grid import Box
from app.network.kernels import Flags, Floats, Ints, Phasors

_BOXES_REMEMBERED = 4
# In nominal voltages or ratings.
_FIGURE_PRECISION = 1e-6


class Worst(NamedTuple):
    """Each limit's worst value, and its phasor there."""

    values: Floats
    phasors: Phasors


class Surveyor:
    """Serves one interval, whose boxes resemble each other, and learns from each for the next."""

    def __init__(self, rows: Rows) -> None:
        limits = rows.limits
        rows.forget()
        self._rows = rows
        self._limited = np.isfinite(limits.allowed)
        # What each limit's last search added to its screening, and what that screening was.
        self._offset = Worst(np.zeros_like(limits.allowed), np.zeros_like(limits.heading))
        self._screened_then = np.full_like(limits.allowed, np.nan)
        self._has_searched = False
        self._surveyed: deque[tuple[Box, Floats]] = deque(maxlen=_BOXES_REMEMBERED)

    def estimate(self, box: Box, near: Floats) -> Worst | None:
        """Good enough to steer by: only limits that look likely to pass `near` are searched."""
        screening = self._rows.screen(box)
        if screening is None:
            return None
        loose = screening.loose & self._limited
        near_count = np.count_nonzero(loose & (screening.likely > near))
        if near_count > self._rows.searches_max or not (near_count or self._has_searched):
            return Worst(screening.likely, screening.phasors)
        worst = self._with_offsets(screening)
        # Fmax skips the limits that have never been searched.
        drift = np.fmax(abs(screening.likely - self._screened_then), 0)
        self._search(
            box, screening, worst, np.flatnonzero(loose & (worst.values + drift > near)), None
        )
        return None if np.isinf(worst.values).any() else worst

    def survey(self, box: Box, near: Floats) -> Worst | None:
        """Fit to certify by: each value is searched or is a bound. None if a use is unsolvable."""
        screening = self._rows.screen(box)
        if screening is None:
            return None
        worst = Worst(screening.bounds.copy(), self._with_offsets(screening).phasors)
        for earlier, values in self._surveyed:
            if (earlier.low <= box.low).all() and (box.high <= earlier.high).all():
                np.minimum(worst.values, values, out=worst.values)
        unsearched = screening.loose & self._limited
        chosen = np.flatnonzero(unsearched & (worst.values > near))
        if 0 < len(chosen) <= self._rows.searches_max:
            self._search(box, screening, worst, chosen, self._worth_above(screening, near))
            unsearched[chosen] = False
        self._sharpen_extremes(box, screening, worst, unsearched)
        if np.isinf(worst.values).any():
            return None
        self._surveyed.append((box, worst.values))
        return worst

    def peaks(self, box: Box, chosen: Ints, flip_above: Floats | None) -> tuple[Worst, Floats]:
        """The chosen limits' worst, and their slopes there.

        The phasors are those of the first start, whose peak is the one that the rows can act on.
        """
        rows = self._rows
        values, phasors = np.full(len(chosen), -np.inf), np.empty(len(chosen), np.complex128)
        slopes = np.empty((len(chosen), len(box.low)))
        for start, (at, uses) in enumerate(rows.starts(box, chosen)):
            above = np.full(len(at), np.inf) if flip_above is None else flip_above[chosen[at]]
            found, found_phasors = search(
                rows.grid.circuit, rows.limits, box, chosen[at], uses, above
            )
            if start == 0:
                phasors[at] = found_phasors
            higher = found > values[at]
            values[at[higher]], slopes[at[higher]] = found[higher], uses[higher]
        return Worst(values, phasors), slopes

    def _worth_above(self, screening: Screening, near: Floats) -> Floats:
        """A peak matters if it nears its limit, or could be the extreme of its kind."""
        scale, above = self._rows.limits.scale, near.copy()
        for of_kind in self._rows.limited_by_kind:
            extreme = (screening.likely[of_kind] / scale[of_kind]).max(initial=-np.inf)
            above[of_kind] = np.minimum(near[of_kind], extreme * scale[of_kind])
        return above

    def _with_offsets(self, screening: Screening) -> Worst:
        return Worst(
            screening.likely + self._offset.values * screening.loose,
            screening.phasors + self._offset.phasors * screening.loose,
        )

    def _search(
        self, box: Box, screening: Screening, worst: Worst, chosen: Ints, flip_above: Floats | None
    ) -> None:
        if not len(chosen):
            return
        values, phasors = self.peaks(box, chosen, flip_above)[0]
        worst.values[chosen], worst.phasors[chosen] = values, phasors
        if np.isfinite(values).all():
            self._has_searched = True
            self._screened_then[chosen] = screening.likely[chosen]
            self._offset.values[chosen] = values - screening.likely[chosen]
            self._offset.phasors[chosen] = phasors - screening.phasors[chosen]

    def _sharpen_extremes(
        self, box: Box, screening: Screening, worst: Worst, unsearched: Flags
    ) -> None:
        """Searches the limits whose bounds would otherwise stand as the certificate's figures."""
        limits = self._rows.limits
        for of_kind in self._rows.limited_by_kind:
            loose = unsearched[of_kind]
            if not loose.any():
                continue
            relative = worst.values[of_kind] / limits.scale[of_kind]
            known = relative.max(where=~loose, initial=-np.inf)
            candidates = of_kind[loose & (relative > known)]
            by_likelihood = candidates[
                np.argsort(-screening.likely[candidates] / limits.scale[candidates])
            ]
            for chosen in (by_likelihood[:1], by_likelihood[1:]):
                chosen = chosen[
                    worst.values[chosen] > (known + _FIGURE_PRECISION) * limits.scale[chosen]
                ]
                if 0 < len(chosen) <= self._rows.searches_max:
                    self._search(box, screening, worst, chosen, known * limits.scale)
                    known = max(known, (worst.values[chosen] / limits.scale[chosen]).max())
