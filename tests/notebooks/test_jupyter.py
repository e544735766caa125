"""The notebooks as a reader works them: cell by cell, in any order, in one IPython shell."""

import re
import warnings
from pathlib import Path

import nbformat
import pytest
from IPython.core.interactiveshell import InteractiveShell
from traitlets.config import Config

import uqlib
from uqlib.study.notebooks import NOTEBOOKS
from uqlib.study.results import read_notes

pytestmark = pytest.mark.slow
ROOT = Path(__file__).parents[2]
OPEN = "from uqlib.study.stage import Stage\nstage = Stage.open('01_data', globals())"
SAMPLE = "if stop: raise stop\ndraws = stage.settings.seed"
SAVE = "stage.save(series={}, answer=answer)"


@pytest.fixture
def shell(tmp_path, monkeypatch):
    import matplotlib

    monkeypatch.setenv("IPYTHONDIR", str(tmp_path / "ipython"))
    with warnings.catch_warnings(), matplotlib.rc_context():
        shell = InteractiveShell.instance(config=Config(HistoryManager={"enabled": False}))
        yield shell
        shell.reset()
        shell.restore_sys_module_state()
        InteractiveShell.clear_instance()


@pytest.fixture
def run(shell):
    """Runs some cells, and gives the error of the last as text; nothing if it has none."""

    def run(*sources):
        for source in sources:
            error = shell.run_cell(source, store_history=True).error_in_exec
        return repr(error) if error else ""

    return run


@pytest.fixture
def parameters(project, tmp_path):
    return f"study = {str(project.decay_study())!r}\nout = {str(tmp_path / 'out')!r}\nstop = None\n"


def answer(tmp_path):
    return uqlib.load_results(tmp_path / "out" / "01_data.nc")["answer"]


def test_a_corrected_misspelling_clears_its_error(run, parameters):
    assert "Did you mean 'runs'" in run(parameters + "rnus = 16", OPEN)
    assert "Did you mean 'runs'" in run(OPEN)
    assert not run(parameters + "runs = 16", OPEN, "assert stage.settings.runs == 16")


def test_a_changed_setting_is_never_ignored(run, parameters, tmp_path, capsys):
    steps = SAMPLE, "answer = draws", SAVE
    assert not run(parameters + "seed = 1", OPEN, "study = stage.study", *steps)
    assert "'seed' was changed" in run(parameters + "seed = 2", *steps)
    assert not run(OPEN, "study = stage.study", *steps) and answer(tmp_path) == 2
    assert "'seed' was changed" in run("seed = 3", *steps)
    assert not run(OPEN, *steps) and answer(tmp_path) == 3
    run(parameters + "chains = 4", OPEN)
    assert "'chains' does nothing here" in capsys.readouterr().out


@pytest.mark.parametrize("stop", ["KeyboardInterrupt", "ValueError"])
def test_old_results_are_not_saved_as_new(run, parameters, tmp_path, capsys, stop):
    assert not run(parameters + "seed = 1", OPEN, SAMPLE, "answer = draws", SAVE)
    assert stop in run(f"stop = {stop}", SAMPLE)
    is_told = "Finished engine runs are kept" in capsys.readouterr().out
    assert is_told == (stop == "KeyboardInterrupt")
    assert "left over" in run(SAVE) and "left over" in run("answer = draws", SAVE)
    assert not run("stop = None", SAMPLE, "a_slip", "answer = draws", SAVE)

    assert "left over" in run(parameters + "seed = 2", OPEN, "answer = draws", SAVE)
    assert answer(tmp_path) == 1
    assert not run(SAMPLE, "answer = draws", SAVE) and answer(tmp_path) == 2


def test_a_cell_that_is_changed_and_run_again_outdates_what_came_of_it(shell, run, parameters):
    run(parameters, OPEN)
    shell.run_cell("prior = 1", cell_id="priors")
    assert not run("answer = prior", "shown = answer", SAVE, "shown = answer", SAVE)
    shell.run_cell("prior = 2", cell_id="priors")
    assert "'answer' is left over" in run(SAVE)
    assert not run("answer = prior", SAVE)


