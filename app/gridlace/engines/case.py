"""One interval as every engine sees it: the base case, the firm limits and the room above them."""

from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from gridlace.engines.lace.rows import Rows
from gridlace.engines.limits import Limits, linear_slacks
from gridlace.engines.safety.certificate import Assessor
from gridlace.engines.safety.correction import Allocate, grow
from gridlace.engines.safety.shrinking import Certified, whole_watts
from gridlace.engines.safety.standard import Standard
from gridlace.network.documents.feeder import DIRECTIONS
from gridlace.network.documents.fields import POWER_MAX_KW
from gridlace.network.documents.state import Interval
from gridlace.network.grid import Box, Roster, base_box
from gridlace.network.kernels import Floats, Ints


class Terms(NamedTuple):
    """What each connection is due, by direction. All are zero where it gets no envelope."""

    firm_kw: Floats
    bound_kw: Floats
    weight: Floats


class Answer(NamedTuple):
    """An engine's envelopes, and the row that holds each. Not yet certified."""

    envelopes_kw: Floats
    limited_by: Ints


def build_terms(grid: Roster) -> Terms:
    connections = grid.connections
    firm_kw = [(each.import_firm_kw, each.export_firm_kw) for each in connections]
    bound_kw = [(each.import_max_kw, each.export_max_kw) for each in connections]
    weight = [(each.weight, each.weight) for each in connections]
    table = np.array([firm_kw, bound_kw, weight], dtype=np.float64).reshape(3, -1, 2)
    table = np.nan_to_num(table, nan=POWER_MAX_KW).transpose(0, 2, 1).copy()
    table *= [[each.limits(way) for each in connections] for way in DIRECTIONS]
    return Terms(whole_watts(table[0]), whole_watts(table[1]), table[2])


def fitted_firm(assessor: Standard, firm_kw: Floats) -> Certified:
    """The firm limits; where they do not fit, the same share of each that a limit touches."""
    unlimited = np.full(firm_kw.shape, -1)
    worst = assessor.assess(firm_kw, only_if_held=True)
    if worst is not None and assessor.holds(worst):
        return Certified(firm_kw, worst, unlimited)
    nothing = Certified(np.zeros_like(firm_kw), assessor.base, unlimited)
    return grow(assessor, nothing, firm_kw, partial(assessor.rows.fill, weight=firm_kw))


class Case:
    """Raises `NoSafeAnswerError` if the base case has no power flow solution."""

    def __init__(
        self,
        rows: Rows,
        terms: Terms,
        interval: Interval,
        margins: Floats | None = None,
        must_prove: bool = False,
    ) -> None:
        self.rows = rows
        self.terms = terms
        self.assessor = Assessor(rows, base_box(rows.grid, interval), margins, must_prove)

    @cached_property
    def firm(self) -> Certified:
        return fitted_firm(self.assessor, self.terms.firm_kw)

    def corrected(self, allocate: Allocate) -> Certified:
        return grow(self.assessor, self.firm, self.terms.bound_kw, allocate)

    def uncorrected(self, allocate: Allocate) -> Answer:
        """The allocation on the lossless model, as in the paper."""
        rows, box, firm_kw = self.rows, self.assessor.base_box, self.terms.firm_kw
        headroom = np.maximum(_linear_headroom(rows, self.assessor.limits, box), 0)
        granted_kw = rows.fill(headroom, firm_kw, firm_kw) if firm_kw.any() else firm_kw
        room_kw = self.terms.bound_kw - granted_kw
        extra_kw = allocate(np.maximum(headroom - rows.charges(granted_kw), 0), room_kw)
        envelopes_kw = granted_kw + extra_kw
        return Answer(envelopes_kw, rows.tightest(headroom - rows.charges(envelopes_kw)).row)

    def harmless_firm_kw(self) -> Floats:
        """The firm limits, but zero where they would worsen a limit that the base case breaks."""
        headroom = np.full(len(self.rows.limits.kind), np.inf)
        headroom[self.assessor.broken(self.assessor.base)] = 0
        return self.rows.fill(headroom, self.terms.firm_kw, self.terms.firm_kw).round(3)


def firm_kw_past_collapse(rows: Rows, terms: Terms, interval: Interval) -> Floats:
    """Where the base case has no solution, only the lossless model tells what would worsen it.

    That model hides the losses, so a direction that it finds at fault is closed to everyone, and
    both are if it finds none.
    """
    is_broken = _linear_headroom(rows, rows.limits, base_box(rows.grid, interval)) < 0
    one_way_kw = np.eye(2)[:, :, None] * np.ones_like(terms.firm_kw)
    worsens = np.array([rows.charges(each)[is_broken].any() for each in one_way_kw])
    firm_kw: Floats = terms.firm_kw * (worsens.any() & ~worsens)[:, None]
    return firm_kw


def _linear_headroom(rows: Rows, limits: Limits, box: Box) -> Floats:
    error_kw = (box.high - box.low)[:-1] / 2
    slack = linear_slacks(rows.grid.circuit, limits, box)
    return slack - rows.charges(np.array([error_kw, error_kw]))
