"""Bad documents are refused with the cause and the element; odd but clear ones are read."""

import json
import tracemalloc

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gridlace.network.documents.checks import check_feeder, check_state
from gridlace.network.documents.decoding import read_json
from gridlace.network.documents.faults import DocumentError
from gridlace.network.documents.feeder import Feeder
from gridlace.network.documents.reading import validate
from gridlace.network.documents.state import State
from tests.support.computing import compute, line, three_node

WIRE = {
    "conductors": "an",
    "r_matrix_ohm": [[0.2, 0.05], [0.05, 0.2]],
    "x_matrix_ohm": [[0, 0], [0, 0]],
}
MAIN = {"conductors": "abcn", "r_matrix_ohm": [[0] * 4] * 4, "x_matrix_ohm": [[0] * 4] * 4}
SPLIT = {"node": 0, "rating_kva": 25, "phases": "ab", "angles_degree": [0, 180]}
DELTA = {"id": "p", "node": 1, "phases": "ab", "wiring": "delta"}


def read_feeder(document):
    feeder = validate(Feeder, read_json(json.dumps(document).encode()))
    return feeder, check_feeder(feeder)


def faults_of(read, *arguments):
    with pytest.raises(DocumentError) as caught:
        read(*arguments)
    return {fault.pointer: fault.detail for fault in caught.value.faults}


def read_state(feeder, intervals):
    state = validate(State, {"intervals": intervals})
    check_state(read_feeder(feeder)[0], state)
    return state


def wired(*lines, phases="a", **fields):
    ends = [{"from_node": n, "to_node": n + 1, **each} for n, each in enumerate(lines)]
    connections = [{"id": "p", "node": len(lines), "phases": phases}]
    return {"model": "unbalanced", "lines": ends, "connections": connections, **fields}


@pytest.mark.parametrize(
    ("change", "pointer", "words"),
    [
        ({"lines": [line(0, 1, -0.1), line(1, 2)]}, "/lines/0/r_ohm", 'line "0-1"'),
        ({"lines": [line(0, 1, float("nan")), line(1, 2)]}, "/lines/0/r_ohm", "finite"),
        ({"lines": [line(0, 1, "0,1"), line(1, 2)]}, "/lines/0/r_ohm", 'the text "0,1"'),
        ({"lines": [line(0, 1, None), line(1, 2)]}, "/lines/0/r_ohm", "required"),
        ({"lines": [line(0, 1, ampacity=9), line(1, 2)]}, "/lines/0/ampacity", '"ampacity_a"'),
        ({"lines": [line(0, 1, r0_ohm=1), line(1, 2)]}, "/lines/0/r0_ohm", "unbalanced"),
        (
            {"lines": [line(0, 1, neutral_ampacity_a=9), line(1, 2)]},
            "/lines/0/neutral_ampacity_a",
            '"n"',
        ),
        ({"lines": [line(0, 1), line(1, 2), line(2, 0)]}, "/lines/2", 'nodes "0", "1", "2"'),
        ({"lines": [line(0, 1), line(1, 2), line(2, 2)]}, "/lines/2", "loop"),
        ({"lines": [line(0, 1), line(1, 2), line(7, 8)]}, "/lines/2", 'nodes "7", "8"'),
        ({"lines": [line(0, 1)]}, "/connections/1/node", '"p2"'),
        ({"lines": [line(0, 1, id=5), line(1, 2, id="5")]}, "/lines/1/id", "duplicate"),
        (
            {"lines": [line(0, 1), line(1, 2, 0, 1), line(1, 2, 0, -1)]},
            "/lines/2/x_ohm",
            "negative",
        ),
        ({"source": {"node": "x", "rating_kva": 1}}, "/source/node", '"x"'),
        ({"voltage_min_pu": 1.2}, "/voltage_min_pu", "below"),
        (
            {"connections": [{"id": 1, "node": 1}, {"id": "1", "node": 2}]},
            "/connections/1/id",
            "duplicate",
        ),
        ({"connections": [{"id": True, "node": 1}]}, "/connections/0/id", "text or an integer"),
        ({"connections": [{"id": "a\0", "node": 1}]}, "/connections/0/id", "control"),
        (
            {"connections": [{"id": "a", "node": 1, "phases": "b"}]},
            "/connections/0/phases",
            "unbalanced",
        ),
        (
            {"connections": [{"id": "a", "node": 1, "import_firm_kw": 2, "import_max_kw": 1}]},
            "/connections/0/import_firm_kw",
            "above",
        ),
        (wired(WIRE, phases="b"), "/connections/0/phases", 'phase "b" does not reach node "1"'),
        (wired(WIRE, MAIN), "/lines/1", '"b", "c" does not reach'),
        (wired(MAIN, {"r_ohm": 1, "x_ohm": 0}), "/lines/1", "continue the neutral"),
        (wired({**WIRE, "r_ohm": 1}), "/lines/0/r_ohm", "one form"),
        (wired({**WIRE, "conductors": "abn"}), "/lines/0/r_matrix_ohm", "3 by 3"),
        (wired({**WIRE, "x_matrix_ohm": [[1, 0], [0.5, 1]]}), "/lines/0/x_matrix_ohm", "symmetric"),
        (wired({**WIRE, "r_matrix_ohm": [[1, 2], [2, 1]]}), "/lines/0/r_matrix_ohm", "negative"),
        (wired(WIRE, earths=[{"node": 9, "r_ohm": 1}]), "/earths/0/node", "no neutral"),
        (wired(WIRE, earths=[{"node": 0, "r_ohm": 1}]), "/earths/0/node", "solidly"),
        ({"source": SPLIT}, "/source/phases", "unbalanced"),
        ({"source": SPLIT}, "/source/angles_degree", "unbalanced"),
        (
            {"connections": [{"id": "a", "node": 1, "wiring": "delta"}]},
            "/connections/0/wiring",
            "unbalanced",
        ),
        (wired(WIRE, source=SPLIT | {"phases": "aa"}), "/source/phases", "twice"),
        (
            wired(WIRE, source=SPLIT | {"phases": "a"}),
            "/source/angles_degree",
            "one angle for each",
        ),
        (wired(WIRE, source=SPLIT | {"angles_degree": []}), "/source/angles_degree", "one angle"),
        (wired(MAIN, source=SPLIT), "/lines/0", 'phase "c" does not reach node "0"'),
        (wired({"r_ohm": 1, "x_ohm": 0}, source=SPLIT), "/lines/0", "give conductors and matrices"),
        (
            wired(WIRE, source=SPLIT, connections=[DELTA | {"node": 0, "phases": "ac"}]),
            "/connections/0/phases",
            '"c" does not reach',
        ),
        (
            wired(WIRE, connections=[DELTA | {"phases": "a"}]),
            "/connections/0/wiring",
            "two or three",
        ),
        (
            wired(
                MAIN,
                source=SPLIT | {"phases": "abc", "angles_degree": [0, 360, 120]},
                connections=[DELTA],
            ),
            "/connections/0/wiring",
            "between phases a and b",
        ),
    ],
)
def test_a_bad_feeder(change, pointer, words):
    assert words in faults_of(read_feeder, three_node(20)[0] | change)[pointer]


