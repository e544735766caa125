"""``init`` repairs what is only the model's fault, and never a pipe that is too small."""

import re
import tomllib

import numpy as np
import pytest

from uqlib.errors import InputError
from uqlib.study.builtin import load_study
from uqlib.swmm.export import export_model
from uqlib.swmm.model import Model
from uqlib.swmm.repairs import Repairs, repaired
from uqlib.swmm.simulator import Gauge, SwmmSimulator

pytestmark = pytest.mark.slow
GAUGES = [Gauge("q", node="Out")]
DESIGN = """
[[events]]
name = "design"
use = "prediction"
rain_factor = 1.5

[[options]]
name = "edited"
edits = [{ link = "C5", diameter = 1.3 }]

[[options]]
name = "drawn"
model = "net.inp"
"""


def sewer(seed, routing="KINWAVE", flat=None, narrow=None, pond=0, step=10):
    """Five pipes in a row, with land at the top. One may be `flat`, and one `narrow`."""
    rng = np.random.default_rng(seed)
    slopes = rng.uniform(0.003, 0.01, 5)
    drops = [0 if k == flat else 100 * slope for k, slope in enumerate(slopes, 1)]
    floors = 10 + np.cumsum(drops[::-1])[::-1]
    lines = [
        f"[OPTIONS]\nFLOW_UNITS LPS\nFLOW_ROUTING {routing}\nROUTING_STEP {step}\nVARIABLE_STEP 0",
        f"ALLOW_PONDING {'YES' if pond else 'NO'}\nREPORT_STEP 0:02:00\nWET_STEP 0:01:00",
        "START_DATE 06/01/2021\nEND_DATE 06/01/2021\nEND_TIME 4:00",
        "[RAINGAGES]\nG INTENSITY 0:15 1 TIMESERIES R\n[TIMESERIES]\nR 0:30 15 0:45 40 1:00 10",
        f"[SUBCATCHMENTS]\nS G J1 {rng.uniform(5, 7):.2f} 70 400 1 0",
        "[SUBAREAS]\nS 0.015 0.2 1 5 25 OUTLET\n[INFILTRATION]\nS 75 12 4 7 0",
        "[OUTFALLS]\nOut 10 FREE\n[JUNCTIONS]",
        *(f"J{k} {floor:.4f} 2 0 0 {pond}" for k, floor in enumerate(floors, 1)),
        "[CONDUITS]",
        *(f"C{k} J{k} {f'J{k + 1}' if k < 5 else 'Out'} 100 0.013 0 0" for k in range(1, 6)),
        "[XSECTIONS]",
        *(f"C{k} CIRCULAR {0.3 if k == narrow else 0.9} 0 0 0" for k in range(1, 6)),
    ]
    return "\n".join([*lines, ""])


@pytest.fixture
def init(cli, tmp_path):
    """From a model, and the real network that is measured, to the study's entries."""

    def run(model, real):
        flow = SwmmSimulator(Model.from_text(real, "real.inp"), [], GAUGES)({})["q"]
        flow.rename("flow (l/s)").to_csv("flow.csv")
        (tmp_path / "net.inp").write_text(model, encoding="ascii")
        code, said = cli("init", "net.inp", "--flow", "flow.csv", "--readings", "snapshots")
        assert code == 0, said
        entries = tomllib.loads((tmp_path / "study.toml").read_text(encoding="utf-8"))
        assert "continuity_limit" not in entries
        return entries.get("repairs", {}), said

    return run


def floods(simulator):
    nodes = simulator.with_statistics().run({}).statistics["node", "flood_volume"]
    return {name: volume for name, volume in zip(*nodes[:2], strict=True) if volume > 0}


def as_studied(event="event"):
    return load_study("study.toml").events[event].simulator


def as_drawn(text):
    return SwmmSimulator(Model.from_text(text, "m.inp"), [], GAUGES)


@pytest.mark.parametrize(("seed", "routing"), [(0, "KINWAVE"), (1, "DYNWAVE"), (2, "STEADY")])
def test_a_pipe_that_is_too_small_keeps_its_flooding(init, seed, routing):
    network = sewer(seed, routing, narrow=2 + seed % 3, step=2)
    repairs, said = init(network, network)
    assert repairs == {} and "flooding_seen" in said
    assert floods(as_studied()) == floods(as_drawn(network)) != {}


