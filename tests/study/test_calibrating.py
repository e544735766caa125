"""From a study to the plain data of a calibration, and to the points of its other events."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import uqlib
from uqlib.inference.fit import Fit, SurveyFit
from uqlib.study import calibrating
from uqlib.study.design import run_design
from uqlib.study.stage import Stage
from uqlib.swmm.model import Model

pytestmark = pytest.mark.slow

OWN_RAIN = {"[parameters]\n": "[parameters]\nrain = [0.95, 1.05]\n"}
EVENTS = """
[[events]]
name = "unseen"
use = "validation"
model = "later.inp"
measured.outlet = { file = "later.csv", unit = "l/s" }

[[events]]
name = "design"
use = "prediction"
like = "June"
"""


def designed(study, out, **settings):
    stage = Stage.open("01_data", {"study": study, "out": out, "runs": 8, "workers": 1} | settings)
    return stage, run_design(stage.study, stage.settings, stage.run.events, stage.notify)[0]


def test_a_study_whose_only_meter_is_dead_is_not_calibrated(project, tmp_path):
    stage, series = designed(project.study(), tmp_path)
    dead = {name: s.with_observed(0 * s.observed) for name, s in series.items()}
    with pytest.raises(uqlib.InputError, match="At outlet, every measurement is 0"):
        calibrating.start(stage.study, dead, {}, stage.settings, stage.notify)


def own_rain(project, out, error_model, errors):
    """The multiplier on the rain at posterior draws, in the unseen storm and the design storm."""
    project.write("later.inp", project.model_text.replace("2020", "2021"))
    project.measure("later.csv", "later.inp", imperviousness=0.8)
    stage, series = designed(project.study(OWN_RAIN, EVENTS), out, error_model=error_model)
    study, june = stage.study, series["June, outlet"]
    emulator = uqlib.Emulator(study.inputs("June"), max_degree=1).fit(june.x, june.y)
    calibration = calibrating.start(study, series, {june.name: emulator}, stage.settings, print)
    calibration.errors = {"outlet": errors}
    sampled = calibration, calibration.rough_draws(calibration.posterior()), pd.DataFrame()
    fit = SurveyFit(*sampled, pd.DataFrame(), [], 0.8) if error_model == "storms" else Fit(*sampled)
    return [
        study.arguments(event, calibrating.event_points(study, fit, event, 64))["rain"]
        for event in ("unseen", "design")
    ]


def test_without_storm_effects_a_design_storm_falls_as_given(project, tmp_path):
    unseen, design = own_rain(project, tmp_path, "process", uqlib.IndependentErrors(5.0))
    assert unseen.std() == pytest.approx(0.1 / 6, rel=0.1)
    assert (design == 1).all()


def test_a_narrow_range_of_rain_does_not_make_flooding_surer(project, tmp_path):
    errors = uqlib.StormErrors(5.0, spread=0.2, offset=10)
    unseen, design = own_rain(project, tmp_path, "storms", errors)
    assert (unseen.min(), unseen.max()) == (0.95, 1.05)
    assert design.quantile(0.75) == pytest.approx(1.16, abs=0.02)  # exp(0.2 t), of 4 degrees


SEWER = """[OPTIONS]
FLOW_UNITS LPS
FLOW_ROUTING KINWAVE
START_DATE 03/01/2021
END_DATE 04/20/2021
REPORT_STEP 0:30:00
WET_STEP 0:10:00
ROUTING_STEP 300
[RAINGAGES]
G VOLUME 1:00 1 TIMESERIES R
[JUNCTIONS]
J 1 3
[OUTFALLS]
Out 0 FREE
[CONDUITS]
C2 J Out 100 0.013 0 0
[XSECTIONS]
C2 CIRCULAR 1 0 0 0
[DWF]
J FLOW 5
[HYDROGRAPHS]
U G
U All Short 0.1 2 2 {abstraction}
[RDII]
J U 20
[TIMESERIES]
"""
RDII_STUDY = """model = "net.inp"

[parameters]
rdii_share = { range = [0.3, 3], log = true }
rdii_abstraction = { absolute = true, range = [0, 10], prior = { mean = 0, sd = 3.3 } }

