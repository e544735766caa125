"""Three samplers: tempering from the prior, random-walk Metropolis, and emcee as a second opinion.

Tempering gives separate modes their weights, so it starts the other two.
"""

import math
from dataclasses import dataclass
from typing import Any

import emcee
import numpy as np
import pandas as pd
import xarray as xr
from scipy import special
from threadpoolctl import threadpool_limits

from uqlib.calibration.diagnostics import as_dataset, as_draws, convergence, thin
from uqlib.calibration.proposals import JUMP_PERIOD, Coordinates
from uqlib.calibration.walking import Walk, Walker
from uqlib.emulation.inputs import by_name
from uqlib.errors import InputError, whole
from uqlib.progress import Progress

REPLICATES = 8
_LEAST = 16  # particles in a replicate
MOST_STAGES = 1000
MOST_VALUES = 50_000_000  # kept by one call of a sampler: 400 MB

AUTOMATIC = (10_000, 20_000, 60_000, 180_000)  # iterations of the attempts that the default makes
LONGEST_WARMUP = 50_000
# The phases of the warm-up: percent of its length, and whether the steps' shape is learned anew.
_WARM_UP = ((2, False), (2, False), (12, True), (24, True), (50, True), (5, False), (5, False))


@dataclass
class _Counter:
    """Adds up the iterations that are done, and reports them."""

    progress: Progress | None
    total: int = 0
    done: float = 0

    def add(self, iterations: float) -> None:
        self.done += iterations
        if self.progress:
            self.progress(min(round(self.done), self.total), self.total)


def sample_tempered(posterior: Any, *, particles: int = 1024, seed: int = 0) -> Any:
    """Quick posterior draws in which separate modes have their right weights, and the evidence.

    Particles from the prior are reweighted, resampled and moved as the likelihood's power rises
    from 0 to 1 (Del Moral, Doucet and Jasra 2006). Eight replicates share the powers and the
    proposal but never a particle, and their spread gives the evidence's standard error.

    Returns
    -------
    Draws as from `sample_metropolis`, as one chain of `particles` draws. The "posterior" group has
    the attributes "log_evidence" and "log_evidence_error".
    """
    particles = whole("particles", particles, 1, 10**6)
    rng = np.random.default_rng(whole("seed", seed, 0))
    walker = Walker(posterior)
    with threadpool_limits(1):
        walk, attributes = temper(walker, particles, rng)
    density = walk.log_prior + walk.log_likelihood
    attributes |= {"sampler": "tempered", "rejected_nans": walker.nans}
    return as_draws(walker.names, walk.theta[:, :particles], density[:, :particles], attributes)


def temper(walker: Walker, particles: int, rng: np.random.Generator) -> tuple[Walk, dict[str, Any]]:
    """At least `particles` posterior draws in random order, and the evidence with its error."""
    size = len(walker.names)
    each = _LEAST * math.ceil(max(particles, 4 * size) / (_LEAST * REPLICATES))  # in a replicate
    theta = np.array(walker.posterior.sample_prior(each * REPLICATES, rng), float)
    if theta.shape != (each * REPLICATES, size):
        raise InputError(f"sample_prior(n, rng) must have shape (n, {size}), not {theta.shape}.")
    likelihood = walker.density("log_likelihood", theta)
    if not np.isfinite(likelihood).reshape(REPLICATES, each).any(axis=1).all():
        raise InputError(
            f"The likelihood is zero or NaN at {np.isinf(likelihood).sum()} of {len(theta)} draws "
            "from the prior. Check the model, or narrow the priors to where it can be evaluated."
        )
    beta = 0.0
    evidence = np.zeros(REPLICATES)
    for stages in range(1, MOST_STAGES + 1):
        rise = _rise(likelihood, 1 - beta)
        beta = 1.0 if rise == 1 - beta else beta + rise
        weights = (rise * likelihood).reshape(REPLICATES, each)
        evidence += special.logsumexp(weights, axis=1) - np.log(each)
        chosen = np.concatenate([k * each + _resample(w, rng) for k, w in enumerate(weights)])
        walk = move(walker, theta[chosen], beta, rng)
        theta, likelihood = walk.theta[0], walk.log_likelihood[0]
        if beta == 1:
            chosen = rng.permutation(_resample(np.repeat(evidence, each), rng))
            return move(walker, theta[chosen], beta, rng), {
                "log_evidence": special.logsumexp(evidence) - np.log(REPLICATES),
                "log_evidence_error": evidence.std(ddof=1) / np.sqrt(REPLICATES),
                "stages": stages,
            }
    raise InputError(
        f"Tempering reached only the power {beta:.3g} of the likelihood in {MOST_STAGES} stages. "
        "The priors are far from the data, or a fixed sigma is far too small: check their units."
    )


