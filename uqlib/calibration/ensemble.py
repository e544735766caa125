"""The same posterior through emcee, as a second opinion."""

from typing import Any

import emcee
import numpy as np
from threadpoolctl import threadpool_limits

from uqlib.calibration.diagnostics import as_draws, check_size
from uqlib.calibration.proposals import Coordinates
from uqlib.calibration.tempering import temper
from uqlib.calibration.walking import Walker
from uqlib.errors import InputError, whole


def sample_emcee(
    posterior: Any,
    *,
    walkers: int | None = None,
    iterations: int = 10_000,
    seed: int = 0,
    start: Any = None,
    keep: int = 2000,
) -> Any:
    """Draw from a posterior with emcee's differential-evolution move.

    Parameters
    ----------
    posterior : Posterior, or any object that `sample_metropolis` takes
    walkers : int, optional
        At least twice the number of parameters. By default 64, or three times that number.
    iterations : int
        For each walker. The first fifth is warm-up.
    start : (walkers, names), optional
        By default the walkers start from tempered draws of their own.
    keep : int
        The most draws to keep of each walker, evenly spaced.

    Returns
    -------
    Draws as from `sample_metropolis`, with a chain for each walker. The "posterior" group's
    attribute "autocorrelation_time" is that of the slowest parameter, in iterations.
    """
    walker, rng = Walker(posterior), np.random.default_rng([whole("seed", seed, 0), 1])
    size, iterations = len(walker.names), whole("iterations", iterations, 10)
    default = max(64, 3 * size) if start is None else len(start)
    walkers = whole("walkers", default if walkers is None else walkers, max(2 * size, 4), 4096)
    warmup = iterations // 5
    thin = -(-(iterations - warmup) // whole("keep", keep, 1))
    check_size(walkers * min(keep, iterations) * size, "`walkers` or `keep`")
    with threadpool_limits(1):
        if start is None:
            points = temper(walker, max(walkers, 512), rng)[0].theta[0]
        else:
            points = np.array(start, float)
            if (
                points.shape != (walkers, size)
                or not np.isfinite(posterior.log_prior(points)).all()
            ):
                raise InputError(f"`start` must be {walkers} x {size} values inside the priors.")
        coordinates = Coordinates.fit(points, *walker.bounds)
        position = coordinates.forward(points[:walkers])
        if not emcee.walkers_independent(position):
            raise InputError("The walkers start in too few places: give a `start` that is spread.")
        # One step in ten takes the whole difference, which leads from mode to mode.
        moves = [(emcee.moves.DEMove(), 0.9), (emcee.moves.DEMove(gamma0=1.0), 0.1)]
        sampler = emcee.EnsembleSampler(
            walkers,
            size,
            lambda u: np.add(*walker.densities(u, coordinates)),
            moves=moves,
            vectorize=True,
        )
        legacy = np.random.RandomState(rng.integers(2**32)).get_state()
        state = sampler.run_mcmc(emcee.State(position, random_state=legacy), warmup, store=False)
        steps = (iterations - warmup) // thin
        sampler.run_mcmc(state, steps, thin_by=thin, skip_initial_state_check=True)
    u = sampler.get_chain().swapaxes(0, 1)
    theta = np.clip(coordinates.backward(u), *walker.bounds)
    density = sampler.get_log_prob().T - coordinates.log_jacobians(u).sum(axis=2)
    with np.errstate(all="ignore"):
        slowest = thin * emcee.autocorr.integrated_time(theta.swapaxes(0, 1), tol=0).max()
    attributes = {"sampler": "emcee", "iterations": iterations, "warmup": warmup, "thin": thin}
    attributes |= {"autocorrelation_time": slowest, "rejected_nans": walker.nans}
    attributes |= {"acceptance": sampler.acceptance_fraction.mean()}
    return as_draws(walker.names, theta, density, attributes)
