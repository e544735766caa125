"""Signs that a study's results should not be taken at face value, said in plain words."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse.csgraph import connected_components

from uqlib.study.records import Series
from uqlib.study.stage import Stage


def check_reach(stage: Stage, series: Series) -> None:
    """Warn if the measurements lie where no run of the design goes, by more than their noise."""
    seen = np.isfinite(series.observed)
    if not seen.any():
        return
    observed, low, high = series.observed[seen], series.y.min(0)[seen], series.y.max(0)[seen]
    if len(observed) > 1 and np.ptp(observed) == 0:
        stage.warn(
            "measurements",
            f"{series.name}: every measurement is {observed[0]:zg}, so no fit can be scored. Check"
            " the column, whether the gauge worked, and that the window holds a storm.",
        )
        return
    # For white noise, the median absolute second difference is 1.65 standard deviations.
    noise = np.median(np.abs(np.diff(observed, 2))) / 1.65 if len(observed) > 10 else 0.0
    margin = 3 * noise + 0.05 * (high.max() - low.min())
    beyond = np.maximum(np.maximum(observed - high, low - observed) - margin, 0)
    if np.mean(beyond > 0) > 0.1 or np.mean(beyond**2) > 0.1 * observed.var():
        side = "above" if beyond[observed > high].sum() > beyond.sum() / 2 else "below"
        stage.warn(
            "data_outside_design",
            f"{series.name}: {np.mean(beyond > 0):.0%} of the measurements lie clearly outside"
            f" all runs of the design, mostly {side} them, so no parameter values can fit them."
            " Check the unit, the clock and the forcing; then widen the ranges or add a parameter.",
        )


def check_bounds(stage: Stage, model: str, points: pd.DataFrame, priors: dict[str, Any]) -> None:
    """Warn of posterior draws that press against an end of a parameter's range."""
    pressed = []
    for name, prior in priors.items():
        p = stage.study.parameters[name]
        edge = 0.05 * (p.high - p.low)
        low = np.mean(points[name] < p.low + edge) > max(0.25, 2 * prior.cdf(p.low + edge))
        high = np.mean(points[name] > p.high - edge) > max(0.25, 2 * prior.sf(p.high - edge))
        if low and high:
            pressed.append(f"{name} (both bounds, which may be the emulator's error: raise 'runs')")
        elif low:
            pressed.append(f"{name} (lower bound, {p.low:g})")
        elif high:
            pressed.append(f"{name} (upper bound, {p.high:g})")
    if pressed:
        stage.warn(
            "posterior_at_bound",
            f"With {model} errors, the posterior presses against a bound of {', '.join(pressed)}."
            " Widen each such range on that side if that is plausible; if not, the parameter is"
            " making up for an error elsewhere.",
        )


def check_confounding(stage: Stage, points: pd.DataFrame, priors: dict[str, Any]) -> None:
    """Warn of inputs that each keep much of their prior's spread, but are tied to one another."""
    loose = [name for name, prior in priors.items() if points[name].std() > 0.3 * prior.std()]
    if len(loose) < 2:
        return
    precision = np.linalg.pinv(points[loose].corr().to_numpy())
    partial = np.abs(precision) / np.sqrt(np.outer(np.diag(precision), np.diag(precision)))
    count, labels = connected_components(partial > 0.75)
    for group in (np.array(loose)[labels == label] for label in range(count)):
        if len(group) > 1:
            stage.warn(
                "parameters_confounded",
                f"The data cannot tell apart {', '.join(group[:-1])} and {group[-1]}: a change in"
                " one can be offset by another. Use their values together, never one alone.",
            )


def check_validation(stage: Stage, scorecard: pd.DataFrame) -> None:
    """Warn of validation events that score much worse than the calibration did."""
    fitted = scorecard[scorecard["use"] == "calibration"].groupby("gauge")["nse"].mean()
    for row in scorecard[scorecard["use"] == "validation"].itertuples():
        if row.nse < fitted.get(row.gauge, np.nan) - 0.2:
            why = (
                f"The model as given scores {row.nse_before:.2f}, so calibration did not lower it"
                if row.nse >= row.nse_before
                else "The parameters do not carry over to this event"
            )
            stage.warn(
                "validation_worse",
                f"{row.event}, {row.gauge}: the NSE is {row.nse:.2f} in validation, against"
                f" {fitted[row.gauge]:.2f} in calibration. {why}. Check the event's data, and"
                " calibrate on more and more varied events.",
            )


def check_extrapolation(
    stage: Stage, series: Series, run: np.ndarray, fitted: list[Series]
) -> None:
    """Warn if an event that was not fitted goes clearly higher than any fitted measurement."""
    seen = [np.nanmax(s.observed) for s in fitted if s.gauge == series.gauge]
    if series.use != "calibration" and seen and run.max() > 1.2 * max(seen) > 0:
        stage.warn(
            "beyond_calibration",
            f"{series.name}: the model peaks at {run.max() / max(seen):.1f} times the highest"
            " measurement that it was fitted to. Bands are known to be too narrow that far out;"
            " calibrate on a larger event if you have one.",
        )
