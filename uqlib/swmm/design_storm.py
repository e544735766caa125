"""A model under a design storm: its rain, the inflows that go with it, and when it is over.

No function changes the model or the simulator that it is given.
"""

import math
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from datetime import datetime, time, timedelta
from typing import NamedTuple

import numpy as np
import pandas as pd

from uqlib.errors import InputError, RunError, suggest
from uqlib.measurements.units import convert
from uqlib.swmm import text as txt
from uqlib.swmm.edits import Edits, derived, unused_name
from uqlib.swmm.model import Model, file_name, once_per_model
from uqlib.swmm.quantities import unit_hydrographs
from uqlib.swmm.rain import (
    mean_depths,
    monthly_factors,
    rain_by_gage,
    rain_period,
    rain_shares,
    rain_step,
    step_start,
)
from uqlib.swmm.series import RecordSource, gage_source, records, scale_records, series_source
from uqlib.swmm.simulator import LONGEST_STORM, SwmmSimulator
from uqlib.swmm.text import Row

Entries = Iterable[tuple[datetime, float]]
_SECOND = timedelta(seconds=1)
_HOUR = timedelta(hours=1)
_TAILS = (timedelta(0), 12 * _HOUR, timedelta(days=3), timedelta(days=16))  # tried in turn
_RECEDED = 0.1  # of a flow's rise
_EMPTY = 0.01  # of the most water that an option holds back
_STILL_RISING = 0.001  # of the peak, in the last tenth of a run: it could yet make a second peak
_NEVER_SNOWS = "-99"  # a temperature, in either unit
# node year month day hour minute second flow
_INTERFACE_RECORD = re.compile(r"^[ \t]*\S+((?:[ \t]+\d+){6})[ \t]+(\S+)", re.MULTILINE)

# The rain


@once_per_model
def with_rain_factor(model: Model, factor: float | tuple[float, ...]) -> Model:
    """The model with the records of all its gages multiplied: by one factor, or by each month's."""
    _require_rain(model)
    if factor == 1:
        return model
    if not all(gage_source(model, gage) for gage in _gages(model, ())):
        first, last = rain_period(model) or (model.start, model.end)
        model = _with_rain_in_series(model, datetime.combine(first, time()), last, model.start)

    def by_month(seconds: np.ndarray) -> np.ndarray:
        moments = np.datetime64(model.start) + np.nan_to_num(seconds).astype("m8[s]")
        return np.take(factor, moments.astype("M8[M]").astype(int) % 12)

    edits = Edits()
    for source in filter(None, {gage_source(model, gage) for gage in _gages(model, ())}):
        scale_records(model, source, by_month if isinstance(factor, tuple) else factor, edits)
    factors = ", ".join(f"{one:g}" for one in np.ravel(factor))
    return derived(model, edits, f"All rain is multiplied by {factors}.")


def with_rain(
    model: Model, rain: pd.Series, interval: timedelta, gages: Sequence[str] = ()
) -> Model:
    """The model with other rain at some gages, or by default at all.

    Parameters
    ----------
    rain
        Intensities in ``model.rain_unit``. Each begins at its date and lasts for `interval`.
    """
    _require_rain(model)
    edits = Edits()
    name = unused_name(model, "uqlib_rain")
    _write_series(edits, _gages(model, gages), name, rain.items(), interval)
    _drop_interface_file(model, edits)
    names = ", ".join(gage_names(model, gages))
    return derived(model, edits, f"The rain at {names} is that of the study file, in a new series.")


def without_monthly_factors(model: Model, start: datetime, end: datetime) -> Model:
    """The model with its own rain as it falls in a period, and no factor left on any other."""
    months = pd.period_range(start, end, freq="M").month - 1
    if (monthly_factors(model)[months] == 1).all():
        return model
    model = _with_rain_in_series(model, step_start(model, start), end, start)
    return derived(model, Edits(), "The monthly adjustment of the rain is off for the storm.")


