"""A record that is simulated once, and the state in which each event finds the model."""

import re
from datetime import datetime

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from uqlib.commands.init import write_study
from uqlib.commands.init.events import plan_events
from uqlib.commands.init.gauges import plan_gauges
from uqlib.commands.init.plan import Plan, Wishes
from uqlib.commands.init.rain import plan_rain
from uqlib.errors import InputError
from uqlib.runs.store import RunStore
from uqlib.study.builtin import load_study
from uqlib.study.design import run_design
from uqlib.study.exports import calibrated_models
from uqlib.study.results import load_results, write_results
from uqlib.study.stage import Stage
from uqlib.study.whole_record import score_record
from uqlib.swmm.gauges import Gauge
from uqlib.swmm.model import Model

DAYS = ("06/01", "06/03", "06/09", "06/12")
MODEL = """[OPTIONS]
FLOW_UNITS LPS
FLOW_ROUTING KINWAVE
START_DATE 06/01/2021
END_DATE 06/14/2021
REPORT_STEP 0:15:00
WET_STEP 0:05:00
DRY_STEP 0:15:00
ROUTING_STEP 100
[RAINGAGES]
G INTENSITY 1:00 1 TIMESERIES R
[SUBCATCHMENTS]
S G J1 4 40 200 1 0
[SUBAREAS]
S 0.015 0.2 2 5 25 OUTLET
[INFILTRATION]
S 30 2 1 20 0
[JUNCTIONS]
J1 11 3 0 0 0
J2 10 2 0 0 0
[OUTFALLS]
OUT 9 FREE
[CONDUITS]
C1 J1 J2 100 0.013 0 0
C2 J2 OUT 100 0.013 0 0
[XSECTIONS]
C1 CIRCULAR 0.8 0 0 0 1
C2 CIRCULAR 0.8 0 0 0 1
[REPORT]
LINKS ALL
[TIMESERIES]
""" + "".join(f"R {day}/2021 {hour}:00 {4 * hour}\n" for day in DAYS for hour in (2, 3, 4))
STORES = {
    "soil": MODEL,
    "groundwater": MODEL
    + "[AQUIFERS]\nA 0.45 0.15 0.3 10 10 15 0.35 3 0.002 8 13.5 0.3\n"
    + "[GROUNDWATER]\nS A J1 14 0.004 1 0 0 0 0 11\n",
    "snow": MODEL.replace("200 1 0", "200 1 0 P")
    + "T 06/01/2021 0:00 -5\nT 06/08/2021 0:00 -5\nT 06/09/2021 0:00 6\nT 06/15/2021 0:00 6\n"
    + "[TEMPERATURE]\nTIMESERIES T\n[SNOWPACKS]\nP PLOWABLE .05 .05 0 .1 0 0 0\n"
    + "P IMPERVIOUS .05 .05 0 .1 0 0 0\nP PERVIOUS .05 .05 0 .1 0 0 0\n",
    "rdii": MODEL + "[HYDROGRAPHS]\nU G\nU ALL LONG 0.3 72 4\n[RDII]\nJ1 U 100\n",
    "storage": MODEL.replace("J2 10 2 0 0 0", "[STORAGE]\nJ2 10 9 0 FUNCTIONAL 0 0 900")
    .replace("C2 J2 OUT 100 0.013 0 0", "[OUTLETS]\nC2 J2 OUT 0 FUNCTIONAL/DEPTH 2 1")
    .replace("C2 CIRCULAR 0.8 0 0 0 1\n", ""),
}
STUDY = """model = "net.inp"
[parameters]
imperviousness = { range = [0.5, 1.5] }
[[gauges]]
name = "outlet"
link = "C2"
measured = { file = "flow.csv", unit = "l/s" }
"""
RECORD = """[[events]]
name = "record"
[events.storms]
first = [2021-06-03T01:00:00, 2021-06-03T12:00:00]
second = [2021-06-09T01:00:00, 2021-06-09T12:00:00]
third = [2021-06-12T01:00:00, 2021-06-12T12:00:00]
"""
ONE = '[[events]]\nname = "{0}"\nstart = 2021-06-{0}T00:00:00\nend = 2021-06-{0}T12:00:00\n'
TIMES = pd.date_range("2021-06-01 00:15", "2021-06-14", freq="15min")


@pytest.fixture
def continuous(project, plain_run):
    """Writes a model, and as its measurements what the plain engine gives over its whole period."""

    def run(text=MODEL):
        flow = plain_run(project.write("net.inp", text))
        flow = pd.Series(flow, TIMES[: len(flow)], name="q")
        flow.to_csv(project.folder / "flow.csv")
        return flow

    return run


def scored(event):
    return event.simulator({})["outlet"][event.window.first : event.window.last]


