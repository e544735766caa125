"""Interruptions, failures, sweeps and edited notebooks, on a simulator that costs nothing."""

import json
import os
import signal
import subprocess
import sys
import time

import numpy as np
import pandas as pd
import psutil
import pytest

import uqlib
from uqlib.commands import pipeline
from uqlib.files import write_whole
from uqlib.study.design import run_design
from uqlib.study.exports import spreadsheet
from uqlib.study.stage import Stage

FRAGILE = """import math
import time


def decay(k, y0):
    with open({log!r}, "a", encoding="utf-8") as log:
        print(k, y0, file=log)
    time.sleep(0.1)
    if k > 0.42:
        raise ValueError("the solver diverged")
    return [y0 * math.exp(-k * t) for t in range(20)]
"""
INTERRUPTED = """import asyncio, os, pathlib, signal

import nbformat.v4 as v4
from jupyter_core.utils import ensure_event_loop

from uqlib.commands.kernel import JupyterKernel

signal.signal(signal.SIGINT, signal.default_int_handler)
cell = v4.new_code_cell(f"import os, time; os.kill({os.getpid()}, 2); time.sleep(60)")
metadata = {"kernelspec": {"name": "python3", "display_name": "", "language": "python"}}
source = pathlib.Path("slow.ipynb")
source.write_text(v4.writes(v4.new_notebook(cells=[cell], metadata=metadata)), encoding="utf-8")
try:
    with JupyterKernel() as kernel:
        kernel.execute(source, pathlib.Path("failed.ipynb"), {}, own=True)
except KeyboardInterrupt:
    print("tasks left:", len(asyncio.all_tasks(ensure_event_loop())))
"""
NO_MEASUREMENTS = {'measured.output = "measured.csv"\n': ""}


def alive(processes):
    return [p for p in processes if p.is_running() and p.status() != psutil.STATUS_ZOMBIE]


@pytest.mark.slow
@pytest.mark.skipif(os.name == "nt", reason="sends POSIX signals")
def test_a_killed_study_carries_on_and_ends_like_an_unbroken_one(project, tmp_path):
    log, out = tmp_path / "calls.log", tmp_path / "out"
    study = project.decay_study(NO_MEASUREMENTS, code=FRAGILE.format(log=str(log)))
    arguments = [sys.executable, "-m", "uqlib", "run", study, "--out", out, "-p", "runs", "64"]
    arguments += ["-p", "workers", "2", "-p", "detail", "0"]
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.PIPE, "start_new_session": True}
    # Tests that run in the background of a shell inherit that Ctrl-C is ignored.
    quiet["preexec_fn"] = lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)

    def stored():
        return len(list(out.glob("runs/*/*.npz")))

    rng = np.random.default_rng(0)
    for how, ready in (
        (signal.SIGKILL, lambda: stored() >= 5),
        (signal.SIGINT, lambda: stored() >= 35),
        (signal.SIGKILL, lambda: (out / "02_pca.nc").exists()),
    ):
        with subprocess.Popen(arguments, **quiet) as process:
            while not ready():
                assert process.poll() is None, process.stderr.read()
                time.sleep(0.02)
            time.sleep(rng.uniform(0, 0.3))
            children = psutil.Process(process.pid).children(recursive=True)
            process.send_signal(how)
            assert process.wait(60) != 0
            deadline = time.monotonic() + 30
            while alive(children) and time.monotonic() < deadline:
                time.sleep(0.1)
            assert children and not alive(children)
            assert b"Traceback" not in process.stderr.read()

    twins = [subprocess.Popen(arguments, **quiet) for _ in range(2)]
    assert [(twin.communicate(), twin.returncode)[1] for twin in twins] == [0, 0]
    assert len(log.read_text(encoding="utf-8").splitlines()) <= 65 + 2 * 2
    summary = json.loads((out / "summary.json").read_text(encoding="utf-8"))
    assert {"runs_failed", "failures_cluster"} <= {w["code"] for w in summary["warnings"]}
    assert summary["converged"] == {"independent": None, "discrepancy": None}

    stage = Stage("01_data", {"study": study, "out": tmp_path, "runs": 64})
    unbroken, failed = run_design(stage.study, stage.settings, stage.run.events, stage.notify)
    resumed = uqlib.load_results(out / "01_data.nc")
    np.testing.assert_array_equal(resumed["series"]["trial, output"].y, unbroken["trial, output"].y)
    assert summary["engine_runs"]["failed"] == len(failed) == len(resumed["failed"]) > 0
    assert resumed["failed"]["reason"].str.contains("the solver diverged").all()
    assert (out / "figures" / "01_failures.png").is_file() and (out / "04_sobol.nc").is_file()


@pytest.mark.slow
def test_a_sweep_shares_work_survives_a_bad_point_and_resumes(project, tmp_path, command):
    arguments = "sweep", project.decay_study(), "--out", tmp_path, "--through", "2"
    arguments += "-p", "detail", "0", "-p", "runs", "8", "-p", "explained_variance", "0.5,7,0.9999"
    said = command(*arguments, cwd=tmp_path)
    assert (said.count("01_data: running"), said.count("02_pca: running")) == (1, 2)
    table = pd.read_csv(tmp_path / "sweep.csv")
    assert table["error"].notna().tolist() == [False, True, False]
    assert table["new runs"].dropna().tolist() == [9, 0]
    assert table["components: trial, output"][0] < table["components: trial, output"][2]
    assert (tmp_path / "sweep.png").is_file()
    assert ": running" not in command(*arguments, cwd=tmp_path)


