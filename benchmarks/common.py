"""What every benchmark shares. Each module has ``measure() -> list[Row]``; see ``run.py``."""

import io
import os
import subprocess
import sys
import time
import zipfile
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

ROOT = Path(__file__).resolve().parents[1]
DATA = Path(os.environ.get("UQLIB_DATA") or ROOT.parent / "shared" / "data").resolve()
WORK = Path(os.environ.get("UQLIB_BENCHMARKS") or ROOT / "results" / "benchmarks").resolve()
RELEASED = "cbb4fd7"  # the commit of version 0.1.0

T = TypeVar("T")


@dataclass(frozen=True)
class Row:
    """One line of a table in the docs."""

    work: str  # what was done, at what size
    ours: str  # our figure, with its unit
    peer: str = ""  # the peer's name, settings and figure
    ratio: float | None = None  # above 1 where uqlib is ahead


def timed(work: Callable[[], T]) -> tuple[T, float]:
    """The result of `work` and the CPU seconds that it took in this process, over all threads."""
    start = time.process_time()
    result = work()
    return result, time.process_time() - start


def python_arguments(code: str, released: bool = False) -> list[str]:
    """What makes Python run `code` with this checkout's `uqlib`, or with the released one."""
    root = _released() if released else ROOT
    start = f"import os, sys; os.environ['PYTHONPATH'] = {str(root)!r}"
    return ["-c", f"{start}; sys.path.insert(0, {str(root)!r})\n{code}"]


def uqlib_command(*arguments: object, released: bool = False) -> list[str]:
    """The command line that runs either version's `uqlib`."""
    code = "import runpy; runpy.run_module('uqlib', run_name='__main__')"
    return [sys.executable, *python_arguments(code, released), *map(str, arguments)]


def _released() -> Path:
    """Version 0.1.0, from the repository's history. It runs on the same packages as ours."""
    folder = WORK / "uqlib-0.1.0"
    if not folder.is_dir():
        command = ["git", "archive", "--format=zip", RELEASED, "uqlib", "notebooks"]
        archive = subprocess.run(command, cwd=ROOT, check=True, capture_output=True).stdout
        zipfile.ZipFile(io.BytesIO(archive)).extractall(folder)
    return folder
