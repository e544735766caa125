"""The runs that an emulator learns from, and what sets some apart: repeats, crowding, roughness.

Rough runs oscillate, as dynamic wave routing does where pipes fill.
No smooth function of the inputs predicts such swings, and a polynomial that tries to is spoilt
far from the runs that have them. Gusty rain also makes a series turn sharply, but it does so in
the other runs too. So a turn counts only as far as the shapes of the calmer runs cannot explain it.
"""

from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from uqlib.emulation.expansion import Expansion
from uqlib.emulation.inputs import MIN_RUNS
from uqlib.emulation.polynomials import Basis

_COMPARED = 200  # runs of the design whose spacing stands for all
_ROUNDING = 0.01  # of a design's spacing: runs that lie nearer together are the same run

_TURN = 0.02  # of a run's range: the least height of a turn that counts
_SPIKE = 0.25  # of a run's range: a turn so high counts alone
_SHARP = 4  # steps within which a sharp turn has its height
_BURST = 5  # turns within `_SPAN` steps that make an oscillation
_SPAN = 15
_BLOCK = 50  # steps whose shapes are compared at a time
_SHAPES = 16  # that the calmer runs lend to a block
_STRETCH = 5  # how many times more of a shape a run may have than any calm run has
_CALM_RUNS = 256  # that those shapes are found from
_SMOOTHING = 7  # steps


