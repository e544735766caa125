"""From posterior draws to measurements as they might be, in fitted storms and in new ones."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from uqlib.calibration import diagnostics
from uqlib.calibration.error_models import ErrorModel, GaussianErrors, Values, is_built_in
from uqlib.calibration.posterior import Posterior
from uqlib.calibration.storm_effects import factor_at
from uqlib.emulation.designs import latin_hypercube
from uqlib.errors import InputError
from uqlib.inference.calibration import Calibration, Runs, succeeded
from uqlib.inference.series import Series
from uqlib.notices import Notice, Warn

AS_GIVEN = "model as given"
CANDIDATE_LABELS = ["candidate", "expected NSE"]  # the index of a table of points to hand on
MEMBERS = 256  # of each band of a survey, which has many


def ensemble_size(series: Series) -> int:
    """How many predictive draws to hold at once: fewer for a very long series."""
    return int(np.clip(20_000_000 // len(series.time), 100, 1000))


def with_fresh_errors(
    errors: ErrorModel, series: Series, runs: np.ndarray, values: Values, rng: np.random.Generator
) -> np.ndarray:
    """Measurements of a storm that was not fitted, one for each of its `runs`."""
    values = errors.in_new_storm(values, len(runs), rng)
    return errors.draw(runs, values, series.elapsed, rng)


@dataclass(frozen=True)
class Fit:
    """A calibration with draws from its posterior.

    Attributes
    ----------
    draws
        What a sampler returned, or its Dataset.
    table
        Their summary, a row for each name, with the posterior's "mode".
    """

    calibration: Calibration
    draws: Any
    table: pd.DataFrame

    @cached_property
    def posterior(self) -> Posterior:
        return self.calibration.posterior()

    @property
    def names(self) -> list[str]:
        return self.posterior.names

    @property
    def emulated(self) -> list[str]:
        """The series whose bands need no run: see `in_fitted_storm`."""
        return list(self.calibration.series)

    @property
    def mode(self) -> np.ndarray:
        """The most probable point, as (1, names)."""
        return self.table["mode"].to_numpy()[None]

    def theta(self, count: int) -> np.ndarray:
        """`count` posterior draws, as (points, names)."""
        return diagnostics.thin(diagnostics.as_dataset(self.draws)[self.names], count)

    def inputs(self, theta: np.ndarray) -> pd.DataFrame:
        """The simulator's parameters among `theta`."""
        return pd.DataFrame(theta, columns=self.names)[list(self.calibration.parameters)]

    def points(self, count: int, unfitted: Mapping[str, Any]) -> pd.DataFrame:
        """The inputs at `theta(count)`, and draws from the priors of those never fitted."""
        points = self.inputs(self.theta(count)).assign(**self.calibration.held)
        if unfitted:
            points[list(unfitted)] = latin_hypercube(unfitted, count, seed=self.calibration.seed)
        return points

    def fresh_factors(self, count: int) -> np.ndarray:
        """The factor of a storm to come at each of `theta(count)`; 1 without storm effects."""
        return np.ones(count)

    def predictive(self, series: Series, runs: Runs, warn: Warn) -> np.ndarray:
        """A series' measurements as they might be, from its `runs` if there are any."""
        if series.name in runs:
            return self.in_new_storm(series, runs[series.name], warn)
        return self.in_fitted_storm(series)

    def in_fitted_storm(self, series: Series) -> np.ndarray:
        """A fitted series' measurements as they might have been, (draws, times), by its emulator.

        What is the storm's own, such as its polynomial, stays as it was fitted.
        """
        theta = self.theta(ensemble_size(series))
        return self.posterior.predictive(theta, series.name, seed=self.calibration.seed)

    def in_new_storm(self, series: Series, runs: np.ndarray, warn: Warn) -> np.ndarray:
        """The same for any other series, from its `runs` at `theta(len(runs))`.

        Each run gets several draws of the gauge's random errors. Of a gauge that was never fitted
        no errors are known, and the runs come bare. Runs tend to fail where most water flows, so a
        failed one counts at each step as the highest of the others.
        """
        good = succeeded(runs)
        if good.mean() < 0.5:
            raise InputError(
                f"In '{series.event}', {np.sum(~good)} of {len(runs)} runs at posterior draws fail,"
                " so it has no band. Mend the model for that event, or remove the event."
            )
        runs = np.where(good[:, None], runs, runs[good].max(axis=0))
        calibration = self.calibration
        same_gauge = calibration.gauges.get(series.gauge)
        if not same_gauge:
            if series.is_measured:
                warn(_not_fitted(series.gauge))
            return runs
        runs, values = self._with_error_values(runs, ensemble_size(series), same_gauge[0])
        rng = np.random.default_rng(calibration.seed)
        errors = calibration.errors[series.gauge]
        return with_fresh_errors(errors, series, runs, values, rng)

    def _with_error_values(
        self, runs: np.ndarray, members: int, fitted: Series
    ) -> tuple[np.ndarray, Values]:
        """The runs, repeated up to `members`, and the errors' parameters that go with each."""
        rows = np.resize(np.arange(len(runs)), max(len(runs), members))
        return runs[rows], self.posterior.error_values(self.theta(len(runs))[rows], fitted.name)

    def sigma_bands(self, series: Series) -> np.ndarray:
        """The paper's corrected prediction at the mode, plus -3 to 3 sigma, as (7, times).

        Errors that are not Gaussian get the quantiles that those bounds have in a Gaussian.
        """
        errors = self.calibration.errors[series.gauge]
        sigmas = np.arange(-3, 4)
        if not (isinstance(errors, GaussianErrors) and is_built_in(errors)):
            theta = np.repeat(self.mode, ensemble_size(series), axis=0)
            ensemble = self.posterior.predictive(theta, series.name)
            return np.quantile(ensemble, special.ndtr(sigmas), axis=0)
        values = self.posterior.error_values(self.mode, series.name)
        centre = errors.box_cox.forward(self.posterior.simulate(self.mode, series.name))
        centre = centre + errors.polynomial(values, series.elapsed, 1)
        white, process, _ = errors.covariances(values, 1)[:, 0]
        bands = errors.box_cox.inverse(centre + np.hypot(white, process) * sigmas[:, None])
        return bands if errors.floor is None else np.maximum(bands, errors.floor)


