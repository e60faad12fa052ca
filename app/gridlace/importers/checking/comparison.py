"""One feeder against its model's tool, in trials: alone, and with the other feeders loaded too."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from gridlace.importers.checking.base_case import telling_steps
from gridlace.importers.checking.flows import Readout, Use
from gridlace.importers.checking.trials import Trial, Trials, corners
from gridlace.importers.model import PHASES
from gridlace.importers.reference import Added, Link, Place, Reference, Solution
from gridlace.network.kernels import Floats, Phasors

# A tool that finds no solution at the limits is tried at these shares of the use.
_SHARES = (1.0, 0.5, 0.25)
_NUDGE_PU = 1e-3
# Near its fullest, a transformer's no-load current no longer distorts its loading.
_NEAR_FULLEST = 0.9
_LOADING_NOISE = 1e-6
# More feeders than this share the tool's solves, so that their number does not grow.
_BATCHES_MAX = 12

# For an interval and more power: how far each leg of the source moves, at these first buses.
Shifts = Callable[[int, Added, list[str]], Mapping[Place, float]]


class Seen(NamedTuple):
    """A trial as both sides solved it."""

    ours: Readout
    # The change of each of ours for a pu of source voltage.
    slopes: Readout
    voltages_pu: Floats
    # Of the feeder's own rated elements.
    loadings: Floats
    currents_a: Floats

    @property
    def gaps_pu(self) -> Floats:
        return abs(self.voltages_pu - self.ours.voltages_pu)

    @property
    def source_error_pu(self) -> float:
        """The least error of the source voltage that takes in each of the tool's voltages."""
        return float((self.gaps_pu / np.maximum(abs(self.slopes.voltages_pu), 0.5)).max())


class Usable(NamedTuple):
    """The current in one of our lines at which an element is full, going by the tool."""

    line: int
    current_a: float
    element: str


class Judge:
    """The tool, and the extremes that it has found anywhere in the model."""

    def __init__(self, reference: Reference, total_kw: Floats, shifts_v: Shifts) -> None:
        self.reference, self._shifts_v = reference, shifts_v
        self.base = cache(lambda step: reference.solve(step, {}))
        self.rated_on: dict[Link, list[int]] = defaultdict(list)
        for at, each in enumerate(reference.rated):
            self.rated_on[each.link].append(at)
        self.place_at: dict[Place, int] = {each: at for at, each in enumerate(reference.places)}
        self._heaviest, self._lightest = int(total_kw.argmax()), int(total_kw.argmin())
        self.telling_steps = telling_steps(total_kw)
        self.loadings = np.zeros(len(reference.rated))
        self.lowest_v = np.full(len(reference.places), np.inf)
        self.highest_v = np.zeros(len(reference.places))

    def run(
        self, uses: Mapping["Comparison", tuple[Trial, float]], trial: Trial, apart: bool
    ) -> list[Seen | None]:
        """Loads these feeders at once, each with its form of the trial and its source's error.

        If `apart`, what they do to each other's sources is calculated and allowed for.
        """
        step = self._heaviest if sum(trial.signs) > 0 else self._lightest
        added = {each: each.added_kva(own, step, pu) for each, (own, pu) in uses.items()}
        for share in _SHARES:
            by_place: dict[Place, complex] = {}
            for each, kva in added.items():
                by_place |= each.trials.by_place(kva * share)
            if solution := self.reference.solve(step, by_place):
                self.loadings = np.fmax(self.loadings, solution.loadings)
                self.lowest_v = np.fmin(self.lowest_v, solution.voltages_v)
                self.highest_v = np.fmax(self.highest_v, solution.voltages_v)
                heads = [each.trials.head_bus for each in uses]
                shifts_v = self._shifts_v(step, by_place, heads) if apart and heads[1:] else {}
                return [e.beside(solution, step, kva * share, shifts_v) for e, kva in added.items()]
        return [None] * len(added)


