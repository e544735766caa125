"""Whether and for what the model can be trusted. docs/results.md states the rule."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from statistics import median
from typing import Any

from scipy.stats import kendalltau

from uqlib.decisions.places import LIKELY
from uqlib.notices import Notice
from uqlib.report import warnings
from uqlib.report.scores import MUCH_WORSE, Row, fall, written_misses
from uqlib.study.records import Study
from uqlib.words import listed

# What a model is used for, and the scores that tell whether it can be.
PURPOSES = {
    "shape": ("nse", "kge"),
    "peaks": ("peak_error", "peak_depth_error"),
    "volumes": ("volume_error",),
    "timing": ("peak_time_error",),
    "bands": ("coverage_90",),
}
LEFT_OUT = "left out"  # in the place of a use: a calibration storm, as the other storms predict it
USES = ("calibration", LEFT_OUT, "validation")
_IN_SENTENCE = {"shape": "the hydrograph's shape", "timing": "the peak's time"}
_OPENINGS = {
    "holds": "It is good enough for",
    "mixed": "It is only a rough guide to",
    "fails": "Do not rely on it for",
}
_UNTRUSTED = "The model cannot be trusted."
_LEAST_GAIN = 0.02  # of NSE
_FEW = 3  # storms: fewer say little
_CHANCE = 0.02  # of a trend in errors that have none
_OF_EMULATORS = ("emulator_poor",)  # of notebook 03, on which no fit through the engine rests


@dataclass(frozen=True)
class Check:
    """How often the model meets the limits for one purpose at one gauge."""

    gauge: str
    purpose: str
    counts: dict[str, tuple[int, int]]  # by use: the storms that meet them, and all storms
    result: str  # "holds", "mixed" or "fails"
    misses_largest: bool  # whether the gauge's largest storm misses them, in peak or volume


@dataclass(frozen=True)
class Verdict:
    grade: str  # "trusted", "limited", "untrusted" or "unjudged"
    headline: str
    reasons: list[str] = field(default_factory=list)
    checks: list[Check] = field(default_factory=list)
    misses: list[str] = field(default_factory=list)  # where it misses its limits, and why

    def __str__(self) -> str:
        return " ".join([self.headline, *self.reasons, *self.misses])


def judge(study: Study, summary: dict[str, Any]) -> Verdict:
    """The verdict on a summary's scores and warnings."""
    notices = [Notice.from_json(record) for record in summary["warnings"]]
    faults = _faults(notices)
    provisos = list(_provisos(study, summary, notices))
    scored = [row for row in summary["scores"] if row["nse"] is not None]
    if not scored:
        why = _why_unjudged(study, summary["scores"])
        if faults:
            return Verdict("untrusted", _UNTRUSTED, [*faults, why, *provisos])
        return Verdict("unjudged", why, provisos)

    order = {gauge: place for place, gauge in enumerate(study.gauges)}
    tests = sorted(scored + left_out(summary), key=lambda row: order.get(row["gauge"], 0))
    checks = list(_checks(tests))
    misses = list(_on_misses(study, tests, notices))
    reservations = [
        *_harm(tests),
        *_untested(summary["scores"], tests),
        *_doubts(notices, summary["calibrated"]),
        *provisos,
    ]
    account = [*reservations, *_no_gain(scored, summary["calibrated"])]
    of_fit = [check for check in checks if check.purpose != "bands"]
    if faults:
        return Verdict("untrusted", _UNTRUSTED, [*faults, *account], checks, misses)
    if sum(check.result == "fails" for check in of_fit) > len(of_fit) / 2:
        failing = _uses([check for check in checks if check.result == "fails"], checks)
        return Verdict("untrusted", _UNTRUSTED, [failing, *account], checks, misses)
    account.insert(0, _uses(checks, checks))
    if any(check.result != "holds" for check in checks):
        headline = "The model can be trusted only in part."
    elif reservations:
        headline = "The model fits the measurements, with reservations."
    else:
        headline = "The model can be trusted at its gauges, in storms like those measured."
        return Verdict("trusted", headline, account, checks, misses)
    return Verdict("limited", headline, account, checks, misses)


