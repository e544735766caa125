"""How often 90% parameter intervals hold the truth, on the 72 Adliswil runs.

Each run is held out of its emulator (8 folds, test rows k::8), gets white noise of known size,
and is calibrated under uniform priors. The prior's own 90% intervals have a mean width of 0.80.
No factor is fitted to these runs, but the form of the error model was chosen with them in view.
"""

import numpy as np
from common import DATA
from functions import PAPER_INPUTS

import uqlib
from uqlib.calibration import diagnostics

FOLDS = 8


def intervals(emulator, observed, sigma, emulator_error):
    """The 5% and 95% quantiles of each input, (2, inputs)."""
    errors = uqlib.IndependentErrors(sigma)
    posterior = uqlib.Posterior(
        emulator, observed, PAPER_INPUTS, errors, emulator_error=emulator_error
    )
    draws = uqlib.sample_metropolis(posterior, chains=16, iterations=3000, keep=300)
    return np.quantile(diagnostics.thin(draws, 4800), [0.05, 0.95], axis=0)


def measure():
    x, y = (np.loadtxt(DATA / "adliswil" / f"design_{part}.dat") for part in ("pars", "outputs"))
    fold, rng, rows = np.arange(len(x)) % FOLDS, np.random.default_rng(0), []
    emulators = [uqlib.Emulator(PAPER_INPUTS).fit(x[fold != k], y[fold != k]) for k in range(FOLDS)]
    for sigma in (2, 5, 20):
        measured = y + sigma * rng.standard_normal(y.shape)
        for emulator_error in (True, False):
            found = [
                intervals(emulators[k], one, sigma, emulator_error)
                for k, one in zip(fold, measured, strict=True)
            ]
            low, high = np.swapaxes(found, 0, 1)
            held = (low <= x) & (x <= high)
            rows.append(
                {
                    "Noise": f"{sigma} l/s",
                    "Emulator's error": "counted" if emulator_error else "left out",
                    "Intervals that hold the truth": f"{held.mean():.1%}",
                    "The worst input's": f"{held.mean(axis=0).min():.0%}",
                    "Mean width": f"{np.mean(high - low):.2f}",
                }
            )
    return rows


if __name__ == "__main__":
    print(*measure(), sep="\n")
