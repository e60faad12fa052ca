"""A network's voltages and loadings by name, for people and for checks. They certify nothing."""

from collections import defaultdict
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from gridlace.engines.joint.assessor import Conditions, JointAssessor
from gridlace.engines.profile import node_profiles
from gridlace.network.documents.results import NodeProfile, PhaseVoltage
from gridlace.network.joint import flow
from gridlace.network.joint.compiling import JointGrid
from gridlace.network.kernels import Flags, Floats


class NetworkFlow(NamedTuple):
    # By feeder, node and phase. A feeder's source has no limit, and is left out.
    voltages_pu: dict[tuple[str, str, str | None], float]
    # By feeder, kind, element and phase, as shares of the rating.
    loadings: dict[tuple[str, str, str, str | None], float]


def network_flow(
    grid: JointGrid,
    conditions: Conditions,
    is_known: Flags,
    added_kw: Mapping[tuple[str, str], float],
) -> NetworkFlow | None:
    box, admittance = conditions.box, conditions.admittance
    use = (box.low + box.high) / 2
    # A feeder that is not known draws nothing here.
    use[grid.connection_count : -1] = 0
    for member in grid.members if added_kw else ():
        use[member.entries] += [
            added_kw.get((member.id, each.id), 0.0) for each in member.roster.connections
        ]
    flat = np.ones_like(admittance)
    solved, solution = flow.solve(grid.strands, admittance, use, box.reactive_kvar, flat)
    if not solved:
        return None
    sizes, found = abs(flow.probe_phasors(grid.strands, solution)), NetworkFlow({}, {})
    sizes[grid.strands.probe_node < 2] *= use[-1]
    names = [each.id if known else None for each, known in zip(grid.members, is_known, strict=True)]
    for probe, owner, size in zip(
        grid.probes, grid.probe_member.tolist(), sizes.tolist(), strict=True
    ):
        if (name := names[owner]) is None:
            continue
        if probe.kind == "voltage":
            found.voltages_pu[name, probe.element, probe.phase] = size
        else:
            key = name, *probe.name
            found.loadings[key] = max(found.loadings.get(key, 0.0), size)
    return found


def profile(assessor: JointAssessor, envelopes_kw: Floats, at: int) -> list[NodeProfile] | None:
    """The ranges are the certificate's bounds. The source shows those of the node next to it."""
    grid, limits = assessor.rows.grid, assessor.limits
    worst, base = assessor.assess(envelopes_kw), assessor.solved(0.0)
    if worst is None or base is None:
        return None
    base_pu, largest = abs(flow.probe_phasors(grid.strands, base)), np.zeros(len(grid.probes))
    np.maximum.at(largest, limits.probe, worst.values)
    voltages: dict[str, list[PhaseVoltage]] = defaultdict(list)
    loadings: dict[int, float] = {}
    for index in np.flatnonzero(grid.probe_member == at).tolist():
        probe = grid.probes[index]
        if probe.kind != "voltage":
            loadings[probe.node] = max(loadings.get(probe.node, 0.0), float(largest[index]))
        elif len(probe.phase or "a") == 1:
            figures = np.round([base_pu[index], -worst.values[2 * index], largest[index]], 5)
            fields = dict(zip(("base_pu", "min_pu", "max_pu"), figures.tolist(), strict=True))
            voltages[probe.element].append(
                PhaseVoltage.model_validate({"phase": probe.phase, **fields})
            )
    member = grid.members[at]
    source, first = member.topology.nodes[:2]
    voltages[source] = voltages[first]
    return node_profiles(member.roster.feeder, member.topology, voltages, loadings)
