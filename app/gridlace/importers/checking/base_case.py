"""The base case: its range, and its voltages against the tool's."""

from collections.abc import Callable, Mapping

import numpy as np

from gridlace.importers.checking.flows import Flows, Use
from gridlace.importers.reference import Solution
from gridlace.importers.report import Report, counted
from gridlace.network.documents.faults import quoted
from gridlace.network.kernels import Floats, Ints


def telling_steps(total_kw: Floats) -> list[int]:
    """The first step, and those with the most and the least load."""
    return sorted({0, int(total_kw.argmax()), int(total_kw.argmin())})


def report_range(flows: Flows, uses: list[Use], report: Report) -> None:
    readouts = flows.read(uses)
    if not all(readouts):
        remark = "the base case has no power flow solution at constant power, so no envelopes"
        report.add("warning", remark)
    voltages_pu = np.array([each.voltages_pu for each in readouts if each])
    if not voltages_pu.size:
        return
    low_pu, high_pu = voltages_pu.min(), voltages_pu.max()
    report.add("check", f"base voltages from {low_pu:.4f} to {high_pu:.4f} pu")
    if low_pu < flows.feeder.voltage_min_pu or high_pu > flows.feeder.voltage_max_pu:
        report.add("warning", "the base case is outside the voltage band before any envelope")


def largest_difference(
    flows: Flows,
    uses: Mapping[int, Use],
    tool: str,
    solved: Callable[[int], Solution | None],
    places: Ints,
    report: Report,
) -> tuple[float, str] | None:
    """In pu and in words, over every node and phase. None if nothing could be compared."""
    differences: list[tuple[float, str]] = []
    for step, use in uses.items():
        if (theirs := solved(step)) is None:
            report.add("warning", f"{tool} finds no solution to check ours against")
            continue
        if theirs.load_share != 1:
            remark = f"{tool} has no solution at full load, so both solved"
            report.add("check", f"{remark} {theirs.load_share:.0%} of it")
        (ours,) = flows.read([use._replace(power_kva=use.power_kva * theirs.load_share)])
        if ours:
            theirs_pu = theirs.voltages_v[places] / flows.bases_v
            gaps_pu = abs(theirs_pu - ours.voltages_pu)
            differences.append((float(gaps_pu.max()), flows.places[gaps_pu.argmax()][0]))
    if not differences:
        return None
    largest_pu, node = max(differences)
    return largest_pu, (
        f"largest voltage difference from {tool}: {largest_pu:.7f} pu, at node "
        f"{quoted(node)} (every node, {counted(len(differences), 'interval')}, constant power)"
    )
