"""Writing a model with its parameters applied, so that it runs from where it lies."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path, PureWindowsPath

import numpy as np
import pandas as pd

from uqlib.errors import InputError
from uqlib.files import fingerprint, write_whole
from uqlib.swmm import text as txt
from uqlib.swmm.edits import Edits, edited_file, edited_model, overlong_comments
from uqlib.swmm.model import Model, file_name
from uqlib.swmm.quantities import NEW
from uqlib.swmm.rewrites import delay_gage
from uqlib.swmm.series import records, scale_records
from uqlib.swmm.simulator import SwmmSimulator

_PATH_BYTES = 259


@dataclass(frozen=True)
class Export:
    """What an exported model changes, in the model's units."""

    changes: pd.DataFrame  # each number that changed, before and after
    edits: list[str]  # a sentence for every other edit


def export_model(simulator: SwmmSimulator, values: Mapping[str, float], path: str | Path) -> Export:
    """Write the .inp that gives ``simulator(values)``, and beside it the files that it reads.

    Each copy is named after its content, so that any number of models can share a folder.
    """
    path = Path(path)
    model = simulator.model
    numbers = simulator.numbers
    originals = [file for file in (model.path, *model.files) if file and file.exists()]
    if path.exists() and any(path.samefile(file) for file in originals):
        raise InputError(f"{path} is a file of the original model. Export under another name.")
    if problem := numbers.problem(values):
        raise InputError(f"Cannot export {model.name}: {problem}.")
    after = numbers.after(values)
    edits = simulator.draft.edits.copy()
    said = simulator.draft.said + simulator.draft.date_series(edits)
    numbers.write(after, edits)
    for source, factor in numbers.factors(after).items():
        scale_records(model, source, factor, edits)
    said += _other_effects(simulator, after)
    said += _copy_files(simulator, edits, path.absolute().parent)
    _cut_folders(model, edits)
    said += _report_gauges(simulator, edits)
    edited_lines = [
        offset for (file, offset), (_, new) in edits.replaced.items() if not file for _ in new
    ]
    comments = overlong_comments(model, edited_lines)
    said += [f"{model.place(start)}: an overlong comment is removed." for start, _, _ in comments]
    write_whole(path, edited_model(model, edits, comments))
    return Export(_changes(simulator, values, after), said)


def physical_values(simulator: SwmmSimulator, values: Mapping[str, float]) -> pd.DataFrame:
    """A row for each parameter, with what becomes of its numbers when all act together.

    The columns are ``quantity``, ``unit``, ``numbers`` (how many), their medians ``before`` and
    ``after``, and the ``lowest`` and ``highest`` after. A series counts as one number, its factor;
    of Horton's rates the minimum counts; and of a base flow or a datum, what is added.
    """
    numbers = simulator.numbers
    all_after = numbers.after(values)
    rows = {}
    for scale in simulator.scales:
        members = [i for i in numbers.members[scale.name] if not numbers.cells[i].is_ceiling]
        if not members:
            continue
        before = numbers.before[members]
        after = all_after[members]
        if scale.mode == "add":
            before = np.zeros(len(members))
            after = before + values.get(scale.name, 0.0)
        is_factor = numbers.cells[members[0]].source is not None
        unit = "factor" if is_factor else scale.unit(simulator.model)
        spread = np.median(before), np.median(after), after.min(), after.max()
        rows[scale.name] = scale.description, unit, len(members), *spread
    columns = ["quantity", "unit", "numbers", "before", "after", "lowest", "highest"]
    return pd.DataFrame(rows.values(), pd.Index(list(rows), name="parameter"), columns)


def _other_effects(simulator: SwmmSimulator, after: np.ndarray) -> list[str]:
    """What the parameters do that the table of changed numbers does not show."""
    model = simulator.model
    numbers = simulator.numbers
    said = [
        f"Add {datum:.4g} {model.length_unit} to this model's depths to compare them with the "
        f"gauge '{gauge}'. That datum is no part of the model."
        for gauge, datum in numbers.datums(after).items()
    ]
    changed = [numbers.cells[index] for index in np.flatnonzero(after != numbers.before)]
    if count := sum(cell.section == "SUBAREAS" and bool(cell.other_tokens) for cell in changed):
        said.append(f"In {count} rows of [SUBAREAS] the runoff is now routed to PERVIOUS.")
    for cell in changed:
        node = model.shown(cell.owner)
        if cell.row and cell.row.start == NEW:
            said.append(f"The base flow at {node} is a new line of [{cell.section}].")
        elif cell.other_lines:
            said.append(f"The base flow at {node} is the factor on a new series that is always 1.")
        elif cell.rewrite is delay_gage:
            said.append(f"The gage {node} reads a delayed copy of its rain. Its own line is off.")
        elif cell.rewrite:
            said.append(f"The unit hydrograph {node} has new lines, with an R for each month.")
    return said


