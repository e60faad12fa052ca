"""Whatever fails under traffic, all that was acknowledged is served, whole and once."""

import itertools
import os
import random

import psycopg

from tests.faults.checker import violations
from tests.faults.deployment import Deployment
from tests.faults.injection import KINDS, Faults
from tests.faults.traffic import Traffic

FAULT_COUNT = int(os.environ.get("GRIDLACE_TEST_FAULTS", len(KINDS)))
SEED = int(os.environ.get("GRIDLACE_TEST_SEED", 1))


def test_no_fault_breaks_a_promise(tmp_path):
    chance = random.Random(SEED)
    rounds = (chance.sample(KINDS, len(KINDS)) for _ in itertools.count())
    with Deployment(tmp_path) as deployment, Traffic(deployment, SEED) as traffic:
        faults = Faults(deployment, traffic, chance)
        for kind in itertools.islice(itertools.chain.from_iterable(rounds), FAULT_COUNT):
            print(kind, "on", traffic.current[0].name, flush=True)
            getattr(faults, kind)()
            assert traffic.ended(traffic.current[0].post())["status"] == "issued"
            traffic.move_on()
        histories = traffic.settle()
        with psycopg.connect(deployment.conninfo) as db:
            assert db.execute("SELECT max(position) - count(*) FROM changes").fetchone() == (0,)

    print(
        f"{FAULT_COUNT} faults, {sum(len(each.states) for each in histories.values())} states,",
        f"{sum(len(each.polls) for each in histories.values())} different answers to polls,",
        f"{traffic.unanswered_count} requests unanswered or refused with 503",
    )
    assert [(name, *found) for name in histories for found in violations(histories[name])] == []
