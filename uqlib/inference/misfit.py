"""How far runs lie from a whole record, in a sum of squares that predicts later storms well.

Runs and measurements are compared as means over blocks of time. Floods count more than showers,
an error that lasts counts for less, and the weather between storms counts too.
docs/uncertainty.md gives the reasons.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
import pandas as pd

from uqlib.calibration.error_models import BoxCox, StormErrors
from uqlib.inference.calibration import Runs
from uqlib.inference.series import Series

CLEARLY = 2  # standard errors, by which one fit must predict storms better than another
_POWER = 0.5  # of the Box-Cox transform
_MOST_MEMORY = 0.7  # the share of a block's error that is expected again in the next one
_WORTH = 4  # independent measurements that a storm, or the weather after it, is worth at a gauge
_MOST_WORTH = 100  # of a whole record: what the model lacks does not average out
_ODD = 4  # times the usual relative squared error, from which a storm counts for less
_LEAST_ERROR = 0.01  # of a gauge's standard deviation
_BASE = 0.1  # the quantile of a gauge's record from which a storm's size is counted


def storms_of(series: Sequence[Series]) -> dict[str, str]:
    """For each event, the storm that it goes with: itself, or the last one before it."""
    storms = [s for s in series if s.is_storm] or list(series)
    found = {s.event: s.event for s in storms}
    for s in series:
        if s.event not in found:
            before = [storm for storm in storms if storm.time[0] <= s.time[0]] or storms[:1]
            found[s.event] = max(before, key=lambda storm: storm.time[0]).event
    return found


class Record:
    """All fitted series end to end, as transformed means over blocks.

    `between` is the weight of the weather between the storms.

    Attributes
    ----------
    observed, steps : (blocks,)
        The measurements, and how many of them each block holds.
    is_storm, emphasis : (blocks,)
    storms, gauges : list of str
    starts : list
        The time at which each storm begins.
    windows : (gauges,)
        How many series each has.
    storm, gauge, cell : (blocks,)
        The number of each block's storm, of its gauge, and of that pair.
    """

    def __init__(
        self, series: Sequence[Series], errors: Mapping[str, StormErrors], between: float = 1.0
    ) -> None:
        self._series = list(series)
        self._blocks = [errors[s.gauge].blocks(s.elapsed, np.isfinite(s.observed)) for s in series]
        self._transforms = [BoxCox(_POWER, errors[s.gauge].box_cox.offset) for s in series]
        self.observed = self.of({s.name: s.observed for s in series})
        self.steps = np.concatenate([blocks.counts for blocks in self._blocks])

        sizes = [len(blocks.starts) for blocks in self._blocks]
        self._ends = np.cumsum([0, *sizes])
        self.storm_of = storms_of(series)
        self.is_storm = np.repeat([self.storm_of[s.event] == s.event for s in series], sizes)
        self.emphasis = np.where(self.is_storm, 1.0, between)
        storm, storms = pd.factorize(np.array([self.storm_of[s.event] for s in series]))
        gauge, gauges = pd.factorize(np.array([s.gauge for s in series]))
        self.storms = storms.tolist()
        firsts = {s.event: s.time[0] for s in series}
        self.starts = [firsts[name] for name in self.storms]
        self.gauges = gauges.tolist()
        self.windows = np.bincount(gauge)
        self.storm = np.repeat(storm, sizes)
        self.gauge = np.repeat(gauge, sizes)
        self.cell = self.storm * len(gauges) + self.gauge
        self.shape = len(storms), len(gauges)

    def of(self, runs: Runs) -> np.ndarray:
        """Runs in the same form, (..., blocks). One that failed in any series is all NaN."""
        parts = zip(self._series, self._blocks, self._transforms, strict=True)
        means = np.hstack([g.forward(blocks.means(runs[s.name])) for s, blocks, g in parts])
        return np.where(np.isnan(means).any(axis=-1, keepdims=True), np.nan, means)

    def sums(self, values: np.ndarray) -> np.ndarray:
        """(..., blocks) -> (..., storms, gauges)."""
        sums = np.zeros((*values.shape[:-1], self.shape[0] * self.shape[1]))
        for first, stop in pairwise(self._ends):
            sums[..., self.cell[first]] += values[..., first:stop].sum(axis=-1)
        return sums.reshape(*values.shape[:-1], *self.shape)

    def memory(self, errors: np.ndarray) -> np.ndarray:
        """How far errors, (blocks,), repeat in the next block: a correlation for each gauge."""
        repeated, squares = self.sums(errors * [self._before(errors), errors]).sum(axis=1)
        return np.clip(repeated / np.where(squares > 0, squares, 1.0), 0, _MOST_MEMORY)

    def news(self, errors: np.ndarray, memory: np.ndarray) -> np.ndarray:
        """Errors, (..., blocks), less what the block before has led one to expect."""
        shares = memory[self.gauge]
        news = errors - shares * self._before(errors)
        firsts = self._ends[:-1]
        news[..., firsts] *= np.sqrt(1 - shares[firsts] ** 2)
        return news

    def _before(self, values: np.ndarray) -> np.ndarray:
        """The value of the block before; 0 where a series begins."""
        before = np.roll(values, 1, axis=-1)
        before[..., self._ends[:-1]] = 0
        return before

    def rises(self, values: np.ndarray) -> np.ndarray:
        """One run, or the measurements, less each gauge's low level."""
        lows = [np.quantile(values[self.gauge == k], _BASE) for k in range(self.shape[1])]
        return values - np.take(lows, self.gauge)


