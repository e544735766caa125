"""What each notebook's results are computed from, and so when they are out of date."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from uqlib.errors import InputError
from uqlib.files import file_hash, fingerprint
from uqlib.study.records import Series, Study
from uqlib.study.results import read_notes
from uqlib.study.settings import decisive, with_profiles

DATA, PCA, PCE, SOBOL = "01_data", "02_pca", "03_pce", "04_sobol"
INDEPENDENT, DISCREPANCY = "05_bayes_independent", "06_bayes_discrepancy"
PREDICTIONS = "07_predictions"

# Each notebook's sources: an earlier notebook, and the digest of the share that it uses.
_FITTED = ((DATA, "design"), (DATA, "measured"), (PCE, "all"))
SOURCES: dict[str, tuple[tuple[str, str], ...]] = {
    DATA: (),
    PCA: ((DATA, "design"),),
    PCE: ((DATA, "design"), (PCA, "all")),
    SOBOL: ((DATA, "design"), (PCE, "all")),
    INDEPENDENT: _FITTED,
    DISCREPANCY: _FITTED,
    PREDICTIONS: ((DATA, "all"), (INDEPENDENT, "all"), (DISCREPANCY, "all")),
}

Notes = Mapping[str, Any]


def data_digests(series: Mapping[str, Series]) -> dict[str, str]:
    """Digests that tell new runs from new measurements, and ignore all but calibration events."""
    fitted = [s for s in series.values() if s.use == "calibration"]
    design = [
        (s.name, s.label, s.time.to_numpy(), s.time_unit, list(s.x), s.x.to_numpy(), s.y)
        for s in fitted
    ]
    return {"design": fingerprint(design), "measured": fingerprint([s.observed for s in fitted])}


def basis(notebook: str, study: Study, earlier: Mapping[str, Notes]) -> str:
    """A fingerprint of the study's entries and the earlier results that a notebook reads."""
    parameters, gauges = study.parameters.values(), study.gauges.values()
    read: list[Any] = [decisive(notebook, with_profiles(study.settings))]
    read += [earlier[source]["digests"][share] for source, share in SOURCES[notebook]]
    if notebook in (DATA, PREDICTIONS):
        read += [(p.name, p.low, p.high, p.given, p.event) for p in parameters]
        read += [(g.name, g.unit, g.quantity) for g in gauges] + [study.time_unit, study.synthetic]
        for event in study.events.values():
            if event.table:
                source = [file.is_file() and file_hash(file) for file in event.table.files]
            else:
                source = [event.simulator.fingerprint, event.simulator.limits | {"timeout": None}]
            measured = {gauge: m.fingerprint for gauge, m in event.measured.items()}
            read.append((event.name, event.use, event.score_from, event.end, source, measured))
    if notebook == PCE and any(event.table for event in study.events.values()):
        read += [(p.low, p.high) for p in parameters]  # a table's runs stay when a range moves
    if notebook in (INDEPENDENT, DISCREPANCY, PREDICTIONS):
        read += [(p.prior.dist.name, p.prior.args, p.prior.kwds) for p in parameters]
        read += [g.errors for g in gauges]
    if notebook == PREDICTIONS:
        read.append(study.limits)
    return fingerprint(read)


def current_notes(notebook: str, study: Study, out: Path, known: dict[str, Notes]) -> Notes:
    """The notes of a notebook's results in `out`, if they and all their sources are current.

    `known` collects the notes that have been checked.
    """
    if notebook not in known:
        for source, _ in SOURCES[notebook]:
            current_notes(source, study, out, known)
        path = out / f"{notebook}.nc"
        if not path.is_file():
            raise InputError(
                f"{path} does not exist. Run {notebook}.ipynb first, with the same study and out."
            )
        notes = read_notes(path)
        if notes["basis"] != basis(notebook, study, known):
            raise InputError(
                f"{path} is out of date: the study or an earlier result has changed since."
                f" Run {notebook}.ipynb again; it reuses the stored engine runs."
            )
        known[notebook] = notes
    return known[notebook]
