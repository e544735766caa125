"""Hybrid least-angle regression (Blatman and Sudret 2011) over candidates that the data choose.

LAR only ranks the terms. Each leading part of that ranking is fitted by least squares, and the
one with the least corrected leave-one-out error is kept. All outputs share one Gram matrix.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import blas, lapack

from uqlib.emulation import truncation
from uqlib.emulation.polynomials import Basis, products

MAX_TERMS = 1000  # of one output
_MAX_OFFERED = 3500  # candidates in one round
_EXACT = 1e-22  # a relative error at which rounding takes over


@dataclass(frozen=True)
class Regression:
    """The sparse fit of one output."""

    terms: np.ndarray  # (terms, inputs), the constant first
    coefficients: np.ndarray  # (terms,)
    residuals: np.ndarray  # (runs,), leave-one-out, enlarged by the correction
    error: float  # corrected leave-one-out error over the output's variance
    candidates: int


def rank_terms(gram: np.ndarray, moments: np.ndarray, steps: int) -> tuple[np.ndarray, np.ndarray]:
    """The order in which LAR admits terms after the first, and their Gram matrix's upper factor.

    `gram` is A'A and `moments` is A'y. Correlations are kept relative to those of the admitted
    terms, so the path stays accurate however small the residual becomes.
    """
    factor = np.empty((min(steps, len(gram)), len(gram)))
    pull = moments.copy()  # correlations with the least-squares residual
    level = np.zeros(len(gram))  # correlations with LAR's residual: a term enters at its bound
    bound = np.sqrt(np.maximum(gram.diagonal(), gram[0, 0]))
    order: list[int] = []
    j = 0
    while True:
        k = len(order)
        row = gram[j] - factor[:k, j] @ factor[:k]
        bound[j] = np.inf
        if row[j] > 1e-9 * gram[j, j] + 1e-14 * gram[0, 0]:  # or the design cannot tell it apart
            np.divide(row, row[j] ** 0.5, out=factor[k])
            pull -= pull[j] / row[j] * row
            order.append(j)
        speed = np.abs(pull) / np.maximum(bound - np.sign(pull) * level, 1e-12)
        j = int(speed.argmax())
        if len(order) == len(factor) or speed[j] == 0:
            return np.array(order), np.triu(factor[: len(order), order])
        level += pull / speed[j]


def nested_errors(
    values: np.ndarray, upper: np.ndarray, y: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Corrected leave-one-out errors of least squares on the first 1, 2, ... rows of `values`.

    Also returns the coefficients and the leave-one-out residuals of the best of these fits.
    """
    runs, inverse = len(y), lapack.dtrtri(upper)[0]
    orthonormal = blas.dtrmm(1.0, inverse, values.T, side=1).T
    weights = orthonormal @ y
    weights += orthonormal @ (y - weights @ orthonormal)
    errors, residual, spare = np.empty(len(values)), y.copy(), np.ones(runs)
    for k, direction in enumerate(orthonormal):
        residual -= weights[k] * direction
        spare -= direction**2
        left_out = residual / np.maximum(spare, 1e-12)
        errors[k] = left_out @ left_out / (runs - k - 1)
    errors *= 1 + np.cumsum((inverse**2).sum(axis=0))
    size = 1 + int(np.maximum(errors, _EXACT * errors[0]).argmin())
    kept = orthonormal[:size]
    left_out = (y - weights[:size] @ kept) / np.maximum(
        1 - np.einsum("kn,kn->n", kept, kept), 1e-12
    )
    return errors, inverse[:size, :size] @ weights[:size], left_out


