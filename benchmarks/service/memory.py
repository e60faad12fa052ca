"""Resident memory over many cycles, of few enough feeders for each worker to meet them all."""

from benchmarks.measuring import table
from benchmarks.service.cycles import current_states, memory_mib
from benchmarks.service.deployment import deployed

_FEEDERS = 100
_SHOWN_CYCLES = (1, 5, 10, 15, 20, 25)


def measure():
    rows = []
    with deployed(2, 2) as service:
        ids = service.put_feeders(_FEEDERS)
        for cycle in range(1, max(_SHOWN_CYCLES) + 1):
            service.issue(current_states(ids))
            if cycle in _SHOWN_CYCLES:
                rows.append([cycle, memory_mib(service.apis), memory_mib(service.workers)])
    return {"memory": table(["After cycle", "MiB, each API", "MiB, each worker"], rows)}
