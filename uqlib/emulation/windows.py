"""A Bayesian expansion of a series: local fits on overlapping windows, blended into one."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import sparse

from uqlib.emulation import truncation
from uqlib.emulation.bayesian import Kernel
from uqlib.emulation.components import principal_components
from uqlib.emulation.expansion import Expansion
from uqlib.emulation.polynomials import Basis

_WIDTH = 50  # steps in a window, unless that would make too many
_MAX_WINDOWS = 24
_MAX_COLUMNS = 128  # components in a window
_LOSS = 0.02  # what pruning, and then compression, may add to the squared error
TUNE = 256
CAND = 30
PF = 1


@dataclass(frozen=True)
class _Window:
    scores: np.ndarray  # (runs, columns)
    loadings: sparse.csr_array  # (columns, times), tapered
    edges: list[int]  # the columns between two edges share a prior
    leading: int  # the columns that tell most about a prior for the whole window


def _windows(y: np.ndarray, explained_variance: float) -> list[_Window]:
    """The principal components of each window in which `y` varies. The tapers sum to one."""
    runs, times = y.shape
    affordable = max(3, int(_MAX_WINDOWS * (800 / runs) ** 1.5))
    count = max(1, min(2 * times // _WIDTH - 1, _MAX_WINDOWS, affordable))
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


def _priors(
    kernel: Kernel, windows: list[_Window], added: np.ndarray
) -> list[tuple[np.ndarray, np.ndarray, float]]:
    """Each group's scores, its `theta`, and the number of parameters that each column paid for.

    The prior of all windows is fitted first. It pulls on each window's, and that on its groups'.
    """
    shuffled = np.random.default_rng(0).permutation(len(added))
    size = TUNE * (2 if len(windows) == 1 and len(windows[0].edges) == 2 else 1)
    first = np.argsort(
        ~(added[shuffled] & (np.cumsum(added[shuffled]) <= size // 3)), kind="stable"
    )
    rows = shuffled[first[:size]]
    kernel = Kernel(np.ascontiguousarray(kernel.table[:, rows]), kernel.crowding[rows])
    mean, sd = kernel.hyperprior()
    pull = np.minimum(sd, 1.5)
    pull[-2] = 2.0
    leaders = np.hstack([window.scores[rows, : min(2, window.leading)] for window in windows])
    shared, paid = kernel.tune(leaders[:, :: 1 + len(windows) // 6], mean, mean, sd, 30)
    groups = []
    for window in windows:
        if len(windows) == 1 and window.scores.shape[1] == 1:
            return [(window.scores, shared, paid)]
        local, paid = kernel.tune(window.scores[rows, : window.leading], shared, shared, pull, 6)
        for start, stop in pairwise(window.edges):
            scores = window.scores[:, start:stop]
            theta, own = kernel.tune(scores[rows, :4], local, local, pull, 6)
            groups.append(
                (scores, theta, own * min(1, 4 / (stop - start)) + PF * paid * (start < 4))
            )
    return groups


def fit_bayesian(
    basis: Basis,
    x: np.ndarray,
    y: np.ndarray,
    explained_variance: float,
    degree: int,
    crowding: np.ndarray,
) -> tuple[Expansion, np.ndarray, int]:
    """The expansion of `y`, (runs, times), its cross-validated residuals, and the terms computed.

    Runs whose `crowding` is negative were added to a design, and the fit is kept exact there.
    """
    runs, added, mean = len(x), crowding < 0, y.mean(axis=0)
    table = np.ascontiguousarray(basis.univariate(x, degree).transpose(1, 0, 2))
    kernel, windows = Kernel(table, crowding), _windows(y, explained_variance)
    loadings = sparse.vstack([window.loadings for window in windows], format="csr")
    groups = _priors(kernel, windows, added)
    solved = [kernel.solve(theta, scores) for scores, theta, _ in groups]
    weights, fitted, left_out = (np.hstack(parts) for parts in zip(*solved, strict=True))
    group = np.repeat(np.arange(len(groups)), [scores.shape[1] for scores, _, _ in groups])

    # Priors were fitted to the runs that are left out: Akaike's factor takes that optimism back.
    paid = np.minimum([paid for _, _, paid in groups], runs / 2)
    left_out *= np.sqrt((runs + paid) / (runs - paid))[group]
    scores = np.hstack([window.scores for window in windows])
    residuals = y - mean - (scores - left_out) @ loadings

    # A loss is weighed against the error of the fit, or at quiet times against their variance.
    errors, variance = np.mean(residuals**2, axis=1), y.var(axis=0)
    allowed = np.minimum(errors.mean(), 0.1 * variance + 1e-8 * variance.max())
    weighted = loadings * ((allowed + 1e-16 * variance.max()) * y.shape[1]) ** -0.5
    if weighted.shape[1] <= weighted.shape[0]:
        metric = weighted.toarray()
    else:
        sizes, directions = np.linalg.eigh((weighted @ weighted.T).toarray())
        metric = directions * np.sqrt(sizes.clip(0))

    variances = np.array([kernel.variances(theta) for _, theta, _ in groups])
    reach = np.bincount(group, (weights**2).sum(axis=0) * (metric**2).sum(axis=1))
    terms = truncation.heaviest(variances**2, reach, int(np.clip(CAND * runs, 2000, 12000)))
    blocks = np.array_split(terms, 1 + len(terms) * runs // 2**22)
    coefficients = np.vstack([basis.evaluate(x, block).T @ weights for block in blocks])
    priors = np.ones((len(terms), len(groups)))
    for factors, degrees in zip(variances.transpose(1, 2, 0), terms.T, strict=True):
        priors *= factors[degrees]
    coefficients *= priors[:, group]

    sizes = ((coefficients @ metric) ** 2).sum(axis=1)
    sizes[0] = np.inf
    kept = np.sort(_needed(sizes))
    coefficients = coefficients[kept]
    if added.any():
        # The least change that restores the fit at the added runs; they then count in compression.
        values = basis.evaluate(x[added], terms[kept])
        gram = values @ values.T
        gram[np.diag_indices_from(gram)] *= 1 + 1e-7
        coefficients += values.T @ np.linalg.solve(gram, fitted[added] - values @ coefficients)
        stress = np.sqrt(errors.mean() / (np.median(errors[added]) + 1e-300) / added.sum())
        coefficients = np.vstack([coefficients, min(stress, 1e3) * values @ coefficients])
    offset = mean + coefficients[0] @ loadings
    coefficients[0] = 0
    shapes = coefficients @ metric
    sizes, directions = np.linalg.eigh(shapes.T @ shapes)
    left = np.linalg.qr(shapes @ directions[:, _needed(sizes * (sizes > 1e-14 * sizes[-1]))])[0]
    compressed = np.ascontiguousarray((left.T @ coefficients) @ loadings)
    expansion = Expansion(basis, terms[kept], left[: len(kept)], compressed, offset)
    return expansion, residuals * np.sqrt(1 + 2 * _LOSS), len(terms)


def _needed(sizes: np.ndarray) -> np.ndarray:
    """The positions of the largest `sizes`, largest first, that leave no more than the loss."""
    order = np.argsort(sizes, kind="stable")
    return order[min(np.sum(np.cumsum(sizes[order]) <= _LOSS), len(sizes) - 1) :][::-1]
