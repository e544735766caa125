"""Engine runs where the posterior is, until the emulator's error there no longer matters."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from uqlib.calibration import diagnostics
from uqlib.calibration.posterior import Posterior
from uqlib.study.design import on_times

if TYPE_CHECKING:
    from uqlib.study.inference import Calibration

Runs = dict[str, tuple[pd.DataFrame, np.ndarray]]  # by series, the inputs and outputs so far
_BATCH = 8  # runs in a round, at first
_ACCURATE = 0.25  # the error of the log likelihood at which refinement ends
_POOR = 0.3  # the error, over the misfit, that earns a warning


def refine(calibration: "Calibration") -> pd.DataFrame:
    """Run the engine at posterior draws and refit, in rounds. See `Calibration.refine`.

    The engine's log likelihood less the emulator's is the log of the weight that would correct a
    draw. To first order, no posterior mean is off by more standard deviations than that log
    weight's own standard deviation over the draws. So one threshold serves every error model and
    length of series, which no ratio of error to noise does.
    """
    stage, series = calibration.stage, calibration.series
    runs = {k: (s.x, s.y) for k, s in series.items() if stage.study.events[s.event].simulator}
    sizes = batch_sizes(stage.settings.refine_runs) if runs else []
    spent = max((len(x) for x, _ in runs.values()), default=0)
    rounds = {spent: (np.nan, np.nan, _best_nse(calibration, runs))} if sizes else {}
    for size in sizes:
        posterior = calibration.posterior()
        theta = diagnostics.thin(calibration.rough_draws(posterior), size)
        points = pd.DataFrame(theta, columns=posterior.names)[list(calibration.priors)]
        found = [_add_runs(calibration, posterior, theta, points, name, runs) for name in runs]
        ratios, log_weights = zip(*found, strict=True)
        calibration.points = pd.concat([calibration.points, points], ignore_index=True)
        spent += size
        log_weight = pd.Series(np.sum(log_weights, axis=0))
        rounds[spent] = max(ratios), log_weight.std(), _best_nse(calibration, runs)
        if min(ratios) == np.inf:  # the next round would draw the same points
            break
        if log_weight.count() >= _BATCH / 2 and log_weight.std() < _ACCURATE:
            break
    if rounds and rounds[spent][0] > _POOR and not rounds[spent][1] < _ACCURATE:
        stage.warn(
            "emulator_inaccurate",
            "The emulator's error at the posterior is still large beside the misfit, or the"
            " runs there fail. Raise 'refine_runs' or 'runs'.",
        )
    columns = ["error / misfit", "log likelihood's error", "best NSE"]
    return pd.DataFrame(rounds.values(), pd.Index(rounds, name="runs"), columns)


def batch_sizes(budget: int) -> list[int]:
    """The runs of each round: few while the posterior still moves, then half as many as so far."""
    sizes: list[int] = []
    while left := budget - sum(sizes):
        size = max(_BATCH, sum(sizes) // 2)
        sizes.append(size if left >= 1.5 * size else left)
    return sizes


def _add_runs(
    calibration: "Calibration",
    posterior: Posterior,
    theta: np.ndarray,
    points: pd.DataFrame,
    name: str,
    runs: Runs,
) -> tuple[float, np.ndarray]:
    """Refit one series' emulator with runs at `points`, and tell how wrong it was there.

    Returns its error over the runs' misfit, and each draw's log weight: NaN if the run failed.
    """
    stage, s, (x, y) = calibration.stage, calibration.series[name], runs[name]
    batch, log_weight = stage.run(s.event, points), np.full(len(points), np.nan)
    if not batch.ok.all():
        reason = next(filter(None, batch.reasons))
        stage.warn("runs_failed", f"Runs at the posterior failed, such as: {reason}")
    if not batch.ok.any():
        return np.inf, log_weight
    engine = on_times(batch.matrix(s.gauge), s.time)
    emulated = posterior.simulate(theta[batch.ok], name)
    errors, values = calibration.errors[s.gauge], posterior.error_values(theta[batch.ok], name)
    log_weight[batch.ok] = errors.log_density(s.observed, engine, values, s.elapsed)
    log_weight[batch.ok] -= errors.log_density(s.observed, emulated, values, s.elapsed)

    runs[name] = pd.concat([x, points.loc[batch.ok, x.columns]]), np.vstack([y, engine])
    calibration.emulators[name] = calibration.emulators[name].refit(*runs[name])
    added = len(runs[name][1]) - len(s.y)
    calibration.near[name] = max(min(added, 16), added // 2) if added >= 4 else 0

    seen = np.isfinite(s.observed)
    error, misfit = (np.linalg.norm((engine - other)[:, seen]) for other in (emulated, s.observed))
    return float(error / (misfit or 1.0)), log_weight


def _best_nse(calibration: "Calibration", runs: Runs) -> float:
    """The NSE of each event's best run, over its gauges; then the mean over the events."""
    events: dict[str, list[np.ndarray]] = {}
    for name, (_, y) in runs.items():
        s = calibration.series[name]
        if np.nanmax(s.observed) > np.nanmin(s.observed):
            nse = 1 - np.nanmean((y - s.observed) ** 2, axis=1) / np.nanvar(s.observed)
            events.setdefault(s.event, []).append(nse)
    return pd.Series([np.mean(gauges, axis=0).max() for gauges in events.values()]).mean()
