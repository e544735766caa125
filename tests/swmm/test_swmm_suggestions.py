"""The suggested parameters act, reach real fits, and give runs that the engine accepts."""

from datetime import datetime, timedelta

import numpy as np
import pandas as pd
import pytest
from scipy.stats import qmc
from support import run_batch

from uqlib.swmm.model import Model
from uqlib.swmm.simulator import Gauge, SwmmSimulator
from uqlib.swmm.suggestions import missing_processes, suggested_at_gauges, suggested_parameters

GAUGES = [Gauge("q", link="C2"), Gauge("h", node="J2", quantity="depth")]
PLACEHOLDERS = {"0.015 0.2 1.5 4": "0.01 0.1 0.05 0.05", "0.013": "0.01"}
SMOOTH = {"CIRCULAR 1 0": "RECT_CLOSED 1 1", "CIRCULAR 1.2 0": "RECT_CLOSED 1 1"}
SEWAGE = """[HYDROGRAPHS]
U G1
U ALL SHORT 0.3 0.5 2
U ALL MEDIUM 0 1 3
U ALL LONG 0.2 0 0
[RDII]
J1 U 2
[DWF]
J1 FLOW 7
"""
ROOFS = """[LID_CONTROLS]
Bed BC
Bed SURFACE 50 0.1 0.1 1 5
Bed SOIL 200 0.5 0.4 0.3 30 10 50
Bed STORAGE 100 0.5 2 0
Bed DRAIN 3 0.5 0 0
[LID_USAGE]
Roof Bed 2 4000 10 90 50 0
"""


def suggested(model, gauges=GAUGES, low_flows=None, most=10):
    return suggested_parameters(model, most) + suggested_at_gauges(model, gauges, low_flows or {})


def by_name(model, **options):
    return {one.scale.name: one for one in suggested(model, **options)}


def design(suggestions, runs):
    shares = qmc.LatinHypercube(len(suggestions), seed=0).random(runs).T
    columns = {}
    for one, share in zip(suggestions, shares, strict=True):
        columns[one.scale.name] = one.low + (one.high - one.low) * share
        if one.log:
            columns[one.scale.name] = one.low * (one.high / one.low) ** share
    return pd.DataFrame(columns)


@pytest.mark.parametrize(
    ("changes", "more"), [({}, ""), (PLACEHOLDERS, ""), ({}, SEWAGE), ({}, ROOFS)]
)
def test_each_acts_in_its_own_way_and_all_run_at_their_highest(small, changes, more):
    model = small.model(changes | SMOOTH | {"20 5 4": "10 2 4"}, more)
    suggestions = suggested(model)
    assert 6 <= len(suggested_parameters(model)) <= 10
    simulator = SwmmSimulator(model, [one.scale for one in suggestions], GAUGES)
    middle = {one.scale.name: one.scale.neutral or (one.low + one.high) / 20 for one in suggestions}

    def both_gauges(values):
        series = simulator(values)
        return np.r_[series["q"], 100 * series["h"]]

    effects = []
    for name, value in middle.items():
        effect = both_gauges(middle | {name: 0.99 * value or 0.01}) - both_gauges(middle)
        assert np.abs(effect).max() > 1e-4, name
        effects.append(effect / np.linalg.norm(effect))
    alike = np.abs(np.array(effects) @ np.array(effects).T) - np.eye(len(effects))
    assert alike.max() < 0.9999
    for end in ("low", "high"):
        assert simulator.run({s.scale.name: getattr(s, end) for s in suggestions}).series


def test_the_model_as_given_lies_within_the_ranges(small):
    for one in suggested(small.model(more=SEWAGE + ROOFS), most=99):
        given = one.own_value if one.scale.neutral is None else one.scale.neutral
        assert one.low <= given <= one.high and one.low < one.high, one
        assert one.log == (one.low > 0 and one.high >= 4 * one.low)


def test_placeholders_get_the_range_of_their_quantity(small):
    found = by_name(small.model(PLACEHOLDERS))
    for name, reaches in (("conduit_roughness", 0.015), ("impervious_storage", 2.5)):
        one = found[name]
        assert one.scale.absolute and one.low < reaches < one.high
        assert "placeholder" in one.reason
    assert found["width"].low < 0.25 and found["imperviousness"].low < 0.25
    in_inches = by_name(small.model(PLACEHOLDERS | {"LPS": "CFS"}))["impervious_storage"]
    assert not in_inches.scale.absolute and in_inches.high > 7 and in_inches.unit == "in"


