"""Priors for a gauge's errors that stretch with the units and the size of its data."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import optimize, signal, stats

from uqlib.calibration.error_models import ProcessErrors
from uqlib.inference.series import Series, measurements

_LEAST_BLOCKS = 8  # in a series of the usual length
_LEAST_PULSES = 6  # in a storm, for them to be a pump's
_LEAST_SIGMA = 1 / 30  # of the measurements' standard deviation


@dataclass(frozen=True)
class ErrorPriors:
    """What a gauge's error models of single steps take, in its unit. A number is a fixed value."""

    sigma: Any
    discrepancy: Any
    tau: Any
    bias: Any
    offset: float
    floor: float | None


def error_priors(series: list[Series], own: Mapping[str, Any], power: float) -> ErrorPriors:
    """The priors for one gauge's series: its `own` settings, and the rest scaled to the data.

    Standard deviations are uniform, as in the paper. Tau is lognormal, with 95% of it between one
    step and a hundred, or a sixth of the series if that is longer. The offset of the Box-Cox
    transform with that `power` is fitted.
    """
    observed = measurements(series)
    misfits = [np.sqrt(np.nanmean((s.y - s.observed) ** 2, axis=1)) for s in series]
    spread = float(max(observed.std(), *map(np.mean, misfits))) or 1.0
    step = min(np.median(np.diff(s.elapsed)) if len(s.time) > 1 else 1.0 for s in series)
    memory = float(max(100 * step, *(np.ptp(s.elapsed) / 6 for s in series)))
    # Dry spells, where model and gauge both give exactly 0, would drive sigma to 0 without a floor.
    chosen: dict[str, Any] = {"sigma": (spread / 1000, 2 * spread), "tau": (0.0, memory)}
    chosen |= {"discrepancy": (0.0, 2 * spread), **own}
    if "offset" not in chosen:
        least = float(np.abs(observed).mean() or spread) / 10
        offsets = least * 2.0 ** np.arange(np.log2(max(observed.max() / least, 2)))
        closest = [(s, s.y[misfit.argmin()]) for s, misfit in zip(series, misfits, strict=True)]
        chosen["offset"] = _fitted_offset(closest, offsets, power, chosen)

    # One storm fixes little more than discrepancy**2 / tau. Under a uniform prior the posterior
    # would slide along that ridge to the end of tau's range, which would then set the bands' width.
    lasting = stats.lognorm(np.log(memory / step) / 4, scale=np.sqrt(memory * step))
    return ErrorPriors(
        sigma=_prior(chosen["sigma"]),
        discrepancy=_prior(chosen["discrepancy"]),
        tau=_prior(own.get("tau", lasting)),
        bias=stats.laplace(0, chosen.get("bias", spread / 8)),
        offset=chosen["offset"],
        floor=_floor(series),
    )


def _prior(value: Any) -> Any:
    """A pair of ends stands for the uniform distribution between them."""
    return stats.uniform(value[0], value[1] - value[0]) if isinstance(value, tuple) else value


def _floor(series: list[Series]) -> float | None:
    never_negative = all(np.nanmin(s.observed) >= 0 and s.y.min(initial=0) >= 0 for s in series)
    return 0.0 if never_negative else None


