"""What real OpenDSS scripts hold, each in a small circuit of our own."""

import math
import random

import pytest

from gridlace.importers.report import RefusedError
from tests.importers.importing import by_id, imported, imported_all, loads_of, results_of, volts_of
from tests.importers.original import Original, largest_gap_pu

SOURCE = "new circuit.elm bus1=mv basekv=11 pu=1.02 mvasc3=20 mvasc1=15\n"
TRANSFORMER = (
    "new transformer.tx buses=[mv lv] conns=[delta wye] kvs=[11 0.416] kvas=[200 200] "
    "xhl=4 %loadloss=1.2\n"
)
STREET = """
new linecode.cable nphases=3 r1=0.32 x1=0.08 r0=1.1 x0=0.3 c1=0 c0=0 units=km normamps=180
new line.main bus1=lv bus2=mid linecode=cable length=120 units=m
new line.tail bus1=mid bus2=end linecode=cable length=0.08
new load.h1 bus1=mid.1 phases=1 kv=0.23 kw=6 kvar=2
new load.h2 bus1=end.2 phases=1 kv=0.23 kw=9 kvar=1
"""
CIRCUIT = SOURCE + TRANSFORMER + STREET
FOUR_WIRE = """
new linecode.four nphases=4 units=km normamps=200 cmatrix=[0|0 0|0 0 0|0 0 0 0]
~ rmatrix=[.45|.05 .45|.05 .05 .45|.05 .05 .05 .6] xmatrix=[.8|.7 .8|.66 .7 .8|.64 .66 .7 .8]
new line.main bus1=lv.1.2.3.4 bus2=mid.1.2.3.4 linecode=four length=0.2
new load.h1 bus1=mid.1.4 phases=1 kv=0.23 kw=12 kvar=2
new reactor.rod bus1=mid.4 phases=1 r=8 x=0
"""
STAR_ON_NEUTRAL = TRANSFORMER.replace("[mv lv]", "[mv lv.1.2.3.4]")


def assert_same_voltages(master, **options):
    found = imported(master, **options)
    theirs_v = Original(master).solve().volts(4 if "linecode=four" in master.read_text() else 0)
    assert largest_gap_pu(found, volts_of(found), theirs_v) < 5e-5
    # Under load, a load above the transformer draws more current, for which there is a margin.
    margin_pu = found.feeder["source"]["voltage_error_pu"] if "mill" in master.read_text() else 0
    assert found.difference_pu < 5e-5 + margin_pu
    return found


