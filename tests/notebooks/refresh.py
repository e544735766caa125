"""Execute the notebooks again and store what they show.

    python tests/notebooks/refresh.py quick     the copies that nbval checks
    python tests/notebooks/refresh.py default   notebooks/ and figures/

A results folder may follow, so that its engine runs are reused.
"""

import shutil
import sys
import tempfile
from pathlib import Path

import nbformat

import uqlib

ROOT = Path(__file__).resolve().parents[2]


def store(executed, target, quick):
    notebook = nbformat.read(executed, 4)
    notebook.metadata = nbformat.read(ROOT / "notebooks" / executed.name, 4).metadata
    cells, count = [], 0
    for cell in notebook.cells:
        tags = cell.metadata.get("tags", [])
        if "injected-parameters" in tags:
            if not quick:
                continue
            cell.source, cell.id = "# Parameters\nquick = True", "injected"
        cell.metadata = {"tags": tags} if tags else {}
        cells.append(cell)
        if cell.cell_type == "code":
            cell.execution_count = count = count + 1
            cell.outputs = [one for one in cell.outputs if one.get("name") != "stderr"]
            for output in cell.outputs:
                if "execution_count" in output:
                    output.execution_count = count
                if quick and "image/png" in output.get("data", {}):
                    output.data["image/png"] = ""
    notebook.cells = cells
    nbformat.write(notebook, target / executed.name)


def refresh(profile, out):
    quick = {"quick": True, "default": False}[profile]
    target = Path(__file__).with_name("quick") if quick else ROOT / "notebooks"
    target.mkdir(exist_ok=True)
    uqlib.run_study("example", out, quick=quick)
    for executed in sorted(out.glob("notebooks/*.ipynb")):
        store(executed, target, quick)
    if not quick:
        shutil.rmtree(ROOT / "figures", ignore_errors=True)
        shutil.copytree(out / "figures", ROOT / "figures")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        refresh(sys.argv[1], Path(sys.argv[2] if sys.argv[2:] else scratch))
