import errno
import re
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from uqlib.commands.check import grouped
from uqlib.commands.cli import _plain
from uqlib.commands.init.plan import relative
from uqlib.errors import InputError
from uqlib.study.builtin import load_study
from uqlib.study.design import screen_survey
from uqlib.study.stage import Stage
from uqlib.swmm.simulator import Gauge

pytestmark = pytest.mark.slow
FAULTS = Path(__file__).parents[1] / "fixtures" / "faults"
SNAPSHOTS = ("--readings", "snapshots")  # as the engine reports


def test_init_writes_a_study_that_passes_check_and_never_overwrites(project, cli, tmp_path):
    before, out = project.snapshot(), tmp_path / "elsewhere" / "study.toml"
    arguments = "init", project.folder / "net.inp", "--flow", project.folder / "flow.csv"
    code, said = cli(*arguments, "--out", out)
    assert code == 0 and "names no unit" in said
    written = out.read_bytes()
    assert "infiltration_rate" in load_study(out).parameters
    assert "curve_number" not in load_study(out).parameters
    code, said = cli("check", out)
    assert code == 0 and "NSE" in said and "Expect about" in said
    assert cli(*arguments, "--out", out)[0] == 1
    assert out.read_bytes() == written and project.snapshot() == before


def test_init_lists_the_columns_that_it_cannot_choose_between(project, cli, tmp_path):
    rows = "".join(f"2020-06-01 01:{m}0,{m}.5,{2 * m}.5\n" for m in range(6))
    flow = project.write("two.csv", "time,north [l/s],south [m3/s]\n" + rows)
    arguments = "init", project.folder / "net.inp", "--flow", flow, "--out", tmp_path / "s.toml"
    code, said = cli(*arguments)
    assert code == 1 and all(word in said for word in ("north", "south", "--column"))
    assert cli(*arguments, "--column", "south")[0] == 0
    (gauge,) = tomllib.loads((tmp_path / "s.toml").read_text(encoding="utf-8"))["gauges"]
    assert gauge["measured"]["unit"] == "m3/s"


def test_init_takes_every_public_model_or_lists_its_outfalls(data, cli, tmp_path):
    models = [p for p in sorted(data.rglob("*")) if p.suffix.lower() == ".inp"]
    assert len(models) >= 12
    models = [path for path in models if "Nivel_2" not in path.parts]  # slow, and like Nivel_1
    for number, model in enumerate(models):
        arguments = "init", model, "--out", tmp_path / f"{number}.toml"
        code, said = cli(*arguments)
        if code:
            assert cli(*arguments, "--node", re.findall(r"--node (\S+)", said)[-1])[0] == 0
        assert load_study(arguments[-1]).parameters
        assert ('hotstart = "ignore"' in said) == ("bogota" in str(model))


@pytest.mark.parametrize(
    ("changes", "finding"),
    [
        ({'"l/s"': '"l/s", clock_offset = "1h"'}, 'clock_offset = "-60min"'),
        ({'"l/s"': '"l/s", clock_offset = "1h"'}, "minutes early. That may be its own error"),
        ({'"l/s"': '"l/s", exclude = [[2020-06-01T01:00:00, 2020-06-02]]'}, "under half"),
        ({"[0.5, 1.1]": "[0.5, 1.5]"}, "pushes 1 of 2 values"),
        (
            {'"C2"': '"C1"', "width = {": 'park = { scales = "width", pattern = "P*",'},
            "Changing park",
        ),
    ],
)
def test_check_warns_and_exits_zero(project, cli, changes, finding):
    code, said = cli("check", project.study(changes))
    assert code == 0 and finding in said


@pytest.mark.parametrize(
    ("factor", "quantity", "finding"),
    [
        (0.001, "flow", "as between l/s and"),
        (-1, "flow", "opposite directions"),
        (100, "depth", "centimetres"),
    ],
)
def test_a_misread_gauge_is_refused_unless_it_is_trusted(project, cli, factor, quantity, finding):
    gauge = Gauge("q", link="C2", quantity=quantity)
    (factor * project.measure(gauge=gauge, noise=0)).to_csv(project.folder / "flow.csv")
    changes = {'link = "C2"': f'link = "C2"\nquantity = "{quantity}"'}
    if quantity == "depth":
        changes['"l/s"'] = '"m"'
    code, said = cli("check", project.study(changes))
    assert code == 1 and finding in said
    stage = Stage("01_data", {"study": project.study(changes)})
    with pytest.raises(InputError, match=finding):
        screen_survey(stage.study, stage.settings, stage.run.events, stage.notify)
    assert cli("check", project.study(changes | {"{ file": "{ trusted = true, file"}))[0] == 0


