"""The posterior of a simulator's inputs and of its errors, given measured series."""

from collections.abc import Callable, Mapping
from copy import copy
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from uqlib.calibration import compiled, storm_effects
from uqlib.calibration.error_models import (
    SCOPES,
    ErrorModel,
    ErrorParameter,
    GaussianErrors,
    StormErrors,
    is_built_in,
)
from uqlib.calibration.gaussian_terms import GaussianTerm
from uqlib.calibration.priors import Distribution, JointPrior, check_prior
from uqlib.calibration.proposals import ParameterBlock
from uqlib.calibration.storm_effects import StormFactor
from uqlib.calibration.terms import BlockTerm, Term
from uqlib.emulation.inputs import by_name, on_times
from uqlib.emulation.polynomials import Basis
from uqlib.errors import InputError, suggest
from uqlib.notices import Notice, emit

_BATCH = 128  # points that are evaluated together: more would not fit in the processor's cache


class Posterior:
    """Priors, emulators, measurements and error models, as one density.

    Parameters
    ----------
    emulator : fitted Emulator, or a dict of them by series
    observed : (times,), NaN where missing; or a dict by series
        A pandas Series is matched to the labels of the columns that the emulator was fitted to.
    priors : dict
        A frozen distribution for each input of any emulator, inside the range of its design.
    errors : error model, or a dict of them by group
    times : (times,), or a dict by series
        Increasing numbers that set the unit of tau; by default steps.
    emulator_error : bool, (rows, times), or a dict of either by series
        Whether the emulator's own error is part of the likelihood. False gives the paper's. An
        array of residuals is used in place of the emulator's cross-validated ones.
    groups : dict
        Series -> group. The series of a group share the error model's parameters, except for the
        polynomial. By default each series is its own group.
    storms : dict
        Series -> storm. With `StormErrors` the series of a storm share its factor. By default each
        series is its own storm.
    factors : dict
        Storm -> the input of its emulators that multiplies its rain. That input needs no prior.
        `StormErrors` learns it, and gives a storm without one a factor on its output, named
        "factor[storm]". Any other error model holds it at 1, unless it has a prior.

    Attributes
    ----------
    names : list of str
        The columns of `theta`: the inputs, the errors' scales, the polynomials' coefficients.
        With several groups or series the last two read "sigma[group]" and "b0[series]".
    input_names : list of str
    priors : dict
        The prior of every name.
    error_parameters : dict
        For each name that is no input, its `ErrorParameter` and a series that it acts on.
    factor_names : dict
        Storm -> the name of its factor; none without `StormErrors`. For these, `priors` has only
        the bounds: the prior itself depends on "storm_spread".
    """

    def __init__(
        self,
        emulator: Any,
        observed: Any,
        priors: Mapping[str, Distribution],
        errors: ErrorModel | Mapping[str, ErrorModel],
        *,
        times: Any = None,
        emulator_error: Any = True,
        groups: Mapping[str, str] | None = None,
        storms: Mapping[str, str] | None = None,
        factors: Mapping[str, str] | None = None,
    ) -> None:
        named = isinstance(emulator, Mapping)
        emulators = dict(emulator) if named else {"": emulator}
        if not emulators or named != isinstance(observed, Mapping):
            raise InputError("Give one emulator and one series, or a dict of each by series name.")
        self._groups = _by_key("groups", groups or {key: key for key in emulators}, emulators)
        models = _by_key("errors", errors, dict.fromkeys(self._groups.values()))
        if not all(isinstance(model, ErrorModel) for model in models.values()):
            raise InputError("`errors` must be an error model, such as IndependentErrors(sigma).")
        observed = _by_key("observed", observed, emulators)
        times = _by_key("times", times, emulators)
        emulator_error = _by_key("emulator_error", emulator_error, emulators)

        self.storms = _by_key("storms", storms or {key: key for key in emulators}, emulators)
        factors = _checked_factors(factors or {}, self.storms)
        _check_inputs(emulators, priors)
        learns_factors = _learns_factors(models)
        learned = factors if learns_factors else {}
        held = [name for name in factors.values() if not (learns_factors or name in priors)]
        emulators = {key: _held_at_one(one, held) for key, one in emulators.items()}
        self.priors = _input_priors(priors, emulators, list(learned.values()))
        self.input_names = list(self.priors)
        self._terms: dict[str, Term] = {}
        for key, one in emulators.items():
            parts = (one, observed[key], times[key], models[self._groups[key]], emulator_error[key])
            self._terms[key] = _term(key, *parts, self.priors)
        self._fitted = list(self._terms)

        self.error_parameters: dict[str, tuple[ErrorParameter, str]] = {}
        self._labels: dict[str, dict[str, str | float]] = {key: {} for key in emulators}
        for scope in SCOPES:
            self._declare(scope)
        self.factor_names = self._declare_factors(learned) if learns_factors else {}
        self.names = list(self.priors)
        self._factor_columns = [self.names.index(name) for name in self.factor_names.values()]

        # Each term takes its own rows from a table of all parameters, and then all fixed numbers.
        rows = {}
        for key, term in self._terms.items():
            of_errors = [self._labels[key][name] for name in term.errors.parameters]
            rows[key] = [*term.expansion.basis.names, *of_errors, term.factor.name or 1.0]
        fixed = sorted({row for own in rows.values() for row in own if not isinstance(row, str)})
        self._fixed = np.array(fixed)
        place = {row: number for number, row in enumerate([*self.names, *fixed])}
        self._rows = {key: np.array([place[row] for row in own]) for key, own in rows.items()}

    def _declare_factors(self, on_rain: Mapping[str, str]) -> dict[str, str]:
        """Each storm's factor: its input in `on_rain`, or else a new parameter."""
        names = {}
        for key, term in self._terms.items():
            storm = self.storms[key]
            if storm in on_rain:
                term.factor = storm_effects.on_input(on_rain[storm], term.expansion.basis)
            else:
                name = self._free_name(f"factor[{_storable(storm)}]" if storm else "factor")
                term.factor = StormFactor(name)
                self.priors[name] = storm_effects.BOUNDS
                parameter = ErrorParameter(storm_effects.BOUNDS, "none", "storm")
                self.error_parameters.setdefault(name, (parameter, key))
            names[storm] = term.factor.name
        return names

    def _free_name(self, label: str) -> str:
        while label in self.input_names:
            label += " (errors)"
        return label

    def _declare(self, scope: str) -> None:
        """Add the error models' parameters of one scope to `priors`, and note them in `_labels`.

        There each series finds, by a parameter's plain name, its full name or its fixed value.
        """
        series = {key: key for key in self._terms}
        owners = {
            "study": dict.fromkeys(series, ""),
            "gauge": self._groups,
            "storm": series,
            "whole storm": self.storms,
        }[scope]
        several = len(set(owners.values())) > 1
        for key, term in self._terms.items():
            for name, parameter in term.errors.parameters.items():
                if parameter.scope != scope:
                    continue
                if parameter.is_fixed:
                    self._labels[key][name] = float(parameter.prior)
                    continue
                label = self._free_name(f"{name}[{_storable(owners[key])}]" if several else name)
                self._labels[key][name] = label
                self.priors.setdefault(label, parameter.prior)
                self.error_parameters.setdefault(label, (parameter, key))

    def without(self, storm: str) -> "Posterior":
        """The posterior with the same names, had that storm not been measured."""
        if storm not in self.storms.values():
            raise InputError(f"There is no storm {storm!r}. {suggest(storm, self.storms.values())}")
        rest = copy(self)
        rest._fitted = [key for key in self._fitted if self.storms[key] != storm]
        return rest

    def blocks(self) -> list[ParameterBlock]:
        """The parameters that Metropolis updates together.

        The inputs come first, with the storms' factors and delays, and the polynomials follow them.
        Then comes each group's error model. As in the paper, a lone sigma goes with the inputs.
        """
        first = ParameterBlock([], [])
        by_owner: dict[str | None, list[int]] = {}
        is_lone = len(self.error_parameters) == 1
        for place, name in enumerate(self.names):
            if is_lone or name in self.input_names or name in self.storm_names:
                first.leaders.append(place)
                continue
            parameter, series = self.error_parameters[name]
            owner = None if parameter.scope == "study" else self._groups[series]
            by_owner.setdefault(owner, []).append(place)
            if parameter.scope == "storm":
                first.followers.append(place)
        return [first, *(ParameterBlock(own, []) for own in by_owner.values())]

    def compiled(self) -> tuple | None:
        """The posterior as `compiled.walk` takes it; None if a part of it needs Python."""
        terms = None
        for key in self._fitted:
            term = self._terms[key]
            if not isinstance(term, GaussianTerm) or "other" in term.expansion.basis.kinds:
                return None
            rows = self._rows[key][:-1].astype(np.int64)
            terms = compiled.listed(term.likelihood._replace(rows=rows), terms)
        if terms is None or self._joint_prior.rare:
            return None
        return self._joint_prior.table, terms, self._fixed

    def _points(self, theta: Any) -> np.ndarray:
        if type(theta) is not np.ndarray:
            theta = by_name("theta", theta, self.names)
        theta = np.array(theta, float, ndmin=2)
        if theta.shape[1:] != (len(self.names),):
            raise InputError(
                f"theta has shape {theta.shape}, but needs one row for each point and "
                f"{len(self.names)} columns: {', '.join(self.names)}."
            )
        return theta

    def _table(self, theta: Any) -> np.ndarray:
        """All parameters and then all fixed numbers, (rows, points)."""
        theta = self._points(theta)
        return np.concatenate([theta.T, self._fixed[:, None].repeat(len(theta), axis=1)])

    def _key(self, series: str | None) -> str:
        if series is None and len(self._terms) == 1:
            return next(iter(self._terms))
        if series is None or series not in self._terms:
            raise InputError(f"There is no series {series!r}. {suggest(series or '', self._terms)}")
        return series

    def log_prior(self, theta: Any) -> np.ndarray:
        """The log prior density: (points, names) -> (points,). Never NaN.

        It is normalized, but for the balance of the storms' factors under `StormErrors`.
        """
        theta = self._points(theta)
        total = self._joint_prior(theta)
        if self.factor_names:
            with np.errstate(all="ignore"):
                factors = theta[:, self._factor_columns]
                total += storm_effects.log_weight(factors, self._spread(theta)[:, None])
        return np.where(total < np.inf, total, -np.inf)

    @cached_property
    def _joint_prior(self) -> JointPrior:
        return JointPrior(list(self.priors.values()))

    def _spread(self, theta: np.ndarray) -> np.ndarray:
        """The spread of the storms' factors, (points,)."""
        return self.error_values(theta, next(iter(self._terms)))["storm_spread"]

    def log_likelihood(self, theta: Any) -> np.ndarray:
        """The normalized log likelihood: (points, names) -> (points,). Never NaN."""
        with np.errstate(all="ignore"):
            total = _in_batches(self._sum_of_terms, self._table(theta))
        return np.where(total < np.inf, total, -np.inf)

    def _sum_of_terms(self, table: np.ndarray) -> np.ndarray:
        total = np.zeros(table.shape[1])
        for key in self._fitted:
            total += self._terms[key].log_likelihood(table.take(self._rows[key], axis=0))
        return total

    def log_density(self, theta: Any, simulated: Any, series: str | None = None) -> np.ndarray:
        """The log density of one series' measurements given runs, (points, times), made at `theta`.

        It takes no emulator, and so holds no emulator error.
        """
        term = self._terms[self._key(series)]
        simulated = np.asarray(on_times("simulated", simulated, term.labels))
        values = self.error_values(theta, series)
        return term.errors.log_density(term.observed, simulated, values, term.times)

    def sample_prior(self, n: int, rng: np.random.Generator | int | None = None) -> np.ndarray:
        """Independent draws from the prior, (n, names)."""
        rng = np.random.default_rng(rng)
        theta = self._unbalanced_prior(n, rng)
        pending = np.arange(n if self.factor_names else 0)
        while len(pending):
            chances = np.exp(storm_effects.log_balance(theta[pending][:, self._factor_columns]))
            pending = pending[rng.random(len(pending)) >= chances]
            theta[pending] = self._unbalanced_prior(len(pending), rng)
        return theta

    def _unbalanced_prior(self, n: int, rng: np.random.Generator) -> np.ndarray:
        shares = rng.random((len(self.names), n))
        pairs = zip(self.priors.values(), shares, strict=True)
        theta = np.column_stack([prior.ppf(share) for prior, share in pairs])
        for column in self._factor_columns:
            theta[:, column] = storm_effects.factor_at(shares[column], self._spread(theta))
        return theta

    def own_inputs(self, storm: str) -> list[str]:
        """The inputs that no other storm's emulator has, and the storm's factor and delay."""
        used: dict[bool, set[str]] = {True: set(), False: set()}
        for key, term in self._terms.items():
            used[self.storms[key] == storm].update(term.expansion.basis.names)
        own = used[True] - used[False] if used[False] else set()
        own.update(self._of_storm(storm))
        return [name for name in self.names if name in own]

    def _of_storm(self, storm: str) -> list[str]:
        """A storm's factor, and the error parameters that all its gauges share, such as a delay."""
        names = [self.factor_names[storm]] if self.factor_names else []
        for name, (parameter, series) in self.error_parameters.items():
            if parameter.scope == "whole storm" and self.storms[series] == storm:
                names.append(name)
        return names

    @cached_property
    def storm_names(self) -> list[str]:
        """The names that belong to one storm and all its gauges: factors and delays."""
        return [name for one in dict.fromkeys(self.storms.values()) for name in self._of_storm(one)]

    def in_new_storm(self, theta: Any, storm: str, rng: np.random.Generator) -> np.ndarray:
        """`theta` as if that storm were yet to come: its `own_inputs` are drawn afresh.

        Its factor comes from the learned spread, the others from their priors.
        """
        theta = self._points(theta)
        for name in self.own_inputs(storm):
            shares = (rng.permutation(len(theta)) + 0.5) / len(theta)
            if name in self.factor_names.values():
                fresh = storm_effects.factor_at(shares, self._spread(theta))
            else:
                fresh = self.priors[name].ppf(shares)
            theta[:, self.names.index(name)] = fresh
        return theta

    def factors(self, theta: Any) -> pd.DataFrame:
        """Each storm's factor, (points, storms). Without `StormErrors` there are no columns."""
        factors = self._points(theta)[:, self._factor_columns]
        return pd.DataFrame(factors, columns=list(self.factor_names))

    def delays(self, theta: Any) -> pd.DataFrame:
        """Each storm's delay in blocks, shaped as `factors`."""
        series = {storm: key for key, storm in self.storms.items()}
        delays = {k: self.error_values(theta, series[k])["delay"] for k in self.factor_names}
        return pd.DataFrame(delays, range(len(self._points(theta))))

    def error_values(self, theta: Any, series: str | None = None) -> dict[str, np.ndarray]:
        """A series' error parameters by plain name, fixed ones too, each (points,)."""
        key = self._key(series)
        return self._terms[key].values(self._table(theta)[self._rows[key]])

    def simulate(self, theta: Any, series: str | None = None) -> np.ndarray:
        """The emulator, (points, times), with the storm's factor if there is one."""
        key = self._key(series)
        term = self._terms[key]
        own = self._table(theta)[self._rows[key]]
        term.expansion.basis.check_reach(term.inputs(own)[0].T)
        return _in_batches(term.simulate, own)

    def discrepancy(self, theta: Any, series: str | None = None) -> np.ndarray:
        """What to add to `simulate` for the model's systematic error, (points, times).

        It is the polynomial, or the mean of the random process given the measurements, or zero.
        """
        term = self._terms[self._key(series)]
        return term.discrepancy(self.simulate(theta, series), self.error_values(theta, series))

    def predictive(self, theta: Any, series: str | None = None, *, seed: int = 0) -> np.ndarray:
        """One new set of measurements for each point, (points, times).

        It holds the emulator and its error, the polynomial, and fresh random errors that are not
        conditioned on the residuals.
        """
        term = self._terms[self._key(series)]
        rng = np.random.default_rng(seed)
        simulated = self.simulate(theta, series)
        amounts = rng.standard_normal((len(simulated), len(term.residuals)))
        simulated = simulated + amounts @ term.residuals / np.sqrt(max(len(term.residuals), 1))
        return term.errors.draw(simulated, self.error_values(theta, series), term.times, rng)

    def innovations(self, theta: Any, series: str | None = None) -> np.ndarray:
        """Standardized one-step errors, (points, times), NaN where nothing was measured.

        If the error model fits, they are white noise of unit variance.
        """
        term = self._terms[self._key(series)]
        return term.innovations(self.simulate(theta, series), self.error_values(theta, series))


