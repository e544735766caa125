"""How often, how long and how much each overflow spills, and what other rain does to that."""

from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from uqlib.decisions import sentences
from uqlib.decisions.cases import Case, Cases, each, side_by_side
from uqlib.decisions.places import Columns, with_change, with_interval, with_quantiles
from uqlib.decisions.probabilities import quantiles
from uqlib.swmm.options import AS_IS
from uqlib.swmm.overflows import WATCHED, Overflow, calendar_years, length_in_years, weeks
from uqlib.swmm.simulator import LONGEST_STORM

_QUANTITIES = ("spills", "hours", "volume")


def by_overflow(cases: Cases) -> pd.DataFrame:
    """A row for each event, option and overflow, over the whole event."""
    parts = []
    for as_is, one in each(cases):
        first, last = one.period
        per_year = one.values("overflow", "spills_per_year")
        columns = _amounts(one, "") | {
            "place": [" ".join(overflow.place) for overflow in one.overflows],
            "rule": [overflow.rule for overflow in one.overflows],
            "years": length_in_years(first, last),
            **with_interval("p_spill", one.values("overflow", "spills") > 0),
            **with_quantiles(
                "spills_per_year", per_year if last - first > LONGEST_STORM else per_year * np.nan
            ),
            **with_change("spills", *side_by_side(as_is, one, "overflow", "spills", 0.0)),
            **with_change("volume", *side_by_side(as_is, one, "overflow", "volume", 0.0)),
            "draws": one.draws,
        }
        parts.append(pd.DataFrame(columns))
    return sentences.added(pd.concat(parts, ignore_index=True), sentences.on_overflow)


def by_year(cases: Cases) -> pd.DataFrame:
    """A row for each calendar year too, with the `days` of it that the event covers."""
    parts = []
    for _, one in each(cases):
        for year, ends in calendar_years(*one.period).items():
            part = pd.DataFrame(_amounts(one, f" in {year}"))
            part.insert(3, "year", year)
            parts.append(part.assign(days=np.ptp(ends) / 24))
    return pd.concat(parts, ignore_index=True)


def beside_measured(cases: Cases) -> pd.DataFrame:
    """The network as it is and its monitors, in the days of each year in which those worked."""
    rows = [
        row
        for by_option in cases.values()
        for overflow in by_option[AS_IS].overflows
        if overflow.monitor
        for row in _measured_years(by_option[AS_IS], overflow)
    ]
    return sentences.added(pd.DataFrame(rows), sentences.on_monitor)


def watched_weeks(case: Case, overflow: Overflow) -> tuple[pd.DataFrame, dict[str, pd.DataFrame]]:
    """What a monitor measured, (weeks, quantities); and by quantity, the engine's (draws, weeks).

    Each week is labelled with its year. A draw whose run failed gets the mean of the others.
    """
    assert overflow.monitor
    modelled = {}
    for quantity in WATCHED:
        good = case.batch.statistic(f"weekly {quantity}", overflow.name)
        modelled[quantity] = good.reindex(case.batch.labels)
        modelled[quantity].loc[~case.batch.ok] = good.mean().to_numpy()
    measured = overflow.monitor.amounts(overflow.dry_gap, weeks(*case.period))
    return pd.DataFrame(measured, good.columns), modelled


def under_other_rain(cases: Cases, baselines: Mapping[str, str]) -> pd.DataFrame:
    """The change, draw by draw, from the event that each of `baselines` multiplies the rain of."""
    measures = {name: ("overflow", name) for name in _QUANTITIES}
    measures["flood volume"] = ("network", "flood_volume")
    parts = []
    for event, baseline in baselines.items():
        for option, one in cases[event].items():
            for words, measure in measures.items():
                before, after = cases[baseline][option].values(*measure), one.values(*measure)
                columns = {"event": event, "baseline": baseline, "option": option}
                amounts = {
                    "overflow": after.columns,
                    "quantity": words,
                    "before_q50": quantiles(before).q50,
                    "after_q50": quantiles(after).q50,
                    **with_quantiles("change", after - before),
                    "unit": one.unit(*measure),
                }
                parts.append(pd.DataFrame(columns | amounts))
    return pd.concat(parts or [pd.DataFrame()], ignore_index=True)


def _amounts(one: Case, suffix: str) -> Columns:
    names = pd.array([overflow.name for overflow in one.overflows], dtype=str)
    columns: Columns = {"event": one.event, "option": one.option, "overflow": names}
    for name in _QUANTITIES:
        columns |= _with_range(name, one.values("overflow", name + suffix))
    columns["is_corrected"] = np.array([("spills", name) in one.ratios for name in names], bool)
    return columns | {"volume_unit": one.unit("overflow", "volume")}


def _with_range(name: str, values: pd.DataFrame | pd.Series) -> Columns:
    """A count's are whole numbers. The ends move outwards, to still hold 90% of the draws."""
    columns = with_quantiles(name, values)
    if name == "spills":
        columns["spills_q05"] = np.floor(columns["spills_q05"])
        columns["spills_q50"] = np.ceil(columns["spills_q50"])
        columns["spills_q95"] = np.ceil(columns["spills_q95"])
    return columns


def _measured_years(one: Case, overflow: Overflow) -> Iterator[Columns]:
    measured, modelled = watched_weeks(one, overflow)
    for year, total in measured.groupby(level=0).sum().query("days > 0").iterrows():
        row = {"event": one.event, "overflow": overflow.name, "year": int(year)}
        row["days"] = total["days"]
        for name in WATCHED:
            ratio = one.ratios.get((name, overflow.name), 1)
            values = ratio * modelled[name][[year]].sum(axis=1)
            row[f"measured_{name}"] = total[name]
            row |= _with_range(name, values.round() if name == "spills" else values)
        yield row
