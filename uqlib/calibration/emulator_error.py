"""The emulator's error as a few directions in time, each times a standard normal number.

The leading directions of the cross-validated residuals are not enough. Part of a run's residual
looks like a small shift of its inputs, and what a shift looks like changes from place to place.
That part misleads a calibration most, and the other runs' residuals do not show it. So each run's
apparent shift is measured where that run lies, and applied where the measurements point.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import optimize

from uqlib.calibration.priors import Distribution

MOST_SHIFTS = 256  # runs whose apparent shift is measured


def leading(rows: np.ndarray, weights: np.ndarray, most: int) -> np.ndarray:
    """The leading directions, (times, at most `most`), of the second moments of `rows`.

    `weights`, (times,), says how much each time counts. The directions are scaled up to hold what
    was cut off, so that the variance at each time is that of the rows.
    """
    rows = rows / np.sqrt(max(len(rows), 1))
    weighted = rows * weights
    if len(rows) <= len(weights):
        variances, mixes = np.linalg.eigh(weighted @ weighted.T)
    else:
        variances, shapes = np.linalg.eigh(weighted.T @ weighted)
        mixes = weighted @ shapes / np.sqrt(np.maximum(variances, 1e-300))
    count = min(most, np.sum(variances > 1e-12 * variances.max(initial=0)))
    directions = rows.T @ mixes[:, ::-1][:, :count]
    kept = np.sum(directions**2, axis=1)
    whole = np.sum(rows**2, axis=0)
    return directions * (np.sqrt(whole) / np.sqrt(np.maximum(kept, 1e-300)))[:, None]


def shifted(
    expansion: Any, x: np.ndarray, residuals: np.ndarray, weights: np.ndarray, best: np.ndarray
) -> np.ndarray:
    """What each run's apparent shift of inputs, either way, does at `best`: (2 runs, times).

    A shift is the ridge regression of the run's residual on the emulator's slopes at that run.
    """
    rows = np.linspace(0, len(x) - 1, min(len(x), MOST_SHIFTS)).astype(int)
    sd = x.std(axis=0)
    x = x[rows]
    errors = residuals[rows] * weights
    loadings = expansion.loadings * weights
    nudged = (x[:, None] + 1e-6 * np.diag(sd)).reshape(-1, len(sd))
    slopes = 1e6 * (expansion.scores(nudged).reshape(*x.shape, -1) - expansion.scores(x)[:, None])
    ridge = np.sum(errors**2) / np.count_nonzero(weights) / len(rows) * np.eye(len(sd))
    normal = slopes @ (loadings @ loadings.T) @ slopes.swapaxes(1, 2) + ridge
    shifts = np.linalg.pinv(normal, hermitian=True) @ slopes @ (errors @ loadings.T)[..., None]
    shifts = sd * shifts[..., 0]
    basis = expansion.basis
    moved = np.clip(best + np.r_[shifts, -shifts], basis.lower, basis.upper)
    return expansion.predict(moved) - expansion.predict(best[None])


def best_fit(
    expansion: Any,
    x: np.ndarray,
    priors: Mapping[str, Distribution],
    columns: np.ndarray,
    nuisance: np.ndarray,
) -> np.ndarray:
    """The inputs that fit the measurements by least squares, held back by their priors.

    In units of the noise, the misfit is ``columns @ [1, -scores]`` less the `nuisance` columns
    times standard normal numbers. The search starts from the best runs of the design `x`.
    """
    count = nuisance.shape[1]
    stacked = np.vstack([np.c_[nuisance, columns], np.eye(count, count + columns.shape[1])])
    root = np.asarray(np.linalg.qr(stacked, mode="r"))[count:, count:]
    shares = [0, 0.16, 0.5, 0.84, 1]
    quantiles = np.transpose([priors[k].ppf(shares) for k in expansion.basis.names])
    lower, low, middle, high, upper = quantiles
    sd = (high - low) / 2

    def misfit(z: np.ndarray) -> np.ndarray:
        return np.c_[root[:, 0] - expansion.scores(middle + sd * z) @ root[:, 1:].T, z]

    def slopes(z: np.ndarray) -> np.ndarray:
        around = misfit(z + 1e-6 * np.eye(len(z) + 1, len(z)))
        return 1e6 * (around[:-1] - around[-1]).T

    box = (lower - middle) / sd, (upper - middle) / sd
    starts = np.clip((x - middle) / sd, 0.99 * box[0], 0.99 * box[1])
    ends = [
        optimize.least_squares(lambda z: misfit(z[None])[0], start, slopes, box, max_nfev=30)
        for start in starts[np.argsort(np.sum(misfit(starts) ** 2, axis=1))[:3]]
    ]
    return middle + sd * min(ends, key=lambda end: end.cost).x
