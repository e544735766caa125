from datetime import datetime

from uqlib.measurements.monitors import read_discharges
from uqlib.measurements.source import Options


def test_the_stops_may_stand_before_the_starts(tmp_path):
    path = tmp_path / "edm.csv"
    path.write_text(
        "Stop,Start\n2023-01-13 15:40,2023-01-13 14:05\n2023-01-16 20:40,2023-01-16 19:05\n",
        encoding="ascii",
    )
    assert read_discharges(path, Options()).tolist() == [
        [datetime(2023, 1, 13, 14, 5), datetime(2023, 1, 13, 15, 40)],
        [datetime(2023, 1, 16, 19, 5), datetime(2023, 1, 16, 20, 40)],
    ]
