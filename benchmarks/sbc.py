"""Simulation-based calibration of the samplers and likelihoods.

Draw parameters from the prior and measurements from the model, then sample the posterior. If
sampler and likelihood are right, the rank of the truth among the draws is uniform. The log
likelihood is ranked too, since it notices faults that single parameters miss.
"""

from functools import cache, partial

import numpy as np
from common import Row
from scipy import stats

import uqlib
from uqlib.calibration import diagnostics

INPUTS = {name: stats.uniform(0.5, 1) for name in ("volume", "speed", "delay")}
SCALE, TAU = stats.uniform(0.5, 2), stats.uniform(1, 9)
MODELS = {
    "independent errors": uqlib.IndependentErrors(SCALE),
    "correlated errors and a polynomial": uqlib.CorrelatedErrors(SCALE, TAU, stats.laplace(), 2),
    "a process under Box-Cox": uqlib.ProcessErrors(SCALE, SCALE, TAU, offset=20),
    "storm effects in three storms": uqlib.StormErrors(
        SCALE, memory=0.8, delay=stats.laplace(0, 0.3), offset=20
    ),
}
SAMPLERS = {
    "Metropolis": partial(uqlib.sample_metropolis, chains=16, iterations=1000),
    "emcee": partial(uqlib.sample_emcee, walkers=24, iterations=400),
}
STORMS = ("May", "June", "July")
FACTORS = {"May": "rain[May]", "June": "rain[June]"}  # July's factor acts on the output
DRAWS, LEVEL = 49, 0.01


@cache
def emulator(factor=None):
    """Of a flood wave of 60 steps, with a storm's `factor` on its rain as a fourth input."""
    inputs = INPUTS | ({factor: stats.loguniform(0.5, 2)} if factor else {})
    x = uqlib.latin_hypercube(inputs, 64, seed=0)
    volume, speed, delay, *rain = x.T[:, :, None]
    wave = stats.gamma(4 * delay, scale=5 / speed).pdf(np.arange(1, 61))
    y = 5 + 1000 * volume * np.prod(rain, axis=0) ** 1.5 * wave
    return uqlib.Emulator(inputs, method="lar", max_degree=4).fit(x, y)


def posterior_of(observed, errors):
    """`observed` has a row for each of three storms. Only storm effects use more than the first."""
    if not isinstance(errors, uqlib.StormErrors):
        residuals = 2 * np.sin(np.outer([1, 2, 5], np.arange(60)) / 19)  # few, so held exactly
        return uqlib.Posterior(emulator(), observed[0], INPUTS, errors, emulator_error=residuals)
    return uqlib.Posterior(
        {storm: emulator(FACTORS.get(storm)) for storm in STORMS},
        dict(zip(STORMS, observed, strict=True)),
        INPUTS,
        errors,
        groups=dict.fromkeys(STORMS, "outlet"),
        storms={storm: storm for storm in STORMS},
        factors=FACTORS,
        emulator_error=False,
    )


def measurements(source, truths):
    """(truths, storms, steps), as the statistical model draws them."""
    if not source.factor_names:
        return source.predictive(truths, seed=1)[:, None]
    return np.stack([source.predictive(truths, s, seed=k) for k, s in enumerate(STORMS, 1)], 1)


def smallest_p(sample, errors, repeats, assumed=None):
    """The least p-value of uniform ranks over all that is ranked, with Bonferroni's correction.

    The measurements come from `errors`; the posterior uses `assumed`, if given.
    """
    rng = np.random.default_rng(0)
    source = posterior_of(np.ones((3, 60)), errors)
    truths = source.sample_prior(repeats, rng)
    ranks = []
    for seed, (truth, observed) in enumerate(
        zip(truths, measurements(source, truths), strict=True)
    ):
        observed[:, rng.choice(60, 4)] = np.nan
        posterior = posterior_of(observed, assumed or errors)
        truth = truth[[source.names.index(name) for name in posterior.names]]
        points = np.vstack([truth, diagnostics.thin(sample(posterior, seed=seed), DRAWS)])
        ranked = np.c_[points, posterior.log_likelihood(points)]
        ranks.append(np.sum(ranked[1:] < ranked[0], axis=0))
    uniform = (ranks + rng.random(np.shape(ranks))) / (DRAWS + 1)
    # Draws that are too narrow or too wide show best in the distance from the middle rank.
    p = stats.kstest(np.c_[uniform, np.abs(2 * uniform - 1)], "uniform").pvalue
    return min(1.0, p.min() * len(p))


def control(repeats):
    """Correlated errors, wrongly taken for independent ones."""
    correlated, independent = uqlib.CorrelatedErrors(SCALE, TAU), uqlib.IndependentErrors(SCALE)
    return smallest_p(SAMPLERS["Metropolis"], correlated, repeats, independent)


def measure():
    def row(work, p):
        verdict = "uniform ranks" if p > LEVEL else "rejected"
        return Row(f"Simulation-based calibration: {work}", f"{verdict} (p = {p:.2g})")

    rows = [
        row(
            f"{sampler}, {model}, {repeats} data sets",
            smallest_p(SAMPLERS[sampler], errors, repeats),
        )
        for sampler, repeats in (("Metropolis", 200), ("emcee", 60))
        for model, errors in MODELS.items()
    ]
    return [*rows, row("a wrong likelihood, which must be rejected, 100 data sets", control(100))]


if __name__ == "__main__":
    print(*measure(), sep="\n")