def near_poor_gauges(checks: list[Check], places: list[Row]) -> Iterator[Notice]:
    """The manholes that may flood, where the nearest gauge's shape or peaks do not hold."""
    poor = [c for c in checks if c.purpose in ("shape", "peaks") and c.result != "holds"]
    likely = _groups([row for row in places if row["p_flood"] >= LIKELY], "nearest_gauge")
    for gauge, rows in likely.items():
        if own := [check for check in poor if check.gauge == gauge]:
            message = (
                f"The model misses its limits on {_purposes(own, checks)}, so the flooding may be"
                f" wrong either way at {listed(_groups(rows, 'node'))}."
            )
            yield Notice("nearby_gauge_fits_badly", message, audience="client")


def left_out(summary: dict[str, Any]) -> list[Row]:
    """The scores of the storms when they are left out of the fit, at gauges that have enough."""
    rows = summary["cross_validation"]
    if rows and _is_as_given(summary["calibrated"]):  # the fit that those scores test was rejected
        rows = [row for row in summary["scores"] if row["use"] == "calibration"]
    gauges = _groups([row for row in rows if row["nse"] is not None], "gauge").values()
    enough = [storms for storms in gauges if len(storms) >= _FEW]
    return [row | {"use": LEFT_OUT} for storms in enough for row in storms]


def _is_as_given(values: list[dict[str, Any]]) -> bool:
    return bool(values) and all(row["after"] == row["before"] for row in values)


def _why_unjudged(study: Study, rows: list[Row]) -> str:
    if not rows:
        why = "The study stopped early" if study.has_measurements else "There are no measurements"
        return f"{why}, so the model was not calibrated."
    if any(event.table for event in study.events.values()):
        return "The parameters were estimated from a table of runs; no model was run to score them."
    return "The parameters were estimated, but no series has enough readings to score the model."


def _groups(rows: list[Row], key: str) -> dict[str, list[Row]]:
    groups: dict[str, list[Row]] = {}
    for row in rows:
        groups.setdefault(row[key], []).append(row)
    return groups


def _checks(tests: list[Row]) -> Iterator[Check]:
    for gauge, rows in _groups(tests, "gauge").items():
        for purpose, names in PURPOSES.items():
            if known := [row for row in rows if any(row.get(name) is not None for name in names)]:
                yield _check(gauge, purpose, known)


def _check(gauge: str, purpose: str, rows: list[Row]) -> Check:
    """A design rests on large storms, so each weighs as much as its peak, or its volume."""
    size = "excess" if purpose == "volumes" else "rise"
    counts, shares = {}, {}
    for use, storms in _groups(rows, "use").items():
        good = [row for row in storms if _meets(row, purpose)]
        counts[use] = len(good), len(storms)
        shares[use] = sum(row[size] for row in good) / sum(row[size] for row in storms)
    if {LEFT_OUT, "validation"} <= counts.keys() and counts["validation"][1] < _FEW:
        shares["validation"] = max(shares["validation"], 1 / 2)  # so few do not outvote the rest
    largest = _groups(rows, "event")[max(rows, key=lambda row: row[size])["event"]]
    is_decisive = purpose in ("peaks", "volumes")
    misses_largest = is_decisive and not all(_meets(row, purpose) for row in largest)
    share = min(shares.values())
    if share >= 2 / 3 and not misses_largest:
        return Check(gauge, purpose, counts, "holds", misses_largest)
    return Check(gauge, purpose, counts, "mixed" if share >= 1 / 2 else "fails", misses_largest)


def _meets(row: Row, purpose: str) -> bool:
    return set(PURPOSES[purpose]).isdisjoint(row["missed"])


def _uses(told: list[Check], checks: list[Check]) -> str:
    """For what the model is good enough, and for what it is not, by some of the checks."""
    of_fit = [check for check in told if check.purpose != "bands"]
    sentences = []
    for result, opening in _OPENINGS.items():
        if chosen := [check for check in of_fit if check.result == result]:
            sentences.append(f"{opening} {_purposes(chosen, checks)}.")
    if narrow := [c.gauge for c in told if c.purpose == "bands" and c.result != "holds"]:
        sentences.append(f"Its bands miss too many measurements at {listed(narrow)}.")
    return " ".join(sentences)