@dataclass(frozen=True)
class SurveyFit(Fit):
    """The fit of a survey with storm effects. It draws the simulator's parameters alone.

    Its calibration's errors are fixed at the sizes that left-out storms have shown, and all its
    bands come from runs. What needs `posterior` is for the other error models.

    Attributes
    ----------
    candidates, idle
        As `uqlib.inference.best_point.candidates` returns them.
    settling
        The share of the `spread` that a survey twice as long is expected to leave.
    """

    candidates: pd.DataFrame
    idle: list[str]
    settling: float

    @property
    def names(self) -> list[str]:
        return list(self.calibration.parameters)

    @property
    def emulated(self) -> list[str]:
        return []

    @property
    def spread(self) -> float:
        """The scale of the logarithm of the storms' factors."""
        return next(iter(self.calibration.errors.values())).value("storm_spread", {})

    def fresh_factors(self, count: int) -> np.ndarray:
        order = np.random.default_rng(self.calibration.seed).permutation(count)
        return factor_at((order + 0.5) / count, np.array(self.spread))

    def _with_error_values(
        self, runs: np.ndarray, members: int, fitted: Series
    ) -> tuple[np.ndarray, Values]:
        return runs[np.arange(max(len(runs), min(members, MEMBERS))) % len(runs)], {}


def _not_fitted(gauge: str) -> Notice:
    message = (
        f"No measurements at '{gauge}' were fitted, so its errors are unknown. Its band holds only"
        " what the simulator's own runs vary by, and is too narrow."
    )
    return Notice("gauge_not_fitted", message, audience="client")
