"""One model's network under another model's rain, weather and dates."""

from collections.abc import Iterator, Sequence

from uqlib.errors import InputError
from uqlib.swmm import text as txt
from uqlib.swmm.differences import EVENTS_OPTIONS, plain_name, rows_by_name
from uqlib.swmm.edits import Edits, Span, derived, inserted, rewritten
from uqlib.swmm.model import Model, once_per_model
from uqlib.swmm.text import Row

EVENTS_SECTIONS = ("RAINGAGES", "FILES", "TEMPERATURE", "EVAPORATION")
_WEATHER = ("RAIN", "TEMP", "EVAP")  # among the monthly adjustments
_NETWORKS_OPTIONS = ("INFILTRATION", "LINK_OFFSETS", "FORCE_MAIN")  # they say what its numbers mean


def grafted(network: Model, event: Model, known: Sequence[Model]) -> Model:
    """`network` with the event's rain, weather, interface files, dates and report step.

    `network` is usually an edited copy of one of the `known` models. Any other series or option
    that it merely copied from them is the event's too. One that it changed is part of the design.
    What is the same in both is left alone, so that an unchanged copy has the event's own runs.
    """
    edits = Edits()
    spans: list[Span] = []
    added: dict[str, list[str]] = {}
    for section, ours, theirs in _events_rows(network, event, known):
        lines = [_line(event, row) for row in theirs]
        if lines == [_line(network, row) for row in ours]:
            continue
        if len(lines) == len(ours):
            spans += map(rewritten, ours, lines)
        else:
            edits.dropped |= {row.start: row for row in ours}
            added.setdefault(section, []).extend(lines)
    for row, gage in gage_changes(network, event):
        edits.replace(row, 1, gage)
    spans[:0] = [inserted(network, section, lines) for section, lines in added.items() if lines]
    new = derived(network, edits, spans=spans)
    # The event's files may have been multiplied in memory.
    new.texts |= {source: event.texts[source] for source in event.texts.keys() & new.texts.keys()}
    return new


def _events_rows(
    network: Model, event: Model, known: Sequence[Model]
) -> Iterator[tuple[str, list[Row], list[Row]]]:
    """By section, some of the network's rows, and those of the event that take their place."""
    for section in EVENTS_SECTIONS:
        yield section, network.rows(section), event.rows(section)
    of_weather = {txt.upper(token) for row in event.rows(*EVENTS_SECTIONS) for token in row.tokens}
    for section in ("OPTIONS", "ADJUSTMENTS", "TIMESERIES"):
        ours, theirs = rows_by_name(network, section), rows_by_name(event, section)
        own = _contents(network, section)
        for name in ours | theirs:
            is_copy = any(_contents(model, section).get(name) == own.get(name) for model in known)
            if section == "TIMESERIES":
                is_events = name in theirs and (is_copy or name in of_weather)
            else:
                is_events = name.startswith(EVENTS_OPTIONS if section == "OPTIONS" else _WEATHER)
                is_events |= is_copy and not name.startswith(_NETWORKS_OPTIONS)
            if is_events:
                yield section, ours.get(name, []), theirs.get(name, [])


def _line(model: Model, row: Row) -> str:
    """A row as it reads from any folder."""
    tokens = row.as_written()
    if reference := _files_by_row(model).get(row.start):
        position, source = reference
        tokens[position] = f'"{source}"'.encode().decode("latin-1")
    return " ".join(tokens)


@once_per_model
def _files_by_row(model: Model) -> dict[int, tuple[int, str]]:
    return {
        row.start: (position, source) for row, position, _, source in model.references if source
    }


@once_per_model
def _contents(model: Model, section: str) -> dict[str, int]:
    """For each entry a hash of what it says, however its numbers are spelt or its file is named."""
    contents = {}
    for name, rows in rows_by_name(model, section).items():
        if reference := _files_by_row(model).get(rows[0].start):
            tokens = model.texts[reference[1]].split()
        else:
            tokens = [token for row in rows for token in row.tokens[1:]]
        meaning = {token: txt.meaning(token) for token in set(tokens)}
        contents[name] = hash(tuple(meaning[token] for token in tokens))
    return contents


def _gage_users(model: Model) -> dict[tuple[str, str], Row]:
    """The rows whose second token names a gage."""
    users = {("land", plain_name(model, row.tokens[0])): row for row in model.rows("SUBCATCHMENTS")}
    for row in model.rows("HYDROGRAPHS"):
        if len(row.tokens) == 2:
            users["sewer", plain_name(model, row.tokens[0])] = row
    return users


def gage_changes(network: Model, event: Model) -> Iterator[tuple[Row, str]]:
    """The rows that must name another gage. New land goes with the land that shares its gage."""
    ours = _gage_users(network)
    theirs = {user: row.token(1) for user, row in _gage_users(event).items()}
    renamed: dict[str, set[str]] = {}
    for user in ours.keys() & theirs.keys():
        renamed.setdefault(ours[user].word(1), set()).add(theirs[user])
    gages = {row.word(0): row.tokens[0] for row in event.rows("RAINGAGES")}
    for user, row in ours.items():
        shared = renamed.get(row.word(1), set(gages.values()))
        only_choice = min(shared) if len(shared) == 1 else None
        gage = theirs.get(user) or only_choice or gages.get(row.word(1))
        if gage is None:
            raise InputError(
                f"{network.place(row.start)}: the rain comes from {event.name}, which has no gage"
                f" '{network.shown(row.token(1))}'. Use one of its gages:"
                f" {', '.join(map(event.shown, gages.values()))}."
            )
        if txt.upper(gage) != row.word(1):
            yield row, gage
