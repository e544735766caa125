"""The measured storms of Bogota: fit against runs spent, bands, and SPOTPY's DREAM beside us."""

from dataclasses import replace

import numpy as np
import pandas as pd
from common import Row
from dream import dream
from studies import calibrate, emulate, open_stage

import uqlib
from uqlib.calibration import diagnostics, scores
from uqlib.study import prediction
from uqlib.study.design import on_times

DREAM_STEPS = 3100
PEER = "SPOTPY's DREAM"


def fit_by_runs(fit, progress, series):
    best = prediction.best_point(fit)
    stage = fit.calibration.stage
    nse = (scores.nse(s.observed, prediction.run_calibrated(stage, s, best)) for s in series)
    rounds = ", ".join(f"{value:.3f} by {runs}" for runs, value in progress["best NSE"].items())
    exported = ", ".join(f"{s.use} {value:.3f}" for s, value in zip(series, nse, strict=True))
    return Row(
        "Bogota: NSE of the best engine run, by runs spent", f"{rounds}; exported: {exported}"
    )


def band(model, fit, series):
    found = prediction.band(series, fit.predictive(series)).attrs
    return Row(
        f"Bogota's validation storm: the 90% band with {model} errors",
        "covers {coverage_90:.0%}, width {band_width:.0f} l/s, CRPS {crps:.1f} l/s".format(**found),
    )


def reference(fit, series, emulator, chains):
    """The same posterior's table, from the design and 400 more runs that DREAM made there."""
    names = list(series.x)
    late = chains.isel(draw=slice(chains.sizes["draw"] // 4, None))
    points = pd.DataFrame(diagnostics.thin(late[names], 400), columns=names).drop_duplicates()
    runs = fit.calibration.stage.run(series.event, points).matrix(series.gauge)
    x = pd.concat([series.x, points.loc[runs.index]])
    better = emulator.refit(x, np.vstack([series.y, on_times(runs, series.time)]))
    changes = {"emulators": {series.name: better}, "near": {series.name: len(runs)}}
    posterior = replace(fit.calibration, **changes).posterior()
    return diagnostics.summarize(uqlib.sample_metropolis(posterior, threads=1)).loc[names]


def beside_dream(fit, series, emulator):
    """Runs to convergence by DREAM's own criterion and by ours. DREAM discards its first half."""
    chains, r_hat = dream(fit.calibration.stage, series, DREAM_STEPS)
    truth = reference(fit, series, emulator, chains)

    def error(draws):
        means = diagnostics.summarize(draws)["mean"]
        return f"means within {((means - truth['mean']) / truth['sd']).abs().max():.2f} sd"

    def second_half(generations):
        return chains.isel(draw=slice(generations // 2, generations))

    spent, verdict = len(series.x) + len(fit.calibration.points), diagnostics.convergence(fit.draws)
    ours = f"{spent} runs, {'' if verdict.converged else 'not '}converged; {error(fit.draws)}"
    passed = np.flatnonzero((r_hat < 1.2) & (np.arange(len(r_hat)) >= 4))
    stops = {
        "DREAM's criterion, a Gelman-Rubin R-hat below 1.2": (
            passed[0] + 1 if len(passed) else len(r_hat),
            len(passed) > 0,
        ),
        "our criterion, a split R-hat of 1.01 and 400 effective draws": (
            len(r_hat),
            diagnostics.convergence(second_half(len(r_hat))).converged,
        ),
    }
    for criterion, (generations, converged) in stops.items():
        runs, draws = r_hat.index[generations - 1], second_half(generations)
        table = diagnostics.summarize(draws)
        state = "converged" if converged else "not yet converged, so the ratio is a lower bound"
        yield Row(
            f"Bogota: engine runs to a converged posterior, by {criterion}",
            ours,
            f"{PEER}: {runs:,} runs, {state}; split R-hat {table['r_hat'].max():.2f},"
            f" {table['ess_bulk'].min():.0f} effective draws, {error(draws)}",
            float(runs / spent),
        )


def measure():
    stage = open_stage("bogota")
    series, emulators = emulate(stage)
    fitted, unseen = series.values()
    independent, progress = calibrate(stage, series, emulators, "independent")
    return [
        fit_by_runs(independent, progress, [fitted, unseen]),
        band("process", calibrate(stage, series, emulators, "process")[0], unseen),
        band("independent", independent, unseen),
        *beside_dream(independent, fitted, emulators[fitted.name]),
    ]


if __name__ == "__main__":
    print(*measure(), sep="\n")
