"""The Bayesian expansion: every term is kept, and shrunk as far as the data suggest.

A term's coefficient has a normal prior whose variance is the product, over the inputs in it, of
``g_j * r_j**(degree_j - 1)``. Summed over all terms this gives a kernel that is a product over the
inputs of short sums, so the basis is never built. What the terms cannot follow is the nugget: a
variance of each run's own.

A vector `theta` holds log g for each input, logit r for each input, the log of the nugget, and
how much each trait of a run adds to that log.

A series is fitted on overlapping windows, which are then blended into one expansion.
The inputs that matter change in the course of a storm, and a window's first components are
smoother functions of them than its last. One prior for everything would suit none of them.
"""

from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse
from scipy.linalg import lapack
from scipy.special import expit

from uqlib.emulation.components import Components, principal_components
from uqlib.emulation.expansion import Expansion, compressed, make_up, needed_terms
from uqlib.emulation.polynomials import Basis, heaviest
from uqlib.emulation.training import Attempt, Training
from uqlib.errors import InputError

_WIDTH = 50  # steps in a window, unless that would make too many
_MAX_WINDOWS = 24
_QUICK_WINDOWS = 12  # the most in a quick fit
_MAX_COLUMNS = 128  # components in a window
_GROUP_EDGES = (1, 2, 4, 8, 16)
_TELLING = 4  # the first components of a window or a group, which its prior is fitted to
_TUNING_RUNS = 256  # that the priors are fitted to

_KERNEL_RUNS = 2048  # that the kernel is built on; its cost is their cube
_LOSS = 0.02  # what dropping terms, and then shapes, may each add to the squared error
_LOSS_AT_ADDED = 0.1  # the same for the smaller error at added runs


class Normal(NamedTuple):
    """A prior on `theta`."""

    mean: np.ndarray
    sd: np.ndarray


class Tuned(NamedTuple):
    """A fitted `theta`, and the effective number of parameters that each output paid for it."""

    theta: np.ndarray
    paid: float


class _Solution(NamedTuple):
    signal: np.ndarray  # (runs, runs): the covariance of the terms' sum
    nugget: np.ndarray  # (runs,)
    inverse: np.ndarray  # (runs, runs): of the covariance, signal and nugget together
    log_determinant: float
    weights: np.ndarray  # (runs, outputs): the inverse times the outputs


