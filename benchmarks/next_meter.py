"""Does a chosen size hold at fresh draws, and does a meter teach what was forecast?

All data are synthetic. Five branches drain to one meter, and two of them pass an overflow. The
truth has other widths than the model, and each storm's rain is misread.
"""

import shutil
from dataclasses import replace

import numpy as np
import pandas as pd
from common import WORK
from spills import calibrated

from uqlib.decisions import comparison, meters, sizes
from uqlib.decisions.cases import run_cases
from uqlib.study import calibrating
from uqlib.study.definition.options import simulator_of
from uqlib.swmm.model import Model
from uqlib.swmm.options import AS_IS
from uqlib.swmm.scales import Scale
from uqlib.swmm.simulator import Gauge, SwmmSimulator

SEEDS = range(8)
STORMS = 6
DRAWS, MANY = 64, 200
ACTIONS = ("The first meter", "The middle meter", "A survey twice as long")
START = pd.Timestamp("2024-05-01")
APART = pd.Timedelta(hours=6)
HECTARES = {"A": 5, "B": 3, "C": 4, "D": 3, "E": 5}
BELOW = {"A": "AB", "B": "AB", "AB": "Tank", "C": "CD", "D": "CD", "CD": "Join", "Join": "End"}
BELOW |= {"E": "End", "End": "Plant"}
LEVELS = dict.fromkeys(HECTARES, 10) | {"AB": 9, "CD": 8, "Join": 4, "End": 2}
HEAD = """[OPTIONS]
FLOW_UNITS LPS
FLOW_ROUTING KINWAVE
START_DATE 05/01/2024
END_DATE 05/04/2024
END_TIME 0:00
REPORT_STEP 0:10
WET_STEP 0:02
ROUTING_STEP 120
[EVAPORATION]
CONSTANT 4
[RAINGAGES]
G INTENSITY 0:20 1 TIMESERIES Rain
[OUTFALLS]
Plant 0 FREE
Creek 0 FREE
[STORAGE]
Tank 5 3 0 FUNCTIONAL 0 0 100 0 0
[OUTLETS]
Throttle Tank Join 0 FUNCTIONAL/DEPTH 120 0.5 NO
[WEIRS]
Spill Tank Creek TRANSVERSE 2 1.8 NO 0 0
"""
STUDY = """model = "net.inp"
synthetic = true

[[options]]
name = "tank"
edits = [{ node = "Tank", volume = { smallest = [200, 5000] } }]

[[criteria]]
name = "little spill"
max_spill_volume = 50
at = "Creek"

[[events]]
name = "design"
use = "prediction"
rain = { file = "design.csv", unit = "mm/h" }
start = 2024-05-01T00:00:00

[parameters]
width = { range = [0.4, 2.5], log = true }
"""


def network(rain, widths):
    text = HEAD
    for node, below in BELOW.items():
        text += f"[JUNCTIONS]\n{node} {LEVELS[node]} 3\n"
        text += f"[CONDUITS]\nP{node} {node} {below} 150 0.013 0 0\n"
    text += "[XSECTIONS]\nSpill RECT_OPEN 1 0.5 0 0\n"
    text += "".join(f"P{node} CIRCULAR 1 0 0 0\n" for node in BELOW)
    for (node, area), width in zip(HECTARES.items(), widths, strict=True):
        text += f"[SUBCATCHMENTS]\nS{node} G {node} {area} 45 {40 * area * width:.0f} 1 0\n"
        text += f"[SUBAREAS]\nS{node} 0.015 0.2 0.5 5 25 OUTLET\n"
        text += f"[INFILTRATION]\nS{node} 90 60 4 7 0\n"
    lines = (f"Rain {time:%m/%d/%Y %H:%M} {value:.2f}\n" for time, value in rain.items())
    return f"{text}[TIMESERIES]\n{''.join(lines)}"


def survey(seed, folder):
    """Write the model, and what a meter at each node would have read in twice the storms."""
    rng = np.random.default_rng(seed)
    starts = START + pd.Timedelta(hours=1) + APART * np.arange(2 * STORMS)
    times = [start + pd.Timedelta(minutes=20 * step) for start in starts for step in range(4)]
    rain = pd.Series(rng.gamma(2, 3, len(times)), times)
    fallen = rain * np.repeat(rng.lognormal(0, 0.05, len(starts)), 4)
    scales = [Scale(node, "imperviousness", names=[f"S{node}"]) for node in HECTARES]
    gauges = [Gauge(node, node=node) for node in (*BELOW, "Tank")]
    truth = Model.from_text(network(fallen, rng.lognormal(0, 0.3, len(HECTARES))), "truth.inp")
    flows = SwmmSimulator(truth, scales, gauges)({k: rng.lognormal(0, 0.2) for k in HECTARES})
    folder.mkdir(parents=True)
    for gauge in gauges:
        flow = flows[gauge.name] * rng.lognormal(0, 0.1, len(flows[gauge.name]))
        flow.rename("l/s").to_csv(folder / f"{gauge.name}.csv")
    (folder / "net.inp").write_text(network(rain, np.ones(len(HECTARES))), encoding="ascii")
    (folder / "design.csv").write_text("time,rain\n0:00,10\n0:30,35\n1:00,15\n", encoding="ascii")