@pytest.mark.parametrize(
    ("change", "pointer", "words"),
    [
        ({"start": "2030-06-01T00:00:00"}, "start", "no offset"),
        ({"start": "2030-02-30T00:00:00Z"}, "start", "does not exist"),
        ({"start": 1906502400}, "start", "RFC 3339"),
        ({"duration_s": 0}, "duration_s", "greater"),
        ({"source_voltage_pu": 230}, "source_voltage_pu", "1.5"),
        ({"loads": {"p1": {"p_kw": 1}}}, "loads", '"p2"'),
        ({"loads": {"p1": {"p_kw": 1}, "p2": {"q_kvar": 1}}}, "loads/p2/p_kw", "required"),
        ({"loads": {"p1": {"p_kw": float("inf")}}}, "loads/p1/p_kw", 'load of "p1"'),
        ({"loads": {"a/b": {"p_kw": 1}}}, "loads/a~1b", "unknown connection"),
        ({"loads": {"p1": {"P_kW": 1}}}, "loads/p1/P_kW", '"p_kw"'),
    ],
)
def test_a_bad_state(change, pointer, words):
    feeder, interval = three_node(20)
    assert words in faults_of(read_state, feeder, [interval | change])[f"/intervals/0/{pointer}"]


def test_intervals_may_touch_but_not_overlap_in_any_order_or_offset():
    feeder, interval = three_node(20)
    assert read_state(feeder, [{**interval, "start": "2030-06-01T01:15:00+0100"}, interval])
    overlapping = [{**interval, "start": "2030-06-01T01:14:59+01:00"}, interval]
    assert "/intervals/1" in faults_of(read_state, feeder, overlapping)["/intervals/0/start"]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
def test_json_in_any_unicode_encoding(encoding):
    assert read_json('{"id": "Vallée"}'.encode(encoding)) == {"id": "Vallée"}


@pytest.mark.parametrize(
    ("raw", "pointer", "words"),
    [
        (b'{"a": [{"b": 1, "b": 2}]}', "/a/0/b", "duplicate key"),
        ('{"id": "Vallée"}'.encode("cp1252"), "", "UTF-8"),
        (b"[" * 100_000, "", "nested"),
        (b"1" * 5_000, "", "digits"),
        (b"", "", "line 1"),
    ],
    ids=["duplicate", "code page", "deep", "long number", "empty"],
)
def test_bytes_that_are_no_document(raw, pointer, words):
    assert words in faults_of(read_json, raw)[pointer]


_JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(st.characters()),
    lambda inner: st.lists(inner) | st.dictionaries(st.text(), inner),
    max_leaves=10,
)


@settings(max_examples=200, derandomize=True, deadline=None)
@given(_JSON)
def test_json_is_read_as_the_standard_library_reads_it(value):
    raw = json.dumps(value).encode()
    assert repr(read_json(raw)) == repr(json.loads(raw))


