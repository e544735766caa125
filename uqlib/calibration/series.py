"""One measured series with its emulator, the emulator's error, and an error model."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import linalg

from uqlib.calibration.emulator_error import best_fit, leading, shifted
from uqlib.calibration.error_models import ErrorModel, Values, Whitener, check_times
from uqlib.calibration.priors import Distribution
from uqlib.errors import InputError

MOST_GAPS = 12  # distinct gap lengths up to which Gram matrices beat the Kalman filter
GRAM_DIRECTIONS, KALMAN_DIRECTIONS = 32, 12


class Series:
    """What the likelihood of one series is made of.

    Attributes
    ----------
    seen : (times,) bool
    gaps, gap_of : the distinct gaps between measurements, and the place of each gap among them
    gram : bool
        Whether the likelihood is a quadratic form in fixed Gram matrices.
    centre : (components + coefficients,)
        Scores and polynomial coefficients that fit the measurements closely.
    directions : (times, directions)
        The emulator's error is these columns times independent standard normal numbers.
    slope : (times,)
        Of the transform at that close fit; it carries the emulator's error through the transform.
    """

    def __init__(
        self,
        label: str,
        emulator: Any,
        observed: Any,
        times: Any,
        errors: ErrorModel,
        error: Any,
        priors: Mapping[str, Distribution],
    ) -> None:
        self.expansion, self.errors = emulator.expansion_, errors
        steps = len(self.expansion.offset)
        self.observed = np.array(observed, float)
        if self.observed.shape != (steps,):
            raise InputError(
                f"The measurements{label} have shape {self.observed.shape}, but the emulator has "
                f"{steps} steps. Give one value for each step, with NaN where it is missing."
            )
        self.times, self.seen = check_times(times, steps), ~np.isnan(self.observed)
        if np.isinf(self.observed).any() or not self.seen.any():
            raise InputError(
                f"The measurements{label} are all missing, or one is infinite. At least one must "
                "be a number; mark the others with NaN."
            )
        gaps = np.diff(self.times[self.seen])
        _, self.gap_of = np.unique(np.round(np.log(gaps), 10), return_inverse=True)
        self.gaps = np.bincount(self.gap_of, gaps) / np.bincount(self.gap_of)
        white, process, _ = errors.roles
        few_gaps = white is None and len(self.gaps) <= MOST_GAPS
        self.gram = errors.power == 1 and (process is None or few_gaps)
        self.centre, noise = self._close_fit()
        scores = self.centre[: len(self.expansion.loadings)]
        self.slope = errors.slope(self.expansion.offset + scores @ self.expansion.loadings)
        self.residuals, self.directions = np.zeros((0, steps)), np.zeros((steps, 0))
        error = bool(error) if isinstance(error, np.bool_) else error
        if error is not False:
            self.residuals = np.asarray(emulator.residuals_ if error is True else error, float)
            if self.residuals.shape[1:] != (steps,) or not np.isfinite(self.residuals).all():
                raise InputError(
                    f"emulator_error{label} must be True, False, or finite residuals of shape "
                    f"(rows, {steps}), not an array of shape {self.residuals.shape}."
                )
            x = getattr(emulator, "x_", None) if error is True else None
            self.directions = self._directions(x, priors, noise)

    def columns(self) -> np.ndarray:
        """What the scores and the polynomial's coefficients multiply, (measurements, both)."""
        return np.c_[self.expansion.loadings.T, self.errors.basis(self.times)][self.seen]

    def _close_fit(self) -> tuple[np.ndarray, float]:
        """The centre, and the variance left. A ridge keeps nearly equal columns in scale."""
        expansion, target = self.expansion, (self.observed - self.expansion.offset)[self.seen]
        bias = np.full(len(self.errors.coefficients), np.sqrt(np.mean(target**2)))
        sizes = np.r_[np.linalg.norm(expansion.coefficients, axis=0), bias]
        left, singular, right = np.linalg.svd(self.columns() * sizes, full_matrices=False)
        along = target @ left
        ridge = np.mean((target - left @ along) ** 2) + 1e-16 * np.sum(singular**2) + 1e-300
        return sizes * (along * singular / (singular**2 + ridge) @ right), ridge

    def _directions(self, x: Any, priors: Mapping[str, Distribution], noise: float) -> np.ndarray:
        """The residuals' leading directions and, if their runs `x` are known, their shifts'."""
        expansion, weights = self.expansion, self.slope * self.seen
        most = GRAM_DIRECTIONS if self.gram else KALMAN_DIRECTIONS
        plain = leading(self.residuals, weights, most)
        if x is None or not (plain.size and len(expansion.loadings)):
            return plain
        noise = np.sqrt(noise + np.mean(self.residuals**2))
        columns = np.c_[self.observed - expansion.offset, expansion.loadings.T][self.seen]
        nuisance = np.c_[plain / noise, 100 * self.errors.basis(self.times)][self.seen]
        best = best_fit(expansion, x, priors, columns / noise, nuisance)
        shifts = shifted(expansion, x, self.residuals, weights, best)
        shifts = leading(shifts, weights, most // 2)
        both = np.c_[leading(self.residuals, weights, most - shifts.shape[1]), shifts]
        # As in regression, k directions estimated from n runs add k / n to a new run's variance.
        return both * np.sqrt(1 + both.shape[1] / len(x))

    def transformed_directions(self) -> np.ndarray:
        """The emulator's error as the likelihood sees it, (measurements, directions)."""
        return (self.directions * self.slope[:, None])[self.seen]

    def condition(self, simulated: np.ndarray, values: Values) -> tuple[np.ndarray, np.ndarray]:
        """Standardized one-step errors and the process's conditional mean, each (points, times)."""
        model, points = self.errors, len(simulated)
        errors = model.transform(self.observed) - model.transform(simulated)
        errors -= model.polynomial(values, self.times, points)
        innovations, process_mean = np.full_like(errors, np.nan), np.zeros_like(errors)
        directions = self.transformed_directions()
        for i, (white, process, tau) in enumerate(model.covariances(values, points)):
            whitener = Whitener(self.times[self.seen], white, process, tau)
            whitened, columns = whitener.whiten(errors[i, self.seen]), whitener.whiten(directions)
            innovations[i, self.seen], amounts = _regress_in_order(whitened, columns)
            weights = np.zeros(len(self.times))
            weights[self.seen] = process**2 * whitener.weights(whitened - columns @ amounts)
            everywhere = Whitener(self.times, 0, 1, tau)
            both_ways = everywhere.accumulate(weights) + everywhere.accumulate(weights, True)
            process_mean[i] = both_ways - weights
        return innovations, process_mean


def _regress_in_order(target: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """One-step errors of ``target = columns @ amounts + noise``, all standard normal a priori,
    and the amounts' conditional mean."""
    count = columns.shape[1]
    errors, amounts, covariance = target.copy(), np.zeros(count), np.eye(count)
    for start in range(0, len(target) if count else 0, 64):
        rows, part = columns[start : start + 64], errors[start : start + 64]
        root = np.linalg.cholesky(np.eye(len(rows)) + rows @ covariance @ rows.T)
        both = np.c_[part - rows @ amounts, rows @ covariance]
        both = linalg.solve_triangular(root, both, lower=True, check_finite=False)
        part[:], gain = both[:, 0], both[:, 1:].T
        amounts, covariance = amounts + gain @ part, covariance - gain @ gain.T
    return errors, amounts
