"""From a study's records to the plain data that `uqlib.inference` takes, and back."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from uqlib.calibration import diagnostics
from uqlib.errors import InputError
from uqlib.inference import checks
from uqlib.inference.calibration import Calibration, Run, Runs
from uqlib.inference.fit import AS_GIVEN, CANDIDATE_LABELS, Fit, SurveyFit
from uqlib.inference.methods import SingleSteps, WholeRecord
from uqlib.inference.series import Series
from uqlib.inference.survey import LostWater
from uqlib.notices import Notice, Warn
from uqlib.runs.runner import Batch
from uqlib.study import stored_setup
from uqlib.study.event_series import untouched_point
from uqlib.study.records import FACTOR_RANGE, Study, copy_name
from uqlib.study.running import Runner
from uqlib.study.storm_factors import by_storm
from uqlib.swmm.simulator import SwmmSimulator
from uqlib.words import listed

# Like `Run`, but it also gives the reasons of the runs that failed, by event.
Simulate = Callable[[pd.DataFrame, Sequence[Series]], tuple[Runs, dict[str, list[str]]]]
_OPTIONS = ("emulator_error", "power", "max_measurements", "particles", "seed")
_OF_CANDIDATES = ["[candidate]", "[NSE]"]  # no parameter has such a name
DRAWS_WHERE_FITTED = 32  # their bands predict nothing, and their period is often the longest
_MAY_LOSE = 0.01  # of the water, beyond what the model as given loses to flooding


def start(
    study: Study,
    series: Mapping[str, Series],
    emulators: Mapping[str, Any],
    settings: SimpleNamespace,
    warn: Warn,
) -> Calibration:
    """The calibration on those series that can be fitted. Its `errors` are yet to be set."""
    measured = [s for s in series.values() if s.use == "calibration" and s.is_measured]
    calibration = _calibration(study, series, checks.usable(measured, warn), emulators)
    options = {name: value for name, value in vars(settings).items() if name in _OPTIONS}
    return replace(calibration, **options)


def _calibration(
    study: Study, series: Mapping[str, Series], fitted: list[Series], emulators: Mapping[str, Any]
) -> Calibration:
    inputs = {name: one for s in fitted for name, one in study.inputs(s.event).items()}
    return Calibration(
        {s.name: s for s in fitted},
        dict(emulators),
        priors={p.name: p.prior for p in study.parameters.values() if p.name in inputs},
        given={p.name: p.given for p in study.parameters.values()},
        factors=study.factors,
        tabulated=frozenset(name for name, s in series.items() if study.events[s.event].table),
        known_errors={name: gauge.errors for name, gauge in study.gauges.items()},
        ranges=inputs,
        optional=frozenset(p.name for p in study.parameters.values() if p.is_optional),
    )


def parts(fit: Fit) -> dict[str, Any]:
    """What to save, so that a later notebook can `load_fit`."""
    calibration = fit.calibration
    setup = {
        "errors": {k: stored_setup.errors_to_json(one) for k, one in calibration.errors.items()},
        "priors": {k: stored_setup.to_json(one) for k, one in calibration.priors.items()},
        "near": calibration.near,
        "held": calibration.held,
        "emulator_error": calibration.emulator_error,
    }
    stored = {"setup": setup, "posterior": diagnostics.as_dataset(fit.draws), "table": fit.table}
    kept = [*fit.emulated, *sorted(calibration.tabulated)]
    stored["emulators"] = {name: calibration.emulators[name] for name in kept}
    if isinstance(fit, SurveyFit):
        setup |= {"fitted": list(calibration.series), "idle": fit.idle, "settling": fit.settling}
        return stored | {"candidates": fit.candidates.reset_index(names=_OF_CANDIDATES)}
    observed = {k: xr.Dataset({"measured": ("time", y)}) for k, y in calibration.observed().items()}
    return stored | {"observed": observed, "points": calibration.points}


def load_fit(
    study: Study, series: Mapping[str, Series], stored: Mapping[str, Any], seed: int
) -> Fit:
    """The fit whose `parts` a notebook `stored`."""
    setup = stored["setup"]
    fitted = [series[name] for name in setup.get("fitted", ())]
    for name, one in stored.get("observed", {}).items():
        fitted.append(series[name].with_observed(one["measured"].to_numpy()))
    calibration = replace(
        _calibration(study, series, fitted, stored.get("emulators", {})),
        priors={name: stored_setup.from_json(one) for name, one in setup["priors"].items()},
        errors={k: stored_setup.errors_from_json(*one) for k, one in setup["errors"].items()},
        near=setup["near"],
        held=setup.get("held", {}),
        emulator_error=setup["emulator_error"],
        seed=seed,
    )
    draws, table = stored["posterior"], stored["table"]
    if "candidates" not in stored:
        return Fit(calibration, draws, table)
    candidates = stored["candidates"].set_index(_OF_CANDIDATES).rename_axis(CANDIDATE_LABELS)
    return SurveyFit(calibration, draws, table, candidates, setup["idle"], setup["settling"])


def runner(simulate: Simulate, warn: Warn = lambda notice: None) -> Run:
    """The simulator as `uqlib.inference` takes it. The reasons of failures go to `warn`."""

    def run(points: pd.DataFrame, series: Sequence[Series]) -> Runs:
        runs, reasons = simulate(points, series)
        gist = "Some runs at the posterior failed. In a band they count as the highest of the rest."
        for event, failures in reasons.items():
            message = (
                f"In '{event}', {len(failures)} of {len(points)} runs at the posterior failed. In a"
                f" band they count as the highest of the rest. The first reason: {failures[0]}"
            )
            warn(Notice("runs_failed", message, events=[event], gist=gist))
        return runs

    return run


def method(
    study: Study, calibration: Calibration, run: Runner, warn: Warn
) -> WholeRecord | SingleSteps:
    """The way to the posterior that the calibration's error models call for."""
    if not calibration.has_storm_effects:
        return SingleSteps(calibration, runner(run.series, warn))
    return WholeRecord(calibration, runner(run.series), lost_water(study, calibration, run.events))


