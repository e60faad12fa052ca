"""Makes an allocation on the linear rows hold, and fill its limits, under AC power flow."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gridlace.engines.safety.shrinking import (
    Certified,
    collapsing,
    safe_shares,
    shrink,
    whole_watts,
)
from gridlace.engines.safety.standard import NoSafeAnswerError, Standard
from gridlace.engines.safety.worst_case import Worst
from gridlace.network.kernels import Flags, Floats, Ints, kernel

# From the rows' headroom and each envelope's bound to the envelopes.
Allocate = Callable[[Floats, Floats], Floats]

_ROUNDS_MAX = 12
# A greedy order or an LP vertex can flip for ever. From this round on, headroom may only fall.
_TIGHTENING_ROUND = 7
_PASSES_MAX = 4
_RETRIES_MAX = 2
# The AC slack that a unit of a row's charge may be taken to cost.
_SLOPE_MIN, _SLOPE_MAX = 0.7, 4.0
# A row with more than this share of its headroom left keeps it: a change could only stir the order.
_NEAR_SHARE = 0.25
# A charge that moves by less than this share shows the other rows' effect on it, not its own slope.
_TELLING_SHARE = 0.01
_BISECTIONS = 12
# In tolerances: a full row that leaves its limit more than this is worth another pass.
_IDLE_MAX = 10


class _Proposal(NamedTuple):
    envelopes_kw: Floats
    remaining: Floats
    estimate: Worst
    # False if there may be room left to share.
    complete: bool


def grow(assessor: Standard, floor: Certified, bound_kw: Floats, allocate: Allocate) -> Certified:
    """Shares what room there is above certified envelopes, up to `bound_kw`."""
    held_by: Ints = np.full(bound_kw.shape, -1)
    for passes_made in range(_PASSES_MAX):
        proposal = _correct(assessor, floor, bound_kw, allocate)
        for _ in range(_RETRIES_MAX):
            # The certificate looks harder than the rounds do, and the next rounds know its finds.
            worst = assessor.assess(whole_watts(proposal.envelopes_kw), only_if_held=True)
            if worst is None or assessor.must_prove or assessor.holds(worst):
                break
            if (
                assessor.excess(worst) <= np.maximum(assessor.excess(proposal.estimate), 0) + 1
            ).all():
                break
            proposal = _correct(assessor, floor, bound_kw, allocate)
        try:
            floor = shrink(assessor, floor, proposal.envelopes_kw, is_solvable=True)
        except NoSafeAnswerError:
            if not passes_made:
                raise
            break
        newly_held = (floor.limited_by >= 0) & (held_by < 0)
        held_by = np.where(newly_held, floor.limited_by, held_by)
        if proposal.complete and not np.count_nonzero(newly_held):
            break
        # Those held by a limit that the rows do not model stay; the others may take what is left.
        bound_kw = np.where(held_by >= 0, floor.envelopes_kw, bound_kw)
    limited_by = np.where(held_by >= 0, held_by, assessor.rows.tightest(proposal.remaining).row)
    return floor._replace(limited_by=limited_by)


def _correct(
    assessor: Standard, floor: Certified, bound_kw: Floats, allocate: Allocate
) -> _Proposal:
    """Allocates, sets each row's headroom to its charge plus its true slack, and repeats."""
    room_kw = np.maximum(bound_kw - floor.envelopes_kw, 0)
    allowed, precision = assessor.allowed, assessor.precision
    headroom, adjustable, secants = _start(
        allowed, floor.worst.values, assessor.slacks(floor.worst)
    )
    tried: list[_Proposal] = []
    previous_kw = None
    for round_number in range(_ROUNDS_MAX):
        allocated_kw = allocate(headroom, room_kw)
        if previous_kw is not None and _is_unchanged(previous_kw, allocated_kw):
            break
        previous_kw = allocated_kw
        extra_kw, worst = _solvable(assessor, floor, allocated_kw)
        charge = assessor.rows.charges(extra_kw)
        remaining = headroom - charge
        idle = _idle(adjustable, remaining, allowed, worst.values, precision)
        whole = extra_kw is allocated_kw
        proposal = _Proposal(
            floor.envelopes_kw + extra_kw, remaining, worst, whole and idle <= _IDLE_MAX
        )
        holds = whole and assessor.holds(worst)
        if holds and idle <= 1:
            return proposal
        tried.append(proposal)
        only_down = round_number >= _TIGHTENING_ROUND
        if holds and only_down:
            break
        _adjust(headroom, adjustable, secants, charge, assessor.slacks(worst), only_down)

    def safe_extra_kw(attempt: _Proposal) -> float:
        extra_kw = (attempt.envelopes_kw - floor.envelopes_kw).sum()
        # Squared, since a deep cut tends to cost more than a straight line says.
        return float(extra_kw * safe_shares(assessor, floor.worst, attempt.estimate).min() ** 2)

    return max(reversed(tried), key=safe_extra_kw)