SAME_VOLTAGES = {
    "lengths in other units": CIRCUIT + "edit line.main length=400 units=ft",
    "a switch that overrides length": CIRCUIT + "edit line.main switch=yes",
    "taps on both windings": CIRCUIT + "edit transformer.tx taps=[1.025 0.98]",
    "the low-voltage winding first": CIRCUIT
    + "edit transformer.tx buses=[lv mv] conns=[wye delta] kvs=[0.416 11] taps=[1 1.05]",
    "no-load current": CIRCUIT + "edit transformer.tx %imag=2 %noloadloss=0.4",
    "YNyn on a weak earth": CIRCUIT + "edit transformer.tx conns=[wye wye]",
    "parallel transformers": CIRCUIT + TRANSFORMER.replace(".tx", ".tx2").replace("200", "100"),
    "an MV line and an MV load": SOURCE
    + "new line.spur bus1=mv bus2=far r1=1 x1=2 r0=3 x0=5 length=4\n"
    + "new load.mill bus1=far kv=11 kw=700 kvar=200\n"
    + TRANSFORMER.replace("[mv", "[far")
    + STREET,
    "parallel lines": CIRCUIT + "new line.twin bus1=mid bus2=lv linecode=cable length=0.2",
    "a series reactor": CIRCUIT
    + "new reactor.choke bus1=end bus2=shed r=0.01 x=0.05\nnew load.h3 bus1=shed kv=0.4 kw=20",
    "two-phase and negative loads": CIRCUIT
    + "new load.h3 bus1=end.1.3 phases=2 kv=0.4 kw=-14 kvar=0",
    "loads below vminpu": CIRCUIT + "edit load.h2 kw=45 vminpu=0.99",
    "a load multiplier": CIRCUIT + "set loadmult=1.7",
    "an open conductor": CIRCUIT + "open line.tail 2 1",
    "abbreviations and positions": CIRCUIT + "n load.h3 1 end.3 0.23 4 0.9\nload.h3.kw=7",
    "a star earthed through a reactor": SOURCE
    + STAR_ON_NEUTRAL
    + FOUR_WIRE
    + "new reactor.star bus1=lv.4 phases=1 r=2 x=0.5",
    "a star earthed through rneut": SOURCE + STAR_ON_NEUTRAL + "~ wdg=2 rneut=3" + FOUR_WIRE,
    "a star earthed only along the street": SOURCE + STAR_ON_NEUTRAL + FOUR_WIRE,
    "a solid star, and a neutral earthed beside it": SOURCE
    + TRANSFORMER
    + FOUR_WIRE
    + "new reactor.star bus1=lv.4 phases=1 r=0.1 x=0",
    "a neutral that begins at earth": SOURCE
    + TRANSFORMER
    + FOUR_WIRE.replace("lv.1.2.3.4", "lv.1.2.3.0"),
    "three wires from an impedance-earthed star": SOURCE
    + STAR_ON_NEUTRAL
    + "~ wdg=2 rneut=0.2"
    + STREET,
}


@pytest.mark.parametrize("case", SAME_VOLTAGES)
def test_the_documents_give_the_scripts_voltages(script, case):
    assert_same_voltages(script(SAME_VOLTAGES[case]))


@pytest.mark.parametrize("seed", range(6))
def test_random_circuits_agree_under_loads_that_the_import_never_saw(script, seed):
    pick = random.Random(seed)
    text = SOURCE.replace("=20", f"={pick.uniform(15, 90)}") + TRANSFORMER + STREET
    text += f"edit transformer.tx taps=[{pick.uniform(0.95, 1.05)} 1]\n"
    for bus in range(8):
        above = pick.choice(["lv", "mid", *(f"b{each}" for each in range(bus))])
        ends = pick.sample([above, f"b{bus}"], 2)
        text += f"new line.l{bus} bus1={ends[0]} bus2={ends[1]} linecode=cable length=0.03\n"
        text += f"new load.c{bus} bus1=b{bus}.{pick.randint(1, 3)} phases=1 kv=0.23 kw=1 kvar=0\n"
    found = imported(script(text))
    added_kw = {f"c{bus}": pick.uniform(-15, 15) for bus in range(8)}
    text += "".join(f"edit load.{name} kw={1 + kw} kvar=0\n" for name, kw in added_kw.items())
    theirs_v = Original(script(text)).solve().volts()
    assert largest_gap_pu(found, volts_of(found, added_kw=added_kw), theirs_v) < 1e-5


def test_the_transformer_and_the_source_become_the_first_line(script):
    found = imported(script(CIRCUIT + "edit vsource.source r1=1 x1=4 r0=1 x0=4"))
    head, base_ohm, turns = found.feeder["lines"][0], 416**2 / 200e3, 11 / 0.416
    assert (head["r0_ohm"], head["x0_ohm"]) == pytest.approx((0.012 * base_ohm, 0.04 * base_ohm))
    assert head["r_ohm"] == pytest.approx(0.012 * base_ohm + 1 / turns**2)
    assert head["x_ohm"] == pytest.approx(0.04 * base_ohm + 4 / turns**2)
    assert head["ampacity_a"] == pytest.approx(200e3 / 416 / math.sqrt(3))
    assert found.feeder["source"]["rating_kva"] == 200
    # The customers' 230 V, and not the winding's 240 V, which would lift the ceiling to 264 V.
    assert found.feeder["nominal_phase_voltage_v"] == 230
    source_pu = found.state["intervals"][0]["source_voltage_pu"]
    assert source_pu == pytest.approx(1.02 * 416 / math.sqrt(3) / 230, abs=1e-6)
    assert found.feeder["source"]["voltage_pu"] == pytest.approx(1.0651, abs=1e-4)


