"""What a study consists of."""

from collections.abc import Callable, Iterable
from dataclasses import asdict, dataclass, field, replace
from datetime import datetime, timedelta
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from uqlib.files import decode_text
from uqlib.measurements.alignment import align
from uqlib.measurements.stamps import as_duration, as_number
from uqlib.screening.faults import Span, without
from uqlib.swmm.options import Criterion, Option
from uqlib.swmm.overflows import Overflow
from uqlib.swmm.rain import FACTOR_RANGE, STORM_SEED, STORM_SPREAD, storms
from uqlib.swmm.repairs import Repairs
from uqlib.swmm.simulator import SwmmSimulator
from uqlib.words import amount, span

# A score passes at or above its limit. An error passes within its limit in either direction, or
# between the two ends of a pair.
Limit = float | tuple[float, float]
# CIWEM's for storms, but for the KGE and the coverage. docs/results.md names the source.
LIMITS: dict[str, Limit] = {
    "nse": 0.5,
    "kge": 0.5,
    "peak_error": (-0.15, 0.25),
    "volume_error": (-0.1, 0.2),
    "peak_time_error": 30,
    "coverage_90": 0.8,
}
DEPTH_LIMITS = {"m": 0.1, "ft": 0.33}  # of a depth's peak, by its unit
ONE_STORM = timedelta(days=4)  # rain that lasts longer is a record of several storms
RENAMED = " (input)"  # after a simulator's parameter whose name the calibration uses, such as tau


def copy_name(name: str, event: str) -> str:
    """The name of one event's copy of a parameter."""
    return f"{name}[{event}]".replace("/", "-")


@dataclass(frozen=True)
class Parameter:
    """An uncertain input."""

    name: str
    low: float
    high: float
    prior: Any  # a frozen distribution inside the range
    given: float = 1.0  # its value in the model as given
    description: str = ""
    event: str | None = None  # the only event that it belongs to
    argument: str = ""  # the simulator's name for it, where each event has its own copy
    logarithmic: bool = False  # whether the design is uniform in its logarithm
    mode: str = ""  # what it does to a SWMM model's numbers: "multiply", "set" or "add"
    unit: str = ""  # of those numbers
    own_values: tuple[float, ...] = ()  # the least, the median and the greatest of them, as given
    is_optional: bool = False  # whether it adds a process that the model lacks

    @property
    def keeps_model(self) -> bool:
        """Whether `given` leaves the model as it is. No one value can replace unequal numbers."""
        return self.mode != "set" or len(set(self.own_values)) <= 1

    @cached_property
    def design(self) -> Any:
        """The distribution that the design fills, and that the Sobol' indices are for."""
        if self.logarithmic:
            return stats.loguniform(self.low, self.high)
        return stats.uniform(self.low, self.high - self.low)

    def in_words(self) -> dict[str, str]:
        acts = {"multiply": "multiplies", "set": "replaces", "add": "is added"}
        words = {
            "meaning": self.description,
            "acts": acts.get(self.mode, ""),
            "range": span(self.low, self.high),
            "scale": "log" if self.logarithmic else "linear",
        }
        if self.own_values and self.unit not in ("", "as recorded"):
            unit = "" if self.unit == "-" else self.unit
            median = self.own_values[1]
            factor = median if self.mode == "multiply" else 1.0
            high = min(factor * self.high, 100 if unit == "%" else np.inf)
            words["median as given"] = amount(median, unit)
            words["which comes to"] = f"{span(factor * self.low, high)} {unit}".rstrip()
        return words


@dataclass(frozen=True)
class StudyGauge:
    """What a study says of a gauge, whatever its simulator."""

    name: str
    unit: str = ""
    quantity: str = ""
    errors: dict[str, Any] = field(default_factory=dict)  # the user's sigma, tau, bias, offset
    limits: dict[str, Limit] = field(default_factory=dict)  # where they are not the study's


@dataclass(frozen=True)
class Means:
    """That a logger stores means, and how. The fields are arguments of `align`."""

    stamp: str = "end"
    interval: Any = None  # None for the file's usual step


@dataclass(frozen=True)
class Measured:
    """One gauge's measurements in one event. They are read only when they are needed."""

    source: str
    fingerprint: str
    read: Callable[[], pd.Series]  # in the gauge's unit
    clock_offset: Any = None
    exclude: tuple[tuple[Any, Any], ...] = ()
    unit: str = ""  # of the file, if the study names it
    means: Means | None = None  # None for snapshots
    of_gauge: bool = False  # whether it serves every event, and so may miss some
    trusted: bool = False  # whether the screening must take it as it is

    @cached_property
    def readings(self) -> pd.Series:
        """On the model's clock, without those that are missing or excluded."""
        return without(self.on_models_clock(), self.exclude).dropna()

    def on(self, time: pd.Index, dead: Iterable[Span] = ()) -> np.ndarray:
        """The measurements at some times, NaN where there is none or the reading is dead."""
        how = {"readings": "means", **asdict(self.means)} if self.means else {}
        return align(without(self.on_models_clock(), dead), time, exclude=self.exclude, **how)

    def on_models_clock(self) -> pd.Series:
        values = self.read()
        if not self.clock_offset:
            return values
        as_offset = as_duration if isinstance(values.index, pd.DatetimeIndex) else as_number
        return values.set_axis(values.index + as_offset(self.clock_offset, "clock_offset"))


