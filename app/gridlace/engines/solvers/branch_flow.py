"""The paper's problem (8) on the full branch flow equations (1) to (4), as a Pyomo model."""

from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo
import pyomo_pounce  # noqa: F401  (registers the solver)

from gridlace.engines.safety.standard import NoSafeAnswerError
from gridlace.network.kernels import Floats
from gridlace.network.power_flow import Circuit, new_flow, port_powers, probe_phasors, solve

_HEAD_NODES = (0, 1)


class Corner(NamedTuple):
    """One direction's worst use before any envelope, and the limits on it, by node."""

    use: Floats
    reactive_kvar: Floats
    # 1 if envelopes import, -1 if they export.
    sign: float
    voltage_min_pu: Floats
    voltage_max_pu: Floats
    # The current allowed in each line; at the head nodes, the apparent power.
    flow_max_kva: Floats


class BranchFlowModel:
    """Built once per feeder. Powers are scaled so that a full feeder carries about 1."""

    def __init__(self, circuit: Circuit, rating_kva: float, solver_name: str) -> None:
        self._circuit, self._solver_name = circuit, solver_name
        farthest = float(circuit.path_impedance.max(initial=0))
        self._base_kva = rating_kva / max(1.0, rating_kva * farthest)
        self._model = _build(circuit, self._base_kva)

    def largest_total(self, corner: Corner, start_kw: Floats, bound_kw: Floats) -> Floats:
        model = self._prepare(corner, start_kw, bound_kw)
        return self._solve(model.total)

    def fairest(self, corner: Corner, start_kw: Floats, bound_kw: Floats, weight: Floats) -> Floats:
        model = self._prepare(corner, start_kw, bound_kw)
        model.weight.store_values(dict(enumerate((weight / weight.sum()).tolist())))
        model.shut_out.store_values(dict(enumerate((bound_kw == 0).astype(float).tolist())))
        return self._solve(model.fairness)

    def highest_level(self, corner: Corner, start_kw: Floats, pace: Floats) -> float:
        """The largest level at which `start_kw + level * pace` keeps every limit."""
        model = self._prepare(corner, start_kw, np.full_like(start_kw, np.inf))
        for connection, envelope in model.envelope.items():
            envelope.setlb(None)
            model.start[connection], model.pace[connection] = envelope.value, pace[connection]
        model.level.value = 0.0
        model.in_step.activate()
        self._solve(model.height)
        return float(model.level.value) * self._base_kva

    def _prepare(self, corner: Corner, start_kw: Floats, bound_kw: Floats) -> Any:
        model, base = self._model, self._base_kva
        load = np.empty_like(self._circuit.port_no_load)
        port_powers(self._circuit, corner.use, corner.reactive_kvar, load)
        model.load_p.store_values(dict(enumerate((load.real / base).tolist())))
        model.load_q.store_values(dict(enumerate((load.imag / base).tolist())))
        model.sign, model.source_u = corner.sign, corner.use[-1] ** 2
        for envelope, start, bound in zip(
            model.envelope.values(), start_kw.tolist(), bound_kw.tolist(), strict=True
        ):
            envelope.bounds, envelope.fixed = (0.0, bound / base), bound == 0
            envelope.value = min(start, bound) / base
        flow_max = ((corner.flow_max_kva / base) ** 2).tolist()
        for node in range(len(_HEAD_NODES), len(load)):
            model.u[node].bounds = (
                corner.voltage_min_pu[node] ** 2,
                corner.voltage_max_pu[node] ** 2,
            )
            model.l[node].setub(flow_max[node])
        for node in _HEAD_NODES:
            model.head_max[node] = flow_max[node]
        model.in_step.deactivate()
        self._start_from_power_flow(corner, start_kw)
        return model

    def _start_from_power_flow(self, corner: Corner, start_kw: Floats) -> None:
        circuit, model = self._circuit, self._model
        use, flow = corner.use + corner.sign * np.append(start_kw, 0), new_flow(circuit)
        if not solve(circuit, use, corner.reactive_kvar, flow):
            raise NoSafeAnswerError("the starting point has no power flow solution")
        voltage, current = probe_phasors(circuit, flow.current, use[-1]).reshape(2, -1)
        current = current / self._base_kva
        sent = voltage[np.maximum(circuit.parent, 0)] * current.conj()
        for variable, values in (
            (model.p, sent.real),
            (model.q, sent.imag),
            (model.l, abs(current) ** 2),
            (model.u, abs(voltage) ** 2),
        ):
            variable.set_values(dict(enumerate(values.tolist())), skip_validation=True)

    def _solve(self, objective: Any) -> Floats:
        model, name = self._model, self._solver_name
        for each in model.component_objects(pyo.Objective):
            each.deactivate()
        objective.activate()
        solver = pyo.SolverFactory(name)
        if not solver.available(exception_flag=False):
            raise NoSafeAnswerError(f"the solver {name} is not installed")
        # The time limit is kept from outside the process, which also ends a solver that hangs.
        results = solver.solve(model, load_solutions=False, options={"print_level": 0})
        if not pyo.check_optimal_termination(results):
            raise NoSafeAnswerError(f"{name} ended as {results.solver.termination_condition}")
        model.solutions.load_from(results)
        return np.array([each.value * self._base_kva for each in model.envelope.values()])