def _fitted_offset(
    runs: list[tuple[Series, np.ndarray]], offsets: np.ndarray, power: float, ranges: dict[str, Any]
) -> float:
    """The least of the rising `offsets` whose profile likelihood is within 2 of the highest.

    The offset is the flow above which errors grow. Too low, it makes a gauge's steady noise grow
    too, and the bands fail in dry weather. Where the data leave a choice, the lowest gives the
    widest bands in a larger storm. `runs` holds each series with the run that is closest to it.
    """
    names = ("sigma", "discrepancy", "tau")
    low, high = np.transpose([np.broadcast_to(ranges[name], 2) for name in names])
    box = np.log([np.maximum(low, 1e-4 * high), high]).T

    # End to end, and so far apart that no error outlasts its series, they are one long series.
    times, observed, simulated = [], [], []
    begin = 0.0
    for s, y in runs:
        seen = np.isfinite(s.observed)
        times.append(begin + s.elapsed[seen] - s.elapsed[0])
        observed.append(s.observed[seen])
        simulated.append(y[seen])
        begin += np.ptp(s.elapsed) + 40 * high[-1]
    time, measured, closest = map(np.concatenate, (times, observed, simulated))

    def cost(logs: np.ndarray, errors: ProcessErrors) -> float:
        values = dict(zip(names, np.exp(logs), strict=True))
        return -errors.log_density(measured, closest, values, time)[0]

    costs = []
    start = box.mean(axis=1)
    for offset in offsets:
        errors = ProcessErrors(*high, power=power, offset=offset)
        found = optimize.minimize(cost, start, (errors,), bounds=box, options={"ftol": 1e-7})
        costs.append(found.fun)
        start = found.x
    return float(offsets[np.argmax(np.array(costs) <= min(costs) + 2)])


@dataclass(frozen=True)
class StormPriors:
    """One gauge's arguments of `StormErrors`, in its units."""

    sigma: Any
    block: float
    offset: float
    floor: float | None


def storm_priors(series: list[Series], own: Mapping[str, Any]) -> StormPriors:
    """For one gauge's series: its `own` settings, and the rest scaled to the data.

    Sigma's prior is uniform in its logarithm, and ends well above 0. Otherwise a dry spell that the
    model fits exactly would make every error in the rain count as an outlier.
    """
    observed = measurements(series)
    misfit = max((_least_misfit(s) for s in series if len(s.y)), default=0.0)
    spread = float(observed.std() or misfit) or 1.0
    sigma = own.get("sigma", stats.loguniform(_LEAST_SIGMA * spread, 2 * max(spread, misfit)))
    return StormPriors(
        sigma=_prior(sigma),
        block=own.get("block", response_time(series)),
        offset=own.get("offset", 0.3 * float(np.abs(observed).mean() or spread)),
        floor=_floor(series),
    )


def _least_misfit(series: Series) -> float:
    return float(np.sqrt(np.nanmean((series.y - series.observed) ** 2, axis=1)).min())


def response_time(series: list[Series]) -> float:
    """The usual lag at which the measurements' autocorrelation falls to 3/4, in whole steps.

    It is two cycles of a pump at least. No model keeps in step with one, and a fit to single
    pulses would shrink the flow to soften its misses.
    """
    lags = [_fading(s.observed) for s in series if s.varies] or [1]
    longest = np.median([len(s.time) for s in series]) / _LEAST_BLOCKS
    cycle = np.median([_cycle(s.as_given) for s in series])
    return float(time_step(series) * round(max(1, min(np.median(lags), longest), 2 * cycle)))


def _cycle(run: np.ndarray) -> float:
    """The steps from one pulse to the next, if many go on to the end of a storm's run; else 0."""
    low, high = run.min() + np.array([0.3, 0.6]) * np.ptp(run)
    steps = np.flatnonzero((run < low) | (run > high))
    rises = steps[1:][np.diff((run[steps] > high).astype(int)) > 0]
    if len(rises) < _LEAST_PULSES or rises[-1] < 0.85 * len(run):
        return 0.0
    return float(np.diff(rises).mean())


def time_step(series: list[Series]) -> float:
    steps = np.concatenate([np.diff(s.elapsed) for s in series])
    return float(np.median(steps)) if len(steps) else 1.0


def _fading(observed: np.ndarray) -> int:
    seen = np.flatnonzero(np.isfinite(observed))
    filled = np.interp(np.arange(seen[0], seen[-1] + 1), seen, observed[seen])
    centred = filled - filled.mean()
    covariances = signal.correlate(centred, centred)[len(centred) - 1 :]
    return int(np.argmax(covariances < 0.75 * covariances[0]))
