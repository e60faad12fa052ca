"""Whether a feeder's firm limits hold, even with no other load."""

from datetime import UTC, datetime

import numpy as np

from gridlace.engines.case import Case, build_terms
from gridlace.engines.lace.rows import build_rows
from gridlace.engines.limits import HIGH_VOLTAGE
from gridlace.engines.safety.standard import NoSafeAnswerError
from gridlace.network.documents.faults import Fault, quoted
from gridlace.network.documents.feeder import Feeder
from gridlace.network.documents.fields import Load
from gridlace.network.documents.state import Interval

_ADVICE = "a gateway with no envelope in force falls back to them, so lower them"


def firm_limit_warnings(feeder: Feeder) -> list[Fault]:
    """For a checked feeder, at its own source voltage. It compiles one that has firm limits."""
    if not any(each.import_firm_kw or each.export_firm_kw for each in feeder.participants):
        return []
    rows = build_rows(feeder)
    terms, no_load = build_terms(rows.grid), Load(p_kw=0, q_kvar=0, p_error_kw=0)
    idle = Interval.model_construct(
        start=datetime.fromtimestamp(0, UTC),
        loads={each.id: no_load for each in feeder.connections},
    )
    try:
        assessor = Case(rows, terms, idle).assessor
    except NoSafeAnswerError:
        return []
    worst = assessor.assess(terms.firm_kw)
    if worst is None:
        return [Fault("/connections", f"the firm limits can collapse the voltage; {_ADVICE}")]
    if assessor.holds(worst) or not len(assessor.broken(worst)):
        return []
    limit = int(np.argmax(assessor.excess(worst)))
    probe, value = rows.grid.probes[rows.limits.probe[limit]], abs(worst.values[limit])
    effect = f"load {probe.kind} {quoted(probe.element)} to {value / rows.limits.scale[limit]:.0%}"
    if rows.limits.kind[limit] <= HIGH_VOLTAGE:
        effect = f"take node {quoted(probe.element)} to {value:.3f} pu"
    return [Fault("/connections", f"with no other load, the firm limits {effect}; {_ADVICE}")]
