"""The file that is being read: the arguments for it, its series, and what is said about it."""

import re
import unicodedata
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from enum import IntEnum
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from uqlib.errors import InputError, suggest
from uqlib.notices import Notice
from uqlib.words import listed


class ChoiceError(InputError):
    """A file can be read only once `argument` is given. `choices` lists its values, if it can."""

    def __init__(self, message: str, argument: str = "", choices: Sequence[Any] = ()) -> None:
        super().__init__(message)
        self.argument = argument
        self.choices = list(choices)


@dataclass
class Options:
    """The arguments of `read_series`, checked. Codes become lists, unless they are None."""

    column: str | int | None = None
    sheet: str | int | None = None
    dayfirst: bool | None = None
    start: Any = None
    step: Any = None
    time: str | int | None = None
    decimal: str | None = None
    missing: Any = None
    encoding: str | None = None
    bad_status: Any = None

    def __post_init__(self) -> None:
        if self.dayfirst not in (None, True, False):
            raise InputError(f"dayfirst must be true or false, not {self.dayfirst!r}.")
        if self.decimal not in (None, ".", ","):
            raise InputError(f'decimal must be "." or ",", not {self.decimal!r}.')
        self.missing = _codes("missing", self.missing)
        self.bad_status = _codes("bad_status", self.bad_status)

    def __hash__(self) -> int:
        return hash(repr(self))


def _codes(argument: str, given: Any) -> list[str | float] | None:
    if given is None:
        return None
    codes = np.array(given, dtype=object).ravel().tolist()
    if not all(isinstance(code, str | int | float) for code in codes):
        raise InputError(f"{argument} must be a list of texts and numbers, not {given!r}.")
    return codes


@dataclass
class LoggerFile:
    """Words every error and warning about one file or worksheet, so that each names its place."""

    path: Path
    options: Options
    sheet: str = ""
    notices: list[Notice] = field(default_factory=list)
    # From each of these times on, so many seconds were taken off the stamps, as for summer time.
    clock_changes: list[tuple[pd.Timestamp, int]] = field(default_factory=list)

    def error(self, message: str, line: int | None = None) -> InputError:
        return InputError(self._placed(message, line))

    def warn(self, message: str, line: int | None = None) -> None:
        self.notices.append(Notice("measurements", self._placed(message, line)))

    def warn_of(self, texts: pd.Series, message: str) -> None:
        """Warn of some texts, which are indexed by their lines. They go into the message's {}."""
        if len(texts):
            self.warn(message.format(quoted(texts)), texts.index[0])

    def choice(
        self, problem: str, argument: str, choices: Sequence[Any], line: int | None = None
    ) -> ChoiceError:
        if choices:
            problem += f" Pass {argument}, one of: {', '.join(map(repr, choices[:60]))}."
        return ChoiceError(self._placed(problem, line), argument, choices)

    def no_match(self, argument: str, wanted: str | int, choices: Sequence[Any]) -> ChoiceError:
        """The error for a name that fits none of the `choices`, with the nearest if one is near."""
        problem = f"{wanted!r} fits no {argument} that can be read (positions count from 0)."
        hint = suggest(folded(str(wanted)), [one for one in choices if isinstance(one, str)])
        if hint.endswith("?"):
            problem += f" {hint}"
        return self.choice(problem, argument, choices)

    def pick(self, argument: str, wanted: str | int, names: Sequence[str]) -> int:
        """The position of a name, of its unique beginning, or that position itself."""
        positions = range(len(names))
        found = find_names(wanted, names) or [k for k in positions if str(k) == str(wanted)]
        if not found:
            raise self.no_match(argument, wanted, labels(names, positions))
        if len(found) > 1:
            problem = f"{wanted!r} fits more than one {argument}."
            raise self.choice(problem, argument, labels(names, found))
        return found[0]

    def _placed(self, message: str, line: int | None) -> str:
        place = str(self.path)
        if self.sheet:
            place += f", sheet '{self.sheet}'"
        if line:
            place += f", line {line}"
        return f"{place}: {message}"


def quoted(texts: pd.Series) -> str:
    """The first of some texts, which are indexed by their lines, and where the others are."""
    first = f"'{texts.iloc[0].strip()[:60]}'"
    lines = texts.index.unique()
    if len(texts) == 1:
        return first
    if 1 < len(lines) <= 10:
        return f"{first} ({len(texts)} in all, on lines {listed(lines)})"
    return f"{first} ({len(texts):,} in all, the last on line {lines[-1]})"


def folded(name: str) -> str:
    """A name without the differences that retyping makes: letter case and spaces."""
    return "".join(unicodedata.normalize("NFKC", name).casefold().split())


def find_names(
    wanted: str | int, names: Sequence[str], aliases: Sequence[Sequence[str]] = ()
) -> list[int]:
    """The positions that fit best: by the very name, a retyped one, an alias or a beginning."""
    if not isinstance(wanted, str):
        return []
    key = folded(wanted)
    return (
        [k for k, name in enumerate(names) if name == wanted]
        or [k for k, name in enumerate(names) if folded(name) == key]
        or [k for k, name in enumerate(names) if folded(without_unit(name)) == key]
        or [k for k, others in enumerate(aliases) if key in map(folded, others)]
        or [k for k, name in enumerate(names) if folded(name).startswith(key)]
    )


def labels(names: Sequence[str], positions: Sequence[int]) -> list[str | int]:
    """What to pass for each of these positions: its name, if that is its own."""
    return [names[k] if names[k] and names.count(names[k]) == 1 else k for k in positions]


@dataclass(frozen=True)
class Declared:
    """What a file says about one of its series. A text is empty where the file is silent."""

    unit: str = ""
    zone: str = ""
    site: str = ""
    readings: str = ""  # "means" or "snapshots", as in `align`
    stamp: str = ""  # which end of its interval a mean's stamp marks, as in `align`
    quantity: str = ""  # in the file's own words
    missing: tuple[float, ...] = ()
    bad_status: tuple[str, ...] = ()  # the codes that its legend explains as no reading

    def attrs(self) -> dict[str, str]:
        """What a series carries along."""
        keys = ("unit", "zone", "site", "readings", "stamp")
        return {key: getattr(self, key) for key in keys if getattr(self, key)}


class Readings(NamedTuple):
    """A channel's rows, in the file's order. Cells and statuses are texts, indexed by line."""

    times: pd.Index
    zone: str  # the clock that the times are on, if it is known
    cells: pd.Series
    statuses: pd.Series | None = None
    neighbours: Sequence[str] = ()  # cells of other columns, which may show the decimal mark


class Rank(IntEnum):
    """Of several channels that would do, the one of the lowest rank is meant."""

    DEFAULT = 0
    MEASURED = 1
    FLAG = 2  # its numbers are flags, identifiers or a count of the rows
    BLANK = 3  # at least in the rows that were sampled


@dataclass(frozen=True)
class Channel:
    """One of the series that a file holds, before it is read."""

    label: str | int  # what `column` takes to select it
    name: str  # the series' name
    position: int  # of its column
    declared: Declared
    aliases: Sequence[str]  # further names that select it, the most particular first
    read: Callable[[], Readings]
    rank: Rank = Rank.MEASURED


def with_unit(name: str, unit: str) -> str:
    """A name such as ``Flow (l/s)``."""
    bare_unit = unit.strip("()[]")
    return f"{name} ({bare_unit})".strip() if bare_unit.strip("-") else name


def without_unit(name: str) -> str:
    return re.sub(r"\s*[(\[].*", "", name)
