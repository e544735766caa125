import numpy as np
import pandas as pd
import pytest
from scipy import stats

from uqlib import InputError
from uqlib.calibration import scores

OBSERVED = np.array([1.0, 3, np.nan, 6, 2])
SIMULATED = np.array([2.0, 5, 99, 4, 4])
PAIRWISE = [scores.nse, scores.kge, scores.peak_error, scores.volume_error]


def test_scores_by_hand_skip_missing_steps():
    assert scores.nse(OBSERVED, SIMULATED) == pytest.approx(1 - 13 / 14)
    assert scores.peak_error(OBSERVED, SIMULATED) == pytest.approx(-1 / 6)
    assert scores.volume_error(OBSERVED, SIMULATED) == pytest.approx(0.25)
    assert scores.peak_time_error(OBSERVED, SIMULATED, 5 * np.arange(5)) == -10
    dates = pd.date_range("2007-10-13", periods=5, freq="1h")
    assert scores.peak_time_error(OBSERVED, SIMULATED, dates) == -120
    assert scores.kge(OBSERVED, 2 * OBSERVED) == pytest.approx(1 - np.sqrt(2))
    assert scores.kge(OBSERVED, 6 - OBSERVED) == pytest.approx(-1)


def test_undefined_scores_are_nan():
    for score in PAIRWISE:
        assert np.isnan(score(np.zeros(5), SIMULATED))
        assert np.isnan(score(np.full(5, np.nan), SIMULATED))
        with pytest.raises(InputError, match="shape"):
            score(OBSERVED, SIMULATED[:4])
    assert np.isnan(scores.nse(np.full(3, 0.1), [1, 2, 3]))
    assert np.isnan(scores.peak_time_error(np.ones(5), SIMULATED, np.arange(5)))
    assert np.isnan(scores.coverage(np.full(5, np.nan), np.ones((9, 5))))
    assert np.isnan(scores.crps(OBSERVED, np.ones((0, 5))))


def test_ensemble_scores_of_a_normal_distribution():
    observed = np.array([-1.7, 0.3, np.nan, 1.6, 2.5])
    ensemble = np.tile(stats.norm.ppf((np.arange(5000) + 0.5) / 5000)[::-1, None], 5)
    truth = (
        observed * (2 * stats.norm.cdf(observed) - 1) + 2 * stats.norm.pdf(observed) - np.pi**-0.5
    )
    assert scores.crps(observed, ensemble) == pytest.approx(np.nanmean(truth), rel=1e-3)
    assert scores.coverage(observed, ensemble) == 0.5
    assert scores.coverage(observed, ensemble, 0.95) == 0.75
    assert scores.band_width(ensemble, 0.9) == pytest.approx(2 * 1.645, rel=2e-3)
    with pytest.raises(InputError, match="between 0 and 1"):
        scores.coverage(observed, ensemble, 90)
