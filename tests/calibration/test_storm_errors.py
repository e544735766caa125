"""The density of `StormErrors` beside a slow twin that is written from its definition."""

import numpy as np
import pytest
from scipy import integrate, special, stats

from uqlib import IndependentErrors, InputError, Posterior, StormErrors, sample_tempered
from uqlib.calibration import diagnostics

BOX, RAIN, SCALE = stats.uniform(0.5, 1), stats.loguniform(0.5, 2), stats.uniform(0.2, 3)
SPREAD = stats.uniform(0.1, 1)
STORMS = {"May up": "May", "May down": "May", "June up": "June", "July up": "July"}
FACTORS = {"May": "rain[May]", "June": "rain[June]"}  # July's simulator has no rain
DELAY = stats.laplace(0, 0.5)
TIMES = np.cumsum(np.random.default_rng(0).exponential(size=60))


@pytest.fixture(scope="module")
def survey(toy):
    def make(errors, **options):
        emulators, observed = {}, {}
        for seed, (key, storm) in enumerate(STORMS.items()):
            inputs = {"a": BOX, "b": BOX} | ({FACTORS[storm]: RAIN} if storm in FACTORS else {})
            emulators[key] = toy(inputs, seed=seed)
            run = emulators[key].expansion_.predict(np.ones((1, len(inputs))))[0]
            observed[key] = run + np.random.default_rng(seed).standard_t(3, 60)
            observed[key][[0, 7, *range(20, 35)]] = np.nan
        groups = {key: key.split()[1] for key in STORMS}
        options = {"emulator_error": False, "factors": FACTORS, "times": TIMES} | options
        priors = {"a": BOX, "b": BOX}
        posterior = Posterior(
            emulators, observed, priors, errors, groups=groups, storms=STORMS, **options
        )
        return posterior, emulators, observed

    return make


def slow_likelihood(observed, simulated, sigma, block, power, variance=0.0, neighbours=0.8):
    def transformed(y):
        return 4 * special.boxcox(1 + y / 4, power) if y > 0 else y

    numbers = (TIMES - TIMES[0]) // block if block else np.arange(60)
    total, before, last = 0.0, 0.0, -np.inf
    for number in np.unique(numbers[~np.isnan(observed)]):
        inside = (numbers == number) & ~np.isnan(observed)
        mean, memory = observed[inside].mean(), neighbours ** (number - last)
        slope = (1 + max(mean, 0) / 4) ** (power - 1)
        scale = np.sqrt(sigma**2 + variance * slope**2)
        error = (transformed(mean) - transformed(simulated[inside].mean())) / scale
        total += stats.t.logpdf(error, 4, memory * before, np.sqrt(1 - memory**2))
        total += np.log(slope / scale)
        before, last = error, number
    return total


@pytest.mark.parametrize(
    ("block", "power", "memory"),
    [(None, 0.5, 0.6), (4.0, 0.5, 0.8), (7.5, 0.0, 0), (200.0, 1.0, 0.6)],
)
def test_the_density_is_that_of_the_definition(survey, block, power, memory):
    errors = StormErrors(SCALE, SPREAD, block=block, memory=memory, power=power, offset=4)
    posterior, emulators, observed = survey(errors)
    theta = posterior.sample_prior(5, 1)
    theta[0, posterior.names.index("rain[May]")] = 0.2  # far beyond the design
    names = [*FACTORS.values(), "factor[July]"]
    theta[1, [posterior.names.index(name) for name in names]] = 1.4  # unbalanced
    for point in theta:
        at = dict(zip(posterior.names, point, strict=True))
        likelihoods = {}
        for key, storm in STORMS.items():
            factor = at[FACTORS.get(storm, f"factor[{storm}]")]
            rain = [np.clip(factor, 0.5, 2)] if storm in FACTORS else []
            run = emulators[key].expansion_.predict(np.array([[at["a"], at["b"], *rain]]))[0]
            run = run * factor / np.prod(rain)
            sigma = at[f"sigma[{key.split()[1]}]"]
            likelihoods[key] = slow_likelihood(observed[key], run, sigma, block, power, 0, memory)
            np.testing.assert_allclose(posterior.simulate(point, key)[0], run)
            assert posterior.log_density(point, run[None], key) == pytest.approx(likelihoods[key])
        assert posterior.log_likelihood(point) == pytest.approx(sum(likelihoods.values()), 1e-10)
        rest = likelihoods["June up"] + likelihoods["July up"]
        assert posterior.without("May").log_likelihood(point) == pytest.approx(rest, 1e-10)

        logs = stats.t(4, scale=at["storm_spread"])
        factors = np.array([at[name] for name in names])
        prior = np.log(logs.pdf(np.log(factors)) / factors / (1 - 2 * logs.sf(np.log(10)))).sum()
        drift = abs(np.tanh(2 * np.log(factors)).mean() / 2) - 0.4 / np.sqrt(3)
        prior -= 0.5 * (max(drift, 0) / 0.02) ** 2
        assert posterior.log_prior(point) == pytest.approx(prior + 2 * np.log(1 / 3))


