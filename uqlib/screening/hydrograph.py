"""What the screening looks at, and what it finds."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from uqlib.measurements import units
from uqlib.notices import Audience, Notice, Severity
from uqlib.screening.storms import LEAST_STORM, stretches


@dataclass(frozen=True)
class Hydrograph:
    """One gauge in one storm. The three series share their times."""

    storm: str
    gauge: str
    quantity: str
    unit: str
    measured: pd.Series  # NaN where there is no measurement
    modelled: pd.Series  # by the model as given
    rain: (
        pd.Series
    )  # on the area above the gauge, in mm in the step up to each time; NaN if unknown
    area: float = 0.0  # above the gauge, in m2; 0 if unknown

    @cached_property
    def seen(self) -> np.ndarray:
        return self.measured.notna().to_numpy()

    @property
    def varies(self) -> bool:
        return bool(self.measured.max() > self.measured.min())

    @property
    def is_wet(self) -> bool:
        return bool(self.rain.sum() >= LEAST_STORM)

    @property
    def step(self) -> pd.Timedelta | None:
        """Of its times, if they are dates."""
        times = self.measured.index
        is_dated = isinstance(times, pd.DatetimeIndex) and len(times) > 1
        return times[1] - times[0] if is_dated else None

    def base(self, values: pd.Series) -> float:
        """The level before the response: the median of the first measured steps, until it rains.

        If even the first is in the storm, it is the lowest level that lasts a few steps.
        """
        known = values.to_numpy()[self.seen]
        is_before_rain = ~(np.cumsum(self.rain.to_numpy())[self.seen] > 0.5)
        if not is_before_rain.any():
            lasting = pd.Series(known).rolling(3, center=True, min_periods=1).median()
            return float(min(known[0], lasting.min()))
        return float(np.median(known[: max(1, min(is_before_rain.sum(), len(known) // 4))]))

    def excess(self, values: pd.Series) -> float:
        """The mean height above that level."""
        return float(np.maximum(values.to_numpy()[self.seen] - self.base(values), 0).mean())

    @cached_property
    def _response(self) -> np.ndarray:
        """The measurements above that level, with straight lines across gaps."""
        filled = self.measured.interpolate(limit_area="inside").to_numpy()
        return np.fmax(filled - self.base(self.measured), 0)

    @property
    def runoff_coefficient(self) -> float:
        """The measured volume above the base flow, as a share of the rain on the area."""
        is_flow = units.dimension(self.unit) == "flow"
        if not (is_flow and self.area and self.step and self.is_wet and self.seen.any()):
            return np.nan
        volume = units.convert(self._response.sum(), self.unit, "m3/s") * self.step.total_seconds()
        return float(volume / (self.area * self.rain.sum() / 1000))

    @property
    def lag(self) -> float:
        """Minutes from the rain's centre of mass to that of the measured response."""
        if not (self.step and self.is_wet and self.varies and self.excess(self.measured) > 0):
            return np.nan
        minutes = np.arange(len(self.rain)) * self.step.total_seconds() / 60
        of_rain = np.average(minutes, weights=self.rain) - minutes[1] / 2
        return float(np.average(minutes, weights=self._response) - of_rain)

    @property
    def peak_minutes(self) -> float:
        """For how long the measured response is above half of its height."""
        return self._minutes(np.sum(self._response > self._response.max() / 2))

    @property
    def even_rain_minutes(self) -> float:
        """For how long the heaviest rain falls unchanged, which is at least its gage's step."""
        heaviest = stretches(self.rain.to_numpy() >= 0.999 * self.rain.max())
        return self._minutes(max(stop - first for first, stop in heaviest))

    def _minutes(self, steps: float) -> float:
        return steps * self.step.total_seconds() / 60 if self.step else np.nan

    @property
    def most_runoff(self) -> float:
        """The flow if the heaviest rain all ran off at once; infinite if that is unknown."""
        if not (units.dimension(self.unit) == "flow" and self.area and self.step and self.is_wet):
            return np.inf
        flow = self.area * self.rain.max() / 1000 / self.step.total_seconds()
        return float(units.convert(flow, "m3/s", self.unit))

    @property
    def gaps(self) -> float:
        """The share of the steps that lie in a gap. A logger coarser than the model leaves none."""
        known = np.flatnonzero(self.seen)
        if len(known) < 2:
            return 1.0 - len(known) / len(self.seen)
        spacing = np.median(np.diff(known))
        distances = np.diff(np.r_[-1, known, len(self.seen)])
        return float((distances - spacing)[distances > 1.75 * spacing].sum() / len(self.seen))


class Finding(NamedTuple):
    """A notice, and the gauge that it is about, or "" for all."""

    gauge: str
    notice: Notice


def in_storms(
    code: str,
    gauge: str,
    problem: str,
    details: Mapping[str, str],
    advice: str,
    severity: Severity = "warning",
    audience: Audience = "modeller",
) -> Iterator[Finding]:
    """One finding for all the storms that `details` describes, or none if there are none."""
    if not details:
        return
    problem = f"At {gauge}, {problem}" if gauge else problem[0].upper() + problem[1:]
    told = [f"{storm} ({detail})" if detail else storm for storm, detail in details.items()]
    message = f"{problem}. Seen in: {'; '.join(told)}. {advice}"
    gist = f"{problem}. {advice}"
    yield Finding(gauge, Notice(code, message, severity, audience, list(details), gist))
