"""What to ask the engine for in a run, and how its reply becomes the series that are stored."""

import errno
import struct
import tempfile
from collections.abc import Iterable, Sequence
from datetime import datetime, time, timedelta
from typing import Any

import numpy as np

from uqlib.errors import RunError
from uqlib.runs.results import Axis, Trace, means_between
from uqlib.swmm import engine, statistics
from uqlib.swmm.draft import Draft
from uqlib.swmm.gauges import Place
from uqlib.swmm.overflows import Overflow
from uqlib.swmm.text import EPOCH, upper
from uqlib.swmm.workers import Reply

FLOODING = "system flooding"  # its label in the store
_DAY = timedelta(days=1)
_MAGIC = 516114522
_COLUMNS = {("node", "depth"): 0, ("node", "flow"): 4, ("link", "flow"): 0, ("link", "depth"): 1}
_SYSTEM_COLUMNS = 15
_SYSTEM = {
    "runoff": 4,
    "dry_weather": 5,
    "groundwater": 6,
    "rdii": 7,
    "external": 8,
    "flooding": 10,
    "outflow": 11,
    "storage": 12,
}


class Readout:
    """Snapshots come from the engine's own report. Means need a place followed step by step.

    Statistics without any place leave no series, and take no more memory in a longer run.
    """

    def __init__(
        self,
        draft: Draft,
        places: Iterable[Place],
        with_statistics: bool,
        overflows: Sequence[Overflow] = (),
    ) -> None:
        self._draft = draft
        self._overflows = overflows
        self._with_statistics = with_statistics
        places = set(places)
        self._reports = bool(places) or not with_statistics
        self._reported = sorted(place for place in places if not place.mean_seconds)
        self._averaged = sorted(place for place in places if place.mean_seconds)
        self._summed_up = sorted(places) if with_statistics else []
        self._warm_up = (draft.report_start - draft.start).total_seconds()
        self._unlinked: list[Place] = []  # without any link the engine takes no nodes' peaks
        if with_statistics and not draft.model.objects("link"):
            nodes = draft.model.objects("node")
            self._unlinked = [Place("node", row.tokens[0], "flow") for row in nodes]

    def report_lines(self) -> list[str]:
        return [place.report_line for place in self._reported]

    def question(self) -> dict[str, Any]:
        model, start = self._draft.model, self._draft.start
        followed = [*self._averaged, *self._summed_up, *self._unlinked]
        return {
            "follow": [(place.kind, place.number(model), place.quantity) for place in followed],
            "statistics": statistics.question(model) if self._with_statistics else None,
            "overflows": [overflow.question(model) for overflow in self._overflows],
            "days": (self._draft.end - start) / _DAY,
            "warm_up": self._warm_up / 86400,
            "clock": (start - datetime.combine(start, time())) / _DAY,
            "reports": self._reports,
        }

    def traces(self, reply: Reply) -> dict[str, Trace]:
        """Everything by its label in the store."""
        series = self._series(reply) if self._reports else {}
        return series | self._statistics(reply) if self._with_statistics else series

    def _series(self, reply: Reply) -> dict[str, Trace]:
        reported = ReportedSeries(reply.files.get("model.out", b""))
        if len(reported.times) == 0:
            raise RunError("SWMM reported no step: check REPORT_START_DATE and REPORT_STEP")
        is_routed = np.ones(len(reported.times), bool)
        for stretch in self._draft.skipped:
            is_routed[slice(*reported.times.searchsorted(np.array(stretch, "M8[s]"), "right"))] = 0
        times = reported.times[is_routed]
        axis = Axis.of(times)
        traces = {one.label: Trace(axis, reported.at(one)[is_routed]) for one in self._reported}
        traces[FLOODING] = Trace(axis, reported.system("flooding")[is_routed])
        if self._averaged:
            seconds, followed = self._steps(reply)
            ends = (times - np.datetime64(self._draft.start)) / np.timedelta64(1, "s")
            for place, values in zip(self._averaged, followed, strict=False):
                means = means_between(seconds, values, ends - place.mean_seconds, ends)
                traces[place.label] = Trace(axis, means.astype(np.float32))
        return traces

    def _statistics(self, reply: Reply) -> dict[str, Trace]:
        traces = statistics.to_traces(reply.answer["statistics"] | self._missing_peaks(reply))
        seconds, followed = self._steps(reply)
        for place, values in zip(self._summed_up, followed[len(self._averaged) :], strict=False):
            trace = statistics.gauge_trace(seconds, values, self._warm_up)
            traces[statistics.gauge_label(place)] = trace
        for overflow, rows in zip(self._overflows, reply.answer["discharges"], strict=True):
            traces[overflow.label(self._draft.model)] = Trace.numbered(np.ravel(rows))
        return traces

    def _steps(self, reply: Reply) -> tuple[np.ndarray, np.ndarray]:
        """The seconds at which routing steps end, and the values there as (places, steps)."""
        columns = 1 + len(self._averaged) + len(self._summed_up) + len(self._unlinked)
        table = np.frombuffer(reply.files[engine.STEPS]).reshape(-1, columns).T
        return table[0] * 86400, table[1:]

    def _missing_peaks(self, reply: Reply) -> dict[str, list[float]]:
        if not self._unlinked:
            return {}
        seconds, followed = self._steps(reply)
        peaks = followed[-len(self._unlinked) :, seconds >= self._warm_up].max(axis=1)
        at_outfalls = peaks[statistics.outfall_numbers(self._draft.model)]
        return {"node peak_inflow": peaks.tolist(), "outfall peak_flow": at_outfalls.tolist()}


class ReportedSeries:
    """The content of an .out file.

    The engine does not notice failed writes, so one that is not whole raises `OSError`.
    """

    def __init__(self, content: bytes) -> None:
        if len(content) < 52:
            raise _incomplete()
        subcatchments, nodes, links, pollutants = struct.unpack_from("<4i", content, 12)
        names_at, _, records_at, periods, _, magic = struct.unpack("<6i", content[-24:])
        groups = [  # the kind, how many there are, and the columns of each
            ("subcatchment", subcatchments, 8 + pollutants),
            ("node", nodes, 6 + pollutants),
            ("link", links, 5 + pollutants),
        ]
        self._system_column = sum(count * columns for _, count, columns in groups)
        width = self._system_column + _SYSTEM_COLUMNS
        record = np.dtype([("day", "<f8"), ("values", "<f4", width)])
        if magic != _MAGIC or len(content) != records_at + periods * record.itemsize + 24:
            raise _incomplete()
        self._first_column = {}
        column = 0
        for kind, count, columns in groups:
            for _ in range(count):
                (length,) = struct.unpack_from("<i", content, names_at)
                names_at += 4 + length
                name = content[names_at - length : names_at].decode("latin-1")
                self._first_column[kind, upper(name)] = column
                column += columns
        records = np.frombuffer(content, record, periods, records_at)
        self._values = records["values"]
        seconds = np.rint(records["day"] * 86400)  # stored 1 ms late
        self.times = np.datetime64(EPOCH, "D") + seconds.astype("m8[s]")

    def at(self, place: Place) -> np.ndarray:
        column = self._first_column[place.kind, upper(place.token)]
        return self._values[:, column + _COLUMNS[place.kind, place.quantity]].copy()

    def system(self, name: str) -> np.ndarray:
        """One of the whole network's flows, or the volume of its "storage"."""
        return self._values[:, self._system_column + _SYSTEM[name]].copy()


def _incomplete() -> OSError:
    message = "SWMM's results are incomplete; is the disk for temporary files full?"
    return OSError(errno.EIO, message, tempfile.gettempdir())
