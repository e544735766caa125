"""The study's events: each model's record with its storms, or else the model's period."""

from collections import Counter
from dataclasses import replace
from datetime import datetime, timedelta

import pandas as pd

from uqlib.commands.init.plan import Plan, PlannedEvent, PlannedGauge
from uqlib.screening.faults import STUCK, Span, stuck_in_rain
from uqlib.screening.model import at_loggers_step, mean_rain, reporting_throughout, survey_period
from uqlib.screening.rain import NO_RAIN, under_gaps
from uqlib.screening.storms import Storm, find_storms, on_grid
from uqlib.swmm import state
from uqlib.swmm.model import Model
from uqlib.swmm.rain import rain_period

_ONE_STORM = timedelta(days=2)  # a survey no longer than this is one event
_NOT_WORTH_CUTTING = timedelta(hours=6)
_LONG = timedelta(days=31)  # a longer period is hardly one event
_FILLING = timedelta(hours=1)
_FLAT = "The reading never changes."
_SLIGHT = "Little rain, and little or no response."


def plan_events(plan: Plan, warm_up: timedelta | None) -> None:
    """One event for each model, or for each campaign. A `warm_up` overrules the usual one."""
    records = [record.values.dropna() for gauge in plan.gauges for record in gauge.records]
    plan.models = [at_loggers_step(model, records, timedelta(0)) for model in plan.models]
    for model in plan.models:
        survey = _Survey(plan, model)
        storms = survey.usable_storms() if survey.is_measured else []
        if not storms:
            storms = [Storm(pd.Timestamp(model.start), pd.Timestamp(model.end))]
            _explain_whole_period(plan, model, survey.is_measured)
        for storm in list(storms):
            if any(storm.start < one.end and one.score_from < storm.end for one in plan.events):
                why = "An earlier model has an event at the same time."
                plan.left_out[f"{_describe(storm)}, of {model.name}"] = why
                storms.remove(storm)
        if storms:
            plan.events += survey.campaigns(survey.event(storms, warm_up))
    plan.events.sort(key=lambda event: event.score_from)
    _name(plan.events)
    _drop_unused_gauges(plan)
    _choose_start_state(plan)


