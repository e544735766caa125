import pickle

import numpy as np
import pytest
from scipy import special, stats

from uqlib import CorrelatedErrors, IndependentErrors, InputError, Posterior, ProcessErrors
from uqlib.calibration.priors import bounded_lognormal, bounded_normal

SCALE, TAU = stats.uniform(0.2, 3), stats.uniform(0, 30)
MODELS = {
    "independent": IndependentErrors(SCALE),
    "fixed": IndependentErrors(0.7),
    "correlated": CorrelatedErrors(SCALE, TAU),
    "polynomial": CorrelatedErrors(SCALE, TAU, stats.laplace(0, 2), degree=3),
    "fixed polynomial": CorrelatedErrors(1.5, TAU, 0.25, degree=1),
    "no noise": ProcessErrors(0, SCALE, TAU, offset=4),
    **{f"power {p}": ProcessErrors(SCALE, SCALE, TAU, power=p, offset=4) for p in (0, 0.2, 0.5, 1)},
}
GRIDS = {
    "steps": np.arange(60.0),
    "hours": 1000 + np.arange(60) / 30,
    "irregular": np.cumsum(np.random.default_rng(0).exponential(size=60)),
}


def box_cox(y, errors):
    power, offset = errors.box_cox.power, errors.box_cox.offset
    bent = offset * special.boxcox(1 + np.abs(y) / offset, power)
    return np.where(y > 0, bent, y)


def dense(errors, values, observed, simulated, times, extra=0.0):
    """The residuals, their covariance and the Jacobian, straight from the definitions."""
    seen = ~np.isnan(observed)
    kernel = np.exp(-np.abs(times[:, None] - times) / values.get("tau", 1e-300))
    covariance = values["sigma"] ** 2 * kernel
    if "discrepancy" in values:
        covariance = values["sigma"] ** 2 * np.eye(len(times)) + values["discrepancy"] ** 2 * kernel
    residual = box_cox(observed, errors) - box_cox(simulated, errors)
    u = np.interp(times, times[[0, -1]], [-1, 1])
    for k in range(6):
        residual -= values.get(f"b{k}", 0) * np.sqrt(2 * k + 1) * special.eval_legendre(k, u)
    power, offset = errors.box_cox.power, errors.box_cox.offset
    jacobian = (power - 1) * np.log1p(observed[observed > 0] / offset).sum()
    return residual[seen], (covariance + extra)[np.ix_(seen, seen)], jacobian


def dense_density(*arguments):
    residual, covariance, jacobian = dense(*arguments)
    return stats.multivariate_normal(cov=covariance).logpdf(residual) + jacobian


def point(values, i):
    return {name: value[i] for name, value in values.items()}


def measured(emulator, missing=True, sd=1.0):
    rng = np.random.default_rng(1)
    x = np.array([[d.ppf(0.4) for d in emulator.inputs.values()]])
    observed = emulator.expansion_.predict(x)[0]
    observed += sd * rng.normal(size=len(observed))
    if missing:
        observed[[0, 7, 20, 21, 22, 40, 41, -1]] = np.nan
    return observed


@pytest.mark.parametrize("emulator_error", [False, True])
@pytest.mark.parametrize("missing", [False, True])
@pytest.mark.parametrize("grid", GRIDS)
@pytest.mark.parametrize("model", MODELS)
def test_likelihood_is_the_dense_normal(toy, model, grid, missing, emulator_error):
    emulator, errors, times = toy(), MODELS[model], GRIDS[grid]
    observed = measured(emulator, missing)
    posterior = Posterior(
        emulator, observed, emulator.inputs, errors, times=times, emulator_error=emulator_error
    )
    theta = posterior.sample_prior(19, np.random.default_rng(2))
    simulated, values = emulator.expansion_.predict(theta[:, :3]), posterior.error_values(theta)
    directions = np.zeros((60, posterior._terms[""].directions.shape[1]))
    directions[~np.isnan(observed)] = posterior._terms[""].directions
    extra = directions @ directions.T
    assert extra.any() == emulator_error
    some = [0, 5, 15, 18]
    truth = [
        dense_density(errors, point(values, i), observed, simulated[i], times, extra) for i in some
    ]
    np.testing.assert_allclose(posterior.log_likelihood(theta)[some], truth, rtol=1e-8)
    if not emulator_error:
        plain = errors.log_density(observed, simulated, values, times)
        np.testing.assert_allclose(plain[some], truth, rtol=1e-8)
    residual, covariance, _ = dense(errors, point(values, 0), observed, simulated[0], times, extra)
    innovations = posterior.innovations(theta[0])[0]
    assert (np.isnan(innovations) == np.isnan(observed)).all()
    whitened = np.linalg.solve(np.linalg.cholesky(covariance), residual)
    np.testing.assert_allclose(innovations[~np.isnan(observed)], whitened, atol=1e-7)


