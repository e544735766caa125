"""Prior distributions: the paper's, what makes one usable, and their joint density."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import special, stats

from uqlib.calibration import compiled
from uqlib.emulation.polynomials import parameters
from uqlib.errors import InputError

Distribution = Any  # a frozen, continuous distribution of scipy.stats


def bounded_normal(
    low: float, high: float, mean: float | None = None, sd: float | None = None
) -> Distribution:
    """A normal distribution cut off at `low` and `high`.

    Before the cut its mean is the midpoint and its `sd` a sixth of the range, as in the paper.
    """
    mean = (low + high) / 2 if mean is None else mean
    sd = (high - low) / 6 if sd is None else sd
    if not (low < high and sd > 0 and np.isfinite([mean, sd]).all()):
        raise InputError(
            f"A bounded normal prior needs low < high, a finite mean and a positive sd, "
            f"not low={low}, high={high}, mean={mean}, sd={sd}."
        )
    return stats.truncnorm((low - mean) / sd, (high - mean) / sd, mean, sd)


class _BoundedLognormal(stats.rv_continuous):
    """log x is normal with mean `mu` and standard deviation `s`, cut off at x = `low`, `high`."""

    def _argcheck(self, low: Any, high: Any, mu: Any, s: Any) -> Any:
        return (low > 0) & (low < high) & np.isfinite(mu) & (s > 0)

    def _get_support(self, low: Any, high: Any, mu: Any, s: Any) -> Any:
        return low, high

    def _pdf(self, x: Any, low: Any, high: Any, mu: Any, s: Any) -> Any:
        below, above = _normal_cdf(low, mu, s), _normal_cdf(high, mu, s)
        return stats.norm.pdf(np.log(x), mu, s) / x / (above - below)

    def _cdf(self, x: Any, low: Any, high: Any, mu: Any, s: Any) -> Any:
        below, above = _normal_cdf(low, mu, s), _normal_cdf(high, mu, s)
        return (_normal_cdf(x, mu, s) - below) / (above - below)

    def _ppf(self, q: Any, low: Any, high: Any, mu: Any, s: Any) -> Any:
        below, above = _normal_cdf(low, mu, s), _normal_cdf(high, mu, s)
        return np.clip(np.exp(mu + s * special.ndtri(below + q * (above - below))), low, high)

    def _munp(self, n: int, low: Any, high: Any, mu: Any, s: Any) -> Any:
        mass = _normal_cdf(high, mu, s) - _normal_cdf(low, mu, s)
        tilted = _normal_cdf(high, mu + n * s**2, s) - _normal_cdf(low, mu + n * s**2, s)
        return np.exp(n * mu + (n * s) ** 2 / 2) * tilted / mass


def _normal_cdf(x: Any, mu: Any, s: Any) -> Any:
    return special.ndtr((np.log(x) - mu) / s)


BOUNDED_LOGNORMAL = _BoundedLognormal(name="bounded_lognormal")


def bounded_lognormal(
    low: float, high: float, median: float | None = None, factor: float | None = None
) -> Distribution:
    """A prior for a range on a log scale: normal in the logarithm, cut off at `low` and `high`.

    Before the cut, two thirds of it lie within a `factor` of the `median`. By default the median
    is the range's geometric middle, and the ends lie two standard deviations from that.
    """
    if not 0 < low < high:
        raise InputError(f"A range on a log scale must rise from above 0, not {low} to {high}.")
    median = (low * high) ** 0.5 if median is None else median
    factor = (high / low) ** 0.25 if factor is None else factor
    if not (low <= median <= high and 1 < factor < np.inf):
        raise InputError(
            f"The median must lie from {low:g} to {high:g} and the factor above 1, "
            f"not at {median} and {factor}."
        )
    return BOUNDED_LOGNORMAL(low, high, float(np.log(median)), float(np.log(factor)))


def family(prior: Distribution) -> tuple[str, dict[str, float]]:
    """The name of a prior's family, and its arguments; no name if it is of the user's making."""
    if isinstance(getattr(prior, "dist", None), _BoundedLognormal) and len(prior.args) == 4:
        given = dict(zip(("low", "high", "mu", "s"), prior.args, strict=True))
        return BOUNDED_LOGNORMAL.name, {"loc": 0.0, "scale": 1.0} | given | prior.kwds
    return parameters(prior)


def check_prior(name: str, prior: Distribution) -> None:
    """Refuse anything but a frozen continuous distribution of one variable."""
    usable = all(hasattr(prior, method) for method in ("logpdf", "ppf", "support"))
    if not usable or isinstance(prior, stats.rv_continuous) or np.ndim(prior.ppf(0.5)):
        raise InputError(
            f"The prior of '{name}' must be a frozen continuous distribution of one variable, "
            f"such as scipy.stats.uniform(0.5, 1.0), not {prior!r}."
        )
    if not np.isfinite(prior.ppf(0.5)):
        raise InputError(f"The prior of '{name}' has invalid arguments: is its scale positive?")


def bounds(posterior: Any) -> np.ndarray:
    """The priors' lower and upper bounds, (2, names); infinite for a posterior without `priors`."""
    priors = getattr(posterior, "priors", None)
    priors = priors if isinstance(priors, dict) else {}
    known = {name: prior.support() for name, prior in priors.items() if hasattr(prior, "support")}
    ends = [known.get(name, (-np.inf, np.inf)) for name in posterior.names]
    return np.array(ends, float).T.copy()