def test_check_gives_no_score_that_a_dry_model_cannot_have(project, cli):
    dry = project.model_text.replace("[OPTIONS]", "[OPTIONS]\nIGNORE_RAINFALL YES")
    project.write("net.inp", dry)
    said = cli("check", project.study())[1]
    assert "as given, NSE -" in said and "nan" not in said


def test_check_finds_nothing_wrong_with_a_sound_study(project, cli):
    code, said = cli("check", project.study())
    assert code == 0 and "Warning" not in said


def test_check_fails_in_the_engines_words(project, cli):
    project.write("net.inp", project.model_text.replace("C1 J1 J2", "C1 J1 Nowhere"))
    code, said = cli("check", project.study())
    assert code == 1 and "ERROR 209" in said and "Nowhere" in said


def test_check_fails_if_the_measurements_miss_the_window(project, cli):
    code, said = cli("check", project.study({'"l/s"': '"l/s", clock_offset = "48h"'}))
    assert code == 1 and "no measurement falls in the scored window" in said


def test_bogota_scores_as_its_sources_say(data, cli, monkeypatch):
    monkeypatch.setenv("UQLIB_DATA", str(data))
    code, said = cli("check", "bogota")
    assert code == 0 and re.findall(r"NSE (0.\d+)", said) == ["0.667", "0.636"]


def test_init_keeps_most_values_within_their_limit(data, cli, tmp_path):
    assert cli("init", data / "models/epa/user1.inp", "--out", tmp_path / "s.toml")[0] == 0
    high = load_study(tmp_path / "s.toml").parameters["imperviousness"].high
    text = (data / "models/epa/user1.inp").read_text(encoding="latin-1")
    rows = [line.split() for line in text.split("[SUBCATCHMENTS]")[1].split("[")[0].splitlines()]
    shares = [float(row[4]) for row in rows if row and not row[0].startswith(";")]
    clipped = [sum(factor * share > 100 for share in shares) for factor in (high, high + 0.05)]
    assert clipped[0] <= len(shares) / 2 < clipped[1]


def test_init_notes_a_long_period_and_its_comments_are_valid(data, cli, tmp_path):
    out = tmp_path / "s.toml"
    _, said = cli("init", data / "cases/neubrandenburg_roof/neubrand.INP", "--out", out)
    assert "whole period, 450 days" in said and f"uqlib check {out}" in said
    text = out.read_text(encoding="utf-8")
    out.write_text(text.replace("# lid_area", "lid_area"), encoding="utf-8")
    assert "lid_area" in load_study(out).parameters
    events = tomllib.loads(re.sub(r"(?m)^# (?=\[\[|[\w.]+ =)", "", text))["events"]
    assert [event["use"] for event in events] == ["calibration", "validation"]


def test_paths_never_climb_through_the_root():
    root = Path(Path.cwd().anchor)
    assert relative(root / "a/b/m.inp", root / "a/c/s.toml") == "../b/m.inp"
    assert relative(root / "a/m.inp", root / "c/s.toml") == (root / "a/m.inp").as_posix()


def test_slips_on_the_command_line_are_named(project, cli, monkeypatch):
    monkeypatch.chdir(project.folder)
    code, said = cli("init", "net.inp", "--unit", "l/s")
    assert code == 1 and "--flow" in said
    code, said = cli("init", "net.inp", "--out", "flow.csv/new/s.toml")
    assert code == 1 and "flow.csv is a file" in said
    denied = _plain(PermissionError(errno.EACCES, "Permission denied", "locked/.1f.partial"))
    assert denied.startswith("locked: Permission denied") and "--out" in denied
    assert "built-in example" not in cli("design", "--out", "a.csv")[1]
    project.study()
    assert "built-in example" in cli("design", "--out", "b.csv")[1]


@pytest.mark.parametrize(
    ("changes", "finding"),
    [
        ({}, "every measurement is 0"),
        ({"width = { range = [0.5, 1.5] }": "", '"net.inp"': '"dry.inp"'}, "this event is dry"),
    ],
)
def test_a_dead_gauge_or_a_dry_event_gives_one_warning(project, cli, changes, finding):
    project.write(
        "dry.inp", project.model_text.replace("[OPTIONS]", "[OPTIONS]\nIGNORE_RAINFALL YES")
    )
    flow = project.folder / "flow.csv"
    project.write("flow.csv", re.sub(r",-?\d.*", ",0", flow.read_text(encoding="utf-8")))
    code, said = cli("check", project.study(changes))
    assert finding in said and said.count("Warning") == 1 and "nan" not in said
    assert code == 1 and "nothing to calibrate on" in said and "can run" not in said
    out = project.folder / "new.toml"
    assert (
        "never changes" in cli("init", project.folder / "net.inp", "--flow", flow, "--out", out)[1]
    )


