"""`gridlace.compute` and `gridlace.compare`."""

from collections.abc import Iterable
from itertools import product
from typing import Any, get_args

from gridlace.library.inputs import FeederLike, StateLike, TablesLike, read_feeder, read_state
from gridlace.library.networks import compute_checked, lone_calculator
from gridlace.library.progress import tracker
from gridlace.network.documents.faults import GridlaceError
from gridlace.network.documents.feeder import Feeder
from gridlace.network.documents.fields import CalculationOverride, Engine, Policy, Safety
from gridlace.network.documents.reading import validate
from gridlace.network.documents.results import Comparison, IntervalResult
from gridlace.network.documents.state import State


def compute(
    feeder: FeederLike,
    state: StateLike,
    *,
    engine: Engine | None = None,
    policy: Policy | None = None,
    safety: Safety | None = None,
    tables: TablesLike = None,
    progress: bool = False,
) -> list[IntervalResult]:
    """The envelopes of each interval of a state, in the state's order.

    Args:
        feeder: A dictionary, a JSON file or a `Feeder`.
        state: A dictionary, a `State`, a JSON, CSV or xlsx file, or a pandas table.
        engine, policy, safety: In place of the state's, which stand in place of the feeder's.
        tables: How to read a table that could mean two things: `{"timezone": "Europe/Rome"}`.
        progress: Whether to show a progress bar.

    Raises:
        DocumentError: With every fault that was found in the input.
    """
    chosen = validate(CalculationOverride, {"engine": engine, "policy": policy, "safety": safety})
    feeder = read_feeder(feeder)
    if feeder.upstream or feeder.downstream:
        raise GridlaceError(
            "this feeder is part of a network, and no envelope of its own would be safe; "
            "compute the network's folder (gridlace compute DIR, or gridlace.compute_network)"
        )
    state = read_state(state, feeder, tables)
    return compute_checked({"": (feeder, state)}, chosen, progress)[""]


def compare(
    feeder: FeederLike,
    state: StateLike,
    *,
    engine: Engine | Iterable[Engine] | None = None,
    policy: Policy | Iterable[Policy] | None = None,
    safety: Safety | None = None,
    tables: TablesLike = None,
    progress: bool = False,
) -> list[Comparison]:
    """Each engine with each policy on one state: means over its intervals, and the worst voltages.

    `engine` and `policy` name one or several, in place of all. The rest is as for `compute`.
    """
    engines = _chosen("engine", engine, get_args(Engine))
    policies = _chosen("policy", policy, get_args(Policy))
    chosen = validate(CalculationOverride, {"safety": safety})
    feeder = read_feeder(feeder)
    state = read_state(state, feeder, tables)
    return compare_checked(feeder, state, engines, policies, chosen, progress)


def compare_checked(
    feeder: Feeder,
    state: State,
    engines: list[Engine],
    policies: list[Policy],
    chosen: CalculationOverride,
    progress: bool,
) -> list[Comparison]:
    from gridlace.engines.comparison import Tally, candidates

    base = feeder.calculation.overridden_by(state.calculation).overridden_by(chosen)
    calculator = lone_calculator(feeder)
    tallies = [Tally(calculator, each) for each in candidates(feeder, base, engines, policies)]
    if not tallies:
        raise NothingToCompareError("none of these engines offers these policies on this model")
    for tally, interval in tracker(progress)(list(product(tallies, state.intervals)), "Comparing"):
        tally.add(interval)
    return [tally.comparison() for tally in tallies]


class NothingToCompareError(GridlaceError):
    """Every pair of engine and policy would only fall back to another."""


def _chosen(field: str, given: str | Iterable[str] | None, known: tuple[Any, ...]) -> list[Any]:
    names = [given] if isinstance(given, str) else list(given or known)
    for name in names:
        validate(CalculationOverride, {field: name})
    return [name for name in known if name in names]
