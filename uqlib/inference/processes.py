"""Whether a process that the model lacks, such as seasonal RDII, earns its place in the fit."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import stats

from uqlib.inference.calibration import Calibration
from uqlib.inference.descent import Axes, Descent, Evaluate
from uqlib.inference.misfit import CLEARLY

# The record is left out in long stretches. A storm's neighbours share its season and its wetness,
# so they would speak for a process that predicts no other month.
_STRETCHES = 3


def on_trial(calibration: Calibration, storms: int) -> dict[str, float]:
    """The optional parameters whose priors do not insist on them, with their given values.

    Without enough storms to leave out, or without other parameters, all are simply fitted.
    """
    axes = Axes.of(calibration, replace(calibration, held={}).parameters)
    scores = axes.scores(pd.DataFrame([calibration.given]).reindex(columns=axes.names))[0]
    at_mode = np.compress(scores == 0, axes.names).tolist()
    found = {name: calibration.given[name] for name in at_mode if name in calibration.optional}
    return found if storms >= _STRETCHES and len(found) < len(axes.names) else {}


def not_favoured(
    calibration: Calibration, descent: Descent, evaluate: Evaluate
) -> dict[str, float]:
    """The held parameters that do not clearly help to predict left-out storms. Each takes a run."""
    held = {}
    for name, given in calibration.held.items():
        axes = Axes.of(calibration, [*descent.axes.names, name])
        gains = left_out_squares(descent) - left_out_squares(descent.with_another(axes, evaluate))
        if not gains.mean() > CLEARLY * stats.sem(gains):
            held[name] = given
    return held


def left_out_squares(descent: Descent) -> np.ndarray:
    """Each storm's squared error, under the fit to the other stretches of the record."""
    record = descent.misfit.record
    order = pd.Series(record.starts).rank(method="first").to_numpy() - 1
    stretch = (order * _STRETCHES // len(order))[record.storm]
    errors = descent.errors[:-1].copy()
    for k in range(_STRETCHES):
        is_out = stretch == k
        errors[is_out] += descent.slopes[:-1][is_out] @ descent.step(is_out)
    return record.sums(errors**2).sum(axis=1)