def test_many_engine_warnings_hide_no_others():
    many = [f"WARNING 04: minimum elevation drop used for Conduit {k}" for k in range(50)]
    first, second, third = grouped([*many, "WARNING 09: interval", "A remark."])
    assert "Conduit 0 (and 49 more" in first and "09" in second and third == "A remark."


def test_check_notices_a_window_that_ends_in_a_storm(project, cli):
    flow = project.measure(noise=0.0)
    end = flow.index[(flow > 0.8 * flow.max()).argmax()].isoformat()
    code, said = cli("check", project.study(more=f"end = {end}\n"))
    assert code == 0 and "ends during a storm" in said


def written(path="study.toml"):
    return tomllib.loads(Path(path).read_text(encoding="utf-8"))


def test_one_storm_gives_one_event_at_a_gauge_named_outlet(cli):
    assert cli("init", FAULTS / "tiny.inp", "--flow", FAULTS / "tiny_flow.csv")[0] == 0
    (gauge,), (event,) = written()["gauges"], written()["events"]
    assert (gauge["name"], gauge["readings"], event["name"]) == ("outlet", "means", "event")
    assert "taken as means" in cli("check", "study.toml")[1]


@pytest.mark.parametrize(
    ("model", "flow", "place", "remark"),
    [
        ("tidal.inp", "tidal_flow.csv", (), "flow back in"),
        ("drawn_backwards.inp", "tiny_flow.csv", ("--link", "C2"), "drawn against the flow"),
    ],
)
def test_init_finds_the_place_that_a_meter_sees(cli, model, flow, place, remark):
    code, said = cli("init", FAULTS / model, "--flow", FAULTS / flow, *place, *SNAPSHOTS)
    assert code == 0 and remark in said
    code, said = cli("check", "study.toml")
    least = 0.9995 if model == "tidal.inp" else 0.98  # the other differs from the measured model
    assert code == 0 and float(re.findall(r"NSE (\S+),", said)[0]) > least
    if place:
        text = Path("study.toml").read_text(encoding="utf-8").replace("\nreverse = true", "")
        Path("study.toml").write_text(text, encoding="utf-8")
        assert remark in said and "Write reverse = true" in cli("check", "study.toml")[1]


def test_a_model_without_an_outfall_is_gauged_where_it_ends(cli):
    code, said = cli("init", FAULTS / "no_outfall.inp", "--flow", FAULTS / "tiny_flow.csv")
    assert code == 0 and written()["gauges"][0]["node"] == "OUT" and "needs one" in said
    code, said = cli("check", "study.toml")
    assert code == 1 and "ERROR 145" in said


@pytest.mark.parametrize("from_start", [False, True])
def test_a_bare_column_is_dated_as_the_engine_reports(cli, from_start):
    flow = pd.read_csv(FAULTS / "tiny_flow.csv", index_col=0, parse_dates=True).iloc[:, 0]
    np.savetxt("bare.txt", [0, *flow] if from_start else flow, fmt="%.4f")
    assert cli("init", FAULTS / "tiny.inp", "--flow", "bare.txt", "--step", "5min")[0] == 0
    read = load_study("study.toml").events["event"].measured["outlet"].read()
    assert read[flow.index].tolist() == pytest.approx(flow.tolist(), abs=1e-3)


def test_a_survey_file_gives_flow_and_depth_at_one_place(cli):
    survey = FAULTS / "survey.fdv"
    arguments = "--flow", survey, "--depth", survey, "--link", "C2", "--stamp", "start"
    assert cli("init", FAULTS / "tiny.inp", *arguments)[0] == 0
    gauges = [(g["link"], g["quantity"], g["readings"], g["stamp"]) for g in written()["gauges"]]
    assert gauges == [("C2", "flow", "means", "start"), ("C2", "depth", "means", "start")]
    assert "stamped at the start" in cli("check", "study.toml")[1]


def test_a_model_for_each_storm_takes_its_undated_file_and_differences_are_listed(project, cli):
    july = project.model_text.replace("06/01/2020", "07/01/2020").replace("0:20 60", "0:20 90")
    project.write("july.inp", july.replace("C2 CIRCULAR 1.2", "C2 CIRCULAR 1.1"))
    for name in ("net", "july"):
        flow = project.measure(model=f"{name}.inp", noise=0)
        flow.set_axis(flow.index.strftime("%H:%M")).to_csv(f"{name}.csv", header=False)
    models = project.folder / "net.inp", project.folder / "july.inp"
    assert cli("init", *models, "--flow", "net.csv", "--flow", "july.csv", *SNAPSHOTS)[0] == 0
    uses = {event["name"]: event["use"] for event in written()["events"]}
    assert uses == {"2020-06-01": "calibration", "2020-07-01": "calibration"}
    code, said = cli("check", "study.toml")
    assert (
        code == 0
        and "NSE 1.000, KGE 1.000, peak +0%, volume +0% (medians of 2" in said
        and "[XSECTIONS]: other values for C2" in said
    )
    stage = Stage("01_data", {"study": "study.toml"})
    assert "models_differ" in [
        notice.code
        for notice in screen_survey(
            stage.study, stage.settings, stage.run.events, stage.notify
        ).notices
    ]
    code, said = cli("init", *models, "--flow", "net.csv", "--out", "other.toml")
    assert code == 1 and "one such file for each model" in said


