"""Storm effects through the notebooks, for a simulator without rain and a faulty meter."""

import numpy as np
import pytest

import uqlib

GAINS = {"trial": 1.0, "second": 1.08, "third": 0.93, "faulty": 1 / 3, "unseen": 1.05}


@pytest.mark.slow
def test_a_faulty_trial_is_named_and_the_unseen_one_predicted(project, tmp_path):
    more = ""
    for seed, (name, gain) in enumerate(list(GAINS.items())[1:], 1):
        values = gain * 12 * np.exp(-0.2 * np.arange(20))
        values += np.random.default_rng(seed).normal(0, 0.1, 20)
        project.write(f"{name}.csv", "t,y\n" + "".join(f"{t},{y}\n" for t, y in enumerate(values)))
        use = "validation" if name == "unseen" else "calibration"
        more += f'[[events]]\nname = "{name}"\nuse = "{use}"\nmeasured.output = "{name}.csv"\n'
    more += '[[events]]\nname = "design"\nuse = "prediction"\n'
    more += "[settings]\nwalkers = 16\n"  # too few, and so raised
    study = project.decay_study(more=more)
    summary = uqlib.run_study(study, tmp_path / "out", quick=True, runs=16, detail=0)

    named = [one["event"] for one in summary["warnings"] if one["code"] == "event_suspect"]
    assert named == ["faulty"]
    calibrated = {row["parameter"]: row["after"] for row in summary["calibrated"]}
    assert calibrated == pytest.approx({"k": 0.2, "y0": 12}, rel=0.04)
    left_out = {row["event"]: row["nse"] for row in summary["cross_validation"]}
    assert list(left_out) == list(GAINS)[:4]
    assert left_out.pop("faulty") < 0 and min(left_out.values()) > 0.85
    unseen = summary["scores"][-1]
    assert unseen["nse"] > 0.95 and unseen["coverage_90_wet"] == 1
    (peak,) = summary["predictions"]  # it spans the sound trials, as the parameters alone do not
    assert peak["q05"] < 12 * 0.8 and peak["q95"] > 12 * 1.25
