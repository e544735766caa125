"""One study of a modeller's own, through the real command line and all eight notebooks."""

import json
import re
import shutil
from pathlib import Path

import nbformat
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import uqlib
from uqlib.study.builtin import load_study
from uqlib.study.calibrating import load_fit, parts
from uqlib.study.notebooks import NOTEBOOKS
from uqlib.study.provenance import basis
from uqlib.study.results import read_notes, write_results
from uqlib.study.stage import Stage
from uqlib.swmm.simulator import Gauge

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("own model")]

TRUTH = {"imperviousness": 0.7, "conduit_roughness": 1.2}
ODD = "=1+1 <b>$x$ März"
STUDY = f"""format = 1
model = "net.inp"

[parameters]
imperviousness = {{ range = [0.5, 1.1] }}
conduit_roughness = {{ range = [0.7, 1.5], prior = "uniform" }}
rain = {{ range = [0.95, 1.05] }}

[[gauges]]
name = "outlet"
link = "C2"

[[gauges]]
name = "level"
link = "C1"
quantity = "depth"

[[events]]
name = "June"
measured.outlet = {{ file = "flow.csv", unit = "l/s" }}
measured.level = {{ file = "level.csv", unit = "m" }}

[[events]]
name = "July"
model = "july.inp"
score_from = 2020-06-01T00:15:00
measured.outlet = {{ file = "july.csv", unit = "l/s" }}

[[events]]
name = "{ODD}"
use = "validation"
model = "unseen.inp"
measured.outlet = {{ file = "unseen.csv", unit = "l/s" }}

[[events]]
name = "design"
use = "prediction"
model = "design.inp"

[limits]
peak_time_error = 10

[settings]
runs = 16
detail = 1
"""


@pytest.fixture(scope="module")
def done(tmp_path_factory, make_project, command):
    project = make_project(tmp_path_factory.mktemp("own") / "Entwässerung {2020}")
    for name, peak in (("july", 35), ("unseen", 45), ("design", 600)):
        project.write(f"{name}.inp", project.model_text.replace("0:20 60", f"0:20 {peak}"))
    project.measure(**TRUTH)
    project.measure(
        "level.csv", gauge=Gauge("h", link="C1", quantity="depth"), noise=0.003, **TRUTH
    )
    project.measure("july.csv", "july.inp", **TRUTH)
    project.measure("unseen.csv", "unseen.inp", **TRUTH)
    project.path, project.out = project.study(text=STUDY), project.folder.parent / "out {1}"
    project.before = project.snapshot()
    project.arguments = "run", project.path, "--out", project.out, "--quick"
    command(*project.arguments, cwd=project.folder.parent)
    project.summary = json.loads((project.out / "summary.json").read_text(encoding="utf-8"))
    return project


def test_the_truth_is_found_and_the_users_folder_is_untouched(done):
    found = {row["parameter"]: row["after"] for row in done.summary["calibrated"]}
    assert set(found) == {*TRUTH, "rain[June]", "rain[July]"}
    assert {name: found[name] for name in TRUTH} == pytest.approx(TRUTH, rel=0.07)
    assert len(done.summary["scores"]) == 4
    for row in done.summary["scores"]:
        assert row["nse"] > max(row["nse_before"], 0.98)
        assert row["coverage_90"] > 0.7
    assert done.snapshot() == done.before


def test_scores_are_those_of_the_exported_model_run_where_it_lies(done, plain_run):
    flow = plain_run(done.out / "calibrated" / "net.inp")
    observed = pd.read_csv(done.folder / "flow.csv")["value"].to_numpy()
    nse = 1 - np.mean((flow - observed) ** 2) / observed.var()
    assert done.summary["scores"][0]["nse"] == pytest.approx(nse, abs=1e-9)


