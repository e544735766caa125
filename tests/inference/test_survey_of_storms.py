"""The default method on a toy survey, against brute force and known truths."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, optimize, signal, stats

import uqlib
from uqlib.calibration import diagnostics, scores
from uqlib.calibration.priors import bounded_lognormal, bounded_normal
from uqlib.inference import checks, processes
from uqlib.inference.calibration import Calibration
from uqlib.inference.descent import Axes
from uqlib.inference.error_priors import response_time
from uqlib.inference.error_sizes import sized, with_scatter
from uqlib.inference.fit import AS_GIVEN
from uqlib.inference.left_out import LeftOutStorms
from uqlib.inference.misfit import Misfit, Record, storms_of
from uqlib.inference.survey import Survey

TRUTH = {"gain": 0.8, "lag": 3.0}
RAINS = (1.15, 0.85, 1.05, 0.9, 1.1)
GIVEN = {"gain": 1.0, "lag": 5.0}
RANGES = {"gain": stats.uniform(0.5, 1), "lag": stats.uniform(1, 8)}
PRIORS = {"gain": bounded_normal(0.5, 1.5, sd=0.2), "lag": bounded_normal(1, 9, sd=1.5)}


def calibration_of(catchment, rains=RAINS, truth=TRUTH, spoil=lambda y: y, **storms):
    """Storms whose true rain is the gage's times `rains`. `spoil` acts on the last one's record."""
    series = []
    factors = {f"storm {k}": f"rain[{k}]" for k in range(len(rains))}
    of_rain = dict.fromkeys(factors.values(), stats.loguniform(0.5, 2))
    for k, (name, factor) in enumerate(factors.items()):
        storm = catchment.storm(name, onset=3 + k % 9, own={factor: of_rain[factor]}, **storms)
        noise = np.random.default_rng(k).normal(size=storms.get("steps", 48))
        series.append(storm.series(truth | {"rain": rains[k]}, noise, runs=32))
    series[-1] = series[-1].with_observed(spoil(series[-1].observed))
    options = {"given": GIVEN, "factors": factors, "ranges": RANGES | of_rain, "particles": 256}
    calibration = Calibration({s.name: s for s in series}, {}, dict(PRIORS), **options)
    p = calibration.storm_priors()["flow"]
    errors = uqlib.StormErrors(p.sigma, block=p.block, offset=p.offset, memory=0.95)
    return calibration.under({"flow": errors})


def surveyed(catchment, *arguments, **options):
    return Survey(calibration_of(catchment, *arguments, **options), catchment.run)


def end(survey):
    return survey.descent.point.iloc[0].to_dict()


def fitted(survey):
    return LeftOutStorms(survey).fit(None, None)


def test_axes_start_at_the_given_value_wherever_the_prior_is_highest_there():
    ranges = {"log": stats.loguniform(0.1, 4), "flat": stats.uniform(0, 9)}
    ranges |= {"end": stats.uniform(0, 100), "placeholder": stats.loguniform(1, 16)}
    priors = {"log": bounded_lognormal(0.1, 4, 1), "flat": ranges["flat"]}
    priors |= {"end": bounded_normal(0, 100, 0, 20), "placeholder": bounded_lognormal(1, 16)}
    axes = Axes(priors, ranges, {"log": 1, "flat": 2, "end": 0, "placeholder": 0.05})
    np.testing.assert_allclose(axes.points(np.zeros(4)), [[1, 2, 0, 4]], rtol=0.01)
    assert axes.points(np.ones(4))["end"][0] == pytest.approx(20, rel=0.01)
    np.testing.assert_allclose(axes.points(axes.high), [[4, 9, 100, 16]])


def test_the_descent_ends_where_a_general_optimizer_does_in_few_runs(catchment):
    calls = []

    def counted(points, series):
        calls.append(len(points))
        return catchment.run(points, series)

    survey = Survey(calibration_of(catchment), counted)
    assert sum(calls[1:]) <= 30

    def cost(scores):
        run = survey.record.of(survey.simulate(survey.axes.points(scores)))[0]
        return survey.descent.misfit.cost(run) + scores @ scores

    best = optimize.minimize(cost, np.zeros(2), method="Nelder-Mead", options={"xatol": 0.01})
    assert cost(survey.descent.scores) < best.fun + 0.1
    assert end(survey) == pytest.approx(TRUTH, rel=0.04)


@pytest.mark.parametrize("memory", [0.0, 0.5])
def test_lasting_errors_count_as_their_correlation_matrix_says(catchment, memory):
    calibration = calibration_of(catchment, RAINS * 4)
    errors = {"flow": uqlib.StormErrors(1.0, offset=1.0)}
    record = Record(list(calibration.series.values()), errors)
    shocks = np.random.default_rng(0).normal(size=(20, 48))
    lasting = signal.lfilter([1], [1, -memory], shocks)
    assert record.memory(lasting.ravel()) == pytest.approx([memory], abs=0.06)

    covariance = linalg.toeplitz(memory ** np.arange(48)) / (1 - memory**2)
    expected = np.sum(lasting.T * np.linalg.solve(covariance, lasting.T))
    assert np.sum(record.news(lasting.ravel(), np.array([memory])) ** 2) == pytest.approx(expected)


def test_one_storm_without_an_error_in_its_rain_gives_the_truth(catchment):
    assert end(surveyed(catchment, (1.0,))) == pytest.approx(TRUTH, rel=0.02)


def test_neither_the_seed_nor_the_unit_moves_the_model(catchment):
    calibration = calibration_of(catchment)
    series = {
        k: replace(s, observed=s.observed / 1e3, x=s.x[::-1][:20])
        for k, s in calibration.series.items()
    }
    options = calibration.errors["flow"].options()
    errors = {"flow": uqlib.StormErrors(**options | {"offset": options["offset"] / 1e3})}
    other = replace(calibration, series=series, errors=errors, seed=7)

    def in_cubic_metres(points, series):
        return {name: runs / 1e3 for name, runs in catchment.run(points, series).items()}

    expected = end(Survey(calibration, catchment.run))
    assert end(Survey(other, in_cubic_metres)) == pytest.approx(expected, rel=1e-6)


@pytest.mark.slow
def test_the_emulated_posterior_is_that_of_brute_force_and_holds_the_model(catchment):
    survey = surveyed(catchment)
    rounds = survey.refine(64, catchment.warn)
    assert rounds["log likelihood's error"].iloc[-1] < 1 and not catchment.notices
    theta = diagnostics.thin(uqlib.sample_tempered(survey.posterior(), particles=2048), 2048)

    gain, lag = np.meshgrid(np.linspace(0.6, 1.0, 60), np.linspace(2.3, 3.7, 60))
    grid = pd.DataFrame({"gain": gain.ravel(), "lag": lag.ravel()})
    errors = survey.descent.misfit.errors(survey.record.of(survey.simulate(grid)))
    weights = np.exp(-np.sum(errors**2, axis=1) / 2)
    weights *= PRIORS["gain"].pdf(grid["gain"]) * PRIORS["lag"].pdf(grid["lag"])
    mean = np.average(grid, axis=0, weights=weights)
    sd = np.sqrt(np.average((grid - mean) ** 2, axis=0, weights=weights))
    np.testing.assert_allclose((theta.mean(axis=0) - mean) / sd, 0, atol=0.25)
    np.testing.assert_allclose(theta.std(axis=0) / sd, 1, atol=0.15)
    np.testing.assert_allclose((list(end(survey).values()) - mean) / sd, 0, atol=0.5)


def stuck_at_given(catchment):
    def flat_around_given(points, series):
        return catchment.run(
            points.assign(lag=points["lag"].where(points["lag"] < 4.5, 4.5)), series
        )

    survey = Survey(calibration_of(catchment), flat_around_given)
    assert end(survey)["lag"] == pytest.approx(5)
    return survey


@pytest.mark.slow
def test_a_fit_that_no_slope_leads_to_is_found_through_the_design(catchment):
    survey = stuck_at_given(catchment)
    survey.refine(48, catchment.warn)
    assert end(survey) == pytest.approx(TRUTH, rel=0.05)


def test_any_proposer_may_add_runs_to_a_survey(catchment):
    survey = stuck_at_given(catchment)
    survey.add_runs(pd.DataFrame({"gain": [1.4, 0.9], "lag": [8.0, 3.5]}))
    assert end(survey) == pytest.approx(TRUTH, rel=0.05)


def test_priors_that_lead_to_a_worse_fit_than_the_given_one_do_not_decide(catchment):
    def flat_around_the_mode(points, series):
        return catchment.run(points.assign(lag=points["lag"].clip(upper=4.5)), series)

    calibration = replace(calibration_of(catchment), given={"gain": 0.9, "lag": 3.4})
    assert end(Survey(calibration, flat_around_the_mode)) == pytest.approx(TRUTH, rel=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_the_posterior_holds_two_distinct_fits_that_are_equally_good(catchment, seed):
    def mirrored(points, series):  # the true lag of 3 is had at 3 and at 7
        return catchment.run(points.assign(lag=2 + (points["lag"] - 5) ** 2 / 4), series)

    survey = Survey(replace(calibration_of(catchment), seed=seed), mirrored)
    survey.refine(64, catchment.warn)
    lags = diagnostics.thin(uqlib.sample_tempered(survey.posterior(), seed=seed), 1024)[:, 1]
    assert np.mean(lags > 5) == pytest.approx(0.5, abs=0.15)
    assert np.mean(np.abs(np.abs(lags - 5) - 2) < 0.6) > 0.95


@pytest.mark.slow
def test_neither_the_model_nor_the_draws_buy_their_fit_with_lost_water(catchment):
    def lost(points):
        return np.maximum(0.9 - points["gain"].to_numpy(), 0)  # as if the lower flow had flooded

    survey = Survey(calibration_of(catchment), catchment.run, lost)
    survey.refine(64, catchment.warn)
    assert 0.895 < end(survey)["gain"] < 0.92
    gains = diagnostics.thin(uqlib.sample_tempered(survey.posterior()), 1024)[:, 0]
    assert gains.min() > 0.88


def test_the_descent_starts_elsewhere_if_the_given_values_fail(catchment):
    assert end(surveyed(catchment, fails_above=0.95)) == pytest.approx(TRUTH, rel=0.04)


def test_leaving_a_storm_out_is_fitting_without_it(catchment):
    calibration = calibration_of(catchment, (1.0, 1.1, 0.92, 1.15))
    survey = Survey(calibration, catchment.run)
    refitted = Survey(calibration.only(list(calibration.series.values())[:3]), catchment.run)
    s = calibration.series["storm 3, flow"]
    left_out = LeftOutStorms(survey)
    without, whole = (catchment.storms[s.event].flow(**end(one)) for one in (refitted, survey))
    expected = scores.volume_error(s.observed, without)
    assert left_out.scores["volume_error"].iloc[3] == pytest.approx(expected, abs=0.005)
    assert scores.volume_error(s.observed, whole) > expected + 0.02
    assert left_out.pulls["gain"].idxmax() == "storm 3"


@pytest.mark.parametrize("spread", [0.05, 0.2])
def test_factors_and_their_spread_are_recovered(catchment, spread):
    rains = np.exp(spread * stats.t.ppf((np.arange(24) + 0.5) / 24, 4))
    rains = np.random.default_rng(0).permutation(rains)
    left_out = LeftOutStorms(surveyed(catchment, rains))
    assert stats.spearmanr(left_out.factors.median(), rains).statistic > 0.9
    assert left_out.fit(None, None).spread == pytest.approx(spread, abs=0.04)
    assert left_out.scores["volume_in_band"].mean() >= 0.85


def test_the_spread_after_a_longer_survey_is_foreseen(catchment):
    rains = np.exp(0.05 * stats.t.ppf((np.array([2, 0, 4, 1, 5, 3]) + 0.5) / 6, 4))
    short, long = (fitted(surveyed(catchment, np.tile(rains, times))) for times in (1, 2))
    assert long.spread < 0.85 * short.spread
    assert short.settling * short.spread == pytest.approx(long.spread, rel=0.12)


@pytest.mark.parametrize(
    ("spoil", "finding"),
    [(lambda y: y / 3, "are 0.3"), (lambda y: np.roll(y, 12), "another shape or timing")],
)
def test_a_faulty_storm_is_named_and_does_not_move_the_model(catchment, spoil, finding):
    assert LeftOutStorms(surveyed(catchment)).suspects == []
    survey = surveyed(catchment, (*RAINS[:4], 1.0), spoil=spoil)
    (notice,) = LeftOutStorms(survey).suspects
    assert (notice.code, *notice.events) == ("event_suspect", "storm 4")
    assert finding in notice.message
    storm = catchment.storm("next", onset=8)
    assert scores.nse(storm.flow(**TRUTH), storm.flow(**end(survey))) > 0.98


def test_the_model_as_given_is_handed_on_only_if_it_predicts_better(catchment):
    assert fitted(surveyed(catchment)).candidates.index[-1][0] == AS_GIVEN
    opposed = surveyed(catchment, (1.3, 0.72), GIVEN)  # each storm misleads about the other
    assert fitted(opposed).candidates.index[0][0] == AS_GIVEN


def test_a_parameter_without_effect_is_idle_and_stays_as_given(catchment):
    calibration = calibration_of(catchment)
    calibration.priors["spare"] = calibration.ranges["spare"] = stats.uniform(0, 1)
    calibration.given = GIVEN | {"spare": 7.0}
    fit = fitted(Survey(calibration, catchment.run))
    assert fit.idle == ["spare"]
    assert fit.candidates.iloc[0]["spare"] == 7


def test_a_parameter_that_has_no_effect_only_near_the_fit_is_not_put_back(catchment):
    def leaking(points, series):  # like a storage, which overflows only if it is shallow
        more = np.maximum(0.2 - points["depth"], 0)
        return catchment.run(points.assign(gain=points["gain"] + more), series)

    calibration = calibration_of(catchment)
    calibration.priors["depth"] = calibration.ranges["depth"] = stats.uniform(0.3, 1)
    calibration.given = GIVEN | {"depth": 0.01}
    fit = fitted(Survey(calibration, leaking))
    assert fit.idle == []
    assert fit.candidates.iloc[0]["depth"] > 0.2


def test_the_weather_between_storms_goes_with_the_storm_before_it(catchment):
    s = catchment.storm().series(TRUTH, 0)
    names = ["before", "June", "after June", "July", "after July"]
    series = [
        replace(s, event=name, time=s.time + 50 * k, is_storm=k % 2 == 1)
        for k, name in enumerate(names)
    ]
    assert [storms_of(series)[name] for name in names] == ["June"] * 3 + ["July"] * 2


def test_the_largest_storm_is_the_one_that_rises_most(catchment):
    whole = calibration_of(catchment, (0.9, 1.3, 1.0))
    assert whole.largest_storm().events == ["storm 1"]
    assert len(whole.events) == 3


def test_the_scatter_within_blocks_is_that_of_the_meter(catchment):
    storm = catchment.storm(steps=480)
    s = storm.series(TRUTH, np.random.default_rng(0).normal(size=480))
    errors = uqlib.StormErrors(0.5, block=12.0, power=1, offset=1)
    found = with_scatter(errors, [s], {s.name: storm.flow(**TRUTH)})
    assert 0.5 * found.scatter == pytest.approx(1, rel=0.1)


@pytest.mark.parametrize("times", [1, 4])
def test_errors_grow_with_the_flow_as_far_as_they_are_seen_to(catchment, times):
    storm = catchment.storm(steps=4800)
    run = storm.flow(**TRUTH)
    growth = [np.quantile(run, 0.1), run.max(), times]
    true_sizes = 0.5 * np.interp(run, growth[:2], [1, times])
    s = storm.series(TRUTH, 0, runs=4)
    s = s.with_observed(run + true_sizes * np.random.default_rng(0).standard_t(4, 4800))
    unknown = uqlib.StormErrors(stats.loguniform(0.01, 10), memory=0.0, power=1, offset=1)
    found = sized(unknown, [s], {s.name: run}, 0.1)

    drawn = found.draw(np.tile(run, (400, 1)), {}, s.elapsed, np.random.default_rng(1))
    ranges = np.quantile(np.abs(drawn - run), 0.9, axis=0) / (true_sizes * stats.t.ppf(0.95, 4))
    for part in (run < np.quantile(run, 0.2), run > np.quantile(run, 0.9)):
        assert ranges[part].mean() == pytest.approx(1.3, rel=0.15)  # with the margin


@pytest.mark.parametrize("period", [40, 160])
def test_a_block_is_the_lag_at_which_the_autocorrelation_is_three_quarters(catchment, period):
    s = catchment.storm(steps=4800).series(TRUTH, 0, runs=4)
    wave = s.with_observed(np.sin(2 * np.pi * np.arange(4800) / period))
    expected = period * np.arccos(0.75) / (2 * np.pi)
    assert response_time([wave]) / 0.01 == pytest.approx(expected, abs=1)


def test_a_pump_that_is_out_of_step_does_not_shrink_the_volume(catchment):
    def pumped(size, phase):
        return size * ((np.arange(960) + phase) % 40 < 8)

    series = [
        replace(s, observed=pumped(1.0, 11 * k + 4), as_given=pumped(0.8, 0))
        for k, s in enumerate(calibration_of(catchment, steps=960).series.values())
    ]
    sizes = np.linspace(0.05, 1.5, 30)

    def best_size(block):
        record = Record(series, {"flow": uqlib.StormErrors(1.0, block=block, offset=0.06)})
        runs = record.of({s.name: pumped(sizes[:, None], 0) for s in series})
        return sizes[Misfit.around(record, runs[15]).cost(runs).argmin()]

    assert best_size(response_time(series)) == pytest.approx(1, abs=0.06)
    assert best_size(None) < 0.5


def with_season(catchment, wave, rains, prior=None):
    """An optional `season` multiplies each storm's gain by its power `wave`."""

    def run(points, series):
        runs = {}
        for s in series:
            power = wave[int(s.event.split()[1])]
            gain = points["gain"] * points["season"] ** power
            runs |= catchment.run(points.assign(gain=gain), [s])
        return runs

    calibration = calibration_of(catchment, rains)
    calibration.ranges["season"] = stats.loguniform(0.4, 2.5)
    calibration.priors["season"] = prior or bounded_lognormal(0.4, 2.5, 1, 1.25)
    given = GIVEN | {"season": 1.0}
    return Survey(replace(calibration, given=given, optional=frozenset(["season"])), run)