@pytest.mark.slow
def test_each_reading_of_a_record_lies_in_one_window_and_a_point_is_one_run(
    project, continuous, tmp_path, monkeypatch
):
    flow = continuous()
    path = project.study({"12T12:00:00]": '12T12:00:00, "validation"]'}, text=STUDY + RECORD)
    stage = Stage("01_data", {"study": path, "out": tmp_path, "runs": 8, "workers": 1})
    series = list(run_design(stage.study, stage.settings, stage.run.events, print)[0].values())
    assert [
        (s.event, stage.study.events[s.event].window.is_storm, len(s.y), s.use[0]) for s in series
    ] == [
        *[("before first", False, 0, "c"), ("first", True, 8, "c"), ("after first", False, 0, "c")],
        *[("second", True, 8, "c"), ("after second", False, 0, "c")],
        *[("third", True, 0, "v"), ("after third", False, 0, "v")],
    ]
    np.testing.assert_allclose(np.concatenate([s.observed for s in series]), flow, rtol=1e-6)
    np.testing.assert_allclose(np.concatenate([s.as_given for s in series]), flow, rtol=1e-6)
    assert stage.run.new == 8 + 1  # and the model as given

    read, get = [], RunStore.get
    monkeypatch.setattr(RunStore, "get", lambda store, key: read.append(key) or get(store, key))
    points = series[1].x.assign(
        **dict.fromkeys(stage.study.factors.values(), series[1].x.iloc[:, -1])
    )
    runs, _ = stage.run.series(points, series)
    assert len(read) == 8 and np.array_equal(runs[series[3].name], series[3].y)


@pytest.mark.slow
@pytest.mark.parametrize("store", STORES)
def test_events_that_start_late_find_the_state_of_the_continuous_run(project, continuous, store):
    flow = continuous(STORES[store])
    events = ONE.format("09") + ONE.format("12")
    study = load_study(project.study(text=STUDY + events))
    assert len(study.periods) == 1
    for event in study.events.values():
        np.testing.assert_allclose(scored(event), flow[scored(event).index], rtol=1e-5)
    cold = scored(
        load_study(project.study(text=f"cold_starts = true\n{STUDY}{events}")).events["09"]
    )
    assert abs(cold.sum() / flow[cold.index].sum() - 1) > 0.05


@pytest.mark.slow
@pytest.mark.parametrize("store", ["groundwater", "snow", "rdii"])
def test_the_land_keeps_its_state_while_the_network_is_not_routed(project, continuous, store):
    flow = continuous(STORES[store])
    study = load_study(project.study({'"record"': '"record"\nwarm_up = "3h"'}, text=STUDY + RECORD))
    assert list(study.events) == ["first", "second", "third"]
    run = study.events["first"].simulator({})["outlet"]
    assert run["2021-06-04":"2021-06-07"].empty
    for event in study.events.values():
        window = run[event.window.first : event.window.last]
        assert len(window) == 45 and (window - flow).abs().max() <= 0.005 * window.max()


@pytest.mark.slow
@pytest.mark.parametrize("rain", ["rain_factor = 2", 'rain = "design.csv"'])
def test_a_storm_like_a_measured_one_follows_the_rain_that_was_measured(project, continuous, rain):
    doubled = re.sub(r"(R 06/09\S+ \S+) (\d+)", lambda m: f"{m[1]} {2 * int(m[2])}", STORES["rdii"])
    truth = continuous(doubled)
    continuous(STORES["rdii"])
    project.write("design.csv", "time (min),rain (mm/h)\n0,0\n60,16\n120,24\n180,32\n240,0\n")
    design = f'[[events]]\nname = "design"\nuse = "prediction"\nlike = "second"\n{rain}\n'
    flow = scored(load_study(project.study(text=STUDY + RECORD + design)).events["design"])
    np.testing.assert_allclose(flow[:45], truth[flow.index[:45]], rtol=1e-4)


def campaigns(project, text, pause, files=()):
    """Two surveys of two storms, so many days apart, each measured as if it were the only one."""
    flow = pd.read_csv(project.folder / "flow.csv", index_col=0, parse_dates=True)[:"2021-06-04"]
    pd.concat([flow, flow.shift(freq=f"{pause}D")]).to_csv(project.folder / "surveys.csv")
    text = re.sub(r"R 06/(09|12).*\n", "", text).replace("06/14/2021", "09/01/2021")
    for day, rest in re.findall(r"(?m)^R (06/\S+)(.*)", text):
        text += f"[TIMESERIES]\nR {pd.Timestamp(day) + pd.Timedelta(days=pause):%m/%d/%Y}{rest}\n"
    measured = [("flow", project.folder / "surveys.csv")]
    rain = [(file, {}) for file in files]
    return Wishes([project.write("net.inp", text)], measured, [("link", "C2")], rain, ["l/s"])


