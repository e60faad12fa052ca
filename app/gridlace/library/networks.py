"""`gridlace.compute_network`, which `gridlace.compute` is the simplest case of."""

import os
from collections import defaultdict
from collections.abc import Mapping
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING

from gridlace.library.inputs import (
    FeederLike,
    FilePath,
    StateLike,
    TablesLike,
    read_feeder,
    read_state,
    warn,
)
from gridlace.library.progress import tracker
from gridlace.network.documents.faults import GridlaceError, quoted
from gridlace.network.documents.feeder import Feeder
from gridlace.network.documents.fields import CalculationOverride, Engine, Policy, Safety
from gridlace.network.documents.networks import can_be_assumed, networks_of
from gridlace.network.documents.reading import validate
from gridlace.network.documents.results import IntervalResult, Outcome
from gridlace.network.documents.state import State

if TYPE_CHECKING:
    from gridlace.engines.dispatch import Calculator

_STATE_FILES = ("state.json", "state.csv", "state.xlsx")

Cases = Mapping[str, tuple[Feeder, State | None]]


def compute_network(
    feeders: FilePath | Mapping[str, tuple[FeederLike, StateLike | None]],
    *,
    engine: Engine | None = None,
    policy: Policy | None = None,
    safety: Safety | None = None,
    tables: TablesLike = None,
    progress: bool = False,
) -> dict[str, list[IntervalResult]]:
    """By feeder, the envelopes of each interval of its state. A network's are safe all together.

    Args:
        feeders: A folder that `import_model` wrote, or each feeder's document and state by its id.
            A feeder with no state gets no results. The rest is as for `compute`.

    Raises:
        GridlaceError: If the feeders do not fit together, or a network's first has no loads.
    """
    chosen = validate(CalculationOverride, {"engine": engine, "policy": policy, "safety": safety})
    given = case_files(Path(feeders)) if isinstance(feeders, str | os.PathLike) else feeders
    cases = {}
    for name, (own_feeder, own_state) in tracker(progress)(list(given.items()), "Reading"):
        feeder = read_feeder(own_feeder)
        cases[name] = feeder, None if own_state is None else read_state(own_state, feeder, tables)
    return compute_checked(cases, chosen, progress)


def case_files(folder: Path) -> dict[str, tuple[Path, Path | None]]:
    """The feeder and state of a folder, or of each folder inside it. Its name is their id."""
    files = [*folder.glob("feeder.json")] or sorted(folder.glob("*/feeder.json"))
    if not files:
        raise GridlaceError(f"there is no feeder.json in {folder}, nor in a folder inside it")
    cases = {}
    for file in files:
        states = [each for name in _STATE_FILES if (each := file.with_name(name)).exists()]
        if len(states) > 1:
            both = f"both {states[0].name} and {states[1].name}"
            raise GridlaceError(f"{file.parent} has {both}; keep one")
        cases[file.parent.resolve().name] = file, states[0] if states else None
    return cases


def compute_checked(
    cases: Cases, chosen: CalculationOverride, progress: bool
) -> dict[str, list[IntervalResult]]:
    results: dict[str, list[IntervalResult]] = {name: [] for name in cases}
    for network in networks_of({name: feeder for name, (feeder, _) in cases.items()}):
        results |= _together({name: cases[name] for name in network}, chosen, progress)
    lone = [name for name, (feeder, _) in cases.items() if not feeder.is_in_network]
    for name in tracker(progress and len(lone) > 1)(lone, "Computing"):
        feeder, state = cases[name]
        if state:
            results[name] = _alone(feeder, state, chosen, progress and len(lone) == 1)
    return results


def lone_calculator(feeder: Feeder) -> "Calculator":
    """Imported late, so that a fault in the input is reported before the engines load."""
    from gridlace.engines.dispatch import Calculator
    from gridlace.engines.firm import firm_limit_warnings
    from gridlace.settings import read_settings

    warn(firm_limit_warnings(feeder))
    return Calculator(feeder, read_settings().solver_options)


def _alone(
    feeder: Feeder, state: State, chosen: CalculationOverride, progress: bool
) -> list[IntervalResult]:
    calculation = feeder.calculation.overridden_by(state.calculation).overridden_by(chosen)
    calculator = lone_calculator(feeder)
    return [
        calculator.compute(interval, calculation).result(feeder)
        for interval in tracker(progress)(state.intervals, "Computing")
    ]


def _together(
    cases: Cases, chosen: CalculationOverride, progress: bool
) -> dict[str, list[IntervalResult]]:
    from gridlace.engines.joint.calculator import NetworkCalculator, Part
    from gridlace.engines.joint.spans import least_of, spans

    calculator = NetworkCalculator({name: feeder for name, (feeder, _) in cases.items()})
    root, root_state = cases[calculator.root]
    calculation = root.calculation.overridden_by(root_state.calculation if root_state else None)
    stated = {name: state.intervals for name, (_, state) in cases.items() if state}
    warn(
        f"feeder {quoted(link.feeder)} has no state, so its allowance stands for it"
        for feeder, _ in cases.values()
        for link in feeder.downstream
        if link.feeder not in stated
        and not (link.feeder in cases and can_be_assumed(cases[link.feeder][0]))
    )
    outcomes: dict[tuple[str, datetime], list[Outcome]] = defaultdict(list)
    for intervals in tracker(progress)(list(spans(stated)), "Computing"):
        for name, reason in calculator.blocked(intervals).items():
            when = intervals[name].start.isoformat()
            raise GridlaceError(f"cannot compute feeder {quoted(name)} from {when}: {reason}")
        parts = {name: Part(interval) for name, interval in intervals.items()}
        for name, outcome in calculator.compute(parts, calculation.overridden_by(chosen)).items():
            outcomes[name, intervals[name].start].append(outcome)
    return {
        name: [least_of(outcomes.pop((name, each.start))).result(cases[name][0]) for each in own]
        for name, own in stated.items()
    }
