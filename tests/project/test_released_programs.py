"""Programs written against a release must run against every later one. They are never edited."""

import importlib
import shutil
from pathlib import Path

import pytest

import uqlib

FIXTURES = Path(__file__).parents[1] / "fixtures"
PROGRAMS = FIXTURES / "programs-0.1.0"
PAGES = sorted(FIXTURES.glob("programs-*/manual/*.md"))  # a later one only if its examples differ
MORE_EVENTS = """
[[events]]
name = "again"
use = "validation"
measured.outlet = { file = "flow.csv", unit = "l/s" }

[[events]]
name = "design"
use = "prediction"
"""


@pytest.mark.parametrize("page", PAGES, ids=lambda page: f"{page.parts[-3]} {page.name}")
def test_the_examples_of_the_released_manual_run(page, run_examples):
    assert run_examples(page)


def test_the_modules_that_the_released_manual_names_are_there():
    assert importlib.import_module("uqlib.calibration.priors").bounded_normal(0, 6).mean() == 3
    assert "npz" in importlib.import_module("uqlib.study.runs.store").__doc__


def test_the_released_notebooks_calibrate_a_study(tmp_path):
    for name in ("net.inp", "flow.csv"):
        shutil.copy(FIXTURES / "stored-0.1.0" / name, tmp_path)
    text = (FIXTURES / "stored-0.1.0" / "study.toml").read_text(encoding="utf-8")
    text = text.replace("[settings]", '[settings]\nerror_model = "storms"')  # as `init` now writes
    (tmp_path / "study.toml").write_text(text + MORE_EVENTS, encoding="utf-8")
    summary = uqlib.run_study(
        tmp_path / "study.toml", tmp_path / "out", notebooks=PROGRAMS / "notebooks", draws=4
    )
    assert [row["nse"] > 0.98 for row in summary["scores"]] == [True, True]
    assert summary["calibrated"][0]["after"] == pytest.approx(0.8, abs=0.03)
    assert {row["event"] for row in summary["predictions"]} == {"design"}
    assert "old_notebook" in {notice["code"] for notice in summary["warnings"]}
    assert summary["settings"]["error_model"] == "process"


def test_the_notebooks_of_0_2_0_reach_a_decision(tmp_path):
    for name in ("net.inp", "flow.csv", "july.inp", "july.csv", "study.toml"):
        shutil.copy(FIXTURES / "stored-0.2.0" / name, tmp_path)
    notebooks = FIXTURES / "programs-0.2.0" / "notebooks"
    summary = uqlib.run_study(tmp_path / "study.toml", tmp_path / "out", notebooks=notebooks)
    assert [row["nse"] > 0.9 for row in summary["scores"]] == [True, True]
    assert [row["option"] for row in summary["decisions"]["options"]] == ["as is", "narrow pipe"]
