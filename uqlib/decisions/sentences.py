"""The plain sentence that goes with each row of notebook 08's tables."""

import re
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from uqlib.swmm.options import AS_IS
from uqlib.swmm.rain import STORM_SPREAD
from uqlib.words import examples, listed, number, percent

Row = Any  # of a table, with its cells as attributes
_MOST_NAMED = 8  # manholes in a sentence
HARMS = {
    "flood volume": "more flooding at",
    "freeboard": "higher surcharge at",
    "spilled volume": "more spill at",
}


def added(table: pd.DataFrame, sentence: Callable[[Row], str]) -> pd.DataFrame:
    return table.assign(sentence=list(map(sentence, table.itertuples())))


def what_draws_hold(points: pd.DataFrame, factor: str | None) -> str:
    """Which doubts the draws of a prediction carry. `factor` names the column on its rain."""
    if factor in points and np.ptp(points[factor]) > 0:
        low, high = np.quantile(points[factor], [0.05, 0.95])
        effect = f"a storm effect: a factor on the rain that lies between {low:.2f} and {high:.2f}"
        if STORM_SPREAD in points:
            own = np.exp(1.645 * points[STORM_SPREAD].mean())
            effect = (
                f"storm effects. Each storm gets its own factor on the rain, between {1 / own:.2f}"
                f" and {own:.2f}, and all share one between {low:.2f} and {high:.2f},"
            )
        return (
            f"The runs hold the doubt about the parameters, and {effect} in nine runs of ten."
            " That stands for how far the model and the rain gauges err from one storm to the next."
        )
    return (
        "The study leaves out this event's storm effects. So the runs hold only the doubt about"
        " the parameters and none of the model's own error, and the probabilities are surer than"
        " they should be."
    )


def on_storm(row: Row, worst: pd.DataFrame) -> str:
    """`row` is that of `comparison.by_option` for the network as it is."""
    if row.p_flood == 0:
        return (
            f"In '{row.event}' no node floods in any of {row.draws} runs, which leaves a"
            f" probability of up to {percent(row.p_flood_high)}."
        )
    text = (
        f"In '{row.event}' the network floods with a probability of {_chance(row, 'p_flood')}."
        f" The flood volume is {_amount(row, 'flood_volume', row.volume_unit)}."
    )
    flooded = _alike(worst, row).query("p_flood > 0")
    if flooded.empty:
        return f"{text} That counts the runs that failed."
    if len(flooded) == 1:
        return f"{text} Only {flooded['node'].item()} floods."
    likely = int((flooded["p_flood"] >= 0.5).sum())
    named = flooded.head(np.clip(likely, 3, _MOST_NAMED)).groupby("p_flood", sort=False)["node"]
    chances = "; ".join(f"{percent(p)} at {listed(nodes)}" for p, nodes in named)
    if likely > _MOST_NAMED:
        text += f" {likely} manholes are more likely to flood than not."
    return f"{text} The highest probabilities of flooding are {chances}."


def on_place(row: Row) -> str:
    """`row` is one of `places.nodes`."""
    if row.p_flood > 0:
        return (
            f"{row.node} floods with a probability of {_chance(row, 'p_flood')}; its flood"
            f" volume is {_amount(row, 'flood_volume', row.volume_unit)}."
        )
    return (
        f"{row.node} floods in none of the {row.draws} runs; its freeboard is"
        f" {_amount(row, 'freeboard', row.length_unit)}."
    )


def on_overflow(row: Row) -> str:
    """`row` is one of `spills.by_overflow`."""
    where = f"In '{row.event}'" + ("" if row.option == AS_IS else f", with '{row.option}',")
    if row.p_spill == 0:
        return f"{where} {row.overflow} spills in none of the {row.draws} runs."
    if np.isfinite(row.spills_per_year_q50):
        count = _amount(row, "spills_per_year", "times a year")
    else:
        count = re.sub("^1 times", "once", _amount(row, "spills", "times"))
    volume = _amount(row, "volume", row.volume_unit)
    corrected = " That count is corrected by its monitor." if row.is_corrected else ""
    return f"{where} {row.overflow} spills {count}, and in all {volume}.{corrected}"


def on_monitor(row: Row) -> str:
    """`row` is one of `spills.beside_measured`."""
    return _beside_measured(row, f"days of {row.year}", f"'{row.event}' has")


def on_ratios(row: Row) -> str:
    """`row` is one of a `Correction`'s table."""
    text = _beside_measured(row, "fitted days", "The calibrated model has")
    if row.is_too_far:
        return f"{text} They differ too much for the one to correct the other."
    if not row.is_used:
        return f"{text} Chance can explain the difference, so the model's figures stand."
    return (
        f"{text} So predictions of over 30 days give {_amount(row, 'spills_ratio', 'times')} the"
        f" model's spills there, and {_amount(row, 'hours_ratio', 'times')} its hours."
    )


def _beside_measured(row: Row, days: str, who: str) -> str:
    return (
        f"In {row.days:.0f} {days}, {row.measured_spills:.0f} spills and"
        f" {number(row.measured_hours)} hours were measured at {row.overflow}. {who}"
        f" {_amount(row, 'spills', 'spills')} and {_amount(row, 'hours', 'hours')}."
    )


def on_option(row: Row, worse: pd.DataFrame) -> str:
    """`row` is one of `comparison.by_option`."""
    who = "the network as it is" if row.option == AS_IS else f"'{row.option}'"
    text = (
        f"In '{row.event}', {who} meets the criteria ({row.criteria}) with a probability of"
        f" {_chance(row, 'p_met')}."
    )
    if row.option == AS_IS:
        return text
    if row.flood_volume_change_q05 == row.flood_volume_change_q95 == 0:
        text += " It leaves the flood volume as it is."
    else:
        change = _amount(row, "flood_volume_change", row.volume_unit, sign="+")
        text += f" It changes the flood volume by {change}."
    if row.spill_volume_change_q05 or row.spill_volume_change_q95:
        change = _amount(row, "spill_volume_change", row.volume_unit, sign="+")
        text += f" It changes the spilled volume by {change}."
    if row.p_flood > 0:
        text += f" The network still floods with a probability of {percent(row.p_flood)}."
    harms = [
        f"{HARMS[quantity]} {examples(rows['place'], 'places', 4)}"
        for quantity, rows in _alike(worse, row).groupby("quantity", sort=False)
    ]
    if harms:
        return f"{text} It can bring {', and '.join(harms)}."
    return f"{text} No place gets clearly worse."


def on_harm(row: Row) -> str:
    """`row` is one of `comparison.made_worse`."""
    return (
        f"In '{row.event}', '{row.option}' brings {HARMS[row.quantity]} {row.place} in"
        f" {percent(row.p_worse)} of the runs. The {row.quantity} there changes by"
        f" {_amount(row, 'change', row.unit, sign='+')}."
    )


def _alike(table: pd.DataFrame, row: Row) -> pd.DataFrame:
    return table[(table["event"] == row.event) & (table["option"] == row.option)]


def _chance(row: Row, name: str) -> str:
    share = getattr(row, name)
    return f"{percent(share)} ({share * row.draws:.0f} of {row.draws} runs)"


def _amount(row: Row, name: str, unit: str, sign: str = "") -> str:
    values = [getattr(row, f"{name}_{level}") for level in ("q05", "q50", "q95")]
    low, middle, high = (
        (sign if value >= 0.005 else "") + number(round(value, 2)) for value in values
    )
    ends = f" ({low} to {high} in 90% of the runs)" if low != high else ""
    return f"{middle} {unit}{ends}"
