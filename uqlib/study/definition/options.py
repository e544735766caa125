"""The ``[[options]]`` and ``[[criteria]]`` of a study file. docs/decisions.md describes them."""

import math
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain, pairwise
from typing import Any

from uqlib.errors import InputError, suggest
from uqlib.files import file_hash, fingerprint
from uqlib.study.definition.entries import Entries
from uqlib.study.definition.overflows import read_overflows, with_overflows
from uqlib.study.definition.repairs import read_repairs
from uqlib.study.definition.storms import baseline_of
from uqlib.study.records import Event, Period, Study
from uqlib.swmm import text as txt
from uqlib.swmm.design_storm import until_emptied
from uqlib.swmm.differences import model_differences
from uqlib.swmm.grafting import EVENTS_OPTIONS, EVENTS_SECTIONS, gage_changes, grafted
from uqlib.swmm.model import Model
from uqlib.swmm.network_edits import Change, Field
from uqlib.swmm.options import (
    AS_IS,
    MEASURES,
    Criterion,
    Network,
    Option,
    OptionSimulator,
    Search,
    check_network,
)
from uqlib.swmm.overflows import in_network
from uqlib.swmm.repairs import repaired
from uqlib.swmm.simulator import SwmmSimulator
from uqlib.words import examples, listed

Step = Callable[[Change], None]
Models = Mapping[tuple[str, str], Model]  # by event and option

# What can be set on each kind of object, in the order in which it is done.
_SETTABLE = {
    "link": ("diameter", "height", "width", "barrels", "roughness", "pump"),
    "node": ("ground", "depth", "storage", "volume"),
    "curve": ("points",),
}
_CURVES = ("pump", "storage", "points")
_LENGTHS = ("diameter", "height", "width", "ground", "depth")
_IN_WORDS = {"pump": "rate", "storage": "area", "barrels": "number of barrels", "ground": "rim"}
_TOGETHER = {"diameter": "roughness", "height": "width", "width": "height"}  # each needs to know


def with_options(study: Study, top: Entries, by_event: Mapping[str, Entries]) -> Study:
    """The study with its options, overflows and criteria. All that needs no run is checked now."""
    events = {name: event for name, event in study.events.items() if event.use == "prediction"}
    written = top.named("options")
    criteria = top.named("criteria")
    if not all(isinstance(event.simulator, SwmmSimulator) for event in study.events.values()):
        if given := [key for key in ("options", "criteria", "overflows") if top.named(key)]:
            raise top.error(f"[[{given[0]}]] need a SWMM model. Remove them.")
        return study
    if (written or criteria) and not events:
        raise top.error(
            '[[options]] and [[criteria]] are judged in events with use = "prediction". Add one,'
            f' such as with like = "{next(iter(study.events))}" and rain_factor = 2.'
        )
    known = list(dict.fromkeys(event.simulator.model for event in study.events.values()))
    networks = {(event.name, AS_IS): event.simulator.model for event in events.values()}
    options = {}
    for name, entries in written.items():
        own = _own_model(name, entries, top.get("encoding", str))
        own = own and repaired(own, read_repairs(top))
        search = _search(entries, known[0])
        for size in (search.low, search.high) if search else (None,):
            sized = _at_size(entries, size)
            networks |= {(one.name, name): _checked(sized, own, one) for one in events.values()}
        options[name] = _option(name, entries, own, known, search)
    named = read_overflows(top, [*known, *networks.values()])
    for name, entries in by_event.items():
        if name in events:
            baseline = baseline_of(top.named("events")[name])
            event = replace(events[name], baseline=baseline if baseline in events else "")
            events[name] = with_overflows(event, entries, named)
    watched = tuple(overflow for overflow in named or () if overflow.monitor)
    fitted = {k: replace(one, overflows=watched) for k, one in study.events.items() if watched}
    return replace(
        study,
        events=study.events | fitted | events,
        options=options,
        criteria=tuple(_criterion(name, one, events, networks) for name, one in criteria.items()),
    )


def with_time_to_empty(study: Study) -> Study:
    """The study with each design storm lasting until every option has let go of its water."""
    options = [
        replace(option, size=size)
        for option in study.options.values()
        for size in ((option.search.low, option.search.high) if option.search else (None,))
    ]

    def with_option(event: Event, option: Option, trial: SwmmSimulator) -> SwmmSimulator:
        return simulator_of(study, replace(event, period=Period(trial)), option)

    events = dict(study.events)
    for name, event in study.events.items():
        if event.slowest is not None:
            networks = [partial(with_option, event, option) for option in options]
            longer = until_emptied(event.simulator, networks, event.slowest, event.window.first)
            events[name] = replace(event, period=Period(longer))
    return replace(study, events=events)


