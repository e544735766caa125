"""The ``uqlib`` command: arguments in, one call out."""

import argparse
import contextlib
import errno
import io
import json
import sys
from pathlib import Path
from typing import Any

import uqlib
from uqlib.errors import InputError, NotebookError, RunError
from uqlib.notices import Notice, merged
from uqlib.study.notebooks import NOTEBOOKS

_READING = {
    "column": "of the measurements, by name or by position from 0; it serves every sheet",
    "sheet": "of a workbook, likewise; by default all",
    "time": "the column of times, likewise",
    "start": "the date, for a file that has none",
    "step": "such as 5min, for a file without times",
    "decimal": "a point or a comma, if numbers such as 1,234 leave a doubt",
    "dayfirst": "true if 01/02/2024 is in February, false if in January",
    "encoding": "of a text file, if its names come out garbled",
}
_LOGGER = ("readings", "stamp", "interval")


def main(arguments: list[str] | None = None) -> int:
    """Run one command and return its exit code. A failure is one message, not a traceback."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # a console may lack the letters of a name
    options = _parser().parse_args(arguments)
    if getattr(options, "study", "") is None:
        options.study = "example"
        if Path("study.toml").is_file():
            print("This is the built-in example. For yours, name study.toml.", file=sys.stderr)
    try:
        options.command(options)
    except (InputError, RunError, OSError) as error:
        print(f"uqlib: error: {_plain(error)}", file=sys.stderr)
        return 1
    except NotebookError as error:
        print(f"uqlib: a notebook failed: {error}", file=sys.stderr)
        return 3
    except KeyboardInterrupt:
        print("\nuqlib: stopped. The same command carries on from here.", file=sys.stderr)
        return 130
    return 0


def _plain(error: Exception) -> str:
    """An error's message; for one of the operating system, with the path and a remedy."""
    if not isinstance(error, OSError) or not error.filename:
        return str(error)
    path = Path(str(error.filename2 or error.filename))
    if isinstance(error, FileExistsError | NotADirectoryError):
        for file in filter(Path.is_file, (path, *path.parents)):
            return f"{file} is a file, where a folder is needed. Choose another place with --out."
    path = path.parent if path.suffix == ".partial" else path
    remedy = " Close any program that has it open, or choose another place with --out."
    denied = error.errno in (errno.EACCES, errno.EROFS)
    return f"{path}: {error.strerror}.{remedy if denied else ''}"


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="uqlib", description=uqlib.__doc__.splitlines()[0])
    parser.add_argument("--version", action="version", version=uqlib.__version__)
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    def add(command: Any, text: str, out: str = "", default: str | None = None) -> Any:
        one = commands.add_parser(command.__name__[1:], help=text, description=text)
        one.set_defaults(command=command)
        if command is not _init:
            about = "a study file, or example (the default), adliswil or bogota"
            one.add_argument("study", nargs="?", metavar="STUDY", help=about)
        if out:
            one.add_argument("--out", default=default, help=out)
        return one

    about = "write a study file from SWMM models and their measurements"
    _add_init_options(add(_init, about, "default: study.toml", "study.toml"))
    about = "screen the survey, and say in a few runs what would spoil the long one"
    add(_check, about, "the folder for its figure; default: results/<the study's name>")
    folder = "the results folder; default: results/<the study's name>"
    for command, text, value in (
        (_run, "run the notebooks, and write the report and the calibrated model", "VALUE"),
        (_sweep, "run the notebooks over a grid of parameters, and compare", "VALUE,VALUE..."),
    ):
        one = add(command, text, folder)
        one.add_argument("--quick", action="store_true", help="small defaults, for a first look")
        about = "a notebook parameter; repeat for more"
        one.add_argument(
            "-p", nargs=2, action="append", default=[], metavar=("NAME", value), help=about
        )
        one.add_argument("--notebooks", metavar="DIR", help="use the edited notebooks there")
        numbers = [notebook.number for notebook in NOTEBOOKS.values()]
        about = "stop after notebook N"
        one.add_argument("--through", type=int, choices=numbers, metavar="N", help=about)
    add(_notebooks, "write editable copies of the notebooks", "default: notebooks", "notebooks")
    add(_design, "export the design, to be run elsewhere", "default: design.csv", "design.csv")
    return parser


