"""Running the notebooks in order through papermill, skipping those whose results are current."""

import ast
import shutil
import sys
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext, suppress
from functools import cache
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

import uqlib
from uqlib.commands.kernel import JupyterKernel
from uqlib.commands.templates import find_templates, read_notebook
from uqlib.errors import InputError, suggest
from uqlib.files import fingerprint, naming, replacing, write_whole
from uqlib.notices import Notice
from uqlib.report.publishing import write_report
from uqlib.study import provenance
from uqlib.study.builtin import load_study, study_source
from uqlib.study.folder import are_intact, mark_outdated, put_away, replace_files, results_folder
from uqlib.study.notebooks import EXPORTS, NOTEBOOKS
from uqlib.study.refusals import refuse_settings
from uqlib.study.results import Notes, read_notes
from uqlib.study.settings import SETTINGS, convert, decisive, resolve

_PLACES = {"study", "out", "store"}  # the parameters that the command itself gives
_OF_NO_RESULT = ("commands", "report")  # the packages that no notebook computes with


def run_study(
    study: str | Path = "example",
    out: str | Path | None = None,
    *,
    notebooks: str | Path | None = None,
    through: int | None = None,
    **settings: Any,
) -> dict[str, Any]:
    """Run a study through the notebooks, as ``uqlib run`` does, and return its summary.

    Parameters
    ----------
    study
        A study file, or the name of a built-in study.
    out
        The results folder; by default ``results/<the study's name>``.
    notebooks
        A folder of edited notebooks, which take the place of the packaged ones.
    through
        The number of the last notebook to run; by default all that the study has a use for.
    **settings
        Notebook parameters, such as ``quick=True`` or ``runs=256``.
    """
    return Pipeline(study, notebooks, settings).run(out, through)


class Pipeline:
    """The notebooks with their parameters, for one study."""

    def __init__(
        self, study: str | Path, notebooks: str | Path | None, settings: Mapping[str, Any]
    ) -> None:
        self.templates = find_templates(notebooks)
        for name in settings:
            self.check_name(name)
        self.given = {k: _typed(k, value) for k, value in settings.items() if value is not None}
        self.study = load_study(study, self.given.get("timeout"), self.given.get("paper", False))
        self.source = study_source(study)
        ours = {name: value for name, value in self.given.items() if name in SETTINGS}
        self.settings = resolve(ours, self.study.settings, self.study.defaults)

    def check_name(self, name: str) -> None:
        """Refuse a parameter that no notebook has."""
        known = {one for template in self.templates.values() for one in template.parameters}
        known -= _PLACES
        if name not in known:
            raise InputError(f"There is no parameter '{name}'. {suggest(name, sorted(known))}")

    def run(
        self,
        out: str | Path | None,
        through: int | None = None,
        *,
        store: Path | None = None,
        siblings: Sequence[Path] = (),
        kernel: JupyterKernel | None = None,
    ) -> dict[str, Any]:
        """Bring `out` up to date. Results that a folder in `siblings` has are copied from it.

        A `kernel` that the caller has started already is used, and left running.
        """
        refuse_settings(self.study, self.settings)
        folder = results_folder(self.study, out)
        if any(one.path.parent == folder / "notebooks" for one in self.templates.values()):
            raise InputError(f"The results would overwrite the notebooks in {folder}; use --out.")
        _spare_own_files(folder)
        wanted = [
            name
            for name, notebook in NOTEBOOKS.items()
            if not notebook.why_not(self.study) and (through is None or notebook.number <= through)
        ]
        notes: dict[str, Notes] = {}
        new_runs = 0
        moved: list[Notice] = []
        with _alone_in(folder), nullcontext(kernel) if kernel else JupyterKernel() as kernel:
            for name in wanted:
                basis = provenance.basis(name, self.study, notes)
                recipe = self._recipe(name, basis, notes)
                holders = (one for one in (folder, *siblings) if _holds(one, name, basis, recipe))
                holder = next(holders, None)
                if holder != folder:
                    mark_outdated(folder, [name, *NOTEBOOKS[name].descendants])
                if holder is None:
                    made = self._execute(name, folder, store, recipe, kernel)
                    if made["basis"] != basis:
                        raise InputError("The study changed while it ran. Run it again.")
                    new_runs += made["new_runs"]
                    moved += map(Notice.from_json, made["moved"])
                else:
                    _say(f"{name}: up to date")
                    if holder != folder:
                        moved += _copy(name, holder, folder)
                notes[name] = read_notes(folder / f"{name}.nc")
            moved += put_away(folder, self._outdated(folder))
            for name in NOTEBOOKS:
                (folder / "notebooks" / f"{name}.failed.ipynb").unlink(missing_ok=True)
            return write_report(self.study, folder, new_runs, moved)

    def _outdated(self, folder: Path) -> list[str]:
        """The notebooks of which `folder` has no results that are both current and undamaged."""
        current = provenance.all_current(self.study, folder)
        sound = {name for name, notes in current.items() if are_intact(folder, notes["files"])}
        return [name for name, row in NOTEBOOKS.items() if not sound >= {name, *row.ancestors}]

    def _recipe(self, name: str, basis: str, earlier: Mapping[str, Notes]) -> str:
        """All that decides a notebook's results. An edited one may read any earlier results."""
        template = self.templates[name]
        own = {
            k: v for k, v in self.given.items() if k in template.parameters and k not in SETTINGS
        }
        settings = decisive(name, self.settings), self.settings["quick"], self.settings["paper"]
        read = [notes["digests"] for notes in earlier.values() if template.is_edited]
        return fingerprint(_code(), template.cells, basis, settings, own, read)

    def _execute(
        self, name: str, folder: Path, store: Path | None, recipe: str, kernel: JupyterKernel
    ) -> Notes:
        """Run one notebook, and return the notes of the results that it stored."""
        import nbformat

        _say(f"{name}: running")
        began = time.monotonic()
        template = self.templates[name]
        offered = {"study": self.source, "out": str(folder), "store": store and str(store)}
        offered |= {profile: self.settings[profile] for profile in ("quick", "paper")}
        parameters = {
            key: value
            for key, value in (offered | self.given).items()
            if key in template.parameters and value is not None
        }
        executed = folder / "notebooks" / template.path.name
        failed = executed.with_suffix(".failed.ipynb")
        executed.parent.mkdir(exist_ok=True)
        results = folder / f"{name}.nc"
        before = _written_at(results)
        with naming(failed):  # papermill writes it, and its error on a full disk has no path
            notebook = kernel.execute(template.path, failed, parameters, template.is_edited)
        if _written_at(results) == before:
            raise InputError(f"{template.path} stored no results: it must call stage.save.")
        notes = read_notes(results)
        notebook.metadata["uqlib"] = _stamp(recipe, notes)
        write_whole(executed, nbformat.writes(notebook))
        failed.unlink()
        _say(f"{name}: done in {time.monotonic() - began:.0f} s")
        return notes


