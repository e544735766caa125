"""What an overflow's monitor shows the model to get wrong, carried into predictions of years.

A model that fits a level well can still spill too often, or too briefly. If the fitted period shows
that beyond chance, each draw's spills and hours are multiplied by what was measured there over what
that draw gives. A ratio that chance explains would only add its noise to a sound model.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from uqlib.decisions import sentences
from uqlib.decisions.cases import Case, Cases
from uqlib.decisions.places import with_quantiles
from uqlib.decisions.spills import watched_weeks
from uqlib.swmm.options import AS_IS
from uqlib.swmm.overflows import WATCHED
from uqlib.swmm.simulator import LONGEST_STORM

_TRUST = 2  # spills on which model and monitor are taken to agree, so that a few change little
_CLEARLY = 2  # standard errors
_TOO_FAR = 3  # a ratio beyond this shows a fault of the monitor or the model, and is not used


@dataclass(frozen=True)
class Correction:
    """Call it with a case to get the corrected one.

    Attributes
    ----------
    table
        A row for each overflow that was watched in the fitted period.
    ratios
        By quantity and overflow, one for each draw.
    as_is
        By event of over 30 days, the engine's spills in the network as it is.
    """

    table: pd.DataFrame
    ratios: dict[tuple[str, str], pd.Series] = field(repr=False)
    as_is: dict[str, pd.DataFrame] = field(repr=False)
    seed: int

    def __call__(self, case: Case) -> Case:
        """A monitor tells of the storms that just make today's overflow spill.

        The further an option moves the count from today's, the less that may hold. So each draw
        then lets its own share of the ratio go.
        """
        if case.event not in self.as_is:
            return case
        before, after = 1 + self.as_is[case.event], 1 + case.values("overflow", "spills")
        kept = np.minimum(after / before, before / after).reindex_like(before).fillna(1)
        let_go = (1 - kept).mul(np.random.default_rng(self.seed).random(len(before)), axis=0)
        ratios = {
            (k, name): r ** (1 - let_go[name])
            for (k, name), r in self.ratios.items()
            if name in before
        }
        return replace(case, ratios=ratios)


def learn(fitted: Sequence[Case], predicted: Cases, seed: int) -> Correction:
    """From the `fitted` periods, run at the same draws as the predictions under the measured rain.

    Other weeks would have given another ratio. So each draw weighs the weeks anew, alike for the
    model and the monitor (Rubin's Bayesian bootstrap).
    """
    rng = np.random.default_rng(seed)
    rows = []
    ratios: dict[tuple[str, str], pd.Series] = {}
    for name, measured, modelled in _by_overflow(fitted):
        weights = rng.exponential(size=modelled["spills"].shape)
        totals = {k: measured[k].sum() + modelled[k].sum(axis=1).mean() for k in WATCHED}
        row = {"overflow": name, "days": measured["days"].sum()}
        own = {}
        for quantity in WATCHED:
            trust = _TRUST * (totals[quantity] + 1) / (totals["spills"] + 1)
            as_measured = trust + weights @ measured[quantity].to_numpy()
            own[quantity, name] = as_measured / (trust + (weights * modelled[quantity]).sum(axis=1))
            row[f"measured_{quantity}"] = measured[quantity].sum()
            row |= with_quantiles(quantity, modelled[quantity].sum(axis=1))
            row |= with_quantiles(f"{quantity}_ratio", own[quantity, name])
        is_too_far = not all(1 / _TOO_FAR < ratio.median() < _TOO_FAR for ratio in own.values())
        is_used = not is_too_far and any(_differ(measured[k], modelled[k]) for k in WATCHED)
        rows.append(row | {"is_too_far": is_too_far, "is_used": is_used})
        if is_used:
            ratios |= own
    as_is = {
        event: cases[AS_IS].values("overflow", "spills")
        for event, cases in predicted.items()
        if cases[AS_IS].period[1] - cases[AS_IS].period[0] > LONGEST_STORM
    }
    return Correction(sentences.added(pd.DataFrame(rows), sentences.on_ratios), ratios, as_is, seed)


def _differ(measured: pd.Series, modelled: pd.DataFrame) -> bool:
    """Whether the weeks' errors add up to clearly more than they would with random signs."""
    errors = measured.to_numpy() - modelled.mean().to_numpy()
    return bool(abs(errors.sum()) > _CLEARLY * np.linalg.norm(errors))


def _by_overflow(
    fitted: Sequence[Case],
) -> Iterator[tuple[str, pd.DataFrame, dict[str, pd.DataFrame]]]:
    """The `watched_weeks` of all periods, end to end."""
    weeks: dict[str, list[tuple[pd.DataFrame, dict[str, pd.DataFrame]]]] = {}
    for case in fitted:
        for overflow in case.overflows:
            weeks.setdefault(overflow.name, []).append(watched_weeks(case, overflow))
    for name, periods in weeks.items():
        measured, modelled = zip(*periods, strict=True)
        joined = {k: pd.concat([one[k] for one in modelled], axis=1) for k in WATCHED}
        yield name, pd.concat(measured), joined
