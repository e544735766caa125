import numpy as np
import pytest

from uqlib.swmm.model import Model
from uqlib.swmm.simulator import Gauge, SwmmSimulator

RAIN = "Storm 0:10 20\nStorm 0:20 60\nStorm 0:30 30\nStorm 0:40 0"
GAGE = "G1 INTENSITY 0:10 1.0 TIMESERIES Storm"
SMALL = f"""[TITLE]
Two plots and two pipes
[OPTIONS]
FLOW_UNITS LPS
INFILTRATION HORTON
FLOW_ROUTING KINWAVE
START_DATE 06/01/2020
START_TIME 00:00:00
END_DATE 06/01/2020
END_TIME 03:00:00
REPORT_STEP 00:05:00
WET_STEP 00:01:00
DRY_STEP 00:01:00
ROUTING_STEP 30
[RAINGAGES]
{GAGE}
[SUBCATCHMENTS]
;;Name Gage Outlet Area Imperv Width Slope Curb
Roof G1 J1 2 80.0 100 1.0 0 ;a comment with 80.0 in it
Park G1 J2 3 20.0 150 2.0 0
[SUBAREAS]
Roof 0.015 0.2 1.5 4 25 OUTLET
Park 0.015 0.2 1.5 4 25 OUTLET
[INFILTRATION]
Roof 20 5 4 7 0
Park 20 5 4 7 0
[JUNCTIONS]
J1 12 3
J2 11 3
[OUTFALLS]
Out 10 FREE
[CONDUITS]
C1 J1 J2 200 0.013 0 0
C2 J2 Out 200 0.013 0 0
[XSECTIONS]
C1 CIRCULAR 1 0 0 0
C2 CIRCULAR 1.2 0 0 0
[TIMESERIES]
{RAIN}
[TAGS]
Subcatch Roof paved
Link C1 old
"""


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


@pytest.fixture
def plain_run(tmp_path):
    """Run a file where it lies as any user would, and read a link's flow with EPA's own reader."""
    import subprocess
    import sys

    from swmm.toolkit import output, shared_enum

    def run(path, link="C2"):
        results = str(tmp_path / "plain.out")
        script = "import sys; from swmm.toolkit import solver; solver.swmm_run(*sys.argv[1:])"
        command = [sys.executable, "-c", script, path, tmp_path / "plain.rpt", results]
        subprocess.run(command, check=True, capture_output=True, cwd=tmp_path)
        handle = output.init()
        output.open(handle, results)
        kind = shared_enum.ElementType.LINK
        links = [
            output.get_elem_name(handle, kind, i) for i in range(output.get_proj_size(handle)[2])
        ]
        last = output.get_times(handle, shared_enum.Time.NUM_PERIODS) - 1
        rate = shared_enum.LinkAttribute.FLOW_RATE
        flow = output.get_link_series(handle, links.index(link), rate, 0, last)
        output.close(handle)
        return np.array(flow)

    return run
