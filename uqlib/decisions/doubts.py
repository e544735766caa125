"""Reasons not to take the probabilities at face value. Each check yields its notices."""

from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from uqlib.decisions import comparison
from uqlib.decisions.cases import Cases, each
from uqlib.inference.series import Series
from uqlib.notices import Notice
from uqlib.swmm.options import AS_IS
from uqlib.words import listed

Notices = Iterator[Notice]
_FAR_BEYOND = 1.5  # times the most rain of any fitted storm
_SIZES = {"largest_storm": "in one storm", "wettest_hour": "in its wettest hour"}


def storm_sizes(storms: Mapping[str, pd.DataFrame], unit: str) -> pd.DataFrame:
    """By event, from its table of `uqlib.swmm.rain.storms`: all its rain, and the most of any."""
    rows = {
        event: {
            "rain": table["depth"].sum(),
            "storms": len(table),
            "largest_storm": max(table["depth"], default=0.0),
            "wettest_hour": max(table["wettest_hour"], default=0.0),
            "rain_unit": unit,
        }
        for event, table in storms.items()
    }
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("event")


def of_the_storms(cases: Cases, series: Mapping[str, Series], sizes: pd.DataFrame) -> Notices:
    """How the design storms compare with those that were measured."""
    fitted = {s.event for s in series.values() if s.use == "calibration" and s.is_measured}
    yield from _beyond_fitted(sizes.loc[list(cases)], sizes.loc[list(fitted)])
    yield from _below_measured(cases, series, sizes)


def of_the_networks(cases: Cases, nodes: pd.DataFrame) -> Notices:
    """What the engine made of the model and the options."""
    yield from _failures(cases)
    yield from _raised_depths(nodes[nodes["option"] == AS_IS])
    yield from _above_ground(cases)
    yield from _no_backwater(cases)
    yield from _left_as_designed(cases)


def _beyond_fitted(predicted: pd.DataFrame, fitted: pd.DataFrame) -> Notices:
    """Full pipes cap the flow at a gauge, so a far larger storm may show only in its rain."""
    finding = (
        "Soils saturate and pipes fill in ways that no measurement has tested, so the flooding is"
        " less certain than its probabilities say."
    )
    for event, storm in predicted.iterrows():
        unit = "inches" if storm["rain_unit"] == "in" else storm["rain_unit"]
        parts = [
            f"{storm[key]:.3g} {unit} {words}, against at most {fitted[key].max():.3g}"
            for key, words in _SIZES.items()
            if storm[key] > _FAR_BEYOND * fitted[key].max()
        ]
        if parts:
            yield Notice(
                "storm_beyond_fitted",
                f"'{event}' is far beyond the storms that were fitted: {'; '.join(parts)}."
                f" {finding}",
                audience="client",
                events=[event],
                gist=f"The storm is far beyond those that were fitted. {finding}",
            )


def _below_measured(cases: Cases, series: Mapping[str, Series], sizes: pd.DataFrame) -> Notices:
    """A storm that is predicted to peak below what was measured in a clearly smaller one."""
    size = sizes[list(_SIZES)]
    for event, by_option in cases.items():
        smaller = size.index[(1.2 * size < size.loc[event]).all(axis=1)]
        for gauge, peak in by_option[AS_IS].values("gauge", "peak").median().items():
            rivals = [s for s in series.values() if s.gauge == gauge and s.event in smaller]
            peaks = {s.name: np.nanmax(s.observed) for s in rivals if s.is_measured}
            if not peaks or peak >= max(peaks.values()):
                continue
            s = series[max(peaks, key=peaks.__getitem__)]
            finding = "Unless the meter is wrong, the model understates flooding near that gauge."
            yield Notice(
                "peak_below_measured",
                f"In '{event}' the model peaks at {peak:.3g} {s.unit} at {gauge}, below the"
                f" {peaks[s.name]:.3g} {s.unit} measured in the smaller storm '{s.event}'."
                f" {finding}",
                severity="serious",
                audience="client",
                events=[event],
                gist=f"At {gauge} the model peaks below what a smaller storm reached. {finding}",
            )


def of_the_monitors(corrections: pd.DataFrame) -> Notices:
    for row in corrections.itertuples():
        if row.is_too_far:
            message = f"{row.sentence} Check its crest or its file, and the overflow in the model."
            yield Notice("monitor_disagrees", message, "serious", "client")


def _failures(cases: Cases) -> Notices:
    for _, one in each(cases):
        if reasons := list(filter(None, one.batch.reasons)):
            yield Notice(
                "draws_failed",
                f"{one.label}: {len(reasons)} of {one.draws} runs failed. They count as flooding,"
                " as meeting no criterion, and at each place as the worst of all draws, so the"
                f" answer errs on the wet side. The first reason: {reasons[0]}",
                audience="client",
                events=[one.event],
            )


def _above_ground(cases: Cases) -> Notices:
    for _, one in each(cases):
        if one.above_ground:
            message = (
                f"With the option '{one.option}' the top of a pipe or weir stands above the ground"
                f" at {listed(one.above_ground)}. The ground stays where it was, and water"
                " floods at that level. Check that it can be built."
            )
            yield Notice("above_ground", message, audience="client")


def _raised_depths(nodes: pd.DataFrame) -> Notices:
    """The engine raises a junction to the crown of its highest pipe."""
    raised = nodes[(nodes["depth_raised_by"] > 0) & (nodes["stated_depth"] > 0)]
    if len(raised):
        raised = raised.drop_duplicates("node").sort_values("depth_raised_by", ascending=False)
        named = [
            f"{row.node} by {row.depth_raised_by:.2g} {row.length_unit}"
            for row in raised.itertuples()
        ]
        yield Notice(
            "node_depth_raised",
            "SWMM raised the depth of some nodes to the top of their highest pipe, so water can"
            f" stand above their stated rim without counting as flooding: {listed(named)}.",
            audience="client",
        )
    without = nodes[(nodes["stated_depth"] == 0) & (nodes["p_flood"] > 0)]
    if len(without):
        yield Notice(
            "node_depth_raised",
            "Some nodes that flood have no depth in the model, so SWMM takes the top of their"
            f" highest pipe for the ground: {listed(without['node'].unique())}.",
            audience="client",
        )


def _no_backwater(cases: Cases) -> Notices:
    if not all(one.is_dynamic for _, one in each(cases)):
        yield Notice(
            "no_backwater",
            "The model is not routed by the dynamic wave, so it knows no backwater. A node floods"
            " as soon as the pipe below it is full, and only then counts as surcharged.",
            severity="note",
            audience="client",
        )


def _left_as_designed(cases: Cases) -> Notices:
    for (option, why), rows in comparison.as_designed(cases).groupby(["option", "why"]):
        objects = listed(rows["object"].unique())
        parameters = listed(rows["parameter"].unique())
        if why == "new":
            message = f"The option '{option}' adds {objects}, which stay as designed"
        else:
            message = f"The option '{option}' sets numbers of {objects}, which stay as it sets them"
        message += f": the calibration of {parameters} does not act there."
        if why == "set":
            message += " A part of the option's effect may come from that alone."
        yield Notice("as_designed", f"{message} decisions/as_designed.csv lists them.", "note")
