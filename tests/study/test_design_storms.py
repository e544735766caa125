"""Design storms from a study file, against models that were edited by hand."""

from datetime import datetime

import numpy as np
import pytest

import uqlib
from uqlib.study.builtin import load_study
from uqlib.swmm.export import export_model
from uqlib.swmm.model import Model
from uqlib.swmm.rain import rain_by_gage
from uqlib.swmm.simulator import SwmmSimulator

RAIN = "Storm 0:10 20\nStorm 0:20 60\nStorm 0:30 30\nStorm 0:40 0"
GAGE = "G1 INTENSITY 0:10 1.0 TIMESERIES Storm"
JUMPS = 0.03  # the kinematic wave in round pipes turns the least rounding into so much
FAR_OFF = "time,mm/h\n2085-02-03 04:00,20\n2085-02-03 04:10,60\n"
DESIGN = '\n[[events]]\nname = "design"\nuse = "prediction"\n'
WINDOW = (
    "start = 2020-06-01T00:00:00\nscore_from = 2020-06-01T00:10:00\nend = 2020-06-01T03:00:00\n"
)


def design(project, keys, changes=None):
    return load_study(project.study(changes, DESIGN + keys)).events["design"]


def by_hand(project, like, changes):
    model = Model.from_text(edited(project.model_text, changes), "by_hand.inp")
    return SwmmSimulator(model, [], like.gauges)({})["outlet"].to_numpy()


@pytest.mark.parametrize(
    ("changes", "file"),
    [
        ({}, ""),
        ({RAIN: 'Storm FILE "rain.dat"'}, RAIN.replace("Storm ", "")),
        (
            {GAGE: 'G1 INTENSITY 0:10 1.0 FILE "rain.dat" A MM'},
            "A 2020 6 1 0 10 20\nA 2020 6 1 0 20 60\nA 2020 6 1 0 30 30\n",
        ),
    ],
    ids=["inline", "series file", "rain file"],
)
def test_a_rain_factor_is_the_doubled_storm_and_is_exported(
    project, tmp_path, plain_run, changes, file
):
    text = project.model_text
    for old, new in changes.items():
        text = text.replace(old, new)
    project.write("net.inp", text)
    project.write("rain.dat", file)
    simulator = design(project, "rain_factor = 2").simulator
    before = project.snapshot()
    doubled = by_hand(project, simulator, {RAIN: "Storm 0:10 40\nStorm 0:20 120\nStorm 0:30 60"})
    np.testing.assert_allclose(simulator({})["outlet"], doubled, JUMPS)
    export = export_model(simulator, {}, tmp_path / "design.inp")
    np.testing.assert_array_equal(plain_run(tmp_path / "design.inp"), simulator({})["outlet"])
    assert "All rain is multiplied by 2." in export.edits and project.snapshot() == before


def test_a_rain_factor_acts_on_a_weather_services_file(project):
    project.write("nws.dat", "HPD31000001HPCPHI20200600010020100 00100  0200 00050  \n")
    gage = 'G1 VOLUME 1:00 1.0 FILE "nws.dat" 310000 IN'
    project.write("net.inp", project.model_text.replace(GAGE, gage))
    events = load_study(project.study(more=DESIGN + "rain_factor = 0.5")).events
    given, half = (rain_by_gage(event.simulator.model).sum().item() for event in events.values())
    assert given == pytest.approx(1.5 * 25.4) and half == pytest.approx(given / 2)


def test_an_event_borrows_anothers_model_window_and_rain(project):
    project.write("other.inp", project.model_text.replace("0:20 60", "0:20 30"))
    more = f'{DESIGN}like = "June"\nrain_factor = 2\n'
    more += '[[events]]\nname = "future"\nuse = "prediction"\nlike = "design"\nrain_factor = 1.5\n'
    window = WINDOW.replace("T03", "T02")
    events = load_study(project.study({'"June"\n': f'"June"\nmodel = "other.inp"\n{window}'}, more))
    june, _, future = events.events.values()
    assert (future.window.first, future.simulator.end) == (
        june.window.first,
        datetime(2020, 6, 1, 2),
    )
    assert rain_by_gage(future.simulator.model).sum().item() == pytest.approx(3 * 80 / 6)
    assert not future.measured