@pytest.mark.parametrize(("sd", "tau"), [(1e-5, 3.0), (1.0, 1e5), (1.0, 1e-6)])
def test_gram_form_does_not_cancel_at_extremes(toy, sd, tau):
    emulator, errors = toy(), CorrelatedErrors(sd, tau, stats.norm(0, 100), degree=1)
    observed = measured(emulator, sd=sd) + 50
    posterior = Posterior(emulator, observed, emulator.inputs, errors, emulator_error=False)
    theta = [0.9, 0.9, 0.9, 50, 0]
    values = point(posterior.error_values(theta), 0)
    truth = dense_density(errors, values, observed, posterior.simulate(theta)[0], GRIDS["steps"])
    assert posterior.log_likelihood(theta)[0] == pytest.approx(truth, rel=1e-8)


@pytest.mark.parametrize("model", MODELS)
def test_a_single_measurement_is_enough(toy, model):
    emulator, observed = toy(), np.where(np.arange(60) == 30, 28.0, np.nan)
    posterior = Posterior(emulator, observed, emulator.inputs, MODELS[model], emulator_error=False)
    theta = posterior.sample_prior(1, 0)
    values, simulated = point(posterior.error_values(theta), 0), posterior.simulate(theta)[0]
    truth = dense_density(MODELS[model], values, observed, simulated, GRIDS["steps"])
    assert posterior.log_likelihood(theta)[0] == pytest.approx(truth, rel=1e-8)


def test_every_kind_of_input_is_evaluated_rightly(toy):
    inputs = {
        "a": stats.lognorm(0.2),
        "b": stats.gumbel_r(),
        "c": stats.gamma(3),
        "d": stats.beta(2, 3),
    }
    emulator, errors = toy(inputs), MODELS["correlated"]
    observed = measured(emulator)
    posterior = Posterior(emulator, observed, inputs, errors, emulator_error=False)
    theta = posterior.sample_prior(5, 0)
    truth = errors.log_density(observed, posterior.simulate(theta), posterior.error_values(theta))
    np.testing.assert_allclose(posterior.log_likelihood(theta), truth, rtol=1e-9)


def test_series_add_up_and_inputs_are_matched_by_name(toy):
    box = stats.uniform(0.5, 1)
    emulators = {
        "up 1": toy(dict.fromkeys(["a", "b", "rain"], box)),
        "up 2": toy(dict.fromkeys(["b", "a"], box), steps=45, seed=1),
        "down": toy(dict.fromkeys(["c", "b"], box), components=3, seed=2),
    }
    observed = {key: measured(emulator) for key, emulator in emulators.items()}
    errors = {"up": CorrelatedErrors(SCALE, TAU, stats.norm(), 0), "down": MODELS["power 0.5"]}
    groups = {key: key.split()[0] for key in emulators}
    priors = dict.fromkeys(["c", "rain", "b", "a"], box)
    posterior = Posterior(emulators, observed, priors, errors, groups=groups)
    assert posterior.names == [
        *("a", "b", "rain", "c", "sigma[up]", "tau[up]"),
        *("sigma[down]", "discrepancy[down]", "tau[down]", "b0[up 1]", "b0[up 2]"),
    ]
    theta, total = posterior.sample_prior(3, 0), 0
    for key, emulator in emulators.items():
        alone = Posterior(emulator, observed[key], emulator.inputs, errors[groups[key]])
        named = dict(zip(posterior.names, theta.T, strict=True)) | posterior.error_values(
            theta, key
        )
        total += alone.log_likelihood(np.column_stack([named[name] for name in alone.names]))
    np.testing.assert_allclose(posterior.log_likelihood(theta), total, rtol=1e-12)
    copy = pickle.loads(pickle.dumps(posterior))
    np.testing.assert_allclose(copy.log_likelihood(theta), total, rtol=1e-12)
    with pytest.raises(InputError, match="Did you mean 'down'"):
        posterior.simulate(theta, "dwon")