@dataclass(frozen=True)
class LeftOut:
    """Data that play no part in the study, and why."""

    what: str
    why: str
    event: str = ""
    gauge: str = ""


@dataclass(frozen=True)
class RunTable:
    """Runs that were made elsewhere: the inputs by run, and each series by run and time."""

    files: tuple[Path, ...]
    read: Callable[[], tuple[pd.DataFrame, dict[str, pd.DataFrame]]]
    rain: pd.DataFrame | None = None  # (1, times), in mm/h


@dataclass(frozen=True, eq=False)
class Period:
    """What is simulated, in one run for each point. Several events may be scored from it."""

    simulator: Any = None
    table: RunTable | None = None  # in place of a simulator
    name: str = ""  # of the study file's event that lists its storms
    model: Any = None  # the user's SWMM model, if this is a part of its own run
    is_apart: bool = False  # whether that model cannot repeat it, for a cold start or other rain


@dataclass(frozen=True)
class Window:
    """What is scored of a period, and to what use. None stands for an end of the period."""

    use: str = "calibration"
    first: Any = None
    last: Any = None
    is_storm: bool = True  # or else the weather between two storms


@dataclass(frozen=True)
class Event:
    """A window of a period, with the measurements that it is scored against."""

    name: str
    period: Period
    window: Window = Window()
    measured: dict[str, Measured] = field(default_factory=dict)
    storm_effects: bool = True  # whether a prediction draws a factor on its rain, as storms differ
    overflows: tuple[Overflow, ...] = ()  # a prediction's, with its options'; else the watched ones
    baseline: str = ""  # the prediction that it is like, but for a factor on the rain
    slowest: dict[str, float] | None = None  # the values that drain last, if its end waits for that
    ignores: tuple[str, ...] = ()  # parameters that do not act in it

    @property
    def use(self) -> str:
        return self.window.use

    @property
    def simulator(self) -> Any:
        return self.period.simulator

    @property
    def table(self) -> RunTable | None:
        return self.period.table

    def to_run(self) -> Any:
        """Its simulator. A prediction keeps SWMM's statistics, in which no warm-up counts."""
        if self.use != "prediction" or not hasattr(self.simulator, "with_statistics"):
            return self.simulator
        since = self.window.first if isinstance(self.window.first, datetime) else None
        model = self.simulator.model
        return self.simulator.for_prediction(since, [o for o in self.overflows if o.lies_in(model)])

    @property
    def scored(self) -> tuple[datetime, datetime]:
        """The ends of its window in a SWMM model."""
        simulator = self.simulator
        first = max(self.window.first or simulator.draft.report_start, simulator.start)
        return first, self.window.last or simulator.end

    def storms(self) -> pd.DataFrame:
        """Those within its window, as `uqlib.swmm.rain.storms` lists them."""
        return storms(self.simulator.model, *self.scored, self.simulator.start)

    @property
    def has_factor_by_storm(self) -> bool:
        """Whether it predicts a record of several storms, each with effects of its own."""
        if (
            self.use != "prediction"
            or not self.storm_effects
            or not hasattr(self.simulator, "model")
        ):
            return False
        begins = self.storms()["begins"]
        return bool(begins.max() - begins.min() > ONE_STORM.total_seconds())