def surveyed(folder, gauges, storms):
    """The runner and the fit of a study with these meters and so many storms."""
    text = STUDY
    for node in HECTARES:
        text += f'{node} = {{ scales = "imperviousness", names = ["S{node}"], range = [0.6, 1.6],'
        text += " log = true }\n"
    for node in gauges:
        text += f'[[gauges]]\nname = "{node}"\nnode = "{node}"\n'
        text += f'measured = {{ file = "{node}.csv", unit = "l/s" }}\n'
    text += f'[[events]]\nname = "survey"\nend = {(START + storms * APART).isoformat()}\n'
    for storm in range(storms):
        ends = (START + APART * (storm + part) + pd.Timedelta("10min") for part in (0, 0.9))
        text += f"storms.{storm + 1} = [{', '.join(end.isoformat() for end in ends)}]\n"
    (folder / "study.toml").write_text(text, encoding="ascii")
    return calibrated(folder / "study.toml", quick=True)


def run_at(run, points, size=None):
    """The design storm's case: as it is, or with a tank of that size."""
    study, event = run.study, run.study.events["design"]
    tank = replace(study.options["tank"], size=size)
    network = simulator_of(study, event, tank) if size else event.to_run()
    values = study.arguments("design", points)
    return run_cases("design", {AS_IS: network}, values, run.requests, ["End"])[AS_IS]


def spread(run, points):
    """The standard deviation of the spill, which is known better than its quantiles."""
    case = run_at(run, points)
    assert case.batch.ok.all(), "a failed run would count as the worst"
    return comparison.measured(case, *run.study.criteria).std()


def at_fresh_draws(run, points, fresh):
    """The share of them at which the tank that was sized at `points` is enough."""
    study, option = run.study, run.study.options["tank"]
    met = sizes.judge(
        option,
        study.criteria,
        {"design": study.arguments("design", points)},
        lambda event, sized: simulator_of(study, study.events[event], sized),
        run.requests,
    )
    size, _ = sizes.find(option.search, met, DRAWS)
    return comparison.is_met(run_at(run, fresh, size), *study.criteria).mean()


def forecasts(run, fit, points):
    """By node, the best first; "" stands for the longer survey."""
    priors = fit.calibration.priors
    scores = [meters.normal_scores(one, priors) for one in (fit.points(2000, {}), points)]
    factors = {"design": calibrating.rain_factors(run.study, fit, "design", points)}
    cases = {"design": {AS_IS: run_at(run, points)}}
    table, _ = meters.ranked(cases, run.study.criteria, *scores, factors, ["End"])
    return table.set_index("node")["narrowing"]


def trial(seed):
    folder = WORK / "next_meter" / str(seed)
    shutil.rmtree(folder, ignore_errors=True)
    survey(seed, folder)
    run, fit = surveyed(folder, ["End"], STORMS)
    points, today = (calibrating.event_points(run.study, fit, "design", n) for n in (DRAWS, MANY))
    forecast, before = forecasts(run, fit, points), spread(run, today)
    found = {("size", "enough"): at_fresh_draws(run, points, today)}
    nodes, factor = forecast.drop("").index, run.study.factors["design"]
    for action, node in zip(ACTIONS, (nodes[0], nodes[len(nodes) // 2], ""), strict=True):
        more = (["End", node], STORMS) if node else (["End"], 2 * STORMS)
        again = calibrating.event_points(run.study, surveyed(folder, *more)[1], "design", MANY)
        held = (again * today.median() / again.median()).assign(**{factor: today[factor]})
        found[action, "Forecast"] = forecast[node]
        found[action, "Real, other things held"] = 1 - spread(run, held) / before
        found[action, "Real"] = 1 - spread(run, again) / before
    return found


def measure() -> list[dict[str, str]]:
    trials = pd.DataFrame(map(trial, SEEDS))
    trials.columns = pd.MultiIndex.from_tuples(trials.columns)

    def means(table):
        return {k: f"{table[k].mean():z.0%} ± {100 * table[k].sem():.0f}" for k in table}

    lead = trials[ACTIONS[0]] - trials[ACTIONS[1]]
    rows = {action: means(trials[action]) for action in ACTIONS}
    rows["The first meter's lead"] = means(lead)
    rows["Trials in which it leads"] = {k: f"{sum(lead[k] > 0)} of {len(lead)}" for k in lead}
    (enough,) = means(trials["size"]).values()
    sized = dict(zip(lead, (f"{0.9:.0%}", "", enough), strict=True))
    rows["Fresh draws at which the tank is enough"] = sized
    return [{"Figure": name} | row for name, row in rows.items()]