def test_land_whose_losses_are_all_placeholders_keeps_its_imperviousness_and_delay(small):
    model = small.model({"0.015 0.2 1.5 4": "0 0 0 0", "20 5 4": "0 0 4"})
    found = by_name(model)
    assert missing_processes(model, 2, timedelta(days=1))[0].scale.name == "delay"
    simulator = SwmmSimulator(model, [one.scale for one in found.values()], GAUGES)
    soil = {"infiltration_rate": 10}
    volumes = [simulator(soil | {"imperviousness": share})["q"].sum() for share in (0.5, 1)]
    assert volumes[0] < 0.95 * volumes[1]


def test_pipes_keep_their_capacity_even_beside_a_channel(small):
    pipes = by_name(small.model())["conduit_roughness"]
    assert (pipes.low, pipes.high) == (0.8, 1.3)
    assert by_name(small.model(PLACEHOLDERS))["conduit_roughness"].high == 0.017
    mixed = by_name(small.model(more="[XSECTIONS]\nC1 RECT_OPEN 1 2 0 0\n"))
    assert mixed["pipe_roughness"].high == 1.3 and mixed["channel_roughness"].high == 2
    assert "conduit_roughness" not in mixed


def test_ranges_are_the_same_in_both_systems_of_units(small):
    metric = by_name(small.model({" 1.5 4 ": " 0 5.08 ", "20 5 4": "25.4 2.54 4"}))
    changes = {
        " 1.5 4 ": " 0 0.2 ",
        "20 5 4": "1 0.1 4",
        "J1 2 80": "J1 4.942 80",
        "J2 3 20": "J2 7.413 20",
    }
    us = by_name(small.model(changes | {"LPS": "CFS"}))
    factors = {"impervious_storage": 25.4, "base_flow": 28.32, "datum": 0.3048}
    assert list(us) == list(metric)
    for name, one in metric.items():
        ends = np.array([us[name].low, us[name].high]) * factors.get(name, 1)
        np.testing.assert_allclose(ends, [one.low, one.high], 0.05, err_msg=name)


def test_a_base_flow_follows_the_measurements_and_yields_to_the_models_own(small):
    base = by_name(small.model(), low_flows={"q": 4})["base_flow"]
    assert (base.scale.names, base.high) == (("J2",), 8)
    assert "base_flow" not in by_name(small.model(), low_flows={"q": 0})
    with_sewage = by_name(small.model(more=SEWAGE))
    assert "base_flow" not in with_sewage and "dry_weather_flow" in with_sewage
    assert with_sewage["medium_rdii_share"].scale.absolute and "long_rdii_share" not in with_sewage
    ignored = small.model({"ROUTING_STEP": "IGNORE_RDII YES\nROUTING_STEP"}, SEWAGE)
    assert not [name for name in by_name(ignored) if "rdii" in name]


@pytest.mark.parametrize(
    ("name", "start", "hours", "limit"),
    [
        ("toronto_tcs/model.inp", "2018-11-01 10:15", 59, 30),
        ("sanitary_sewer/all.inp", "2011-03-04 09:00", 75, 10),
        ("logan/model.inp", "2016-06-12 17:15", 5, 30),
        ("bogota_unal/Nivel_1/13Oct2007/UNAL_SWMM.inp", "2007-10-13 01:00", 2, 10),
        ("neubrandenburg_roof/neubrand.INP", "2014-10-15", 240, 10),
    ],
)
@pytest.mark.slow
def test_designs_on_real_models_mostly_run(data, store, name, start, hours, limit):
    model, start = Model.read(data / "cases" / name), datetime.fromisoformat(start)
    gauges = [Gauge("q", node=model.ends()[0])]
    suggestions = suggested(model, gauges)
    period = {"start": start, "end": start + timedelta(hours=hours), "hotstart": "ignore"}
    scales = [one.scale for one in suggestions]
    simulator = SwmmSimulator(model, scales, gauges, **period, continuity_limit=limit)
    batch = run_batch(simulator, design(suggestions, 8), store)
    assert batch.ok.sum() >= 7 and batch.matrix("q").max(axis=1).nunique() >= 7
