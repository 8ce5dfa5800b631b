"""Putting a position together again that the shell has split at a space."""

import re
from collections.abc import Container

_TAKE_POSITIONS = ("--at", "--near", "--box", "--space")
# Left for `re` to compile, as most command lines never get that far.
_COORDINATES = r"(?i)(box:|geo:)?[-−+(\[,NSEW]*[\d.,][-−+\d.,:°º'′\"″)\]NSEW ]*|[NSEW],?"
_NORTH_THEN_EAST = r"(?i)(.*[NS]|[NS].*) (.*[EW]|[EW].*)"


def rejoin_positions(
    words: list[str], with_value: Container[str], *, takes_more: bool
) -> list[str]:
    """`takes_more`: the command has an argument besides a position, which may look like a number.
    Then only a comma, or the letters of hemispheres, can show that two words belong together."""
    joined: list[str] = []
    for word in words:
        before, last = ["", "", *joined][-2:]
        is_position = before in _TAKE_POSITIONS or (
            before not in with_value and not (takes_more and _is_coordinates(before))
        )
        if is_position and (joint := _joint(last, word, takes_more)) is not None:
            joined[-1] += joint + word
        else:
            joined.append(word)
    return joined


def _is_coordinates(word: str) -> bool:
    return bool(word and re.fullmatch(_COORDINATES, word))


def _joint(first: str, second: str, takes_more: bool) -> str | None:
    """What stood between two words of one position. None if they are not that."""
    if second[:2] == "--" or not (_is_coordinates(first) and _is_coordinates(second)):
        return None
    is_half = "," not in first
    if first.endswith(",") or (is_half and second[0] == "," and not (takes_more and second[1:])):
        return ""
    if is_half and re.fullmatch(_NORTH_THEN_EAST, f"{first} {second}"):
        return " "
    if takes_more:
        return None
    if re.search("[NSEW°º]", first + second, re.I):
        return " "
    return None if "," in first + second else ","
