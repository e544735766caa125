"""What is suspect in the measurements of a survey, once the dead readings are left out."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from uqlib.measurements import units
from uqlib.notices import Notice
from uqlib.screening import faults
from uqlib.screening.hydrograph import Finding, Hydrograph, in_storms
from uqlib.words import amount, listed

_EXCLUDE = "That may be real, so it counts. If the meter was at fault, leave it out with exclude."
_FLOW_UNITS = ("l/s", "m3/s", "cfs", "m3/h", "m3/d", "l/min", "gpm", "mgd", "mld")
_SUSPECT = 2.5  # times the model, or its inverse
_BEYOND_ANY_MODEL = 10.0
_BEYOND_ANY_DEPTH = 30.0  # silt alone can make a shallow flow ten times as deep
_LONGEST_SHIFT = pd.Timedelta(hours=13)
_LEAST_STORMS = 8
_SHUFFLES = 2000
_CHANCE = 0.01
_NOTABLE_DRIFT = 1.5  # times as much in one season as in the other
_SERIOUS_DRIFT = 3.0


# The meters


def meter_gaps(storms: Sequence[Hydrograph]) -> Iterator[Finding]:
    """Of one gauge, before any reading is left out for another cause."""
    yield from in_storms(
        "gaps",
        storms[0].gauge,
        "under half of the window is measured",
        {one.storm: f"{one.gaps:.0%} missing" for one in storms if 0.5 < one.gaps < 1},
        "Check the dates, or shorten the event.",
    )


def meter_faults(storms: Sequence[Hydrograph]) -> Iterator[Finding]:
    """Of one gauge: flat lines, zeros, spikes, and more water than fell."""
    gauge = storms[0].gauge
    flat, zeros, spikes, surplus = {}, {}, {}, {}
    for one in storms:
        if one.step and one.is_wet:
            frozen = faults.frozen_in_storm(one.measured)
            if frozen and faults.frozen_in_storm(one.modelled):  # a node at its rim, or a full pipe
                frozen = []
            if spans := faults.stuck_in_rain(one.measured, one.rain) or frozen:
                flat[one.storm] = str(spans[0])
            if spans := faults.sudden_zeros(one.measured):
                zeros[one.storm] = str(spans[0])
        if spans := faults.spikes(one.measured.dropna(), one):
            spikes[one.storm] = listed(spans)
        if one.runoff_coefficient > 1 and not _model_explains(one):
            surplus[one.storm] = f"{one.runoff_coefficient:.2f} times the rain"
    yield from in_storms("flat_line", gauge, "the reading stands still in a storm", flat, _EXCLUDE)
    yield from in_storms("zeros", gauge, "the reading falls to 0 in a storm", zeros, _EXCLUDE)
    yield from in_storms("spikes", gauge, "single readings leap out of the curve", spikes, _EXCLUDE)
    yield from in_storms(
        "flow_without_rain",
        gauge,
        "more water runs off than fell on the area above it",
        surplus,
        "Look for missing rain, snowmelt, a larger area, or a meter that reads too high.",
        audience="client",
    )


def _model_explains(one: Hydrograph) -> bool:
    """Inflows, tides and RDII bring water that did not fall on the subcatchments."""
    return one.excess(one.measured) < 1.25 * one.excess(one.modelled)


# Measurements of another size than the model, as in another unit


@dataclass(frozen=True)
class Mismatch:
    """How much larger a gauge's measurements are than the model, in its median storm."""

    ratio: float = 1.0
    likely_units: tuple[str, ...] = ()  # that would explain it, the nearest first
    factor: float = 1.0  # the part of the ratio that no fault of the model can explain


def mismatch(storms: Sequence[Hydrograph], file_unit: str) -> Mismatch:
    """`file_unit` is the unit that the gauge's file is taken to be in."""
    usable = [one for one in storms if one.varies and one.modelled[one.seen].std() > 0]
    if not usable:
        return Mismatch()
    ratios = [one.measured.abs().mean() / one.modelled[one.seen].abs().mean() for one in usable]
    ratio = float(np.median(ratios))
    if _times(ratio) <= _SUSPECT:
        return Mismatch(ratio)
    factors = {}
    if units.dimension(file_unit) == "flow":
        factors = {unit: float(units.convert(1.0, file_unit, unit)) for unit in _FLOW_UNITS}
    likely = [unit for unit, factor in factors.items() if _explains(factor, ratio, usable)]
    likely.sort(key=lambda unit: _times(ratio / factors[unit]))
    if likely:
        return Mismatch(ratio, tuple(likely), factors[likely[0]])
    is_gross = _times(ratio) > _BEYOND_ANY_MODEL
    if storms[0].quantity == "depth":
        is_gross = ratio > _BEYOND_ANY_DEPTH
    return Mismatch(ratio, (), ratio if is_gross else 1.0)


