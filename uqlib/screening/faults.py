"""Readings that must not count: the dead ones of a meter, and those that a record repeats."""

from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Mapping
from datetime import datetime
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from uqlib.screening.hydrograph import Hydrograph
from uqlib.screening.storms import HOUR, stretches

SPIKE = "A lone reading leaps out of the curve, and neither the rain nor the model explains it."
STUCK = "The reading stands still while it rains."
DROPOUT = "These zeros are dropouts, since the gauge otherwise never runs dry."
_ALIKE = 4  # readings in a row that hint at a copy
_LEAST_COPY = 8  # readings


class Span(NamedTuple):
    """The times of the first and the last of some readings."""

    first: Any
    last: Any

    def __str__(self) -> str:
        if self.first == self.last:
            return f"at {moment(self.first)}"
        return f"from {moment(self.first)} to {moment(self.last)}"


def moment(time: Any) -> str:
    return f"{time:%Y-%m-%d %H:%M}" if isinstance(time, datetime) else f"{time:g}"


def dead_readings(one: Hydrograph, record: pd.Series) -> dict[Span, str]:
    """Which of a logger's readings in a storm cannot be right, and why.

    `record` is the logger's whole record, in order and without gaps' NaN. Of `one`, the
    measurements play no part.
    """
    times = one.modelled.index
    first, stop = record.index.searchsorted([times[0], times[-1]])
    values = record.iloc[max(first - 2, 0) : stop + 3].groupby(level=0).mean()
    if values.nunique() < 2:
        return {}
    modelled = _at(one.modelled, values.index)
    rain = _rain_between(one, values.index)
    dead: dict[Span, str] = {}
    if one.step:
        dead |= dict.fromkeys(_dropouts(values, modelled, record), DROPOUT)
        dead |= dict.fromkeys(_stuck(values, modelled, rain, record), STUCK)
    alive = without(values, dead).dropna()
    lone = spikes(alive, one)
    is_habit = len(lone) > max(4, 0.02 * len(alive))  # as of a pump that the model lacks
    if not is_habit:
        dead |= dict.fromkeys(lone, SPIKE)
    return {
        span: why for span, why in dead.items() if span.last >= times[0] and span.first <= times[-1]
    }


def without(values: pd.Series, spans: Iterable[tuple[Any, Any]]) -> pd.Series:
    """The series with NaN in those spans."""
    is_in = np.zeros(len(values), bool)
    for first, last in spans:
        is_in |= (values.index >= first) & (values.index <= last)
    return values.mask(is_in)


def _at(values: pd.Series, times: pd.Index) -> pd.Series:
    def positions(index: pd.Index) -> np.ndarray:
        since = index - times[0]
        return np.asarray(since / HOUR if isinstance(index, pd.DatetimeIndex) else since, float)

    return pd.Series(np.interp(positions(times), positions(values.index), values), times)


def _dropouts(values: pd.Series, modelled: pd.Series, record: pd.Series) -> list[Span]:
    """Zeros that the whole record shows up, or that cut into a flow which the model keeps up."""
    zeros = [_span(values, *steps) for steps in stretches(values.to_numpy() == 0)]
    if not zeros or zeros_are_dropouts(record):
        return zeros
    if sudden_zeros(modelled):
        return []
    always_flowed = values.iloc[0] > 0 and len(zeros) == 1
    found = []
    for span in sudden_zeros(values):
        after = values[values.index > span.last]
        leaps_back = len(after) > 1 and after.iloc[0] >= after.iloc[1] > 0
        model_flows = modelled.loc[span.first : span.last].min() > 0
        has_leapt = values[values.index < span.first].iloc[-1] > 2.5 * _last_digit(record)
        if model_flows and has_leapt and (always_flowed or leaps_back):
            found.append(span)
    return found


def _stuck(
    values: pd.Series, modelled: pd.Series, rain: pd.Series, record: pd.Series
) -> Iterator[Span]:
    """A full pipe or a pump stands still too, but leaves its level gently or comes back to it."""
    for span in stuck_in_rain(values, rain):
        model = modelled.loc[span.first : span.last]
        model_moves = np.ptp(model) > 0.2 * np.ptp(modelled) and not _flat_spans(model, HOUR)
        is_ceiling = values[span.first] == record.max() and values.iloc[0] < record.max()
        if model_moves and not is_ceiling:
            yield span
    for span in [] if frozen_in_storm(modelled) else frozen_in_storm(values):
        level = values[span.first]
        is_habit = (record == level).sum() > 1.5 * len(values.loc[span.first : span.last])
        if _ends_in_leap(values, span, record) and not is_habit:
            yield span


