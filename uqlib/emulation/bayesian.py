"""The Bayesian expansion: every term is kept, and shrunk as far as the data suggest.

A term's coefficient has a normal prior whose variance is the product, over the inputs in it, of
``g_j * r_j**(degree_j - 1)``. Summed over all terms this gives a kernel that is a product over the
inputs of short sums, so the basis is never built. A vector `theta` holds log g and logit r for
each input, the log of the nugget, and the power with which the nugget shrinks for crowded runs.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack
from scipy.special import expit


@dataclass(frozen=True)
class Kernel:
    """The prior covariance of the outputs of a design, up to a scale for each output."""

    table: np.ndarray  # (inputs, runs, degree + 1): each input's polynomials
    crowding: np.ndarray  # (runs,): log of the distance to other runs, 0 for a lone run

    def at(self, rows: np.ndarray) -> "Kernel":
        """The kernel of some of the runs."""
        return Kernel(np.ascontiguousarray(self.table[:, rows]), self.crowding[rows])

    def hyperprior(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the standard deviation of a vague prior on `theta`."""
        counts = [len(self.table), len(self.table), 1, 1]
        means = [-np.log(2 * len(self.table)), -1.5, -8.0, 1.0]
        return np.repeat(means, counts), np.repeat([3.0, 1.5, 5.0, 1.0], counts)

    def variances(self, theta: np.ndarray) -> np.ndarray:
        """Each input's factor in the prior variance of a term: (inputs, degree + 1)."""
        log_g, logit_r = theta[:-2].reshape(2, -1, 1)
        k = np.arange(self.table.shape[2])
        factors = np.exp(log_g) * expit(logit_r) ** (k - 1)
        factors[:, 0] = 1
        return factors

    def _invert(self, theta: np.ndarray, z: np.ndarray) -> tuple[np.ndarray, ...]:
        """The covariance's signal and nugget, its inverse, log determinant and solution for `z`."""
        runs = len(self.crowding)
        signal = np.ones((runs, runs))
        for polynomials, variances in zip(self.table, self.variances(theta), strict=True):
            signal *= (polynomials * variances) @ polynomials.T
        nugget = np.exp(theta[-2] + theta[-1] * self.crowding)
        for rounding in 10.0 ** np.arange(-15, 0, 2):
            covariance = signal.copy()
            covariance.flat[:: runs + 1] += nugget + rounding * runs * signal.diagonal()
            lower, failed = lapack.dpotrf(covariance.T, lower=1, overwrite_a=1)
            if not failed:
                break
        log_determinant = 2 * np.log(lower.diagonal()).sum()
        weights = lapack.dpotrs(lower, z, lower=1)[0]  # the inverse would lose too many digits
        half = lapack.dpotri(lower, lower=1, overwrite_c=1)[0]
        half.flat[:: runs + 1] /= 2
        return signal, nugget, half + half.T, log_determinant, weights

    def evidence(self, theta: np.ndarray, z: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """The log marginal likelihood of the columns of `z`, each at its best scale.

        Also its gradient, and the average information (Gilmour, Thompson and Cullis 1995), which
        stands in for the Hessian at next to no cost.
        """
        (runs, columns), inputs = z.shape, len(self.table)
        signal, nugget, inverse, log_determinant, weights = self._invert(theta, z)
        scales = np.sqrt((weights * z).sum(axis=0) / runs + 1e-300)
        weights /= scales
        variances = self.variances(theta)
        slopes = variances * np.maximum(np.arange(variances.shape[1]) - 1, 0)
        slopes *= expit(-theta[inputs:-2, None])
        # For each derivative D of the covariance: trace(inverse @ D), and D @ weights.
        traces, moved = np.empty(len(theta)), np.empty((len(theta), runs, columns))
        for j, polynomials in enumerate(self.table):
            others = (polynomials * variances[j]) @ polynomials.T
            np.divide(signal, others, out=others)
            traces[j], moved[j] = -np.vdot(inverse, others), -(others @ weights)
            others *= (polynomials * slopes[j]) @ polynomials.T
            traces[inputs + j], moved[inputs + j] = np.vdot(inverse, others), others @ weights
        traces[:inputs] += np.vdot(inverse, signal)
        moved[:inputs] += signal @ weights
        diagonals = np.array([nugget, nugget * self.crowding])
        traces[-2:], moved[-2:] = diagonals @ inverse.diagonal(), diagonals[:, :, None] * weights
        fits = (moved * weights).sum(axis=1)
        solved = np.tensordot(moved, inverse, (1, 0))
        information = np.tensordot(moved, solved, ((1, 2), (2, 1))) - fits @ fits.T / runs
        value = -runs * np.log(scales).sum() - columns * log_determinant / 2
        return value, (fits.sum(axis=1) - columns * traces) / 2, information / 2

    def tune(
        self, z: np.ndarray, start: np.ndarray, mean: np.ndarray, sd: np.ndarray, steps: int
    ) -> tuple[np.ndarray, float]:
        """The most probable `theta` under a normal prior, by damped Newton steps.

        Also the effective number of parameters that were fitted to each column of `z`.
        """
        best, theta, trial, reach = -np.inf, start, start, 2.0
        for _ in range(steps):
            value, slope, curvature = self.evidence(trial, z)
            value -= np.sum(((trial - mean) / sd) ** 2) / 2
            if value > best:
                best, theta, gradient = value, trial, slope - (trial - mean) / sd**2
                information, reach = curvature, min(1.5 * reach, 5.0)
            else:
                reach = np.abs(trial - theta).max() / 3
            for damping in (0, *4.0 ** np.arange(-1, 12)):
                step = np.linalg.solve(information + np.diag(sd**-2 + damping), gradient)
                if np.abs(step).max() <= reach:
                    break
            trial = theta + step
            if gradient @ step < max(0.5 * z.shape[1], 2e-4 * len(z) * z.size):
                theta = trial  # so small a gain is taken on trust
                break
        fitted = np.linalg.solve(information + np.diag(sd**-2), information).trace()
        return theta, fitted / z.shape[1]

    def solve(self, theta: np.ndarray, z: np.ndarray) -> tuple[np.ndarray, ...]:
        """The runs' weights, the fitted values and the leave-one-out residuals, shaped as `z`."""
        signal, _, inverse, _, weights = self._invert(theta, z)
        return weights, signal @ weights, weights / inverse.diagonal()[:, None]