@pytest.mark.parametrize(
    "prior",
    [
        *(stats.uniform(1, 2), stats.norm(1, 2), stats.halfnorm(scale=3), bounded_normal(1, 2)),
        *(stats.laplace(0, 10), stats.expon(1, 2), stats.truncexpon(2), stats.gamma(0.5, scale=2)),
        *(stats.beta(2, 0.7, 1, 3), stats.lognorm(s=0.4, scale=2), stats.loguniform(0.1, 30)),
        bounded_lognormal(0.2, 8, median=0.7),
        *(stats.triang(c, 1, 2) for c in (0, 0.3, 1)),
        *(stats.cauchy(1), stats.halfcauchy(0, 2), stats.weibull_min(2), stats.truncnorm(8, 9)),
    ],
    ids=lambda prior: prior.dist.name,
)
def test_log_prior_is_scipys(toy, prior):
    emulator = toy()
    errors = CorrelatedErrors(1, 1, prior, degree=0)
    posterior = Posterior(emulator, measured(emulator), emulator.inputs, errors)
    b = np.r_[prior.ppf(np.linspace(0.001, 0.999, 9)), -50.5, -0.1, 50.5]
    theta = np.c_[np.ones((len(b), 3)), b]
    np.testing.assert_allclose(posterior.log_prior(theta), prior.logpdf(b), rtol=1e-11, atol=1e-11)


def test_a_bounded_lognormal_is_a_truncated_normal_in_the_logarithm():
    prior = bounded_lognormal(0.25, 16, median=1, factor=2)
    logs, x = stats.truncnorm(-2, 4, 0, np.log(2)), np.geomspace(0.25, 16, 9)
    np.testing.assert_allclose(prior.cdf(x), logs.cdf(np.log(x)), atol=1e-12)
    np.testing.assert_allclose(prior.pdf(x), logs.pdf(np.log(x)) / x)
    np.testing.assert_allclose(prior.ppf(prior.cdf(x)), x)
    assert prior.mean() == pytest.approx(logs.expect(np.exp))


@pytest.mark.parametrize("model", ["independent", "polynomial", "power 0.5"])
@pytest.mark.parametrize("grid", ["steps", "irregular"])
def test_impossible_points_have_density_zero_and_never_nan(toy, model, grid):
    emulator, errors = toy(), MODELS[model]
    observed = measured(emulator)
    posterior = Posterior(emulator, observed, emulator.inputs, errors, times=GRIDS[grid])
    scales = range(3, 3 + len(errors.scales))
    changes = [(j, bad) for j in scales for bad in (-1, np.nan)] + [
        (scales[-1], 0),
        (scales[:2], 0),
    ]
    theta = posterior.sample_prior(len(changes), 0)
    for row, (j, bad) in zip(theta, changes, strict=True):
        row[j] = bad
    assert (posterior.log_likelihood(theta) == -np.inf).all()
    plain = errors.log_density(observed, posterior.simulate(theta), posterior.error_values(theta))
    assert (plain == -np.inf).all()
    assert (posterior.log_prior(theta)[:2] == -np.inf).all()


@pytest.mark.parametrize("model", ["independent", "polynomial", "power 0.2"])
def test_draws_follow_the_density(model):
    errors, times = MODELS[model], GRIDS["irregular"][:8]
    values = {"sigma": 0.5, "tau": 2.0, "discrepancy": 1.5, "b1": 2.0}
    values = {k: v for k, v in values.items() if k in errors.scales | errors.coefficients}
    simulated = np.linspace(-1, 40, 8)
    draws = errors.draw(np.tile(simulated, (4000, 1)), values, times, np.random.default_rng(0))
    parts = [dense(errors, values, draw, simulated, times) for draw in draws]
    whitened = np.linalg.solve(np.linalg.cholesky(parts[0][1]), np.array([p[0] for p in parts]).T)
    np.testing.assert_allclose(whitened @ whitened.T / 4000, np.eye(8), atol=0.08)


