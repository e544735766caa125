"""The emulator of a series: principal components, and a polynomial chaos expansion of them."""

from collections.abc import Mapping
from copy import copy
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils.validation import check_is_fitted
from threadpoolctl import threadpool_limits

from uqlib.emulation import cautions, roughness, truncation, twins
from uqlib.emulation.blending import fit_bayesian
from uqlib.emulation.components import Components, principal_components
from uqlib.emulation.componentwise import fit_components
from uqlib.emulation.inputs import MIN_RUNS, Inputs, as_numbers, as_points, check_share, check_size
from uqlib.emulation.polynomials import Basis
from uqlib.emulation.training import Fit, Training
from uqlib.errors import InputError, suggest, whole
from uqlib.notices import Notice, emit

METHODS = ("auto", "lar", "bayesian")
TABLE_COLUMNS = ["loo_error", "terms", "candidates", "degree"]
MAX_BAYESIAN_INPUTS = 200
_BAYESIAN_DEGREE = 12


class Emulator(RegressorMixin, BaseEstimator):
    """A fast stand-in for a simulator whose output is a series.

    Parameters
    ----------
    inputs : mapping
        Name to frozen continuous distribution of ``scipy.stats``. Inputs are independent.
    explained_variance : float
        The share of the variance that the principal components must hold.
    method : {"auto", "lar", "bayesian"}
        "lar" is the paper's: hybrid least-angle regression for each component of the whole series.
        "bayesian" shrinks terms instead of selecting them, on overlapping windows. "auto" takes
        the one with the smaller cross-validated error, or "lar" for over 200 inputs.
    max_degree : int, optional
        The highest total degree for "lar"; the highest degree of any one input for "bayesian".
        The data choose the degree in any case.
    hyperbolic : float, optional
        The norm, above 0 and at most 1, that `max_degree` limits. Below 1 it drops interactions.
        With this or `max_degree` set, "auto" means "lar".
    robust : bool
        For wide ranges and many series. Runs that oscillate are found, evened out and trusted
        less. `refit` is quicker, and more accurate where many added runs crowd.

    Attributes
    ----------
    components_ : Components
        Of the whole series with rough runs evened out, whatever the method; `n_components_` is
        their number.
    method_ : str
        "lar" or "bayesian".
    expansion_ : Expansion
    residuals_ : ndarray, shape (runs, times)
        Each run less its prediction from the other runs, in the unit of `y`. It includes the
        truncation, and is enlarged for what choosing terms or priors on the same runs hides.
    table_ : DataFrame
        For each component: `loo_error` over its variance, `terms`, `candidates` and `degree`.
    x_ : ndarray, shape (runs, inputs)
    added_ : ndarray of bool, shape (runs,)
        The runs that `refit` added to the design.
    rough_ : ndarray of bool, shape (runs,)
        The runs that oscillate; none unless `robust`. Their residuals include the swings.
    held_ : dict
        The inputs that `hold` has fixed, and their values.
    """

    method_: str
    x_: np.ndarray
    added_: np.ndarray
    rough_: np.ndarray
    held_: dict[str, float]

    def __init__(
        self,
        inputs: Inputs,
        *,
        explained_variance: float = 0.999,
        method: str = "auto",
        max_degree: int | None = None,
        hyperbolic: float | None = None,
        robust: bool = False,
    ) -> None:
        self.inputs = inputs
        self.explained_variance = explained_variance
        self.method = method
        self.max_degree = max_degree
        self.hyperbolic = hyperbolic
        self.robust = robust

    def fit(self, x: Any, y: Any) -> Self:
        """Learn the series `y`, (runs, times), from the design `x`, (runs, inputs).

        Repeated rows count once. A fit that cannot be trusted gives warnings: see `notices`.
        """
        self._fit(x, y, None)
        for notice in self.notices():
            emit(notice)
        return self

    def refit(self, x: Any, y: Any) -> Self:
        """A new emulator from all runs so far, most accurate around those not in the design.

        `x` and `y` hold the design and the added runs, which may crowd together. Warnings of a
        kind that this emulator gave already are not given again.
        """
        check_is_fitted(self)
        if self.held_:
            raise InputError(
                f"This emulator holds {', '.join(self.held_)} fixed, but its runs varied them. "
                "Refit the emulator that it came from, and hold them again."
            )
        better = copy(self)  # sklearn's clone would spend a tenth of the time copying the inputs
        better._fit(x, y, self)
        known = {notice.code for notice in self.notices()}
        for notice in better.notices():
            if notice.code not in known:
                emit(notice)
        return better

    def hold(self, values: Mapping[str, float]) -> Self:
        """A new emulator of the other inputs, with those in `values` fixed.

        It predicts exactly what this one does at those values. Its components and residuals
        remain those of the runs, in which the held inputs varied.
        """
        check_is_fitted(self)
        held = copy(self)
        held.expansion_ = self.expansion_.hold(values)
        held.inputs = held.expansion_.basis.inputs
        held.x_ = self.x_[:, [name not in values for name in self.expansion_.basis.names]]
        held.n_features_in_ = len(held.inputs)
        held.held_ = self.held_ | {name: float(value) for name, value in values.items()}
        return held

    def pruned(self, tolerance: float, *, at_added: float | None = None) -> Self:
        """A new emulator with fewer terms and shapes, which is quicker to sample.

        Its mean squared difference from this one, in the unit of `y` squared, is at most
        `tolerance` over the inputs' distributions. At the runs that `refit` added it is at most
        `at_added`, by default `tolerance` too. Its residuals include the difference.
        """
        check_is_fitted(self)
        smaller = copy(self)
        smaller.expansion_ = self.expansion_.pruned(tolerance, self.x_[self.added_], at_added)
        lost = self.expansion_.predict(self.x_) - smaller.expansion_.predict(self.x_)
        smaller.residuals_ = self.residuals_ + lost
        return smaller

    def predict(self, x: Any) -> np.ndarray:
        """The series, (points, times), at `x`, (points, inputs). They are never clipped."""
        check_is_fitted(self)
        return self.expansion_.predict(as_points(x, self.expansion_.basis.names))

    def notices(self) -> list[Notice]:
        """What is known against this emulator, fitted or stored: the warnings of `fit`, again.

        The codes are "emulator_poor" (it explains too little of the variance), "design_narrow"
        (the runs fill a small part of the inputs' ranges) and "runs_rough" (see `rough_`).
        """
        check_is_fitted(self)
        design = ~self.added_
        basis = self.expansion_.basis
        found = [
            cautions.poor_fit(self.expansion_, self.components_, self.residuals_, design),
            cautions.narrow_design(basis, self.x_[design]),
            cautions.rough_runs(basis, self.x_, self.rough_, self.added_),
        ]
        return [notice for notice in found if notice is not None]

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        tags.target_tags.single_output = False
        return tags

    def _fit(self, x: Any, y: Any, earlier: "Emulator | None") -> None:
        basis = Basis(self.inputs)
        x = as_points(x, basis.names)
        y = as_numbers("y", y)
        _check_runs(basis, x, y)
        methods = self._methods(x.shape[1])
        lar_has_lost = earlier is not None and earlier.method_ == "bayesian"
        if self.robust and lar_has_lost and "bayesian" in methods:
            methods = ("bayesian",)

        first, place = twins.distinct_rows(x)
        merged = twins.merge(y, first, place)
        added = _added(x[first], earlier)
        rough = roughness.rough_steps(merged) if self.robust else np.zeros(merged.shape, dtype=bool)
        even = roughness.smoothed(merged, rough)
        # A fit turns from numpy's BLAS to scipy's and back all the time. Each has threads of its
        # own, which then wait for each other: with two of them it took up to ten times as long.
        with threadpool_limits(1):
            components = principal_components(even, self.explained_variance)
            training = Training.prepare(x[first], even, components.scores, added, rough)
            best = self._best_fit(basis, training, components, methods)

        self.method_ = best.method
        self.expansion_ = best.expansion
        self.residuals_ = best.residuals[place]
        if even is not y:  # a run's residual holds what merging or evening out took from it
            self.residuals_ += y - even[place]
        self.table_ = _table(best.rows[: len(components.vectors)])
        self.components_ = replace(components, scores=components.scores[place])
        self.n_components_ = len(components.vectors)
        self.n_features_in_ = x.shape[1]
        self.x_ = x.copy()
        self.added_ = added[place]
        self.rough_ = training.is_rough[place]
        self.held_ = {}

    def _methods(self, inputs: int) -> tuple[str, ...]:
        """Check the settings, and name the methods to try."""
        if self.method not in METHODS:
            raise InputError(f"There is no method {self.method!r}. {suggest(self.method, METHODS)}")
        if self.max_degree is not None:
            whole("max_degree", self.max_degree, 1, truncation.MAX_DEGREE)
        if self.hyperbolic is not None:
            check_share("hyperbolic", self.hyperbolic)
        if self.robust not in (True, False):
            raise InputError(f"robust must be True or False, not {self.robust!r}.")
        drops_interactions = self.hyperbolic not in (None, 1)
        too_many_inputs = inputs > MAX_BAYESIAN_INPUTS
        if self.method == "bayesian":
            if drops_interactions:
                raise InputError("hyperbolic applies to method='lar': unset one of the two.")
            if too_many_inputs:
                raise InputError(
                    f"method='bayesian' takes at most {MAX_BAYESIAN_INPUTS} inputs, not {inputs}: "
                    "use method='lar'."
                )
            return ("bayesian",)
        if self.method == "lar" or too_many_inputs or self.max_degree or drops_interactions:
            return ("lar",)
        return ("bayesian", "lar")

    def _best_fit(
        self, basis: Basis, training: Training, components: Components, methods: tuple[str, ...]
    ) -> Fit:
        """The fit with the least cross-validated error among those of `methods`."""
        max_degree = int(self.max_degree) if self.max_degree else None
        share = self.explained_variance
        bayesian = None
        if "bayesian" in methods and len(components.vectors):
            degree = max_degree or _BAYESIAN_DEGREE
            bayesian = fit_bayesian(basis, training, components, share, degree, self.robust)
            if "lar" not in methods:
                return bayesian

        if training.added.any():  # near crowded runs the usual truncation would be all of the error
            components = principal_components(training.y, 1 - (1 - share) / 100)
        hyperbolic = self.hyperbolic or 1.0
        sparse = fit_components(basis, training, components, max_degree, hyperbolic, bayesian)
        fits = [fit for fit in (bayesian, sparse) if fit is not None]
        return min(fits, key=lambda fit: training.error(fit.residuals))


