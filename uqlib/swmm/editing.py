"""The edits that make a model run from another folder, and a template that scales it quickly."""

import math
import re
from bisect import bisect
from collections.abc import Mapping, Sequence
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np

from uqlib.errors import InputError
from uqlib.swmm import text as txt
from uqlib.swmm.cells import Cell, series_entries
from uqlib.swmm.model import Model
from uqlib.swmm.scales import Scale, selected
from uqlib.swmm.text import Edit, Row

_LINE_BYTES, _LINE_TOKENS, _NUMBER_BYTES = 1022, 40, 20
_NOT_READ = ("TITLE", "REPORT", "MAP", "COORDINATES", "VERTICES", "POLYGONS", "LABELS", "PROFILES")


class Draft:
    """Edits to a model and its files, with a sentence for each.

    Lines are never added before the end or taken out, so the engine's line numbers are the user's.
    """

    def __init__(
        self, model: Model, start: datetime, end: datetime, hotstart: str, *, keep_lines: bool
    ) -> None:
        self.model, self.keep_lines = model, keep_lines
        self.said = [*model.conversions, *model.notes]
        self.edits: dict[Path | None, list[Edit]] = {None: []}
        self.added: dict[str, list[str]] = {}
        self.references = []
        for reference in model.references:
            if reference.role == "HOTSTART" and hotstart == "ignore":
                self.drop(reference.row, "the run starts cold")
            elif reference.source:
                self.references.append(reference)
                self.edits[reference.source] = []
        for row in model.rows("FILES"):
            if row.word(0).startswith("SAVE"):
                self.drop(row, "it would overwrite that file")
        for row in model.option_rows("TEMPDIR"):
            self.drop(row, "that folder may not exist")
        for row in model.rows("LID_USAGE"):
            if row.word(8) not in ("", "*"):
                self.replace(row, 8, "*")
                self.said.append(f"The LID report {model.shown(row.tokens[8])} is not written.")
        self._set_window(start, end)

    def replace(self, row: Row, position: int, token: str, file: Path | None = None) -> None:
        """Replace one token."""
        self.edits[file].append((*row.span(position), token))

    def drop(self, row: Row, reason: str = "") -> None:
        """Blank a line, or turn it into a comment if lines are to be kept."""
        end = row.start if self.keep_lines else row.start + len(row.text)
        self.edits[None].append((row.start, end, ";"))
        if reason:
            self.said.append(f"'{self.model.shown(' '.join(row.tokens))}' is off: {reason}.")

    def set_option(self, keyword: str, value: str) -> None:
        """Change an option where it stands, or add it."""
        if rows := self.model.option_rows(keyword):
            self.replace(rows[-1], 1, value)
        else:
            self.added.setdefault("OPTIONS", []).append(f"{keyword} {value}")

    def name_files(self, names: Mapping[Path, str]) -> None:
        """Point the model at copies of its files that lie beside it."""
        for row, position, _, source in self.references:
            if source:
                self.replace(row, position, f'"{names[source]}"')

    def _set_window(self, start: datetime, end: datetime) -> None:
        model = self.model
        moments = {"END": end} if end != model.end else {}
        if start != model.start:
            moments |= {"START": start, "REPORT_START": start}
            self._date_series()
            self._shift_clocks(start)
        elif model.report_start + model.report_step >= end:
            moments["REPORT_START"] = start
        for which, moment in moments.items():
            self.set_option(f"{which}_DATE", f"{moment:%m/%d/%Y}")
            self.set_option(f"{which}_TIME", f"{moment:%H:%M:%S}")
        if moments:
            self.said.append(f"The run lasts from {start} to {end}.")

    def _date_series(self) -> None:
        """Until its first date, a series counts from the start: pin it to the model's own."""
        model = self.model
        clock = model.start - model.start.replace(hour=0, minute=0, second=0, microsecond=0)
        undated: dict[str, bool] = {}
        for name, file, row, position, dated in series_entries(model):
            first = txt.upper(name) not in undated
            undated[txt.upper(name)] = undated.get(txt.upper(name), True) and not dated
            token = row.word(position)
            if not undated[txt.upper(name)] or (time := txt.parse_time(token)) is None:
                continue
            if clock:
                minutes, seconds = divmod((time + clock).total_seconds(), 60)
                token = f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:02.0f}"
                if seconds % 1 or minutes < 0:
                    token = f"{(time + clock) / timedelta(hours=1):.12g}"
            if first:
                token = f"{model.start:%m/%d/%Y} {token}"
                self.said.append(f"The series {model.shown(name)} is dated, to keep its timing.")
            if first or clock:
                self.replace(row, position, token, file)

    def _shift_clocks(self, start: datetime) -> None:
        """Control rules and a climate file's first day can count from the start too."""
        model = self.model
        for row in model.rows("CONTROLS"):
            if "SIMULATION TIME" not in " ".join(row.tokens).upper():
                continue
            if row.word(1) != "SIMULATION" or (time := txt.parse_time(row.word(4))) is None:
                raise InputError(
                    f"{model.place(row.start)}: this rule counts time from the model's start, so "
                    "the event cannot start elsewhere. Leave out start, and use score_from."
                )
            self.replace(row, 4, f"{(time + (model.start - start)) / timedelta(hours=1):.12g}")
            self.said.append(
                f"{model.place(row.start)}: the rule's time counts from the new start."
            )
        for row in model.rows("TEMPERATURE"):
            if row.word(0).startswith("FILE") and (day := txt.parse_date(row.word(2))):
                self.replace(row, 2, f"{day + (start.date() - model.start.date()):%m/%d/%Y}")
                self.said.append("The climate file's first day moves with the start.")

    def finish(self, cells: Sequence[Cell]) -> None:
        """Fit long lines into the engine's limits once `cells` are scaled; add the new lines."""
        model, text = self.model, self.model.text
        starts = sorted(cell.start for cell in cells if cell.file is None)
        sections = [start for _, start, _ in model.sections]
        for line in re.finditer(r"[^\r\n]{81,}", text):
            data = line[0].partition(";")[0].rstrip(" \t")
            numbers = bisect(starts, line.end()) - bisect(starts, line.start())
            room = _LINE_BYTES - _NUMBER_BYTES * numbers
            count = sum(len(row.tokens) for row in txt.split_rows(data))
            if len(line[0]) <= room and count <= _LINE_TOKENS:
                continue
            section = bisect(sections, line.start()) - 1
            if len(data) <= room and count <= _LINE_TOKENS:
                self.edits[None].append((line.start() + len(data), line.end(), ""))
                self.said.append(f"{model.place(line.start())}: an overlong comment is removed.")
            elif section >= 0 and model.sections[section][0] not in _NOT_READ:
                raise InputError(
                    f"{model.place(line.start())} is too long: SWMM loses whatever comes after "
                    f"{_LINE_TOKENS} items or about 1,000 characters. Split it into several lines."
                )
        lines = [line for name, rows in self.added.items() for line in ("", f"[{name}]", *rows)]
        if lines:
            newline = "\r\n" if "\r\n" in text else "\n"
            self.edits[None].append((len(text), len(text), newline.join([*lines, ""])))


