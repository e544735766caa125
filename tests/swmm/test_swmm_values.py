"""Absolute values, and quantities that need more than one token changed, against edits by hand."""

import numpy as np
import pandas as pd
import pytest
from support import run_batch

from uqlib.errors import InputError, RunError
from uqlib.swmm import scales
from uqlib.swmm.export import export_model, physical_values
from uqlib.swmm.scales import Scale
from uqlib.swmm.simulator import Gauge, SwmmSimulator

REPORT = "[REPORT]\nLINKS ALL\n"
RTK = """[HYDROGRAPHS]
U G1
U ALL SHORT 0.1 0.5 2
U ALL MEDIUM 0.2 1 3
U ALL LONG 0.05 2 4
[RDII]
J1 U 20
"""
OLD_RTK = "[HYDROGRAPHS]\nU G1\nU ALL 0.1 0.5 2 0.2 1 3 0.05 2 4\n[RDII]\nJ1 U 20\n"


@pytest.fixture
def check(small, tmp_path, plain_run):
    """The run and the exported model both give what the model gives when edited by hand."""

    def run(values, by_hand, changes=None, more=""):
        simulator = small.simulator(changes, more + REPORT, scales=list(values))
        values = {scale.name: value for scale, value in values.items()}
        flow = simulator(values)["q"]
        export = export_model(simulator, values, tmp_path / "new.inp")
        np.testing.assert_array_equal(plain_run(tmp_path / "new.inp"), flow)
        assert simulator({})["q"].equals(small.flow(changes, more))
        assert flow.equals(small.flow((changes or {}) | by_hand, more))
        return export, physical_values(simulator, values)

    return run


def test_a_zero_can_be_calibrated_and_a_multiplier_acts_on_top(check):
    values = {
        Scale("a roofs", "impervious_storage", names=["ROOF"]): 2,
        Scale("impervious_storage", absolute=True): 1.25,
    }
    by_hand = {"Roof 0.015 0.2 0": "Roof 0.015 0.2 2.5", "Park 0.015 0.2 0": "Park 0.015 0.2 1.25"}
    export, physical = check(values, by_hand, {" 1.5 4": " 0 4"})
    assert export.changes[["object", "before", "after"]].values.tolist() == [
        ["Roof", 0, 2.5],
        ["Park", 0, 1.25],
    ]
    summary = physical.loc["impervious_storage"].tolist()
    assert summary == ["Impervious depression storage", "mm", 2, 0, 1.875, 1.25, 2.5]


@pytest.mark.parametrize(("rate", "row"), [(8, "20 8 4"), (30, "30 30 4")])
def test_an_absolute_infiltration_rate_is_hortons_minimum(check, rate, row):
    check({Scale("infiltration_rate", absolute=True): rate}, {"20 5 4": row})


@pytest.mark.parametrize("ending", ["OUTLET", "OUTLET 100", "PERVIOUS", "perv 10", "IMPERVIOUS 0"])
def test_any_row_can_be_routed_to_pervious(check, ending):
    changes = {"25 OUTLET": f"25 {ending} ;how"}
    check(
        {Scale("routed_to_pervious", absolute=True): 40},
        {f"25 {ending}": "25 PERVIOUS 40"},
        changes,
    )


def test_routing_to_impervious_is_left_alone(small):
    model = small.model({"25 OUTLET\nPark": "25 IMPERVIOUS 50\nPark"})
    assert scales.current_values(model, Scale("routed_to_pervious", absolute=True)).tolist() == [0]


@pytest.mark.parametrize(
    "more",
    [
        "",
        "[INFLOWS]\nJ2 FLOW Brook\n",
        "[INFLOWS]\nJ2 FLOW Brook FLOW 1 2 7\n",
        "[INFLOWS]\nJ2 FLOW Brook FLOW 1 2 7 P\n",
        "[INFLOWS]\nJ2 FLOW Brook FLOW 1 2 7 P\n[DWF]\nJ2 FLOW 3\n",
        '[INFLOWS]\nJ2 FLOW "" FLOW 1 1 7 P\n[DWF]\nJ2 FLOW 3 "" "P"\n',
    ],
)
def test_a_base_flow_comes_on_top_of_any_inflow(small, tmp_path, plain_run, more):
    more += "[TIMESERIES]\nBrook 0 5 1 9\n[PATTERNS]\nP HOURLY 2 3 4\n" + REPORT
    scale = Scale("base_flow", names=["j2"])
    gauges = [Gauge("in", node="J2"), Gauge("q", link="C2")]
    simulator = SwmmSimulator(small.model(more=more), [scale], gauges)
    with_it, without = simulator({"base_flow": 11}), simulator({})
    np.testing.assert_allclose(with_it["in"] - without["in"], 11, 1e-4)
    assert simulator.key({"base_flow": 0}) == small.simulator(more=more).key({})
    export = export_model(simulator, {"base_flow": 11}, tmp_path / "new.inp")
    np.testing.assert_array_equal(plain_run(tmp_path / "new.inp"), with_it["q"])
    assert (export.changes["after"] - export.changes["before"]).tolist() == [11]
    physical = physical_values(simulator, {"base_flow": 11})
    assert physical.loc["base_flow", ["unit", "before", "after"]].tolist() == ["l/s", 0, 11]


