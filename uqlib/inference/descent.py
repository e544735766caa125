"""The most probable parameters, by Gauss-Newton steps through the simulator. No seed is used."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import optimize

from uqlib.inference.calibration import Calibration, succeeded
from uqlib.inference.misfit import Misfit, Record

# For a table of points: the runs as a `Record` has them, and each one's error in the water balance.
Evaluate = Callable[[pd.DataFrame], tuple[np.ndarray, np.ndarray]]
_NUDGE = 0.2  # of a prior's spread, for the slopes. A smaller one would see the engine's roughness.
_REACH = 1.5  # the longest step, likewise
_LENGTHS = (1.0, 0.5, 0.25)  # of a step, that are tried
_MOST_STEPS = 8
_SETTLED = 3.0  # a fall of the cost that is not worth another step


class Axes:
    """Parameters as their distances from the priors' modes, in the priors' spreads.

    They are measured on the scale of the design, which is often the logarithm. A prior that is as
    high at the given value as anywhere has its mode there.
    """

    def __init__(
        self, priors: Mapping[str, Any], ranges: Mapping[str, Any], given: Mapping[str, float]
    ) -> None:
        self.names = list(priors)
        self._ranges = [ranges[name] for name in priors]
        found = [_on_range(priors[k], ranges[k], given.get(k, np.nan)) for k in priors]
        self._mode, self._spread, low, high = np.transpose(found)
        self.low = (low - self._mode) / self._spread
        self.high = (high - self._mode) / self._spread

    @classmethod
    def of(cls, calibration: Calibration, names: Iterable[str]) -> Self:
        priors = {name: calibration.priors[name] for name in names}
        return cls(priors, calibration.ranges, calibration.given)

    def points(self, scores: np.ndarray) -> pd.DataFrame:
        """(points, names) as the parameters' own values."""
        shares = np.clip(self._mode + self._spread * np.atleast_2d(scores), 0, 1)
        columns = zip(self.names, self._ranges, shares.T, strict=True)
        return pd.DataFrame({name: one.ppf(share) for name, one, share in columns})

    def scores(self, points: pd.DataFrame) -> np.ndarray:
        shares = [one.cdf(points[k]) for k, one in zip(self.names, self._ranges, strict=True)]
        return (np.transpose(shares) - self._mode) / self._spread


def _on_range(prior: Any, design: Any, given: float) -> tuple[float, ...]:
    """A prior's mode, its root mean square about that, and its ends, as shares of the design."""
    low, high = design.cdf(prior.support())
    edges = np.linspace(low, high, 1001)
    middles = (edges[1:] + edges[:-1]) / 2
    masses = np.diff(prior.cdf(design.ppf(edges)))
    is_highest = masses > 0.999 * masses.max()
    mode = middles[is_highest].mean()
    own = design.cdf(given)
    if prior.pdf(given) > 0 and is_highest[np.abs(middles - own).argmin()]:
        mode = own
    return mode, np.sqrt(masses @ (middles - mode) ** 2), low, high


@dataclass(frozen=True)
class Descent:
    """Where a descent has ended.

    Attributes
    ----------
    scores : (names,)
    run : (blocks,)
    errors : (blocks + 1,)
        Standardized. The last is that of the water balance.
    slopes : (blocks + 1, names)
        Of the errors, as last measured.
    """

    axes: Axes
    misfit: Misfit
    scores: np.ndarray
    run: np.ndarray
    errors: np.ndarray
    slopes: np.ndarray

    @property
    def point(self) -> pd.DataFrame:
        return self.axes.points(self.scores)

    def gains(self, scores: np.ndarray, runs: np.ndarray, losses: np.ndarray) -> np.ndarray:
        """By how much other runs lower minus twice the log posterior; -inf for one that failed."""
        here = self.misfit.cost(self.run) + self.errors[-1] ** 2 + self.scores @ self.scores
        there = self.misfit.cost(runs) + losses**2 + np.sum(scores**2, axis=1)
        return np.nan_to_num(here - there, nan=-np.inf)

    def step(self, without: np.ndarray | None = None) -> np.ndarray:
        """The step to the best point in the ranges, were the errors linear in the parameters.

        `without` marks blocks to leave out. That gives the fit without a storm, and takes no run.
        """
        rows = np.c_[self.slopes, self.errors]
        if without is not None:
            rows = rows[np.append(~without, True)]
        of_priors = np.c_[np.eye(len(self.scores)), self.scores]
        root = np.asarray(np.linalg.qr(np.vstack([rows, of_priors]), mode="r"))
        low = np.maximum(self.axes.low - self.scores, -_REACH)
        high = np.minimum(self.axes.high - self.scores, _REACH)
        return optimize.lsq_linear(root[:, :-1], -root[:, -1], (low, high), method="bvls").x

    def with_another(self, axes: Axes, evaluate: Evaluate) -> Self:
        """The same end on `axes`, which have one more parameter: the last, at its prior's mode."""
        scores = np.append(self.scores, 0.0)
        slope = _slopes(self.misfit, axes, evaluate, scores, self.errors, len(self.scores))
        return replace(self, axes=axes, scores=scores, slopes=np.c_[self.slopes, slope])

    def spreads(self) -> np.ndarray:
        """The posterior's standard deviations, were the errors linear: (names,)."""
        precision = self.slopes.T @ self.slopes + np.eye(len(self.scores))
        return np.sqrt(np.diag(np.linalg.inv(precision)))


def _slopes(
    misfit: Misfit,
    axes: Axes,
    evaluate: Evaluate,
    scores: np.ndarray,
    errors: np.ndarray,
    first: int = 0,
) -> np.ndarray:
    """The slopes of the parameters from the `first` on.

    Each is nudged up; or down, if that leaves its range or fails. Else it has none.
    """
    directions = np.eye(len(scores))[first:]
    slopes = np.full((len(directions), len(errors)), np.nan)
    for nudge in (_NUDGE, -_NUDGE):
        has_room = (axes.low <= scores + nudge) & (scores + nudge <= axes.high)
        if (wanted := has_room[first:] & ~succeeded(slopes[:, :-1])).any():
            runs, losses = evaluate(axes.points(scores + nudge * directions[wanted]))
            slopes[wanted] = (np.c_[misfit.errors(runs), losses] - errors) / nudge
    return np.where(succeeded(slopes[:, :-1]), slopes.T, 0.0)


def descend(record: Record, axes: Axes, evaluate: Evaluate, start: np.ndarray) -> Descent:
    """Step from the scores `start`, whose run must succeed, until little is gained.

    Each step takes a run for each parameter, and three along the step.
    """
    scores = start
    (run,), (loss,) = evaluate(axes.points(scores))
    next_misfit = Misfit.around(record, run)
    for _ in range(_MOST_STEPS):
        misfit = next_misfit
        errors = np.append(misfit.errors(run), loss)
        slopes = _slopes(misfit, axes, evaluate, scores, errors)
        here = Descent(axes, misfit, scores, run, errors, slopes)

        tried = scores + np.outer(_LENGTHS, here.step())
        runs, losses = evaluate(axes.points(tried))
        gains = here.gains(tried, runs, losses)
        best = gains.argmax()
        if gains[best] <= 0:
            break
        scores, run, loss = tried[best], runs[best], losses[best]
        next_misfit = Misfit.around(record, run)
        # A step that shows a storm to be faulty has gained more than it seemed to beforehand.
        in_hindsight = replace(here, misfit=next_misfit).gains(tried, runs, losses)
        if max(gains[best], in_hindsight[best]) < _SETTLED:
            break
    return Descent(axes, misfit, scores, run, np.append(misfit.errors(run), loss), slopes)
