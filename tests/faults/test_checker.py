"""The checker passes a sound history, and notices each way of spoiling it."""

from copy import deepcopy

from tests.faults.checker import CONNECTIONS, History, Posted, cells_of, violations
from tests.faults.gateways import LEASE_S, Holdings, Poll
from tests.faults.network import JointHistory
from tests.support import small_network
from tests.support.documents import at, feeder, state


def recorded(service):
    """Two states, of which the second takes the first one's last five minutes."""
    history = History(ratings_kva={1: 200})
    service.http.put_feeder(feeder(*CONNECTIONS, rating_kva=200))
    for load_kw, spans in ((1, [(0, 10), (10, 20)]), (2, [(15, 25), (25, 35)])):
        run = service.http.run(
            service.issue(state(*spans, load_kw=load_kw, connections=CONNECTIONS))
        )
        history.states.append(Posted(load_kw, spans, run=run))
        history.runs[run["id"]] = run
        history.polls.append(service.http.envelopes())
    history.served = service.http.envelopes()
    history.copy = dict(cells_of(history.served))
    return history


def test_each_broken_promise_is_noticed(service):
    sound = recorded(service)
    assert list(violations(sound)) == []

    before, after = sound.polls
    unheard_of = Posted(3, [(40, 50)], run={"id": 99, "state": 99})
    cases = [
        ("state lost", lambda h: h.states.append(unheard_of)),
        ("state lost", lambda h: h.runs[2].update(status="failed")),
        ("state lost", lambda h: setattr(h, "served", before)),
        ("half visible", lambda h: h.polls.append(after[:-1])),
        ("half visible", lambda h: h.polls.append([e for e in after if e["start"] != at(25)])),
        ("two in force", lambda h: h.polls.append(before + after[-6:])),
        ("stale envelope", lambda h: h.states.reverse()),
        ("stale envelope", lambda h: h.ratings_kva.update({2: 100})),
        ("stale envelope", lambda h: setattr(h.states[1], "doomed", True)),
        ("never acknowledged", lambda h: h.states.pop()),
        ("wrong limits", lambda h: setattr(h.states[0], "load_kw", 2)),
        ("gap in the feed", lambda h: setattr(h, "copy", dict(cells_of(before)))),
    ]
    for promise, spoil in cases:
        history = deepcopy(sound)
        spoil(history)
        assert promise in {kind for kind, _ in violations(history)}


def test_envelopes_of_a_network_that_were_not_computed_together_are_noticed(service):
    history = JointHistory()
    for name, document in small_network.network().items():
        history.documents[name, service.http.put_feeder(document, name)["version"]] = document
    for name, load_kw in (("a", 3), ("b", 3), ("c", 3), ("a", 20)):
        run = service.http.run(service.issue(small_network.loaded((0, 5), load_kw=load_kw), name))
        history.loads_kw[run["state"]], history.due[name][0] = load_kw, run["state"]
        history.polls.append(service.http.envelopes())
    history.runs = {run["id"]: run for run in service.http.get("/runs").json()["items"]}
    assert list(history.violations()) == []

    before, after = history.polls[-2:]
    history.polls.append(after[:2] + before[2:])
    assert {kind for kind, _ in history.violations()} == {
        "from two calculations",
        "unsafe together",
    }
    history.polls[-1] = before
    assert {kind for kind, _ in history.violations()} == {"state lost or stale"}


def test_an_old_envelope_beside_a_new_one_is_noticed_until_its_lease_has_run_out():
    """Each pair holds alone. By hand, the larger two raise the far end by over 25 V."""

    def told(at, export_kw):
        return Poll(at, at, [(0, 100, (2, export_kw))], (2, 2))

    def breaches(p1_raised_at):
        polls = {"p1": [told(0, 10), told(p1_raised_at, 33)], "p2": [told(0, 19)], "p3": []}
        return [limits for _, limits, _ in Holdings(polls).breaches()]

    assert breaches(LEASE_S - 0.1) == [((2, 33), (2, 19), (2, 2))]
    assert breaches(LEASE_S) == []
