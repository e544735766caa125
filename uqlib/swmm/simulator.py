"""A SWMM model as a function from multipliers to series."""

import errno
import re
import shutil
import sys
import time
from collections.abc import Mapping, Sequence
from dataclasses import astuple, dataclass
from datetime import datetime
from pathlib import Path

import numpy as np
import pandas as pd
import swmm.toolkit
from swmm.toolkit import solver

from uqlib.errors import InputError, RunError, suggest
from uqlib.files import fingerprint, scratch_folder
from uqlib.process import run_guarded
from uqlib.swmm import engine
from uqlib.swmm.editing import Draft, Numbers, Template, unusable
from uqlib.swmm.model import Model
from uqlib.swmm.output import messages, read_output
from uqlib.swmm.scales import Scale

# Out of memory, or a file in the run's folder that cannot be opened or written.
_MACHINE_ERRORS = re.compile(r"ERROR (101|30[3579]|31[137]|33[17]|34[13]|351|361)\b")
_SPARE_BYTES = 32 * 2**20


@dataclass(frozen=True)
class Gauge:
    """A place where "flow" or "depth" is read. A node's flow is its total inflow."""

    name: str
    link: str | None = None
    node: str | None = None
    quantity: str = "flow"

    def __post_init__(self) -> None:
        if (self.link is None) == (self.node is None):
            raise InputError(f"Gauge '{self.name}' needs either a link or a node, not both.")
        if self.quantity not in ("flow", "depth"):
            hint = suggest(self.quantity, ("flow", "depth"))
            raise InputError(f"Gauge '{self.name}' cannot measure '{self.quantity}'. {hint}")
        if not self.name or self.name.startswith("~"):
            raise InputError(f"Gauge '{self.name}' needs a name that does not start with '~'.")


@dataclass(frozen=True)
class Diagnosis:
    """One run: its series, continuity errors in percent, warnings and wall-clock seconds."""

    series: dict[str, pd.Series]
    continuity: dict[str, float]
    warnings: list[str]
    seconds: float


