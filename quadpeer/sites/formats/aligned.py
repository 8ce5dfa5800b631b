"""Columns with only spaces between them, as in the tables that quadpeer prints."""

import itertools
import re
import unicodedata

from quadpeer.sites.cells.numbers import plain_number
from quadpeer.sites.formats import grid
from quadpeer.sites.options import ReadOptions
from quadpeer.sites.table import Row, Sheet

_OWN_HEADER = re.compile(
    r"^NAME {2,}POSITION(?: {2,}(?:ADDRESS|DISTANCE|TAGS|SERVICES|ENDPOINT)){0,5} *$", re.MULTILINE
)
_WORD = re.compile(r'"([^"]*)"(?!\S)|(\S+)')


def printed_table(text: str) -> Sheet | None:
    """Reads a table that `quadpeer peers` or `quadpeer sites` printed, up to an empty line."""
    if not (header := _OWN_HEADER.search(text)):
        return None
    starts = [title.start() for title in re.finditer(r"\S+", header[0])]
    lines = text[header.end() :].strip("\n").partition("\n\n")[0].split("\n")
    header_line = text.count("\n", 0, header.start()) + 1
    rows = [Row(n, _cut(line, starts)) for n, line in enumerate(lines, header_line + 1) if line]
    return Sheet(header[0].split(), rows, header_line=header_line, geometry=1, is_own=True)


def spaced_rows(text: str, certainty: int, options: ReadOptions) -> list[Row] | None:
    """The rows split at spaces, if that finds a more certain header than `certainty`, which is the
    best delimiter's."""
    head = text.split("\n", grid.HEADER_LINES)[: grid.HEADER_LINES]
    for split in (_at_gaps, _at_spaces, _name_and_numbers):
        rows = [Row(number, split(line)) for number, line in enumerate(head, 1)]
        found, index = grid.find_header(rows, options)
        # All rows must be equally wide, or a space in a name would shift the numbers.
        width = len(rows[index].cells)
        if found > certainty and width > 1 and _all_have(width, rows[index:]):
            rows = [Row(number, split(line)) for number, line in enumerate(text.split("\n"), 1)]
            if _all_have(width, rows[index:]):
                return rows
    return None


def _all_have(width: int, rows: list[Row]) -> bool:
    data = [row for row in rows if len(row.cells) != width and grid.is_data(row)]
    return not data and any(map(grid.is_data, rows))


def _at_gaps(line: str) -> list[str]:
    return re.split(r"\s{2,}", line.strip()) if line.strip() else []


def _at_spaces(line: str) -> list[str]:
    if line.startswith("# "):
        return [line]
    return [word[2] or word[1] for word in _WORD.finditer(line)]


def _name_and_numbers(line: str) -> list[str]:
    """Splits a line such as `New York 40.7 -74.0`, keeping the name's words together."""
    words = line.split()
    count = len(list(itertools.takewhile(lambda w: plain_number(w) is not None, words[::-1])))
    return [" ".join(words[:-count]), *words[-count:]] if 0 < count < len(words) else words


def _cut(line: str, starts: list[int]) -> list[str]:
    """Cuts the line at these terminal columns. Some characters are two wide, and accents none."""
    if not line.isascii():
        index_at = dict(zip(itertools.accumulate(map(_width, line), initial=0), itertools.count()))
        starts = [0, *(index_at.get(start, len(line)) for start in starts[1:])]
    return [line[a:b].rstrip(" ") for a, b in itertools.pairwise([*starts, len(line)])]


def _width(character: str) -> int:
    is_wide = unicodedata.east_asian_width(character) in "WF"
    return 1 + is_wide - bool(unicodedata.combining(character))
