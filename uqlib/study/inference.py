"""A study's posterior: priors scaled to its data, an emulator refined where it lies, its checks."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize, stats

from uqlib.calibration import diagnostics, error_models
from uqlib.calibration.posterior import Posterior
from uqlib.calibration.tempering import sample_tempered
from uqlib.errors import InputError
from uqlib.study import cautions, ranking, refinement
from uqlib.study.provenance import PCE
from uqlib.study.records import Gauge, Series
from uqlib.study.stage import Stage

Errors = dict[str, Any]  # an error model for each gauge


@dataclass(frozen=True)
class ErrorPriors:
    """What one gauge's error models take, in its unit. A number in place of a prior is fixed."""

    sigma: Any
    discrepancy: Any
    tau: Any
    bias: Any
    offset: float
    floor: float | None


def error_priors(gauge: Gauge, series: list[Series], power: float) -> ErrorPriors:
    """The gauge's own settings, and for the rest priors scaled to its series.

    Standard deviations are uniform, as in the paper. Tau is lognormal, with 95% of it between one
    step and a hundred, or a sixth of the series if that is longer. The offset of the Box-Cox
    transform with that `power` is fitted.
    """
    observed = np.concatenate([s.observed[np.isfinite(s.observed)] for s in series])
    misfits = [np.sqrt(np.nanmean((s.y - s.observed) ** 2, axis=1)) for s in series]
    spread = float(max(observed.std(), *map(np.mean, misfits))) or 1.0
    step = min(np.median(np.diff(s.elapsed)) if len(s.time) > 1 else 1.0 for s in series)
    memory = float(max(100 * step, *(np.ptp(s.elapsed) / 6 for s in series)))
    # Dry spells, where model and gauge both give exactly 0, would drive sigma to 0 without a floor.
    chosen: dict[str, Any] = {"sigma": (spread / 1000, 2 * spread), "tau": (0.0, memory)}
    chosen |= {"discrepancy": (0.0, 2 * spread)} | gauge.errors
    if "offset" not in chosen:
        least = float(np.abs(observed).mean() or spread) / 10
        offsets = least * 2.0 ** np.arange(np.log2(max(observed.max() / least, 2)))
        closest = [(s, s.y[misfit.argmin()]) for s, misfit in zip(series, misfits, strict=True)]
        chosen["offset"] = _fitted_offset(closest, offsets, power, chosen)

    def prior(value: Any) -> Any:
        return stats.uniform(value[0], value[1] - value[0]) if isinstance(value, tuple) else value

    # One storm fixes little more than discrepancy**2 / tau. Under a uniform prior the posterior
    # would slide along that ridge to the end of tau's range, which would then set the bands' width.
    lasting = stats.lognorm(np.log(memory / step) / 4, scale=np.sqrt(memory * step))
    return ErrorPriors(
        sigma=prior(chosen["sigma"]),
        discrepancy=prior(chosen["discrepancy"]),
        tau=prior(gauge.errors.get("tau", lasting)),
        bias=stats.laplace(0, chosen.get("bias", spread / 8)),
        offset=chosen["offset"],
        floor=0.0 if min(observed.min(), *(s.y.min() for s in series)) >= 0 else None,
    )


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

    def cost(logs: np.ndarray, errors: error_models.ErrorModel) -> float:
        values = dict(zip(names, np.exp(logs), strict=True))
        return -sum(errors.log_density(s.observed, y, values, s.elapsed)[0] for s, y in runs)

    costs, start = [], box.mean(axis=1)
    for offset in offsets:
        errors = error_models.ProcessErrors(1.0, 1.0, 1.0, power=power, offset=offset)
        found = optimize.minimize(cost, start, errors, bounds=box, options={"ftol": 1e-7})
        costs.append(found.fun)
        start = found.x
    return float(offsets[np.argmax(np.array(costs) <= min(costs) + 2)])


