"""The emulators of a series and of one number: polynomial chaos expansions, as regressors."""

from collections.abc import Mapping
from copy import copy
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils.validation import check_is_fitted
from threadpoolctl import threadpool_limits

from uqlib.emulation import soundness
from uqlib.emulation.bayesian import fit_bayesian
from uqlib.emulation.components import Components, principal_components
from uqlib.emulation.inputs import (
    MIN_RUNS,
    Inputs,
    as_numbers,
    as_points,
    by_run,
    check_inputs,
    check_share,
    check_size,
    labels,
    on_times,
)
from uqlib.emulation.lar import fit_components
from uqlib.emulation.polynomials import MAX_DEGREE, Basis
from uqlib.emulation.training import (
    Attempt,
    Training,
    crowding_of,
    distinct_runs,
    merged,
    rough_steps,
    smoothed,
)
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
        Whether runs that oscillate are found, evened out and trusted less.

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
    times_ : pandas.Index or None
        The labels of the columns of `y`, if it had any. Measurements are matched to them.
    added_ : ndarray of bool, shape (runs,)
        The runs that were added to the design.
    rough_ : ndarray of bool, shape (runs,)
        The runs that oscillate; none unless `robust`. Their residuals include the swings.
    held_ : dict
        The inputs that `hold` has fixed, and their values.
    """

    method_: str
    x_: np.ndarray
    times_: pd.Index | None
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

    def fit(self, x: Any, y: Any, *, added: Any = None) -> Self:
        """Learn the series `y`, (runs, times), from the runs at `x`, (runs, inputs).

        `added`, one bool for each run, marks those that are no part of a design over the whole
        ranges: posterior draws, an optimizer's path, a smoother's members. They may crowd, and
        the emulator is most accurate around them.

        Repeated rows count once. A fit that cannot be trusted gives warnings: see `notices`.
        """
        check_inputs(self.inputs)
        self._fit(x, by_run("y", y, x), by_run("added", added, x), self._methods(len(self.inputs)))
        self.times_ = labels(y)
        for notice in self.notices():
            emit(notice)
        return self

    def refit(self, x: Any, y: Any) -> Self:
        """A new emulator from all runs so far. Those that are not in this one's design are added.

        It does not try LAR again if LAR has lost, nor repeat a warning that this emulator gave.
        """
        check_is_fitted(self)
        if self.held_:
            raise InputError(
                f"This emulator holds {', '.join(self.held_)} fixed, but its runs varied them. "
                "Refit the emulator that it came from, and hold them again."
            )
        y = by_run("y", y, x)
        x = as_points(x, self.expansion_.basis.names)
        design = {row.tobytes() for row in self.x_[~self.added_]}
        added = [row.tobytes() not in design for row in x]
        methods = self._methods(x.shape[1])
        if self.method_ == "bayesian" and "bayesian" in methods:
            methods = ("bayesian",)
        better = copy(self)
        better._fit(x, on_times("y", y, self.times_), added, methods)
        if self.times_ is None or len(self.times_) != len(better.expansion_.offset):
            better.times_ = labels(y)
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
        `tolerance` over the inputs' distributions. At the added runs it is at most
        `at_added`, by default `tolerance` too. Its residuals include the difference.
        """
        check_is_fitted(self)
        smaller = copy(self)
        smaller.expansion_ = self.expansion_.pruned(tolerance, self.x_[self.added_], at_added)
        lost = self.expansion_.predict(self.x_) - smaller.expansion_.predict(self.x_)
        smaller.residuals_ = self.residuals_ + lost
        return smaller

    def predict(self, x: Any) -> np.ndarray:
        """The series, (points, times), at `x`, (points, inputs). They are never clipped.

        A point that lies clearly outside the inputs' ranges is refused.
        """
        check_is_fitted(self)
        x = as_points(x, self.expansion_.basis.names)
        self.expansion_.basis.check_reach(x)
        return self.expansion_.predict(x)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """scikit-learn's R², with labelled rows and times matched."""
        check_is_fitted(self)
        return super().score(X, on_times("y", by_run("y", y, X), self.times_), sample_weight)

    def notices(self) -> list[Notice]:
        """What is known against this emulator, fitted or stored: the warnings of `fit`, again.

        The codes are "emulator_poor" (it explains too little of the variance), "design_narrow"
        (the runs fill a small part of the inputs' ranges) and "runs_rough" (see `rough_`).
        """
        check_is_fitted(self)
        design = ~self.added_
        basis = self.expansion_.basis
        found = [
            soundness.poor_fit(self.expansion_, self.components_, self.residuals_, design),
            soundness.narrow_design(basis, self.x_[design]),
            soundness.rough_runs(basis, self.x_, self.rough_, self.added_),
        ]
        return [notice for notice in found if notice is not None]

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        tags.target_tags.single_output = False
        return tags

    def _fit(self, x: Any, y: Any, added: Any, methods: tuple[str, ...]) -> None:
        basis = Basis(self.inputs)
        x = as_points(x, basis.names)
        y = as_numbers("y", y)
        _check_runs(basis, x, y)
        added = _checked_mask(x, added)

        first, place = distinct_runs(basis, x, added)
        _check_count(len(first), x.shape[1])
        means = merged(y, first, place)
        rough = rough_steps(means) if self.robust else np.zeros(means.shape, dtype=bool)
        even = smoothed(means, rough)
        # A fit uses numpy's BLAS and scipy's in turn, whose threads would wait for each other.
        with threadpool_limits(1):
            components = principal_components(even, self.explained_variance)
            crowding = crowding_of(components.scores, added[first])
            training = Training(merged(x, first, place), even, crowding, rough)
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
        self.added_ = added[first][place]
        self.rough_ = training.is_rough[place]
        self.held_ = {}

    def _methods(self, inputs: int) -> tuple[str, ...]:
        """Check the settings, and name the methods to try."""
        if self.method not in METHODS:
            raise InputError(f"There is no method {self.method!r}. {suggest(self.method, METHODS)}")
        if self.max_degree is not None:
            whole("max_degree", self.max_degree, 1, MAX_DEGREE)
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
    ) -> Attempt:
        """The fit with the least cross-validated error among those of `methods`."""
        max_degree = int(self.max_degree) if self.max_degree else None
        share = self.explained_variance
        bayesian = None
        if "bayesian" in methods and len(components.vectors):
            degree = max_degree or _BAYESIAN_DEGREE
            bayesian = fit_bayesian(basis, training, components, share, degree)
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
    _check_count(len(np.unique(x, axis=0)), x.shape[1])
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