def test_redirects_are_found_as_on_windows(script):
    script("1\n2\n", "Parts/Day Shape (1).CSV")
    shape = 'new loadshape.s npts=2 interval=12 mult=[file="day shape (1).csv"]\nload.h1.daily=s'
    script(STREET + shape, "Parts/Street.DSS")
    script("! K\xf6ln\r\n".encode("cp1252") + TRANSFORMER.encode(), "tx.dss")
    text = (
        SOURCE + "/* redirect gone\n*/\nvar @part=TX\nRedirect @part\nredirect .\\parts\\STREET.dss"
    )
    found = imported(script(text.encode("utf-16")))
    assert [loads_of(found, step)["h1"].real for step in (11, 23)] == pytest.approx([6, 12])


def test_nothing_is_opened_or_written(script, tmp_path, monkeypatch):
    noisy = """
    new loadshape.s npts=2 interval=12 mult=[2 4] act=dblsave
    ~ action=normalize
    new loadshape.t 2 12 [1 2] csvfile="" sngfile="" dblfile="" sngsave
    new generator.g bus1=end kv=0.4 kw=8 pf=1 daily=s debugtrace=yes
    new regcontrol.r transformer=tx winding=2 vreg=122 ptratio=2 debug=y
    batchedit regcontrol..* debugtrace=true
    new storage.pack bus1=mid kv=0.4 kwrated=1
    storage.pack.debugtrace=yes
    new monitor.m element=line.main
    ~ action=save
    new energymeter.e element=line.main action=zonedump
    set datapath=results demandinterval=true tracecontrol=yes recorder=yes log=yes querylog=yes
    solve mode=daily
    sh voltages
    Plot profile
    export currents currents.csv
    save circuit dir=saved
    dump
    doscmd echo done > ran.txt
    fileedit master.dss
    buscoords missing.csv
    """
    master = script(CIRCUIT + noisy)
    monkeypatch.chdir(tmp_path)
    found = imported(master)
    assert list(tmp_path.rglob("*")) == [master]
    assert '"show", "plot", "export", "save", "dump", "doscmd"' in str(found.report)
    assert [loads_of(found, step)["generator.g"] for step in (11, 23)] == pytest.approx([-4, -8])


@pytest.mark.parametrize("late", ["defaultbasefrequency", "basefreq"])
def test_a_frequency_set_after_the_circuit_holds_from_the_start(script, late):
    street = STREET.replace("units=km", "units=km basefreq=50")
    found = imported(script(f"{SOURCE}set {late}=50\n{TRANSFORMER}{street}"))
    theirs_v = Original(script(SOURCE + TRANSFORMER + street), hertz=50).solve().volts()
    assert largest_gap_pu(found, volts_of(found), theirs_v) < 1e-5
    assert "50 Hz from the start: master.dss, line 2" in str(found.report)


def test_no_frequency_is_left_over_from_the_previous_file(script):
    text = CIRCUIT.replace("units=km", "units=km basefreq=50")
    at_50_hz = imported(script("set defaultbasefrequency=50\n" + text))
    at_60_hz = imported(script(text))
    assert by_id(at_50_hz.feeder["lines"])["main"]["x_ohm"] == pytest.approx(0.12 * 0.08)
    assert by_id(at_60_hz.feeder["lines"])["main"]["x_ohm"] == pytest.approx(0.12 * 0.08 * 1.2)
    assert "given at 50 Hz are scaled to the circuit's 60 Hz" in str(at_60_hz.report)


