from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

from uqlib import Emulator, latin_hypercube


@pytest.fixture(scope="session")
def ishigami():
    """The function, its inputs, and its indices in closed form."""
    first, second, pair = (1 + 0.1 * np.pi**4 / 5) ** 2 / 2, 49 / 8, 0.01 * np.pi**8 * 8 / 225
    variance = first + second + pair
    return SimpleNamespace(
        inputs={name: stats.uniform(-np.pi, 2 * np.pi) for name in "abc"},
        run=lambda x: np.sin(x[:, 0]) * (1 + 0.1 * x[:, 2] ** 4) + 7 * np.sin(x[:, 1]) ** 2,
        first=np.array([first, second, 0]) / variance,
        total=np.array([first + pair, second, pair]) / variance,
        pair=pair / variance,
        variance=variance,
    )


@pytest.fixture(scope="session")
def pulses():
    """Two pulses after five dry steps, whose size, timing and length depend on four inputs."""
    time = np.maximum(np.arange(120) - 4, 0) / 10

    def run(x):
        size, lag, decay, later = x.T[:, :, None]
        first = size * time ** (2 * lag) * np.exp(-time / decay)
        return 3 + first + later * size * (time > 0) * np.exp(-((time - 7 - lag) ** 2))

    inputs = {name: stats.uniform(0.5, 0.7) for name in ("size", "lag", "decay", "later")}
    x, points = latin_hypercube(inputs, 60), latin_hypercube(inputs, 400, seed=1)
    fitted = {m: Emulator(inputs, method=m).fit(x, run(x)) for m in ("bayesian", "lar")}
    return SimpleNamespace(inputs=inputs, run=run, x=x, y=run(x), points=points, fitted=fitted)
