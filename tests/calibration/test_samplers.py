from types import SimpleNamespace

import numpy as np
import pytest
import xarray as xr
from scipy import integrate, signal, stats

import uqlib
from uqlib import InputError, sample_emcee, sample_metropolis, sample_tempered
from uqlib.calibration import diagnostics
from uqlib.calibration.walking import Walker

SAMPLERS = {
    "metropolis": lambda posterior: sample_metropolis(posterior, chains=16, iterations=6000),
    "emcee": lambda posterior: sample_emcee(posterior, walkers=24, iterations=2000),
    "tempered": lambda posterior: sample_tempered(posterior, particles=2048),
}


def values(draws):
    return diagnostics.as_dataset(draws).to_dataarray().to_numpy()


@pytest.fixture(scope="module")
def linear(toy):
    """A linear model with normal priors and correlated errors: its posterior and evidence."""
    inputs = {"a": stats.norm(1, 2), "b": stats.norm(0, 1)}
    emulator = toy(inputs, degree=1)
    errors = uqlib.CorrelatedErrors(1.0, 4.0, stats.norm(0, 3), degree=1)
    observed = emulator.expansion_.predict(np.array([[2.0, -1]]))[0]
    observed += np.random.default_rng(0).normal(2, 0.5, 60)
    posterior = uqlib.Posterior(emulator, observed, inputs, errors, emulator_error=False)
    mean, prior = np.array([1.0, 0, 0, 0]), np.diag([4.0, 1, 9, 9])
    points = np.vstack([mean, mean + np.eye(4)])
    series = posterior.simulate(points) + posterior.discrepancy(points)
    slopes = (series[1:] - series[0]).T
    spread = (
        np.exp(-np.abs(np.subtract.outer(*[np.arange(60)] * 2)) / 4) + slopes @ prior @ slopes.T
    )
    gain = prior @ slopes.T @ np.linalg.inv(spread)
    return SimpleNamespace(
        posterior=posterior,
        mean=mean + gain @ (observed - series[0]),
        covariance=prior - gain @ slopes @ prior,
        log_evidence=stats.multivariate_normal(series[0], spread).logpdf(observed),
    )


@pytest.fixture(scope="module")
def linear_draws(linear):
    return {name: sample(linear.posterior) for name, sample in SAMPLERS.items()}


@pytest.mark.parametrize("sampler", SAMPLERS)
@pytest.mark.slow
def test_draws_have_the_closed_form(linear, linear_draws, sampler):
    theta = diagnostics.thin(linear_draws[sampler], 800)
    whitened = np.linalg.solve(np.linalg.cholesky(linear.covariance), (theta - linear.mean).T)
    distance = np.sum(whitened**2, axis=0)
    assert np.abs(whitened.mean(axis=1)).max() < 0.13
    assert stats.kstest(distance, stats.chi2(4).cdf).pvalue > 0.005
    assert stats.kstest(distance, stats.chi2(4, scale=1.3).cdf).pvalue < 1e-4  # the control


@pytest.mark.parametrize("sampler", SAMPLERS)
def test_recorded_density_is_the_posteriors(toy, sampler):
    emulator = toy()
    errors = uqlib.IndependentErrors(stats.loguniform(0.1, 30))
    posterior = uqlib.Posterior(emulator, emulator.expansion_.offset, emulator.inputs, errors)
    settings = {} if sampler == "tempered" else {"iterations": 50}
    draws = getattr(uqlib, f"sample_{sampler}")(posterior, **settings)
    theta = values(draws)[:, 0].T
    density = posterior.log_prior(theta) + posterior.log_likelihood(theta)
    np.testing.assert_allclose(draws["sample_stats"]["log_posterior"][0], density, rtol=1e-8)


@pytest.mark.slow
def test_evidence_has_the_closed_form_and_an_honest_error(linear):
    found = [sample_tempered(linear.posterior, seed=seed)["posterior"].attrs for seed in range(12)]
    misses = np.array([one["log_evidence"] for one in found]) - linear.log_evidence
    errors = np.array([one["log_evidence_error"] for one in found])
    assert abs(misses.mean()) < 0.1
    assert 0.4 < np.sqrt(np.mean(misses**2) / np.mean(errors**2)) < 2


