"""One small study through all eight notebooks, with design storms and options."""

import json
import re
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import uqlib
from uqlib.decisions import doubts, places
from uqlib.decisions.cases import run_cases
from uqlib.study.builtin import load_study
from uqlib.study.calibrating import event_points, load_fit
from uqlib.study.definition.options import simulators_of
from uqlib.study.notebooks import NOTEBOOKS
from uqlib.study.provenance import all_current
from uqlib.study.results import read_notes
from uqlib.study.stage import Stage
from uqlib.swmm.model import Model
from uqlib.swmm.scales import Scale
from uqlib.swmm.simulator import Gauge, SwmmSimulator

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("decisions")]

FAULTS = Path(__file__).parents[1] / "fixtures" / "faults"
MAP = "[COORDINATES]\nJ1 500000.125 4000400\nJ2 500000 4000200\nOut 500000 4000000\n"
DRAWS = 8
# The range is so narrow that every draw is all but the model as given, whose flooding is known.
CALIBRATION = f"""model = "net.inp"
parameters.width = [0.99, 1.01]

[settings]
error_model = "storms"
runs = 16
refine_runs = 0
particles = 128
chains = 2
iterations = 300
walkers = 10
emcee_iterations = 50
draws = {DRAWS}

[[gauges]]
name = "outlet"
link = "C2"

[[events]]
name = "June"
measured.outlet = {{ file = "flow.csv", unit = "l/s" }}
"""
DECISIONS = """
[[events]]
name = "hourly"
use = "prediction"
model = "floods_hourly_report.inp"
storm_effects = false

[[events]]
name = "ponded"
use = "prediction"
model = "floods_ponded.inp"
storm_effects = false

[[events]]
name = "afterwards"
use = "prediction"
like = "hourly"
score_from = 2020-06-01T01:00:00
storm_effects = false

[[events]]
name = "=twice"
use = "prediction"
like = "hourly"
rain_factor = 2
storm_effects = false

[[events]]
name = "as it may fall"
use = "prediction"
like = "=twice"

[[options]]
name = "nothing"
edits = []

[[options]]
name = "upper pipe"
edits = [{ link = "C1", diameter = 0.6 }]

[[options]]
name = "overflow"
edits = [
  { section = "OUTFALLS", add = "Brook 11 FREE" },
  { section = "CONDUITS", add = "Relief J1 Brook 20 0.013 1 0" },
  { section = "XSECTIONS", add = "Relief CIRCULAR 0.8 0 0 0" },
]

[[criteria]]
name = "J1 stays dry"
max_flood_volume = 0
at = "j1"

[[criteria]]
name = "little in the brook"
max_spill_volume = 10
at = "Brook"
events = "=twice"
"""


@pytest.fixture(scope="module")
def done(tmp_path_factory, make_project):
    project = make_project(tmp_path_factory.mktemp("decisions") / "town")
    for name in ("floods_hourly_report.inp", "floods_ponded.inp"):
        project.write(name, (FAULTS / name).read_text(encoding="ascii") + MAP)
    project.measure(width=1.0)
    project.path = project.study(text=CALIBRATION + DECISIONS)
    project.out = project.folder.parent / "out"
    project.summary = uqlib.run_study(project.path, project.out)
    return project


def table(done, name, *index):
    return pd.read_csv(done.out / "decisions" / f"{name}.csv").set_index(
        ["event", "option", *index]
    )


def copy_of(done, tmp_path, decisions):
    """The finished study in another place, with other design storms and options."""
    folder, out = (shutil.copytree(one, tmp_path / one.name) for one in (done.folder, done.out))
    (folder / "study.toml").write_text(CALIBRATION + decisions, encoding="utf-8")
    return {"study": folder / "study.toml", "out": out}


