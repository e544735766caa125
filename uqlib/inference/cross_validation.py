"""Leaving each storm out in turn under an error model of single steps. It takes no new run.

The same test ranks those error models.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from uqlib.calibration import diagnostics
from uqlib.calibration.error_models import CorrelatedErrors
from uqlib.calibration.posterior import Posterior
from uqlib.calibration.samplers import move, sample_tempered
from uqlib.calibration.walking import Walker
from uqlib.inference.calibration import Calibration, Errors, has_storm_effects
from uqlib.inference.fit import Fit, ensemble_size, with_fresh_errors
from uqlib.inference.scorecard import band, scorecard
from uqlib.inference.series import Series, measurements
from uqlib.notices import Notice
from uqlib.progress import Progress

# A storm is suspect if it is off by more than the factor, and under that share of predictions is.
_SUSPECT = ((2.0, 0.1), (1.3, 0.01))
_MOST_ROUNDS = 8
_SETTLED = 4.0  # standard errors by which no mean may move in a round
_FOLDS = 5  # refits of a rival. One for each storm would take time as the square of their number.
_MOST_SERIES = 24  # on which models are ranked: enough to tell them apart


class CrossValidation:
    """Each calibration storm as the others predict it, through its emulator.

    Parameters
    ----------
    calibration
    draws
        From its whole posterior.
    progress : callable, optional
    folds : int, optional
        The most refits to make. Where there are more storms, several are left out at a time.

    Attributes
    ----------
    without : dict by storm
        Draws, (points, names), from the posterior of the other storms. Empty if there is only one.
    scores : DataFrame
        A scorecard of the storms when left out. The run that it scores is the emulator's median.
    suspects : list of Notice
        One for each storm that the others all but rule out. It takes three storms to tell.
    pulls : DataFrame
        How far each storm moves each shared parameter, in posterior standard deviations.
    """

    def __init__(
        self,
        calibration: Calibration,
        draws: Any,
        progress: Progress | None = None,
        folds: int | None = None,
    ) -> None:
        self.calibration = calibration
        self.posterior = calibration.posterior()
        count = max(calibration.particles // 8, 64, 4 * len(self.posterior.names))
        self._whole = diagnostics.thin(diagnostics.as_dataset(draws)[self.posterior.names], count)
        self.without: dict[str, np.ndarray] = {}
        if len(calibration.events) > 1:
            refits = _without_each_storm(self.posterior, self._whole, calibration.seed, folds)
            for storm, theta in refits:
                self.without[storm] = theta
                if progress:
                    progress(len(self.without), len(calibration.events))

        series = [s for s in calibration.series.values() if s.event in self.without]
        runs = {
            s.name: np.median(self.posterior.simulate(self.without[s.event], s.name), axis=0)
            for s in series
        }
        self.scores, self.suspects = judged(series, map(self.predictive, series), runs)
        self.pulls = self._pulls()
        self.factors = pd.DataFrame()  # only storm effects have any

    def predictive(self, series: Series) -> np.ndarray:
        """A series' measurements as the other storms expect them, (draws, times)."""
        posterior = self.posterior
        rng = np.random.default_rng(self.calibration.seed)
        theta = self.without[series.event]
        theta = theta[np.resize(np.arange(len(theta)), ensemble_size(series) // 2)]
        theta = posterior.in_new_storm(theta, series.event, rng)
        runs = posterior.simulate(theta, series.name)
        values = posterior.error_values(theta, series.name)
        return with_fresh_errors(self.calibration.errors[series.gauge], series, runs, values, rng)

    def fit(self, draws: Any, table: pd.DataFrame) -> Fit:
        return Fit(self.calibration, draws, table)

    def ranking(self, models: Mapping[str, Errors], chosen: str) -> pd.DataFrame:
        return rank(self, models, chosen)

    def _pulls(self) -> pd.DataFrame:
        own = {name for storm in self.without for name in self.posterior.own_inputs(storm)}
        shared = [name for name in self.calibration.priors if name not in own]
        mean, sd = self._whole.mean(axis=0), self._whole.std(axis=0)
        rows = [(mean - theta.mean(axis=0)) / (sd + 1e-300) for theta in self.without.values()]
        return pd.DataFrame(rows, list(self.without), self.posterior.names)[shared]


def judged(
    series: Sequence[Series], ensembles: Iterable[np.ndarray], runs: Mapping[str, np.ndarray]
) -> tuple[pd.DataFrame, list[Notice]]:
    """The scorecard of left-out series, from each one's predictive draws and run; and the suspects.

    If most storms are suspect, the model is at fault, and none is named.
    """
    storms = len({s.event for s in series})
    bands = {}
    findings: dict[str, list[str]] = {}
    for s, ensemble in zip(series, ensembles, strict=True):
        bands[s.name] = band(s, ensemble).assign(calibrated=("time", runs[s.name]))
        if storms >= 3 and (finding := _contradiction(s, ensemble)):
            findings.setdefault(s.event, []).append(finding)
    suspects = [] if len(findings) > storms / 2 else [_suspect(*one) for one in findings.items()]
    return scorecard({s.name: s for s in series}, bands), suspects


def rank(left_out: CrossValidation, models: Mapping[str, Errors], chosen: str) -> pd.DataFrame:
    """A row for each error model, the best first. The `chosen` one is that of `left_out`.

    Several storms rank them by how they predict those that are left out. One storm ranks them by
    their evidence. All share the emulators as refinement left them. `StormErrors` takes no part.
    """
    models = {k: errors for k, errors in models.items() if not has_storm_effects(errors)}
    if not left_out.without:
        return _by_evidence(left_out.calibration, models)
    calibration = _at_some_gauges(left_out.calibration)
    scales = {k: measurements(series).std() or 1.0 for k, series in calibration.gauges.items()}
    tables = {chosen: left_out.scores}
    for label, errors in models.items():
        describes_one_storm = any(type(one) is CorrelatedErrors for one in errors.values())
        if label != chosen and not describes_one_storm:
            rival = replace(calibration, errors={gauge: errors[gauge] for gauge in scales})
            draws = rival.rough_draws(rival.posterior())
            tables[label] = CrossValidation(rival, draws, folds=_FOLDS).scores
    rows = {}
    for label, whole in tables.items():
        table = whole[whole["gauge"].isin(list(scales))]
        rows[label] = {
            "held-out CRPS": (table["crps"] / table["gauge"].map(scales)).mean(),
            "held-out coverage_90": table["coverage_90"].mean(),
            "held-out coverage_90_wet": table["coverage_90_wet"].mean(),
            "held-out median NSE": table["nse"].median(),
        }
    return pd.DataFrame(rows).T.sort_values("held-out CRPS")


def _by_evidence(calibration: Calibration, models: Mapping[str, Errors]) -> pd.DataFrame:
    rows = {}
    for label, errors in models.items():
        rival = replace(calibration, errors=errors)
        draws = sample_tempered(rival.posterior(), particles=rival.particles, seed=rival.seed)
        found = diagnostics.as_dataset(draws).attrs
        rows[label] = found["log_evidence"], found["log_evidence_error"]
    table = pd.DataFrame(rows, ["log evidence", "its standard error"], dtype=float).T
    return table.sort_values("log evidence", ascending=False)


def _at_some_gauges(calibration: Calibration) -> Calibration:
    """At the gauges with the most storms alone: as many as have `_MOST_SERIES`, or one."""
    counts = pd.Series({gauge: len(series) for gauge, series in calibration.gauges.items()})
    counts = counts.sort_values(ascending=False, kind="stable")
    if counts.iloc[0] < 2:  # no storm could be left out of one gauge's
        return calibration
    gauges = counts.index[: max(1, np.sum(counts.cumsum() <= _MOST_SERIES))]
    return calibration.only(s for s in calibration.series.values() if s.gauge in gauges)


def _contradiction(series: Series, ensemble: np.ndarray) -> str:
    """How the measurements stray further from the prediction than its own draws do, if they do.

    Distance is the mean gap on a log scale, so that a third is as far off as three times. It shows
    a wrong shape or clock as well as a wrong size.
    """
    seen = np.isfinite(series.observed)
    observed, ensemble = series.observed[seen], ensemble[:, seen]
    median = np.median(ensemble, axis=0)
    knee = max(np.abs(median).mean(), np.abs(observed).mean()) or 1.0
    weights = np.abs(observed) + np.abs(median) + 1e-9 * knee  # so that wet steps count most

    def distance(values: np.ndarray) -> np.ndarray:
        gaps = np.abs(np.arcsinh(4 * values / knee) - np.arcsinh(4 * median / knee))
        return np.average(gaps, weights=weights, axis=-1)

    off = distance(observed)
    as_far = np.mean(distance(ensemble) >= off)
    if not any(off > np.log(factor) and as_far < share for factor, share in _SUSPECT):
        return ""
    ratio = observed.mean() / median.mean() if median.mean() > 0 else 1.0
    if 0.8 < ratio < 1.25:
        return f"at {series.gauge} the measurements have another shape or timing than they expect"
    return f"at {series.gauge} the measurements are {ratio:.2g} times what they expect"


def _suspect(storm: str, findings: list[str]) -> Notice:
    advice = (
        "Check the meter, the clock and the rain gauges. If one was at fault, exclude those data"
        " or remove the storm from the study."
    )
    return Notice(
        "event_suspect",
        f"The storm '{storm}' contradicts the other storms: {'; '.join(findings)}. {advice}",
        audience="client",
        events=[storm],
        gist=f"Some storms contradict the others. {advice}",
    )


def _without_each_storm(
    posterior: Posterior, theta: np.ndarray, seed: int, folds: int | None = None
) -> Iterator[tuple[str, np.ndarray]]:
    """Each storm, with draws from the posterior that the other storms alone would give.

    Chains start at the draws `theta` from the whole posterior, and walk until their means settle.
    That is much quicker than starting from the prior, since one storm seldom moves it far.
    """
    rng = np.random.default_rng(seed)
    storms = list(dict.fromkeys(posterior.storms.values()))
    folds = min(folds or len(storms), len(storms))
    for fold in range(folds):
        left_out = storms[fold::folds]
        moved = _settle(posterior, left_out, theta, rng)
        yield from ((storm, moved) for storm in left_out)


def _settle(
    posterior: Posterior, left_out: list[str], theta: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    walker = Walker(reduce(Posterior.without, left_out, posterior))
    own = {name for storm in left_out for name in posterior.own_inputs(storm)}
    shared = [name not in own for name in posterior.names]
    with threadpool_limits(1):
        for done in range(_MOST_ROUNDS):
            before = theta
            for storm in left_out:
                before = posterior.in_new_storm(before, storm, rng)
            theta = move(walker, before, 1.0, rng).theta[0]
            if done and _has_settled(before[:, shared], theta[:, shared]):
                break
    return theta


def _has_settled(before: np.ndarray, after: np.ndarray) -> bool:
    change = after - before
    standard_error = change.std(axis=0) / np.sqrt(len(change))
    return bool(np.all(np.abs(change.mean(axis=0)) <= _SETTLED * standard_error))
