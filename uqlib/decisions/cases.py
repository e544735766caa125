"""Running the network as it is, and each option, in a prediction at the same draws."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime

import numpy as np
import pandas as pd

from uqlib.errors import InputError
from uqlib.runs.runner import Batch, Request
from uqlib.swmm import text as txt
from uqlib.swmm.gauges import nearest_gauges
from uqlib.swmm.model import Geometry
from uqlib.swmm.options import AS_IS, AsDesigned
from uqlib.swmm.overflows import Overflow
from uqlib.swmm.simulator import SwmmSimulator

_UNITS = {"m3": "m³", "ft3": "ft³"}
_MOST_UNFINISHED = 0.05  # of the draws: with more, nothing is known of the 95% quantile


@dataclass(frozen=True)
class Case:
    """What one network does in one storm, at each posterior draw.

    It holds no model, since a model with its series can be far larger than its statistics. The
    `ratios` are a `Correction`'s, and multiply the engine's spills and hours.
    """

    event: str
    option: str
    batch: Batch = field(repr=False)
    geometry: Geometry = field(repr=False)
    is_dynamic: bool  # whether it is routed by the dynamic wave
    period: tuple[datetime, datetime]  # in which the statistics are taken
    overflows: tuple[Overflow, ...] = field(repr=False)
    as_designed: list[AsDesigned] = field(repr=False)
    above_ground: list[str] = field(repr=False)  # the nodes at which a new crown stands so
    nearest_gauges: dict[str, tuple[str, int]] = field(default_factory=dict, repr=False)
    ratios: dict[tuple[str, str], pd.Series] = field(default_factory=dict, repr=False)

    @property
    def draws(self) -> int:
        return len(self.batch.ok)

    @property
    def label(self) -> str:
        return _label(self.event, self.option)

    def values(self, kind: str, name: str) -> pd.DataFrame:
        """One of the engine's statistics, or a node's "freeboard", as (draws, objects)."""
        if name == "freeboard":
            freeboard = self.values(kind, "full_depth") - self.values(kind, "peak_depth")
            return freeboard.where(self.values(kind, "stated_depth").notna())
        table = at_every_draw(self.batch, kind, name)
        for (quantity, overflow), ratio in self.ratios.items():
            if kind == "overflow" and name.startswith(quantity) and overflow in table:
                is_count = name.split()[0] == "spills"
                table[overflow] = (table[overflow] * ratio).round(0 if is_count else 6)
        return table

    def unit(self, kind: str, name: str) -> str:
        unit = self.batch.unit(kind, "full_depth" if name == "freeboard" else name)
        return _UNITS.get(unit, unit)


Cases = dict[str, dict[str, Case]]  # by event, and then by option, with `AS_IS` first


def run_cases(
    event: str,
    simulators: Mapping[str, SwmmSimulator],
    points: pd.DataFrame,
    run: Callable[[Sequence[Request]], list[Batch]],
    measured: Collection[str] = (),
    corrected: Callable[[Case], Case] = lambda case: case,
) -> dict[str, Case]:
    """Run each network at each row of `points`.

    Parameters
    ----------
    simulators
        By option, with `AS_IS` first. They must keep statistics.
    run
        Such as `run_batches` with a store.
    measured
        The names of the gauges that have tested the model.
    """
    labels = {option: _label(event, option) for option in simulators}
    batches = run([Request(one, points, label=labels[name]) for name, one in simulators.items()])
    cases = {}
    for (option, simulator), batch in zip(simulators.items(), batches, strict=True):
        require_finished(batch, labels[option])
        meters = [gauge for gauge in simulator.gauges if gauge.name in measured]
        case = corrected(case_of(event, option, simulator, batch))
        cases[option] = replace(case, nearest_gauges=nearest_gauges(simulator.model, meters))
    return cases


def case_of(event: str, option: str, simulator: SwmmSimulator, batch: Batch) -> Case:
    """From a simulator's runs, however many of them failed."""
    return Case(
        event,
        option,
        batch,
        simulator.model.geometry(),
        simulator.model.is_dynamic,
        (simulator.draft.report_start, simulator.end),
        simulator.overflows,
        as_designed=getattr(simulator, "as_designed", []),
        above_ground=getattr(simulator, "above_ground", []),
    )


def require_finished(batch: Batch, label: str) -> None:
    """Refuse to judge a storm in which many runs left no numbers at all."""
    reasons = [why for why, run in zip(batch.reasons, batch.results, strict=True) if run is None]
    if len(reasons) > _MOST_UNFINISHED * len(batch.ok) or not batch.ok.any():
        raise InputError(
            f"{label}: {np.sum(~batch.ok)} of {len(batch.ok)} runs at posterior draws failed. They"
            " may be the wettest, so the others would understate the storm. Mend the cause, and"
            f" run again. The first reason: {(reasons or batch.reasons)[0]}"
        )


def at_every_draw(batch: Batch, kind: str, name: str) -> pd.DataFrame:
    """A statistic as (draws, objects). Runs tend to fail where it is wettest, so none is dropped.

    At each object a failed draw gets the highest value of the good ones, or its own if the run
    finished and that is higher. A capacity gets the lowest.
    """
    good = batch.statistic(kind, name)
    if batch.ok.all():
        return good
    worst = good.min() if name == "full_flow" else good.max()
    table = np.full((len(batch.ok), len(worst)), worst.to_numpy())
    table[batch.ok] = good
    for draw in np.flatnonzero(~batch.ok):
        if (run := batch.results[draw]) and name != "full_flow":
            own = np.nan_to_num(run.statistics[kind, name].values, nan=np.nan, posinf=np.nan)
            if name.endswith("volume"):  # a run that is out of balance can make up water
                own = np.minimum(own, run.totals["inflow"])
            table[draw] = np.fmax(table[draw], own)
    return pd.DataFrame(table, batch.labels, good.columns)


def each(cases: Cases) -> Iterator[tuple[Case, Case]]:
    """Every case, after that of the network as it is in the same event."""
    for by_option in cases.values():
        for case in by_option.values():
            yield by_option[AS_IS], case


def side_by_side(
    as_is: Case, option: Case, kind: str, name: str, absent: float = np.nan
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """A statistic before and after, for the option's objects.

    Objects are matched by name. Before, one that the option adds has the value `absent`.
    """
    after = option.values(kind, name)
    if option is as_is:
        return after, after
    before = as_is.values(kind, name).rename(columns=txt.folded)
    before = before.loc[:, ~before.columns.duplicated()]
    before = before.reindex(columns=after.columns.map(txt.folded), fill_value=absent)
    before = before.set_axis(after.columns, axis=1)
    before.loc[unpaired(as_is, option)] = after
    return before, after


def unpaired(as_is: Case, option: Case) -> np.ndarray:
    """The draws at which either run failed. There an option is credited with no change."""
    return ~(as_is.batch.ok & option.batch.ok)


def _label(event: str, option: str) -> str:
    return event if option == AS_IS else f"{event}, with the option {option}"
