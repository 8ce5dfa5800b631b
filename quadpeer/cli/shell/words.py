"""Putting a position together again that the shell has split at a space."""

import re
from collections.abc import Container

_TAKE_POSITIONS = ("--at", "--near", "--box", "--space")
_COORDINATES = re.compile(
    r"(box:|geo:)?[-−+(\[,NSEW]*[\d.,][-−+\d.,:°º'′\"″)\]NSEW ]*|[NSEW],?", re.I
)
_NORTH_THEN_EAST = re.compile(r"(.*[NS]|[NS].*) (.*[EW]|[EW].*)", re.I)


def rejoin_positions(
    words: list[str], with_value: Container[str], *, takes_more: bool
) -> list[str]:
    """`takes_more`: the command has an argument besides a position, which may look like a number.
    Then only a comma, or the letters of hemispheres, can show that two words belong together."""
    joined: list[str] = []
    for word in words:
        before, last = ["", "", *joined][-2:]
        is_position = before in _TAKE_POSITIONS or (
            before not in with_value and not (takes_more and _COORDINATES.fullmatch(before))
        )
        if is_position and _COORDINATES.fullmatch(last) and _COORDINATES.fullmatch(word):
            is_half = "," not in last
            if last.endswith(",") or (is_half and word[0] == "," and not (takes_more and word[1:])):
                joined[-1] += word
                continue
            has_letters = re.search("[NSEW°º]", last + word, re.I)
            is_pair = is_half and _NORTH_THEN_EAST.fullmatch(f"{last} {word}")
            if is_pair or (not takes_more and has_letters):
                joined[-1] += f" {word}"
                continue
            if not takes_more and "," not in last + word:
                joined[-1] += f",{word}"
                continue
        joined.append(word)
    return joined