def test_process_bands_widen_with_flow_and_respect_the_floor():
    errors = ProcessErrors(0.5, 1.0, 5.0, offset=2, floor=0)
    draws = errors.draw(np.tile([0, 30, 510], (3000, 1)), {}, None, np.random.default_rng(0))
    assert draws.min() == 0
    np.testing.assert_allclose(
        draws.std(axis=0)[1:], np.hypot(0.5, 1) * np.array([4, 16]), rtol=0.06
    )


def test_discrepancy_is_the_conditional_mean_in_gaps_too(toy):
    emulator, errors, times = toy(), MODELS["power 0.5"], GRIDS["irregular"]
    observed, theta = measured(emulator), [1, 1, 1, 0.4, 1.2, 6]
    posterior = Posterior(emulator, observed, emulator.inputs, errors, times=times)
    simulated, values = posterior.simulate(theta)[0], point(posterior.error_values(theta), 0)
    directions = np.zeros((60, posterior._terms[""].directions.shape[1]))
    directions[~np.isnan(observed)] = posterior._terms[""].directions
    residual, covariance, _ = dense(
        errors, values, observed, simulated, times, directions @ directions.T
    )
    cross = 1.2**2 * np.exp(-np.abs(times[:, None] - times[~np.isnan(observed)]) / 6)
    found = box_cox(simulated + posterior.discrepancy(theta)[0], errors) - box_cox(
        simulated, errors
    )
    np.testing.assert_allclose(found, cross @ np.linalg.solve(covariance, residual), atol=1e-9)


@pytest.mark.parametrize("rank", [3, 39])
def test_predictive_holds_polynomial_noise_and_emulator_error(toy, rank):
    emulator, errors = toy(rank=rank), CorrelatedErrors(0.5, 3, stats.norm(), degree=0)
    posterior = Posterior(emulator, measured(emulator), emulator.inputs, errors)
    theta = np.tile([1, 1, 1, 4.0], (4000, 1))
    errors = posterior.predictive(theta) - posterior.simulate(theta)
    np.testing.assert_allclose(posterior.discrepancy(theta[0]), 4)
    np.testing.assert_allclose(errors.mean(axis=0), 4, atol=0.15)
    variance = 0.25 + np.mean(emulator.residuals_**2, axis=0)
    np.testing.assert_allclose(errors.var(axis=0), variance, rtol=0.12)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"observed": np.ones(59)}, "60 steps"),
        ({"observed": np.full(60, np.nan)}, "all missing"),
        ({"observed": np.full(60, np.inf)}, "infinite"),
        ({"observed": {"a": np.ones(60)}}, "a dict of each"),
        ({"times": np.zeros(60)}, "increasing"),
        ({"times": np.arange(60).astype("datetime64[m]")}, "must be numbers"),
        ({"priors": dict.fromkeys("abc", stats.norm(1, 0.1))}, "'a' reaches from -inf"),
        ({"priors": dict.fromkeys("ab", stats.uniform(0.5, 1))}, "entry for 'c'"),
        ({"priors": dict.fromkeys(["a", "b", "cc"], SCALE)}, "Did you mean 'c'"),
        ({"priors": dict.fromkeys("abc", 1.0)}, "frozen"),
        ({"errors": SCALE}, "must be an error model"),
        ({"emulator_error": np.ones(60)}, r"\(rows, 60\)"),
        ({"emulator": object()}, "not fitted"),
    ],
)
def test_bad_posteriors_are_refused(toy, change, message):
    emulator = toy()
    good = {"emulator": emulator, "observed": np.ones(60), "priors": emulator.inputs}
    with pytest.raises(InputError, match=message):
        Posterior(**good | {"errors": MODELS["fixed"]} | change)


@pytest.mark.parametrize(
    "make",
    [
        lambda: IndependentErrors(0),
        lambda: IndependentErrors(np.nan),
        lambda: IndependentErrors(stats.norm),
        lambda: IndependentErrors(stats.uniform(0, -1)),
        lambda: CorrelatedErrors(1, -2),
        lambda: CorrelatedErrors(1, 1, stats.norm(), degree=2.5),
        lambda: ProcessErrors(1, 1, 1, offset=0),
        lambda: ProcessErrors(1, 1, 1, offset=1, power=SCALE),
        lambda: bounded_normal(2, 1),
    ],
)
def test_bad_error_models_are_refused(make):
    with pytest.raises(InputError):
        make()
