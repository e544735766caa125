import numpy as np
import pytest
from scipy import signal

import uqlib
from uqlib.study.ranking import hidden_steps
from uqlib.study.records import Gauge

TRUTH = {"gain": 1.1, "lag": 6.0}


def models(calibration):
    p = calibration.error_priors()["flow"]
    process = uqlib.ProcessErrors(p.sigma, p.discrepancy, p.tau, offset=p.offset, floor=p.floor)
    polynomial = uqlib.CorrelatedErrors(p.sigma, p.tau, bias=p.bias)
    rivals = {"independent": uqlib.IndependentErrors(p.sigma), "process": process}
    return {name: {"flow": model} for name, model in (rivals | {"polynomial": polynomial}).items()}


def test_white_noise_favours_independent_errors(start, event, catchment):
    noise = np.random.default_rng(0).normal(0, 2, 96)
    calibration = start(
        event("storm", catchment(steps=96), TRUTH, flow=noise), runs=32, particles=128
    )
    table = calibration.rank(models(calibration))
    assert table["log evidence"].idxmax() == "independent"
    assert 0.8 < table.loc["independent", "held-out coverage_90"] < 0.97
    # The CRPS of a normal forecast that is right is its sd over the root of pi.
    ideal = 2 / np.sqrt(np.pi) / calibration.series["storm, flow"].observed.std()
    np.testing.assert_allclose(table.loc["independent", "held-out CRPS"], ideal, rtol=0.15)
    assert table["held-out CRPS"].is_monotonic_increasing


def test_errors_that_last_and_grow_with_flow_favour_the_process(start, event, catchment):
    simulator, rng = catchment(steps=96, onset=20), np.random.default_rng(0)
    lasting = signal.lfilter([0.6], [1, -0.8], rng.normal(size=96))
    errors = 0.5 * lasting * np.sqrt(simulator.flow(**TRUTH))
    calibration = start(event("storm", simulator, TRUTH, flow=errors), runs=32, particles=128)
    table = calibration.rank(models(calibration))
    assert table["log evidence"].drop("process").max() < table.loc["process", "log evidence"] - 5


def test_a_single_measurement_is_ranked_by_evidence_alone(start, event, catchment):
    calibration = start(
        event("storm", catchment(onset=35, steps=1), TRUTH, flow=0.0), refine_runs=8, particles=128
    )
    assert calibration.refine()["best NSE"].isna().all()
    table = calibration.rank(models(calibration))
    assert table["held-out CRPS"].isna().all()
    assert np.isfinite(table["log evidence"]).all()
    assert table["log evidence"].is_monotonic_decreasing


def test_each_measurement_is_hidden_once_however_the_gaps_lie():
    observed = np.r_[np.full(50, np.nan), np.ones(9), np.nan, np.ones(3)]
    first, second = hidden_steps(observed, 0), hidden_steps(observed, 1)
    np.testing.assert_array_equal(first.astype(int) + second, np.isfinite(observed))
    assert first.sum() == second.sum()


@pytest.mark.parametrize("offset", [3.0, np.inf])
def test_the_offset_follows_how_the_noise_grows_with_flow(start, event, catchment, offset):
    simulator = catchment(steps=600, onset=20)
    flow = simulator.flow(**TRUTH)
    noise = np.random.default_rng(0).normal(size=600) * np.sqrt(1 + flow / offset)
    calibration = start(
        event("storm", simulator, TRUTH, flow=noise), gauges={"flow": Gauge("flow")}
    )
    fitted = calibration.error_priors()["flow"].offset
    assert fitted < 2 * offset if offset < np.inf else fitted > flow.max() / 2
