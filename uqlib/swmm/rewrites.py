"""Parameters for which SWMM has no field, written as rows that any SWMM reads."""

import math
from collections.abc import Mapping
from datetime import datetime
from typing import NamedTuple

import numpy as np

from uqlib.swmm import text as txt
from uqlib.swmm.edits import Edits, unused_name
from uqlib.swmm.model import Model, once_per_model
from uqlib.swmm.rain import falls_at, monthly_factors
from uqlib.swmm.series import Factor, RecordSource, gage_source
from uqlib.swmm.text import Row

_FINE_ROUTING = 30.0  # seconds
_WETTEST = 1.5  # in months after the middle of January: the end of February


class Writing(NamedTuple):
    """A model that is being written, once the other parameters are in its `edits`."""

    model: Model
    edits: Edits
    factors: Mapping[RecordSource, Factor]  # on its series and stations
    period: tuple[datetime, datetime] | None  # all that it must serve, or None for any


def delay_gage(writing: Writing, gage: Row, minutes: float) -> None:
    """Give a gage a copy of its rain that falls later, as a time series, which has seconds.

    The engine rounds such a shift to its routing step. Where that is long, the rain is therefore
    shared between two steps of the runoff, so that the flow is still smooth in the delay. A
    negative delay stops where it would move the first rain to before the start.
    """
    model, edits, factors, period = writing
    seconds, depths, interval = falls_at(model, model.shown(gage.tokens[0]))
    is_kept = depths > 0
    begin = (period[0] - model.start).total_seconds() if period else 0.0
    if (dry := seconds[is_kept].min(initial=np.inf) - begin) >= 0:
        minutes = max(minutes, -dry / 60)
    if period and (monthly_factors(model) == 1).all():  # else each record bears on the next
        start, end = ((moment - model.start).total_seconds() - 60 * minutes for moment in period)
        is_kept &= (seconds > start - 2 * interval) & (seconds < end + interval)
    source = gage_source(model, gage)
    factor = factors.get(source, 1.0) if source else 1.0
    depths = depths[is_kept] * (factor(seconds[is_kept]) if callable(factor) else factor)
    origin = seconds[0] if len(seconds) else 0.0
    seconds = np.rint(seconds[is_kept] + 60 * minutes)
    if model.routing_seconds > _FINE_ROUTING:
        step = math.gcd(round(interval), round(model.wet_seconds))
        steps, depths = _shared_out((seconds - origin) / step, depths, round(interval / step))
        seconds, interval = origin + step * steps, step
    dry_before = min(seconds, default=0.0) - interval  # a series must not be empty
    times = np.datetime64(model.start, "s") + np.append(dry_before, seconds).astype("m8[s]")
    name = f"{_copies_name(model)}_{model.rows('RAINGAGES').index(gage) + 1}"
    for time, depth in zip(times.astype(str).tolist(), [0.0, *depths.tolist()], strict=True):
        stamp = f"{time[5:7]}/{time[8:10]}/{time[:4]} {time[11:]}"
        edits.add("TIMESERIES", f"{name} {stamp} {txt.number_token(depth)}")
    own_name, _, _, snow_factor, *_ = gage.as_written()
    clock = f"{interval // 3600:.0f}:{interval % 3600 // 60:02.0f}:{interval % 60:02.0f}"
    edits.drop(gage)
    edits.add("RAINGAGES", f"{own_name} VOLUME {clock} {snow_factor} TIMESERIES {name}")


def _shared_out(firsts: np.ndarray, depths: np.ndarray, length: int) -> tuple[np.ndarray, ...]:
    """Depths that each fall for `length` steps from a fraction of a step on, by whole steps."""
    begins = (firsts[:, None] + np.arange(length)).ravel()
    parts = np.repeat(depths / length, length)
    whole, late = np.divmod(begins, 1)
    steps, which = np.unique(np.append(whole, whole + 1), return_inverse=True)
    return steps, np.bincount(which, np.append(parts * (1 - late), parts * late))


@once_per_model
def _copies_name(model: Model) -> str:
    return unused_name(model, "delayed_rain")


def vary_by_season(writing: Writing, heading: Row, factor: float) -> None:
    """Write a unit hydrograph for each month, with its R on a yearly wave.

    R is multiplied by `factor` at the end of February, and divided by it half a year later.
    """
    model, edits, *_ = writing
    rows = [row for row in model.rows("HYDROGRAPHS") if row.word(0) == heading.word(0)]
    for number, month in enumerate(txt.MONTHS):
        of_month = [row for row in rows if row.word(3) and row.word(1).startswith(("ALL", month))]
        lines = [edits.tokens(row) for row in of_month]
        shares = [
            (tokens, position)
            for row, tokens in zip(of_month, lines, strict=True)
            for position in ((2, 5, 8) if is_old_hydrograph(row) else (3,))
        ]
        total = sum(float(tokens[position]) for tokens, position in shares)
        wave = factor ** math.cos(2 * math.pi * (number - _WETTEST) / 12)
        if wave * total > 1:  # the engine refuses more RDII than rain
            wave = min(wave, max(1 / total, 1.0))
        for tokens, position in shares:
            tokens[position] = txt.number_token(wave * float(tokens[position]))
        for name, _, *numbers in lines:
            edits.add("HYDROGRAPHS", " ".join([name, month, *numbers]))


def is_old_hydrograph(row: Row) -> bool:
    """Whether a row of HYDROGRAPHS holds all three triangles, as SWMM 5.0 wrote them."""
    return row.number(2) is not None