def _copy_files(simulator: SwmmSimulator, edits: Edits, folder: Path) -> list[str]:
    """Write the files that the model reads, point it at them, and return what there is to say."""
    said = []
    names = {}
    for source in simulator.draft.sources:
        content = edited_file(simulator.model, edits, source)
        plain = re.sub(r"[^\w.]+", "_", file_name(source), flags=re.ASCII)[-40:]
        name = names[source] = f"{fingerprint(content)[:10]}_{plain}"
        write_whole(folder / name, content)
        said.append(f"{file_name(source)} is read from the copy {name} beside the model.")
        if len(bytes(folder / name)) > _PATH_BYTES:
            said.append(f"Move the folder to a shorter path, or SWMM cannot open {name}.")
    if simulator.model.uses("RDII"):
        said.append("Start SWMM in the model's folder: it looks for the RDII file there.")
    simulator.draft.name_files(edits, names)
    return said


def _cut_folders(model: Model, edits: Edits) -> None:
    """Leave only the name of each file that is not read, since a path may hold a user's name."""
    paths = [(row, 2, len(row.tokens)) for row in model.rows("FILES")]
    paths += [(row, 1, len(row.tokens)) for row in model.rows("BACKDROP") if row.word(0) == "FILE"]
    paths += [(row, 5, 6) for row in model.rows("RAINGAGES") if row.word(4).startswith("FILE")]
    for row, first, end in paths:
        words = row.tokens[first:end]  # a path with spaces may lack its quotes
        if words and (None, row.start) not in edits.replaced:
            edits.replace(row, first, f'"{PureWindowsPath(" ".join(words)).name}"')
            for position in range(first + 1, end):
                edits.replace(row, position, "")
    for row in model.option_rows("TEMPDIR"):
        for position in range(1, len(row.tokens)):
            edits.replace(row, position, "")


def _report_gauges(simulator: SwmmSimulator, edits: Edits) -> list[str]:
    """Only what [REPORT] lists is saved. A name added after ALL would cancel the ALL."""
    model = simulator.model
    said = []
    for line, place in {place.report_line: place for place in simulator.places.values()}.items():
        rows = [
            row
            for row in model.rows("REPORT")
            if row.word(0).startswith(place.kind.upper()) and row.word(0) != "NODESTATS"
        ]
        last = rows[-1].word(1) if rows else "NONE"
        listed = {txt.upper(name) for row in rows for name in row.tokens[1:40]}
        is_saved = last == "ALL" or (last != "NONE" and txt.upper(place.token) in listed)
        if not is_saved:
            edits.add("REPORT", line)
            said.append(f"The {place.kind} {model.shown(place.token)} is added to [REPORT].")
    return said


def _changes(
    simulator: SwmmSimulator, values: Mapping[str, float], after: np.ndarray
) -> pd.DataFrame:
    """In the order of the model's file. Of a series, each value is listed."""
    model, numbers, cells = simulator.model, simulator.numbers, simulator.numbers.cells
    acting: list[list[str]] = [[] for _ in cells]
    for scale in sorted(simulator.scales, key=lambda scale: scale.name):
        if values.get(scale.name, scale.neutral) != scale.neutral:
            for member in numbers.members[scale.name]:
                acting[member].append(scale.name)
    places = [(cell.row.start if cell.row else np.inf, cell.field) for cell in cells]
    rows = []
    for index in sorted(np.flatnonzero(after != numbers.before), key=places.__getitem__):
        cell = cells[index]
        changed = [] if cell.gauge else [(cell.field, cell.value, after[index])]
        if cell.source:
            entries = records(model, cell.source)
            fields, old = entries.positions.tolist(), entries.values
            changed = [(fields[k], old[k], old[k] * after[index]) for k in entries.scalable()]
        what = " x ".join(acting[index]), cell.section, model.shown(cell.owner)
        rows += [(*what, field, old, float(txt.number_token(new))) for field, old, new in changed]
    columns = ["parameter", "section", "object", "field", "before", "after"]
    return pd.DataFrame(rows, columns=columns)
