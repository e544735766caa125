"""What every benchmark shares. Each module has ``measure() -> list[Row]``; see ``run.py``."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

T = TypeVar("T")


@dataclass(frozen=True)
class Row:
    """One line of a table in the docs."""

    work: str  # what was done, at what size
    ours: str  # our figure, with its unit
    peer: str = ""  # the peer's name, settings and figure
    ratio: float | None = None  # above 1 where uqlib is ahead


def timed(work: Callable[[], T]) -> tuple[T, float]:
    """The result of `work` and the CPU seconds that it took in this process, over all threads."""
    start = time.process_time()
    result = work()
    return result, time.process_time() - start
