"""LACE: allocation with no solver."""

from functools import partial

from app.engines.case import Case
from app.engines.certificate import NoSafeAnswerError
from app.engines.correction import Allocate
from app.network.fields import Policy


def allocator(case: Case, policy: Policy) -> Allocate:
    match policy:
        case "max_total":
            return case.rows.greedy
        case "equal":
            return partial(case.rows.fill, weight=case.terms.weight)
        case _:
            raise NoSafeAnswerError(f"the {policy} policy needs a solver")