def simulators_of(study: Study, event: Event) -> dict[str, SwmmSimulator]:
    """A prediction event's own simulator and that of each option, all with statistics."""
    options = {name: simulator_of(study, event, one) for name, one in study.options.items()}
    return {AS_IS: event.to_run()} | options


def simulator_of(study: Study, event: Event, option: Option) -> SwmmSimulator:
    fitted = [one.simulator.model for one in study.events.values() if one.use == "calibration"]
    own = event.to_run()
    try:
        simulator = OptionSimulator(event.simulator, option.network(own.model, option.size), fitted)
    except InputError as error:
        raise InputError(f"The option '{option.name}', in '{event.name}': {error}") from None
    overflows = in_network(event.overflows, own.model, simulator.model)
    return simulator.for_prediction(own.draft.report_start, overflows)


def _own_model(name: str, entries: Entries, encoding: str | None) -> Model | None:
    entries.only(("name", "model", "edits"))
    if name.casefold() == AS_IS:
        raise entries.error(f"'{AS_IS}' is the name of the model itself. Rename the option.")
    if isinstance(entries.data.get("model"), list):
        raise entries.error("'model' names an .inp file. Write a list of edits as edits = [ ... ].")
    if "model" not in entries.data and "edits" not in entries.data:
        raise entries.error(
            'give it a model = "OTHER.inp", or edits = [{ link = "C1", diameter = 0.6 }].'
        )
    if "model" not in entries.data:
        return None
    with entries.blamed(), warnings.catch_warnings(action="ignore"):  # its notices come later
        model = Model.read(entries.path(entries.need("model", str)), encoding, needs_rain=False)
    entries.files.extend(file.resolve() for file in model.files)
    return model


def _checked(entries: Entries, own: Model | None, event: Event) -> Model:
    """The option's network, once it is known that it can take the place of the event's."""
    network = _edited(own or event.simulator.model, event.simulator.model, entries).model
    with entries.blamed():
        check_network(event.simulator, network)
        list(gage_changes(network, event.simulator.model))
    return network


def _option(
    name: str, entries: Entries, own: Model | None, known: Sequence[Model], search: Search | None
) -> Option:
    def network(event: Model, size: float | None) -> Network:
        made = _edited(own or event, event, _at_size(entries, size))
        return replace(made, model=grafted(made.model, event, known)) if own else made

    files = [own.path, *own.files] if own and own.path else []
    stamp = fingerprint(list(map(file_hash, files)), entries.data.get("edits"))
    builds = [_in_words(edit, known[0]) for edit in _edits(entries)]
    if own:
        builds[:0] = [f"It is the network of {files[0].name}.", *model_differences(known[0], own)]
    return Option(name, stamp, network, " ".join(builds), search, search.high if search else None)


def _in_words(edit: Entries, model: Model) -> str:
    """What an edit builds, as in "Link C1: diameter 0.6 m"."""
    if "section" in edit.data:
        section = f"[{_section(edit)}]"
        if "add" in edit.data:
            return f"New in {section}: {'; '.join(edit.texts('add'))}."
        change = f"gets the value {edit.data['value']}" if "value" in edit.data else "is removed"
        return f"{edit.data['name']} in {section} {change}."
    (kind,) = _SETTABLE.keys() & edit.data.keys()
    parts = []
    for key in (key for key in _SETTABLE[kind] if key in edit.data):
        value, words = edit.data[key], _IN_WORDS.get(key, key)
        if isinstance(value, dict):
            parts.append(f"the smallest {words} that is enough")
        elif isinstance(value, list):
            parts.append(f"a new curve of the {words}")
        else:
            parts.append(f"{words} {value:,g} {_unit(key, model)}".rstrip())
    names = edit.texts(kind)
    return f"{kind.title()}{'s' if len(names) > 1 else ''} {', '.join(names)}: {listed(parts)}."


def _unit(key: str, model: Model) -> str:
    length = model.length_unit
    units = {"volume": f"{length}³", "storage": f"{length}²", "pump": model.flow_unit}
    return length if key in _LENGTHS else units.get(key, "")


