"""Sobol' indices from the coefficients of an expansion, and how far to trust them."""

from itertools import combinations
from statistics import NormalDist

import numpy as np
import xarray as xr
from sklearn.utils.validation import check_is_fitted

from uqlib.emulation.emulator import Emulator
from uqlib.emulation.expansion import Expansion
from uqlib.emulation.inputs import check_share
from uqlib.emulation.pce import SparsePCE
from uqlib.errors import InputError

MAX_SECOND_ORDER = 2 * 10**8  # inputs times inputs times steps


def sobol_indices(
    emulator: Emulator | SparsePCE, *, interval: float | None = None, second_order: bool = True
) -> xr.Dataset:
    """The shares of the output's variance that are due to each input.

    Parameters
    ----------
    emulator : Emulator or SparsePCE
        Fitted. A `SparsePCE` gives no dimension `time`, and no indices by component.
    interval : float, optional
        A level such as 0.9. Adds ``<name>_interval`` (bound, ...) for the first-order, total and
        generalized indices: the uncertainty that comes from having a finite number of runs.
    second_order : bool
        False leaves out the pairs, which are most of the memory.

    Returns
    -------
    xarray.Dataset
        `first_order` and `total_order` (input, time); `second_order` (input, other, time), which
        is symmetric with a zero diagonal; `variance` (time), in the output's unit squared;
        `generalized_first_order` and `generalized_total_order` (input), which weigh the times by
        their variance; `component_first_order` and `component_total_order` (input, component).
        Where there is next to no variance the indices are NaN.
    """
    if not isinstance(emulator, Emulator | SparsePCE):
        raise InputError(
            f"sobol_indices needs a fitted Emulator or SparsePCE, not {emulator!r:.60}."
        )
    check_is_fitted(emulator)
    expansion = emulator.expansion_
    names, times = expansion.basis.names, len(expansion.offset)
    if second_order and len(names) ** 2 * times > MAX_SECOND_ORDER:
        raise InputError(
            f"The second-order indices of {len(names)} inputs at {times:,} steps are over the "
            f"limit of {MAX_SECOND_ORDER:,} values. Pass second_order=False."
        )
    involved = expansion.indices.T > 0
    order = involved.sum(axis=0)
    design = ~emulator.added_ if isinstance(emulator, Emulator) else slice(None)
    x, residuals = emulator.x_[design], emulator.residuals_.reshape(-1, times)[design]

    variance = _variance(expansion, order > 0, expansion.loadings)
    noise = (variance < 1e-4 * variance.max()) & (np.mean(residuals**2, axis=0) > variance)
    whole = np.where(noise | (variance <= 1e-10 * variance.max()), np.nan, variance)
    found = xr.Dataset({"variance": ("time", variance)}, {"input": names, "time": range(times)})
    for name, sets in {"first_order": involved & (order == 1), "total_order": involved}.items():
        parts = np.array([_variance(expansion, terms, expansion.loadings) for terms in sets])
        found[name] = ("input", "time"), np.minimum(parts / whole, 1)
        found[f"generalized_{name}"] = "input", parts.sum(axis=1) / (variance.sum() or np.nan)
        if isinstance(emulator, Emulator):
            onto = expansion.loadings @ emulator.components_.vectors.T
            parts = np.array([_variance(expansion, terms, onto) for terms in (order > 0, *sets)])
            shares = parts[1:] / np.where(parts[0] > 0, parts[0], np.nan)
            found[f"component_{name}"] = ("input", "component"), shares
            found.coords["component"] = range(emulator.n_components_)
        if interval is not None:
            _add_intervals(found, name, sets, expansion, x, residuals, interval)
    if second_order:
        pairs = np.zeros((len(names), len(names), times))
        for i, j in combinations(range(len(names)), 2):
            if (terms := involved[i] & involved[j] & (order == 2)).any():
                pairs[i, j] = pairs[j, i] = _variance(expansion, terms, expansion.loadings)
        pairs /= whole
        found["second_order"] = ("input", "other", "time"), pairs
        found.coords["other"] = names
    return found if isinstance(emulator, Emulator) else found.isel(time=0, drop=True)


def _variance(expansion: Expansion, terms: np.ndarray, loadings: np.ndarray) -> np.ndarray:
    """The variance of the sum of `terms` (a mask) at each time, covariances included."""
    coefficients = expansion.coefficients[terms]
    if len(coefficients) > coefficients.shape[1] > 0:
        coefficients = np.linalg.qr(coefficients, mode="r")  # the same products, fewer rows
    series = coefficients @ loadings
    return np.einsum("kt,kt->t", series, series)


def _add_intervals(
    found: xr.Dataset,
    name: str,
    sets: np.ndarray,
    expansion: Expansion,
    x: np.ndarray,
    residuals: np.ndarray,
    level: float,
) -> None:
    """Bound the indices `name`, whose terms are `sets`, by the two ways in which they can be off.

    The emulator's error is correlated by chance with its terms: the delta method gives a standard
    error for that. And the error has a variance of its own, which may belong to any input.
    """
    check_share("interval", level)
    if level == 1:
        raise InputError("interval must be below 1; 0.9 gives 90% intervals.")
    reach = NormalDist().inv_cdf((1 + level) / 2)
    values = expansion.basis.evaluate(x, expansion.indices)

    def pulls(terms: np.ndarray) -> np.ndarray:
        series = values[:, terms] @ expansion.coefficients[terms] @ expansion.loadings
        series *= residuals
        return series

    def bounds(index: np.ndarray, part: np.ndarray, whole: np.ndarray, *sums: np.ndarray) -> list:
        variance, missed = sums
        with np.errstate(divide="ignore", invalid="ignore"):
            chance = 2 * reach * np.linalg.norm(part - index * whole, axis=0) / len(x) / variance
            unexplained = level * missed / (variance + missed)
        below = np.hypot(chance, unexplained * index)
        above = np.hypot(chance, unexplained * (1 - index))
        return [np.clip(index - below - 1e-12, 0, 1), np.clip(index + above + 1e-12, 0, 1)]

    whole, variance = pulls(expansion.indices.sum(axis=1) > 0), found["variance"].to_numpy()
    missed = np.mean(residuals**2, axis=0)
    by_time, overall = [], []
    for j, terms in enumerate(sets):
        part = pulls(terms)
        by_time.append(bounds(found[name].data[j], part, whole, variance, missed))
        sums = part.sum(axis=1), whole.sum(axis=1), variance.sum(), missed.sum()
        overall.append(bounds(found[f"generalized_{name}"].data[j], *sums))
    found[f"{name}_interval"] = ("bound", "input", "time"), np.swapaxes(by_time, 0, 1)
    found[f"generalized_{name}_interval"] = ("bound", "input"), np.transpose(overall)
    found.coords["bound"] = ["low", "high"]
