"""Telling a caller how far a long piece of work has come."""

from collections.abc import Callable

Progress = Callable[[int, int], None]  # takes what is done, and the total
