"""Finds crossing segments in O(n log n) tests, with the sweep line of Shamos and Hoey.

The line moves from west to east, and holds the segments that it meets from south to north. Two
that cross are neighbours on it before they do. One of them is then taken off the line, which
keeps the order of the rest valid, so the sweep can go on.
"""

import math
from bisect import bisect_left
from collections.abc import Iterable, Iterator
from operator import itemgetter
from typing import TypeAlias

from quadpeer.geometry.polygons.segments import Point, Segment, cross, turn

_Entry: TypeAlias = tuple[Point, Point, int]  # the western end, the eastern end, and the number


def crossing_segments(segments: Iterable[tuple[int, Segment]]) -> Iterator[int]:
    """The numbers of segments that cross another. Of each crossing pair, at least one is given."""
    entries = [(a, b, n) if a < b else (b, a, n) for n, (a, b) in segments if a != b]
    starts = sorted(entries, reverse=True)
    line: list[_Entry] = []
    removed: set[int] = set()

    def check(place: int) -> Iterator[int]:
        """Tests the neighbours that meet at this place, until they do not cross."""
        while 0 < place < len(line) and cross(line[place - 1][:2], line[place][:2]):
            place -= _length(line[place - 1]) < _length(line[place])
            removed.add(number := line.pop(place)[2])
            yield number

    for ending in sorted(entries, key=itemgetter(1)):
        # At one point, the segments that end there go before those that start.
        while starts and starts[-1][0] < ending[1]:
            starting = starts.pop()
            line.insert(place := _place_for(line, starting), starting)
            yield from check(place + 1)
            yield from check(place)
        if ending[2] not in removed:
            del line[(place := _place_of(line, ending))]
            yield from check(place)


def _length(entry: _Entry) -> float:
    return math.dist(entry[0], entry[1])


def _place_for(line: list[_Entry], entry: _Entry) -> int:
    start, end, _ = entry
    return bisect_left(line, 0, key=lambda s: -(turn(s[0], s[1], start) or turn(s[0], s[1], end)))


def _place_of(line: list[_Entry], entry: _Entry) -> int:
    end = entry[1]
    return line.index(entry, bisect_left(line, 0, key=lambda s: -turn(s[0], s[1], end)))
