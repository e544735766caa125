"""What 0.3.0 stored, with a whole record and a searched size, must open in every later release."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import uqlib
from uqlib.study.calibrating import load_fit
from uqlib.study.design import run_design
from uqlib.study.stage import Stage

STORED = Path(__file__).parents[1] / "fixtures" / "stored-0.3.0"


@pytest.fixture
def place(tmp_path):
    folder = shutil.copytree(STORED, tmp_path / "moved")
    return {"study": folder / "study.toml", "out": folder / "results"}


def test_every_results_file_opens_whole(place):
    stored = {path.name[:2]: uqlib.load_results(path) for path in place["out"].glob("*.nc")}
    summary = json.loads((place["out"] / "summary.json").read_text(encoding="utf-8"))
    assert len(stored) == 8 and summary["uqlib"] == "0.3.0"
    assert [score["event"] for score in summary["scores"]] == ["first", "second", "third"]
    for score in summary["scores"]:
        name = f"{score['event']}, meter"
        series, emulator = stored["01"]["series"][name], stored["03"]["emulators"][name]
        assert np.abs(emulator.predict(series.x) - series.y).max() < 0.1 * series.y.max()
        misfit = stored["07"]["predictions"][name]["calibrated"].values - series.observed
        assert score["nse"] == pytest.approx(1 - np.nanmean(misfit**2) / np.nanvar(series.observed))
    means = stored["06"]["posterior"].mean().to_pandas()
    np.testing.assert_allclose(means, stored["06"]["table"]["mean"][means.index])
    for table, column in (("sizes", "p_met"), ("spills", "volume_q95")):
        written = pd.read_csv(place["out"] / "decisions" / f"{table}.csv")
        assert written[column].max() > 0
        np.testing.assert_allclose(stored["08"][table][column], written[column], rtol=1e-5)


@pytest.mark.usefixtures("stored_toolkit")
def test_its_fit_and_runs_are_still_used(place):
    stage = Stage.open("01_data", place)
    data, stored = (uqlib.load_results(next(place["out"].glob(f"{n}*.nc"))) for n in ("01", "06"))
    fit = load_fit(stage.study, data["series"], stored, 0)
    assert fit.candidates["imperviousness"].iloc[0] == pytest.approx(0.8, abs=0.05)  # the truth
    series, _ = run_design(stage.study, stage.settings, stage.run.events, stage.notify)
    assert stage.run.new == 0
    np.testing.assert_array_equal(series["third, meter"].y, data["series"]["third, meter"].y)
