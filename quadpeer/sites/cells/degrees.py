"""A latitude or a longitude from its cells: the degrees, and any minutes, seconds, hemisphere."""

import math
import re
from dataclasses import dataclass

from quadpeer.errors import InvalidInput
from quadpeer.geometry.angles import Angle, parse_angle, sexagesimal, unpack
from quadpeer.sites.cells.headings import HEMISPHERES
from quadpeer.sites.cells.numbers import NoPosition, plain_number, require_digits
from quadpeer.sites.cells.vocabulary import DIRECTIONS, words_of
from quadpeer.sites.table import Row
from quadpeer.text.files import quoted

TICKS = dict.fromkeys(("true", "yes", "y", "1"), True) | dict.fromkeys(
    ("false", "no", "n", "0"), False
)
_PER_DEGREE = {"e5": 1e5, "e6": 1e6, "e7": 1e7, "arcmin": 60, "arcsec": 3600}
_PACKED_PARTS = {"ddmm": 2, "ddmmss": 3}
SIGNS = {"+": 1, "1": 1, "+1": 1, "-": -1, "−": -1, "-1": -1}
_QUADRANTS = ("ne", "nw", "se", "sw")


@dataclass
class Coordinate:
    axis: str
    column: int
    unit: str = "deg"
    is_reversed: bool = False  # the numbers grow to the south or the west
    minutes: int | None = None
    seconds: int | None = None
    direction: int | None = None
    tick_means: str = ""  # the hemisphere that `true` in the direction column stands for
    o_means: str = ""  # whether the letter O is e or w, which depends on the language
    needs_direction: bool = False  # other rows get their sign from the direction column

    @property
    def columns(self) -> list[int]:
        parts = (self.column, self.minutes, self.seconds, self.direction)
        return [column for column in parts if column is not None]

    def read(self, row: Row) -> float:
        cell, letter = self._cell(row, self.column), self._cell(row, self.direction)
        degrees, stated_axis = self._angle(cell, letter)
        is_negative = math.copysign(1, degrees) < 0  # -0 degrees and 30 minutes lie to the south
        size = abs(degrees)
        if self.minutes is not None or self.seconds is not None:
            size = self._with_parts(size, row)
        is_signed = is_negative or bool(stated_axis)
        if letter:
            unless = f"; --columns {self.axis}_dir= ignores that column"
            if not (sign := hemisphere_sign(letter, self.axis, self.tick_means)):
                choices = " or ".join(HEMISPHERES[self.axis].upper())
                raise InvalidInput(f"the hemisphere {quoted(letter)} is not {choices}{unless}")
            if is_signed and size and is_negative != (sign < 0):
                raise InvalidInput(
                    f"{self.axis} {quoted(cell)} contradicts {quoted(letter)}{unless}"
                )
            is_negative = sign < 0
        elif self.needs_direction and size and not is_signed:
            raise NoPosition(f"{self.axis} has no hemisphere")
        elif self.is_reversed and not stated_axis:
            is_negative = not is_negative
        degrees = -size if is_negative else size
        return (degrees + 180) % 360 - 180 if self.unit == "360" and 180 < size <= 360 else degrees

    def takes_sign_from_direction(self, row: Row) -> bool:
        letter = self._cell(row, self.direction)
        is_negative = hemisphere_sign(letter, self.axis, self.tick_means) == -1
        return is_negative and row.cell(self.column)[:1].isdigit()

    def _cell(self, row: Row, column: int | None) -> str:
        text = "" if column is None else row.cell(column)
        return re.sub("(?i)(?<![a-z])o(?![a-z])", self.o_means, text) if self.o_means else text

    def _angle(self, cell: str, letter: str) -> Angle:
        if (number := plain_number(cell)) is not None:
            # NMEA's DDMM.mmm with a hemisphere, as a GPS receiver logs it: 3327.000,S
            is_packed = self.unit == "deg" and len(letter) == 1 and re.match(r"\d{4}", cell)
            if is_packed and (angle := parse_angle(cell + letter)) and angle.axis == self.axis:
                return angle
            return Angle(self._in_degrees(number, cell), None)
        require_digits(cell, self.axis)
        # A spreadsheet keeps a leading apostrophe that was meant to mark the cell as text.
        angle = None if self.unit in ("rad", *_PER_DEGREE) else parse_angle(cell.lstrip("'"))
        if not angle or angle.axis not in (None, self.axis):
            swapped = " (lat,lon swapped?)" * bool(angle)
            raise InvalidInput(
                f"{self.axis} {quoted(cell)} is not a decimal number or an angle{swapped}"
            )
        return angle

    def _in_degrees(self, number: float, cell: str) -> float:
        if self.unit in ("deg", "360"):
            return number
        if self.unit == "rad":
            return math.degrees(number)
        if self.unit in _PER_DEGREE and not (self.unit[0] == "e" and number % 1):
            return number / _PER_DEGREE[self.unit]
        if self.unit in _PACKED_PARTS:
            size = unpack(abs(number), _PACKED_PARTS[self.unit])
            if size is not None:
                return math.copysign(size, number)
        raise InvalidInput(
            f"{self.axis} {quoted(cell)} is not in the form that its heading names: in --columns, "
            f"give it as {self.axis}_deg, {self.axis}_ddmm or {self.axis}_ddmmss"
        )

    def _with_parts(self, degrees: float, row: Row) -> float:
        cells = [self._cell(row, self.minutes), self._cell(row, self.seconds)]
        if self.minutes is not None and not degrees % 1 and _is_number(row.cell(self.column)):
            require_digits(cells[0], f"{self.axis}_min")
        minutes, seconds = (plain_number(cell.rstrip("'′\"″") or "0") for cell in cells)
        size = (
            None if minutes is None or seconds is None else sexagesimal(degrees, minutes, seconds)
        )
        if size is None:
            raise InvalidInput(
                f"{self.axis} {degrees:g} cannot have {quoted(cells[0])} minutes and "
                f"{quoted(cells[1])} seconds; if those columns mean something else, "
                "add --columns lat_min=,lat_sec=,lon_min=,lon_sec="
            )
        return size


def _is_number(cell: str) -> bool:
    return plain_number(cell.rstrip("°º")) is not None


def hemisphere_sign(cell: str, axis: str, tick_means: str = "") -> int | None:
    letters = direction_letters(cell)
    positive, negative = tuple(HEMISPHERES[axis])
    if tick_means in (positive, negative) and cell.lower() in TICKS:
        return 1 if TICKS[cell.lower()] == (tick_means == positive) else -1
    return 1 if positive in letters else -1 if negative in letters else SIGNS.get(cell)


def direction_letters(cell: str) -> str:
    """`South` gives `s`, and `N/W` gives `nw`. Anything but a direction gives nothing."""
    word = "".join(words_of(cell[:30])).removesuffix("hemisphere")
    return word if word in _QUADRANTS else DIRECTIONS.get(word, "")
