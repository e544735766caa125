"""Reading the entries of a TOML file, with errors that name the place and the fix."""

import math
import re
import tomllib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from datetime import date, datetime, time
from pathlib import Path
from typing import Any

from uqlib.errors import InputError, suggest
from uqlib.files import decode_text

_KINDS = {
    str: "text in quotes",
    int: "a whole number",
    float: "a number",
    bool: "true or false",
    list: "a list in [ ]",
    dict: "a table",
}
_GARBLED = re.compile("[\x80-\xff]{3}")  # as other code pages come out in the Western one
_BACKSLASH = "Write paths with / or in single quotes, since \\ escapes between double quotes."


@dataclass(frozen=True)
class Entries:
    """One table of the file."""

    data: dict[str, Any]
    where: str
    folder: Path  # that paths are relative to
    files: list[Path]  # every path named so far, shared by all tables of the file

    @classmethod
    def read(cls, path: Path) -> "Entries":
        if path.stat().st_size > 10_000_000:
            raise InputError(f"{path} is over 10 MB, too large for a study file.")
        text = decode_text(path.read_bytes())
        text = re.sub(r"(?<=[=,{\[])\xa0|\xa0(?=[=}\]])", " ", text)  # as pasted from a web page
        try:
            data = tomllib.loads("\n".join(text.rstrip("\x1a").splitlines()))
        except tomllib.TOMLDecodeError as error:
            advice = _BACKSLASH if "\\" in text else "Text needs straight quotes, decimals a point."
            raise InputError(f"{path} is not valid TOML: {error}. {advice}") from None
        return cls(data, str(path), path.resolve().parent, [path.resolve()])

    def error(self, message: str) -> InputError:
        if _GARBLED.search(message):
            message += " If a name looks garbled here, save the study file as UTF-8."
        return InputError(f"{self.where}: {message}")

    @contextmanager
    def blamed(self) -> Iterator[None]:
        """Put this table's place before any input error that the block raises."""
        try:
            yield
        except InputError as error:
            if str(error).startswith(self.where):
                raise
            raise self.error(str(error)) from None

    def only(self, keys: Iterable[str]) -> "Entries":
        known = list(keys)
        for key in self.data:
            if key not in known:
                raise self.error(f"unknown key '{key}'. {suggest(key, known)}")
        return self

    def get(self, key: str, kind: type, default: Any = None) -> Any:
        if key not in self.data:
            return default
        value = self.data[key]
        if kind is float and type(value) is int:
            return float(value)
        if type(value) is not kind or (isinstance(value, float) and not math.isfinite(value)):
            raise self.error(f"'{key}' must be {_KINDS[kind]}, not {value!r}.")
        return value

    def need(self, key: str, kind: type) -> Any:
        if self.data.get(key, "") == "":
            raise self.error(f"'{key}' is missing; it takes {_KINDS[kind]}.")
        return self.get(key, kind)

    def choice(self, key: str, choices: tuple[str, ...]) -> str:
        """One of `choices`, by default the first."""
        value = self.get(key, str, choices[0])
        if value not in choices:
            raise self.error(f"{key} cannot be '{value}'. {suggest(value, choices)}")
        return value

    def texts(self, key: str) -> tuple[str, ...]:
        """One text or a list of them, such as names; none if the key is absent."""
        value = self.data.get(key, ())
        listed = [value] if isinstance(value, str) else value
        is_list = isinstance(listed, list) and all(isinstance(one, str) for one in listed)
        if key in self.data and not (is_list and listed):
            raise self.error(f"'{key}' must be text in quotes, or a list of such, not {value!r}.")
        return tuple(listed)

    def range(self, key: str) -> tuple[float, float]:
        pair = self.need(key, list)
        numbers = all(type(end) in (int, float) and math.isfinite(end) for end in pair)
        if not (len(pair) == 2 and numbers and pair[0] < pair[1]):
            raise self.error(f"'{key}' must be [low, high] with low below high, not {pair}.")
        return float(pair[0]), float(pair[1])

    def moment(self, value: Any, key: str) -> Any:
        """A date and time without a zone, a number on a numeric axis, or None."""
        if value is None or type(value) in (int, float):
            return value
        try:
            when = datetime.fromisoformat(value) if isinstance(value, str) else value
        except ValueError:
            when = None
        if type(when) is date:
            when = datetime.combine(when, time())
        if not isinstance(when, datetime) or when.tzinfo:
            raise self.error(
                f"'{key}' must be a date and time without a zone, such as 2007-10-13T06:00:00,"
                f" not {value}."
            )
        return when

    def path(self, name: Any, *, must_exist: bool = True, or_folder: bool = False) -> Path:
        if not isinstance(name, str) or min(name, default="") < " ":
            raise self.error(f"{name!r} is not a path. {_BACKSLASH}")
        path = self.folder / name.replace("\\", "/")
        if path.is_dir() and not or_folder:
            raise self.error(f"{path} is a folder; name a file in it.")
        if path.is_dir():
            if self.folder.is_relative_to(path.resolve()):  # it would hold the results, too
                raise self.error(f"'{name}' holds the study itself; list the files in it instead.")
            return path
        if must_exist and not path.is_file():
            beside = [other.name for other in path.parent.glob("*") if other.is_file()]
            raise self.error(f"there is no file {path}. {suggest(path.name, beside)}")
        self.files.append(path.resolve())
        return path

    def child(self, data: Any, place: str) -> "Entries":
        if not isinstance(data, dict):
            raise self.error(f"{place} must be a table, such as {{ key = value }}, not {data!r}.")
        return replace(self, data=data, where=f"{self.where}, {place}")

    def table(self, key: str) -> "Entries":
        return self.child(self.data.get(key, {}), key)

    def named(self, key: str) -> dict[str, "Entries"]:
        """The tables of a ``[[key]]`` list, by their names."""
        tables = self.data.get(key, [])
        if not isinstance(tables, list):
            raise self.error(f"write [[{key}]], with double brackets, above each one.")
        found: dict[str, Entries] = {}
        for number, data in enumerate(tables, 1):
            entries = self.child(data, f"{key} no. {number}")
            if "name" not in data:
                raise entries.error(f"'name' is missing; its keys are {', '.join(data)}.")
            name = entries.need("name", str)
            for other in found:
                if _in_file_name(other) == _in_file_name(name):
                    raise entries.error(
                        f"'{name}' is used twice, or too like '{other}'; rename one."
                    )
            one = "criterion" if key == "criteria" else key.removesuffix("s")
            found[name] = self.child(data, f"{one} '{name}'")
        return found


def _in_file_name(name: str) -> str:
    """What is left to tell names apart once they name files and series."""
    return re.sub(r", |[ /]", "-", name).casefold()
