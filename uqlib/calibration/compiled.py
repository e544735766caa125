"""What a sampler repeats millions of times, compiled by numba: densities and the Metropolis loop.

Each function takes many points at once. Where they are the last axis, that is for the innermost
loop, which the compiler turns into vector instructions. Numba's cache does not notice edits to
other files, so all that is compiled is in this one.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numba
import numpy as np

IDENTITY, LOG, LOGIT = range(3)  # the coordinate in which a parameter walks
ROTATION, GRAM, KALMAN = range(3)  # the routes to a likelihood: see `gaussian_terms`
Array = np.ndarray
_OPTIONS = {"error_model": "numpy", "fastmath": {"contract"}}
_inner = numba.extending.register_jitable(**_OPTIONS)  # for what Python never calls


def plain(values: Any) -> Array:
    """An array of the one kind that these functions are compiled for."""
    return np.array(values, float, order="C")


def _compiled(function: Callable) -> Callable:
    """Compile at the first call, and keep the result on disk."""
    try:
        return numba.njit(function, cache=True, nogil=True, **_OPTIONS)
    except RuntimeError:  # no folder can be written to
        return numba.njit(function, nogil=True, **_OPTIONS)


class Polynomials(NamedTuple):
    """An expansion's scores. The first five fields are as in `Basis`."""

    is_log: Array
    shift: Array
    scale: Array
    a: Array
    b: Array
    tree: Array  # each row makes a term: an earlier term, times this input's of this degree
    coefficients: Array  # (components, terms)


class Likelihood(NamedTuple):
    """Of one series, whose errors are ``target - g(offset + shapes @ scores) - trends @ bias``.

    Its parameters are the emulator's inputs, so many `scales` of the errors, and then the bias.
    """

    route: int
    polynomials: Polynomials
    scales: int
    constant: float
    target: Array
    offset: Array
    shapes: Array
    trends: Array
    transform: tuple[float, float] = (1.0, 1.0)  # the power and the offset of g
    steps: Array = np.zeros(0)  # by route: the added variances, the distinct gaps, or the times
    repeats: Array = np.zeros(0)  # by route: the dimensions without error, or each gap's count
    directions: Array = np.zeros((0, 0))  # Kalman: U'. Gram: the matrices' columns of the errors
    corners: Array = np.zeros((0, 0, 0))  # Gram: their parts that lie between directions
    rows: Array = np.zeros(0, np.int64)  # of its parameters, among the posterior's and the fixed