def _add_init_options(init: argparse.ArgumentParser) -> None:
    def add_tagged(tag: str, dest: str, kind: type, metavar: str, about: str) -> None:
        """Several options fill one list, so that it keeps the order of the command line."""
        init.add_argument(
            f"--{tag}",
            dest=dest,
            action="append",
            type=lambda text: (tag, kind(text)),
            metavar=metavar,
            help=about,
        )

    about = "one model for the whole survey, or one for each storm"
    init.add_argument("models", nargs="+", type=Path, metavar="MODEL.inp", help=about)
    add_tagged("flow", "files", Path, "FILE", "a file or workbook of flows; repeat for more")
    add_tagged("depth", "files", Path, "FILE", "the same for depths")
    about = (
        "a file of tips, counts, depths or intensities, in place of the model's rain; repeatable"
    )
    add_tagged("rain", "rain", Path, "FILE", about)
    about = "for the --rain before it, any key of the study's rain: unit=mm, tip=0.2, gages=RG1 ..."
    add_tagged("rain-key", "rain", str, "KEY=VALUE", about)
    about = "where it is measured, unless the names tell; SERIES is a file, sheet or column"
    add_tagged("link", "places", str, "[SERIES=]NAME", about)
    add_tagged("node", "places", str, "[SERIES=]NAME", "or a node; its flow is its total inflow")
    about = "such as l/s, cfs or mm/5min; give a second, such as cm, for the depths"
    init.add_argument("--unit", action="append", help=about)
    init.add_argument("--area", type=float, help="in square metres, for a unit such as mm/5min")
    for name, about in _READING.items():
        init.add_argument(f"--{name}", help=about)
    about = "what the loggers store; by default init finds it from the files and their timing"
    init.add_argument("--readings", choices=("snapshots", "means"), help=about)
    about = "the point of its interval that a mean's time marks; default: end"
    init.add_argument("--stamp", choices=("end", "start", "middle"), help=about)
    init.add_argument("--interval", help="of the means, such as 5min; default: the file's step")
    init.add_argument("--warm-up", help="route the network only so long before each storm: 12h")


def _init(options: argparse.Namespace) -> None:
    from uqlib.commands.init import write_study
    from uqlib.commands.init.plan import Wishes
    from uqlib.measurements.stamps import as_duration

    given = {name: value for name, value in vars(options).items() if value is not None}
    idle = [name for name in (*_READING, *_LOGGER, "unit", "area") if name in given]
    if idle and not options.files:
        raise InputError(f"--{idle[0]} describes measurements: name them with --flow or --depth.")
    reading = {name: given[name] for name in _READING if name in given}
    for name in reading.keys() & {"column", "sheet", "time"}:
        reading[name] = int(reading[name]) if reading[name].isdecimal() else reading[name]
    if "dayfirst" in reading:
        reading["dayfirst"] = {"true": True, "false": False}.get(reading["dayfirst"].lower(), "")
    durations = {
        name: as_duration(given[name], f"--{name.replace('_', '-')}")
        for name in ("interval", "warm_up")
        if name in given
    }
    if any(duration.total_seconds() <= 0 for duration in durations.values()):
        raise InputError("--interval and --warm-up must be above 0, such as 5min or 6h.")
    wishes = Wishes(
        options.models,
        files=options.files or [],
        places=options.places or [],
        rain=_rain_files(options.rain or []),
        units=options.unit or [],
        area=options.area,
        reading=reading,
        logger={name: given[name] for name in _LOGGER if name in given},
        warm_up=durations.get("warm_up"),
    )
    for remark in write_study(wishes, Path(options.out)):
        print(f"Note: {remark}")
    name = f'"{options.out}"' if " " in options.out else options.out
    print(f"Wrote {name}. Look it over; then `uqlib check {name}` and `uqlib run {name}`.")


