"""What a run must simulate, so that an event finds the model as its continuous run has it."""

from collections.abc import Iterable, Sequence
from datetime import datetime, timedelta

import numpy as np
import pandas as pd

from uqlib.errors import InputError
from uqlib.swmm.draft import Draft
from uqlib.swmm.model import Model
from uqlib.swmm.rain import falls_at, gages_in_use, is_within, rain_by_gage, rain_period
from uqlib.swmm.text import parse_number

Stretch = tuple[datetime, datetime]
WARM_UP = timedelta(hours=12)  # for the pipes and channels of a network that holds no water
DRY_SPELL = timedelta(days=14)  # after which soil and surfaces have dried
_HOUR = timedelta(hours=1)
_DAY = timedelta(days=1)
_YEAR = timedelta(days=365)
_SLOW = 5.0  # of `effort`
_VARIABLE_STEP = 1.0  # seconds, as short pipes commonly make it


def continuous_start(model: Model, moment: datetime) -> datetime:
    """Where the continuous run up to a moment begins: with the model, or else with its rain."""
    first, _ = rain_period(model) or (model.start, model.end)
    if model.start <= moment < model.end + _YEAR and first < model.end:
        return model.start
    return rdii_start(model, min(max(first - _DAY, moment - _YEAR), moment))


def campaigns(model: Model, readings: Sequence[pd.Index], knows_gaps: bool) -> list[Stretch]:
    """The stretches with readings or entries of rain, a 0 too, that may each start cold.

    There are none if they would be only one, or if more than soil and surfaces may remember the
    weeks between them. A model with the study's rain has lost its zeros, but `knows_gaps`.
    """
    has_slow_stores = model.rows("GROUNDWATER", "SNOWPACKS", "LID_USAGE", "RDII")
    if not readings or has_slow_stores or _holds_water(model) or model.uses("HOTSTART"):
        return []
    seconds = [falls_at(model, gage).seconds for gage in gages_in_use(model)]
    rain = model.start + pd.to_timedelta(np.concatenate([[], *seconds]), unit="s")
    times = rain.append(list(readings)).sort_values()
    follows_gap = times.diff() > DRY_SPELL
    if knows_gaps:
        follows_gap &= is_within(model.rain_gaps, times - DRY_SPELL / 2)
    stretches = times.to_series().groupby(follows_gap.cumsum())
    found = [(one.iloc[0].to_pydatetime(), one.iloc[-1].to_pydatetime()) for _, one in stretches]
    return found if len(found) > 1 else []


def campaign_start(model: Model, origin: datetime, first: datetime) -> datetime:
    """A warm-up before a campaign's `first` record, on the report times of a run from `origin`."""
    return origin + max((first - WARM_UP - origin) // model.report_step, 0) * model.report_step


def rdii_start(model: Model, latest: datetime) -> datetime:
    """A start no later than that, which leaves the model's RDII as it is in its own run.

    SWMM's RDII skips or repeats some intervals of rain, and which depends on the start's time of
    day. A model with RDII therefore keeps its own.
    """
    return latest - (latest - model.start) % _DAY if model.rows("RDII") else latest


def starts_right(
    model: Model, origin: datetime, start: datetime, scored_from: datetime, hotstart: str
) -> bool:
    """Whether a run from `start` has the state of one from `origin` by the time it is scored."""
    is_hot = hotstart == "use" and model.uses("HOTSTART")
    if is_hot or model.rows("GROUNDWATER", "SNOWPACKS", "LID_USAGE"):
        return False
    if any(row.number(3) for row in model.rows("STORAGE")):  # it begins with water
        return False
    if has_own_flow(model) and (_holds_water(model) or scored_from - start < _HOUR):
        return False
    try:
        Draft(model, start, scored_from, hotstart)
    except InputError:  # its rules need the time before
        return False
    rain = rain_by_gage(model, _HOUR, origin, start).sum(axis=1)
    return not rain.any() or scored_from - rain.index[rain > 0][-1].to_pydatetime() > _memory(model)


def has_own_flow(model: Model) -> bool:
    """Whether water enters without any rain."""
    return bool(model.rows("DWF", "INFLOWS")) or model.uses("INFLOWS") or model.uses("RDII")


def _holds_water(model: Model) -> bool:
    """Whether the network itself may remember a storm for days."""
    return bool(model.rows("STORAGE", "CONTROLS"))


def _memory(model: Model) -> timedelta:
    """For how long rain matters. Without evaporation, surfaces stay wet for ever."""
    evaporates = any(
        not row.word(0).startswith(("CONSTANT", "MONTHLY", "DRY_ONLY", "RECOVERY"))
        or any(row.number(field) for field in range(1, 13))
        for row in model.rows("EVAPORATION")
    )
    has_land = bool(model.rows("SUBCATCHMENTS"))
    hydrographs = [row for row in model.rows("HYDROGRAPHS") if row.number(4)]
    abstracts = any(row.number(6) for row in hydrographs)
    if _holds_water(model) or abstracts or (has_land and not evaporates):
        return timedelta.max
    hours = [(row.number(4) or 0) * (1 + (row.number(5) or 0)) for row in hydrographs]
    return max(DRY_SPELL if has_land else _DAY, 2 * max(hours, default=0) * _HOUR)


def usual_warm_up(
    model: Model, period: Stretch, storms: Iterable[Stretch], hotstart: str
) -> timedelta | None:
    """For how long before each storm the network is routed; None if it is routed throughout."""
    start, end = period
    is_hot = hotstart == "use" and model.uses("HOTSTART")
    saved = sum((b - a for a, b in skipped(start, storms, WARM_UP)), timedelta(0))
    is_worth_it = effort(model, end - start) > _SLOW and saved > (end - start) / 2
    return WARM_UP if is_worth_it and not is_hot and not _holds_water(model) else None


def skipped(start: datetime, storms: Iterable[Stretch], warm_up: timedelta | None) -> list[Stretch]:
    """The stretches of a run in which the network is not routed."""
    if not warm_up:
        return []
    stretches = []
    for number, (first, last) in enumerate(sorted(storms)):
        routed_from = first - (warm_up if number else 2 * warm_up)  # at first the pipes are empty
        if routed_from > start:
            stretches.append((start, routed_from))
        start = max(start, last + _HOUR)
    return stretches


def effort(model: Model, routed: timedelta) -> float:
    """Roughly the seconds that a run takes, at a microsecond for each object and routing step.

    It is counted and not timed, so that the same files give the same study on every machine.
    """
    step = model.routing_seconds
    if model.is_dynamic and parse_number(model.option("VARIABLE_STEP", "0")):
        step = min(step, parse_number(model.option("LENGTHENING_STEP", "0")) or _VARIABLE_STEP)
    objects = 1 + len(model.objects("link")) + len(model.objects("subcatchment")) / 10
    return 1e-6 * objects * routed.total_seconds() / step
