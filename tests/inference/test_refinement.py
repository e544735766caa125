import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import uqlib
from uqlib.calibration import diagnostics
from uqlib.inference.refinement import batch_sizes, best_nse

pytestmark = pytest.mark.slow

CORNER = {"gain": 1.47, "lag": 1.15}
NOISE = np.random.default_rng(0).normal(size=48)


def shifts(catchment, calibration, storm):
    """The posterior's shift of mean and its sd, each over the sd of a grid on the simulator."""
    (s,) = calibration.series.values()
    grid = np.reshape(np.meshgrid(np.linspace(1.3, 1.5, 150), np.linspace(1, 1.3, 150)), (2, -1))
    weights = special.softmax(-np.sum((storm.flow(*grid) - s.observed) ** 2, 1) / 2)
    mean = grid @ weights
    sd = np.sqrt((grid - mean[:, None]) ** 2 @ weights)
    draws = diagnostics.thin(catchment.draws(calibration), 1024)
    return np.abs(draws.mean(axis=0) - mean) / sd, draws.std(axis=0) / sd


def test_refinement_finds_a_posterior_in_a_corner_and_then_stops(catchment):
    storm = catchment.storm()
    calibration = catchment.calibration(storm.series(CORNER, NOISE), particles=1024)
    calibration.errors = {"flow": uqlib.IndependentErrors(1.0)}
    before, _ = shifts(catchment, calibration, storm)
    progress = catchment.refine(calibration, 200)
    after, spread = shifts(catchment, calibration, storm)
    assert before.max() > 1
    assert after.max() < 0.25
    np.testing.assert_allclose(spread, 1, atol=0.2)
    assert progress.index[-1] == 16 + len(calibration.points) < 60
    assert progress.notna().all(axis=None)
    assert progress["log likelihood's error"].iloc[0] > 1
    assert progress["best NSE"].iloc[-1] > 0.99 > best_nse(calibration.runnable)


def test_events_and_gauges_are_refined_together_each_with_its_own_rain(catchment):
    truth, prior = {"gain": 1.0, "lag": 7.5}, stats.uniform(0.8, 0.4)
    may = catchment.storm("May", own={"rain[May]": prior})
    june = catchment.storm("June", onset=12, steps=24, own={"rain[June]": prior})
    calibration = catchment.calibration(
        may.series(truth | {"rain": 0.85}, NOISE),
        may.series(truth | {"rain": 0.85}, NOISE[::-1] / 50, "depth"),
        june.series(truth | {"rain": 1.15}, np.random.default_rng(1).normal(size=24)),
    )
    progress = catchment.refine(calibration, 16)
    draws = diagnostics.as_dataset(catchment.draws(calibration))
    assert {len(e.x_) for e in calibration.emulators.values()} == {progress.index[-1]}
    assert float(draws["lag"].mean()) == pytest.approx(7.5, abs=0.1)
    assert float((draws["rain[June]"] / draws["rain[May]"]).mean()) == pytest.approx(
        1.353, abs=0.03
    )
    assert float(draws["sigma[flow]"].mean()) == pytest.approx(1, rel=0.25)
    assert float(draws["sigma[depth]"].mean()) == pytest.approx(0.02, rel=0.25)


def test_any_proposer_may_place_the_runs_and_end_the_rounds(catchment):
    storm = catchment.storm(own={"rain": stats.loguniform(0.5, 2)})
    series = storm.series(CORNER, NOISE)
    calibration = catchment.calibration(series, factors={"storm": "rain"})
    del calibration.priors["rain"]
    calibration.errors = {"flow": uqlib.StormErrors(1.0, offset=1)}
    rng = np.random.default_rng(0)

    def near_the_corner(calibration, count):
        count = count if len(calibration.points) < 16 else 0
        return pd.DataFrame({k: x * rng.uniform(0.97, 1.02, count) for k, x in CORNER.items()})

    def error():
        emulated = calibration.emulators[series.name].predict(pd.DataFrame([CORNER | {"rain": 1}]))
        return np.abs(emulated - storm.flow(**CORNER)).max()

    before = error()
    rounds = catchment.refine(calibration, 200, near_the_corner)
    assert list(rounds.index) == [24, 32]
    assert (calibration.points["rain"] == 1).all()
    assert error() < before / 10


def test_runs_that_fail_at_the_posterior_are_left_out(catchment):
    series = catchment.storm(fails_above=1.2).series({"gain": 1.2, "lag": 5}, NOISE)
    calibration = catchment.calibration(series)
    catchment.refine(calibration, 16)
    good = (calibration.points["gain"] <= 1.2).sum()
    assert 0 < good < len(calibration.points)
    assert len(calibration.emulators["storm, flow"].x_) == len(series.x) + good


def test_refinement_gives_up_where_every_run_fails(catchment):
    storm = catchment.storm(fails_above=1.2)
    calibration = catchment.calibration(storm.series({"gain": 1.45, "lag": 5}, NOISE))
    catchment.refine(calibration, 100)
    assert len(calibration.points) == 8
    assert [notice.code for notice in catchment.notices] == ["emulator_inaccurate"]


@pytest.mark.parametrize(("budget", "tabulated"), [(0, []), (32, ["storm, flow"])])
def test_without_a_budget_or_a_simulator_nothing_runs(catchment, budget, tabulated):
    series = catchment.storm().series(CORNER, NOISE)
    calibration = catchment.calibration(series, tabulated=frozenset(tabulated))
    assert catchment.refine(calibration, budget).empty
    assert calibration.points.empty


@pytest.mark.parametrize("budget", [1, 9, 12, 33, 150, 2000])
def test_rounds_spend_the_budget_and_none_is_too_small_to_judge(budget):
    sizes = batch_sizes(budget)
    assert sum(sizes) == budget
    assert min(sizes) >= min(budget, 4)
    assert len(sizes) <= 15


def test_runs_that_were_added_under_one_error_model_do_not_reach_the_next(catchment):
    """As when notebook 06 goes on from the cell that chooses the error model, a second time."""
    whole = catchment.calibration(catchment.storm().series(CORNER, NOISE))
    theta = whole.posterior().sample_prior(5, 0)
    expected = whole.posterior().log_likelihood(theta)
    catchment.refine(whole.under(whole.errors), 8)
    again = whole.under(whole.errors)
    np.testing.assert_array_equal(again.posterior().log_likelihood(theta), expected)
    catchment.refine(again, 8)
    assert [len(one.x_) for one in again.emulators.values()] == [16 + 8]
