"""A few changes to a network, in the form in which a modeller types them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from uqlib.errors import InputError, suggest
from uqlib.swmm import text as txt
from uqlib.swmm.differences import plain_name
from uqlib.swmm.edits import Edits, Span, derived, in_models_bytes, inserted, rewritten, unused_name
from uqlib.swmm.gauges import OFFSETS, offset_of, offsets_are_levels
from uqlib.swmm.ground import after_shape, depth_below_ground, ponded_area
from uqlib.swmm.model import KINDS, Model
from uqlib.swmm.tanks import Points, area_at, height_of, tank_curve, with_lid
from uqlib.swmm.text import Row

Field = tuple[str, str, int]  # a section, an object's `plain_name`, and a position in its row

_ROUND = ("CIRCULAR", "FORCE_MAIN")
_DRAWN = ("IRREGULAR", "STREET", "DUMMY")  # shapes whose row holds no size
_WITH_WIDTH = ("RECT_", "TRAPEZOIDAL", "TRIANGULAR", "PARABOLIC", "POWER", "MODBASKETHANDLE")
_ELLIPSES = ("HORIZ_ELLIPSE", "VERT_ELLIPSE")
_ELLIPSE = 1.57  # the long axis over the short one in standard pipes, give or take a tenth
_MOST_BARRELS = 127  # the engine keeps their number in one byte
_STORAGE_SHAPE = 4  # its position in a row, after the name, the invert and two depths


@dataclass
class Change:
    """One edit while it is being made. Each method takes numbers in the model's own units.

    Attributes
    ----------
    original : Model
        The event's model, which says where the ground is.
    fields : set
        The fields that it sets, even to the number that was there.
    """

    model: Model
    original: Model
    fields: set[Field] = field(default_factory=set)
    _edits: Edits = field(default_factory=Edits)
    _spans: list[Span] = field(default_factory=list)
    _curves: list[str] = field(default_factory=list)

    def done(self) -> Model:
        """The changed model."""
        spans = self._spans.copy()
        if self._curves:
            spans.append(inserted(self.model, "CURVES", self._curves))
        return derived(self.model, self._edits, spans=spans)

    # Links

    def diameter(self, link: str, value: float, *, roughness: float | None = None) -> None:
        """One clean round pipe takes the place of any shape and number of barrels."""
        row = self._row_of("link", link, ("CONDUITS", "ORIFICES"), "a diameter")
        shape = self._cross_section(row)
        if shape.word(1) in _DRAWN and roughness is None:
            raise InputError(
                f"'{link}' is {shape.word(1)}, so the roughness in its row has never counted. Give"
                " the new pipe's in the same edit, such as roughness = 0.013."
            )
        if any(inlet.word(0) == row.word(0) for inlet in self.model.rows("INLET_USAGE")):
            raise InputError(
                f"'{link}' has inlets, which a pipe cannot have. Remove them from [INLET_USAGE]"
                " first, or name the sewer below it."
            )
        if shape.word(1) not in _ROUND:
            line = f"{shape.as_written()[0]} CIRCULAR {value:.12g} 0 0 0"
            self._spans.append(rewritten(shape, line))
            self.fields.add(("XSECTIONS", plain_name(self.model, row.tokens[0]), 2))
            return
        self._set("XSECTIONS", shape, 2, value)
        if shape.token(6):
            self._set("XSECTIONS", shape, 6, 1)

    def height(self, link: str, value: float, *, width: float | None = None) -> None:
        self._resize(link, value, width)

    def width(self, link: str, value: float, *, height: float | None = None) -> None:
        self._resize(link, height, value)

    def _resize(self, link: str, height: float | None, width: float | None) -> None:
        shape = self._sized(link, "a height" if height else "a width")
        kind = shape.word(1)
        # A code for a standard size overrules the others. Without a width, the height is the code.
        is_coded = kind in (*_ELLIPSES, "ARCH") and bool(shape.number(4) or not shape.number(3))
        if kind in _ELLIPSES:
            height, width = _axes(link, shape, height, width, is_coded=is_coded)
        elif is_coded and not (height and width):
            raise InputError(f"'{link}' is an ARCH of a standard size. Give both height and width.")
        elif width and not kind.startswith((*_WITH_WIDTH, "ARCH")):
            raise InputError(f"'{link}' is {kind}, whose size is its height or diameter.")
        if kind == "RECT_TRIANGULAR" and height and height <= (shape.number(4) or 0):
            raise InputError(f"'{link}' must be higher than its triangle, {shape.token(4)}.")
        for position, size in ((2, height), (3, width)):
            if size:
                self._set("XSECTIONS", shape, position, size)
        if is_coded:
            self._set("XSECTIONS", shape, 4, 0)

    def barrels(self, link: str, value: float) -> None:
        self._row_of("link", link, ("CONDUITS",), "barrels")
        if value % 1 or value > _MOST_BARRELS:
            raise InputError(f"barrels must be a whole number up to {_MOST_BARRELS}.")
        shape = self._sized(link, "barrels")
        self._set("XSECTIONS", shape, 6, value)

    def roughness(self, link: str, value: float) -> None:
        row = self._row_of("link", link, ("CONDUITS",), "a roughness")
        shape = self._cross_section(row).word(1)
        if shape in _DRAWN or (shape == "FORCE_MAIN" and self.model.is_dynamic):
            raise InputError(
                f"'{link}' is {shape}, so SWMM ignores the roughness in its row. Set the one that"
                " counts by section, name and field."
            )
        self._set("CONDUITS", row, 4, value)

    def pump(self, link: str, curve: Points | float) -> None:
        """A curve of the kind that the pump has, or one flow at any depth."""
        row = self._row_of("link", link, ("PUMPS",), "a pump curve")
        old = [one for one in self.model.rows("CURVES") if one.word(0) == row.word(3)]
        if isinstance(curve, float | int) and old and old[0].word(1) == "PUMP1":
            wet_well = txt.curve_points(old)[-1][0]  # this kind of curve also gives its volume
            name = self._new_curve("PUMP1", [(wet_well, curve)])
        elif isinstance(curve, float | int):
            name = self._new_curve("PUMP2", [(1000, curve)])
        elif old:
            name = self._new_curve(old[0].word(1), curve)
        else:
            raise InputError(f"the pump '{link}' has no curve to replace. Give one flow instead.")
        self._edits.replace(row, 3, name)

    # Nodes

    def ground(self, node: str, level: float) -> None:
        """Move the rim to a level. It is the only edit that does."""
        row = self._row_of("node", node, ("JUNCTIONS", "STORAGE"), "a ground level")
        invert = row.number(1) or 0.0
        if level <= invert:
            raise InputError(
                f"ground is a level, and must lie above the floor of '{node}' at {invert:g}."
            )
        self._set(self._section_of(row), row, 2, level - invert)

    def depth(self, node: str, value: float) -> None:
        """Move the floor. The ground, the pipes and the water stay at their levels."""
        row = self._row_of("node", node, ("JUNCTIONS", "STORAGE"), "a depth")
        deeper = value - self._depth(row)
        if abs(deeper) < 1e-6:
            return
        for rule in self.model.rows("CONTROLS"):
            if f" NODE {row.word(0)} DEPTH " in txt.upper(f" {' '.join(rule.tokens)} "):
                raise InputError(
                    f"{self.model.place(rule.start)} reads the depth of '{node}', which would"
                    " count from the new floor. Write that rule with HEAD."
                )
        self._keep_links_in_place(node, row, deeper)
        section = self._section_of(row)
        self._set(section, row, 1, (row.number(1) or 0.0) - deeper)
        self._set(section, row, 2, value)
        if not self._links_at(row, 1, "PUMPS"):  # then nothing empties the sump
            self._edits.replace(row, 3, txt.number_token(max((row.number(3) or 0.0) + deeper, 0)))
        if section == "STORAGE" and row.word(_STORAGE_SHAPE).startswith("TABULAR"):
            areas = txt.curve_points(self._rows_named("CURVES", self.model.shown(row.token(5)), {}))
            kept = [(depth + deeper, area) for depth, area in areas if depth + deeper > 0]
            floor = (0, area_at(areas, max(-deeper, 0)))
            self._edits.replace(row, 5, self._new_curve("STORAGE", [floor, *kept]))

    def _keep_links_in_place(self, node: str, row: Row, deeper: float) -> None:
        invert = row.number(1) or 0.0
        for section, positions in OFFSETS.items():
            for end, position in enumerate(positions, 1):
                for link in self._links_at(row, end, section):
                    offset = offset_of(self.model, link, position, row)
                    if offset + deeper < -1e-6:
                        raise InputError(
                            f"the floor of '{node}' would lie above its link"
                            f" '{self.model.shown(link.tokens[0])}'. The ground stays where it is,"
                            f" so the depth must be at least {self._depth(row) - offset:g}."
                        )
                    is_level = offsets_are_levels(self.model)
                    new = invert + offset if is_level else max(offset + deeper, 0.0)
                    self._edits.replace(link, position, txt.number_token(new))

    def storage(self, node: str, curve: Points | float) -> None:
        """Areas by depth, or one area at any depth. A junction becomes a storage unit."""
        row = self._row_of("node", node, ("JUNCTIONS", "STORAGE"), "a storage curve")
        depth = self._depth(row)
        if not depth:
            raise InputError(f"the node '{node}' has no depth. Say where its ground lies first.")
        if isinstance(curve, float | int):
            curve = [(0, curve), (depth, curve)]
        tokens = row.as_written()
        if self._section_of(row) == "STORAGE":
            shape = self._new_curve("STORAGE", curve)
            tokens[_STORAGE_SHAPE : after_shape(row)] = ["TABULAR", shape]
            self._spans.append(rewritten(row, " ".join(tokens)))
            return
        areas = tank_curve(self.model, row, curve, depth)
        if areas is None:
            return
        surcharge = 0.0 if ponded_area(self.model, row) else row.number(4) or 0.0
        shape = self._new_curve("STORAGE", with_lid(areas, depth) if surcharge else areas)
        line = f"{tokens[0]} {tokens[1]} {depth:.12g} {row.token(3) or 0} TABULAR {shape}"
        self._edits.drop(row)
        self._spans.append(inserted(self.model, "STORAGE", [f"{line} {surcharge:.12g} 0"]))

    def volume(self, node: str, value: float) -> None:
        """A tank with upright walls that holds this much up to its overflow, or else the ground."""
        row = self._row_of("node", node, ("JUNCTIONS", "STORAGE"), "a volume")
        outlets = [
            (section, offset_of(self.model, link, positions[0], row), height_of(self.model, link))
            for section, positions in OFFSETS.items()
            for link in self._links_at(row, 1, section)
        ]
        tops = [level + height for _, level, height in outlets]
        lowest = 0.0 if self._links_at(row, 1, "PUMPS") else min(tops, default=0.0)
        overflows = [level for kind, level, _ in outlets if kind == "WEIRS" or level >= lowest]
        depth = self._depth(row)
        held = max((level for level in overflows if 0 < level < depth), default=depth)
        self.storage(node, value / (held or 1))  # it refuses a node without a depth

    def _depth(self, node: Row) -> float:
        return depth_below_ground(self.original, self.model, plain_name(self.model, node.tokens[0]))

    # Anything else

    def points(self, curve: str, points: Points) -> None:
        """New points for a curve, and so for every object that uses it."""
        rows = self._rows_named("CURVES", curve, {})
        for row in rows:
            self._edits.drop(row)
        self._curves += _curve_lines(rows[0].as_written()[0], rows[0].word(1), points)

    def value(
        self, section: str, name: str, where: Mapping[int, str], position: int, value: float | str
    ) -> None:
        row, *others = self._rows_named(section, name, where)
        if others:
            raise InputError(
                f"'{name}' has {len(others) + 1} rows in [{section}]. Pick one by a word in it,"
                f' such as where = {{ 1 = "{self.model.shown(row.token(1))}" }}.'
            )
        self._set(section, row, position, value)

    def remove(self, section: str, name: str, where: Mapping[int, str]) -> None:
        """A link takes its cross-section, its losses and its inlets along."""
        rows = self._rows_named(section, name, where)
        if section in KINDS["link"]:
            others = self.model.rows("XSECTIONS", "LOSSES", "INLET_USAGE")
            rows += [row for row in others if row.word(0) == rows[0].word(0)]
        for row in rows:
            self._edits.drop(row)

    def add(self, section: str, lines: Sequence[str]) -> None:
        for line in lines:
            if not line.replace("\t", " ").isprintable() or line.lstrip().startswith("["):
                raise InputError(
                    f"{line!r} must be one line of [{section}]. Put several in a list."
                )
        written = [in_models_bytes(self.model, line) for line in lines]
        self._spans.append(inserted(self.model, section, written))

    def _set(self, section: str, row: Row, position: int, value: float | str) -> None:
        if position > len(row.tokens):
            raise InputError(
                f"{self.model.place(row.start)} ends with field {len(row.tokens) - 1} (the name is"
                f" 0). Set the fields before {position} first."
            )
        if not isinstance(value, str):
            token = txt.number_token(value)
        elif row.number(position) is not None and txt.parse_number(value) is None:
            raise InputError(f"that field holds a number, so it cannot be '{value}'.")
        elif value.split() != [value] or ";" in value:
            raise InputError(f"the value must be a number or one word, not '{value}'.")
        else:
            token = in_models_bytes(self.model, value)
        is_same_number = row.number(position) == value
        if not is_same_number:  # which keeps its spelling, and so its stored runs
            self._edits.replace(row, position, token)
        self.fields.add((section, plain_name(self.model, row.tokens[0]), position))

    def _row_of(self, kind: str, name: str, sections: tuple[str, ...], what: str) -> Row:
        token = self.model.find(kind, name)
        row = next(row for row in self.model.rows(*KINDS[kind]) if row.tokens[0] == token)
        if self._section_of(row) not in sections:
            raise InputError(
                f"'{name}' is in [{self._section_of(row)}], and only those in"
                f" [{'] or ['.join(sections)}] can be given {what}."
            )
        return row

    def _section_of(self, row: Row) -> str:
        return str(next(one.name for one in self.model.sections if row.start < one.end))

    def _cross_section(self, link: Row) -> Row:
        return self._rows_named("XSECTIONS", self.model.shown(link.tokens[0]), {})[-1]

    def _sized(self, link: str, what: str) -> Row:
        row = self._row_of("link", link, ("CONDUITS", "ORIFICES", "WEIRS"), what)
        shape = self._cross_section(row)
        if shape.word(1) in _DRAWN:
            raise InputError(f"'{link}' is {shape.word(1)}, so it cannot be given {what}.")
        return shape

    def _rows_named(self, section: str, name: str, where: Mapping[int, str]) -> list[Row]:
        model = self.model
        rows = model.rows(section)
        own = [row for row in rows if plain_name(model, row.tokens[0]) == txt.folded(name)]
        if not own:
            hint = suggest(name, (model.shown(row.tokens[0]) for row in rows))
            raise InputError(f"[{section}] of {model.name} has no '{name}'. {hint}")
        for position, word in where.items():
            hint = suggest(word, (model.shown(row.token(position)) for row in own))
            own = [row for row in own if plain_name(model, row.token(position)) == txt.folded(word)]
            if not own:
                raise InputError(f"no row of '{name}' has '{word}' at {position}. {hint}")
        return own

    def _links_at(self, node: Row, end: int, *sections: str) -> list[Row]:
        """The links that leave a node (`end` 1), or that enter it (2)."""
        return [row for row in self.model.rows(*sections) if row.word(end) == node.word(0)]

    def _new_curve(self, kind: str, points: Points) -> str:
        """The object gets a curve of its own, since others may share the one that it had."""
        name = unused_name(self.model, f"uqlib_curve_{len(self._curves)}")
        self._curves += _curve_lines(name, kind, points)
        return name


def _axes(
    link: str, shape: Row, height: float | None, width: float | None, *, is_coded: bool
) -> tuple[float, float]:
    """An ellipse keeps its proportions, since the engine takes its area from the short axis."""
    standard = _ELLIPSE if shape.word(1) == "HORIZ_ELLIPSE" else 1 / _ELLIPSE
    ratio = (shape.number(3) or 0.0) / (shape.number(2) or 1.0)
    if is_coded and abs(ratio / standard - 1) > 0.1:
        ratio = standard
    height = height or (width or 0.0) / ratio
    width = width or height * ratio
    if min(abs(width / height / one - 1) for one in (ratio, standard)) > 0.1:
        raise InputError(
            f"'{link}' is {shape.word(1)}, which SWMM knows only with a width of about"
            f" {standard:.2f} times its height. Give one of the two, and the other follows."
        )
    return height, width


def _curve_lines(name: str, kind: str, points: Points) -> list[str]:
    pairs = [" ".join(map(txt.number_token, point)) for point in points]
    return [f"{name} {kind} {pairs[0]}", *(f"{name} {pair}" for pair in pairs[1:])]
