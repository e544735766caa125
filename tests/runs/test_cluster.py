"""A real scheduler and real workers, on the loopback interface."""

import json
import os
import shutil
import signal
import socket
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pandas as pd
import pytest
from support import run_batch

from uqlib.errors import InputError
from uqlib.runs import executors
from uqlib.runs.runner import Request, run_batches
from uqlib.runs.store import RunStore
from uqlib.swmm.model import Model
from uqlib.swmm.overflows import Overflow
from uqlib.swmm.rain import STORM_SEED, STORM_SPREAD
from uqlib.swmm.scales import Scale
from uqlib.swmm.simulator import Gauge, SwmmSimulator

FIXTURES = Path(__file__).parents[1] / "fixtures"
QUIET = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")


@pytest.fixture
def cluster(python, until, tmp_path):
    """The scheduler's process and address, and a way to add a worker."""
    pytest.importorskip("distributed")
    if sys.platform == "win32":
        pytest.skip("uses POSIX signals")
    notice = tmp_path / "scheduler.json"
    options = {"cwd": tmp_path, "env": os.environ | {"TMPDIR": str(tmp_path)}}
    arguments = ("--port", 0, "--scheduler-file", notice)
    scheduler = python("-m", "dask", "scheduler", *QUIET, *arguments, **options)
    until(lambda: notice.exists() and notice.read_bytes().rstrip().endswith(b"\n}"))
    address = json.loads(notice.read_bytes())["address"]
    worker = ("-m", "dask", "worker", address, *QUIET, "--nthreads", 1, "--no-nanny")
    return scheduler, address, lambda: python(*worker, **options)


@pytest.mark.slow
def test_a_cluster_that_loses_workers_gives_the_local_results(
    cluster, function, user, design, store, tmp_path, until, alive, monkeypatch
):
    scheduler, address, add_worker = cluster
    log, gate = tmp_path / "log", tmp_path / "gate"
    log.touch()
    (user / "factor.txt").write_bytes(b"3")
    simulator = function(
        f"""
        import os, time
        def f(a, b):
            print(os.getpid(), file=open({str(log)!r}, "a"), flush=True)
            while not os.path.exists({str(gate)!r}):
                time.sleep(0.05)
            return [a * float(open("factor.txt").read()), 1 / (b > 0.1)]
        """,
        files=["factor.txt"],
    )
    user.rename(tmp_path / "out of the workers' reach")

    def started():
        return [int(pid) for pid in log.read_bytes().split()]

    with ThreadPoolExecutor(1) as thread:
        try:
            study = thread.submit(run_batch, simulator, design(16), store, scheduler=address)
            workers = [add_worker(), add_worker()]  # after the study began, as in a queue
            until(lambda: len(started()) == 2)
            workers[0].kill()
            until(lambda: sum(map(alive, started())) == 1)
            workers.append(add_worker())
            until(lambda: len(started()) == 3)
            workers[1].send_signal(signal.SIGINT)  # it leaves politely, in the middle of a run
            until(lambda: sum(map(alive, started())) == 1)
            gate.touch()
            remote = study.result(90)
            assert remote.new == 16 and len(started()) == 18

            local = run_batch(simulator, design(16), RunStore(tmp_path / "local"))
            assert remote.reasons == local.reasons and not local.ok.all()
            assert remote.keys == local.keys
            assert remote.matrix("output").equals(local.matrix("output"))

            monkeypatch.setattr(executors, "CONNECT_SECONDS", 5)
            gate.unlink()
            log.write_bytes(b"")
            study = thread.submit(run_batch, simulator, design(20), store, scheduler=address)
            until(started)
        finally:
            scheduler.kill()
        with pytest.raises(ConnectionError, match="scheduler"):
            study.result(90)
    until(lambda: not any(map(alive, started())))
    assert len(store.keys()) == 16


@pytest.mark.slow
def test_swmm_runs_of_several_events_go_to_a_cluster_together(cluster, store, tmp_path):
    _, address, add_worker = cluster
    add_worker()
    model = Model.read(FIXTURES / "small.inp")
    ends = [model.end, model.end - pd.Timedelta("1h")]
    events = [SwmmSimulator(model, [Scale("rain")], [Gauge("q", link="C2")], end=e) for e in ends]
    requests = [
        Request(one.with_statistics(), pd.DataFrame({"rain": [0.8, 1.2]})) for one in events
    ]
    remote = run_batches(requests, store, scheduler=address)
    local = run_batches(requests, RunStore(tmp_path / "local"))
    for there, here in zip(remote, local, strict=True):
        assert there.new == 2 and there.matrix("q").equals(here.matrix("q"))
        assert there.statistic("link", "full_flow").equals(here.statistic("link", "full_flow"))


@pytest.mark.slow
def test_a_cluster_counts_the_same_spills_under_each_storms_own_factor(cluster, store, tmp_path):
    _, address, add_worker = cluster
    add_worker()
    rain = "".join(f"RG1 2024 1 {day} 6 {5 * k} 2\n" for day in (2, 9, 20) for k in range(12))
    (tmp_path / "rain.dat").write_text(rain, encoding="ascii")
    model = Model.read(shutil.copy(FIXTURES / "faults" / "tank.inp", tmp_path))
    simulator = SwmmSimulator(model, [Scale("rain")], [Gauge("q", link="M1")])
    draws = pd.DataFrame({"rain": 1.0, STORM_SPREAD: 0.2, STORM_SEED: [1, 2]})
    requests = [Request(simulator.for_prediction(None, [Overflow("creek", "SPILL")]), draws)]
    (there,) = run_batches(requests, store, scheduler=address)
    (here,) = run_batches(requests, RunStore(tmp_path / "local"))
    assert list(there.statistic("overflow", "spills")["creek"]) == [3, 3]
    volumes = there.statistic("overflow", "volume")
    assert volumes.equals(here.statistic("overflow", "volume")) and volumes["creek"].is_unique


def test_an_unreachable_scheduler_is_named(in_process, design, store, monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr(executors, "CONNECT_SECONDS", 0.3)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{deaf.getsockname()[1]}"
        with pytest.raises(InputError, match=f"No Dask scheduler answers at '{address}'"):
            run_batch(in_process(), design(2), store, scheduler=address)
        monkeypatch.setitem(sys.modules, "distributed", None)
        with pytest.raises(InputError, match="pip install"):
            run_batch(in_process(), design(2), store, scheduler=address)
        run_batch(in_process(), design(2), store)
        assert run_batch(in_process(), design(2), store, scheduler=address).ok.all()
