"""A query as a user puts it. It is checked once, where it enters, and then passed on whole."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Final, Literal, Self, TypeAlias

from quadpeer import limits
from quadpeer.errors import InvalidInput
from quadpeer.geometry.notation import Position, parse_corners, to_position, to_radius
from quadpeer.query.filters import ANY_PEER, OPTIONS, Filter

if TYPE_CHECKING:  # only a peer places a query, so a client starts without these
    from quadpeer.geometry.polygons.outline import Outline
    from quadpeer.geometry.spaces import Bounds, Space
    from quadpeer.query.question import Question

Kind: TypeAlias = Literal["nearest", "within", "peers", "send", "watch"]
PositionLike: TypeAlias = str | Iterable[float]
BoxLike: TypeAlias = str | tuple[PositionLike, PositionLike]

Place: TypeAlias = Position | Literal["here"]

HERE: Final = "here"  # the position of the peer that is asked
_REGION_PARTS = ("position", "radius", "box", "polygon", "outline")
_VERTICES_IN_EDITION_1 = 10_000


def to_place(value: PositionLike) -> Place:
    return HERE if isinstance(value, str) and value.strip().lower() == HERE else to_position(value)


@dataclass(frozen=True, slots=True)
class Query:
    """Its region is a ball, a box, a polygon, or with none of these the whole space."""

    kind: Kind
    position: Place | None = None
    radius: str | None = None  # as given: its unit depends on the space
    box: "Bounds | None" = None
    k: int | None = None
    filter: Filter = ANY_PEER
    outline: "Outline | None" = None

    @classmethod
    def of(cls, kind: Kind, given: Mapping[str, Any]) -> Self:
        """Checks the arguments that this kind takes, by their names in the library."""
        position: Any = given.get("position")
        radius, box = given.get("radius"), given.get("box")
        if kind == "peers":
            return cls(kind, filter=Filter.of(given))
        if kind in ("within", "watch"):
            match [name for name in _REGION_PARTS if given.get(name) is not None]:
                case [] if kind == "watch" and (wanted := Filter.of(given)).to_json():
                    return cls(kind, filter=wanted)  # everywhere
                case ["box"]:
                    return cls(kind, box=_check_box(box), filter=Filter.of(given))
                case ["polygon" | "outline"]:
                    return cls(kind, outline=_outline(given), filter=Filter.of(given))
                case parts if parts != ["position", "radius"]:
                    raise InvalidInput(
                        "give either a position and a radius, or a box, or a polygon"
                    )
        k = _check_k(given.get("k", 1)) if kind == "nearest" else 1 if radius is None else None
        return cls(kind, to_place(position), _check_radius(radius), None, k, Filter.of(given))

    def to_json(self) -> dict[str, Any]:
        """The arguments from which `of` makes this query again."""
        region = {"position": self.position, "radius": self.radius, "box": self.box, "k": self.k}
        given = {name: v for name, v in region.items() if v is not None} | self.filter.to_json()
        return given | {"outline": self.outline.packed} if self.outline else given

    def newer_than(self, edition: int) -> list[str]:
        """The options here that a peer of that edition would ignore, or refuse."""
        unknown = [name for name in self.filter.to_json() if OPTIONS[name].edition > edition]
        if edition < 1:
            unknown += [HERE] * (self.position == HERE) + ["polygon"] * bool(self.outline)
            unknown += ["radius"] * (self.kind == "nearest" and self.radius is not None)
        else:
            unknown += ["> or < in a selector"] * (edition < self.filter.edition)
        if edition < 2 and self.kind == "watch" and not (self.position or self.box or self.outline):
            unknown.append("a watch with no region")
        if edition == 1 and self.outline and self.outline.vertices > _VERTICES_IN_EDITION_1:
            unknown.append(f"a polygon of more than {_VERTICES_IN_EDITION_1:,} vertices")
        return unknown

    def placed_in(self, space: "Space", here: Position, asked: tuple[str, int]) -> "Question":
        """The query in the overlay's space. Checks what depends on the space, which only a peer
        knows."""
        from quadpeer.geometry.regions import Ball, Box, Region
        from quadpeer.query.question import Question

        region: Region
        if self.outline:
            from quadpeer.geometry.polygons.region import Polygon

            region = Polygon(space, self.outline)
        elif self.position is None:
            region = Box(space, *(self.box or (space.low, space.high)))
        else:
            centre = here if self.position == HERE else space.position(self.position)
            geo = space.name == "geo"
            region = Ball(
                space, centre, math.inf if self.radius is None else to_radius(self.radius, geo=geo)
            )
        return Question(region, self.k, self.filter, asked if self.filter.others else None)


def _check_k(k: object) -> int:
    if type(k) is not int or not 1 <= k <= limits.NEAREST_K:
        raise InvalidInput(f"k must be a whole number from 1 to {limits.NEAREST_K}, not {k!r:.40}")
    return k


def _check_radius(radius: Any) -> str | None:
    """Refuses a radius that is invalid in every space, before any peer is asked."""
    if radius is None:
        return None
    to_radius(radius, geo=True)
    return str(radius)


def _outline(given: Mapping[str, Any]) -> "Outline":
    from quadpeer.geometry.polygons import geojson, outline

    if given.get("polygon") is None:
        packed = given["outline"]
        return packed if isinstance(packed, outline.Outline) else outline.Outline.unpack(packed)
    return geojson.read_outline(given["polygon"])


def check_margin(margin: Any) -> str:
    """Checks a margin. Like a radius it stays text, as its unit depends on the space."""
    to_radius(margin := 0 if margin is None else margin, geo=True, what="margin")
    return str(margin)


def _check_box(box: object) -> "Bounds":
    if isinstance(box, str):
        return parse_corners(box)
    if not isinstance(box, tuple | list) or len(box) != 2:
        raise InvalidInput("a box is two positions: its low corner and its high corner")
    return to_position(box[0]), to_position(box[1])
