"""The measured catchments, each split into readings that `uqlib init` sees and later ones.

Nothing in a study is changed from what `init` wrote. Files are kept in `WORK`; remove a case's
folder to start it afresh.
"""

import re
import shutil
import subprocess
import tomllib
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import tomli_w
from common import DATA, WORK, uqlib_command

from uqlib.screening.model import mean_rain
from uqlib.swmm.model import Model

AUTHORS = "author"  # the split in a case's storms.csv
LEAST_STORM = 5.0  # mm
DRY_GAP = pd.Timedelta(hours=8)  # between two storms, and scored after each


@dataclass(frozen=True)
class Case:
    """A split is `AUTHORS`, or the date from which the readings are withheld."""

    splits: tuple[str, ...]
    folder: str = ""
    model: str = "model.inp"
    later_model: str = ""  # where each storm has a model of its own
    readings: str = "flow.csv"
    arguments: tuple[str, ...] = ()


def _bogota(level):
    models = (f"{level}/{day}Oct2007/UNAL_SWMM.inp" for day in ("13", "08"))
    return Case(("2007-10-13",), "bogota_unal", *models, arguments=("--link", "L8"))


CASES = {  # the quickest first
    "fs10_roof": Case(("2009-03-01", "2009-02-10")),
    "uk_t1027": Case(("2023-08-16", "2023-08-09")),
    "danish_plant": Case(("2024-08-01", "2024-05-15")),
    "cub_run": Case(("2018-07-01", "2018-01-01")),
    "sanitary_sewer": Case(("2011-04-22", "2011-05-15"), model="all.inp"),
    "toronto_tcs": Case((AUTHORS, "2013-08-14", "2013-07-03")),
    "dunblane": Case(("2022-09-29", "2022-09-14")),
    "bogota_nivel_1": _bogota("Nivel_1"),
    "toronto_bca": Case((AUTHORS, "2016-12-28")),
    "brussels_lion": Case(("2023-01-01",), readings="depth.csv"),
    "bogota_nivel_2": _bogota("Nivel_2"),
    "logan": Case(("2016-08-01",), readings="FlowCal_1800N_2016.csv", arguments=("--unit", "cfs")),
}


def folder_of(name, split) -> Path:
    return WORK / name / split


def _readings(name, source):
    """All of a case's measurements, with headers that `init` can read."""
    if name == "sanitary_sewer":
        table = pd.read_csv(source / "control_subsewershed_post.csv")
        table.index = pd.to_datetime(table[["Year", "Month", "Day", "Hour", "Minute"]])
        return table.loc[table["Code"] != 0, ["Flow (MGD)"]]
    if name.startswith("bogota"):
        days = []
        for day in ("08", "13"):
            flow = pd.read_csv(source / f"TimeSeries_Qout_{day}102007.csv", sep="\t", header=None)
            time = pd.date_range(f"2007-10-{day}", periods=len(flow), freq="min")
            days.append(pd.DataFrame({"flow (l/s)": flow.iloc[:, -1].to_numpy()}, time))
        return pd.concat(days)
    return pd.read_csv(source / CASES[name].readings, index_col=0, parse_dates=True)


def _move_together(source):
    """Toronto's records hold nothing but storms, over years. They are moved a week apart."""
    storms = pd.read_csv(source / "storms.csv", parse_dates=["start", "end"])
    days = storms["start"].dt.normalize()
    shifts = pd.date_range(days[0], periods=len(days), freq="7D") - days

    def moved(times):
        storm = (storms["start"].searchsorted(times, side="right") - 1).clip(0)
        return pd.DatetimeIndex(times) + shifts.to_numpy()[storm]

    flow = pd.read_csv(source / "flow.csv", index_col=0, parse_dates=True)
    flow.set_axis(moved(flow.index)).to_csv(source / "flow.csv")
    rows = [line.split() for line in (source / "rain.dat").read_text("utf-8").splitlines()]
    times = moved(pd.to_datetime([" ".join(row[1:6]) for row in rows], format="%Y %m %d %H %M"))
    lines = [f"{row[0]} {t:%Y %m %d %H %M} {row[6]}\n" for row, t in zip(rows, times, strict=True)]
    (source / "rain.dat").write_text("".join(lines), "utf-8")
    storms = storms.assign(start=storms["start"] + shifts, end=storms["end"] + shifts)
    storms.to_csv(source / "storms.csv", index=False)
    end = f"END_DATE {storms['end'].max():%m/%d/%Y}"
    model = re.sub(r"END_DATE\s+\S+", end, (source / "model.inp").read_text("utf-8"))
    (source / "model.inp").write_text(model, "utf-8")


