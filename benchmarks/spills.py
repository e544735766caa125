"""Spill counts: whether their intervals hold, a real overflow, and what years of rain cost.

The synthetic truth has what the model lacks: land of three kinds, a slow leak into the sewer,
seasons, a tank that widens, and rain that differs from the gauge's in each storm and place. Where
only the inflow is fitted, a second truth has a blocked throttle, which only a monitor can show.
"""

import json
import shutil
from functools import partial
from itertools import product
from types import SimpleNamespace

import numpy as np
import pandas as pd
from commands import watched
from common import DATA, WORK, Row, timed, uqlib_command
from scipy import stats
from swmm.toolkit import solver

import uqlib
from uqlib.commands.cli import main
from uqlib.decisions import corrections
from uqlib.decisions.cases import run_cases
from uqlib.decisions.spills import beside_measured, by_year
from uqlib.inference.left_out import LeftOutStorms
from uqlib.measurements.monitors import spells_above
from uqlib.study import calibrating, design
from uqlib.study.definition.options import simulators_of
from uqlib.study.definition.overflows import watched_periods
from uqlib.study.settings import SETTINGS, resolve
from uqlib.study.stage import Stage
from uqlib.swmm.model import Model
from uqlib.swmm.options import AS_IS
from uqlib.swmm.overflows import WATCHED, Overflow
from uqlib.swmm.simulator import Gauge, SwmmSimulator

CATCHMENTS = 16
TRUTHS = 8  # of each: under the same gauge, other rain may have fallen
DRAWS = 64
QUANTITIES = ("spills", "hours", "volume")
HEAD = """[OPTIONS]
FLOW_UNITS LPS
FLOW_ROUTING KINWAVE
START_DATE 09/01/2000
END_DATE 01/01/{last}
REPORT_STEP 00:15:00
WET_STEP 00:15:00
DRY_STEP 01:00:00
ROUTING_STEP 900
[JUNCTIONS]
J1 20 3
[OUTFALLS]
WWTP 14 FREE
CREEK 15 FREE
[CONDUITS]
M1 J1 TANK 200 0.013 0 2.5
[WEIRS]
SPILL TANK CREEK TRANSVERSE 2 1.84
[XSECTIONS]
M1 CIRCULAR 2 0 0 0
SPILL RECT_OPEN 2 0.5 0 0
[OUTLETS]
THROTTLE TANK WWTP 0 FUNCTIONAL/DEPTH 30 0.5
[DWF]
J1 FLOW 12
"""
MODEL = """[EVAPORATION]
CONSTANT 1.5
[RAINGAGES]
G VOLUME 0:15 1 FILE rain.dat G MM
[SUBCATCHMENTS]
S G J1 45 40 600 1 0
[SUBAREAS]
S 0.015 0.25 1.5 5 25 OUTLET
[INFILTRATION]
S 60 15 4 7 0
[STORAGE]
TANK 16 4 0 FUNCTIONAL 0 0 {area}
"""
PREDICTION = """
[[events]]
name = "years"
use = "prediction"
start = {first}-01-01
end = {last}-01-01
"""
MONITOR = 'measured = { file = "monitor.csv", period = [2000-09-01, 2001-01-01] }\n'
SEARCH = """
[[options]]
name = "tank"
edits = [{ node = "TANK", volume = { smallest = [1600, 40000] } }]
[[criteria]]
name = "few spills"
max_spills_per_year = 10
"""


def storms(rng, last):
    """Depths in quarter hours, about 750 mm a year, and the number of the storm of each."""
    times = pd.date_range("2000-09-01", f"{last}-01-01", freq="15min", inclusive="left")
    depths, numbers = np.zeros(len(times)), np.zeros(len(times), int)
    first = 0
    while (first := first + 32 + int(rng.exponential(230))) < len(times) - 300:
        steps = 2 + min(int(rng.exponential(20)), 200)
        shape = rng.gamma(1.0, 1.0, steps)
        depths[first : first + steps] = rng.gamma(0.9, 7) * shape / shape.sum()
        numbers[first:] += 1
        first += steps
    return pd.Series(depths, times), numbers