def _ends_in_leap(values: pd.Series, span: Span, record: pd.Series) -> bool:
    """A change over a gap in the record is no leap, and neither is one of the last digit."""
    stop = values.index.get_loc(span.last) + 1
    if stop == len(values):
        return False
    before, last, following = values.index[stop - 2 : stop + 1]
    leap = abs(values.iloc[stop] - values.iloc[stop - 1])
    is_high = leap > max(0.2 * (values.max() - values.min()), 2.5 * _last_digit(record))
    return bool(is_high and following - last <= max(2 * (last - before), HOUR))


def _last_digit(record: pd.Series) -> float:
    return float(np.diff(np.unique(record)).min())


def spikes(values: pd.Series, one: Hydrograph) -> list[Span]:
    """Those of a storm's readings that leap out of its curve, and cannot be a sharp peak."""
    if len(values) < 5:
        return []
    rain = _rain_between(one, values.index)
    found = stretches(_leaps(values, _at(one.modelled, values.index)).to_numpy())
    return [_span(values, *steps) for steps in found if not _may_be_peak(values, rain, one, *steps)]


def _rain_between(one: Hydrograph, times: pd.Index) -> pd.Series:
    fallen = _at(one.rain.cumsum(), times)
    return fallen.diff().fillna(fallen)


def _may_be_peak(
    values: pd.Series, rain: pd.Series, one: Hydrograph, first: int, stop: int
) -> bool:
    """A peak has flanks, follows a burst of rain, or is a pipe that fills or spills at a crest."""
    shoulder = _beside(values, first, stop, 1)
    rise = values.iloc[first:stop].max() - shoulder
    if rise <= 0:
        return False
    if shoulder - _beside(values, first, stop, 3) > 0.1 * rise:
        return True
    curve = _curve(values)
    hour_before = values.index.searchsorted(values.index[first] - HOUR) if one.step else first
    recent = slice(min(max(first - 3, 0), hour_before), stop + 1)
    size = max(curve.max(), one.modelled.max())
    is_possible = rise <= one.most_runoff and not rise > 20 * size > 0
    if not is_possible or rain.iloc[recent].max() == 0:
        return False
    above_usual = rain - rain.rolling(11, center=True, min_periods=1).median()
    is_burst = (above_usual > 0.5 * rain) & (rain > 0.25 * rain.max())
    follows_burst = is_burst.iloc[recent].any()
    is_at_crest = curve.iloc[first] - curve.min() >= 0.7 * (curve.max() - curve.min())
    has_threshold = one.quantity == "depth" or curve.max() == curve.min()
    return bool(follows_burst or (is_at_crest and has_threshold))


def _curve(values: pd.Series) -> pd.Series:
    """Without any leap of one or two readings."""
    return values.rolling(5, center=True, min_periods=3).median()


def _beside(values: pd.Series, first: int, stop: int, distance: int) -> float:
    """The higher of the readings that far before and after a stretch, as far as there are any."""
    places = [first - distance, stop - 1 + distance]
    return float(values.iloc[[place for place in places if 0 <= place < len(values)]].max())


def _leaps(values: pd.Series, modelled: pd.Series) -> pd.Series:
    """Which readings leap out of a storm's curve by over half its height, and back.

    A model that leaps as well, at whatever time, accounts for leaps of five times its own.
    """
    curve = _curve(values)
    leap = (values - curve).abs()
    of_model = (modelled - _curve(modelled)).abs().max()
    accounted_for = 5 * of_model if of_model > 0.2 * (modelled.max() - modelled.min()) else 0.0
    usual = leap.quantile(0.9, interpolation="lower")
    nearby = leap.rolling(41, center=True, min_periods=1).quantile(0.9, interpolation="lower")
    is_far = leap > max(0.5 * (curve.max() - curve.min()), 10 * usual, accounted_for)
    return is_far & (leap > 6 * nearby)


