"""A SWMM model as a function from the values of parameters to series."""

import copy
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from datetime import datetime, timedelta
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from uqlib.errors import InputError, RunError, suggest
from uqlib.files import fingerprint
from uqlib.notices import Notice
from uqlib.runs.protocol import Values
from uqlib.runs.results import Output, Result, Trace
from uqlib.runs.store import Run
from uqlib.swmm import rain, statistics
from uqlib.swmm.draft import Draft
from uqlib.swmm.edits import overlong_comments
from uqlib.swmm.engine_input import EngineInput
from uqlib.swmm.gauges import Gauge, Place, sign_notices, without_backflow
from uqlib.swmm.model import Model
from uqlib.swmm.numbers import Numbers, numbers_of
from uqlib.swmm.overflows import Overflow, spill_statistics
from uqlib.swmm.rain import STORM_SEED, STORM_SPREAD
from uqlib.swmm.readout import FLOODING, Readout, ReportedSeries
from uqlib.swmm.scales import Scale, switched_off_by
from uqlib.swmm.series import Factor, RecordSource, gage_source
from uqlib.swmm.workers import Reply, run_engine, toolkit_version

__all__ = ["Gauge", "SwmmSimulator"]

LONGEST_STORM = timedelta(days=30)  # a longer prediction ends as given, and keeps no series
PASSED_LIMIT = "passed_continuity_limit"  # a fact of a stored run whose balance is not known


