"""The paper's sampling and the sparse expansions, beside version 0.1.0 in one run."""

import json
import subprocess
import sys

from common import ROOT, Row, python_arguments, timed


def cpu_seconds():
    """By piece of work, with whichever version this process has imported."""
    import samplers
    from functions import PAPER_INPUTS, SCALAR, reservoirs

    import uqlib

    x = uqlib.latin_hypercube(PAPER_INPUTS, 2048)
    y = reservoirs(x)

    def emulating(method):
        return timed(lambda: uqlib.Emulator(PAPER_INPUTS, method=method).fit(x, y))[1]

    problem = (*samplers.problem(), samplers.PRIORS, samplers.ERRORS)
    _, sampling, *_ = samplers.paper_size(uqlib.Posterior(*problem, emulator_error=False))
    inputs, function = SCALAR["borehole"]
    points = uqlib.latin_hypercube(inputs, 2048)
    pce = uqlib.SparsePCE(inputs, method="lar", max_degree=8)
    borehole = min(timed(lambda: pce.fit(points, function(points)))[1] for _ in range(3))
    return {
        "30 million iterations, the paper's likelihood": sampling,
        "Borehole, 2,048 runs, LAR on 12,870 candidates": borehole,
        "Reservoirs, 2,048 runs, LAR": emulating("lar"),
        "Reservoirs, 2,048 runs, defaults": emulating("auto"),
    }


def in_version(released):
    code = "import json, kernels; print(json.dumps(kernels.cpu_seconds()))"
    command = [sys.executable, *python_arguments(code, released)]
    return json.loads(subprocess.check_output(command, cwd=ROOT / "benchmarks"))


def measure():
    ours, old = in_version(released=False), in_version(released=True)
    return [
        Row(work, f"{now:.1f} CPU s", f"0.1.0: {old[work]:.1f} CPU s", old[work] / now)
        for work, now in ours.items()
    ]


if __name__ == "__main__":
    print(*measure(), sep="\n")