def _build(circuit: Circuit, base_kva: float) -> Any:
    parent, impedance = circuit.parent.tolist(), (circuit.line_impedance * base_kva).tolist()
    nodes, connections = range(len(parent)), range(len(circuit.tap_port))
    children: list[list[int]] = [[] for _ in nodes]
    residents: list[list[int]] = [[] for _ in nodes]
    for node in nodes[1:]:
        children[parent[node]].append(node)
    for connection, node in enumerate(circuit.tap_port.tolist()):
        residents[node].append(connection)

    m = pyo.ConcreteModel()
    for name, index in (("load_p", nodes), ("load_q", nodes), ("head_max", _HEAD_NODES)):
        m.add_component(name, pyo.Param(index, mutable=True, initialize=0.0))
    for name in ("weight", "shut_out", "start", "pace"):
        m.add_component(name, pyo.Param(connections, mutable=True, initialize=0.0))
    m.sign, m.source_u = (pyo.Param(mutable=True, initialize=1.0) for _ in range(2))
    m.p, m.q, m.l, m.u = (pyo.Var(nodes) for _ in range(4))
    m.envelope, m.level = pyo.Var(connections), pyo.Var()

    m.laws = pyo.ConstraintList()
    for node, z in enumerate(impedance):
        p, q, current_squared = m.p[node], m.q[node], m.l[node]
        upstream_u = m.u[parent[node]] if node else m.source_u
        drawn = m.load_p[node] + m.sign * sum(m.envelope[each] for each in residents[node])
        below = children[node]
        m.laws.add(p == z.real * current_squared + drawn + sum(m.p[each] for each in below))
        m.laws.add(
            q == z.imag * current_squared + m.load_q[node] + sum(m.q[each] for each in below)
        )
        m.laws.add(p**2 + q**2 == upstream_u * current_squared)
        fall = 2 * (z.real * p + z.imag * q) - abs(z) ** 2 * current_squared
        m.laws.add(m.u[node] == upstream_u - fall)
    for node in _HEAD_NODES if residents[0] else _HEAD_NODES[1:]:
        m.laws.add(m.p[node] ** 2 + m.q[node] ** 2 <= m.head_max[node])
    m.in_step = pyo.Constraint(
        connections, rule=lambda m, each: m.envelope[each] == m.start[each] + m.level * m.pace[each]
    )
    logarithms = (
        m.weight[each] * pyo.log(m.envelope[each] + m.shut_out[each]) for each in connections
    )
    m.total = pyo.Objective(expr=sum(m.envelope.values()), sense=pyo.maximize)
    m.fairness = pyo.Objective(expr=sum(logarithms), sense=pyo.maximize)
    m.height = pyo.Objective(expr=m.level, sense=pyo.maximize)
    return m
