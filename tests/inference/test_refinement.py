import numpy as np
import pytest
from scipy import special, stats

from uqlib.calibration import diagnostics
from uqlib.study.records import Gauge, Parameter
from uqlib.study.refinement import batch_sizes

CORNER = {"gain": 1.47, "lag": 1.15}
NOISE = np.random.default_rng(0).normal(size=48)


def shifts(calibration, simulator, sigma):
    """The posterior's shift of mean and its sd, each over the sd of a grid on the simulator."""
    (s,) = calibration.series.values()
    grid = np.reshape(np.meshgrid(np.linspace(1.3, 1.5, 150), np.linspace(1, 1.3, 150)), (2, -1))
    weights = special.softmax(-np.sum((simulator.flow(*grid) - s.observed) ** 2, 1) / 2 / sigma**2)
    mean = grid @ weights
    sd = np.sqrt((grid - mean[:, None]) ** 2 @ weights)
    draws = diagnostics.thin(calibration.quick_draws(), 1024)
    return np.abs(draws.mean(axis=0) - mean) / sd, draws.std(axis=0) / sd


def test_refinement_finds_a_posterior_in_a_corner_and_then_stops(start, event, catchment):
    calibration = start(
        event("storm", catchment(), CORNER, flow=NOISE),
        gauges={"flow": Gauge("flow", errors={"sigma": 1.0})},
        refine_runs=200,
        particles=1024,
    )
    before, _ = shifts(calibration, catchment(), 1.0)
    progress = calibration.refine()
    after, spread = shifts(calibration, catchment(), 1.0)
    assert before.max() > 1
    assert after.max() < 0.25
    np.testing.assert_allclose(spread, 1, atol=0.2)
    assert progress.index[-1] == 16 + len(calibration.points) < 60
    assert progress["log likelihood's error"].iloc[1] > 1
    assert progress["best NSE"].iloc[-1] > 0.99 > progress["best NSE"].iloc[0]


def test_events_and_gauges_are_refined_together_each_with_its_own_rain(start, event, catchment):
    truth, rains = {"gain": 1.0, "lag": 7.5}, {"May": 0.85, "June": 1.15}
    rng, prior = np.random.default_rng(1), stats.uniform(0.8, 0.4)
    calibration = start(
        event(
            "May", catchment(), truth | {"rain": rains["May"]}, flow=NOISE, depth=NOISE[::-1] / 50
        ),
        event("June", catchment(12, 24), truth | {"rain": rains["June"]}, flow=rng.normal(size=24)),
        extra=[Parameter(f"rain[{e}]", 0.8, 1.2, prior, event=e, argument="rain") for e in rains],
        refine_runs=16,
    )
    progress = calibration.refine()
    draws = diagnostics.as_dataset(calibration.quick_draws())
    assert {len(e.x_) for e in calibration.emulators.values()} == {progress.index[-1]}
    assert float(draws["lag"].mean()) == pytest.approx(7.5, abs=0.1)
    assert float((draws["rain[June]"] / draws["rain[May]"]).mean()) == pytest.approx(
        1.353, abs=0.03
    )
    assert float(draws["sigma[flow]"].mean()) == pytest.approx(1, rel=0.25)
    assert float(draws["sigma[depth]"].mean()) == pytest.approx(0.02, rel=0.25)


def test_runs_that_fail_at_the_posterior_are_left_out(start, event, catchment, capsys):
    storm = event("storm", catchment(fails_above=1.2), {"gain": 1.2, "lag": 5}, flow=NOISE)
    calibration = start(storm, refine_runs=16)
    design = len(calibration.series["storm, flow"].x)
    capsys.readouterr()
    calibration.refine()
    good = (calibration.points["gain"] <= 1.2).sum()
    assert 0 < good < len(calibration.points)
    assert len(calibration.emulators["storm, flow"].x_) == design + good
    assert "the pipe burst" in capsys.readouterr().out


def test_refinement_gives_up_where_every_run_fails(start, event, catchment, capsys):
    storm = event("storm", catchment(fails_above=1.2), {"gain": 1.45, "lag": 5}, flow=NOISE)
    calibration = start(storm, refine_runs=100)
    calibration.refine()
    assert len(calibration.points) == 8
    assert "Raise 'refine_runs'" in capsys.readouterr().out


def test_without_a_budget_nothing_runs(start, event, catchment):
    calibration = start(event("storm", catchment(), CORNER, flow=NOISE), refine_runs=0)
    assert calibration.refine().empty
    assert calibration.points.empty


@pytest.mark.parametrize("budget", [1, 9, 12, 33, 150, 2000])
def test_rounds_spend_the_budget_and_none_is_too_small_to_judge(budget):
    sizes = batch_sizes(budget)
    assert sum(sizes) == budget
    assert min(sizes) >= min(budget, 4)
    assert len(sizes) <= 15