def test_each_storm_has_one_delay_for_all_its_gauges(survey):
    errors = StormErrors(SCALE, SPREAD, block=4.0, delay=DELAY, offset=4)
    posterior, _, observed = survey(errors)
    assert posterior.own_inputs("May") == ["rain[May]", "delay[May]"]
    theta = posterior.sample_prior(5, 1)
    theta[0, posterior.names.index("delay[May]")] = -3  # beyond the longest

    def later(run, blocks):
        return np.interp(TIMES - 4 * blocks, TIMES, run)

    for point in theta:
        at = dict(zip(posterior.names, point, strict=True))
        total = 0.0
        for key, storm in STORMS.items():
            run, delay = posterior.simulate(point, key)[0], np.clip(at[f"delay[{storm}]"], -1, 1)
            rest = at[f"sigma[{key.split()[1]}]"], 4.0, 0.5
            exact = slow_likelihood(observed[key], later(run, delay), *rest)
            assert posterior.log_density(point, run[None], key) == pytest.approx(exact)
            total += exact
        assert posterior.log_likelihood(point) == pytest.approx(total, 1e-10)


def test_a_fixed_delay_moves_the_draws_and_the_likelihood(survey):
    errors = StormErrors(1e-9, block=4.0, delay=0.5, power=1, offset=1)
    drawn = errors.draw(np.eye(10)[[3]], {}, None, np.random.default_rng(0))
    np.testing.assert_allclose(drawn, np.eye(10)[[5]], atol=1e-6)
    posterior, *_ = survey(StormErrors(SCALE, block=4.0, delay=0.5, offset=4))
    theta = posterior.sample_prior(3, 0)
    plain = sum(posterior.log_density(theta, posterior.simulate(theta, k), k) for k in STORMS)
    np.testing.assert_allclose(posterior.log_likelihood(theta), plain)


def test_the_emulators_error_widens_each_block(exact):
    level = exact(lambda a: np.outer(a, np.full(60, 9.0)), {"a": BOX}, 1)
    observed = np.linspace(5, 15, 60)
    errors = StormErrors(1.0, 0.1, block=6.0, offset=4)
    rows = np.array([[2.0], [-2.0]]) * np.ones(60)
    posterior = Posterior(level, observed, {"a": BOX}, errors, times=TIMES, emulator_error=rows)
    truth = slow_likelihood(observed, np.full(60, 9 * 1.2 * 0.9), 1.0, 6.0, 0.5, variance=4.0)
    assert posterior.log_likelihood([1.2, 0.9]) == pytest.approx(truth)


def test_the_factors_are_drawn_from_the_prior_that_is_evaluated(survey):
    posterior, *_ = survey(StormErrors(SCALE, 0.8, offset=4))
    theta, column = posterior.sample_prior(1000, 0), posterior.names.index("factor[July]")
    factors, shares = np.geomspace(0.1, 10, 401), []
    for point in theta:  # given the other storms' factors
        grid = np.tile(point, (401, 1))
        grid[:, column] = factors
        cdf = integrate.cumulative_trapezoid(np.exp(posterior.log_prior(grid)), factors, initial=0)
        shares.append(np.interp(point[column], factors, cdf / cdf[-1]))
    assert stats.kstest(shares, "uniform").pvalue > 0.01


@pytest.mark.parametrize("memory", [0.3, 0.6, 0.8])
def test_draws_have_heavy_tails_their_memory_and_scatter_within_blocks(memory):
    scatter = {"scatter": 0.25, "scatter_tau": 0.01}
    errors = StormErrors(2.0, block=5.0, memory=memory, power=1, offset=1, **scatter)
    drawn = errors.draw(np.zeros((20_000, 10)), {}, None, np.random.default_rng(0))
    first, second = drawn[:, :5].mean(axis=1), drawn[:, 5:].mean(axis=1)
    assert np.quantile(first, 0.99) == pytest.approx(2 * stats.t.ppf(0.99, 4), rel=0.05)
    assert np.polyfit(first, second, 1)[0] == pytest.approx(memory, abs=0.03)
    assert np.std(drawn[:, 0] - drawn[:, 1]) == pytest.approx(0.5 * np.sqrt(2), rel=0.03)


@pytest.mark.parametrize("memory", [1, -0.1, np.nan, "0.8", SCALE])
def test_a_memory_that_is_no_correlation_is_refused(memory):
    with pytest.raises(InputError, match="memory must be from 0 to below 1"):
        StormErrors(1.0, memory=memory, offset=1)


def test_storms_may_be_named_by_dates_with_slashes(toy):
    inputs, days = {"a": BOX, "b": BOX}, ("1/5/2020", "2/6/2020")
    emulators, observed = dict.fromkeys(days, toy(inputs)), dict.fromkeys(days, np.ones(60))
    errors, groups = StormErrors(1.0, delay=DELAY, offset=4), dict.fromkeys(days, "outlet")
    posterior = Posterior(emulators, observed, inputs, errors, groups=groups)
    draws = sample_tempered(posterior, particles=128)["posterior"]
    assert {"delay[1-5-2020]", "factor[2-6-2020]"} <= set(draws)
    assert list(posterior.delays(diagnostics.thin(draws, 4))) == list(days)


def test_an_input_may_have_the_name_of_a_storm_parameter(toy):
    inputs = dict.fromkeys(["storm_spread", "factor"], BOX)
    posterior = Posterior(toy(inputs), np.ones(60), inputs, StormErrors(1.0, offset=4))
    assert posterior.names == [*inputs, "storm_spread (errors)", "factor (errors)"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"factors": FACTORS | {"Mai": "a"}}, "Did you mean 'May'"),
        ({"factors": FACTORS | {"July": "rain[May]"}}, "a name of its own"),
        ({"factors": {"May": "rain[June]", "June": "rain[May]"}}, "as an input"),
        ({"errors": {"up": StormErrors(1, offset=1), "down": IndependentErrors(1)}}, "to none"),
    ],
)
def test_a_muddled_survey_is_refused(survey, options, message):
    with pytest.raises(InputError, match=message):
        survey(**{"errors": StormErrors(1, offset=1)} | options)
