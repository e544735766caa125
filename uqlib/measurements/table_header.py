"""What a table's header, and a row's own site, parameter and unit, declare about a series."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace

from uqlib.measurements.cells import Row, cell_at
from uqlib.measurements.numerals import NO_READING
from uqlib.measurements.source import Declared
from uqlib.measurements.stamps import zone_in
from uqlib.measurements.table_columns import UNIT_HEADING, Table
from uqlib.measurements.table_layout import is_unit
from uqlib.measurements.timeline import FIXED_ZONE, LOCAL_ZONE
from uqlib.measurements.units import kind, quantity_in, spelling, unit_in

_TOPICS = {
    "unit": UNIT_HEADING,
    "site": (
        r"(site|station|location|gau?ge|monitor|manhole|node|link)s?([ _]?(name|id|no\.?|number))?"
        r"|ids?|identifier|plot title|messstelle|pegel|b"  # B is HEC's part for the location
    ),
    "zone": r"time ?_?zone|tz|zeitzone|utc offset",
    "quantity": r"(value )?parameter(type_name)?|(isco )?quantity|variable|c",
    "readings": r"(data |interpolation )?type|statistics?|aggregation|processing",
}
_ZONE = rf"(?<![A-Za-z])(?:{LOCAL_ZONE}|{FIXED_ZONE})(?![A-Za-z])"
_PAIR = re.compile(r"[#;*\s]*([^\W\d][^:=;,]{0,40}?)\s*[:=;,]\s*(\S.*)")
_LEGEND = re.compile(  # 3 = missing, or M: no data
    rf"(?<![\w.-])(-?\d{{1,3}}|[A-Z]{{1,2}}) ?[-=:] ?(?i:{NO_READING})\b"
)
_CODE = r"(?<![\w.-])(-?\d+(?:[.,]\d+)?(?:e[-+]?\d+)?)(?![\w/:-]|[.,]\d)"
_MISSING = r"(?:missing|no.?data|fill.?value|invalid|rinval|fehlwert|lücke|manquant)"
_MEANS = re.compile(
    r"(?<![a-z])(avg|aver|averaged?|means?|mittel(wert)?e?|moyenne?)(?![a-z]| sea| vel)", re.I
)
_SNAPSHOTS = re.compile(r"(?<![a-z])(smp|inst-val)(?![a-z])|instantaneous|momentan", re.I)
_PARAMETER_HEADING = re.compile("param|variable|channel|quantity|.*type", re.I)
_USGS_COLUMN = re.compile(r"\d+_(?P<parameter>\d{5})(_(?P<statistic>\d{5}))?")
_USGS_PARAMETERS = {
    "00060": ("discharge", "cfs"),
    "00065": ("gage height", "ft"),
    "00045": ("precipitation", "in"),
    "00010": ("temperature", "°C"),
}
_USGS_DAILY_MEAN = "00003"


@dataclass(frozen=True)
class Statement:
    """A line such as ``Units: l/s``, or one such as ``Units,l/s,m`` with a cell for each column."""

    topic: str
    cells: list[str]  # the row, if the statement spreads over it
    sole_value: str  # if it makes only one


def statements_in(rows: list[Row], separator: str) -> list[Statement]:
    """What these rows say on any of the topics."""
    spaced = separator == " "
    found = []
    for _, cells in rows:
        pieces = [" ".join(cells)] if spaced else cells
        pairs = [pair for piece in pieces if (pair := _PAIR.fullmatch(piece))]
        for pair in pairs:
            found.append(Statement(_topic(pair[1]), [], pair[2]))
        words = [cell for cell in cells if cell.strip("#;")]
        if len(words) > 1 and not pairs:
            sole_value = words[1] if len(words) == 2 else ""
            found.append(Statement(_topic(words[0]), [] if spaced else cells, sole_value))
    return [statement for statement in found if statement.topic]


def _topic(key: str) -> str:
    key = key.strip("#;:= ")
    return next((topic for topic, keys in _TOPICS.items() if re.fullmatch(keys, key, re.I)), "")


class Declarations:
    """The header of one table."""

    def __init__(self, table: Table) -> None:
        self._table = table
        preamble = table.sample.preamble
        others = [(line, cells) for line, cells in preamble if line != table.headings.line]
        separator = table.sheet.separator
        self._statements = statements_in(preamble if separator == " " else others, separator)
        self._lines = [" ".join(filter(None, cells)) for _, cells in others]
        self._is_campbell = bool(preamble) and preamble[0][1][0] == "TOA5"
        self._zone = self._find_zone()
        self.groups = _groups(table)
        self._missing = tuple(code for line in self._lines for code in _missing_codes(line))
        self._bad_status = tuple(found[1] for found in _LEGEND.finditer("\n".join(self._lines)))

    def about(self, column: int, row: Mapping[int, str]) -> Declared:
        """Of a column's series that begins with that row."""
        title = self._table.headings.titles[column]
        quantity = self._stated("quantity", column)
        quantity = quantity or next(filter(quantity_in, self._below_title(column)), "")
        unit = self._unit(column)
        readings, stamp = self._readings(column)
        usgs = _USGS_COLUMN.fullmatch(title)
        if usgs:
            quantity, unit = _USGS_PARAMETERS.get(usgs["parameter"], (quantity, unit))
            if usgs["statistic"] == _USGS_DAILY_MEAN:
                readings, stamp = "means", "start"
        site = self._stated("site", column, shared=True)
        if self._is_campbell:
            site = cell_at(self._table.sample.preamble[0][1], 1)
        group = self.groups.get(column, "")
        if quantity_in(group) and not re.search(r"\d", group):
            quantity, unit = group, unit or unit_in(group) or ""
        elif group:
            site = group
        declared = Declared(
            unit, self._zone, site, readings, stamp, quantity, self._missing, self._bad_status
        )
        return _with_row(declared, self._table, column, row)

    def _stated(self, topic: str, column: int, shared: bool = False) -> str:
        """A column's own cell, or else a sole value, if that is `shared` or can mean no other."""
        statements = [one for one in self._statements if one.topic == topic]
        for statement in statements:
            own = cell_at(statement.cells, column)
            if column and own and not _topic(own):
                return own
        values = [one.sole_value for one in statements if one.sole_value]
        if values and (shared or self._table.values == [column]):
            return values[0]
        return ""

    def _unit(self, column: int) -> str:
        headings = self._table.headings
        name = headings.names[column]
        in_brackets = re.findall(r"[(\[]([^()\[\]]*)[)\]]", headings.titles[column])
        candidates = [unit_in(name) or "", self._stated("unit", column), *in_brackets]
        candidates += [headings.units[column].strip("()[]"), self._unit_below(name)]
        if self._table.values == [column]:
            candidates.append(self._unit_in_caption(quantity_in(name)))
        candidates += re.findall(r"(?<![^\s_])\S{0,3}[^\x00-\x7f]\S?/\w{1,3}$", name)  # garbled
        return next(filter(_is_real_unit, candidates), "")

    def _unit_in_caption(self, quantity: str) -> str:
        """The unit of a line such as ``Flow in l/s``, or of such a cell beyond the last heading."""
        table = self._table
        titles = next(
            (cells for line, cells in table.sample.preamble if line == table.headings.line), []
        )
        found = {}
        for text in [*self._lines, *titles[len(table.sample.kinds) :]]:
            unit = unit_in(text)
            named = quantity_in(text)
            states_a_number = re.search(r"[ :=,;]-?\d+([.,]\d+)?( |$)", text)  # Pipe depth (m): 2
            is_about_it = quantity in ("", named) and not states_a_number
            if unit and is_about_it and named in ("rain", kind(unit)):
                found[spelling(unit)] = unit
        return found.popitem()[1] if len(found) == 1 else ""

    def _unit_below(self, name: str) -> str:
        """The unit of a header that lists each column's name, and ``UNIT: m`` under it."""
        for above, line in zip(self._lines, self._lines[1:], strict=False):
            pair = _PAIR.fullmatch(line)
            if above == name and pair and _topic(pair[1]) == "unit":
                return pair[2]
        return ""

    def _below_title(self, column: int) -> list[str]:
        headings = self._table.headings
        return [cells[column] for line, cells in headings.other_rows if line > headings.line]

    def _readings(self, column: int) -> tuple[str, str]:
        title = self._table.headings.titles[column]
        text = " ".join([title, *self._below_title(column), self._stated("readings", column)])
        if _SNAPSHOTS.search(text):
            return "snapshots", ""
        is_total = self._is_campbell and "Tot" in self._below_title(column)
        if not is_total and not _MEANS.search(text):
            return "", ""
        stamped_at_end = self._is_campbell or re.search("(?i)per-aver|preceding", text)
        return "means", "end" if stamped_at_end else ""

    def _find_zone(self) -> str:
        table = self._table
        if table.zone_column is not None:
            return next(filter(None, table.sample.columns[table.zone_column]))
        stamps = [table.times[role] for role in ("clock", "date") if role in table.times]
        if stamps and (zone := zone_in(table.sample.columns[stamps[0]][0])):
            return zone
        headings = [table.headings.names[k] for k in table.times.values()]
        if found := re.search(_ZONE, " ".join(headings)):
            return found[0]
        if stated := self._stated("zone", table.values[0], shared=True):
            return stated
        sentences = (line for line in self._lines if re.search(r"(?i)\b(times|zone)\b", line))
        found = re.search(_ZONE, " ".join(sentences))
        return found[0] if found else ""