@pytest.mark.parametrize(
    "link",
    [
        "line.link r1=0 x1=0 r0=0 x0=0 normamps=90",
        "line.link linecode=cable length=0 normamps=90",
        "reactor.link r=0 x=0 normamps=90",
    ],
)
def test_a_link_with_no_impedance(script, link):
    found = imported(script(f"{CIRCUIT}new {link} bus1=end bus2=shed\nload.h2.bus1=shed.2"))
    line = found.feeder["lines"][-1]
    assert (line["to_node"], line["ampacity_a"]) == ("shed", 90)
    assert abs(complex(line["r_ohm"], line["x_ohm"])) < 1e-6
    assert found.difference_pu < 1e-5


@pytest.mark.parametrize(
    "cut",
    [
        "open line.tail 1",
        "disable line.tail",
        "line.tail.enabled=no",
        "new fuse.f monitoredobj=line.tail\nopen line.tail 1",
        "new swtcontrol.s switchedobj=line.tail switchedterm=1 state=open",
        "new swtcontrol.s switchedobj=line.tail switchedterm=1 action=open delay=0",
    ],
)
def test_a_load_that_is_cut_off_is_named(script, cut):
    found = imported(script(CIRCUIT + cut))
    assert list(by_id(found.feeder["connections"])) == ["h1"]
    assert 'no source reaches them: "h2"' in str(found.report)


def test_the_default_400_a_is_kept_with_a_warning_or_replaced(script):
    master = script(CIRCUIT + "new line.bare bus1=end bus2=shed r1=1 x1=0.1 length=0.1")
    found = imported(master)
    assert by_id(found.feeder["lines"])["bare"]["ampacity_a"] == 400
    assert 'give --ampacity-a: "line.bare"' in str(found.report)
    lines = by_id(imported(master, ampacity_a=95).feeder["lines"])
    assert (lines["bare"]["ampacity_a"], lines["main"]["ampacity_a"]) == (95, 180)


def test_shapes_pv_and_storage_become_a_day(script):
    day = """
    new loadshape.home npts=4 interval=6 mult=[1 2 3 4] qmult=[1 1 0 0]
    new loadshape.sun npts=48 minterval=30 mult=[{sun}]
    new loadshape.grid npts=2 interval=12 mult=[1 0.98]
    load.h1.yearly=home
    vsource.source.daily=grid
    new pvsystem.roof bus1=end.2 phases=1 kv=0.23 pmpp=10 kva=8 pf=1 daily=sun
    new storage.pack bus1=end.3 phases=1 kv=0.23 kwrated=4 kva=4 kwhrated=10 %stored=100
    ~ %reserve=20 %effdischarge=100 %idlingkw=0 state=discharging dispmode=external
    """.format(sun=" ".join(["0"] * 20 + ["0.5", "1"] + ["0"] * 26))
    found = imported(script(CIRCUIT + day), {"timezone": "Australia/Brisbane"})
    intervals = found.state["intervals"]
    assert [len(intervals), intervals[0]["duration_s"]] == [48, 1800]
    assert intervals[0]["start"] == "2030-05-31T14:00:00Z"
    assert loads_of(found, 35)["h1"] == pytest.approx(18)
    # The inverter clips the second at its 8 kVA.
    assert [loads_of(found, at)["h2"].real for at in (19, 20, 21)] == pytest.approx([9, 4, 1])
    # Eight usable kWh last two hours.
    assert [loads_of(found, at)["storage.pack"].real for at in (3, 4)] == pytest.approx([-4, 0])
    ratio = intervals[47]["source_voltage_pu"] / intervals[23]["source_voltage_pu"]
    assert ratio == pytest.approx(0.98, abs=1e-5)
    assert found.difference_pu < 1e-5


