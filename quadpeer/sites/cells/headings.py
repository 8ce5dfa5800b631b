"""What a column's title says about its cells."""

import re
import unicodedata
from collections.abc import Iterable
from functools import lru_cache
from typing import NamedTuple

from quadpeer.sites.cells import vocabulary as known
from quadpeer.sites.cells.vocabulary import fold, words_of

AXES = ("lat", "lon")
HEMISPHERES = {"lat": "ns", "lon": "ew"}

_TITLE_LENGTH = 200
_NOTE = re.compile(r"[(\[]([^()\[\]]*)[)\]]")
_MARK = re.compile(r"""(?:^|[ (\[])(['′"″])[)\]]?$""")
# Removed first, as their letters and signs would be read as directions: `e.g. -73.9`, `site's`.
_ASIDES = re.compile(r"\b(?:e\.g|i\.e)\b|['’]s\b|(?<![\w^])[-+−](?=\d)", re.IGNORECASE)
_CAMEL_HUMP = re.compile(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z])")
_GLUED = re.compile(r"(.*?)(latitude|longitude|lat|long|lon|lng)(.*)")
_FACTOR = re.compile(r"[x×*/] ?1(?:0|e)|10 ?(?:\^|\*\*)|(?<![a-z])1?e[-+]?\d")
_POWER = re.compile(r"(?:[x×*] ?)?(?:10 ?\^ ?|1e)[-+]?([567])\b")
_ENDINGS = {*known.PARTS, *known.UNITS, *known.DIRECTIONS, *known.ANGLE_FILLERS, *known.AXES, "m"}
_MEANINGFUL = _ENDINGS | {*known.SIGNS, *known.LOOSE_AXES, "mm", "ss"}


class Heading(NamedTuple):
    axes: tuple[str, ...]  # both, in their order, if one cell holds a whole position
    is_loose: bool  # the word for the axis has other meanings too
    subject: tuple[str, ...]  # the words left over: `start` in `start_lat`
    part: str | None  # min, sec or dir
    unit: str | None
    positive: str  # the direction in which the numbers are said to grow; `?` if that is unclear

    @property
    def is_coordinate(self) -> bool:
        is_about_one = known.ABOUT_A_COORDINATE.intersection(self.subject)
        return len(self.axes) == 1 and not is_about_one

    @property
    def is_plain_coordinate(self) -> bool:
        usual = "n" if self.axes == ("lat",) else "e"
        is_qualified = self.subject or self.unit or self.is_loose
        return len(self.axes) == 1 and not is_qualified and self.positive in ("", usual)


@lru_cache(maxsize=4096)
def parse_heading(title: str) -> Heading:
    title = _POWER.sub(r" e\1 ", _ASIDES.sub(" ", title[:_TITLE_LENGTH].replace("º", "°")))
    outside, words = _words(_NOTE.sub(" ", title)), _words(title)
    if len(title) == 1 and title.isascii() and title.isalpha():
        words = []  # one letter is a spreadsheet's column label, not a direction
    axes, is_loose = _axes(outside)
    if not axes:
        axes, is_loose = _axes(words)
    parts = {known.PARTS[word] for word in words if word in known.PARTS}
    parts |= {"min" for word in words if word in ("m", "mm")} | {"sec" for w in words if w == "ss"}
    if mark := _MARK.search(title):
        parts.add("min" if mark[1] in "'′" else "sec")
    unit = next((known.UNITS[word] for word in words if word in known.UNITS), None)
    if not unit and _FACTOR.search(fold(title)):
        unit = "unknown"
    if "min" in parts and ("sec" in parts or {"dd", *known.DEGREES}.intersection(words)):
        unit = unit or "marked"
    part = None if unit else min(parts, default=None)
    subject = [w for w in outside if w not in _MEANINGFUL and not known.GEOGRAPHIC.match(w)]
    positive = "" if unit == "marked" else _positive_directions(title, words)
    return Heading(axes, is_loose, tuple(subject), part, unit, positive)


@lru_cache(maxsize=4096)
def bare_heading(title: str) -> str:
    """Without notes and filler words: `Site name` gives `name`, and `pos_x (m)` gives `x`."""
    text = _NOTE.sub("", unicodedata.normalize("NFKC", title[:_TITLE_LENGTH]))
    words = words_of(text)
    return "".join([word for word in words if word not in known.FILLERS] or words)


def cartesian_axis(title: str) -> str | None:
    heading = bare_heading(title)
    if re.fullmatch(r"[xyz]|x\d+", heading):
        return heading
    if found := re.fullmatch(r"(?:point|geometry|coordinates|coords)([xyz])", heading):
        return found[1]
    return {"easting": "x", "northing": "y"}.get(heading)


def names_a_point(title: str) -> bool:
    """Whether a column with this title could hold a whole position in each cell."""
    words = _words(title[:_TITLE_LENGTH])
    return len(parse_heading(title).axes) == 2 or bool(known.POINTS.intersection(words))


def names_coordinates(titles: Iterable[str]) -> bool:
    titles = list(titles)
    found = {(h.axes[0], h.subject) for h in map(parse_heading, titles) if h.is_coordinate}
    if any(("lon", subject) in found for axis, subject in found if axis == "lat"):
        return True
    axes = set(map(cartesian_axis, titles))
    return {"x", "y"} <= axes or {"x1", "x2"} <= axes


def _words(text: str) -> list[str]:
    """`startLat`, `LATDEG` and `lat2` are each two words."""
    words: list[str] = []
    for run in re.findall(r"[^\W_]+", known.without_accents(text)):
        whole = run.casefold()
        for word in [whole] if whole in _MEANINGFUL else words_of(_CAMEL_HUMP.sub(" ", run)):
            glued = None if word in _MEANINGFUL else _GLUED.fullmatch(word)
            if glued and (not glued[3] or glued[3] in _ENDINGS or glued[3].isdigit()):
                words += filter(None, glued.groups())
            else:
                words.append(word)
    return words


def _axes(words: list[str]) -> tuple[tuple[str, ...], bool]:
    if axes := [known.AXES[word] for word in words if word in known.AXES]:
        return tuple(dict.fromkeys(axes)), False
    axes = [known.LOOSE_AXES[word] for word in words if word in known.LOOSE_AXES]
    return tuple(dict.fromkeys(axes)), bool(axes) and not any(map(known.GEOGRAPHIC.match, words))


def _positive_directions(title: str, words: list[str]) -> str:
    """`(W)` and `(+W)` give `w`; `(west negative)` and `(+E, -W)` give `e`; `(E/W)` nothing."""
    if not (named := "".join(dict.fromkeys(known.DIRECTIONS.get(word, "") for word in words))):
        return ""
    notes = " ".join(_NOTE.findall(title)).replace("−", "-") or title.replace("-", " ")
    notes = re.sub(r"(?<=\w)-(?=\w)", " ", notes).replace("+", " plus ").replace("-", " minus ")
    meanings = known.SIGNS | known.DIRECTIONS
    tokens = [meanings[word] for word in words_of(notes) if word in meanings]
    if not {"plus", "minus"}.intersection(tokens):
        return named if len(named) == 1 else ""
    positive = set()
    for index in range(0, len(tokens), 2):
        direction, *sign = sorted(tokens[index : index + 2], key=len)
        if direction not in "nsew" or sign not in (["plus"], ["minus"]):
            return "?"
        positive.add(direction if sign == ["plus"] else "snwe"["nsew".index(direction)])
    return positive.pop() if len(positive) == 1 else "?"
