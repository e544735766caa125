"""How well the model fits: the table of the first screen, and each gauge's part of the report."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from uqlib.measurements import units
from uqlib.report import charts, scores
from uqlib.report.charts import Curves, Total
from uqlib.report.scores import Row
from uqlib.report.table import TableCell, TableRow
from uqlib.report.verdict import LEFT_OUT, PURPOSES, USES, left_out, made_worse
from uqlib.study.records import DEPTH_LIMITS, LIMITS, Limit, Study
from uqlib.words import listed

_RESULTS = {"holds": "yes", "mixed": "partly", "fails": "no"}
_HEADS = {
    "nse": "NSE",
    "kge": "KGE",
    "peak_error": "Peak error",
    "peak_depth_error": "Peak depth error",
    "volume_error": "Volume error",
    "peak_time_error": "Peak time error",
    "coverage_90": "Readings in band",
}
_US_FLOWS = [units.spelling(unit) for unit in ("cfs", "gpm", "mgd")]
_LIMITED_BY = {"peak": ("peak_depth_error", "peak_error"), "volume": ("volume_error",)}


@dataclass(frozen=True)
class GaugeFit:
    """All that the report shows of one gauge."""

    name: str
    anchor: str
    rows: list[Row]  # the largest storm first
    left_out: dict[str, Row]  # by event
    limits: dict[str, Limit]
    curves: dict[str, Curves]  # by event: the design storms, and then as in `rows`

    @property
    def harm(self) -> str:
        parts = [
            f"from {before:.2f} to {after:.2f} ({use})"
            for use, (before, after) in made_worse([*self.rows, *self.left_out.values()]).items()
        ]
        return f"Calibration lowered the median NSE here {listed(parts)}." if parts else ""

    @property
    def own_limits(self) -> list[str]:
        """Those that are not the usual ones."""
        usual = [*LIMITS.items(), *(("peak_depth_error", one) for one in DEPTH_LIMITS.values())]
        return [key for key, limit in self.limits.items() if (key, limit) not in usual]

    def stated_limits(self) -> str:
        return "; ".join(
            f"{name} {scores.written_limit(key, self.limits[key], self.rows[0])}"
            + (" (set for this study)" if key in self.own_limits else "")
            for key, name in scores.NAMES.items()
            if key in self.limits
        )

    def row(self, event: str) -> Row | None:
        """The scores of a storm whose measurements change."""
        return next((row for row in self.rows if row["event"] == event and self._varies(row)), None)

    def scorecard(self) -> list[TableRow]:
        known = {key for row in self.rows for key in _HEADS if row.get(key) is not None}
        shown = [key for key in _HEADS if key in known]
        if "peak_depth_error" in self.limits.keys() & known:
            shown = [key for key in shown if key != "peak_error"]
        return [
            {"Storm": self._storm(row), "Model": TableCell("calibrated", list(self._others(row)))}
            | {_HEADS[key]: self._score(row, key) for key in shown}
            for row in self.rows
        ]

    def _others(self, row: Row) -> dict[str, Row]:
        """The scores that stand below those of the calibrated model, by their label."""
        others = {}
        if row["event"] in self.left_out:
            others[LEFT_OUT] = self.left_out[row["event"]]
        if row["nse_before"] is not None:
            others["as given"] = {key: row.get(f"{key}_before") for key in _HEADS}
        return others if self._varies(row) else {}

    def _varies(self, row: Row) -> bool:
        return self.curves[row["event"]].series.varies

    def _storm(self, row: Row) -> TableCell:
        flag = ""
        if not self._varies(row):
            flag = "never changes, so it is no test"
        elif scores.fall(row) > scores.MUCH_WORSE:
            flag = "worse than as given"
        return TableCell(
            row["event"], [row["use"]], link=self.curves[row["event"]].anchor, flag=flag
        )

    def _score(self, row: Row, key: str) -> TableCell:
        if not self._varies(row):
            return TableCell("–")
        limit = self.limits.get(key)
        known = {label: other.get(key) for label, other in self._others(row).items()}
        if known.get("as given") is None:  # the model as given has no band
            known.pop("as given", None)
        notes = [scores.written(key, value, row, limit) for value in known.values()]
        if LEFT_OUT in known and key in self.left_out[row["event"]]["missed"]:
            notes[0] += "\N{NO-BREAK SPACE}✗"
        mark = "fails" if key in row["missed"] else ""
        return TableCell(
            scores.written(key, row.get(key), row, limit), notes, mark, labels=list(known)
        )

    def one_to_one(self) -> Iterator[charts.Chart]:
        found = [one for row in self.rows for one in totals(self.curves[row["event"]], row)]
        for name in _LIMITED_BY:
            if alike := [one for one in found if one.name == name]:
                yield charts.one_to_one(alike, self._allowed(name))

    def _allowed(self, name: str) -> list[np.ndarray]:
        """The slope and the intercept of the two lines between which a total meets its limit."""
        for key in _LIMITED_BY[name]:
            if key in self.limits:
                ends = scores.ends(key, self.limits[key])
                is_length = key == "peak_depth_error"
                return [np.array([1, end] if is_length else [1 + end, 0]) for end in ends]
        return []


def totals(curves: Curves, row: Row) -> list[Total]:
    """A series' peak and its volume, as far as its `row` of scores judges them."""
    s = curves.series
    seen = np.isfinite(s.observed)
    values = np.array([s.observed, curves.calibrated, s.as_given])[:, seen]
    found = {}
    if row["peak_error"] is not None:
        found["peak"] = s.unit, values.max(axis=1)
    is_flow = units.dimension(s.unit) == "flow" and s.time_unit == "min"
    if row["volume_error"] is not None and is_flow:
        seconds = 60 * np.median(np.diff(s.elapsed[seen]))
        rate, unit = ("cfs", "ft³") if units.spelling(s.unit) in _US_FLOWS else ("m3/s", "m³")
        found["volume"] = unit, units.convert(values.sum(axis=1), s.unit, rate) * seconds
    missed = {name for name, keys in _LIMITED_BY.items() if set(keys) & set(row["missed"])}
    return [Total(k, unit, curves, k in missed, *three) for k, (unit, three) in found.items()]


