"""A utility's five-minute cycle: one interval for each of 1,000 feeders, again and again."""

import json

from benchmarks.measuring import table
from benchmarks.service import workload
from benchmarks.service.deployment import OPERATOR, bytes_per_envelope, deployed

FEEDERS = 1_000
_CYCLES = 12


def current_states(feeder_ids):
    """For the hour from now."""
    start = workload.this_second()
    return {each: workload.state_body(each, start, duration_s=3_600) for each in feeder_ids}


def _served_since(service, run_id):
    """How many safe envelopes of later runs the API lists as in force."""
    count, cursor = 0, ""
    while cursor is not None:
        path = "/envelopes?at=now&limit=10000" + (cursor and f"&cursor={cursor}")
        page = json.loads(service.send([("GET", path, None, OPERATOR)])[0].body)
        count += sum(item["run"] > run_id and item["safe"] for item in page["items"])
        cursor = page["next"]
    return count


def _memory_mib(processes):
    return ", ".join(f"{each.memory_info().rss / 2**20:.0f}" for each in processes)


def measure():
    rows = []
    with deployed(2, 2) as service:
        ids = service.put_feeders(FEEDERS)
        sizes_before = service.sizes_bytes()
        for cycle in range(1, _CYCLES + 1):
            bodies, before_s = current_states(ids), service.cpu_seconds()
            elapsed_s = service.issue(bodies)
            cpu_s = (now - then for now, then in zip(service.cpu_seconds(), before_s, strict=True))
            times = (f"{each:.1f} s" for each in (elapsed_s, *cpu_s))
            rows.append([cycle, *times, _memory_mib(service.apis), _memory_mib(service.workers)])
        assert _served_since(service, FEEDERS * (_CYCLES - 1)) == FEEDERS * workload.CONNECTIONS
        stored = bytes_per_envelope(sizes_before, service.sizes_bytes(), service.envelope_count())
    header = ["Cycle", "First POST to all readable", "CPU: APIs", "CPU: workers", "CPU: Postgres"]
    return {
        "cycles": table([*header, "MiB, each API", "MiB, each worker"], rows),
        "cycle-bytes": stored,
    }
