"""The rain that a model's records hold, whatever their format.

The engine's own report of the rain is a snapshot at each report time, which misses short showers
and counts others several times.
"""

import struct
from collections.abc import Mapping, Sequence
from datetime import datetime, timedelta
from typing import NamedTuple

import numpy as np
import pandas as pd

from uqlib.errors import InputError, RunError
from uqlib.runs.results import Axis, Trace
from uqlib.swmm import text as txt
from uqlib.swmm.model import Model, file_name, once_per_model
from uqlib.swmm.series import Factor, RecordSource, gage_source, records
from uqlib.swmm.text import Row
from uqlib.swmm.workers import run_engine

MAX_STEPS = 20_000_000
# Two values that any simulator takes beside its parameters': see `storm_factors`.
STORM_SPREAD = "~storm_spread"
STORM_SEED = "~storm_seed"
FACTOR_RANGE = (0.5, 2.0)  # of a storm's own factor on its rain
_STORM_GAP = 6 * 3600  # dry seconds that part two storms
_MM_PER_INCH = 25.4
_HEADING = struct.Struct("<1025s3i")  # station, interval, and where its records begin and end


class DrainedArea(NamedTuple):
    """Some land that sends its rain to the network."""

    part: tuple[str, str]  # the kind of object, and its name in upper case
    gage: str
    area: float


class _Falls(NamedTuple):
    """A gage's records: when each begins, in seconds from the model's start, and its depth."""

    seconds: np.ndarray
    depths: np.ndarray
    interval: float


def rain_by_gage(
    model: Model,
    step: timedelta | None = None,
    start: datetime | None = None,
    end: datetime | None = None,
    run_start: datetime | None = None,
) -> pd.DataFrame:
    """The depth that falls in each interval, in ``model.depth_unit``, as (intervals, gages in use).

    Each interval is labelled with its beginning. `step` is by default the shortest of the gages'
    intervals, and the period is by default the model's own. So is `run_start`, on which a monthly
    adjustment depends.
    """
    gages = gages_in_use(model)
    step = step or rain_step(model)
    start = start or model.start
    end = end or model.end
    if (end - start) / step > MAX_STEPS:
        raise InputError(
            f"From {start} to {end} there are over {MAX_STEPS:,} steps of {step}. Take a shorter "
            "period or a longer step."
        )
    times = pd.date_range(start, end, freq=step, inclusive="left", name="time")
    edges = (start - model.start).total_seconds() + step.total_seconds() * np.arange(len(times) + 1)
    edges[-1] = (end - model.start).total_seconds()
    run_start = run_start or model.start
    depths = {name: np.diff(_fallen_until(model, name, edges, run_start)) for name in gages}
    return pd.DataFrame(depths, times)


def rain_step(model: Model) -> timedelta:
    """The shortest interval of the gages in use."""
    intervals = [falls_at(model, name).interval for name in gages_in_use(model)]
    return timedelta(seconds=min(intervals)) if intervals else model.report_step


def step_start(model: Model, moment: datetime) -> datetime:
    """When the gages' interval that holds a moment begins. Other steps would blur their peaks."""
    first, _ = rain_period(model) or (moment, moment)
    return moment - (moment - first) % rain_step(model)


def mean_depths(model: Model, since: datetime, end: datetime, run_start: datetime) -> pd.Series:
    """The catchment's mean depth in each of the gages' intervals, as far as it lies in a period."""
    first = step_start(model, since)
    depths = rain_by_gage(model, start=first, end=end, run_start=run_start)
    if first < since < end:
        depths.iloc[0] -= rain_by_gage(model, start=first, end=since, run_start=run_start).iloc[0]
    return depths.mul(pd.Series(rain_shares(model), dtype=float)).sum(axis=1)


