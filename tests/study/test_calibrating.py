"""From a study to the plain data of a calibration, and to the points of its other events."""

import pandas as pd
import pytest

import uqlib
from uqlib.inference.fit import Fit, SurveyFit
from uqlib.study import calibrating
from uqlib.study.design import run_design
from uqlib.study.stage import Stage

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
