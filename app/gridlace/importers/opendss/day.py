"""Steps OpenDSS through a day, so that shapes, PV and storage give what they give there."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from gridlace.importers.model import Device, Network
from gridlace.importers.opendss.devices import KINDS, Placed
from gridlace.importers.opendss.elements import Circuit, Element, phasors
from gridlace.importers.opendss.replay import Step
from gridlace.importers.opendss.sources import Source
from gridlace.importers.options import ImportOptions
from gridlace.importers.report import RefusedError, Report, Track
from gridlace.network.documents.faults import quoted

_MODES = ("daily", "yearly", "duty")
_DAY_S = 86_400
_STEP_MIN_S = 60
_STEP_MAX_S = 3_600
# A source k times higher gives the per-unit voltages of loads k squared times lower.
_SOURCE_FACTORS = (1, 2**0.5, 2, 4, 30)


def run(
    circuit: Circuit,
    network: Network,
    places: list[Placed],
    sources: list[Source],
    settings: dict[str, str],
    options: ImportOptions,
    report: Report,
    track: Track,
) -> list[Step]:
    """Gives the network its devices and supplies, and its obstacles the power that they draw."""
    engine = circuit.engine
    feeds = [element for source in sources for element in source.elements]
    drawing = [place.element for place in places]
    # An obstacle may also be a bus, or disabled, and then draws nothing.
    parts = {each: each.name.split(".", 1) for each in network.obstacles if "." in each.name}
    held = [(each, Element(circuit, kind, name)) for each, (kind, name) in parts.items()]
    held = [(each, element) for each, element in held if element.active.Enabled()]
    obstructing = [element for _, element in held if element.kind in KINDS]
    hours = _set_clock(engine, network, drawing + feeds + obstructing, settings, options, report)
    held_kva, supply_v, steps = [], [], []
    for hour in track(hours, "Running the day"):
        engine.Solution.DblHour(hour)
        with _solved(engine, feeds) as factor:
            voltages_v = phasors(engine.Circuit.AllBusVolts()) / factor
            steps.append(Step(hour, voltages_v, factor**-2, [each.power_kva() for each in drawing]))
            held_kva.append([element.power_by_bus_kva() for _, element in held])
            supply_v.append([_inner_voltage_v(source) / factor for source in sources])
        engine.Solution.Cleanup()
    for (element, bus, phases, rated_v, wiring), series in zip(
        places, np.transpose([step.power_kva for step in steps]), strict=True
    ):
        is_load = element.kind == "load"
        name = element.name if is_load else element.full_name
        device = Device(name, bus, series, phases, not is_load, rated_v, wiring=wiring)
        network.devices.append(device)
    for source, series in zip(sources, np.transpose(supply_v), strict=True):
        network.supplies.append(replace(source.supply, voltage_v=series))
    for at, (obstacle, _) in enumerate(held):
        for bus in obstacle.buses:
            obstacle.power_kva[bus] = np.array([step[at][bus] for step in held_kva])
    return steps


def _set_clock(
    engine: Any,
    network: Network,
    elements: list[Element],
    settings: dict[str, str],
    options: ImportOptions,
    report: Report,
) -> list[float]:
    """Chooses the mode, and returns the hour of each step."""
    mode, shapes = _mode_and_shapes(elements, settings, report)
    if not shapes:
        engine.Text.Command("set mode=snapshot controlmode=off")
        return [0.0]
    steps_s, spans_s = zip(*(_timing_s(engine, shape) for shape in shapes), strict=True)
    step_s = math.gcd(*steps_s, _STEP_MAX_S)
    if step_s < _STEP_MIN_S:
        step_s = _STEP_MIN_S
        report.add("warning", "load shapes are sampled once a minute, which misses shorter peaks")
    first_s = 0
    if mode == "yearly" and max(spans_s) > _DAY_S:
        day = options.midnight().timetuple().tm_yday
        first_s = (day - 1) * _DAY_S
        report.add("assumed", f"day {day} of the yearly shapes (--date)")
    engine.Text.Command(f"set mode={mode} number=1 stepsize={step_s}s controlmode=off")
    network.interval_s, network.interval_count = step_s, _DAY_S // step_s
    report.add("kept", f"a day of the {mode} shapes, in steps of {step_s} s")
    # A shape's first value holds at the end of the first step.
    return [(first_s + step_s * (step + 1)) / 3600 for step in range(network.interval_count)]


def _mode_and_shapes(
    elements: list[Element], settings: dict[str, str], report: Report
) -> tuple[str, set[str]]:
    """The script's own mode, else the first in which every element that has a shape follows one."""
    shapes = {each: {mode: each.text(mode) for mode in _MODES} for each in elements}
    shapes = {each: own for each, own in shapes.items() if any(own.values())}
    if mode := _stated_mode(settings):
        # Without a shape for the mode, OpenDSS has a load follow its daily one.
        followed = {own[mode] or own["daily"] for own in shapes.values()}
        return mode, followed - {""}
    mode = next((mode for mode in _MODES if all(own[mode] for own in shapes.values())), "yearly")
    stated = settings.get("mode")
    if stated is not None and (shapes or not stated.startswith(("s", "t"))):
        taken = f"a day of the {mode} shapes" if shapes else "a snapshot"
        report.add("warning", f"set mode={quoted(stated)} is not followed: the state is {taken}")
    for element, own in shapes.items():
        if len(set(filter(None, own.values()))) > 1:
            remark = f"the {mode} shape is taken, of several; choose with set mode in the script"
            report.add("warning", remark, element.full_name)
        if not own[mode]:
            own[mode] = next(filter(None, own.values()))
            element.edit(f'{mode}="{own[mode]}"')
            report.add("assumed", f"another shape serves as the {mode} one", element.full_name)
    return mode, {own[mode] for own in shapes.values()}