def test_longer_intervals_cover_every_step_within_them(script):
    master = script(CIRCUIT + "new loadshape.s npts=3 minterval=5 mult=[1 1 4]\nload.h1.daily=s")
    intervals = imported(master, {"interval_s": 900}).state["intervals"]
    assert len(intervals) == 96
    assert intervals[0]["loads"]["h1"] == pytest.approx({"p_kw": 12, "q_kvar": 4, "p_error_kw": 12})
    assert (
        "multiple of the model's step" in imported_all(master, {"interval_s": 400}).refusals["elm"]
    )


def test_a_yearly_shape_gives_the_chosen_day(script):
    values = " ".join(str(hour // 24 + 1) for hour in range(8760))
    shape = f"new loadshape.s npts=8760 interval=1 mult=[{values}]\n"
    found = imported(script(CIRCUIT + shape + "edit load.h1 kw=0.01 yearly=s"))
    assert [loads_of(found, at)["h1"].real for at in (0, 23)] == pytest.approx([1.52, 1.52])


def test_no_transformer_needs_a_rating(script):
    master = script("new circuit.elm bus1=lv basekv=0.4 mvasc3=3 mvasc1=2.5" + STREET)
    assert "--rating-kva" in imported_all(master).refusals["elm"]
    assert "if it is in VA, write 250 kVA" in imported_all(master, rating_kva=250e3).refusals["elm"]
    assert assert_same_voltages(master, rating_kva=250).feeder["source"]["rating_kva"] == 250


def test_a_single_phase_source(script):
    text = """new circuit.elm bus1=lv.2 phases=1 basekv=0.24 r1=0.02 x1=0.05 r0=0.02 x0=0.05
    new line.main bus1=lv.2 bus2=end.2 phases=1 r1=0.1 x1=0.03 r0=0.1 x0=0.03
    new load.h1 bus1=end.2 phases=1 kv=0.23 kw=9"""
    assert assert_same_voltages(script(text), rating_kva=50).feeder["lines"][0]["conductors"] == "b"


def test_a_base_case_with_no_solution_is_checked_at_less_load(script):
    found = imported(script(CIRCUIT + "edit load.h2 kw=150 kvar=0"))
    assert loads_of(found)["h2"] == pytest.approx(150)
    assert "no power flow solution" in str(found.report)
    assert found.difference_pu < 1e-5


def test_feeders_that_share_a_weak_supply_leave_room_for_each_other(script):
    second = (TRANSFORMER + STREET.partition("normamps=180")[2]).replace(".tx", ".tx2")
    for name in ("lv", "mid", "end", "main", "tail", "load.h1", "load.h2"):
        second = second.replace(name, name + "_2")
    weak = "edit vsource.source r1=6 x1=4 r0=6 x0=4 pu=1\nbatchedit load..* phases=3 kv=0.4\n"
    for load, bus in (("h1", "mid"), ("h2", "end"), ("h1_2", "mid_2"), ("h2_2", "end_2")):
        weak += f"load.{load}.bus1={bus}\n"
    text = CIRCUIT + second + weak

    def highest_v(**options):
        outcome = imported_all(script(text), voltage_max_pu=1.08, **options)
        assert [each.name for each in outcome.feeders] == ["transformer.tx", "transformer.tx2"]
        original = Original(script(text))
        for found in outcome.feeders:
            assert found.difference_pu < 2e-5
            for envelope in next(results_of(found)).envelopes:
                kw = loads_of(found)[envelope.connection] - envelope.export_kw
                original.dss(f"edit load.{envelope.connection} kw={kw.real} kvar={kw.imag}")
        return max(volts for (bus, _), volts in original.solve().volts().items() if bus != "mv")

    assert highest_v() <= 1.08 * 400 / math.sqrt(3) < highest_v(source_error_pu=0) - 0.1


def test_a_load_above_the_transformer_draws_more_as_the_feeder_does(script):
    text = SAME_VOLTAGES["an MV line and an MV load"].replace("kw=700", "kw=1000")
    text += "edit load.h1 bus1=lv phases=3 kv=0.4\ndisable load.h2\n"

    def lowest_v(**options):
        (result,) = results_of(imported(script(text), voltage_min_pu=0.96, **options))
        original = Original(script(text))
        original.dss(f"edit load.h1 kw={6 + result.import_total_kw} kvar=2")
        return min(original.solve().volts().values())

    assert lowest_v(source_error_pu=0) + 0.05 < 0.96 * 400 / math.sqrt(3) <= lowest_v()


def test_matrices_outrank_earlier_sequence_values_of_zero(script):
    matrices = "rmatrix=[1|0 1|0 0 1] xmatrix=[1|0 1|0 0 1]"
    text = f"new linecode.m r1=0 x1=0 r0=0 x0=0\n~ {matrices}\n"
    text += "new line.drop bus1=end bus2=shed linecode=m length=0.1"
    assert imported(script(CIRCUIT + text)).feeder["lines"][-1]["r_ohm"] == pytest.approx(0.1)


@pytest.mark.parametrize(
    ("addition", "remark"),
    [
        ("load.h1.model=2", 'follows the voltage: "load.h1"'),
        ("new capacitor.bank bus1=end kv=0.4 kvar=15", 'fixed loads: "capacitor.bank"'),
        ("new fuse.f monitoredobj=line.main", 'limit nothing: "fuse.f"'),
    ],
)
def test_an_approximation_says_how(script, addition, remark):
    found = imported(script(CIRCUIT + addition))
    assert remark in str(found.report)
    error_pu = found.state["intervals"][0].get("source_voltage_error_pu", 0)
    # A change at the source arrives up to 15 % larger or smaller at a constant-power load.
    assert error_pu == pytest.approx(found.difference_pu, rel=0.15, abs=1e-5)
    assert found.difference_pu < 2e-3


@pytest.mark.parametrize(
    ("addition", "cause"),
    [
        ("vsource.source.sequence=negative", 'sequence is not positive: "vsource.source"'),
        ("new load.d bus1=end.1.2.3 phases=2 conn=delta kv=0.4", 'open-delta.*"load.d"'),
        ("new generator.g bus1=end kv=0.4 model=3", 'hold their voltage: "generator.g"'),
        ("new isource.i bus1=end amps=5", 'current sources: "isource.i"'),
        ("new line.x bus1=mid.1 bus2=end.2 phases=1", "join different phases|two wires of one"),
        ("new generator.g bus1=end usermodel=any.dll", "line 9: .* program library"),
        ("redirect gone.dss", 'master.dss, line 9: there is no "gone.dss"'),
        ("redirect MASTER.dss", "redirects to itself"),
        ("new line.x bus1=a bus2=b linecode=gone", 'line 9: OpenDSS says: .*"gone"'),
        ("new line.x colour=red", 'line has no property "colour"'),
        ("reduce", "Save Circuit"),
        ("clear", "no New Circuit"),
    ],
)
def test_a_refusal_names_its_cause(script, addition, cause):
    with pytest.raises(RefusedError, match=cause):
        imported(script(CIRCUIT + addition))


@pytest.mark.parametrize(
    ("addition", "cause"),
    [
        ("new line.ring bus1=end bus2=lv linecode=cable", "closes a loop through nodes"),
        (TRANSFORMER.replace(".tx", ".tx2").replace("lv", "end"), "fed from several places"),
        (TRANSFORMER.replace(".tx", ".tx2") + "~ taps=[1.05 1]", "different ratios or taps"),
        (
            "edit transformer.tx conns=[delta delta]\nbatchedit load..* kw=0 kvar=0",
            "no earthed star point",
        ),
    ],
)
def test_a_feeder_that_cannot_be_represented_is_refused(script, addition, cause):
    outcome = imported_all(script(CIRCUIT + addition))
    assert not outcome.feeders
    assert cause in outcome.refusals["elm"]
