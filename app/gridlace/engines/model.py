"""A feeder's limits for those who work on many snapshots at once, such as forecasts."""

import numpy as np

from gridlace.engines import policies
from gridlace.engines.case import Terms
from gridlace.engines.lace.rows import Rows
from gridlace.engines.limits import HIGH_VOLTAGE
from gridlace.network.documents.fields import Policy
from gridlace.network.grid import Probe
from gridlace.network.kernels import Floats


class LimitModel:
    """Arrays over connections are in the order of `grid.connections`.

    A limit's value is in per unit (negated for a low voltage), or in kVA at nominal voltage.
    """

    def __init__(self, rows: Rows, terms: Terms) -> None:
        self._rows, self._terms = rows, terms
        # A voltage's row is in squared per unit.
        self._row_unit = np.where(rows.limits.kind <= HIGH_VOLTAGE, 2.0, 1.0)
        self.grid = rows.grid
        self.limits = rows.limits

    def probe(self, limit: int) -> Probe:
        """What the limit watches, by kind, element and phase."""
        return self.grid.probes[int(self.limits.probe[limit])]

    def charges(self, envelopes_kw: Floats) -> Floats:
        """The most that imports (row 0) and exports (row 1) add to each value, if lossless."""
        return self._rows.charges(np.array(envelopes_kw, float, order="C")) / self._row_unit

    def allocate(self, headroom: Floats, policy: Policy) -> Floats:
        """LACE's envelopes within this headroom for their `charges`, with no firm limits."""
        allocate = policies.allocator(self._rows, self._terms, policy)
        return allocate(headroom * self._row_unit, self._terms.bound_kw)
