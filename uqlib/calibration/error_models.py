"""How measurements differ from a simulation: a density on the series, and a way to draw from it.

A new error model is a subclass of `ErrorModel` here, and an entry in `BUILT_IN`.
"""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from functools import cached_property
from numbers import Real
from typing import Any, Literal, NamedTuple

import numpy as np
from scipy import linalg, special, stats

from uqlib.calibration import compiled
from uqlib.calibration.priors import Distribution, check_prior
from uqlib.emulation.inputs import as_measurements, labels, on_times
from uqlib.errors import InputError, suggest

Values = Mapping[str, Any]  # name -> a number, or one number for each point
UNITS = ("series", "time", "none")
SCOPES = ("study", "gauge", "storm", "whole storm")

DEGREES = 4  # of freedom of every Student's t here
_LONGEST_DELAY = 1.0  # of a storm, in blocks and either way
SPREAD = stats.lognorm(0.6, scale=0.15)  # 95% of it between 0.05 and 0.5


@dataclass(frozen=True)
class ErrorParameter:
    """One parameter of an error model.

    Parameters
    ----------
    prior
        A frozen distribution of ``scipy.stats``, or the number that the parameter is fixed at.
    unit : {"series", "time", "none"}
        Whether it has the unit of the measurements, that of their times, or none.
    scope : {"gauge", "study", "storm", "whole storm"}
        Whether each gauge has its own value, all gauges share one, each gauge has its own in each
        storm, or all gauges share one in each storm.
    """

    prior: Distribution | float
    unit: Literal["series", "time", "none"] = "series"
    scope: Literal["study", "gauge", "storm", "whole storm"] = "gauge"

    def __post_init__(self) -> None:
        for field, value, choices in (("unit", self.unit, UNITS), ("scope", self.scope, SCOPES)):
            if value not in choices:
                raise InputError(f"The {field} cannot be {value!r}. {suggest(value, choices)}")

    @property
    def is_fixed(self) -> bool:
        return isinstance(self.prior, Real)

    @property
    def highest(self) -> float:
        """The largest value that the parameter can take."""
        prior: Any = self.prior
        return float(prior if self.is_fixed else prior.support()[1])


class ErrorModel:
    """How measurements differ from a simulation. Subclass it, with `log_density` and `draw`.

    Each keyword names a parameter: an `ErrorParameter`, or just its prior or its fixed value.

    Attributes
    ----------
    parameters : dict of ErrorParameter
    """

    def __init_subclass__(cls) -> None:
        """A new density does not inherit `draw`, whose bands would be those of another model."""
        if "log_density" in vars(cls) and "draw" not in vars(cls):
            cls.draw = ErrorModel.draw  # type: ignore[method-assign]

    def __init__(self, **parameters: ErrorParameter | Distribution | float) -> None:
        self.parameters = {
            name: given if isinstance(given, ErrorParameter) else ErrorParameter(given)
            for name, given in parameters.items()
        }
        for name, parameter in self.parameters.items():
            if not parameter.is_fixed:
                check_prior(name, parameter.prior)
            elif not np.isfinite(parameter.highest):
                raise InputError(f"The error model's {name} must be finite, not {parameter.prior}.")

    def log_density(
        self, observed: Any, simulated: Any, values: Values, times: Any = None
    ) -> np.ndarray:
        """The log density of the measurements, (points,); -inf where the values are impossible.

        Parameters
        ----------
        observed : (times,), NaN where missing
        simulated : (points, times)
        values : parameter name -> (points,)
        times : (times,), increasing; by default steps
        """
        raise InputError(f"{type(self).__name__} needs a method `log_density`.")

    def draw(
        self, simulated: Any, values: Values, times: Any, rng: np.random.Generator
    ) -> np.ndarray:
        """Measurements that each simulation might give, (points, times); see `log_density`."""
        raise InputError(f"{type(self).__name__} needs a method `draw`.")

    def value(self, name: str, values: Values) -> Any:
        """A parameter's entry in `values`, or else the number that it is fixed at."""
        if name in values:
            return values[name]
        if not self.parameters[name].is_fixed:
            raise InputError(f"The error model needs a value of '{name}'.")
        return self.parameters[name].prior

    def in_new_storm(self, values: Values, points: int, rng: np.random.Generator) -> Values:
        """The values for a storm that was not fitted: a storm's own ones come from their priors."""
        carried = dict(values)
        for name, parameter in self.parameters.items():
            if parameter.scope in ("storm", "whole storm") and not parameter.is_fixed:
                prior: Any = parameter.prior
                carried[name] = prior.ppf(rng.random(points))
        return carried

    def options(self) -> dict[str, Any]:
        """The arguments that make this model again, which is how a built-in one is stored."""
        return {name: parameter.prior for name, parameter in self.parameters.items()}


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


