"""Emulation, sensitivity analysis and Bayesian calibration of slow simulators.

Each name is imported on first use, so that ``import uqlib`` and ``uqlib --help`` cost nothing.
"""

from importlib import import_module

TYPE_CHECKING = False  # under `python -m`, a typing.py in the working folder would run here
if TYPE_CHECKING:
    from typing import Any

__version__ = "0.3.0"

_HOMES = {
    "InputError": "errors",
    "latin_hypercube": "emulation.designs",
    "SparsePCE": "emulation.emulator",
    "Emulator": "emulation.emulator",
    "sobol_indices": "emulation.sobol",
    "IndependentErrors": "calibration.error_models",
    "CorrelatedErrors": "calibration.error_models",
    "ProcessErrors": "calibration.error_models",
    "StormErrors": "calibration.error_models",
    "ErrorModel": "calibration.error_models",
    "ErrorParameter": "calibration.error_models",
    "Posterior": "calibration.posterior",
    "sample_metropolis": "calibration.samplers",
    "sample_emcee": "calibration.samplers",
    "sample_tempered": "calibration.samplers",
    "read_series": "measurements.series",
    "run_study": "commands.pipeline",
    "load_results": "study.results",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> "Any":
    if name not in _HOMES:
        raise AttributeError(f"module 'uqlib' has no attribute {name!r}")
    return getattr(import_module(f"uqlib.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
