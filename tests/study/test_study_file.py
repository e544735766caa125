import numpy as np
import pandas as pd
import pytest

from uqlib import InputError
from uqlib.study.builtin import load_study
from uqlib.study.design import run_design, screen_survey
from uqlib.study.settings import convert, resolve
from uqlib.study.stage import Stage

WIDTH = "width = { range = [0.5, 1.5] }"
SECOND_EVENT = '\n[[events]]\nname = "1/7"\nmeasured.outlet = { file = "flow.csv", unit = "l/s" }\n'


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("model =", "modle =", "Did you mean 'model'"),
        ("net.inp", "nte.inp", "Did you mean 'net.inp'"),
        ('"net.inp"', '"data\\net.inp"', "single quotes"),
        ('"net.inp"', '"C:\\Users\\net.inp"', "single quotes"),
        ("format = 1", "format = 2", "newer uqlib"),
        ("width =", "widht =", "Did you mean 'width'"),
        (
            "width = { range",
            "width = { rnage",
            "'width': unknown key 'rnage'. Did you mean 'range'",
        ),
        ("[0.5, 1.5]", "[1.5, 0.5]", "low below high"),
        ("[0.5, 1.5]", "[0,5, 1,5]", "low below high"),
        ("[0.5, 1.5]", "[-1, 1.5]", "below 0"),
        ("[0.5, 1.5]", '[0.5, 1.5], prior = "unifrom"', "Did you mean 'uniform'"),
        ("[0.5, 1.5]", "[0.5, 1.5], prior = { mean = 2 }", "must lie in the range"),
        ("[0.5, 1.5]", '[0.5, 1.5], tag = "pavd"', "Did you mean 'paved'"),
        ("[0.5, 1.5]", '[0.5, 1.5], event = "Juni"', "Did you mean 'June'"),
        ("width =", "curve_number =", "selects nothing"),
        ("width = {", 'sigma = { scales = "width",', "rename"),
        ('"C2"', '"C22"', "Did you mean 'C2'"),
        ('link = "C2"', 'link = "C2"\nquantity = "flwo"', "Did you mean 'flow'"),
        ('link = "C2"', 'link = "C2"\nquantity = "depth"', "l/s"),
        ('link = "C2"', 'link = "C2"\nsigma = 0', "above 0"),
        ("[[gauges]]", "[gauges]", "double brackets"),
        ("measured.outlet", "measured.outlte", "Did you mean 'outlet'"),
        ('"l/s"', '"m3/ss"', "Did you mean 'm3/s'"),
        ('"l/s"', '"l/s", colum = 1', "Did you mean 'column'"),
        ('name = "June"', 'name = "June"\nuse = "validation"', "at least one event"),
        ('name = "June"', 'name = "June"\nstart = "1.6.2020"', "such as 2007-10-13T06:00:00"),
        ('name = "June"', 'name = "June"\nend = 2020-06-01T02:00:00Z', "without a zone"),
        ("[[events]]", "[settings]\nrusn = 9\n[[events]]", "Did you mean 'runs'"),
        ("[[events]]", "[settings]\nruns = 1e9\n[[events]]", "from 8 to"),
        (
            'name = "June"',
            'name = "June"\nscore_from = 2020-06-02\nend = 2020-06-01T02:00:00',
            "before end",
        ),
        ("[0.5, 1.5]", "[0, 1.5], log = true", "must start above 0"),
        ("[0.5, 1.5]", "[0.5, 1.5], prior = { factor = 0.5 }", "the factor above 1"),
        ("[0.5, 1.5]", '[0.5, 1.5], drains_to = "outlte"', "Did you mean 'outlet'"),
        ("[0.5, 1.5]", '[0.5, 1.5], names = ["Rof"]', "Did you mean 'Roof'"),
        ('link = "C2"', 'link = "C2"\nreadings = "mean"', "Did you mean 'means'"),
        ('link = "C2"', 'link = "C2"\nstamp = "start"', 'Add readings = "means"'),
        ('link = "C2"', 'link = "C2"\nreadings = "means"\ninterval = 5', "a duration"),
        ('name = "June"', 'name = "June"\nleave_out.outlet = "rags"', "both measured and left"),
        ('name = "June"', 'name = "June"\nleave_out.outlte = "rags"', "Did you mean 'outlet'"),
        ('"flow.csv"', '"."', "is a folder"),
        ("[[events]]", "[limits]\nnash = 0.5\n[[events]]", "unknown key 'nash'"),
    ],
)
def test_a_mistake_is_named_with_its_file_and_fix(project, old, new, message):
    with pytest.raises(InputError) as caught:
        load_study(project.study({old: new}))
    assert message in str(caught.value)
    assert "study.toml" in str(caught.value)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_study_saved_on_windows_reads_the_same(project, encoding):
    text = project.study({"June": "März"}).read_text(encoding="utf-8").replace("\n", "\r\n")
    assert list(load_study(project.write("other.toml", text, encoding)).events) == ["März"]


