"""The study's gauges: which series of the user's files belongs where, and how it is read."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from datetime import datetime
from itertools import combinations
from pathlib import Path
from typing import Any

import pandas as pd

from uqlib.commands.init.plan import FileSeries, Plan, PlannedGauge, Wishes
from uqlib.errors import InputError, suggest
from uqlib.measurements import units
from uqlib.measurements.listing import ListedSeries, list_series
from uqlib.measurements.series import read_series
from uqlib.measurements.source import ChoiceError
from uqlib.measurements.stamps import as_duration
from uqlib.measurements.units import without_quantity
from uqlib.screening.faults import DROPOUT, zeros_are_dropouts
from uqlib.swmm.gauges import Gauge, signed_gauge
from uqlib.swmm.model import Model

_FEW_READINGS = 12  # below 0, which then count with a meter's false zeros
Site = tuple[str, str]  # "link" or "node", and its name
_HOW = "Say where with --link NAME or --node NAME, or for one of several with --link SERIES=NAME"


@dataclass(eq=False)
class _Candidate:
    """A series that may become a gauge's."""

    quantity: str
    path: Path
    listed: ListedSeries
    place: Site | None = None

    @property
    def label(self) -> str:
        given = self.listed.arguments
        within = [f"{key} '{given[key]}'" for key in ("sheet", "column") if key in given]
        return ", ".join([self.path.name, *within])


def plan_gauges(plan: Plan, wishes: Wishes) -> None:
    by_place: dict[tuple[Site, str], list[_Candidate]] = {}
    if wishes.files:
        for one in _placed_series(plan, wishes):
            by_place.setdefault((one.place or ("", ""), one.quantity), []).append(one)
    else:
        by_place = {(place, "flow"): [] for place in _unmeasured_places(plan, wishes)}
    for ((kind, name), quantity), candidates in by_place.items():
        title = "outlet" if len(by_place) == 1 else _title(plan, name, quantity)
        link, node = (name, None) if kind == "link" else (None, name)
        gauge = PlannedGauge(Gauge(title, link, node, quantity))
        for one in candidates:
            gauge.records.append(_record(plan, wishes, one, candidates))
        _refuse_overlap(gauge, f"{kind} {name}")
        _describe_logger(gauge, wishes.logger)
        _keep_sign(plan, gauge)
        for record in gauge.records:
            _drop_false_zeros(plan, record)
            record.values = plan.on_own_clock(record.label, record.values, record.entry)
        plan.gauges.append(gauge)


def _title(plan: Plan, place: str, quantity: str) -> str:
    """A name for the gauge, which must also serve in the names of files and parameters."""
    title = place.translate(str.maketrans("/[]~", "-()-"))
    if quantity == "depth":
        title += " depth"
    while title.casefold() in [gauge.name.casefold() for gauge in plan.gauges]:
        title += "'"
    return title


def _record(plan: Plan, wishes: Wishes, one: _Candidate, of_gauge: list[_Candidate]) -> FileSeries:
    entry = dict(one.listed.arguments)
    with _naming_options():
        values = _dated(one, entry)
        if values is None:
            entry["start"] = _first_time(one, entry, _model_of(plan, one, of_gauge))
            values = read_series(one.path, **entry)
            plan.notes.append(
                f"{one.label} has no dates. The study dates it from {entry['start']}: check that."
            )
    model = plan.models[0]
    target = model.flow_unit if one.quantity == "flow" else model.length_unit
    unit = _wished_unit(wishes, one.quantity) or values.attrs.get("unit")
    if not unit:
        unit = target
        plan.notes.append(
            f"{one.label} names no unit. The study says {unit}, as the model: check that."
        )
    area = {"area": wishes.area} if wishes.area and one.quantity == "flow" else {}
    try:
        converted = units.convert(values, unit, target, **area)
    except InputError as error:
        raise InputError(f"{one.label}: {error} The options are --unit and --area.") from None
    converted.attrs = values.attrs
    return FileSeries(one.label, one.path, {"unit": unit, **area, **entry}, converted)


def _wished_unit(wishes: Wishes, quantity: str) -> str | None:
    """Each --unit serves the files of its kind. One that serves none is left to be refused."""
    quantities = {kind for kind, _ in wishes.files}
    fitting = [u for u in wishes.units if len(quantities) == 1 or units.kind(u) == quantity]
    if len(set(fitting)) > 1:
        raise InputError(f"Give one --unit for the {quantity}s, not {' and '.join(fitting)}.")
    return fitting[0] if fitting else None


