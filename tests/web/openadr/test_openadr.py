"""The VTN on the wire. `make conformance` reads it with real clients."""

import re

import pytest

from tests.support.documents import at, quarters
from tests.support.harness import ADMIN_KEY, Http
from tests.support.sites import cap, forecast, street

GRANT = {"grant_type": "client_credentials"}


@pytest.fixture
def http(service):
    for name in "fg":
        service.http.put_feeder(street(), name)
        service.issue(forecast(*quarters(2)), name)
    return service.http


def read(client, path, **query):
    response = client.get(f"/openadr3/{path}", params=query)
    assert response.status_code == 200, response.text
    return response.json()


def payloads(event, kind):
    """Each interval that has this kind, as its start, duration, import and export."""
    return [
        (*interval["intervalPeriod"].values(), *values[f"IMPORT_{kind}"], *values[f"EXPORT_{kind}"])
        for interval in event["intervals"]
        for values in [{each["type"]: each["values"] for each in interval["payloads"]}]
        if f"IMPORT_{kind}" in values
    ]


def test_an_event_has_the_envelopes_and_the_firm_limits_around_them(http):
    gateway = http.with_key("gateway", feeder="g", connection="alice")
    [program], [event] = read(gateway, "programs"), read(gateway, "events")
    assert (program["programName"], event["programID"]) == ("g", program["id"])
    assert event["targets"] == ["alice"]
    assert {each["units"] for each in event["payloadDescriptors"]} == {"KW"}
    assert payloads(event, "CAPACITY_LIMIT") == [(at(0), "PT900S", 7, 5), (at(15), "PT900S", 7, 5)]
    firm = payloads(event, "CAPACITY_SUBSCRIPTION")
    assert [each[2:] for each in firm] == [(2, 1.5)] * 4
    assert firm[-1][:2] == (at(30), "P36500DT0S")
    assert read(gateway, f"events/{event['id']}") == event
    assert read(gateway, f"programs/{program['id']}") == program


def test_overrides_and_withdrawals_modify_the_same_event(http):
    gateway = http.with_key("gateway", feeder="f", connection="alice")
    events = read(gateway, "events")
    override = cap(http, 20, 40, aggregator="north", export_kw=1)
    events += read(gateway, "events")
    assert payloads(events[1], "CAPACITY_LIMIT")[1:] == [
        (at(15), "PT300S", 7, 5),
        (at(20), "PT600S", 7, 1),
        (at(30), "PT600S", 2, 1),
    ]
    firm_exports = [each[3] for each in payloads(events[1], "CAPACITY_SUBSCRIPTION")]
    assert firm_exports == [1.5, 1.5, 1.5, 1, 1, 1.5]
    http.delete(f"/overrides/{override['id']}")
    events += read(gateway, "events")
    http.delete("/feeders/f/envelopes")
    events += read(gateway, "events")
    assert payloads(events[3], "CAPACITY_LIMIT") == []
    assert len({event["id"] for event in events}) == 1
    dates = [event["modificationDateTime"] for event in events]
    assert dates == sorted(set(dates))


def test_studies_and_flexible_feeders_are_not_carried(service, http):
    service.issue(forecast((0, 15), calculation={"safety": "none"}))
    http.put_feeder(street(basis="flexible"), "g")
    service.work()
    assert len(http.envelopes(connection="alice")) == 4
    [event] = read(http, "events", targets="alice")
    assert payloads(event, "CAPACITY_LIMIT") == [(at(15), "PT900S", 7, 5)]
    assert [program["programName"] for program in read(http, "programs")] == ["f"]


def test_filters_and_paging(http):
    events, programs = read(http, "events"), read(http, "programs")
    assert [event["eventName"] for event in events] == ["alice", "bob"] * 2
    assert read(http, "events", skip=1, limit=2, active=True) == events[1:3]
    assert read(http, "events", programID=programs[1]["id"]) == events[2:]
    assert read(http, "events", targets=["bob", "carol"]) == events[1::2]
    assert read(http, "programs", skip=1, targets="bob") == programs[1:]
    assert read(http, "programs", targetType="PROGRAM_NAME", targetValues="g") == programs[1:]
    for nothing in ({"limit": 0}, {"skip": 4}, {"programID": "other"}, {"targets": "carol"}):
        assert read(http, "events", **nothing) == []
    for wrong in ("limit=51", "skip=-1", "programId=x", "limit=1&limit=2", "targets=%00"):
        refused = http.get(f"/openadr3/events?{wrong}")
        assert (refused.status_code, refused.json()["status"]) == (400, 400)
    assert http.post("/openadr3/events", json={}).status_code == 405