def rain_lines(station, depths):
    depths = depths[depths >= 0.005]
    return "".join(f"{station} {time:%Y %m %d %H %M} {one:.2f}\n" for time, one in depths.items())


def true_land(rng):
    lines = ["[EVAPORATION]\nMONTHLY 0.3 0.5 1 1.8 2.7 3.2 3.3 2.7 1.8 1 0.5 0.3"]
    for k, (paved, width) in enumerate([(70, 400), (35, 100), (15, 30)]):
        paved, width = paved * rng.uniform(0.6, 1.3), width * rng.lognormal(0, 0.4)
        lines += [
            f"[RAINGAGES]\nG{k} VOLUME 0:15 1 FILE true.dat G{k} MM",
            f"[SUBCATCHMENTS]\nS{k} G{k} J1 15 {paved} {width} 1 0",
            f"[SUBAREAS]\nS{k} 0.015 0.25 {rng.uniform(0.5, 3)} 4 25 OUTLET",
            f"[INFILTRATION]\nS{k} 40 {rng.uniform(2, 12)} 4 7 0",
        ]
    leak = f"{rng.uniform(0, 0.06)} {rng.uniform(4, 12)} 3"
    return "\n".join([*lines, f"[HYDROGRAPHS]\nU G0\nU ALL LONG {leak}\n[RDII]\nJ1 U 45\n"])


def write_catchment(folder, seed, last):
    """The model, and four months at a meter or a level. Returns a function that gives a truth."""
    rng = np.random.default_rng(seed)
    folder.mkdir(parents=True)
    depths, storm = storms(rng, last)
    spread = rng.uniform(0.1, 0.3)
    head, area = HEAD.format(last=last), round(rng.uniform(300, 900))
    tank = f"[STORAGE]\nTANK 16 4 0 FUNCTIONAL {0.1 * area} 1 {0.9 * area}\n"
    files = {
        "rain.dat": rain_lines("G", depths),
        "model.inp": head + MODEL.format(area=area),
        "true.inp": head + tank + true_land(rng),
    }
    files["blocked.inp"] = files["true.inp"].replace("DEPTH 30", "DEPTH 18")
    for name, text in files.items():
        (folder / name).write_text(text, encoding="ascii")
    is_level = seed % 2
    gauge = Gauge("y", node="TANK", quantity="depth") if is_level else Gauge("y", link="M1")

    def truth(is_blocked):
        shared = rng.normal(0, spread, storm.max() + 1)
        factors = np.exp(shared + rng.normal(0, 0.1, (3, len(shared))))
        fallen = (rain_lines(f"G{k}", depths * one[storm]) for k, one in enumerate(factors))
        (folder / "true.dat").write_text("".join(fallen), encoding="ascii")
        model = Model.read(folder / ("blocked.inp" if is_blocked else "true.inp"))
        return SwmmSimulator(model, [], [gauge, Gauge("spill", link="SPILL")])

    survey = truth(not is_level).changed(end=pd.Timestamp("2001-01-01").to_pydatetime())({})
    read = survey["y"] * rng.lognormal(0, 0.02 if is_level else 0.05, len(survey["y"]))
    read.rename("TANK (m)" if is_level else "M1 (l/s)").round(3).to_csv(folder / "measured.csv")
    pd.DataFrame(spells_above(survey["spill"], 0.03)).to_csv(folder / "monitor.csv")
    kind = ("--depth", "--node", "TANK") if is_level else ("--flow", "--link", "M1")
    init(folder, kind[0], folder / "measured.csv", *kind[1:], "--readings", "snapshots")
    creek = [Overflow("CREEK", "SPILL")]
    return lambda is_blocked: truth(is_blocked).for_prediction(None, creek).run({}).statistics


