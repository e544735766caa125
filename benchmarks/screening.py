"""What ``init`` and the screening find in the public surveys, against what is known of them.

The truth is the ``storms.csv`` of each case, the sanitary sewer's flags, and the facts below, which
come from the cases' description. Any other finding counts as a false alarm, though it may be right.
"""

import contextlib
import io
import os
import tempfile
from collections.abc import Iterator
from pathlib import Path

import pandas as pd
from common import Row
from survey import generate

from uqlib.commands.cli import main
from uqlib.errors import InputError
from uqlib.screening.faults import SPIKE
from uqlib.screening.rain import silent_gages
from uqlib.study.design import screen_survey
from uqlib.study.records import Study
from uqlib.study.stage import Stage
from uqlib.study.survey import Screening
from uqlib.swmm.model import Model

DATA = Path(os.environ.get("UQLIB_DATA") or Path(__file__).parents[2] / "shared" / "data")
CASES = {
    "toronto_tcs": ("model.inp", "flow.csv"),
    "toronto_bca": ("model.inp", "flow.csv"),
    "logan": ("model.inp", "FlowCal_1800N_2016.csv"),
    "sanitary_sewer": ("all.inp", "control_subsewershed_post.csv"),
}
OF_SURVEY = {  # the findings that are known to hold for a survey as a whole, once repaired
    "toronto_tcs": set(),
    "toronto_bca": set(),
    "logan": set(),
    "sanitary_sewer": {"seasonal_drift"},
}
LONG_RECORDS = ("cub_run", "dunblane", "uk_t1027", "fs10_roof")
UNEXPLAINED = ("snow", "flow_without_rain", "flow_ceiling")
LOGAN_LOW_BASE_FLOW = ("2016-09-12", "2016-09-13", "2016-09-14")
FACTS = ("data_left_out", "continuity")  # read off, and not inferred

Window = tuple[pd.Timestamp, pd.Timestamp]


def screened(model: Path, flow: Path, *options: str) -> tuple[Study, Screening]:
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()):
        study = Path(folder, "study.toml")
        assert main(["init", str(model), "--flow", str(flow), "--out", str(study), *options]) == 0
        stage = Stage("01_data", {"study": study, "out": Path(folder, "results")})
        return stage.study, screen_survey(
            stage.study, stage.settings, stage.run.events, stage.notify
        )


def meets(window: Window, others: list[Window]) -> bool:
    return any(window[0] < end and start < window[1] for start, end in others)


def judge(case: str) -> Iterator[Row]:
    model, flow = (DATA / "cases" / case / name for name in CASES[case])
    options = []
    if case == "logan":  # its column is headed CMS, and holds cfs
        options = ["--unit", "cfs"]
        try:
            screened(model, flow, "--warm-up", "12h")
            verdict = "missed"
        except InputError as error:
            verdict = "refused, naming cfs" if 'unit = "cfs"' in str(error) else "refused"
        yield Row(f"{case}: its wrong unit", verdict)
    study, screening = screened(model, flow, *options)
    yield Row(f"{case}: repairs", " ".join(study.repairs.in_words()) or "none")
    listed = pd.read_csv(model.with_name("storms.csv"))
    starts = pd.to_datetime(listed.get("score_from", listed["start"]))
    known = list(zip(starts, pd.to_datetime(listed["end"]), strict=True))
    scored = {name: e.window for name, e in study.events.items() if e.window.is_storm}
    ours = {name: (window.first, window.last) for name, window in scored.items()}
    found = sum(meets(window, list(ours.values())) for window in known)
    yield Row(f"{case}: listed storms that are events", f"{found} of {len(known)}, in {len(ours)}")

    by_code = {notice.code: notice.events for notice in screening.notices}
    for code in sorted(OF_SURVEY[case]):
        yield Row(f"{case}: `{code}`", "found" if code in by_code else "missed")
    faulty: dict[str, list[Window]] = {}
    if outages := [(one.start, one.end) for one in silent_gages(Model.read(model))]:
        by_code["rain_filled"] = tuple(name for name in ours if meets(ours[name], outages))
    if "rain_by_gauge" in listed:
        is_dead = listed["rain_by_gauge"].map(lambda depths: "0.0" in depths.split("/"))
        faulty["rain_filled"] = [known[k] for k in listed.index[is_dead]]
    if case == "logan":
        faulty["base_level"] = [w for w in known if f"{w[0]:%Y-%m-%d}" in LOGAN_LOW_BASE_FLOW]
    for code, windows in faulty.items():
        named = [ours[event] for event in by_code.get(code, ())]
        hits = sum(meets(window, named) for window in windows)
        false = sum(not meets(window, windows) for window in named)
        yield Row(f"{case}: `{code}`", f"{hits} of {len(windows)} storms; {false} others named")

    if case in ("logan", "sanitary_sewer"):
        rows = pd.read_csv(flow)
        is_bad = (rows["Code"] if "Code" in rows else rows["CMS"]).to_numpy() == 0
        is_dropped = next(iter(study.events.values())).measured["outlet"].read().isna().to_numpy()
        hits, false = (is_bad & is_dropped).sum(), (~is_bad & is_dropped).sum()
        yield Row(
            f"{case}: dead readings left out", f"{hits:,} of {is_bad.sum():,}; {false} others"
        )
    spikes = (screening.left_out["why"] == SPIKE).sum()
    yield Row(f"{case}: spikes left out", f"{spikes}")
    others = sorted(set(by_code) - OF_SURVEY[case] - set(faulty) - set(FACTS))
    told = [f"`{code}` in {len(by_code[code])} of {len(ours)} storms" for code in others]
    yield Row(f"{case}: other findings", ", ".join(told) or "none")


def measure() -> list[Row]:
    rows = [row for case in CASES for row in judge(case)]
    for case in LONG_RECORDS:
        _, screening = screened(*(DATA / "cases" / case / name for name in CASES["toronto_tcs"]))
        told = [
            f"`{n.code}` {', '.join(n.events)}" for n in screening.notices if n.code in UNEXPLAINED
        ]
        rows.append(Row(f"{case}: snow, melt and ceilings", "; ".join(told) or "none"))
    alarms = []
    for seed in range(5):
        with tempfile.TemporaryDirectory() as folder:
            survey = generate(Path(folder), storms=12, gauges=3, noise=0.08, seed=seed)
            _, screening = screened(
                survey.model, survey.model.with_name("flows.csv"), "--readings", "snapshots"
            )
        alarms += ["a spike"] * (screening.left_out["why"] == SPIKE).sum()
        alarms += [notice.code for notice in screening.notices if notice.code not in FACTS]
    work = "Five sound synthetic surveys of 12 storms by 3 gauges, with 8% noise: findings"
    return [*rows, Row(work, ", ".join(alarms) or "none")]