@pytest.mark.slow
def test_campaigns_start_cold_and_are_exported_as_they_were_run(project, continuous, plain_run):
    flow = continuous()
    path = project.folder / "campaigns.toml"
    write_study(campaigns(project, MODEL, 61), path)
    again = '[[events]]\nname = "again"\nuse = "prediction"\nlike = "2021-08-03"\n'
    study = load_study(project.write("campaigns.toml", path.read_text("utf-8") + again))
    for name in ("2021-08-01", "2021-08-03", "again"):
        run = scored(study.events[name]).shift(freq="-61D")
        assert study.events[name].simulator.start > datetime(2021, 7, 31)
        assert run.sum() == pytest.approx(flow[run.index].sum(), rel=0.01)
    for name, content in calibrated_models(study, pd.Series({"imperviousness": 1.2})).items():
        (project.folder / name.replace("/", "_")).write_bytes(content)
    assert (project.folder / "calibrated_net.inp").exists()
    exported = plain_run(project.folder / "calibrated_from-2021-08-01.inp")
    simulator = study.events["2021-08-03"].simulator
    snapshots = simulator.changed(gauges=[Gauge("outlet", link="C2")])({"imperviousness": 1.2})
    np.testing.assert_allclose(exported, snapshots["outlet"], rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "day", "first"),
    [("plain", 1, "08-01"), ("plain", 3, "07-31"), ("groundwater", 3, "06-01")],
)
def test_a_written_event_looks_back_to_its_own_campaign(project, continuous, case, day, first):
    continuous()
    campaigns(project, STORES.get(case, MODEL), 61)
    times = f"start = 2021-08-0{day}T00:00:00\nend = 2021-08-0{day}T20:00:00\n"
    text = STUDY.replace("flow.csv", "surveys.csv") + f'[[events]]\nname = "late"\n{times}'
    event = load_study(project.study(text=text)).events["late"]
    assert f"{event.simulator.start:%m-%d}" == first
    assert event.period.is_apart == (case == "plain")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "count"),
    [("soon", 1), ("groundwater", 1), ("zeros", 1), ("file of zeros", 1), ("file with a gap", 2)],
)
def test_a_record_is_cut_only_where_nothing_is_known_or_kept(project, continuous, case, count):
    continuous()
    text = STORES.get(case, MODEL)
    if case == "zeros":
        text += "".join(f"R {day}/2021 0:00 0\n" for day in ("6/15", "6/28", "7/10", "7/22"))
    rain = pd.Series(0.0, pd.date_range("2021-06-01", "2021-08-05", freq="h"), name="rain (mm/h)")
    rain[rain.index.day.isin([1, 3]) & (rain.index.month != 7) & (rain.index.hour == 4)] = 16
    rain = rain.drop(rain["2021-06-05":"2021-07-30"].index) if "gap" in case else rain
    files = [project.write("rain.csv", rain.to_csv())] if "file" in case else []
    wishes = campaigns(project, text, 14 if case == "soon" else 61, files)
    plan = Plan([Model.read(wishes.models[0])])
    plan_rain(plan, wishes)
    plan_gauges(plan, wishes)
    plan_events(plan, None)
    assert (len(plan.events), plan.storm_count) == (count, 4)


@pytest.mark.slow
def test_a_hot_start_is_applied_at_its_own_time(project, continuous):
    continuous(STORES["storage"] + f'[FILES]\nSAVE HOTSTART "{project.folder / "wet.hsf"}"\n')
    flow = continuous(STORES["storage"] + '[FILES]\nUSE HOTSTART "wet.hsf"\n')
    (event,) = load_study(project.study(text=STUDY + ONE.format("09"))).events.values()
    assert flow.iloc[0] > 0.1 and not event.simulator.notices
    np.testing.assert_allclose(scored(event), flow[scored(event).index], rtol=1e-5)


def test_an_event_that_nothing_earlier_can_reach_is_simulated_as_it_says(project):
    """So the runs that earlier releases stored for it are still found."""
    project.write("net.inp", re.sub(r"R 06/0[13].*\n", "", MODEL))
    pd.Series(1.0, TIMES).to_csv(project.folder / "flow.csv")
    study = load_study(project.study(text=STUDY + ONE.format("09") + ONE.format("12")))
    starts = [event.simulator.start for event in study.events.values()]
    assert starts == [datetime(2021, 6, 9), datetime(2021, 6, 1)]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("06-03T12", "06-10T12", "'first' and 'second' overlap"),
        ("06-03T12", "06-02T12", "'first' must be its first and its last time"),
        ("03T12:00:00]", '03T12:00:00, "test"]', "'first' must be its first and its last time"),
        ("06-12T", "07-12T", "'third' lies outside the event"),
        ("third", "record", "'record' needs a name of its own"),
        ('"record"', '"record"\nwarm_up = "0h"', "warm_up must be above 0"),
    ],
)
def test_a_slip_among_the_storms_is_named(project, old, new, message):
    project.write("net.inp", MODEL)
    with pytest.raises(InputError, match=message):
        load_study(project.study({old: new}, text=STUDY + RECORD))