[[gauges]]
name = "outlet"
link = "C2"
measured = { file = "flow.csv", unit = "l/s" }

[[events]]
name = "to come"
use = "prediction"

[[events]]
name = "record"

[events.storms]
"""


def sewer_study(project, true_depth=0, storms=9, more=""):
    """Nine storms fall on a sewer whose model lacks the true abstraction. The first are fitted."""
    days = pd.date_range("2021-03-03", periods=9, freq="5D")
    depths = np.array([6, 20, 9, 25, 7, 12, 5, 16, 10])
    rain = "R {:%m/%d/%Y} 1:00 {:.2f}\n"
    fallen = depths * np.random.default_rng(0).lognormal(0, 0.04, 9)
    project.write("net.inp", SEWER.format(abstraction="") + "".join(map(rain.format, days, depths)))
    true_model = SEWER.format(abstraction=f"{true_depth} 2 0")
    project.write("true.inp", true_model + "".join(map(rain.format, days, fallen)))
    project.measure(model="true.inp", noise=0.5)
    windows = [f"{d:%b%d} = [{d:%Y-%m-%d}T00:00:00, {d:%Y-%m-%d}T12:00:00]\n" for d in days]
    return project.study(more="".join(windows[:storms]) + more, text=RDII_STUDY)


def sewer_fit(project, out, storms, more=""):
    """With draws at the model as given, and a spread that a longer survey would leave as it is."""
    stage, series = designed(sewer_study(project, storms=storms, more=more), out)
    calibration = calibrating.start(stage.study, series, {}, stage.settings, print)
    calibration.errors = {"outlet": uqlib.StormErrors(1.0, spread=0.2, offset=1)}
    given = {k: (("chain", "draw"), np.full((1, 64), v)) for k, v in calibration.given.items()}
    return stage, series, SurveyFit(calibration, xr.Dataset(given), None, None, [], 1.0)


def test_the_rain_foreseen_after_twice_the_storms_is_that_of_such_a_survey(project, tmp_path):
    factors = []
    for storms in (4, 8):
        stage, _, fit = sewer_fit(project, tmp_path / str(storms), storms)
        points = calibrating.event_points(stage.study, fit, "to come", 16)
        factors.append(calibrating.rain_factors(stage.study, fit, "to come", points))
    (today, foreseen), (later, _) = factors
    np.testing.assert_allclose(foreseen, later)
    assert np.ptp(later) < 0.8 * np.ptp(today)


@pytest.mark.parametrize(
    ("more", "count"),
    [("", 32), ('kept = [2021-03-23T00:00:00, 2021-03-23T12:00:00, "validation"]', 36)],
)
def test_only_a_period_that_is_wholly_fitted_gets_fewer_draws(project, tmp_path, more, count):
    stage, series, fit = sewer_fit(project, tmp_path, 4, more)
    run = calibrating.runner(stage.run.series)
    _, runs = calibrating.at_draws(stage.study, fit, list(series.values()), run, 36)
    assert {len(made) for made in runs.values()} == {count}


@pytest.mark.parametrize("true_depth", [0, 4])
def test_an_abstraction_is_handed_on_only_where_it_is_real(project, cli, tmp_path, true_depth):
    study = sewer_study(project, true_depth)
    assert cli("run", study, "--quick", "--out", tmp_path / "out")[0] == 0

    summary = json.loads((tmp_path / "out" / "summary.json").read_text(encoding="utf-8"))
    after = {row["parameter"]: row["after"] for row in summary["calibrated"]}
    assert after["rdii_abstraction"] == pytest.approx(true_depth, rel=0.2)
    assert after["rdii_share"] == pytest.approx(1, abs=0.08)
    codes = [notice["code"] for notice in summary["warnings"]]
    assert ("process_not_used" in codes) == (true_depth == 0)
    handed_on = Model.read(tmp_path / "out" / "calibrated" / "net.inp")
    assert float(handed_on.rows("HYDROGRAPHS")[-1].word(6) or 0) == pytest.approx(
        true_depth, rel=0.2
    )
