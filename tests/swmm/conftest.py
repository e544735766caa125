from pathlib import Path

import pytest

from uqlib.swmm.model import Model
from uqlib.swmm.simulator import Gauge, SwmmSimulator

RAIN = "Storm 0:10 20\nStorm 0:20 60\nStorm 0:30 30\nStorm 0:40 0"
GAGE = "G1 INTENSITY 0:10 1.0 TIMESERIES Storm"
SMALL = (Path(__file__).parents[1] / "fixtures" / "small.inp").read_text(encoding="ascii")


class Small:
    """A small model, edited by plain replacement: the slow and obvious twin of the editor."""

    rain, gage = RAIN, GAGE

    def __init__(self, folder):
        self.folder = folder
        folder.mkdir()

    def text(self, changes=None, more=""):
        text = SMALL + more
        for old, new in (changes or {}).items():
            assert old in text
            text = text.replace(old, new)
        return text

    def model(self, changes=None, more="", encoding="utf-8"):
        (self.folder / "net.inp").write_bytes(self.text(changes, more).encode(encoding))
        return Model.read(self.folder / "net.inp")

    def simulator(self, changes=None, more="", scales=(), **options):
        gauges = [Gauge("q", link="C2")]
        return SwmmSimulator(self.model(changes, more), scales, gauges, **options)

    def flow(self, changes=None, more="", **options):
        return self.simulator(changes, more, **options)({})["q"]

    def snapshot(self):
        return {path: path.read_bytes() for path in self.folder.rglob("*") if path.is_file()}


@pytest.fixture
def small(tmp_path):
    return Small(tmp_path / "Entwässerung 2020")
