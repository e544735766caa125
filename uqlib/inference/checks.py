"""Signs that a calibration should not be taken at face value. Each check yields its notices."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse.csgraph import connected_components

from uqlib.calibration import diagnostics
from uqlib.errors import InputError
from uqlib.inference.calibration import Calibration
from uqlib.inference.fit import AS_GIVEN
from uqlib.inference.series import Series, by_gauge, never_change
from uqlib.notices import Notice, Warn
from uqlib.words import listed, number

Notices = Iterator[Notice]
_FAR_ABOVE = 3  # standard deviations of the nearest run
_DEAD = (
    "every measurement is {value}. Check the column, whether the gauge worked, and that the window"
    " holds a storm."
)
_FAR = (
    "no run of the design comes near the measurements, in most storms. Check the unit, the clock"
    " and the rain; then widen the ranges or add a parameter."
)


def usable(series: Sequence[Series], warn: Warn) -> list[Series]:
    """Those of the measured series that a calibration can rest on. Without any, it is refused.

    A dead meter's series is left out, and so is a gauge that no run comes near in most storms.
    """
    designed = [s for s in series if len(s.y)]
    if not any(np.ptp(s.y[:, np.isfinite(s.observed)], axis=0).any() for s in designed):
        raise InputError(
            "No parameter changes the runs where there are measurements, so there is nothing"
            " to calibrate. Choose an event with rain, or other parameters or gauges."
        )
    faults = {s.name: _DEAD.format(value=number(s.peak)) for s in series if _is_dead(s)}
    for of_gauge in by_gauge(s for s in series if s.name not in faults).values():
        is_far = [_is_far_from_every_run(s) for s in of_gauge if len(s.y)]
        if sum(is_far) > len(is_far) / 2:
            faults |= {s.name: _FAR for s in of_gauge}
    kept = [s for s in series if s.name not in faults]
    left_out = [s for s in series if s.name in faults]
    if never_change(kept):
        reasons = list(dict.fromkeys(f"At {s.gauge}, {faults[s.name]}" for s in left_out))
        why = " ".join(reasons[:3]) or "The measurements never change. Add another storm."
        raise InputError(f"There is nothing to calibrate on, so no model and no prediction. {why}")
    for s in filter(lambda s: s.is_storm, left_out):
        message = f"{s.name} is not fitted: {faults[s.name]}"
        gist = f"Measurements at {s.gauge} are not fitted: {faults[s.name]}"
        warn(Notice("series_not_fitted", message, audience="client", events=[s.event], gist=gist))
    return kept


def _is_dead(series: Series) -> bool:
    """Whether the readings stand still where no run does. An overflow may well stay dry."""
    seen = np.isfinite(series.observed)
    runs = series.y if len(series.y) else series.as_given[None]
    some_run_agrees = np.isclose(runs[:, seen], series.peak).all(axis=1).any()
    return series.is_storm and seen.sum() > 1 and not series.varies and not some_run_agrees


def _is_far_from_every_run(series: Series) -> bool:
    """Whether even the nearest run at each step misses by more than the measurements vary.

    Or by several times what that run varies: a model may well fall short of sharp peaks.
    """
    seen = np.isfinite(series.observed)
    observed = series.observed[seen]
    nearest = np.clip(observed, series.y.min(axis=0)[seen], series.y.max(axis=0)[seen])
    gaps = np.maximum(np.abs(observed - nearest) - 3 * _noise(observed), 0)
    return bool(np.mean(gaps**2) > min(observed.var(), _FAR_ABOVE**2 * nearest.var()))


def _noise(observed: np.ndarray) -> float:
    """For white noise, the median absolute second difference is 1.65 standard deviations."""
    return np.median(np.abs(np.diff(observed, 2))) / 1.65 if len(observed) > 10 else 0.0


def reach(series: Series) -> Notices:
    """Measurements that lie where no run of the design goes, by more than their noise."""
    seen = np.isfinite(series.observed)
    observed = series.observed[seen]
    if len(observed) > 1 and not series.varies:
        yield from dead_gauge(series)
        return
    if not len(observed):
        return
    low, high = series.y.min(axis=0)[seen], series.y.max(axis=0)[seen]
    margin = 3 * _noise(observed) + 0.05 * (high.max() - low.min())
    beyond = np.maximum(np.maximum(observed - high, low - observed) - margin, 0)
    often = np.mean(beyond > 0) > 0.1
    far = np.mean(beyond**2) > 0.1 * observed.var()
    if often or far:
        side = "above" if beyond[observed > high].sum() > beyond.sum() / 2 else "below"
        finding = (
            f"the measurements lie clearly outside all runs of the design, mostly {side} them, so"
            " no parameter values can fit them. Check the unit, the clock and the forcing; then"
            " widen the ranges or add a parameter."
        )
        yield Notice(
            "data_outside_design",
            f"{series.name}: {np.mean(beyond > 0):.0%} of {finding}",
            audience="client",
            events=[series.event],
            gist=f"At {series.gauge}, some of {finding}",
        )


def dead_gauge(series: Series) -> Notices:
    """Measurements that never change."""
    if np.isfinite(series.observed).sum() > 1 and not series.varies:
        finding = _DEAD.format(value=number(series.peak))
        gist = f"At {series.gauge}, {finding}"
        yield Notice("measurements", f"{series.name}: {finding}", events=[series.event], gist=gist)


def review(calibration: Calibration, draws: Any) -> Notices:
    """What posterior draws give reason to warn of."""
    priors = calibration.parameters
    inputs = diagnostics.as_dataset(draws)[list(priors)]
    points = pd.DataFrame(diagnostics.thin(inputs, 2000), columns=list(priors))
    absent = [name for name, value in calibration.given.items() if value == 0]
    yield from bounds(points, priors, calibration.ranges, absent)
    yield from confounding(points, priors)
    yield from thinning(calibration)
    yield from unused_processes(list(calibration.held))
    if calibration.has_storm_effects:
        yield from storm_count(list({s.event for s in calibration.series.values() if s.is_storm}))


def sampling(convergence: diagnostics.Convergence, agreement: pd.DataFrame) -> Notices:
    """Chains that have not converged, or that disagree with a second sampler's."""
    agrees = agreement["agrees"]
    if not convergence.converged:
        yield Notice("not_converged", convergence.message)
    elif not agrees.all():
        yield Notice(
            "samplers_disagree",
            f"Metropolis and emcee disagree on {listed(agrees.index[~agrees])}. Raise"
            " 'emcee_iterations'; if they still do, raise 'iterations'.",
            severity="note",
        )