def without_snowfall(model: Model, start: datetime, end: datetime) -> Model:
    """The model in which all that falls in a period is rain. Snow that lies still melts."""
    if not model.rows("SNOWPACKS") or model.option("IGNORE_SNOWMELT") == "YES":
        return model
    rows = [row for row in model.rows("TEMPERATURE") if row.word(0).startswith("SNOW")]
    snows_below = 1.2 if model.is_metric else 34.0  # the engine's default
    if rows:
        snows_below = rows[-1].number(1) or 0.0
    if _coldest(model, start, end) > snows_below:
        return model
    edits = Edits()
    if rows:
        edits.replace(rows[-1], 1, _NEVER_SNOWS)
    else:
        edits.add("TEMPERATURE", f"SNOWMELT {_NEVER_SNOWS} 0.5 0.6 0 40 0")  # its other defaults
    return derived(model, edits, "The storm falls as rain, however cold it is.")


def _coldest(model: Model, start: datetime, end: datetime) -> float:
    """A temperature that the air never falls below in a period, or -inf if none is known."""
    rows = model.rows("TEMPERATURE")
    names = [row.word(1) for row in rows if row.word(0).startswith("TIMESERIES")]
    has_file = any(row.word(0).startswith("FILE") for row in rows)
    is_adjusted = any(row.word(0).startswith("TEMP") for row in model.rows("ADJUSTMENTS"))
    air = records(model, series_source(model, names[-1] if names else ""))
    if has_file or is_adjusted or not air.numbers:
        return -np.inf
    corners = np.clip(air.seconds, _seconds(model, start), _seconds(model, end))
    return float(np.interp(corners, air.seconds, air.values).min())


def _seconds(model: Model, moment: datetime) -> float:
    return (moment - model.start).total_seconds()


def _require_rain(model: Model) -> None:
    if not rain_shares(model):
        raise InputError(
            f"no rain falls on {model.name}: it has no gage in use, or says IGNORE_RAINFALL YES."
        )
    if model.uses("RDII"):
        raise InputError(
            f"{model.name} reads its RDII from a file, which other rain would not change."
            " Remove the line USE RDII."
        )


def _gages(model: Model, names: Sequence[str]) -> list[Row]:
    """The rows of the gages with these names, or without any names of all that are in use."""
    used = {row.word(1) for row in model.rows("SUBCATCHMENTS", "HYDROGRAPHS")}
    rows = {
        model.shown(row.tokens[0]): row for row in model.rows("RAINGAGES") if row.word(0) in used
    }
    by_folded = {txt.folded(name): row for name, row in rows.items()}
    for name in names:
        if txt.folded(name) not in by_folded:
            raise InputError(f"{model.name} uses no rain gage '{name}'. {suggest(name, rows)}")
    return [by_folded[txt.folded(name)] for name in names or rows]


def gage_names(model: Model, names: Sequence[str] = ()) -> list[str]:
    """Those gages' names as the model spells them."""
    return [model.shown(gage.tokens[0]) for gage in _gages(model, names)]


def _write_series(
    edits: Edits, gages: list[Row], name: str, rain: Entries, interval: timedelta
) -> None:
    minutes, seconds = divmod(round(interval.total_seconds()), 60)
    length = f"{minutes // 60}:{minutes % 60:02}:{seconds:02}"
    for gage in gages:
        tokens = {1: "INTENSITY", 2: length, 4: "TIMESERIES", 5: name}
        of_a_file = dict.fromkeys(range(6, len(gage.tokens)), "")
        for position, token in (tokens | of_a_file).items():
            edits.replace(gage, position, token)
    for moment, value in rain:
        edits.add("TIMESERIES", f"{name} {moment:%m/%d/%Y %H:%M:%S} {txt.number_token(value)}")


def _drop_interface_file(model: Model, edits: Edits) -> None:
    for reference in model.references:
        if reference.role.startswith("RAINFALL"):
            edits.replace(reference.row, 2, "")  # its path may hold a user's name
            edits.drop(reference.row)


def _with_rain_in_series(
    model: Model, first: datetime, last: datetime, run_start: datetime
) -> Model:
    """The model with only the rain of a period, in plain time series whatever its format was."""
    return with_depths(model, rain_by_gage(model, start=first, end=last, run_start=run_start))