@pytest.mark.slow
def test_init_joins_a_gauges_files_and_leaves_no_reading_unscored(project, continuous, cli):
    flow = continuous(STORES["groundwater"])
    flow[:"2021-06-05"].to_csv("early.csv")
    flow["2021-06-06":].to_csv("late.csv")
    files = "--flow", "early.csv", "--flow", "late.csv", "--link", "C2", "--unit", "l/s"
    assert cli("init", project.folder / "net.inp", *files, "--readings", "snapshots")[0] == 0
    stage = Stage("01_data", {"study": "study.toml", "runs": 8, "workers": 1})
    series = run_design(stage.study, stage.settings, stage.run.events, print)[0].values()
    assert len(stage.study.designed) == 4 and {s.use for s in series} == {"calibration"}
    np.testing.assert_allclose(np.concatenate([s.observed for s in series]), flow, rtol=1e-6)
    np.testing.assert_allclose(np.concatenate([s.as_given for s in series]), flow, rtol=1e-6)


def test_many_windows_are_stored_end_to_end_and_come_back_as_they_were(tmp_path):
    rng = np.random.default_rng(0)
    bands = {
        f"storm {size}": xr.Dataset(
            {"upper": ("time", rng.random(size))}, {"time": TIMES[size : 2 * size]}, {"crps": size}
        )
        for size in range(1, 21)
    }
    write_results(tmp_path / "r.nc", {"bands": bands}, {"digests": {}, "files": {}})
    stored = load_results(tmp_path / "r.nc")["bands"]
    assert list(stored) == list(bands) and all(stored[k].identical(bands[k]) for k in bands)
    assert len(xr.load_datatree(tmp_path / "r.nc", engine="h5netcdf").children) == 1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("events", "in_storms", "unused"), [(RECORD, 135, 4), (ONE.format("09"), 49, 1199)]
)
def test_the_file_that_is_handed_on_is_the_users_and_is_the_one_that_is_scored(
    project, continuous, plain_run, tmp_path, events, in_storms, unused
):
    text = STORES["groundwater"]
    measured = continuous(text)
    excluded = {'"l/s" }': '"l/s", exclude = [[2021-06-05T00:00:00, 2021-06-05T00:45:00]] }'}
    design = '[[events]]\nname = "Net"\nuse = "prediction"\nrain_factor = 2\n'
    path = project.study(excluded, text=STUDY + events + design)
    stage = Stage("01_data", {"study": path, "out": tmp_path, "runs": 8, "workers": 1})
    windows, _ = run_design(stage.study, stage.settings, stage.run.events, print)
    best = pd.Series({"imperviousness": 1.25})
    files = calibrated_models(stage.study, best)
    assert [name for name in files if name.endswith(".inp")] == [
        "calibrated/Net_2.inp",
        "calibrated/net.inp",
    ]
    assert files["calibrated/net.inp"].decode() == text.replace("J1 4 40", "J1 4 50")

    flow = plain_run(project.write("handed on.inp", files["calibrated/net.inp"].decode()))
    flow = pd.Series(flow, measured.index)
    found = score_record(windows, best, stage.run, print)
    record = found["record"]["outlet"].to_dataframe()
    np.testing.assert_allclose(record["calibrated"], flow[record.index], rtol=1e-6)
    counted = record["measured"].dropna().index
    assert len(counted) == len(record) - 4 > 1150
    (month,), (scores,) = found["monthly_volumes"].itertuples(), found["record_scores"].itertuples()
    assert month.calibrated == pytest.approx(flow[counted].sum() * 0.9) and month.unit == "m3"
    assert month.measured == pytest.approx(measured[counted].sum() * 0.9)
    assert month.coverage == pytest.approx(len(counted) / 96 / 30)
    misfit = ((flow - measured)[counted] ** 2).mean() / measured[counted].var(ddof=0)
    assert scores.nse == pytest.approx(1 - misfit) and scores.nse_before == pytest.approx(1)
    assert scores.in_storms * scores.readings == pytest.approx(in_storms)
    assert scores.unused * scores.readings == pytest.approx(unused - (len(flow) - len(record)))
