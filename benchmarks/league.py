"""uqlib beside the model as given, Gauss-Newton and an ensemble smoother, in storms never seen.

    python benchmarks/league.py short|full|table [CASE ...]

"short" takes one split and one seed of the quicker cases, "full" takes everything, and "table"
measures nothing. Each rewrites the manual's tables from all trials so far. A finished trial is kept
in its case's folder. After a change to uqlib, remove those named uqlib: their runs stay stored.
"""

import json
import os
import shutil
import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path

import league_peers
import league_release
import numpy as np
import pandas as pd
from cases import CASES, folder_of, later_storms, study_file, with_later_storms
from common import WORK, uqlib_command
from run import rewrite
from swmm.toolkit import output, solver
from swmm.toolkit.shared_enum import LinkAttribute, NodeAttribute, Time

from uqlib.measurements.alignment import align
from uqlib.runs.store import RunStore
from uqlib.study.builtin import load_study
from uqlib.study.results import read_notes
from uqlib.swmm.export import export_model

SHORT = list(CASES)[:7]
KEPT_OUT = ("toronto_bca", "logan")  # of all choices of the method
GIVEN, OURS, NEWTON, SMOOTHER = TOOLS = ("As given", "uqlib", "Gauss-Newton", "Smoother")
RELEASE = "0.2.0"  # for its bands alone, in the splits of the short form
SEEDS = {GIVEN: [0], OURS: [0, 1, 2], NEWTON: [0], SMOOTHER: [0, 1, 2], RELEASE: [0]}
BAND_SCORES = ["gauge", "coverage_90_wet", "wet_steps", "peak_in_band", "volume_in_band", "crps"]


def plain_run(model: Path, gauge, routed):
    """One gauge's series from the engine alone. `routed` are the only periods to route, if any."""
    kind, place = ("LINKS", gauge.link) if gauge.link else ("NODES", gauge.node)
    more = ["", "[REPORT]", "SUBCATCHMENTS NONE", "NODES NONE", "LINKS NONE", f"{kind} {place}"]
    more += ["[EVENTS]", *(f"{a:%m/%d/%Y %H:%M} {b:%m/%d/%Y %H:%M}" for a, b in routed), ""]
    files = [model.with_name(f"plain.{suffix}") for suffix in ("inp", "rpt", "out")]
    files[0].write_bytes(model.read_bytes() + "\n".join(more).encode())
    solver.swmm_open(*map(str, files))
    solver.swmm_start(True)
    while solver.swmm_stride(10**6) > 0:
        pass
    solver.swmm_end()
    solver.swmm_close()

    handle = output.init()
    output.open(handle, str(files[2]))
    count, step = (output.get_times(handle, one) for one in (Time.NUM_PERIODS, Time.REPORT_STEP))
    start = pd.Timestamp("1899-12-30") + pd.Timedelta(days=output.get_start_date(handle))
    if gauge.link:
        values = output.get_link_series(handle, 0, LinkAttribute.FLOW_RATE, 0, count - 1)
    else:
        is_flow = gauge.quantity == "flow"
        quantity = NodeAttribute.TOTAL_INFLOW if is_flow else NodeAttribute.INVERT_DEPTH
        values = output.get_node_series(handle, 0, quantity, 0, count - 1)
    output.close(handle)
    for file in files:
        file.unlink()
    return pd.Series(
        values, start.round("s") + pd.to_timedelta(np.arange(1, count + 1) * step, "s")
    )


class Contest:
    """One split of one case. Each tool's method returns what its trial found."""

    def __init__(self, name, split):
        self.name, self.split = name, split
        self.case, self.folder = CASES[name], folder_of(name, split)
        self.path = with_later_storms(name, split)
        self.seen = study_file(name, split)
        self.storms = later_storms(name, split)
        self.study = load_study(str(self.path))
        self.later = next(e for e in self.study.events.values() if e.use == "validation")
        warm_up = tomllib.loads(self.path.read_text(encoding="utf-8"))["events"][-1].get("warm_up")
        self.routed = [(a - pd.Timedelta(warm_up), b) for a, b in self.storms] if warm_up else []

    def scored(self, model):
        """The NSE of all later storms together; over gauges, by the geometric mean of 1 - NSE."""
        losses, by_storm, sds = [], [], {}
        for gauge in self.later.simulator.gauges:
            run = plain_run(model, gauge, self.routed)
            observed = align(self.later.measured[gauge.name].readings, run.index)
            both = pd.DataFrame({"observed": observed, "error": run - observed}).dropna()
            storms = [both[first:last] for first, last in self.storms]
            losses.append(_loss(pd.concat(storms)))
            by_storm += [1 - _loss(one) for one in storms if one["observed"].nunique() > 1]
            sds[gauge.name] = pd.concat(storms)["observed"].std()
        nse = 1 - np.exp(np.mean(np.log(losses)))
        return {"nse": nse, "median_nse": np.median(by_storm), "sds": sds}

    def scored_at(self, values):
        """The same for a peer's values, or a later storm with a model of its own."""
        with tempfile.TemporaryDirectory() as scratch:
            export_model(self.later.simulator, dict(values), Path(scratch, "model.inp"))
            return self.scored(Path(scratch, "model.inp"))

    def as_given(self, seed):
        if self.case.later_model:  # which cannot run as saved, for want of its hot start
            return self.scored_at({})
        return self.scored(self.folder / "case" / self.case.model)

    def ours(self, seed):
        """The study runs alone first, for its cost. Then the later storms are added, for bands."""
        out = self.folder / "results"  # of all seeds in turn, which share their runs
        before = os.times()
        summary = self._run(self.seen, out, seed)
        seconds = sum(os.times()[2:4]) - sum(before[2:4])
        runs = summary["engine_runs"]
        posterior = read_notes(out / "06_bayes_discrepancy.nc")["tables"]["table"]
        found = {
            "runs": runs["new"] + runs["reused"],
            "seconds": seconds if runs["reused"] == 0 else np.nan,
            "megabytes": max(file.stat().st_size for file in out.glob("*.nc")) / 1e6,
            "widths": (posterior["q95"] - posterior["q05"]).tolist(),
        }
        if self.case.later_model:
            rows = [row for row in summary["calibrated"] if row["after"] != row["before"]]
            found |= self.scored_at({row["parameter"]: row["after"] for row in rows})
        else:
            found |= self.scored(out / "calibrated" / self.case.model)

        return found | _later_bands(self._run(self.path, out, seed)["scores"])

    def release(self, seed):
        return _later_bands(league_release.later_scores(self.name, self.split))

    def gauss_newton(self, seed):
        fitted = self._period("calibration")
        return self.scored_at(league_peers.gauss_newton(fitted)) | {"runs": fitted.spent}

    def smoother(self, seed):
        fitted = self._period("calibration")
        values, bands = league_peers.smoother(fitted, self._period("validation"), seed)
        return self.scored_at(values) | {"runs": fitted.spent, "bands": bands}

    def _run(self, study, out, seed):
        """Under one name, so that the second study finds the fit of the first."""
        path = shutil.copyfile(study, self.folder / "ours.toml")
        options = ("--out", out, "-p", "seed", seed)
        subprocess.run(uqlib_command("run", path, *options), check=True)
        return json.loads((out / "summary.json").read_text(encoding="utf-8"))

    def _period(self, use):
        return league_peers.Period(self.study, use, RunStore(self.folder / "peers' runs"))


