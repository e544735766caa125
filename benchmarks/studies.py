"""Taking a study through the notebooks' steps without the notebooks. Engine runs are kept."""

import os
from pathlib import Path

import uqlib
from uqlib.calibration import diagnostics
from uqlib.study.design import run_design
from uqlib.study.inference import Calibration
from uqlib.study.prediction import Fit
from uqlib.study.stage import Stage

STORE = Path(os.environ.get("UQLIB_BENCHMARK_STORE") or "results/benchmarks/runs")


def open_stage(study, **settings):
    """A stage that has every notebook's settings, and runs the engine once at a time."""
    stage = Stage("01_data", {"study": study, "store": STORE, "workers": 1})
    vars(stage.settings).update(settings)
    return stage


def emulate(stage):
    """Notebooks 01 to 03: every series, and an emulator for each of the calibration events."""
    series, _ = run_design(stage)
    fitted = {name: s for name, s in series.items() if s.use == "calibration"}
    inputs = stage.study.inputs
    return series, {k: uqlib.Emulator(inputs(s.event)).fit(s.x, s.y) for k, s in fitted.items()}


def error_models(calibration):
    """Notebook 06's three models, each by gauge."""
    models, settings = (
        {"independent": {}, "polynomial": {}, "process": {}},
        calibration.stage.settings,
    )
    for gauge, p in calibration.error_priors().items():
        models["independent"][gauge] = uqlib.IndependentErrors(p.sigma)
        models["polynomial"][gauge] = uqlib.CorrelatedErrors(p.sigma, p.tau, bias=p.bias)
        models["process"][gauge] = uqlib.ProcessErrors(
            p.sigma, p.discrepancy, p.tau, power=settings.power, offset=p.offset, floor=p.floor
        )
    return models


def calibrate(stage, series, emulators, model):
    """Notebook 05 or 06: the fit with that error model, and the rounds of its refinement."""
    calibration = Calibration.of(stage, series, emulators)
    calibration.errors = error_models(calibration)[model]
    progress = calibration.refine()
    posterior = calibration.posterior()
    draws = uqlib.sample_metropolis(posterior, seed=stage.settings.seed, threads=1)
    mode = diagnostics.find_mode(posterior, draws)[None]
    return Fit(calibration, posterior, diagnostics.as_dataset(draws), mode), progress