def test_init_never_raises_the_limit_of_a_balance_that_it_cannot_mend(project, cli):
    project.write("net.inp", project.model_text.replace(" 200 0.013", " 3000 0.03"))
    code, said = cli("check", project.study())
    assert code == 1 and "raise continuity_limit" in said and "NSE" in said
    code, said = cli("init", project.folder / "net.inp", "--flow", project.folder / "flow.csv")
    assert code == 0 and "no usual repair cures it" in said
    assert "continuity_limit" not in Path("study.toml").read_text(encoding="utf-8")


def test_the_modeller_hears_of_a_model_that_floods_before_it_is_calibrated(project):
    project.write("net.inp", project.model_text.replace("C1 CIRCULAR 1 ", "C1 CIRCULAR 0.2 "))
    stage = Stage("01_data", {"study": project.study(), "out": project.folder / "results"})
    (notice,) = [
        one
        for one in screen_survey(
            stage.study, stage.settings, stage.run.events, stage.notify
        ).notices
        if one.code == "model_loses_water"
    ]
    assert (notice.severity, notice.audience, notice.events) == ("serious", "modeller", ("June",))


def test_a_wrong_unit_is_named_and_leaves_the_rest_of_the_study_as_it_would_be(project, cli):
    (project.measure(noise=0) + 20).to_csv("flow.csv")
    for unit in ("l/s", "m3/s"):
        options = "--flow", "flow.csv", "--unit", unit, "--out", f"{unit[0]}.toml"
        said = cli("init", project.folder / "net.inp", *options)[1]
        assert ('write unit = "l/s"' in said) == (unit == "m3/s")
    right, wrong = (Path(name).read_text(encoding="utf-8") for name in ("l.toml", "m.toml"))
    assert wrong.replace('unit = "m3/s"', 'unit = "l/s"') == right and "base_flow" in right


def test_the_figure_replaces_only_its_own(project, cli, tmp_path):
    (tmp_path / "check.png").write_bytes(b"mine")
    for _ in range(2):
        assert "check_2.png" in cli("check", project.study(), "--out", tmp_path)[1]
    assert (tmp_path / "check.png").read_bytes() == b"mine"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("--flow", "a.csv", "--flow", "b.csv"), "at the same time"),
        (("--flow", "a.csv", "--link", "C1", "--link", "C2"), "2 places for 1 files"),
        (("--flow", "a.csv", "--link", "c.csv=C1"), "No file, sheet or column is called 'c.csv'"),
        (("--flow", "a.csv", "--link", "J1"), "write node in place of link"),
        (("--flow", "a.csv", "--unit", "cm"), "'cm' is a depth"),
        (("--flow", "a.csv", "--depth", "a.csv"), "both a flow and a depth"),
        (("--depth", "a.csv"), "--node Out"),
        (("--flow", "a.csv", "--warm-up", "6"), "must be a duration"),
    ],
)
def test_init_refuses_what_it_cannot_place_and_writes_nothing(project, cli, arguments, message):
    for name in ("a.csv", "b.csv"):
        Path(name).write_bytes((project.folder / "flow.csv").read_bytes())
    code, said = cli("init", project.folder / "net.inp", *arguments)
    assert code == 1 and message in said and not Path("study.toml").exists()


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("code", [None, "def decay(k, y0):\n    return k * y0\n"])
def test_check_screens_a_function_even_of_a_single_number(project, cli, code):
    study = project.decay_study(code=code) if code else project.decay_study()
    status, said = cli("check", study)
    assert "trial  output" in said and "nan" not in said
    assert status == bool(code) == ("nothing to calibrate on" in said)  # as `run` would find


@pytest.mark.parametrize(
    ("link", "heading"),
    [("METER", "METER flow (l/s)"), ("Overflow", "Overflow Q l/s"), ("HEAD", "Flow at head [l/s]")],
)
def test_a_link_is_found_although_its_name_reads_as_a_unit_or_quantity(project, cli, link, heading):
    project.measure(noise=0).rename(heading).to_csv("flow.csv")
    project.write("net.inp", project.model_text.replace("C1", link))
    assert cli("init", project.folder / "net.inp", "--flow", "flow.csv")[0] == 0
    assert written()["gauges"][0]["link"] == link
