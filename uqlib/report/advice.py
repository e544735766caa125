"""The advice on the first screen: which option is best, what it leaves unsolved, and what next."""

from collections import Counter
from collections.abc import Iterator
from typing import Any

from uqlib.decisions.places import LIKELY
from uqlib.decisions.sentences import HARMS
from uqlib.report.results import Results
from uqlib.report.table import Record, spread, where
from uqlib.report.warnings import WORDS, likely_causes, ranked
from uqlib.swmm.options import AS_IS
from uqlib.words import examples, listed, percent

Decisions = dict[str, list[Record]]
_ENOUGH = 0.9  # probability of meeting the criteria
_NO_CAUSE = ""  # in place of a warning's code, for a miss that none explains


def best_option(decisions: Decisions) -> Record:
    """The row of the network that is likeliest to meet the criteria, in its hardest event.

    Of equals, the one that floods and spills least wins. No option beats a network that is enough.
    """

    def merit(row: Record) -> tuple[float, float]:
        spills = where(decisions["overflows"], event=row["event"], option=row["option"])
        return row["p_met"], -row["flood_volume_q50"] - sum(one["volume_q50"] for one in spills)

    names = dict.fromkeys(row["option"] for row in decisions["options"])
    hardest = [min(where(decisions["options"], option=name), key=merit) for name in names]
    return hardest[0] if hardest[0]["p_met"] >= _ENOUGH else max(hardest, key=merit)


def unsolved(decisions: Decisions, option: str) -> list[str]:
    """What an option misses, what still floods and spills, and what it makes worse."""
    parts = []
    hardest = min(where(decisions["criteria"], option=option), key=lambda row: row["p_met"])
    if hardest["p_met"] < _ENOUGH:
        parts.append(
            f"In '{hardest['event']}' it misses the criterion '{hardest['criterion']}' with a"
            f" probability of {percent(1 - hardest['p_met'])}."
        )
    wettest = max(
        where(decisions["options"], option=option),
        key=lambda row: (row["p_flood"], row["flood_volume_q50"]),
    )
    if wettest["p_flood"] >= LIKELY:
        places = where(decisions["places"], event=wettest["event"], option=option)
        likely = [row["node"] for row in places if row["p_flood"] >= 0.5]
        parts.append(
            f"In '{wettest['event']}' the network still floods with a probability of"
            f" {percent(wettest['p_flood'])}"
            + (f", more likely than not at {examples(likely, 'manholes')}." if likely else ".")
        )
    spills = where(decisions["overflows"], option=option)
    spills.sort(key=lambda row: (-row["volume_q50"], -row["p_spill"]))
    if likely := list(dict.fromkeys(row["overflow"] for row in spills if row["p_spill"] >= LIKELY)):
        most = where(spills, overflow=likely[0])[0]
        volume, _ = spread(most, "volume", most["volume_unit"])
        amount = f", and a median of {volume}" if most["volume_q50"] > 0 else ""
        parts.append(
            f"In '{most['event']}' {likely[0]} still spills with a probability of"
            f" {percent(most['p_spill'])}{amount}."
        )
        if likely[1:]:
            parts.append(f"Spills also remain at {examples(likely[1:], 'overflows')}.")
    harms = []
    for quantity, words in HARMS.items():
        rows = where(decisions["worse"], option=option, quantity=quantity)
        if harmed := list(dict.fromkeys(row["place"] for row in rows)):
            named = harmed if len(harmed) <= 5 else [*harmed[:4], "others in the tables below"]
            harms.append(f"{words} {listed(named)}")
    if harms:
        parts.append(f"It can bring {'; '.join(harms)}.")
    return parts


def next_steps(results: Results) -> list[str]:
    """The most pressing: what the results rest on, then the decision, then the survey."""
    return list(dict.fromkeys(_steps(results, results.summary)))[:3]


def _steps(results: Results, summary: dict[str, Any]) -> Iterator[str]:
    trust, decisions = summary["trust"], summary["decisions"]
    kinds = ranked(results.notices, "client")
    misses = [row for row in summary["scores"] if row["missed"]]
    causes = Counter(
        code for row in misses for code in likely_causes(results.notices, row) or [_NO_CAUSE]
    )
    codes = [kind.code for kind in kinds if kind.severity == "serious"]
    codes += [code for code, _ in causes.most_common()] + [kind.code for kind in kinds]
    steps = {code: words["step"] for code, words in WORDS.items() if "step" in words}
    if poor := dict.fromkeys(one["gauge"] for one in trust["checks"] if one["result"] != "holds"):
        area = f"the modelled area that drains to {listed(poor)}"
        steps[_NO_CAUSE] = f"Check the meter, the rain and {area}."
    mends = [steps[code] for code in dict.fromkeys([*codes, _NO_CAUSE]) if code in steps]
    if trust["grade"] == "unjudged" and not results.study.has_measurements:
        yield "Measure rain and flow in at least three storms."
    if summary["quick"] or summary["converged"]["discrepancy"] is False:
        yield "Have these provisional results confirmed by a longer calculation."
    if trust["grade"] in ("untrusted", "unjudged"):
        yield from mends[:2]
        yield "Have the model calibrated and tested anew before any decision rests on it."
        yield "Until then, quote none of its figures without this verdict."
        return
    yield from mends[:1]
    if decisions:
        yield _decision(decisions)
        yield from (row["sentence"] for row in decisions["next_survey"][:1] if row["helps"])
    tested = {use for one in trust["checks"] for use in one["counts"]}
    if tested == {"calibration"} or "storm_beyond_fitted" in codes:
        yield "Measure more and larger storms, and test the model on them."
    yield from mends[1:]
    if not decisions:
        yield "Choose the design storms and the options to be judged with this model."
    yield "Have a second engineer check the model and sign this report."


def _decision(decisions: Decisions) -> str:
    best = best_option(decisions)
    if best["p_met"] < _ENOUGH:
        return "Look for works that meet the criteria, since nothing here is sure enough to."
    if best["option"] == AS_IS:
        return "Plan no works for these criteria: the network meets them as it is."
    rest = ", and decide on what it leaves unsolved" if unsolved(decisions, best["option"]) else ""
    return f"Have '{best['option']}' designed and priced{rest}."