def _is_real_unit(text: str) -> bool:
    is_other_word = re.fullmatch(r"(?i)-*|\d+[snd]|ts|rn|avg|min|max|tot|smp|units?", text)
    is_long_rate = re.fullmatch(r"[A-Za-z]+/[A-Za-z]+|m[3³]|.{1,20}/(s|min|h|d)", spelling(text))
    is_foreign = re.fullmatch(r"[^\x00-\x7f]{1,4}m?", text)  # or garbled
    return bool(is_unit(text) or is_long_rate or is_foreign) and not is_other_word


def _missing_codes(line: str) -> list[float]:
    """The codes in a line such as ``Missing value: -777``. ``Missing values: 3`` is a count."""
    line = re.sub("RINVAL", "RINVAL ", line)
    code_first = rf"{_CODE} ?(?:=|:|means|marks|indicates|denotes|for) ?{_MISSING}"
    before = re.findall(code_first, line, re.I)
    after = re.findall(rf"{_MISSING}\D{{0,40}}?{_CODE}", line, re.I)
    codes = [float(text.replace(",", ".")) for text in before or after]
    says_code = re.search(r"(?i)code|indicat|marker|marked|rinval|fill.?value", line)
    explains_flags = before or re.search(r"(?i)flag|qual|status", line)
    if says_code and not explains_flags:
        return codes
    return [code for code in codes if code < 0 or re.match(r"999|888|1e\+", f"{code:g}")]


