"""Symmetric random-walk proposals, and the coordinates in which they are made."""

from itertools import chain
from typing import NamedTuple

import numpy as np
from scipy import special

from uqlib.calibration.compiled import IDENTITY, LOG, LOGIT, from_coordinates

ACCEPTANCE = 0.3
JUMP_PERIOD = 8  # the fewest iterations from one jump of all parameters to the next


class ParameterBlock(NamedTuple):
    """Parameters that step together, by their places among the posterior's names."""

    leaders: list[int]
    followers: list[int]  # they move as far as their correlation with the leaders suggests


class Coordinates(NamedTuple):
    """Each parameter as itself, its logarithm, or the logit of its place between its bounds."""

    kinds: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    @classmethod
    def fit(cls, theta: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> "Coordinates":
        """The coordinates in which a normal distribution fits the points best.

        Logarithms straighten a ridge of multipliers, and logits open up a corner of the box.
        """
        size = theta.shape[1]
        with np.errstate(all="ignore"):
            every = [cls(np.full(size, kind), lower, upper) for kind in (IDENTITY, LOG, LOGIT)]
            points = np.hstack([one.forward(theta) for one in every])
            parts = zip(every, np.hsplit(points, 3), strict=True)
            stretch = np.array([one.backward(u)[1].mean(axis=0) for one, u in parts])
        allowed = np.isfinite(stretch) & np.isfinite(points).all(axis=0).reshape(3, size)
        allowed[LOG] &= lower >= 0
        covariance = np.cov(np.where(allowed.ravel(), points, 0).T)
        covariance += np.diag(1e-12 * np.diag(covariance) + 1e-300)
        sd = np.sqrt(np.diag(covariance))
        correlation = covariance / sd / sd[:, None]
        # Minus the normal's log density, in two parts: of each coordinate, and of their ties.
        alone = np.where(allowed, stretch + np.log(sd).reshape(3, size), np.inf)
        alone[[LOG, LOGIT]] += 0.005
        each = np.arange(size)

        def misfit(kinds: np.ndarray) -> float:
            chosen = kinds * size + each
            volume = np.linalg.slogdet(correlation[np.ix_(chosen, chosen)])[1] / 2
            return volume + alone[kinds, each].sum()

        kinds = min((np.where(allowed[kind], kind, IDENTITY) for kind in range(3)), key=misfit)
        for j in each:
            kinds = min((np.where(each == j, kind, kinds) for kind in range(3)), key=misfit)
        return cls(kinds, lower, upper)

    def forward(self, theta: np.ndarray) -> np.ndarray:
        """Parameters to coordinates, both (..., parameters)."""
        u = theta.copy()
        log, logit = self.kinds == LOG, self.kinds == LOGIT
        share = (theta[..., logit] - self.lower[logit]) / (self.upper - self.lower)[logit]
        u[..., log] = np.log(theta[..., log])
        u[..., logit] = special.logit(np.clip(share, 1e-300, 1 - 1e-16))
        return u

    def backward(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Coordinates to parameters, and log(d parameter / d coordinate), both shaped as `u`."""
        points = np.ascontiguousarray(u.reshape(-1, u.shape[-1]))
        theta, log_slopes = from_coordinates(points, self.kinds, self.lower, self.upper)
        return theta.reshape(u.shape), log_slopes.reshape(u.shape)


class Proposal:
    """Steps for each block, and now and then a jump of all parameters.

    A block steps along the columns of its covariance's Cholesky factor in turn, forwards or
    backwards by a nearly fixed length. That mixes half as fast again as Gaussian steps, of which
    many are too short to help or too long to be accepted.

    A jump is a difference of two archived points, whole (from mode to mode) or shortened (along a
    ridge). No step depends on where a chain is, so all are symmetric.
    """

    def __init__(self, blocks: list[ParameterBlock], lower: np.ndarray, upper: np.ndarray) -> None:
        self.blocks = blocks
        self.bounds = (lower, upper)
        self.sizes = np.array([len(leaders) for leaders, _ in blocks])
        self.scales = np.full(len(blocks), 2.0)
        # The more parameters there are, the less often a jump succeeds, and so is tried.
        self._period = max(JUMP_PERIOD, self.sizes[0] // 2)
        # The other blocks take their steps in a row, which spares the likelihood much work. One
        # that is far smaller than the first mixes faster, and takes fewer.
        ratios = self.sizes[0] // self.sizes[1:]
        repeats = np.ceil(self._period / np.maximum(np.clip(ratios, 1, 3), ratios // 3))
        self._round = [0, *np.repeat(np.arange(1, len(blocks)), repeats.astype(int)), len(blocks)]

    def learn(self, archive: np.ndarray, chains: np.ndarray | None = None) -> None:
        """Take coordinates and shape from `archive`, (points, parameters).

        Given `chains`, (draws, chains, parameters), the shape is the spread within them, which
        leaves out the distance between modes.
        """
        self.coordinates = Coordinates.fit(archive, *self.bounds)
        self.archive = self.coordinates.forward(archive)
        spread = self.archive - self.archive.mean(axis=0)
        covariance = spread.T @ spread / len(spread)
        if chains is not None:
            u = self.coordinates.forward(chains)
            spread = (u - u.mean(axis=0)).reshape(-1, u.shape[2])
            covariance = 1e-4 * covariance + spread.T @ spread / len(spread)
        sd = np.sqrt(np.diag(covariance)) + 1e-13 * np.abs(self.archive).mean(axis=0) + 1e-150
        precision = np.linalg.inv(covariance / np.outer(sd, sd) + 1e-10 * np.eye(len(sd)))
        self._axes = []
        for leaders, followers in self.blocks:
            both = leaders + followers
            given_rest = np.linalg.inv(precision[np.ix_(both, both)])
            root = np.zeros((len(sd), len(leaders)))
            root[both] = np.linalg.cholesky((given_rest + given_rest.T) / 2)[:, : len(leaders)]
            self._axes.append(sd * root.T)

    def rescale(self, acceptance: np.ndarray) -> None:
        """Move each block's step length toward the best acceptance rate."""
        rate = np.clip(acceptance[:-1], 1e-4, 0.9)
        change = special.ndtri(ACCEPTANCE / 2) / special.ndtri(rate / 2)
        self.scales = self.scales * np.where(np.isnan(rate), 1, np.clip(change, 0.25, 2))

    def plan(self, iterations: range) -> tuple[np.ndarray, np.ndarray]:
        """The block of each step, and the last step of each iteration.

        The first block steps in every iteration, and every few iterations all others do.
        """
        plans = [[0] if iteration % self._period else self._round for iteration in iterations]
        return np.fromiter(chain(*plans), int), np.cumsum([len(one) for one in plans]) - 1

    def steps(self, plan: np.ndarray, chains: int, rng: np.random.Generator) -> np.ndarray:
        """The steps of these blocks, (plan, chains, parameters). After the last come the jumps."""
        steps = np.empty((len(plan), chains, self.archive.shape[1]))
        for block in np.unique(plan):
            count = np.count_nonzero(plan == block)
            shape = count, chains, 1
            if block < len(self.blocks):
                axes = self.scales[block] * self._axes[block]
                turns = np.resize(rng.permutation(len(axes)), count)
                lengths = np.copysign(rng.lognormal(0, 0.2, shape), rng.random(shape) - 0.5)
                steps[plan == block] = axes[turns, None] * lengths
            else:
                one, other = self.archive[rng.integers(len(self.archive), size=(2, count, chains))]
                shares = np.minimum(np.exp(rng.uniform(-3, 3, shape)), 1)
                steps[plan == block] = shares * (one - other)
        return steps
