"""Settings that a later notebook would refuse, refused before the first run is made.

Each rule stays with the function that needs it, and is only asked here. Those functions are slow
to import, so that waits until a setting has been chosen that they might refuse.
"""

from collections.abc import Collection, Mapping
from typing import Any

from uqlib.errors import InputError
from uqlib.study.notebooks import DISCREPANCY, INDEPENDENT, NOTEBOOKS, PCE
from uqlib.study.records import Study
from uqlib.study.storm_factors import with_storm_factors

# The parameters that each error model has for a gauge. The study file can fix any of them.
_OF_A_GAUGE = {
    "independent": ("sigma",),
    "polynomial": ("sigma", "tau"),
    "process": ("sigma", "discrepancy", "tau"),
    "storms": ("sigma",),
}


def refuse_settings(
    study: Study, settings: Mapping[str, Any], notebooks: Collection[str] = NOTEBOOKS
) -> None:
    """Raise the `InputError` that one of these notebooks would raise only when its turn came."""
    if settings["error_model"] == "storms" and not study.factors:
        study = with_storm_factors(study)
    if PCE in notebooks:
        _refuse_emulator(study, settings)
    if settings["walkers"] is None or not study.has_measurements:
        return
    error_models = {INDEPENDENT: "independent", DISCREPANCY: settings["error_model"]}
    unknowns = {
        notebook: count_unknowns(study, error_model, settings["discrepancy_degree"])
        for notebook, error_model in error_models.items()
        if notebook in notebooks
    }
    if unknowns:
        from uqlib.calibration.ensemble import count_walkers

        neediest = max(unknowns, key=unknowns.__getitem__)
        try:
            count_walkers(settings["walkers"], unknowns[neediest])
        except InputError as error:
            raise InputError(f"For {neediest}, {error}") from None


def _refuse_emulator(study: Study, settings: Mapping[str, Any]) -> None:
    fitted = [name for name, event in study.events.items() if event.use == "calibration"]
    inputs = max((study.inputs(event) for event in fitted), key=len, default={})
    options = {name: settings[name] for name in ("method", "max_degree", "hyperbolic")}
    if options["method"] != "bayesian" and options["max_degree"] is None:
        return
    from uqlib.emulation.emulator import Emulator
    from uqlib.emulation.truncation import truncated

    try:
        Emulator(inputs, **options)._methods(len(inputs))
        if options["max_degree"]:  # the paper's method is fitted too, whichever is chosen
            truncated(len(inputs), options["max_degree"], options["hyperbolic"] or 1.0)
    except InputError as error:
        raise InputError(f"For {PCE}, {error}") from None


def count_unknowns(study: Study, error_model: str, degree: int) -> int:
    """How many names a posterior will have, apart from storms' delays.

    It has fewer if a gauge's file misses whole storms.
    """
    fitted = [e for e in study.events.values() if e.use == "calibration" and e.measured]
    inputs = {name for event in fitted for name in study.inputs(event.name)}
    count = len(inputs & study.parameters.keys())
    for gauge in {gauge for event in fitted for gauge in event.measured}:
        own = study.gauges[gauge].errors if gauge in study.gauges else {}
        fixed = {name for name, value in own.items() if not isinstance(value, tuple)}
        count += len(set(_OF_A_GAUGE[error_model]) - fixed)
    if error_model == "polynomial":
        count += (degree + 1) * sum(len(event.measured) for event in fitted)
    if error_model == "storms":
        counted = [event for event in fitted if study.factors.get(event.name) in study.parameters]
        spread = 1
        count += spread + len(fitted) - len(counted)  # a factor for each storm that has none yet
    return count