def with_depths(model: Model, depths: pd.DataFrame, changed: Sequence[str] = ()) -> Model:
    """The model under a table like `rain_by_gage`'s. If it can, only `changed` gages change."""
    if changed and (monthly_factors(model) == 1).all() and not model.uses("RAINFALL"):
        depths = depths[list(changed)]
    interval = pd.Timedelta(depths.index.freq).to_pytimedelta()
    edits = Edits()
    stem = unused_name(model, "uqlib_rain")
    for number, gage in enumerate(depths, 1):
        is_kept = (depths[gage] > 0) | (depths.index == depths.index[0])  # a series cannot be empty
        rain = depths[gage][is_kept] * (_HOUR / interval)
        _write_series(edits, _gages(model, [gage]), f"{stem}_{number}", rain.items(), interval)
    _drop_interface_file(model, edits)
    for row in model.rows("ADJUSTMENTS"):
        if row.word(0).startswith("RAIN"):  # the depths hold it already
            edits.drop(row)
    return derived(model, edits)


def with_earlier_rain(
    model: Model, measured: Model, start: datetime, since: datetime, end: datetime
) -> Model:
    """The model under its own rain from `since` on, and before that under the `measured` one's."""
    step = math.gcd(*(rain_step(one) // _SECOND for one in (model, measured))) * _SECOND
    period = step_start(model, start), end + _TAILS[2]
    depths, earlier = (rain_by_gage(one, step, *period, start) for one in (model, measured))
    is_earlier = depths.index + step <= since
    if np.allclose(depths[is_earlier], earlier[is_earlier]):
        return model
    depths[is_earlier] = earlier[is_earlier]
    return derived(with_depths(model, depths), Edits(), f"Until {since} the rain is as measured.")


# What else drives the network


class _Boundary(NamedTuple):
    """A record of an inflow, or of the water level at an outfall."""

    name: str
    seconds: np.ndarray  # since the model's start
    values: np.ndarray
    is_inflow: bool
    source: RecordSource | str  # or the path of an interface file

    @property
    def varies(self) -> bool:
        return bool(np.ptp(self.values) > 0.1 * np.abs(self.values).max())


def varying_inflows(model: Model) -> list[str]:
    """The inflow series that rise and fall, and so may be the work of the model's own rain."""
    return [one.name for one in _boundaries(model) if one.is_inflow and one.varies]


def with_inflow_factor(model: Model, factor: float) -> Model:
    """The model with its `varying_inflows` multiplied."""
    inflows = [one for one in _boundaries(model) if one.is_inflow and one.varies]
    if factor == 1 or not inflows:
        return model
    edits = Edits()
    for one in inflows:
        if isinstance(one.source, RecordSource):
            scale_records(model, one.source, factor, edits)
            continue
        text = model.texts[one.source]
        for found in _INTERFACE_RECORD.finditer(text):
            flow = txt.number_token((txt.parse_number(found[2]) or 0.0) * factor)
            edits.replace(txt.row_at(text, found.start()), 7, flow, one.source)
    names = ", ".join(one.name for one in inflows)
    return derived(model, edits, f"The inflows of {names} are multiplied by {factor:g}.")


def series_that_miss(model: Model, start: datetime, end: datetime) -> list[str]:
    """The series of inflows and levels that have no entry for any time of a period."""
    first, last = _seconds(model, start), _seconds(model, end)
    return [
        one.name for one in _boundaries(model) if one.seconds[-1] <= first or one.seconds[0] >= last
    ]


def series_that_fall_short(model: Model, start: datetime, end: datetime) -> list[str]:
    """Those that begin after `start` or stop before `end`, unless as an inflow of 0."""
    names = []
    for one in _boundaries(model):
        slack = min(np.diff(one.seconds).min(initial=np.inf), 3600.0)
        begins_late = one.seconds[0] > _seconds(model, start) + slack
        ends_early = one.seconds[-1] < _seconds(model, end) - slack
        is_cut = np.abs(one.values[[0, -1]]) > _RECEDED * np.abs(one.values).max()
        if not one.is_inflow:
            is_cut[:] = True
        if (begins_late and is_cut[0]) or (ends_early and is_cut[1]):
            names.append(one.name)
    return names


@once_per_model
def _boundaries(model: Model) -> list[_Boundary]:
    """Those that matter. Beyond its series the engine holds a level, and takes an inflow as 0."""
    inflows = [row.token(2) for row in model.rows("INFLOWS") if row.word(1) == "FLOW"]
    levels = [row.token(3) for row in model.rows("OUTFALLS") if row.word(2).startswith("TIMES")]
    found = []
    for name in dict.fromkeys([*inflows, *levels]):
        source = series_source(model, txt.upper(name))
        entries = records(model, source)
        is_inflow = name in inflows
        if entries.values.any() and (is_inflow or np.ptp(entries.values) > 0):
            shown = model.shown(name)
            found.append(_Boundary(shown, entries.seconds, entries.values, is_inflow, source))
    for _, _, role, path in model.references:
        if path and role.startswith("INFLOWS"):
            found += _interface_inflow(model, path)
    return found


def _interface_inflow(model: Model, path: str) -> list[_Boundary]:
    """The total flow of a routing interface file, if it has any."""
    totals: dict[str, float] = {}
    for stamp, flow in _INTERFACE_RECORD.findall(model.texts[path]):
        totals[stamp] = totals.get(stamp, 0.0) + (txt.parse_number(flow) or 0.0)
    if not any(totals.values()):
        return []
    stamps = [" ".join(stamp.split()) for stamp in totals]
    times = pd.to_datetime(stamps, format="%Y %m %d %H %M %S", errors="coerce")
    seconds = (times - model.start).total_seconds().to_numpy()
    return [_Boundary(file_name(path), seconds, np.array([*totals.values()]), True, path)]


# When the storm is over


_trials: dict[str, pd.DataFrame] = {}  # by the run's key, so that a process makes each once


def until_receded(
    simulator: SwmmSimulator, values: Mapping[str, float], since: datetime | None
) -> tuple[SwmmSimulator, datetime]:
    """Put off the simulator's end by as many hours as the flow needs to recede at some `values`.

    Rain that is falling at the old end goes on until an hour is dry. No later rain falls. Also
    returns when the rain's water peaks.
    """
    end = simulator.end
    for tail in _TAILS:
        trial = _prolonged(simulator, tail)
        try:
            flows = _network_flows(trial.with_statistics(since), values)
        except RunError:  # the study's own runs will say what is wrong
            return simulator, simulator.start
        peak = flows["of_rain"].idxmax().to_pydatetime()
        soonest = _last_rdii_peak(trial, since, flows["of_rain"].max())
        for hours in range(tail // _HOUR + 1):
            moment = end + hours * _HOUR
            if moment >= soonest and _has_receded(flows.loc[:moment]):
                return _prolonged(simulator, hours * _HOUR), peak
    if flows["flooding"].iloc[-1] > 0 or peak == flows.index[-1]:
        raise InputError(
            f"{tail.days} days after its end the flow is still rising or flooding. Give it an end"
            f" by which all is over, more than {LONGEST_STORM.days} days after its start."
        )
    return trial, peak


def until_emptied(
    simulator: SwmmSimulator,
    options: Iterable[Callable[[SwmmSimulator], SwmmSimulator]],
    values: Mapping[str, float],
    since: datetime | None,
) -> SwmmSimulator:
    """Put off the end further, until each option has let go of the water that it holds back.

    Water that is to stay, as in a pond without an outlet, is not waited for.
    """
    hours = 0
    for option in options:
        with suppress(RunError):  # the study's own runs will say what is wrong
            for tail in _TAILS:
                trial = _prolonged(simulator, tail)
                before, after = (
                    _network_flows(one.with_statistics(since), values)["storage"]
                    for one in (trial, option(trial))
                )
                held = after - before - (after - before).iloc[0]
                little = max(_EMPTY * held.max(), 0.001 * np.ptp(before))
                held = held.loc[held.index.asof(simulator.end) :]
                is_staying = tail.days and np.ptp(held.iloc[len(held) // 3 :]) <= little
                if held.iloc[-1] <= little or is_staying:
                    break
            is_empty = held <= (little if held.min() <= little else held.min() + little)
            hours = max(hours, math.ceil((is_empty.idxmax() - simulator.end) / _HOUR))
    return _prolonged(simulator, hours * _HOUR)


def _prolonged(simulator: SwmmSimulator, tail: timedelta) -> SwmmSimulator:
    if not tail:
        return simulator
    model, start, end = simulator.model, simulator.start, simulator.end + tail
    later = mean_depths(model, simulator.end, end, start)
    dry_from = simulator.end
    for moment in later.index[later > 0]:
        if moment - dry_from >= _HOUR:
            model = _with_rain_in_series(model, step_start(model, start), dry_from, start)
            model.conversions.append(f"No rain falls after {dry_from}.")
            break
        dry_from = moment.to_pydatetime() + rain_step(model)
    return simulator.changed(model=model, end=end)


def _last_rdii_peak(simulator: SwmmSimulator, since: datetime | None, peak: float) -> datetime:
    """When the slowest unit hydrograph peaks that matters beside a `peak` of all inflow.

    Until then it can hide beneath the recession of the faster ones.
    """
    model = simulator.model
    rain = simulator.rain(since)
    area = sum(row.number(2) or 0.0 for row in model.rows("RDII"))
    if not area or not rain.any() or model.option("IGNORE_RDII") == "YES":
        return simulator.start
    volume = area * rain.sum() * (10 if model.is_metric else 3630)  # in m3 or ft3
    slowest = 0.0
    for share, hours, recession in unit_hydrographs(model):
        height = 2 * share * volume / (3600 * hours * (1 + recession))
        if convert(height, f"{model.volume_unit}/s", model.flow_unit) > _RECEDED * peak:
            slowest = max(slowest, hours)
    return rain.idxmax().to_pydatetime() + slowest * _HOUR


def _network_flows(simulator: SwmmSimulator, values: Mapping[str, float]) -> pd.DataFrame:
    """What enters, leaves and stands in the whole network, apart from the dry-weather flow."""
    key = simulator.key(values)
    if key not in _trials:
        reported = simulator.whole_network(values)
        if len(reported.times) == 0:
            raise RunError("SWMM reported no step")
        system = reported.system
        columns = {
            "of_rain": system("runoff") + system("rdii"),
            "other": system("groundwater") + system("external"),
            "outflow": system("outflow") + system("flooding") - system("dry_weather"),
            "flooding": system("flooding"),
            "storage": system("storage"),
        }
        _trials[key] = pd.DataFrame(columns, pd.DatetimeIndex(reported.times))
    return _trials[key]


def _has_receded(flows: pd.DataFrame) -> bool:
    """Whether little of the storm's water still enters, and the network has passed on the rest."""
    if flows.empty:
        return False
    of_rain, other, outflow, flooding, storage = flows.to_numpy(float).T
    steady = other[: np.argmax(of_rain + other) + 1].min()
    inflow = of_rain + other - steady
    peak = inflow.max()
    if peak <= 1e-6 * abs(steady):
        return True
    last = max(inflow[-1], of_rain[-1])
    is_rising = inflow[-1] - inflow[-1 - len(inflow) // 10] > _STILL_RISING * peak
    still_floods = flooding[-1] > 0 and last > 0.01 * peak  # without rain it would flood anyway
    if last > _RECEDED * peak or is_rising or still_floods:
        return False
    last_high = np.flatnonzero(inflow > _RECEDED * peak)[-1]

    def has_fallen(rise: np.ndarray) -> bool:
        """At any time since, for tides and pumps keep it moving."""
        return bool(rise[max(last_high, rise.argmax()) :].min() <= _RECEDED * rise.max())

    has_arrived = (outflow - steady).max() > 0.01 * peak
    stored = storage - storage[: storage.argmax() + 1].min()
    return has_fallen(stored) or (has_arrived and has_fallen(outflow - steady))