# With z = (x - loc) / scale, each family's log density is a constant plus multiples of z (linear),
# z**2 (square), |z| (absolute), log z, (log z)**2 and log(1 - z) (log_rest); or that of Cauchy's,
# or of a triangle on [0, 1] with its top at `peak`.
_FIELDS = (
    "lower upper loc scale constant linear square absolute log log_square log_rest cauchy peak"
)
_FAMILIES: dict[str, Callable[..., dict[str, float]]] = {
    "uniform": lambda: {},
    "norm": lambda: {"square": -0.5},
    "halfnorm": lambda: {"square": -0.5},
    "truncnorm": lambda a, b: {"square": -0.5},
    "laplace": lambda: {"absolute": -1},
    "expon": lambda: {"linear": -1},
    "truncexpon": lambda b: {"linear": -1},
    "cauchy": lambda: {"cauchy": 1},
    "halfcauchy": lambda: {"cauchy": 1},
    "gamma": lambda a: {"log": a - 1, "linear": -1},
    "beta": lambda a, b: {"log": a - 1, "log_rest": b - 1},
    "lognorm": lambda s: {"log": -1, "log_square": -0.5 / s**2},
    "bounded_lognormal": lambda low, high, mu, s: {"log": mu / s**2 - 1, "log_square": -0.5 / s**2},
    "loguniform": lambda a, b: {"log": -1},
    "triang": lambda c: {"log_rest": 1} if c == 0 else {"log": 1} if c == 1 else {"peak": c},
}


class JointPrior:
    """The log density of independent priors. SciPy's is slow, so it serves only rare families."""

    def __init__(self, priors: Sequence[Distribution]) -> None:
        self.table = np.zeros(len(priors), [(field, float) for field in _FIELDS.split()])
        self.table["scale"] = 1
        self.rare: dict[int, Distribution] = {}
        for j, (row, prior) in enumerate(zip(self.table, priors, strict=True)):
            row["lower"], row["upper"] = prior.support()
            name, given = family(prior)
            if name not in _FAMILIES:
                self.rare[j] = prior
                continue
            row["loc"], row["scale"] = given.pop("loc"), given.pop("scale")
            for term, weight in _FAMILIES[name](**given).items():
                row[term] = weight
            median = prior.median()
            terms = compiled.log_prior(np.array([[median]]), self.table[j : j + 1])[0]
            row["constant"] = prior.logpdf(median) - terms

    def __call__(self, theta: np.ndarray) -> np.ndarray:
        """(points, priors) -> (points,)."""
        total = compiled.log_prior(np.ascontiguousarray(theta), self.table)
        for j, prior in self.rare.items():
            total += prior.logpdf(theta[:, j])
        return total
