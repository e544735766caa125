"""A polynomial chaos expansion of a series, however it was fitted."""

from dataclasses import dataclass

import numpy as np

from uqlib.emulation.polynomials import Basis


@dataclass(frozen=True, eq=False)
class Expansion:
    """``y(x) = offset + basis.evaluate(x, indices) @ coefficients @ loadings``.

    Attributes
    ----------
    basis : Basis
    indices : ndarray of int, shape (terms, inputs)
        The degree of each input in each term. No row occurs twice.
    coefficients : ndarray, shape (terms, r)
    loadings : ndarray, shape (r, times)
    offset : ndarray, shape (times,)
        In the output's unit. A scalar output has one time.
    """

    basis: Basis
    indices: np.ndarray
    coefficients: np.ndarray
    loadings: np.ndarray
    offset: np.ndarray

    def scores(self, x: np.ndarray) -> np.ndarray:
        """The weights of the loadings, (points, r), at the points `x`, (points, inputs)."""
        blocks = np.array_split(x, 1 + len(x) * len(self.indices) // 2**22)
        return np.vstack([self.basis.evaluate(b, self.indices) @ self.coefficients for b in blocks])

    def predict(self, x: np.ndarray) -> np.ndarray:
        """The series, (points, times), at the points `x`, (points, inputs)."""
        series = self.scores(x) @ self.loadings
        series += self.offset
        return series
