"""The table of notebooks: what each one reads. A new notebook is a row here, and its .ipynb.

The command line imports this module, so it imports nothing heavy.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

DATA = "01_data"
PCA = "02_pca"
PCE = "03_pce"
SOBOL = "04_sobol"
INDEPENDENT = "05_bayes_independent"
DISCREPANCY = "06_bayes_discrepancy"
PREDICTIONS = "07_predictions"
DECISIONS = "08_decisions"


def _always(study: Any) -> str:
    return ""


@dataclass(frozen=True)
class Notebook:
    """One step of the analysis.

    Its results are out of date once anything changes in the study, in its settings, or in the
    results and settings of the notebooks that it builds on. The exceptions are stated here.

    Attributes
    ----------
    sources
        The earlier notebooks that it reads.
    settings
        Its parameters, beside `quick` and `paper`.
    ignores
        The fields of the study's records that it never reads, each as "Class.field".
    fitted_only
        Whether it reads the calibration events alone.
    export
        The folder that it writes for the client, if any.
    why_not
        Gives the reason why a study has no use for it, or nothing.
    """

    name: str
    sources: tuple[str, ...] = ()
    settings: tuple[str, ...] = ()
    ignores: tuple[str, ...] = ()
    fitted_only: bool = False
    export: str = ""
    why_not: Callable[[Any], str] = _always

    @property
    def number(self) -> int:
        return int(self.name[:2])

    @property
    def ancestors(self) -> list[str]:
        """Its sources, theirs, and so on, in the order in which they run."""
        further = [name for source in self.sources for name in NOTEBOOKS[source].ancestors]
        return sorted({*self.sources, *further})

    @property
    def descendants(self) -> list[str]:
        return [name for name, other in NOTEBOOKS.items() if self.name in other.ancestors]


def _needs_measurements(study: Any) -> str:
    if study.has_measurements:
        return ""
    return (
        f"The study '{study.name}' has no measurements, so it ends with {SOBOL}."
        " To calibrate, add 'measured' to a calibration event."
    )


def _needs_predictions(study: Any) -> str:
    predicted = [event for event in study.events.values() if event.use == "prediction"]
    if reason := _needs_measurements(study):
        return reason
    if not predicted:
        return (
            f"The study '{study.name}' has no design storm, so it ends with {PREDICTIONS}."
            ' For floods and spills, add an event with use = "prediction".'
        )
    if not all(hasattr(event.simulator, "with_statistics") for event in predicted):
        return (
            f"The study '{study.name}' has no SWMM network that could flood, so it ends with"
            f" {PREDICTIONS}, which has its predictions."
        )
    return ""


_ENGINE = ("seed", "workers", "scheduler", "timeout")
_SAMPLING = ("emulator_error", "chains", "iterations", "walkers", "emcee_iterations", "detail")
_ERROR_MODEL = ("error_model", "discrepancy_degree", "power", "max_measurements", "refine_runs")

_PRIORS = ("Parameter.prior", "StudyGauge.errors")
_JUDGING = ("Study.limits", "StudyGauge.limits", "Event.storm_effects")
_OPTIONS = ("Study.options", "Study.criteria", "Event.overflows", "Event.baseline")
_REMARKS = ("Study.description", "Study.left_out")
_IGNORED_BY_FITS = (*_JUDGING, *_OPTIONS, *_REMARKS, "Simulator.files")
_IGNORED_BY_EMULATORS = (*_PRIORS, *_IGNORED_BY_FITS)

_TABLE = (
    Notebook(
        DATA,
        settings=("runs", "error_model", "detail", *_ENGINE),
        ignores=(*_PRIORS, *_JUDGING, *_OPTIONS),
    ),
    Notebook(
        PCA,
        sources=(DATA,),
        settings=("explained_variance", "detail"),
        ignores=_IGNORED_BY_EMULATORS,
        fitted_only=True,
    ),
    Notebook(
        PCE,
        sources=(PCA,),
        settings=("method", "max_degree", "hyperbolic", "detail"),
        ignores=_IGNORED_BY_EMULATORS,
        fitted_only=True,
    ),
    Notebook(
        SOBOL,
        sources=(PCE,),
        settings=("detail",),
        ignores=_IGNORED_BY_EMULATORS,
        fitted_only=True,
    ),
    Notebook(
        INDEPENDENT,
        sources=(PCE,),
        settings=(*_SAMPLING, "seed"),
        ignores=_IGNORED_BY_FITS,
        fitted_only=True,
        why_not=_needs_measurements,
    ),
    Notebook(
        DISCREPANCY,
        sources=(INDEPENDENT,),
        settings=(*_ERROR_MODEL, "particles", *_SAMPLING, *_ENGINE),
        ignores=_IGNORED_BY_FITS,
        fitted_only=True,
        why_not=_needs_measurements,
    ),
    Notebook(
        PREDICTIONS,
        sources=(INDEPENDENT, DISCREPANCY),
        settings=("draws", "detail", *_ENGINE),
        ignores=(*_OPTIONS, *_REMARKS),
        export="calibrated",
        why_not=_needs_measurements,
    ),
    Notebook(
        DECISIONS,
        sources=(PREDICTIONS,),
        settings=("draws", *_ENGINE),
        ignores=_REMARKS,
        export="decisions",
        why_not=_needs_predictions,
    ),
)
NOTEBOOKS = {notebook.name: notebook for notebook in _TABLE}
EXPORTS = {notebook.export: notebook.name for notebook in _TABLE if notebook.export}
