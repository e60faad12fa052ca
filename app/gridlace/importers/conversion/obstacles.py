"""Confines each element that cannot be represented to the feeders that it affects."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from gridlace.importers.conversion.zones import Zone, behind_obstacles
from gridlace.importers.model import PHASES, Device, Network, Obstacle
from gridlace.importers.report import Report, cannot_represent, named


class Refusals(NamedTuple):
    # Why, for the feeders that an obstacle is in, or is above and cannot be stood in for.
    feeders: dict[Zone, str]
    # Why, for each obstacle above the feeders through which others are supplied, by its name.
    behind: dict[str, str]
    # Every cause, for when no feeder is left.
    summary: str


def confine(network: Network, zones: list[Zone], feeders: list[Zone], report: Report) -> Refusals:
    """Each obstacle stays in its zone as the power that it draws there."""
    zone_of = {bus: zone for zone in zones for bus in zone.buses}
    behind = behind_obstacles(network, zone_of)
    cut_off: dict[Obstacle, list[str]] = defaultdict(list)
    for device in network.devices:
        if device.bus in behind and device.is_customer:
            cut_off[behind[device.bus]].append(device.name)
    causes: dict[Zone, list[Obstacle]] = defaultdict(list)
    reasons: dict[str, str] = {}
    for obstacle in network.obstacles:
        live = [bus for bus in obstacle.buses if bus in zone_of]
        touched = {zone_of[bus] for bus in live}
        # Between two live buses it closes a loop, whose flow no fixed power follows.
        reaches_down = obstacle.sets_voltage or len(live) > 1
        for zone in feeders:
            if zone in touched or (reaches_down and not touched.isdisjoint(zone.above)):
                causes[zone].append(obstacle)
        for bus in live:
            power_kva = np.zeros(network.interval_count, np.complex128)
            power_kva += obstacle.power_kva.get(bus, 0)
            phases = zone_of[bus].phases_at[bus] or PHASES
            held = Device(obstacle.name, bus, power_kva, phases, is_customer=False)
            zone_of[bus].devices.append(held)
        if live and touched.isdisjoint(feeders):
            if not reaches_down:
                remark = f"held at the power that they draw, above the feeders: {obstacle.cause}"
                report.add("warning", remark, obstacle.name)
            if obstacle in cut_off:
                reasons[obstacle.name] = (
                    f"{_why([obstacle])}; behind it: {named(cut_off[obstacle])}"
                )
        elif not live and behind.keys().isdisjoint(obstacle.buses):
            report.add("warning", "left out, as no source reaches them", obstacle.name)
    return Refusals(
        {zone: _why(each) for zone, each in causes.items()}, reasons, _why(network.obstacles)
    )


def _why(obstacles: list[Obstacle]) -> str:
    return cannot_represent((each.cause, each.name) for each in obstacles)
