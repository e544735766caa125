"""Reading what the engine wrote: its binary results and the messages in its report."""

import errno
import re
import struct
from pathlib import Path

import numpy as np
import pandas as pd

from uqlib.swmm.text import upper

_MAGIC = 516114522
_COLUMNS = {("node", "depth"): 0, ("node", "flow"): 4, ("link", "flow"): 0, ("link", "depth"): 1}
_SYSTEM = {"~rain": 1, "~flooding": 10}


def read_output(path: Path, wanted: dict[str, tuple[str, str, str]]) -> dict[str, pd.Series]:
    """The series named in `wanted` (name: kind, object's token, quantity), then the system's.

    The engine does not notice failed writes, so a file that is not whole raises `OSError`.
    """
    content = path.read_bytes()
    incomplete = OSError(errno.EIO, "SWMM's results are incomplete; is the disk full?", str(path))
    if len(content) < 52:
        raise incomplete
    subcatchments, nodes, links, pollutants = struct.unpack_from("<4i", content, 12)
    position, _, first, periods, _, magic = struct.unpack("<6i", content[-24:])
    sizes = {
        "subcatchment": (subcatchments, 8 + pollutants),
        "node": (nodes, 6 + pollutants),
        "link": (links, 5 + pollutants),
    }
    width = sum(count * size for count, size in sizes.values()) + 15
    if magic != _MAGIC or len(content) != first + periods * (8 + 4 * width) + 24:
        raise incomplete
    column, columns = 0, {}
    for kind, (count, size) in sizes.items():
        for _ in range(count):
            (length,) = struct.unpack_from("<i", content, position)
            position += 4 + length
            columns[kind, upper(content[position - length : position].decode("latin-1"))] = column
            column += size
    picks = {
        name: columns[kind, upper(token)] + _COLUMNS[kind, quantity]
        for name, (kind, token, quantity) in wanted.items()
    } | {name: column + offset for name, offset in _SYSTEM.items()}
    records = np.frombuffer(content, [("day", "<f8"), ("values", "<f4", width)], periods, first)
    seconds = np.rint(records["day"] * 86400).astype("timedelta64[s]")  # stored 1 ms late
    index = pd.DatetimeIndex(np.datetime64("1899-12-30") + seconds, name="time")
    return {
        name: pd.Series(records["values"][:, at].astype(float), index, name=name)
        for name, at in picks.items()
    }


def messages(report: str, level: str) -> list[str]:
    """The report's distinct "ERROR" or "WARNING" lines, each with the input line that it quotes."""
    found = re.findall(rf"^\s*({level} \d+:(?:.*section:\s*\n)?.*)", report, re.MULTILINE)
    return list(dict.fromkeys(" ".join(message.split()) for message in found))