def _times(ratio: float) -> float:
    return math.exp(abs(math.log(ratio)))


def _explains(factor: float, ratio: float, storms: Sequence[Hydrograph]) -> bool:
    """A poor model can be out by 3.6 on its own, so a small factor must leave a close fit."""
    if _times(factor) > _BEYOND_ANY_MODEL:
        swings = np.median([one.measured.std() / one.modelled.std() for one in storms])
        with_or_without_base_flow = _times(ratio / factor), _times(swings / factor)
        return min(with_or_without_base_flow) < 1.35
    misfits = [(one.measured / factor - one.modelled).std() / one.modelled.std() for one in storms]
    return _times(ratio / factor) < 1.07 and bool(np.median(misfits) < 0.4)


def scale_findings(storms: Sequence[Hydrograph], file_unit: str) -> Iterator[Finding]:
    found = mismatch(storms, file_unit)
    if _times(found.ratio) <= _SUSPECT:
        return
    gauge = storms[0].gauge
    message = f"At {gauge}, the measurements are {float(f'{found.ratio:.3g}'):g} times the model"
    if found.likely_units:
        nearest = found.likely_units[0]
        message += (
            f", as between {units.spelling(file_unit)} and {' or '.join(found.likely_units)}."
            f' If the file holds {nearest}, write unit = "{nearest}" in the study file.'
        )
    elif storms[0].quantity == "depth":
        message += (
            ". Check the gauge's place, and whether it gives a level above sea, or centimetres."
        )
    else:
        message += ". Check the gauge's place and the area above it, and the file's unit."
    code = "unit_suspect" if found.likely_units else "size_mismatch"
    names = [one.storm for one in storms]
    if found.factor == 1:
        yield Finding(gauge, Notice(code, message, events=names))
    else:
        yield Finding(gauge, Notice(code, message, "serious", "client", names))


# A gauge beside the model as given, or beside another gauge


def idle_storms(storms: Sequence[Hydrograph]) -> Iterator[Finding]:
    """Storms in which the model shows nothing at the gauge."""
    gauge = storms[0].gauge
    idle = [one for one in storms if one.modelled.abs().max() == 0]
    yield from in_storms(
        "dry_event",
        gauge,
        "gauge and model show nothing but zeros, so this event is dry and tells nothing there",
        {one.storm: "" for one in idle if one.measured.abs().max() == 0},
        "Unless an overflow is meant to stay dry, move score_from and end to a storm.",
    )
    yield from in_storms(
        "model_dry",
        gauge,
        "the model shows nothing but zeros",
        {one.storm: "" for one in idle if one.measured.abs().max() > 0},
        "Check the rain, the window and the gauge's place.",
    )


def opposite_sign(storms: Sequence[Hydrograph]) -> Iterator[Finding]:
    """A meter that counts the other way than the model. A tidal flow has no clear way."""

    def direction(values: pd.Series) -> float:
        return float(values.sum() / values.abs().sum()) if values.abs().sum() else 0.0

    agreement = [direction(one.measured) * direction(one.modelled) for one in storms]
    if storms[0].quantity == "flow" and np.median(agreement) < -0.5:
        yield from in_storms(
            "flow_reversed",
            storms[0].gauge,
            "the meter and the model count the flow in opposite directions",
            {one.storm: "" for one in storms},
            "If the link is drawn against the meter's flow, turn its sign with the key reverse.",
            severity="serious",
        )