def check_pair(observed: Any, simulated: Any, times: Any) -> tuple[np.ndarray, ...]:
    """The arguments of `ErrorModel.log_density` as arrays that fit one another."""
    observed = as_measurements(on_times("observed", observed, labels(simulated)))
    simulated = np.atleast_2d(simulated)
    times = check_times(times, simulated.shape[1])
    if observed.shape != times.shape:
        raise InputError(f"There are {len(times)} simulated steps but {observed.size} observed.")
    return observed, simulated, times


@dataclass(frozen=True)
class BoxCox:
    """Box-Cox with an offset, scaled so that its slope is 1 at zero, and linear below zero.

    A power of 0 gives the logarithm, and one of 1 changes nothing.
    """

    power: float = 1.0
    offset: float = 1.0

    def __post_init__(self) -> None:
        are_numbers = all(isinstance(value, Real) for value in (self.power, self.offset))
        if not (are_numbers and 0 <= self.power <= 1 and 0 < self.offset < np.inf):
            raise InputError(
                f"The power must be a number from 0 to 1 and the offset a positive number, "
                f"not {self.power!r} and {self.offset!r}."
            )

    def forward(self, y: np.ndarray) -> np.ndarray:
        if self.power == 1:
            return y
        if self.power == 0.5:  # the default, and far quicker than any power
            return 2 * y / (np.sqrt(1 + self._ratio(y)) + 1)
        return np.minimum(y, 0) + self.offset * special.boxcox1p(self._ratio(y), self.power)

    def inverse(self, g: np.ndarray) -> np.ndarray:
        if self.power == 1:
            return g
        if self.power == 0.5:
            return g * (1 + self._ratio(g) / 4)
        return np.minimum(g, 0) + self.offset * special.inv_boxcox1p(self._ratio(g), self.power)

    def slope(self, y: np.ndarray) -> np.ndarray:
        """The derivative of `forward`."""
        return (1 + self._ratio(y)) ** (self.power - 1)

    def _ratio(self, y: np.ndarray) -> np.ndarray:
        return np.maximum(y, 0) / self.offset


class Whitener:
    """Solves with the covariance of an AR(1) process plus white noise, in linear time.

    `white`, `process` and `tau` are (points,), and errors are (times, points).
    """

    def __init__(self, times: np.ndarray, white: Any, process: Any, tau: Any) -> None:
        self._gains = compiled.kalman_filter(times, white, process, tau)
        self.log_determinant = -np.log(self._gains[1]).sum(axis=0)

    def whiten(self, errors: np.ndarray) -> np.ndarray:
        """The standardized one-step errors."""
        surprises = compiled.kalman_forwards(self._gains, np.ascontiguousarray(errors))
        return surprises * np.sqrt(self._gains[1])

    def solve(self, errors: np.ndarray) -> np.ndarray:
        """The inverse covariance times the errors."""
        return compiled.kalman_solve(self._gains, np.ascontiguousarray(errors))


def fading_sum(times: np.ndarray, tau: float, shocks: np.ndarray) -> np.ndarray:
    """At each time, the sum of the `shocks` so far, (times, ...), each faded by exp(-age / tau)."""
    band = np.ones((2, len(times)), order="F")
    band[1, :-1] = -np.exp(-np.diff(times) / tau)
    return linalg.lapack.dtbtrs(band, shocks, "L")[0] if shocks.size else shocks