def _say(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


def _written_at(path: Path) -> int | None:
    return path.stat().st_mtime_ns if path.is_file() else None


@cache
def _code() -> str:
    """A fingerprint of uqlib's source, so that mending it outdates the results that it gave."""
    package = Path(uqlib.__file__).parent
    files = sorted(package.rglob("*.py"))
    used = [file for file in files if file.relative_to(package).parts[0] not in _OF_NO_RESULT]
    return fingerprint([file.read_text(encoding="utf-8") for file in used])


def _typed(name: str, value: Any) -> Any:
    if name in SETTINGS:
        return convert(name, value, "Parameters")
    with suppress(ValueError, SyntaxError):  # a parameter that an edited notebook added
        return ast.literal_eval(value)
    return value


def _spare_own_files(folder: Path) -> None:
    """Refuse a folder where the results would replace files that no run wrote."""
    own = []
    for path in (folder / "notebooks" / f"{name}.ipynb" for name in NOTEBOOKS):
        with suppress(FileNotFoundError):
            if "uqlib" not in read_notebook(path)["metadata"]:
                own.append(path)
    if not any(folder.glob("0[1-9]_*.nc")) and not (folder / ".lock").exists():
        own += filter(Path.exists, (folder / n for n in ("summary.json", "report.html", *EXPORTS)))
    if own:
        raise InputError(f"The results would overwrite {own[0]}; choose another folder with --out.")


@contextmanager
def _alone_in(folder: Path) -> Iterator[None]:
    folder.mkdir(parents=True, exist_ok=True)
    lock = FileLock(folder / ".lock")
    try:
        lock.acquire(blocking=False)
    except Timeout:
        _say(f"Waiting for another uqlib command in {folder}")
        lock.acquire()
    try:
        yield
    finally:
        lock.release()


def _stamp(recipe: str, notes: Notes) -> dict[str, Any]:
    return {"format": 1, "stamp": fingerprint(recipe, notes["digests"])}


def _holds(folder: Path, name: str, basis: str, recipe: str) -> bool:
    """Whether `folder` has all that the notebook would write by this recipe, undamaged."""
    results = folder / f"{name}.nc"
    executed = folder / "notebooks" / f"{name}.ipynb"
    if not results.is_file():
        return False
    notes = read_notes(results)
    return (
        notes["basis"] == basis
        and are_intact(folder, notes["files"])
        and executed.is_file()
        and read_notebook(executed)["metadata"].get("uqlib") == _stamp(recipe, notes)
    )


def _copy(name: str, source: Path, target: Path) -> list[Notice]:
    """Give `target` the results that a notebook has in `source`."""
    results = f"{name}.nc"
    before = read_notes(target / results)["files"] if (target / results).is_file() else {}
    files = {file: (source / file).read_bytes() for file in read_notes(source / results)["files"]}
    moved = replace_files(target, name, before, files)
    for file in (results, f"notebooks/{name}.ipynb"):
        with replacing(target / file) as scratch:
            shutil.copyfile(source / file, scratch)
    return moved
