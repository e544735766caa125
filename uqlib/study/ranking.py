"""Which error model to believe: predictions of hidden measurements, and the evidence."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from uqlib.calibration import diagnostics, scores
from uqlib.study.records import Series

if TYPE_CHECKING:
    from uqlib.study.inference import Calibration

_STRETCHES = 6


def rank(calibration: "Calibration", models: dict[str, dict[str, Any]]) -> pd.DataFrame:
    """A row for each error model, the best first. See `Calibration.rank`."""
    rows = {}
    for label, errors in models.items():
        rival = replace(calibration, errors=errors)
        held_out = pd.DataFrame([*_held_out(rival, 0), *_held_out(rival, 1)], columns=[0, 1])
        attrs = diagnostics.as_dataset(rival.quick_draws()).attrs
        rows[label] = (*held_out.mean(), attrs["log_evidence"], attrs["log_evidence_error"])
    columns = ["held-out CRPS", "held-out coverage_90", "log evidence", "its standard error"]
    table = pd.DataFrame(rows, index=columns, dtype=float).T
    return table.sort_values([columns[0], columns[2]], ascending=[True, False])


def ensemble_size(series: Series) -> int:
    """How many predictive draws to hold at once: fewer for a very long series."""
    return int(np.clip(20_000_000 // len(series.time), 100, 1000))


def hidden_steps(observed: np.ndarray, fold: int) -> np.ndarray:
    """Which measurements fold 0 or 1 hides: alternate stretches, or none if they are too few."""
    seen = np.isfinite(observed)
    stretch = (np.cumsum(seen) - 1) * _STRETCHES // seen.sum()
    return seen & (stretch % 2 == fold) & (seen.sum() >= _STRETCHES)


def _held_out(calibration: "Calibration", fold: int) -> list[tuple[float, float]]:
    """The relative CRPS and the coverage of each series of which something can be hidden."""
    hidden = {name: hidden_steps(s.observed, fold) for name, s in calibration.series.items()}
    if not any(steps.any() for steps in hidden.values()):
        return []
    fitted = {
        name: replace(s, observed=np.where(hidden[name], np.nan, s.observed))
        for name, s in calibration.series.items()
    }
    posterior = calibration.posterior(series=fitted)
    draws, rows = calibration.rough_draws(posterior), []
    for name, s in calibration.series.items():
        if hidden[name].any():
            theta = diagnostics.thin(draws, ensemble_size(s))
            ensemble = posterior.predictive(theta, name, seed=calibration.stage.settings.seed)
            pair = s.observed[hidden[name]], ensemble[:, hidden[name]]
            scale = np.nanstd(s.observed) if np.ptp(s.observed[np.isfinite(s.observed)]) else 1.0
            rows.append((scores.crps(*pair) / scale, scores.coverage(*pair)))
    return rows
