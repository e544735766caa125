"""Lists, amounts and shares as they read in a sentence."""

import math
from collections.abc import Iterable
from typing import Any


def listed(names: Iterable[Any]) -> str:
    """Such as "a, b and c"."""
    words = [str(name) for name in names]
    if len(words) < 2:
        return "".join(words)
    return f"{', '.join(words[:-1])} and {words[-1]}"


def examples(names: Iterable[Any], kind: str, most: int = 8) -> str:
    """All of a few names. Of many, their number and the first three: "9 nodes, such as ..."."""
    words = list(names)
    return (
        listed(words) if len(words) <= most else f"{len(words)} {kind}, such as {listed(words[:3])}"
    )


def number(value: float | None) -> str:
    """Three digits, and no power of ten at any size that a sewer has. A dash if there is none."""
    if value is None or not math.isfinite(value):
        return "–"
    rounded = float(f"{value:.3g}")
    return f"{rounded:z,.0f}" if abs(rounded) >= 100 else f"{rounded:z.3g}"


def amount(value: float | None, unit: str) -> str:
    """A number with its unit, if it has one."""
    text = number(value)
    return text if text == "–" else f"{text} {unit}".rstrip()


def span(low: float | None, high: float | None) -> str:
    return f"{number(low)} to {number(high)}"


def percent(share: float) -> str:
    """Only what never happens is 0%, and only what always happens 100%."""
    if 0 < share < 0.005:
        return "under 1%"
    return "over 99%" if 0.995 <= share < 1 else f"{share:.0%}"