def _groups(table: Table) -> dict[int, str]:
    """Where names repeat, the second row of headings that tells them apart, by column.

    An empty cell there continues the one on its left, as merged cells do.
    """
    headings = table.headings
    names = [headings.names[k] for k in table.values]
    if len(set(names)) == len(names):
        return {}
    for _, cells in sorted(headings.other_rows, key=lambda row: abs(row[0] - headings.line)):
        groups = {}
        current = ""
        for k in table.values:
            current = cells[k] or current
            groups[k] = current
        tells_apart = len(set(zip(groups.values(), names, strict=True))) == len(names)
        if tells_apart and all(groups.values()) and not any(map(is_unit, groups.values())):
            return groups
    return {}


def _with_row(declared: Declared, table: Table, column: int, row: Mapping[int, str]) -> Declared:
    """What the header declares, and what a row's site, parameter and unit add to that."""
    sites, parameters = [], []
    for k in table.keys:
        title, cell = table.headings.titles[k], row[k]
        is_site_column = re.match("(?i)station|site|location|node|link", title)
        if not is_site_column and (_PARAMETER_HEADING.match(title) or quantity_in(cell)):
            parameters.append(cell)
        elif k not in table.unit_of.values():
            sites.append(cell)
    quantity = " ".join(parameters)
    unit = row.get(table.unit_of.get(column, -1), "")
    is_shared = list(table.unit_of.values()).count(table.unit_of.get(column, -1)) > 1
    if is_shared and declared.unit:
        unit = ""
    return replace(
        declared,
        site=sites[0] if sites else declared.site,
        quantity=quantity or declared.quantity,
        unit=unit or declared.unit or unit_in(quantity) or "",
    )