class Comparison:
    def __init__(
        self,
        judge: Judge,
        trials: Trials,
        source_pu: Floats,
        lines: Mapping[Link, int],
        through_head: set[Link],
        fed_from: str | None,
    ) -> None:
        """`lines` are the document's by link. All that `through_head` carry is the first line's.

        `fed_from` is the phase above on which a feeder of fewer than three phases hangs.
        """
        self.fed_from = fed_from
        self.trials, self._judge, self._source_pu = trials, judge, source_pu
        self.places = np.array([judge.place_at[each] for each in trials.flows.places], np.int64)
        own = sorted(at for link in {*lines, *through_head} for at in judge.rated_on.get(link, ()))
        self.rated = np.array(own, np.int64)
        rated = (judge.reference.rated[at] for at in own)
        self._elements = [(each.name, lines.get(each.link)) for each in rated]
        self._grown_kva: dict[tuple[Trial, int, float], Phasors] = {}

    def base(self, step: int) -> Use:
        return Use(self.trials.base_kva(step), float(self._source_pu[step]))

    def added_kva(self, trial: Trial, step: int, error_pu: float) -> Phasors:
        """As far as its source's error lets it."""
        if (key := (trial, step, error_pu)) not in self._grown_kva:
            self._grown_kva[key] = self.trials.added_kva(trial, self.base(step), error_pu)
        return self._grown_kva[key]

    def own_trials(self) -> list[Trial]:
        """No two of them are the same on its customers' phases."""
        distinct: dict[tuple[int, ...], tuple[int, ...]] = {}
        for signs in corners(self.trials.is_by_phase):
            distinct.setdefault(tuple(signs[PHASES.index(e)] for e in self.trials.phases), signs)
        trials = [Trial("spread", signs) for signs in distinct.values()]
        return trials + [Trial(at, e) for at in ("alternating", "head") for e in corners(False)]

    def beside(
        self, theirs: Solution, step: int, added_kva: Phasors, shifts_v: Mapping[Place, float]
    ) -> Seen | None:
        power_kva, source_pu = self.base(step)
        flows, bus = self.trials.flows, self.trials.head_bus
        shifts_pu = np.array([shifts_v.get((bus, leg), 0) for _, leg in flows.places])
        shifts_pu = shifts_pu / flows.feeder.nominal_phase_voltage_v
        source_pu += (shift_pu := float(shifts_pu.mean()))
        ours, nudged = flows.read(
            [Use(power_kva + added_kva, source_pu + pu) for pu in (0, _NUDGE_PU)]
        )
        if not (ours and nudged):
            return None
        pairs = zip(ours, nudged, strict=True)
        slopes = Readout(*((after - before) / _NUDGE_PU for before, after in pairs))
        # Our source moves all its phases alike.
        rest_pu = (shifts_pu - shift_pu) * slopes.voltages_pu
        return Seen(
            ours,
            slopes,
            theirs.voltages_v[self.places] / flows.bases_v - rest_pu,
            np.nan_to_num(theirs.loadings[self.rated]),
            np.nan_to_num(theirs.currents_a[self.rated]),
        )

    def usable(self, seen: Sequence[Seen], error_pu: float) -> Iterator[Usable]:
        """Ours is taken with the source at the worse end of its error, as envelopes are."""
        ours_a = np.array([e.ours.currents_a + abs(e.slopes.currents_a) * error_pu for e in seen])
        loadings = np.array([each.loadings for each in seen])
        theirs_a = np.array([each.currents_a for each in seen])
        for at, (name, line) in enumerate(self._elements):
            fullest = int(loadings[:, at].argmax())
            if (most := loadings[fullest, at]) < _LOADING_NOISE:
                continue
            if line is None:
                near = loadings[:, at] >= _NEAR_FULLEST * most
                yield Usable(0, float((ours_a[near, 0] / loadings[near, at]).min()), name)
            else:
                # A wrong rating is a factor, and a wrong current a sum, however light the trial.
                unseen_a = max((theirs_a[:, at] - ours_a[:, line]).max(), 0)
                yield Usable(line, float(theirs_a[fullest, at] / most - unseen_a), name)


def batches(comparisons: Sequence[Comparison]) -> list[Sequence[Comparison]]:
    """Neighbours in the model's order go into different ones."""
    return [comparisons[at::_BATCHES_MAX] for at in range(min(len(comparisons), _BATCHES_MAX))]


def alone(judge: Judge, batch: Sequence[Comparison]) -> dict[Comparison, list[Seen | None]]:
    """Each one's own trials, with the feeders outside the batch at their base load."""
    takers: dict[Trial, list[Comparison]] = defaultdict(list)
    for each in batch:
        for trial in each.own_trials():
            takers[trial].append(each)
    tried: dict[Comparison, list[Seen | None]] = {each: [] for each in batch}
    for trial, loaded in takers.items():
        found = judge.run(dict.fromkeys(loaded, (trial, 0.0)), trial, apart=True)
        for each, seen in zip(loaded, found, strict=True):
            tried[each].append(seen)
    return tried


def together(judge: Judge, errors_pu: Mapping[Comparison, float]) -> dict[Comparison, float | None]:
    """The source error that each feeder needs when all are loaded. None if none could be found."""
    needed_pu: dict[Comparison, float | None] = dict.fromkeys(errors_pu)
    for signs in corners(any(each.trials.is_by_phase for each in errors_pu)):
        for trial in (Trial("spread", signs), Trial("head", signs)):
            uses = {each: (_from_above(trial, each.fed_from), pu) for each, pu in errors_pu.items()}
            for each, seen in zip(errors_pu, judge.run(uses, trial, apart=False), strict=True):
                if seen:
                    needed_pu[each] = max(needed_pu[each] or 0, seen.source_error_pu)
    return needed_pu


def _from_above(trial: Trial, phase: str | None) -> Trial:
    """A feeder on one phase of the grid goes with that, whatever its own are called."""
    return trial._replace(signs=(trial.signs[PHASES.index(phase)],) * 3) if phase else trial