@_compiled
def from_coordinates(u: Array, kinds: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
    """The parameters at coordinates, (points, parameters), and the log of each one's slope."""
    theta = u.copy()
    log_slopes = np.zeros(u.shape)
    for p, j in np.ndindex(u.shape):
        if kinds[j] == LOG:
            theta[p, j] = math.exp(u[p, j])
            log_slopes[p, j] = u[p, j]
        elif kinds[j] == LOGIT:
            odds = math.exp(-abs(u[p, j]))
            from_nearer_end = (upper[j] - lower[j]) * odds / (1 + odds)
            theta[p, j] = upper[j] - from_nearer_end if u[p, j] > 0 else lower[j] + from_nearer_end
            log_slopes[p, j] = math.log(from_nearer_end / (1 + odds))
    return theta, log_slopes


@_compiled
def log_prior(theta: Array, table: Array) -> Array:
    """The sum of the densities that `priors.JointPrior` describes, (points,)."""
    total = np.zeros(len(theta))
    for p, j in np.ndindex(theta.shape):
        prior = table[j]
        z = (theta[p, j] - prior.loc) / prior.scale
        total[p] += prior.constant + z * (prior.linear + prior.square * z) + prior.absolute * abs(z)
        if prior.log or prior.log_square:
            total[p] += math.log(z) * (prior.log + prior.log_square * math.log(z))
        if prior.log_rest:
            total[p] += prior.log_rest * math.log1p(-z)
        if prior.cauchy:
            total[p] -= math.log1p(z**2)
        if prior.peak:
            total[p] += math.log(min(z / prior.peak, (1 - z) / (1 - prior.peak)))
        if not prior.lower <= theta[p, j] <= prior.upper:
            total[p] = -np.inf
    return total


@_compiled
def scores(polynomials: Polynomials, x: Array) -> Array:
    """(inputs, points) -> (components, points)."""
    is_log, shift, scale, a, b, tree, coefficients = polynomials
    inputs, points = x.shape
    table = np.ones((inputs, a.shape[1], points))
    u = np.empty(points)
    for j in range(inputs):
        for p in range(points):
            u[p] = ((math.log(x[j, p]) if is_log[j] else x[j, p]) - shift[j]) / scale[j]
        for k in range(a.shape[1] - 1):
            centre, previous, norm = a[j, k], b[j, k], 1 / b[j, k + 1]
            for p in range(points):
                raised = (u[p] - centre) * table[j, k, p] - previous * table[j, max(k - 1, 0), p]
                table[j, k + 1, p] = raised * norm
    terms = np.empty((1 + len(tree), points))
    terms[0] = 1
    for row in range(len(tree)):
        earlier, j, k = tree[row, 0], tree[row, 1], tree[row, 2]
        for p in range(points):
            terms[row + 1, p] = terms[earlier, p] * table[j, k, p]
    return coefficients @ terms


@_compiled
def delayed(runs: Array, clock: Array, delays: Array) -> Array:
    """Each of `runs`, (points, steps), interpolated at the rising `clock` less its own delay."""
    later = np.empty(runs.shape)
    for p in range(len(runs)):
        before = 0
        for t in range(len(clock)):
            moment = min(max(clock[t] - delays[p], clock[0]), clock[-1])
            while clock[before + 1] < moment:
                before += 1
            share = (moment - clock[before]) / (clock[before + 1] - clock[before])
            later[p, t] = runs[p, before] + share * (runs[p, before + 1] - runs[p, before])
    return later


@_compiled
def kalman_filter(times: Array, white: Array, process: Array, tau: Array) -> Array:
    """The filter of an AR(1) process beside white noise, (3, steps, points).

    It is each step's correlation with the one before, the precision with which the earlier steps
    foretell it, and the noise's share in that doubt.
    """
    gains = np.empty((3, len(times), len(tau)))
    gap = 0.0
    decay = np.ones(len(tau))  # over that gap
    left = np.zeros(len(tau))  # the variance of the process, given the steps so far
    for t in range(len(times)):
        if t and abs(times[t] - times[t - 1] - gap) > 1e-10 * gap:
            gap = times[t] - times[t - 1]
            for p in range(len(tau)):
                decay[p] = -math.expm1(-gap / tau[p])
        for p in range(len(tau)):
            ahead = (1 - decay[p]) ** 2 * left[p] + process[p] ** 2 * decay[p] * (2 - decay[p])
            precision = 1 / (ahead + white[p] ** 2)
            gains[0, t, p] = 1 - decay[p]
            gains[1, t, p] = precision
            gains[2, t, p] = white[p] ** 2 * precision
            left[p] = ahead * white[p] ** 2 * precision
    return gains


@_compiled
def kalman_forwards(gains: Array, errors: Array) -> Array:
    """What the earlier steps do not foretell of `errors`, (steps, points)."""
    surprises = np.empty(errors.shape)
    state = np.zeros(errors.shape[1])
    for t in range(len(errors)):
        for p in range(len(state)):
            surprises[t, p] = errors[t, p] - gains[0, t, p] * state[p]
            state[p] = errors[t, p] - gains[2, t, p] * surprises[t, p]
    return surprises


@_compiled
def kalman_solve(gains: Array, errors: Array) -> Array:
    """The inverse covariance times `errors`, (steps, points)."""
    solved = kalman_forwards(gains, errors)
    state = np.zeros(errors.shape[1])
    for t in range(len(errors) - 1, -1, -1):
        for p in range(len(state)):
            back = gains[1, t, p] * solved[t, p] - gains[2, t, p] * state[p]
            solved[t, p] = back + state[p]
            state[p] = -gains[0, t, p] * back
    return solved


@_inner
def _sum_of_logs(values: Array) -> Array:
    """Over the rows. Logarithms are dear, so each serves the product of four."""
    total = np.zeros(values.shape[1])
    product = np.ones(values.shape[1])
    for row in range(len(values)):
        for p in range(len(total)):
            product[p] *= values[row, p]
        if row % 4 == 3 or row == len(values) - 1:
            for p in range(len(total)):
                total[p] += math.log(product[p])
                product[p] = 1
    return total


# With S the errors' covariance and U the emulator's directions, each of the next three gives the
# log determinant of inv(S), then U' inv(S) U, and then inv(S) in its route's own form.


@_inner
def _invert_rotated(term: Likelihood, scales: Array) -> tuple[Array, Array, Array]:
    points = scales.shape[1]
    precisions = np.empty((1, len(term.steps), points))
    for row in range(len(term.steps)):
        for p in range(points):
            precisions[0, row, p] = 1 / (term.steps[row] + scales[0, p] ** 2)
    determinant = _sum_of_logs(precisions[0])
    for p in range(points):
        determinant[p] -= 2 * term.repeats[0] * math.log(scales[0, p])
    return determinant, np.empty((0, 0, points)), precisions


@_inner
def _invert_grams(term: Likelihood, scales: Array) -> tuple[Array, Array, Array]:
    points = scales.shape[1]
    weights = np.empty((3, len(term.steps), points))
    determinant = np.empty(points)
    for p in range(points):
        process, tau = scales[0, p], scales[1, p]
        determinant[p] = -2 * math.log(process)
        for k in range(len(term.steps)):
            decay = -math.expm1(-term.steps[k] / tau)
            precision = 1 / (process**2 * decay * (2 - decay))
            determinant[p] += term.repeats[k] * math.log(precision)
            weights[0, k, p] = precision
            weights[1, k, p] = precision * decay
            weights[2, k, p] = precision * decay**2
    size, _, count = term.corners.shape
    corner = term.corners.reshape(size * size, count) @ weights.reshape(count, points)
    return determinant, corner.reshape(size, size, points), weights


@_inner
def _invert_by_filter(term: Likelihood, scales: Array) -> tuple[Array, Array, Array]:
    size, points = len(term.directions), scales.shape[1]
    white = scales[0] if len(scales) == 3 else np.zeros(points)
    gains = kalman_filter(term.steps, white, scales[-2], scales[-1])
    corner = np.zeros((size, size, points))
    states = np.zeros((size, points))
    surprises = np.empty((size, points))
    for t in range(len(term.steps)):
        for i in range(size):
            direction = term.directions[i, t]
            for p in range(points):
                surprises[i, p] = direction - gains[0, t, p] * states[i, p]
                states[i, p] = direction - gains[2, t, p] * surprises[i, p]
            for j in range(i + 1):
                for p in range(points):
                    corner[i, j, p] += surprises[i, p] * surprises[j, p] * gains[1, t, p]
    return _sum_of_logs(gains[1]), corner, gains


@_compiled
def factors(term: Likelihood, scales: Array) -> tuple[Array, Array, Array]:
    """All that depends on the covariance alone: a constant, a Cholesky factor, and inv(S).

    The factor is that of the identity plus U' inv(S) U. Impossible scales give a constant of NaN.
    """
    if term.route == ROTATION:
        constant, lower, inverse = _invert_rotated(term, scales)
    elif term.route == GRAM:
        constant, lower, inverse = _invert_grams(term, scales)
    else:
        constant, lower, inverse = _invert_by_filter(term, scales)
    size, _, points = lower.shape
    pivots = np.empty((size, points))
    rest = np.empty(points)
    for i in range(size):
        for j in range(i + 1):
            for p in range(points):
                rest[p] = lower[i, j, p]
            for k in range(j):
                for p in range(points):
                    rest[p] -= lower[i, k, p] * lower[j, k, p]
            for p in range(points):
                if i == j:
                    pivots[i, p] = lower[i, i, p] = math.sqrt(1 + rest[p])
                else:
                    lower[i, j, p] = rest[p] / pivots[j, p]
    of_pivots = _sum_of_logs(pivots)
    for p in range(points):
        constant[p] = term.constant + constant[p] / 2 - of_pivots[p]
        if min(scales[0, p], scales[len(scales) // 2, p]) < 0 or scales[-1, p] <= 0:
            constant[p] = np.nan
    return constant, lower, inverse


@_compiled
def signal(term: Likelihood, x: Array) -> Array:
    """All that depends on the inputs alone: the errors, but for the bias."""
    errors = term.shapes @ scores(term.polynomials, x)
    power, knee = term.transform
    for t in range(len(errors)):
        y, target = errors[t], term.target[t]
        for p in range(len(y)):
            y[p] += term.offset[t]
        if power == 0.5:
            for p in range(len(y)):
                y[p] = min(y[p], 0.0) + 2 * knee * (math.sqrt(1 + max(y[p], 0.0) / knee) - 1)
        elif power != 1:
            for p in range(len(y)):
                log = math.log1p(max(y[p], 0.0) / knee)
                y[p] = min(y[p], 0.0) + knee * (math.expm1(power * log) / power if power else log)
        for p in range(len(y)):
            y[p] = target - y[p]
    return errors


@_inner
def _weighed(term: Likelihood, errors: Array, inverse: Array) -> tuple[Array, Array]:
    """inv(S) e, and U' inv(S) e."""
    size, points = errors.shape
    if term.route == KALMAN:
        solved = kalman_solve(inverse, errors)
        return solved, term.directions @ solved
    weights = inverse.reshape(-1, points)
    both = np.zeros((size + len(term.corners), points))
    if term.route == ROTATION:
        for row in range(size):
            for p in range(points):
                both[row, p] = weights[row, p] * errors[row, p]
    else:
        products = term.directions @ errors
        for k, row in np.ndindex(len(weights), len(both)):
            for p in range(points):
                both[row, p] += weights[k, p] * products[k * len(both) + row, p]
    return both[:size], both[size:]


@_compiled
def density(term: Likelihood, errors: Array, bias: Array, found: tuple) -> Array:
    """The log likelihood, (points,), from what `signal` and `factors` have found."""
    constant, lower, inverse = found
    total = constant.copy()
    if len(bias):
        errors = errors - term.trends @ bias
    solved, pulls = _weighed(term, errors, inverse)
    for row in range(len(errors)):
        for p in range(len(total)):
            total[p] -= errors[row, p] * solved[row, p] / 2
    for i in range(len(pulls)):  # what the emulator's error explains is given back
        for k in range(i):
            for p in range(len(total)):
                pulls[i, p] -= lower[i, k, p] * pulls[k, p]
        for p in range(len(total)):
            pulls[i, p] /= lower[i, i, p]
            total[p] += pulls[i, p] ** 2 / 2
    return total


@_compiled
def listed(term: Likelihood, others: Any) -> Any:
    """A list for `walk`, of `others` if there are any. Made in Python, it would compile anew."""
    terms = numba.typed.List([term])
    if others is not None:
        terms.extend(others)
    return terms


@_compiled
def accept(
    state: Array, trial: Array, prior: Array, likelihood: Array, slack: Array, beta: float
) -> int:
    """Move the chains that gain more than minus their `slack` to their `trial`, and count them.

    A row of `state` holds a chain's coordinates, its log prior and its log likelihood.
    """
    count = 0
    for p in range(len(state)):
        least = state[p, -2] + beta * state[p, -1] - slack[p]
        if least < prior[p] + beta * likelihood[p] < np.inf:
            count += 1
            for j in range(trial.shape[1]):
                state[p, j] = trial[p, j]
            state[p, -2], state[p, -1] = prior[p], likelihood[p]
    return count


@_inner
def _renewed(own: Array, theta: Array, fixed: Array, rows: Array) -> bool:
    """Take these `rows` of the parameters into `own`, and say whether that has changed it."""
    has_changed = False
    size = theta.shape[1]
    for r, p in np.ndindex(own.shape):
        value = theta[p, rows[r]] if rows[r] < size else fixed[rows[r] - size]
        has_changed |= value != own[r, p]
        own[r, p] = value
    return has_changed


@_compiled
def walk(
    posterior: tuple, coordinates: tuple, state: Array, steps: Array, slacks: Array, beta: float
) -> tuple[Array, Array]:
    """Try each of `steps`: the state after each, and how many chains took it. See `accept`.

    A step changes one block of parameters, so most parts of a likelihood stay as they were.
    """
    priors, terms, fixed = posterior
    kinds, lower, upper = coordinates
    count, points, size = steps.shape
    nothing = np.empty((0, points))
    owns = [np.full((len(term.rows), points), np.nan) for term in terms]
    signals = [nothing for _ in terms]
    found = [(np.empty(0), np.empty((0, 0, 0)), np.empty((0, 0, 0))) for _ in terms]
    densities = [np.empty(0) for _ in terms]
    states = np.empty((count, points, size + 2))
    accepted = np.empty(count)
    trial = np.empty((points, size))
    for step in range(count):
        for p, j in np.ndindex(points, size):
            trial[p, j] = state[p, j] + steps[step, p, j]
        theta, log_slopes = from_coordinates(trial, kinds, lower, upper)
        prior = log_prior(theta, priors)
        for p, j in np.ndindex(points, size):
            prior[p] += log_slopes[p, j]
        likelihood = np.zeros(points)
        for k, term in enumerate(terms):
            first = len(term.polynomials.shift)
            last = first + term.scales
            x, scales, bias = owns[k][:first], owns[k][first:last], owns[k][last:]
            new_x = _renewed(x, theta, fixed, term.rows[:first])
            new_scales = _renewed(scales, theta, fixed, term.rows[first:last])
            new_bias = _renewed(bias, theta, fixed, term.rows[last:])
            if new_x:
                signals[k] = signal(term, x)
            if new_scales:
                found[k] = factors(term, scales)
            if new_x or new_scales or new_bias:
                densities[k] = density(term, signals[k], bias, found[k])
            for p in range(points):
                likelihood[p] += densities[k][p]
        accepted[step] = accept(state, trial, prior, likelihood, slacks[step], beta)
        for p, j in np.ndindex(points, size + 2):
            states[step, p, j] = state[p, j]
    return states, accepted
