"""How measurements differ from a simulation: a density on the series, and a way to draw from it.

All three models are cases of one. With a transform g, a polynomial in time, a stationary AR(1)
process and white noise::

    g(observed) = g(simulated) + polynomial + process + noise
"""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
from scipy import linalg, special

from uqlib.calibration.priors import Distribution, check_prior
from uqlib.errors import InputError

Values = Mapping[str, Any]  # name -> a number, or one number for each point


class ErrorModel:
    """What the error models share.

    Attributes
    ----------
    scales, coefficients : dict
        The covariance's parameters and the polynomial's: a prior, or the number it is fixed at.
    """

    roles: tuple[str | None, ...]  # names of the white sd, the process sd and its correlation time
    power, offset = 1.0, 1.0
    floor: float | None = None

    def __init__(self, **scales: Any) -> None:
        self.scales = scales
        self.coefficients: dict[str, Distribution | float] = {}
        for name, scale in scales.items():
            if not isinstance(scale, Real):
                check_prior(name, scale)
        top: dict[Any, Any] = {
            k: v if isinstance(v, Real) else v.support()[1] for k, v in scales.items()
        }
        white, process, tau = (top.get(role, 0) for role in self.roles)
        finite = all(np.isfinite(float(v)) for v in scales.values() if isinstance(v, Real))
        if not (finite and min(white, process) >= 0 < white + process and top.get("tau", 1) > 0):
            raise InputError(
                f"The error model's {' and '.join(scales)} must be positive and finite, or have "
                f"priors that reach above 0, but they end at {', '.join(map(str, top.values()))}."
            )

    def transform(self, y: np.ndarray) -> np.ndarray:
        """Box-Cox with an offset, scaled so that its slope is 1 at zero, and linear below."""
        if self.power == 1:
            return y
        return np.minimum(y, 0) + self.offset * special.boxcox1p(self._ratio(y), self.power)

    def inverse(self, g: np.ndarray) -> np.ndarray:
        """Undo `transform`."""
        if self.power == 1:
            return g
        return np.minimum(g, 0) + self.offset * special.inv_boxcox1p(self._ratio(g), self.power)

    def slope(self, y: np.ndarray) -> np.ndarray:
        """The derivative of `transform`."""
        return (1 + self._ratio(y)) ** (self.power - 1)

    def _ratio(self, y: np.ndarray) -> np.ndarray:
        return np.maximum(y, 0) / self.offset

    def basis(self, times: np.ndarray) -> np.ndarray:
        """sqrt(2k + 1) P_k, (times, coefficients), with the times mapped to [-1, 1]."""
        count = len(self.coefficients)
        u = 2 * (times - times[0]) / ((times[-1] - times[0]) or 1) - 1
        return np.polynomial.legendre.legvander(u, count)[:, :-1] * np.sqrt(2 * np.r_[:count] + 1)

    def polynomial(self, values: Values, times: np.ndarray, points: int) -> np.ndarray:
        """The polynomial discrepancy, (points, times). Absent coefficients count as 0."""
        rows = [np.broadcast_to(values.get(name, 0.0), points) for name in self.coefficients]
        return np.reshape(rows, (-1, points)).T @ self.basis(times).T

    def covariances(self, values: Values, points: int) -> np.ndarray:
        """The white sd, the process sd and the correlation time of each point, (points, 3)."""
        known: dict[str, Any] = {k: v for k, v in self.scales.items() if isinstance(v, Real)}
        known.update(values)
        if absent := [name for name in self.scales if name not in known]:
            raise InputError(f"The error model needs a value of '{absent[0]}'.")
        parts = zip(self.roles, (0.0, 0.0, 1.0), strict=True)
        return np.column_stack([np.broadcast_to(known[k] if k else v, points) for k, v in parts])

    def log_density(
        self, observed: Any, simulated: Any, values: Values, times: Any = None
    ) -> np.ndarray:
        """The log density of the measurements, (points,); -inf where a scale is impossible.

        Parameters
        ----------
        observed : (times,), NaN where missing
        simulated : (points, times)
        values : parameter name -> (points,)
        times : (times,), increasing, in the unit of tau; by default steps
        """
        observed, simulated = np.asarray(observed, float), np.atleast_2d(simulated)
        times, seen = check_times(times, simulated.shape[1]), ~np.isnan(observed)
        if observed.shape != times.shape:
            raise InputError(
                f"There are {len(times)} simulated steps but {observed.size} observed."
            )
        errors = self.transform(observed) - self.transform(simulated)
        errors = (errors - self.polynomial(values, times, len(errors)))[:, seen]
        constant = np.log(self.slope(observed[seen]) / np.sqrt(2 * np.pi)).sum()
        density = np.full(len(errors), -np.inf)
        for i, (white, process, tau) in enumerate(self.covariances(values, len(errors))):
            if min(white, process) >= 0 and 0 < white**2 + process**2 < np.inf and 0 < tau < np.inf:
                whitener = Whitener(times[seen], white, process, tau)
                square = np.sum(whitener.whiten(errors[i]) ** 2)
                density[i] = constant - np.log(whitener.root[0]).sum() - square / 2
        return np.where(np.isnan(density), -np.inf, density)

    def draw(
        self, simulated: Any, values: Values, times: Any, rng: np.random.Generator
    ) -> np.ndarray:
        """Measurements that each simulation might give, (points, times); see `log_density`.

        Leave the polynomial's coefficients out of `values` to draw for a new storm.
        """
        drawn = np.array(self.transform(np.atleast_2d(simulated)), float)
        times = check_times(times, drawn.shape[1])
        drawn += self.polynomial(values, times, len(drawn))
        for row, scales in zip(drawn, self.covariances(values, len(drawn)), strict=True):
            white, process, tau = scales
            if process:
                unit = Whitener(times, 0, 1, tau)
                row += process * unit.accumulate(unit.root[0] * rng.standard_normal(len(times)))
            if white:
                row += white * rng.standard_normal(len(times))
        drawn = self.inverse(drawn)
        return drawn if self.floor is None else np.maximum(drawn, self.floor)


