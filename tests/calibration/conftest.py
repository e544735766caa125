import itertools
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

from uqlib.emulation.expansion import Expansion
from uqlib.emulation.polynomials import Basis


@pytest.fixture(scope="session")
def toy():
    """Makes an emulator with random sparse coefficients, and residuals of low rank."""

    def make(inputs=None, steps=60, components=4, degree=3, rank=5, seed=0):
        inputs = inputs or {name: stats.uniform(0.5, 1) for name in "abc"}
        rng = np.random.default_rng(seed)
        every = np.array(list(itertools.product(range(degree + 1), repeat=len(inputs))))
        indices = rng.permutation(every[every.sum(axis=1) <= degree])
        indices = indices[(indices.sum(axis=1) == 1) | (rng.random(len(indices)) < 0.7)]
        coefficients = rng.normal(size=(len(indices), components))
        coefficients *= 8 * 0.3 ** indices.sum(axis=1, keepdims=True)
        if degree > 1:
            coefficients *= rng.random(coefficients.shape) < 0.8
        phase = np.linspace(0, np.pi, steps)
        loadings = np.sin(np.outer(np.arange(1, components + 1), phase))
        expansion = Expansion(Basis(inputs), indices, coefficients, loadings, 30 * np.sin(phase))
        shapes = np.cumsum(rng.normal(size=(rank, steps)), axis=1) / steps**0.5
        residuals = 0.3 * rng.normal(size=(40, rank)) @ shapes
        return SimpleNamespace(expansion_=expansion, residuals_=residuals, inputs=inputs)

    return make


@pytest.fixture(scope="session")
def exact():
    """Makes an emulator that is exactly `function`, a polynomial of low degree in each input."""

    def make(function, inputs, degree):
        basis = Basis(inputs)
        indices = np.array(list(itertools.product(range(degree + 1), repeat=len(inputs))))
        shares = np.random.default_rng(0).random((len(inputs), 5 * len(indices)))
        x = np.column_stack([d.ppf(u) for d, u in zip(inputs.values(), shares, strict=True)])
        coefficients = np.linalg.lstsq(basis.evaluate(x, indices), function(*x.T))[0]
        steps = coefficients.shape[1]
        expansion = Expansion(basis, indices, coefficients, np.eye(steps), np.zeros(steps))
        return SimpleNamespace(expansion_=expansion, residuals_=np.zeros((1, steps)))

    return make