def test_any_id_fits_the_standards_limits(http):
    long_id = "é/" * 100
    http.put_feeder(street(**{long_id: "west"}), long_id)
    west = http.with_key("aggregator", aggregator="west")
    [program], [event] = read(west, "programs"), read(west, "events")
    assert re.fullmatch("[a-zA-Z0-9_-]{1,128}", event["id"])
    assert max(len(program["programName"]), len(event["targets"][0])) <= 128
    assert read(http, "programs", targetValues=program["programName"]) == [program]
    assert read(west, "events", targets=event["targets"]) == [read(west, f"events/{event['id']}")]


def test_no_tenant_reads_anothers_limits(http):
    http.put_feeder(street(alice="south"), "h")
    events, programs = read(http, "events"), read(http, "programs")
    north = http.with_key("aggregator", aggregator="north")
    gateway = http.with_key("gateway", feeder="g", connection="bob")
    for client, own, own_programs in ((north, [0, 2], [0, 1]), (gateway, [3], [1])):
        for kind, everything, allowed in (
            ("events", events, own),
            ("programs", programs, own_programs),
        ):
            assert read(client, kind) == [everything[index] for index in allowed]
            statuses = [client.get(f"/openadr3/{kind}/{e['id']}").status_code for e in everything]
            assert statuses == [200 if i in allowed else 404 for i in range(len(everything))]
    assert read(north, "events", targets="bob") == []
    assert read(north, "events", programID=programs[2]["id"]) == []


def test_a_token_stands_for_its_key_until_either_ends(service, http):
    anyone = Http(service.url, None)
    key = http.post("/keys", json={"role": "aggregator", "aggregator": "north"}).json()
    url = read(anyone, "auth/server")["tokenURL"]
    in_form = anyone.post(url, data=GRANT | {"client_id": "ven", "client_secret": key["key"]})
    as_basic = anyone.post(url, data=GRANT, auth=("ven", key["key"]))
    assert (in_form.json()["token_type"], in_form.headers["cache-control"]) == (
        "Bearer",
        "no-store",
    )
    first, second = (Http(service.url, each.json()["access_token"]) for each in (in_form, as_basic))
    assert [event["eventName"] for event in read(first, "events")] == ["alice"] * 2
    assert first.get("/envelopes").status_code == 401
    renewal = anyone.post(url, data=GRANT, auth=("ven", in_form.json()["access_token"]))
    assert renewal.status_code == 401

    oldest = "SELECT min(expires_at) FROM access_tokens"
    service.sql(
        f"UPDATE access_tokens SET expires_at = now() WHERE expires_at = ({oldest}) RETURNING 1"
    )
    assert [each.get("/openadr3/events").status_code for each in (first, second)] == [401, 200]
    http.delete(f"/keys/{key['id']}")
    for client in (second, anyone):
        assert {client.get(f"/openadr3/{p}").status_code for p in ("events", "programs/1")} == {401}

    for form, status, error in [
        (GRANT | {"client_secret": key["key"]}, 401, "invalid_client"),
        (GRANT, 401, "invalid_client"),
        ({"client_secret": ADMIN_KEY}, 400, "invalid_request"),
        ({"grant_type": "password", "client_secret": ADMIN_KEY}, 400, "unsupported_grant_type"),
    ]:
        refused = anyone.post(url, data=form)
        assert (refused.status_code, refused.json()["error"]) == (status, error)


def test_targets_are_the_ids_as_released_unless_plain_ones_are_asked_for(service):
    names = ["LV.1", "NULL", "a b", "plain_id-1", "é"]
    service.http.put_feeder(street(**dict.fromkeys(names, "east")), "é" * 100)
    east = service.http.with_key("aggregator", aggregator="east")
    assert [each["targets"] for each in read(east, "events")] == [[name] for name in names]
    assert read(east, "programs")[0]["programName"] == "é" * 100
    events = read(east, "plain/events")
    assert [each["eventName"] for each in events] == names
    assert [each["targets"][0].startswith("sha256-") for each in events] == [
        True,
        True,
        True,
        False,
        True,
    ]
    assert read(east, "events", targets="a b") == read(east, "events", targets=events[2]["targets"])
    assert len(read(east, "plain/programs")[0]["programName"].encode()) <= 128


def test_a_gac_event_is_replaced_and_never_edited(service):
    http, ean = service.http, "871687120000000011"
    http.put_feeder(street(**{ean: "east"}))
    [before] = read(http, "gac/2.2/events")
    assert read(http, f"gac/2.2/events/{before['id']}") == before
    service.issue(forecast())
    [after] = read(http, "gac/2.2/events")
    assert [each["payloads"] for each in after["intervals"]] == [
        [{"type": "IMPORT_CAPACITY_LIMIT", "values": [limit_kw]}] for limit_kw in (2, 7, 2)
    ]
    assert http.get(f"/openadr3/gac/2.2/events/{before['id']}").status_code == 404
    assert len(read(http, "events")) == 3
