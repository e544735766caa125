"""A window of a model must give what the whole run gives, once its pipes have filled."""

from contextlib import nullcontext
from datetime import datetime, timedelta

import numpy as np
import pandas as pd
import pytest

from uqlib.errors import InputError
from uqlib.swmm.export import export_model
from uqlib.swmm.scales import Scale
from uqlib.swmm.simulator import Gauge, SwmmSimulator
from uqlib.swmm.state import starts_right

HOUR = timedelta(hours=1)
FLOW = [Gauge("q", link="C2")]
# Three days of a catchment that forgets its state within an hour: paved, and without any delay.
FORGETFUL = {
    "KINWAVE": "DYNWAVE\nVARIABLE_STEP 0",
    "STEP 30": "STEP 20",
    "END_DATE 06/01": "END_DATE 06/04",
    "2 80.0": "2 100",
    "3 20.0": "3 100",
    "0.015 0.2 1.5 4 25": "0 0 0 0 100",
    "C1 CIRCULAR 1 0": "C1 RECT_OPEN 1 5",  # from which water can evaporate
}
SEWAGE = "[DWF]\nJ1 FLOW 50\n[REPORT]\nLINKS ALL\n"


def series(rng, name, low, high, hours):
    """A series at random times, written with dates or as hours from the start."""
    times = np.unique(rng.choice(80 * 4, hours) / 4)
    stamps = [f"{time:g}" for time in times]
    if rng.random() < 0.5:
        stamps = [f"{datetime(2020, 6, 1) + time * HOUR:%m/%d/%Y %H:%M}" for time in times]
    return "".join(f"{name} {stamp} {rng.uniform(low, high):.2f}\n" for stamp in stamps)


def tide(rng, folder):
    hours = np.sort(rng.choice(30, 6, replace=False))
    points = " ".join(f"{hour} {rng.uniform(10.3, 10.9):.2f}" for hour in hours)
    return {"Out 10 FREE": "Out 10 TIDAL Tide"}, f"[CURVES]\nTide TIDAL {points}\n"


def stage(rng, folder):
    (folder / "sea.dat").write_text(series(rng, "", 10.3, 10.9, 30), encoding="ascii")
    return {"Out 10 FREE": "Out 10 TIMESERIES Sea"}, "[TIMESERIES]\nSea FILE sea.dat\n"


def patterns(rng, folder):
    def factors(count):
        return " ".join(f"{factor:.2f}" for factor in rng.uniform(0.5, 1.5, count))

    return (
        {},
        f"""[PATTERNS]\nH HOURLY {factors(24)}\nD DAILY {factors(7)}\n[DWF]\nJ1 FLOW 50 H D
        [INFLOWS]\nJ2 FLOW Brook FLOW 1 1 20 H\n[TIMESERIES]\n{series(rng, "Brook", 0, 80, 40)}""",
    )


def rules(rng, folder):
    first, second = np.sort(rng.uniform(0, 20, 2)).round(1)
    conditions = [
        f"SIMULATION TIME > {first}\nAND SIMULATION TIME < {first + 0.5}",
        f"SIMULATION CLOCKTIME >= {second}\nAND SIMULATION CLOCKTIME < {second + 1}",
        "SIMULATION DAY = 3\nOR SIMULATION DATE = 06/03/2020\nAND SIMULATION CLOCKTIME < 0:30",
    ]
    lines = [
        f"RULE R{i}\nIF {condition}\nTHEN CONDUIT C1 STATUS = OPEN\n"
        f"AND ORIFICE C2 SETTING = {0.1 + 0.2 * i:.1f}\nPRIORITY {rng.integers(3)}\n"
        for i, condition in enumerate(conditions)
    ]
    orifice = {"C2 J2 Out 200 0.013 0 0": "[ORIFICES]\nC2 J2 Out SIDE 0 0.65"}
    return orifice, "[CONTROLS]\n" + "".join(lines)


def climate(rng, folder):
    days = "".join(f"X 1999 1 {day} 20 10 {rng.uniform(0, 2000):.0f} 1\n" for day in range(1, 7))
    (folder / "climate.dat").write_text(days, encoding="ascii")
    return {}, f"[EVAPORATION]\nFILE{' 1' * 12}\n[TEMPERATURE]\nFILE climate.dat 01/02/1999\n"


def evaporation(rng, folder):
    rates = series(rng, "Rate", 0, 2000, rng.choice([3, 40]))
    return {}, f"[EVAPORATION]\nTIMESERIES Rate\n[TIMESERIES]\n{rates}"


