"""A day ahead for 100 feeders, beside a bare COPY of the same rows, and what it takes on disk."""

import statistics
import time

from app.store import envelope_blocks
from benchmarks.measuring import table
from benchmarks.service import polls, workload
from benchmarks.service.deployment import deployed

FEEDERS = 100
INTERVALS = 96
_ENVELOPES = FEEDERS * INTERVALS * workload.CONNECTIONS
_SIZES = """
SELECT sum(pg_total_relation_size(oid)) FILTER (WHERE relname ~ '^envelope_blocks_'),
    sum(pg_total_relation_size(oid)) FILTER (WHERE relname = 'states'),
    sum(pg_total_relation_size(oid))
FROM pg_class WHERE relkind = 'r' AND relnamespace = current_schema()::regnamespace
"""
_BARE = """
CREATE TABLE bare (
    run_id bigint, interval_start timestamptz, slot int, import_w int, import_kind text,
    import_element text, import_phase text, export_w int, export_kind text, export_element text,
    export_phase text, PRIMARY KEY (run_id, interval_start, slot)
)
"""
_A_ROW_EACH = f"""
SELECT i.run_id, i.start, e.*
FROM (SELECT * FROM run_intervals ORDER BY run_id, start) i,
    LATERAL ({envelope_blocks.every("i.run_id", "i.start")}) e
"""


def _sizes_bytes(service):
    return [int(each or 0) for each in service.db.execute(_SIZES).fetchone()]


def _copy_seconds(service, write):
    """In one transaction, into an empty table whose one index is like the envelopes' own."""
    service.db.execute(_BARE)
    began = time.perf_counter()
    with service.db.cursor().copy("COPY bare FROM STDIN") as copy:
        write(copy)
    elapsed_s = time.perf_counter() - began
    assert service.value("SELECT count(*) FROM bare") == _ENVELOPES
    service.db.execute("DROP TABLE bare")
    return elapsed_s


def _bare_seconds(service):
    """From text that is ready to send, and from Python's tuples."""
    with service.db.cursor().copy(f"COPY ({_A_ROW_EACH}) TO STDOUT") as copy:
        text = b"".join(copy)
    rows = service.db.execute(_A_ROW_EACH).fetchall()

    def write_rows(copy):
        for row in rows:
            copy.write_row(row)

    return [
        statistics.median(_copy_seconds(service, write) for _ in range(3))
        for write in (lambda copy: copy.write(text), write_rows)
    ]


def measure():
    with deployed(2, 2) as service:
        ids, start = service.put_feeders(FEEDERS), workload.this_second()
        bodies = {each: workload.state_body(each, start, INTERVALS) for each in ids}
        before = _sizes_bytes(service)
        issued_s = service.issue(bodies)
        own, posted, total = (a - b for a, b in zip(_sizes_bytes(service), before, strict=True))
        text_s, tuples_s = _bare_seconds(service)
        reads = polls.with_a_day_ahead(service, ids)
    times_s = {
        "Gridlace, first POST to all readable": issued_s,
        "Bare `COPY` of text made beforehand": text_s,
        "Bare `COPY` of Python tuples made beforehand": tuples_s,
    }
    rates = (
        [name, f"{each:.1f} s", f"{_ENVELOPES / each:,.0f}", f"{each / issued_s:.2f}"]
        for name, each in times_s.items()
    )
    sizes = {
        "Its share of a block, and of the index": own,
        "The posted state, compressed": posted,
        "Runs, segments and all else": total - own - posted,
        "In all": total,
    }
    per_envelope = ([name, f"{size / _ENVELOPES:.0f}"] for name, size in sizes.items())
    return {
        "day-ahead": table(
            [f"{_ENVELOPES:,} envelopes", "Time", "A second", "Gridlace's share of that rate"],
            rates,
        ),
        "day-ahead-polls": reads,
        "bytes": table(["For each envelope of a day ahead", "Bytes"], per_envelope),
    }