def _search(option: Entries, model: Model) -> Search | None:
    """The one number of the edits that is written as { smallest = [low, high] }, if any."""
    found = [
        (edit, key, edit.child(table, f"'{key}'"))
        for edit in _edits(option)
        for key, value in edit.data.items()
        for table in (_tables_in(value) if key != "where" else ())
    ]
    if not found:
        return None
    if len(found) > 1:
        raise option.error("only one of its numbers can be searched. Give the others as numbers.")
    ((edit, key, table),) = found
    low, high = table.only(("smallest", "probability")).range("smallest")
    probability = table.get("probability", float, 0.9)
    if not 0 < probability < 1:
        raise table.error("'probability' must lie between 0 and 1, such as 0.95.")
    objects = examples(
        (name for kind in (*_SETTABLE, "name") for name in edit.texts(kind)), "objects", 4
    )
    if isinstance(edit.data[key], list):
        return Search(f"number in the curve of {objects}", "", low, high, probability, False)
    what = f"{_IN_WORDS.get(key, key)} of {objects}"
    return Search(what, _unit(key, model), low, high, probability, key == "barrels")


def _tables_in(value: Any) -> list[dict[str, Any]]:
    if isinstance(value, list):
        return [table for part in value for table in _tables_in(part)]
    return [value] if isinstance(value, dict) else []


def _at_size(option: Entries, size: float | None) -> Entries:
    """The option as if that size were written in the place of its search."""

    def filled(value: Any) -> Any:
        if isinstance(value, dict):
            return size if "smallest" in value else {key: filled(value[key]) for key in value}
        return list(map(filled, value)) if isinstance(value, list) else value

    return option if size is None else replace(option, data=filled(option.data))


def _criterion(
    name: str, entries: Entries, events: Mapping[str, Event], networks: Models
) -> Criterion:
    entries.only(("name", "at", "events", *MEASURES))
    keys = [key for key in MEASURES if key in entries.data]
    if len(keys) != 1:
        raise entries.error(f"give it exactly one of {', '.join(MEASURES)}.")
    (key,) = keys
    limit = entries.get(key, float)
    if limit < 0 and key.startswith("max"):
        raise entries.error(f"'{key}' cannot be below 0.")
    criterion = Criterion(name, key, limit, entries.texts("at"), entries.texts("events"))
    for event in criterion.events:
        if event not in events:
            raise entries.error(f"there is no prediction event '{event}'. {suggest(event, events)}")
    if key == "max_spills_per_year":
        criterion = replace(criterion, events=_long_events(entries, criterion.events, events))

    def in_any(kind: str) -> dict[str, str]:
        names = (_names(model, kind, events[event]) for (event, _), model in networks.items())
        return {txt.folded(one): one for one in chain(*names)}

    at = set(map(txt.folded, criterion.at))
    spills, outfalls = in_any("overflow").keys(), in_any("outfall").keys()
    if key == "max_spill_volume" and at <= outfalls and not (spills and at <= spills):
        criterion = replace(criterion, of_outfalls=True)
    kind = criterion.measure.kind
    objects = in_any(kind)
    if kind == "overflow" and not objects:
        raise entries.error("the study has no overflow. Add [[overflows]] with a name and a link.")
    for place in criterion.at:
        if txt.folded(place) not in objects:
            hint = suggest(place, objects.values())
            raise entries.error(f"neither the model nor an option has the {kind} '{place}'. {hint}")
    for (event, option), model in networks.items():
        if event in criterion.events or not criterion.events:
            as_is = _places(networks[event, AS_IS], kind, events[event])
            gone = as_is - _places(model, kind, events[event])
            if lacking := [place for place in criterion.at if txt.folded(place) in gone]:
                raise entries.error(
                    f"the option '{option}' has no {kind} '{lacking[0]}', and would meet the"
                    " criterion for that alone. Keep that name in it, or leave it out of 'at'."
                )
    return criterion


def _long_events(
    criterion: Entries, named: Sequence[str], events: Mapping[str, Event]
) -> tuple[str, ...]:
    """Those in which a count for each year means something."""
    long = [name for name in named or events if not events[name].to_run().has_series]
    if not long or len(long) < len(named):
        raise criterion.error(
            "spills a year need a prediction of over 30 days. In a shorter one, use max_spills."
        )
    return tuple(long)


def _names(model: Model, kind: str, event: Event) -> list[str]:
    if kind != "overflow":
        return model.names(kind)
    return [one.name for one in in_network(event.overflows, event.simulator.model, model)]