def lost_water(
    study: Study,
    calibration: Calibration,
    run_events: Callable[[Mapping[str, pd.DataFrame]], dict[str, Batch]],
) -> LostWater | None:
    """Tells how much more water some points lose to flooding than they may, in the fitted periods.

    They may lose a little more than the model as given, and any if flooding was seen.
    """
    periods = {study.events[name].period: name for name in calibration.events}
    events = [name for one, name in periods.items() if isinstance(one.simulator, SwmmSimulator)]
    if study.flooding_seen or not events:
        return None

    def shares(points: pd.DataFrame) -> np.ndarray:
        batches = run_events(dict.fromkeys(events, points)).values()
        totals = [batch.totals.reindex(columns=["flooding", "inflow"]) for batch in batches]
        flooding, inflow = np.sum(totals, axis=0).T
        return np.nan_to_num(flooding / np.where(inflow > 0, inflow, np.inf))

    allowed = shares(untouched_point(study))[0] + _MAY_LOSE
    return lambda points: np.maximum(shares(points) - allowed, 0)


def at_draws(
    study: Study, fit: Fit, series: Sequence[Series], run: Run, count: int
) -> tuple[dict[str, pd.DataFrame], Runs]:
    """Each event's `event_points`, and the series there, times their `event_gains`."""
    counts = {s.event: _draws_of(study, s.event, count) for s in series}
    points = {event: event_points(study, fit, event, own) for event, own in counts.items()}
    runs: Runs = {}
    for size in sorted(set(counts.values())):
        some = [s for s in series if counts[s.event] == size]
        columns = {name: column for s in some for name, column in points[s.event].items()}
        made = fit.calibration.simulate(run, pd.DataFrame(columns), some)
        runs |= {s.name: made[s.name] * event_gains(study, fit, s.event, size) for s in some}
    return points, runs


def _draws_of(study: Study, event: str, count: int) -> int:
    """How many of `count` draws an event is run at: fewer if all of its period was fitted."""
    is_fitted = all(one.use == "calibration" for one in study.periods[study.events[event].period])
    return min(count, DRAWS_WHERE_FITTED) if is_fitted else count


