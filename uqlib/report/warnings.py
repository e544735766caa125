"""The warnings as the report lists them: each kind once, the gravest first."""

import re
import tomllib
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from uqlib.notices import BETWEEN_SENTENCES, SEVERITIES, Notice, merged
from uqlib.report.scores import NAMES, Row
from uqlib.study.survey import CALIBRATED, OF_MODEL

WORDS = tomllib.loads(Path(__file__).with_suffix(".toml").read_text(encoding="utf-8"))
_NAMES_A_KEY = re.compile(r"`|\b[a-z_]+ = |\b(?:exclude|score_from|with the key)\b")
_ASIDE_ON_A_KEY = re.compile(r" \(the setting '\w+'\)")  # in the reason of a failed run


@dataclass(frozen=True)
class Kind:
    """All the warnings with one code."""

    code: str
    title: str
    severity: str
    cases: list[str]
    advice: str  # the sentences with which all the cases end


def for_client(message: str) -> str:
    """A message without its advice on the keys of a study file, which is for the modeller."""
    finding, *rest = BETWEEN_SENTENCES.split(_ASIDE_ON_A_KEY.sub("", message))
    return " ".join([finding, *(one for one in rest if not _NAMES_A_KEY.search(one))])


def is_of_model_as_given(notice: Notice) -> bool:
    """Whether the calibration may have mended it. If it has not, another notice says so."""
    return notice.code in OF_MODEL and not notice.gist.startswith(CALIBRATED)


def likely_causes(notices: Sequence[Notice], row: Row) -> list[str]:
    """The codes of the warnings that may explain a miss. One on a gauge says "At NAME,"."""
    of_storm = [n for n in notices if row["event"] in n.events and not is_of_model_as_given(n)]
    here = f"At {row['gauge']},"
    codes = {one.code for one in of_storm if here in one.gist or "At " not in one.gist}
    return [
        code
        for code, words in WORDS.items()
        if code in codes and "cause" in words and {*row["missed"]} <= {*words.get("only", NAMES)}
    ]


def ranked(notices: Sequence[Notice], audience: str) -> list[Kind]:
    by_code: dict[str, list[Notice]] = {}
    for one in merged([one for one in notices if _is_for(audience, one)]):
        by_code.setdefault(one.code, []).append(one)
    order = {code: place for place, code in enumerate(WORDS)}
    kinds = [_kind(code, group, audience) for code, group in by_code.items()]
    kinds.sort(key=lambda kind: order.get(kind.code, len(order)))
    return sorted(kinds, key=lambda kind: SEVERITIES.index(kind.severity))


def _is_for(audience: str, notice: Notice) -> bool:
    """The modeller also gets those of the client's that have advice on the study file."""
    is_technical = for_client(notice.message) != notice.message
    return notice.audience == audience or (audience == "modeller" and is_technical)


def _kind(code: str, group: list[Notice], audience: str) -> Kind:
    messages = [for_client(one.message) if audience == "client" else one.message for one in group]
    cases = list(map(BETWEEN_SENTENCES.split, messages))
    advice: list[str] = []
    while all(len(case) > 1 and case[-1] == cases[0][-1] for case in cases):
        advice.insert(0, cases[0][-1])
        cases = [case[:-1] for case in cases]
    title = WORDS[code]["title"] if code in WORDS else code.replace("_", " ").capitalize()
    return Kind(code, title, group[0].severity, list(map(" ".join, cases)), " ".join(advice))