def _stated_mode(settings: dict[str, str]) -> str | None:
    """One that follows shapes, in any abbreviation."""
    stated = settings.get("mode", "")
    if stated.startswith("t"):
        stated = settings.get("loadshapeclass", "")
    return next((mode for mode in _MODES if stated and mode.startswith(stated[:2])), None)


def _timing_s(engine: Any, shape: str) -> tuple[int, float]:
    """A shape's step and its span."""
    shapes = engine.LoadShape
    shapes.Name(shape)
    if shapes.SInterval():
        times_s = [shapes.SInterval()]
        span_s = shapes.Npts() * _rounded_s(shapes.SInterval())
    else:
        times_s = [hour * 3600 for hour in shapes.TimeArray()]
        span_s = max(times_s, default=0)
    return math.gcd(*map(_rounded_s, times_s)), span_s


def _rounded_s(seconds: float) -> int:
    """Five minutes are often written as 0.0833 hours."""
    minutes = round(seconds / 60)
    return minutes * 60 if minutes and abs(seconds - minutes * 60) < 2 else max(round(seconds), 1)


@contextmanager
def _solved(engine: Any, sources: list[Element]) -> Iterator[float]:
    """Raises the sources until there is a solution, without which no power can be read."""
    own_pu = {source: source.number("pu") for source in sources}

    def scale_by(factor: float) -> None:
        for source, pu in own_pu.items():
            source.edit(f"pu={pu * factor!r}")
        engine.YMatrix.SolutionInitialized(False)

    for factor in _SOURCE_FACTORS:
        if factor != 1:
            scale_by(factor)
        engine.Solution.SolveSnap()
        if engine.Solution.Converged():
            yield factor
            if factor != 1:
                scale_by(1)
            return
    raise RefusedError("OpenDSS finds no solution at any load; check the impedances and earths")


def _inner_voltage_v(source: Source) -> float:
    """Behind the impedance, so with any shape applied."""
    return float(np.mean([size for each in source.elements for size in _inner_sizes_v(each)]))


def _inner_sizes_v(source: Element) -> Iterator[float]:
    count = source.phase_count
    volts, amperes = phasors(source.active.Voltages()), phasors(source.active.Currents())
    drop_v = np.linalg.solve(source.admittances_s()[:count, :count], amperes[:count])
    yield from abs(volts[:count] - volts[count:] - drop_v)