YEAR = np.cos(2 * np.pi * np.arange(18) / 18)


def test_a_season_that_left_out_months_share_is_fitted(catchment):
    rains = 1.3**YEAR * np.random.default_rng(0).lognormal(0, 0.05, 18)
    survey = with_season(catchment, YEAR, rains)
    assert survey.calibration.held == {}
    assert end(survey) == pytest.approx(TRUTH | {"season": 1.3}, rel=0.06)


@pytest.mark.parametrize(("memory", "most"), [(0.0, 2), (0.85, 5)])
def test_chance_seldom_earns_a_season_even_if_wet_spells_last(catchment, memory, most):
    shocks = np.random.default_rng(0).normal(0, 0.1, (20, 18))
    rains = np.exp(signal.lfilter([1], [1, -memory], shocks))
    assert sum(not with_season(catchment, YEAR, one).calibration.held for one in rains) <= most


def test_a_process_is_judged_by_fits_to_the_other_months(catchment):
    months = np.array([0, 2, 1, 1, 0, 2])  # as the study lists them
    calibration = calibration_of(catchment, np.take([1.15, 1.0, 0.9], months))
    pairs = zip(calibration.series.values(), months, strict=True)
    series = np.array([replace(s, time=s.time + 1000 * month) for s, month in pairs])
    survey = Survey(calibration.only(series), catchment.run)
    expected = np.zeros(6)
    for month in range(3):
        others = Survey(calibration.only(series[months != month]), catchment.run)
        (run,) = survey.record.of(survey.simulate(others.descent.point))
        squares = survey.record.sums(survey.descent.misfit.errors(run) ** 2)[:, 0]
        expected[months == month] = squares[months == month]
    found = processes.left_out_squares(survey.descent)
    np.testing.assert_allclose(found, expected, atol=0.1 * expected.max())