def test_a_design_storm_is_predicted_near_its_calibrated_run(done, plain_run, tmp_path):
    flow = plain_run(done.out / "calibrated" / "design.inp")
    finer = shutil.copytree(done.out / "calibrated", tmp_path / "finer") / "design.inp"
    text = re.sub(r"REPORT_STEP\s+\S+", "REPORT_STEP 00:00:30", finer.read_text(encoding="utf-8"))
    finer.write_text(text, encoding="utf-8")  # the table's peak is that of any routing step
    peak = plain_run(finer).max()
    rows = {(row["gauge"], row["quantity"]): row for row in done.summary["predictions"]}
    for quantity, own in (("peak flow [l/s]", peak), ("volume [m³]", flow.sum() * 0.3)):
        # The median is of twelve draws, whose pipes' capacities have a standard deviation of 7%.
        assert rows["outlet", quantity]["q50"] == pytest.approx(own, rel=0.1)
    assert rows["all nodes", "flooding [m³]"]["q05"] > 0
    beyond = [w["message"] for w in done.summary["warnings"] if w["code"] == "beyond_calibration"]
    assert beyond and all(message.startswith("design") for message in beyond)


def test_bands_are_never_negative_when_nothing_else_is(done):
    stored = uqlib.load_results(done.out / "07_predictions.nc")["predictions"]
    level = uqlib.load_results(done.out / "01_data.nc")["series"]["June, level"]
    assert (stored["June, level"]["lower"].min() >= 0) == (level.observed.min() >= 0)


def test_the_report_is_one_offline_file_in_which_text_stays_text(done):
    page = (done.out / "report.html").read_text(encoding="utf-8")
    assert "&lt;b&gt;$x$ März" in page and "<b>" not in page and "<script" not in page
    assert all(
        link.startswith(("data:", "#")) for link in re.findall(r'(?:src|href)="(.*?)"', page)
    )
    headings = re.findall(r"Verdict|(?<=>)[\w .,]+(?=</h2>)", page)
    assert headings[0] == "Verdict" and headings[-1] == "Appendix B. For the modeller"
    assert {"Flooding and options", "Scorecard", "Appendix A. Hydrographs"} < set(headings)
    assert set(re.findall(r'href="#(.*?)"', page)) <= set(re.findall(r' id="(.*?)"', page))


def test_a_repeat_runs_nothing(done, cli):
    assert cli(*done.arguments)[1].count("up to date") == 8
    runs = json.loads((done.out / "summary.json").read_text(encoding="utf-8"))["engine_runs"]
    assert runs == {"new": 0, "reused": done.summary["engine_runs"]["new"], "failed": 0}


@pytest.mark.parametrize(
    ("file", "old", "new", "outdated"),
    [
        ("study.toml", "format = 1", "format = 1  # a comment", ""),
        ("study.toml", ', prior = "uniform"', "", "05 06 07 08"),
        ("study.toml", "peak_time_error = 10", "nse = 0.9", "07 08"),
        ("study.toml", "runs = 16", "runs = 16\nmethod = 'lar'", "03"),
        ("study.toml", "[0.5, 1.1]", "[0.5, 1.2]", "01 02 03 04 05 06 07 08"),
        ("unseen.csv", "value", "flow", "01 07 08"),
        ("july.inp", "0:20 35", "0:20 36", "01 02 03 04 05 06 07 08"),
        ("july.inp", "[OPTIONS]", "; a remark\n[OPTIONS]", "01 07 08"),
    ],
)
def test_a_change_outdates_only_the_notebooks_that_read_it(
    done, tmp_path, file, old, new, outdated
):
    folder = shutil.copytree(done.folder, tmp_path / "moved")
    text = (folder / file).read_text(encoding="utf-8")
    (folder / file).write_text(text.replace(old, new), encoding="utf-8")
    notes = {name: read_notes(done.out / f"{name}.nc") for name in NOTEBOOKS}
    study = load_study(folder / "study.toml")
    stale = [name[:2] for name in NOTEBOOKS if basis(name, study, notes) != notes[name]["basis"]]
    assert stale == outdated.split()
    if outdated.startswith(("01", "03", "05")):
        with pytest.raises(uqlib.InputError, match="out of date"):
            Stage("07_predictions", {"study": folder / "study.toml", "out": done.out})


