"""Settings that a later notebook would refuse cost no run."""

import re
from dataclasses import replace

import pytest

import uqlib
from uqlib.study.builtin import load_study
from uqlib.study.refusals import refuse_settings
from uqlib.study.settings import resolve

CLASH = "[settings]\nmethod = 'bayesian'\nhyperbolic = 0.5\nruns = 8\n"


def test_run_and_check_refuse_alike(project, tmp_path, cli):
    study = project.study(more=CLASH)
    for command in ("run", "check"):
        code, said = cli(command, study)
        assert code == 1 and re.fullmatch(
            r"uqlib: error: For 03_pce, hyperbolic .*unset .*\n", said
        )
    assert not (tmp_path / "results").exists()


@pytest.mark.slow
def test_the_command_line_can_spoil_or_mend_the_files_settings(project, cli):
    study = project.study(more="[settings]\nhyperbolic = 0.5\n")
    assert "hyperbolic" in cli("run", study, "-p", "method", "bayesian")[1]
    assert cli("run", project.study(more=CLASH), "-p", "method", "lar", "--through", 1)[0] == 0


def test_too_many_terms_or_inputs_are_refused_and_the_advice_helps(project):
    study = load_study(project.study())
    width = study.parameters["width"]
    study = replace(study, parameters={f"p{k}": replace(width, name=f"p{k}") for k in range(201)})
    for given, advice, followed in (
        ({"method": "bayesian"}, "use method='lar'", {"method": "lar"}),
        ({"max_degree": 3}, "set hyperbolic to about 0.5", {"hyperbolic": 0.5}),
    ):
        with pytest.raises(uqlib.InputError, match=advice):
            refuse_settings(study, resolve(given, {}, {}))
        refuse_settings(study, resolve(given | followed, {}, {}))