def _span(values: pd.Series, first: int, stop: int) -> Span:
    return Span(values.index[first], values.index[stop - 1])


def zeros_are_dropouts(values: pd.Series) -> bool:
    """Whether a meter writes 0 for "no reading": it seldom reads 0, and gets there in one leap.

    Pumps, overflows and storm drains also read 0, but for much of the time, or on most days.
    """
    known = values.dropna()
    is_zero = known == 0
    if not 0 < is_zero.mean() < 0.25:
        return False
    days_with_zeros = is_zero.groupby(pd.DatetimeIndex(known.index).normalize()).any()
    usual = known.median()
    always_flows = usual > 0.01 * known.quantile(0.99)
    before_zeros = known[~is_zero & is_zero.shift(-1, fill_value=False)]
    is_sudden = before_zeros.median() > 0.2 * usual
    return bool(always_flows and is_sudden and days_with_zeros.mean() < 0.5)


def _flat_spans(values: pd.Series, least: pd.Timedelta = 3 * HOUR) -> list[Span]:
    """Where six readings or more, over some time, are exactly the same."""
    known = values.dropna()
    times = known.index
    repeats = stretches(np.diff(known.to_numpy()) == 0)
    spans = [Span(times[first], times[last]) for first, last in repeats if last - first >= 5]
    return [span for span in spans if span.last - span.first >= least]


def stuck_in_rain(values: pd.Series, rain: pd.Series) -> list[Span]:
    """Where a meter holds a value other than 0 for three hours after 5 mm of rain have fallen."""
    return [
        Span(first, last)
        for first, last in _flat_spans(values)
        if values[first:last].max() != 0 and rain[first : last - 3 * HOUR].sum() >= 5
    ]


def frozen_in_storm(values: pd.Series) -> list[Span]:
    """Where a meter holds one value for an hour, in the upper three quarters of a storm's rise."""
    low = values.min() + 0.25 * (values.max() - values.min())
    return [Span(a, b) for a, b in _flat_spans(values, HOUR) if values[a:b].max() > low]


def sudden_zeros(values: pd.Series) -> list[Span]:
    """Where a storm's flow falls from a height to exactly 0, unless that is a habit."""
    known = values.dropna()
    is_high = known.rolling(3).min().to_numpy() > 0.3 * known.max()
    zeros = stretches(known.to_numpy() == 0)
    falls = [(first, stop) for first, stop in zeros if first and is_high[first - 1]]
    is_habit = len(zeros) > 4
    return [] if is_habit else [_span(known, *fall) for fall in falls]


class Originals:
    """Named stretches of readings, to find their copies by, whatever times the copies bear."""

    def __init__(self, readings: Mapping[str, pd.Series]) -> None:
        self._values = {name: one.to_numpy() for name, one in readings.items()}
        self._places: dict[tuple[str, ...], list[tuple[str, int]]] = {}
        for name, values in self._values.items():
            for position, hint in _hints(values):
                self._places.setdefault(hint, []).append((name, position))

    def copies_in(self, readings: pd.Series, among: Collection[str]) -> dict[str, Span]:
        """By original, where `readings` repeat it: for as long as both go on, but for rounding."""
        values = readings.to_numpy()
        votes = Counter(
            (name, theirs - position)
            for position, hint in _hints(values)
            for name, theirs in self._places.get(hint, ())[:50]
            if name in among
        )
        copies = {}
        for (name, shift), _ in votes.most_common(20):
            original = self._values[name]
            first, stop = max(0, -shift), min(len(values), len(original) - shift)
            ours, theirs = values[first:stop], original[first + shift : stop + shift]
            is_telling = len(np.unique(ours)) >= _LEAST_COPY
            if is_telling and np.quantile(np.abs(ours - theirs), 0.9) <= 0.002 * ours.std():
                copies[name] = _span(readings, first, stop)
        return copies


def _hints(values: np.ndarray) -> Iterator[tuple[int, tuple[str, ...]]]:
    """Each few readings in a row that differ in their first two digits, with their position."""
    digits = [f"{value:.2g}" for value in values.tolist()]
    for position in range(len(digits) - _ALIKE + 1):
        hint = tuple(digits[position : position + _ALIKE])
        if len(set(hint)) > 2:
            yield position, hint
