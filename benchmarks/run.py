"""Measure, and write the tables and the figure of the manual.

    python -m pip install -e ".[benchmarks,test]"
    python benchmarks/run.py [NAME ...]

A table belongs between ``<!-- measured: NAME -->`` and ``<!-- end -->`` in a page of docs/, where
NAME is a module here. Each runs in a process of its own; the machine should be otherwise idle.
"""

import importlib
import multiprocessing
import os
import re
import sys
import textwrap
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from common import Row

DOCS = Path(__file__).parents[1] / "docs"
BLOCK = re.compile(r"(<!-- measured: (\w+) -->\n).*?(<!-- end -->)", re.DOTALL)


def measure(name: str) -> list[Row]:
    return importlib.import_module(name).measure()


def table(rows: list[Row]) -> str:
    columns = {
        "Work": [row.work for row in rows],
        "uqlib": [row.ours for row in rows],
        "Compared with": [row.peer for row in rows],
        "Ratio": [f"{float(f'{row.ratio:.2g}'):,.10g}" if row.ratio else "" for row in rows],
    }
    used = {title: cells for title, cells in columns.items() if any(cells)}
    lines = [list(used), ["---"] * len(used), *zip(*used.values(), strict=True)]
    return "\n" + "".join(f"| {' | '.join(line)} |\n" for line in lines) + "\n"


def draw() -> None:
    """A bar for each ratio to a peer on the performance page."""
    from uqlib.plots import style

    page = (DOCS / "performance.md").read_text(encoding="utf-8").partition("## Whole studies")[0]
    rows = re.findall(r"^\| (.*?) \| .*? \| ([^|:,;(]*).*? \| ([\d,.]+) \|$", page, re.MULTILINE)
    ratios = [float(ratio.replace(",", "")) for *_, ratio in rows]
    style.use_style()
    (ax,) = style.panels(None, height=0.36 * len(rows))
    colors = [style.BLUE if ratio >= 1 else style.RED for ratio in ratios]
    bars = ax.barh(range(len(rows)), [ratio - 1 for ratio in ratios], left=1, color=colors)
    ax.bar_label(bars, [ratio for *_, ratio in rows], padding=3)
    labels = [textwrap.fill(f"{work}, against {peer.strip()}", 84) for work, peer, _ in rows]
    ax.set_yticks(range(len(rows)), labels, size=6.5)
    ax.set(xlabel="uqlib's lead [times]; below 1 it loses", ylim=(len(rows) - 0.5, -0.5))
    style.logarithmic(ax, "x")
    ax.set_xlim(min(0.1, *ratios), None)
    ax.axvline(1, color=style.BLACK, linewidth=0.6)
    ax.figure.savefig(DOCS / "performance.png", dpi=150)


def main(chosen: list[str]) -> None:
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")  # for us and the peers alike
    pages = {
        found[2]: page
        for page in sorted(DOCS.glob("*.md"))
        for found in BLOCK.finditer(page.read_text(encoding="utf-8"))
    }
    if unknown := set(chosen) - set(pages):
        sys.exit(f"There is no benchmark {', '.join(unknown)}. Choose from: {', '.join(pages)}.")
    for name in chosen or pages:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            text = table(pool.submit(measure, name).result())
        print(name, text, sep="\n", flush=True)
        page = pages[name].read_text(encoding="utf-8")
        found = next(block for block in BLOCK.finditer(page) if block[2] == name)
        page = page[: found.end(1)] + text + page[found.start(3) :]
        pages[name].write_text(page, encoding="utf-8")
    draw()


if __name__ == "__main__":
    main(sys.argv[1:])
