"""The delay, RDII's seasons and its initial abstraction, against the engine and closed forms."""

import math
from datetime import datetime, timedelta

import numpy as np
import pytest

from uqlib.swmm.export import export_model
from uqlib.swmm.model import Model
from uqlib.swmm.scales import Scale
from uqlib.swmm.simulator import Gauge, SwmmSimulator
from uqlib.swmm.suggestions import missing_processes

GAUGES = [Gauge("q", node="Out")]
HEAD = """[OPTIONS]
FLOW_UNITS LPS
FLOW_ROUTING STEADY
START_DATE {month}/01/2021
END_DATE {month}/01/2021
END_TIME 12:00
REPORT_STEP 0:01:00
WET_STEP 0:01:00
ROUTING_STEP 60
[OUTFALLS]
Out 0 FREE
"""
LAND = """[RAINGAGES]
G {gage}
[SUBCATCHMENTS]
S G Out 2 100 200 1 0
[SUBAREAS]
S 0.015 0.2 0 0 100 OUTLET
[INFILTRATION]
S 75 12 4 7 0
[TIMESERIES]
Rates 1:00 12 1:10 30 1:30 6
Sums 1:00 2 1:10 7 1:30 8
"""
GAGES = [
    "INTENSITY 0:10 1 TIMESERIES Rates",
    "CUMULATIVE 0:10 1 TIMESERIES Sums",
    'VOLUME 0:10 1 FILE "rain.dat" A IN',
]
SEWER = """[RAINGAGES]
G VOLUME 0:10 1 TIMESERIES R
[HYDROGRAPHS]
U G
{rows}
[RDII]
Out U 10
[TIMESERIES]
R 1:00 4 1:10 6
"""
LAYOUTS = ["U All Short 0.1 1 1\nU All Medium 0.1 2 1 0 0 0", "U All 0.1 1 1 0.1 2 1 0 0 0"]


def simulator(folder, text, *scales, month=1):
    (folder / "rain.dat").write_text("A 2021 1 1 1 0 0.1\nA 2021 1 1 1 10 0.2\n", encoding="ascii")
    (folder / "m.inp").write_text(HEAD.format(month=month) + text, encoding="ascii")
    return SwmmSimulator(Model.read(folder / "m.inp"), scales, GAUGES)


def exported(folder, of, values):
    export_model(of, values, folder / "out.inp")
    return SwmmSimulator(Model.read(folder / "out.inp"), [], GAUGES)({})["q"]


@pytest.mark.parametrize("gage", GAGES)
def test_a_delay_only_moves_the_flow_and_is_exported(tmp_path, gage):
    run = simulator(tmp_path, LAND.format(gage=gage), Scale("delay"), Scale("rain"))
    values = {"delay": 17, "rain": 1.5}
    prompt, late = run({"rain": 1.5})["q"], run(values)["q"]
    assert np.allclose(late, prompt.shift(17, fill_value=0), atol=1e-3 * prompt.max())
    assert exported(tmp_path, run, values).equals(late)


@pytest.mark.parametrize(("routing_step", "rounding"), [(2, 0.005), (60, 0.05)])
def test_the_flow_is_smooth_in_the_delay(tmp_path, routing_step, rounding):
    text = LAND.format(gage=GAGES[2]) + f"[OPTIONS]\nROUTING_STEP {routing_step}\n"
    run = simulator(tmp_path, text, Scale("delay"))
    for minutes in (0, 0.25, 0.5, 9.8):
        result = run.with_statistics().run({"delay": minutes})
        flow, (highest,) = result.series["q"].values, result.statistics["gauge", "peak"].values
        centre = np.average(np.arange(len(flow)), weights=flow)
        if not minutes:
            first, volume, peak = centre, flow.sum(), highest
        assert centre - first == pytest.approx(minutes, abs=0.05)
        assert flow.sum() == pytest.approx(volume, rel=0.002)
        assert highest == pytest.approx(peak, rel=rounding)


def test_a_delay_brings_in_rain_from_before_the_start(tmp_path):
    run = simulator(tmp_path, LAND.format(gage=GAGES[0]), Scale("delay"))
    later = run.changed(start=datetime(2021, 1, 1, 2))
    assert later({"delay": 90})["q"].sum() == pytest.approx(run({})["q"].sum(), rel=0.002)


@pytest.mark.parametrize(("delay", "moved"), [(-12, -12), (-75, -60)])
def test_a_negative_delay_never_moves_rain_to_before_the_start(tmp_path, delay, moved):
    run = simulator(tmp_path, LAND.format(gage=GAGES[0]), Scale("delay"))
    given, early = run({})["q"], run({"delay": delay})["q"]
    assert np.allclose(early, given.shift(moved, fill_value=0), atol=1e-3 * given.max())
    assert exported(tmp_path, run, {"delay": delay}).equals(early)


@pytest.mark.parametrize(("interval", "first", "low"), [(5, 60, -10), (30, 60, -30), (30, 0, 0)])
def test_the_delay_may_be_negative_by_a_step_of_the_rain(tmp_path, interval, first, low):
    text = LAND.format(gage=f"VOLUME 0:{interval} 1 TIMESERIES One") + f"One {first / 60} 5\n"
    (delay,) = missing_processes(simulator(tmp_path, text).model, 2, timedelta(days=1))
    assert delay.low == low


@pytest.mark.parametrize("rows", LAYOUTS)
@pytest.mark.parametrize("month", [3, 8])
def test_rdii_follows_its_season_on_top_of_other_parameters(tmp_path, rows, month):
    scales = Scale("rdii_season"), Scale("rdii_share")
    run = simulator(tmp_path, SEWER.format(rows=rows), *scales, month=month)
    values = {"rdii_season": 2, "rdii_share": 1.5}
    wave = 2 ** math.cos(2 * math.pi * (month - 2.5) / 12)
    flow = run(values)["q"]
    assert flow.sum() / run({})["q"].sum() == pytest.approx(1.5 * wave, rel=0.01)
    assert exported(tmp_path, run, values).equals(flow)
    all_rain = 10 * 10 * 10_000  # litres
    assert 60 * run({"rdii_season": 2.5, "rdii_share": 4})["q"].sum() <= 1.01 * all_rain


@pytest.mark.parametrize("rows", LAYOUTS)
def test_the_abstraction_takes_the_first_rain_and_recovers(tmp_path, rows):
    again = "R 01/04/2021 1:00 4 1:10 6\n"
    scale = Scale("rdii_abstraction", absolute=True)
    run = simulator(tmp_path, SEWER.format(rows=rows) + again, scale)
    run = run.changed(end=datetime(2021, 1, 5))
    left = run({"rdii_abstraction": 3})["q"].resample("D").sum() / run({})["q"].resample("D").sum()
    assert left.iloc[[0, 3]].tolist() == pytest.approx([0.7, 0.7], abs=0.01)


def test_seasons_are_offered_only_where_a_record_can_show_them(tmp_path):
    def offered(text, storms, days):
        found = missing_processes(simulator(tmp_path, text).model, storms, timedelta(days=days))
        return [one.scale.name for one in found]

    sewer = SEWER.format(rows=LAYOUTS[0])
    assert offered(sewer, 20, 365) == ["rdii_abstraction", "rdii_season"]
    assert offered(sewer, 20, 40) == ["rdii_abstraction"]
    assert offered(sewer, 2, 365) == []
    assert offered(LAND.format(gage=GAGES[0]), 2, 1) == ["delay"]
    assert offered(LAND.format(gage=GAGES[0]), 1, 1) == []
