"""Whether a process that the model lacks, such as seasonal RDII, earns its place in the fit."""

import numpy as np
import pandas as pd
from scipy import stats

from uqlib.inference.descent import Descent
from uqlib.inference.misfit import CLEARLY

# The record is left out in long stretches. A storm's neighbours share its season and its wetness,
# so they would speak for a process that predicts no other month.
STRETCHES = 3


def is_favoured(without: Descent, with_it: Descent) -> bool:
    """Whether left-out storms are clearly better predicted with the process. It takes no run."""
    gains = left_out_squares(without) - left_out_squares(with_it)
    return bool(gains.mean() > CLEARLY * stats.sem(gains))


def left_out_squares(descent: Descent) -> np.ndarray:
    """Each storm's squared error, under the fit to the other stretches of the record."""
    record = descent.misfit.record
    order = pd.Series(record.starts).rank(method="first").to_numpy() - 1
    stretch = (order * STRETCHES // len(order))[record.storm]
    errors = descent.errors[:-1].copy()
    for k in range(STRETCHES):
        is_out = stretch == k
        errors[is_out] += descent.slopes[:-1][is_out] @ descent.step(is_out)
    return record.sums(errors**2).sum(axis=1)
