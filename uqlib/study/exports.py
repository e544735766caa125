"""The files that go to a client beside the report, each by its name within the results folder."""

import re
from collections.abc import Collection, Iterable, Iterator
from itertools import count
from pathlib import Path

import pandas as pd

from uqlib.files import scratch_folder
from uqlib.study.folder import slug
from uqlib.study.records import Event, Parameter, Study
from uqlib.study.whole_record import shared_values
from uqlib.swmm.export import export_model, physical_values
from uqlib.swmm.simulator import SwmmSimulator
from uqlib.swmm.suggestions import implausible

_NEAR_BOUND = 0.02  # of a range
_COORDINATES = ("x", "y")
_SEPARATOR = r"[\\/]+"
_NAME = r"""[^\s\\/'"]+"""


def parameter_table(study: Study, best: pd.Series, idle: Collection[str] = ()) -> pd.DataFrame:
    """Each parameter before and after calibration. docs/results.md describes the columns."""
    rows = {}
    for p in study.parameters.values():
        after = best.get(p.name, p.given)
        is_at_end = not _NEAR_BOUND < p.design.cdf(after) < 1 - _NEAR_BOUND
        is_as_given = abs(p.design.cdf(after) - p.design.cdf(p.given)) < _NEAR_BOUND
        rows[p.name] = {
            "before": p.given,
            "after": after,
            "idle": p.name in idle,
            "quantity": p.description,
            "unit": "",
            "physical_before": p.given,
            "physical_after": after,
            "at_bound": is_at_end and not is_as_given,
            "implausible": False,
        } | _in_model(study, p, best)
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("parameter")


def _in_model(study: Study, p: Parameter, best: pd.Series) -> dict[str, object]:
    """What a SWMM model's numbers come to, with all parameters acting."""
    event = p.event or next(name for name, e in study.events.items() if e.use == "calibration")
    simulator = study.events[event].simulator
    if not isinstance(simulator, SwmmSimulator):
        return {}
    values = study.arguments(event, best.to_frame().T).iloc[0].to_dict()
    physical = physical_values(simulator, values)
    if (name := p.argument or p.name) not in physical.index:
        return {}
    unit, before, after = physical.loc[name, ["unit", "before", "after"]]
    return {
        "unit": "" if unit in ("-", "factor") else unit,
        "physical_before": before,
        "physical_after": after,
        "implausible": name in implausible(simulator.model, simulator.numbers, values),
    }


def calibrated_models(
    study: Study, best: pd.Series, idle: Collection[str] = ()
) -> dict[str, bytes]:
    """``calibrated/``: the values, and the SWMM models with lists of their changes."""
    files = {"parameters.csv": spreadsheet(parameter_table(study, best, idle).reset_index())}
    with scratch_folder() as scratch:
        for name, simulator, values in _models(study, best):
            taken = {path.stem.casefold() for path in scratch.iterdir()}
            stems = (name.stem if number == 1 else f"{name.stem}_{number}" for number in count(1))
            stem = next(stem for stem in stems if stem.casefold() not in taken)
            export = export_model(simulator, values, scratch / name.with_stem(stem))
            edits = "\n".join(export.edits or ["None: only the scaled numbers changed."])
            files[f"{stem}_changes.csv"] = spreadsheet(export.changes)
            files[f"{stem}_edits.txt"] = f"{without_folders(edits, study.files)}\n".encode()
        files |= {path.name: path.read_bytes() for path in sorted(scratch.iterdir())}
    return {f"calibrated/{name}": content for name, content in files.items()}


def _models(study: Study, best: pd.Series) -> Iterator[tuple[Path, SwmmSimulator, dict]]:
    """Each measured model as the user has it, and then each run that is not a part of its own."""

    def values(event: Event, point: pd.Series) -> dict:
        return study.arguments(event.name, point.to_frame().T).iloc[0].to_dict()

    events = [e for e in study.events.values() if isinstance(e.simulator, SwmmSimulator)]
    users = [event for event in events if event.use != "prediction" and event.period.model]
    for model in dict.fromkeys(event.period.model for event in users):
        event = next(event for event in users if event.period.model is model)
        own = event.simulator.changed(model=model, start=None, end=None, skipped=())
        yield Path(model.name), own, values(event, shared_values(study, best))
    for period, event in {e.period: e for e in users if e.period.is_apart}.items():
        name = slug(period.name or event.name)
        yield Path(f"{name}.inp"), period.simulator, values(event, shared_values(study, best))
    with_parameters = {p.event for p in study.parameters.values()}
    for event in events:
        if event.use == "prediction" or not event.period.model or event.name in with_parameters:
            yield Path(f"{slug(event.name)}.inp"), event.to_run(), values(event, best)


def volume_table(volumes: pd.DataFrame | None) -> dict[str, bytes]:
    """``calibrated/monthly_volumes.csv``, if there are any."""
    if volumes is None or volumes.empty:
        return {}
    return {"calibrated/monthly_volumes.csv": spreadsheet(_rounded(volumes))}


def decision_tables(**tables: pd.DataFrame) -> dict[str, bytes]:
    """``decisions/NAME.csv`` for each table, for a spreadsheet or a GIS."""
    return {f"decisions/{name}.csv": spreadsheet(_rounded(table)) for name, table in tables.items()}


def _rounded(table: pd.DataFrame) -> pd.DataFrame:
    """Six digits are all that the stored statistics have."""
    names = table.select_dtypes("float").columns.difference(_COORDINATES)
    return table.assign(**{name: [float(f"{cell:z.6g}") for cell in table[name]] for name in names})


def spreadsheet(table: pd.DataFrame) -> bytes:
    """A table as CSV that a spreadsheet opens with its accents, and without running any text."""

    def inert(cell: object) -> object:
        return f"'{cell}" if isinstance(cell, str) and cell.startswith(tuple("=+-@\t\r")) else cell

    text = table.map(inert).rename(columns=inert).to_csv(index=False, lineterminator="\n")
    return text.encode("utf-8-sig")


def without_folders(text: str, files: Iterable[Path]) -> str:
    """`text` with every path cut down to its file's name, since folders name users and clients.

    Where a folder's name ends is plain only if it has no spaces, or lies above one of `files`.
    """
    above = {folder for file in (*files, Path.home() / "any") for folder in file.parents}
    known = [
        _SEPARATOR.join(map(re.escape, re.split(_SEPARATOR, str(folder))))
        for folder in sorted(above, key=lambda folder: -len(str(folder)))
        if folder.name
    ]
    start = "|".join([*known, "[A-Za-z]:", _SEPARATOR + _NAME])
    folders = rf"""(?<![^\s'"(=])(?:{start})(?:{_SEPARATOR}{_NAME})*{_SEPARATOR}"""
    return re.sub(folders, "", text)