@pytest.mark.parametrize(
    ("prior", "mean"),
    [
        ('"normal"', 1.0),
        ('"uniform"', 1.0),
        ('"loguniform"', 1 / np.log(3)),
        ("{ mean = 0.8, sd = 0.01 }", 0.8),
        ('{ distribution = "triangular", mode = 0.7 }', 0.9),
        ('{ distribution = "beta", a = 1, b = 3 }', 0.75),
    ],
)
def test_a_prior_spans_its_range(project, prior, mean):
    study = load_study(project.study({WIDTH: f"width = {{ range = [0.5, 1.5], prior = {prior} }}"}))
    assert study.parameters["width"].prior.mean() == pytest.approx(mean)
    assert study.parameters["width"].prior.support() == pytest.approx((0.5, 1.5))


def test_each_fitted_event_has_its_own_rain_and_others_keep_theirs(project):
    other = '\n[[events]]\nname = "design"\nuse = "prediction"\n'
    study = load_study(project.study({WIDTH: "rain = [0.8, 1.2]"}, SECOND_EVENT + other))
    assert list(study.inputs("1/7")) == ["imperviousness", "rain[1-7]"]
    point = pd.DataFrame([{"imperviousness": 0.7, "rain[June]": 0.9, "rain[1-7]": 1.1}])
    rain = {event: study.arguments(event, point)["rain"][0] for event in study.events}
    assert rain == {"June": 0.9, "1/7": 1.1, "design": 1.0}


def test_measurements_are_converted_shifted_and_cut_by_time(project, tmp_path):
    flow = project.measure(noise=0)
    (flow / 1000).shift(freq="1h").rename("Q [m3/s]").to_csv(project.folder / "flow.csv")
    entries = 'clock_offset = "-1h", exclude = [[2020-06-01T00:58:00, 2020-06-01T01:12:00]]'
    window = 'name = "June"\nscore_from = 2020-06-01T00:30:00'
    study = project.study({'unit = "l/s"': entries, 'name = "June"': window})
    stage = Stage("01_data", {"study": study, "out": tmp_path, "runs": 8})
    (series,) = run_design(stage.study, stage.settings, stage.run.events, stage.notify)[0].values()
    expected = flow["2020-06-01 00:30":].copy()
    expected["2020-06-01 01:00":"2020-06-01 01:10"] = np.nan
    assert series.time.equals(expected.index)
    np.testing.assert_allclose(series.observed, expected, rtol=1e-6)


def test_explicit_settings_beat_the_file_which_beats_the_profiles():
    assert resolve({}, {}, {"runs": 512})["runs"] == 512
    assert resolve({"paper": True}, {}, {"runs": 512})["runs"] == 2048
    assert resolve({"paper": True, "quick": True}, {}, {})["runs"] < 128
    assert resolve({}, {}, {})["error_model"] == "storms"
    assert resolve({"paper": True}, {}, {})["error_model"] == "polynomial"
    assert resolve({"paper": True}, {"error_model": "storms"}, {})["error_model"] == "storms"
    assert resolve({"quick": True, "runs": None}, {"runs": 70}, {})["runs"] == 70
    assert resolve({"quick": True, "runs": "80"}, {"runs": 70}, {})["runs"] == 80


def test_text_from_a_command_line_takes_the_kind_of_its_setting():
    assert convert("iterations", "1e6", "") == 10**6
    assert convert("emulator_error", "false", "") is False
    for name, value in (("runs", "12.5"), ("runs", "nan"), ("runs", True), ("quick", "maybe")):
        with pytest.raises(InputError, match=name):
            convert(name, value, "")


@pytest.mark.parametrize(
    ("name", "code_page"),
    [
        ("Bogotá", "cp1252"),
        ("Größe des Überlaufs", "cp1252"),
        ("Июньский ливень", "utf-16"),
    ],
)
def test_a_study_saved_in_a_windows_code_page_keeps_its_names(project, name, code_page):
    text = project.study({"June": name}).read_text(encoding="utf-8")
    assert list(load_study(project.write("other.toml", text, code_page)).events) == [name]


@pytest.mark.parametrize(
    ("changes", "message"), [({'"C2"': '"Č2"'}, "has no link"), ({"l/s": "ł/s"}, "Unknown unit")]
)
def test_a_garbled_place_or_unit_is_refused(project, changes, message):
    project.write("net.inp", project.model_text.replace("C1", "Č2"))
    text = project.study(changes).read_text(encoding="utf-8")
    with pytest.raises(InputError, match=message):
        load_study(project.write("other.toml", text, "cp852"))


@pytest.mark.parametrize(
    ("name", "code_page"), [("六月暴雨", "gbk"), ("Ливень", "cp1251"), ("六月の豪雨", "cp932")]
)
def test_a_name_that_another_code_page_garbles_is_refused_with_the_cure(project, name, code_page):
    project.write("net.inp", project.model_text.replace("C2", name))
    text = project.study({'"C2"': f'"{name}"'}).read_text(encoding="utf-8")
    assert load_study(project.write("other.toml", text, "utf-8")).gauges
    with pytest.raises(InputError, match="save the study file as UTF-8"):
        load_study(project.write("other.toml", text, code_page))


