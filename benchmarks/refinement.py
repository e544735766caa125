"""Do 150 engine runs of the example give the posterior means that 2,048 give?

The 150 serve both of the paper's models: a design of 86, and up to 32 more at each posterior, the
default. The reference is a design of 2,048, refined in the same way.
"""

from common import Row
from studies import calibrate, emulate, open_stage

from uqlib.calibration import diagnostics

SEEDS = (0, 1, 2)
MODELS = ("independent", "polynomial")


def posteriors(**settings):
    """Each model's table of means and standard deviations, and the engine runs made in all."""
    stage = open_stage("example", **settings)
    series, emulators = emulate(stage)
    fits = {model: calibrate(stage, series, emulators, model)[0] for model in MODELS}
    added = sum(len(fit.calibration.points) for fit in fits.values())
    return {k: diagnostics.summarize(fit.draws) for k, fit in fits.items()}, settings[
        "runs"
    ] + added


def worst_shift(table, reference):
    """The largest difference of a mean, error parameters included, in the reference's sds."""
    return ((table["mean"] - reference["mean"]) / reference["sd"]).abs().max()


def measure():
    reference, _ = posteriors(runs=2048)
    refined = [posteriors(runs=86, seed=seed) for seed in SEEDS]
    plain, _ = posteriors(runs=150, refine_runs=0)
    spent = ", ".join(str(runs) for _, runs in refined)
    return [
        Row(
            f"Example, {model} errors: the largest shift of a posterior mean from that of 2,048"
            f" runs, for {len(SEEDS)} seeds ({spent} runs for both models together)",
            ", ".join(f"{worst_shift(t[model], reference[model]):.2f}" for t, _ in refined) + " sd",
            f"a design of 150, not refined: {worst_shift(plain[model], reference[model]):.2f} sd",
        )
        for model in MODELS
    ]


if __name__ == "__main__":
    print(*measure(), sep="\n")