@pytest.mark.parametrize("sampler", SAMPLERS)
@pytest.mark.slow
def test_unknown_sigma_has_the_closed_form(exact, sampler):
    """Under a log-uniform prior, sigma**2 is inverse gamma: a missing Jacobian would show."""
    inputs = {"level": stats.uniform(-100, 200)}
    emulator = exact(lambda level: np.outer(level, np.ones(6)), inputs, 1)
    observed = np.array([0.3, 1.9, -0.4, 1.1, 2.6, 0.8])
    errors = uqlib.IndependentErrors(stats.loguniform(1e-3, 1e3))
    draws = SAMPLERS[sampler](uqlib.Posterior(emulator, observed, inputs, errors))
    level, sigma = diagnostics.thin(draws, 1000).T
    assert stats.kstest(sigma**2, stats.invgamma(2.5, scale=3 * observed.var()).cdf).pvalue > 0.005
    assert stats.kstest(level, stats.t(5, observed.mean(), stats.sem(observed)).cdf).pvalue > 0.005


@pytest.mark.parametrize("sampler", SAMPLERS)
@pytest.mark.slow
def test_two_unequal_modes_get_their_weights(exact, sampler):
    inputs = {"a": stats.uniform(-2, 4), "b": stats.uniform(-2, 4)}
    emulator = exact(lambda a, b: np.c_[a**2, 0.03 * a, b - a], inputs, 2)
    errors = uqlib.IndependentErrors(0.05)
    draws = SAMPLERS[sampler](uqlib.Posterior(emulator, [1, 0.06, 0], inputs, errors))

    def marginal(a):
        return np.exp(-((a**2 - 1) ** 2 + (0.03 * a - 0.06) ** 2) / (2 * 0.05**2))

    left, right = (integrate.quad(marginal, a - 0.5, a + 0.5)[0] for a in (-1, 1))
    slack = 0.07 if sampler == "emcee" else 0.02  # its walkers seldom change modes
    assert np.mean(values(draws)[0] < 0) == pytest.approx(left / (left + right), abs=slack)
    assert 0.1 < left / (left + right) < 0.3


@pytest.mark.slow
def test_default_chains_converge_on_a_narrow_curved_ridge(exact):
    inputs = dict.fromkeys(["width", "slope", "roughness"], stats.uniform(0.5, 1))
    emulator = exact(lambda w, s, n: (w * np.sqrt(s) / n)[:, None], inputs, 6)
    posterior = uqlib.Posterior(emulator, [1.4], inputs, uqlib.IndependentErrors(0.002))
    draws = sample_metropolis(posterior)
    assert diagnostics.convergence(draws).converged
    slope, roughness = np.random.default_rng(0).uniform(0.5, 1.5, (2, 10**6))
    width = 1.4 * roughness / np.sqrt(slope)
    weights = width * (np.abs(width - 1) < 0.5)
    truth = np.average([width, slope, roughness], axis=1, weights=weights)
    np.testing.assert_allclose(values(draws).mean(axis=(1, 2)), truth, atol=0.01)


def test_a_posterior_pressed_into_a_corner(exact):
    inputs = dict.fromkeys("abcde", stats.uniform(0, 1))
    emulator, observed = exact(lambda *x: np.transpose(x), inputs, 1), np.array([2, -1, 2, 2, -1])
    posterior = uqlib.Posterior(emulator, observed, inputs, uqlib.IndependentErrors(0.05))
    draws = sample_metropolis(posterior, chains=16, iterations=10_000)
    assert diagnostics.convergence(draws).converged
    truth = stats.truncnorm(-observed / 0.05, (1 - observed) / 0.05, observed, 0.05)
    assert np.abs((values(draws).mean(axis=(1, 2)) - truth.mean()) / truth.std()).max() < 0.08
    np.testing.assert_allclose(diagnostics.find_mode(posterior, draws), observed > 0, atol=1e-7)