@pytest.mark.parametrize(
    ("text", "keys"),
    [
        ("time,rain [mm/h]\n2020-06-01 00:10,12\n2020-06-01 00:15,48\n2020-06-01 00:20,24", ""),
        ("time,mm\n2020-06-01 00:15,1\n2020-06-01 00:20,4\n2020-06-01 00:25,2", 'stamp = "end"'),
        ("time,rain [mm/h]\n1999-01-01 12:00,12\n1999-01-01 12:05,48\n1999-01-01 12:10,24", ""),
        ("time;Regen [l/(s*ha)]\n0:00;33,33333\n0:05;133,3333\n0:10;66,66667", ""),
        ("minutes,total (mm)\n0,0\n5,1\n10,5\n15,7", "cumulative = true"),
        ("time (h),rain (in)\n0,0.03937\n0.0833,0.15748\n0.1667,0.07874", ""),
        ("1\n4\n2", 'unit = "mm/5min", step = "5min"'),
        ("minutes,mm\n0,1\n5,4\n10,2\n60,0", 'interval = "5min"'),
    ],
)
def test_a_rain_file_in_any_form_is_the_storm_typed_into_the_model(project, text, keys):
    project.write("rain.csv", text + "\n")
    rain = ", ".join(filter(None, ['file = "rain.csv"', keys]))
    simulator = design(project, f"{WINDOW}rain = {{ {rain} }}").simulator
    typed = {RAIN: "Storm 0:10 12\nStorm 0:15 48\nStorm 0:20 24", "0:10 1.0": "0:05 1.0"}
    np.testing.assert_allclose(simulator({})["outlet"], by_hand(project, simulator, typed), JUMPS)
    assert [notice.code for notice in simulator.notices] == (
        ["rain_moved"] if "1999" in text else []
    )


def test_a_storm_far_from_the_models_dates_runs_there(project):
    project.write("rain.csv", FAR_OFF)
    simulator = design(project, 'rain = "rain.csv"').simulator
    assert simulator.start == datetime(2085, 2, 3, 4)
    assert simulator.end == datetime(2085, 2, 3, 10, 20)
    here = by_hand(project, simulator, {RAIN: "Storm 0:00 20\nStorm 0:10 60"})
    np.testing.assert_allclose(simulator({})["outlet"][: len(here)], here, JUMPS)


def with_inflow(project, kind, flows):
    """Let `flows`, one for each hour from the model's start, enter at J2."""
    if kind == "interface":
        head = (
            "SWMM5 Interface File\n\n3600\n1\nFLOW LPS\n1\nJ2\nNode Year Mon Day Hr Min Sec FLOW\n"
        )
        rows = [f"J2 2020 06 01 {hour:02} 00 00 {flow}\n" for hour, flow in enumerate(flows)]
        project.write("Up.txt", head + "".join(rows))
        more = "[FILES]\nUSE INFLOWS Up.txt\n"
    else:
        rows = [f"{hour}:00 {flow}\n" for hour, flow in enumerate(flows)]
        project.write("up.dat", "".join(rows))
        series = "Up FILE up.dat\n" if kind == "file" else "".join(f"Up {row}" for row in rows)
        more = f"[INFLOWS]\nJ2 FLOW Up\n[TIMESERIES]\n{series}"
    project.write("net.inp", project.model_text + more)


@pytest.mark.parametrize("kind", ["series", "file", "interface"])
def test_a_storm_falls_where_the_models_inflows_are_or_is_refused(project, kind):
    with_inflow(project, kind, [50] * 4)
    project.write("rain.csv", FAR_OFF)
    simulator = design(project, 'rain = "rain.csv"').simulator
    assert [notice.code for notice in simulator.notices] == ["rain_moved"]
    assert simulator({})["outlet"]["2020-06-01 02:50"] == pytest.approx(50, abs=2)
    for keys, text in [
        ("start = 2085-02-03T00:00:00", FAR_OFF),
        ("", "minutes,mm/h\n0,5\n120,5\n240,30\n360,5\n"),
    ]:
        project.write("rain.csv", text)
        with pytest.raises(uqlib.InputError, match="do not last through the storm: Up"):
            design(project, f'rain = "rain.csv"\n{keys}')


@pytest.mark.parametrize("kind", ["series", "file", "interface"])
def test_the_study_must_say_what_becomes_of_an_inflow_that_varies(project, kind):
    with_inflow(project, kind, [0, 450, 0, 0])
    tripled = design(project, "rain_factor = 3\ninflow_factor = 1").simulator({})["outlet"]
    with_inflow(project, kind, [0, 150, 0, 0])
    with pytest.raises(uqlib.InputError, match="vary in time.*Up.*inflow_factor = 1"):
        design(project, "rain_factor = 3")
    scaled = design(project, "rain_factor = 3\ninflow_factor = 3").simulator({})["outlet"]
    np.testing.assert_array_equal(scaled, tripled)