def run_again(event, **place):
    """The stage, and an event's draws and cases, as the notebook gets them."""
    stage = Stage.open("08_decisions", place)
    study = stage.study
    fit = load_fit(study, stage.series(), stage.load("06_bayes_discrepancy"), stage.settings.seed)
    points = event_points(study, fit, event, DRAWS)
    simulators = simulators_of(study, study.events[event])
    cases = run_cases(event, simulators, study.arguments(event, points), stage.run.requests)
    return stage, points, cases


@pytest.mark.parametrize(("event", "volume"), [("hourly", 54), ("ponded", 53), ("afterwards", 0)])
def test_flooding_is_the_engines_own_and_that_of_a_warm_up_does_not_count(done, event, volume):
    nodes = table(done, "nodes", "node").sort_index().loc[event, "as is"]
    assert nodes["flood_volume_q50"].sum() == pytest.approx(volume, abs=0.7)
    assert nodes.loc["J1", "p_flood"] == nodes.loc["J1", "p_surcharge"] == (volume > 0)
    rows = {row["quantity"]: row for row in done.summary["predictions"] if row["event"] == event}
    assert rows["flooding [m³]"]["q50"] == pytest.approx(volume, abs=0.7)
    outfall = table(done, "outfalls", "outfall").loc[event, "as is", "Out"]
    assert rows["volume [m³]"]["q50"] == pytest.approx(outfall["spill_volume_q50"], 0.005)
    assert rows["peak flow [l/s]"]["q50"] == pytest.approx(outfall["peak_flow_q50"], 0.005)


def test_an_option_that_changes_nothing_differs_by_exactly_nothing(done):
    for name in ("nodes", "links", "outfalls", "options", "criteria"):
        changes = table(done, name).xs("nothing", level="option").filter(like="_change_")
        assert changes.size and (changes.fillna(0) == 0).all().all()
    assert "nothing" not in table(done, "worse").index.get_level_values("option")


def test_an_option_that_passes_the_flood_on_is_named_with_the_place(done):
    options = {(row["event"], row["option"]): row for row in done.summary["decisions"]["options"]}
    as_is, pipe = options["hourly", "as is"], options["hourly", "upper pipe"]
    assert (as_is["p_met"], pipe["p_met"]) == (0, 1) and pipe["p_met_low"] < 0.8
    assert pipe["p_less_flooding"] == 1 and "higher surcharge at J2" in pipe["sentence"]
    assert "more flooding at J2" in options["=twice", "upper pipe"]["sentence"]
    worse = table(done, "worse", "place").loc["'=twice", "upper pipe", "J2"]
    at_j2 = table(done, "nodes", "node")["flood_volume_q50"].xs(("'=twice", "J2"), level=[0, 2])
    assert worse["change_q50"] == pytest.approx(at_j2["upper pipe"] - at_j2["as is"], 0.02)


def test_an_outfall_on_one_side_only_is_compared_and_judged(done):
    outfalls = table(done, "outfalls", "outfall")
    brook = outfalls.loc["hourly", "overflow", "Brook"]
    assert brook["spill_volume_change_q50"] == brook["spill_volume_q50"] > 50
    assert ("hourly", "as is", "Brook") not in outfalls.index
    met = table(done, "options")["p_met"].xs("overflow", level="option")
    assert met["hourly"] == 1 and met["'=twice"] == 0  # a spreadsheet must not run that name


def test_the_tables_have_coordinates_and_the_summary_has_the_answer(done):
    assert table(done, "nodes", "node").loc[("hourly", "as is", "J1"), "x"] == 500000.125
    link = table(done, "links", "link").loc["hourly", "as is", "C2"]
    assert link["wkt"] == "LINESTRING (500000 4000200, 500000 4000000)" and link["y"] == 4000100
    manning = 1000 / 0.013 * np.pi * 0.2**2 * 0.1 ** (2 / 3) * (1 / 200) ** 0.5
    assert link["capacity_q50"] == pytest.approx(manning, 0.005) and link["p_over_capacity"] == 1
    answer = done.summary["decisions"]
    assert re.match(
        r"In 'hourly' the network floods .* 5\d.* Only J1 floods\.", answer["storms"][0]["sentence"]
    )
    assert "no node floods" in answer["storms"][2]["sentence"]
    assert (
        answer["places"][0]["node"] == "J1"
        and "only the doubt" in answer["storms"][0]["draws_hold"]
    )


