"""Rain as it is delivered, its gaps and its silent gages. All of it is synthetic."""

import re
import tomllib

import numpy as np
import pandas as pd
import pytest
import tomlkit

import uqlib
from uqlib.runs.runner import Request, run_batches
from uqlib.runs.store import RunStore
from uqlib.screening.rain import NO_RAIN
from uqlib.study.builtin import load_study
from uqlib.study.definition.entries import Entries
from uqlib.study.definition.rain import with_studys_rain
from uqlib.study.design import screen_survey
from uqlib.study.stage import Stage
from uqlib.study.survey import screen
from uqlib.swmm.export import export_model
from uqlib.swmm.model import Model
from uqlib.swmm.rain import is_within, rain_by_gage
from uqlib.swmm.simulator import Gauge, SwmmSimulator

GAGE = "G1 INTENSITY 0:10 1.0 TIMESERIES Storm"
STEP = pd.Timedelta(minutes=5)
TIMES = pd.date_range("2020-06-01", "2020-06-13", freq=STEP, inclusive="left", name="time")
STORMS = ("2020-06-02 03:00", "2020-06-05 20:00", "2020-06-08 09:00", "2020-06-11 14:00")


def counts(seed=0):
    """Tips of 0.2 mm in each step: four storms of six hours."""
    tips = pd.Series(0, TIMES, name="rain")
    rng = np.random.default_rng(seed)
    for start in STORMS:
        tips[pd.date_range(start, periods=72, freq=STEP)] = rng.poisson(1.2, 72)
    return tips


COUNTS = counts()
DEPTHS = (0.2 * COUNTS).round(1)
TIPS = TIMES.repeat(COUNTS) + pd.to_timedelta(
    np.random.default_rng(1).integers(1, 300, COUNTS.sum()), "s"
)
TIPS = TIPS.sort_values()
AT_END = TIMES + STEP


@pytest.fixture
def folder(project):
    """With a model of twelve days."""
    text = project.model_text.replace("END_DATE 06/01", "END_DATE 06/13")
    text = text.replace("END_TIME 03", "END_TIME 00").replace("_STEP 00:01", "_STEP 00:05")
    project.model_text = text.replace("ROUTING_STEP 30", "ROUTING_STEP 300")
    project.write("net.inp", project.model_text)
    return project.folder


def under(folder, **keys):
    model = Model.read(folder / "net.inp", needs_rain=False)
    return with_studys_rain(Entries(keys, "study.toml", folder, []), model)


def fallen(model):
    return rain_by_gage(model, STEP)


