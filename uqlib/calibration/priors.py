"""Prior distributions: the paper's, and the table from which common families are compiled."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import stats

from uqlib.emulation.polynomials import parameters
from uqlib.errors import InputError

Distribution = Any  # a frozen, continuous distribution of scipy.stats

# With z = (x - loc) / scale, each family's log density is a constant plus multiples of z (linear),
# z**2 (square), |z| (absolute), log z, (log z)**2, log(1 - z) (log_rest), log(1 + z**2) (student),
# or the logarithm of a triangle on [0, 1] with its top at `peak`.
_TERMS = "linear square absolute log log_square log_rest student peak"
_ROW = np.dtype([(name, float) for name in f"lower upper loc scale constant {_TERMS}".split()])
_FAMILIES: dict[str, Callable[..., dict[str, float]]] = {
    "uniform": lambda: {},
    "norm": lambda: {"square": -0.5},
    "halfnorm": lambda: {"square": -0.5},
    "truncnorm": lambda a, b: {"square": -0.5},
    "laplace": lambda: {"absolute": -1},
    "expon": lambda: {"linear": -1},
    "truncexpon": lambda b: {"linear": -1},
    "gamma": lambda a: {"log": a - 1, "linear": -1},
    "beta": lambda a, b: {"log": a - 1, "log_rest": b - 1},
    "lognorm": lambda s: {"log": -1, "log_square": -0.5 / s**2},
    "loguniform": lambda a, b: {"log": -1},
    "reciprocal": lambda a, b: {"log": -1},
    "triang": lambda c: {"log_rest": 1} if c == 0 else {"log": 1} if c == 1 else {"peak": c},
    "cauchy": lambda: {"student": -1},
    "halfcauchy": lambda: {"student": -1},
}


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


def prior_table(priors: Sequence[Distribution | None]) -> tuple[np.ndarray, list[int]]:
    """The kernel's row for each prior, and the places of those it cannot hold (left flat)."""
    table, others = np.zeros(len(priors), _ROW), []
    table["lower"], table["upper"], table["scale"] = -np.inf, np.inf, 1
    for place, (row, prior) in enumerate(zip(table, priors, strict=True)):
        if prior is None:
            continue
        name, given = parameters(prior)
        if name not in _FAMILIES:
            others.append(place)
            continue
        row["loc"], row["scale"] = given.pop("loc"), given.pop("scale")
        row["lower"], row["upper"] = prior.support()
        median = prior.median()
        z, constant = (median - row["loc"]) / row["scale"], prior.logpdf(median)
        for term, weight in _FAMILIES[name](**given).items():
            row[term] = weight
            constant -= _term(term, weight, z)
        row["constant"] = constant
    return table, others


def _term(term: str, weight: float, z: float) -> float:
    if term == "peak":
        return np.log(min(z / weight, (1 - z) / (1 - weight)))
    with np.errstate(all="ignore"):
        logs = np.log(z), np.log(z) ** 2, np.log1p(-z), np.log1p(z * z)
    return weight * (z, z * z, abs(z), *logs)[_TERMS.split().index(term)]
