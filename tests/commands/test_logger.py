"""``init`` takes readings as means, unless only snapshots keep time with the model."""

import tomllib

import pytest

from uqlib.swmm.model import Model
from uqlib.swmm.simulator import Gauge, SwmmSimulator

pytestmark = pytest.mark.slow
MODEL = """[OPTIONS]
FLOW_UNITS LPS
FLOW_ROUTING STEADY
START_DATE 06/01/2021
END_DATE 06/01/2021
END_TIME 12:00
REPORT_STEP 0:{step:02}:00
WET_STEP 0:01:00
ROUTING_STEP 60
[RAINGAGES]
G VOLUME 0:30 1 TIMESERIES R
[SUBCATCHMENTS]
S G Out 10 {paved} 150 1 0
[SUBAREAS]
S 0.015 0.2 0 5 100 OUTLET
[INFILTRATION]
S 75 12 4 7 0
[OUTFALLS]
Out 0 FREE
[TIMESERIES]
R 3:00 3 3:30 8 4:00 1 6:00 5 6:30 1 8:00 6
"""


@pytest.mark.parametrize(
    ("stored", "step", "lead", "options", "taken_as"),
    [
        ("snapshots", 30, 0, (), "snapshots"),
        ("means", 30, 0, (), "means"),
        ("snapshots", 30, 0, ("--readings", "means"), "means"),
        ("snapshots", 1, 0, (), "means"),  # where it makes no difference
        ("means", 10, 40, (), "means"),  # the model is far too late for the logger to be the cause
    ],
)
def test_what_the_logger_stores(cli, tmp_path, stored, step, lead, options, taken_as):
    real = Model.from_text(MODEL.format(step=1, paved=60), "real.inp")
    flow = SwmmSimulator(real, [], [Gauge("q", node="Out")])({})["q"].shift(-lead, fill_value=0)
    intervals = flow.resample(f"{step}min", closed="right", label="right")
    readings = intervals.mean() if stored == "means" else intervals.last()
    readings.rename("flow (l/s)").to_csv(tmp_path / "flow.csv")
    (tmp_path / "net.inp").write_text(MODEL.format(step=step, paved=80), encoding="ascii")

    code, said = cli("init", "net.inp", "--flow", "flow.csv", *options)
    (gauge,) = tomllib.loads((tmp_path / "study.toml").read_text(encoding="utf-8"))["gauges"]
    assert (code, gauge["readings"]) == (0, taken_as)
    assert f"taken as {taken_as}" in said
