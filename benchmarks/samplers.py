"""The paper's model 2 at the paper's size: time, memory, and effective draws beside emcee.

The paper's 2,048 runs are not public, so the emulator is its method on a stand-in simulator.
"""

import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor, wait

import emcee
import numpy as np
import psutil
from common import Row, timed
from functions import PAPER_INPUTS, reservoirs
from scipy import linalg, stats
from threadpoolctl import threadpool_limits

import uqlib
from uqlib.calibration import diagnostics
from uqlib.calibration.priors import bounded_normal
from uqlib.emulation.components import principal_components

PRIORS = {name: bounded_normal(*d.support()) for name, d in PAPER_INPUTS.items()}
ERRORS = uqlib.CorrelatedErrors(stats.uniform(0, 100), stats.uniform(0, 100), stats.laplace(0, 10))
STEPS = np.arange(601.0)


class PlainModel:
    """Model 2 as one would write it in NumPy for emcee, vectorized over walkers."""

    def __init__(self, emulator, observed):
        self.expansion, self.observed, self.basis = (
            emulator.expansion_,
            observed,
            ERRORS.basis(STEPS),
        )
        self.low, self.high = np.transpose(
            [*(d.support() for d in PRIORS.values()), *[(0, 100)] * 2]
        )
        self.lags = np.abs(STEPS[:, None] - STEPS).astype(int)

    def log_posterior(self, theta, likelihood):
        inside = ((self.low < theta[:, :10]) & (theta[:, :10] < self.high)).all(axis=1)
        density, theta = np.full(len(theta), -np.inf), theta[inside]
        if inside.any():
            z = 6 * (theta[:, :10] - (self.low + self.high) / 2) / (self.high - self.low)
            prior = -0.5 * np.sum(z[:, :8] ** 2, axis=1) - np.abs(theta[:, 10:]).sum(axis=1) / 10
            density[inside] = prior + likelihood(theta)
        return density

    def _errors(self, theta):
        return self.observed - self.expansion.predict(theta[:, :8]) - theta[:, 10:] @ self.basis.T

    def autoregressive(self, theta):
        errors, sigma, phi = self._errors(theta), theta[:, 8], np.exp(-1 / theta[:, 9])
        shocks = errors[:, 1:] - phi[:, None] * errors[:, :-1]
        square = errors[:, 0] ** 2 + np.einsum("pt,pt->p", shocks, shocks) / (1 - phi**2)
        return (
            -601 * np.log(sigma * np.sqrt(2 * np.pi))
            - 300 * np.log1p(-(phi**2))
            - square / (2 * sigma**2)
        )

    def dense(self, theta):
        density = []
        for errors, (sigma, tau) in zip(self._errors(theta), theta[:, 8:10], strict=True):
            covariance = (sigma**2 * np.exp(-STEPS / tau))[self.lags] + 1e-30  # no subnormals
            root = linalg.cholesky(covariance, lower=True, check_finite=False)
            white = linalg.solve_triangular(root, errors, lower=True, check_finite=False)
            density.append(-np.log(np.diag(root) * np.sqrt(2 * np.pi)).sum() - white @ white / 2)
        return np.array(density)


def problem():
    """An emulator of nine components from 2,048 runs, and measurements drawn from model 2."""
    x = uqlib.latin_hypercube(PAPER_INPUTS, 2048, seed=0)
    y = reservoirs(x)
    share = np.cumsum(principal_components(y, 0.999999).variance_ratio)[7:9].mean()
    emulator = uqlib.Emulator(PAPER_INPUTS, method="lar", explained_variance=share).fit(x, y)
    truth = reservoirs(np.array([[0.72, 1.12, 0.9, 1.15, 0.88, 0.82, 1.1, 1.18]]))
    values = {"sigma": 20, "tau": 3, "b0": 8, "b1": -5}
    return emulator, ERRORS.draw(truth, values, STEPS, np.random.default_rng(0))[0]


def paper_size(posterior):
    """CPU seconds, peak bytes and convergence of 30 x 10**6 iterations."""
    uqlib.sample_metropolis(posterior, iterations=10)  # imports, and the compiled kernel
    start, peak = time.process_time(), 0
    with ThreadPoolExecutor(1) as pool:
        job = pool.submit(uqlib.sample_metropolis, posterior, chains=30, iterations=10**6)
        while not wait([job], timeout=0.2).done:
            peak = max(peak, psutil.Process().memory_info().rss)
    return time.process_time() - start, peak, diagnostics.convergence(job.result()).converged


def emcee_rate(plain, start, steps):
    """Effective draws a CPU second, and a step. The walkers start in the posterior, for free."""
    sampler = emcee.EnsembleSampler(
        *start.shape,
        plain.log_posterior,
        moves=emcee.moves.DEMove(),
        args=[plain.autoregressive],
        vectorize=True,
    )
    state = emcee.State(start, random_state=np.random.RandomState(0).get_state())
    _, seconds = timed(lambda: sampler.run_mcmc(state, steps))
    effective = steps * len(start) / sampler.get_autocorr_time(tol=0).max()
    return effective / seconds, effective / steps


def measure():
    emulator, observed = problem()
    posterior = uqlib.Posterior(emulator, observed, PRIORS, ERRORS, emulator_error=False)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
        cpu, peak, converged = fresh.submit(paper_size, posterior).result()
    verdict = "converged" if converged else "not converged"
    ours = f"{cpu:.0f} CPU s, {peak / 2**20:.0f} MB, {verdict}"

    plain = PlainModel(emulator, observed)
    uqlib.sample_metropolis(posterior, iterations=10)
    with threadpool_limits(1):
        iterations = 100_000
        draws, seconds = timed(
            lambda: uqlib.sample_metropolis(posterior, iterations=iterations, keep=10_000)
        )
        # The same estimator of the autocorrelation time serves both samplers.
        chains = diagnostics.as_dataset(draws).to_dataarray().transpose("draw", "chain", ...).values
        rate = chains[..., 0].size / emcee.autocorr.integrated_time(chains, tol=0).max() / seconds
        points = diagnostics.thin(draws, 128)
        for likelihood in (plain.autoregressive, plain.dense):
            np.testing.assert_allclose(
                likelihood(points[:4]), posterior.log_likelihood(points[:4]), rtol=1e-8
            )
        dense = timed(lambda: plain.dense(points))[1] / len(points)
        peers = {n: emcee_rate(plain, points[:n], 4000) for n in (64, 128)}
    walkers = max(peers, key=lambda n: peers[n][0])
    (peer, per_step), evaluations = peers[walkers], 2 * 32 * iterations / seconds
    work = "Effective draws a CPU second"
    slow = per_step / (walkers * dense)
    return [
        Row("30 million iterations", ours, "the paper: about a week"),
        Row(
            "Likelihoods a CPU second",
            f"{evaluations:,.0f}",
            f"dense Cholesky: {1 / dense:,.0f}",
            evaluations * dense,
        ),
        Row(work, f"{rate:,.0f}", f"emcee ({walkers} walkers): {peer:,.0f}", rate / peer),
        Row(work, f"{rate:,.0f}", f"emcee, dense (estimated): {slow:.2f}", rate / slow),
    ]


if __name__ == "__main__":
    print(*measure(), sep="\n")