@dataclass(frozen=True, eq=False)
class Training:
    """Runs at distinct points.

    Attributes
    ----------
    x : ndarray, shape (runs, inputs)
    y : ndarray, shape (runs, times)
        With the `rough` steps evened out.
    crowding : ndarray, shape (runs,)
        For a run that was added to the design, the log of how near it is to other runs, beside
        the design's own spacing. That is below 0; a run of the design has 0.
    rough : ndarray of bool, shape (runs, times)
    """

    x: np.ndarray
    y: np.ndarray
    crowding: np.ndarray
    rough: np.ndarray

    def __len__(self) -> int:
        return len(self.x)

    def at(self, rows: np.ndarray) -> "Training":
        """Some of the runs."""
        return Training(*(getattr(self, field.name)[rows] for field in fields(self)))

    @property
    def added(self) -> np.ndarray:
        """A mask of the runs that were added to the design."""
        return self.crowding < 0

    @property
    def emphasis(self) -> np.ndarray:
        """What least squares multiplies each run's error by: more where runs were added."""
        return np.exp(-self.crowding / 2)

    @property
    def is_rough(self) -> np.ndarray:
        """A mask of the runs that have rough steps."""
        return np.asarray(self.rough.any(axis=1))

    @cached_property
    def smooth(self) -> np.ndarray:
        """A mask of the runs that a fit is judged by: those with no rough step, if enough."""
        smooth = ~self.is_rough
        return smooth if np.sum(smooth & ~self.added) >= MIN_RUNS else np.ones_like(smooth)

    def error(self, residuals: np.ndarray) -> float:
        """What fits are compared by. Crowded runs count for more, and a design's rough ones not."""
        weights = np.exp(-self.crowding) * (self.smooth | self.added)
        return weights @ (residuals**2).sum(axis=1)

    def sample(self, size: int) -> np.ndarray:
        """At most `size` rows, at random; added runs come first, up to a third of them."""
        rows = np.random.default_rng(0).permutation(len(self))
        added = self.added[rows]
        favoured = added & (np.cumsum(added) <= size // 3)
        return np.sort(rows[np.argsort(~favoured, kind="stable")[:size]])


@dataclass(frozen=True, eq=False)
class Attempt:
    """What one method made of the training runs.

    Attributes
    ----------
    method : str
    expansion : Expansion
    residuals : ndarray, shape (runs, times)
        Cross-validated.
    rows : list of tuple
        For each principal component: its relative error, terms, candidates and degree.
    """

    method: str
    expansion: Expansion
    residuals: np.ndarray
    rows: list[tuple[float, int, int, int]]


def crowding_of(scores: np.ndarray, added: np.ndarray) -> np.ndarray:
    """See `Training`. Nearness is that of the series, so that idle inputs do not count."""
    crowding = np.zeros(len(scores))
    if added.any() and scores.size:
        probes = np.vstack([scores[added], scores[~added][:_COMPARED]])
        to_third_nearest = np.partition(cdist(probes, scores), 3, axis=1)[:, 3]
        of_added, of_design = np.split(to_third_nearest, [added.sum()])
        crowding[added] = np.log(np.clip(of_added / (np.median(of_design) + 1e-300), 0.01, 0.99))
    return crowding


def distinct_runs(basis: Basis, x: np.ndarray, added: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first row of each distinct point of `x`, in order, and each row's place among those.

    A run that is left out of a fit is predicted exactly if its repeat stays in, so repeats would
    fool cross-validation. In the design a rounded copy is a repeat too; `added` runs may crowd.
    """
    _, first, label = np.unique(x, axis=0, return_index=True, return_inverse=True)
    original = np.arange(len(x))
    design = first[~added[first]]
    shares = np.transpose([d.cdf(x[design, j]) for j, d in enumerate(basis.inputs.values())])
    spacing = np.ptp(shares, axis=0) * len(design) ** (-1 / x.shape[1])
    points = shares / np.where(spacing > 0, spacing, 1)
    near = KDTree(points).query_ball_point(points, _ROUNDING, p=np.inf)
    original[design] = [design[rows].min() for rows in near]
    original = original[first][label.ravel()]
    _, first, label = np.unique(original, return_index=True, return_inverse=True)
    rows = np.sort(first)
    return rows, np.searchsorted(rows, first[label])


def merged(values: np.ndarray, first: np.ndarray, place: np.ndarray) -> np.ndarray:
    """The mean row of `values` at each distinct point. Repeats that agree give theirs unchanged."""
    if len(first) == len(values):
        return values
    differences = np.zeros((len(first), values.shape[1]))
    np.add.at(differences, place, values - values[first][place])
    return values[first] + differences / np.bincount(place)[:, None]


def rough_steps(y: np.ndarray) -> np.ndarray:
    """Where each run of `y`, (runs, times), oscillates or has a wild spike: a mask like `y`."""
    ranges = np.ptp(y, axis=1)
    if y.shape[1] < _SPAN or not ranges.any():
        return np.zeros(y.shape, dtype=bool)
    # In a run that is nearly flat, swings that are nothing beside the other runs would count.
    ranges = np.maximum(ranges, np.median(ranges[ranges > 0]) / 4)
    y = y / ranges[:, None]
    heights = np.maximum(_peak_heights(y), _peak_heights(-y))
    suspect = _swinging(heights).any(axis=1)
    if not suspect.any():
        return np.zeros(y.shape, dtype=bool)

    restlessness = np.sum(heights**2, axis=1)
    calm = ~suspect | (restlessness <= np.median(restlessness))
    return _swinging(np.minimum(heights, _unexplained_bends(y, calm)))


def smoothed(y: np.ndarray, rough: np.ndarray) -> np.ndarray:
    """`y` with its `rough` steps evened out: a median takes the spikes, and a mean the swings."""
    rows = rough.any(axis=1)
    if not rows.any():
        return y
    even = ndimage.median_filter(y[rows], size=(1, _SMOOTHING), mode="nearest")
    even = ndimage.convolve1d(even, [0.25, 0.5, 0.25], axis=1, mode="nearest")
    y = y.copy()
    y[rows] = np.where(rough[rows], even, y[rows])
    return y


def _peak_heights(y: np.ndarray) -> np.ndarray:
    """How far each peak stands above the nearby steps on both of its sides; 0 at other steps."""
    before, after = (
        ndimage.minimum_filter1d(y, _SHARP + 1, axis=1, mode="nearest", origin=side * _SHARP // 2)
        for side in (1, -1)
    )
    is_peak = np.zeros(y.shape, dtype=bool)
    is_peak[:, 1:-1] = (y[:, 1:-1] > y[:, :-2]) & (y[:, 1:-1] >= y[:, 2:])
    return np.where(is_peak, y - np.maximum(before, after), 0)


def _swinging(heights: np.ndarray) -> np.ndarray:
    """The steps in and around each burst of turns, and each spike."""
    turns = (heights > _TURN).astype(np.int8)
    nearby = ndimage.convolve1d(turns, np.ones(_SPAN), axis=1, mode="constant")
    in_burst = ndimage.maximum_filter1d(nearby >= _BURST, _SPAN, axis=1)
    at_spike = ndimage.maximum_filter1d(heights > _SPIKE, _SMOOTHING, axis=1)
    return in_burst | at_spike


def _unexplained_bends(y: np.ndarray, calm: np.ndarray) -> np.ndarray:
    """How far each step lies off the line through its neighbours, beyond what `calm` runs share."""
    bends = np.pad(np.diff(y, 2, axis=1) / 2, ((0, 0), (1, 1)))
    lenders = np.flatnonzero(calm)[:: 1 + calm.sum() // _CALM_RUNS]
    for block in np.array_split(bends, max(1, y.shape[1] // _BLOCK), axis=1):
        lent = block[lenders]
        directions = lent / (np.linalg.norm(lent, axis=1, keepdims=True) + 1e-9)
        shapes = np.linalg.svd(directions, full_matrices=False)[2]
        shapes = shapes[: min(_SHAPES, block.shape[1] // 3)]
        most = _SPIKE + _STRETCH * np.abs(lent @ shapes.T).max(axis=0)  # or shapes hide spikes
        block -= np.clip(block @ shapes.T, -most, most) @ shapes
    return np.abs(bends)
