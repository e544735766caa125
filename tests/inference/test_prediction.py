from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import uqlib
from uqlib.study import prediction
from uqlib.study.inference import Calibration, error_priors
from uqlib.study.records import Event, Gauge, Parameter, Table
from uqlib.study.results import load_results, write_results

TRUTH = {"gain": 1.1, "lag": 6.0}
NOISE = np.random.default_rng(0).normal(size=48)
FLOW = {"flow": Gauge("flow")}


def test_the_exported_point_is_the_engines_best_fit_whatever_validation_says(
    start, finish, event, catchment
):
    simulator = catchment()
    calibration = start(
        event("fitted", simulator, TRUTH, flow=NOISE + simulator.times / 6),
        event("unseen", catchment(12), {"gain": 0.5, "lag": 1.0}, "validation", flow=NOISE),
        gauges=FLOW,
    )
    calibration.refine()
    best = prediction.best_point(finish(calibration))
    observed = calibration.series["fitted, flow"].observed
    exact = optimize.least_squares(lambda x: simulator.flow(*x) - observed, [1, 5])
    np.testing.assert_allclose(best[["gain", "lag"]], exact.x, rtol=0.005)


def test_an_unseen_storm_gets_the_noise_but_not_the_polynomial(start, finish, event, catchment):
    unseen = catchment(12)
    calibration = start(
        event("fitted", catchment(), TRUTH, flow=NOISE + 20),
        event("unseen", unseen, TRUTH, "validation", flow=NOISE),
        gauges=FLOW,
        runs=32,
    )
    calibration.errors = {"flow": uqlib.CorrelatedErrors(1.0, 0.01, stats.norm(0, 30), degree=0)}
    fit, series = finish(calibration), calibration.stage.series(None)
    fitted, carried = (fit.predictive(series[f"{name}, flow"]) for name in ("fitted", "unseen"))
    assert np.mean(fitted - catchment().flow(**TRUTH)) == pytest.approx(20, abs=1)
    assert np.mean(carried - unseen.flow(**TRUTH)) == pytest.approx(0, abs=1)
    assert carried[:, unseen.times < 12].std() == pytest.approx(1, rel=0.05)


def test_rain_is_uncertain_in_a_validation_storm_and_given_in_a_design_storm(
    start, finish, event, catchment
):
    rain = Parameter("rain", 0.8, 1.2, stats.uniform(0.8, 0.4), event="fitted", argument="rain")
    unseen = catchment(12)
    calibration = start(
        event("fitted", catchment(), TRUTH, flow=NOISE),
        event("unseen", unseen, TRUTH, "validation", flow=NOISE),
        Event("design", "prediction", unseen),
        extra=[rain],
        gauges=FLOW,
    )
    fit = finish(calibration)
    x = fit.inputs(fit.theta(64))
    dry = unseen.flow(x["gain"].to_numpy(), x["lag"].to_numpy()).max(axis=1)
    factors = (fit.engine_draws("unseen").matrix("flow").max(axis=1) - 5) / (dry - 5)
    np.testing.assert_allclose(np.sort(factors), np.linspace(0.8, 1.2, 64), atol=0.01)
    table = prediction.design_storms(fit, calibration.stage.series(None))
    np.testing.assert_allclose(table[["q05", "q50", "q95"]], [np.quantile(dry, [0.05, 0.5, 0.95])])


def test_a_gauge_that_only_validates_has_a_bare_band_and_a_warning(
    start, finish, event, catchment, capsys
):
    calibration = start(
        event("fitted", catchment(), TRUTH, flow=NOISE),
        event("unseen", catchment(12), TRUTH, "validation", depth=NOISE / 50),
    )
    ensemble = finish(calibration).predictive(calibration.stage.series(None)["unseen, depth"])
    np.testing.assert_allclose(ensemble[:, 0], 5**0.6 / 10)
    assert "errors are unknown" in capsys.readouterr().out


def test_an_unmeasured_series_of_a_table_is_predicted_by_its_emulator(
    start, finish, event, catchment, tmp_path
):
    simulator, inputs = catchment(), {"gain": stats.uniform(0.5, 1), "lag": stats.uniform(1, 8)}
    x = pd.DataFrame(uqlib.latin_hypercube(inputs, 32), columns=list(inputs))
    runs = [simulator(row) for row in x.to_dict("records")]
    outputs = {name: pd.DataFrame([run[name] for run in runs]) for name in ("flow", "depth")}
    (file := tmp_path / "runs.csv").touch()
    table = Table((file,), lambda: (x.copy(), outputs))
    storm = replace(event("storm", simulator, TRUTH, flow=NOISE), simulator=None, table=table)
    calibration = start(storm, runs=None)
    assert calibration.refine().empty
    ensemble = finish(calibration).predictive(calibration.stage.series()["storm, depth"])
    np.testing.assert_allclose(ensemble.mean(axis=0), simulator(TRUTH)["depth"], atol=0.03)


def test_a_saved_calibration_has_the_same_density(start, event, catchment, tmp_path):
    calibration = start(event("storm", catchment(), TRUTH, flow=NOISE), gauges=FLOW, refine_runs=8)
    p = calibration.error_priors()["flow"]
    errors = uqlib.ProcessErrors(1.0, p.discrepancy, p.tau, offset=p.offset, floor=p.floor)
    calibration.errors = {"flow": errors}
    calibration.refine()
    stage, posterior = calibration.stage, calibration.posterior()
    write_results(tmp_path / "saved.nc", calibration.parts(), {"digests": {}})
    loaded = Calibration.load(stage, load_results(tmp_path / "saved.nc")).posterior()
    theta = posterior.sample_prior(20, 0)
    np.testing.assert_allclose(loaded.log_likelihood(theta), posterior.log_likelihood(theta), 1e-6)
    np.testing.assert_allclose(loaded.log_prior(theta), posterior.log_prior(theta))


def test_the_priors_stretch_with_the_units_of_flow_and_time(start, event, catchment):
    (s,) = start(event("storm", catchment(), TRUTH, flow=NOISE), gauges=FLOW).series.values()
    other = replace(s, time=60 * s.time, y=s.y / 1024, observed=s.observed / 1024)
    first, second = (error_priors(Gauge("flow"), [one], 0.5) for one in (s, other))
    assert second.offset == pytest.approx(first.offset / 1024)
    factors = {"tau": 60, "sigma": 1 / 1024, "discrepancy": 1 / 1024, "bias": 1 / 1024}
    for name, factor in factors.items():
        assert getattr(second, name).ppf(0.9) == pytest.approx(
            factor * getattr(first, name).ppf(0.9)
        )
