"""Compares the peers that are running with the site file of `check --expect-from`."""

import math
import re
from typing import NamedTuple

from quadpeer.api.results import PeerInfo, Status
from quadpeer.errors import InvalidInput
from quadpeer.geometry.notation import format_position
from quadpeer.geometry.spaces import Space
from quadpeer.sites import Place, read_site_file

_TOLERANCE_METRES = 100.0  # a position that was rounded to three decimals still matches
_TOLERANCE_SHARE = 1e-5  # of the diagonal, in any other space
_NUMBERED = re.compile(r"site-\d+")  # as the reader names the sites of a file with no names


class Differences(NamedTuple):
    problems: list[str]
    warnings: list[str]


def read_inventory(path: str, columns: str | None, first: Status) -> list[Place]:
    found = read_site_file(path, space=first.space, columns=columns)
    if found.space.dimensions != len(first.peer.position):
        raise InvalidInput(
            f"{path}: its positions have {found.space.dimensions} numbers, and those of the "
            f"overlay {len(first.peer.position)}"
        )
    return found.places


def compare(places: list[Place], peers: list[PeerInfo], space: Space, slack: float) -> Differences:
    """A site is matched by its name, or by its position if the file has no names."""
    diagonal = math.dist(space.low, space.high)
    tolerance = slack + (_TOLERANCE_METRES if space.name == "geo" else _TOLERANCE_SHARE * diagonal)
    names = {peer.name for peer in peers}
    by_name = any(place.name in names or not _NUMBERED.fullmatch(place.name) for place in places)
    unmatched: dict[str, list[PeerInfo]] = {}
    for peer in peers:
        unmatched.setdefault(peer.name * by_name, []).append(peer)
    absent = []
    for place in places:
        candidates = unmatched.get(place.name * by_name, [])
        near = (p for p in candidates if space.distance(p.position, place.position) <= tolerance)
        if found := next(near, None):
            candidates.remove(found)
        else:
            absent.append(place)
    problems = []
    for name, position, _ in absent:
        expected = format_position(position)
        if namesakes := unmatched.get(name):
            there = format_position(namesakes.pop().position)
            problems.append(f"{name}: is at {there}, and the inventory has it at {expected}")
        else:
            problems.append(f"{name}: is missing, and the inventory has it at {expected}")
    strangers = [peer for group in unmatched.values() for peer in group]
    return Differences(
        problems, [f"{p.name} ({p.address}) is not in the inventory" for p in strangers]
    )
