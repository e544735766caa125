import re
import tomllib

import pytest

from uqlib.study.builtin import load_study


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
    (event,) = tomllib.loads((tmp_path / "s.toml").read_text(encoding="utf-8"))["events"]
    assert event["measured"]["outlet"]["unit"] == "m3/s"


def test_init_takes_every_public_model_or_lists_its_outfalls(data, cli, tmp_path):
    models = [p for p in sorted(data.rglob("*")) if p.suffix.lower() == ".inp"]
    assert len(models) >= 12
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
        ({'"l/s"': '"m3/s"'}, "as between m3/s and l/s"),
        ({'"l/s"': '"l/s", clock_offset = "1h"'}, 'clock_offset = "-60min"'),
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
    assert code == 0 and re.findall(r"NSE (0.\d+)", said) == ["0.667", "0.724"]
