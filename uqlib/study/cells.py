"""What Jupyter's cells have set. It keeps old variables, which must not pass for new ones."""

import ast
import difflib
import re
from collections.abc import Callable, Iterable, Mapping
from numbers import Number
from pathlib import Path
from typing import Any

from uqlib.errors import InputError
from uqlib.study.settings import SETTINGS

PLACES = ("study", "out", "store")  # the parameters that are no settings
INJECTED = "# Parameters"  # how papermill's cell begins


def _nodes(source: str) -> list[ast.AST]:
    try:
        return list(ast.walk(ast.parse(source)))
    except SyntaxError:
        return []


def names_in(source: str, context: type = ast.Store) -> list[str]:
    """The names that a cell assigns to, or with `ast.Load` those that it reads."""
    return [n.id for n in _nodes(source) if isinstance(n, ast.Name) and isinstance(n.ctx, context)]


def _changed_by(source: str) -> set[str]:
    """The variables that a cell assigns to, in whole or in part: `a` in ``a.priors["k"] = 1``."""
    parts = [n for n in _nodes(source) if isinstance(n, ast.Subscript | ast.Attribute)]
    wholes = [re.split(r"\W", ast.unparse(n))[0] for n in parts if isinstance(n.ctx, ast.Store)]
    return {*names_in(source), *wholes}


def _sets_parameters(source: str) -> bool:
    return source.startswith(INJECTED) or {"study", "out"} <= set(names_in(source))


def parameter_cell(namespace: Mapping[str, Any]) -> str:
    """The cell of parameters as it was last run; nothing where no history is kept."""
    for source in reversed(namespace.get("In", ())):
        if _sets_parameters(source):
            return source
    return ""


def parameters_of(namespace: Mapping[str, Any], own: Iterable[str]) -> dict[str, Any]:
    """The values of the notebook's `own` parameters, and of any other that their cell now sets."""
    names = [*PLACES, *(names_in(parameter_cell(namespace)) or SETTINGS)]
    plain = [k for k in names if isinstance(namespace.get(k), str | Number | Path | None)]
    return {name: namespace.get(name) for name in (*plain, *own)}


def refuse_misspelt(names: Iterable[str]) -> None:
    """A notebook may add parameters, but one that is nearly ours is surely a slip."""
    known = [*PLACES, *SETTINGS]
    for name in names:
        near = difflib.get_close_matches(name.lower(), known, n=1, cutoff=0.75)
        if near and name not in known:
            raise InputError(
                f"There is no parameter '{name}'. Did you mean '{near[0]}'? If it is your own,"
                " give it a name less like ours."
            )


class Cells:
    """Follows which variables are left over from before an error, an interrupt or a change."""

    def __init__(self, shell: Any) -> None:
        self._shell = shell
        self._origins: dict[str, set[str]] = {}  # by variable, all that it was made from
        self._stale: set[str] = set()
        self._since: dict[str, set[str]] = {}  # by cell, the variables made since it last ran
        self._changed: dict[str, set[str]] = {}  # by cell, those that it changed then
        self._is_open = False  # whether the cells that now run belong to a stage
        self._source = ""
        self._cell = ""
        self.on_cell: Callable[[str], None] = lambda cell: None  # is told of each before it runs
        shell.events.register("pre_run_cell", self._before)
        shell.events.register("post_run_cell", self._after)

    @classmethod
    def anew(cls, shell: Any) -> "Cells":
        """The shell's one follower, for which all that an earlier stage made is left over."""
        cells = shell.meta["uqlib"] = shell.meta.get("uqlib") or cls(shell)
        cells._close()
        cells._is_open = True
        return cells

    def refuse_stale(self) -> None:
        """If the running cell reads what is left over."""
        if stale := sorted(self._reads() & self._stale):
            raise InputError(
                f"Nothing is saved, since '{stale[0]}' is left over from before an error, an"
                " interrupt or an edit. Run the cells in order, from that one or"
                " from the top. Finished engine runs are kept."
            )

    def _close(self) -> None:
        self._stale |= set(self._origins)
        self._origins, self._since, self._changed, self._is_open = {}, {}, {}, False

    def _reads(self) -> set[str]:
        arguments = {node.arg for node in _nodes(self._source) if isinstance(node, ast.arg)}
        return set(names_in(self._source, ast.Load)) - set(names_in(self._source)) - arguments

    def _before(self, cell: Any) -> None:
        self._source = self._shell.transform_cell(cell.raw_cell)
        self._cell = cell.cell_id or self._source
        self.on_cell(self._cell)
        if _sets_parameters(self._source):
            self._close()
        before, now = self._changed.get(self._cell, set()), _changed_by(self._source)
        self._changed[self._cell] = now
        self._stale |= before - now - self._since.get(self._cell, set())  # by a line since deleted
        self._stale &= set(self._shell.user_ns)

    def _after(self, result: Any) -> None:
        if isinstance(result.error_in_exec, KeyboardInterrupt):
            print("Stopped. Finished engine runs are kept: run this cell again to carry on.")
        made, reads = set(names_in(self._source)), self._reads()
        derived = {name for name, origins in self._origins.items() if origins & made}
        cell = self._cell
        if result.success and not reads & self._stale:
            self._stale = (self._stale | derived & self._since.get(cell, set())) - made
        else:
            self._stale |= made | derived
        self._since = {other: names | made for other, names in self._since.items()} | {cell: set()}
        if self._is_open:
            origins = reads.union(*(self._origins.get(name, ()) for name in reads))
            self._origins |= dict.fromkeys(made, origins)