@kernel
def _start(allowed: Floats, values: Floats, slack: Floats) -> tuple[Floats, Flags, Floats]:
    """Each row's headroom, whether that may change, and its last charge, slack and slope."""
    headroom, secants = np.empty_like(slack), np.zeros((3, len(slack)))
    for row, room in enumerate(slack):
        headroom[row] = max(room, 0.0) if values[row] < allowed[row] else 0.0
        secants[1, row], secants[2, row] = room, 1.0
    return headroom, (headroom > 0) & (headroom < np.inf), secants


@kernel
def _is_unchanged(previous_kw: Floats, allocated_kw: Floats) -> bool:
    return bool((np.abs(allocated_kw - previous_kw) < 1e-5).all())


@kernel
def _idle(
    adjustable: Flags, remaining: Floats, allowed: Floats, values: Floats, precision: Floats
) -> float:
    """The most room, in tolerances, that a limit really has although its row is full."""
    idle = 0.0
    for row in range(len(remaining)):
        if adjustable[row] and remaining[row] <= precision[row] / 100:
            idle = max(idle, (allowed[row] - values[row]) / precision[row])
    return idle


@kernel
def _adjust(
    headroom: Floats,
    adjustable: Flags,
    secants: Floats,
    charge: Floats,
    slack: Floats,
    only_down: bool,
) -> None:
    """A secant step on each row that is anywhere near binding."""
    last_charge, last_slack, slope = secants
    for row, old in enumerate(headroom):
        if adjustable[row] and min(old - charge[row], slack[row]) < _NEAR_SHARE * old:
            moved = charge[row] - last_charge[row]
            if abs(moved) > _TELLING_SHARE * charge[row]:
                seen = (last_slack[row] - slack[row]) / moved
                if last_charge[row] == 0:
                    # Losses go with the square, so at the end they grow at twice their mean rate.
                    seen = 2 * seen - 1
                slope[row] = min(max(seen, _SLOPE_MIN), _SLOPE_MAX)
            new = max(charge[row] + slack[row] / slope[row], 0.0)
            headroom[row] = min(new, old) if only_down else new
        last_charge[row], last_slack[row] = charge[row], slack[row]


def _solvable(assessor: Standard, floor: Certified, extra_kw: Floats) -> tuple[Floats, Worst]:
    """The allocation if its uses have solutions, else a part of it that does and passes a limit."""
    worst = assessor.estimate(floor.envelopes_kw + extra_kw)
    if worst is not None:
        return extra_kw, worst
    cut_kw = extra_kw * collapsing(assessor, floor.envelopes_kw, extra_kw)
    kept_kw = extra_kw - cut_kw
    start = assessor.estimate(floor.envelopes_kw + kept_kw) or floor.worst
    solved, solved_share, unsolved_share = start, 0.0, 1.0
    for _ in range(2 * _BISECTIONS):
        share = (solved_share + unsolved_share) / 2
        worst = assessor.estimate(floor.envelopes_kw + kept_kw + share * cut_kw)
        if worst is None:
            unsolved_share = share
        else:
            solved, solved_share = worst, share
        if (solved_share and not assessor.holds(solved)) or unsolved_share < 1.05 * solved_share:
            break
    return kept_kw + solved_share * cut_kw, solved
