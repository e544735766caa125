"""The default method: one descent through the whole record, and the posterior around its end.

As in the paper, an emulator stands in for the simulator while the posterior is sampled. But there
is one for the whole record, and most of its runs lie where the measurements point.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from uqlib.calibration import diagnostics
from uqlib.calibration.error_models import IndependentErrors
from uqlib.calibration.posterior import Posterior
from uqlib.emulation.designs import latin_hypercube
from uqlib.emulation.emulator import Emulator
from uqlib.errors import InputError
from uqlib.inference import processes
from uqlib.inference.calibration import NO_EFFECT, Calibration, Run, Runs, succeeded
from uqlib.inference.descent import Axes, Descent, descend
from uqlib.inference.misfit import Record
from uqlib.inference.refinement import INACCURATE
from uqlib.notices import Notice, Warn, collected

# For a table of points, the share of the water that each loses beyond what it may.
LostWater = Callable[[pd.DataFrame], np.ndarray]
ACCURATE = 1.0  # the error of the log likelihood at which the rounds end
_RAIN = "[rain]"  # the emulator's input for the factor on all rain. No parameter has such a name.
_LEAK = 0.002  # the share of lost water that counts like an error of one standard deviation
_RULED_OUT = 15.0  # standard deviations
_MOST_OF_DESIGN = 256
_OTHER_STARTS = 8
_BATCH = 12
_WIDENING = 2.0  # of the errors, for the first round's draws
_BETTER = 4.0  # a fall of the cost that shows the descent to have missed a better fit
_SHAPES = 24
_HARDLY_BETTER = 0.9  # of the squared error that the model as given has in the storms
_BETWEEN = 0.1  # the weight of the weather between storms, after a fit that was hardly better
_STORMS_FIRST = Notice(
    "storms_first",
    "A fit to the whole record hardly improved the storms, so the weather between them was given"
    " less weight. In dry weather the calibrated model may be no better than the model as given.",
    severity="note",
    audience="client",
)


class Survey:
    """The runs of a calibration with storm effects. Making one runs the descent.

    It also sets which of the calibration's optional parameters are `held`.

    Attributes
    ----------
    descent : Descent
        Its end is the model to hand on.
    as_given : (blocks,)
        The run of the model as given, in the form of the `record`.
    at_posterior : dict by series
        The runs of the last round of `refine`.
    """

    def __init__(self, calibration: Calibration, run: Run, lost: LostWater | None = None) -> None:
        if not calibration.parameters:
            raise InputError(
                'Under the error model "storms" a multiplier on each storm\'s rain is no parameter'
                ' of the model. Add one that is, or set error_model = "process".'
            )
        self.calibration = calibration
        self.series = list(calibration.series.values())
        self.record = Record(self.series, calibration.errors)
        calibration.held = processes.on_trial(calibration, len(self.record.storms))
        self.axes = Axes.of(calibration, calibration.parameters)
        self.as_given = self.record.of({s.name: s.as_given for s in self.series})
        self.at_posterior: Runs = {}
        self._run = run
        self._lost = lost
        self._x = pd.DataFrame()
        self._y = np.zeros((0, len(self.record.observed)))
        self._losses = np.zeros(0)
        self._history: dict[int, dict[str, float]] = {}
        self._is_drawn = np.zeros(0, bool)  # from the posterior
        self._evaluate(self._design())
        self._designed = len(self._x)
        start = self._start()
        self._history[len(self._x)] = {"best NSE": self.nse(self._y[-1])}
        self.descent = descend(self.record, self.axes, self._evaluate, start)
        self._try_given(start)
        self._put_storms_first(start)
        self._try_processes()
        self._history[len(self._x)] = {"best NSE": self.nse(self.descent.run)}

    def simulate(self, points: pd.DataFrame) -> Runs:
        """The fitted series at `points`, under the rain as given."""
        return self.calibration.simulate(self._run, self._inputs(points), self.series)

    def at_factors(self, factors: np.ndarray) -> Runs:
        """The series at the descent's end, with all rain multiplied by each factor."""
        return self.simulate(pd.DataFrame(dict(self.descent.point.iloc[0]) | {_RAIN: factors}))

    @property
    def rain_range(self) -> Any:
        """The design's distribution of the factor on the rain; None if there is no such input."""
        ranges = self.calibration.ranges
        return next((ranges[k] for k in self.calibration.factors.values() if k in ranges), None)

    def nse(self, run: np.ndarray) -> float:
        """Of one run's blocks: a geometric mean over the gauges that vary.

        It is of the whole record, or of the storms alone if they were put first.
        """
        record = self.record
        columns = {"squares": (run - record.observed) ** 2, "observed": record.observed}
        counts = record.emphasis == 1
        gauges = pd.DataFrame(columns)[counts].groupby(record.gauge[counts])
        variances = gauges["observed"].var(ddof=0)
        ratios = (gauges["squares"].mean() / variances)[variances > 0]
        return float(1 - np.exp(np.log(ratios + 1e-12).mean()))

    def idle(self) -> list[str]:
        """The parameters that change next to nothing at any gauge in any storm.

        Their slopes say so, and a run at their given values too: a storage may have no slope only
        because the fit has made it too deep to fill.
        """
        axes, descent = self.axes, self.descent
        allowed = NO_EFFECT**2 * self.record.sums(descent.errors[:-1] ** 2)
        changes = self.record.sums((descent.slopes[:-1] * (axes.high - axes.low)).T ** 2)
        is_flat = np.all(changes <= allowed, axis=(1, 2))
        is_flat &= descent.slopes[-1] == 0  # nor does it keep water from being lost
        idle: dict[str, float] = {}
        for name in np.compress(is_flat, axes.names).tolist():
            tried = idle | {name: self.calibration.given[name]}
            (run,) = self.record.of(self.simulate(descent.point.assign(**tried)))
            change = descent.misfit.errors(run) - descent.errors[:-1]
            if np.all(self.record.sums(change**2) <= allowed):
                idle = tried
        return list(idle)

    def posterior(self, widening: float = 1.0) -> Posterior:
        """Of the simulator's parameters alone, were the errors `widening` times as large.

        Each call fits the emulator to all runs so far.
        """
        good = succeeded(self._y)
        is_near = np.arange(len(good)) >= self._designed
        errors = _condensed(self.descent, self._y[good], is_near[good])
        emulators = {"record": self._emulator(good, errors)}
        latest = np.flatnonzero(self._is_drawn[good])[-2 * _BATCH :]
        residuals: dict[str, Any] = {"record": False}
        if len(latest) and self.calibration.emulator_error:
            residuals["record"] = emulators["record"].residuals_[latest]
        unsound = np.where(good, np.minimum(self._losses, _RULED_OUT), _RULED_OUT)
        if np.any(unsound[is_near] > 1):
            emulators["balance"] = self._emulator(np.ones_like(good), unsound[:, None])
            residuals["balance"] = False
        zeros = {name: np.zeros(len(one.expansion_.offset)) for name, one in emulators.items()}
        priors = self.calibration.parameters
        noise = IndependentErrors(widening)
        return Posterior(emulators, zeros, priors, noise, emulator_error=residuals)

    def add_runs(self, points: pd.DataFrame) -> None:
        """Run the simulator at any proposer's points. They serve as those of `refine` do."""
        self._descend_from_better(points, *self._evaluate(points))

    def refine(self, budget: int, warn: Warn) -> pd.DataFrame:
        """Run the simulator at posterior draws, in rounds, until the emulator is right there.

        The first draws come from a wider posterior, since no others would go where the emulator
        wrongly sees a bad fit. One that fits clearly better than the descent's end starts another.

        Returns
        -------
        A row for the start, the descent and each round, by the runs spent. It holds the NSE of the
        best point, and the spread of the emulator's error in the log likelihood at the new runs.
        """
        error = 0.0
        if budget >= 2 * _BATCH:
            self.add_runs(self._drawn(self.posterior(_WIDENING), _BATCH))
            self._history[len(self._x)] = {"best NSE": self.nse(self.descent.run)}
            budget -= _BATCH
        for size in [_BATCH] * (budget // _BATCH) or filter(None, [budget]):
            posterior = self.posterior()
            points = self._drawn(posterior, size)
            self.at_posterior = self.simulate(points)
            runs, losses = self._keep(points, self.at_posterior)
            self._is_drawn[-len(points) :] = True
            emulated = np.sum(posterior.simulate(points, "record") ** 2, axis=1)
            error = pd.Series(np.sum(self.descent.misfit.errors(runs) ** 2, 1) - emulated).std() / 2
            is_sound = np.all(losses < 1) and succeeded(runs).all()

            has_moved = self._descend_from_better(points, runs, losses)
            row = {"best NSE": self.nse(self.descent.run), "log likelihood's error": error}
            self._history[len(self._x)] = row
            if error < ACCURATE and is_sound and not has_moved:
                break
        if not error < 3 * ACCURATE:
            warn(INACCURATE)
        if self.record.emphasis.min() < 1:
            warn(_STORMS_FIRST)
        return pd.DataFrame.from_dict(self._history, orient="index").rename_axis("runs")

    def _drawn(self, posterior: Posterior, count: int) -> pd.DataFrame:
        theta = diagnostics.thin(self.calibration.rough_draws(posterior), count)
        return pd.DataFrame(theta, columns=posterior.names)

    def _descend_from_better(
        self, points: pd.DataFrame, runs: np.ndarray, losses: np.ndarray
    ) -> bool:
        """Descend again if one of these runs fits clearly better, and say whether one did."""
        scores = self.axes.scores(points)
        gains = self.descent.gains(scores, runs, losses)
        is_better = bool(gains.max() > _BETTER)
        if is_better:
            self.descent = descend(self.record, self.axes, self._evaluate, scores[gains.argmax()])
        return is_better

    def _try_given(self, start: np.ndarray) -> None:
        """Priors may lead away from the model as given, to a worse fit than it has."""
        given = pd.DataFrame([self.calibration.given]).reindex(columns=self.axes.names)
        scores = np.nan_to_num(self.axes.scores(given)).clip(self.axes.low, self.axes.high)
        if not np.allclose(scores, start):
            self.add_runs(self.axes.points(scores))

    def _put_storms_first(self, start: np.ndarray) -> None:
        """Descend anew, if the fit has served the weather between the storms, and not them."""
        left = self.descent.misfit.left_in_storms(self.descent.run, self.as_given)
        if left > _HARDLY_BETTER and not self.record.is_storm.all():
            self.record = Record(self.series, self.calibration.errors, _BETWEEN)
            self.descent = descend(self.record, self.axes, self._evaluate, start)

    def _try_processes(self) -> None:
        """Let go of each held parameter that left-out storms favour, and descend on."""
        calibration, descent = self.calibration, self.descent
        held = processes.not_favoured(calibration, descent, self._evaluate)
        if held != calibration.held:
            calibration.held = held
            self.axes = Axes.of(calibration, calibration.parameters)
            start = dict(zip(descent.axes.names, descent.scores, strict=True))
            scores = np.array([start.get(name, 0.0) for name in self.axes.names])
            self.descent = descend(self.record, self.axes, self._evaluate, scores)

    def _design(self) -> pd.DataFrame:
        """The points of notebook 01, whose runs are stored. Any input that they lack is filled."""
        calibration = self.calibration
        most = max(self.series, key=lambda s: len(s.x))
        design = most.x[:_MOST_OF_DESIGN].rename(
            columns={calibration.factors.get(most.event): _RAIN}
        )
        if missing := {k: one for k, one in self._ranges().items() if k not in design}:
            design[list(missing)] = latin_hypercube(missing, len(design))
        return design

    def _ranges(self) -> dict[str, Any]:
        names = [*self.axes.names, *self.calibration.held]
        ranges = {name: self.calibration.ranges[name] for name in names}
        return ranges | ({_RAIN: self.rain_range} if self.rain_range else {})

    def _start(self) -> np.ndarray:
        """The priors' modes; or if their run fails, the nearest point of the design that runs."""
        design = np.clip(
            self.axes.scores(self._x[succeeded(self._y)]), self.axes.low, self.axes.high
        )
        nearest = design[np.argsort(np.sum(design**2, axis=1))[:_OTHER_STARTS]]
        for scores in (np.zeros(len(self.axes.names)), *nearest):
            if succeeded(self._evaluate(self.axes.points(scores))[0])[0]:
                return scores
        raise InputError(
            "No parameter values were found at which all calibration events run. Mend the model,"
            " or remove the events whose runs fail: notebook 01 lists them."
        )

    def _inputs(self, points: pd.DataFrame) -> pd.DataFrame:
        factors = dict.fromkeys(self.calibration.factors.values(), points.get(_RAIN, 1.0))
        inputs = self.calibration.held | dict(points) | factors
        return self.calibration.simulator_points(pd.DataFrame(inputs))

    def _evaluate(self, points: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
        return self._keep(points, self.simulate(points))

    def _keep(self, points: pd.DataFrame, runs: Runs) -> tuple[np.ndarray, np.ndarray]:
        """Keep runs for the emulator, and return them as the descent takes them."""
        y = self.record.of(runs)
        losses = self._lost(self._inputs(points)) / _LEAK if self._lost else np.zeros(len(y))
        x = pd.DataFrame({_RAIN: 1.0} | self.calibration.held | dict(points))
        self._x = pd.concat([self._x, x], ignore_index=True)
        self._y = np.vstack([self._y, y])
        self._losses = np.append(self._losses, losses)
        self._is_drawn = np.append(self._is_drawn, np.zeros(len(y), bool))
        return y, losses

    def _emulator(self, rows: np.ndarray, y: np.ndarray) -> Emulator:
        ranges = self._ranges()
        emulator = Emulator(ranges, method="bayesian", explained_variance=1 - 1e-6)
        with collected():  # its error far from the posterior is no matter
            emulator.fit(
                self._x.loc[rows, list(ranges)], y, added=np.flatnonzero(rows) >= self._designed
            )
        held = self.calibration.held | ({_RAIN: 1.0} if _RAIN in ranges else {})
        return emulator.hold(held) if held else emulator


def _condensed(descent: Descent, runs: np.ndarray, is_near: np.ndarray) -> np.ndarray:
    """The errors of some runs in a few columns, with the same sum of squares in each row.

    They are the amounts of the shapes by which the near runs differ, and the length of the rest.
    """
    errors = descent.misfit.errors(runs)
    shapes = np.linalg.svd(errors[is_near] - descent.errors[:-1], full_matrices=False)[2][:_SHAPES]
    amounts = errors @ shapes.T
    return np.c_[amounts, np.linalg.norm(errors - amounts @ shapes, axis=1)]
