"""Sparse expansions beside OpenTURNS, and how the emulator grows with each size."""

import math
import re
from pathlib import Path

import numpy as np
from common import Row, timed
from functions import PAPER_INPUTS, SCALAR, box, reservoirs
from peers import capped, openturns_lars

from uqlib import Emulator, SparsePCE, latin_hypercube, sobol_indices

PEER = "OpenTURNS LARS (Cholesky)"
PATIENCE = 150  # seconds


def relative_error(predicted, truth):
    return np.mean((predicted - truth) ** 2) / truth.var(axis=0).mean()


def ours(name, runs, seed=0, **settings):
    """The relative held-out squared error and the CPU seconds of a `SparsePCE`."""
    inputs, function = SCALAR[name]
    x, points = latin_hypercube(inputs, runs, seed=seed), latin_hypercube(inputs, 5000, seed=99)
    pce, seconds = timed(lambda: SparsePCE(inputs, **settings).fit(x, function(x)))
    return relative_error(pce.predict(points), function(points)), seconds


def theirs(name, runs, degree, seed=0, stop_at=0.0):
    inputs, function = SCALAR[name]
    x, points = latin_hypercube(inputs, runs, seed=seed), latin_hypercube(inputs, 5000, seed=99)
    predicted, seconds = openturns_lars(inputs, x, function(x), points, degree, stop_at)
    return relative_error(predicted, function(points)), seconds


def words(error, seconds):
    return f"{seconds:.2f} s, error {error:.1e}"


def large_designs():
    work = "Borehole, 2,048 runs, {:,} candidates, LAR (CPU time, relative held-out MSE)".format
    small, large = (ours("borehole", 2048, method="lar", max_degree=d) for d in (6, 8))
    peer = capped(PATIENCE, theirs, "borehole", 2048, 6, 0, 1e-7)
    said = words(*peer) if peer else f"unfinished at {PATIENCE} s"
    ratio = peer[1] / small[1] if peer else None
    return [
        Row(work(3003), words(*small), f"{PEER}, stopped at an error of 1e-7: {said}", ratio),
        Row(work(12870), f"{words(*large)}; {large[1] / small[1]:.1f} times the row above"),
    ]


def small_designs():
    rows = []
    for name, degree in (("Ishigami", 18), ("borehole", 4)):
        error = np.median([ours(name, 200, seed)[0] for seed in range(5)])
        peer = np.median([theirs(name, 200, degree, seed)[0] for seed in range(5)])
        work = f"{name}, 200 runs, defaults (relative held-out MSE, median of 5 designs)"
        rows.append(Row(work, f"{error:.1e}", f"{PEER}, degree {degree}: {peer:.1e}", peer / error))
    for name in ("wing weight", "piston", "Friedman"):
        own = np.median([ours(name, 300, seed) for seed in range(3)], axis=0)
        peer = np.median([theirs(name, 300, 4, seed) for seed in range(3)], axis=0)
        work = f"{name}, {len(SCALAR[name][0])} inputs, 300 runs, defaults (the ratio is of times)"
        rows.append(Row(work, words(*own), f"{PEER}, degree 4: {words(*peer)}", peer[1] / own[1]))
    return rows


def whole_emulator(degree=5):
    """The paper's size. The peer fits one component, and its time is multiplied by their number."""
    x, points = latin_hypercube(PAPER_INPUTS, 2048), latin_hypercube(PAPER_INPUTS, 1000, seed=99)
    y, truth = reservoirs(x), reservoirs(points)
    emulator, seconds = timed(lambda: Emulator(PAPER_INPUTS, method="lar").fit(x, y))
    count, parts = emulator.n_components_, emulator.components_
    first = (truth - parts.mean) @ parts.vectors[0]
    error = relative_error((emulator.predict(points) - parts.mean) @ parts.vectors[0], first)
    peer = capped(45, openturns_lars, PAPER_INPUTS, x, parts.scores[:, 0], points, degree)
    said = f"unfinished on the first of {count} components at 45 s"
    if peer:
        said = f"{words(relative_error(peer[0], first), count * peer[1])} ({count} x the first)"
    return Row(
        f"Reservoir model, 2,048 runs x 601 steps, LAR on {count} components (error of the first)",
        words(error, seconds),
        f"{PEER}, {math.comb(8 + degree, 8):,} candidates: {said}",
        count * peer[1] / seconds if peer else None,
    )


def grown(runs, steps, inputs):
    """Run in a process of its own, so that the peak memory is this job's (Linux only)."""
    idle = box([0] * inputs, [1] * inputs)
    distributions = idle | PAPER_INPUTS
    x = latin_hypercube(distributions, runs + 50)
    y = reservoirs(x, steps)
    sobol_indices(SparsePCE(distributions, max_degree=1).fit(x[:9], y[:9, -1]))  # imports
    emulator, fitting = timed(lambda: Emulator(distributions).fit(x[:runs], y[:runs]))
    _, indices = timed(lambda: sobol_indices(emulator))
    error = np.sqrt(np.mean((emulator.predict(x[runs:]) - y[runs:]) ** 2))
    peak = re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text(encoding="ascii"))
    return (
        f"fit {fitting:.1f} s, Sobol' indices {indices:.2f} s, {int(peak[0]) / 1e6:.2f} GB; "
        f"held-out RMSE {error:.2f} l/s"
    )


def growth():
    sizes = [(2048, 601, 8), (20480, 601, 8), (200, 601, 8), (200, 6010, 8), (200, 601, 80)]
    return [
        Row(
            "Reservoir model, defaults: {:,} runs, {:,} steps, {} inputs".format(*size),
            capped(PATIENCE, grown, *size) or f"unfinished at {PATIENCE} s",
        )
        for size in [*sizes, (200, 105_000, 8)]
    ]


def measure():
    ours("Ishigami", 20)  # imports are not part of any fit
    return [*large_designs(), *small_designs(), whole_emulator(), *growth()]


if __name__ == "__main__":
    print(*measure(), sep="\n")
