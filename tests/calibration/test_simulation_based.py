"""The benchmark's simulation-based calibration, with fewer data sets."""

import runpy
from functools import partial
from pathlib import Path

import pytest


@pytest.fixture(scope="module")
def sbc():
    folder = Path(__file__).parents[2] / "benchmarks"
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(folder)
        return runpy.run_path(str(folder / "sbc.py"))


@pytest.mark.parametrize("model", range(4))
@pytest.mark.slow
def test_the_truth_has_uniform_ranks(sbc, model):
    sample = partial(sbc["SAMPLERS"]["Metropolis"], iterations=300)
    repeats = 15 if model == 3 else 40  # storm effects are not compiled
    assert sbc["smallest_p"](sample, list(sbc["MODELS"].values())[model], repeats) > sbc["LEVEL"]


@pytest.mark.slow
def test_a_wrong_likelihood_is_rejected(sbc):
    assert sbc["control"](40) < sbc["LEVEL"]
