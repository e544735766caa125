"""Whole commands from an empty results folder: time on the clock, and memory of all processes."""

import json
import os
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import psutil
from common import Row


def watched(*arguments, **environment):
    """Run Python with `arguments`: its seconds on the clock, CPU seconds and peak gigabytes."""
    began, before, peak = time.perf_counter(), os.times(), 0
    command, quiet = [sys.executable, *map(str, arguments)], subprocess.DEVNULL
    with (
        tempfile.TemporaryFile() as log,
        psutil.Popen(command, stdout=quiet, stderr=log, env=os.environ | environment) as process,
    ):
        while process.poll() is None:
            with suppress(psutil.Error):
                family = [process, *process.children(recursive=True)]
                peak = max(peak, sum(member.memory_info().rss for member in family))
            with suppress(psutil.TimeoutExpired):
                process.wait(0.25)
        if process.returncode:
            log.seek(0)
            raise RuntimeError(log.read().decode()[-2000:])
    cpu = sum(os.times()[2:4]) - sum(before[2:4])
    return time.perf_counter() - began, cpu, peak / 1e9


def measure() -> list[Row]:
    rows = [
        Row(f"`{label}`", f"{watched(*arguments)[0]:.2f} s")
        for label, arguments in (
            ("import uqlib", ("-c", "import uqlib")),
            ("uqlib --help", ("-m", "uqlib", "--help")),
        )
    ]
    with tempfile.TemporaryDirectory() as scratch:
        for options, out, remark in (
            (["--quick"], "quick", ", the first time, when the sampler is compiled"),
            ([], "default", ""),
            ([], "default", " again, with nothing changed"),
            (["bogota"], "bogota", ""),
        ):
            folder, cache = Path(scratch, out), str(Path(scratch, "numba"))
            arguments = "-m", "uqlib", "run", *options, "--out", folder
            seconds, _, peak = watched(*arguments, NUMBA_CACHE_DIR=cache)
            summary = json.loads((folder / "summary.json").read_text(encoding="utf-8"))
            state = "converged" if all(summary["converged"].values()) else "not converged"
            ours = f"{seconds:.0f} s, {peak:.1f} GB, {summary['engine_runs']['new']} engine runs"
            if out == "bogota":
                fits = (
                    f"{s['nse_before']:.3f} to {s['nse']:.3f} in {s['use']}"
                    for s in summary["scores"]
                )
                state += f"; NSE from {', '.join(fits)}"
            rows.append(Row(f"`{' '.join(['uqlib run', *options])}`{remark}", f"{ours}, {state}"))
    return rows


if __name__ == "__main__":
    print(*measure(), sep="\n")