def bounds(
    points: pd.DataFrame,
    priors: Mapping[str, Any],
    ranges: Mapping[str, Any],
    absent: Collection[str] = (),
) -> Notices:
    """Posterior draws that press against an end of a range. `ranges` are the design's inputs.

    What is `absent` from the model as given, such as a base flow, may well stay at zero.
    """
    pressed = []
    for name, prior in priors.items():
        low, near_low, near_high, high = ranges[name].ppf([0, 0.05, 0.95, 1])
        at_low = np.mean(points[name] < near_low) > max(0.25, 2 * prior.cdf(near_low))
        at_high = np.mean(points[name] > near_high) > max(0.25, 2 * prior.sf(near_high))
        if at_low and at_high:
            pressed.append(f"{name} (both bounds, which may be the emulator's error: raise 'runs')")
        elif at_low and not (low == 0 and name in absent):
            pressed.append(f"{name} (lower bound, {low:g})")
        elif at_high:
            pressed.append(f"{name} (upper bound, {high:g})")
    if pressed:
        yield Notice(
            "posterior_at_bound",
            f"The posterior presses against a bound of {', '.join(pressed)}."
            " Widen each such range on that side if that is plausible; if not, the parameter is"
            " making up for an error elsewhere.",
        )


def confounding(points: pd.DataFrame, priors: Mapping[str, Any]) -> Notices:
    """Inputs that each keep much of their prior's spread, but are tied to one another."""
    loose = [name for name, prior in priors.items() if points[name].std() > 0.3 * prior.std()]
    if len(loose) < 2:
        return
    precision = np.linalg.pinv(points[loose].corr().to_numpy())
    partial = np.abs(precision) / np.sqrt(np.outer(np.diag(precision), np.diag(precision)))
    count, labels = connected_components(partial > 0.75)
    for label in range(count):
        tied = np.array(loose)[labels == label]
        if len(tied) > 1:
            yield Notice(
                "parameters_confounded",
                f"The data cannot tell apart {listed(tied)}: a change in one can"
                " be offset by another. Use their values together, never one alone.",
                severity="note",
            )


