"""The bands of uqlib 0.2.0 in the league's later storms. Its code comes from the git history."""

import json
import os
import shutil
import subprocess
import sys
import tomllib
from datetime import datetime

import tomli_w
from cases import CASES, folder_of, init_arguments, later_storms
from common import ROOT, WORK

from uqlib.swmm.model import Model

COMMIT = "85fffd5"


def _uqlib(*arguments):
    code = WORK / COMMIT
    if not code.is_dir():
        archive = code.with_suffix(".zip")
        subprocess.run(["git", "archive", "--output", archive, COMMIT], cwd=ROOT, check=True)
        shutil.unpack_archive(archive, code)
    command = [sys.executable, "-m", "uqlib", *map(str, arguments)]
    subprocess.run(command, cwd=code, env=os.environ | {"PYTHONPATH": str(code)}, check=True)


def later_scores(name, split):
    """Its own `init` writes the study. Each later storm gets the longest warm-up of that study."""
    folder = folder_of(name, split)
    path, out = folder / "release.toml", folder / "release"
    path.unlink(missing_ok=True)
    _uqlib("init", *init_arguments(name, split), "--out", path)
    study = tomllib.loads(path.read_text(encoding="utf-8"))
    warm_up = max(event["score_from"] - event["start"] for event in study["events"])
    begins = Model.read(folder / "case" / CASES[name].model).start
    measured = {one["name"]: one["measured"] | {"file": "later.csv"} for one in study["gauges"]}

    study["events"] = [one for one in study["events"] if one["use"] == "calibration"]
    for first, last in later_storms(name, split):
        start = max(datetime.combine((first - warm_up).date(), begins.time()), begins)
        times = {"start": start, "score_from": first, "end": last}
        about = {"name": f"later {first:%Y-%m-%d %Hh}", "use": "validation", "measured": measured}
        study["events"].append(about | times)
    path.write_text(tomli_w.dumps(study), encoding="utf-8")
    _uqlib("run", path, "--out", out)
    return json.loads((out / "summary.json").read_text(encoding="utf-8"))["scores"]
