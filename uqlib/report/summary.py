"""summary.json, from the notebooks' stored notes. docs/results.md describes its keys."""

import json
from collections.abc import Iterator, Mapping
from dataclasses import asdict
from typing import Any

import pandas as pd

import uqlib
from uqlib.notices import Notice
from uqlib.report.scores import Row, missed_limits
from uqlib.report.verdict import judge, near_poor_gauges
from uqlib.study.exports import without_folders
from uqlib.study.notebooks import DECISIONS, DISCREPANCY, INDEPENDENT, PREDICTIONS
from uqlib.study.records import Study
from uqlib.study.results import Notes

FORMAT = 1
_DECISIONS = (
    *("storms", "places", "options", "criteria", "worse"),
    *("overflows", "spills", "measured_spills", "corrections", "climate"),
    *("sizes", "smallest", "meters", "next_survey"),
)


def summarize(study: Study, notes: Mapping[str, Notes], new: int) -> dict[str, Any]:
    """The outcome of a study. `new` counts the engine runs of this call."""
    runs = {key: ok for one in notes.values() for key, ok in one["runs"].items()}
    notices = [_notice(study, record) for one in notes.values() for record in one["warnings"]]
    calibrated = stored_table(notes, PREDICTIONS, "calibrated").reset_index(names="parameter")
    summary: dict[str, Any] = {
        "format": FORMAT,
        "study": study.name,
        "uqlib": uqlib.__version__,
        "synthetic": study.synthetic,
        "quick": any(one.get("quick") for one in notes.values()),
        "outdated": False,
        "engine_runs": {
            "new": new,
            "reused": max(len(runs) - new, 0),
            "failed": sum(not ok for ok in runs.values()),
        },
        "converged": {
            model: notes[notebook]["values"]["converged"] if notebook in notes else None
            for model, notebook in (("independent", INDEPENDENT), ("discrepancy", DISCREPANCY))
        },
        "scores": _scores(study, stored_table(notes, PREDICTIONS, "scorecard")),
        "cross_validation": _scores(study, stored_table(notes, DISCREPANCY, "cross_validation")),
        "predictions": records(stored_table(notes, PREDICTIONS, "design_storms")),
        "decisions": _decisions(notes),
        "calibrated": records(calibrated),
        "warnings": [notice.to_json() for notice in dict.fromkeys(notices)],
        "settings": {k: value for one in notes.values() for k, value in one["settings"].items()},
        "settings_by_notebook": {name: one["settings"] for name, one in notes.items()},
    }
    verdict = judge(study, summary)
    places = summary["decisions"]["places"] if summary["decisions"] else []
    summary["warnings"] += [one.to_json() for one in near_poor_gauges(verdict.checks, places)]
    return summary | {"verdict": str(verdict), "trust": asdict(verdict)}


def median_scores(summary: dict[str, Any]) -> Iterator[str]:
    """For the terminal, a line for each gauge and use."""
    columns = ["gauge", "use", "nse_before", "nse"]
    scores = pd.DataFrame(summary["scores"], columns=columns).dropna()
    for (gauge, use), rows in scores.groupby(["gauge", "use"]):
        before, after = rows["nse_before"].median(), rows["nse"].median()
        over = f" (medians of {len(rows)} events)" if len(rows) > 1 else ""
        yield f"{gauge} ({use}): NSE {before:.3f} before, {after:.3f} after{over}"


def stored_table(notes: Mapping[str, Notes], notebook: str, name: str) -> pd.DataFrame:
    """A table that a notebook saved; empty if it has not run, or saved none of that name."""
    return notes.get(notebook, {}).get("tables", {}).get(name, pd.DataFrame())


def _notice(study: Study, record: dict[str, Any]) -> Notice:
    texts = {key: without_folders(record[key], study.files) for key in ("message", "gist")}
    return Notice.from_json(record | texts)


def _scores(study: Study, table: pd.DataFrame) -> list[Row]:
    rows = records(table)
    for row in rows:
        row["missed"] = missed_limits(row, study.limits_at(row["gauge"]))
    return rows


def _decisions(notes: Mapping[str, Notes]) -> dict[str, Any] | None:
    if DECISIONS not in notes:
        return None
    return {name: records(stored_table(notes, DECISIONS, name)) for name in _DECISIONS}


def records(table: pd.DataFrame) -> list[dict[str, Any]]:
    return json.loads(table.to_json(orient="records", double_precision=15))
