"""Edits to a model by row and token, and what they make of it. Every other byte is kept."""

import copy
import re
from bisect import bisect
from collections.abc import Iterable
from dataclasses import dataclass, field

from uqlib.errors import InputError
from uqlib.notices import Notice
from uqlib.swmm import text as txt
from uqlib.swmm.model import Model, once_per_model
from uqlib.swmm.text import Row

Span = tuple[int, int, str]  # the start and end of some text, and what replaces it

_LINE_BYTES = 1022
_LINE_TOKENS = 40
_NUMBER_BYTES = 20  # the most by which a scaled number can lengthen its line
# An overlong line does no harm in these.
_NOT_READ = ("TITLE", "REPORT", "MAP", "COORDINATES", "VERTICES", "POLYGONS", "LABELS", "PROFILES")


@dataclass
class Edits:
    """Changes to a model. Rows are known by their file (None for the model) and their offset."""

    replaced: dict[tuple[str | None, int], tuple[Row, dict[int, str]]] = field(default_factory=dict)
    dropped: dict[int, Row] = field(default_factory=dict)
    added: dict[str, list[str]] = field(default_factory=dict)  # lines by section

    def replace(self, row: Row, position: int, token: str, file: str | None = None) -> None:
        """Replace one token, or append it if the row ends just before its position."""
        self.replaced.setdefault((file, row.start), (row, {}))[1][position] = token

    def tokens(self, row: Row) -> list[str]:
        """A row of the input file as it will be written."""
        _, replaced = self.replaced.get((None, row.start), (row, {}))
        return list((dict(enumerate(row.as_written())) | dict(sorted(replaced.items()))).values())

    def drop(self, row: Row) -> None:
        self.dropped[row.start] = row

    def add(self, section: str, line: str) -> None:
        self.added.setdefault(section, []).append(line)

    def set_option(self, model: Model, keyword: str, value: str) -> None:
        """Change an option where it stands, or add it."""
        if rows := model.option_rows(keyword):
            self.replace(rows[-1], 1, value)
        else:
            self.add("OPTIONS", f"{keyword} {value}")

    def copy(self) -> "Edits":
        return Edits(
            {key: (row, tokens.copy()) for key, (row, tokens) in self.replaced.items()},
            self.dropped.copy(),
            {section: lines.copy() for section, lines in self.added.items()},
        )


def edited_file(model: Model, edits: Edits, file: str) -> bytes:
    """One of the files that the model reads, with its edits."""
    return _spliced(model.texts[file], _replacements(edits, file))


def edited_model(
    model: Model, edits: Edits, comments_to_cut: Iterable[Span], *, blank_dropped: bool = False
) -> bytes:
    """The input file with its edits. Dropped rows become comments, and new ones go at the end."""
    spans = [*_replacements(edits, None), *comments_to_cut]
    for row in edits.dropped.values():
        spans.append((row.start, row.start + len(row.text) if blank_dropped else row.start, ";"))
    lines = [line for name, rows in edits.added.items() for line in ("", f"[{name}]", *rows)]
    if lines:
        newline = "\r\n" if "\r\n" in model.text else "\n"
        spans.append((len(model.text), len(model.text), newline.join([*lines, ""])))
    return _spliced(model.text, spans)


def overlong_comments(model: Model, growing: Iterable[int] = ()) -> list[Span]:
    """The comments that would spill over into a line of their own. Data that would is refused.

    `growing` has the offset of a line once for each number in it that may grow longer.
    """
    growing = sorted(growing)
    spans = []
    for start, line, section in _long_lines(model):
        data = line.partition(";")[0].rstrip(" \t")
        numbers = bisect(growing, start) - bisect(growing, start - 1)
        room = _LINE_BYTES - _NUMBER_BYTES * numbers
        too_many_tokens = any(len(row.tokens) > _LINE_TOKENS for row in txt.split_rows(data))
        if len(data) > room or too_many_tokens:
            if section not in _NOT_READ:
                raise InputError(
                    f"{model.place(start)} is too long: SWMM loses whatever comes after "
                    f"{_LINE_TOKENS} items or about 1,000 characters. Split it into several lines."
                )
        elif len(line) > room:
            spans.append((start + len(data), start + len(line), ""))
    return spans