@pytest.mark.slow
def test_edited_notebooks_are_run_with_their_own_parameters(project, tmp_path, cli):
    study, folder = project.decay_study(), tmp_path / "mine"
    assert cli("notebooks", study, "--out", folder)[0] == 0
    assert cli("notebooks", study, "--out", folder)[0] == 1
    notebook = json.loads((folder / "01_data.ipynb").read_text(encoding="utf-8"))
    assert notebook["cells"][1]["source"][0] == f"study = {study.as_posix()!r}\n"
    notebook["cells"][1]["source"].insert(0, "answer = 0\n")
    notebook["cells"][-2]["source"] = ["stage.save(series=series, failed=failed, answer=answer)"]
    (folder / "01_data.ipynb").write_text(json.dumps(notebook), encoding="utf-8")
    uqlib.run_study(study, tmp_path / "out", notebooks=folder, through=1, runs=8, answer="42")
    assert uqlib.load_results(tmp_path / "out" / "01_data.nc")["answer"] == 42


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("run", "-p", "rnus", "64"), "Did you mean 'runs'"),
        (("sweep", "-p", "sede", "1,2"), "Did you mean 'seed'"),
        (("run", "-p", "method", "lars"), "Did you mean 'lar'"),
        (("run", "exampel"), "Did you mean 'example'"),
        (("check", "network.inp"), "uqlib init"),
    ],
)
def test_a_mistaken_command_suggests_the_right_one(cli, arguments, message):
    code, said = cli(*arguments)
    assert code == 1 and message in said


@pytest.mark.slow
def test_an_error_inside_a_notebook_comes_out_as_one_message(project, tmp_path, command):
    study = project.decay_study(code="def decay(k, y0):\n    return 1 / 0\n")
    said = command("run", study, "--out", tmp_path, cwd=tmp_path, fails=True)
    assert "Most runs fail" in said and "ZeroDivisionError" in said
    assert len(list(tmp_path.glob("runs/*/*.npz"))) < 40


@pytest.fixture
def run_with_cell(project, tmp_path, cli):
    """Run a study with a copy of the notebooks in which these lines replace an early cell."""

    def run(*lines):
        study, folder = project.decay_study(), tmp_path / "mine"
        cli("notebooks", study, "--out", folder)
        notebook = json.loads((folder / "01_data.ipynb").read_text(encoding="utf-8"))
        notebook["cells"][2]["source"] = "\n".join(lines)
        (folder / "01_data.ipynb").write_text(json.dumps(notebook), encoding="utf-8")
        return cli("run", study, "--out", tmp_path / "out", "--notebooks", folder)

    return run


@pytest.mark.slow
def test_a_bug_in_a_notebook_is_not_blamed_on_the_input_and_it_gets_one_blas_thread(
    run_with_cell, monkeypatch
):
    for library in ("OMP", "OPENBLAS", "MKL"):
        monkeypatch.delenv(f"{library}_NUM_THREADS", raising=False)
    code, said = run_with_cell(
        "import scipy.linalg, threadpoolctl",
        "pools = threadpoolctl.ThreadpoolController().select(user_api='blas').info()",
        "raise KeyError(f\"{max((p['num_threads'] for p in pools), default=1)} at most\")",
    )
    assert code == 3
    assert "KeyError: '1 at most'" in said
    assert "bug in your edited 01_data.ipynb" in said


@pytest.mark.slow
def test_a_copy_of_an_old_notebook_gets_one_line_on_making_a_new_one(run_with_cell):
    code, said = run_with_cell("from uqlib.study.runs import run_design")
    (line,) = [line for line in said.splitlines() if not line.startswith("01_data: ")]
    assert code == 3
    assert "01_data.ipynb" in line
    assert "`uqlib notebooks --out NEW`" in line


def test_mending_the_report_outdates_no_result_but_mending_the_method_does(tmp_path, monkeypatch):
    def code_after_mending(file):
        write_whole(tmp_path / file, "mended = True")
        return pipeline._code.__wrapped__()

    monkeypatch.setattr(uqlib, "__file__", str(tmp_path / "__init__.py"))
    first = code_after_mending("__init__.py")
    assert code_after_mending("report/sections.py") == first
    assert code_after_mending("inference/fit.py") != first


@pytest.mark.slow
@pytest.mark.skipif(os.name == "nt", reason="sends POSIX signals")
def test_an_interrupt_leaves_nothing_waiting_that_could_report_the_kernel_as_dead(tmp_path):
    arguments = [sys.executable, "-c", INTERRUPTED]
    done = subprocess.run(arguments, cwd=tmp_path, capture_output=True, start_new_session=True)
    assert done.stdout.strip() == b"tasks left: 0"
    assert b"Traceback" not in done.stderr


def test_a_spreadsheet_runs_no_text():
    text = spreadsheet(pd.DataFrame({"name": ["=1+1", "@a", "b"], "value": [-1.5, 2, 3]}))
    assert text.decode().splitlines()[1:] == ["'=1+1,-1.5", "'@a,2.0", "b,3.0"]