def test_a_storm_effect_multiplies_the_rain_on_top_of_its_factor(done):
    event = "as it may fall"
    stage, points, cases = run_again(event, study=done.path, out=done.out)
    draw = points.iloc[0]
    factor = draw[stage.study.factors[event]]
    by_hand = SwmmSimulator(
        Model.read(FAULTS / "floods_hourly_report.inp"),
        [Scale("width"), Scale("rain")],
        [Gauge("outlet", link="C2")],
    )
    run = by_hand.with_statistics().run({"width": draw["width"], "rain": 2 * factor})
    volumes = cases["nothing"].values("node", "flood_volume")
    np.testing.assert_allclose(volumes.iloc[0], run.statistics["node", "flood_volume"].values, 0.01)

    *_, given, drawn = done.summary["decisions"]["storms"]
    spreads = [row["flood_volume_q95"] - row["flood_volume_q05"] for row in (given, drawn)]
    assert spreads[1] > 10 * spreads[0] and factor != 1
    assert "a factor on the rain" in drawn["draws_hold"] and "leaves out" in given["draws_hold"]


def test_no_run_is_made_twice(done):
    notes = all_current(load_study(done.path), done.out)
    assert notes["08_decisions"]["new_runs"] == 5 * 2 * DRAWS  # the options that change something


def test_the_client_is_told_of_a_storm_beyond_those_fitted(done):
    notice, _ = [one for one in done.summary["warnings"] if one["code"] == "storm_beyond_fitted"]
    assert notice["event"] == "=twice" and notice["audience"] == "client"
    assert "36.7 mm in one storm, against at most 18.3" in notice["message"]


def test_the_client_is_told_of_a_peak_below_a_smaller_storms_and_of_a_poor_gauge(done):
    assert "peak_below_measured" not in json.dumps(done.summary["warnings"])
    stage, _, cases = run_again("=twice", study=done.path, out=done.out)
    higher = {name: s.with_observed(3 * s.observed) for name, s in stage.series().items()}
    sizes = doubts.storm_sizes({k: e.storms() for k, e in stage.study.events.items()}, "mm")
    _, notice = doubts.of_the_storms({"=twice": cases}, higher, sizes)
    assert notice.events == ("=twice",) and "smaller storm 'June'" in notice.message
    assert "nearby_gauge" not in json.dumps(done.summary["warnings"])
    assert done.summary["decisions"]["places"][0]["nearest_gauge"] == "outlet"


def test_another_file_is_compared_by_name(done, tmp_path):
    option = '[[options]]\nname = "renamed"\nmodel = "renamed.inp"\n'
    place = copy_of(done, tmp_path, DECISIONS.partition("[[options]]")[0] + option)
    text = (done.folder / "floods_hourly_report.inp").read_text(encoding="ascii")
    text = text.replace("J1", "j1").replace("J2 11 3", "J2 11 0.2").replace("J2", "K2")
    (tmp_path / "town" / "renamed.inp").write_text(text, encoding="ascii")
    *_, cases = run_again("hourly", **place)
    as_is, renamed = cases.values()
    nodes = places.nodes({"hourly": cases})
    after = nodes[nodes["option"] == "renamed"].set_index("node")
    pairs = (
        renamed.values("node", "flood_volume")["j1"] - as_is.values("node", "flood_volume")["J1"]
    )
    assert after.loc["j1", "flood_volume_change_q50"] == pytest.approx(pairs.median())
    assert np.isnan(after.loc["K2", "freeboard_change_q50"])
    assert after.loc["K2", "depth_raised_by"] == pytest.approx(0.2)


