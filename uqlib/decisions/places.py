"""A row for each prediction event, option and node, link or outfall."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from uqlib.decisions import sentences
from uqlib.decisions.cases import Case, Cases, each, side_by_side
from uqlib.decisions.probabilities import paired, probability, quantiles

Columns = dict[str, Any]
_RAISED = 0.005  # in m or ft: less is a matter of rounding
WORST = 10  # places of each event and option that are always kept with the results
LIKELY = 0.1  # the probability of flooding from which every other node is kept too
_SHORT = r"^(event|option|node|x|y|draws|nearest_gauge)$|^(p_|flood_volume_[qm]|freeboard_q)|_unit$"


def nodes(cases: Cases) -> pd.DataFrame:
    return _table(cases, _node_columns)


def links(cases: Cases) -> pd.DataFrame:
    return _table(cases, _link_columns)


def outfalls(cases: Cases) -> pd.DataFrame:
    return _table(cases, _outfall_columns)


def worst(table: pd.DataFrame) -> pd.DataFrame:
    """Of each event and option in a table of `nodes`, those most at risk, the likeliest first.

    A node that is `LIKELY` to flood with any option is kept with all, so that they can be compared.
    """
    keys = ["p_flood", "flood_volume_mean", "p_surcharge", "freeboard_q05"]
    lower_is_worse = [key == "freeboard_q05" for key in keys]
    manholes = table[table["freeboard_q50"].notna()]
    is_likely = manholes.groupby(["event", "node"])["p_flood"].transform("max") >= LIKELY
    kept = []
    for _, rows in manholes.groupby(["event", "option"], sort=False):
        ranked = rows.sort_values(keys, ascending=lower_is_worse)
        kept.append(ranked[is_likely[ranked.index] | (np.arange(len(ranked)) < WORST)])
    short = pd.concat(kept or [manholes], ignore_index=True).filter(regex=_SHORT)
    return sentences.added(short, sentences.on_place)


def with_interval(name: str, happens: Any) -> Columns:
    """The columns of a probability and of the ends of its sampling interval."""
    p, low, high = probability(happens)
    return {name: p, f"{name}_low": low, f"{name}_high": high}


def with_quantiles(name: str, values: Any) -> Columns:
    return {f"{name}_{level}": value for level, value in quantiles(values)._asdict().items()}


def with_change(name: str, before: Any, after: Any) -> Columns:
    change = paired(before, after).change
    return {f"{name}_change_{level}": value for level, value in change._asdict().items()}


def _table(cases: Cases, columns: Callable[[Case, Case], Columns]) -> pd.DataFrame:
    parts = [
        pd.DataFrame(
            {"event": one.event, "option": one.option} | columns(as_is, one) | {"draws": one.draws}
        )
        for as_is, one in each(cases)
    ]
    return pd.concat(parts, ignore_index=True)


def _node_columns(as_is: Case, one: Case) -> Columns:
    volume = one.values("node", "flood_volume")
    flood_time = one.values("node", "flood_time")
    stated = one.values("node", "stated_depth").iloc[0]
    added = one.values("node", "full_depth").iloc[0] - stated
    nearest = [one.nearest_gauges.get(name, ("", np.nan)) for name in volume.columns]
    return {
        "node": volume.columns,
        **_coordinates(volume.columns, one.geometry.nodes),
        **with_interval("p_surcharge", one.values("node", "surcharge_time") > 0),
        **with_interval("p_flood", flood_time > 0),
        **with_quantiles("flood_volume", volume),
        "flood_volume_mean": volume.mean().to_numpy(),
        **with_quantiles("flood_hours", flood_time),
        **with_quantiles("freeboard", one.values("node", "freeboard")),
        **with_quantiles("peak_depth", one.values("node", "peak_depth")),
        **with_change("flood_volume", *side_by_side(as_is, one, "node", "flood_volume", 0.0)),
        **with_change("freeboard", *side_by_side(as_is, one, "node", "freeboard")),
        "stated_depth": stated.to_numpy(),
        "depth_raised_by": added.where(added > _RAISED, 0.0).to_numpy(),
        "nearest_gauge": [gauge for gauge, _ in nearest],
        "links_to_gauge": [count for _, count in nearest],
        "volume_unit": one.unit("node", "flood_volume"),
        "length_unit": one.unit("node", "peak_depth"),
    }


def _link_columns(as_is: Case, one: Case) -> Columns:
    peak = one.values("link", "peak_flow")
    capacity = one.values("link", "full_flow")
    ratio = peak / capacity.where(capacity > 0)
    is_conduit = ratio.notna().all().to_numpy()
    of_conduits = {
        **with_interval("p_over_capacity", ratio > 1),
        **with_interval("p_full", one.values("link", "surcharge_time") > 0),
    }
    paths = one.geometry.links
    middles = {name: _middle(path) for name, path in paths.items()}
    return {
        "link": peak.columns,
        **_coordinates(peak.columns, middles),
        **with_quantiles("peak_flow", peak),
        "capacity_q50": quantiles(capacity).q50,
        **with_quantiles("flow_to_capacity", ratio),
        **{name: np.where(is_conduit, values, np.nan) for name, values in of_conduits.items()},
        **with_change("peak_flow", *side_by_side(as_is, one, "link", "peak_flow", 0.0)),
        "flow_unit": one.unit("link", "peak_flow"),
        "wkt": [_line_string(paths[name]) if name in paths else "" for name in peak.columns],
    }


def _outfall_columns(as_is: Case, one: Case) -> Columns:
    volume = one.values("outfall", "volume")
    return {
        "outfall": volume.columns,
        **_coordinates(volume.columns, one.geometry.nodes),
        **with_interval("p_spill", volume > 0),
        **with_quantiles("spill_volume", volume),
        **with_quantiles("peak_flow", one.values("outfall", "peak_flow")),
        **with_change("spill_volume", *side_by_side(as_is, one, "outfall", "volume", 0.0)),
        **with_change("peak_flow", *side_by_side(as_is, one, "outfall", "peak_flow", 0.0)),
        "volume_unit": one.unit("outfall", "volume"),
        "flow_unit": one.unit("outfall", "peak_flow"),
    }


def _coordinates(names: pd.Index, points: Mapping[str, Any]) -> Columns:
    x, y = np.reshape([points.get(name, (np.nan, np.nan)) for name in names], (-1, 2)).T
    return {"x": x, "y": y}


def _middle(path: list[tuple[float, float]]) -> tuple[float, float]:
    (x, y), (next_x, next_y) = path[(len(path) - 1) // 2], path[len(path) // 2]
    return (x + next_x) / 2, (y + next_y) / 2


def _line_string(path: list[tuple[float, float]]) -> str:
    return f"LINESTRING ({', '.join(f'{x:.12g} {y:.12g}' for x, y in path)})"