@once_per_model
def storms(model: Model, since: datetime, end: datetime, run_start: datetime) -> pd.DataFrame:
    """A row for each storm of a period, with the catchment's mean `depth` and `wettest_hour`.

    It `begins` and `ends` so many seconds after the model's start.
    """
    shares = rain_shares(model)
    period = ((since - model.start).total_seconds(), (end - model.start).total_seconds())

    def fallen(seconds: np.ndarray) -> np.ndarray:
        seconds = seconds.clip(*period)
        parts = (shares[gage] * _fallen_until(model, gage, seconds, run_start) for gage in shares)
        return sum(parts, np.zeros(len(seconds)))

    corners = [_mass_curve(model, gage, model.start)[0] for gage in shares]
    moments = np.unique(np.concatenate([period, *corners]).clip(*period))
    depths = np.diff(fallen(moments))
    begins, ends = moments[:-1][depths > 0], moments[1:][depths > 0]
    # The wettest hour begins or ends where the intensity changes.
    hourly = np.maximum(fallen(begins + 3600) - fallen(begins), fallen(ends) - fallen(ends - 3600))
    steps = {"begins": begins, "ends": ends, "depth": depths[depths > 0], "wettest_hour": hourly}
    storm = np.cumsum(begins - np.append(-np.inf, ends[:-1]) >= _STORM_GAP)
    how = {"begins": "min", "ends": "max", "depth": "sum", "wettest_hour": "max"}
    return pd.DataFrame(steps).groupby(storm).agg(how)


