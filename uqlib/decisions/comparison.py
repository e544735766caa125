"""What each option does, beside the network as it is at the same draws."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import pandas as pd

from uqlib.decisions import sentences
from uqlib.decisions.cases import Case, Cases, each, side_by_side, unpaired
from uqlib.decisions.places import WORST, Columns, with_change, with_interval, with_quantiles
from uqlib.decisions.probabilities import meets, over_places, paired
from uqlib.swmm import text as txt
from uqlib.swmm.options import AS_IS, NO_FLOODING, AsDesigned, Criterion

# The engine's results jump a little under any change of the network. Less than this is no change.
_LEAST = {"m³": 0.1, "ft³": 3.5, "m": 0.05, "ft": 0.16}
_LEAST_SHARE = 0.02  # of a volume
_OFTEN = 0.05  # the share of the draws from which a place counts as made worse
_NO_SPILL = Criterion("no spill anywhere", "max_spill_volume", 0.0)
_WORSE_COLUMNS = [
    *("event", "option", "kind", "place", "quantity", "p_worse"),
    *("change_q05", "change_q50", "change_q95", "unit"),
]


def criteria_of(event: str, criteria: Sequence[Criterion]) -> list[Criterion]:
    """Those that apply in an event. Without any, nothing may flood."""
    return [one for one in criteria if event in one.events or not one.events] or [NO_FLOODING]


def measured(case: Case, criterion: Criterion) -> pd.Series:
    """What a criterion limits, at each draw. Objects that the network lacks do not count."""
    kind, statistic, how, _ = criterion.measure
    values = case.values(kind, statistic)
    if criterion.at:
        values = values.loc[:, values.columns.map(txt.folded).isin(map(txt.folded, criterion.at))]
    if (kind, how) == ("overflow", "total"):  # one place may be counted by two rules
        places = {one.name: txt.folded(" ".join(one.place)) for one in case.overflows}
        values = values.loc[:, ~values.columns.map(places).duplicated()]
    found = pd.Series(over_places(values, how), values.index)
    if statistic == "flood_volume":  # water that floods at several of the nodes counts once
        return found.clip(upper=case.values("network", "flood_volume").iloc[:, 0])
    return found


def is_met(case: Case, criterion: Criterion) -> np.ndarray:
    """At each draw. One whose run failed meets nothing."""
    return case.batch.ok & meets(measured(case, criterion), criterion.limit, criterion.measure.how)


def flood_volumes(as_is: Case, option: Case) -> tuple[pd.Series, pd.Series]:
    """The whole network's flood volume before and after, at each draw."""
    return _both(as_is, option, NO_FLOODING)


def by_criterion(cases: Cases, criteria: Sequence[Criterion]) -> pd.DataFrame:
    """A row for each event, option and criterion."""
    rows = []
    for as_is, one in each(cases):
        for criterion in criteria_of(one.event, criteria):
            kind, statistic, _, words = criterion.measure
            row: Columns = {"event": one.event, "option": one.option, "criterion": criterion.name}
            row |= {"quantity": words, "limit": criterion.limit, "unit": one.unit(kind, statistic)}
            row |= with_interval("p_met", is_met(one, criterion))
            row |= with_quantiles("value", measured(one, criterion))
            row |= with_change("value", *_both(as_is, one, criterion))
            rows.append(row)
    return _of_numbers(rows)


def by_option(cases: Cases, criteria: Sequence[Criterion]) -> pd.DataFrame:
    """A row for each event and option. `p_met` is that of meeting all the criteria at once."""
    worse = made_worse(cases)
    harmed = worse[worse["kind"] == "node"].value_counts(["event", "option"])
    rows = []
    for as_is, one in each(cases):
        applying = criteria_of(one.event, criteria)
        floods = one.values("node", "flood_time") > 0
        unit = one.unit("node", "flood_volume")
        before, after = flood_volumes(as_is, one)
        effect = paired(before, after)
        row: Columns = {"event": one.event, "option": one.option, "draws": one.draws}
        row["criteria"] = "; ".join(criterion.name for criterion in applying)
        row |= with_interval("p_met", np.all([is_met(one, c) for c in applying], axis=0))
        row |= with_interval("p_flood", floods.any(axis=1) | ~one.batch.ok)
        row |= with_quantiles("flooded_nodes", floods.sum(axis=1))
        row |= with_quantiles("flood_volume", measured(one, NO_FLOODING))
        row |= with_change("flood_volume", before, after)
        row |= with_change("spill_volume", *_both(as_is, one, _NO_SPILL))
        row |= {"p_less_flooding": effect.p_lower, "p_more_flooding": effect.p_higher}
        row |= {"volume_unit": unit, "nodes_made_worse": harmed.get((one.event, one.option), 0)}
        rows.append(row)
    return sentences.added(_of_numbers(rows), lambda row: sentences.on_option(row, worse))


