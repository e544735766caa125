"""How large a gauge's errors will be in a storm to come, from those in storms left out."""

from typing import Any

import numpy as np
from scipy import stats

from uqlib.calibration import scores
from uqlib.calibration.error_models import DEGREES, ErrorParameter, StormErrors
from uqlib.inference.calibration import Runs
from uqlib.inference.error_priors import time_step
from uqlib.inference.series import Series

_MARGIN = 1.3  # on sigma: later storms stray further than those that are left out of a survey
_GROWTHS = np.geomspace(1, 8, 10)  # more would trust a base flow that the next season moves
_BASE = 0.1  # the quantile of the simulated flow from which errors grow
_SHARE = 0.9  # of the errors, by which their size is told


def grid(parameter: ErrorParameter) -> np.ndarray:
    """Equally likely values of a parameter's prior, or the one that it is fixed at."""
    prior: Any = parameter.prior
    if parameter.is_fixed:
        return np.array([float(prior)])
    return prior.ppf((np.arange(200) + 0.5) / 200)


def sized(errors: StormErrors, series: list[Series], runs: Runs, spread: float) -> StormErrors:
    """A gauge's errors with every size fixed. A sigma that the user has fixed stays as it is."""
    found = _with(errors, spread=spread)
    if errors.parameters["sigma"].is_fixed:
        return with_scatter(found, series, runs)
    found = with_scatter(_with_sigma(found, series, runs), series, runs)
    return _with(found, sigma=_MARGIN * found.value("sigma", {}))


def _with(errors: StormErrors, **changes: Any) -> StormErrors:
    return StormErrors(**errors.options() | changes)


def _with_sigma(errors: StormErrors, series: list[Series], runs: Runs) -> StormErrors:
    """The sigma that gives the wet blocks their 90% range, and the growth that suits all blocks."""
    parts = [_of_blocks(errors, s, runs[s.name]) for s in series]
    sizes, flows, is_wet = map(np.concatenate, zip(*parts, strict=True))
    telling = is_wet if is_wet.any() else ~is_wet
    low, high = np.quantile(flows, [_BASE, 1]).tolist()
    allowed = grid(errors.parameters["sigma"])
    reach = stats.t.ppf((1 + _SHARE) / 2, DEGREES)

    tried = []
    for times in _GROWTHS.tolist() if high > low else [1.0]:
        ranges = reach * _with(errors, growth=[low, high, times]).grown(flows)
        sigma = np.clip(np.quantile((sizes / ranges)[telling], _SHARE), allowed[0], allowed[-1])
        excess = sizes - sigma * ranges
        loss = np.sum(excess * (_SHARE - (excess < 0)))  # as in a quantile regression
        tried.append((loss, times, float(sigma)))
    _, times, sigma = min(tried)
    return _with(errors, sigma=sigma, growth=[low, high, times])


def _of_blocks(errors: StormErrors, series: Series, run: np.ndarray) -> tuple[np.ndarray, ...]:
    """Each block's absolute error, its simulated flow, and whether it is wet."""
    blocks = errors.blocks(series.elapsed, np.isfinite(series.observed))
    sizes = np.abs(errors.block_errors(blocks, series.observed, run))
    wet = scores.wet_steps(series.observed, run).astype(float)
    return sizes, blocks.means(run), blocks.means(wet) > 0


def with_scatter(errors: StormErrors, series: list[Series], runs: Runs) -> StormErrors:
    """A gauge's errors at a fixed sigma, with the scatter within blocks that these `runs` leave.

    The fit sees only the blocks' means, but a band is for single measurements.
    """
    rest = np.concatenate([_within_blocks(errors, s, runs[s.name]) for s in series])
    scatter = np.quantile(np.abs(rest), 0.9) / stats.norm.ppf(0.95)  # which no spike moves
    if not scatter > 0:
        return errors
    tamed = np.clip(rest, -3 * scatter, 3 * scatter)
    neighbours = (tamed[1:] @ tamed[:-1]) / (tamed @ tamed)
    tau = -time_step(series) / np.log(np.clip(neighbours, 1e-6, 0.999))
    return _with(errors, scatter=float(scatter), scatter_tau=float(tau))


def _within_blocks(errors: StormErrors, series: Series, run: np.ndarray) -> np.ndarray:
    """Each measurement's error less that of its block, over sigma."""
    blocks = errors.blocks(series.elapsed, np.isfinite(series.observed))
    misfit = errors.box_cox.forward(series.observed) - errors.box_cox.forward(run)
    within = misfit[blocks.steps] - blocks.spread_out(blocks.means(misfit))
    return within / errors.value("sigma", {})
