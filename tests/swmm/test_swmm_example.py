"""The synthetic catchment."""

import numpy as np
import pytest

from uqlib.files import fingerprint
from uqlib.swmm.example import OUTLET, RANGES, TRUTH, example_model, true_model
from uqlib.swmm.scales import Scale, current_values
from uqlib.swmm.simulator import SwmmSimulator

SCALES = [Scale(name) for name in RANGES]


@pytest.fixture(scope="module")
def simulator():
    return SwmmSimulator(example_model(), SCALES, [OUTLET])


@pytest.fixture(scope="module")
def at_truth(simulator):
    return simulator(TRUTH)


def test_it_has_the_papers_size_and_averages(at_truth):
    model = example_model()
    assert (len(model.names("subcatchment")), len(model.names("link"))) == (100, 500)
    areas = current_values(model, Scale("area", section="SUBCATCHMENTS", field=3))
    assert areas.sum() == pytest.approx(160, 1e-3)
    means = [current_values(model, scale).mean() for scale in SCALES]
    assert means == pytest.approx([36, 35.7, 11.4, 2, 0.12, 2, 19.04, 0.012], 1e-3)
    assert len(at_truth["outlet"]) == 601
    assert at_truth["~rain"].sum() / 30 == pytest.approx(35, 1e-3)
    assert (len(model.geometry().polygons), len(model.geometry().links)) == (100, 500)


def test_its_text_never_changes():
    """Stored runs are keyed by it."""
    models = example_model(), true_model()
    assert fingerprint([model.text for model in models]) == "ee62f109dafdf8df5111"


@pytest.mark.slow
def test_every_factor_acts(simulator, at_truth):
    for name, (_, high) in RANGES.items():
        assert (simulator(TRUTH | {name: high})["outlet"] - at_truth["outlet"]).abs().max() > 10


@pytest.mark.slow
def test_it_is_smooth(simulator, at_truth):
    down, up = (simulator({n: v + step for n, v in TRUTH.items()}) for step in (-0.002, 0.002))
    assert (down["outlet"] + up["outlet"] - 2 * at_truth["outlet"]).abs().max() < 0.1


def test_the_wettest_corner_neither_floods_nor_loses_water(simulator):
    run = simulator.run(dict(zip(RANGES, (1.1, 1.5, 1.5, 0.5, 0.5, 0.5, 1.5, 1.5), strict=True)))
    assert run.flooding.values.max() == 0
    assert abs(run.continuity["routing"]) < 0.5


def test_the_truth_differs_in_structure(at_truth):
    truth = SwmmSimulator(true_model(), SCALES, [OUTLET])(TRUTH)["outlet"]
    misfit = truth - at_truth["outlet"]
    assert 0.05 < np.sqrt((misfit**2).mean()) / truth.mean() < 0.1
    assert misfit.autocorr(5) > 0.7
