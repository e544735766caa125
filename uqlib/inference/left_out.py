"""A survey's storms as the others predict them, and what that teaches about storms to come."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special, stats

from uqlib.calibration.error_models import DEGREES, StormErrors
from uqlib.calibration.storm_effects import factor_at
from uqlib.inference.calibration import succeeded
from uqlib.inference.cross_validation import judged
from uqlib.inference.error_sizes import grid, sized
from uqlib.inference.fit import AS_GIVEN, CANDIDATE_LABELS, MEMBERS, SurveyFit, with_fresh_errors
from uqlib.inference.misfit import CLEARLY
from uqlib.inference.series import Series, by_gauge
from uqlib.inference.survey import Survey

_CAUTIOUS = 0.8  # the quantile of the spread's posterior that is taken
_FOLDS = 8  # each takes a run of the record
_FACTORS = np.geomspace(0.25, 4, 101)  # that are tried for each storm
_FAULTY = 1 / 16  # a series that the fit trusts less has no say in the size of the errors


@dataclass(frozen=True)
class _Response:
    """How one series answers to its storm's factor.

    `changes` are those of the simulator at the factors `on_rain`. What goes beyond these
    multiplies the series.
    """

    run: np.ndarray
    on_rain: np.ndarray
    changes: np.ndarray

    def at(self, factors: np.ndarray) -> np.ndarray:
        """(factors, times)."""
        mixes = [np.interp(factors, self.on_rain, one) for one in np.eye(len(self.on_rain))]
        gains = factors / np.clip(factors, self.on_rain[0], self.on_rain[-1])
        return (self.run + np.transpose(mixes) @ self.changes) * gains[:, None]


class LeftOutStorms:
    """Each storm, from a run of the simulator at the parameters that the other storms give.

    Of more than eight storms, every eighth is left out at the same time. A single storm cannot be
    left out: it has no scores, and its own errors stand for those of storms to come.

    Attributes
    ----------
    factors : DataFrame
        Draws of the factor that would mend each storm's prediction, (draws, storms).
    errors : dict by gauge
        `StormErrors` with the sigma and the spread of a storm to come.
    settling : float
        The share of that spread which would be left after as many storms again, and like these.
    scores : DataFrame
        A scorecard.
    suspects : list of Notice
        One for each storm that the others all but rule out.
    pulls : DataFrame
        How far each storm moves each parameter, in posterior standard deviations.
    """

    def __init__(self, survey: Survey) -> None:
        self.survey = survey
        record, descent = survey.record, survey.descent
        self._seed = survey.calibration.seed
        self._idle = survey.idle()
        self._storms = [s for s in survey.series if record.storm_of[s.event] == s.event]
        several = len(record.storms) > 1
        fitted = {name: runs[0] for name, runs in survey.simulate(descent.point).items()}
        self._runs = self._left_out_runs(fitted) if several else fitted
        self._responses = self._responses_to_rain(fitted)
        self._doubts = {
            name: runs[succeeded(runs)] - fitted[name] for name, runs in survey.at_posterior.items()
        }
        spread, self.settling, self.factors = self._storm_factors()
        self.errors = self._storm_errors(spread)

        shown = self._storms if several else []
        self.scores, self.suspects = judged(shown, map(self.predictive, shown), self._runs)
        storms = record.storms if several else []
        steps = [descent.step(record.storm == k) - descent.step() for k in range(len(storms))]
        self.pulls = pd.DataFrame(steps, storms, survey.axes.names) / -descent.spreads()

    def predictive(self, series: Series) -> np.ndarray:
        """A storm's measurements as the other storms expect them, (draws, times)."""
        errors = self.errors[series.gauge]
        rng = np.random.default_rng(self._seed)
        shares = (np.arange(MEMBERS) + 0.5) / MEMBERS
        runs = self._responses[series.name].at(factor_at(shares, errors.value("storm_spread", {})))
        if len(doubts := self._doubts.get(series.name, ())):
            runs = runs + doubts[np.arange(MEMBERS) % len(doubts)]
        return with_fresh_errors(errors, series, runs, {}, rng)

    def candidates(self) -> pd.DataFrame:
        """The descent's end and the model as given, the one to hand on first.

        That is the model as given if it fits better, or predicts the storms clearly better.
        """
        survey = self.survey
        record, descent, given = survey.record, survey.descent, survey.as_given
        left_out = record.of(self._runs)
        ours, theirs = (record.sums(descent.misfit.errors(y) ** 2) for y in (left_out, given))
        harm = (ours - theirs).sum(axis=1)
        does_harm = len(harm) > 1 and harm.mean() > CLEARLY * stats.sem(harm)
        fits_worse = descent.misfit.cost(given) < descent.misfit.cost(descent.run)

        table = pd.concat([descent.point, pd.DataFrame([survey.calibration.given])], join="inner")
        for name in self._idle:
            table[name] = survey.calibration.given[name]
        labels = ["best fit", AS_GIVEN], [survey.nse(left_out), survey.nse(given)]
        table.index = pd.MultiIndex.from_arrays(labels, names=CANDIDATE_LABELS)
        return table[::-1] if does_harm or fits_worse else table

    def fit(self, draws: Any, table: pd.DataFrame) -> SurveyFit:
        """All that predictions need, with these `draws` from the survey's posterior."""
        calibration = replace(self.survey.calibration, errors=self.errors)
        return SurveyFit(calibration, draws, table, self.candidates(), self._idle, self.settling)

    def ranking(self, models: Any, chosen: str) -> pd.DataFrame:
        """The `candidates` by their NSE. Other error models are no rivals of this one."""
        return self.candidates().index.to_frame().set_index("candidate")

    def _left_out_runs(self, fitted: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Where such a run fails, the model as given stands in, or else the whole fit."""
        survey = self.survey
        record, descent = survey.record, survey.descent
        folds = min(len(record.storms), _FOLDS)
        steps = [descent.step(record.storm % folds == fold) for fold in range(folds)]
        made = survey.simulate(survey.axes.points(descent.scores + np.array(steps)))
        runs = {}
        for s in survey.series:
            fold = record.storms.index(record.storm_of[s.event]) % folds
            choices = np.array([made[s.name][fold], s.as_given, fitted[s.name]])
            runs[s.name] = choices[succeeded(choices)][0]
        return runs

    def _responses_to_rain(self, fitted: dict[str, np.ndarray]) -> dict[str, _Response]:
        survey = self.survey
        on_rain = np.unique([1.0, *(survey.rain_range.support() if survey.rain_range else ())])
        made = survey.at_factors(on_rain)
        responses = {}
        for s in self._storms:
            acts = (
                succeeded(made[s.name]) if s.event in survey.calibration.factors else on_rain == 1
            )
            changes = made[s.name][acts] - fitted[s.name]
            responses[s.name] = _Response(self._runs[s.name], on_rain[acts], changes)
        return responses

    def _storm_factors(self) -> tuple[float, float, pd.DataFrame]:
        """The spread, its `settling` and each storm's factor, on grids."""
        models = self.survey.calibration.errors
        storms = self.survey.record.storms
        densities = np.zeros((len(storms), len(_FACTORS)))
        for s in self._storms if len(storms) > 1 else ():  # the fit has taken up a lone factor
            blocks = models[s.gauge].blocks(s.elapsed, np.isfinite(s.observed))
            tried = self._responses[s.name].at(_FACTORS)
            squares = np.sum(models[s.gauge].block_errors(blocks, s.observed, tried) ** 2, axis=1)
            if squares.any():  # a factor is as likely as the squared error that it leaves is small
                densities[storms.index(s.event)] -= np.log(squares + 1e-6 * squares.max())

        spreads = grid(next(iter(models.values())).parameters["storm_spread"])
        of_factors = stats.t.logpdf(np.log(_FACTORS), DEGREES, scale=spreads[:, None])
        joint = densities + special.log_softmax(of_factors, axis=1)[:, None]
        evidence = special.logsumexp(joint, axis=2).sum(axis=1)
        now, later = (
            np.searchsorted(special.softmax(times * evidence).cumsum(), _CAUTIOUS)
            for times in (1, 2)
        )
        below = special.softmax(joint[now], axis=1).cumsum(axis=1)
        draws = [_FACTORS[np.searchsorted(one, np.linspace(0.01, 0.99, 99))] for one in below]
        factors = pd.DataFrame(np.transpose(draws), columns=storms)
        return float(spreads[now]), float(spreads[later] / spreads[now]), factors

    def _storm_errors(self, spread: float) -> dict[str, StormErrors]:
        """What each storm's own factor leaves at each gauge."""
        calibration = self.survey.calibration
        own = self.factors.quantile([0.5])
        runs = dict(self._runs)
        for s in self._storms:
            runs[s.name] = self._responses[s.name].at(own[s.event].to_numpy())[0]
        record = self.survey.record
        trust = pd.DataFrame(self.survey.descent.misfit.trust, record.storms, record.gauges)
        in_storms = by_gauge(s for s in self._storms if trust.at[s.event, s.gauge] > _FAULTY)
        errors = {}
        for gauge, model in calibration.errors.items():
            series = in_storms.get(gauge) or calibration.gauges[gauge]
            errors[gauge] = sized(model, series, runs, spread)
        return errors