def _rise(likelihood: np.ndarray, most: float) -> float:
    """The rise in power that leaves half of the possible particles effective."""
    spread = likelihood[np.isfinite(likelihood)] - likelihood.max()

    def too_far(rise: float) -> bool:
        weights = np.exp(rise * spread)
        return weights.sum() ** 2 < 0.5 * len(spread) * np.sum(weights**2)

    if not too_far(most):
        return most
    low, high = -700.0, np.log(most)
    for _ in range(20):
        middle = (low + high) / 2
        low, high = (low, middle) if too_far(np.exp(middle)) else (middle, high)
    return np.exp(low)


def _resample(log_weights: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Systematic resampling."""
    total = np.cumsum(special.softmax(log_weights))
    return np.searchsorted(total / total[-1], (np.arange(len(total)) + rng.random()) / len(total))


def move(walker: Walker, start: np.ndarray, beta: float, rng: np.random.Generator) -> Walk:
    """Metropolis steps until each parameter has largely forgotten its start, within a limit."""
    proposal = walker.proposal
    theta = start
    proposal.learn(start)
    iterations = max(JUMP_PERIOD, proposal.sizes.max())
    before = proposal.archive - proposal.archive.mean(axis=0)
    for _ in range(8):
        walk = walker.advance(theta, iterations, iterations, rng, beta)
        proposal.rescale(walk.acceptance)
        theta = walk.theta[0]
        after = proposal.coordinates.forward(theta)
        after -= after.mean(axis=0)
        scale = np.linalg.norm(before, axis=0) * np.linalg.norm(after, axis=0)
        if np.all(np.sum(before * after, axis=0) < 0.4 * scale):
            break
    return walk


def sample_metropolis(
    posterior: Any,
    *,
    chains: int = 32,
    iterations: int | None = None,
    seed: int = 0,
    keep: int = 2000,
    progress: Progress | None = None,
) -> Any:
    """Draw from a posterior by random-walk Metropolis.

    The chains start from tempered draws, so they are dispersed over every mode that matters.

    Parameters
    ----------
    posterior : Posterior
        Or any object with `names`, `log_prior`, `log_likelihood` and `sample_prior`.
    chains : int
    iterations : int, optional
        For each chain. The first fifth, at most 50,000, is warm-up. By default 10,000; while
        the chains have not converged, they go on for 20,000, 60,000 and 180,000 more.
    seed : int
        The same seed gives the same draws, on any number of cores.
    keep : int
        The most draws to keep of each chain, if memory allows, evenly spaced.
    progress : callable, optional
        Called now and then with the iterations done, and those planned so far.

    Returns
    -------
    A tree that ArviZ reads. ``draws["posterior"][name]`` and
    ``draws["sample_stats"]["log_posterior"]`` are (chain, draw), after warm-up.
    """
    chains = whole("chains", chains, 1, 1024)
    attempts = AUTOMATIC if iterations is None else (whole("iterations", iterations, 10),)
    walker = Walker(posterior)
    rng = np.random.default_rng(whole("seed", seed, 0))
    keep = _affordable(keep, chains * len(walker.names))
    with threadpool_limits(1):
        particles = max(chains, int(np.clip(chains * attempts[0] // 1200, 256, 2048)))
        archive = temper(walker, particles, rng)[0].theta[0]
        theta = archive[:chains]
        counter = _Counter(progress)
        walker.on_iterations = counter.add
        for length in attempts:
            counter.total += length
            warmup = min(length // 5, LONGEST_WARMUP)
            theta = _warm_up(walker, theta, archive, warmup, rng)
            every = math.ceil((length - warmup) / keep)
            walk = walker.advance(theta, length - warmup, every, rng)
            attributes = {
                "sampler": "metropolis",
                "iterations": length,
                "warmup": warmup,
                "thin": every,
                "rejected_nans": walker.nans,
                "acceptance": float(np.nanmean(walk.acceptance[:-1])),
            }
            density = (walk.log_prior + walk.log_likelihood).T
            draws = as_draws(walker.names, walk.theta.swapaxes(0, 1), density, attributes)
            if length == attempts[-1] or chains == 1 or convergence(draws).converged:
                break
            theta = walk.theta[-1]
    return draws


def _warm_up(
    walker: Walker, theta: np.ndarray, particles: np.ndarray, iterations: int, rng: Any
) -> np.ndarray:
    """Tune the proposal in phases of growing length, and return where the chains end.

    The tempered particles stay in the archive, so that a jump can reach a mode that no chain is in.
    """
    proposal = walker.proposal
    proposal.learn(particles)
    largest = proposal.sizes.max()
    for percent, reshape in _WARM_UP:
        length = iterations * percent // 100
        if not length:
            continue
        walk = walker.advance(theta, length, max(1, length * len(theta) // 8000), rng)
        theta = walk.theta[-1]
        proposal.rescale(walk.acceptance)
        enough_draws = length * len(theta) >= 200 * largest * len(walker.names) ** 0.5
        if reshape and enough_draws:
            each_chain_mixed = length >= 30 * largest
            archive = np.vstack([particles, *walk.theta])
            proposal.learn(archive, walk.theta if each_chain_mixed else None)
    return theta


class _Emcee(emcee.EnsembleSampler):
    """emcee's sampler, without its search of each walker's density for further results."""

    def compute_log_prob(self, coords: np.ndarray) -> tuple[np.ndarray, None]:
        return self.log_prob_fn(coords), None


def sample_emcee(
    posterior: Any,
    *,
    walkers: int | None = None,
    iterations: int = 10_000,
    seed: int = 0,
    start: Any = None,
    keep: int = 2000,
    progress: Progress | None = None,
) -> Any:
    """Draw from a posterior with emcee's differential-evolution move.

    Parameters
    ----------
    posterior : Posterior, or any object that `sample_metropolis` takes
    walkers : int, optional
        At least twice the number of parameters. By default 64, or three times that number.
    iterations : int
        For each walker. The first fifth is warm-up.
    start : (walkers, names), or another sampler's draws, stored ones too, optional
        By default the walkers start from tempered draws of their own.
    keep : int
        The most draws to keep of each walker, if memory allows, evenly spaced.
    progress : callable, optional
        Called now and then with the iterations done, and those planned.

    Returns
    -------
    Draws as from `sample_metropolis`, with a chain for each walker. The "posterior" group's
    attribute "autocorrelation_time" is that of the slowest parameter, in iterations.
    """
    walker = Walker(posterior)
    rng = np.random.default_rng([whole("seed", seed, 0), 1])
    size = len(walker.names)
    iterations = whole("iterations", iterations, 10)
    are_draws = hasattr(start, "groups") or isinstance(start, xr.Dataset)
    if walkers is None:
        walkers = max(64, 3 * size) if start is None or are_draws else len(start)
    walkers = whole("walkers", walkers, max(2 * size, 4), max(4096, 3 * size))
    if are_draws:
        start = pd.DataFrame(thin(start, walkers), columns=list(as_dataset(start)))
    keep = _affordable(keep, walkers * size)
    warmup = iterations // 5
    every = math.ceil((iterations - warmup) / keep)
    counter = _Counter(progress, iterations)

    with threadpool_limits(1):
        if start is None:
            points = temper(walker, max(walkers, 512), rng)[0].theta[0]
        else:
            points = _checked_start(posterior, start, (walkers, size))
        coordinates = Coordinates.fit(points, *walker.bounds)
        position = coordinates.forward(points[:walkers])
        if not emcee.walkers_independent(position):
            raise InputError("The walkers start in too few places: give a `start` that is spread.")

        def log_posterior(u: np.ndarray) -> np.ndarray:
            counter.add(len(u) / walkers)
            return np.add(*walker.densities(u, coordinates, position[0]))

        # One step in ten takes the whole difference, which leads from mode to mode.
        moves = [(emcee.moves.DEMove(), 0.9), (emcee.moves.DEMove(gamma0=1.0), 0.1)]
        sampler = _Emcee(walkers, size, log_posterior, moves=moves)
        legacy = np.random.RandomState(rng.integers(2**32)).get_state()
        state = sampler.run_mcmc(emcee.State(position, random_state=legacy), warmup, store=False)
        steps = (iterations - warmup) // every
        sampler.run_mcmc(state, steps, thin_by=every, skip_initial_state_check=True)

    theta, log_slopes = coordinates.backward(sampler.get_chain().swapaxes(0, 1))
    theta = np.clip(theta, *walker.bounds)
    density = sampler.get_log_prob().T - log_slopes.sum(axis=2)
    with np.errstate(all="ignore"):
        slowest = every * emcee.autocorr.integrated_time(theta.swapaxes(0, 1), tol=0).max()
    attributes = {
        "sampler": "emcee",
        "iterations": iterations,
        "warmup": warmup,
        "thin": every,
        "autocorrelation_time": slowest,
        "rejected_nans": walker.nans,
        "acceptance": sampler.acceptance_fraction.mean(),
    }
    return as_draws(walker.names, theta, density, attributes)


def _affordable(keep: int, numbers: int) -> int:
    """How many states of so many `numbers` to keep: as asked for, if the memory allows."""
    return min(whole("keep", keep, 1), max(MOST_VALUES // numbers, 1))


def _checked_start(posterior: Any, start: Any, shape: tuple[int, int]) -> np.ndarray:
    points = np.array(by_name("start", start, list(posterior.names)), float)
    if points.shape != shape or not np.isfinite(posterior.log_prior(points)).all():
        raise InputError(f"`start` must be {shape[0]} x {shape[1]} values inside the priors.")
    return points