class IndependentErrors(ErrorModel):
    """White noise of standard deviation `sigma`, in the series' unit: the paper's model 1.

    In every error model a distribution is a prior, and a number fixes the parameter.
    """

    roles = ("sigma", None, None)

    def __init__(self, sigma: Distribution | float) -> None:
        super().__init__(sigma=sigma)


class CorrelatedErrors(ErrorModel):
    """Errors of covariance ``sigma**2 exp(-|t - s| / tau)`` about a polynomial: model 2.

    `bias` is the prior of each Legendre coefficient b0 ... b`degree`, in the series' unit; None
    drops the polynomial. It describes one storm and says nothing about another.
    """

    roles = (None, "sigma", "tau")

    def __init__(
        self,
        sigma: Distribution | float,
        tau: Distribution | float,
        bias: Distribution | float | None = None,
        degree: int = 5,
    ) -> None:
        super().__init__(sigma=sigma, tau=tau)
        if not (isinstance(degree, int | np.integer) and 0 <= degree <= 50):
            raise InputError(f"The degree must be a whole number from 0 to 50, not {degree!r}.")
        if bias is not None:
            if not (isinstance(bias, Real) and np.isfinite(float(bias))):
                check_prior("bias", bias)
            self.coefficients = {f"b{k}": bias for k in range(degree + 1)}


class ProcessErrors(ErrorModel):
    """A random discrepancy plus white noise, both growing with flow. It carries to new storms.

    Parameters
    ----------
    sigma, discrepancy
        Standard deviations of the noise and of the AR(1) discrepancy at zero flow, in the series'
        unit. At flow y they are about ``(1 + y / offset)**(1 - power)`` times as large.
    tau
        The discrepancy's correlation time.
    power : float
        Of the Box-Cox transform, from 0 (logarithm) to 1 (none).
    offset : float
        The flow at which errors start to grow, in the series' unit.
    floor : float, optional
        Draws are never below it.
    """

    roles = ("sigma", "discrepancy", "tau")

    def __init__(
        self,
        sigma: Distribution | float,
        discrepancy: Distribution | float,
        tau: Distribution | float,
        *,
        power: float = 0.5,
        offset: float,
        floor: float | None = None,
    ) -> None:
        super().__init__(sigma=sigma, discrepancy=discrepancy, tau=tau)
        numbers = all(isinstance(value, Real) for value in (power, offset))
        if not (numbers and 0 <= power <= 1 and 0 < offset < np.inf):
            raise InputError(
                f"The power must be a number from 0 to 1 and the offset a positive number, "
                f"not {power!r} and {offset!r}."
            )
        self.power, self.offset, self.floor = float(power), float(offset), floor


class Whitener:
    """Solves with the covariance of AR(1) plus white noise, in time linear in the steps.

    The differences ``e[t] - phi[t] e[t - 1]`` have a tridiagonal covariance; `root` is its
    Cholesky factor, in LAPACK's banded form.
    """

    def __init__(self, times: np.ndarray, white: float, process: float, tau: float) -> None:
        lag = np.diff(times, prepend=-np.inf) / tau
        self.phi = np.exp(-lag)
        self.difference = np.array([np.ones(len(lag)), -np.roll(self.phi, -1)])
        diagonal = white**2 * (1 + self.phi**2) - process**2 * np.expm1(-2 * lag)
        self.root = linalg.cholesky_banded([diagonal, white**2 * self.difference[1]], lower=True)

    def whiten(self, errors: np.ndarray) -> np.ndarray:
        """Standardized one-step errors of `errors`, (times,) or (times, columns)."""
        differences = errors - (self.phi * np.roll(errors, 1, axis=0).T).T
        return _solve(self.root, differences, "N")

    def weights(self, whitened: np.ndarray) -> np.ndarray:
        """The inverse covariance times the errors whose whitened form is given, (times,)."""
        solved = _solve(self.root, whitened, "T")
        return solved - np.roll(self.phi * solved, -1)

    def accumulate(self, shocks: np.ndarray, backwards: bool = False) -> np.ndarray:
        """The recursion ``e[t] = phi[t] e[t - 1] + shocks[t]``, or its transpose."""
        return _solve(self.difference, shocks, "T" if backwards else "N")


def _solve(band: np.ndarray, right: np.ndarray, transpose: str) -> np.ndarray:
    return linalg.lapack.dtbtrs(band, right, "L", transpose)[0] if right.size else right


def check_times(times: Any, steps: int) -> np.ndarray:
    """The times as increasing numbers, (steps,); by default 0, 1, 2 ..."""
    times = np.arange(steps) if times is None else np.asarray(times)
    if times.dtype.kind not in "iuf":
        raise InputError(
            "`times` must be numbers in the unit of tau, such as minutes from the start."
        )
    times = times.astype(float)
    if times.shape != (steps,) or not (np.isfinite(times).all() and np.all(np.diff(times) > 0)):
        raise InputError(f"`times` must be {steps} finite, increasing numbers: one for each step.")
    return times
