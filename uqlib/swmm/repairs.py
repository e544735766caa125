"""The usual repairs of a model that loses water for no fault of the real network."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

from uqlib.swmm import text as txt
from uqlib.swmm.differences import plain_name
from uqlib.swmm.edits import Edits, derived
from uqlib.swmm.gauges import offset_of
from uqlib.swmm.model import Model
from uqlib.swmm.statistics import DIVIDER_DEPTH
from uqlib.words import listed

FLAT = 0.01  # percent: no conduit is laid flatter


@dataclass(frozen=True)
class Repairs:
    """What a model must have at least. A 0 asks for nothing.

    Attributes
    ----------
    min_slope
        Of any conduit, in percent.
    routing_step, wet_step
        The longest, in seconds.
    ponded_area
        By junction, the area on which its overflow waits to flow back, in m2 or ft2.
    """

    min_slope: float = 0.0
    routing_step: float = 0.0
    wet_step: float = 0.0
    ponded_area: Mapping[str, float] = field(default_factory=dict)

    def in_words(self) -> list[str]:
        """A sentence for each repair."""
        sentences = {
            f"Flat conduits get a slope of {self.min_slope:g}%.": self.min_slope,
            f"The routing step is cut to {self.routing_step:g} s.": self.routing_step,
            f"The runoff's wet step is cut to {self.wet_step:g} s.": self.wet_step,
            f"What floods out of {listed(self.ponded_area)} ponds there, and flows back. It still"
            " counts as flooding.": self.ponded_area,
        }
        return [sentence for sentence, is_made in sentences.items() if is_made]


def repaired(model: Model, repairs: Repairs) -> Model:
    """The model with the repairs that it lacks."""
    edits = Edits()
    if repairs.min_slope > (txt.parse_number(model.option("MIN_SLOPE")) or 0):
        edits.set_option(model, "MIN_SLOPE", txt.number_token(repairs.min_slope))
    if 0 < repairs.routing_step < model.routing_seconds:
        edits.set_option(model, "ROUTING_STEP", txt.number_token(repairs.routing_step))
    if 0 < repairs.wet_step < model.wet_seconds:
        edits.set_option(model, "WET_STEP", f"0:00:{math.ceil(repairs.wet_step):02}")
    if repairs.ponded_area:
        _let_pond(model, repairs.ponded_area, edits)
    if edits == Edits():
        return model
    return derived(model, edits, *repairs.in_words())


def _let_pond(model: Model, ponded_area: Mapping[str, float], edits: Edits) -> None:
    """Where the model has ponding off, the areas that it holds for other nodes must not wake up."""
    areas = {txt.folded(name): area for name, area in ponded_area.items()}
    was_on = model.option("ALLOW_PONDING") == "YES"
    if not was_on:
        edits.set_option(model, "ALLOW_PONDING", "YES")
    fields = [(row, 5) for row in model.rows("JUNCTIONS")]
    fields += [(row, DIVIDER_DEPTH.get(row.word(3), 4) + 3) for row in model.rows("DIVIDERS")]
    for row, position in fields:
        own = row.number(position) or 0
        asked = areas.get(plain_name(model, row.tokens[0]), 0)
        area = max(own, asked) if asked or was_on else 0
        if area != own:
            for missing in range(len(row.tokens), position):
                edits.replace(row, missing, "0")
            edits.replace(row, position, txt.number_token(area))


def slopes(model: Model) -> Iterator[tuple[txt.Row, float]]:
    """Each conduit that has a length and a section, and its slope as drawn, in percent."""
    nodes = {row.word(0): row for row in model.objects("node")}
    dummies = {row.word(0) for row in model.rows("XSECTIONS") if row.word(1) == "DUMMY"}

    def level(conduit: txt.Row, end: int) -> float:
        node = nodes.get(conduit.word(end))
        floor = node.number(1) if node else None
        return (floor or 0.0) + offset_of(model, conduit, 4 + end, node)

    for row in model.rows("CONDUITS"):
        if (length := row.number(3)) and row.word(0) not in dummies:
            yield row, 100 * (level(row, 1) - level(row, 2)) / length