def test_a_rain_file_serves_some_gages_and_falls_whole(project):
    two = project.model_text.replace(GAGE, f"{GAGE}\n{GAGE.replace('G1', 'G2')}")
    project.write("net.inp", two.replace("Park G1", "Park G2"))
    project.write("rain.csv", "minutes,mm\n0,5\n120,5\n240,0\n360,10\n")
    keys = f'{WINDOW}rain_factor = 2\nrain = {{ file = "rain.csv", gages = "g2" }}'
    simulator = design(project, keys).simulator
    depths = rain_by_gage(simulator.model, end=simulator.end).sum().to_dict()
    assert depths == pytest.approx({"G1": 2 * 110 / 6, "G2": 2 * 20})


FROST = "[TEMPERATURE]\nTIMESERIES Air\n{}[TIMESERIES]\nAir 0:00 -9\nAir 99:00 -9\n[SNOWPACKS]\n"
FROST += "".join(
    f"Pack {on} 0.1 0.2 0 0.1 0 0 0\n" for on in ("PLOWABLE", "IMPERVIOUS", "PERVIOUS")
)
ON_SNOW = {"100 1.0 0": "100 1.0 0 Pack", "150 2.0 0": "150 2.0 0 Pack"}


@pytest.mark.parametrize(
    ("changes", "more", "dates"),
    [
        ({}, "[ADJUSTMENTS]\nRAINFALL" + " 0.6" * 12 + "\n", False),
        (ON_SNOW, FROST.format(""), False),
        (ON_SNOW, FROST.format("SNOWMELT 0.5 0.5 0.6 0 50 0\n"), False),
        ({}, "[OPTIONS]\nREPORT_START_DATE 06/01/2020\nREPORT_START_TIME 1:00\n", False),
        ({}, "", True),
    ],
    ids=["monthly factor", "frost", "frost with a threshold", "late report", "begins too early"],
)
def test_a_design_storm_falls_whole_and_as_rain(project, changes, more, dates):
    project.write("rain.csv", "minutes,mm/h\n0,20\n10,60\n20,30\n")
    keys = f'{WINDOW}rain = "rain.csv"'
    expected = design(project, keys).to_run().run({}).statistics["gauge", "volume"].values
    project.write("net.inp", edited(project.model_text, changes) + more)
    if dates:
        rows = "2020-05-31 23:50,20\n2020-06-01 00:00,60\n2020-06-01 00:10,30\n"
        project.write("rain.csv", f"time,mm/h\n{rows}")
    simulator = design(project, keys).to_run()
    assert simulator.run({}).statistics["gauge", "volume"].values == pytest.approx(expected, 0.01)
    assert simulator.rain().sum() == pytest.approx(110 / 6)


def edited(text, changes):
    for old, new in changes.items():
        assert old in text
        text = text.replace(old, new)
    return text


NARROW = {"C2 CIRCULAR 1.2": "C2 CIRCULAR 0.3"}
RDII = "[HYDROGRAPHS]\nU G1\nU ALL LONG {} 2\n[RDII]\nJ1 U {}\n"
POND = {"J2 11 3": "[STORAGE]\nJ2 11 3 0 FUNCTIONAL 0 0 900", "C2 CIRCULAR 1.2": "C2 CIRCULAR 0.2"}
RIVER = {"J1 12 3": "J1 50 3", "J1 J2 200": "J1 J2 5000", "C1 CIRCULAR 1 0": "C1 RECT_OPEN 3 0.5"}