def _later_bands(scores):
    later = [row for row in scores if row["use"] == "validation"]
    return {"bands": [{key: row[key] for key in BAND_SCORES} for row in later]}


def _loss(both):
    return np.mean(both["error"] ** 2) / both["observed"].var(ddof=0)


def play(name, split, seed, tools=TOOLS):
    """The trials of one split and seed that are not yet kept."""
    paths = {tool: folder_of(name, split) / f"{tool} {seed}.json" for tool in tools}
    if missing := [k for k, path in paths.items() if seed in SEEDS[k] and not path.is_file()]:
        contest = Contest(name, split)
        methods = {
            GIVEN: contest.as_given,
            OURS: contest.ours,
            NEWTON: contest.gauss_newton,
            SMOOTHER: contest.smoother,
            RELEASE: contest.release,
        }
        for tool in missing:
            found = methods[tool](seed)
            about = {"case": name, "split": split, "tool": tool, "seed": seed}
            paths[tool].write_text(json.dumps(about | found), encoding="utf-8")
            print(about, f"NSE {found.get('nse', np.nan):.3f}", flush=True)


def trials():
    """All that are kept, of the splits in which every tool has one."""
    found = pd.DataFrame(json.loads(path.read_bytes()) for path in WORK.glob("*/*/* ?.json"))
    return found[found.groupby(["case", "split"])["tool"].transform(set(TOOLS).issubset)]


def measure():
    found = trials()
    by_split = found.pivot_table("nse", ["case", "split"], "tool")[list(TOOLS)]
    nse = by_split.groupby("case").mean()
    rows = []
    for name in (name for name in CASES if name in nse.index):
        own = found[found["case"] == name]
        ours, runs = own[own["tool"] == OURS], own.groupby("tool")["runs"].mean()
        rows.append(
            {"Case": f"`{name}`" + (" (kept out)" if name in KEPT_OUT else "")}
            | {"Splits, seeds": f"{ours['split'].nunique()}, {ours['seed'].nunique()}"}
            | {tool: f"{nse.at[name, tool]:.2f}" for tool in TOOLS}
            | {"Runs: uqlib, Gauss-Newton": f"{runs[OURS]:.0f}, {runs[NEWTON]:.0f}"}
            | {"uqlib's CPU time": _known(ours["seconds"].mean() / 60, "{:.1f} min")}
            | {"Its largest file": f"{ours['megabytes'].max():.0f} MB"}
        )
    lead = nse.rsub(nse[OURS], axis=0).drop(columns=OURS)
    totals = {
        f"**Mean of {len(nse)} cases**": nse.mean().map("{:.2f}".format),
        "uqlib's lead, with its standard error": {
            tool: f"{one.mean():+.2f} ± {one.sem():.2f}" for tool, one in lead.items()
        },
        "Its lead in the median case": lead.median().map("{:+.2f}".format),
        "Cases in which uqlib is over 0.03 behind": (lead < -0.03).sum().astype(str),
    }
    blank = dict.fromkeys(rows[0], "")
    return rows + [blank | dict(cells) | {"Case": title} for title, cells in totals.items()]


def _known(value, form):
    return "" if np.isnan(value) else form.format(value)


def main(form="short", *names):
    if form not in ("short", "full", "table") or set(names) - set(CASES):
        sys.exit(f"{__doc__}\nThe cases are: {', '.join(CASES)}.")
    if form == "short":
        for name in names or SHORT:
            play(name, CASES[name].splits[0], 0)
    if form == "full":
        for seed in SEEDS[OURS]:
            for name in names or CASES:
                for split in CASES[name].splits:
                    play(name, split, seed)
        for name in (name for name in names or SHORT if name in SHORT):
            play(name, CASES[name].splits[0], 0, [RELEASE])
    rewrite(["league", "league_bands"])


if __name__ == "__main__":
    main(*sys.argv[1:])