def thinning(calibration: Calibration) -> Notices:
    """Long series of which only stretches are fitted."""
    for name, fitted in calibration.observed().items():
        series = calibration.series[name]
        used, measured = np.isfinite(fitted).sum(), np.isfinite(series.observed).sum()
        if used < measured:
            yield Notice(
                "measurements_thinned",
                f"{name}: the error model is fitted to {used:,} of {measured:,} measurements.",
                events=[series.event],
                gist="The error model is fitted to a part of each long series.",
            )


def idleness(names: Sequence[str]) -> Notices:
    """Parameters that stay as given, since they have no effect."""
    if names:
        yield Notice(
            "parameter_idle",
            f"The calibrated model keeps {listed(names)} as given, for want of any effect at"
            " the gauges in the fitted storms. Predictions draw such a parameter from its prior.",
            severity="note",
            audience="client",
        )


def unused_processes(names: Sequence[str]) -> Notices:
    """What the model lacks, and does not get."""
    if names:
        yield Notice(
            "process_not_used",
            f"The calibrated model and its bands do without {listed(names)}: the parts of the"
            " record that were left out were not clearly better predicted with such a process.",
            severity="note",
        )


def handed_on(candidates: pd.DataFrame) -> Notices:
    """A model as given that no fit could better."""
    if candidates.index[0][0] == AS_GIVEN:
        yield Notice(
            "kept_as_given",
            "The calibrated model is the model as given, since no fit to these storms was clearly"
            " better. The bands still come from the posterior.",
            severity="note",
            audience="client",
        )


def storm_count(events: Sequence[str]) -> Notices:
    """Too few storms to learn how storms differ."""
    if len(events) == 1:
        yield Notice(
            "single_storm",
            "Only one storm was fitted, and one storm cannot show how storms differ. The spread of"
            " the storms' factors therefore rests on its prior, and so does most of the bands'"
            " width. Calibrate on three or more storms to learn it from this catchment.",
            audience="client",
        )


def validation(scorecard: pd.DataFrame) -> Notices:
    """Validation events that score much worse than the calibration did."""
    fitted = scorecard[scorecard["use"] == "calibration"].groupby("gauge")["nse"].median()
    advice = "Check the event's data, and calibrate on more and more varied events."
    for row in scorecard[scorecard["use"] == "validation"].itertuples():
        if not row.nse < fitted.get(row.gauge, np.nan) - 0.2:
            continue
        why = "The parameters do not carry over to this event"
        if row.nse >= row.nse_before:
            why = f"The model as given scores {row.nse_before:.2f}, so calibration did not lower it"
        yield Notice(
            "validation_worse",
            f"{row.event}, {row.gauge}: the NSE is {row.nse:.2f} in validation, against a median of"
            f" {fitted[row.gauge]:.2f} in calibration. {why}. {advice}",
            audience="client",
            events=[row.event],
            gist=f"At {row.gauge}, the NSE in validation is well below the median"
            f" {fitted[row.gauge]:.2f} of calibration. {advice}",
        )


def extrapolation(series: Series, run: np.ndarray, fitted: Sequence[Series]) -> Notices:
    """An event that was not fitted, and goes clearly higher than any fitted measurement."""
    highest = max((np.nanmax(s.observed) for s in fitted if s.gauge == series.gauge), default=0)
    if series.use == "calibration" or highest <= 0 or not run.max() > 1.2 * highest:
        return
    finding = (
        "the highest measurement that it was fitted to. Nothing has tested the model or its band"
        " that far out; calibrate on a larger event if you have one."
    )
    yield Notice(
        "beyond_calibration",
        f"{series.name}: the model peaks at {run.max() / highest:.1f} times {finding}",
        audience="client",
        events=[series.event],
        gist=f"At {series.gauge}, the model peaks well above {finding}",
    )