def fit_lar(
    basis: Basis,
    x: np.ndarray,
    outputs: np.ndarray,
    max_degree: int | None,
    hyperbolic: float,
    emphasis: np.ndarray,
) -> list[Regression]:
    """Fit each column of `outputs`, (runs, outputs), with the runs' errors times `emphasis`.

    The first round offers all terms of low degree. Each further round adds the neighbours of the
    terms in use, and any other candidate that the residuals clearly ask for. An output is done
    when its error stops falling.
    """
    runs, inputs = x.shape
    degree = max_degree or truncation.MAX_DEGREE
    base = truncation.largest_within(inputs, degree, hyperbolic, min(runs // 2, 200))
    if max_degree:
        searched = truncation.truncated(inputs, degree, hyperbolic)
    else:
        searched = truncation.largest_within(inputs, degree, hyperbolic, 2000)
    table = basis.univariate(x, degree)
    columns = outputs.T * emphasis
    best: dict[int, Regression] = {}
    patience = np.full(len(columns), 2)
    offered = base
    while columns.size:
        values = products(table, offered)
        if emphasis.max() > 1:
            values *= emphasis
        gram, moments = values @ values.T, columns @ values.T
        for i in np.flatnonzero(patience > 0).tolist():
            size, error = (len(best[i].terms), best[i].error) if i in best else (40, np.inf)
            steps = min(int(1.6 * size) + 30, runs - 1, MAX_TERMS)
            order, upper = rank_terms(gram, moments[i], steps)
            errors, coefficients, left_out = nested_errors(values[order], upper, columns[i])
            size = len(coefficients)
            new = errors[size - 1] / (columns[i].var(ddof=1) + 1e-300)
            if new < error:
                left_out *= np.sqrt(errors[size - 1] / (np.mean(left_out**2) + 1e-300)) / emphasis
                terms = offered[order[:size]]
                best[i] = Regression(terms, coefficients, left_out, new, len(offered))
            gain, strikes = (0.7, 2) if size > 100 else (0.9, 1)  # a small fit gets a second try
            patience[i] = 2 if new < gain * error else patience[i] - strikes
            if new < 10 * _EXACT:
                patience[i] = 0
        unfinished = [best[i] for i in np.flatnonzero(patience > 0).tolist()]
        if not unfinished:
            break
        used, importance = (part[: _MAX_OFFERED * 2 // 3] for part in _importance(unfinished))
        count = (len(used) + 30) * (1 if patience.max() == 2 else 2)
        near = truncation.neighbours(used, importance, min(20 * count, 3000), degree, hyperbolic)
        residuals = np.array([fit.residuals * emphasis for fit in unfinished])
        asked = _asked_for(table, truncation.union(near, searched), residuals)
        offered = truncation.union(base, used, asked, near[:count])[:_MAX_OFFERED]
    return [best[i] for i in range(len(columns))]


def optimism(
    basis: Basis,
    x: np.ndarray,
    outputs: np.ndarray,
    max_degree: int | None,
    hyperbolic: float,
    emphasis: np.ndarray,
) -> np.ndarray:
    """By what factor the residuals of `fit_lar` understate each output's error at new points.

    A run that is left out has still helped to choose the terms. So the whole search is repeated
    without a quarter of the runs (half of a large design), and its claim is set against its error
    on them.
    """
    folds = np.random.default_rng(0).permutation(len(x)) % (4 if len(x) < 1000 else 2)
    claimed, found = np.full((2, outputs.shape[1]), _EXACT * outputs.var(axis=0))
    for fold in range(min(4, 1 + 399 // len(x))):  # a hundred held-out runs are enough
        held, used = folds == fold, folds != fold
        fits = fit_lar(basis, x[used], outputs[used], max_degree, hyperbolic, emphasis[used])
        terms, coefficients = gather(fits, x.shape[1])
        errors = outputs[held] - basis.evaluate(x[held], terms) @ coefficients
        found += emphasis[held] ** 2 @ errors**2 / held.sum()
        claimed += [np.mean((fit.residuals * emphasis[used]) ** 2) for fit in fits]
    return np.sqrt(found / claimed).clip(0.5, 4)


def gather(fits: list[Regression], inputs: int) -> tuple[np.ndarray, np.ndarray]:
    """The terms that any fit uses, and their coefficients with shape (terms, fits)."""
    terms = truncation.union(np.zeros((1, inputs), np.int16), *(fit.terms for fit in fits))
    rows = {label: row for row, label in enumerate(truncation.labels(terms))}
    coefficients = np.zeros((len(terms), len(fits)))
    for column, fit in zip(coefficients.T, fits, strict=True):
        column[[rows[label] for label in truncation.labels(fit.terms)]] = fit.coefficients
    return terms, coefficients


def _importance(fits: list[Regression]) -> tuple[np.ndarray, np.ndarray]:
    """The terms in use, most important first, and their size beside the fits' errors."""
    terms, coefficients = gather(fits, fits[0].terms.shape[1])
    importance = coefficients**2 @ [1 / (np.mean(fit.residuals**2) + 1e-200) for fit in fits]
    importance[0] = importance.max() + 1
    order = np.argsort(-importance, kind="stable")
    return terms[order], importance[order]


def _asked_for(table: np.ndarray, terms: np.ndarray, residuals: np.ndarray) -> np.ndarray:
    """Those of `terms` that correlate with a row of `residuals` by more than chance explains."""
    table = table.astype(np.float32).clip(-1e3, 1e3)
    directions = (residuals.T / (np.linalg.norm(residuals, axis=1) + 1e-300)).astype(np.float32)
    blocks = np.array_split(terms, 1 + len(terms) * len(table) // 2**19)
    scores = np.hstack([np.abs(products(table, b) @ directions).max(axis=1) for b in blocks])
    chance = np.sqrt(2 * np.log(len(terms) * len(residuals)))
    return terms[np.argsort(-scores)[: min(np.sum(scores > chance), _MAX_OFFERED // 6)]]