def events(rng, folder):
    return {}, "[EVENTS]\n06/01/2020 05:00 06/01/2020 09:00\n06/02/2020 05:00 06/02/2020 09:00\n"


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("forcing", [tide, stage, patterns, rules, climate, evaporation, events])
def test_a_window_leaves_every_forcing_where_it_was(small, tmp_path, plain_run, forcing, seed):
    rng = np.random.default_rng(seed)
    changes, more = forcing(rng, small.folder)
    changes |= {small.rain: series(rng, "Storm", 0, 20, 40), "START_TIME 00": f"START_TIME 0{seed}"}
    model = small.model(FORGETFUL | changes, SEWAGE + more)
    gauges = FLOW + [Gauge(node, node=node, quantity="depth") for node in ("J2", "Out")]
    whole = SwmmSimulator(model, [], gauges)({})
    for quarters in rng.integers(4, 60 * 4, 3):
        start = model.start + int(quarters) * HOUR / 4
        simulator = SwmmSimulator(model, [], gauges, start=start, end=start + 10 * HOUR)
        window = simulator({})
        assert not [notice for notice in simulator.notices if "rule" in notice.message]
        settled = window["q"].index[window["q"].index > start + 2 * HOUR]
        for name in ("~rain", *(gauge.name for gauge in gauges)):
            misfit = (window[name] - whole[name])[settled].abs()
            assert misfit.max() <= 0.01 * whole[name].abs().max(), (name, start)
    export_model(simulator, {}, tmp_path / "window.inp")
    np.testing.assert_array_equal(plain_run(tmp_path / "window.inp"), window["q"])


def test_a_tide_stays_on_the_clock(fault):
    gauges, six = [Gauge("h", node="Out", quantity="depth")], datetime(2020, 6, 1, 6)
    simulator = SwmmSimulator(fault("tide_curve"), [], gauges, start=six)
    assert simulator({})["h"]["2020-06-01 07:00"] == pytest.approx(1.33, abs=0.005)
    with pytest.raises(InputError, match="'sea' acts on numbers that must be rewritten"):
        SwmmSimulator(
            fault("tide_curve"), [Scale("sea", section="CURVES", field=2)], gauges, start=six
        )


def test_flow_recedes_outside_the_routing_events(fault):
    simulator = SwmmSimulator(fault("routing_events"), [], FLOW)
    assert simulator({})["q"].iloc[-1] == pytest.approx(0.8, abs=0.05)
    assert [notice.code for notice in simulator.notices] == ["model"]


def test_a_rule_whose_time_has_passed_still_acts(fault):
    simulator = SwmmSimulator(fault("early_rule"), [], FLOW, start=datetime(2020, 6, 1, 0, 30))
    assert simulator({})["q"].max() == pytest.approx(106, abs=0.5)
    assert not simulator.notices


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"THEN": "AND NODE J2 DEPTH < 1\nTHEN"}, "the rule R may have set the link C2"),
        ({"= 0.05": "= TIMESERIES Storm"}, "the rule R may have set the link C2"),
        ({"< 0.2": "< 9", "= 0.05": "= CURVE Ramp"}, "its settings move with the event's start"),
        ({"< 0.2": "< 9"}, None),
        ({"= 0.05": "= 0.05\nELSE ORIFICE C2 SETTING = 1"}, None),
    ],
)
def test_a_window_is_refused_if_it_cannot_know_what_a_rule_did(fault, changes, words):
    model, start = fault("early_rule", changes), datetime(2020, 6, 1, 0, 30)
    assert not (words and starts_right(model, model.start, start, model.end, "use"))
    with pytest.raises(InputError, match=words) if words else nullcontext():
        assert not SwmmSimulator(model, [], FLOW, start=start).notices


@pytest.mark.parametrize("form", ["INTENSITY", "CUMULATIVE"])
@pytest.mark.parametrize("place", ["model", "series file", "rain file"])
def test_an_excerpt_of_long_records_gives_exactly_what_the_whole_does(
    small, tmp_path, plain_run, form, place
):
    rng = np.random.default_rng(1)
    times = pd.date_range("2020-05-29", "2020-06-04", freq="10min")
    rain = (rng.random(len(times)) < 0.5) * rng.uniform(0, 9, len(times)).round(1)
    rain = rain.cumsum().round(1) if form == "CUMULATIVE" else rain
    layout, changes = {
        "model": ("Storm %m/%d/%Y %H:%M", {}),
        "series file": ("%m/%d/%Y %H:%M", {small.rain: "Storm FILE rain.dat"}),
        "rain file": ("A %Y %m %d %H %M", {"TIMESERIES Storm": "FILE rain.dat A MM"}),
    }[place]
    text = "".join(f"{time:{layout}} {value}\n" for time, value in zip(times, rain, strict=True))
    (small.folder / "rain.dat").write_text(text, encoding="ascii")
    changes = (changes or {small.rain: text}) | {"INTENSITY": form}
    start = datetime(2020, 6, 1, 0, 35)
    simulator = small.simulator(changes, scales=[Scale("rain")], start=start)
    export_model(simulator, {"rain": 1.3}, tmp_path / "whole.inp")
    np.testing.assert_array_equal(simulator({"rain": 1.3})["q"], plain_run(tmp_path / "whole.inp"))
