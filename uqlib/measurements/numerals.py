"""Numbers and missing values, from the text of cells.

Cells and values are series that are indexed by line. Each distinct text is judged once.
"""

import math
import re
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from uqlib.measurements.cells import BLANK, NUMBER
from uqlib.measurements.sheets import Sheet
from uqlib.measurements.source import LoggerFile, Readings, folded, quoted
from uqlib.measurements.units import spelling, unit_in

_DIGITS_WITH = {
    ".": re.compile(r"(\d*|[1-9]\d{0,2}([,' ’]\d{3})+)(\.\d*)?"),
    ",": re.compile(r"(\d*|[1-9]\d{0,2}([.' ’]\d{3})+)(,\d*)?"),
}
_OTHER_MARK = {".": ",", ",": "."}
_FOR_FLOAT = {".": str.maketrans("", "", ",' ’"), ",": str.maketrans(",", ".", ".' ’")}
_DOUBTFUL = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}(?![\d.,eE])")  # 1,234 or 1.234
_USUAL_CODE = re.compile(
    r"-?(9{4,}(\.9+)?|999\.9+)|-(999|99(\.9+)?|[67]999|8888|9998|3276[78]|777|90[12])"
)
_FAR = 3  # times the range of all other values
_TAKEN_AS_CODE = "is taken as a code for missing. To keep it, pass missing=[]."
NO_READING = (
    r"missing|no.?data|no.?value|gap|bad|invalid|err(or)?|fault\w*|fail\w*|reject\w*|offline"
    r"|fehl(er\w*|t|end|wert)|lücke|ungültig|störung|ausfall|manquante?|invalide|erreur|ontbre\w+"
)
_BAD_STATUS = re.compile(rf"(?!no (err|fault|fail))(.*\b)?({NO_READING})\b.*|255|eqp", re.I)
_DOUBTED_STATUS = re.compile(r"suspect|poor|uncertain|doubtful|questionable|zweifelhaft", re.I)


def read_numbers(
    sheet: Sheet, readings: Readings, declared_codes: Sequence[float]
) -> tuple[pd.Series, str | None]:
    """The values of a column, NaN where missing, and the unit typed beside them, if any."""
    source, options = sheet.source, sheet.source.options
    named_codes = {str(code).strip().casefold() for code in options.missing or ()}
    cells = readings.cells
    texts = [text for text in cells.unique() if text.casefold() not in named_codes]

    mark = options.decimal
    if not mark and (doubtful := set(filter(_DOUBTFUL.match, texts))):
        mark = _decimal_mark(set(texts) - doubtful, doubtful, readings.neighbours, sheet.separator)
        if not mark:
            examples = cells[cells.isin(doubtful)]
            problem = f"{quoted(examples)} may have a decimal mark or a thousands separator."
            raise source.choice(problem, "decimal", [".", ","], examples.index[0])
    numbers = {text: _value(text, mark or ".") for text in texts}
    unread = [text for text in texts if math.isnan(numbers[text])]
    if not options.decimal:
        numbers |= {text: _value(text, _OTHER_MARK[mark or "."]) for text in unread}
    words = [text for text in unread if math.isnan(numbers[text]) and not BLANK.fullmatch(text)]
    _report_words(source, cells[cells.isin(words)], len(texts))
    unit = _typed_unit(source, cells, texts)

    codes = [_value(code, mark or ("," if "," in code else ".")) for code in named_codes]
    codes += [code for code in options.missing or () if not isinstance(code, str)]
    values = cells.map(numbers).astype(float)
    values = values.mask(values.isin([*codes, *declared_codes]) | np.isinf(values))
    if options.missing != []:
        values = _without_far_off(source, cells, _without_usual_codes(source, cells, values))
    return values, unit


def without_bad_status(
    source: LoggerFile, values: pd.Series, statuses: pd.Series | None, declared: Sequence[str]
) -> pd.Series:
    """The values, NaN where the status beside them says that they are no reading.

    255 is WISKI's code for that, and Eqp the USGS's. A word of doubt, or a status that zeros alone
    have, is only named, since its values may be real.
    """
    wanted = source.options.bad_status
    if statuses is None and wanted:
        raise source.error("no column of status codes is found. Head it 'status'.")
    if statuses is None or wanted == []:
        return values
    texts = statuses.unique()

    def among(codes: Iterable[object]) -> pd.Series:
        names = {folded(str(code)) for code in codes}
        return statuses.isin([text for text in texts if folded(text) in names])

    values = values.mask(among(wanted or ()))
    is_bad = among([*declared, *filter(_BAD_STATUS.fullmatch, texts)])
    source.warn_of(
        statuses[is_bad & values.notna()],
        "the status {} marks a reading as missing. To keep the values, pass bad_status=[].",
    )
    doubted = list(filter(_DOUBTED_STATUS.fullmatch, texts))
    zeros = (values == 0).groupby(statuses.to_numpy()).agg(["all", "size"])
    if not zeros["all"].all():
        doubted.extend(zeros.index[zeros["all"] & (zeros["size"] > 1)])
    source.warn_of(
        statuses[statuses.isin(doubted) & ~is_bad & values.notna()],
        "the readings of the status {} are kept. If it marks a fault, list it in bad_status.",
    )
    return values.mask(is_bad)


