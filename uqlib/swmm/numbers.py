"""From the values of a simulator's parameters to the numbers in its model."""

import math
from collections.abc import Mapping
from datetime import datetime
from itertools import compress

import numpy as np

from uqlib.errors import InputError, suggest
from uqlib.files import fingerprint
from uqlib.swmm import text as txt
from uqlib.swmm.edits import Edits
from uqlib.swmm.gauges import Gauge
from uqlib.swmm.model import Model, once_per_model
from uqlib.swmm.quantities import NEW, ModelCell
from uqlib.swmm.rewrites import Writing
from uqlib.swmm.scales import ACTIONS, Scale, selected
from uqlib.swmm.series import Factor, RecordSource


class Numbers:
    """Every number that some scales act on.

    Absolute values come first, then all multipliers, then what is added, and last the legal limits.

    Parameters
    ----------
    cells_of : dict, optional
        The cells of each scale, where they are not those that it selects.

    Attributes
    ----------
    cells : list of ModelCell
    before : (cells,)
        Their values in the model as given.
    members : dict
        The indices of each parameter's cells.
    identities : dict
        For each parameter a hash of what it does, in which its name plays no part.
    """

    def __init__(
        self,
        model: Model,
        scales: tuple[Scale, ...],
        gauges: tuple[Gauge, ...],
        cells_of: Mapping[str, list[ModelCell]] | None = None,
    ) -> None:
        self._model = model
        self._scales = {scale.name: scale for scale in scales}
        cells_of = cells_of or {scale.name: selected(model, scale, gauges) for scale in scales}
        chosen = {
            name: sorted(cells, key=lambda cell: cell.address) for name, cells in cells_of.items()
        }
        _refuse_two_values(model, {s.name: chosen[s.name] for s in scales if s.mode == "set"})
        by_address = {cell.address: cell for cells in chosen.values() for cell in cells}
        self._addresses = sorted(by_address)
        self.cells = [by_address[address] for address in self._addresses]
        index = {address: i for i, address in enumerate(self._addresses)}
        self.members: dict[str, np.ndarray] = {}
        self.identities: dict[str, str] = {}
        self._floors: dict[str, np.ndarray] = {}  # below which an absolute value sets nothing
        for name, cells in chosen.items():
            mode = self._scales[name].mode
            self.members[name] = np.array([index[cell.address] for cell in cells], dtype=int)
            action: list[object] = [mode, [cell.address for cell in cells]]
            if mode == "set":
                self._floors[name] = np.array([c.value if c.is_ceiling else -np.inf for c in cells])
                action.append(self._floors[name])
            self.identities[name] = fingerprint(*action)
        self.before = np.array([cell.value for cell in self.cells])
        self._low = np.array([cell.low for cell in self.cells])
        self._high = np.array([cell.high for cell in self.cells])
        self._sources = {i: cell.source for i, cell in enumerate(self.cells) if cell.source}
        self._gauges = {i: cell.gauge for i, cell in enumerate(self.cells) if cell.gauge}
        self._reach_engine = np.array([not cell.gauge for cell in self.cells], dtype=bool)

    def problem(self, values: Mapping[str, float]) -> str | None:
        """What is wrong with some values, if anything. The engine itself would run on NaN."""
        for name, value in values.items():
            scale = self._scale(name)
            is_any_field = scale.mode == "set" and scale.scales is None  # such as an elevation
            if scale.mode == "add" or is_any_field:
                if not math.isfinite(value):
                    return f"the value '{name}' is {value}, but must be finite"
            elif not 0 <= value < math.inf:
                what = "multiplier" if scale.mode == "multiply" else "value"
                return f"the {what} '{name}' is {value}, but must be finite and not negative"
        return None

    def _scale(self, name: str) -> Scale:
        if name not in self._scales:
            hint = suggest(name, self._scales)
            raise InputError(f"'{name}' is not a parameter of {self._model.name}. {hint}")
        return self._scales[name]

    def after(self, values: Mapping[str, float]) -> np.ndarray:
        """The numbers under some values, held within their legal limits."""

        def turn(name: str) -> tuple[int, str, float]:
            """Rounding depends on the order, so that must not depend on the names."""
            return list(ACTIONS).index(self._scale(name).mode), self.identities[name], values[name]

        after = self.before.copy()
        for name in sorted(values, key=turn):
            members = self.members[name]
            acted_on = ACTIONS[self._scales[name].mode](after[members], float(values[name]))
            after[members] = np.maximum(acted_on, self._floors.get(name, -np.inf))
        return np.clip(after, self._low, self._high)

    def digest(self, after: np.ndarray) -> str:
        """A hash of the numbers that have changed for the engine."""
        changed = (after != self.before) & self._reach_engine
        addresses = "\n".join(compress(self._addresses, changed.tolist()))
        return fingerprint(addresses.encode("latin-1"), after[changed] + 0.0)  # -0.0 is 0.0

    def datums(self, after: np.ndarray) -> dict[str, float]:
        """What is added to the series of some gauges."""
        return {gauge: float(after[i]) for i, gauge in self._gauges.items() if after[i] != 0}

    def factors(self, after: np.ndarray) -> dict[RecordSource, float]:
        """The factor on each series and station that has changed."""
        return {source: float(after[i]) for i, source in self._sources.items() if after[i] != 1}

    def write(
        self,
        after: np.ndarray,
        edits: Edits,
        period: tuple[datetime, datetime] | None = None,
        factors: Mapping[RecordSource, Factor] | None = None,
    ) -> None:
        """Add the other changes to `edits`. A number that has not changed keeps its spelling.

        With a `period`, new series cover only that. `factors` replace those in `after`.
        """
        changed = [(self.cells[i], float(after[i])) for i in np.flatnonzero(after != self.before)]
        for cell, value in changed:
            if not cell.rewrite:
                _write(cell, txt.number_token(value), edits)
        writing = Writing(self._model, edits, factors or self.factors(after), period)
        for cell, value in changed:
            if cell.rewrite and cell.row:
                cell.rewrite(writing, cell.row, value)

    def lines(self) -> list[int]:
        """The offset of each number's line in the input file."""
        return [cell.row.start for cell in self.cells if cell.row]


@once_per_model
def numbers_of(model: Model, scales: tuple[Scale, ...], gauges: tuple[Gauge, ...]) -> Numbers:
    """Shared by the simulators of all events on one model."""
    return Numbers(model, scales, gauges)


def _write(cell: ModelCell, token: str, edits: Edits) -> None:
    if cell.row is None:
        return
    if cell.row.start == NEW:
        edits.add(cell.section, " ".join([*cell.row.as_written()[:-1], token]))
        return
    edits.replace(cell.row, cell.field, token)
    for position, other in cell.other_tokens:
        edits.replace(cell.row, position, other)
    for section, line in cell.other_lines:
        if line not in edits.added.get(section, ()):
            edits.add(section, line)


def _refuse_two_values(model: Model, absolute: Mapping[str, list[ModelCell]]) -> None:
    set_by: dict[str, str] = {}
    for name, cells in absolute.items():
        for cell in cells:
            other = set_by.setdefault(cell.address, name)
            if other != name:
                raise InputError(
                    f"The parameters '{other}' and '{name}' would both set the same number of "
                    f"'{model.shown(cell.owner)}'. Narrow one, or make it a multiplier."
                )
