"""The faults. Each waits for its moment, strikes, and puts back only what an operator would."""

import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager
from datetime import datetime

import psycopg
from psycopg.conninfo import make_conninfo

from tests.faults.deployment import exit_status
from tests.support.harness import Http, database_away, eventually
from tests.support.sickness import full_disk, read_only
from tests.support.small_network import STREETS


class Faults:
    def __init__(self, deployment, traffic, chance):
        self._deployment = deployment
        self._traffic = traffic
        self._chance = chance

    def kill_a_worker_as_it_computes(self):
        with self._held() as (_, slot):
            self._deployment.workers[slot].kill()
        self._deployment.start_worker(slot)

    def kill_a_worker_as_it_computes_a_network(self):
        """Meanwhile the network's operator changes what the round rests on."""
        network = self._traffic.network
        with network.left_alone():
            load_kw, _ = network.post(self._chance.choice(STREETS), "hold")
            with self._holder_of(load_kw) as slot:
                network.operate()
                self._deployment.workers[slot].kill()
        self._deployment.start_worker(slot)

    def post_a_state_that_always_fails_its_network(self):
        self._traffic.network.post(self._chance.choice(STREETS), "doom")

    def kill_the_workers_as_they_write(self):
        with self._stalled_at(self._chance.choice(("run_intervals", "segments", "changes"))):
            for worker in self._deployment.workers.values():
                worker.kill()
        for slot in (0, 1):
            self._deployment.start_worker(slot)

    def kill_the_apis_mid_request(self):
        with self._stalled_at("states"):
            for api in self._deployment.apis.values():
                api.kill()
        for slot in (0, 1):
            self._deployment.start_api(slot)

    def kill_anything_at_any_moment(self):
        time.sleep(self._chance.uniform(0, 0.2))
        slot = self._chance.randrange(2)
        self._deployment.apis[slot].kill()
        self._deployment.workers[slot].kill()
        self._deployment.start_api(slot)
        self._deployment.start_worker(slot)

    def stop_an_api_and_a_worker_in_order(self):
        with self._held() as (_, slot):
            stopped = self._deployment.apis[slot], self._deployment.workers[slot]
            for process in stopped:
                process.terminate()
        assert [exit_status(process) for process in stopped] == [0, 0]
        self._deployment.start_api(slot)
        self._deployment.start_worker(slot)

    def kill_postgres(self):
        with self._stalled_at(self._chance.choice(("states", "segments", "changes"))):
            self._deployment.kill_postgres()

    def take_the_database_away(self):
        deployment = self._deployment
        with deployment.admin() as admin, database_away(admin, deployment.conninfo):
            with Http(deployment.urls[0]) as http:
                refusal = http.get("/health/ready")
            assert (refusal.status_code, refusal.headers["retry-after"]) == (503, "2")

    def make_the_database_read_only(self):
        with self._deployment.admin() as admin, read_only(admin, self._deployment.conninfo):
            self._see_that_only_writes_fail("read-only")

    def fill_the_disk(self):
        """First as a worker is about to write, and then for all."""
        table = self._chance.choice(("envelope_blocks", "segments", "changes", "procrastinate%"))
        with ExitStack() as stack:
            with self._held():
                stack.enter_context(full_disk(self._deployment.conninfo, table))
            time.sleep(self._chance.uniform(0, 0.3))
            stack.enter_context(full_disk(self._deployment.conninfo))
            self._see_that_only_writes_fail("disk is full")

    def freeze_postgres(self):
        """For a moment, or until a request has given it up."""
        self._traffic.post_meanwhile()
        time.sleep(self._chance.uniform(0, 0.1))
        with self._deployment.postgres_frozen(), self._an_api() as http:
            if self._chance.random() < 0.5:
                time.sleep(self._chance.uniform(0.5, 3))
            else:
                refusal = http.get(self._chance.choice(("/health/ready", "/envelopes?at=now")))
                assert (refusal.status_code, refusal.headers["retry-after"]) == (503, "2")

    def silence_the_connections(self):
        """While one holds locks, which the server then keeps for a client that it cannot reach."""
        with ExitStack() as stack:
            with self._stalled_at(self._chance.choice(("states", "segments", "changes"))):
                stack.enter_context(self._deployment.proxy.silent())
            self._traffic.ask("GET", "/envelopes?at=now&limit=1")

    def finish_out_of_order(self):
        with self._held() as (earlier, _):
            later = self._traffic.ended(self._traffic.current.post())
        ends = self._traffic.ended(earlier)["finished_at"], later["finished_at"]
        assert datetime.fromisoformat(ends[0]) > datetime.fromisoformat(ends[1])

    def change_a_feeder_under_a_computation(self):
        with self._held():
            self._traffic.current.change()

    def change_a_feeder_as_a_state_arrives(self):
        feeder = self._traffic.current
        with ThreadPoolExecutor(2) as pool:
            for racer in [pool.submit(feeder.post), pool.submit(feeder.change)]:
                racer.result()

    def post_a_job_that_always_fails(self):
        self._traffic.current.post("doom")

    def serve_twice_on_one_folder(self):
        arguments = ("serve", "--port=0", f"--data-dir={self._deployment.data_dir}")
        rival, log = self._deployment.start(*arguments, database_url="")
        assert exit_status(rival) == 1
        assert "another Gridlace is using the data folder" in log.read_text()

    def migrate_twice_at_once(self):
        """An empty database, and the one in use."""
        with self._deployment.admin() as admin:
            admin.execute("CREATE DATABASE empty")
            in_use = self._deployment.conninfo
            urls = [make_conninfo(in_use, dbname="empty"), in_use] * 2
            for process, log in [self._deployment.start("migrate", database_url=u) for u in urls]:
                assert exit_status(process) == 0, log.read_text()
            admin.execute("DROP DATABASE empty WITH (FORCE)")

    def _an_api(self):
        return Http(self._deployment.urls[self._chance.randrange(2)])

    def _see_that_only_writes_fail(self, cause):
        self._traffic.post_meanwhile()
        with self._an_api() as http:
            eventually(lambda: cause in http.get("/health/ready").text)
            name = self._traffic.current.name
            assert http.delete(f"/feeders/{name}/envelopes").status_code == 503
            eventually(lambda: http.get("/envelopes", params={"feeder": name}).is_success)

    @contextmanager
    def _held(self):
        """A state, and the slot of the worker that is kept computing it until the block ends."""
        posted = self._traffic.current.post("hold")
        with self._holder_of(posted.load_kw) as slot:
            yield posted, slot

    @contextmanager
    def _holder_of(self, load_kw):
        folder = self._deployment.folder
        held = folder / f"held-{load_kw}"
        try:
            pid = int(eventually(lambda: held.exists() and held.read_text()))
            (slot,) = (slot for slot, each in self._deployment.workers.items() if each.pid == pid)
            yield slot
        finally:
            (folder / f"hold-{load_kw}").unlink()

    @contextmanager
    def _stalled_at(self, table):
        """Begins once a transaction, part done, is waiting to write to the table."""
        waiting = f"SELECT 1 FROM pg_locks WHERE relation = '{table}'::regclass AND NOT granted"
        with closing(psycopg.connect(self._deployment.conninfo)) as blocker:
            blocker.execute(f"LOCK {table} IN SHARE MODE")
            self._traffic.post_meanwhile()
            eventually(lambda: blocker.execute(waiting).fetchone())
            yield


KINDS = [name for name in vars(Faults) if not name.startswith("_")]
