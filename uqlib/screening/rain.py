"""Rain that is not known: gages that fall silent, gaps, and the readings that depend on them."""

from collections.abc import Iterator, Sequence
from datetime import datetime, timedelta
from typing import NamedTuple

import numpy as np

from uqlib.notices import Notice
from uqlib.screening.faults import Span
from uqlib.screening.model import rain_in_mm
from uqlib.screening.storms import DAY, HOUR, stretches
from uqlib.swmm.design_storm import with_depths
from uqlib.swmm.edits import with_notices
from uqlib.swmm.model import Model
from uqlib.swmm.rain import is_within, rain_by_gage, rain_period
from uqlib.swmm.series import gage_source, records
from uqlib.words import listed

NO_RAIN = "The rain on which these readings depend is not on record."
FEW_RECORDS = 12  # a gage with fewer, all of them 0, is meant to be dry
_POURING = 5.0  # mm
_CLOUDBURST = 20.0  # mm; a smaller shower may miss a working gage
_TIP = 0.2  # mm
_LONGEST_SHOWER = 4  # hours of the clock; longer rain does not miss a working gage
_NEW_SURVEY = 30 * DAY  # after a longer gap the record begins afresh


class Outage(NamedTuple):
    """A time in which one gage's record does not count."""

    gage: str
    start: datetime
    end: datetime

    def __str__(self) -> str:
        return f"{self.gage} {Span(self.start, self.end)}"


def silent_gages(model: Model, period: tuple[datetime, datetime] | None = None) -> list[Outage]:
    """The storms in a row in which a gage has under 2% of the rain of the others' median.

    That must come to 5 mm, and last longer than a shower, which may well be local. A shower counts
    if most of the others have 20 mm, and twice as much as showers otherwise differ by.
    """
    if len(model.rows("RAINGAGES")) < 2 or not (period := period or rain_period(model)):
        return []
    hourly = rain_in_mm(model, period[0].replace(minute=0, second=0), period[1], HOUR)
    wet = hourly[(hourly > 1e-9).any(axis=1)].drop(columns=_dummies(model), errors="ignore")
    storm = (wet.index.to_series().diff() > 6 * HOUR).cumsum()
    depths = wet.groupby(storm).transform("sum")
    outages = []
    for gage in wet if wet.shape[1] > 1 else ():
        others = wet.drop(columns=gage).median(axis=1)
        is_silent = depths[gage] <= 0.02 * others.groupby(storm).transform("sum")
        is_raining = others.round(6) >= _TIP
        is_shower = is_raining.groupby(storm).transform("sum") <= _LONGEST_SHOWER
        at_most_others = depths.drop(columns=gage).quantile(0.5, axis=1, interpolation="lower")
        local = (depths[gage] - at_most_others).abs()[is_shower & ~is_silent].max()
        is_too_deep = at_most_others >= np.fmax(_CLOUDBURST, 2 * local)
        for first, stop in stretches(is_silent):
            missed = others.iloc[first:stop]
            hours = missed.index[missed > 1e-9].to_pydatetime()
            lasts = missed.sum() >= _POURING and is_raining.iloc[first:stop].sum() > _LONGEST_SHOWER
            if lasts or (len(hours) and is_too_deep.iloc[first:stop].any()):
                outages.append(Outage(str(gage), hours[0], hours[-1] + timedelta(hours=1)))
    return outages


def _dummies(model: Model) -> list[str]:
    """Modellers keep rain off some land with such a gage. A dead logger goes on writing."""
    sources = {row.tokens[0]: gage_source(model, row) for row in model.rows("RAINGAGES")}
    values = {name: records(model, source).values for name, source in sources.items() if source}
    return [model.shown(name) for name, v in values.items() if len(v) < FEW_RECORDS and not v.any()]


def filled(model: Model, outages: Sequence[Outage]) -> Model:
    """The model in which a gage that is out has the mean rain of those that are not."""
    if not outages or not (period := rain_period(model)):
        return model
    depths = rain_by_gage(model, start=period[0], end=period[1])
    known = depths.drop(columns=_dummies(model), errors="ignore")
    for gage in known:
        spans = [(start, end) for name, start, end in outages if name == gage]
        known[gage] = known[gage].mask(is_within(spans, known.index))
    neighbours = known.mean(axis=1)
    used = [one for one in outages if neighbours.loc[one.start : one.end].iloc[:-1].any()]
    if not used:
        return model
    changed = list(dict.fromkeys(one.gage for one in used if one.gage in known))
    for gage in changed:
        depths[gage] = known[gage].fillna(neighbours).fillna(depths[gage])
    told: list[Outage] = []
    for gage, start, end in sorted(used):
        if told and told[-1].gage == gage and start <= told[-1].end:  # a gap looks silent too
            start, end = told[-1].start, max(end, told.pop().end)
        told.append(Outage(gage, max(start, period[0]), min(end, period[1])))
    message = f"Where a rain gage was out, it has the mean rain of the others: {listed(told)}."
    notice = Notice("rain_filled", message, "note", "client")
    model = with_notices(with_depths(model, depths, changed), [notice])
    model.rain_filled = [*model.rain_filled, *((one.start, one.end) for one in told)]
    return model


def under_gaps(model: Model, first: datetime, last: datetime) -> Iterator[Span]:
    """When, between two times, the flow depends on missing rain.

    That is in each gap, and for 24 times as long after it: a day at most, or three if the model
    has slow stores.
    """
    memory = 3 * DAY if model.rows("RDII", "GROUNDWATER", "LID_USAGE") else DAY
    spans: list[Span] = []
    for start, end in model.rain_gaps:
        if end - start < _NEW_SURVEY:
            end += min(24 * (end - start), memory)
        if spans and start <= spans[-1].last:
            start, end = spans[-1].first, max(end, spans.pop().last)
        spans.append(Span(start, end))
    for start, end in spans:
        if start < last and end > first:
            yield Span(max(start + timedelta(seconds=1), first), min(end, last))