def _dated(one: _Candidate, entry: dict[str, Any]) -> pd.Series | None:
    """The series, or None if it still needs `start`."""
    try:
        values = read_series(one.path, **entry)
    except ChoiceError as error:
        if error.argument != "start" or "start" in entry:
            raise
        return None
    return values if isinstance(values.index, pd.DatetimeIndex) else None


def _model_of(plan: Plan, one: _Candidate, of_gauge: list[_Candidate]) -> Model:
    if len(plan.models) == 1:
        return plan.models[0]
    if len(of_gauge) != len(plan.models):
        raise InputError(
            f"{one.label} has no dates, so it is not clear which model it belongs to. Give one such"
            " file for each model, in the same order."
        )
    return plan.models[of_gauge.index(one)]


def _first_time(one: _Candidate, entry: dict[str, Any], model: Model) -> datetime:
    """A bare column starts a step after the model, as SWMM's results do, unless it has one more."""
    if "step" not in entry:
        return model.start
    values = read_series(one.path, **entry, start=model.start)
    has_both_ends = values.index[-1] == model.end
    return model.start if has_both_ends else model.start + as_duration(entry["step"], "step")


def _refuse_overlap(gauge: PlannedGauge, place: str) -> None:
    """Several files may serve one gauge, if each is for a time of its own."""
    for one, other in combinations(gauge.records, 2):
        times = one.values.index, other.values.index
        shared = min(index[-1] for index in times) - max(index[0] for index in times)
        if shared > 0.25 * min(index[-1] - index[0] for index in times):
            raise InputError(
                f"Both {one.label} and {other.label} would be the {gauge.place.quantity} at {place}"
                " at the same time. Pick one with --column or --sheet, or give each its place, as"
                " in --link SERIES=NAME."
            )


def _describe_logger(gauge: PlannedGauge, wished: dict[str, str]) -> None:
    if not gauge.records:
        return
    declared = gauge.records[0].values.attrs
    logger = {"readings": "means"}  # as most loggers store
    logger |= {key: declared[key] for key in ("readings", "stamp") if key in declared}
    if wished.keys() & {"stamp", "interval"}:
        logger["readings"] = "means"
    logger |= wished
    if logger["readings"] == "means":
        gauge.logger = {"readings": "means", "stamp": "end"} | logger
    else:
        gauge.logger = {"readings": "snapshots"}


def _keep_sign(plan: Plan, gauge: PlannedGauge) -> None:
    before = gauge.place
    after = signed_gauge(plan.models[0], before)
    meter_counts_as_drawn = any(record.values.mean() < 0 for record in gauge.records)
    if after.link != before.link:
        gauge.remarks.append(
            f"Water can flow back in through the outfall {before.node}, and only the link"
            f" {after.link} keeps the flow's sign, so the gauge is there."
        )
    elif after.reverse and meter_counts_as_drawn:
        after = replace(after, reverse=False)
    if after.reverse:
        gauge.remarks.append(
            f"The link {after.link} is drawn against the flow, so the gauge has reverse = true."
        )
    gauge.place = after
    plan.notes += gauge.remarks


def _drop_false_zeros(plan: Plan, record: FileSeries) -> None:
    if not zeros_are_dropouts(record.values):
        return
    reading = {key: value for key, value in record.entry.items() if key not in ("unit", "area")}
    as_written = read_series(record.path, **reading)
    negative = as_written[as_written < 0]
    codes = [0.0, *negative.unique().tolist()] if len(negative) <= _FEW_READINGS else [0.0]
    is_dropout = as_written.isin(codes).to_numpy()
    times = as_written.index[is_dropout]
    record.values = record.values.mask(is_dropout)
    record.entry["missing"] = codes
    what = f"{record.label}: {len(times):,} readings, {times[0]:%Y-%m-%d} to {times[-1]:%Y-%m-%d}"
    plan.left_out[what] = DROPOUT


@contextmanager
def _naming_options() -> Iterator[None]:
    """Tell the user which option of the command line settles a reader's doubt."""
    try:
        yield
    except ChoiceError as error:
        raise InputError(f"{error} Here the option is --{error.argument}.") from None