@pytest.mark.parametrize("seed", range(2))
def test_a_flat_conduit_gets_a_slope_and_a_small_one_beyond_it_floods_as_it_should(init, seed):
    real = sewer(seed, narrow=4)
    repairs, said = init(sewer(seed, flat=2, narrow=4), real)
    assert list(repairs) == ["min_slope"] and "drawn flat: C2" in said
    assert floods(as_studied()) == pytest.approx(floods(as_drawn(real)), rel=0.02)


def test_a_repair_reaches_options_and_exports_until_it_is_struck(init, tmp_path):
    init(sewer(0, flat=3), sewer(0))
    path = tmp_path / "study.toml"
    path.write_text(path.read_text(encoding="utf-8") + DESIGN, encoding="utf-8")
    study = load_study("study.toml")
    design = study.events["design"].simulator
    for option in study.options.values():
        assert float(option.network(design.model, None).model.option("MIN_SLOPE")) >= 0.3
    export = export_model(design, {}, tmp_path / "out.inp")
    assert floods(SwmmSimulator(Model.read(tmp_path / "out.inp"), [], GAUGES)) == {}
    assert any("Flat conduits" in sentence for sentence in export.edits)
    text = path.read_text(encoding="utf-8")
    path.write_text(text.replace("\nmin_slope", "\n# min_slope"), encoding="utf-8")
    assert list(floods(as_studied())) == ["J3"]


def test_an_unstable_model_gets_a_shorter_step(init):
    unstable, real = (
        sewer(1, "DYNWAVE", step=s).replace(" 100 0.013", " 30 0.013") for s in (60, 1)
    )
    assert as_drawn(unstable).run({}).rejection
    repairs, _ = init(unstable, real)
    assert list(repairs) == ["routing_step"]
    assert abs(as_studied().run({}).continuity["routing"]) < 2


def test_a_runoff_that_gains_water_gets_a_shorter_wet_step(init, plain_run, tmp_path):
    real = sewer(1).replace("0:30 15 0:45 40 1:00 10", "0:30 20")
    coarse = real.replace("WET_STEP 0:01:00", "WET_STEP 0:15:00")
    assert abs(as_drawn(coarse).run({}).continuity["runoff"]) > 5
    repairs, said = init(coarse, real)
    assert repairs == {"wet_step": 180} and "runoff's step is too long" in said
    assert abs(as_studied().run({}).continuity["runoff"]) < 2

    export_model(as_studied().changed(gauges=[Gauge("q", link="C5")]), {}, tmp_path / "out.inp")
    plain_run(tmp_path / "out.inp", "C5")
    report = (tmp_path / "plain.rpt").read_text("latin-1")
    assert re.search(r"Wet Time Step \.+ 00:03:00", report)


@pytest.mark.parametrize("routing", ["KINWAVE", "DYNWAVE"])
def test_water_ponds_if_it_is_measured_to_come_back_and_still_counts_as_flooding(init, routing):
    network = sewer(2, routing, narrow=3, step=2)
    repairs, _ = init(network, sewer(2, routing, narrow=3, step=2, pond=3000))
    assert list(repairs) == ["ponded_area"]
    assert as_studied().run({}).totals["flooding"] < 1
    before, after = (sum(floods(one).values()) for one in (as_drawn(network), as_studied()))
    assert after == pytest.approx(before, rel=0.05)


def test_a_pond_does_not_wake_the_areas_that_the_model_has_switched_off():
    network = sewer(2, narrow=3, step=2, pond=3000).replace("PONDING YES", "PONDING NO")
    model = repaired(Model.from_text(network, "m.inp"), Repairs(ponded_area={"J5": 100}))
    before, after = (one.run({}) for one in (as_drawn(network), SwmmSimulator(model, [], GAUGES)))
    assert after.totals["flooding"] == pytest.approx(before.totals["flooding"])
    assert before.totals["flooding"] > 100


@pytest.mark.parametrize(
    ("line", "said"),
    [
        ("min_slop = 1", "Did you mean 'min_slope'"),
        ("routing_step = 0", "above 0"),
        ("ponded_area = { J9 = 10 }", "no node 'J9'"),
        ("ponded_area = { Out = 10 }", "only a junction"),
    ],
)
def test_a_bad_repair_is_refused(project, line, said):
    with pytest.raises(InputError, match=said):
        load_study(project.study(more=f"\n[repairs]\n{line}\n"))