class SwmmSimulator:
    """Call it with multipliers by name (1 where missing) to get the series at each gauge.

    Every call runs the engine in a process and a temporary folder of its own. A run that fails
    raises `RunError`; trouble with the machine, such as a full disk, raises `OSError`.

    Parameters
    ----------
    model : Model
    scales : sequence of Scale
    gauges : sequence of Gauge
    start, end : datetime, optional
        The period to simulate, by default the model's. The start itself is never reported.
    hotstart : {"use", "ignore"}
    timeout : float
        Seconds that one run may take.
    continuity_limit : float
        The largest error of the water balance, in percent, of a run that counts.

    Attributes
    ----------
    units : dict
        The unit of each series, "~rain" (the area's mean) and "~flooding" (the total) included.
    notes : list of str
        What the user should know about how the model is read.
    """

    def __init__(
        self,
        model: Model,
        scales: Sequence[Scale],
        gauges: Sequence[Gauge],
        *,
        start: datetime | None = None,
        end: datetime | None = None,
        hotstart: str = "use",
        timeout: float = 3600.0,
        continuity_limit: float = 10.0,
    ) -> None:
        self.model, self.scales, self.gauges = model, tuple(scales), tuple(gauges)
        self.start, self.end, self.hotstart = start or model.start, end or model.end, hotstart
        self.limits = {"timeout": float(timeout), "continuity_limit": float(continuity_limit)}
        self._check()
        self.notes = list(model.notes)
        if hotstart == "use" and model.uses("HOTSTART") and self.start != model.start:
            self.notes.append(
                f"{model.name}: its hot start, meant for {model.start}, is applied at "
                f'{self.start}. To start cold, write hotstart = "ignore" in the study file.'
            )
        if hotstart == "use" and model.uses("HOTSTART"):
            self.notes += [
                f"{model.name}: the hot start restores the soil's state, which can mute "
                f"'{scale.name}'. A simulated warm-up would not."
                for scale in scales
                if scale.scales in ("curve_number", "infiltration_rate")
            ]
        self.places = {}
        self.units = {"~rain": model.rain_unit, "~flooding": model.flow_unit}
        for gauge in gauges:
            kind, name = ("node", gauge.node) if gauge.link is None else ("link", gauge.link)
            self.places[gauge.name] = kind, model.find(kind, str(name)), gauge.quantity
            self.units[gauge.name] = (
                model.flow_unit if gauge.quantity == "flow" else model.length_unit
            )
        self.numbers = Numbers(model, scales)
        self._templates = self._prepare()
        self.engine_version: str = solver.swmm_version_info()
        self.fingerprint = fingerprint(
            "swmm",
            self.engine_version,
            swmm.toolkit.__version__,
            {name: file.render(self.numbers.before) for name, file in self._templates.items()},
            {scale.name: astuple(scale) for scale in scales},
            self.places,
        )

    def _check(self) -> None:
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

    def _prepare(self) -> dict[str, Template]:
        draft = Draft(self.model, self.start, self.end, self.hotstart, keep_lines=False)
        names = {file: f"input{i}.dat" for i, file in enumerate(draft.edits) if file}
        self._originals = {copy: file.name for file, copy in names.items()}
        draft.name_files(names)
        draft.set_option("THREADS", "1")
        for row in self.model.rows("REPORT"):
            if not row.word(0).startswith("AVERAGES"):
                draft.drop(row)
        listed = {f"{kind.upper()}S {token}" for kind, token, _ in self.places.values()}
        draft.added["REPORT"] = sorted(listed)
        draft.finish(self.numbers.cells)
        return {
            names[file] if file else "model.inp": Template(draft, self.numbers, file)
            for file in draft.edits
        }

    def scaled(self, values: Mapping[str, float]) -> np.ndarray:
        """The value of each of ``numbers.cells`` under some multipliers."""
        for name in values:
            if name not in self.numbers.members:
                hint = suggest(name, self.numbers.members)
                raise InputError(f"'{name}' is not a parameter of {self.model.name}. {hint}")
        if problem := unusable(values):
            raise RunError(problem)
        return self.numbers.scaled(values)

    def __call__(self, values: Mapping[str, float]) -> dict[str, pd.Series]:
        run = self.diagnose(values)
        limit = self.limits["continuity_limit"]
        for balance in ("runoff", "routing"):  # pollutants never act on the water
            if not abs(error := run.continuity[balance]) <= limit:
                raise RunError(
                    f"the {balance} continuity error is {error:.1f}%, beyond {limit:g}% (the "
                    "setting 'continuity_limit'); a shorter time step in the model often cures it"
                )
        return run.series

    def diagnose(self, values: Mapping[str, float]) -> Diagnosis:
        """Run once, and return the mass balance in place of judging it."""
        began, numbers = time.perf_counter(), self.scaled(values)
        with scratch_folder() as folder:
            for name, template in self._templates.items():
                (folder / name).write_bytes(template.render(numbers))
            balance, report = self._run(folder)
            series = read_output(folder / "model.out", self.places)
        for name, one in series.items():
            if one.empty:
                raise RunError("SWMM reported no step: check REPORT_START_DATE and REPORT_STEP")
            if not (finite := np.isfinite(one.to_numpy())).all():
                raise RunError(f"'{name}' is not a finite number at {one.index[finite.argmin()]}")
        continuity = dict(zip(("runoff", "routing", "quality"), balance, strict=True))
        warnings = self.notes + messages(report, "WARNING")
        if not abs(continuity["quality"]) <= self.limits["continuity_limit"]:
            warnings.append(
                f"The pollutants' continuity error is {continuity['quality']:.1f}%. "
                "Flows and depths do not depend on it."
            )
        return Diagnosis(series, continuity, warnings, time.perf_counter() - began)

    def _run(self, folder: Path) -> tuple[list[float], str]:
        # The engine would go on with a cut-off scratch file of rain, so never start near the brim.
        if shutil.disk_usage(folder).free < _SPARE_BYTES:
            raise OSError(errno.ENOSPC, "The disk for temporary files is full", str(folder.parent))
        library = Path(swmm.toolkit.__file__).parents[2]
        command = [sys.executable, "-I", "-S", engine.__file__, str(library)]
        code, printed = run_guarded(command, folder, self.limits["timeout"])
        file = folder / "model.rpt"
        report = self.model.shown(file.read_bytes().decode("latin-1")) if file.exists() else ""
        errors = messages(report, "ERROR")
        finished = re.search(r"^finished (\S+) (.*)", printed, re.MULTILINE)
        if code == 0 and finished and not errors:
            if finished[1] != self.engine_version:
                raise OSError(f"This machine has SWMM {finished[1]}, not {self.engine_version}.")
            return [float(word) for word in finished[2].split()], report
        # A failure is stored for good, so first rule out the machine. This write raises if it can.
        (folder / "probe").write_bytes(bytes(2**20))
        reason = " ".join(errors[:5]) or f"SWMM stopped with exit code {code}: {printed}"
        if _MACHINE_ERRORS.search(reason) or (code in (0, 1, 2) and not errors):
            raise OSError(f"SWMM could not run in {folder.parent}. {reason}")
        for copy, original in self._originals.items():
            reason = re.sub(rf"\S*{copy}", original.replace("\\", "/"), reason)
        raise RunError(reason + (f" (and {len(errors) - 5} more)" if len(errors) > 5 else ""))