def test_a_season_that_is_not_used_is_in_no_draw(catchment):
    survey = with_season(catchment, YEAR, np.random.default_rng(0).lognormal(0, 0.05, 18))
    survey.refine(12, catchment.warn)
    draws = uqlib.sample_tempered(survey.posterior(), particles=256)
    fit = LeftOutStorms(survey).fit(draws, None)
    assert list(fit.candidates) == fit.names == ["gain", "lag"]
    assert (fit.points(20, {})["season"] == 1).all()
    assert "process_not_used" in [one.code for one in checks.review(survey.calibration, draws)]


def test_a_season_is_fitted_if_its_prior_insists_or_no_storms_can_be_left_out(catchment):
    known = with_season(catchment, YEAR, np.ones(18), bounded_lognormal(0.4, 2.5, 1.5, 1.25))
    short = with_season(catchment, (1, -1), (1.2, 1 / 1.2))
    assert end(known)["season"] == pytest.approx(1, abs=0.02) and end(known)["season"] != 1
    assert end(short)["season"] == pytest.approx(1.2, abs=0.03)


@pytest.mark.parametrize(("between", "is_refitted"), [(1.0, False), (0.75, True)])
def test_the_weather_between_storms_is_not_fitted_at_their_cost(catchment, between, is_refitted):
    truth = GIVEN | {"gain": 1.08}
    calibration = calibration_of(catchment, [1.0, between, between, between] * 3, truth)
    series = [
        replace(s, time=s.time + 50 * k, is_storm=k % 4 == 0)
        for k, s in enumerate(calibration.series.values())
    ]
    survey = Survey(replace(calibration, series={s.name: s for s in series}), catchment.run)
    survey.refine(0, catchment.warn)
    assert [one.code for one in catchment.notices] == ["storms_first"] * is_refitted
    assert survey.nse(survey.descent.run) > survey.nse(survey.as_given)
    observed, storm = series[0].observed, catchment.storms["storm 0"]
    ours, given = (scores.nse(observed, storm.flow(**one)) for one in (end(survey), GIVEN))
    assert ours > given
