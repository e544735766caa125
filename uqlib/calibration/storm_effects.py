"""Each storm's own factor: its prior, and how it acts.

The logarithm of a factor is Student's t about 0, at a spread that is learned from all storms. As
far as the emulator knows factors on the rain, it acts on the rain. What is left acts on the output:
all of it for a simulator without rain, and otherwise only what no error of the rain could explain,
such as a meter that reads a third of the flow.

The factors must also balance: on average they stay near 1. Otherwise they could all rise together
and do the parameters' work, and a model that runs without them would be far too low.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special, stats

from uqlib.calibration.error_models import DEGREES, log_student
from uqlib.emulation.polynomials import Basis
from uqlib.errors import InputError, suggest

LIMIT = 10.0  # no factor is above this, or below its inverse
BOUNDS = stats.loguniform(1 / LIMIT, LIMIT)  # the prior, before `log_weight` gives it its shape
_LEEWAY, _SOFTNESS = 0.4, 0.02  # of the balance


@dataclass(frozen=True)
class StormFactor:
    """The factor `name` of one storm. Between `low` and `high` it acts on the rain."""

    name: str
    low: float = 1.0
    high: float = 1.0


def on_input(name: str, basis: Basis) -> StormFactor:
    """The factor that is this input of an emulator."""
    if name not in basis.names:
        advice = suggest(name, basis.names)
        raise InputError(
            f"Each emulator of a storm needs its factor '{name}' as an input. {advice}"
        )
    column = basis.names.index(name)
    low, high = basis.lower[column], basis.upper[column]
    if not 0 < low <= 1 <= high < np.inf or basis.kinds[column] == "other":
        raise InputError(
            f"The factor '{name}' needs a bounded design around 1, such as "
            f"scipy.stats.loguniform(0.5, 2), not one from {low:g} to {high:g}."
        )
    return StormFactor(name, float(low), float(high))


def log_weight(factors: np.ndarray, spread: np.ndarray) -> np.ndarray:
    """The log prior of the factors, (points, storms), less that of `BOUNDS`: (points,)."""
    within = 1 - 2 * special.stdtr(DEGREES, -np.log(LIMIT) / spread)
    each = log_student(np.log(factors) / spread) - np.log(spread) - np.log(within)
    return np.sum(each + np.log(2 * np.log(LIMIT)), axis=1) + log_balance(factors)


def log_balance(factors: np.ndarray) -> np.ndarray:
    """What the balance adds to the log prior of the factors, (points, storms) -> (points,).

    Each storm counts with about its log factor, but with no more than a half, so that one faulty
    storm does not push the others. Their mean is free within `_LEEWAY` / sqrt(storms).
    """
    mean = np.mean(np.tanh(2 * np.log(factors)) / 2, axis=1)
    excess = np.maximum(np.abs(mean) - _LEEWAY / np.sqrt(factors.shape[1]), 0)
    return -0.5 * (excess / _SOFTNESS) ** 2


def factor_at(share: np.ndarray, spread: np.ndarray) -> np.ndarray:
    """The factor that this share of all storms stays below."""
    with np.errstate(divide="ignore"):  # without a spread, every factor is 1
        beyond = stats.t.sf(np.log(LIMIT) / spread, DEGREES)
    return np.exp(spread * stats.t.ppf(beyond + share * (1 - 2 * beyond), DEGREES))
