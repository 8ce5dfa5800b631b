"""What gives a coordinate its sign, other than a minus: a column of N and S, or its heading."""

import re
from functools import cached_property

from quadpeer.errors import InvalidInput
from quadpeer.sites.cells import vocabulary as known
from quadpeer.sites.cells.degrees import (
    SIGNS,
    TICKS,
    Coordinate,
    direction_letters,
    hemisphere_sign,
)
from quadpeer.sites.cells.headings import HEMISPHERES
from quadpeer.sites.cells.numbers import plain_number
from quadpeer.sites.positions.survey import ColumnSurvey

_WORDS = {"lat": ("north", "south"), "lon": ("east", "west")}
_LETTERS = {"lat": {"n", "s"}, "lon": {"e", "w", "o"}}
_HEMISPHERE_WORD = re.compile("hem(i|$)|halbk|ns$|ew$")
_LONE_LETTER = re.compile(r"(?i)^[ewo](?![a-z])|(?<![a-z])[ewo]$")
_SUSPECTS_TRIED = 20
_LETTERED_SHARE = 0.9


class Hemispheres:
    def __init__(self, survey: ColumnSurvey) -> None:
        self._survey = survey
        self._table = survey.table

    def column(self, this: Coordinate, other: Coordinate) -> int | None:
        if (role := f"{this.axis}_dir") in self._survey.options.roles:
            return self._survey.wished(role)
        lettered = self._lettered[this.axis]
        for column in self._survey.siblings(this.column, this.axis):
            is_angles = any(abs(plain_number(c) or 0) > 1 for c in self._table.samples[column])
            is_titled = self._survey.headings[column].part == "dir" and not is_angles
            if is_titled or column in lettered:
                return column
        for column in lettered:
            if self._is_titled_so(column) or self._both_have_neighbours(column, this, other):
                return column
        self._check_none_doubtful(this, other)
        return None

    def _check_none_doubtful(self, this: Coordinate, other: Coordinate) -> None:
        survey, column = self._survey, self._doubtful(this.axis)
        if column is None or column in other.columns or not survey.is_unsigned(this.column):
            return
        # If the other coordinate has signs, a word such as `south` names a region, not a
        # hemisphere.
        if column in self._lettered[this.axis] or survey.is_unsigned(other.column):
            role = f"{this.axis}_dir"
            raise InvalidInput(
                f"{self._table.describe(column)} may hold hemispheres: if so, add "
                f"{survey.flag({role: column})}; if not, {survey.flag({role: None})}"
            )

    def check_none_for(self, pairs: list[tuple[float, ...]]) -> None:
        """Raises if a column may hold hemispheres for positions that are each in one cell."""
        is_unsigned = any(min(numbers) >= 0 for numbers in zip(*pairs, strict=False))
        for axis in _WORDS:
            column, role = self._doubtful(axis), f"{axis}_dir"
            if column is not None and is_unsigned and self._survey.options.roles.get(role) != "":
                raise InvalidInput(
                    f"{self._table.describe(column)} may hold hemispheres, which need lat and lon "
                    f"in two columns; if it does not, add {self._survey.flag({role: None})}"
                )

    def is_reversed(self, this: Coordinate, other: Coordinate) -> bool:
        """Whether the numbers grow to the south or the west."""
        usual, opposite = _WORDS[this.axis]
        if stated := {usual, opposite}.intersection(self._survey.role_of(this.axis).split("_")):
            return opposite in stated
        if this.direction is not None:
            return False
        positive, reversal = self._survey.headings[this.column].positive, HEMISPHERES[this.axis][1]
        if positive != "?" and positive == self._survey.headings[other.column].positive:
            positive = ""  # a prefix on both, as in `s_lat,s_lon`, is not a direction
        numbers = map(plain_number, self._table.values(this.column))
        # Under "Longitude (W)", -74 could be meant either way.
        if positive == reversal and not any(number and number < 0 for number in numbers):
            return True
        if positive in (reversal, "?", "o"):
            cause = f"the signs in {self._table.describe(this.column)} are unclear"
        elif not positive and self._is_reversed_in_preamble(opposite, this.column):
            cause = f"the text above the header mentions degrees {opposite}"
        else:
            return False
        raise self._which_way(cause, this)

    def meaning_of_o(self, lon: Coordinate) -> str:
        """Whether O is east (German) or west (French, Spanish). Empty if no cell has an O."""
        columns = [lon.column] if lon.direction is None else [lon.column, lon.direction]
        cells = (cell for column in columns for cell in self._table.values(column))
        letters = {found[0].lower() for found in map(_LONE_LETTER.search, cells) if found}
        if "o" not in letters:
            return ""
        if stated := {"east", "west"}.intersection(self._survey.role_of("lon").split("_")):
            return stated.pop()[0]
        words = {word for column in columns for word in known.words_of(self._table.titles[column])}
        if len(others := (letters | words) & {"e", "w"}) == 1:
            return "w" if "e" in others else "e"
        raise self._which_way(f"{self._table.describe(columns[-1])} has O, for east or west", lon)

    def _which_way(self, cause: str, this: Coordinate) -> InvalidInput:
        usual, opposite = _WORDS[this.axis]
        as_usual, as_opposite = (
            self._survey.flag({f"{this.axis}_{word}": this.column}) for word in (usual, opposite)
        )
        return InvalidInput(
            f"{cause}: add {as_usual} if the degrees are {usual}, or {as_opposite} if {opposite}"
        )

    def _is_reversed_in_preamble(self, word: str, column: int) -> bool:
        text = " ".join(known.words_of(self._table.preamble))
        says_positive = re.search(f"positive (to the )?{word}|{word}(ward)?s? (is )?positive", text)
        says_degrees = re.search(f"(degrees|itudes?( are)?) {word}(?! (is |are )?neg)", text)
        return bool(says_positive or (says_degrees and self._survey.is_unsigned(column)))

    @cached_property
    def _lettered(self) -> dict[str, dict[int, None]]:
        """For each axis, the columns in which nearly every cell is one of its hemispheres."""
        columns: dict[str, dict[int, None]] = {"lat": {}, "lon": {}}
        for column, cells in self._table.samples.items():
            letters = [direction_letters(cell) for cell in cells if cell not in ("-", "?", "NA")]
            is_signs = {*cells} <= SIGNS.keys() and "sign" in known.words_of(
                self._table.titles[column]
            )
            for axis, own in _LETTERS.items():
                fitting = sum(not own.isdisjoint(each) for each in letters)
                if is_signs or (fitting and fitting >= _LETTERED_SHARE * len(letters)):
                    columns[axis][column] = None
        return columns

    def _is_titled_so(self, column: int) -> bool:
        heading, words = self._survey.headings[column], known.words_of(self._table.titles[column])
        is_both_letters = {known.DIRECTIONS.get(word) for word in words} in ({*"ns"}, {*"ew"})
        is_named = is_both_letters or any(map(_HEMISPHERE_WORD.match, words))
        return is_named and not heading.axes and not heading.subject

    def _both_have_neighbours(self, column: int, this: Coordinate, other: Coordinate) -> bool:
        """Whether each coordinate has a hemisphere column beside it: `33.9,S,151.2,E` or
        `S,33.9,E,151.2`."""
        last = max(c for c in other.columns if c != other.direction)
        neighbours = {max(this.columns) + 1: last + 1, this.column - 1: other.column - 1}
        if (others := neighbours.get(column, -1)) not in self._lettered[other.axis]:
            return False
        titles = " ".join(self._table.titles[c] for c in (column, others))
        return known.OTHER_SUBJECTS.isdisjoint(known.words_of(titles))

    def _doubtful(self, axis: str) -> int | None:
        """A column that would change some signs, if it were about hemispheres."""
        suspects = (column for column in self._table.samples if self._is_suspect(column, axis))
        for number, column in enumerate(suspects):
            ticks = self._survey.headings[column].positive
            signs = (hemisphere_sign(cell, axis, ticks) for cell in self._table.values(column))
            if number == _SUSPECTS_TRIED or any(sign != 1 for sign in signs):
                return column
        return None

    def _is_suspect(self, column: int, axis: str) -> bool:
        heading, words = self._survey.headings[column], known.words_of(self._table.titles[column])
        lats, lons = self._lettered.values()
        if column in self._lettered[axis]:
            is_about_it = axis in heading.axes or any(map(_HEMISPHERE_WORD.match, words))
            return is_about_it or self._has_one_for_each or known.OTHER_SUBJECTS.isdisjoint(words)
        if {*map(str.lower, self._table.samples[column])} <= TICKS.keys():
            is_bare = heading.subject in ((), ("is",), ("flag",))
            return is_bare and heading.positive in tuple(HEMISPHERES[axis])
        return "hemisphere" in words and not (heading.axes or column in lats or column in lons)

    @cached_property
    def _has_one_for_each(self) -> bool:
        lats, lons = (columns.keys() for columns in self._lettered.values())
        return bool(lats - lons and lons - lats)