@dataclass(frozen=True)
class ProductKernel:
    """The prior covariance of the outputs of a design, up to a scale for each output.

    Attributes
    ----------
    table : ndarray, shape (inputs, runs, degree + 1)
        Each input's polynomials at the runs.
    traits : ndarray, shape (traits, runs)
        What may give a run another nugget than the rest, such as crowding. An ordinary run has 0.
    """

    table: np.ndarray
    traits: np.ndarray

    def at(self, rows: np.ndarray) -> "ProductKernel":
        """The kernel of some of the runs."""
        return ProductKernel(np.ascontiguousarray(self.table[:, rows]), self.traits[:, rows])

    def variances(self, theta: np.ndarray) -> np.ndarray:
        """Each input's factor in the prior variance of a term: (inputs, degree + 1)."""
        log_g, logit_r = theta[: 2 * len(self.table)].reshape(2, -1, 1)
        degrees = np.arange(self.table.shape[2])
        factors = np.exp(log_g) * expit(logit_r) ** (degrees - 1)
        factors[:, 0] = 1
        return factors

    def solve(self, theta: np.ndarray, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The runs' weights and the leave-one-out residuals, shaped as `z`."""
        solution = self._invert(theta, z)
        return solution.weights, solution.weights / solution.inverse.diagonal()[:, None]

    def tune(self, z: np.ndarray, start: np.ndarray, prior: Normal, steps: int) -> Tuned:
        """The most probable `theta` for the columns of `z`, by damped Newton steps from `start`."""
        runs, columns = z.shape
        negligible = max(0.5 * columns, 2e-4 * runs * z.size)
        theta = trial = start
        best = -np.inf
        reach = 2.0
        for _ in range(steps):
            value, slope, curvature = self.evidence(trial, z)
            value -= np.sum(((trial - prior.mean) / prior.sd) ** 2) / 2
            if value > best:
                best = value
                theta = trial
                gradient = slope - (trial - prior.mean) / prior.sd**2
                information = curvature
                reach = min(1.5 * reach, 5.0)
            else:
                reach = np.abs(trial - theta).max() / 3
            step = _damped_step(gradient, information, prior, reach)
            trial = theta + step
            if gradient @ step < negligible:
                theta = trial  # so small a gain is taken on trust
                break
        return Tuned(theta, _parameters(information, prior) / columns)

    def nudge(self, z: np.ndarray, prior: Normal) -> Tuned:
        """One short step from the prior's mean: most of the gain of `tune`, and far quicker."""
        _, gradient, information = self.evidence(prior.mean, z)
        step = _damped_step(gradient, information, prior, reach=1.5)
        return Tuned(prior.mean + step, _parameters(information, prior) / z.shape[1])

    def evidence(self, theta: np.ndarray, z: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """The log marginal likelihood of the columns of `z`, each at its best scale.

        Also its gradient, and the average information (Gilmour, Thompson and Cullis 1995), which
        stands in for the Hessian at next to no cost.
        """
        runs, columns = z.shape
        solution = self._invert(theta, z)
        scales = np.sqrt((solution.weights * z).sum(axis=0) / runs + 1e-300)
        weights = solution.weights / scales
        traces, moved = self._derivatives(theta, solution, weights)
        fits = (moved * weights).sum(axis=1)
        solved = np.tensordot(moved, solution.inverse, (1, 0))
        information = np.tensordot(moved, solved, ((1, 2), (2, 1))) - fits @ fits.T / runs
        value = -runs * np.log(scales).sum() - columns * solution.log_determinant / 2
        return value, (fits.sum(axis=1) - columns * traces) / 2, information / 2

    def _invert(self, theta: np.ndarray, z: np.ndarray) -> _Solution:
        inputs, runs, _ = self.table.shape
        signal = np.ones((runs, runs))
        for polynomials, variances in zip(self.table, self.variances(theta), strict=True):
            signal *= (polynomials * variances) @ polynomials.T
        log_nugget, effects = theta[2 * inputs], theta[2 * inputs + 1 :]
        nugget = np.exp(log_nugget + (effects[:, None] * self.traits).sum(axis=0))
        for rounding in 10.0 ** np.arange(-15, 0, 2):  # the least that lets the factoring succeed
            covariance = signal.copy()
            covariance.flat[:: runs + 1] += nugget + rounding * runs * signal.diagonal()
            lower, failed = lapack.dpotrf(covariance.T, lower=1, overwrite_a=1)
            if not failed:
                break
        log_determinant = 2 * np.log(lower.diagonal()).sum()
        weights = lapack.dpotrs(lower, z, lower=1)[0]  # the inverse would lose too many digits
        half = lapack.dpotri(lower, lower=1, overwrite_c=1)[0]
        half.flat[:: runs + 1] /= 2
        return _Solution(signal, nugget, half + half.T, log_determinant, weights)

    def _derivatives(
        self, theta: np.ndarray, solution: _Solution, weights: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """``trace(inverse @ D)`` and ``D @ weights``, for each derivative D of the covariance.

        Let `others` be the signal without input j's factor. The derivative by log g_j is the
        signal less `others`, and that by logit r_j is `others` times the derivative of the factor.
        """
        signal, nugget, inverse, _, _ = solution
        inputs = len(self.table)
        variances = self.variances(theta)
        slopes = variances * np.maximum(np.arange(variances.shape[1]) - 1, 0)
        slopes *= expit(-theta[inputs : 2 * inputs, None])
        traces = np.empty(len(theta))
        moved = np.empty((len(theta), *weights.shape))
        for j, polynomials in enumerate(self.table):
            others = (polynomials * variances[j]) @ polynomials.T
            np.divide(signal, others, out=others)
            traces[j] = -np.vdot(inverse, others)
            moved[j] = -(others @ weights)
            others *= (polynomials * slopes[j]) @ polynomials.T
            traces[inputs + j] = np.vdot(inverse, others)
            moved[inputs + j] = others @ weights
        traces[:inputs] += np.vdot(inverse, signal)
        moved[:inputs] += signal @ weights
        diagonals = np.array([nugget, *(nugget * self.traits)])
        traces[2 * inputs :] = diagonals @ inverse.diagonal()
        moved[2 * inputs :] = diagonals[:, :, None] * weights
        return traces, moved


def _damped_step(
    gradient: np.ndarray, information: np.ndarray, prior: Normal, reach: float
) -> np.ndarray:
    """Newton's step, damped until it moves no entry of `theta` by more than `reach`."""
    for damping in (0, *4.0 ** np.arange(-1, 12)):
        step = np.linalg.solve(information + np.diag(prior.sd**-2 + damping), gradient)
        if np.abs(step).max() <= reach:
            break
    return step


def _parameters(information: np.ndarray, prior: Normal) -> float:
    """The effective number of parameters: how many of them the data fix, and not the prior."""
    return np.linalg.solve(information + np.diag(prior.sd**-2), information).trace()


@dataclass(frozen=True)
class LocalComponents:
    """The principal components of some consecutive steps."""

    steps: np.ndarray
    scores: np.ndarray  # (runs, columns)
    loadings: sparse.csr_array  # (columns, times), tapered
    edges: list[int]  # the columns between two edges share a prior
    leading: int  # the columns that tell most about a prior for the whole window


@dataclass(frozen=True)
class Group:
    """Components of one window that share a prior."""

    scores: np.ndarray  # (runs, columns)
    kernel: ProductKernel
    theta: np.ndarray
    paid: float  # the effective number of parameters that were fitted to each column


def cut_into_windows(
    y: np.ndarray, explained_variance: float, quick: bool
) -> list[LocalComponents]:
    """The windows in which `y` varies. Their tapers sum to one at every step."""
    runs, times = y.shape
    affordable = int(_MAX_WINDOWS * min(1, 800 / runs) ** 1.5)
    if quick:
        affordable = min(affordable, _QUICK_WINDOWS)
    count = max(1, min(2 * times // _WIDTH - 1, affordable))
    centres = np.linspace(0, times - 1, count + 2)[1:-1]
    tapers = (np.interp(np.arange(times), centres, peak) for peak in np.eye(count))
    windows = (_window(y, taper, explained_variance) for taper in tapers)
    return [window for window in windows if window is not None]


def _window(y: np.ndarray, taper: np.ndarray, explained_variance: float) -> LocalComponents | None:
    """The share asked for gets priors of its own. That share of the rest is kept too, under one."""
    (steps,) = np.nonzero(taper)
    local = principal_components(y[:, steps], 1 - (1 - explained_variance) ** 2)
    columns = min(len(local.vectors), _MAX_COLUMNS)
    if not columns:
        return None
    asked_for = 1 + int(np.sum(np.cumsum(local.variance_ratio) < explained_variance))
    edges = {0, columns} | {min(edge, asked_for, columns) for edge in _GROUP_EDGES}
    values = (local.vectors[:columns] * taper[steps]).ravel()
    row_starts = len(steps) * np.arange(columns + 1)
    loadings = sparse.csr_array(
        (values, np.tile(steps, columns), row_starts), shape=(columns, y.shape[1])
    )
    scores = local.scores[:, :columns]
    return LocalComponents(steps, scores, loadings, sorted(edges), min(asked_for, _TELLING))


def fit_priors(
    table: np.ndarray, training: Training, windows: list[LocalComponents], quick: bool
) -> list[Group]:
    """The groups of all windows, in order. `table` is that of `ProductKernel`.

    Few runs say little about a prior. So one is fitted for all windows first; it pulls on each
    window's, and that on its groups'. With `quick`, a group moves one step from its window's.
    """
    kernel = ProductKernel(table, _traits(training, slice(None)))
    alone = len(windows) == 1 and windows[0].scores.shape[1] == 1
    rows = training.sample(2 * _TUNING_RUNS if alone else _TUNING_RUNS)
    vague, pull = _hyperpriors(kernel)
    shared = _shared_prior(kernel, rows, windows, vague)
    if alone:
        return [Group(windows[0].scores, kernel, *shared)]

    groups = []
    for window in windows:
        kernel = replace(kernel, traits=_traits(training, window.steps))
        sampled = kernel.at(rows)
        leading = window.scores[rows, : window.leading]
        local = sampled.tune(leading, shared.theta, Normal(shared.theta, pull), steps=6)
        prior = Normal(local.theta, pull)
        for start, stop in pairwise(window.edges):
            scores = window.scores[:, start:stop]
            if quick:
                own = sampled.nudge(scores[rows, :_TELLING], prior)
            else:
                own = sampled.tune(scores[rows, :_TELLING], local.theta, prior, steps=6)
            paid = own.paid * min(1, _TELLING / (stop - start))
            if start < _TELLING:  # these columns paid for the window's prior too
                paid += local.paid
            groups.append(Group(scores, kernel, own.theta, paid))
    return groups


def _traits(training: Training, steps: np.ndarray | slice) -> np.ndarray:
    """The runs' crowding and, if any run is rough, which of them are so within `steps`."""
    if not training.rough.any():
        return training.crowding[None]
    return np.array([training.crowding, training.rough[:, steps].any(axis=1)])


def _hyperpriors(kernel: ProductKernel) -> tuple[Normal, np.ndarray]:
    """A vague prior on `theta`, and the sd with which one `theta` may stray from a wider one's."""
    inputs = len(kernel.table)
    log_g = (-np.log(2 * inputs), 3.0, 1.5)  # the mean, its sd, and the straying
    logit_r = (-1.5, 1.5, 1.5)
    log_nugget = (-8.0, 5.0, 2.0)
    crowding = (1.0, 1.0, 1.0)
    roughness = (4.0, 3.0, 2.0)
    traits = [crowding, roughness][: len(kernel.traits)]
    mean, sd, pull = np.transpose([log_g] * inputs + [logit_r] * inputs + [log_nugget, *traits])
    return Normal(mean.copy(), sd.copy()), pull.copy()


def _shared_prior(
    kernel: ProductKernel, rows: np.ndarray, windows: list[LocalComponents], vague: Normal
) -> Tuned:
    """The prior that suits the first two components of the windows, about ten columns in all."""
    leaders = np.hstack([window.scores[:, : min(2, window.leading)] for window in windows])
    leaders = leaders[:, :: 1 + len(windows) // 6]
    start = vague.mean
    if len(rows) >= max(150, 20 * len(kernel.table)):  # a start from a third costs a tenth
        start = kernel.at(rows[::3]).tune(leaders[rows[::3]], start, vague, steps=30).theta
    return kernel.at(rows).tune(leaders[rows], start, vague, steps=30)


def fit_bayesian(
    basis: Basis,
    training: Training,
    components: Components,
    explained_variance: float,
    degree: int,
) -> Attempt:
    """The Bayesian expansion of `training`. The `components` serve only to report its errors."""
    if len(training) <= _KERNEL_RUNS:
        expansion, residuals, candidates = _blend(basis, training, explained_variance, degree)
    else:
        rows = training.sample(_KERNEL_RUNS)
        first, left_out, candidates = _blend(basis, training.at(rows), explained_variance, degree)
        expansion, residuals = _polish(first, training, rows, left_out)
    missed = ((residuals @ components.vectors.T) ** 2).sum(axis=0)
    errors = missed / (components.scores**2).sum(axis=0)
    highest = int(expansion.indices.sum(axis=1).max())
    table = [(error, len(expansion.indices), candidates, highest) for error in errors]
    return Attempt("bayesian", expansion, residuals, table)


def _blend(
    basis: Basis, training: Training, explained_variance: float, degree: int
) -> tuple[Expansion, np.ndarray, int]:
    """The expansion, its cross-validated residuals, and the number of terms computed.

    The columns of all windows stand side by side here, and `loadings` turns them into series.
    """
    x = training.x
    y = training.y
    added = training.added
    quick = bool(added.any())  # runs are added in rounds, and each round fits again
    windows = cut_into_windows(y, explained_variance, quick)
    if not windows:
        raise InputError("Nearly all runs give the same series: use method='lar'.")
    table = np.ascontiguousarray(basis.univariate(x, degree).swapaxes(0, 1))
    loadings = sparse.vstack([window.loadings for window in windows], format="csr")
    groups = fit_priors(table, training, windows, quick)
    weights, residuals = _solve(groups, training, loadings)

    errors = np.mean(residuals**2, axis=1)
    usual_error = errors[training.smooth].mean()
    metric = _metric(loadings, usual_error, y.var(axis=0))
    terms, coefficients = _coefficients(basis, x, groups, weights, metric)

    # Most terms are dropped again. The error is smaller at added runs, so a change there costs
    # more: `stress` says how much more, and `spared` holds the terms there, times that.
    stress = 0.0
    if added.any():
        error_at_added = np.median(errors[added]) + 1e-8 * usual_error
        stress = np.sqrt(_LOSS * usual_error / (_LOSS_AT_ADDED * error_at_added) / added.sum())
    spared = stress * basis.evaluate(x[added], terms)
    kept, _ = needed_terms(coefficients @ metric, spared, _LOSS)
    coefficients = make_up(spared, kept, coefficients)
    mixes, shapes = compressed(coefficients, spared[:, kept], metric, _LOSS)
    offset = y.mean(axis=0) + coefficients[0] @ loadings
    blended = np.ascontiguousarray(shapes @ loadings)
    expansion = Expansion(basis, terms[kept], mixes, blended, offset)
    return expansion, residuals * np.sqrt(1 + 2 * _LOSS), len(terms)


def _solve(
    groups: list[Group], training: Training, loadings: sparse.csr_array
) -> tuple[np.ndarray, np.ndarray]:
    """The runs' weights in each column, and their cross-validated residuals, (runs, times).

    The priors have seen the runs that are left out: Akaike's factor takes that optimism back.
    """
    weights, predicted = [], []
    for group in groups:
        its_weights, left_out = group.kernel.solve(group.theta, group.scores)
        share = min(group.paid / len(training), 0.5)
        weights.append(its_weights)
        predicted.append(group.scores - left_out * np.sqrt((1 + share) / (1 - share)))
    residuals = training.y - training.y.mean(axis=0) - np.hstack(predicted) @ loadings
    return np.hstack(weights), residuals


def _metric(loadings: sparse.csr_array, error: float, variance: np.ndarray) -> np.ndarray:
    """A matrix `m` with few columns, such that ``|c @ m|**2`` is what losing the scores `c` costs.

    The cost is their series' mean square, over the emulator's squared `error`. A time with little
    `variance` counts for more, so that its Sobol' indices survive pruning.
    """
    allowed = np.minimum(error, 0.1 * variance + 1e-8 * variance.max())
    weighted = loadings * (allowed * len(allowed)) ** -0.5
    if weighted.shape[1] <= weighted.shape[0]:
        return weighted.toarray()
    sizes, directions = np.linalg.eigh((weighted @ weighted.T).toarray())
    return directions * np.sqrt(sizes.clip(0))


def _coefficients(
    basis: Basis, x: np.ndarray, groups: list[Group], weights: np.ndarray, metric: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The terms that can matter, and their posterior mean coefficients, (terms, columns).

    A coefficient is the term's prior variance times its values at the runs times their `weights`.
    So the priors tell which terms are worth computing.
    """
    group_of = np.repeat(np.arange(len(groups)), [group.scores.shape[1] for group in groups])
    variances = np.array([group.kernel.variances(group.theta) for group in groups])
    importance = np.bincount(group_of, (weights**2).sum(axis=0) * (metric**2).sum(axis=1))
    terms = heaviest(variances**2, importance, int(np.clip(30 * len(x), 2000, 12000)))
    priors = np.ones((len(terms), len(groups)))
    for factors, degrees in zip(variances.transpose(1, 2, 0), terms.T, strict=True):
        priors *= factors[degrees]
    blocks = np.array_split(terms, 1 + len(terms) * len(x) // 2**22)
    sums = np.vstack([basis.evaluate(x, block).T @ weights for block in blocks])
    return terms, sums * priors[:, group_of]


def _polish(
    expansion: Expansion, training: Training, used: np.ndarray, left_out: np.ndarray
) -> tuple[Expansion, np.ndarray]:
    """Correct an expansion of the runs `used` by ridge regression on all runs.

    Its error is taken to be half in the terms, spread evenly, and half beyond them. Also returns
    the leave-one-out residuals; those of the runs `used` stay `left_out`.
    """
    x = training.x
    y = training.y
    emphasis = training.emphasis[:, None]
    size = len(expansion.indices)
    missed = (y - expansion.predict(x)) @ np.linalg.pinv(expansion.loadings)
    gram = size * np.eye(size)
    moments = np.zeros_like(expansion.coefficients)
    blocks = np.array_split(np.arange(len(x)), 1 + len(x) * size // 2**24)
    for rows in blocks:
        values = expansion.basis.evaluate(x[rows], expansion.indices) * emphasis[rows]
        gram += values.T @ values
        moments += values.T @ (missed[rows] * emphasis[rows])
    lower = linalg.cholesky(gram, lower=True, overwrite_a=True)
    change = linalg.cho_solve((lower, True), moments)
    expansion = replace(expansion, coefficients=expansion.coefficients + change)

    leverage = np.empty(len(x))
    for rows in blocks:
        values = expansion.basis.evaluate(x[rows], expansion.indices) * emphasis[rows]
        leverage[rows] = (linalg.solve_triangular(lower, values.T, lower=True) ** 2).sum(axis=0)
    residuals = y - expansion.predict(x)
    residuals /= 1 - leverage[:, None]
    residuals[used] = left_out
    return expansion, residuals