def test_a_node_without_room_for_a_base_flow_is_named(small):
    more = "[INFLOWS]\nJ2 FLOW Brook FLOW 1 2 7 P\n[DWF]\nJ2 FLOW 3 P\n"
    with pytest.raises(InputError, match="no room for a base flow at the node J2"):
        small.simulator(more=more, scales=[Scale("base_flow", names=["J2"])])


def test_a_datum_moves_one_gauge_and_costs_no_run(small, store, tmp_path):
    def simulator(name):
        gauges = [Gauge(n, node="J2", quantity="depth") for n in (name, "spare")]
        model = small.model(more="[REPORT]\nNODES ALL\n")
        return SwmmSimulator(model, [Scale("datum", names=[name])], gauges)

    batch = run_batch(simulator("level"), pd.DataFrame({"datum": [0, -0.25, 0.5]}), store)
    assert batch.new == 1 and simulator("level").fingerprint == simulator("other").fingerprint
    offsets = batch.matrix("level") - batch.matrix("spare")
    np.testing.assert_allclose(offsets, np.outer([0, -0.25, 0.5], np.ones(36)))
    export = export_model(simulator("level"), {"datum": -0.25}, tmp_path / "new.inp")
    assert (tmp_path / "new.inp").read_bytes() == (small.folder / "net.inp").read_bytes()
    assert "Add -0.25 m" in export.edits[0]
    assert physical_values(simulator("level"), {"datum": -0.25})["after"]["datum"] == -0.25
    with pytest.raises(InputError, match="no depth gauge 'q'"):
        small.simulator(scales=[Scale("datum", names=["q"])])


@pytest.mark.parametrize("layout", [RTK, OLD_RTK])
def test_each_triangle_apart_in_both_layouts(check, layout):
    values = {
        Scale("r", "rdii_share", triangle="short"): 2,
        Scale("t", "rdii_time_to_peak", triangle="Medium", absolute=True): 1.5,
        Scale("k", section="HYDROGRAPHS", field=5, where={2: "long"}): 0.5,
    }
    check(
        values,
        {"0.1 0.5 2": "0.2 0.5 2", "0.2 1 3": "0.2 1.5 3", "0.05 2 4": "0.05 2 2"},
        more=layout,
    )


def test_the_share_of_an_old_hydrograph_is_its_three_shares(fault):
    model = fault("old_rtk")
    share = Scale("rdii_share", section="HYDROGRAPHS", field=3)
    simulator = SwmmSimulator(model, [share], [Gauge("q", link="C2")])
    assert simulator({"rdii_share": 1.5})["q"].max() == pytest.approx(305.1, abs=0.05)
    by_position = Scale("r", section="HYDROGRAPHS", field=[2, 5, 8])
    assert scales.current_values(model, by_position).tolist() == [0.1, 0.1, 0.05]


def test_nothing_is_offered_that_the_engine_ignores(small):
    ignored = {"ROUTING_STEP": "IGNORE_RDII YES\nROUTING_STEP"}
    assert scales.acts(small.model(more=RTK), Scale("rdii_share"))
    assert not scales.acts(small.model(ignored, RTK), Scale("rdii_share"))
    simulator = small.simulator(ignored, RTK, scales=[Scale("rdii_share")])
    assert "IGNORE_RDII YES" in simulator.notices[0].message
    assert simulator({"rdii_share": 2})["q"].equals(simulator({})["q"])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([{"scales": "rain", "absolute": True}], "can only be multiplied"),
        ([{"scales": "width", "absolute": "yes"}], "true or false"),
        ([{"scales": "base_flow"}], "where it is added"),
        ([{"scales": "width", "names": [1]}], "list of texts"),
        ([{"scales": "width", "names": ["Rof"]}], "no subcatchment 'Rof'. Did you mean 'Roof'"),
        ([{"scales": "width", "triangle": "short"}], "only RDII's R, T and K"),
        ([{"scales": "rdii_share", "triangle": "shrot"}], "Did you mean 'short'"),
        ([{"scales": "rain", "drains_to": "q"}], "Select them by names"),
        ([{"scales": "width", "absolute": True}] * 2, "would both set the same number"),
    ],
)
def test_bad_scales(small, arguments, message):
    with pytest.raises(InputError, match=message):
        small.simulator(scales=[Scale(f"p{i}", **one) for i, one in enumerate(arguments)])


def test_only_some_values_may_be_negative(small):
    invert = Scale("invert", section="OUTFALLS", field=1, absolute=True)
    simulator = small.simulator(scales=[invert, Scale("width", absolute=True)])
    assert simulator({"invert": -1})["q"].max() > 100
    with pytest.raises(RunError, match="the value 'width' is -1"):
        simulator({"width": -1})
