"""The studies that have a name instead of a file."""

import tomllib
from collections.abc import Mapping
from dataclasses import replace
from itertools import accumulate
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from uqlib.calibration.priors import bounded_normal
from uqlib.errors import InputError, suggest
from uqlib.files import fingerprint
from uqlib.study.definition.entries import Entries
from uqlib.study.definition.studyfile import read_study
from uqlib.study.download import fetch
from uqlib.study.records import Event, Measured, Parameter, Period, RunTable, Study, StudyGauge
from uqlib.study.settings import resolve
from uqlib.swmm import example
from uqlib.swmm.quantities import NAMED
from uqlib.swmm.scales import Scale
from uqlib.swmm.simulator import SwmmSimulator

_RAW = "https://raw.githubusercontent.com"
_ADLISWIL = f"{_RAW}/machacd/mechemu/c613472a1930312c3dcac3cad0da6f6849194904/example"
_BOGOTA = f"{_RAW}/jasandovalb/CAL_SWMM_UNAL/fb0fb44bdafe24eaa3fb4d7433771c2874d2708c"
_DATA = Path(__file__).with_name("data")
EXAMPLE = _DATA / "example" / "study.toml"
EXAMPLE_TRUTH = {  # the multipliers behind its synthetic measurements
    "imperviousness": 0.72,
    "width": 0.6,
    "impervious_storage": 1.2,
    "conduit_roughness": 1.1,
}

_RANGES = example.RANGES
# The paper's priors on the errors, in l/s and minutes.
_ERRORS = {"sigma": (0.0, 100.0), "tau": (0.0, 200.0), "bias": 10.0}


def load_study(study: str | Path, timeout: float | None = None, paper: bool = False) -> Study:
    """The study in a TOML file, or the built-in study of that name.

    For the `paper`'s method, the example is a single storm in a catchment like the paper's.
    """
    if paper and study == "example":
        return replace(_one_storm(timeout), name="example")
    path = Path(study)
    if study in BUILT_IN:
        return BUILT_IN[str(study)](timeout)
    if path.suffix.lower() == ".inp":
        raise InputError(f"{path} is a model. Make a study for it with: uqlib init {path}")
    if not path.is_file():
        beside = [str(other) for other in path.parent.glob("*.toml")]
        advice = suggest(str(study), [*BUILT_IN, *beside])
        raise InputError(f"There is no study file or built-in study '{study}'. {advice}")
    return read_study(Entries.read(path), path.stem, timeout)


def with_ranges(study: Study, ranges: Mapping[str, Any], timeout: float | None) -> Study:
    """The study as if its file gave some parameters these ranges. Their priors follow."""
    if not study.text:
        raise InputError(f"The study '{study.name}' has no study file, and so keeps its ranges.")
    top = Entries.read(study.files[0])
    listed = top.data["parameters"]
    for name, ends in ranges.items():
        if name not in listed:
            raise InputError(f"The study has no parameter '{name}'. {suggest(name, listed)}")
        own = listed[name] if isinstance(listed[name], dict) else {}
        listed[name] = own | {"range": list(ends)}
    return replace(read_study(top, study.name, timeout), truth=study.truth)


def study_source(study: str | Path) -> str:
    """The study, named so that it is found from any working folder."""
    return str(study) if study in BUILT_IN else Path(study).resolve().as_posix()


def _like_the_paper(name: str, event: Event, description: str, truth: dict[str, float]) -> Study:
    return Study(
        name,
        {
            key: Parameter(key, *ends, bounded_normal(*ends), description=NAMED[key].description)
            for key, ends in _RANGES.items()
        },
        {"outlet": StudyGauge("outlet", "l/s", "flow", _ERRORS)},
        {event.name: event},
        time_unit="min",
        synthetic=True,
        description=description,
        defaults={"runs": 512, "error_model": "polynomial"},
        truth=truth,
    )


def _example(timeout: float | None) -> Study:
    """Its settings only stand in for the defaults, so that `quick` still makes it quicker."""
    study = read_study(Entries.read(EXAMPLE), "example", timeout)
    return replace(study, settings={}, defaults=study.settings, truth=EXAMPLE_TRUTH)


