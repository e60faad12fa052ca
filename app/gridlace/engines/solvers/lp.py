"""LP-DOE: the exact optimum on the linear rows, with cvxpy. Built once per feeder."""

from functools import cached_property, partial
from typing import Any

import cvxpy as cp
import numpy as np
from scipy.sparse import csr_array

from gridlace.engines.case import Answer, Case, Terms
from gridlace.engines.lace.rows import MatrixRows, Rows, TreeRows
from gridlace.engines.lace.tree_rows import FULL_KW
from gridlace.engines.safety.shrinking import snapped_to_bounds
from gridlace.engines.safety.standard import NoSafeAnswerError
from gridlace.engines.solvers.max_min import max_min
from gridlace.network.documents.fields import Calculation
from gridlace.network.kernels import Floats

# Where the head binds, any split is optimal. This much preference for short paths settles it the
# same way in every round, and on the split that loses least under AC power flow.
_NEARNESS_PREFERENCE = 1e-5


class LinearEngine:
    def __init__(self, rows: Rows, terms: Terms) -> None:
        self._rows, self._weight = rows, terms.weight
        self._limited = np.flatnonzero(np.isfinite(rows.limits.allowed))
        self._envelopes_kw = cp.Variable(terms.weight.size)
        self._bound_kw = cp.Parameter(terms.weight.size)
        self._headroom = cp.Parameter(len(self._limited))
        charges, self._row_unit, laws = _formulate(rows, self._envelopes_kw)
        self._fits = [*laws, charges[self._limited] <= self._headroom]
        self._within_bounds = [self._envelopes_kw >= 0, self._envelopes_kw <= self._bound_kw]

    def answer(self, case: Case, calculation: Calculation) -> Answer:
        policies = {
            "max_total": self._max_total,
            "equal": self._equal,
            "proportional_fair": self._proportional_fair,
        }
        allocate = partial(self._allocate, policies[calculation.policy])
        if calculation.safety == "none":
            return case.uncorrected(allocate)
        certified = case.corrected(allocate)
        return Answer(certified.envelopes_kw, certified.limited_by)

    def _allocate(self, policy: Any, headroom: Floats, bound_kw: Floats) -> Floats:
        solo_kw = self._rows.tightest(headroom).room_kw
        usable_kw = np.where(solo_kw > FULL_KW, np.minimum(bound_kw, 2 * solo_kw), 0.0)
        if not usable_kw.any():
            return usable_kw
        self._headroom.value = (headroom / self._row_unit)[self._limited]
        self._bound_kw.value = usable_kw.ravel()
        return snapped_to_bounds(policy(headroom, usable_kw), usable_kw)

    def _max_total(self, _headroom: Floats, _bound_kw: Floats) -> Floats:
        return self._solve(self._total_problem, cp.HIGHS)

    def _equal(self, headroom: Floats, bound_kw: Floats) -> Floats:
        problem, start_kw, pace_parameter = self._level_problem

        def raise_level(granted_kw: Floats, pace: Floats) -> float:
            start_kw.value, pace_parameter.value = granted_kw.ravel(), pace.ravel()
            # Rows that the last step filled may be over by the solver's tolerance.
            room = np.maximum(headroom, self._rows.charges(granted_kw) * (1 + 1e-9))
            self._headroom.value = (room / self._row_unit)[self._limited]
            self._solve(problem, cp.HIGHS)
            return float(problem.value)

        def solo_kw(granted_kw: Floats) -> Floats:
            return self._rows.tightest(headroom - self._rows.charges(granted_kw)).room_kw

        return max_min(bound_kw, self._weight, raise_level, solo_kw)

    def _proportional_fair(self, headroom: Floats, bound_kw: Floats) -> Floats:
        problem, shut_out = self._fair_problem
        shut_out.value = (bound_kw == 0).ravel().astype(float)
        # A row that no use can fill says nothing, and its size would upset an interior point.
        reachable = np.minimum(headroom, 2 * self._rows.charges(bound_kw) + self._row_unit)
        self._headroom.value = (reachable / self._row_unit)[self._limited]
        try:
            return self._solve(problem, cp.CLARABEL)
        except cp.SolverError:
            # Its usual steps can end too near the edge of a logarithm's cone to go on.
            return self._solve(problem, cp.CLARABEL, max_step_fraction=0.8)

    @cached_property
    def _total_problem(self) -> Any:
        resistance_ohm = self._rows.grid.path_resistance_ohm
        worth = 1 - _NEARNESS_PREFERENCE * resistance_ohm / (resistance_ohm.max() or 1)
        objective = cp.Maximize(np.tile(worth, 2) @ self._envelopes_kw)
        return cp.Problem(objective, self._fits + self._within_bounds)

    @cached_property
    def _level_problem(self) -> tuple[Any, Any, Any]:
        level = cp.Variable()
        start_kw, pace = cp.Parameter(self._weight.size), cp.Parameter(self._weight.size)
        in_step = self._envelopes_kw == start_kw + level * pace
        return cp.Problem(cp.Maximize(level), [*self._fits, in_step]), start_kw, pace

    @cached_property
    def _fair_problem(self) -> tuple[Any, Any]:
        # One where an envelope can only be zero, so that its logarithm stays finite.
        shut_out = cp.Parameter(self._weight.size, nonneg=True)
        weight = np.where(self._weight > 0, self._weight / self._weight.max(), 1.0).ravel()
        objective = cp.Maximize(weight @ cp.log(self._envelopes_kw + shut_out))
        return cp.Problem(objective, self._fits + self._within_bounds), shut_out

    def _solve(self, problem: Any, solver: str, **settings: float) -> Floats:
        # No warm start: the answer must not depend on what was solved before.
        problem.solve(solver=solver, warm_start=False, **settings)
        if problem.status not in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
            raise NoSafeAnswerError(f"{solver} ended as {problem.status}")
        return np.reshape(self._envelopes_kw.value, (2, -1))


def _formulate(rows: Rows, envelopes_kw: Any) -> tuple[Any, Floats, list[Any]]:
    """Each row's charge in units near a kW, those units, and the equations that define it."""
    if isinstance(rows, MatrixRows):
        unit = rows.matrix.max(axis=0)
        unit[unit == 0] = 1
        return csr_array((rows.matrix / unit).T) @ envelopes_kw, unit, []
    assert isinstance(rows, TreeRows)
    parent, _, resistance, connection_node, _ = rows.tree
    nodes, count = len(parent), len(connection_node)
    below = np.arange(1, nodes)
    less_parent = csr_array(
        (
            np.repeat([1.0, -1.0], [nodes, nodes - 1]),
            (np.r_[0, below, below], np.r_[0, below, parent[1:]]),
        )
    )
    draws = csr_array((np.ones(count), (connection_node, np.arange(count))), shape=(nodes, count))
    voltage_unit = resistance.max() or 1.0
    line_resistance = less_parent @ resistance / voltage_unit
    charges, laws = [], []
    for side_kw in (envelopes_kw[:count], envelopes_kw[count:]):
        fall, flow_kw = cp.Variable(nodes), cp.Variable(nodes)
        laws.append(less_parent.T @ flow_kw == draws @ side_kw)
        laws.append(less_parent @ fall == cp.multiply(line_resistance, flow_kw))
        charges += [fall, flow_kw]
    return cp.hstack(charges), np.repeat([voltage_unit, 1.0, voltage_unit, 1.0], nodes), laws
