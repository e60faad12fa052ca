"""What the worker's quick ways of reading and writing must not garble."""

import json

import pytest

from tests.service.documents import feeder, state


def test_ids_that_look_like_copy_escapes_are_stored_as_they_are(service):
    names = ["\\N", "a\\tb", "\\.", "end\\", "Süd 東"]
    service.http.put_feeder(feeder(*({"id": name, "import_max_kw": 1} for name in names)))
    service.issue(state(connections=names))

    limits = {item["connection"]: item["import_limited_by"] for item in service.http.envelopes()}
    assert limits == {name: {"kind": "connection_max", "element": name} for name in names}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32-be"])
def test_a_state_is_computed_in_any_encoding_that_was_accepted(service, encoding):
    service.http.put_feeder(feeder())
    body = json.dumps(state(load_kw=5)).encode(encoding)
    service.http.post("/feeders/f/states", content=body).raise_for_status()
    service.work()

    assert service.http.envelopes()[0]["import_kw"] == pytest.approx(15, abs=0.03)
