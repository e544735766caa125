"""The manual's examples, executed.

``python`` blocks run in order, in one namespace for each page. A block whose first line is a
comment with a file name is saved under that name, and ``console`` blocks run as commands there.
"""

import re
import shlex
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

from uqlib.cli import main
from uqlib.study.settings import SETTINGS

ROOT = Path(__file__).parents[2]
PAGES = {path.name: path for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}


def blocks(page):
    return re.findall(r"^```(\w+)\n(.*?)^```", PAGES[page].read_text("utf-8"), re.S | re.M)


@pytest.mark.parametrize(
    "page", [p for p in PAGES if {"python", "console"} & {kind for kind, _ in blocks(p)}]
)
def test_the_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {}
    for kind, code in blocks(page):
        if named := re.match(r"# (\w+\.\w+)\n", code):
            Path(named[1]).write_text(code, encoding="utf-8")
        elif kind == "python":
            exec(code, namespace)
        elif kind == "console":
            for program, *arguments in (
                shlex.split(line, comments=True) for line in code.splitlines()
            ):
                if program == "uqlib":
                    assert main(arguments) == 0, arguments
                else:
                    subprocess.run([sys.executable, *arguments], check=True)


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_somewhere_and_toml_is_valid(page):
    for link in re.findall(r"\]\((?!http)([^)#]+)", PAGES[page].read_text(encoding="utf-8")):
        assert (PAGES[page].parent / link).exists(), link
    assert all(tomllib.loads(code) for kind, code in blocks(page) if kind == "toml")


def test_the_worked_example_is_the_built_in_study():
    shown = tomllib.loads(next(code for kind, code in blocks("own-model.md") if kind == "toml"))
    built_in = tomllib.loads((ROOT / "uqlib/study/data/bogota.toml").read_text(encoding="utf-8"))
    assert shown == {k: v for k, v in built_in.items() if k not in ("checksums", "description")}


def test_every_setting_is_described():
    page = PAGES["study-file.md"].read_text(encoding="utf-8")
    assert [name for name in SETTINGS if f"`{name}`" not in page] == []