def storm_factors(begins: np.ndarray, spread: float, seed: int, shared: float) -> Factor:
    """For the storms that begin at those seconds, each its own factor on top of a `shared` one.

    They are lognormal, and add no rain on average. A storm's factor goes by when it begins, so it
    stays the same under an option or a climate that drops another storm.
    """
    slots = (begins // _STORM_GAP - begins[0] // _STORM_GAP).astype(int)
    scores = np.random.RandomState(seed).standard_normal(slots[-1] + 1)[slots]  # a frozen stream
    factors = shared * np.exp(spread * scores - spread**2 / 2).clip(*FACTOR_RANGE)
    return lambda seconds: factors[np.searchsorted(begins[1:], seconds + 1)]


def rain_period(model: Model) -> tuple[datetime, datetime] | None:
    """From the first record of the gages in use to the end of the last, or None if there is none.

    It may reach beyond the model's own period.
    """
    falls = [one for name in gages_in_use(model) if len((one := falls_at(model, name)).seconds)]
    if not falls:
        return None
    first = min(one.seconds[0] for one in falls)
    last = max(one.seconds[-1] + one.interval for one in falls)
    return model.start + timedelta(seconds=first), model.start + timedelta(seconds=last)


@once_per_model
def rain_shares(model: Model) -> dict[str, float]:
    """Each gage's share of the subcatchments' area; in a model without any, of the RDII's."""
    total = sum(one.area for one in drained_areas(model)) or 1.0
    shares: dict[str, float] = {}
    for _, gage, area in drained_areas(model):
        shares[gage] = shares.get(gage, 0.0) + area / total
    return shares


def mean_intensity(
    model: Model,
    axis: Axis,
    run_start: datetime,
    report_start: datetime,
    factors: Mapping[RecordSource, float],
) -> Trace:
    """The catchment's mean up to each report time since the one before. `factors` scale it."""
    edges = np.append(np.datetime64(report_start), axis.array()) - np.datetime64(model.start)
    total = np.zeros(axis.size)
    for name, share in rain_shares(model).items():
        depths = np.diff(_fallen_until(model, name, edges / np.timedelta64(1, "s"), run_start))
        source = gage_source(model, gages_in_use(model)[name])
        factor = factors.get(source, 1.0) if source else 1.0
        total += share * (depths * 3600 / model.report_step.total_seconds()) * factor
    return Trace(axis, total.astype(np.float32))


@once_per_model
def unscaled_intensity(model: Model, axis: Axis, start: datetime, since: datetime) -> Trace:
    """The same under no factor, as one array that all runs share."""
    return mean_intensity(model, axis, start, since, {})


@once_per_model
def drained_areas(model: Model) -> list[DrainedArea]:
    """The land on which rain falls: each subcatchment, or without any each node with RDII."""
    return _land(model) or _sewered(model)


def _land(model: Model) -> list[DrainedArea]:
    rows = model.rows("SUBCATCHMENTS")
    return _areas(model, "subcatchment", [(row, row.word(1), row.number(3)) for row in rows])


def _sewered(model: Model) -> list[DrainedArea]:
    if model.option("IGNORE_RDII") == "YES":
        return []
    gage = {row.word(0): row.word(1) for row in model.rows("HYDROGRAPHS") if len(row.tokens) == 2}
    rows = model.rows("RDII")
    return _areas(model, "node", [(row, gage.get(row.word(1), ""), row.number(2)) for row in rows])


def _areas(model: Model, kind: str, rows: list[tuple[Row, str, float | None]]) -> list[DrainedArea]:
    if model.option("IGNORE_RAINFALL") == "YES":
        return []
    shown = {row.word(0): model.shown(row.tokens[0]) for row in model.rows("RAINGAGES")}
    return [
        DrainedArea((kind, row.word(0)), shown[gage], area or 0.0)
        for row, gage, area in rows
        if gage in shown
    ]


@once_per_model
def gages_in_use(model: Model) -> dict[str, Row]:
    """The row of each gage whose rain reaches the network, by its name."""
    used = {one.gage for one in _land(model) + _sewered(model)}
    gages = {model.shown(row.tokens[0]): row for row in model.rows("RAINGAGES")}
    return {name: row for name, row in gages.items() if name in used}


def monthly_factors(model: Model) -> np.ndarray:
    """The model's adjustment of the rain in each month."""
    rows = [row for row in model.rows("ADJUSTMENTS") if row.word(0).startswith("RAIN")]
    if not rows or len(rows[-1].tokens) == 1:
        return np.ones(12)
    return np.array([rows[-1].number(month) or 0.0 for month in range(1, 13)])


def _fallen_until(model: Model, gage: str, seconds: np.ndarray, run_start: datetime) -> np.ndarray:
    if (monthly_factors(model) == 1).all():
        run_start = model.start  # so that all events share one curve
    moments, fallen = _mass_curve(model, gage, run_start)
    return np.interp(seconds, moments, fallen)


@once_per_model
def _mass_curve(model: Model, gage: str, run_start: datetime) -> tuple[np.ndarray, np.ndarray]:
    """The corners of the curve of all that has fallen. Rain falls evenly within an interval."""
    seconds, depths, interval = falls_at(model, gage)
    if not (depths > 0).any():
        return np.zeros(1), np.zeros(1)
    is_read = depths > 0
    is_read[0] = True  # the engine skips every dry record but the first
    seconds = seconds[is_read]
    factors = _adjustments(model, seconds, run_start)
    wet = depths[is_read] > 0
    ends = seconds[wet] + interval
    begins = np.maximum(seconds[wet], np.append(-np.inf, ends[:-1]))  # one waits for the other
    after = np.cumsum(depths[is_read][wet] * (ends - begins) / interval * factors[wet])
    before = np.append(0.0, after[:-1])
    return np.column_stack([begins, ends]).ravel(), np.column_stack([before, after]).ravel()


def _adjustments(model: Model, seconds: np.ndarray, run_start: datetime) -> np.ndarray:
    """The factor on each record. The engine reads one ahead, and adjusts it as it reads.

    So a record gets the month of the one before, and those read before the first step get none.
    """
    start = (run_start - model.start).total_seconds()
    read_at = np.maximum(np.append(start, seconds[:-1]), start)
    moments = np.datetime64(model.start) + read_at.astype("m8[s]")
    factors = monthly_factors(model)[moments.astype("M8[M]").astype(int) % 12]
    factors[: 1 if seconds[0] > start else 2] = 1.0
    return factors


@once_per_model
def falls_at(model: Model, name: str) -> _Falls:
    """The records of a gage in use."""
    gage = gages_in_use(model)[name]
    source = gage_source(model, gage)
    if source is None:
        return _from_interface_file(model, gage)
    entries = records(model, source)
    interval = txt.parse_time(gage.word(2))
    if not interval:
        raise InputError(f"{model.place(gage.start)}: write the gage's interval like 0:05.")
    readable = np.isfinite(entries.seconds) & np.isfinite(entries.values)
    if source.section == "RAINGAGES" and (first_day := txt.parse_date(gage.word(8))):
        readable &= entries.seconds >= (first_day - model.start).total_seconds()
    depths = entries.values[readable]
    if gage.word(1).startswith("INTENSITY"):
        depths = depths * (interval / timedelta(hours=1))
    elif gage.word(1).startswith("CUMULATIVE"):
        added = np.diff(depths, prepend=0.0)
        depths = np.where(added < 0, depths, added)  # the count has begun again
    if source.section == "RAINGAGES":
        depths = _in_models_unit(model, depths, is_mm=gage.word(7).startswith("MM"))
    return _Falls(entries.seconds[readable], depths, round(interval.total_seconds()))


def _in_models_unit(model: Model, depths: np.ndarray, *, is_mm: bool) -> np.ndarray:
    if is_mm == model.is_metric:
        return depths
    return depths / _MM_PER_INCH if is_mm else depths * _MM_PER_INCH


def _from_interface_file(model: Model, gage: Row) -> _Falls:
    """Its records are a day as a double, and inches as a float."""
    content = _interface_file(model, gage)
    stamp = len("SWMM5-RAIN")
    (count,) = struct.unpack_from("<i", content, stamp)
    for number in range(count):
        heading = _HEADING.unpack_from(content, stamp + 4 + number * _HEADING.size)
        station, interval, begin, end = heading
        if station.partition(b"\0")[0].decode("latin-1") == gage.token(6):
            falls = np.frombuffer(content[begin:end], [("day", "<f8"), ("inches", "<f4")])
            offset = (txt.EPOCH - model.start).total_seconds()
            depths = _in_models_unit(model, falls["inches"].astype(float), is_mm=False)
            return _Falls(np.rint(falls["day"] * 86400) + offset, depths, interval)
    raise InputError(f"{model.place(gage.start)}: the rainfall interface file lacks this station.")


def _interface_file(model: Model, gage: Row) -> bytes:
    """The model's own, or else one that the engine makes of a weather service's file."""
    for row, _, role, source in model.references:
        if source and role.startswith("RAINFALL"):
            content = model.texts[source].encode("latin-1")
            if not content.startswith(b"SWMM5-RAIN"):
                raise InputError(f"{file_name(source)} is no rainfall interface file of SWMM's.")
            return content
        if source and row.start == gage.start:
            return _converted(model, gage, source)
    raise InputError(f"{model.place(gage.start)}: this gage needs a file, a station and a unit.")


def _converted(model: Model, gage: Row, source: str) -> bytes:
    tokens = gage.as_written()
    tokens[5] = "rain.dat"
    lines = ["[OPTIONS]", "END_TIME 1:00", "[FILES]", "SAVE RAINFALL rain.bin"]
    lines += ["[RAINGAGES]", " ".join(tokens), "[OUTFALLS]", "Out 0 FREE", ""]
    texts = {"model.inp": "\n".join(lines), "rain.dat": model.texts[source]}
    files = {name: text.encode("latin-1") for name, text in texts.items()}
    try:
        return run_engine(files, {"follow": [], "statistics": None}, 3600.0).files["rain.bin"]
    except RunError as error:
        reason = str(error).partition(" file")[0]
        raise InputError(
            f"SWMM cannot read the rain in {file_name(source)}: {reason}. If it is a logger's"
            f' export, write rain = "{file_name(source)}" at the top of the study file.'
        ) from None


def is_in_gap(model: Model, start: datetime, end: datetime) -> bool:
    """Whether nothing is known of the rain in a whole period."""
    return any(first <= start and end <= last for first, last in model.rain_gaps)


def has_rain(model: Model, start: datetime, end: datetime) -> bool:
    """Whether any falls in a period, by records that exist and that the engine can read."""
    try:
        return bool(rain_by_gage(model, end - start, start, end).any(axis=None))
    except InputError:
        return False


def is_within(spans: Sequence[tuple[datetime, datetime]], times: pd.Index) -> np.ndarray:
    """Which times lie in any of the spans, each of which holds its start but not its end."""
    starts, ends = (pd.DatetimeIndex(sorted(span[k] for span in spans)) for k in (0, 1))
    return starts.searchsorted(times, "right") > ends.searchsorted(times, "right")
