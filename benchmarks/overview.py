"""Times the dashboard's overview with 10,000 feeders: `python -m benchmarks.overview`.

One of the demo's feeders is issued for a day, and its rows are then copied in SQL. Envelopes are
copied for the coming hour only, since the overview reads no others.
"""

import statistics
import tempfile
import time
from datetime import UTC, datetime, timedelta
from pathlib import Path

from sqlalchemy import text

from app.demo.feeders import EXAMPLES
from app.demo.forecast import forecast
from app.store import schema
from app.store.database import open_engine
from app.store.embedded.server import EmbeddedPostgres
from app.store.tables import metadata
from tests.service.harness import Service

FEEDERS = 10_000
REPEATS = 15

_NAME = "'feeder-' || lpad(n::text, 5, '0')"
_COPIED = {
    "feeders": {"id": _NAME, "number": "n"},
    "feeder_versions": {},
    "participants": {},
    "states": {"id": "n", "body_zlib": "''"},
    "runs": {"id": "n"},
    "run_intervals": {},
    "interval_notes": {},
    "segments": {"id": "id + 1000 * n"},
    "envelopes": {},
}


def copy_feeder(service):
    for name, own in _COPIED.items():
        values = {"feeder_id": _NAME, "run_id": "n", "state_id": "n"} | own
        columns = ", ".join(f'"{column.name}"' for column in metadata.tables[name].columns)
        chosen = ", ".join(values.get(c.name, f'"{c.name}"') for c in metadata.tables[name].columns)
        soon = "WHERE interval_start BETWEEN now() - '15 min'::interval AND now() + '1 h'"
        with service.engine.begin() as db:
            db.execute(
                text(f"""
                INSERT INTO {name} ({columns}) SELECT {chosen}
                FROM generate_series(2, {FEEDERS}) n, {name} {soon if name == "envelopes" else ""}
                ORDER BY n; ANALYZE {name}""")
            )


def timed_ms(service, path):
    began = time.perf_counter()
    service.http.get(path).raise_for_status()
    return (time.perf_counter() - began) * 1000


def report(service, label, path):
    times_ms = [timed_ms(service, path) for _ in range(REPEATS)]
    print(f"{label:<44}{statistics.median(times_ms):>8.0f} ms, at worst {max(times_ms):.0f}")


def measure(service):
    example = next(each for each in EXAMPLES if each.id == "demo-rural-line")
    now = datetime.now(UTC).replace(microsecond=0)
    service.http.put_feeder(example.feeder, "feeder-00001")
    service.issue(forecast(example, now, now + timedelta(days=1)), "feeder-00001")
    copy_feeder(service)
    print(f"{'With no outlook stored, once':<44}{timed_ms(service, '/overview'):>8.0f} ms")
    cursor = service.http.get("/overview?limit=1000").json()["next"]
    report(service, "First page of 50", "/overview")
    report(service, "A page after 1,000 feeders", f"/overview?cursor={cursor}")
    report(service, "Search", "/overview?search=0999")
    report(service, "One feeder", "/overview?feeder=feeder-05000")
    terms = {"aggregator": "north-energy", "export_kw": 1, "duration_s": 900, "reason": "timing"}
    service.http.post("/overrides", json=terms).raise_for_status()
    report(service, "First page, an override on every feeder", "/overview")
    report(service, "One feeder, under that override", "/overview?feeder=feeder-05000")


def main():
    with tempfile.TemporaryDirectory() as folder, EmbeddedPostgres(Path(folder)) as postgres:
        schema.migrate(open_engine(postgres.conninfo))
        with Service(postgres.conninfo) as service:
            measure(service)


if __name__ == "__main__":
    main()
