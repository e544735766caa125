"""The smallest size at which an option meets the criteria, at the same draws for every size."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from uqlib.decisions.cases import Case, case_of
from uqlib.decisions.comparison import criteria_of, is_met
from uqlib.decisions.places import with_interval
from uqlib.runs.runner import Batch, Request
from uqlib.swmm.options import NO_FLOODING, Criterion, Option, Search
from uqlib.swmm.simulator import SwmmSimulator
from uqlib.words import percent

Met = Callable[[float, np.ndarray], np.ndarray]  # at a size, for each draw that a mask picks

_STEPS = 256  # between the ends of a range
_SCANNED = 9  # sizes, from end to end
_SCOUTS = 8  # draws that are run at all of those
_COLUMNS = ["option", "size", "p_met", "chosen", "p_met_low", "p_met_high", "unit"]


def judge(
    option: Option,
    criteria: Sequence[Criterion],
    points: Mapping[str, pd.DataFrame],
    simulator_of: Callable[[str, Option], SwmmSimulator],
    run: Callable[[Sequence[Request]], list[Batch]],
    corrected: Callable[[Case], Case] = lambda case: case,
) -> Met:
    """Whether the option meets the criteria in all events at once. `points` are by event.

    If the study has criteria, an event in which none of them applies has no say.
    """
    events = [event for event in points if criteria_of(event, criteria) != [NO_FLOODING]]

    def met(size: float, draws: np.ndarray) -> np.ndarray:
        meets = draws.copy()
        for event in events or points:
            if meets.any():
                simulator = simulator_of(event, replace(option, size=size))
                (batch,) = run([Request(simulator, points[event][meets], stop_early=False)])
                if not batch.ok.any():
                    return np.zeros(draws.sum(), bool)
                case = corrected(case_of(event, option.name, simulator, batch))
                meets[meets] = np.all([is_met(case, c) for c in criteria_of(event, criteria)], 0)
        return meets[draws]

    return met


def find(search: Search, met: Met, draws: int) -> tuple[float, pd.DataFrame]:
    """The smallest size that does it, or else the best; and what each draw does at each size tried.

    A draw that does the same at the nearest sizes on both sides is not run in between. That rests
    on a larger size never doing harm, so a few draws test it over the whole range first.
    """
    sizes = _candidates(search)
    nobody, everybody = np.zeros(draws, bool), np.ones(draws, bool)
    tried: dict[int, np.ndarray] = {}

    def try_size(k: int, anyway: np.ndarray) -> None:
        below = tried.get(max((j for j in tried if j < k), default=-1), nobody)
        above = tried.get(min((j for j in tried if j > k), default=-1), everybody)
        to_run = (below != above) | anyway
        tried[k] = below.copy()
        tried[k][to_run] = met(sizes[k], to_run)

    scan = np.unique(np.linspace(0, len(sizes) - 1, _SCANNED).round().astype(int))
    scouts = np.arange(draws) < _SCOUTS
    scouted = np.array([met(sizes[k], scouts) for k in scan])
    does_harm = (scouted[:-1] & ~scouted[1:]).any()
    turn = np.sum(1 - scouted.mean(axis=1)) - 0.5  # where in the scan most draws begin to meet them
    for k in scan[np.argsort(abs(np.arange(len(scan)) - turn), kind="stable")]:
        try_size(k, everybody if does_harm else nobody)

    confirmed = set()
    while True:
        enough = [k for k in tried if tried[k].mean() >= search.probability]
        best = min(enough) if enough else max(tried, key=lambda k: (tried[k].sum(), k))
        below = max((k for k in tried if k < best), default=-1)
        if enough and best - below > 1:
            try_size((below + best) // 2, nobody)
        elif best not in confirmed:
            try_size(best, everybody)
            confirmed.add(best)
        else:
            return sizes[best], pd.DataFrame({sizes[k]: tried[k] for k in sorted(tried)})


def _candidates(search: Search) -> list[float]:
    """Round numbers in even steps of the logarithm, or of the number if that can be 0."""
    spaced = np.geomspace if search.low > 0 else np.linspace
    sizes = spaced(search.low, search.high, _STEPS + 1)
    decimals = -np.floor(np.log10(np.gradient(sizes))).astype(int)
    inner = map(round, sizes.tolist(), np.minimum(decimals, 0 if search.is_whole else 12).tolist())
    return sorted({search.low, *(x for x in inner if search.low < x < search.high), search.high})


def tables(
    options: Mapping[str, Option], outcomes: Mapping[str, pd.DataFrame]
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """A row for each size tried, and one for each search. The options hold the sizes found."""
    curves, answers = [], []
    for name, met in outcomes.items():
        search, size = options[name].search, options[name].size
        assert search and size is not None
        curve = pd.DataFrame({"option": name, "size": met.columns} | with_interval("p_met", met))
        found = curve.set_index("size").loc[size]
        is_enough = bool(found["p_met"] >= search.probability)
        counts = met.sum()
        is_monotone = bool((counts.cummax() - counts).max() <= 1)  # one draw is the engine's noise
        curves.append(curve.assign(chosen=is_enough & (met.columns == size), unit=search.unit))
        answers.append(
            {"option": name, "what": search.what, "size": size, "unit": search.unit}
            | {"is_enough": is_enough, "probability": search.probability, "p_met": found["p_met"]}
            | {"is_monotone": is_monotone, "sentence": _sentence(search, size, found, is_monotone)}
        )
    sizes = pd.concat(curves, ignore_index=True) if curves else pd.DataFrame()
    return sizes.reindex(columns=_COLUMNS), pd.DataFrame(answers)


def _sentence(search: Search, size: float, found: pd.Series, is_monotone: bool) -> str:
    low, high, size_text = (f"{one:,.10g}" for one in (search.low, search.high, size))
    high, size_text = (f"{text} {search.unit}".rstrip() for text in (high, size_text))
    p, p_low, p_high = (percent(found[f"p_met{end}"]) for end in ("", "_low", "_high"))
    wanted = f"meets the criteria with a probability of at least {100 * search.probability:g}%"
    if found["p_met"] < search.probability:
        text = (
            f"With '{found['option']}', no {search.what} from {low} to {high} {wanted}. The best"
            f" tried is {size_text}, with {p}, and the other tables show that one."
        )
    else:
        text = (
            f"With '{found['option']}', the smallest {search.what} that {wanted} is {size_text}."
            f" The probability there is {p} ({p_low} to {p_high})."
        )
        if size == search.low:
            text += " That is the bottom of the range, so less may do."
    if not is_monotone:
        text += " The curve is not monotone: a larger size can do worse, so do not just round up."
    return text
