"""The default method's intervals for nine parameters, some weak and one idle, under three seeds."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy import signal, stats

import uqlib
from uqlib.calibration import diagnostics
from uqlib.calibration.priors import bounded_lognormal
from uqlib.inference.calibration import Calibration
from uqlib.inference.series import Series
from uqlib.inference.survey import Survey

TRUTH = {"fast": 0.6, "lag": 1.8, "slow": 2.5, "recession": 0.6, "storage": 2.0, "soil": 0.7}
TRUTH |= {"base": 1.3, "width": 1.0, "idle": 1.0}
RANGES = dict.fromkeys(TRUTH, stats.loguniform(0.2, 5))
PRIORS = dict.fromkeys(TRUTH, bounded_lognormal(0.2, 5))
GIVEN = dict.fromkeys(TRUTH, 1.0)
STEPS = np.arange(96.0)


def flow(points, storm):
    """A storage, and behind it a fast reservoir and a slow one that a wetter soil feeds more."""
    p = SimpleNamespace(**{name: points[name].to_numpy()[:, None] for name in TRUTH})
    rain = np.random.default_rng(storm).gamma(1, 1 + storm % 4, len(STEPS))
    fallen = np.cumsum(rain * (STEPS > 3) * (14 + 3 * storm > STEPS))
    net = np.diff(np.maximum(fallen - 2 * p.storage, 0), prepend=0)

    def routed(inflow, time):
        response = np.exp(-STEPS / time) * -np.expm1(-1 / time)
        return signal.fftconvolve(inflow, response, axes=1)[:, : len(STEPS)]

    slow = routed(net * fallen / (fallen + 30 * p.soil), 15 * p.recession)
    return 2 * p.base + 10 * p.fast * routed(net, 2 * p.lag / p.width**0.4) + 8 * p.slow * slow


def run(points, series):
    return {s.name: flow(points, int(s.event)) for s in series}


def surveyed(seed):
    design = uqlib.latin_hypercube(RANGES, 64, seed=seed, nested=True)
    x = pd.DataFrame(design, columns=list(RANGES))
    series = {}
    for storm in range(6):
        true, given = flow(pd.DataFrame([TRUTH, GIVEN]), storm)
        shocks = np.random.default_rng(100 + storm).normal(0, 0.1, len(STEPS))
        observed = true * np.exp(signal.lfilter([1], [1, -0.9], shocks))
        labels = str(storm), "flow", "calibration", "flow", "l/s", pd.Index(STEPS), "min"
        s = Series(*labels, x, flow(x, storm), observed, given, np.nan * given, "mm/h", True)
        series[s.name] = s
    calibration = Calibration(series, {}, PRIORS, given=GIVEN, ranges=RANGES, seed=seed)
    p = calibration.storm_priors()["flow"]
    errors = uqlib.StormErrors(p.sigma, block=p.block, offset=p.offset, memory=0.95)
    survey = Survey(calibration.under({"flow": errors}), run)
    survey.refine(64, pytest.fail)
    return survey


def widths(posterior, particles):
    theta = diagnostics.thin(uqlib.sample_tempered(posterior, particles=particles), particles)
    return np.ptp(np.quantile(np.log(theta), [0.05, 0.95], axis=0), axis=0)


@pytest.mark.slow
def test_three_seeds_give_the_widths_that_the_simulator_itself_gives():
    surveys = [surveyed(seed) for seed in range(3)]
    posteriors = [survey.posterior() for survey in surveys]
    found = np.array([widths(posterior, 2048) for posterior in posteriors])
    assert (found.max(axis=0) / found.min(axis=0)).max() < 4 / 3

    survey, exact = surveys[0], SimpleNamespace(names=list(TRUTH), priors=PRIORS)

    def log_likelihood(theta):
        runs = survey.record.of(run(pd.DataFrame(theta, columns=exact.names), survey.series))
        return -np.sum(survey.descent.misfit.errors(runs) ** 2, axis=1) / 2

    exact.log_prior, exact.sample_prior = posteriors[0].log_prior, posteriors[0].sample_prior
    exact.log_likelihood = log_likelihood
    np.testing.assert_allclose(found / widths(exact, 384), 1, atol=0.3)