@dataclass(frozen=True)
class Study:
    """Everything that a study file says."""

    name: str
    parameters: dict[str, Parameter]
    gauges: dict[str, StudyGauge]  # empty for all that the simulator returns
    events: dict[str, Event]
    settings: dict[str, Any] = field(default_factory=dict)
    limits: dict[str, Limit] = field(default_factory=lambda: dict(LIMITS))
    files: tuple[Path, ...] = ()
    time_unit: str = ""  # of a numeric time axis; dates count in minutes
    synthetic: bool = False  # whether the measurements are made up
    description: str = ""
    cover: dict[str, str] = field(default_factory=dict)  # the report's title, client and revision
    defaults: dict[str, Any] = field(default_factory=dict)  # settings that the profiles override
    truth: dict[str, float] = field(default_factory=dict)
    published: dict[str, pd.DataFrame] = field(default_factory=dict)
    factors: dict[str, str] = field(default_factory=dict)  # by event, the input on its rain
    factor_argument: str = ""  # the simulators' name for that input, unless it is the user's own
    left_out: tuple[LeftOut, ...] = ()
    options: dict[str, Option] = field(default_factory=dict)
    criteria: tuple[Criterion, ...] = ()
    unemulated: tuple[str, ...] = ()  # the lesser storms of a long record
    repairs: Repairs = field(default_factory=Repairs)  # which its models already have
    flooding_seen: bool = False  # whether the real network is known to lose water

    @property
    def text(self) -> str:
        """Its study file as written, if it has one."""
        has_file = self.files and self.files[0].suffix == ".toml"
        return decode_text(self.files[0].read_bytes()) if has_file else ""

    @property
    def has_measurements(self) -> bool:
        """Whether there is anything to calibrate to."""
        return any(event.measured for event in self.events.values() if event.use == "calibration")

    @property
    def designed(self) -> list[str]:
        """The events that are run over a design: storms for calibration that bring no table."""
        fitted = [e for e in self.events.values() if e.use == "calibration" and e.window.is_storm]
        return [e.name for e in fitted if not e.table and e.name not in self.unemulated]

    @property
    def periods(self) -> dict[Period, list[Event]]:
        """Each period, with the events that are scored from its runs."""
        periods: dict[Period, list[Event]] = {}
        for event in self.events.values():
            periods.setdefault(event.period, []).append(event)
        return periods

    @cached_property
    def fitted(self) -> "Study":
        """The study as the calibration sees it: without SWMM's gauges that have nothing to fit.

        So adding one repeats no calibration. They stay if one of them bounds a parameter's zone.
        """
        events = {name: one for name, one in self.events.items() if one.use == "calibration"}
        measured = {gauge for event in events.values() for gauge in event.measured}
        if not measured or measured >= set(self.gauges):
            return self
        periods = {}
        for period in {event.period for event in events.values()}:
            is_swmm = isinstance(period.simulator, SwmmSimulator)
            if not (simulator := is_swmm and period.simulator.reading_only(measured)):
                return self
            periods[period] = replace(period, simulator=simulator)
        events = {name: replace(one, period=periods[one.period]) for name, one in events.items()}
        gauges = {name: one for name, one in self.gauges.items() if name in measured}
        return replace(self, events=self.events | events, gauges=gauges)

    def reads(self, gauge: str) -> bool:
        return gauge in self.gauges or not self.gauges

    def limits_at(self, name: str) -> dict[str, Limit]:
        """What the scores at one gauge must meet.

        A depth has no volume, and a limit on its peak as a length replaces the study's fraction.
        """
        gauge = self.gauges.get(name, StudyGauge(name))
        limits = dict(self.limits)
        if gauge.quantity != "depth":
            limits.pop("peak_depth_error", None)
            return limits | gauge.limits
        del limits["volume_error"]
        model = getattr(next(iter(self.events.values())).simulator, "model", None)
        unit = model.length_unit if model else gauge.unit
        if limits["peak_error"] == LIMITS["peak_error"] and unit in DEPTH_LIMITS:
            limits.setdefault("peak_depth_error", DEPTH_LIMITS[unit])
        if "peak_error" in gauge.limits:
            limits.pop("peak_depth_error", None)
        elif "peak_depth_error" in limits | gauge.limits:
            del limits["peak_error"]
        return limits | gauge.limits

    def inputs(self, event: str) -> dict[str, Any]:
        """The inputs of an event's emulators, each with the distribution of its design."""
        inputs = {p.name: p.design for p in self.parameters.values() if p.event in (None, event)}
        if self.factor_argument and event in self.factors:
            inputs[self.factors[event]] = stats.loguniform(*FACTOR_RANGE)
        return inputs

    def parameter_names(self, event: str) -> dict[str, str]:
        """The name of each of an event's parameters, by the simulator's name for it."""
        own = [p for p in self.parameters.values() if p.event in (None, event)]
        return {(p.argument or p.name).removesuffix(RENAMED): p.name for p in own}

    def arguments(self, event: str, points: pd.DataFrame) -> pd.DataFrame:
        """The columns of `points` that an event's simulator takes, under its names for them.

        In an event that is not fitted, a parameter that each event has a copy of keeps its given
        value, unless there is a column ``name[event]``.
        """
        copied = [p for p in self.parameters.values() if p.argument]
        names = {name: argument for argument, name in self.parameter_names(event).items()}
        names |= {copy_name(p.argument, event): p.argument.removesuffix(RENAMED) for p in copied}
        if self.factor_argument and event in self.factors:
            names[self.factors[event]] = self.factor_argument
        if event in self.factors and self.events[event].has_factor_by_storm:
            names |= {STORM_SPREAD: STORM_SPREAD, STORM_SEED: STORM_SEED}
        table = points[[name for name in points if name in names]].rename(columns=names)
        for p in copied:
            if p.argument.removesuffix(RENAMED) not in table:
                table[p.argument.removesuffix(RENAMED)] = p.given
        if event in self.events:
            table = table.drop(columns=list(self.events[event].ignores), errors="ignore")
        return table

    def parameter_table(self) -> pd.DataFrame:
        """Each parameter's meaning and range, and what that range comes to in the model's units."""
        rows = {name: p.in_words() for name, p in self.parameters.items()}
        table = pd.DataFrame.from_dict(rows, orient="index").fillna("")
        return table.loc[:, (table != "").any()]

    def beside_paper(self, name: str, table: pd.DataFrame) -> pd.DataFrame:
        """`table` with the paper's figures beside it, for a study of the paper's catchment."""
        return table.join(self.published[name]) if name in self.published else table