def init(folder, *arguments):
    main(["init", *map(str, (folder / "model.inp", *arguments, "--out", folder / "init.toml"))])


def with_more(folder, more):
    """The study that `init` wrote, with more entries."""
    study = folder / "study.toml"
    study.write_text((folder / "init.toml").read_text("utf-8") + more, encoding="utf-8")
    return study


def calibrated(path, **settings):
    """The runner and the fit, by the steps of notebooks 01 and 06 that the posterior needs."""
    settings |= {"study": path, "out": path.with_name("out")}
    stage = Stage("01_data", settings)
    study, run, warn = stage.study, stage.run, lambda notice: None
    chosen = SimpleNamespace(
        **resolve({name: settings.get(name) for name in SETTINGS}, study.settings, {})
    )
    series, _ = design.run_design(study, chosen, run.events, warn)
    calibration = calibrating.start(study, series, {}, chosen, warn)
    spread, delay = stats.lognorm(0.6, scale=0.15), stats.laplace(0, 0.15)
    errors = {}
    for gauge, p in calibration.storm_priors().items():
        options = {"power": chosen.power, "offset": p.offset, "floor": p.floor, "block": p.block}
        errors[gauge] = uqlib.StormErrors(p.sigma, spread, memory=0.95, delay=delay, **options)
    survey = calibrating.method(study, calibration.under(errors), run, warn)
    survey.refine(chosen.refine_runs, warn)
    draws = uqlib.sample_metropolis(survey.posterior(), chains=8, iterations=4000, seed=0)
    return run, LeftOutStorms(survey).fit(draws, pd.DataFrame())


def predicted(run, fit):
    """The cases of notebook 08, without and with the monitor's correction."""
    study = run.study
    points = calibrating.event_points(study, fit, "years", DRAWS)

    def cases(event, networks):
        return run_cases(event, networks, study.arguments(event, points), run.requests)

    plain = cases("years", simulators_of(study, study.events["years"]))
    fitted = [cases(name, {AS_IS: one})[AS_IS] for name, one in watched_periods(study).items()]
    corrected = corrections.learn(fitted, {"years": plain}, seed=0)
    return {"years": plain}, {"years": {name: corrected(one) for name, one in plain.items()}}


def years_of(seed):
    """For each true year of a catchment and each quantity: the truth, and the 90% interval."""
    folder = WORK / "spills" / f"catchment {seed}"
    truth = write_catchment(folder, seed, 2002)
    truths = [truth(is_blocked=False) for _ in range(TRUTHS)]
    study = with_more(folder, PREDICTION.format(first=2001, last=2002))
    if seed % 2:  # the level is its monitor
        _, corrected = predicted(*calibrated(study, quick=True))
        trials = {"sound": (corrected, truths)}
    else:
        link = 'link = "SPILL"\n'
        study.write_text(study.read_text("utf-8").replace(link, link + MONITOR), encoding="utf-8")
        plain, corrected = predicted(*calibrated(study, quick=True))
        blocked = [truth(is_blocked=True) for _ in range(TRUTHS)]
        trials = {"sound": (plain, truths), "blocked": (plain, blocked)}
        trials["monitored"] = (corrected, blocked)
    for trial, (cases, years) in trials.items():
        (row,) = by_year(cases).to_dict("records")
        for true, name in product(years, QUANTITIES):
            yield {
                "seed": seed,
                "trial": trial,
                "quantity": name,
                "true": true["overflow", f"{name} in 2001"].values[0],
                **{level: row[f"{name}_{level}"] for level in ("q05", "q50", "q95")},
            }