def cut_short(storms: Sequence[Hydrograph]) -> Iterator[Finding]:
    """Windows that end while a flow with a clear peak is nearer to that than to its usual level."""

    def ends_high(flow: pd.Series) -> bool:
        usual = flow.median()
        return bool(flow.max() > 3 * abs(usual) and flow.iloc[-1] > (usual + flow.max()) / 2)

    yield from in_storms(
        "window_cut",
        storms[0].gauge,
        "the window ends during a storm, so a late response can pass for a small one",
        {one.storm: "" for one in storms if one.quantity == "flow" and ends_high(one.modelled)},
        "Set end before that storm or after its recession.",
    )


def coarse_rain(storms: Sequence[Hydrograph]) -> Iterator[Finding]:
    """Rain whose heaviest step, in most storms, far outlasts the upper half of the flow's peak."""
    wet = [one for one in storms if one.step and one.is_wet and one.varies and one.gaps < 0.5]
    coarse = [one for one in wet if one.even_rain_minutes > 1.5 * one.peak_minutes > 0]
    if len(coarse) > len(wet) / 2:
        rain, peak = np.median([(one.even_rain_minutes, one.peak_minutes) for one in coarse], 0)
        message = (
            f"At {wet[0].gauge}, the rain is too coarse for the measurements: it falls evenly for"
            f" {rain / 60:.2g} h, while their peaks last about {peak / 60:.2g} h. No parameter can"
            " give the model such peaks, so a fit may get volumes right, but not floods or spills."
            " Get rain at a finer step."
        )
        names = [one.storm for one in coarse]
        yield Finding(wet[0].gauge, Notice("rain_coarse", message, "warning", "client", names))


def other_clock(storms: Sequence[Hydrograph]) -> Iterator[Finding]:
    """A model that is early or late in at least half of the storms, and all the same way."""
    shifts = {one.storm: _clear_shift(one) for one in storms if one.step and one.seen.sum() > 20}
    for sign, word in ((1, "late"), (-1, "early")):
        shifted = {storm: shift for storm, shift in shifts.items() if sign * shift >= 25}
        if shifted and len(shifted) >= len(shifts) / 2:
            minutes = float(np.median(list(shifted.values())))
            gauge = storms[0].gauge
            message = (
                f"At {gauge}, the model is about {abs(minutes):.0f} minutes {word}. That may be its"
                " own error, for calibration to mend. Only if you know that the logger is on"
                " another clock (summer time, UTC), add"
                f' clock_offset = "{round(minutes / 30) * 30}min" to the measurements.'
            )
            yield Finding(gauge, Notice("clock_suspect", message, events=list(shifted)))


def _clear_shift(one: Hydrograph) -> float:
    """The minutes by which the model is late, if a shift makes it a much better match."""
    step = one.measured.index[1] - one.measured.index[0]
    reach = int(min(_LONGEST_SHIFT / step, len(one.measured) / 2))
    seen = np.flatnonzero(one.seen)
    measured, modelled = one.measured.to_numpy()[seen], one.modelled.to_numpy()
    match = {}
    for lag in np.unique(np.linspace(-reach, reach, 313).round().astype(int)).tolist():
        both = slice(*seen.searchsorted([-lag, len(modelled) - lag]))
        match[lag] = _correlation(measured[both], modelled[seen[both] + lag])
    best = max(match, key=match.__getitem__)
    is_clear = match[best] > 0.6 and 1 - match[best] < 0.6 * (1 - match[0])
    return best * step.total_seconds() / 60 if is_clear else 0.0


def _correlation(a: np.ndarray, b: np.ndarray) -> float:
    """-1 where it cannot be told. `np.corrcoef` takes several times as long."""
    if len(a) < 20:
        return -1.0
    a, b = a - a[0], b - b[0]  # so that a constant becomes exactly 0
    a, b = a - a.sum() / len(a), b - b.sum() / len(b)
    scale = math.sqrt((a @ a) * (b @ b))
    return float(a @ b / scale) if scale > 0 else -1.0


