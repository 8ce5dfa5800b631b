"""A question on the wire: [region, k, filters, the address that was asked, spread]."""

import math
from typing import TYPE_CHECKING, Any, cast

from quadpeer import limits
from quadpeer.geometry.regions import Ball, Box, Region
from quadpeer.geometry.spaces import Space
from quadpeer.query.filters import ANY_PEER, OPTIONS, Filter
from quadpeer.query.question import Question
from quadpeer.wire.fields import ADDRESS, Field, integer, optional

if TYPE_CHECKING:
    from quadpeer.geometry.polygons.region import Polygon

_BALL, _BOX, _POLYGON = 0, 1, 2
_K = optional(integer(limits.NEAREST_K))
_ASKED = optional(ADDRESS)


def _read_distance(value: Any) -> float:
    if type(value) is not float or not 0 <= value <= math.inf:
        raise ValueError("expected a distance")
    return value


DISTANCE = Field(_read_distance)


def position_in(space: Space) -> Field:
    def read(value: Any) -> tuple[float, ...]:
        if type(value) is not tuple or any(type(x) is not float for x in value):
            raise ValueError("expected an array of floats")
        return space.position(value)

    return Field(read)


def question_in(space: Space) -> Field:
    read_position = position_in(space).read

    def read_region(shape: Any, first: Any, second: Any) -> Region:
        if shape == _BALL:
            return Ball(space, read_position(first), _read_distance(second))
        if shape == _BOX:
            return Box(space, read_position(first), read_position(second))
        if shape == _POLYGON:
            from quadpeer.geometry.polygons.outline import Outline
            from quadpeer.geometry.polygons.region import Polygon

            return Polygon(space, Outline.unpack(first), _read_distance(second))
        raise ValueError("an unknown shape")

    def read(array: Any) -> Question:
        region, k, filters, asked, *later = array
        # An unknown filter must not be ignored, as an unknown field would be.
        if k == 0 or type(filters) is not dict or not filters.keys() <= OPTIONS.keys():
            raise ValueError("not a question that this peer can answer")
        wanted = Filter.of(filters) if filters else ANY_PEER
        spread = _read_distance(later[0]) if later else None
        return Question(read_region(*region), _K.read(k), wanted, _ASKED.read(asked), spread)

    return Field(read, _write)


def _write(question: Question) -> list[Any]:
    region: list[Any]
    match question.region:
        case Ball() as ball:
            region = [_BALL, ball.centre, float(ball.radius)]
        case Box() as box:
            region = [_BOX, box.low, box.high]
        case other:
            polygon = cast("Polygon", other)
            region = [_POLYGON, polygon.outline.packed, float(polygon.margin)]
    assert _ASKED.write
    spread = [] if question.spread is None else [float(question.spread)]
    return [region, question.k, question.filter.to_json(), _ASKED.write(question.asked), *spread]
