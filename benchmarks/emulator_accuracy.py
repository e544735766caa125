"""The error of an emulator from few engine runs, by eight-fold cross-validation."""

import os
from concurrent.futures import ThreadPoolExecutor
from datetime import datetime
from pathlib import Path

import numpy as np
from common import Row
from functions import PAPER_INPUTS, box
from peers import openturns_lars

from uqlib import Emulator, latin_hypercube
from uqlib.emulation.components import principal_components
from uqlib.swmm import example
from uqlib.swmm.model import Model
from uqlib.swmm.scales import NAMED, Scale, acting
from uqlib.swmm.simulator import Gauge, SwmmSimulator

DATA = Path(os.environ.get("UQLIB_DATA") or Path(__file__).parents[2] / "shared" / "data")
TRUNCATIONS = [(1, 1), (2, 1), (3, 1), (2, 0.5), (3, 0.75), (4, 0.5), (4, 0.7), (6, 0.5)]


def run_engine(simulator, x):
    """The first gauge's series, (runs, times), with a column of `x` for each scale."""
    names, gauge = [scale.name for scale in simulator.scales], simulator.gauges[0].name
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        runs = pool.map(simulator, (dict(zip(names, row, strict=True)) for row in x))
        return np.array([run[gauge] for run in runs])


def adliswil():
    x, y = (np.loadtxt(DATA / "adliswil" / f"design_{part}.dat") for part in ("pars", "outputs"))
    return PAPER_INPUTS, x, y


def example_catchment():
    scales = [Scale(name) for name in example.RANGES]
    x = latin_hypercube(PAPER_INPUTS, 48)
    simulator = SwmmSimulator(example.example_model(), scales, [example.OUTLET])
    return PAPER_INPUTS, x, run_engine(simulator, x)


def bogota():
    model = Model.read(DATA / "cases/bogota_unal/Nivel_2/13Oct2007/UNAL_SWMM.inp")
    names = [name for name in acting(model) if name != "rain"]
    inputs = box(*zip(*(NAMED[name].default_range for name in names), strict=True))
    simulator = SwmmSimulator(
        model,
        [Scale(name) for name in names],
        [Gauge("outlet", link="L8")],
        end=datetime(2007, 10, 13, 5),
        hotstart="ignore",
    )
    x = latin_hypercube(inputs, 40)
    return inputs, x, run_engine(simulator, x)


def compare(name, inputs, x, y):
    squares = {key: [] for key in ("auto", "lar", "auto claims", "lar claims", *TRUNCATIONS)}
    for fold in range(8):
        held = np.arange(len(x)) % 8 == fold
        for method in ("auto", "lar"):
            emulator = Emulator(inputs, method=method).fit(x[~held], y[~held])
            squares[method] += [(emulator.predict(x[held]) - y[held]) ** 2]
            squares[f"{method} claims"] += [emulator.residuals_**2]
        parts = principal_components(y[~held], 0.999)
        for degree, norm in TRUNCATIONS:
            scores, _ = openturns_lars(inputs, x[~held], parts.scores, x[held], degree, 0.0, norm)
            squares[degree, norm] += [(parts.mean + scores @ parts.vectors - y[held]) ** 2]
    error = {key: np.sqrt(np.vstack(values).mean()) for key, values in squares.items()}
    best = min(TRUNCATIONS, key=error.get)
    return [
        Row(
            f"{name}, {len(x)} runs, {len(inputs)} inputs, {label} (held-out RMSE)",
            f"{error[method]:.2f} l/s; its residuals say {error[f'{method} claims']:.2f}",
            f"OpenTURNS LARS by component, best degree and norm {best}: {error[best]:.2f} l/s",
            error[best] / error[method],
        )
        for method, label in (("auto", "defaults"), ("lar", "the paper's LAR"))
    ]


def measure():
    cases = {"Example catchment": example_catchment}
    if DATA.is_dir():
        cases |= {"Adliswil": adliswil, "Bogota": bogota}
    return [row for name, runs in cases.items() for row in compare(name, *runs())]


if __name__ == "__main__":
    print(*measure(), sep="\n")