def unit_process(times: np.ndarray, tau: float, shocks: np.ndarray) -> np.ndarray:
    """An AR(1) process of variance 1 from standard normal `shocks`, (times,) or (times, paths)."""
    fresh = -np.expm1(-2 * np.diff(times, prepend=-np.inf) / tau)
    return fading_sum(times, tau, (np.sqrt(fresh) * shocks.T).T)


class Roles(NamedTuple):
    """The parameter that plays each part in the covariance; None where a model lacks the part."""

    white: str | None
    process: str | None
    tau: str | None


ABSENT = (0.0, 0.0, 1.0)  # the value of each role where a model lacks it


class GaussianErrors(ErrorModel):
    """The three Gaussian error models are cases of this one.

    With a transform g, a polynomial in time, a stationary AR(1) process and white noise::

        g(observed) = g(simulated) + polynomial + process + noise
    """

    roles: Roles
    box_cox = BoxCox()
    floor: float | None = None

    def __init__(self, **parameters: Any) -> None:
        super().__init__(**parameters)
        highest = {name: self.parameters[name].highest for name in self.scales}
        if np.isnan(self.covariances(highest, 1)).any():
            ends = ", ".join(map(str, highest.values()))
            raise InputError(
                f"The error model's {' and '.join(self.scales)} must be positive, or have priors "
                f"that reach above 0, but they end at {ends}."
            )

    @property
    def scales(self) -> dict[str, Any]:
        """The covariance's parameters: each one's prior, or the number that it is fixed at."""
        return {name: p.prior for name, p in self.parameters.items() if name in self.roles}

    @property
    def coefficients(self) -> dict[str, Any]:
        """The polynomial's parameters, likewise."""
        return {}

    def basis(self, times: np.ndarray) -> np.ndarray:
        """sqrt(2k + 1) P_k, (times, coefficients), with the times mapped to [-1, 1]."""
        count = len(self.coefficients)
        u = 2 * (times - times[0]) / ((times[-1] - times[0]) or 1) - 1
        legendre = np.polynomial.legendre.legvander(u, count)[:, :count]
        return legendre * np.sqrt(2 * np.arange(count) + 1)

    def polynomial(self, values: Values, times: np.ndarray, points: int) -> np.ndarray:
        """The polynomial discrepancy, (points, times). Absent coefficients count as 0."""
        rows = [np.broadcast_to(values.get(name, 0.0), points) for name in self.coefficients]
        return np.reshape(rows, (-1, points)).T @ self.basis(times).T

    def covariances(self, values: Values, points: int) -> np.ndarray:
        """The white sd, the process sd and the correlation time, (3, points); NaN if impossible."""
        table = np.empty((3, points))
        for row, name, absent in zip(table, self.roles, ABSENT, strict=True):
            row[:] = self.value(name, values) if name else absent
        white, process, tau = table
        is_possible = (np.minimum(white, process) >= 0) & (white + process > 0) & (tau > 0)
        return np.where(is_possible, table, np.nan)

    def random_part(
        self, observed: np.ndarray, simulated: np.ndarray, values: Values, times: np.ndarray
    ) -> np.ndarray:
        """The process plus the noise, (points, measurements)."""
        errors = self.box_cox.forward(observed) - self.box_cox.forward(simulated)
        return (errors - self.polynomial(values, times, len(errors)))[:, ~np.isnan(observed)]

    def log_density(
        self, observed: Any, simulated: Any, values: Values, times: Any = None
    ) -> np.ndarray:
        observed, simulated, times = check_pair(observed, simulated, times)
        seen = ~np.isnan(observed)
        whitener = Whitener(times[seen], *self.covariances(values, len(simulated)))
        whitened = whitener.whiten(self.random_part(observed, simulated, values, times).T)
        constant = np.log(self.box_cox.slope(observed[seen]) / np.sqrt(2 * np.pi)).sum()
        density = constant - (whitener.log_determinant + np.sum(whitened**2, axis=0)) / 2
        return np.where(np.isnan(density), -np.inf, density)

    def draw(
        self, simulated: Any, values: Values, times: Any, rng: np.random.Generator
    ) -> np.ndarray:
        drawn = np.array(self.box_cox.forward(np.atleast_2d(simulated)), float)
        times = check_times(times, drawn.shape[1])
        drawn += self.polynomial(values, times, len(drawn))
        for row, scales in zip(drawn, self.covariances(values, len(drawn)).T, strict=True):
            white, process, tau = scales
            if process:
                row += process * unit_process(times, tau, rng.standard_normal(len(times)))
            if white:
                row += white * rng.standard_normal(len(times))
        drawn = self.box_cox.inverse(drawn)
        return drawn if self.floor is None else np.maximum(drawn, self.floor)

    def in_new_storm(self, values: Values, points: int, rng: np.random.Generator) -> Values:
        """The polynomial describes one storm, so it is 0 in any other."""
        carried = super().in_new_storm(values, points, rng.spawn(1)[0])
        return {**carried, **dict.fromkeys(self.coefficients, np.zeros(points))}