def _placed_series(plan: Plan, wishes: Wishes) -> list[_Candidate]:
    """The series that have a place. The others are named in the plan."""
    model = plan.models[0]
    by_file = [_candidates(quantity, path, wishes.reading) for quantity, path in wishes.files]
    candidates = [one for of_file in by_file for one in of_file]
    _refuse_two_quantities(candidates)
    index = _index(model)
    for one in candidates:
        one.place = _by_name(one, index)
    by_name = {one: one.place for one in candidates if one.place}
    _follow_wishes(model, wishes.places, by_file)
    for one, place in by_name.items():
        if one.place is place:
            plan.notes.append(f"{one.label} is taken as the {one.quantity} at {' '.join(place)}.")
    _take_sole_end(plan, by_file)
    _place_depths_with_flows(candidates)

    unplaced = [one for one in candidates if not one.place]
    if len(unplaced) == len(candidates):
        raise InputError(_nowhere(model, unplaced))
    for one in unplaced:
        plan.left_out[one.label] = "The series matches no link or node of the model."
    if unplaced:
        plan.notes.append(f"These series match no link or node, and are left out. {_HOW}:")
        plan.notes[-1] += "".join(_offer(model, one) for one in unplaced)
    return [one for one in candidates if one.place]


def _unmeasured_places(plan: Plan, wishes: Wishes) -> list[Site]:
    """The gauges' places in a study without measurements."""
    model = plan.models[0]
    if wishes.places:
        return list(dict.fromkeys(_checked(model, *place) for place in wishes.places))
    if len(model.ends()) != 1:
        raise InputError(_nowhere(model, []))
    plan.notes.append(f"The gauge is at node {model.ends()[0]}, where the network ends.")
    return [("node", model.ends()[0])]


def _candidates(quantity: str, path: Path, reading: dict[str, Any]) -> list[_Candidate]:
    """In each sheet, the series that claim to be of this quantity, or else those that may be."""
    with _naming_options():
        listed = list_series(path, **reading)
    by_sheet: dict[Any, list[ListedSeries]] = {}
    for one in listed:
        by_sheet.setdefault(one.arguments.get("sheet"), []).append(one)
    chosen = []
    for of_sheet in by_sheet.values():
        says_so = [one for one in of_sheet if one.quantity == quantity]
        may_be = [one for one in of_sheet if one.quantity == "unknown"]
        chosen += says_so or may_be
    measured = [one for one in listed if one.quantity != "flag"]
    if not chosen and ("column" in reading or len(measured) == 1):
        chosen = measured or listed
    if not chosen:
        found = ", ".join(f"'{one.names[0]}' ({one.quantity})" for one in listed[:40])
        raise InputError(f"{path.name} seems to hold no {quantity}, but {found}. Use --column.")
    return [_Candidate(quantity, path, one) for one in chosen]


def _refuse_two_quantities(candidates: list[_Candidate]) -> None:
    seen: dict[tuple[Path, str], str] = {}
    for one in candidates:
        if seen.setdefault((one.path.resolve(), one.label), one.quantity) != one.quantity:
            raise InputError(
                f"{one.label} cannot be both a flow and a depth. Give the file once, or name the"
                " quantity or its unit in each heading."
            )


def _plain(name: str) -> str:
    """MH-9, mh_9 and MH 9 are one name, but 1.10 and 11.0 are two."""
    parts = re.findall(r"\d+|[^\W\d_]+", name.casefold())
    return " ".join(parts)


def _index(model: Model) -> dict[str, list[Site]]:
    index: dict[str, list[Site]] = {}
    for kind in ("link", "node"):
        for name in model.names(kind):
            index.setdefault(_plain(name), []).append((kind, name))
    return index


def _by_name(one: _Candidate, index: dict[str, list[Site]]) -> Site | None:
    """A whole name counts before a part of one, and a bare number is no such part.

    Of a link and a node of one name, a flow takes the link and a depth the node.
    """
    usual_kind = "link" if one.quantity == "flow" else "node"
    names = one.listed.names
    words = [word for name in names for word in re.split(r"[\s_,;:()\[\]]+", name)]
    identifiers = [word for word in words if _is_identifier(word)]
    for group in (*([name] for name in names), *map(_unlikely_names, names), identifiers):
        places = {place for name in group if _plain(name) for place in index.get(_plain(name), ())}
        as_spelt = {place for place in places if place[1].casefold() in map(str.casefold, group)}
        places = as_spelt or places
        if len({name.casefold() for _, name in places}) == 1:
            return min(places, key=lambda place: place[0] != usual_kind)
    return None


def _unlikely_names(heading: str) -> list[str]:
    """The parts of a heading that may be a name, although they read as a unit or a quantity.

    In ``METER flow (l/s)`` or ``Overflow Q`` nothing else could be one.
    """
    words = re.sub(r"[(\[].*?[)\]]", " ", heading).replace("_", " ").split()[:12]
    has_unit_in_brackets = bool(re.search(r"[(\[]", heading))
    if not has_unit_in_brackets and units.unit_in(heading):
        words = words[:-1]
    return [
        " ".join(words[first:stop])
        for first, stop in combinations(range(len(words) + 1), 2)
        if not without_quantity(" ".join(words[:first] + words[stop:]))
    ]