def gauge_fits(
    study: Study, summary: dict[str, Any], curves: Mapping[tuple[str, str], Curves]
) -> list[GaugeFit]:
    unseen = left_out(summary)
    fits = []
    for count, gauge in enumerate(dict.fromkeys(gauge for _, gauge in curves), 1):
        rows = [row for row in summary["scores"] if row["gauge"] == gauge]
        rows.sort(key=lambda row: -row["rise"])
        own = {event: one for (event, place), one in curves.items() if place == gauge}
        scored = {row["event"]: own.pop(row["event"]) for row in rows}
        others = {row["event"]: row for row in unseen if row["gauge"] == gauge}
        limits = study.limits_at(gauge)
        fits.append(GaugeFit(gauge, f"gauge-{count}", rows, others, limits, own | scored))
    return fits


def overview(fits: list[GaugeFit], checks: list[dict[str, Any]]) -> list[TableRow]:
    """By gauge and purpose, in how many storms the limits are met."""
    table = []
    for fit in fits:
        if own := {check["purpose"]: check for check in checks if check["gauge"] == fit.name}:
            uses = [use for use in USES if use in own["shape"]["counts"]]
            gauge = TableCell(
                fit.name, uses, link=fit.anchor, flag="made worse" if fit.harm else ""
            )
            table.append({"Gauge": gauge} | {p.title(): _count(own.get(p), uses) for p in PURPOSES})
    return table


def _count(check: dict[str, Any] | None, uses: list[str]) -> TableCell:
    if check is None:
        return TableCell("–")
    notes = ["{} of {}".format(*check["counts"].get(use, (0, 0))) for use in uses]
    by_count = min(good / count for good, count in check["counts"].values())
    looks_better = by_count >= {"fails": 1 / 2, "mixed": 2 / 3, "holds": np.inf}[check["result"]]
    flag = "misses large storms" if looks_better else ""
    flag = "misses the largest" if check["misses_largest"] else flag
    return TableCell(_RESULTS[check["result"]], notes, check["result"], flag=flag)


def _median(rows: list[Row], key: str) -> float | None:
    known = [row[key] for row in rows if row.get(key) is not None]
    return float(np.median(known)) if known else None


def _share(rows: list[Row], key: str, weight: str = "") -> TableCell:
    """The mean of a share over some rows, weighted by another of their keys."""
    known = [row for row in rows if row.get(key) is not None]
    if not known:
        return TableCell("–")
    mean = np.average([row[key] for row in known], weights=[row.get(weight, 1) for row in known])
    return TableCell(f"{mean:.0%}")


def prediction_skill(summary: dict[str, Any]) -> list[TableRow]:
    """Over all gauges, the fitted storms beside those that the fit did not see."""
    scored = [row for row in summary["scores"] if row["nse"] is not None]
    groups = {
        "Calibration, fitted": [row for row in scored if row["use"] == "calibration"],
        "Calibration, left out": left_out(summary),
        "Validation": [row for row in scored if row["use"] == "validation"],
    }
    return [
        {
            "Storms": TableCell(name),
            "Hydrographs": TableCell(str(len(rows))),
            "Median NSE as given": TableCell(
                scores.written("nse", _median(rows, "nse_before"), {})
            ),
            "Median NSE": TableCell(scores.written("nse", _median(rows, "nse"), {})),
            "Wet readings in the band": _share(rows, "coverage_90_wet", "wet_steps"),
            "Peaks in the band": _share(rows, "peak_in_band"),
        }
        for name, rows in groups.items()
        if rows
    ]
