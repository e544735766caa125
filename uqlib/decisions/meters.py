"""What to measure next: how much one more meter, or a longer survey, would narrow an answer.

It takes no further run. Near the posterior, the answer and the flow at each node are about linear
in the parameters, with slopes that the runs at the draws give. How much a meter teaches for a given
slope is read from how far today's meters have narrowed the priors. A longer survey also tells
better how much storms differ.
"""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from uqlib.decisions import comparison
from uqlib.decisions.cases import Case, Cases
from uqlib.decisions.places import WORST
from uqlib.swmm.options import AS_IS, Criterion

_WORTHWHILE = 0.1  # the least narrowing
_SPARE_DRAWS = 8  # beyond the number of parameters
_UNMOVED = 0.7  # of a prior's variance: the sampling alone can leave that little
_TRICKLE = 0.02  # of the largest flow: a meter's error shrinks no further
_COLUMNS = ["event", "criterion", "action", "node", "narrowing", "x", "y"]


def normal_scores(points: pd.DataFrame, priors: Mapping[str, Any]) -> np.ndarray:
    """The parameters on the scale on which each prior is a standard normal: (points, priors)."""
    scores = np.linspace(-5, 5, 501)
    shares = special.ndtr(scores)
    return np.transpose([np.interp(points[k], priors[k].ppf(shares), scores) for k in priors])


def information(covariance: np.ndarray) -> np.ndarray:
    """What the measurements have added to the priors' precision, from the posterior's scores."""
    variances, axes = np.linalg.eigh(covariance)
    added = np.where(variances < _UNMOVED, 1 / np.maximum(variances, 1e-9) - 1, 0)
    return axes * added @ axes.T


