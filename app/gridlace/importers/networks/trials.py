"""Uses as large as envelopes can be, at which a network is compared with its model."""

from collections.abc import Iterator

import numpy as np

from gridlace.importers.networks.flows import Flows, Readout
from gridlace.network.kernels import Floats

# Where the base case leaves a limit less room than this, a trial may pass it: other states differ.
_VOLTAGE_ROOM_PU = 0.03
_OVERLOAD_ROOM = 0.2
_ROUNDS_MAX = 8
# A use that reaches this far past a limit is near enough.
_NEAR_ENOUGH = 0.85
_UNSOLVED_FACTOR = 0.3


class Trials:
    def __init__(self, flows: Flows) -> None:
        self._flows, members = flows, flows.members
        self._owner = np.array([at for at, _ in flows.customers], np.int64)
        counts = np.bincount(self._owner, minlength=len(members))
        # Enough to fill each transformer.
        each_kw = [
            member.feeder.source.rating_kva / max(count + len(member.outlets), 1)
            for member, count in zip(members, counts.tolist(), strict=True)
        ]
        self._full_kw = np.array(each_kw)[self._owner]
        self._place_owner = np.array([at for at, _ in flows.places], np.int64)
        bands = [(each.feeder.voltage_min_pu, each.feeder.voltage_max_pu) for each in members]
        self._low_pu, self._high_pu = np.array(bands)[self._place_owner].T
        self._line_owner = np.repeat(np.arange(len(members)), np.diff(flows.first_line))
        # One thin service line must not keep a transformer from filling.
        self._is_watched = np.array([bool(each.outlets) for each in members])[self._line_owner]
        self._is_watched[flows.first_line[:-1]] = True
        position = {each: at for at, each in enumerate(members)}
        self._above = [position[each.above] if each.above else -1 for each in members]

    def signs(self) -> Iterator[Floats]:
        """By customer, 1 to import and -1 to export.

        All alike; then each feeder against the next, which fills the transformers and not the grid
        above; then each phase against the others.
        """
        flows, alike = self._flows, np.ones(len(self._owner))
        turning = np.where(self._owner % 2, -alike, alike)
        yield from (alike, -alike)
        if np.ptp(turning):
            yield from (turning, -turning)
        if any(len(meter.phases) < 3 for _, meter in flows.customers):
            headings = [flows.members[at].zone.headings[e.phases[0]] for at, e in flows.customers]
            # Squared, so that the two halves of a split phase go together.
            for turn in np.exp(2j * np.pi * np.arange(3) / 3):
                yield np.where((np.square(headings) * turn).real > 0, 1.0, -1.0)

    def sized(self, signs: Floats, step: int, base: Readout) -> tuple[Floats, Readout] | None:
        """The kW by customer, shrunk feeder by feeder to about where a limit is reached."""
        added_kw, found = signs * self._full_kw, None
        for _ in range(_ROUNDS_MAX):
            if (readout := self._flows.read(step, added_kw)) is None:
                added_kw = added_kw * _UNSOLVED_FACTOR
                continue
            found, shares = (added_kw, readout), self._shares(base, readout)
            if shares.min() > _NEAR_ENOUGH:
                break
            added_kw = added_kw * shares[self._owner]
        return found

    def _shares(self, base: Readout, loaded: Readout) -> Floats:
        """By member, how much of the use fits its limits and those above it, if all were linear."""
        start_pu, start = base
        rise_pu = loaded.voltages_pu - start_pu
        room_pu = np.where(rise_pu > 0, self._high_pu - start_pu, start_pu - self._low_pu)
        room_pu = np.maximum(room_pu, _VOLTAGE_ROOM_PU)
        room, growth = np.maximum(1 - start, _OVERLOAD_ROOM), loaded.loadings - start
        shares = np.ones(len(self._above))
        np.minimum.at(shares, self._place_owner, room_pu / np.maximum(abs(rise_pu), room_pu))
        np.minimum.at(shares, self._line_owner, room / np.maximum(growth * self._is_watched, room))
        for at, above in enumerate(self._above):
            shares[at] = min(shares[at], shares[above] if above >= 0 else 1)
        return shares