def odd_base_levels(storms: Sequence[Hydrograph]) -> Iterator[Finding]:
    """Storms that start further from the model than is usual.

    It counts once the offset exceeds the storm's standard deviation, and so alone spoils its NSE.
    It must show in the storm's low readings too, which a pump that is out of step leaves alone.
    """
    wet = [one for one in storms if one.is_wet and one.varies]
    if len(wet) < 4:
        return
    offsets = pd.Series({one.storm: one.base(one.measured) - one.base(one.modelled) for one in wet})
    unusual = offsets - offsets.median()
    spreads = pd.Series({one.storm: one.measured.std() for one in wet})
    lows = pd.Series({s.storm: s.measured.quantile(0.1) - s.modelled.quantile(0.1) for s in wet})
    is_odd = unusual.abs() > np.maximum(spreads, 0.5 * spreads.median())
    is_odd &= (lows - lows.median()) / unusual > 0.5
    yield from in_storms(
        "base_level",
        wet[0].gauge,
        "the level before the storm is further from the model's than in other storms",
        {str(storm): amount(offset, wet[0].unit) for storm, offset in unusual[is_odd].items()},
        "No parameter that all storms share can mend that. Look for a change in the inflows or the"
        " sensor's zero, or leave these storms out.",
        audience="client",
    )


def lost_downstream(
    storms: Sequence[Hydrograph], above: Mapping[str, Sequence[Hydrograph]]
) -> Iterator[Finding]:
    """`above` has the storms of the flow gauges that are next upstream."""
    details = {}
    for one in storms:
        upstream = [other for of in above.values() for other in of if other.storm == one.storm]
        if not upstream or not one.varies:
            continue
        arriving = sum(other.measured.mean() for other in upstream)
        in_model = sum(other.modelled[other.seen].mean() for other in upstream)
        if arriving > 0 and in_model > 0:
            expected = min(1.0, one.modelled[one.seen].mean() / in_model)  # overflows take some
            if (share := one.measured.mean() / arriving) < 0.85 * expected:
                details[one.storm] = f"{share:.0%} of it"
    yield from in_storms(
        "less_downstream",
        storms[0].gauge,
        f"less water passes than upstream at {' and '.join(above)}",
        details,
        "One of these meters is wrong, or the model lacks an overflow between them.",
        audience="client",
    )


# The seasons


def changing_response(storms: Sequence[Hydrograph]) -> Iterator[Finding]:
    """Whether a yearly wave explains the measured over the modelled volume better than chance."""
    storms = [one for one in storms if one.step and one.is_wet and one.excess(one.modelled) > 0]
    if len(storms) < _LEAST_STORMS:
        return
    ratios = np.array([one.excess(one.measured) / one.excess(one.modelled) for one in storms])
    dates = pd.DatetimeIndex([one.measured.index[0] for one in storms])
    angle = 2 * np.pi * dates.day_of_year.to_numpy() / 365.25
    size = pd.Series([one.rain.sum() for one in storms]).rank().to_numpy()
    rest = pd.Series(ratios).rank().to_numpy()
    rest = rest - _fitted(rest, [size])  # small storms may differ from large ones in any season
    wave = [np.cos(angle), np.sin(angle)]
    seasonal = _fitted(rest, wave)
    shuffled = np.random.default_rng(0).permuted(np.tile(rest, (_SHUFFLES, 1)), axis=1)
    by_chance = np.mean(_fitted(shuffled.T, wave).var(axis=0) >= seasonal.var())
    third = len(storms) // 3
    order = np.argsort(seasonal)
    low, high = order[:third], order[-third:]
    least, most = np.median(ratios[low]), np.median(ratios[high])
    if by_chance > _CHANCE or most < _NOTABLE_DRIFT * least:
        return
    message = (
        f"At {storms[0].gauge}, the response to rain drifts with the season: the measured storm"
        f" volume is {most:.2g} times the model's in {_months(dates[high])}, but {least:.2g} times"
        f" in {_months(dates[low])}. One set of parameters cannot fit both, so the model cannot be"
        " trusted for any one season. Calibrate on the season that matters, or model the cause,"
        " such as groundwater or evaporation; a meter that silts up looks the same."
    )
    is_serious = most >= _SERIOUS_DRIFT * least
    names = [one.storm for one in storms]
    notice = Notice(
        "seasonal_drift", message, "serious" if is_serious else "warning", "client", names
    )
    yield Finding(storms[0].gauge, notice)


def _fitted(values: np.ndarray, terms: list[np.ndarray]) -> np.ndarray:
    design = np.column_stack([np.ones(len(values)), *terms])
    return design @ np.linalg.lstsq(design, values, rcond=None)[0]


def _months(dates: pd.DatetimeIndex) -> str:
    return listed(dict.fromkeys(dates[np.argsort(dates.month)].month_name()))
