"""Bands, and a table of how well runs and bands fit each measured series."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
import xarray as xr

from uqlib.calibration import scores
from uqlib.inference.series import Series, by_gauge, measurements

RUN_SCORES = ("nse", "kge", "peak_error", "volume_error", "peak_time_error", "peak_depth_error")
_GAP = 3  # times a logger's usual step


def band(series: Series, ensemble: np.ndarray) -> xr.Dataset:
    """The median and the 90% band of predictive draws, with the band's scores as attributes."""
    lower, median, upper = np.quantile(ensemble, [0.05, 0.5, 0.95], axis=0)
    observed = series.observed
    wet = scores.wet_steps(observed, median)
    inside = (lower <= observed) & (observed <= upper)
    attributes = {
        "coverage_90": _share(inside[np.isfinite(observed)]),
        "coverage_90_wet": _share(inside[wet]),
        "wet_steps": int(wet.sum()),
        "band_width": float(np.mean(upper - lower)),
        "crps": scores.crps(observed, ensemble),
    }
    return xr.Dataset(
        {"lower": ("time", lower), "median": ("time", median), "upper": ("time", upper)},
        {"time": series.time.to_numpy()},
        attributes | _totals(series, ensemble),
    )


def _share(flags: np.ndarray) -> float:
    return float(flags.mean()) if len(flags) else np.nan


def _totals(series: Series, ensemble: np.ndarray) -> dict[str, float]:
    """Whether the measured peak and volume lie in their 90% intervals: 1, 0, or NaN if unknown."""
    if not series.varies:
        return {"peak_in_band": np.nan, "volume_in_band": np.nan}
    seen = np.isfinite(series.observed)
    observed, ensemble = series.observed[seen], ensemble[:, seen]
    return {
        "peak_in_band": scores.coverage([observed.max()], ensemble.max(axis=1, keepdims=True)),
        "volume_in_band": scores.coverage([observed.sum()], ensemble.sum(axis=1, keepdims=True)),
    }


def run_scores(series: Series, run: np.ndarray) -> dict[str, float]:
    """How one run fits a series' measurements.

    The errors of peak and volume are fractions. A depth has no volume, and has the error of its
    peak also in its own unit. A peak counts only if it was measured, and its time, in the unit of
    the time axis, only where there is one. Readings that never change score nothing.
    """
    found = dict.fromkeys(RUN_SCORES, np.nan)
    if np.isnan(run).all() or not series.varies:
        return found
    seen = np.isfinite(series.observed)
    times, readings, run = series.elapsed[seen], series.observed[seen], run[seen]
    found |= {"nse": scores.nse(readings, run), "kge": scores.kge(readings, run)}
    if series.quantity != "depth":
        found["volume_error"] = scores.volume_error(readings, run)
    if _may_miss_peak(series):
        return found
    found["peak_error"] = scores.peak_error(readings, run)
    if series.quantity == "depth":
        found["peak_depth_error"] = float(run.max() - series.peak)
    if _has_one_peak(readings) and np.ptp(run) > 0:
        found["peak_time_error"] = _peak_time(times, run) - _peak_time(times, readings)
    return found


def _spans(series: Series) -> tuple[np.ndarray, float]:
    """The times between a window's start, each reading and its end; and the longest but a gap."""
    times = series.elapsed
    spans = np.diff(np.r_[times[0], times[np.isfinite(series.observed)], times[-1]])
    return spans, _GAP * float(np.median(spans[1:-1])) if len(spans) > 2 else 0.0


def _may_miss_peak(series: Series) -> bool:
    """Whether the highest reading borders on a gap, in which the flow may have gone higher."""
    spans, longest = _spans(series)
    top = measurements([series]).argmax()
    return bool(spans[top : top + 2].max() > longest)


def _peak_time(times: np.ndarray, values: np.ndarray) -> float:
    """That of a parabola through the three readings at the top.

    The highest reading alone would put hourly peaks an hour apart, though minutes part them.
    """
    top = int(values.argmax())
    if top in (0, len(values) - 1):
        return float(times[top])
    around = slice(top - 1, top + 2)
    bend, slope, _ = np.polyfit(times[around] - times[top], values[around] - values[top], 2)
    return float(times[top] - slope / (2 * bend))


def _has_one_peak(readings: np.ndarray) -> bool:
    """Whether the top fifth of the range holds one crest: not two, and no plateau."""
    heights = (readings - readings.min()) / np.ptp(readings)
    high = np.flatnonzero(heights > 0.8)
    crest = heights[high[0] : high[-1] + 1]
    is_flat = len(crest) > 5 and np.mean(crest > 0.95) > 0.75
    return bool(np.mean(crest > 0.8) > 0.75 and not is_flat)


def _size(series: Series, floor: float) -> dict[str, float]:
    """A storm's peak and its sum over the measured time, above the lowest reading of its gauge."""
    above = measurements([series]) - floor
    spans, longest = _spans(series)
    return {"rise": above.max(), "excess": above.mean() * spans[spans <= longest].sum()}


def scorecard(series: Mapping[str, Series], predictions: Mapping[str, xr.Dataset]) -> pd.DataFrame:
    """A row for each measured series: the scores before and after, and those of the band.

    Each of `predictions` is a `band` with the calibrated model's run as "calibrated".
    """
    gauges = by_gauge(s for s in series.values() if s.is_measured)
    floors = {gauge: measurements(storms).min() for gauge, storms in gauges.items()}
    rows = []
    for name, s in series.items():
        if not s.is_measured:
            continue
        prediction = predictions[name]
        before = {f"{score}_before": value for score, value in run_scores(s, s.as_given).items()}
        after = run_scores(s, prediction["calibrated"].values)
        place = {"event": s.event, "gauge": s.gauge, "use": s.use}
        units = {"unit": s.unit, "time_unit": s.time_unit}
        rows.append(place | before | after | prediction.attrs | _size(s, floors[s.gauge]) | units)
    return pd.DataFrame(rows)
