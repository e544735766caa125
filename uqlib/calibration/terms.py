"""One measured series with its emulator and its error model: one term of the log likelihood."""

from typing import Any

import numpy as np
from scipy import stats

from uqlib.calibration import compiled
from uqlib.calibration.error_models import DEGREES, StormErrors, Values, check_times
from uqlib.calibration.storm_effects import StormFactor
from uqlib.emulation.expansion import Expansion
from uqlib.emulation.inputs import as_measurements, on_times
from uqlib.errors import InputError

Array = np.ndarray
_DRAWS = 200  # from which the mean and the size of the errors are estimated


def _as_polynomials(expansion: Expansion) -> compiled.Polynomials:
    """The expansion's terms as a tree, so that each costs one product."""
    rows: dict[tuple, int] = {(): 0}
    tree = []

    def row_of(factors: tuple) -> int:
        if factors not in rows:
            tree.append((row_of(factors[:-1]), *factors[-1]))
            rows[factors] = len(rows)
        return rows[factors]

    degrees = expansion.indices.tolist()
    terms = [row_of(tuple((j, k) for j, k in enumerate(term) if k)) for term in degrees]
    coefficients = np.zeros((len(expansion.loadings), len(rows)))
    coefficients[:, terms] = expansion.coefficients.T
    basis = expansion.basis
    a, b = basis.recurrence(int(expansion.indices.max(initial=1)))
    is_log = np.array(basis.kinds) == "log"
    branches = np.array(tree, np.uint32).reshape(-1, 3)
    return compiled.Polynomials(is_log, basis.shift, basis.scale, a, b, branches, coefficients)


class Term:
    """The term for any error model. The built-in models have their own.

    Its methods take `own`, (rows, points): the emulator's inputs, then the error model's
    parameters, and last the storm's factor.

    Attributes
    ----------
    seen : (times,) bool
    residuals : (rows, times)
        Samples of the emulator's error; no rows if that is left out.
    factor : StormFactor
        By default one that acts on the output alone.
    """

    def __init__(
        self, name: str, emulator: Any, observed: Any, times: Any, errors: Any, emulator_error: Any
    ) -> None:
        self.expansion = emulator.expansion_
        self.errors = errors
        self.factor = StormFactor("")
        self.polynomials = _as_polynomials(self.expansion)
        steps = len(self.expansion.offset)
        of_series = f" of '{name}'" if name else ""
        self.labels = labels = getattr(emulator, "times_", None)
        self.observed = as_measurements(on_times(f"observed{of_series}", observed, labels))
        if self.observed.shape != (steps,):
            raise InputError(
                f"The measurements{of_series} have shape {self.observed.shape}, but the emulator "
                f"has {steps} steps. Give one value for each step, with NaN where it is missing."
            )
        self.times = check_times(on_times(f"times{of_series}", times, labels), steps)
        self.seen = ~np.isnan(self.observed)
        if np.isinf(self.observed).any() or not self.seen.any():
            raise InputError(
                f"The measurements{of_series} are all missing, or one is infinite. At least one "
                "must be a number; mark the others with NaN."
            )
        if isinstance(emulator_error, bool | np.bool_):
            emulator_error = emulator.residuals_ if emulator_error else np.zeros((0, steps))
        self.residuals = np.asarray(on_times("emulator_error", emulator_error, labels), float)
        if self.residuals.shape[1:] != (steps,) or not np.isfinite(self.residuals).all():
            raise InputError(
                f"emulator_error{of_series} must be True, False, or finite residuals of shape "
                f"(rows, {steps}), not an array of shape {self.residuals.shape}."
            )

    def inputs(self, own: Array) -> tuple[Array, Array]:
        """The emulator's inputs, and the rest of the storm's factor, which multiplies its runs."""
        names = self.expansion.basis.names
        x = own[: len(names)].copy()
        on_rain = own[-1].clip(self.factor.low, self.factor.high)
        if self.factor.name in names:
            x[names.index(self.factor.name)] = on_rain
        return x, own[-1] / on_rain

    def values(self, own: Array) -> dict[str, Array]:
        """The error model's parameters by plain name."""
        rows = own[len(self.expansion.basis.names) : -1]
        return dict(zip(self.errors.parameters, rows, strict=True))

    def simulate(self, own: Array) -> Array:
        """The emulator at the storm's factor, (points, times)."""
        x, gain = self.inputs(own)
        scores = compiled.scores(self.polynomials, self._arguments(x))
        return (scores.T @ self.expansion.loadings + self.expansion.offset) * gain[:, None]

    def _arguments(self, x: Array) -> Array:
        """The inputs as `compiled` takes them, which cannot find a normal score by itself."""
        basis = self.expansion.basis
        if "other" not in basis.kinds:
            return x
        is_other = np.array(basis.kinds) == "other"
        return compiled.plain(np.where(is_other, basis.standardize(x.T), x.T).T)

    def log_likelihood(self, own: Array) -> Array:
        simulated = self.simulate(own)
        density = self.errors.log_density(self.observed, simulated, self.values(own), self.times)
        if np.shape(density) != (len(simulated),):
            raise InputError(
                f"{type(self.errors).__name__}.log_density must give one number for each "
                f"simulation: shape ({len(simulated)},), not {np.shape(density)}. Sum over axis 1."
            )
        return density

    def emulator_error_matters(self) -> bool:
        """Whether it exceeds a quarter of the misfit that no mix of the emulator's shapes mends."""
        if not len(self.residuals):
            return False
        shapes = self.expansion.loadings.T[self.seen]
        target = (self.observed - self.expansion.offset)[self.seen]
        misfit = target - shapes @ np.linalg.lstsq(shapes, target)[0]
        freedom = max(len(target) - shapes.shape[1], 1)
        return bool(
            np.mean(self.residuals[:, self.seen] ** 2) > 0.25**2 * misfit @ misfit / freedom
        )

    def discrepancy(self, simulated: Array, values: Values) -> Array:
        """The systematic part of the error, (points, times): here, the mean of drawn errors."""
        return np.array([errors.mean(axis=0) for errors in self._drawn_errors(simulated, values)])

    def innovations(self, simulated: Array, values: Values) -> Array:
        """The errors over their expected size, (points, times); NaN where nothing was measured."""
        pairs = zip(simulated, self._drawn_errors(simulated, values), strict=True)
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.array([(self.observed - y - e.mean(0)) / e.std(0) for y, e in pairs])

    def _drawn_errors(self, simulated: Array, values: Values) -> Any:
        rng = np.random.default_rng(0)
        for point, run in enumerate(simulated):
            repeated = {name: np.full(_DRAWS, value[point]) for name, value in values.items()}
            yield self.errors.draw(np.tile(run, (_DRAWS, 1)), repeated, self.times, rng) - run