class Numbers:
    """Every number that some scales multiply. Two scales on one number multiply each other."""

    def __init__(self, model: Model, scales: Sequence[Scale]) -> None:
        chosen = {s.name: selected(model, s) for s in sorted(scales, key=lambda s: s.name)}
        unique = {cell[:2]: cell for cells in chosen.values() for cell in cells}
        self.cells = sorted(unique.values(), key=lambda cell: (str(cell.file or ""), cell.start))
        index = {cell[:2]: i for i, cell in enumerate(self.cells)}
        self.members = {
            name: np.array([index[cell[:2]] for cell in cells], dtype=int)
            for name, cells in chosen.items()
        }
        table = [(cell.value, cell.low, cell.high) for cell in self.cells]
        self.before, self.low, self.high = np.reshape(table, (-1, 3)).T

    def scaled(self, values: Mapping[str, float]) -> np.ndarray:
        """The numbers after scaling, held within their legal limits."""
        after = self.before.copy()
        for name, members in self.members.items():
            after[members] *= float(values.get(name, 1.0))
        return np.clip(after, self.low, self.high)


class Template:
    """One file, cut once around its numbers, so that a run has only to join the pieces."""

    def __init__(self, draft: Draft, numbers: Numbers, file: Path | None) -> None:
        text = draft.model.files[file] if file else draft.model.text
        mine = [i for i, cell in enumerate(numbers.cells) if cell.file == file]
        spans = [(numbers.cells[i].start, numbers.cells[i].end) for i in mine]
        edits = sorted({*draft.edits[file], *((a, b, text[a:b]) for a, b in spans)})
        piece_of = {edit[:2]: 2 * i + 1 for i, edit in enumerate(edits)}
        self.pieces = txt.cut(text, edits)
        self.slots = np.array([piece_of[span] for span in spans], dtype=int)
        self.cells = np.array(mine, dtype=int)
        self.before = numbers.before[self.cells]

    def render(self, after: np.ndarray) -> bytes:
        """The file with the given numbers. One that has not changed keeps its spelling."""
        pieces, mine = self.pieces.copy(), after[self.cells]
        changed = mine != self.before
        for slot, value in zip(self.slots[changed].tolist(), mine[changed].tolist(), strict=True):
            pieces[slot] = f"{value:.12g}"
        return "".join(pieces).encode("latin-1")


def unusable(values: Mapping[str, float]) -> str | None:
    """What is wrong with some multipliers, if anything. The engine itself would run on NaN."""
    for name, value in values.items():
        if not 0 <= value < math.inf:
            return f"the multiplier '{name}' is {value}, but must be finite and not negative"
    return None