def event_points(study: Study, fit: Fit, event: str, count: int) -> pd.DataFrame:
    """An event's parameters at posterior draws. Those never fitted come from their priors.

    That includes a validation event's own rain multiplier. Under storm effects the rain's factor
    is drawn afresh, the same in every event. Otherwise a design storm falls as given.
    """
    parameters = study.parameters.values()
    unfitted = {p.name: p.prior for p in parameters if p.name not in fit.calibration.priors}
    if study.events[event].use == "validation":
        unfitted |= {copy_name(p.argument, event): p.prior for p in parameters if p.argument}
    points = fit.points(count, unfitted)
    if fit.calibration.has_storm_effects and event in study.factors:
        points[study.factors[event]] = _fresh_factors(study, fit, event, count)[0]
    return by_storm(study, event, points, fit.calibration.seed)


def rain_factors(study: Study, fit: Fit, event: str, points: pd.DataFrame) -> np.ndarray:
    """The factor on all rain at these `event_points`, today and after a survey twice as long.

    Returns (2, points). More storms tell their spread better, and their mean.
    """
    if not isinstance(fit, SurveyFit) or event not in study.factors:
        return np.ones((2, len(points)))
    today = points[study.factors[event]].to_numpy()
    is_of_mean = study.events[event].has_factor_by_storm
    return np.array([today, today ** (fit.settling / np.sqrt(2 if is_of_mean else 1))])


def event_gains(study: Study, fit: Fit, event: str, count: int) -> np.ndarray:
    """What multiplies the runs at `event_points`, (count, 1): the rest of the storm's factor."""
    if event in study.factors and study.events[event].has_factor_by_storm:
        return np.ones((count, 1))
    return _fresh_factors(study, fit, event, count)[1][:, None]


def _fresh_factors(study: Study, fit: Fit, event: str, count: int) -> tuple[np.ndarray, np.ndarray]:
    """A fresh factor's parts on the rain and on the output, split as they were in the fit.

    But flooding has no output to multiply, so the narrow range of a user's own multiplier must not
    hold back a design storm's rain.
    """
    entry = study.events[event]
    whole = fit.fresh_factors(count) if entry.storm_effects else np.ones(count)
    own = [p for p in study.parameters.values() if p.name in study.factors.values()]
    may_flood = entry.use == "prediction" and isinstance(entry.simulator, SwmmSimulator)
    if event not in study.factors:
        ends = (1.0, 1.0)
    elif own and not may_flood:
        ends = (own[0].low, own[0].high)
    else:
        ends = FACTOR_RANGE
    on_rain = np.clip(whole, *ends)
    return on_rain, whole / on_rain


def band_holds(study: Study, fit: Fit, series: Series) -> str:
    """What a series' band stands for, as a sentence for the report."""
    doubts = ["the doubt about the parameters"]
    if fit.calibration.has_storm_effects and study.events[series.event].storm_effects:
        doubts.append("how storms differ from one another")
    if series.gauge in fit.calibration.errors:
        doubts.append("the errors of model and meter at this gauge")
        return f"The band is for single measurements. It holds {listed(doubts)}."
    return (
        f"The band holds {listed(doubts)}. Nothing was fitted at this place, so it does not hold"
        " the model's own errors here, and may be too narrow."
    )


def winner(study: Study, candidates: pd.DataFrame, idle: Collection[str]) -> pd.Series:
    """The first candidate's values. They lack a parameter that stays as given in no one value."""
    label, _ = candidates.index[0]
    moved = {} if label == AS_GIVEN else dict(candidates.iloc[0].drop(list(idle)))
    kept = [p for p in study.parameters.values() if p.name in moved or p.keeps_model]
    return pd.Series({p.name: moved.get(p.name, p.given) for p in kept}, dtype=float)


def calibrated_runs(
    study: Study, series: Mapping[str, Series], best: pd.Series, simulate: Simulate
) -> dict[str, np.ndarray]:
    """Each series from an engine run at the exported point; NaN where no simulator can run."""
    runnable = [s for s in series.values() if not study.events[s.event].table]
    runs, reasons = simulate(best.to_frame().T, runnable)
    if reasons:
        event = next(iter(reasons))
        raise InputError(f"The calibrated model fails in '{event}': {reasons[event][0]}")
    return {k: runs[k][0] if k in runs else np.full(len(s.time), np.nan) for k, s in series.items()}