def _purposes(chosen: list[Check], checks: list[Check]) -> str:
    """As in "peaks and volumes at every gauge; the peak's time at A and B"."""
    everywhere = list(dict.fromkeys(check.gauge for check in checks))
    by_place: dict[str, list[str]] = {}
    for purpose in PURPOSES:
        if gauges := [check.gauge for check in chosen if check.purpose == purpose]:
            is_all = gauges == everywhere and len(gauges) > 2
            place = "every scored gauge" if is_all else listed(gauges)
            by_place.setdefault(place, []).append(_IN_SENTENCE.get(purpose, purpose))
    return "; ".join(f"{listed(words)} at {place}" for place, words in by_place.items())


def _on_misses(study: Study, tests: list[Row], notices: Sequence[Notice]) -> Iterator[str]:
    """How many storms miss a limit, the one that matters most, and what the others share."""
    missing: dict[tuple[str, str], Row] = {}
    for row in tests:
        if row["missed"]:
            missing.setdefault((row["event"], row["gauge"]), row)
    if not missing:
        yield "The calibrated model meets every limit."
        return
    largest = {g: max(row["rise"] for row in rows) for g, rows in _groups(tests, "gauge").items()}
    count = len({(row["event"], row["gauge"]) for row in tests})
    what = "storms" if len(largest) == 1 else "hydrographs (each is one storm at one gauge)"
    unseen = sum(row["use"] == LEFT_OUT for row in missing.values())
    others = f", and in {unseen} of the rest when those are left out of the fit"
    yield (
        f"The calibrated model misses the limits in {len(missing) - unseen} of {count} {what}"
        f"{others if unseen else ''}."
    )

    causes = {place: warnings.likely_causes(notices, row) for place, row in missing.items()}
    worst = max(missing.values(), key=lambda r: _badness(r) * r["rise"] / largest[r["gauge"]])
    text = f"The miss that matters most is in '{worst['event']}' at {worst['gauge']}"
    if worst["use"] == LEFT_OUT:
        text += ", when that storm is left out of the fit"
    text += f": {written_misses(worst, study.limits_at(worst['gauge']))}."
    if codes := causes.pop((worst["event"], worst["gauge"])):
        text += f" The likely cause: {warnings.WORDS[codes[0]]['cause']}."
    yield text
    for code, times in Counter(codes[0] for codes in causes.values() if codes).most_common(2):
        if times > 1:
            yield f"In {times} of the others, {warnings.WORDS[code]['cause']}."
    yield from _pattern(study, [missing[place] for place, codes in causes.items() if not codes])


def _badness(row: Row) -> float:
    """About the share by which a storm is off. Beyond its whole size it gets no worse."""
    errors = [abs(row[key] or 0) for key in ("peak_error", "volume_error")]
    return min(max(*errors, (1 - row["nse"]) / 2), 1)


def _pattern(study: Study, unexplained: list[Row]) -> Iterator[str]:
    """What the errors that no warning explains have in common, gauge by gauge."""
    off = [row for row in unexplained if not (_meets(row, "peaks") and _meets(row, "volumes"))]
    gauges: dict[str, list[str]] = {}
    for gauge, rows in _groups(off, "gauge").items():
        if len(rows) >= _FEW:
            gauges.setdefault(_lean(study, rows), []).append(gauge)
    for lean, names in gauges.items():
        yield f"Where no cause was found, at {listed(names)} it {lean}."


