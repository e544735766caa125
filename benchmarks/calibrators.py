"""uqlib beside an ensemble smoother and DDS: how well each predicts, for the engine runs spent.

    python benchmarks/run.py calibrators

docs/performance.md gives the method. Each finished trial is kept in its case's folder, under
``trials``. After a change to uqlib, remove those named own_trial: their runs stay in the store.
"""

import json
from functools import cache
from itertools import product

import dds
import next_storm
import numpy as np
import own_trial
import pandas as pd
import smoother
from catchment import CASES, Catchment
from common import ROOT, WORK

from uqlib.calibration import scores
from uqlib.plots import style

SEEDS = (0, 1, 2)
OWN_BUDGETS = {16: own_trial.Settings(refine_runs=16)}  # by the setting `runs`
PEER_BUDGETS = (32, 100)  # runs of each calibration storm
# Chosen from the tables that `calibrator_settings.py` prints, as docs/performance.md tells.
PEERS = {
    "toronto_tcs": {
        "Smoother": smoother.Settings(updates=4, power=0, error=1, storm_error=0.3),
        "DDS": dds.Settings("mean NSE", step=0.2, start="as given"),
    },
    "bogota_nivel_1": {
        "Smoother": smoother.Settings(updates=2, power=0, error=0.3, storm_error=0),
        "Smoother, set for NSE": smoother.Settings(updates=2, power=1, error=1, storm_error=0),
        "DDS": dds.Settings("mean NSE", step=0.1, start="as given"),
    },
}
TRIALS = {
    own_trial.Settings: own_trial.trial,
    smoother.Settings: smoother.trial,
    dds.Settings: dds.trial,
}
COLORS = {
    "uqlib": style.BLUE,
    "Smoother": style.RED,
    "Smoother, set for NSE": style.ORANGE,
    "DDS": style.GREEN,
}
LITRES = {"toronto_tcs": 1000, "bogota_nivel_1": 1}  # a second, in the model's unit of flow

catchment_of = cache(Catchment)


def result(case, budget, settings, seed):
    """A trial's runs of calibration storms and its validation scores."""
    name = " ".join(map(str, (type(settings).__module__, budget, *settings, seed)))
    path = WORK / case / "trials" / f"{name}.json"
    if not path.is_file():
        catchment = catchment_of(case)
        catchment.spent = 0
        found = TRIALS[type(settings)](catchment, budget, settings, seed)
        path.parent.mkdir(exist_ok=True)
        path.write_text(json.dumps({"runs": catchment.spent} | found), encoding="utf-8")
    return json.loads(path.read_text(encoding="utf-8"))


def at_defaults(case, seed):
    """The same of the whole study that `next_storm` runs."""
    out = next_storm.results(case, seed=seed)
    storms = next_storm.storms(out)
    summary = json.loads((out / "summary.json").read_text(encoding="utf-8"))
    all_runs = summary["engine_runs"]["new"] + summary["engine_runs"]["reused"]
    validation_runs = len(storms) * (summary["settings"]["draws"] + 2)  # as given, and calibrated
    return {
        "tool": "uqlib",
        "budget": summary["settings"]["runs"],
        "runs": all_runs - validation_runs,
        "nse": storms["nse"].median(),
        "crps": storms["crps"].mean(),
        "wet": next_storm.share(storms, "wet"),
    }


def results(case):
    """A row for each tool, budget and seed."""
    rows = []
    for (budget, settings), seed in product(OWN_BUDGETS.items(), SEEDS):
        rows.append({"tool": "uqlib", "budget": budget} | result(case, budget, settings, seed))
    rows += [at_defaults(case, seed) for seed in SEEDS]
    for (tool, settings), budget, seed in product(PEERS[case].items(), PEER_BUDGETS, SEEDS):
        rows.append({"tool": tool, "budget": budget} | result(case, budget, settings, seed))
    trials = pd.DataFrame(rows)
    trials["crps"] *= LITRES[case]
    trials["wet"] *= 100
    return trials


def nse_as_given(case):
    return np.median([scores.nse(s.observed, s.as_given) for s in catchment_of(case).unseen])


def draw(trials_by_case):
    """A row of panels for each case. Dots are seeds, and lines join their means."""
    labels = {"nse": "validation NSE", "crps": "CRPS [l/s]", "wet": "wet steps in the band [%]"}
    style.use_style()
    axes = style.panels(None, len(CASES) * len(labels), len(labels), height=2.4, sharex="row")
    for (case, trials), row in zip(trials_by_case.items(), axes.reshape(-1, 3), strict=True):
        for ax, (score, label) in zip(row, labels.items(), strict=True):
            for tool, own in trials.dropna(subset=score).groupby("tool", sort=False):
                means = own.groupby("budget")[["runs", score]].mean()
                ax.plot(means["runs"], means[score], color=COLORS[tool], label=tool)
                ax.plot(own["runs"], own[score], "o", color=COLORS[tool], ms=3.5, alpha=0.7)
            ax.set(xlabel="engine runs of calibration storms", ylabel=label)
            style.factor_axis(ax)
        row[0].set_title(CASES[case])
        row[0].axhline(nse_as_given(case), color=style.GREY, ls=":", label="model as given")
        row[1].set_ylim(0, 1.1 * trials["crps"].max())
        row[2].axhline(90, color=style.GREY, ls="--", label="90%")
    style.finish(axes)
    axes[0].figure.savefig(ROOT / "docs" / "calibrators.png", dpi=150)


def cells(case, tool, trials):
    nse = trials["nse"]
    has_band = trials["crps"].notna().all()
    return {
        "Case": CASES[case],
        "Tool": tool,
        "Engine runs": f"{trials['runs'].mean():,.0f}",
        "NSE": f"{nse.mean():.2f}",
        "Its range": f"{nse.min():.2f} to {nse.max():.2f}",
        "CRPS [l/s]": f"{trials['crps'].mean():.0f}" if has_band else "",
        "Wet steps in the band": f"{trials['wet'].mean():.0f}%" if has_band else "",
    }


def measure():
    trials_by_case = {case: results(case) for case in CASES}
    draw(trials_by_case)
    rows = []
    for case, trials in trials_by_case.items():
        as_given = pd.DataFrame([{"runs": 0, "nse": nse_as_given(case), "crps": np.nan}])
        rows.append(cells(case, "The model as given", as_given) | {"Its range": ""})
        for (tool, _), seeds in trials.groupby(["tool", "budget"], sort=False):
            rows.append(cells(case, tool, seeds))
    return rows