def _value(text: str, mark: str) -> float:
    """The number in a cell under one decimal mark, NaN if it cannot be one."""
    found = NUMBER.fullmatch(text)
    if not found or not _DIGITS_WITH[mark].fullmatch(found["digits"]):
        return math.nan
    if found["power"] and _OTHER_MARK[mark] in found["digits"]:  # 1,234e5 has no thousands
        return math.nan
    size = float(found["digits"].translate(_FOR_FLOAT[mark]) + (found["power"] or ""))
    return -size if found["sign"] == "-" or found["after"] == "-" else size


def _proven_marks(texts: Iterable[str]) -> set[str]:
    """The decimal marks without which one of these cells would be no number."""
    possible = ([mark for mark in ".," if not math.isnan(_value(text, mark))] for text in texts)
    return {marks[0] for marks in possible if len(marks) == 1}


def _decimal_mark(
    clear: set[str], doubtful: set[str], neighbours: Sequence[str], separator: str
) -> str | None:
    """The mark for cells such as 1,234, from their column or else from the other columns."""
    if own := _proven_marks(clear):
        return own.pop() if len(own) == 1 else None
    written = {mark for mark in ".," if any(mark in text for text in doubtful)}
    if len(written) > 1:
        return None
    mark = written.pop()
    nearby = _proven_marks(neighbours)
    if nearby and mark not in nearby:
        return None
    has_hundreds = any(re.fullmatch(r"\d{3}", text) for text in clear)
    if has_hundreds and max(abs(_value(text, mark)) for text in doubtful) < 100:
        return None  # 987 beside 1.012
    return mark if nearby or mark == "." or separator == ";" else None


def _report_words(source: LoggerFile, words: pd.Series, distinct: int) -> None:
    """Words such as Dry count as missing. Many spoilt numbers mean that the column is misread."""
    spoilt = [text for text in words.unique() if re.search(r"\d", text)]
    if len(spoilt) > max(2, distinct / 100):
        problem = f"{quoted(words)} is no number. Mend it, or list it in missing."
        raise source.error(problem, words.index[0])
    source.warn_of(words, "{} is no number and counts as missing.")


def _typed_unit(source: LoggerFile, cells: pd.Series, texts: list[str]) -> str | None:
    numbers = filter(None, map(NUMBER.fullmatch, texts))
    after = {one.string: one["after"].strip() for one in numbers if one["after"] not in (None, "-")}
    units = {spelling(text): text for text in set(after.values()) if unit_in(f"({text})")}
    if len(units) > 1:
        raise source.error(f"the column mixes the units {' and '.join(sorted(units))}. Use one.")
    flagged = [text for text in after if after[text] not in units.values()]
    source.warn_of(cells[cells.isin(flagged)], "the text after the number in {} is ignored.")
    return next(iter(units.values()), None)


def _without_usual_codes(source: LoggerFile, cells: pd.Series, values: pd.Series) -> pd.Series:
    """Make -9999 and its like missing. One that could be measured must lie far from the rest."""
    large = values[values.abs() >= 99].unique()
    is_code = values.isin([v for v in large if _USUAL_CODE.fullmatch(f"{v:.10g}")])
    is_code |= values.abs() >= 1e30
    rest = np.r_[0, values[~is_code].dropna()]
    is_code &= (values > 2 * rest.max()) | (values < 2 * rest.min()) | (values <= -999)
    source.warn_of(cells[is_code], f"{{}} {_TAKEN_AS_CODE}")
    return values.mask(is_code)


def _without_far_off(source: LoggerFile, cells: pd.Series, values: pd.Series) -> pd.Series:
    """A sole negative value that looks like a code is one. Any other may be real, and is kept."""
    known = np.unique(values.dropna())
    for extreme in known[[0, -1]] if len(known) > 2 else ():
        rest = known[known != extreme]
        marked = values == extreme
        if _looks_like_code(extreme, marked.sum(), rest):
            outcome = (
                f"is kept. If it is a code for missing, pass missing=[{extreme:.10g}];"
                " if it is not, pass missing=[]."
            )
            if extreme < 0 <= rest.min():
                values = values.mask(marked)
                outcome = _TAKEN_AS_CODE
            source.warn_of(cells[marked], f"{{}} stands apart from all other values, and {outcome}")
    return values


def _looks_like_code(extreme: float, count: int, rest: np.ndarray) -> bool:
    far_off = np.abs(rest - extreme).min() > _FAR * np.ptp(rest) > 0
    if extreme < 0 <= rest.min():  # the only negative value
        return bool((far_off and extreme <= -9) or (count > 1 and (far_off or extreme % 1 == 0)))
    return bool(far_off and count > 1 and len(rest) > 2)
