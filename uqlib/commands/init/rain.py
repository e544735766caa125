"""The study's rain: which series of the user's files falls at which gage, and the silent gages."""

import re
from pathlib import Path
from typing import Any

from uqlib.commands.init.plan import Plan, Wishes
from uqlib.errors import InputError
from uqlib.measurements.listing import list_series
from uqlib.measurements.source import folded
from uqlib.notices import collected, emit
from uqlib.screening.rain import silent_gages
from uqlib.study.definition.entries import Entries
from uqlib.study.definition.rain import READER_KEYS, read_files, with_studys_rain
from uqlib.swmm.design_storm import gage_names
from uqlib.swmm.model import Model
from uqlib.swmm.rain import is_in_gap, rain_period

_HOW = "Give each such key after its file, as in --rain FILE --rain-key unit=mm."


def plan_rain(plan: Plan, wishes: Wishes) -> None:
    """Put the models under the rain that the study will give them."""
    files = wishes.rain or _exports_in(plan.models[0])
    keys: dict[str, Any] = {}
    if files:
        keys["rain"] = plan.rain = _placed(plan, [one for file in files for one in _series(*file)])

    def under_rain(model: Model) -> Model:
        fills = {"fill_rain": [outage._asdict() for outage in plan.fills]}
        return with_studys_rain(Entries(keys | fills, "The study", Path(), []), model)

    try:
        if files:
            _keep_one_clock(plan, Entries(keys, "The study", Path(), []))
        plan.fills = [one for model in plan.models for one in silent_gages(under_rain(model))]
        plan.models = [under_rain(model) for model in plan.models]
    except InputError as error:
        asks_for_key = re.search(r" = |\bkeys?\b|Pass |'(gages|interval)'", str(error))
        raise InputError(f"{error} {_HOW}" if asks_for_key else str(error)) from None
    for model in plan.models:
        if not wishes.files and is_in_gap(model, model.start, model.end):
            raise InputError(
                f"{model.name} runs from {model.start} to {model.end}, and {files[0][0].name} has"
                " no rain for that time. Change the model's dates, or add measurements."
            )
        for notice in model.notices:
            emit(notice)


def _keep_one_clock(plan: Plan, top: Entries) -> None:
    model = plan.models[0]
    with collected():  # the readers' notices come again with the model
        first, *others = read_files(top, model, model.report_start)
    plan.clock = first.intensity if "clock_offset" not in plan.rain[0] else None
    for file, table in zip(others, plan.rain[1:], strict=True):
        if "clock_offset" not in table:
            plan.on_own_clock(file.name, file.intensity, table)
        shows_summer_time = "clock_changes" in file.intensity.attrs and "clock_offset" not in table
        if shows_summer_time and plan.clock is not None:
            plan.clock = file.intensity


def _exports_in(model: Model) -> list[tuple[Path, dict[str, Any]]]:
    """The files of the model's gages, if the engine cannot read them."""
    try:
        rain_period(model)
    except InputError:
        sources = [one.source for one in model.references if one.role == "gage" and one.source]
        return [(Path(source), {}) for source in dict.fromkeys(sources)]
    return []


def _series(path: Path, keys: dict[str, Any]) -> list[tuple[dict[str, Any], tuple[str, ...]]]:
    """The table of each series of rain in a file, and what it may be called."""
    table = {"file": str(path), **keys}
    try:
        listed = list_series(path, **{key: keys[key] for key in keys if key in READER_KEYS})
    except InputError:  # it may hold bare times; if not, reading it will say what is wrong
        return [(table, (path.stem,))]
    measured = [one for one in listed if one.quantity != "flag"] or listed
    chosen = [one for one in measured if one.quantity == "rain"] or measured
    return [(table | one.arguments, one.names) for one in chosen]


def _placed(plan: Plan, series: list[tuple[dict[str, Any], tuple[str, ...]]]) -> list[dict]:
    """A series falls at the gage whose name or station it bears. Lone ones may fall at all."""
    model = plan.models[0]
    gages = gage_names(model)
    called = {
        model.shown(row.tokens[0]): {folded(model.shown(row.token(k))) for k in (0, 5, 6)}
        for row in model.rows("RAINGAGES")
    }
    named = [[g for g in gages if called[g] & set(map(folded, names))] for _, names in series]
    is_placed = any(named) or any("gages" in table for table, _ in series)
    are_lone = not is_placed and len({table["file"] for table, _ in series}) == len(series)
    tables, unplaced = [], []
    for (table, _), own in zip(series, named, strict=True):
        if own and len(gages) > 1:
            table.setdefault("gages", own)
        if own or "gages" in table or are_lone:
            tables.append(table)
        else:
            unplaced.append(f"'{table.get('column', table['file'])}'")
    if unplaced:
        problem = (
            f"The rain of {', '.join(unplaced)} matches no gage of {model.name}:"
            f" {', '.join(gages)}. Pick one series with the key column, or place it with gages."
        )
        if not tables:
            raise InputError(f"{problem} {_HOW}")
        plan.notes.append(f"{problem} It is left out.")
    return tables
