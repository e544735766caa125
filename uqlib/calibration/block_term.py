"""A term of the log likelihood under `StormErrors`: heavy-tailed errors of block means."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import stats

from uqlib.calibration.error_models.base import Values
from uqlib.calibration.error_models.storms import DEGREES, StormErrors
from uqlib.calibration.term import Term

_PRUNING = 0.1  # of the emulator's mean squared error, that dropping small terms may add
_NODE = 0.6  # the delay, in blocks and either way, at which the kernel's block means are exact


class BlockTerm(Term):
    """What the compiled likelihood of one series is made of.

    The emulator's error adds to the squared scale of each block. Its correlation in time is not
    kept: it is far smaller than the storm's own effect, which moves all blocks together.

    Attributes
    ----------
    blocks : Blocks
    block_expansion : Expansion
        The emulator of the block means, without the terms that are small beside its own error.
        If the delay is unknown, it gives them at three delays, one after the other.
    measured, variance : (blocks,)
        The measurements' means, and the variance of the emulator's error; both transformed.
    constant : float
        The part of the log likelihood that no parameter changes.
    """

    compiled = True
    errors: StormErrors

    def __init__(
        self, name: str, emulator: Any, observed: Any, times: Any, errors: Any, emulator_error: Any
    ) -> None:
        super().__init__(name, emulator, observed, times, errors, emulator_error)
        blocks = self.blocks = errors.blocks(self.times, self.seen)
        means = blocks.means(self.observed)
        slope = errors.box_cox.slope(means)
        self.measured = errors.box_cox.forward(means)
        self.block_expansion = replace(
            self.expansion,
            loadings=self._block_means(self.expansion.loadings),
            offset=self._block_means(self.expansion.offset[None])[0],
        )
        squares = np.zeros(len(means))
        if len(self.residuals):
            squares = np.mean(blocks.means(self.residuals) ** 2, axis=0)
            crowded = emulator.x_[emulator.added_] if hasattr(emulator, "added_") else None
            self.block_expansion = self.block_expansion.pruned(_PRUNING * squares.mean(), crowded)
        self.variance = squares * slope**2
        each = stats.t.logpdf(0, DEGREES) + np.log(slope / np.sqrt(1 - blocks.memory**2))
        self.constant = float(each.sum())

    def _block_means(self, rows: np.ndarray) -> np.ndarray:
        """(rows, times) -> (rows, delays * blocks): at the fixed delay, or at three nodes."""
        delay = self.errors.parameters["delay"]
        nodes = [delay.highest] if delay.is_fixed else [-_NODE, 0.0, _NODE]
        shifted = [self.errors.delayed(rows, {"delay": node}, self.times) for node in nodes]
        return np.hstack([self.blocks.means(one) for one in shifted])

    def powers_of_delay(self) -> np.ndarray:
        """What turns 1 and the scores into block means, (powers, blocks, 1 + components).

        Block means change smoothly with the delay, so the kernel takes them as a parabola in it.
        """
        shapes = np.c_[self.block_expansion.offset, self.block_expansion.loadings.T]
        if self.errors.parameters["delay"].is_fixed:
            return shapes[None]
        early, on_time, late = np.split(shapes, 3)
        slope = (late - early) / (2 * _NODE)
        return np.array([on_time, slope, (late + early - 2 * on_time) / (2 * _NODE**2)])

    def discrepancy(self, simulated: np.ndarray, values: Values) -> np.ndarray:
        """Measured less simulated block means, at each step of the block; 0 in the gaps."""
        found = np.zeros_like(simulated)
        found[:, self.seen] = self.blocks.spread_out(self.blocks.means(self.observed - simulated))
        return found

    def innovations(self, simulated: np.ndarray, values: Values) -> np.ndarray:
        """One for each block, at its first measurement, as the normal score of its Student's t."""
        simulated = self.errors.delayed(simulated, values, self.times)
        errors = self.errors.block_errors(self.blocks, self.observed, simulated)
        scale = np.sqrt(values["sigma"][:, None] ** 2 + self.variance)
        shocks = self.blocks.innovations(errors / scale)
        normal = -np.sign(shocks) * stats.norm.ppf(stats.t.sf(np.abs(shocks), DEGREES))
        found = np.full_like(simulated, np.nan)
        found[:, self.blocks.steps[self.blocks.starts]] = normal
        return found
