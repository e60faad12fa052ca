"""A network's documents and states, kept from one round to the next within bounds on memory."""

from collections.abc import Mapping
from datetime import datetime
from typing import NamedTuple

from cachetools import LRUCache
from sqlalchemy import Connection

from gridlace.engines.dispatch import Calculator
from gridlace.engines.joint.calculator import NetworkCalculator
from gridlace.meters.forecasting.plan import Plan
from gridlace.network.documents.checks import check_state
from gridlace.network.documents.feeder import Feeder
from gridlace.network.documents.fields import CalculationOverride
from gridlace.network.documents.networks import networks_of
from gridlace.network.documents.state import Interval
from gridlace.store.feeders import feeders, states
from gridlace.store.networks.rounds import Batch
from gridlace.store.readings import forecasts
from gridlace.worker.networks import plans

_NETWORKS_MAX_BYTES = 2**30
_LOADS_MAX = 1_500_000


class Source(NamedTuple):
    """A state that fits its feeder, by the starts of its intervals."""

    intervals: dict[datetime, Interval]
    calculation: CalculationOverride | None
    # Empty unless it is a forecast.
    plans: dict[datetime, Plan]


class Network:
    """Raises `DocumentError` if its feeders cannot be computed together."""

    def __init__(self, versions: Mapping[str, int], members: Mapping[str, Feeder]) -> None:
        self.versions, self.members = versions, members
        (ordered,) = networks_of(members)
        self.calculator = NetworkCalculator(ordered)
        self._alone: dict[str, Calculator] = {}

    def alone(self, feeder_id: str) -> Calculator:
        """Only for the order of its connections: it never computes."""
        if feeder_id not in self._alone:
            self._alone[feeder_id] = Calculator(self.members[feeder_id])
        return self._alone[feeder_id]


class Inputs:
    """Use it outside a transaction."""

    def __init__(self) -> None:
        self._networks: LRUCache[str, Network] = LRUCache(
            _NETWORKS_MAX_BYTES, lambda each: min(each.calculator.size_bytes, _NETWORKS_MAX_BYTES)
        )
        self._sources: LRUCache[tuple[int, int], Source] = LRUCache(_LOADS_MAX, _load_count)

    def network(self, db: Connection, batch: Batch) -> Network:
        versions = {name: head.version for name, head in batch.heads.items()}
        kept = self._networks.pop(batch.root, None)
        if kept is None or kept.versions != versions:
            with db.begin():
                members = {
                    name: kept.members[name]
                    if kept and kept.versions.get(name) == version
                    else feeders.document(db, name, version)
                    for name, version in versions.items()
                }
            kept = Network(versions, members)
        self._networks[batch.root] = kept
        return kept

    def forget(self, root: str) -> None:
        self._networks.pop(root, None)

    def source(
        self, db: Connection, network: Network, feeder_id: str, state_id: int, is_forecast: bool
    ) -> Source:
        """Raises `DocumentError` if the state does not fit."""
        key = state_id, network.versions[feeder_id]
        if key not in self._sources:
            with db.begin():
                body = states.stored_body(db, state_id)
                packed = forecasts.stored_plans(db, state_id) if is_forecast else None
            state = states.parse_stored(body)
            if packed is None:
                check_state(network.members[feeder_id], state)
            self._sources[key] = Source(
                {each.start: each for each in state.intervals},
                state.calculation,
                plans.unpacked(packed, state.intervals) if packed else {},
            )
        return self._sources[key]


def _load_count(source: Source) -> int:
    # An interval weighs as much as a few loads.
    return min(sum(4 + len(each.loads) for each in source.intervals.values()), _LOADS_MAX)