@pytest.mark.parametrize("padding", [0, 5 * 2**20], ids=["small", "large"])
def test_a_key_repeated_in_another_spelling_is_refused_at_any_size(padding):
    raw = b'{"loads": {"a": {"p_kw": 9}, "\\u0061": {"p_kw": 0}}}' + b" " * padding
    assert faults_of(read_json, raw) == {"/loads/a": 'duplicate key "a"'}


@pytest.mark.parametrize(
    ("load", "pointer", "words"),
    [({"p_kW": 1}, "/p_kW", "p_kw"), ([1], "", "JSON object"), ({"p_kw": "1"}, "/p_kw", "number")],
)
def test_a_faulty_load_is_named(load, pointer, words):
    interval = {"start": "2030-06-01T00:00:00Z", "loads": {"p1": load}}
    faults = faults_of(validate, State, {"intervals": [interval]})
    assert words in faults[f"/intervals/0/loads/p1{pointer}"].removeprefix('load of "p1": ')


def _intervals(count, load, connections=300):
    loads = {f"c{number}": load for number in range(connections)}
    return [{"start": f"{2000 + year}-01-01T00:00:00Z", "loads": loads} for year in range(count)]


def test_the_search_for_faults_stops_at_the_limit():
    document = {"intervals": _intervals(1_000, {"kw": 1}, connections=2_000)}
    tracemalloc.start()
    faults = faults_of(validate, State, document)
    peak_bytes = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert list(faults) == [f"/intervals/0/loads/c{number}/kw" for number in range(1_000)]
    # Two million faults take a gigabyte and more.
    assert peak_bytes < 10 * 2**20


def test_faults_far_into_long_lists_are_all_found_in_their_places():
    intervals = _intervals(5, {"p_kw": 1})
    for position, name in ((1, "c7"), (4, "c299")):
        intervals[position]["loads"] = intervals[position]["loads"] | {name: {"p_kw": "1"}}
    assert list(faults_of(validate, State, {"intervals": intervals})) == [
        "/intervals/1/loads/c7/p_kw",
        "/intervals/4/loads/c299/p_kw",
    ]
    lines = [line(node, node + 1, r_ohm=-1 if node in (200, 999) else 1) for node in range(1_000)]
    faults = faults_of(validate, Feeder, three_node(20)[0] | {"lines": lines})
    assert list(faults) == ["/lines/200/r_ohm", "/lines/999/r_ohm"]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_more_lists_than_any_document_has_are_refused_but_brackets_in_text_do_not_count(encoding):
    lists = "[" + "[]," * 2_100_000 + "0]"
    assert "2,100,000 objects and lists" in faults_of(read_json, lists.encode(encoding))[""]
    quoted = ['"' + lists, "\\", []]
    assert read_json(json.dumps(quoted).encode(encoding)) == quoted


def test_a_repeated_key_is_refused_though_a_repeat_hides_a_thousand_others():
    raw = b'{"a": [' + b'{"b": 1, "b": 2},' * 1_000 + b'0], "a": 1}'
    assert "duplicate key" in faults_of(read_json, raw)[""]


def test_warnings():
    feeder = three_node(20)[0]
    assert read_feeder(feeder)[1] == []
    doubtful = read_feeder(feeder | {"nominal_phase_voltage_v": 400, "model": "unbalanced"})[1]
    assert ["230.9" in doubtful[0].detail, "r0_ohm" in doubtful[1].detail] == [True, True]


_EXTREME = st.sampled_from([0, 1e-300, 1e-9, 1e-3, 0.1, 7, 1e4, 1e6])
_SIGNED = st.one_of(_EXTREME, _EXTREME.map(lambda size: -size))


@settings(max_examples=150, deadline=None, derandomize=True, database=None)
@given(
    st.sampled_from(["single_phase", "unbalanced"]),
    st.sampled_from(["max_total", "equal"]),
    st.sampled_from([0.001, 20, 1e6]),
    st.lists(st.tuples(_EXTREME, _SIGNED, _SIGNED, _SIGNED, _EXTREME), min_size=2, max_size=2),
)
def test_any_accepted_numbers_give_a_result_that_tells_the_truth(model, policy, rating_kva, rows):
    feeder, interval = three_node(rating_kva)
    feeder["model"] = model
    for index, (r_ohm, x_ohm, p_kw, q_kvar, firm_kw) in enumerate(rows):
        feeder["lines"][index] |= {"r_ohm": r_ohm, "x_ohm": x_ohm}
        feeder["connections"][index]["export_firm_kw"] = firm_kw
        interval["loads"][f"p{index + 1}"] = {"p_kw": p_kw, "q_kvar": q_kvar}
    result = compute(feeder, interval, policy=policy)
    json.dumps(result, allow_nan=False)
    assert not any("raised" in each["reason"] for each in result["fallbacks"])
    if result["status"] in ("ok", "firm_reduced"):
        certificate = result["certificate"]
        assert certificate["safe"]
        assert 0.8999 < certificate["voltage_min_pu"] <= certificate["voltage_max_pu"] < 1.1001