MM = {"unit": "mm"}
TIP = {"unit": "mm", "tip": 0.2}
FORMS = {
    "depths": (DEPTHS, MM),
    "depths at the end": (DEPTHS.set_axis(AT_END), MM | {"stamp": "end"}),
    "wet steps": (DEPTHS[DEPTHS > 0], MM),
    "intensities": (12 * DEPTHS.rename("rain (mm/h)"), {}),
    "inches": (DEPTHS / 25.4, {"unit": "in"}),
    "tips": (pd.Series(0.2, TIPS), MM),
    "tips in steps": (pd.Series(0.2, TIPS), MM | {"interval": "5min"}),
    "times": (pd.DataFrame(index=TIPS), TIP),
    "counts": (COUNTS, TIP),
    "running count of tips": (pd.Series(np.arange(len(TIPS)) + 1, TIPS), TIP),
    "running total": ((DEPTHS.cumsum() + 523).set_axis(AT_END), MM),
    "daily total": (DEPTHS.groupby(TIMES.date).cumsum().set_axis(AT_END), MM),
    "counter that wraps": ((COUNTS.cumsum() % 100).set_axis(AT_END), TIP),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_of_a_record_is_the_same_rain(folder, form):
    table, keys = FORMS[form]
    table.to_csv(folder / "rain.csv")
    model = under(folder, rain={"file": "rain.csv", **keys})
    lost_in_wraps = 3 if "wraps" in form else 0
    assert (np.abs(fallen(model)["G1"] - DEPTHS) > 1e-6).sum() <= lost_in_wraps
    assert not [gap for gap in model.rain_gaps if gap[1] > TIMES[1] and gap[0] < TIMES[-1]]


@pytest.mark.parametrize(
    ("table", "keys", "message"),
    [
        (pd.DataFrame(index=TIPS), MM, "times of tips, but not their depth. Add tip = 0.2"),
        (COUNTS, {}, "If it counts tips, add tip"),
        (DEPTHS, TIP, "Leave out tip"),
        (DEPTHS.cumsum(), MM | {"cumulative": False}, "more than has ever fallen"),
        (DEPTHS.mask(STORMS[1] == TIMES, 888), MM, "ever fallen; its most is at 2020-06-05 20:00"),
        (12 * DEPTHS[DEPTHS > 0], {"unit": "mm/h"}, 'interval = "5min"'),
        (pd.concat([DEPTHS, DEPTHS.iloc[-400:]]), MM, "twice"),
    ],
)
def test_a_record_in_doubt_is_refused_with_the_fix(folder, table, keys, message):
    table.to_csv(folder / "rain.csv")
    with pytest.raises(uqlib.InputError, match=f"rain.csv.*{message}"):
        under(folder, rain={"file": "rain.csv", **keys})


@pytest.mark.parametrize(
    ("file", "keys", "total"),
    [
        ("hobo/20200416_A03_PRCP.csv", TIP, 792 * 0.2),
        ("campbell/campbell_scientific_tao5.dat", {"column": "Rain_mm_Tot"}, 2713.402),
    ],
)
def test_real_exports_keep_their_total(folder, data, file, keys, total):
    model = under(folder, rain={"file": str(data / "gauges" / file), **keys})
    days = rain_by_gage(model, pd.Timedelta(days=1), pd.Timestamp("2014"), pd.Timestamp("2021"))
    assert days["G1"].sum() == pytest.approx(total)
    assert days["G1"].idxmax().year < 2021 and days["G1"]["2014-11-01"] == pytest.approx(
        0.73 * ("campbell" in file)  # a day's total is stamped at its end
    )


IS_OUT = (TIMES >= "2020-06-05 18:00") & (TIMES < "2020-06-06 06:00")
WITH_GAP = {
    "blank": DEPTHS.mask(IS_OUT),
    "code": DEPTHS.mask(IS_OUT, -9999),
    "no rows": DEPTHS[~IS_OUT],
    "running total": DEPTHS.cumsum().set_axis(AT_END)[~IS_OUT],
}


@pytest.mark.parametrize("form", WITH_GAP)
def test_a_gap_is_known_as_one(folder, form):
    WITH_GAP[form].to_csv(folder / "rain.csv")
    model = under(folder, rain={"file": "rain.csv", **MM})
    _, (start, end), _ = model.rain_gaps
    assert start == TIMES[IS_OUT][0] and end - TIMES[IS_OUT][-1] in (STEP, 2 * STEP)
    np.testing.assert_allclose(fallen(model)["G1"], DEPTHS.mask(IS_OUT, 0), atol=1e-6)


def two_gages(project, first, second):
    text = project.model_text.replace(GAGE, f"{GAGE}\n{GAGE.replace('G1', 'G2')}")
    project.write("net.inp", text.replace("Park G1", "Park G2"))
    pd.DataFrame({"G1": first, "G2": second}).to_csv(project.folder / "rain.csv")
    return [{"file": "rain.csv", "column": gage, "gages": gage, **MM} for gage in ("G1", "G2")]


OTHER = 0.2 * counts(seed=2)


@pytest.mark.parametrize("reading", [0, np.nan])
def test_a_gage_that_is_out_gets_its_neighbours_rain(project, folder, reading):
    model = under(folder, rain=two_gages(project, DEPTHS.mask(IS_OUT, reading), OTHER))
    expected = pd.DataFrame({"G1": DEPTHS.mask(IS_OUT, OTHER), "G2": OTHER})
    np.testing.assert_allclose(fallen(model), expected, atol=1e-6)
    (notice,) = model.notices
    assert notice.code == "rain_filled" and notice.message.count("G1 from 2020-06-0") == 1
    assert len(model.rain_gaps) == 2  # before the record, and after it


def test_the_storms_of_an_outage_are_named_so_that_the_report_can_blame_it(project, tmp_path):
    rain = two_gages(project, DEPTHS.mask(IS_OUT, 0), OTHER)
    out = TIMES[IS_OUT][0].normalize()
    storms = {"before": [TIMES[0], out - pd.Timedelta("1h")], "in": [out, TIMES[IS_OUT][-1]]}
    storms = {name: [end.to_pydatetime() for end in ends] for name, ends in storms.items()}
    event = {"name": "record", "start": storms["before"][0], "end": storms["in"][1]}
    study = tomllib.loads(project.study().read_text(encoding="utf-8"))
    study |= {"rain": rain, "events": [event | {"storms": storms}]}
    path = project.write("study.toml", tomlkit.dumps(study))
    stage, notices = Stage("01_data", {"study": path, "out": tmp_path / "out"}), []
    screen_survey(stage.study, stage.settings, stage.run.events, notices.append)
    assert [one.events for one in notices if one.code == "rain_filled"] == [("in",)]


@pytest.mark.parametrize(
    ("showers", "expected"),
    [
        ([(0, 45)], [45, 45]),
        ([(0, 40, 50)], [45, 40, 50]),
        ([(0, 10)], [0, 10]),
        ([(0, 0, 45)], [0, 0, 45]),  # a cell over one gage
        ([(0, 45), (30, 4)], [0, 45]),  # gages far apart
        ([(0, 45), (30, 24)], [45, 45]),
    ],
)
def test_a_gage_that_misses_one_cloudburst_is_filled_unless_showers_are_local(
    project, folder, showers, expected
):
    gages = [f"G{k + 1}" for k in range(len(expected))]
    rain = pd.DataFrame(dict.fromkeys(gages, DEPTHS))
    for day, depths in enumerate(showers, 3):
        rain.loc[f"2020-06-0{day} 15:00" : f"2020-06-0{day} 16:55"] = np.divide(depths, 24)
    rain.to_csv(folder / "rain.csv")
    text = project.model_text.replace(GAGE, "\n".join(GAGE.replace("G1", g) for g in gages))
    land = "".join(f"On{gage} {gage} Park 1 0 100 1 0\n" for gage in gages)
    project.write("net.inp", f"{text}[SUBCATCHMENTS]\n{land}")
    model = under(folder, rain=[{"file": "rain.csv", "column": g, "gages": g, **MM} for g in gages])
    assert fallen(model).loc["2020-06-03"].sum().tolist() == pytest.approx(expected)
    assert [one.code for one in model.notices] == ["rain_filled"] * (expected[0] > 0)


def test_a_local_shower_and_a_struck_fill_stay_as_measured(project, folder):
    shower = OTHER.mask((TIMES >= "2020-06-03 15:30") & (TIMES < "2020-06-03 17:30"), 0.4)
    model = under(folder, rain=two_gages(project, DEPTHS, shower))
    np.testing.assert_allclose(fallen(model)["G1"], DEPTHS, atol=1e-6)
    struck = under(folder, rain=two_gages(project, DEPTHS.mask(IS_OUT, 0), OTHER), fill_rain=[])
    np.testing.assert_allclose(fallen(struck)["G1"], DEPTHS.mask(IS_OUT, 0), atol=1e-6)


@pytest.mark.parametrize("form", ["depths", "tips"])
@pytest.mark.parametrize("since", ["2020-06-05 21:00", "2020-06-06", "2020-06-11"])
def test_downloads_that_follow_one_another_are_joined(folder, form, since):
    table, keys = FORMS[form]
    table[:"2020-06-05 23:59:59"].to_csv(folder / "a.csv")
    table[since:].to_csv(folder / "b.csv")
    model = under(folder, rain=[{"file": name, **keys} for name in ("b.csv", "a.csv")])
    is_lost = (TIMES >= "2020-06-06") & (since > TIMES)
    np.testing.assert_allclose(fallen(model)["G1"], DEPTHS.mask(is_lost, 0), atol=1e-6)
    assert is_within(model.rain_gaps, pd.DatetimeIndex(STORMS)).tolist() == [
        False,
        False,
        since == "2020-06-11",
        False,
    ]


def test_two_files_of_the_same_time_need_their_gages(folder):
    DEPTHS.to_csv(folder / "a.csv")
    DEPTHS["2020-06-03":].to_csv(folder / "b.csv")
    with pytest.raises(uqlib.InputError, match="a.csv and b.csv hold rain of the same time"):
        under(folder, rain=[{"file": name, **MM} for name in ("a.csv", "b.csv")])


def test_a_gage_that_is_meant_to_be_dry_stays_so(project, folder):
    rain, _ = two_gages(project, DEPTHS, OTHER)
    text = (folder / "net.inp").read_text().replace("Storm\n[SUB", "Dry\n[SUB")
    project.write("net.inp", text + "[TIMESERIES]\nDry 0:00 0\n")
    assert fallen(under(folder, rain=rain)).sum().tolist() == pytest.approx([DEPTHS.sum(), 0])


RAIN = {'model = "net.inp"': 'model = "net.inp"\nrain = { file = "rain.csv", unit = "mm" }'}
PREDICTION = '\n[[events]]\nname = "{}"\nuse = "prediction"\n{}\n'


def test_the_studys_rain_reaches_the_engine_and_the_export(project, folder, tmp_path, plain_run):
    project.write("net.inp", project.model_text.replace("TIMESERIES Storm", 'FILE "G:\\r" A MM'))
    pd.DataFrame(index=TIPS).to_csv(folder / "rain.csv")
    study = load_study(project.study(RAIN | {'unit = "mm"': 'unit = "mm", tip = 0.2'}))
    simulator = study.events["June"].simulator
    export_model(simulator, {}, tmp_path / "exported.inp")
    np.testing.assert_array_equal(plain_run(tmp_path / "exported.inp"), simulator({})["outlet"])
    report = (tmp_path / "plain.rpt").read_text("latin-1")
    total = re.search(r"Total Precipitation.* (\S+)\s", report)[1]
    assert float(total) == pytest.approx(DEPTHS.sum(), abs=0.001)


def test_a_prediction_over_a_gap_says_so(project, folder):
    WITH_GAP["blank"].to_csv(folder / "rain.csv")
    more = PREDICTION.format("all", "")
    more += PREDICTION.format("early", "end = 2020-06-04T00:00:00")
    events = load_study(project.study(RAIN, more)).events
    (notice,) = events["all"].simulator.notices
    assert "4% of 'all'" in notice.message and "2020-06-05 18:00 to 2020-06-06 06" in notice.message
    assert not events["early"].simulator.notices


def test_a_gages_bias_acts_on_its_own_rain_and_not_on_a_design_storm(project):
    project.write("gage.csv", "time,mm\n2020-06-01 00:10,6\n2020-06-01 00:20,4\n")
    project.write("t30.csv", "minutes,mm\n0,20\n10,15\n")
    changes = {
        "[parameters]": "[parameters]\nrain = { range = [0.5, 1.5], per_event = false }",
        '"June"\n': '"June"\nrain = "gage.csv"\n',
    }
    more = PREDICTION.format("like", 'like = "June"\nrain_factor = 2')
    more += PREDICTION.format("design", 'like = "June"\nrain = "t30.csv"')
    study = load_study(project.study(changes, more))
    for name, depth in {"June": 12, "like": 24, "design": 35}.items():
        values = study.arguments(name, pd.DataFrame({"rain": [1.2]})).iloc[0].to_dict()
        assert study.events[name].simulator(values)["~rain"].sum() / 12 == pytest.approx(depth)


def screened(project, path):
    """A study's screening, with measurements that the whole rain has made."""
    flow = SwmmSimulator(under(project.folder, rain=WHOLE), [], [Gauge("q", link="C2")])({})["q"]
    flow.to_csv(project.folder / "flow.csv")
    study = load_study(path)
    request = Request(next(iter(study.events.values())).simulator, pd.DataFrame(index=[0]))
    (batch,) = run_batches([request], RunStore(project.folder / "runs"), workers=1)
    return screen(study, dict.fromkeys(study.events, batch))


WHOLE = {"file": "whole.csv", **MM}


@pytest.mark.slow
def test_readings_that_depend_on_a_gap_are_left_out_and_listed(project, folder):
    DEPTHS.to_csv(folder / "whole.csv")
    WITH_GAP["no rows"].to_csv(folder / "rain.csv")
    screening = screened(project, project.study(RAIN))
    (s,) = screening.series
    unscored = pd.date_range("2020-06-05 18:05", "2020-06-07 06:00", freq=STEP)
    assert s.time[np.isnan(s.observed)].tolist() == unscored.tolist()
    assert screening.left_out["what"].tolist() == [
        "outlet from 2020-06-05 18:00 to 2020-06-07 06:00"
    ]
    assert screening.table["nse"].item() > 0.98


@pytest.mark.slow
def test_a_storm_without_its_rain_blames_the_rain_and_not_the_meter(project, folder):
    DEPTHS.to_csv(folder / "whole.csv")
    WITH_GAP["no rows"].to_csv(folder / "rain.csv")
    storms = """[events.storms]
    sound = [2020-06-02T02:00:00, 2020-06-02T12:00:00]
    most = [2020-06-05T16:00:00, 2020-06-06T08:00:00]
    all = [2020-06-06T09:00:00, 2020-06-06T20:00:00]
    """
    screening = screened(project, project.study(RAIN, storms))
    named = {one.code: one.events for one in screening.notices if "gaps" in one.code}
    assert named == {"rain_gaps": ("most", "all")}
    assert set(screening.left_out["why"]) == {NO_RAIN}
    only = "score_from = 2020-06-06T09:00:00\nend = 2020-06-06T20:00:00\n"
    with pytest.raises(uqlib.InputError, match="rain .* is not on record. Add that rain"):
        screened(project, project.study(RAIN, only))


@pytest.mark.slow
def test_storms_outside_an_event_with_its_own_rain_do_not_lack_rain(project, folder):
    DEPTHS.to_csv(folder / "whole.csv")
    own = 'start = 2020-06-02\nend = 2020-06-03\nrain = { file = "whole.csv", unit = "mm" }\n'
    screening = screened(project, project.study(more=own))
    assert "flow_without_rain" not in [notice.code for notice in screening.notices]
    assert screening.left_out.empty and screening.table["nse"].item() > 0.99


@pytest.mark.slow
def test_init_places_each_gauges_rain_and_writes_what_it_fills(project, folder, cli):
    two_gages(project, DEPTHS.mask(IS_OUT, 0), OTHER)
    pd.DataFrame(index=TIPS[(TIPS < "2020-06-05") | (TIPS > "2020-06-07")]).to_csv(
        folder / "g1.csv"
    )
    OTHER.rename("G2 rain (mm)").to_csv(folder / "other.csv")
    arguments = ["init", folder / "net.inp", "--rain", folder / "other.csv"]
    arguments += ["--out", folder / "new.toml", "--rain", folder / "g1.csv"]
    code, said = cli(*arguments)
    assert code == 1 and "Add tip = 0.2" in said and "--rain-key" in said
    assert cli(*arguments, "--rain-key", "tip=0.2", "--rain-key", "unit=mm")[0] == 0

    def first_gage(text):
        (event,) = load_study(project.write("edited.toml", text)).events.values()
        return fallen(event.simulator.model)["G1"]

    text = (folder / "new.toml").read_text(encoding="utf-8")
    np.testing.assert_allclose(first_gage(text), DEPTHS.mask(IS_OUT, OTHER), atol=1e-6)
    struck = re.sub(r".*gage = .*\n", "", text)
    np.testing.assert_allclose(first_gage(struck), DEPTHS.mask(IS_OUT, 0), atol=1e-6)


@pytest.mark.slow
def test_init_lists_a_storm_that_a_gap_in_the_rain_spoils(project, folder, cli):
    DEPTHS.to_csv(folder / "whole.csv")
    flow = SwmmSimulator(under(folder, rain=WHOLE), [], [Gauge("q", link="C2")])({})["q"]
    flow.rename("C2 (l/s)").to_csv(folder / "flow.csv")
    is_lost = (TIMES >= "2020-06-05 06:00") & (TIMES < "2020-06-05 21:00")
    DEPTHS.mask(is_lost).rename("rain (mm)").to_csv(folder / "rain.csv")
    files = "--flow", folder / "flow.csv", "--rain", folder / "rain.csv"
    _, said = cli("init", folder / "net.inp", *files, "--out", folder / "new.toml")
    left_out = tomllib.loads((folder / "new.toml").read_text(encoding="utf-8"))["left_out"]
    assert "fits 3 storms" in said
    assert {what[:10]: why for what, why in left_out.items()} == {"2020-06-05": NO_RAIN}
    DEPTHS.shift(-366, "D").rename("rain (mm)").to_csv(folder / "rain.csv")
    _, said = cli("init", folder / "net.inp", *files, "--out", folder / "last_year.toml")
    assert "Its rain is on record from 2019-06-01" in said


@pytest.mark.parametrize("file", ["depths.csv", "absent.dat"])
def test_an_event_with_its_own_rain_never_reads_the_models(project, folder, file):
    DEPTHS.rename("rain (mm)").to_csv(folder / "depths.csv")
    pd.Series(1.0, TIMES, name="flow (l/s)").to_csv(folder / "flow.csv")
    project.write("net.inp", project.model_text.replace("TIMESERIES Storm", f"FILE {file} G1 MM"))
    text = project.study().read_text(encoding="utf-8").partition("[[events]]")[0]
    text += '[[events]]\nname = "late"\nrain = "depths.csv"\nstart = 2020-06-05\nend = 2020-06-07\n'
    event = load_study(project.write("late.toml", text)).events["late"]
    assert event.simulator.rain().sum() == pytest.approx(DEPTHS["2020-06-05":"2020-06-06"].sum())