def _is_identifier(word: str) -> bool:
    return bool(re.search(r"\d", word) and re.search(r"[^\W\d_]", word))


def _checked(model: Model, kind: str, name: str) -> Site:
    return kind, model.shown(model.find(kind, name))


def _follow_wishes(model: Model, wishes: list[Site], by_file: list[list[_Candidate]]) -> None:
    candidates = [one for of_file in by_file for one in of_file]
    plain = []
    free = list(candidates)
    for kind, text in wishes:
        series, _, name = text.rpartition("=")
        if not series or text in model.names(kind):
            plain.append(_checked(model, kind, text))
            continue
        for one in _called(series, candidates):
            one.place = _checked(model, kind, name)
            free = [other for other in free if other is not one]
    if len(plain) == 1:
        _assign(plain[0], free)
    elif len(plain) == len(by_file):
        for place, of_file in zip(plain, by_file, strict=True):
            _assign(place, [one for one in of_file if one in free])
    elif plain:
        raise InputError(
            f"There are {len(plain)} places for {len(by_file)} files. Give one for each file, in"
            " the same order, or name the series, as in --link SERIES=NAME."
        )


def _called(name: str, candidates: list[_Candidate]) -> list[_Candidate]:
    known = {one: (*one.listed.names, one.path.name) for one in candidates}
    found = [one for one, names in known.items() if name.casefold() in map(str.casefold, names)]
    if not found:
        hint = suggest(name, [other for names in known.values() for other in names])
        raise InputError(f"No file, sheet or column is called '{name}'. {hint}")
    return found


def _assign(place: Site, candidates: list[_Candidate]) -> None:
    """A place serves the series that have none. If all have one, the user overrules the names."""
    taken = {one.quantity for one in candidates if one.place == place}
    unplaced = [one for one in candidates if not one.place and one.quantity not in taken]
    for one in unplaced if unplaced or taken else candidates:
        one.place = (place[0], place[1])


def _take_sole_end(plan: Plan, by_file: list[list[_Candidate]]) -> None:
    """A file with one flow, and nothing to tell its place, is measured where the network ends."""
    model = plan.models[0]
    flows = [of_file for of_file in by_file if of_file[0].quantity == "flow"]
    lone = [of_file[0] for of_file in flows if len(of_file) == 1 and not of_file[0].place]
    taken = {one.place for of_file in flows for one in of_file} - {None}
    if len(model.ends()) != 1 or not lone or (taken and len(lone) > 1):
        return
    (end,) = model.ends()
    if taken & {("node", end), *(("link", link) for link in model.links_into(end))}:
        return
    for one in lone:
        one.place = ("node", end)
    files = " and ".join(one.label for one in lone)
    plan.notes.append(f"The flow in {files} is taken to be at node {end}, where the network ends.")


def _place_depths_with_flows(candidates: list[_Candidate]) -> None:
    """One logger's sheet holds the flow and the depth of one place."""
    by_sheet: dict[tuple[Path, Any], list[_Candidate]] = {}
    for one in candidates:
        by_sheet.setdefault((one.path, one.listed.arguments.get("sheet")), []).append(one)
    for of_sheet in by_sheet.values():
        if sorted(one.quantity for one in of_sheet) == ["depth", "flow"]:
            depth, flow = sorted(of_sheet, key=lambda one: one.quantity)
            depth.place = depth.place or flow.place


def _offer(model: Model, one: _Candidate) -> str:
    hint = suggest(one.listed.names[0], [*model.names("link"), *model.names("node")])
    return f"\n  {one.label}" + (f" ({hint})" if hint.endswith("?") else "")


def _nowhere(model: Model, unplaced: list[_Candidate]) -> str:
    message = f"{model.name} does not show where the gauge is. Use --link NAME or --node NAME."
    if len(unplaced) == 1:
        message = f"{unplaced[0].label} matches no link or node of {model.name}. {_HOW}."
    elif unplaced:
        message = f"None of these series matches a link or node of {model.name}:"
        message += "".join(_offer(model, one) for one in unplaced[:60])
        message += f"\nPick one with --column or --sheet. {_HOW}."
    choices = [
        f"\n  --node {name}" + "".join(f"  or --link {link}" for link in model.links_into(name))
        for name in model.ends()[:40]
    ]
    return f"{message} The network ends at:{''.join(choices)}"
