"""The terms under Gaussian errors, with the emulator's error integrated out.

Errors e have the covariance S + U U': the error model's, and that of the directions U of the
emulator's error. Each kind of S has its own quick route to their density. This module
prepares the constants of each route, and `compiled` evaluates it.
"""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from uqlib.calibration import compiled
from uqlib.calibration.emulator_error import best_fit, leading, shifted
from uqlib.calibration.error_models import GaussianErrors, Values, Whitener, fading_sum
from uqlib.calibration.priors import Distribution
from uqlib.calibration.terms import Array, Term

MOST_GAPS = 12  # distinct gap lengths up to which Gram matrices beat the Kalman filter


class GaussianTerm(Term):
    """The `design` holds the runs that the residuals belong to, if those are known.

    Attributes
    ----------
    columns : (measurements, components + coefficients)
        What the scores and the polynomial's coefficients multiply.
    target : (measurements,)
        What these must fit: the measurements less the emulator's offset.
    centre : (components + coefficients,)
        Amounts of the columns that fit it closely.
    directions : (measurements, directions)
        U, carried through the transform by its slope at that close fit.
    """

    errors: GaussianErrors

    def __init__(self, *parts: Any, priors: Mapping[str, Distribution], design: Any) -> None:
        super().__init__(*parts)
        expansion, errors = self.expansion, self.errors
        self.columns = np.c_[expansion.loadings.T, errors.basis(self.times)][self.seen]
        self.target = (self.observed - expansion.offset)[self.seen]
        self.centre, noise = self._close_fit()
        close_fit = expansion.offset + self.centre[: len(expansion.loadings)] @ expansion.loadings
        weights = errors.box_cox.slope(close_fit) * self.seen

        route = _route(errors, self.times[self.seen])
        most = 12 if route is _by_kalman_filter else 32
        directions = self._directions(design, priors, noise, weights, most)
        self.directions = (directions * weights[:, None])[self.seen]
        self.likelihood = route(self)

    def log_likelihood(self, own: Array) -> Array:
        term = self.likelihood
        first = len(self.expansion.basis.names)
        errors = compiled.signal(term, self._arguments(own[:first]))
        found = compiled.factors(term, own[first : first + term.scales])
        return compiled.density(term, errors, own[first + term.scales : -1], found)

    def _close_fit(self) -> tuple[Array, float]:
        """The centre, and the variance left. A ridge keeps nearly equal columns in scale."""
        bias = np.full(len(self.errors.coefficients), np.sqrt(np.mean(self.target**2)))
        sizes = np.r_[np.linalg.norm(self.expansion.coefficients, axis=0), bias]
        left, singular, right = np.linalg.svd(self.columns * sizes, full_matrices=False)
        along = self.target @ left
        ridge = np.mean((self.target - left @ along) ** 2) + 1e-16 * np.sum(singular**2) + 1e-300
        return sizes * (along * singular / (singular**2 + ridge) @ right), ridge

    def _directions(
        self, x: Any, priors: Mapping[str, Distribution], noise: float, weights: Array, most: int
    ) -> Array:
        """The residuals' leading directions and, if their runs `x` are known, their shifts'."""
        expansion = self.expansion
        alone = leading(self.residuals, weights, most)
        if x is None or not (alone.size and len(expansion.loadings)):
            return alone
        noise = np.sqrt(noise + np.mean(self.residuals**2))
        shapes, polynomials = np.hsplit(self.columns, [len(expansion.loadings)])
        nuisance = np.c_[alone[self.seen] / noise, 100 * polynomials]
        best = best_fit(expansion, x, priors, np.c_[self.target, shapes] / noise, nuisance)
        shifts = leading(shifted(expansion, x, self.residuals, weights, best), weights, most // 2)
        both = np.c_[leading(self.residuals, weights, most - shifts.shape[1]), shifts]
        # As in regression, k directions estimated from n runs add k / n to a new run's variance.
        return both * np.sqrt(1 + both.shape[1] / len(x))

    def discrepancy(self, simulated: Array, values: Values) -> Array:
        """The polynomial, or for a process beside white noise its mean given the measurements."""
        errors = self.errors
        if not (errors.roles.white and errors.roles.process):
            return errors.polynomial(values, self.times, len(simulated))
        means = []
        for whitener, both, (_, process, tau) in self._each_point(simulated, values):
            solved = whitener.solve(both)
            corner = np.eye(both.shape[1] - 1) + self.directions.T @ solved[:, 1:]
            amounts = np.linalg.solve(corner, self.directions.T @ solved[:, 0])
            weights = np.zeros(len(self.times))
            weights[self.seen] = process**2 * (solved[:, 0] - solved[:, 1:] @ amounts)
            from_later = fading_sum(-self.times[::-1], tau, weights[::-1])[::-1]
            means.append(fading_sum(self.times, tau, weights) + from_later - weights)
        return errors.box_cox.inverse(errors.box_cox.forward(simulated) + means) - simulated

    def innovations(self, simulated: Array, values: Values) -> Array:
        found = np.full_like(simulated, np.nan)
        for row, (whitener, both, _) in enumerate(self._each_point(simulated, values)):
            whitened = whitener.whiten(both)
            found[row, self.seen] = _regress_in_order(whitened[:, 0], whitened[:, 1:])
        return found

    def _each_point(self, simulated: Array, values: Values) -> Any:
        """For each: a `Whitener`, the columns [e, U] that it takes, and its three parameters."""
        errors = self.errors.random_part(self.observed, simulated, values, self.times)
        for own, scales in zip(errors, self.errors.covariances(values, len(errors)).T, strict=True):
            both = np.c_[own, self.directions]
            for_each_column = np.outer(scales, np.ones(both.shape[1]))
            yield Whitener(self.times[self.seen], *for_each_column), both, scales


def _regress_in_order(target: Array, columns: Array) -> Array:
    """One-step errors of ``target = columns @ amounts + noise``, all standard normal a priori."""
    errors = np.empty(len(target))
    amounts = np.zeros(columns.shape[1])
    covariance = np.eye(len(amounts))
    for step, row in enumerate(columns):
        sd = np.sqrt(1 + row @ covariance @ row)
        gain = covariance @ row / sd
        errors[step] = (target[step] - row @ amounts) / sd
        amounts += gain * errors[step]
        covariance -= np.outer(gain, gain)
    return errors


def _distinct_gaps(times: Array) -> tuple[Array, Array]:
    """The lengths of the gaps between `times`, and the place of each gap among them."""
    gaps = np.diff(times)
    _, place = np.unique(np.round(np.log(gaps), 10), return_inverse=True)
    return np.bincount(place, gaps) / np.bincount(place), place


def _route(errors: GaussianErrors, times: Array) -> Callable[[GaussianTerm], compiled.Likelihood]:
    if errors.roles.process is None:
        return _by_rotation
    has_few_gaps = 0 < len(_distinct_gaps(times)[0]) <= MOST_GAPS
    return _by_gram_matrices if errors.roles.white is None and has_few_gaps else _by_kalman_filter


def _likelihood(
    route: int, term: GaussianTerm, target: Array, columns: Array, **arrays: Any
) -> compiled.Likelihood:
    """For errors that are the `target` less the `columns`, times the scores and the bias."""
    box_cox = term.errors.box_cox
    shapes, trends = np.hsplit(columns, [len(term.expansion.loadings)])
    arrays |= {"target": target, "shapes": shapes, "trends": trends}
    arrays.setdefault("offset", np.zeros(len(target)))
    return compiled.Likelihood(
        route,
        term.polynomials,
        scales=len(term.errors.scales),
        constant=float(np.log(box_cox.slope(term.observed[term.seen]) / np.sqrt(2 * np.pi)).sum()),
        transform=(float(box_cox.power), float(box_cox.offset)),
        **{name: compiled.plain(values) for name, values in arrays.items()},
    )


def _by_rotation(term: GaussianTerm) -> compiled.Likelihood:
    """For white noise. Along the principal axes of U the errors are independent.

    Across those, a few more rows hold their length. So the series' length costs nothing.
    """
    axes, lengths, _ = np.linalg.svd(term.directions, full_matrices=False)
    both = np.c_[term.target, term.columns]
    along = axes.T @ both
    rows = np.vstack([along, np.linalg.qr(both - axes @ along, mode="r")])
    added = np.r_[lengths**2, np.zeros(len(rows) - len(lengths))]
    others = [len(both) - len(rows)]  # dimensions in which the error is always 0
    target, columns = rows[:, 0], rows[:, 1:]
    return _likelihood(compiled.ROTATION, term, target, columns, steps=added, repeats=others)


def _by_gram_matrices(term: GaussianTerm) -> compiled.Likelihood:
    """For an AR(1) process alone, as in the paper. The series' length costs nothing.

    The errors are fixed columns times 1, the scores and the polynomial's coefficients, each
    counted from a close fit so that no digits cancel. Those amounts stand in for the errors.
    With d = 1 - exp(-gap / tau), an innovation is ``change + d * previous``, of variance
    ``sigma**2 d (2 - d)``. So its square is a quadratic in d, and three Gram matrices of the
    columns serve each length of gap.
    """
    gaps, place = _distinct_gaps(term.times[term.seen])
    columns = np.c_[term.target - term.columns @ term.centre, term.columns, term.directions]
    grams = np.zeros((3, len(gaps), columns.shape[1], columns.shape[1]))
    for gap in range(len(gaps)):
        previous = columns[:-1][place == gap]
        change = columns[1:][place == gap] - previous
        cross = change.T @ previous
        grams[:, gap] = change.T @ change, cross + cross.T, previous.T @ previous
    # The first measurement has the weight 1 / sigma**2, which is d (2 - d) times the others'.
    grams[1:, 0] += np.multiply.outer([2, -1], np.outer(columns[0], columns[0]))
    grams = np.concatenate(grams)
    width = 1 + len(term.centre)
    return _likelihood(
        compiled.GRAM,
        term,
        target=np.r_[1, term.centre],
        columns=np.eye(width)[:, 1:],
        steps=gaps,
        repeats=np.bincount(place),
        directions=grams[:, :, :width].reshape(-1, width),
        corners=grams[:, width:, width:].T,
    )


def _by_kalman_filter(term: GaussianTerm) -> compiled.Likelihood:
    """For any other case. Its cost grows with the number of measurements."""
    return _likelihood(
        compiled.KALMAN,
        term,
        target=term.errors.box_cox.forward(term.observed[term.seen]),
        columns=term.columns,
        offset=term.expansion.offset[term.seen],
        steps=term.times[term.seen],
        directions=term.directions.T,
    )
