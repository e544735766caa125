"""Each rule must find its planted fault, and none may find anything in sound storms."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

from uqlib.screening import faults, findings, unexplained
from uqlib.screening.hydrograph import Hydrograph

AREA = 100_000  # m2


def routed(rain, steps=8):
    """In l/s, if 40% of the rain runs off through two reservoirs."""
    flow = 0.4 * AREA * np.asarray(rain) / 300
    for _ in range(2):
        flow = lfilter([1 / steps], [1, 1 / steps - 1], flow)
    return flow


def sound(count=12, seed=0):
    """Storms through a year, with noise, and a model that is out by a third in each."""
    rng = np.random.default_rng(seed)
    storms = []
    for k, day in enumerate(pd.date_range("2022-01-15", periods=count, freq="30D")):
        times = pd.date_range(day, periods=160, freq="5min")
        rain = pd.Series(0.0, times)
        rain.iloc[12:36] = rng.uniform(0.3, 1.2)
        flow = pd.Series(routed(rain), times)
        measured = (5 + flow) * rng.lognormal(0, 0.03, len(times))
        modelled = 4 + flow * rng.lognormal(0, 0.3)
        storms.append(Hydrograph(f"s{k}", "G", "flow", "l/s", measured, modelled, rain, AREA))
    return storms


def found(storms, unit="l/s"):
    rules = (
        *(findings.meter_faults, findings.changing_response, findings.idle_storms),
        *(findings.meter_gaps, findings.coarse_rain),
        *(findings.opposite_sign, findings.cut_short, findings.other_clock),
        *(findings.odd_base_levels, lambda storms: findings.scale_findings(storms, unit)),
    )
    return {notice.code: notice for rule in rules for _, notice in rule(storms)}


def scaled(storms, factor, **changes):
    return [replace(one, measured=factor * one.measured, **changes) for one in storms]


@pytest.mark.parametrize("seed", range(10))
def test_sound_storms_raise_no_alarm(seed):
    storms = sound(seed=seed)
    assert found(storms) == {}
    assert unexplained.without_response(storms) == [] and unexplained.ceiling(storms) is None


def test_two_storms_of_snow_are_found_but_no_season_of_dry_soil():
    storms = [replace(one, modelled=one.measured * 1.5) for one in sound()]
    snowy = [scaled(storms, 0.1)[k] if k in (1, 2) else one for k, one in enumerate(storms)]
    assert unexplained.without_response(snowy) == ["s1", "s2"]
    wave = np.exp(1.5 * np.cos(2 * np.pi * np.arange(12) / 12))
    drying = [replace(one, measured=f * one.measured) for one, f in zip(storms, wave, strict=True)]
    assert unexplained.without_response(drying) == []


@pytest.mark.parametrize("passing", [0, 0.1])
def test_a_ceiling_is_found_unless_the_model_has_it_too(passing):
    def capped(flow):
        return flow.where(flow < 70, 70 + passing * (flow - 70))

    storms = [replace(one, measured=capped(one.measured)) for one in sound()]
    assert unexplained.ceiling(storms) == pytest.approx(68, rel=0.1)
    modelled = [replace(one, modelled=capped(one.modelled)) for one in storms]
    assert unexplained.ceiling(modelled) is None


def test_runoff_coefficient_lag_and_gaps_are_those_of_the_reservoirs():
    one = sound()[0]
    assert one.runoff_coefficient == pytest.approx(0.4, rel=0.03)
    assert one.lag == pytest.approx(2 * 7 * 5, abs=5)
    every_third = one.measured.where(np.arange(160) % 3 == 0)
    assert replace(one, measured=every_third).gaps == 0
    every_third.iloc[40:80] = np.nan
    assert replace(one, measured=every_third).gaps == pytest.approx(0.25, abs=0.02)


@pytest.mark.parametrize(
    ("code", "steps", "value"),
    [
        ("spikes", slice(90, 91), 400.0),
        ("flat_line", slice(30, 50), 80.0),
        ("zeros", slice(38, 160), 0.0),
        ("gaps", slice(60, 160), np.nan),
    ],
)
def test_a_fault_of_the_meter_is_found_in_its_storm_alone(code, steps, value):
    storms = sound()
    storms[3].measured.iloc[steps] = value
    assert {key: notice.events for key, notice in found(storms).items()} == {code: ("s3",)}


@pytest.mark.parametrize(("step", "is_coarse"), [("1h", False), ("12h", True)])
def test_rain_in_steps_far_longer_than_the_peaks_is_named(step, is_coarse):
    storms = [replace(one, rain=one.rain.resample(step).transform("mean")) for one in sound()]
    told = [notice.message for _, notice in findings.coarse_rain(storms)]
    assert ["evenly for 12 h" in message for message in told] == [True] * is_coarse


def test_a_pump_that_is_out_of_step_with_the_model_is_no_odd_base_level():
    storms = sound()
    for k, one in enumerate(storms):
        steps = np.arange(len(one.measured))
        one.modelled.iloc[:] = 40.0 * (steps % 60 < 20)
        one.measured.iloc[:] = 40.0 * ((steps + 30 * (k == 3)) % 60 < 20)
    assert not list(findings.odd_base_levels(storms))


def test_a_recession_that_ends_by_the_last_digit_is_no_dropout():
    one = sound()[0]
    record = (one.modelled - 4).round()
    first = record[record == 1].index[-4]  # as the weather after a storm may begin
    after = replace(one, modelled=one.modelled[first:], rain=one.rain[first:])
    assert faults.dead_readings(after, record) == {}


def test_a_pump_is_no_faulty_meter():
    one = sound()[0]
    pumped = pd.Series(np.where(np.arange(160) % 8 < 4, 40.0, 0.0), one.measured.index)
    assert not list(findings.meter_faults([replace(one, measured=pumped, modelled=pumped)]))
    times = pd.date_range("2022", periods=5000, freq="5min")
    assert not faults.zeros_are_dropouts(pd.Series(np.where(np.arange(5000) % 8, 40.0, 0), times))


def test_zeros_are_dropouts_only_where_the_flow_leaps_to_them():
    times = pd.date_range("2022", periods=5000, freq="15min")
    drying = pd.Series(np.maximum(np.linspace(50, -5, 5000), 0), times)
    flowing = drying + 20
    flowing.iloc[1000:1030] = 0
    assert faults.zeros_are_dropouts(flowing) and not faults.zeros_are_dropouts(drying)


@pytest.mark.parametrize(
    ("factor", "unit", "hint"),
    [
        (35.3, "m3/s", 'unit = "cfs"'),
        (1000, "m3/s", 'unit = "l/s"'),
        (1 / 28.3, "l/s", 'unit = "cfs"'),
        (3.6, "l/s", 'unit = "m3/h"'),
        (3.6, "cfs", None),
        (2.8, "l/s", None),
        (5.0, "l/s", None),
        (200, "l/s", None),
    ],
)
def test_a_unit_is_named_only_if_it_explains_the_ratio(factor, unit, hint):
    storms = scaled([replace(one, modelled=one.measured) for one in sound()], factor)
    ((_, notice),) = findings.scale_findings(storms, unit)
    assert (hint in notice.message) if hint else ("as between" not in notice.message)


def test_a_depth_never_gets_a_hint_at_a_unit():
    storms = [replace(one, modelled=one.measured) for one in sound()]
    for factor in (3.6, 35.3, 1000):
        ((_, notice),) = findings.scale_findings(scaled(storms, factor, quantity="depth"), "m")
        assert notice.code == "size_mismatch" and "unit" not in notice.message


def test_more_water_than_fell_a_turned_sign_and_a_raised_base_are_found():
    storms = sound()
    storms[2] = scaled(storms, 3)[2]
    storms[7] = replace(storms[7], measured=storms[7].measured + 60)
    notices = found(storms)
    assert notices["flow_without_rain"].events == ("s2",) and notices["base_level"].events == (
        "s7",
    )
    assert "flow_reversed" in found(scaled(sound(), -1))


def test_a_seasonal_response_is_serious_and_names_its_months():
    wave = np.exp(np.cos(2 * np.pi * np.arange(12) / 12))
    storms = [replace(one, measured=f * one.measured) for one, f in zip(sound(), wave, strict=True)]
    ((_, notice),) = findings.changing_response(storms)
    assert (notice.severity, notice.audience) == ("serious", "client")
    assert notice.message.index("January") < notice.message.index("July")


def test_chance_seldom_looks_like_a_season():
    rng = np.random.default_rng(0)
    storms = sound()
    alarms = 0
    for _ in range(100):
        scattered = [replace(one, modelled=one.modelled * rng.lognormal(0, 1)) for one in storms]
        alarms += len(list(findings.changing_response(scattered)))
    assert alarms <= 4


def test_less_water_downstream_is_suspect_unless_the_model_loses_it_too():
    upstream = sound()
    downstream = scaled(upstream, 1.2)
    downstream[4] = scaled(upstream, 0.6)[4]
    ((_, notice),) = findings.lost_downstream(downstream, {"U": upstream})
    assert notice.events == ("s4",)
    downstream[4] = replace(downstream[4], modelled=0.6 * downstream[4].modelled)
    assert not list(findings.lost_downstream(downstream, {"U": upstream}))


def test_a_storm_that_the_rain_record_lacks_is_found_but_a_lasting_step_is_not():
    times = pd.date_range("2022-06-01", "2022-07-10", freq="5min")
    rain = pd.Series(0.0, times)
    for day in ("06-04", "06-12", "06-20", "06-28"):
        rain[f"2022-{day} 06:00" : f"2022-{day} 08:00"] = 0.5
    flow = pd.Series(5 + routed(rain), times) + 80 * (times > pd.Timestamp("2022-07-02"))
    assert unexplained.surges_without_rain(rain, flow) == []
    rain["2022-06-20"] = 0
    ((first, last),) = unexplained.surges_without_rain(rain, flow)
    assert pd.Timestamp("2022-06-20") <= first < last < pd.Timestamp("2022-06-21")
