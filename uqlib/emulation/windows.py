"""A Bayesian expansion of a series: local fits on overlapping windows, blended into one."""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from scipy import linalg, sparse

from uqlib.emulation import truncation
from uqlib.emulation.bayesian import Kernel
from uqlib.emulation.components import principal_components
from uqlib.emulation.expansion import Expansion
from uqlib.emulation.polynomials import Basis
from uqlib.errors import InputError

_WIDTH = 50  # steps in a window, unless that would make too many
_MAX_WINDOWS = 24
_MAX_COLUMNS = 128  # components in a window
_TUNING_RUNS = 256  # that the priors are fitted to
_KERNEL_RUNS = 2048  # that the kernel is built on; its cost is their cube
_LOSS = 0.02  # what pruning, and then compression, may add to the squared error


@dataclass(frozen=True)
class _Window:
    scores: np.ndarray  # (runs, columns)
    loadings: sparse.csr_array  # (columns, times), tapered
    edges: list[int]  # the columns between two edges share a prior
    leading: int  # the columns that tell most about a prior for the whole window


def fit_bayesian(
    basis: Basis,
    x: np.ndarray,
    y: np.ndarray,
    explained_variance: float,
    degree: int,
    crowding: np.ndarray,
) -> tuple[Expansion, np.ndarray, int]:
    """The expansion of `y`, (runs, times), its cross-validated residuals, and the terms computed.

    Runs whose `crowding` is negative were added to a design, and pruning spares the fit there.
    """
    runs, added = len(x), crowding < 0
    if runs > _KERNEL_RUNS:
        rows = _sample(added, _KERNEL_RUNS)
        first, left_out, count = fit_bayesian(
            basis, x[rows], y[rows], explained_variance, degree, crowding[rows]
        )
        expansion, residuals = _polish(first, x, y, np.exp(-crowding / 2))
        residuals[rows] = left_out
        return expansion, residuals, count
    mean, variance = y.mean(axis=0), y.var(axis=0)
    if not (windows := _windows(y, explained_variance)):
        raise InputError("Nearly all runs give the same series: use method='lar'.")
    kernel = Kernel(np.ascontiguousarray(basis.univariate(x, degree).swapaxes(0, 1)), crowding)
    loadings = sparse.vstack([window.loadings for window in windows], format="csr")
    groups, thetas, paid = zip(*_priors(kernel, windows), strict=True)
    solved = zip(*map(kernel.solve, thetas, groups), strict=True)
    weights, fitted, left_out = (np.hstack(parts) for parts in solved)
    group = np.repeat(np.arange(len(groups)), [scores.shape[1] for scores in groups])

    # The priors have seen the runs that are left out: Akaike's factor takes that optimism back.
    share = np.minimum(np.array(paid) / runs, 0.5)[group]
    left_out *= np.sqrt((1 + share) / (1 - share))
    residuals = y - mean - (np.hstack(groups) - left_out) @ loadings
    errors = np.mean(residuals**2, axis=1)
    metric = _metric(loadings, np.minimum(errors.mean(), 0.1 * variance + 1e-8 * variance.max()))

    variances = np.array([kernel.variances(theta) for theta in thetas])
    reach = np.bincount(group, (weights**2).sum(axis=0) * (metric**2).sum(axis=1))
    terms = truncation.heaviest(variances**2, reach, int(np.clip(30 * runs, 2000, 12000)))
    priors = np.ones((len(terms), len(groups)))
    for factors, degrees in zip(variances.transpose(1, 2, 0), terms.T, strict=True):
        priors *= factors[degrees]
    blocks = np.array_split(terms, 1 + len(terms) * runs // 2**22)
    coefficients = np.vstack([basis.evaluate(x, b).T @ weights for b in blocks]) * priors[:, group]

    kept = np.append(0, 1 + np.sort(_needed(((coefficients[1:] @ metric) ** 2).sum(axis=1))))
    coefficients = coefficients[kept]
    if added.any():
        # A small change restores the fit at the added runs, which then count in compression too.
        values = basis.evaluate(x[added], terms[kept])
        stress = np.sqrt(errors.mean() / np.median(errors[added]) / added.sum())
        u, size, vt = np.linalg.svd(values, full_matrices=False)
        lost = u.T @ (fitted[added] - values @ coefficients)
        coefficients += vt.T * (size / (size**2 + 0.03 / stress**2)) @ lost
        coefficients = np.vstack([coefficients, stress * values[:, 1:] @ coefficients[1:]])
    shapes = coefficients[1:] @ metric
    sizes, directions = np.linalg.eigh(shapes.T @ shapes)
    left = np.linalg.qr(shapes @ directions[:, _needed(sizes * (sizes > 1e-14 * sizes[-1]))])[0]
    expansion = Expansion(
        basis,
        terms[kept],
        np.vstack([np.zeros(left.shape[1]), left[: len(kept) - 1]]),
        np.ascontiguousarray(left.T @ coefficients[1:] @ loadings),
        mean + coefficients[0] @ loadings,
    )
    return expansion, residuals * np.sqrt(1 + 2 * _LOSS), len(terms)


def _windows(y: np.ndarray, explained_variance: float) -> list[_Window]:
    """The principal components of each window in which `y` varies. The tapers sum to one."""
    runs, times = y.shape
    affordable = int(_MAX_WINDOWS * min(1, 800 / runs) ** 1.5)
    count = max(1, min(2 * times // _WIDTH - 1, affordable))
    centres = np.linspace(0, times - 1, count + 2)[1:-1]
    windows = []
    for peak in np.eye(count):
        taper = np.interp(np.arange(times), centres, peak)
        (steps,) = np.nonzero(taper)
        # The share asked for gets priors of its own. That share of the rest is kept too.
        local = principal_components(y[:, steps], 1 - (1 - explained_variance) ** 2)
        if columns := min(len(local.vectors), _MAX_COLUMNS):
            own = 1 + int(np.sum(np.cumsum(local.variance_ratio) < explained_variance))
            edges = {0, columns} | {min(edge, own, columns) for edge in (1, 2, 4, 8, 16)}
            values = (local.vectors[:columns] * taper[steps]).ravel()
            layout = np.tile(steps, columns), len(steps) * np.arange(columns + 1)
            loadings = sparse.csr_array((values, *layout), shape=(columns, times))
            windows.append(_Window(local.scores[:, :columns], loadings, sorted(edges), min(own, 4)))
    return windows


def _sample(added: np.ndarray, size: int) -> np.ndarray:
    """At most `size` rows, drawn at random; added runs come first, up to a third of them."""
    rows = np.random.default_rng(0).permutation(len(added))
    favoured = added[rows] & (np.cumsum(added[rows]) <= size // 3)
    return np.sort(rows[np.argsort(~favoured, kind="stable")[:size]])


def _priors(kernel: Kernel, windows: list[_Window]) -> list[tuple[np.ndarray, np.ndarray, float]]:
    """Each group's scores, its `theta`, and the number of parameters that each column paid for.

    The prior of all windows is fitted first. It pulls on each window's, and that on its groups'.
    """
    alone = len(windows) == 1 and windows[0].scores.shape[1] == 1
    rows = _sample(kernel.crowding < 0, _TUNING_RUNS * (2 if alone else 1))
    mean, sd = kernel.hyperprior()
    leaders = np.hstack([window.scores[:, : min(2, window.leading)] for window in windows])
    leaders, shared = leaders[:, :: 1 + len(windows) // 6], mean
    if len(rows) >= max(150, 20 * len(kernel.table)):  # a rough start costs a tenth
        shared, _ = kernel.at(rows[::3]).tune(leaders[rows[::3]], mean, mean, sd, 30)
    kernel = kernel.at(rows)
    shared, paid = kernel.tune(leaders[rows], shared, mean, sd, 30)
    if alone:
        return [(windows[0].scores, shared, paid)]
    pull, groups = np.append(np.full(len(sd) - 2, 1.5), [2.0, 1.0]), []
    for window in windows:
        local, paid = kernel.tune(window.scores[rows, : window.leading], shared, shared, pull, 6)
        for start, stop in pairwise(window.edges):
            scores = window.scores[:, start:stop]
            theta, own = kernel.tune(scores[rows, :4], local, local, pull, 6)
            groups.append((scores, theta, own * min(1, 4 / (stop - start)) + paid * (start < 4)))
    return groups


def _metric(loadings: sparse.csr_array, allowed: np.ndarray) -> np.ndarray:
    """A matrix `m` with ``|c @ m|**2 = mean((c @ loadings)**2 / allowed)``, and few columns."""
    weighted = loadings * (allowed * len(allowed)) ** -0.5
    if weighted.shape[1] <= weighted.shape[0]:
        return weighted.toarray()
    sizes, directions = np.linalg.eigh((weighted @ weighted.T).toarray())
    return directions * np.sqrt(sizes.clip(0))


def _needed(sizes: np.ndarray) -> np.ndarray:
    """The positions of the largest `sizes`, largest first, that leave no more than the loss."""
    order = np.argsort(sizes, kind="stable")
    return order[min(np.sum(np.cumsum(sizes[order]) <= _LOSS), len(sizes) - 1) :][::-1]


def _polish(
    expansion: Expansion, x: np.ndarray, y: np.ndarray, emphasis: np.ndarray
) -> tuple[Expansion, np.ndarray]:
    """Correct an expansion of some of the runs by ridge regression on all of them.

    Its error is taken to be half in the terms, spread evenly, and half beyond them. Also returns
    the leave-one-out residuals.
    """
    size = len(expansion.indices)
    missed = (y - expansion.predict(x)) @ np.linalg.pinv(expansion.loadings)
    gram, moments = size * np.eye(size), np.zeros_like(expansion.coefficients)
    blocks = np.array_split(np.arange(len(x)), 1 + len(x) * size // 2**24)
    for rows in blocks:
        values = expansion.basis.evaluate(x[rows], expansion.indices) * emphasis[rows, None]
        gram += values.T @ values
        moments += values.T @ (missed[rows] * emphasis[rows, None])
    lower = linalg.cholesky(gram, lower=True, overwrite_a=True)
    change = linalg.cho_solve((lower, True), moments)
    expansion = replace(expansion, coefficients=expansion.coefficients + change)
    residuals = y - expansion.predict(x)
    for rows in blocks:
        values = expansion.basis.evaluate(x[rows], expansion.indices) * emphasis[rows, None]
        leverage = (linalg.solve_triangular(lower, values.T, lower=True) ** 2).sum(axis=0)
        residuals[rows] /= 1 - leverage[:, None]
    return expansion, residuals
