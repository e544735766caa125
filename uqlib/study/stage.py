"""What a notebook works through: its study and settings, earlier results, the engine, its files."""

import textwrap
import warnings
from collections import Counter
from collections.abc import Mapping
from functools import cached_property
from itertools import chain
from types import SimpleNamespace
from typing import Any, Self

import uqlib
from uqlib.errors import InputError, suggest
from uqlib.inference.series import Series
from uqlib.migrations import adopt_runs
from uqlib.notices import Notice, merged
from uqlib.runs.store import RunStore
from uqlib.study import cells, display, folder, provenance
from uqlib.study.builtin import load_study, with_ranges
from uqlib.study.notebooks import DATA, NOTEBOOKS
from uqlib.study.results import Notes, load_results, read_notes, write_results
from uqlib.study.running import Runner
from uqlib.study.settings import SETTINGS, convert, decisive, resolve
from uqlib.study.storm_factors import with_storm_factors

_PROFILES = ("quick", "paper")
_OF_EVERY_NOTEBOOK = (*_PROFILES, "workers", "scheduler")


def _own_settings(notebook: str) -> tuple[str, ...]:
    if notebook not in NOTEBOOKS:
        raise InputError(f"There is no notebook '{notebook}'. {suggest(notebook, NOTEBOOKS)}")
    return (*_OF_EVERY_NOTEBOOK, *NOTEBOOKS[notebook].settings)