def ranked(
    cases: Cases,
    criteria: Sequence[Criterion],
    posterior: np.ndarray,
    scores: np.ndarray,
    factors: Mapping[str, np.ndarray],
    measured: Collection[str],
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The best actions for each criterion on the network as it is, and a row that sums each up.

    Parameters
    ----------
    posterior, scores
        The `normal_scores` of many posterior draws, and of those that the cases were run at.
    factors
        By event, each draw's factor on the rain, today and after a longer survey: (2, draws).
    """
    if not posterior.size:
        return _nothing(False, "No fitted parameter acts in a prediction, so no meter would help.")
    covariance = np.atleast_2d(np.cov(posterior.T))
    actions, answers = [], []
    for event, by_option in cases.items():
        case = by_option[AS_IS]
        ok = case.batch.ok
        if ok.sum() < len(covariance) + _SPARE_DRAWS:
            enough = 2 * (len(covariance) + _SPARE_DRAWS)
            return _nothing(None, f"Ranking the places for a meter takes about {enough} draws.")
        rain, later_rain = np.log(factors[event][:, ok])
        nodes, meters = _new_meters(case, scores[ok], rain, information(covariance), measured)
        for criterion in comparison.criteria_of(event, criteria):
            answer = np.nan_to_num(comparison.measured(case, criterion).to_numpy()[ok])
            if np.ptp(answer) == 0:
                continue
            slope = _slopes(scores[ok], rain, answer[:, None])[0][0]
            of_parameters = slope @ covariance @ slope
            rest = answer - scores[ok] @ slope
            variance = of_parameters + np.var(rest, ddof=1)
            gains = _gains(covariance, slope, meters)
            gains[-1] += _gain_of_rain(rest, rain, later_rain)
            table = _best(case, nodes, 1 - np.sqrt(1 - gains / variance))
            question = {"event": event, "criterion": criterion.name}
            actions.append(table.assign(**question))
            words = f"the {criterion.measure.words} in '{event}' ({criterion.name})"
            answers.append(question | _summed_up(table, words, of_parameters / variance))
    if not answers:
        return _nothing(False, "All draws give the same answers, so no meter could narrow them.")
    table = pd.DataFrame(answers).sort_values("narrowing", ascending=False, kind="stable")
    return pd.concat(actions, ignore_index=True)[_COLUMNS], table.reset_index(drop=True)


def _nothing(helps: bool | None, sentence: str) -> tuple[pd.DataFrame, pd.DataFrame]:
    return pd.DataFrame(columns=_COLUMNS), pd.DataFrame({"helps": [helps], "sentence": sentence})


def _weather(rain: np.ndarray) -> np.ndarray:
    """The terms of a parabola in the logarithm of the rain's factor."""
    return np.vander(rain, 3, increasing=True)


def _slopes(scores: np.ndarray, rain: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, ...]:
    """Of each column of `values`: by parameter, (columns, parameters), and by the rain's logarithm.

    The first are shrunk by as much as chance alone would have explained (James and Stein).
    """
    weather = _weather(rain)
    both = np.column_stack([weather, scores])
    slopes = np.linalg.lstsq(both, values)[0]
    left = np.sum((values - both @ slopes) ** 2, axis=0)
    by_weather = weather @ np.linalg.lstsq(weather, values)[0]
    explained = np.sum((values - by_weather) ** 2, axis=0) - left
    by_chance = scores.shape[1] * left / (len(values) - both.shape[1])
    kept = np.maximum(explained - by_chance, 0) / np.maximum(explained, 1e-30)
    return (slopes[3:] * kept).T, slopes[1]


def _new_meters(
    case: Case, scores: np.ndarray, rain: np.ndarray, known: np.ndarray, measured: Collection[str]
) -> tuple[pd.Index, np.ndarray]:
    """The nodes without a meter, and the slopes of their peak and volume in units of its error."""

    def relative_slopes(table: pd.DataFrame, trickle: float) -> np.ndarray:
        """A flow that answers sharply to the rain is as sharply upset by the rain's errors."""
        values = table.fillna(0).to_numpy()[case.batch.ok]
        slopes, by_rain = _slopes(scores, rain, values)
        sizes = np.maximum(abs(values.mean(axis=0)), abs(by_rain))
        return slopes / np.maximum(sizes, trickle * sizes.max(initial=0) + 1e-30)[:, None]

    at_gauges = [case.values("gauge", name).filter(sorted(measured)) for name in ("peak", "volume")]
    todays = sum(np.sum(relative_slopes(table, 0) ** 2, axis=0) for table in at_gauges)
    # What a meter learns for a given slope. A full pipe can flatten today's slopes in this storm,
    # so those of all inflow are a floor. Of a parameter that the survey missed it learns less.
    floor = 2 * np.sum(relative_slopes(case.batch.totals[["inflow"]], 0) ** 2)
    usual = np.trace(known) / (max(np.sum(todays), floor) or np.inf)
    rates = usual * np.minimum((np.diag(known) + 0.1) / (usual * todays + 0.1), 1)
    manholes = case.values("node", "stated_depth").dropna(axis=1).columns
    nodes = manholes.difference([k for k, (_, links) in case.nearest_gauges.items() if not links])
    flows = [case.values("node", name)[nodes] for name in ("peak_inflow", "inflow_volume")]
    return nodes, np.stack([relative_slopes(one, _TRICKLE) for one in flows], 1) * np.sqrt(rates)


def _gains(covariance: np.ndarray, slope: np.ndarray, meters: np.ndarray) -> np.ndarray:
    """The variance that each meter takes off the answer, and last, that of today's data again."""
    shared = meters @ covariance @ slope
    readings = np.eye(2) + meters @ covariance @ meters.transpose(0, 2, 1)
    by_meter = np.sum(shared * np.linalg.solve(readings, shared[..., None])[..., 0], axis=1)
    twice = np.linalg.solve(np.eye(len(slope)) + covariance @ information(covariance), covariance)
    return np.append(by_meter, slope @ (covariance - twice) @ slope)


def _gain_of_rain(answer: np.ndarray, rain: np.ndarray, later_rain: np.ndarray) -> float:
    """The variance that the answer loses if the rain's factors close in as expected."""
    parabola = np.linalg.lstsq(_weather(rain), answer)[0]
    today, later = (np.var(_weather(one) @ parabola) for one in (rain, later_rain))
    return float(max(today - later, 0))


def _best(case: Case, nodes: pd.Index, narrowing: np.ndarray) -> pd.DataFrame:
    places = [case.geometry.nodes.get(node, (np.nan, np.nan)) for node in [*nodes, ""]]
    table = pd.DataFrame(places, columns=["x", "y"]).assign(node=[*nodes, ""], narrowing=narrowing)
    table["action"] = np.where(table["node"] == "", "longer survey", "meter")
    table = table.sort_values("narrowing", ascending=False, kind="stable")
    return table.groupby("action").head(WORST)


def _summed_up(table: pd.DataFrame, question: str, share: float) -> dict[str, Any]:
    """`table` has the best action first. `share` is the parameters', of the answer's variance."""
    best = table["narrowing"].iloc[0]
    if best >= _WORTHWHILE:
        ways = [
            f"by about {row.narrowing:.0%} with "
            + (f"a flow meter at {row.node}" if row.node else "a survey twice as long")
            for row in table.groupby("action").head(1).itertuples()
        ]
        text = f"The range of {question} would narrow {', and '.join(ways)}."
    else:
        text = f"No one meter, nor a survey twice as long, would narrow the range of {question}"
        text += " by a tenth:"
        if share < 0.5:
            text += f" {1 - share:.0%} of its variance lies in the rain or the model."
        else:
            text += " none sees the parameters that it depends on."
    helps = bool(best >= _WORTHWHILE)
    return {"helps": helps, "narrowing": best, "parameter_share": share, "sentence": text}