def coverage(years):
    years = years.eval("holds = q05 <= true <= q95").eval("width = q95 / q05")
    years["error"] = abs(years["q50"] / years["true"] - 1)

    def summed_up(trial, name):
        rows = years[(years["trial"] == trial) & (years["quantity"] == name)]
        shares = rows.groupby("seed")["holds"].mean()
        return (
            f"{shares.mean():.0%} ± {100 * shares.sem():.0f} within; ends a factor of"
            f" {rows['width'].median():.1f} apart; off by {rows['error'].mean():.0%}"
        )

    for name in QUANTITIES:
        yield Row(f"Yearly {name} in {CATCHMENTS} synthetic catchments", summed_up("sound", name))
    for name in WATCHED:
        yield Row(
            f"Yearly {name} in {CATCHMENTS // 2} with a blocked throttle and a monitor",
            summed_up("monitored", name),
            f"uncorrected: {summed_up('blocked', name)}",
        )


def lion():
    case, folder = DATA / "cases" / "brussels_lion", WORK / "spills" / "lion"
    shutil.copytree(case, folder, copy_function=shutil.copyfile)
    folder.chmod(0o755)
    levels = pd.read_csv(case / "depth.csv", index_col=0)
    levels[levels.index < "2023"].to_csv(folder / "2022.csv")
    init(folder, "--depth", folder / "2022.csv", "--node", "LION")
    text = (folder / "init.toml").read_text("utf-8")
    head, _, overflows = text.partition("[[overflows]]")
    text = f"{head}[[overflows]]{overflows.replace('2022.csv', 'depth.csv', 1)}"
    (folder / "init.toml").write_text(text, encoding="utf-8")
    study = with_more(folder, PREDICTION.format(first=2023, last=2024))
    plain, corrected = (beside_measured(one).iloc[0] for one in predicted(*calibrated(study)))
    for name in WATCHED:
        interval = f"{{{name}_q50:.0f}} ({{{name}_q05:.0f}} to {{{name}_q95:.0f}})".format_map
        yield Row(
            f"The Lion overflow in Brussels, fitted on 2022: {name} in 2023",
            interval(corrected),
            f"measured: {plain[f'measured_{name}']:.0f}; uncorrected: {interval(plain)}",
        )


def run_engine(model, saves):
    """In one stride, and without the progress that it prints as a program."""
    solver.swmm_open(*(str(model.with_suffix(ending)) for ending in (".inp", ".rpt", ".out")))
    solver.swmm_start(saves)
    while solver.swmm_stride(2**31 - 1):
        pass
    solver.swmm_end()
    solver.swmm_close()


def cost():
    folder = WORK / "spills" / "ten years"
    write_catchment(folder, 0, 2011)
    command = uqlib_command("run", with_more(folder, ""), "--quick", "--out", folder / "out")[1:]
    command += ["-p", "draws", DRAWS, "-p", "workers", 1]
    watched(*command)
    for period, years in (("One year", 1), ("Ten years", 10)):
        with_more(folder, PREDICTION.format(first=2001, last=2001 + years) + SEARCH)
        ours = watched(*command)
        summary = json.loads((folder / "out" / "summary.json").read_text("utf-8"))
        runs = summary["engine_runs"]["new"]
        work = f"{period} of a tank, {DRAWS} draws and a search for its size: {runs} runs"
        yield Row(work, f"{ours.cpu:.0f} CPU s, {ours.gigabytes:.2f} GB")
    for saves, how in ((1, "saves its results"), (0, "saves nothing")):
        alone = partial(run_engine, folder / "out" / "calibrated" / "years.inp", saves)
        engine = runs * np.median([timed(alone)[1] for _ in range(9)])
        work = f"Those ten years, beside an engine that {how}"
        yield Row(work, f"{ours.cpu / engine:.2f} times as long", f"{engine:.0f} CPU s")


def measure() -> list[Row]:
    shutil.rmtree(WORK / "spills", ignore_errors=True)
    years = pd.DataFrame(row for seed in range(CATCHMENTS) for row in years_of(seed))
    return [*coverage(years), *lion(), *cost()]