@once_per_model
def _long_lines(model: Model) -> list[tuple[int, str, str | None]]:
    """The offset, text and section of the lines that could be past one of the engine's limits."""
    starts = [0, *(section.start for section in model.sections)]
    names = ["TITLE", *(section.name for section in model.sections)]
    found = []
    for line in re.finditer(r"^[^\r\n]{81,}", model.text, re.MULTILINE):
        if len(line[0]) > 200 or len(line[0].split()) > _LINE_TOKENS:
            found.append((line.start(), line[0], names[bisect(starts, line.start()) - 1]))
    return found


def _replacements(edits: Edits, file: str | None) -> list[Span]:
    spans = []
    for (its_file, _), (row, tokens) in edits.replaced.items():
        if its_file != file:
            continue
        within = [position for position in tokens if position < len(row.tokens)]
        spans += [(*row.span(position), tokens[position]) for position in within]
        if beyond := sorted(tokens.keys() - within):
            end = row.start + len(row.text)
            spans.append((end, end, "".join(f" {tokens[position]}" for position in beyond)))
    return spans


def _spliced(text: str, spans: list[Span]) -> bytes:
    pieces = []
    position = 0
    for start, end, replacement in sorted(spans, key=lambda span: span[:2]):
        pieces += [text[position:start], replacement]
        position = end
    return "".join([*pieces, text[position:]]).encode("latin-1")


def derived(model: Model, edits: Edits, *said: str, spans: Iterable[Span] = ()) -> Model:
    """The model with `edits` and `spans` of its text replaced, and a sentence `said` of each."""
    new = Model(edited_model(model, edits, spans), model.name, model.path, model.encoding)
    for source in new.texts.keys() & model.texts.keys():
        new.texts[source] = edited_file(model, edits, source).decode("latin-1")
    new.conversions = [*model.conversions, *said]
    new.notices = model.notices.copy()
    new.rain_gaps, new.rain_filled = model.rain_gaps, model.rain_filled
    return new


def with_notices(model: Model, notices: Iterable[Notice]) -> Model:
    """The same model, with more that its user should know."""
    twin = copy.copy(model)
    twin.notices = [*model.notices, *notices]
    return twin


def rewritten(row: Row, line: str) -> Span:
    """Other text in the place of a row's."""
    return row.start, row.start + len(row.text), line


def inserted(model: Model, section: str, lines: Iterable[str]) -> Span:
    """New lines at the end of a section.

    A new section goes before the cross-sections, since the engine must meet a link before its own.
    """
    text = "".join(f"{line}\n" for line in lines)
    if own := [one for one in model.sections if one.name == section]:
        position = own[-1].end
    else:
        text = f"[{section}]\n{text}"
        later = [one for one in model.sections if one.name == "XSECTIONS"]
        position = model.text.rfind("\n", 0, later[0].start) + 1 if later else len(model.text)
    if not model.text[:position].endswith("\n"):
        text = f"\n{text}"
    return position, position, text.replace("\n", "\r\n") if "\r\n" in model.text else text


def in_models_bytes(model: Model, text: str) -> str:
    """What the user typed, as the model would hold it."""
    try:
        return text.encode(model.encoding).decode("latin-1")
    except UnicodeEncodeError:
        raise InputError(
            f"{model.name} is saved as {model.encoding}, which cannot hold '{text}'. Use plain"
            " letters, or save the model as UTF-8."
        ) from None


def unused_name(model: Model, stem: str) -> str:
    """A name for a new curve or series that occurs nowhere in the model."""
    text = model.text.lower()
    number = 1
    while f"{stem}_{number}" in text:
        number += 1
    return f"{stem}_{number}"