class _Survey:
    """One model's rain beside the measurements, on one grid."""

    def __init__(self, plan: Plan, model: Model) -> None:
        self._plan = plan
        self._model = model
        first, last = survey_period(model) if len(plan.models) == 1 else (model.start, model.end)
        self._gauges = [gauge for gauge in plan.gauges if gauge.records]
        times = [r.values[first:last].dropna().index for g in self._gauges for r in g.records]
        times = [index for index in times if len(index) > 1]
        self.is_measured = bool(times)
        self._rain = pd.Series(index=pd.DatetimeIndex([]), dtype=float)
        self._storms: list[Storm] = []
        self._slight: list[Storm] = []
        self._dead: list[Storm] = []  # which no gauge saw
        if not times:
            return
        self._times = times
        self._begin = min(index[0] for index in times)
        self._finish = max(index[-1] for index in times)
        self._rain = mean_rain(model, first, self._finish)
        if len(self._rain) < 3:
            return
        grid = pd.DatetimeIndex(self._rain.index)
        for gauge in self._gauges:
            self._exclude_stuck(gauge)
        self._measured = pd.DataFrame(
            {g.name: on_grid(pd.concat([r.values for r in g.records]), grid) for g in self._gauges}
        )
        found = find_storms(self._rain, self._measured)
        self._storms = [storm for storm in found if storm.end > self._begin]

    def usable_storms(self) -> list[Storm]:
        """The slight ones count as weather between storms. The others are listed in the plan."""
        if self._finish - self._begin <= _ONE_STORM:
            return self._as_one_storm()
        usable = []
        for storm in self._storms:
            unfit = self._unfit_gauges(storm)
            is_seen = any(self._varies(storm, g.name) for g in self._gauges if g.name not in unfit)
            has_gaps = set(unfit.values()) - {_FLAT} and not is_seen
            if not storm.is_telling and not has_gaps:
                self._slight.append(storm)
            elif self._lacks_rain(storm):
                self._plan.left_out[_describe(storm)] = NO_RAIN
            elif not is_seen:
                self._dead.append(storm)
                self._plan.left_out[_describe(storm)] = (
                    " ".join(dict.fromkeys(unfit.values())) or _FLAT
                )
            else:
                usable.append(storm)
        return usable

    def event(self, storms: list[Storm], warm_up: timedelta | None) -> PlannedEvent:
        model = self._model
        first, last = storms[0].start.to_pydatetime(), storms[-1].end.to_pydatetime()
        event = PlannedEvent(model, state.continuous_start(model, first), first, last)
        if not storms[0].depth:  # the model's whole period
            return event
        unfit = [self._unfit_gauges(storm) for storm in storms]
        event.leave_out = {
            name: " ".join(dict.fromkeys(of_storm[name] for of_storm in unfit))
            for name in unfit[0]
            if all(name in of_storm for of_storm in unfit)
        }
        if len(event.leave_out) == len(self._gauges):  # the model's only storm: `check` says more
            event.leave_out = {}
        if self._finish - self._begin > _ONE_STORM:
            event.model = reporting_throughout(model)
            event.storms = {f"{storm.start:%Y-%m-%d %Hh%M}": storm for storm in storms}
            self._exclude_flat(event)
        hotstart = "ignore" if model.missing_hotstart else "use"
        event.warm_up = warm_up or state.usual_warm_up(
            model, (event.start, last), event.windows.values(), hotstart
        )
        if event.storms and not event.warm_up and len(self._plan.models) == 1:
            self._take_whole_record(event)
        for storm in self._slight:
            if event.warm_up or not event.score_from <= storm.start < event.end:
                self._plan.left_out[_describe(storm)] = _SLIGHT
        return event

    def campaigns(self, event: PlannedEvent) -> list[PlannedEvent]:
        """The event, cut wherever nothing is on record for so long that its land would dry."""
        if not event.storms:
            return [event]
        model = event.model
        parts = []
        for first, last in state.campaigns(model, self._times, bool(self._plan.rain)):
            storms = {k: s for k, s in event.storms.items() if s.start <= last and first <= s.end}
            if not storms:
                continue
            edges = [edge.to_pydatetime() for s in storms.values() for edge in (s.start, s.end)]
            start = state.campaign_start(model, event.start, first)
            edges += [] if event.warm_up else [first, last]
            since, end = max(min(edges), event.score_from, start), min(max(edges), event.end)
            parts.append(
                replace(event, start=start, score_from=since, end=end, storms=storms, is_cold=True)
            )
        return parts or [event]

    def _take_whole_record(self, event: PlannedEvent) -> None:
        """But beyond a dry spell from any rain, the rain may just not be on record."""
        wet = self._rain.index[self._rain > 0]
        first = min(max(self._begin, wet[0] - state.DRY_SPELL), event.score_from)
        last = max(min(self._finish, wet[-1] + state.DRY_SPELL), event.end)
        event.score_from, event.end = (pd.Timestamp(one).to_pydatetime() for one in (first, last))
        event.start = state.continuous_start(event.model, event.score_from)

    def _exclude_flat(self, event: PlannedEvent) -> None:
        """A gauge that stands still in a storm, though not in all."""
        for storm in [*event.storms.values(), *self._dead]:
            unfit = self._unfit_gauges(storm)
            for gauge in self._gauges:
                if unfit.get(gauge.name) == _FLAT and gauge.name not in event.leave_out:
                    span = Span(storm.start.to_pydatetime(), storm.end.to_pydatetime())
                    gauge.record_for(*span).exclude(span)
                    self._plan.left_out[f"{gauge.name} {span}"] = _FLAT

    def _as_one_storm(self) -> list[Storm]:
        storms = [storm for storm in self._storms if storm.is_telling] or self._storms
        if not storms or not any(self._varies(s, g.name) for s in storms for g in self._gauges):
            return []
        depth = sum(storm.depth for storm in storms)
        whole = Storm(storms[0].start, storms[-1].end, depth, max(storm.rise for storm in storms))
        model = self._model
        is_inside = model.start <= whole.start and whole.end <= model.end
        if is_inside and model.end - model.start <= _NOT_WORTH_CUTTING:
            return [replace(whole, start=pd.Timestamp(model.start), end=pd.Timestamp(model.end))]
        self._slight = [one for one in self._storms if not whole.start <= one.start < whole.end]
        return [whole]

    def _lacks_rain(self, storm: Storm) -> bool:
        spans = under_gaps(self._model, storm.start, storm.end)
        lost = sum((last - first for first, last in spans), timedelta(0))
        return lost > (storm.end - storm.start) / 2

    def _varies(self, storm: Storm, gauge: str) -> bool:
        return self._measured.loc[storm.start : storm.end, gauge].nunique() > 1

    def _unfit_gauges(self, storm: Storm) -> dict[str, str]:
        """By gauge, why it is of no use in a storm. An overflow may rightly stay at 0."""
        smaller = [other for other in self._storms if other.depth <= storm.depth]
        unfit = {}
        for gauge in self._gauges:
            values = self._measured.loc[max(storm.start, self._begin) : storm.end, gauge.name]
            if values.count() == 0:
                unfit[gauge.name] = "There are no measurements."
            elif values.count() < len(values) / 2:
                unfit[gauge.name] = "Over half of the measurements are missing."
            elif values.nunique() == 1:
                runs_in_less_rain = any(self._varies(other, gauge.name) for other in smaller)
                ever_runs = self._measured[gauge.name].nunique() > 1
                if values.max() != 0 or runs_in_less_rain or not ever_runs:
                    unfit[gauge.name] = _FLAT
        return unfit

    def _exclude_stuck(self, gauge: PlannedGauge) -> None:
        for record in gauge.records:
            if record.values.nunique() < 2:
                continue
            for span in stuck_in_rain(record.values, self._rain):
                record.exclude(span)
                self._plan.left_out[f"{gauge.name} {span}"] = STUCK