@pytest.mark.parametrize(
    ("old", "new", "current"),
    [
        ("diameter = 0.6", "diameter = 0.7", 7),
        ("max_spill_volume = 10", "max_spill_volume = 20", 7),
        ("2\nstorm_effects = false", "2", 6),
        ("rain_factor = 2", "rain_factor = 3", 0),
    ],
)
def test_a_change_outdates_only_the_notebooks_that_read_it(done, tmp_path, old, new, current):
    place = copy_of(done, tmp_path, DECISIONS.replace(old, new))
    assert len(all_current(load_study(place["study"]), place["out"])) == current


def test_without_design_storms_no_stale_table_is_left(done, tmp_path):
    place = copy_of(done, tmp_path, "")
    out = place["out"]
    (out / "decisions" / "my map.qgz").write_bytes(b"")
    summary = uqlib.run_study(**place, through=0)
    assert summary["decisions"] is None and "model_outdated" in json.dumps(summary["warnings"])
    kept = {path.name for path in (out / "earlier" / "decisions-1").iterdir()}
    assert kept >= {"nodes.csv", "my map.qgz"}
    assert not [*out.glob("decisions"), *out.glob("08*"), *out.glob("*/08*")]


def test_a_study_that_has_no_use_for_the_notebook_says_why(project):
    why_not = NOTEBOOKS["08_decisions"].why_not
    design = '\n[[events]]\nname = "design"\nuse = "prediction"\n'
    assert not why_not(load_study(project.study(more=design)))
    assert "no design storm" in why_not(load_study(project.study()))
    assert "no measurements" in why_not(load_study(project.study({"measured.": "# "}, design)))
    assert "no SWMM network" in why_not(load_study(project.decay_study(more=design)))


def test_a_search_and_a_further_gauge_repeat_no_calibration(done, tmp_path):
    more = """
[[gauges]]
name = "upper"
link = "C1"

[[events]]
name = "design"
use = "prediction"
model = "floods_hourly_report.inp"

[[options]]
name = "tank"
edits = [{ node = "J1", volume = { smallest = [5, 900], probability = 0.7 } }]

[[criteria]]
name = "J1 stays dry"
max_flood_volume = 0
at = "J1"
"""
    place = copy_of(done, tmp_path, more)
    out = place["out"]
    fits = {path: path.stat().st_mtime_ns for path in out.glob("0[2-6]*.nc")}
    calibration = read_notes(out / "06_bayes_discrepancy.nc")["runs"]
    runs = {key: (out / "runs" / f"{key}.npz").read_bytes() for key in calibration}
    summary = uqlib.run_study(**place)
    assert len(fits) == 5 and all(path.stat().st_mtime_ns == time for path, time in fits.items())
    again = [key for key in runs if runs[key] != (out / "runs" / f"{key}.npz").read_bytes()]
    assert len(runs) > 16 and len(again) <= 2  # the model as given and as calibrated
    assert {row["gauge"] for row in summary["predictions"]} >= {"upper"}
    fresh = uqlib.run_study(place["study"], tmp_path / "fresh")
    for part in ("verdict", "calibrated", "predictions", "decisions", "warnings"):
        assert summary[part] == fresh[part]

    curve = pd.read_csv(out / "decisions" / "sizes.csv").set_index("size")
    (size,) = curve.index[curve["chosen"]]
    smaller = curve.index[curve.index < size].max()
    assert curve.loc[smaller, "p_met"] < 0.7 <= curve.loc[size, "p_met"] and size < 1.04 * smaller
    assert summary["decisions"]["options"][1]["p_met"] == curve.loc[size, "p_met"]
    search = "{ smallest = [5, 900], probability = 0.7 }"
    place["study"].write_text(CALIBRATION + more.replace(search, str(smaller)), encoding="utf-8")
    *_, cases = run_again("design", **place)
    is_dry = cases["tank"].values("node", "flood_volume")["J1"] == 0
    assert is_dry.mean() == curve.loc[smaller, "p_met"]