def test_validation_measurements_never_reach_the_fit(done, tmp_path, command):
    folder, out = (shutil.copytree(f, tmp_path / f.name) for f in (done.folder, done.out))
    table = pd.read_csv(folder / "unseen.csv")
    table.assign(value=table["value"] * 3).to_csv(folder / "unseen.csv", index=False)
    said = command("run", folder / "study.toml", "--out", out, "--quick", cwd=tmp_path)
    assert re.findall(r"(\d\d)_\w+: running", said) == ["01", "07", "08"]
    summary = json.loads((out / "summary.json").read_text(encoding="utf-8"))
    assert summary["engine_runs"]["new"] == 0
    assert summary["calibrated"] == done.summary["calibrated"]
    assert "validation_worse" in [warning["code"] for warning in summary["warnings"]]
    assert "misses the limits" in summary["verdict"]


def test_a_saved_calibration_is_the_one_that_was_sampled(done, tmp_path):
    stage = Stage("07_predictions", {"study": done.path, "out": done.out})
    fit = load_fit(stage.study, stage.series(), stage.load("05_bayes_independent"), 0)
    calibration = fit.calibration
    series = calibration.series["June, outlet"]
    kept = np.where(np.arange(len(series.time)) % 2, series.observed, np.nan)
    calibration.series[series.name] = series.with_observed(kept)
    write_results(tmp_path / "saved.nc", parts(fit), {"digests": {}, "files": {}})
    stored = uqlib.load_results(tmp_path / "saved.nc")
    loaded = load_fit(stage.study, stage.series(), stored, 0).posterior
    posterior = calibration.posterior()
    theta = posterior.sample_prior(20, 0)
    np.testing.assert_allclose(loaded.log_likelihood(theta), posterior.log_likelihood(theta), 1e-6)
    np.testing.assert_allclose(loaded.log_prior(theta), posterior.log_prior(theta))


def test_the_manuals_own_error_model_goes_from_notebook_06_to_the_report(
    done, tmp_path, cli, monkeypatch
):
    manual = (Path(__file__).parents[2] / "docs" / "python.md").read_text(encoding="utf-8")
    added = re.findall(
        r'^(?:class StudentErrors|models\["student"\]).*?(?=```)', manual, re.S | re.M
    )
    brief = "settings.iterations, settings.emcee_iterations, settings.refine_runs = 200, 20, 0"
    brief += "\ncalibration.particles = 128"
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    out, mine = shutil.copytree(done.out, tmp_path / "out"), tmp_path / "mine"
    assert cli("notebooks", done.path, "--out", mine)[0] == 0
    notebook = nbformat.read(mine / "06_bayes_discrepancy.ipynb", 4)
    (cell,) = [cell for cell in notebook.cells if "models = {" in cell.source]
    cell.source = "\n".join([cell.source, *added, brief])
    shutil.rmtree(mine)
    mine.mkdir()
    nbformat.write(notebook, mine / "06_bayes_discrepancy.ipynb")
    code, said = cli("run", done.path, "--out", out, "--quick", "--notebooks", mine)
    assert code == 0 and re.findall(r"(\d\d)_\w+: running", said) == ["06", "07", "08"], said

    stage = Stage("08_decisions", {"study": done.path, "out": out})
    fit = load_fit(stage.study, stage.series(), stage.load("06_bayes_discrepancy"), 0)
    series = fit.calibration.series["June, outlet"]
    runs = fit.posterior.simulate(fit.theta(1000), series.name)
    assert stats.kurtosis((fit.in_fitted_storm(series) - runs).ravel()) > 3  # a Gaussian has 0
    assert "student" in stage.load("06_bayes_discrepancy")["ranking"].index
    summary = json.loads((out / "summary.json").read_text(encoding="utf-8"))
    assert summary["settings_by_notebook"]["06_bayes_discrepancy"]["error_model"] == "student"
    assert all(row["coverage_90"] > 0.7 for row in summary["scores"])


def test_results_never_overwrite_a_model_that_is_read(done, tmp_path, cli):
    shutil.copytree(done.out / "calibrated", tmp_path / "calibrated")
    assert cli("init", tmp_path / "calibrated" / "net.inp", "--out", tmp_path / "s.toml")[0] == 0
    code, said = cli("run", tmp_path / "s.toml", "--out", tmp_path)
    assert code == 1 and "would overwrite" in said
