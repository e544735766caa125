"""A calibration as data: measured series, their emulators, priors and error models."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from uqlib.calibration.error_models import StormErrors
from uqlib.calibration.posterior import Posterior
from uqlib.calibration.samplers import sample_tempered
from uqlib.inference.error_priors import (
    ErrorPriors,
    StormPriors,
    error_priors,
    storm_priors,
)
from uqlib.inference.series import Series, by_gauge, thinned

Errors = dict[str, Any]  # an error model for each gauge
Runs = dict[str, np.ndarray]  # by series, (points, times); a row of NaN for a run that failed
Run = Callable[[pd.DataFrame, Sequence[Series]], Runs]  # the simulator, at a table of points
NO_EFFECT = 0.02  # of the misfit: a parameter is idle if its whole prior changes the runs by less


def succeeded(runs: np.ndarray) -> np.ndarray:
    """Which rows of a series' `Runs` are runs, and not failures."""
    return ~np.isnan(runs).all(axis=1)


def has_storm_effects(errors: Errors) -> bool:
    """Whether these error models call for `uqlib.inference.survey`. Others are of single steps."""
    return any(isinstance(model, StormErrors) for model in errors.values())


@dataclass
class Calibration:
    """All that a posterior is made of. `add_runs` changes it in place.

    Attributes
    ----------
    series : dict by name
        The measured series that are fitted.
    emulators : dict by series
        Of those that have a design, and of all that are `tabulated`.
    priors, given : dict by parameter
        Its prior, and its value in the model as given.
    errors : dict by gauge
    factors : dict by event
        The input that multiplies the event's rain. It is held at 1, unless it has a prior and the
        error model is one of single steps.
    tabulated : set of str
        The series whose runs came from a table, so that no more can be made.
    known_errors : dict by gauge
        What the user knows of its errors, in place of the priors that are scaled to the data.
    power : float
        Of the Box-Cox transform that `error_priors` fits an offset for.
    max_measurements : int, optional
        The most of one series that an error model of single steps is fitted to.
    emulator_error : bool
        Whether the likelihood allows for it.
    particles, seed : int
        Of the tempering that gives quick draws.
    points : DataFrame
        Where runs were added to the design.
    near : dict by series
        How many of an emulator's last runs lie at the posterior, and so show its error there.
    grown : dict by series
        The series with those added runs after the design's.
    ranges : dict by input
        The distribution that the design fills; by default, as the emulators have it.
    optional : set of str
        The parameters of processes that the model as given lacks.
    held : dict by parameter
        Those of them that a `Survey` has found no use for, with their given values.
    """

    series: dict[str, Series]
    emulators: dict[str, Any]
    priors: dict[str, Any]
    errors: Errors = field(default_factory=dict)
    given: dict[str, float] = field(default_factory=dict)
    factors: dict[str, str] = field(default_factory=dict)
    tabulated: frozenset[str] = frozenset()
    known_errors: dict[str, dict[str, Any]] = field(default_factory=dict)
    power: float = 0.5
    max_measurements: int | None = None
    emulator_error: bool = True
    particles: int = 1024
    seed: int = 0
    points: pd.DataFrame = field(default_factory=pd.DataFrame)
    near: dict[str, int] = field(default_factory=dict)
    grown: dict[str, Series] = field(default_factory=dict)
    ranges: dict[str, Any] = field(default_factory=dict)
    optional: frozenset[str] = frozenset()
    held: dict[str, float] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if not self.ranges:
            emulators = [self.emulators[name] for name in self.series]
            self.ranges = {k: one for emulator in emulators for k, one in emulator.inputs.items()}

    @property
    def events(self) -> list[str]:
        return list(dict.fromkeys(s.event for s in self.series.values()))

    @property
    def runnable(self) -> list[Series]:
        """The series that a simulator can be run for."""
        return [s for name, s in self.series.items() if name not in self.tabulated]

    @property
    def has_storm_effects(self) -> bool:
        return has_storm_effects(self.errors)

    @property
    def parameters(self) -> dict[str, Any]:
        """The priors of the simulator's parameters, less any that is held or is the factor."""
        others = [*self.held, *(self.factors.values() if self.has_storm_effects else ())]
        return {name: prior for name, prior in self.priors.items() if name not in others}

    @property
    def gauges(self) -> dict[str, list[Series]]:
        return by_gauge(self.series.values())

    def only(self, series: Iterable[Series]) -> Self:
        """The calibration, had only these series been measured."""
        kept = {s.name: s for s in series}
        inputs = {name for s in kept.values() for name in s.x.columns}
        gauges = {s.gauge for s in kept.values()}
        priors = {name: prior for name, prior in self.priors.items() if name in inputs}
        errors = {gauge: model for gauge, model in self.errors.items() if gauge in gauges}
        return replace(self, series=kept, priors=priors, errors=errors)

    def under(self, errors: Errors) -> Self:
        """The calibration with these error models. Those of single steps need emulated series."""
        series = self.series.values() if has_storm_effects(errors) else self._designed()
        return replace(self, errors=errors, held={}).only(series)

    def _designed(self) -> list[Series]:
        return [s for s in self.series.values() if len(s.y)]

    def largest_storm(self) -> Self:
        """The calibration on one storm alone: that in which the gauges rise most."""
        designed = self._designed()
        size = {s.event: 0.0 for s in designed}
        for series in by_gauge(designed).values():
            rises = {s.event: s.peak - np.nanmin(s.observed) for s in series}
            for event, rise in rises.items():
                size[event] += rise / (max(rises.values()) or 1.0)
        largest = max(size, key=size.__getitem__)
        return self.only(s for s in designed if s.event == largest)

    def error_priors(self) -> dict[str, ErrorPriors]:
        """For each gauge, the priors of the error models of single steps."""
        priors = {}
        for gauge, series in by_gauge(self._designed()).items():
            shorter = [thinned(s, self.max_measurements) for s in series]
            known = self.known_errors.get(gauge, {})
            priors[gauge] = error_priors(shorter, known, self.power)
        return priors

    def storm_priors(self) -> dict[str, StormPriors]:
        """The same for `StormErrors`."""
        known = self.known_errors
        return {
            gauge: storm_priors([s for s in series if s.is_storm] or series, known.get(gauge, {}))
            for gauge, series in self.gauges.items()
        }

    def observed(self) -> dict[str, np.ndarray]:
        """The measurements that are fitted. Means over blocks are quick, and take them all."""
        most = None if self.has_storm_effects else self.max_measurements
        return {name: thinned(s, most).observed for name, s in self.series.items()}

    def data(self) -> dict[str, Any]:
        """What `Posterior` takes beside priors and errors: emulators, measurements and groups."""
        return {
            "emulator": {name: self.emulators[name] for name in self.series},
            "observed": self.observed(),
            "times": {name: s.elapsed for name, s in self.series.items()},
            "groups": {name: s.gauge for name, s in self.series.items()},
            "storms": {name: s.event for name, s in self.series.items()},
            "factors": {e: self.factors[e] for e in self.events if e in self.factors},
            "emulator_error": {name: self._emulator_error(name) for name in self.series},
        }

    def _emulator_error(self, name: str) -> Any:
        if self.emulator_error and self.near.get(name):
            return self.emulators[name].residuals_[-self.near[name] :]
        return self.emulator_error

    def posterior(self) -> Posterior:
        return Posterior(priors=self.priors, errors=self.errors, **self.data())

    def rough_draws(self, posterior: Posterior) -> Any:
        """Few draws by tempering: enough to place engine runs, or to score a band."""
        particles = max(self.particles // 4, min(self.particles, 256))
        return sample_tempered(posterior, particles=particles, seed=self.seed)

    def units(self, posterior: Posterior) -> dict[str, str]:
        """The unit of each of the posterior's error parameters."""
        units = {}
        for name, (parameter, owner) in posterior.error_parameters.items():
            series = self.series[owner]
            units[name] = {"series": series.unit, "time": series.time_unit}.get(parameter.unit, "")
        return units

    def priors_of_errors(self, posterior: Posterior) -> dict[str, Any]:
        """Those of the posterior's error parameters that no single storm owns."""
        shared = [k for k in posterior.error_parameters if k not in posterior.storm_names]
        return {name: posterior.priors[name] for name in shared}

    def simulator_points(self, points: pd.DataFrame) -> pd.DataFrame:
        """What to run the simulator at, for points that have a posterior's names as columns.

        A storm's factor is 1 where it is absent, and otherwise held to the range of its design.
        """
        inputs = {name: points[name].to_numpy() for name in self.priors if name in points}
        for factor in self.factors.values():
            if factor in self.ranges:
                values = np.broadcast_to(points.get(factor, 1.0), len(points))
                inputs[factor] = np.clip(values, *self.ranges[factor].support())
        return pd.DataFrame(inputs, range(len(points)))

    def simulate(self, run: Run, points: pd.DataFrame, series: Sequence[Series]) -> Runs:
        """The series at `points`, from `run`. For a table of runs its emulator stands in."""
        runs = run(points, [s for s in series if s.name not in self.tabulated])
        for name in self.tabulated.intersection(s.name for s in series):
            emulator = self.emulators[name]
            inside = {k: points[k].clip(*one.support()) for k, one in emulator.inputs.items()}
            runs[name] = emulator.predict(pd.DataFrame(inside))
        return runs

    def add_runs(self, points: pd.DataFrame, runs: Runs) -> None:
        """Refit the emulators with these `runs`, which were made at `simulator_points`."""
        for name, made in runs.items():
            if not (good := succeeded(made)).any():
                continue
            s = self.grown.get(name, self.series[name])
            x = pd.concat([s.x, points.loc[good, s.x.columns]])
            y = np.vstack([s.y, made[good]])
            # New dicts, since copies of this calibration share the old ones.
            self.grown = self.grown | {name: replace(s, x=x, y=y)}
            self.emulators = self.emulators | {name: self.emulators[name].refit(x, y)}
            self.near = self.near | {name: _near(len(y) - len(self.series[name].y))}
        self.points = pd.concat([self.points, points], ignore_index=True)


def _near(added: int) -> int:
    """How many of the added runs show the emulator's error at the posterior.

    Fewer than four show too little. The early ones were placed before the posterior had settled,
    so of many only the later half counts.
    """
    if added < 4:
        return 0
    return added if added <= 16 else max(16, added // 2)
