"""Makes an allocation on the linear rows hold, and fill its limits, under AC power flow."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from app.engines.certificate import Assessor
from app.engines.shrinking import Certified, safe_shares, shrink
from app.engines.survey import Worst
from app.network.kernels import Floats, Ints

# From the rows' headroom and each envelope's bound to the envelopes.
Allocate = Callable[[Floats, Floats], Floats]

_ROUNDS_MAX = 12
# A greedy order or an LP vertex can flip for ever. From this round on, headroom may only fall.
_TIGHTENING_ROUND = 7
_PASSES_MAX = 4
# The AC slack that a unit of a row's charge may be taken to cost.
_SLOPE_RANGE = (0.7, 4.0)
_BISECTIONS = 12
# In tolerances: a full row that leaves its limit more than this is worth another pass.
_IDLE_MAX = 10


class _Proposal(NamedTuple):
    envelopes_kw: Floats
    remaining: Floats
    # False if there may be room left to share.
    complete: bool


def grow(assessor: Assessor, floor: Certified, bound_kw: Floats, allocate: Allocate) -> Certified:
    """Shares what room there is above certified envelopes, up to `bound_kw`."""
    held_by: Ints = np.full(bound_kw.shape, -1)
    for _ in range(_PASSES_MAX):
        proposal = _correct(assessor, floor, bound_kw, allocate)
        floor = shrink(assessor, floor, proposal.envelopes_kw)
        newly_held = (floor.limited_by >= 0) & (held_by < 0)
        held_by = np.where(newly_held, floor.limited_by, held_by)
        if proposal.complete and not newly_held.any():
            break
        # Those held by a limit that the rows do not model stay; the others may take what is left.
        bound_kw = np.where(held_by >= 0, floor.envelopes_kw, bound_kw)
    limited_by = np.where(held_by >= 0, held_by, assessor.rows.tightest(proposal.remaining).row)
    return floor._replace(limited_by=limited_by)


def _correct(
    assessor: Assessor, floor: Certified, bound_kw: Floats, allocate: Allocate
) -> _Proposal:
    """Allocates, sets each row's headroom to its charge plus its true slack, and repeats."""
    room_kw = np.maximum(bound_kw - floor.envelopes_kw, 0)
    slack = assessor.slacks(floor.worst)
    limited, spent = np.isfinite(slack), floor.worst.values >= assessor.allowed
    headroom = np.where(spent, 0.0, np.maximum(slack, 0))
    charge, slack = np.zeros_like(headroom), np.where(limited, slack, 0.0)
    best_kw, previous_kw = -np.inf, None
    for round_number in range(_ROUNDS_MAX):
        allocated_kw = allocate(headroom, room_kw)
        if previous_kw is not None and np.allclose(allocated_kw, previous_kw, rtol=0, atol=1e-5):
            break
        previous_kw = allocated_kw
        extra_kw, worst = _solvable(assessor, floor, allocated_kw)
        earlier_charge, charge = charge, assessor.rows.charges(extra_kw)
        earlier_slack, slack = slack, np.where(limited, assessor.slacks(worst), 0.0)
        remaining = headroom - charge
        full = ~spent & (remaining <= assessor.precision / 100)
        idle = ((assessor.allowed - worst.values) / assessor.precision).max(where=full, initial=0)
        whole = extra_kw is allocated_kw
        proposal = _Proposal(floor.envelopes_kw + extra_kw, remaining, whole and idle <= _IDLE_MAX)
        if whole and idle <= 1 and assessor.holds(worst):
            return proposal
        safe_kw = extra_kw.sum() * safe_shares(assessor, floor.worst, worst).min()
        if safe_kw >= best_kw:
            best_kw, best = safe_kw, proposal

        moved = charge - earlier_charge
        slope = np.ones_like(charge)
        np.divide(earlier_slack - slack, moved, out=slope, where=abs(moved) > 1e-4 * charge)
        corrected = np.maximum(charge + slack / slope.clip(*_SLOPE_RANGE), 0)
        if round_number >= _TIGHTENING_ROUND:
            corrected = np.minimum(corrected, headroom)
        headroom = np.where(limited & ~spent, corrected, headroom)
    return best


def _solvable(assessor: Assessor, floor: Certified, extra_kw: Floats) -> tuple[Floats, Worst]:
    """The allocation if its uses have solutions, else a part of it that does and passes a limit."""
    worst = assessor.assess(floor.envelopes_kw + extra_kw, final=False)
    if worst is not None:
        return extra_kw, worst
    solved, solved_share, unsolved_share = floor.worst, 0.0, 1.0
    for _ in range(2 * _BISECTIONS):
        share = (solved_share + unsolved_share) / 2
        worst = assessor.assess(floor.envelopes_kw + share * extra_kw, final=False)
        if worst is None:
            unsolved_share = share
        else:
            solved, solved_share = worst, share
        if not assessor.holds(solved) or unsolved_share < 1.05 * solved_share:
            break
    return solved_share * extra_kw, solved