def _describe(storm: Storm) -> str:
    return f"{storm.start:%Y-%m-%d %H:%M} to {storm.end:%Y-%m-%d %H:%M}, {storm.depth:.1f} mm"


def _explain_whole_period(plan: Plan, model: Model, is_measured: bool) -> None:
    for record in [record for gauge in plan.gauges for record in gauge.records]:
        times = record.values.index
        if not is_measured:
            remedy = "correct the times, or give the rain of that time with --rain"
            if plan.rain and survey_period(model) == (model.start, model.end):
                remedy = "give the model, and any inflow, tide or climate series, those dates"
            plan.notes.append(
                f"{record.label} goes from {times.min()} to {times.max()}, and {model.name} from"
                f" {model.start} to {model.end}. The study cannot run until you {remedy}."
            )
        elif record.values[model.start : model.end].nunique() == 1:
            plan.notes.append(
                f"{record.label} never changes in the model's period. Is it the right column?"
            )
    if is_measured:
        period = rain_period(model)
        rain = f"Its rain is on record {Span(*period)}" if period else "It has no rain"
        plan.notes.append(
            f"No usable storm was found in {model.name}, so its whole period is used. {rain}. If"
            " the measurements show storms, give their rain with --rain."
        )
    if (length := model.end - model.start) > _LONG:
        plan.notes.append(
            f"The event is the model's whole period, {length.days} days. Set start, score_from and"
            " end to a storm and its warm-up, or give measurements that cover some storms."
        )


def _name(events: list[PlannedEvent]) -> None:
    """Storms by the day of their rain. A lone event is the "record", or the "event"."""
    days = Counter(first.date() for event in events for first, _ in event.windows.values())

    def dated(moment: datetime) -> str:
        return f"{moment:%Y-%m-%d %Hh%M}" if days[moment.date()] > 1 else f"{moment:%Y-%m-%d}"

    for event in events:
        windows = event.windows
        event.storms = {dated(windows[name][0]): storm for name, storm in event.storms.items()}
        if event.storms:
            event.name = "record" if len(events) == 1 else f"from {dated(event.score_from)}"
        elif len(events) > 1:
            event.name = dated(event.score_from)


def _drop_unused_gauges(plan: Plan) -> None:
    for gauge in list(plan.gauges):
        if all(gauge.name in event.leave_out for event in plan.events):
            reasons = dict.fromkeys(event.leave_out.pop(gauge.name) for event in plan.events)
            plan.gauges.remove(gauge)
            what = f"The gauge {gauge.name} ({gauge.records[0].label})"
            plan.left_out[what] = f"It is of no use in any storm. {' '.join(reasons)}"
            plan.notes.append(f"{what} is left out. {plan.left_out[what]}")


def _choose_start_state(plan: Plan) -> None:
    """A hot start serves a run that starts when its model does. Else the pipes begin empty."""
    missing = [model.missing_hotstart for model in plan.models if model.missing_hotstart]
    if missing:
        plan.why_cold = "the hot start file is missing"
        plan.notes.append(
            f"The model's hot start file '{missing[0]}' is missing. The study says"
            ' hotstart = "ignore", so runs start cold; score_from leaves a warm-up unscored.'
        )
    elif any(one.model.uses("HOTSTART") and one.start != one.model.start for one in plan.events):
        plan.why_cold = "the hot start is for the model's own start, and the record has another"
    for event in plan.events:
        starts_hot = event.model.uses("HOTSTART") and not plan.why_cold
        if plan.why_cold or (state.has_own_flow(event.model) and not starts_hot):
            _, first_end = next(iter(event.windows.values()))
            filled = event.start + min(_FILLING, (first_end - event.start) / 5)
            event.score_from = max(event.score_from, filled)