@pytest.mark.slow
@pytest.mark.parametrize("routing", ["STEADY", "KINWAVE", "DYNWAVE"])
@pytest.mark.parametrize(
    ("changes", "more"),
    [
        (NARROW, RDII.format("0.25 12", 300)),
        (NARROW, RDII.format("0.3 40", 500)),
        (POND, ""),
        (RIVER, ""),
        (NARROW | {"END_TIME 03:00": "END_TIME 00:20"}, ""),
    ],
    ids=["slow inflow", "behind a first peak", "pond", "river", "ends in the rain"],
)
def test_a_design_storm_runs_until_its_flow_has_receded(project, routing, changes, more):
    text = edited(project.model_text, changes | {"KINWAVE": routing}) + more
    doubled = edited(text, {RAIN: "Storm 0:10 40\nStorm 0:20 120\nStorm 0:30 60"})
    project.write("net.inp", text + "[TIMESERIES]\nStorm 9:00 90\nStorm 9:10 90\n")  # another storm
    simulator = design(project, "rain_factor = 2").to_run()
    model = Model.from_text(doubled, "by_hand.inp")
    at_length = SwmmSimulator(
        model, [], simulator.gauges, end=datetime(2020, 6, 8)
    ).with_statistics()
    found, expected = simulator.run({}).statistics, at_length.run({}).statistics
    for key, share in [(("node", "flood_volume"), 0.01), (("gauge", "peak"), 0.01)]:
        assert found[key].values == pytest.approx(expected[key].values, rel=share, abs=0.01)
    volumes = [one["gauge", "volume"].values[0] for one in (found, expected)]
    assert 0.8 * volumes[1] < volumes[0] < 1.001 * volumes[1]
    assert simulator.end < datetime(2020, 6, 7)


def test_sewage_and_a_tide_do_not_keep_a_storm_going(project):
    changes = {"KINWAVE": "DYNWAVE", "Out 10 FREE": "Out 10 TIDAL Sea NO"}
    more = "[CURVES]\nSea TIDAL 0 10 6 11.5 12 10 18 11.5 24 10\n[DWF]\nJ1 FLOW 40\n"
    project.write("net.inp", edited(project.model_text, changes) + more)
    assert design(project, "rain_factor = 2").simulator.end <= datetime(2020, 6, 1, 12)


@pytest.mark.parametrize("option", ["", "REPORT_START_DATE 06/02/2020", "REPORT_START_TIME 9:00"])
def test_the_warm_up_counts_neither_here_nor_in_the_exported_model(project, plain_run, option):
    changes = NARROW | {"END_DATE 06/01": f"{option}\nEND_DATE 06/02"}
    later = "[TIMESERIES]\nStorm 24:10 1\nStorm 24:20 0\n"
    project.write("net.inp", edited(project.model_text, changes) + later + "[REPORT]\nLINKS ALL\n")
    event = design(project, "rain_factor = 2\nscore_from = 2020-06-02T00:00:00")
    assert event.simulator.run({}).totals["flooding"] > 100
    assert not event.to_run().run({}).statistics["node", "flood_volume"].values.any()
    export_model(event.to_run(), {}, project.folder / "design.inp")
    plain_run(project.folder / "design.inp")
    assert "No nodes were flooded" in (project.folder.parent / "plain.rpt").read_text("latin-1")


@pytest.mark.parametrize(
    ("keys", "text", "message"),
    [
        ('like = "Jun"', "", "Did you mean 'June'"),
        ('like = "design"', "", "circle"),
        ("rain_factor = -1", "", "between 0 and 100"),
        ('rain_factor = "2"', "", "must be a number"),
        ("storm_effects = 0", "", "true or false"),
        ('rain = "r.csv"', "minutes,rain\n0,1\n5,3\n10,2", "names no unit"),
        ('rain = "r.csv"', "minutes,l/s\n0,1\n5,3\n10,2", "cannot be in 'l/s'"),
        ('rain = "r.csv"', "minutes,mm\n0,1\n5,3\n10,4", "cumulative = true"),
        ('rain = "r.csv"', "minutes,mm/h\n0,1\n5,3\n30,2", 'interval = "5min"'),
        ('rain = "r.csv"', "minutes,mm/h\n0,1\n5,\n10,2", "no value at"),
        ('rain = "r.csv"', "minutes,mm/h\n0,1\n5,-3\n10,2", "negative rain"),
        ('rain = { file = "r.csv", gages = "G" }', "minutes,mm/h\n0,1\n5,3", "Did you mean 'G1'"),
        ('rain = ["r.csv", "r.csv"]', "minutes,mm/h\n0,1\n5,3", "'gages' of its own"),
    ],
)
def test_a_storm_that_cannot_be_made_is_refused_with_the_fix(project, keys, text, message):
    project.write("r.csv", text + "\n")
    with pytest.raises(uqlib.InputError, match=f"event 'design'.*{message}"):
        design(project, keys)


def test_another_simulator_can_borrow_but_has_no_rain(project):
    assert (
        load_study(project.decay_study(more=DESIGN + 'like = "trial"')).events["design"].simulator
    )
    with pytest.raises(uqlib.InputError, match="'rain_factor' needs a SWMM model"):
        load_study(project.decay_study(more=DESIGN + "rain_factor = 2"))
