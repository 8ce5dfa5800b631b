"""Rejoins a position that the shell has split at a space, such as `48.9, 2.4`."""

import re
from collections.abc import Container

_TAKE_POSITIONS = ("--at", "--near", "--box", "--space")
# Not compiled here, as most command lines never need these patterns.
_COORDINATES = r"(?i)(box:|geo:)?[-−+(\[,NSEW]*[\d.,][-−+\d.,:°º'′\"″)\]NSEW ]*|[NSEW],?"
_NORTH_THEN_EAST = r"(?i)(.*[NS]|[NS].*) (.*[EW]|[EW].*)"


def rejoin_positions(
    words: list[str], with_value: Container[str], *, takes_more: bool
) -> list[str]:
    """The command's words, with each split position as one word.

    `takes_more` says that the command has another argument, which may look like a number. Two words
    are then joined only if a comma or hemisphere letters show that they belong together.
    """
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
    """The text to join two words of one position with, or None if they are not one position."""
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