@pytest.mark.parametrize("hint", ["priors = {'k': 2}", "priors['k'] = 2"])
def test_a_line_that_is_deleted_no_longer_counts(shell, run, parameters, tmp_path, hint):
    run(parameters, OPEN, "priors = {'k': 1}")
    shell.run_cell(f"{hint}\nanswer = priors['k']", cell_id="fit")
    assert not run(SAVE) and answer(tmp_path) == 2
    shell.run_cell("answer = priors['k']", cell_id="fit")
    assert "left over" in run(SAVE)
    run("priors = {'k': 1}")
    shell.run_cell("answer = priors['k']", cell_id="fit")
    assert not run(SAVE) and answer(tmp_path) == 1


def test_a_cell_that_runs_again_takes_back_its_warnings_and_files(
    shell, run, parameters, tmp_path, capsys
):
    run(parameters, OPEN, "from uqlib.notices import Notice", "answer = 1")
    step = "stage.notify(Notice('{0}', 'It is {0}.')); stage.export({{'figures/{0}.png': b''}})"
    shell.run_cell(step.format("kept"), cell_id="first")
    for name in ("old", "new", "new"):
        shell.run_cell(step.format(name), cell_id="second")
    assert not run(SAVE)
    assert capsys.readouterr().out.count("It is new.") == 2
    notes = read_notes(tmp_path / "out" / "01_data.nc")
    assert [one["code"] for one in notes["warnings"]] == ["kept", "new"]
    assert {path.stem for path in tmp_path.glob("out/figures/*")} == {"kept", "new"}


def test_an_edit_of_the_study_file_is_never_ignored(run, parameters, project, tmp_path):
    steps = SAMPLE, "answer = draws", SAVE
    assert not run(parameters, OPEN, *steps)
    project.decay_study(more="[settings]\nseed = 4")
    assert "the study file was changed" in run(*steps)
    assert not run(OPEN, *steps) and answer(tmp_path) == 4


def test_each_hint_as_it_is_written_reaches_notebook_08(run, shell, tmp_path):
    """All notebooks share the shell's variables, so each also runs among leftovers."""
    brief = {"runs": 12, "draws": 4, "refine_runs": 0, "detail": 0, "workers": 1, "particles": 128}
    brief |= {"iterations": 200, "emcee_iterations": 20, "max_degree": 2, "method": "lar"}
    hints = []
    for name in (name for name in NOTEBOOKS if name != "04_sobol"):
        pasted = []
        for cell in nbformat.read(ROOT / "notebooks" / f"{name}.ipynb", 4).cells:
            if cell.cell_type == "markdown":
                pasted += re.findall(r"```python\n(.*?)```", cell.source, re.S)
                continue
            lines = [*pasted, cell.source]
            if "parameters" in cell.metadata.get("tags", ()):
                own = {k: value for k, value in brief.items() if k in NOTEBOOKS[name].settings}
                lines += [f"{k} = {value!r}" for k, value in (own | {"out": str(tmp_path)}).items()]
            assert not run("\n".join(lines)), cell.source
            hints, pasted = hints + pasted, []

    assert len(hints) == 3
    study, fit, points = (shell.user_ns[name] for name in ("study", "fit", "points"))
    assert (study.parameters["width"].low, study.parameters["width"].high) == (0.1, 2)
    widths = uqlib.load_results(tmp_path / "01_data.nc")["series"]["7 June, meter"].x["width"]
    assert widths.min() < 0.2 and widths.max() < 2
    assert points["cloudburst"]["width"].between(0.8, 1.2).all()
    assert isinstance(fit.calibration.errors["meter"], uqlib.ProcessErrors)


def test_plain_papermill_refuses_an_unknown_parameter(tmp_path):
    import papermill

    notebook = ROOT / "notebooks" / "02_pca.ipynb"
    with pytest.raises(
        papermill.PapermillExecutionError, match="Did you mean 'explained_variance'"
    ):
        papermill.execute_notebook(notebook, None, {"explained_varaince": 0.9}, cwd=tmp_path)