def _in_batches(function: Callable[[np.ndarray], np.ndarray], table: np.ndarray) -> np.ndarray:
    """A function of some columns of `table` at a time, with its results end to end."""
    if table.shape[1] <= _BATCH:
        return function(table)
    starts = range(0, table.shape[1], _BATCH)
    return np.concatenate([function(table[:, start : start + _BATCH]) for start in starts])


def _term(
    name: str, emulator: Any, observed: Any, times: Any, errors: Any, residuals: Any, priors: Any
) -> Term:
    """The term of a built-in error model. Any other model's own methods are called."""
    parts = (name, emulator, observed, times, errors, residuals)
    if is_built_in(errors) and isinstance(errors, StormErrors):
        return BlockTerm(*parts)
    if is_built_in(errors) and isinstance(errors, GaussianErrors):
        are_its_own = isinstance(residuals, bool | np.bool_)
        design = getattr(emulator, "x_", None) if are_its_own else None
        return GaussianTerm(*parts, priors=priors, design=design)
    term = Term(*parts)
    if term.emulator_error_matters():
        message = (
            f"The emulator's error is not small beside the misfit, but the likelihood of "
            f"{type(errors).__name__} cannot include it, so its intervals may be too narrow. Add "
            "runs, or set emulator_error to False to accept that."
        )
        emit(Notice("emulator_inaccurate", message))
    return term