def _places(model: Model, kind: str, event: Event) -> set[str]:
    """The objects that a criterion can judge. An outfall never floods."""
    names = set(map(txt.folded, _names(model, kind, event)))
    return names - _places(model, "outfall", event) if kind == "node" else names


def _edited(model: Model, event: Model, option: Entries) -> Network:
    """The model after each of an option's edits in turn."""
    fields: set[Field] = set()
    for edit in _edits(option):
        for step in _steps(edit):
            change = Change(model, event)
            with edit.blamed():
                step(change)
                model = change.done()
            fields |= change.fields
    return Network(model, frozenset(fields))


def _edits(option: Entries) -> Iterator[Entries]:
    for number, data in enumerate(option.get("edits", list, []), 1):
        yield option.child(data, f"edit no. {number}")


def _steps(edit: Entries) -> Iterator[Step]:
    kinds = [kind for kind in (*_SETTABLE, "section") if kind in edit.data]
    if len(kinds) != 1:
        raise edit.error(
            "say what it changes with one of link, node, curve and section, such as"
            ' { link = "C1", diameter = 0.6 }.'
        )
    (kind,) = kinds
    if kind == "section":
        yield _in_section(edit)
        return
    edit.only((kind, *_SETTABLE[kind]))
    keys = [key for key in _SETTABLE[kind] if key in edit.data]
    if not keys:
        raise edit.error(f"say what to set: {', '.join(_SETTABLE[kind])}.")
    if "diameter" in keys and ("height" in keys or "width" in keys):
        raise edit.error("give either a diameter, or a height and a width.")
    if "storage" in keys and "volume" in keys:
        raise edit.error("give either the areas of its storage, or a volume.")
    values = {key: _value(edit, key) for key in keys}
    for key in keys:
        yield partial(_set_on_each, edit.texts(kind), key, values)


def _set_on_each(names: tuple[str, ...], key: str, values: dict[str, Any], change: Change) -> None:
    beside = {other: values[other] for other in values if other == _TOGETHER.get(key)}
    for name in {txt.folded(name): name for name in names}.values():
        getattr(change, key)(name, values[key], **beside)


def _in_section(edit: Entries) -> Step:
    section = _section(edit)
    if "add" in edit.data:
        lines = edit.only(("section", "add")).texts("add")
        return lambda change: change.add(section, lines)
    name = edit.need("name", str)
    if section == "OPTIONS" and name.upper().startswith(EVENTS_OPTIONS):
        raise edit.error(f"the event gives the dates and the report step, so not {name}.")
    with edit.blamed():
        where = txt.by_position(edit.data.get("where", {}))
    if edit.get("remove", bool, False):
        edit.only(("section", "name", "where", "remove"))
        return lambda change: change.remove(section, name, where)
    edit.only(("section", "name", "where", "field", "value", "add", "remove"))
    position = edit.need("field", int)
    if position < 1:
        raise edit.error("field must be a position from 1 on (the name is 0).")
    value = edit.need("value", str if isinstance(edit.data.get("value"), str) else float)
    return lambda change: change.value(section, name, where, position, value)


def _section(edit: Entries) -> str:
    with edit.blamed():
        section = txt.known_section(edit.need("section", str))
    if section in EVENTS_SECTIONS:
        raise edit.error(
            f"the event gives the rain and the weather, so [{section}] cannot be edited."
        )
    return section


def _value(edit: Entries, key: str) -> float | list[list[float]]:
    if key == "points" or (key in _CURVES and isinstance(edit.data[key], list)):
        return _points(edit, key)
    value = edit.get(key, float)
    if value <= 0 and key != "ground":
        raise edit.error(f"'{key}' must be above 0.")
    return value


def _points(edit: Entries, key: str) -> list[list[float]]:
    points = edit.get(key, list)
    if not points or not all(map(_is_point, points)):
        raise edit.error(f"'{key}' must be a list of points, such as [[0, 100], [2, 300]].")
    if any(before[0] >= after[0] for before, after in pairwise(points)):
        raise edit.error(f"the first number of each point of '{key}' must be above the last one's.")
    if key != "points" and min(min(point) for point in points) < 0:
        raise edit.error(f"'{key}' cannot hold negative numbers.")
    return points


def _is_point(point: Any) -> bool:
    is_pair = isinstance(point, list) and len(point) == 2
    return is_pair and all(type(part) in (int, float) and math.isfinite(part) for part in point)
