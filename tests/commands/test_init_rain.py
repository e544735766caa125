"""``init --rain`` with a model that has only a design storm, and synthetic files of a survey."""

import tomllib

import numpy as np
import pandas as pd
import pytest

from uqlib.study.builtin import load_study
from uqlib.study.exports import calibrated_models
from uqlib.swmm.model import Model
from uqlib.swmm.simulator import Gauge, SwmmSimulator

pytestmark = pytest.mark.slow
NETWORK = """[OPTIONS]
FLOW_UNITS LPS
FLOW_ROUTING KINWAVE
REPORT_STEP 0:15:00
ROUTING_STEP 300
START_DATE {first:%m/%d/%Y}
END_DATE {last:%m/%d/%Y}
[EVAPORATION]
CONSTANT 3
[RAINGAGES]
North VOLUME 0:15 1 TIMESERIES R
South VOLUME 0:15 1 TIMESERIES R
[SUBCATCHMENTS]
A North J1 5 40 200 2 0
B South J1 5 40 200 2 0
[SUBAREAS]
A 0.015 0.25 1.5 5 25 OUTLET
B 0.015 0.25 1.5 5 25 OUTLET
[INFILTRATION]
A 60 20 4 7 0
B 60 20 4 7 0
[JUNCTIONS]
J1 20 3
[OUTFALLS]
Out 18 FREE
[CONDUITS]
C2 J1 Out 200 0.013 0 0
[XSECTIONS]
C2 CIRCULAR 1 0 0 0
[REPORT]
LINKS ALL
[TIMESERIES]
"""
DESIGN = pd.Series([5.0, 15.0, 5.0], pd.date_range("2021-06-01 01:00", periods=3, freq="15min"))
RAIN = pd.Series(0.0, pd.date_range("2024-03-29", "2024-04-08", freq="15min"), name="rain (mm)")
for day in (2, 4, 6):
    RAIN[f"2024-04-0{day} 10:00" : f"2024-04-0{day} 10:45"] = day + 1.0


def model_text(rain):
    lines = (f"R {time:%m/%d/%Y %H:%M} {depth}\n" for time, depth in rain.items())
    period = {"first": rain.index[0].floor("D"), "last": rain.index[-1].ceil("D")}
    return NETWORK.format(**period) + "".join(lines)


def flow_under(rain):
    model = Model.from_text(model_text(rain), "real.inp")
    return SwmmSimulator(model, [], [Gauge("C2 (l/s)", link="C2")])({})["C2 (l/s)"]


@pytest.fixture
def init(cli, tmp_path):
    """From the flow and the rain files by name, to the study."""

    def run(flow, more="", network="", **rains):
        (tmp_path / "net.inp").write_text(model_text(DESIGN) + network, encoding="ascii")
        flow.to_csv("flow.csv")
        arguments = ["init", "net.inp", "--flow", "flow.csv", "--readings", "snapshots"]
        for name, rain in rains.items():
            rain.to_csv(f"{name}.csv")
            arguments += ["--rain", f"{name}.csv"]
        code, said = cli(*arguments)
        assert code == 0, said
        path = tmp_path / "study.toml"
        path.write_text(path.read_text(encoding="utf-8") + more, encoding="utf-8")
        return load_study(path)

    return run


def assert_exact(study):
    storms = [e for e in study.events.values() if e.window.is_storm and e.measured]
    assert len(storms) == 3
    for event in storms:
        run = event.simulator({})["outlet"][slice(*event.scored)]
        np.testing.assert_allclose(event.measured["outlet"].on(run.index), run, atol=0.5)


def in_berlin(series):
    return series.tz_localize("UTC").tz_convert("Europe/Berlin")


def test_the_model_keeps_its_design_storm_and_the_record_gets_a_file(init, tmp_path, plain_run):
    flow, design = flow_under(RAIN), flow_under(DESIGN)
    study = init(flow, '[[events]]\nname = "design"\nuse = "prediction"\n', rain=RAIN)
    assert study.events["design"].simulator({})["outlet"].max() == design.max()
    for name, content in calibrated_models(study, pd.Series({"width": 1.0})).items():
        (tmp_path / name.replace("/", "_")).write_bytes(content)
    np.testing.assert_array_equal(plain_run(tmp_path / "calibrated_net.inp"), design)
    assert plain_run(tmp_path / "calibrated_record.inp").sum() == pytest.approx(flow.sum(), 1e-3)


def test_a_gage_without_a_file_is_filled_and_the_years_between_are_not_run(init):
    study = init(flow_under(RAIN), North=RAIN)
    assert_exact(study)
    assert all(period.simulator.start > pd.Timestamp("2024-03-01") for period in study.periods)


def test_a_model_with_slow_stores_looks_back_a_year_at_most(init):
    rdii = "[HYDROGRAPHS]\nU North\nU ALL SHORT 0.001 1 2\n[RDII]\nJ1 U 1\n"
    (period,) = init(flow_under(RAIN), network=rdii, North=RAIN).periods
    assert period.simulator.start > pd.Timestamp("2023-03-01")


@pytest.mark.filterwarnings("ignore:.*the time zone changes")
@pytest.mark.parametrize("case", ["zones", "longer rain", "longer flow", "two gauges", "downloads"])
def test_all_files_are_put_on_one_clock(init, tmp_path, case):
    """Summer time begins on 31 March, so only the longer of two files in local time shows it."""
    flow, rains = flow_under(RAIN), {"rain": RAIN}
    if case == "zones":
        flow, rains = in_berlin(flow)["2024-04-01":], {"rain": RAIN.tz_localize("UTC")}
    elif case == "two gauges":
        rains = {"North": RAIN.tz_localize("UTC"), "South": in_berlin(RAIN)}
    else:
        flow, rain = (in_berlin(one).tz_localize(None) for one in (flow, RAIN))
        flow = flow if case == "longer flow" else flow["2024-04-01":]
        rains = {"rain": rain["2024-04-01":] if case == "longer flow" else rain}
    if case == "downloads":
        rains = {"a": rain[:"2024-03-29"], "b": rain["2024-03-30":"2024-04-03"]}
        rains["c"] = rain["2024-04-04":]
    assert_exact(init(flow, **rains))
    entries = tomllib.loads((tmp_path / "study.toml").read_text(encoding="utf-8"))
    offsets = {"zones": "-2h", "longer flow": "1h", "two gauges": None}
    assert entries["gauges"][0]["measured"].get("clock_offset") == offsets.get(case, "-1h")


def test_rain_that_misses_an_unmeasured_model_is_refused(cli, tmp_path):
    (tmp_path / "net.inp").write_text(model_text(DESIGN), encoding="ascii")
    RAIN.to_csv("rain.csv")
    code, said = cli("init", "net.inp", "--rain", "rain.csv")
    assert code == 1 and "rain.csv has no rain for that time" in said
