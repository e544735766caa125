"""A toy catchment that runs in microseconds, so that brute force can check a whole study."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import uqlib
from uqlib.calibration import diagnostics
from uqlib.errors import RunError
from uqlib.study import stage as stages
from uqlib.study.design import run_design
from uqlib.study.inference import Calibration
from uqlib.study.prediction import Fit
from uqlib.study.records import Event, Measured, Parameter, Study


@dataclass(frozen=True)
class Catchment:
    """A simulator: a pulse of flow that starts at `onset`, and the depth that goes with it."""

    onset: float = 5.0
    steps: int = 48
    fails_above: float = np.inf  # a gain
    limits: dict = field(default_factory=dict)

    @property
    def fingerprint(self):
        return f"toy-{self.onset}-{self.steps}-{self.fails_above}"

    @property
    def times(self):
        return np.linspace(48, 0, self.steps, endpoint=False)[::-1]

    def flow(self, gain, lag, rain=1.0):
        age = np.maximum(self.times - self.onset, 0) / np.expand_dims(lag, -1)
        return 5 + 100 * np.expand_dims(gain * rain, -1) * age**2 * np.exp(-age)

    def __call__(self, values):
        if values["gain"] > self.fails_above:
            raise RunError("the pipe burst")
        flow = pd.Series(self.flow(**values), self.times)
        return {"flow": flow, "depth": flow**0.6 / 10}


@pytest.fixture(scope="session")
def catchment():
    return Catchment


@pytest.fixture(scope="session")
def event():
    """An event whose `measured` gauges show the simulator at `truth`, plus the errors given."""

    def make(name, simulator, truth, use="calibration", **measured):
        true = Catchment(simulator.onset, simulator.steps)(truth)
        read = {k: Measured(k, k, lambda k=k: true[k] + measured[k]) for k in measured}
        return Event(name, use, simulator, measured=read)

    return make


@pytest.fixture
def start(tmp_path, monkeypatch):
    """Take events through the design and the emulators, as notebooks 01 to 03 do."""

    def make(*events, extra=(), gauges=None, **settings):
        ranges = {"gain": (0.5, 1.5), "lag": (1.0, 9.0)}
        parameters = [Parameter(k, a, b, stats.uniform(a, b - a)) for k, (a, b) in ranges.items()]
        study = Study(
            "toy",
            {p.name: p for p in (*parameters, *extra)},
            gauges or {},
            {e.name: e for e in events},
            {"runs": 16, "particles": 256, "workers": 1} | settings,
        )
        monkeypatch.setattr(stages, "load_study", lambda *_: study)
        stage = stages.Stage("01_data", {"out": tmp_path})
        series, _ = run_design(stage)
        emulators = {
            name: uqlib.Emulator(study.inputs(s.event), method="bayesian").fit(s.x, s.y)
            for name, s in series.items()
            if s.use == "calibration"
        }
        stored = {"01_data": {"series": series}, "03_pce": {"emulators": emulators}}
        monkeypatch.setattr(stage, "load", stored.get)  # files would double the tests' time
        calibration = Calibration.start(stage)
        priors = calibration.error_priors()
        calibration.errors = {k: uqlib.IndependentErrors(p.sigma) for k, p in priors.items()}
        return calibration

    return make


@pytest.fixture(scope="session")
def finish():
    """Sample a calibration, and give what notebook 07 would load."""

    def make(calibration):
        posterior, draws = calibration.posterior(), calibration.quick_draws()
        mode = diagnostics.find_mode(posterior, draws)[None]
        return Fit(calibration, posterior, diagnostics.as_dataset(draws), mode)

    return make