class IndependentErrors(GaussianErrors):
    """White noise of standard deviation `sigma`, in the series' unit: the paper's model 1.

    In every error model a distribution is a prior, and a number fixes the parameter.
    """

    roles = Roles(white="sigma", process=None, tau=None)

    def __init__(self, sigma: Distribution | float) -> None:
        super().__init__(sigma=sigma)


class CorrelatedErrors(GaussianErrors):
    """Errors of covariance ``sigma**2 exp(-|t - s| / tau)`` about a polynomial: model 2.

    `bias` is the prior of each Legendre coefficient b0 ... b`degree`, in the series' unit; None
    drops the polynomial. It describes one storm and says nothing about another.
    """

    roles = Roles(white=None, process="sigma", tau="tau")

    def __init__(
        self,
        sigma: Distribution | float,
        tau: Distribution | float,
        bias: Distribution | float | None = None,
        degree: int = 5,
    ) -> None:
        if not (isinstance(degree, int | np.integer) and 0 <= degree <= 50):
            raise InputError(f"The degree must be a whole number from 0 to 50, not {degree!r}.")
        self.bias = bias
        self.degree = int(degree)
        polynomial = {k: ErrorParameter(b, scope="storm") for k, b in self.coefficients.items()}
        super().__init__(sigma=sigma, tau=ErrorParameter(tau, unit="time"), **polynomial)

    @property
    def coefficients(self) -> dict[str, Any]:
        if self.bias is None:
            return {}
        return {f"b{k}": self.bias for k in range(self.degree + 1)}

    def options(self) -> dict[str, Any]:
        return self.scales | {"bias": self.bias, "degree": self.degree}


class ProcessErrors(GaussianErrors):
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

    roles = Roles(white="sigma", process="discrepancy", tau="tau")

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
        super().__init__(sigma=sigma, discrepancy=discrepancy, tau=ErrorParameter(tau, unit="time"))
        self.box_cox = BoxCox(power, offset)
        self.floor = floor

    def options(self) -> dict[str, Any]:
        return self.scales | asdict(self.box_cox) | {"floor": self.floor}


def log_student(z: np.ndarray) -> np.ndarray:
    """The log density of Student's t. SciPy's takes too long for a sampler."""
    height = special.poch(DEGREES / 2, 0.5) / np.sqrt(DEGREES * np.pi)
    return np.log(height) - (DEGREES + 1) / 2 * np.log1p(z**2 / DEGREES)


@dataclass(frozen=True)
class TimeBlocks:
    """The measured steps of a series, in blocks of time. A block without any is left out."""

    steps: np.ndarray  # the measured ones
    starts: np.ndarray  # (blocks,): where each begins among `steps`
    memory: np.ndarray  # (blocks,): the correlation with the block before, less after a gap

    @cached_property
    def counts(self) -> np.ndarray:
        return np.diff(self.starts, append=len(self.steps))

    def means(self, values: np.ndarray) -> np.ndarray:
        """(..., times) -> (..., blocks)."""
        return np.add.reduceat(values[..., self.steps], self.starts, axis=-1) / self.counts

    def spread_out(self, values: np.ndarray) -> np.ndarray:
        """(..., blocks) -> (..., measured steps)."""
        return np.repeat(values, self.counts, axis=-1)

    def innovations(self, errors: np.ndarray) -> np.ndarray:
        """What the block before did not foretell of each standardized error, at unit scale."""
        return (errors - self.memory * np.roll(errors, 1, axis=-1)) / np.sqrt(1 - self.memory**2)