@dataclass(frozen=True)
class Misfit:
    """The weights that make a record's errors standard normal, as one run of it suggests them.

    Attributes
    ----------
    weights : (blocks,)
    memory : (gauges,)
        The correlation of the errors in neighbouring blocks.
    worth : (gauges,)
        The independent measurements that each gauge's record is worth.
    least : (gauges,)
        What is added to each gauge's sum of squares, so that no fit seems perfect.
    trust : (storms, gauges)
        The part of the weights that is below 1 where a storm fits far worse than the others.
    """

    record: Record
    weights: np.ndarray
    memory: np.ndarray
    worth: np.ndarray
    least: np.ndarray
    trust: np.ndarray

    @classmethod
    def around(cls, record: Record, run: np.ndarray) -> "Misfit":
        """Each gauge's errors are taken to be as large as they are in `run`, (blocks,)."""
        simulated = record.sums(record.steps * record.rises(run) ** 2)
        measured = record.sums(record.steps * record.rises(record.observed) ** 2)
        squares = record.sums(record.steps * (record.observed - run) ** 2)
        trust = _trust(squares, np.minimum(simulated, measured), measured > 0)
        weights = np.sqrt(record.steps * record.emphasis * trust.ravel()[record.cell])
        memory = record.memory(weights * (record.observed - run))

        worth = np.minimum(_WORTH * record.windows, _MOST_WORTH)
        size = np.maximum(measured.sum(axis=0), squares.sum(axis=0))
        least = _LEAST_ERROR**2 * np.where(size > 0, size, record.sums(record.steps).sum(axis=0))
        variances = cls(record, weights, memory, worth, least, trust).squares(run) / worth
        weights = weights / np.sqrt(variances[record.gauge])
        return cls(record, weights, memory, worth, least / variances, trust)

    def errors(self, runs: np.ndarray) -> np.ndarray:
        """The standardized errors of runs, (..., blocks)."""
        return self.record.news((runs - self.record.observed) * self.weights, self.memory)

    def squares(self, runs: np.ndarray) -> np.ndarray:
        """(..., blocks) -> (..., gauges)."""
        return self.record.sums(self.errors(runs) ** 2).sum(axis=-2) + self.least

    def cost(self, runs: np.ndarray) -> np.ndarray:
        """Minus twice the log likelihood, with each gauge's errors at their most likely size."""
        return np.log(self.squares(runs)) @ self.worth

    def left_in_storms(self, run: np.ndarray, given: np.ndarray) -> float:
        """The squared error of `run` in the storms over that of `given`, lasting errors and all.

        Over several gauges it is a geometric mean.
        """
        plain = replace(self, weights=self.weights * self.record.is_storm, memory=0 * self.memory)
        return float(np.exp((plain.cost(run) - plain.cost(given)) / self.worth.sum()))


def _trust(squares: np.ndarray, sizes: np.ndarray, varies: np.ndarray) -> np.ndarray:
    """The weight of each storm at each gauge: 1, unless it fits far worse than the others do.

    All are (storms, gauges). An overflow's dry storms say nothing of what is usual.
    """
    trust = np.ones(squares.shape)
    for gauge in np.flatnonzero(varies.any(axis=0)):
        telling = varies[:, gauge]
        if usual_size := np.median(sizes[telling, gauge]):
            relative = squares[:, gauge] / (sizes[:, gauge] + usual_size)
            limit = _ODD * max(np.median(relative[telling]), _LEAST_ERROR**2)
            trust[:, gauge] = (limit / np.maximum(relative, limit)) ** 2
    return trust