def _storable(owner: str) -> str:
    """A name within a parameter's. It may be a date, but stored names cannot hold a "/"."""
    return str(owner).replace("/", "-")


def _checked_factors(factors: Mapping[str, str], storms: Mapping[str, str]) -> Mapping[str, str]:
    if unknown := [storm for storm in factors if storm not in storms.values()]:
        advice = suggest(unknown[0], storms.values())
        raise InputError(f"`factors` has the unknown storm '{unknown[0]}'. {advice}")
    if len(set(factors.values())) < len(factors):
        raise InputError("Each storm's factor needs a name of its own, such as 'rain[June]'.")
    return factors


def _held_at_one(emulator: Any, factors: list[str]) -> Any:
    own = {name: 1.0 for name in emulator.expansion_.basis.names if name in factors}
    return emulator.hold(own) if own else emulator


def _learns_factors(models: Mapping[str, ErrorModel]) -> bool:
    kinds = {isinstance(model, StormErrors) for model in models.values()}
    if len(kinds) > 1:
        raise InputError(
            "A storm's factor acts on all gauges: give StormErrors to all, or to none."
        )
    return kinds.pop()


def _by_key(argument: str, given: Any, keys: Mapping[str, Any]) -> dict[str, Any]:
    """One value for each key, from a dict that has just those keys or from a shared value."""
    if not isinstance(given, Mapping):
        return dict.fromkeys(keys, given)
    if unknown := [key for key in given if key not in keys]:
        raise InputError(
            f"`{argument}` has the unknown key '{unknown[0]}'. {suggest(unknown[0], keys)}"
        )
    if absent := [key for key in keys if key not in given]:
        raise InputError(f"`{argument}` needs an entry for '{absent[0]}'.")
    return {key: given[key] for key in keys}