@dataclass
class Calibration:
    """The measured series of the calibration events, with their emulators and priors."""

    stage: Stage
    series: dict[str, Series]
    emulators: dict[str, Any]
    priors: dict[str, Any]
    errors: Errors
    near: dict[str, int]  # how many of an emulator's last runs lie at the posterior
    points: pd.DataFrame  # where refinement ran the engine
    emulator_error: bool

    @classmethod
    def start(cls, stage: Stage) -> "Calibration":
        """Take up the design's emulators and the study's priors. `errors` is yet to be set."""
        return cls.of(stage, stage.series(), stage.load(PCE)["emulators"])

    @classmethod
    def of(
        cls, stage: Stage, series: dict[str, Series], emulators: dict[str, Any]
    ) -> "Calibration":
        """As `start`, from series and their emulators that are at hand."""
        series = {k: s for k, s in series.items() if s.use == "calibration" and s.is_measured}
        if not any(np.ptp(s.y[:, np.isfinite(s.observed)], axis=0).any() for s in series.values()):
            raise InputError(
                "No parameter changes the runs where there are measurements, so there is nothing"
                " to calibrate. Choose an event with rain, or other parameters or gauges."
            )
        emulators = {name: emulators[name] for name in series}
        used = {name for s in series.values() for name in s.x}
        priors = {p.name: p.prior for p in stage.study.parameters.values() if p.name in used}
        points = pd.DataFrame(columns=list(priors), dtype=float)
        return cls(stage, series, emulators, priors, {}, {}, points, stage.settings.emulator_error)

    @classmethod
    def load(cls, stage: Stage, stored: dict[str, Any]) -> "Calibration":
        """The calibration whose `parts` a notebook saved."""
        setup = stored["setup"]
        errors = {
            gauge: getattr(error_models, kind)(**{k: _from_json(v) for k, v in options.items()})
            for gauge, (kind, options) in setup["errors"].items()
        }
        return cls(
            stage,
            {name: s for name, s in stage.series().items() if name in stored["emulators"]},
            stored["emulators"],
            {name: _from_json(prior) for name, prior in setup["priors"].items()},
            errors,
            setup["near"],
            stored["points"].astype(float),  # a table without rows comes back untyped
            setup["emulator_error"],
        )

    def parts(self) -> dict[str, Any]:
        """What to save, so that a later notebook can `load` this calibration."""
        errors = {gauge: (type(e).__name__, _options(e)) for gauge, e in self.errors.items()}
        priors = {name: _to_json(prior) for name, prior in self.priors.items()}
        setup: dict[str, Any] = {"errors": errors, "priors": priors, "near": self.near}
        setup["emulator_error"] = self.emulator_error
        return {"emulators": self.emulators, "points": self.points, "setup": setup}

    def error_priors(self) -> dict[str, ErrorPriors]:
        """The priors of each measured gauge's errors."""
        return {
            name: error_priors(
                self.stage.study.gauges.get(name, Gauge(name)),
                [s for s in self.series.values() if s.gauge == name],
                self.stage.settings.power,
            )
            for name in dict.fromkeys(s.gauge for s in self.series.values())
        }

    def posterior(self, **changes: Any) -> Posterior:
        """The posterior, or what it would be with some attributes changed."""
        c = replace(self, **changes)
        residuals = {
            name: emulator.residuals_[-c.near[name] :] if c.near.get(name) else True
            for name, emulator in c.emulators.items()
        }
        return Posterior(
            c.emulators,
            {name: s.observed for name, s in c.series.items()},
            c.priors,
            c.errors,
            times={name: s.elapsed for name, s in c.series.items()},
            groups={name: s.gauge for name, s in c.series.items()},
            emulator_error=residuals if c.emulator_error else False,
        )

    def quick_draws(self, **changes: Any) -> Any:
        """Draws by tempering, from the `posterior` with those changes."""
        settings = self.stage.settings
        posterior = self.posterior(**changes)
        return sample_tempered(posterior, particles=settings.particles, seed=settings.seed)

    def rough_draws(self, posterior: Posterior) -> Any:
        """Fewer draws by tempering: enough to place engine runs, or to score a band."""
        settings = self.stage.settings
        particles = max(settings.particles // 4, min(settings.particles, 256))
        return sample_tempered(posterior, particles=particles, seed=settings.seed)

    def units(self) -> dict[str, str]:
        """The unit of each of the posterior's error parameters."""
        found = {}
        for name in self.posterior().names[len(self.priors) :]:
            base, _, owner = name.removesuffix("]").partition("[")
            series = next(s for s in self.series.values() if owner in ("", s.gauge, s.name))
            found[name] = series.time_unit if base == "tau" else series.unit
        return found

    def refine(self) -> pd.DataFrame:
        """Run the engine at posterior draws and refit, until the emulator is accurate there.

        Returns a row for each round, by the runs spent on each event. It holds the emulator's error
        at the new runs, before it saw them, over their misfit; the spread of the error that this
        makes in the log likelihood, which ends the refinement once it is below 0.25; and the best
        NSE of any run so far.
        """
        return refinement.refine(self)

    def rank(self, models: dict[str, Errors]) -> pd.DataFrame:
        """Compare error models by their predictions of held-out measurements, and by evidence.

        Each series is cut into six stretches. Alternate ones are fitted and the others predicted,
        then the reverse. CRPS is relative to the measurements' standard deviation, so that gauges
        can be averaged. All models share the emulator and its error, as refinement left them.
        """
        return ranking.rank(self, models)

    def review(self, model: str, draws: Any, other: Any) -> bool:
        """Warn of all that the draws give reason to, and tell whether the chains converged.

        `other` holds a second sampler's draws from the same posterior.
        """
        verdict = diagnostics.convergence(draws)
        agreement = diagnostics.agreement(draws, other)
        if not verdict.converged:
            self.stage.warn("not_converged", f"With {model} errors: {verdict.message}")
        elif not agreement["agrees"].all():
            names = ", ".join(agreement.index[~agreement["agrees"]])
            self.stage.warn(
                "samplers_disagree",
                f"With {model} errors, Metropolis and emcee disagree on {names}."
                " Raise 'emcee_iterations'; if they still do, raise 'iterations'.",
            )
        inputs = diagnostics.as_dataset(draws)[list(self.priors)]
        points = pd.DataFrame(diagnostics.thin(inputs, 2000), columns=list(self.priors))
        cautions.check_bounds(self.stage, model, points, self.priors)
        if model != "independent":  # once is enough, and that model is overconfident
            cautions.check_confounding(self.stage, points, self.priors)
        return bool(verdict.converged)


def _options(errors: error_models.ErrorModel) -> dict[str, Any]:
    options: dict[str, Any] = dict(errors.scales)
    if errors.coefficients:
        options |= {"bias": errors.coefficients["b0"], "degree": len(errors.coefficients) - 1}
    if isinstance(errors, error_models.ProcessErrors):
        options |= {"power": errors.power, "offset": errors.offset, "floor": errors.floor}
    return {name: _to_json(value) for name, value in options.items()}


def _to_json(value: Any) -> Any:
    if not hasattr(value, "dist"):
        return value
    return {"distribution": value.dist.name, "args": value.args, "keywords": value.kwds}


def _from_json(value: Any) -> Any:
    if not isinstance(value, dict):
        return value
    return getattr(stats, value["distribution"])(*value["args"], **value["keywords"])