def _lean(study: Study, rows: list[Row]) -> str:
    """Errors that lean one way point to the model or the meter, and those that scatter to rain."""
    errors = [row["volume_error" if _meets(row, "peaks") else "peak_error"] or 0 for row in rows]
    high = sum(error > 0 for error in errors) / len(rows)
    if not 0.25 < high < 0.75:
        way = "high" if high > 0.5 else "low"
        return f"is mostly too {way}, which points to the model or the meter"
    dates = [study.events[r["event"]].window.first for r in rows if r["event"] in study.events]
    if len(dates) == len(rows) and all(isinstance(date, datetime) for date in dates):
        sizes = [row["volume_error"] or row["peak_error"] or 0 for row in rows]
        trend = kendalltau([(date - dates[0]).total_seconds() for date in dates], sizes)
        if trend.pvalue < _CHANCE:
            early, late = ("low", "high") if trend.statistic > 0 else ("high", "low")
            return (
                f"is too {early} early in the record and too {late} later, which points to the"
                " seasons or a drifting meter"
            )
    return "errs both ways, as when the rain gauges miss how much fell"


def _faults(notices: Sequence[Notice]) -> list[str]:
    """The client's serious warnings, one of each kind."""
    kinds: dict[str, list[str]] = {}
    for notice in notices:
        if notice.severity == "serious" and notice.audience == "client":
            kinds.setdefault(notice.code, []).append(warnings.for_client(notice.gist))
    return [
        f"{gists[0]} The warnings list more such cases." if len(set(gists)) > 1 else gists[0]
        for gists in kinds.values()
    ]


def _doubts(notices: Sequence[Notice], values: list[dict[str, Any]]) -> Iterator[str]:
    for kind in warnings.ranked(notices, "client"):
        if kind.severity != "serious" and "doubt" in warnings.WORDS.get(kind.code, {}):
            yield warnings.WORDS[kind.code]["doubt"]
    if odd := [row["parameter"].replace("_", " ") for row in values if row.get("implausible")]:
        yield f"It fits only with implausible values of {listed(odd)}."


def made_worse(rows: list[Row]) -> dict[str, tuple[float, float]]:
    """Of one gauge, the uses whose median NSE fell by much, with that median before and after."""
    known = [row for row in rows if None not in (row["nse"], row["nse_before"])]
    medians = {
        use: (median(row["nse_before"] for row in storms), median(row["nse"] for row in storms))
        for use, storms in _groups(known, "use").items()
    }
    return {use: pair for use, pair in medians.items() if pair[0] - pair[1] > MUCH_WORSE}


def _harm(tests: list[Row]) -> Iterator[str]:
    if worse := [gauge for gauge, rows in _groups(tests, "gauge").items() if made_worse(rows)]:
        yield f"It fits worse than the model as given at {listed(worse)}."


def _untested(rows: list[Row], tests: list[Row]) -> Iterator[str]:
    """A series that never changes has no NSE, and tests nothing."""
    tested = {row["gauge"] for row in tests if row["use"] != "calibration"}
    if others := [gauge for gauge in _groups(rows, "gauge") if gauge not in tested]:
        where = f" at {listed(others)}" if tested else ""
        yield f"It is not validated{where}: no storm has tested it that the fit did not see."


def _no_gain(scored: list[Row], values: list[dict[str, Any]]) -> Iterator[str]:
    fitted = [row for row in scored if row["use"] == "calibration"]
    gained = any(row["nse_before"] is None or -fall(row) >= _LEAST_GAIN for row in fitted)
    if _is_as_given(values):
        yield "It is the model as given: no other values were found to do better."
    elif not gained and any(row["missed"] for row in fitted):
        yield "Calibration hardly improved on the model as given."


def _provisos(study: Study, summary: dict[str, Any], notices: Sequence[Notice]) -> Iterator[str]:
    """What more computing, or other settings, would mend."""
    if summary["converged"]["discrepancy"] is False:  # nothing comes from the other fit
        yield "The results are provisional, because their calculation had not settled."
    has_table = any(event.table for event in study.events.values())
    is_engines = summary["settings"].get("error_model") == "storms" and not has_table
    harmless = _OF_EMULATORS if is_engines and summary["scores"] else ()
    serious = [n for n in notices if n.severity == "serious" and n.audience == "modeller"]
    if any(n.code not in harmless and not warnings.is_of_model_as_given(n) for n in serious):
        yield "The results are provisional, because of a serious warning for the modeller."
    if summary["quick"]:
        yield "This is a quick look, from few runs."
