"""What a deployment may set about the LP and NLP engines."""

from typing import NamedTuple


class SolverOptions(NamedTuple):
    # For one engine on one interval, all its rounds together.
    time_limit_s: float = 30.0
    # Any solver that Pyomo knows and that takes Ipopt's options.
    nlp_solver: str = "pounce"