class StormErrors(ErrorModel):
    """Storm effects and heavy-tailed errors: the model for predicting the next storm.

    With a Box-Cox transform g, and means over blocks of time::

        g(mean of observed) = g(mean of simulated at the storm's factor and delay) + sigma * e
        e[block] = memory * e[block before] + sqrt(1 - memory**2) * Student's t

    The factor acts on the simulator's input, so `Posterior` applies it: see `storm_effects`.

    Parameters
    ----------
    sigma
        The scale of the errors of block means at zero flow, in the series' unit. At flow y they
        are about ``(1 + y / offset)**(1 - power)`` times as large.
    spread
        The scale of the logarithm of the storms' factors, shared by all gauges.
    block : float, optional
        The length of a block, in the unit of the times; by default a block is a step. Choose about
        the catchment's response time.
    memory : float
        The correlation of the errors of neighbouring blocks, from 0 to below 1. Measured surveys
        show about 0.8.
    delay
        By how many blocks the measurements come after the simulation; one at most, either way.
        With a prior, such as ``scipy.stats.laplace(0, 0.15)``, each storm has a delay of its own.
    power, offset : float
        Of the Box-Cox transform, as for `ProcessErrors`.
    scatter, scatter_tau : float
        How single measurements scatter within a block: their standard deviation as a multiple of
        `sigma`, and its correlation time. They are in every draw, but not in the likelihood.
    growth : (low, high, times), optional
        From a simulated flow of `low` to one of `high`, the blocks' errors grow so many times more
        than the transform says. It too is in the draws alone.
    floor : float, optional
        Draws are never below it.
    """

    def __init__(
        self,
        sigma: Distribution | float,
        spread: Distribution | float = SPREAD,
        *,
        block: float | None = None,
        memory: float = 0.8,
        delay: Distribution | float = 0.0,
        power: float = 0.5,
        offset: float,
        scatter: float = 0.0,
        scatter_tau: float = 1.0,
        growth: Sequence[float] | None = None,
        floor: float | None = None,
    ) -> None:
        super().__init__(
            sigma=sigma,
            storm_spread=ErrorParameter(spread, "none", "study"),
            delay=ErrorParameter(delay, "none", "whole storm"),
        )
        positive: dict[str, Any] = {
            "sigma": self.parameters["sigma"].highest,
            "spread": self.parameters["storm_spread"].highest,
            "block": 1 if block is None else block,
            "scatter_tau": scatter_tau,
        }
        for name, value in positive.items():
            if not (isinstance(value, Real) and float(value) > 0):
                raise InputError(f"The error model's {name} must be above 0, not {value!r}.")
        if not 0 <= scatter < np.inf:
            raise InputError(f"The error model's scatter must be 0 or more, not {scatter!r}.")
        if not (isinstance(memory, int | float) and 0 <= memory < 1):
            raise InputError(f"The error model's memory must be from 0 to below 1, not {memory!r}.")
        self.box_cox = BoxCox(power, offset)
        self.block = block
        self.memory = memory
        self.scatter = scatter
        self.scatter_tau = scatter_tau
        self.growth = growth
        self.floor = floor

    def options(self) -> dict[str, Any]:
        return {
            "sigma": self.parameters["sigma"].prior,
            "spread": self.parameters["storm_spread"].prior,
            "block": self.block,
            "memory": self.memory,
            "delay": self.parameters["delay"].prior,
            "power": self.box_cox.power,
            "offset": self.box_cox.offset,
            "scatter": self.scatter,
            "scatter_tau": self.scatter_tau,
            "growth": self.growth,
            "floor": self.floor,
        }

    def blocks(self, times: np.ndarray, seen: np.ndarray) -> TimeBlocks:
        """The blocks of a series that was measured where `seen` is true."""
        (steps,) = np.nonzero(seen)
        number = np.floor((times[steps] - times[0]) / self.block + 1e-9) if self.block else steps
        numbers, starts = np.unique(number, return_index=True)
        return TimeBlocks(steps, starts, self.memory ** np.diff(numbers, prepend=-np.inf))

    def delayed(self, simulated: np.ndarray, values: Values, times: np.ndarray) -> np.ndarray:
        """The runs, (points, times), later by each point's delay. Their ends are held level."""
        delay = np.clip(self.value("delay", values), -_LONGEST_DELAY, _LONGEST_DELAY)
        if not delay.any() or len(times) < 2:
            return simulated
        clock = times / self.block if self.block else np.arange(len(times))
        parts = simulated, clock, np.broadcast_to(delay, len(simulated))
        return compiled.delayed(*map(compiled.plain, parts))

    def log_density(
        self, observed: Any, simulated: Any, values: Values, times: Any = None
    ) -> np.ndarray:
        """The log density of the measured block means. `simulated` holds the storm's factor."""
        observed, simulated, times = check_pair(observed, simulated, times)
        blocks = self.blocks(times, ~np.isnan(observed))
        sigma = np.reshape(self.value("sigma", values), (-1, 1))
        simulated = self.delayed(simulated, values, times)
        with np.errstate(all="ignore"):
            return self.block_density(blocks, observed, simulated, sigma)

    def block_density(
        self, blocks: TimeBlocks, observed: np.ndarray, simulated: np.ndarray, scale: np.ndarray
    ) -> np.ndarray:
        """The same for runs that hold their delay, and errors of a `scale`, (points, blocks)."""
        shocks = blocks.innovations(self.block_errors(blocks, observed, simulated) / scale)
        each = log_student(shocks) - np.log(scale) - np.log1p(-(blocks.memory**2)) / 2
        density = each.sum(axis=1) + np.log(self.box_cox.slope(blocks.means(observed))).sum()
        return np.where(np.isnan(density), -np.inf, density)

    def grown(self, simulated: np.ndarray) -> np.ndarray:
        """The multiple of `sigma` that `growth` gives at each simulated flow."""
        if self.growth is None:
            return np.ones(simulated.shape)
        low, high, times = self.growth
        ends = self.box_cox.forward(np.array([low, high]))
        return np.interp(self.box_cox.forward(simulated), ends, [1, times])

    def block_errors(
        self, blocks: TimeBlocks, observed: np.ndarray, simulated: np.ndarray
    ) -> np.ndarray:
        """Measured less simulated block means, each transformed: (points, blocks)."""
        transform = self.box_cox.forward
        return transform(blocks.means(observed)) - transform(blocks.means(simulated))

    def draw(
        self, simulated: Any, values: Values, times: Any, rng: np.random.Generator
    ) -> np.ndarray:
        """Single measurements: the errors of their blocks, plus the scatter within these."""
        simulated = np.atleast_2d(simulated)
        points, steps = simulated.shape
        times = check_times(times, steps)
        blocks = self.blocks(times, np.ones(steps, bool))
        errors = rng.standard_t(DEGREES, (len(blocks.starts), points))
        for k, memory in enumerate(blocks.memory[1:], 1):
            errors[k] = memory * errors[k - 1] + np.sqrt(1 - memory**2) * errors[k]
        sigma = np.reshape(self.value("sigma", values), (-1, 1))
        simulated = self.delayed(simulated, values, times)
        sizes = sigma * self.grown(simulated)
        drawn = self.box_cox.forward(simulated) + sizes * blocks.spread_out(errors.T)
        if self.scatter:
            shocks = rng.standard_normal((steps, points))
            drawn += sigma * self.scatter * unit_process(times, self.scatter_tau, shocks).T
        drawn = self.box_cox.inverse(drawn)
        return drawn if self.floor is None else np.maximum(drawn, self.floor)


# Results store these by name and options, and any other model as code in the user's cache.
BUILT_IN: list[type[ErrorModel]] = [IndependentErrors, CorrelatedErrors, ProcessErrors, StormErrors]


def is_built_in(errors: ErrorModel) -> bool:
    """Whether this is one of our own models, with no method of it replaced."""
    replaced = {"log_density", "draw"} & vars(errors).keys()
    return type(errors) in BUILT_IN and not replaced
