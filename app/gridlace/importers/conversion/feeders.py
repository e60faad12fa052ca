"""From a network to a checked feeder and state for each of its low-voltage zones."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from gridlace.importers.checking.comparison import Judge, together
from gridlace.importers.conversion import above, head, participants
from gridlace.importers.conversion.builder import Builder
from gridlace.importers.conversion.obstacles import confine
from gridlace.importers.conversion.upstream import Upstream
from gridlace.importers.conversion.zones import Zone, feeder_zones, live_zones
from gridlace.importers.model import Network
from gridlace.importers.options import ImportOptions
from gridlace.importers.report import RefusedError, Report, Track
from gridlace.importers.results import ImportResult
from gridlace.network.documents.faults import DocumentError

_FAULTS_MAX = 10


def convert(network: Network, options: ImportOptions, report: Report, track: Track) -> ImportResult:
    zones = enrolled_zones(network, options, report)
    return convert_zones(network, zones, options, report, track)


def enrolled_zones(network: Network, options: ImportOptions, report: Report) -> list[Zone]:
    if options.participants is not None:
        network.devices = participants.enrolled(network.devices, options.participants, report)
    return live_zones(network, report)


def feeder_names(network: Network, chosen: list[Zone]) -> dict[Zone, str]:
    names: dict[str, Zone] = {}
    for zone in chosen:
        wanted = network.name if len(chosen) == 1 else zone.inlets[0].name
        names[head.unused_name(wanted, names)] = zone
    return {zone: name for name, zone in names.items()}


def convert_zones(
    network: Network, zones: list[Zone], options: ImportOptions, report: Report, track: Track
) -> ImportResult:
    """A feeder that must be refused does not keep the others from being imported."""
    chosen = feeder_zones(zones, report)
    refused = confine(network, zones, chosen, report)
    if len(refused.feeders) == len(chosen):
        raise RefusedError(refused.summary)
    for zone in chosen:
        _account_for_charging(network, zone, report)
    for zone in zones:
        for shunt in zone.shunts:
            volts = np.array([zone.headings[each] for each in shunt.phases]) * zone.rated_voltage_v
            power_kva = complex(volts @ (shunt.admittance_s @ volts).conj()) / 1000
            network.add_fixed_load(shunt.name, shunt.bus, power_kva, shunt.phases)
            zone.devices.append(network.devices[-1])
            remark = "capacitors and shunt reactors are approximated as fixed loads"
            report.add("warning", remark, shunt.name)
    upstream, judge = Upstream(network, zones), None
    if network.reference:
        total_kva = sum((zone.power_kva for zone in zones), np.zeros(network.interval_count))
        judge = Judge(network.reference, total_kva.real)
    result, builders = ImportResult(report), dict[str, Builder]()
    names = feeder_names(network, chosen)
    for zone in track(chosen, "Checking feeders"):
        with refusing(name := names[zone], result):
            if zone in refused.feeders:
                raise RefusedError(refused.feeders[zone])
            equivalent, sole_use = upstream.equivalent(zone, chosen), above.sole_use(zone, zones)
            builder = Builder(network, zone, equivalent, sole_use, options)
            builder.check_alone(judge)
            builders[name] = builder
    overloaded: dict[Zone, str] = {}
    if judge:
        _check_together(judge, list(builders.values()))
        watched = {at for each in builders.values() for at in each.watched}
        others = [zone for zone in zones if zone not in chosen]
        overloaded = above.report_limits(network, others, judge, watched, report)
    for name, builder in builders.items():
        with refusing(name, result):
            if reasons := [overloaded[zone] for zone in builder.zone.above if zone in overloaded]:
                raise RefusedError("\n".join(reasons))
            result.feeders.append(builder.finish(name))
    for name, reason in refused.behind.items():
        result.refusals[head.unused_name(name, names.values())] = reason
    if result.feeders:
        participants.warn_of_defaults(options, report)
    return result


@contextmanager
def refusing(name: str, result: ImportResult) -> Iterator[None]:
    try:
        yield
    except RefusedError as error:
        result.refusals[name] = str(error)
    except DocumentError as error:
        # Their pointers lead into a document that is never written.
        result.refusals[name] = "\n".join(each.detail for each in error.faults[:_FAULTS_MAX])


def _check_together(judge: Judge, builders: list[Builder]) -> None:
    by_comparison = {each.comparison: each for each in builders if each.comparison}
    if len(by_comparison) > 1:
        errors_pu = {each: builder.margin.total_pu for each, builder in by_comparison.items()}
        for comparison, needed_pu in together(judge, errors_pu).items():
            by_comparison[comparison].note_together(judge.reference.tool, needed_pu)


def _account_for_charging(network: Network, zone: Zone, report: Report) -> None:
    """Our lines have no capacitance. At low voltage it is slight; above, it becomes loads."""
    charged = [branch for branch in zone.branches if abs(branch.charging_s) > 1e-9]
    if not charged:
        return
    if zone.is_low_voltage:
        report.add("assumed", "line capacitance only shifts the source voltage")
        return
    charging_s: dict[str, complex] = {}
    phases: dict[str, set[str]] = {}
    for branch in charged:
        for bus in (branch.from_bus, branch.to_bus):
            charging_s[bus] = charging_s.get(bus, 0) + branch.charging_s * len(branch.phases) / 2
            phases[bus] = phases.get(bus, set()) | set(branch.phases)
    for bus, admittance_s in charging_s.items():
        admittance_s += 3 * network.stub_charging_s.pop(bus, 0)
        power_kva = admittance_s.conjugate() * zone.rated_voltage_v**2 / 1000
        network.add_fixed_load(f"charging at {bus}", bus, power_kva, "".join(sorted(phases[bus])))
        zone.devices.append(network.devices[-1])
    zone.branches = [replace(branch, charging_s=0j) for branch in zone.branches]
    report.add("warning", "line capacitance is approximated as fixed loads at rated voltage")