def _check_inputs(emulators: Mapping[str, Any], priors: Any) -> None:
    if not all(hasattr(emulator, "expansion_") for emulator in emulators.values()):
        raise InputError("An emulator is not fitted: call its fit(x, y) first.")
    if not isinstance(priors, Mapping):
        raise InputError("`priors` must be a dict from each input's name to a frozen distribution.")


def _input_priors(
    priors: Mapping[str, Distribution], emulators: dict, factors: list[str]
) -> dict[str, Distribution]:
    """The priors in the emulators' order, each checked against every design that has its input."""
    bases = [emulator.expansion_.basis for emulator in emulators.values()]
    priors = {**priors, **dict.fromkeys(factors, storm_effects.BOUNDS)}
    priors = _by_key("priors", priors, {name: None for basis in bases for name in basis.names})
    for name, prior in priors.items():
        check_prior(name, prior)
    for basis in bases:
        for j, name in enumerate(basis.names):
            if name not in factors:
                _check_within_design(name, priors[name], basis, j)
    return dict(priors)


def _check_within_design(name: str, prior: Distribution, basis: Basis, j: int) -> None:
    """Where the design has no bound, all but a thousandth of the prior must be within its reach."""
    bounds = np.array([basis.lower[j], basis.upper[j]])
    is_bounded = np.isfinite(bounds)
    lower, upper = np.where(is_bounded, bounds, basis.reach[:, j])
    low, high = prior.support()
    if not is_bounded.all():
        low, high = np.where(is_bounded, (low, high), prior.ppf([0.001, 0.999]))
    slack = 1e-9 * (upper - lower)
    if low < lower - slack or high > upper + slack:
        raise InputError(
            f"The prior of '{name}' reaches from {low:g} to {high:g}, but the emulator "
            f"knows only {lower:g} to {upper:g}. Truncate the prior, or widen the design."
        )
