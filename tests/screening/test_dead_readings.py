"""Planted faults are left out, and real peaks never are, even where the model misses them."""

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

from uqlib.screening.faults import DROPOUT, SPIKE, STUCK, Originals, Span, dead_readings
from uqlib.screening.hydrograph import Hydrograph

AREA = 100_000  # m2
TIMES = pd.date_range("2022-06-01", periods=120, freq="5min")
SHOWER = pd.Series(np.r_[np.zeros(12), np.sin(np.linspace(0, np.pi, 24)), np.zeros(84)], TIMES)


def routed(rain, steps):
    """In l/s, if 40% of the rain runs off through a reservoir."""
    return pd.Series(lfilter([1 / steps], [1, 1 / steps - 1], 0.4 * AREA * rain / 300), TIMES)


def dead(measured, rain=SHOWER, modelled=None, quantity="flow", unit="l/s"):
    modelled = 4 + routed(rain, 12) if modelled is None else modelled
    storm = Hydrograph("storm", "G", quantity, unit, measured, modelled, rain, AREA)
    return dead_readings(storm, measured)


def noisy(values, seed=0):
    return values * np.random.default_rng(seed).lognormal(0, 0.02, len(values))


@pytest.mark.parametrize("step", [0, 3, 16, 22, 27, 40, 100, 119])
@pytest.mark.parametrize("value", [400, 9999, -300])
def test_a_lone_spike_is_left_out_wherever_it_falls(step, value):
    flow = noisy(5 + routed(SHOWER, 6))
    flow.iloc[step] = value
    assert dead(flow) == {Span(TIMES[step], TIMES[step]): SPIKE}


@pytest.mark.parametrize("seed", range(20))
def test_the_peak_of_a_cloudburst_stays_although_the_model_is_slow(seed):
    rng = np.random.default_rng(seed)
    rain = rng.uniform(0, 0.3) * SHOWER
    start = rng.integers(5, 60)
    rain.iloc[start : start + rng.integers(1, 3)] += rng.uniform(3, 12)
    flow = 5 + routed(rain, rng.uniform(1, 2)).shift(rng.integers(0, 6), fill_value=0)
    assert dead(noisy(flow, seed), rain) == {}


@pytest.mark.parametrize(
    "readings", [[2, 3, 11, 22, 12, 11, 8, 5, 3], [1, 3, 9, 57, 16, 14, 13, 9, 5]]
)
def test_a_peak_that_one_reading_catches_stays(readings):
    rain, flow = 0 * SHOWER, 1 + 0 * SHOWER
    rain.iloc[29:35] = [0.2, 0.6, 1, 1, 0.8, 0.3]
    flow.iloc[30:39] = readings
    assert dead(flow, rain, routed(rain, 30)) == {}


def test_a_brief_spill_or_surcharge_at_the_crest_stays():
    spill = 0 * SHOWER
    spill.iloc[28] = 30
    assert dead(spill, modelled=0 * SHOWER) == {}
    depth = 0.05 + routed(SHOWER, 3) / 400
    depth.iloc[depth.argmax()] += 1.5
    assert dead(depth, modelled=routed(SHOWER, 6) / 400, quantity="depth", unit="m") == {}


def test_the_pulses_of_a_pump_stay_whether_or_not_the_model_has_it():
    pumped = 1 + pd.Series(40.0 * (np.arange(120) % 15 == 7), TIMES)
    assert dead(pumped) == {} == dead(pumped[:40], SHOWER[:40], pumped.shift(5).bfill()[:40])


def test_a_frozen_or_dropped_stretch_is_left_out_but_a_ceiling_is_not():
    flow = noisy(5 + routed(SHOWER, 6))
    frozen, dropped = flow.copy(), flow.copy()
    frozen.iloc[28:50] = flow.iloc[28]
    dropped.iloc[26:32] = 0
    assert dead(frozen) == {Span(TIMES[28], TIMES[49]): STUCK}
    assert dead(dropped) == {Span(TIMES[26], TIMES[31]): DROPOUT}
    assert dead(flow.clip(upper=40)) == {}


def test_a_copy_is_found_under_other_times_but_a_like_storm_is_not():
    flow = noisy(5 + routed(SHOWER, 6))
    originals = Originals({"fitted": flow[:60]})
    copy = flow.round(2).shift(freq="30D")
    assert originals.copies_in(copy[20:], ["fitted"]) == {"fitted": Span(*copy.index[[20, 59]])}
    assert originals.copies_in(noisy(5 + routed(SHOWER, 6), seed=1), ["fitted"]) == {}


@pytest.mark.parametrize("pause", ["0h", "500h"])
def test_a_slow_recession_that_is_rounded_does_not_stand_still(pause):
    """Not even if the logger pauses, and finds another flow when it goes on."""
    exact = pd.Series(np.linspace(3.274, 3.246, 120), TIMES)
    later = pd.Series(
        [3.24, 3.24] if pause == "0h" else [1.87, 1.87], TIMES[:2] + pd.Timedelta("10h")
    )
    record = pd.concat([exact.round(2), later.shift(freq=pause)])
    dry_spell = Hydrograph("after", "G", "flow", "l/s", exact.round(2), exact, 0 * SHOWER, AREA)
    assert dead_readings(dry_spell, record) == {}