class SwmmSimulator:
    """Call it with values by name to get the series at each gauge. It is a `Simulator`.

    A parameter that is left out leaves the model as given. The engine runs in another process, on
    copies in a temporary folder. A run that fails raises `RunError`; trouble with the machine, such
    as a full disk, raises `OSError`.

    Parameters
    ----------
    model : Model
    scales : sequence of Scale
    gauges : sequence of Gauge
    start, end : datetime, optional
        The period to simulate, by default the model's. The start itself is never reported.
    skipped : sequence of (datetime, datetime)
        Stretches in which the network is neither routed nor reported. The land is still simulated.
    hotstart : {"use", "ignore"}
    timeout : float
        Seconds that one run may take.
    continuity_limit : float
        The largest error of the water balance, in percent, of a run that counts.

    Attributes
    ----------
    units : dict
        The unit of each series that a call returns.
    """

    def __init__(
        self,
        model: Model,
        scales: Sequence[Scale],
        gauges: Sequence[Gauge],
        *,
        start: datetime | None = None,
        end: datetime | None = None,
        skipped: Sequence[tuple[datetime, datetime]] = (),
        hotstart: str = "use",
        timeout: float = 3600.0,
        continuity_limit: float = 10.0,
    ) -> None:
        self.model = model
        self.scales = tuple(scales)
        self.gauges = tuple(without_backflow(model, gauge) for gauge in gauges)
        self.start = start or model.start
        self.end = end or model.end
        self.skipped = tuple(skipped)
        self.hotstart = hotstart
        self.limits = {"timeout": float(timeout), "continuity_limit": float(continuity_limit)}
        self.has_statistics = False
        self.overflows: tuple[Overflow, ...] = ()
        self.node_settings: list[tuple[int, int, float]] = []  # `engine`'s "nodes", for an option
        self.toolkit_version = toolkit_version()
        self._check_arguments()
        self.places = {gauge.name: Place.of(gauge, model) for gauge in self.gauges}
        self.units = {"~rain": model.rain_unit, "~flooding": model.flow_unit}
        for gauge in gauges:
            is_flow = gauge.quantity == "flow"
            self.units[gauge.name] = model.flow_unit if is_flow else model.length_unit
        self.draft = Draft(model, self.start, self.end, hotstart, self.skipped)
        self._check_scales()
        overlong_comments(model, self.numbers.lines())  # it refuses data that the engine would lose

    def changed(self, **arguments: Any) -> "SwmmSimulator":
        """A simulator that is made like this one, but for some arguments."""
        names = ("model", "scales", "gauges", "start", "end", "skipped", "hotstart")
        own: dict[str, Any] = {name: getattr(self, name) for name in names} | self.limits
        return SwmmSimulator(**own | arguments)

    def reading_only(self, gauges: Collection[str]) -> "SwmmSimulator | None":
        """The same with fewer gauges, or None if the parameters would then act otherwise."""
        with suppress(InputError):
            fewer = self.changed(gauges=[one for one in self.gauges if one.name in gauges])
            if fewer.numbers.identities == self.numbers.identities:
                return fewer
        return None

    def with_statistics(self, since: datetime | None = None) -> "SwmmSimulator":
        """The same simulator, with statistics of all nodes, links, outfalls and gauges.

        Its runs have the same keys, so they also serve the simulator without. But with `since`,
        neither its series nor its statistics hold what comes before, and its runs are its own.
        """
        twin = copy.copy(self)
        twin.has_statistics = True
        since = max(since or self.draft.report_start, self.start)
        if since != self.draft.report_start and since < self.end:
            twin.draft = self.draft.reporting_from(since)
            for name in ("_input", "_model_key", "fingerprint"):
                vars(twin).pop(name, None)
        return twin

    def for_prediction(
        self, since: datetime | None, overflows: Sequence[Overflow]
    ) -> "SwmmSimulator":
        """`with_statistics`, also of some overflows. Over a long period it reads no gauge."""
        twin = self.with_statistics(since)
        twin.overflows = tuple(overflows)
        if self.end - twin.draft.report_start > LONGEST_STORM:
            twin.places = {}
        return twin

    @property
    def has_series(self) -> bool:
        return bool(self.places)

    def __call__(self, values: Values) -> dict[str, pd.Series]:
        """The series by gauge, and "~rain" (the area's mean) and "~flooding" (the total)."""
        result = self.run(values)
        if result.rejection:
            raise RunError(result.rejection)
        traces = result.series | {"~rain": result.rain, "~flooding": result.flooding}
        series = {name: trace.to_pandas() for name, trace in traces.items() if trace}
        return {name: one.rename(name).rename_axis("time") for name, one in series.items()}

    def run(self, values: Values) -> Result:
        """Run once, and return all that is known, even if the run does not count."""
        return self.result(self.simulate(values), values)

    def rain(self, since: datetime | None = None, until: datetime | None = None) -> pd.Series:
        """The catchment's mean depth of rain in each of the gages' steps, between two times.

        It is in ``model.depth_unit``. By default it lasts as long as the report.
        """
        since = max(since or self.draft.report_start, self.start)
        return rain.mean_depths(self.model, since, until or self.end, self.start)

    @property
    def notices(self) -> list[Notice]:
        """What the user should know about how the model is read and run."""
        notices = self.model.notices + self.draft.notices
        for scale in self.scales:
            if switch := switched_off_by(self.model, scale):
                message = (
                    f"The parameter '{scale.name}' cannot act, since {self.model.name} says "
                    f"{switch} YES. Remove the parameter, or that option."
                )
                notices.append(Notice("model", message))
        return [*notices, *sign_notices(self.model, self.gauges)]

    @cached_property
    def numbers(self) -> Numbers:
        return numbers_of(self.model, self.scales, self.gauges)

    # Keys

    @cached_property
    def fingerprint(self) -> str:
        """A hash of what the engine is given, what is read and what is scaled, but of no name."""
        readings = sorted(map(self._gauge_identity, self.places))
        return fingerprint(self._model_key, readings, sorted(self.numbers.identities.values()))

    def _gauge_identity(self, gauge: str) -> str:
        """The same for gauges that read the same series in the same way."""
        is_reversed = any(one.reverse for one in self.gauges if one.name == gauge)
        label = self.places[gauge].label
        if height := self.places[gauge].sensor_height:
            label += f", above {height:.12g}"
        return f"{label}, reversed" if is_reversed else label

    def key(self, values: Values) -> str:
        """It depends only on what the engine computes from, and not even on the gauges."""
        own = _of_parameters(values)
        if self.numbers.problem(own):  # it fails, and must not be taken for its clipped twin
            return f"{self._model_key}/{fingerprint(dict(values))}"
        digest = self.numbers.digest(self.numbers.after(own))
        if values.get(STORM_SPREAD):
            digest = fingerprint(digest, values[STORM_SPREAD], values[STORM_SEED])
        return f"{self._model_key}/{digest}"

    # Running and reading

    def simulate(self, values: Values) -> Output:
        readout = Readout(self.draft, self.places.values(), self.has_statistics, self.overflows)
        reply = self._ask_engine(values, readout)
        facts = {
            "continuity": reply.answer["continuity"],
            "totals": reply.answer["totals"],
            "warnings": [self.model.shown(warning) for warning in reply.warnings],
        }
        return Output(readout.traces(reply), facts)

    def whole_network(self, values: Values) -> ReportedSeries:
        """A run for the series of the network as a whole, which no store keeps."""
        reply = self._ask_engine(values, Readout(self.draft, (), with_statistics=False))
        return ReportedSeries(reply.files.get("model.out", b""))

    def _ask_engine(self, values: Values, readout: Readout) -> Reply:
        after = self.numbers.after(_of_parameters(values))
        if problem := self.numbers.problem(_of_parameters(values)):
            raise RunError(problem)
        if toolkit_version() != self.toolkit_version:
            raise OSError(
                f"This machine has swmm-toolkit {toolkit_version()}, and the study has "
                f"{self.toolkit_version}. Install the same on every machine."
            )
        edits = self._input.edits.copy()
        factors = self._by_storm(self.numbers.factors(after), values)
        self.numbers.write(after, edits, (self.start, self.end), factors)
        files = self._input.files(edits, factors, readout.report_lines())
        question = readout.question() | {"nodes": self.node_settings}
        try:
            return run_engine(files, question, self.limits["timeout"])
        except RunError as error:
            raise type(error)(self._input.in_users_terms(str(error))) from None

    def _by_storm(
        self, factors: Mapping[RecordSource, float], values: Values
    ) -> Mapping[RecordSource, Factor]:
        """The factors on the records, with each storm's own if the values ask for that."""
        if not values.get(STORM_SPREAD):
            return factors
        begins = rain.storms(self.model, self.start, self.end, self.start)["begins"].to_numpy()
        spread, seed = values[STORM_SPREAD], int(values[STORM_SEED])
        sources = [gage_source(self.model, gage) for gage in rain.gages_in_use(self.model).values()]
        own = {
            source: rain.storm_factors(begins, spread, seed, factors.get(source, 1.0))
            for source in filter(None, sources)
        }
        return {**factors, **own}

    def is_served_by(self, run: Run) -> bool:
        traces, facts = run.output
        lacks_balance = PASSED_LIMIT in facts and "continuity" not in facts
        if run.reason and lacks_balance:  # a poor balance may be why it failed
            return run.limits == self.limits
        if run.reason:
            return run.limits["timeout"] == self.limits["timeout"]
        if lacks_balance and self.limits["continuity_limit"] < facts[PASSED_LIMIT]:
            return False
        needed = {place.label for place in self.places.values()}
        if self.has_statistics:
            needed |= statistics.labels(self.model, self.places.values())
            needed |= {overflow.label(self.model) for overflow in self.overflows}
        return needed <= traces.keys()

    def result(self, output: Output, values: Values) -> Result:
        traces, facts = output
        after = self.numbers.after(_of_parameters(values))
        datums = self.numbers.datums(after)
        gauges = self.gauges if self.has_series else ()
        series = {}
        for gauge in gauges:
            place = self.places[gauge.name]
            axis, readings = traces[place.label]
            if place.sensor_height:
                readings = np.maximum(readings - place.sensor_height, 0.0)
            if gauge.reverse:
                readings = 0.0 - readings  # a plain minus would make -0.0
            if gauge.name in datums:
                readings = readings.astype(float) + datums[gauge.name]
            series[gauge.name] = Trace(axis, readings)
        flooding = intensity = None
        not_finite = ""
        if self.has_series:
            flooding = traces[FLOODING]
            starts = self.start, self.draft.report_start
            intensity = rain.unscaled_intensity(self.model, flooding.axis, *starts)
            if factors := self.numbers.factors(after):
                intensity = rain.mean_intensity(self.model, flooding.axis, *starts, factors)
            not_finite = _not_finite(series | {FLOODING: flooding})
        continuity = facts.get("continuity", {})
        warnings = list(facts.get("warnings", ()))
        if not abs(error := continuity.get("quality", 0.0)) <= self.limits["continuity_limit"]:
            warnings.append(
                f"The pollutants' continuity error is {error:.1f}%. No flow or depth depends on it."
            )
        found = {}
        if self.has_statistics:
            found = statistics.from_traces(self.model, gauges, datums, traces)
            found |= spill_statistics(self.draft, self.overflows, traces)
        rejection = not_finite or self._out_of_balance(continuity)
        totals = facts.get("totals", {})
        return Result(series, intensity, flooding, continuity, totals, found, warnings, rejection)

    def __getstate__(self) -> dict[str, Any]:
        """Without what a worker can work out again from the model."""
        return {name: one for name, one in vars(self).items() if name not in ("_input", "numbers")}

    @cached_property
    def _input(self) -> EngineInput:
        return EngineInput(self.draft)

    @cached_property
    def _model_key(self) -> str:
        return f"swmm-{fingerprint(self.toolkit_version, self._input.digest, *self.node_settings)}"

    def _out_of_balance(self, continuity: dict[str, float]) -> str:
        limit = self.limits["continuity_limit"]
        for balance in ("runoff", "routing"):  # pollutants never act on the water
            error = continuity.get(balance, 0.0)
            if not abs(error) <= limit:
                return (
                    f"the {balance} continuity error is {error:.1f}%, beyond {limit:g}% (the "
                    "setting 'continuity_limit'); a shorter time step in the model often cures it"
                )
        return ""

    # Checks

    def _check_scales(self) -> None:
        if not self.draft.superseded:
            return
        for name, members in self.numbers.members.items():
            cells = [self.numbers.cells[index] for index in members]
            places = [cell.row.start if cell.row else cell.source for cell in cells]
            if self.draft.superseded.intersection(places):
                raise InputError(
                    f"Parameter '{name}' acts on numbers that must be rewritten for an event that "
                    f"starts at another time than {self.model.name}. Leave out start, and use "
                    "score_from."
                )

    def _check_arguments(self) -> None:
        model = self.model
        for kind, named in (("parameter", self.scales), ("gauge", self.gauges)):
            names = [item.name for item in named]
            if twice := [name for name in names if names.count(name) > 1]:
                raise InputError(f"Two {kind}s are named '{twice[0]}'. Rename one.")
        if self.hotstart not in ("use", "ignore"):
            hint = suggest(self.hotstart, ("use", "ignore"))
            raise InputError(f"hotstart cannot be '{self.hotstart}'. {hint}")
        if self.hotstart == "use" and model.missing_hotstart:
            raise InputError(
                f"{model.name} starts from the hot start file '{model.missing_hotstart}', which "
                'does not exist. Put it beside the model, or write hotstart = "ignore" in the '
                "study file to start cold, and leave a warm-up unscored with score_from."
            )
        if self.hotstart == "use" and model.uses("HOTSTART") and self.start != model.start:
            raise InputError(
                f"The hot start of {model.name} is the state at {model.start}, not at {self.start}."
                ' Start with the model, or write hotstart = "ignore" to start cold.'
            )
        if model.option("IGNORE_ROUTING") == "YES" or model.option("FLOW_ROUTING") == "NONE":
            raise InputError(
                f"{model.name} has flow routing switched off, so no gauge would see any water. "
                "Set IGNORE_ROUTING NO and a FLOW_ROUTING method in [OPTIONS]."
            )
        for moment in (self.start, self.end):
            if not isinstance(moment, datetime) or moment.tzinfo:
                raise InputError(
                    f"The time {moment} must be a date and time on the model's own clock, without "
                    "a time zone, such as 2007-10-13T06:00:00."
                )
        if self.end - self.start < 2 * model.report_step:
            raise InputError(
                f"From {self.start} to {self.end} there are fewer than two report steps of "
                f"{model.report_step}. {model.name} itself runs from {model.start} to {model.end}."
            )


def _of_parameters(values: Values) -> Values:
    return {name: values[name] for name in values if name not in (STORM_SPREAD, STORM_SEED)}


def _not_finite(series: Mapping[str, Trace]) -> str:
    for name, (axis, values) in series.items():
        finite = np.isfinite(values)
        if not finite.all():
            return f"'{name}' is not a finite number at {axis.times()[finite.argmin()]}"
    return ""
