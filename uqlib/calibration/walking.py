"""Move many chains at once by Metropolis steps."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np
from joblib import cpu_count

from uqlib.calibration import compiled
from uqlib.calibration.posterior import Posterior
from uqlib.calibration.priors import bounds
from uqlib.calibration.proposals import Coordinates, ParameterBlock, Proposal
from uqlib.errors import InputError

_GROUP = 16  # chains that one thread moves together
_MOST_DRAWN = 2**17  # iterations x chains x parameters whose steps are drawn at a time


class Walk(NamedTuple):
    """The kept states of some chains."""

    theta: np.ndarray  # (draws, chains, parameters)
    log_prior: np.ndarray  # (draws, chains)
    log_likelihood: np.ndarray  # (draws, chains)
    acceptance: np.ndarray  # (blocks + 1,)


class Walker:
    """A posterior, and a proposal for it."""

    def __init__(self, posterior: Any) -> None:
        for part in ("names", "log_prior", "log_likelihood", "sample_prior"):
            if not hasattr(posterior, part):
                raise InputError(f"A posterior needs `{part}`; see uqlib.Posterior.")
        self.posterior = posterior
        self.names = list(posterior.names)
        for name in self.names:
            if name in ("chain", "draw") or "/" in name or self.names.count(name) > 1:
                raise InputError(
                    f"Rename the parameter '{name}': stored draws need names that are unique, "
                    "have no '/', and are not 'chain' or 'draw'."
                )
        self.bounds = bounds(posterior)
        self.nans = 0
        self.on_iterations: Callable[[int], None] = lambda done: None
        self.compiled = posterior.compiled() if type(posterior) is Posterior else None
        blocks = [ParameterBlock(list(range(len(self.names))), [])]
        if isinstance(posterior, Posterior):
            blocks = posterior.blocks()
        self.proposal = Proposal(blocks, *self.bounds)

    def densities(
        self, u: np.ndarray, coordinates: Coordinates, instead: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Log prior (with the Jacobian) and log likelihood at (points, parameters); never NaN.

        The likelihood is never asked about a point that the prior rules out, but about `instead`.
        """
        theta, log_slopes = coordinates.backward(u)
        prior = self.density("log_prior", theta) + log_slopes.sum(axis=1)
        if prior.min() == -np.inf:
            theta = np.where(prior[:, None] > -np.inf, theta, coordinates.backward(instead)[0])
        return prior, self.density("log_likelihood", theta)

    def density(self, method: str, theta: np.ndarray) -> np.ndarray:
        """One of the posterior's two densities. A NaN is counted, and taken for impossible."""
        density = np.asarray(getattr(self.posterior, method)(theta), float)
        if density.shape != (len(theta),):
            raise InputError(
                f"{method} must give one number for each row of theta: shape ({len(theta)},), "
                f"not {density.shape}."
            )
        if not density.max() < np.inf:
            self.nans += int(np.count_nonzero(~(density < np.inf)))
            density = np.where(density < np.inf, density, -np.inf)
        return density

    def advance(
        self, theta: np.ndarray, iterations: int, thin: int, rng: Any, beta: float = 1.0
    ) -> Walk:
        """Run a chain from each row of `theta` on prior * likelihood**beta.

        Every `thin`-th iteration is kept.
        """
        proposal = self.proposal
        u = proposal.coordinates.forward(theta)
        state = np.column_stack([u, *self.densities(u, proposal.coordinates, u)])
        kept = []
        tried, accepted = np.zeros((2, len(proposal.blocks) + 1))
        at_a_time = int(np.clip(_MOST_DRAWN // u.size, 1, 256))
        for first in range(1, iterations + 1, at_a_time):
            numbers = range(first, min(first + at_a_time, iterations + 1))
            plan, ends = proposal.plan(numbers)
            steps = proposal.steps(plan, len(u), rng)
            slacks = rng.standard_exponential(steps.shape[:2])
            walk = self._walk_compiled if self.compiled else self._walk_in_python
            states, counts = walk(state, steps, slacks, beta)
            state = states[-1]
            kept.append(states[ends[np.array(numbers) % thin == 0]])
            np.add.at(tried, plan, len(u))
            np.add.at(accepted, plan, counts)
            self.on_iterations(len(numbers))
        states = np.concatenate(kept)
        theta, log_slopes = proposal.coordinates.backward(states[..., :-2])
        return Walk(
            theta=np.clip(theta, *self.bounds),
            log_prior=states[..., -2] - log_slopes.sum(axis=-1),
            log_likelihood=states[..., -1],
            acceptance=accepted / np.where(tried, tried, np.nan),
        )

    def _walk_in_python(
        self, state: np.ndarray, steps: np.ndarray, slacks: np.ndarray, beta: float
    ) -> tuple[np.ndarray, Any]:
        """What `compiled.walk` does, for any posterior."""
        states, counts = [], []
        for step, slack in zip(steps, slacks, strict=True):
            state = state.copy()
            trial = state[:, :-2] + step
            prior, likelihood = self.densities(trial, self.proposal.coordinates, state[:, :-2])
            counts.append(compiled.accept(state, trial, prior, likelihood, slack, beta))
            states.append(state)
        return np.array(states), counts

    def _walk_compiled(
        self, state: np.ndarray, steps: np.ndarray, slacks: np.ndarray, beta: float
    ) -> tuple[np.ndarray, Any]:
        """The chains go in fixed groups, so the number of threads changes nothing."""
        coordinates = tuple(self.proposal.coordinates)

        def walk(first: int) -> tuple[np.ndarray, np.ndarray]:
            chains = slice(first, first + _GROUP)
            own = state[chains].copy(), steps[:, chains].copy(), slacks[:, chains].copy()
            return compiled.walk(self.compiled, coordinates, *own, beta)

        with ThreadPoolExecutor(cpu_count()) as pool:
            states, counts = zip(*pool.map(walk, range(0, len(state), _GROUP)), strict=True)
        return np.concatenate(states, axis=1), np.sum(counts, axis=0)
