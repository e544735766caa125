"""The notebooks' parameters: their kinds, their defaults, and which source wins.

From strongest to weakest: a value given to the notebook, the study file's ``[settings]``, the
quick profile, the paper profile, a built-in study's own defaults, the defaults below.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from uqlib.errors import InputError, suggest
from uqlib.study.notebooks import NOTEBOOKS


@dataclass(frozen=True)
class Setting:
    kind: type
    default: Any
    low: float = -math.inf
    high: float = math.inf
    choices: tuple[str, ...] = ()


SETTINGS = {
    "quick": Setting(bool, False),
    "paper": Setting(bool, False),
    "seed": Setting(int, 0, 0, 2**32 - 1),
    "runs": Setting(int, 64, 8, 100_000),
    "workers": Setting(int, None, 1, 1024),
    "scheduler": Setting(str, None),
    "timeout": Setting(float, 3600.0, 0.01, 10**6),
    "explained_variance": Setting(float, 0.999, 0.01, 1),
    "method": Setting(str, "auto", choices=("auto", "lar", "bayesian")),
    "max_degree": Setting(int, None, 1, 30),
    "hyperbolic": Setting(float, None, 0.05, 1),
    "emulator_error": Setting(bool, True),
    "refine_runs": Setting(int, 64, 0, 2000),
    "particles": Setting(int, 1024, 128, 100_000),
    "chains": Setting(int, 16, 2, 1024),
    "iterations": Setting(int, None, 100, 10**9),
    "walkers": Setting(int, None, 4, 4096),
    "emcee_iterations": Setting(int, None, 20, 10**7),
    "error_model": Setting(str, "storms", choices=("storms", "process", "polynomial")),
    "discrepancy_degree": Setting(int, 5, 0, 30),
    "power": Setting(float, 0.5, 0, 1),
    "max_measurements": Setting(int, 2000, 100, 10**8),
    "detail": Setting(int, 2, 0, 10_000),
    "draws": Setting(int, 64, 4, 10_000),
}
QUICK = {
    "runs": 32,
    "refine_runs": 8,
    "particles": 256,
    "iterations": 20_000,
    "emcee_iterations": 600,
    "max_measurements": 1000,
    "draws": 12,
    "detail": 1,
}
PAPER = {
    "runs": 2048,
    "explained_variance": 0.99,
    "method": "lar",
    "emulator_error": False,
    "refine_runs": 0,
    "chains": 30,
    "iterations": 10**6,
    "error_model": "polynomial",
}


def convert(name: str, value: Any, where: str) -> Any:
    """`value`, which may be text from a command line, as the kind that the setting takes."""
    if name not in SETTINGS:
        raise InputError(f"{where}: there is no parameter '{name}'. {suggest(name, SETTINGS)}")
    setting = SETTINGS[name]
    if setting.kind is bool:
        words = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}
        if str(value).lower() not in words:
            raise InputError(f"{where}: {name} must be true or false, not {value!r}.")
        return words[str(value).lower()]
    if setting.kind is str:
        if setting.choices and value not in setting.choices:
            advice = suggest(value, setting.choices)
            raise InputError(f"{where}: {name} cannot be {value!r}. {advice}")
        return str(value)
    try:
        number = float(str(value))
    except ValueError:
        number = math.nan
    if not setting.low <= number <= setting.high or (setting.kind is int and number % 1):
        kind = "whole number" if setting.kind is int else "number"
        raise InputError(
            f"{where}: {name} must be a {kind}"
            f" from {setting.low:,} to {setting.high:,}, not {value!r}."
        )
    return setting.kind(number)


def resolve(
    given: Mapping[str, Any], in_file: Mapping[str, Any], built_in: Mapping[str, Any]
) -> dict[str, Any]:
    """Every setting's value. In `given`, None leaves a setting to the weaker sources."""
    own = {
        name: convert(name, value, "Notebook parameters")
        for name, value in given.items()
        if value is not None
    }
    defaults = {name: setting.default for name, setting in SETTINGS.items()}
    return defaults | dict(built_in) | with_profiles(dict(in_file) | own)


def with_profiles(chosen: Mapping[str, Any]) -> dict[str, Any]:
    """`chosen`, and what `quick` and `paper` among them stand for."""
    paper = PAPER if chosen.get("paper") else {}
    quick = QUICK if chosen.get("quick") else {}
    return {**paper, **quick, **chosen}


def decisive(notebook: str, values: Mapping[str, Any]) -> dict[str, Any]:
    """Those of `values` that can change the notebook's results."""
    names = set(NOTEBOOKS[notebook].settings) - {"workers", "scheduler"}
    return {name: value for name, value in values.items() if name in names}
