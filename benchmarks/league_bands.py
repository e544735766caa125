"""The bands in the league's later storms, and what the seed changes. `league.py` has the trials."""

import numpy as np
import pandas as pd
from league import OURS, RELEASE, SMOOTHER, trials

SHARES = {"Wet steps": "wet", "Peaks": "peak_in_band", "Volumes": "volume_in_band"}


def _of_trial(trial):
    bands = pd.DataFrame(trial.bands).dropna(subset=["coverage_90_wet", "peak_in_band"])
    return {
        "case": trial.case,
        "split": trial.split,
        "tool": trial.tool,
        "wet": np.average(bands["coverage_90_wet"], weights=bands["wet_steps"]),
        "peak_in_band": bands["peak_in_band"].mean(),
        "volume_in_band": bands["volume_in_band"].mean(),
        "crps": (bands["crps"] / bands["gauge"].map(trial.sds)).mean(),
    }


def _by_seed(trials):
    """Over the splits with several seeds, the most that the NSE and an interval's width differ."""
    groups = [seeds for _, seeds in trials.groupby(["case", "split"]) if len(seeds) > 1]
    if not groups:
        return ""
    text = f"NSE by {max(np.ptp(seeds['nse']) for seeds in groups):.2f}"
    if trials["widths"].notna().all():
        widths = [np.array(seeds["widths"].tolist()) for seeds in groups]
        apart = np.concatenate([one.max(axis=0) / one.min(axis=0) - 1 for one in widths])
        text += f", an interval's width by {apart.max():.0%}"
        text += f"; the median interval's by {np.median(apart):.0%}"
        text += f", and {np.mean(apart > 1 / 3):.0%} of them by over a third"
    return f"{text} (cases: {len({seeds['case'].iloc[0] for seeds in groups})})"


def measure():
    found = trials()
    found["sds"] = found.groupby(["case", "split"])["sds"].transform("first")  # alike for all tools
    scores = pd.DataFrame(map(_of_trial, found.dropna(subset="bands").itertuples()))
    splits = scores.groupby(["tool", "case", "split"]).mean()
    rows = []
    for tool in (tool for tool in (OURS, SMOOTHER, RELEASE) if tool in splits.index):
        own = splits.loc[tool].groupby("case").mean()
        paired = splits.loc[tool, "crps"] - splits.loc[OURS, "crps"]
        excess = paired.dropna().groupby("case").mean()
        row = {"Tool": tool, "Cases": str(len(own))}
        for title, name in SHARES.items():
            row[title] = f"{own[name].mean():.0%} ({own[name].min():.0%} to {own[name].max():.0%})"
        row["CRPS"] = f"{own['crps'].mean():.3f}"
        row["Above uqlib's by"] = (
            "" if tool == OURS else f"{excess.mean():+.3f} ± {excess.sem():.3f}"
        )
        row["Seeds differ at most in"] = _by_seed(found[found["tool"] == tool])
        rows.append(row)
    return rows
