"""Settings that a later notebook would refuse, refused before the first run is made.

Each rule stays with the function that needs it, and is only asked here. Those functions are slow
to import, so that waits until a setting has been chosen that they might refuse.
"""

from collections.abc import Mapping
from typing import Any

from uqlib.errors import InputError
from uqlib.study.notebooks import PCE
from uqlib.study.records import Study
from uqlib.study.storm_factors import with_storm_factors


def refuse_settings(study: Study, settings: Mapping[str, Any]) -> None:
    """Raise the `InputError` that notebook 03 would raise only when its turn came."""
    options = {name: settings[name] for name in ("method", "max_degree", "hyperbolic")}
    if options["method"] != "bayesian" and options["max_degree"] is None:
        return
    if settings["error_model"] == "storms" and not study.factors:
        study = with_storm_factors(study)
    fitted = [name for name, event in study.events.items() if event.use == "calibration"]
    inputs = max((study.inputs(event) for event in fitted), key=len, default={})
    from uqlib.emulation.emulator import Emulator
    from uqlib.emulation.polynomials import truncated

    try:
        Emulator(inputs, **options)._methods(len(inputs))
        if options["max_degree"]:  # the paper's method is fitted too, whichever is chosen
            truncated(len(inputs), options["max_degree"], options["hyperbolic"] or 1.0)
    except InputError as error:
        raise InputError(f"For {PCE}, {error}") from None