@pytest.fixture(scope="module")
def mixed(toy):
    """Every route, several blocks, a polynomial and emulator error."""
    scale, tau = stats.halfnorm(0, 3), stats.uniform(0, 30)
    emulators = {"one": toy(), "two": toy(seed=1), "three": toy(seed=2)}
    errors = {
        "one": uqlib.CorrelatedErrors(scale, tau, stats.laplace(), degree=1),
        "two": uqlib.ProcessErrors(scale, scale, tau, offset=5),
        "three": uqlib.IndependentErrors(scale),
    }
    noise = np.random.default_rng(0).normal(size=60)
    observed = {k: e.expansion_.predict(np.ones((1, 3)))[0] + noise for k, e in emulators.items()}
    return uqlib.Posterior(emulators, observed, emulators["one"].inputs, errors)


@pytest.mark.slow
def test_the_seed_alone_decides_the_draws(mixed, monkeypatch):
    def run(seed, cores):
        monkeypatch.setattr("uqlib.calibration.walking.cpu_count", lambda: cores)
        return values(sample_metropolis(mixed, chains=35, iterations=200, seed=seed))

    alone = run(0, 1)
    assert alone.shape == (11, 35, 160)
    np.testing.assert_array_equal(alone, run(0, 3))
    assert not np.isin(alone, run(1, 2)).any()


def test_emcee_is_seeded_and_takes_a_start(mixed):
    start = mixed.sample_prior(24, 0)
    runs = [values(sample_emcee(mixed, iterations=20, seed=s, start=start)) for s in (0, 0, 1)]
    np.testing.assert_array_equal(runs[0], runs[1])
    assert (runs[0] != runs[2]).any()
    with pytest.raises(InputError, match="inside the priors"):
        sample_emcee(mixed, start=-start)


def test_emcee_started_at_another_samplers_draws_stays_with_them(mixed):
    draws = sample_tempered(mixed, particles=256)
    mean, sd = diagnostics.thin(draws, 256).mean(axis=0), diagnostics.thin(draws, 256).std(axis=0)
    carried_on = diagnostics.thin(sample_emcee(mixed, iterations=10, start=draws), 256)
    np.testing.assert_allclose((carried_on.mean(axis=0) - mean) / sd, 0, atol=0.5)


def test_compiled_steps_are_the_plain_ones(mixed):
    """The plain loop caches nothing, so a stale cache in the kernel would part the chains."""
    particles = diagnostics.thin(sample_tempered(mixed, particles=128), 128)
    walks = []
    for compiled in (True, False):
        walker = Walker(mixed)
        assert walker.compiled
        walker.compiled = walker.compiled if compiled else None
        walker.proposal.learn(particles)
        walks.append(walker.advance(particles[:40], 120, 3, np.random.default_rng(0), beta=0.7))
    assert walks[0].acceptance.min() > 0.02
    for fast, plain in zip(*walks, strict=True):
        np.testing.assert_allclose(fast, plain, rtol=1e-8)


class Own:
    """A user's posterior: a standard normal, whose likelihood is broken above 1."""

    names = ("x",)

    def log_prior(self, theta):
        return stats.norm.logpdf(theta[:, 0])

    def log_likelihood(self, theta):
        return np.where(theta[:, 0] > 1, np.nan, 0.0)

    def sample_prior(self, n, rng):
        return rng.normal(size=(n, 1))


@pytest.mark.parametrize("sampler", SAMPLERS)
@pytest.mark.slow
def test_a_users_posterior_runs_and_its_nans_are_counted(sampler):
    draws = SAMPLERS[sampler](Own())
    x = diagnostics.thin(draws, 800)[:, 0]
    assert stats.kstest(x, stats.truncnorm(-np.inf, 1).cdf).pvalue > 0.005
    assert draws["posterior"].attrs["rejected_nans"] > 0


def test_an_uncommon_prior_is_not_ignored(exact):
    inputs, prior = {"a": stats.uniform(0, 1)}, stats.powerlaw(3)
    emulator = exact(lambda a: 0 * a[:, None], inputs, 1)
    posterior = uqlib.Posterior(emulator, [0], {"a": prior}, uqlib.IndependentErrors(1))
    draws = sample_metropolis(posterior, chains=20, iterations=1000)
    assert stats.kstest(diagnostics.thin(draws, 600)[:, 0], prior.cdf).pvalue > 0.005