def _rain_files(given: list[tuple[str, Any]]) -> list[tuple[Path, dict[str, Any]]]:
    files: list[tuple[Path, dict[str, Any]]] = []
    for tag, argument in given:
        if tag == "rain":
            files.append((argument, {}))
            continue
        key, _, text = argument.partition("=")
        if not (files and text):
            raise InputError("--rain-key follows its file, as in --rain FILE --rain-key unit=mm.")
        files[-1][1][key] = text
        with contextlib.suppress(ValueError):  # a number, true or a list, but names stay text
            files[-1][1][key] = text if key == "gages" and text[0] != "[" else json.loads(text)
    return files


def _import_matplotlib() -> None:
    """For files only, and not with the settings of a matplotlibrc in the study's folder."""
    with contextlib.chdir(Path(uqlib.__file__).parent):
        import matplotlib

    matplotlib.use("agg")


def _check(options: argparse.Namespace) -> None:
    _import_matplotlib()
    from uqlib import plots
    from uqlib.commands.check import check_study
    from uqlib.study.builtin import load_study
    from uqlib.study.folder import results_folder

    study = load_study(options.study)
    plots.use_style()
    for line in check_study(study, results_folder(study, options.out)):
        print(line, flush=True)


def _run(options: argparse.Namespace) -> None:
    from uqlib.commands.kernel import JupyterKernel

    # The notebook format's validator would spend seconds on this grammar, which it never uses.
    sys.modules.setdefault("rfc3987_syntax", None)  # type: ignore[arg-type]
    with JupyterKernel() as kernel:
        if not options.notebooks:
            kernel.prepare()  # its imports and ours take as long, and each has a core
        from uqlib.commands.pipeline import Pipeline
        from uqlib.report.summary import median_scores
        from uqlib.study.folder import results_folder

        settings = ({"quick": True} if options.quick else {}) | dict(options.p)
        pipeline = Pipeline(options.study, options.notebooks, settings)
        summary = pipeline.run(options.out, options.through, kernel=kernel)
    for notice in merged([Notice.from_json(record) for record in summary["warnings"]]):
        print(notice.line)
    for line in median_scores(summary):
        print(line)
    print(summary["verdict"])
    if summary["synthetic"]:
        print("The measurements are synthetic.")
    if decisions := summary["decisions"]:
        for row in (*decisions["storms"], *decisions["options"]):
            print(row["sentence"])
    print(
        "Engine runs: {new} new, {reused} reused, {failed} failed.".format(**summary["engine_runs"])
    )
    print(f"Report: {results_folder(pipeline.study, options.out) / 'report.html'}")


def _sweep(options: argparse.Namespace) -> None:
    _import_matplotlib()
    from uqlib import plots
    from uqlib.commands.sweep import sweep
    from uqlib.files import replacing

    if not options.p:
        raise InputError("Say what to vary, such as: -p runs 64,128")
    grid = {
        name: list(dict.fromkeys(map(str.strip, values.split(",")))) for name, values in options.p
    }
    grid = ({"quick": ["true"]} if options.quick else {}) | grid
    table, folder = sweep(options.study, options.out, grid, options.notebooks, options.through)
    print(
        table.drop(columns=[*grid, "folder", "error"], errors="ignore").T.to_string(
            float_format="{:.4g}".format
        )
    )
    if table["error"].all():
        raise InputError(f"Every point failed; {folder / 'sweep.csv'} has the reasons.")
    plots.use_style()
    with replacing(folder / "sweep.png") as scratch:
        plots.sweep(table)[0].figure.savefig(scratch, format="png", dpi=200)
    for label, reason in table["error"][table["error"] != ""].items():
        print(f"Warning: the point {label} failed: {reason}")
    print(f"Table and figure: {folder / 'sweep.csv'} and sweep.png")


def _notebooks(options: argparse.Namespace) -> None:
    from uqlib.commands.templates import copy_notebooks

    copy_notebooks(options.study, Path(options.out))
    print(
        f"Wrote {options.out}. Open it with `jupyter lab`, or give it to `uqlib run --notebooks`."
    )


def _design(options: argparse.Namespace) -> None:
    from uqlib.study.builtin import load_study
    from uqlib.study.design import export_design

    for path in export_design(load_study(options.study), Path(options.out)):
        print(f"Wrote {path}.")
