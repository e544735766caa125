"""How two models differ, beyond their rain and their dates."""

import numpy as np

from uqlib.swmm import text as txt
from uqlib.swmm.model import Model
from uqlib.swmm.series import gage_source, records, series_names, series_source
from uqlib.swmm.text import Row

_NOT_COMPARED = (*txt.DESCRIPTIVE, "RAINGAGES", "TIMESERIES", "REPORT", "EVENTS", "FILES")
EVENTS_OPTIONS = ("START_", "END_", "REPORT_", "SWEEP_", "DRY_DAYS")
_SKIPPED = {"OPTIONS": (*EVENTS_OPTIONS, "THREADS", "TEMPDIR"), "TEMPERATURE": ("FILE",)}
_HEADED = {"CONTROLS": "RULE", "TRANSECTS": "X1"}  # the word before the name of several rows


def plain_name(model: Model, token: str) -> str:
    """A name as it is compared between models, whatever its case and encoding."""
    return txt.folded(model.shown(token))


def model_differences(one: Model, other: Model) -> list[str]:
    """A sentence for each section in which two models differ; none if they are the same catchment.

    Spelling, the order of objects, comments and the map do not count. Nor do the rain, the dates
    and the hot start. Other series are compared where both have an entry at the same time.
    """
    sentences = []
    for section in txt.SECTIONS.values():
        if section not in _NOT_COMPARED and (parts := _section_differences(one, other, section)):
            sentences.append(f"[{section}]: {'; '.join(parts)}.")
    if names := _differing_series(one, other):
        sentences.append(f"[TIMESERIES]: other values at the same times in {', '.join(names)}.")
    return sentences


def rows_by_name(model: Model, section: str) -> dict[str, list[Row]]:
    """A section's rows by the object or the entry that they describe, in upper case."""
    objects: dict[str, list[Row]] = {}
    name = ""
    for row in model.each_row(section):
        if section not in _HEADED or row.word(0) == _HEADED[section]:
            name = row.word(1 if section in _HEADED else 0)
        objects.setdefault(name, []).append(row)
    return objects


def _section_differences(one: Model, other: Model, section: str) -> list[str]:
    ours, theirs = (rows_by_name(model, section) for model in (one, other))
    names = [name for name in ours | theirs if not name.startswith(_SKIPPED.get(section, ()))]

    def listed(model: Model, objects: list[list[Row]]) -> str:
        return ", ".join(model.shown(rows[0].token(int(section in _HEADED))) for rows in objects)

    parts = []
    shared = [(ours[name], theirs[name]) for name in names if name in ours and name in theirs]
    if changed := [(a, b) for a, b in shared if _words(a) != _words(b)]:
        parts.append(f"other values for {listed(one, [rows for rows, _ in changed])}")
        for a, b in zip(*changed[0], strict=False):
            if _words([a]) != _words([b]):
                texts = one.shown(" ".join(a.tokens)), other.shown(" ".join(b.tokens))
                parts[0] += ", such as '{}' against '{}'".format(*texts)
                break
    # The models of events often have the same file name, in folders of their own.
    titles = (one.name, other.name) if one.name != other.name else ("the first", "the second")
    for model, its, others, title in zip(
        (one, other), (ours, theirs), (theirs, ours), titles, strict=True
    ):
        if alone := [its[name] for name in names if name not in others]:
            parts.append(f"{listed(model, alone)} only in {title}")
    return parts


def _words(rows: list[Row]) -> list[object]:
    return [txt.meaning(token) for row in rows for token in row.tokens]


def _differing_series(one: Model, other: Model) -> list[str]:
    rain = {gage_source(model, row) for model in (one, other) for row in model.rows("RAINGAGES")}
    names = []
    for name in series_names(one):
        sources = [series_source(model, txt.upper(name)) for model in (one, other)]
        if rain.intersection(sources):
            continue
        ours = records(one, sources[0])
        theirs = records(other, sources[1])
        their_seconds = theirs.seconds + (other.start - one.start).total_seconds()
        _, here, there = np.intersect1d(ours.seconds, their_seconds, return_indices=True)
        if not np.array_equal(ours.values[here], theirs.values[there], equal_nan=True):
            names.append(one.shown(name))
    return names