class BlockTerm(Term):
    """The term under `StormErrors`.

    The emulator's error adds to the squared scale of each block. Its correlation in time is not
    kept: it is far smaller than the storm's own effect, which moves all blocks together.
    """

    errors: StormErrors

    def __init__(self, *parts: Any) -> None:
        super().__init__(*parts)
        self.blocks = self.errors.blocks(self.times, self.seen)
        slope = self.errors.box_cox.slope(self.blocks.means(self.observed))
        squares = np.sum(self.blocks.means(self.residuals) ** 2, axis=0)
        self._variance = slope**2 * squares / len(self.residuals) if squares.any() else 0.0

    def _scale(self, values: Values) -> Array:
        sigma = values["sigma"][:, None]
        return np.sign(sigma) * np.sqrt(sigma**2 + self._variance)

    def log_likelihood(self, own: Array) -> Array:
        values = self.values(own)
        simulated = self.errors.delayed(self.simulate(own), values, self.times)
        return self.errors.block_density(self.blocks, self.observed, simulated, self._scale(values))

    def discrepancy(self, simulated: Array, values: Values) -> Array:
        """Measured less simulated block means, at each step of the block; 0 in the gaps."""
        found = np.zeros_like(simulated)
        found[:, self.seen] = self.blocks.spread_out(self.blocks.means(self.observed - simulated))
        return found

    def innovations(self, simulated: Array, values: Values) -> Array:
        """One for each block, at its first measurement, as the normal score of its Student's t."""
        simulated = self.errors.delayed(simulated, values, self.times)
        errors = self.errors.block_errors(self.blocks, self.observed, simulated)
        shocks = self.blocks.innovations(errors / self._scale(values))
        normal = -np.sign(shocks) * stats.norm.ppf(stats.t.sf(np.abs(shocks), DEGREES))
        found = np.full_like(simulated, np.nan)
        found[:, self.blocks.steps[self.blocks.starts]] = normal
        return found
