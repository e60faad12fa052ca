"""Buses that closed switches make one, where what runs between them only looks like a loop."""

from dataclasses import replace

from gridlace.importers.conversion.zones import Zone
from gridlace.importers.model import PHASES, Branch
from gridlace.importers.reference import Link


def join_busbars(zones: list[Zone]) -> dict[Link, Link]:
    """Moves the ends of lines and transformers to a busbar's first section, which changes no flow.

    Returns what each moved element's link was, by what it is now.
    """
    first_of: dict[str, str] = {}
    idle = {id(switch) for zone in zones for switch in _join(zone, first_of)}
    was: dict[Link, Link] = {}
    for zone in zones:
        if len(zone.transformers) > 1:
            for at, each in enumerate(zone.transformers):
                high_bus, low_bus = (first_of.get(bus, bus) for bus in each.link[1:])
                zone.transformers[at] = replace(each, high_bus=high_bus, low_bus=low_bus)
                was[zone.transformers[at].link] = each.link
        if len({frozenset(each.link[1:]) for each in zone.branches}) < len(zone.buses):
            continue
        zone.branches = [each for each in zone.branches if id(each) not in idle]
        for at, branch in enumerate(zone.branches):
            start, end = (first_of.get(bus, bus) for bus in branch.link[1:])
            if start != end:
                zone.branches[at] = replace(branch, from_bus=start, to_bus=end)
                was[zone.branches[at].link] = branch.link
    return was


def _join(zone: Zone, first_of: dict[str, str]) -> list[Branch]:
    """Notes each section's first. Returns the switches between sections that are one already."""
    switches_at: dict[str, list[Branch]] = {}
    for switch in (switches := list(filter(_is_ideal, zone.branches))):
        for bus in switch.link[1:]:
            switches_at.setdefault(bus, []).append(switch)
    needed: set[int] = set()
    for first in (bus for bus in zone.buses if bus in switches_at and bus not in first_of):
        sections, first_of[first] = [first], first
        for section in sections:
            for switch in switches_at[section]:
                for bus in (end for end in switch.link[1:] if end not in first_of):
                    first_of[bus] = first
                    sections.append(bus)
                    needed.add(id(switch))
    return [each for each in switches if id(each) not in needed]


def _is_ideal(branch: Branch) -> bool:
    """A rated switch must keep the current that it carries."""
    is_whole = sorted(branch.conductors) == list(PHASES)
    return is_whole and branch.ampacity_a is None and not branch.impedance_ohm.any()
