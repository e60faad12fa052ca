"""How often a run is tried, and how an attempt ends without an answer."""

from gridlace.network.documents.faults import Fault, GridlaceError

ATTEMPTS_MAX = 5

WORKERS_LOST = Fault("", f"a worker was lost during each of {ATTEMPTS_MAX} attempts to compute it")


class InterruptedRunError(GridlaceError):
    """The worker is stopping and has handed its run back."""


def all_failed(last: Exception) -> Fault:
    return Fault("", f"{ATTEMPTS_MAX} attempts failed, the last with {last!r:.300}")


def misfit(version: int) -> Fault:
    return Fault("", f"the state does not fit version {version} of its feeder")
