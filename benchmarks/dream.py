"""SPOTPY's DREAM on the engine, with the priors and the likelihood of notebook 05."""

import io
from contextlib import redirect_stdout

import numpy as np
import pandas as pd
import spotpy
import xarray as xr

from uqlib.study.design import on_times

# Of five settings tried on an emulator, these met DREAM's criterion soonest. Option 2 is the
# Metropolis rule for a log density; the default would sample its square root.
SETTINGS = {"nChains": 4, "delta": 1, "acceptance_test_option": 2}


class Setup:
    """One series as SPOTPY wants it. Sigma is integrated out, which spares DREAM a parameter."""

    def __init__(self, stage, series):
        self.stage, self.series, self.runs, self.spent = stage, series, {}, []
        self.inputs = stage.study.parameters
        self.ranges = [
            spotpy.parameter.Uniform(p.name, p.low, p.high, minbound=p.low, maxbound=p.high)
            for p in self.inputs.values()
        ]

    def parameters(self):
        return spotpy.parameter.generate(self.ranges)

    def evaluation(self):
        return self.series.observed

    def simulation(self, vector):
        values, s = tuple(vector), self.series
        if values not in self.runs:
            batch = self.stage.run(s.event, pd.DataFrame([values], columns=list(self.inputs)))
            failed = np.full(len(s.time), np.inf)
            self.runs[values] = (
                on_times(batch.matrix(s.gauge), s.time)[0] if batch.ok[0] else failed
            )
        self.spent.append(len(self.runs))
        return self.runs[values]

    def objectivefunction(self, simulation, evaluation, params):
        errors = (simulation - evaluation)[np.isfinite(evaluation)]
        priors = [p.prior.logpdf(v) for p, v in zip(self.inputs.values(), params[0], strict=True)]
        return sum(priors) - (len(errors) - 1) / 2 * np.log(errors @ errors)


def dream(stage, series, steps, seed=0):
    """The chains, and by generation the distinct engine runs so far and DREAM's largest R-hat."""
    setup = Setup(stage, series)
    with redirect_stdout(io.StringIO()), np.errstate(all="ignore"):
        sampler = spotpy.algorithms.dream(setup, dbformat="ram", save_sim=False, random_state=seed)
        r_hats = sampler.sample(steps, convergence_limit=0, **SETTINGS)
    length, chains = min(sampler.nChainruns), SETTINGS["nChains"]
    theta = sampler.bestpar[:, 1:length]
    draws = xr.Dataset({k: (("chain", "draw"), theta[..., j]) for j, k in enumerate(setup.inputs)})
    spent = setup.spent[2 * chains - 1 :: chains][: length - 1]
    return draws, pd.Series(np.max(r_hats, axis=1)[: length - 1], spent)