class Stage:
    """One notebook at work on one study. A notebook begins with `Stage.open`.

    Parameters
    ----------
    notebook
        Its name, such as ``"03_pce"``.
    parameters
        Its parameters by name: ``globals()`` in a notebook. None leaves a setting to the study.

    Attributes
    ----------
    study
        The study, with a factor on each storm's rain if the design has those.
    as_written
        The study without them, by which results are judged current.
    settings
        The notebook's own settings, and those that the notebooks before it were run with.
    out
        The results folder.
    run
        ``run(event, points)`` runs the engine, unless the store has those runs.
    """

    def __init__(self, notebook: str, parameters: Mapping[str, Any]) -> None:
        self._own = _own_settings(notebook)
        self.notebook = notebook
        row = NOTEBOOKS[notebook]
        self._timeout = timeout = parameters.get("timeout") if "timeout" in row.settings else None
        named = str(parameters.get("study") or "example")
        study = load_study(named, timeout)
        self.out = folder.results_folder(study, parameters.get("out"))
        if named == "example" and self._is_for_paper(parameters.get("paper")):
            study = load_study(named, timeout, paper=True)
        self.as_written = study
        if reason := row.why_not(study):
            raise InputError(reason)

        self._earlier: dict[str, Notes] = {}
        for source in row.sources:
            self.notes(source)
        self._basis = provenance.basis(notebook, study, self._earlier)
        self.settings = self._settings(parameters)
        of_design = self._earlier[DATA]["settings"] if self._earlier else vars(self.settings)
        self._has_storm_factors = of_design["error_model"] == "storms"
        if self.settings.error_model == "storms" and not self._has_storm_factors:
            raise InputError(
                f'The error model "storms" shapes the design, and that of {DATA} was made for'
                f' another. Run {DATA}.ipynb with error_model = "storms" first.'
            )
        self._store = RunStore(str(parameters.get("store") or self.out / "runs"))
        self._take(self._earlier.get(DATA, {}).get("ranges", {}))
        self._notices: dict[str, list[Notice]] = {}  # these two by the cell that gave them
        self._files: dict[str, dict[str, bytes]] = {}
        self._begin("")
        self._text = study.text
        self._given = dict(parameters)
        self._namespace: Mapping[str, Any] = {}
        self._cells: cells.Cells | None = None

    def _begin(self, cell: str) -> None:
        """A cell that runs again takes back the warnings and the files that it gave before."""
        self._cell = cell
        self._notices[cell], self._files[cell] = [], {}

    def _take(self, ranges: dict[str, Any]) -> None:
        """Work on the study with these ranges."""
        self._ranges = ranges
        study = with_ranges(self.as_written, ranges, self._timeout) if ranges else self.as_written
        study = study.fitted if NOTEBOOKS[self.notebook].fitted_only else study
        self.study = with_storm_factors(study) if self._has_storm_factors else study
        adopt_runs((period.simulator for period in study.periods), self._store)
        self.run = Runner(self.study, self.settings, self._store)

    def set_ranges(self, ranges: Mapping[str, tuple[float, float]]) -> None:
        """Give some parameters other ranges than the study file does, in all notebooks."""
        wanted = {name: list(ends) for name, ends in ranges.items()}
        if wanted == self._ranges:
            return
        if self.notebook != DATA or self.run.used:
            raise InputError(f"Ranges come before any run. Run {DATA}.ipynb from its top.")
        self._take(wanted)

    def _is_for_paper(self, given: Any) -> bool:
        first = self.out / f"{DATA}.nc"
        if given is None and self.notebook != DATA and first.is_file():
            return read_notes(first)["paper"]
        return resolve({"paper": given}, {}, {})["paper"]

    def _settings(self, parameters: Mapping[str, Any]) -> SimpleNamespace:
        """Only those that its results are stamped with, so that no other can leave them stale."""
        study = self.as_written
        used = {k: v for notes in self._earlier.values() for k, v in notes["settings"].items()}
        defaults = study.defaults | {name: used[name] for name in used.keys() & {"error_model"}}
        given = {name: parameters.get(name) for name in self._own}
        for profile in _PROFILES:  # they stay as in the first notebook unless something sets them
            if self._earlier and given[profile] is None and profile not in study.settings:
                given[profile] = self._earlier[DATA][profile]
        values = resolve(given, study.settings, defaults)
        return SimpleNamespace(**used | {name: values[name] for name in given})

    @classmethod
    def open(cls, notebook: str, namespace: Mapping[str, Any]) -> Self:
        """A notebook's stage, from its ``globals()``. No parameter is silently ignored."""
        shell = namespace["get_ipython"]() if "get_ipython" in namespace else None
        follower = cells.Cells.anew(shell) if shell else None
        before = getattr(namespace.get("stage"), "_given", {})  # `study` may be a record by now
        given = cells.parameters_of(namespace, _own_settings(notebook))
        cells.refuse_misspelt(given)
        parameters = {name: before.get(name) for name in cells.PLACES} | given
        stage = cls(notebook, parameters)
        stage._refuse_ignored(parameters)
        if follower:
            stage._namespace, stage._cells, follower.on_cell = namespace, follower, stage._begin
            stage._catch_notices()
            chosen = {name for name in SETTINGS if parameters.get(name) is not None}
            is_by_hand = not cells.parameter_cell(namespace).startswith(cells.INJECTED)
            for name in sorted(chosen - vars(stage.settings).keys()) if is_by_hand else ():
                stage.say(f"'{name}' does nothing here. Set it in the notebook that lists it.")
        return stage

    def _refuse_outdated(self) -> None:
        """In Jupyter, cells may have run in any order, or not to their end."""
        if not self._cells:
            return
        now = cells.parameters_of(self._namespace, self._own)
        changed = [f"'{name}'" for name, value in now.items() if value != self._given.get(name)]
        if self.as_written.text != self._text:
            changed.append("the study file")
        if changed:
            raise InputError(
                f"Nothing is saved, since {changed[0]} was changed after the stage was opened. Run"
                " the notebook from its top. Finished engine runs are kept."
            )
        self._cells.refuse_stale()

    def _refuse_ignored(self, parameters: Mapping[str, Any]) -> None:
        """All notebooks may be given the same parameters, but none can change an earlier one."""
        own = {*NOTEBOOKS[self.notebook].settings, "error_model"}  # 06 may yet choose another
        for source, notes in self._earlier.items():
            for name, used in notes["settings"].items():
                value = parameters.get(name)
                is_foreign = name not in own and isinstance(value, str | int | float)
                if is_foreign and convert(name, value, source) != used:
                    raise InputError(
                        f"'{name}' is a parameter of {source}, whose results are for"
                        f" {name} = {used}. Run {source}.ipynb with {name} = {value} first."
                    )

    def __repr__(self) -> str:
        shown = decisive(self.notebook, vars(self.settings)).items()
        settings = ", ".join(f"{name} = {value}" for name, value in shown if value is not None)
        measured = " (synthetic measurements)" if self.study.synthetic else ""
        return f"Study '{self.study.name}'{measured}. {settings}".strip()

    def notes(self, notebook: str) -> Notes:
        """An earlier notebook's settings and small tables. Outdated results are refused."""
        return provenance.current_notes(notebook, self.as_written, self.out, self._earlier)

    def load(self, notebook: str, *only: str) -> dict[str, Any]:
        """What an earlier notebook saved, by name: all, or `only` some. It must be current."""
        self.notes(notebook)
        return load_results(self.out / f"{notebook}.nc", only or None)

    def series(self, use: str | None = "calibration") -> dict[str, Series]:
        """The calibration storms that have a design. Or all storms of another use, or of any."""
        storms = {name: s for name, s in self._all_series.items() if s.is_storm}
        if use == "calibration":
            return {name: s for name, s in storms.items() if len(s.y)}
        return {name: s for name, s in storms.items() if use in (None, s.use)}

    def windows(self) -> dict[str, Series]:
        """Every series, in the study's order: the storms, and the weather between them."""
        return dict(self._all_series)

    @cached_property
    def _all_series(self) -> dict[str, Series]:
        series = self.load(DATA, "series")["series"]
        return {name: s for name, s in series.items() if self.study.reads(s.gauge)}

    def in_detail(self, series: Mapping[str, Series]) -> dict[str, Series]:
        """The few series, as many as the setting `detail`, that get figures of their own.

        First comes the largest storm of each use at the first gauge, then at the next gauge, and
        then the second largest.
        """
        places = list(dict.fromkeys(s.gauge for s in series.values()))
        seen: Counter[tuple[str, str]] = Counter()
        order = {}
        for name, s in sorted(series.items(), key=lambda item: -item[1].peak):
            seen[s.use, s.gauge] += 1
            order[name] = (not s.is_measured, seen[s.use, s.gauge], places.index(s.gauge), s.use)
        chosen = sorted(order, key=order.__getitem__)[: self.settings.detail]
        return {name: s for name, s in series.items() if name in chosen}

    def notify(self, *notices: Notice) -> None:
        """Keep notices for summary.json and the report, and print each kind once."""
        known = {(notice.code, notice.gist) for notice in chain(*self._notices.values())}
        self._notices[self._cell] = list(dict.fromkeys([*self._notices[self._cell], *notices]))
        for notice in merged([one for one in notices if (one.code, one.gist) not in known]):
            self.say(notice.line)

    def _catch_notices(self) -> None:
        """Send here what the Python interface warns of, in place of Jupyter's red box."""
        usual = getattr(warnings.showwarning, "usual", warnings.showwarning)

        def show(message: Any, *rest: Any, **options: Any) -> None:
            if isinstance(message, Notice):
                self.notify(message)
            else:
                usual(message, *rest, **options)

        show.usual = usual  # type: ignore[attr-defined]
        warnings.showwarning = show
        warnings.simplefilter("always", Notice)

    def say(self, *texts: str) -> None:
        """Print a paragraph for each text."""
        for text in filter(None, texts):
            print(textwrap.fill(text, 100))

    def progress(self, label: str) -> display.ProgressLine:
        """For ``with stage.progress("Sampling") as progress``, to pass to a long step."""
        return display.ProgressLine(label)

    def show(self, axes: Any, name: str, series: Series | None = None) -> None:
        """Show the figure that `axes` lie in. `save` writes it to ``figures/``."""
        several = len(self.study.events) > 1 or len(self.study.gauges) != 1
        suffix = f"_{folder.slug(series.name)}" if series and several else ""
        image = display.render(axes)
        self.export({f"figures/{self.notebook[:2]}_{name}{suffix}.png": image})
        display.show_png(image, name.replace("_", " "))

    def export(self, files: Mapping[str, bytes]) -> None:
        """Have `save` write some files, such as those of `uqlib.study.exports`."""
        self._files[self._cell] |= files

    def save(self, **parts: Any) -> None:
        """Write this notebook's figures and exports, and the results that later ones `load`."""
        self._refuse_outdated()
        row = NOTEBOOKS[self.notebook]
        path = self.out / f"{row.name}.nc"
        before = read_notes(path) if path.is_file() else {"files": {}, "digests": {}}
        files = {name: content for own in self._files.values() for name, content in own.items()}
        notices = dict.fromkeys(chain(*self._notices.values()))
        moved = folder.replace_files(self.out, row.name, before["files"], files)
        for notice in moved:
            self.say(notice.line)
        digests = (
            {"fitted": provenance.fitted_digest(self.study, parts["series"])}
            if row.name == DATA
            else {}
        )
        notes = {
            "version": uqlib.__version__,
            "basis": self._basis,
            "digests": digests,
            "settings": decisive(row.name, vars(self.settings)),
            "ranges": self._ranges,
            "quick": self.settings.quick,
            "paper": self.settings.paper,
            "warnings": [notice.to_json() for notice in notices],
            "runs": self.run.used,
            "files": folder.hashes_of(files),
            "new_runs": self.run.new,
            "moved": [notice.to_json() for notice in moved],
        }
        digests = write_results(path, parts, notes)
        if digests != before["digests"] or notes["settings"] != before["settings"]:
            folder.mark_outdated(self.out, row.descendants)
