import numpy as np
import pytest
from scipy import stats

import uqlib
from uqlib.calibration import diagnostics
from uqlib.calibration.emulator_error import best_fit, leading, shifted


@pytest.mark.parametrize("rows", [10, 100])
def test_leading_directions_are_exact_or_keep_the_variance(rows):
    rng = np.random.default_rng(0)
    residuals = rng.normal(1, 1, (rows, 6)) @ rng.normal(size=(6, 30))
    moments, weights = residuals.T @ residuals / rows, rng.uniform(0.5, 1, 30)
    whole, cut = leading(residuals, weights, 12), leading(residuals, weights, 2)
    assert (whole.shape, cut.shape) == ((30, 6), (30, 2))
    np.testing.assert_allclose(whole @ whole.T, moments, atol=1e-9)
    np.testing.assert_allclose(np.sum(cut**2, axis=1), np.diag(moments))
    assert leading(0 * residuals, weights, 12).shape == (30, 0)


def test_a_planted_shift_is_found_and_carried_to_the_best_fit(toy):
    emulator = toy()
    expansion, x = emulator.expansion_, uqlib.latin_hypercube(emulator.inputs, 20, seed=0)
    shifts, best = 1e-5 * np.random.default_rng(0).normal(size=x.shape), np.array([0.7, 1.2, 1.3])
    residuals = expansion.predict(x + shifts) - expansion.predict(x)
    truth = expansion.predict(best + np.r_[shifts, -shifts]) - expansion.predict(best[None])
    found = shifted(expansion, x, residuals, np.ones(60), best)
    np.testing.assert_allclose(found, truth, atol=0.01 * np.abs(truth).max())


def test_best_fit_recovers_inputs_beside_an_offset(toy):
    emulator, truth = toy(), np.array([0.7, 1.2, 1.3])
    expansion, x = emulator.expansion_, uqlib.latin_hypercube(emulator.inputs, 20, seed=0)
    misfit = expansion.predict(truth[None])[0] + 3 - expansion.offset
    columns = 100 * np.c_[misfit, expansion.loadings.T]
    found = best_fit(expansion, x, emulator.inputs, columns, np.full((60, 1), 1e4))
    np.testing.assert_allclose(found, truth, atol=1e-3)


@pytest.mark.slow
def test_intervals_from_a_rough_emulator_hold_the_truth_only_with_its_error():
    def wave(x):
        return 100 * x[:, :1] * np.exp(-(((np.arange(80) - 40 * x[:, 1:]) / 14) ** 2))

    inputs = {"height": stats.uniform(0.5, 1), "delay": stats.uniform(0.5, 1)}
    x, truths = (uqlib.latin_hypercube(inputs, n, seed=n) for n in (40, 15))
    emulator = uqlib.Emulator(inputs, max_degree=4).fit(x, wave(x))
    measured = wave(truths) + np.random.default_rng(0).normal(0, 0.2, (15, 80))
    errors, coverage = uqlib.IndependentErrors(0.2), {}
    for emulator_error in (True, False):
        held = []
        for truth, observed in zip(truths, measured, strict=True):
            posterior = uqlib.Posterior(
                emulator, observed, inputs, errors, emulator_error=emulator_error
            )
            draws = diagnostics.thin(uqlib.sample_tempered(posterior, particles=256), 256)
            low, high = np.quantile(draws, [0.05, 0.95], axis=0)
            assert (high - low).max() < 0.2
            held.append((low < truth) & (truth < high))
        coverage[emulator_error] = np.mean(held)
    assert coverage[True] > 0.8
    assert coverage[False] < 0.5


def test_an_emulator_of_a_constant_leaves_the_prior():
    inputs = {"a": stats.uniform(0, 1)}
    emulator = uqlib.Emulator(inputs).fit(np.linspace(0, 1, 9)[:, None], np.ones((9, 5)))
    for errors in (uqlib.IndependentErrors(1), uqlib.ProcessErrors(1, 1, 1, offset=1)):
        posterior = uqlib.Posterior(emulator, np.arange(5), inputs, errors)
        truth = errors.log_density(np.arange(5), np.ones(5), {})[0]
        draws = uqlib.sample_tempered(posterior, particles=128)
        assert draws["posterior"].attrs["log_evidence"] == pytest.approx(truth)