def test_mode_and_summary_have_the_closed_form(linear, linear_draws):
    draws, sd = linear_draws["metropolis"], np.sqrt(np.diag(linear.covariance))
    assert np.abs((diagnostics.find_mode(linear.posterior, draws) - linear.mean) / sd).max() < 1e-2
    table = diagnostics.summarize(draws)
    assert list(table.index) == linear.posterior.names
    np.testing.assert_allclose(table["sd"], sd, rtol=0.05)
    np.testing.assert_allclose((table["q95"] - linear.mean) / sd, 1.645, atol=0.12)


def test_convergence_and_agreement_can_fail(linear, linear_draws):
    good, other = (diagnostics.as_dataset(linear_draws[k]) for k in ("metropolis", "emcee"))
    assert diagnostics.convergence(good).converged
    assert diagnostics.convergence(other).converged
    assert diagnostics.agreement(good, other)["agrees"].all()
    stray = good.assign(b=good["b"] + good["b"].std() * (good["chain"] == 3))
    short = other.assign_attrs(autocorrelation_time=100.0)
    for bad in (stray, short, good * 0, good.isel(chain=[0]), good.isel(draw=slice(20))):
        verdict = diagnostics.convergence(bad)
        assert not verdict.converged
        assert "`iterations`" in verdict.message
    wide = (other["b"] - other["b"].mean()) * 1.4 + other["b"].mean()
    moved = other.assign(a=other["a"] + 0.4 * other["a"].std(), b=wide)
    assert list(diagnostics.agreement(good, moved)["agrees"]) == [False, False, True, True]


@pytest.mark.parametrize("sampler", SAMPLERS)
def test_draws_survive_netcdf(linear_draws, sampler, tmp_path):
    dataset = diagnostics.as_dataset(linear_draws[sampler])
    dataset.to_netcdf(tmp_path / "draws.nc", engine="h5netcdf")
    xr.testing.assert_identical(xr.load_dataset(tmp_path / "draws.nc", engine="h5netcdf"), dataset)
    assert dataset.attrs["sampler"] == sampler


@pytest.mark.parametrize(
    ("sample", "settings", "message"),
    [
        (sample_metropolis, {"chains": 0}, "chains must be"),
        (sample_metropolis, {"iterations": 10.5}, "whole number"),
        (sample_emcee, {"walkers": 6}, "from 8 to"),
        (sample_tempered, {"particles": 10**9}, "particles must be"),
    ],
)
def test_bad_settings_are_refused(linear, sample, settings, message):
    with pytest.raises(InputError, match=message):
        sample(linear.posterior, **settings)


class Uninformed:
    """Parameters that the data say nothing of."""

    names = [f"x{k}" for k in range(12)]

    def log_prior(self, theta):
        return -0.5 * np.sum(theta**2, axis=1)

    def log_likelihood(self, theta):
        return np.zeros(len(theta))

    def sample_prior(self, n, rng):
        return rng.standard_normal((n, 12))


@pytest.mark.parametrize("sample", [sample_emcee, sample_metropolis])
def test_default_settings_thin_to_the_memory_and_are_never_refused(sample, monkeypatch):
    monkeypatch.setattr("uqlib.calibration.samplers.MOST_VALUES", 10_000)
    draws = diagnostics.as_dataset(sample(Uninformed(), iterations=100)).to_array()
    assert 3000 < draws.size <= 10_000 and draws.std() == pytest.approx(1, abs=0.1)


def test_the_summary_counts_the_effective_draws_of_an_autoregression():
    shocks = np.random.default_rng(0).normal(size=(4, 5000))
    walks = signal.lfilter([np.sqrt(1 - 0.6**2)], [1, -0.6], shocks)
    apart = walks + np.arange(4)[:, None]
    table = diagnostics.summarize(
        diagnostics.as_draws(["x", "apart"], np.dstack([walks, apart]), walks, {})
    )
    assert table["ess_bulk"]["x"] == pytest.approx(walks.size * (1 - 0.6) / (1 + 0.6), rel=0.1)
    assert table.loc["x", ["sd", "q95"]].tolist() == pytest.approx([1, 1.645], abs=0.05)
    assert table["r_hat"]["x"] < 1.01 < 1.3 < table["r_hat"]["apart"]