def _one_storm(timeout: float | None) -> Study:
    scales = [Scale(name, name) for name in _RANGES]
    gauges = [example.OUTLET]
    timeout = resolve({"timeout": timeout}, {}, {})["timeout"]
    simulator = SwmmSimulator(example.example_model(), scales, gauges, timeout=timeout)
    noise = 5.0

    def measure() -> pd.Series:
        flow = SwmmSimulator(example.true_model(), scales, gauges)(example.TRUTH)["outlet"]
        return flow + np.random.default_rng(0).normal(0, noise, len(flow))

    measured = Measured("synthetic", fingerprint(example.TRUTH, noise), measure)
    return _like_the_paper(
        "one_storm",
        Event("storm", Period(simulator, model=simulator.model), measured={"outlet": measured}),
        "A generated catchment of the paper's size. Its measurements are synthetic: a model of"
        f" another structure, run at known factors, plus white noise of {noise:g} l/s.",
        dict(example.TRUTH),
    )


def _public(name: str, folder: str, address: str) -> tuple[Path, dict]:
    facts = tomllib.loads((_DATA / f"{name}.toml").read_text(encoding="utf-8"))
    return fetch(folder, address, facts.pop("checksums")), facts


def _adliswil(timeout: float | None) -> Study:
    folder, facts = _public("adliswil", "adliswil", _ADLISWIL)
    files = tuple(folder / name for name in ("design_pars.dat", "design_outputs.dat", "rain.dat"))
    x, y, rain = (np.loadtxt(file, encoding="ascii") for file in files)
    minutes = pd.Index(2.0 * np.arange(y.shape[1]))
    points = pd.DataFrame(x[:-1], columns=list(_RANGES))
    runs = {"outlet": pd.DataFrame(y[:-1], columns=minutes)}
    intensity = pd.DataFrame([rain * 30_000], columns=minutes)  # from metres in two minutes
    sigma, tau, bias = 20.0, 5.0, np.array([-4.0, -6.0, 5.0, 10.0, -3.0, -8.0])
    rho = np.exp(-2.0 / tau)
    shocks = np.random.default_rng(0).normal(0, sigma, len(minutes))
    noise = np.array(
        [*accumulate(shocks, lambda last, new: rho * last + (1 - rho**2) ** 0.5 * new)]
    )
    trend = np.polynomial.legendre.legval(
        np.linspace(-1, 1, len(minutes)), bias * np.sqrt(2 * np.arange(len(bias)) + 1)
    )
    flow = pd.Series(y[-1] + trend + noise, index=minutes)
    event = Event(
        "storm",
        Period(table=RunTable(files, lambda: (points, runs), intensity)),
        measured={"outlet": Measured("synthetic", fingerprint(sigma, tau, bias), lambda: flow)},
    )
    truth = dict(zip(_RANGES, x[-1].tolist(), strict=True)) | {"sigma": sigma, "tau": tau}
    study = _like_the_paper(
        "adliswil",
        event,
        "The 72 public SWMM runs of the paper's catchment (Machac, Reichert, Rieckermann and"
        " Albert, 2016). The measured outflow is not public, so the measurements are synthetic:"
        f" the last run, held out, plus a known bias and correlated noise of {sigma:g} l/s.",
        truth | {f"b{k}": float(value) for k, value in enumerate(bias)},
    )
    published = {key: pd.DataFrame(table).set_index("row") for key, table in facts.items()}
    return replace(study, settings={"runs": None}, files=files, published=published)


def _bogota(timeout: float | None) -> Study:
    folder, facts = _public("bogota", "cases/bogota_unal", _BOGOTA)
    study = read_study(Entries(facts, "the study bogota", folder, []), "bogota", timeout)
    return replace(study, defaults={"runs": 64})


BUILT_IN = {"example": _example, "one_storm": _one_storm, "adliswil": _adliswil, "bogota": _bogota}