def _check_runs(basis: Basis, x: np.ndarray, y: np.ndarray) -> None:
    if y.ndim != 2 or len(y) != len(x) or not y.shape[1]:
        hint = " For one number a run, use SparsePCE." if y.ndim == 1 else ""
        raise InputError(f"y has shape {y.shape}, but must have shape ({len(x)}, times).{hint}")
    check_size(*y.shape)
    if (distinct := len(np.unique(x, axis=0))) < MIN_RUNS:
        raise InputError(
            f"{distinct} different runs are too few: the least is {MIN_RUNS}, and about "
            f"{10 * x.shape[1]} (ten for each input) are a good start."
        )
    for name, values, low, high in zip(basis.names, x.T, basis.lower, basis.upper, strict=True):
        slack = 1e-3 * np.ptp(values)  # designs are often rounded on their way through a file
        if values.min() < low - slack or values.max() > high + slack:
            raise InputError(
                f"Input '{name}' runs from {values.min():g} to {values.max():g} in x, outside its "
                f"distribution's range, {low:g} to {high:g}. Check the order of the columns, and "
                "that scipy.stats.uniform was given (low, high - low)."
            )
        if not slack:
            raise InputError(f"Input '{name}' is {values[0]:g} in every run: vary it, or drop it.")


def _added(x: np.ndarray, earlier: Emulator | None) -> np.ndarray:
    """A mask of the rows of `x` that are not in the design of `earlier`, if that design is here."""
    if earlier is None:
        return np.zeros(len(x), dtype=bool)
    design = {row.tobytes() for row in earlier.x_[~earlier.added_]}
    added = np.array([row.tobytes() not in design for row in x])
    return added if np.sum(~added) >= MIN_RUNS else np.zeros_like(added)


def _table(rows: list[tuple[float, int, int, int]]) -> pd.DataFrame:
    errors, *counts = np.reshape(rows, (-1, 4)).T
    columns = dict(zip(TABLE_COLUMNS, [errors, *np.array(counts, dtype=int)], strict=True))
    return pd.DataFrame(columns, pd.RangeIndex(len(rows), name="component"))
