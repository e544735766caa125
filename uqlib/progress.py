"""Telling a caller how far a long piece of work has come."""

from collections.abc import Callable

Progress = Callable[[int, int], None]  # takes what is done, and the total


class Counter:
    """Adds up the work that is done, and reports it in units of `per_unit`."""

    def __init__(self, progress: Progress | None, per_unit: int = 1, total: int = 0) -> None:
        self.total = total
        self._progress = progress
        self._per_unit = per_unit
        self._done = 0

    def add(self, amount: int) -> None:
        if self._progress:
            self._done += amount
            self._progress(min(self._done // self._per_unit, self.total), self.total)
