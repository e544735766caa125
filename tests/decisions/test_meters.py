"""The forecast of what a meter would teach, where the posterior is known in closed form."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from uqlib.decisions import meters
from uqlib.decisions.cases import run_cases
from uqlib.runs.runner import run_batches
from uqlib.runs.store import RunStore
from uqlib.swmm.model import Model
from uqlib.swmm.options import AS_IS, Criterion
from uqlib.swmm.scales import Scale
from uqlib.swmm.simulator import Gauge, SwmmSimulator

pytestmark = pytest.mark.slow

DRAWS = 32
SPREAD, ERROR = 0.1, 0.01  # of each prior, and of a meter's reading, as shares
HEAD = """[OPTIONS]
FLOW_UNITS LPS
END_TIME 2:00
REPORT_STEP 0:10
WET_STEP 0:01
ROUTING_STEP 30
FLOW_ROUTING KINWAVE
[RAINGAGES]
G INTENSITY 1:00 1 TIMESERIES Rain
[TIMESERIES]
Rain 0:00 10
[OUTFALLS]
Out 0 FREE
"""
BELOW = {"A": "AB", "B": "AB", "AB": "End", "C": "End", "End": "Out"}
SHARES = {"A": [1, 0, 0], "B": [0, 1, 0], "C": [0, 0, 1], "AB": [1 / 2, 1 / 2, 0]}
TODAY = np.full(3, 1 / 3)


def simulator():
    """Three equal branches, whose flows are in proportion to their parameters."""
    text = HEAD
    for node, below in BELOW.items():
        text += f"[JUNCTIONS]\n{node} {10 - 3 * len(node)} 2\n"
        text += f"[CONDUITS]\nP{node} {node} {below} 100 0.013 0 0\n"
        text += f"[XSECTIONS]\nP{node} CIRCULAR 1 0 0 0\n"
    for node in "ABC":
        text += f"[SUBCATCHMENTS]\nS{node} G {node} 1 50 500 2 0\n"
        text += f"[SUBAREAS]\nS{node} 0.01 0.2 0 50 100 OUTLET\n"
        text += f"[INFILTRATION]\nS{node} 90 90 4 7 0\n"
    scales = [Scale(node, "imperviousness", names=[f"S{node}"]) for node in "ABC"]
    model = Model.from_text(text, "net.inp")
    return SwmmSimulator(model, [*scales, Scale("rain")], [Gauge("end", link="PEnd")])


def posterior(*shares):
    seen = np.array(shares) * SPREAD / ERROR
    return np.linalg.inv(np.eye(3) + seen.T @ seen)


def ranked(folder, rain_spread, draws=DRAWS, settling=1.0):
    rng = np.random.default_rng(0)
    many = 1 + SPREAD * rng.multivariate_normal(np.zeros(3), posterior(TODAY), 4000)
    many = pd.DataFrame(many, columns=list("ABC"))
    points = many[:draws].assign(rain=rng.lognormal(0, rain_spread, draws))
    networks = {AS_IS: simulator().with_statistics()}
    store = RunStore(folder)
    cases = run_cases(
        "storm", networks, points, lambda r: run_batches(r, store, workers=1), ["end"]
    )
    criteria = [Criterion("branch A", "max_peak_flow", 10, ("PA",))]
    priors = dict.fromkeys("ABC", stats.norm(1, SPREAD))
    scores = (meters.normal_scores(one, priors) for one in (many, points))
    factors = np.array([points["rain"], points["rain"] ** settling])
    return meters.ranked({"storm": cases}, criteria, *scores, {"storm": factors}, ["end"])


def test_the_forecasts_are_those_of_a_linear_model(tmp_path):
    table, answers = ranked(tmp_path, 0.0)
    before = posterior(TODAY)[0, 0]
    for node, shares in (SHARES | {"": TODAY}).items():
        narrowing = 1 - np.sqrt(posterior(TODAY, shares)[0, 0] / before)
        assert table.set_index("node").loc[node, "narrowing"] == pytest.approx(narrowing, abs=0.03)
    assert answers["helps"].item() and "meter at A, and" in answers["sentence"].item()


def test_nothing_helps_where_the_doubt_lies_in_the_rain(tmp_path):
    _, answers = ranked(tmp_path, 0.3)
    assert answers["parameter_share"].item() == pytest.approx(0.07, abs=0.04)
    assert not answers["helps"].item() and "lies in the rain" in answers["sentence"].item()


def test_a_longer_survey_helps_where_it_would_show_storms_to_differ_less(tmp_path):
    table, answers = ranked(tmp_path, 0.2, draws=128, settling=0.5)
    of_parameters = SPREAD**2 * posterior(TODAY)[0, 0]
    before, after = (of_parameters + stats.lognorm(spread).var() for spread in (0.2, 0.1))
    assert table["action"][0] == "longer survey" and answers["helps"].item()
    assert table["narrowing"][0] == pytest.approx(1 - np.sqrt(after / before), abs=0.05)


def test_too_few_draws_rank_nothing(tmp_path):
    table, answers = ranked(tmp_path, 0.0, draws=6)
    assert table.empty and "22 draws" in answers["sentence"].item()