def test_events_that_would_share_their_files_are_refused(project):
    with pytest.raises(InputError, match="too like '1-7'"):
        load_study(project.study({"June": "1-7"}, SECOND_EVENT))


@pytest.mark.parametrize(("unit", "expected"), [("l/s", 2000), ("widgets", 2)])
def test_a_unit_in_the_header_counts_for_any_simulator(project, unit, expected):
    study = project.decay_study(more=f'[[gauges]]\nname = "output"\nunit = "{unit}"\n')
    project.write("measured.csv", "time,Q [m3/s]\n0,2\n1,2\n2,2\n")
    assert load_study(study).events["trial"].measured["output"].read().tolist() == [expected] * 3


def test_a_function_takes_a_folder_along_but_not_the_studys_own(project):
    (project.folder / "data").mkdir()
    project.write("data/gain.txt", "3")
    code = "def decay(k, y0):\n    return k * float(open('data/gain.txt').read())\n"
    study = project.decay_study({"[simulator]": '[simulator]\nfiles = ["data"]'}, code=code)
    assert load_study(study).events["trial"].simulator({"k": 2, "y0": 1})["output"].tolist() == [6]
    with pytest.raises(InputError, match="holds the study itself"):
        load_study(project.decay_study({"[simulator]": '[simulator]\nfiles = ["."]'}))


ON_GAUGE = {'link = "C2"': 'link = "C2"\nmeasured = { file = "flow.csv", unit = "m3/h" }'}


def test_a_gauges_file_serves_every_event_that_says_nothing_else(project):
    more = """
[[events]]
name = "plain"
use = "validation"
[[events]]
name = "fouled"
leave_out.outlet = "rags"
[[events]]
name = "design"
use = "prediction"
[left_out]
"the May storm" = "snow"
"""
    study = load_study(project.study(ON_GAUGE, more))
    units = {name: [m.unit for m in e.measured.values()] for name, e in study.events.items()}
    assert units == {"June": ["l/s"], "plain": ["m3/h"], "fouled": [], "design": []}
    assert [(one.why, one.event) for one in study.left_out] == [("snow", ""), ("rags", "fouled")]


@pytest.mark.parametrize("stamp", ["end", "start"])
def test_noise_free_means_give_the_true_width_only_if_they_are_called_means(project, stamp):
    fine = project.model_text.replace("REPORT_STEP 00:05:00", "REPORT_STEP 00:00:30")
    project.write("fine.inp", fine)
    flow = project.measure(model="fine.inp", noise=0)
    between = ((flow + flow.shift(fill_value=0)) / 2).resample(
        "5min", closed="right", label="right"
    )
    means = between.mean().shift(freq="-5min" if stamp == "start" else "0min")
    means.to_csv(project.folder / "flow.csv")
    widths = pd.DataFrame({"width": [0.6, 0.7, 0.8, 0.9, 0.95, 1.0, 1.05, 1.1, 1.5]})

    def best(keys):
        study = project.study({'link = "C2"': f'link = "C2"\n{keys}'})
        stage = Stage("01_data", {"study": study, "out": project.folder / "results"})
        runs = stage.run("June", widths).matrix("outlet")
        observed = stage.study.events["June"].measured["outlet"].on(runs.columns)
        return widths["width"][((runs - observed) ** 2).mean(axis=1).idxmin()]

    assert best(f'readings = "means"\nstamp = "{stamp}"') == 1.0
    assert abs(best('readings = "snapshots"') - 1) >= 0.2


def test_a_function_is_averaged_as_its_logger_is(project):
    gauge = '[[gauges]]\nname = "output"\nreadings = "means"\ninterval = 2\n'
    line = "def decay(k, y0):\n    return [3.0 * t for t in range(20)]\n"
    simulator = load_study(project.decay_study(more=gauge, code=line)).events["trial"].simulator
    assert simulator({"k": 0.2, "y0": 9})["output"].tolist()[5:7] == [12, 15]


def test_a_log_range_centres_its_prior_on_the_models_own_value(project):
    storage = "impervious_storage = { absolute = true, range = [0.15, 15], log = true }"
    study = load_study(project.study({WIDTH: storage}))
    p = study.parameters["impervious_storage"]
    assert (p.given, p.unit) == (1.5, "mm") and p.prior.median() == pytest.approx(1.5)
    assert p.design.cdf(0.15 * 10**0.5) == pytest.approx(0.25)


def test_the_model_as_given_keeps_unequal_numbers_that_a_parameter_would_replace(project, tmp_path):
    exact = project.measure(noise=0)
    study = project.study({WIDTH: "width = { absolute = true, range = [10, 900] }"})
    stage = Stage("01_data", {"study": study, "out": tmp_path})
    (series,) = screen_survey(stage.study, stage.settings, stage.run.events, stage.notify).series
    np.testing.assert_array_equal(series.as_given, exact)