def _is_withheld(time, name, split, source):
    if split != AUTHORS:
        is_later = time >= split
        return ~is_later if CASES[name].later_model else is_later  # Bogota's larger storm is fitted
    storms = pd.read_csv(source / "storms.csv", parse_dates=["start", "end"])
    withheld = storms[storms["use"] == "validation"].itertuples()
    return np.any([(time >= storm.start) & (time <= storm.end) for storm in withheld], axis=0)


def init_arguments(name, split):
    case, folder = CASES[name], folder_of(name, split)
    kind = "--depth" if case.readings == "depth.csv" else "--flow"
    return folder / "case" / case.model, kind, folder / "seen.csv", *case.arguments


def study_file(name, split) -> Path:
    """The study that `uqlib init` writes from the readings that it may see."""
    case, folder = CASES[name], folder_of(name, split)
    path = folder / "study.toml"
    if not path.is_file():
        original, source = DATA / "cases" / (case.folder or name), folder / "case"
        shutil.copytree(original, source, copy_function=shutil.copyfile, dirs_exist_ok=True)
        if name.startswith("toronto"):
            _move_together(source)
        readings = _readings(name, source).rename_axis("time")
        is_withheld = _is_withheld(readings.index, name, split, source)
        readings[~is_withheld].to_csv(folder / "seen.csv")
        readings[is_withheld].to_csv(folder / "later.csv")
        command = uqlib_command("init", *init_arguments(name, split), "--out", path)
        subprocess.run(command, check=True)
    return path


def later_storms(name, split):
    """The first and the last time of each storm that has withheld readings for half its length."""
    case, folder = CASES[name], folder_of(name, split)
    model = Model.read(folder / "case" / (case.later_model or case.model))
    time = pd.read_csv(folder / "later.csv", index_col=0, parse_dates=True).dropna(how="all").index
    rain = mean_rain(model, model.start, model.end)
    wet = rain[rain > 0]
    step = pd.Series(time).diff().median()
    storms = []
    for _, spell in wet.groupby((wet.index.to_series().diff() >= DRY_GAP).cumsum()):
        first, last = spell.index[0], min(spell.index[-1] + DRY_GAP, pd.Timestamp(model.end))
        measured = step * np.sum((time >= first) & (time <= last))
        if spell.sum() >= LEAST_STORM and first >= time[0] and measured > (last - first) / 2:
            storms.append((first.to_pydatetime(), last.to_pydatetime()))
    return storms


def with_later_storms(name, split) -> Path:
    """The same study, with the withheld storms as a validation event."""
    path = study_file(name, split)
    study = tomllib.loads(path.read_text(encoding="utf-8"))
    storms = later_storms(name, split)
    kept = {key: value for key, value in study["events"][0].items() if key in ("start", "warm_up")}
    later = kept | {"name": "later", "use": "validation", "score_from": storms[0][0]}
    later["end"] = storms[-1][1]
    later["storms"] = {f"later {first:%Y-%m-%d %Hh}": [first, last] for first, last in storms}
    later["measured"] = {
        gauge["name"]: gauge["measured"] | {"file": "later.csv"} for gauge in study["gauges"]
    }
    if model := CASES[name].later_model:
        later |= {"model": f"case/{model}", "start": storms[0][0] - pd.Timedelta(hours=2)}
    study["events"].append(later)
    path = path.with_name("later.toml")
    path.write_text(tomli_w.dumps(study), encoding="utf-8")
    return path
