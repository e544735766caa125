"""Writing a model with its multipliers applied, so that it runs from where it lies."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from uqlib.errors import InputError
from uqlib.files import fingerprint, write_whole
from uqlib.swmm.editing import Draft, Template, unusable
from uqlib.swmm.simulator import SwmmSimulator
from uqlib.swmm.text import upper

_PATH_BYTES = 259


@dataclass(frozen=True)
class Export:
    """Each number that changed, before and after, and a sentence for every other edit."""

    changes: pd.DataFrame
    edits: list[str]


def export_model(simulator: SwmmSimulator, values: Mapping[str, float], path: str | Path) -> Export:
    """Write the .inp that gives ``simulator(values)``, and beside it the files that it reads.

    Each copy is named after its content, so that any number of models can share a folder.
    """
    path, model, numbers = Path(path), simulator.model, simulator.numbers
    originals = [file for file in (model.path, *model.files) if file and file.exists()]
    if path.exists() and any(path.samefile(file) for file in originals):
        raise InputError(f"{path} is a file of the original model. Export under another name.")
    if problem := unusable(values):
        raise InputError(f"Cannot export {model.name}: {problem}.")
    after = simulator.scaled(values)
    draft = Draft(model, simulator.start, simulator.end, simulator.hotstart, keep_lines=True)
    names = {}
    for file in filter(None, draft.edits):
        content = Template(draft, numbers, file).render(after)
        plain = re.sub(r"[^\w.]+", "_", file.name, flags=re.ASCII)[-40:]
        names[file] = f"{fingerprint(content)[:10]}_{plain}"
        copy = path.absolute().with_name(names[file])
        write_whole(copy, content)
        draft.said.append(f"{file.name} is read from the copy {copy.name} beside the model.")
        if len(bytes(copy)) > _PATH_BYTES:
            draft.said.append(
                f"Move the folder to a shorter path, or SWMM cannot open {copy.name}."
            )
    if model.uses("RDII"):
        draft.said.append("Start SWMM in the model's folder: it looks for the RDII file there.")
    draft.name_files(names)
    _report_gauges(draft, simulator)
    draft.finish(numbers.cells)
    write_whole(path, Template(draft, numbers, None).render(after))

    parameters: list[list[str]] = [[] for _ in numbers.cells]
    for name, members in numbers.members.items():
        for member in members if values.get(name, 1) != 1 else ():
            parameters[member].append(name)
    rows = [
        (" x ".join(by), c.section, model.shown(c.owner), c.field, c.value, float(f"{new:.12g}"))
        for c, by, new in zip(numbers.cells, parameters, after, strict=True)
        if new != c.value
    ]
    columns = ["parameter", "section", "object", "field", "before", "after"]
    return Export(pd.DataFrame(rows, columns=columns), draft.said)


def _report_gauges(draft: Draft, simulator: SwmmSimulator) -> None:
    """Only what [REPORT] lists is saved. A name added after ALL would cancel the ALL."""
    for kind, token in dict.fromkeys(place[:2] for place in simulator.places.values()):
        rows = [
            row
            for row in draft.model.rows("REPORT")
            if row.word(0).startswith(kind.upper()) and row.word(0) != "NODESTATS"
        ]
        last = rows[-1].word(1) if rows else "NONE"
        listed = {upper(name) for row in rows for name in row.tokens[1:40]}
        if last == "NONE" or (last != "ALL" and upper(token) not in listed):
            draft.added.setdefault("REPORT", []).append(f"{kind.upper()}S {token}")
            draft.said.append(f"The {kind} {draft.model.shown(token)} is added to [REPORT].")