def by_storm(
    options: pd.DataFrame,
    worst: pd.DataFrame,
    rain: pd.DataFrame,
    points: Mapping[str, pd.DataFrame],
    factors: Mapping[str, str],
) -> pd.DataFrame:
    """A row for each event, on the network as it is. `factors` name the `points` on its rain."""
    as_is = options[options["option"] == AS_IS].reset_index(drop=True)
    as_is = sentences.added(as_is, lambda row: sentences.on_storm(row, worst))
    kept = r"^(event|draws|p_flood|flooded_nodes|flood_volume_q|volume_unit|sentence)"
    held = [sentences.what_draws_hold(points[k], factors.get(k)) for k in as_is["event"]]
    return as_is.filter(regex=kept).join(rain, on="event").assign(draws_hold=held)


def made_worse(cases: Cases) -> pd.DataFrame:
    """The places that an option harms: by flooding, else by higher surcharge; and larger spills."""
    parts = [
        part.assign(event=one.event, option=one.option)
        for as_is, one in each(cases)
        if one.option != AS_IS
        for part in _harms(as_is, one)
        if len(part)
    ]
    if not parts:
        return pd.DataFrame(columns=_WORSE_COLUMNS)
    return pd.concat(parts, ignore_index=True)[_WORSE_COLUMNS]


def worst_harms(worse: pd.DataFrame) -> pd.DataFrame:
    """The first few places of each kind of harm."""
    first = worse.groupby(["event", "option", "quantity"]).head(WORST).reset_index(drop=True)
    return sentences.added(first, sentences.on_harm)


def as_designed(cases: Cases) -> pd.DataFrame:
    """Each number of an option that the calibration leaves alone, and why."""
    rows = [(one.option, *number) for _, one in each(cases) for number in one.as_designed]
    return pd.DataFrame(dict.fromkeys(rows).keys(), columns=["option", *AsDesigned._fields])


def _both(as_is: Case, option: Case, criterion: Criterion) -> tuple[pd.Series, pd.Series]:
    after = measured(option, criterion)
    return measured(as_is, criterion).mask(unpaired(as_is, option), after), after


def _of_numbers(rows: list[Columns]) -> pd.DataFrame:
    """The rows hold arrays without a dimension, which pandas would keep as objects."""
    return pd.DataFrame([{key: np.asarray(cell).item() for key, cell in r.items()} for r in rows])


def _harms(as_is: Case, one: Case) -> Iterator[pd.DataFrame]:
    flooding = _more_volume(as_is, one, "node", "flood_volume", "flood volume")
    yield flooding

    unit = one.unit("node", "freeboard")
    before, after = side_by_side(as_is, one, "node", "freeboard")
    is_surcharged = one.values("node", "surcharge_time") > 0
    p_worse = paired(before, after.where(is_surcharged), _LEAST[unit]).p_lower
    freeboard = _ranked("node", "freeboard", unit, before, after, p_worse)
    yield freeboard[~freeboard["place"].isin(flooding["place"])]

    yield _more_volume(as_is, one, "overflow", "volume", "spilled volume")


def _more_volume(as_is: Case, one: Case, kind: str, name: str, words: str) -> pd.DataFrame:
    unit = one.unit(kind, name)
    before, after = side_by_side(as_is, one, kind, name, 0.0)
    p_worse = paired(before, after, _LEAST[unit], _LEAST_SHARE).p_higher
    return _ranked(kind, words, unit, before, after, p_worse)


def _ranked(
    kind: str, words: str, unit: str, before: pd.DataFrame, after: pd.DataFrame, p_worse: np.ndarray
) -> pd.DataFrame:
    columns = {"kind": kind, "place": after.columns, "quantity": words, "p_worse": p_worse}
    table = pd.DataFrame(columns | with_quantiles("change", after - before) | {"unit": unit})
    harm = before - after if words == "freeboard" else after - before
    largest_first = np.argsort(-harm.clip(lower=0).mean().to_numpy(), kind="stable")
    table = table.iloc[largest_first]
    return table[table["p_worse"] >= _OFTEN]