def _check_count(runs: int, inputs: int) -> None:
    if runs < MIN_RUNS:
        raise InputError(
            f"{runs} different runs are too few: the least is {MIN_RUNS}, and about "
            f"{10 * inputs} (ten for each input) are a good start."
        )


def _checked_mask(x: np.ndarray, added: Any) -> np.ndarray:
    """Which runs count as added: none, if too few others are left to be a design."""
    none = np.zeros(len(x), dtype=bool)
    if added is None:
        return none
    added = np.asarray(added)
    if added.dtype != bool or added.shape != none.shape:
        raise InputError(f"added must be True or False for each of the {len(x)} runs.")
    return added if len(np.unique(x[~added], axis=0)) >= MIN_RUNS else none


def _table(rows: list[tuple[float, int, int, int]]) -> pd.DataFrame:
    errors, *counts = np.reshape(rows, (-1, 4)).T
    columns = dict(zip(TABLE_COLUMNS, [errors, *np.array(counts, dtype=int)], strict=True))
    return pd.DataFrame(columns, pd.RangeIndex(len(rows), name="component"))


class SparsePCE(RegressorMixin, BaseEstimator):
    """A fast stand-in for a simulator whose output is one number.

    The parameters are those of `Emulator`, and so are the warnings.

    Attributes
    ----------
    method_ : str
        "lar" or "bayesian".
    expansion_ : Expansion
    loo_error_ : float
        The corrected leave-one-out mean squared error, over the output's variance.
    residuals_ : ndarray, shape (runs,)
        Cross-validated, in the unit of `y`.
    x_ : ndarray, shape (runs, inputs)

    Examples
    --------
    >>> from scipy import stats
    >>> from uqlib import SparsePCE, latin_hypercube
    >>> inputs = {"a": stats.uniform(0, 1), "b": stats.norm(0, 1)}
    >>> x = latin_hypercube(inputs, 30)
    >>> SparsePCE(inputs).fit(x, x[:, 0] * x[:, 1] ** 2).predict([[0.5, 2.0]]).round(6)
    array([2.])
    """

    def __init__(
        self,
        inputs: Inputs,
        *,
        method: str = "auto",
        max_degree: int | None = None,
        hyperbolic: float | None = None,
    ) -> None:
        self.inputs = inputs
        self.method = method
        self.max_degree = max_degree
        self.hyperbolic = hyperbolic

    def fit(self, x: Any, y: Any) -> Self:
        """Learn the outputs `y`, (runs,), from the design `x`, (runs, inputs)."""
        check_inputs(self.inputs)
        y = as_numbers("y", by_run("y", y, x))
        x = as_points(x, list(self.inputs))
        runs = len(x)
        if y.shape not in ((runs,), (runs, 1)):
            hint = " For a series, use Emulator." if y.ndim == 2 else ""
            raise InputError(f"y has shape {y.shape}, but must have shape ({runs},).{hint}")
        series = Emulator(**self.get_params()).fit(x, y.reshape(runs, 1))
        self._series = series
        self.method_ = series.method_
        self.expansion_ = series.expansion_
        self.loo_error_ = float(series.table_["loo_error"].sum())
        self.x_ = series.x_
        self.residuals_ = series.residuals_[:, 0]
        self.n_features_in_ = series.n_features_in_
        return self

    def predict(self, x: Any) -> np.ndarray:
        """The outputs, (points,), at `x`, (points, inputs)."""
        check_is_fitted(self)
        return self._series.predict(x)[:, 0]

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """scikit-learn's R², with labelled rows matched."""
        return super().score(X, by_run("y", y, X), sample_weight)

    def notices(self) -> list[Notice]:
        """The warnings that `fit` gave, again."""
        check_is_fitted(self)
        return self._series.notices()
