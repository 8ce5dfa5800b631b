"""Everything in a table that changes what a column of latitudes or longitudes means.

It is applied where it is clear. Otherwise the message gives the --columns for each reading.
"""

import re
from functools import cached_property

from quadpeer.errors import InvalidInput
from quadpeer.sites.cells import vocabulary as known
from quadpeer.sites.cells.degrees import Coordinate
from quadpeer.sites.cells.numbers import plain_number
from quadpeer.sites.options import UNITS
from quadpeer.sites.positions.hemispheres import Hemispheres
from quadpeer.sites.positions.survey import ColumnSurvey


class Modifiers:
    def __init__(self, survey: ColumnSurvey) -> None:
        self._survey = survey
        self._table = survey.table
        self._hemispheres = Hemispheres(survey)

    def coordinates(self, lat: int, lon: int) -> tuple[Coordinate, Coordinate]:
        pair = Coordinate("lat", lat), Coordinate("lon", lon)
        for this, other in (pair, pair[::-1]):
            this.minutes = self._part("min", this, other)
            this.seconds = self._part("sec", this, other)
        self._check_unclaimed_minutes(*pair)
        for this, other in (pair, pair[::-1]):
            this.direction = self._hemispheres.column(this, other)
            if this.axis == "lon":
                this.o_means = self._hemispheres.meaning_of_o(this)
            if this.direction is not None:
                this.tick_means = self._survey.headings[this.direction].positive
                this.needs_direction = any(map(this.takes_sign_from_direction, self._table.rows))
            this.unit = self._unit(this, other)
            this.is_reversed = self._hemispheres.is_reversed(this, other)
        return pair

    def _part(self, part: str, this: Coordinate, other: Coordinate) -> int | None:
        survey = self._survey
        if (role := f"{this.axis}_{part}") in survey.options.roles:
            return survey.wished(role)
        column = self._titled_part(part, this)
        if column is None or column == other.column:
            return None
        is_whole, on_both = survey.is_whole(this.column), self._titled_part(part, other) is not None
        if not survey.headings[column].axes:  # a bare `minutes` may be a travel time
            return column if is_whole and on_both else None
        # Some lists give each coordinate twice: as a decimal, and in parts.
        has_other_degrees = any(
            not survey.headings[c].part and not survey.is_seconds(c) and survey.is_whole(c)
            for c in survey.siblings(this.column, this.axis)
        )
        return column if is_whole or (on_both and not has_other_degrees) else None

    def _titled_part(self, part: str, this: Coordinate) -> int | None:
        survey = self._survey
        fits = survey.is_minutes if part == "min" else survey.is_seconds
        is_minimum = any(this.axis in h.axes and "max" in h.subject for h in survey.headings)
        if titled := [c for c in survey.siblings(this.column, this.axis) if fits(c)]:
            return None if is_minimum and part == "min" else titled[0]
        after = this.column + (1 if part == "min" else 2)
        is_bare = after in self._table.samples and not survey.headings[after].axes
        return after if is_bare and fits(after) else None

    def _check_unclaimed_minutes(self, lat: Coordinate, lon: Coordinate) -> None:
        """Raises if columns with unknown titles look like the minutes of whole degrees."""
        parts: dict[str, int] = {}
        for this in (lat, lon):
            role = f"{this.axis}_min"
            if this.minutes is not None or role in self._survey.options.roles:
                return
            beside = [c for c in self._beside(this) if c not in (lat.column, lon.column)]
            if not self._survey.is_whole(this.column) or not (
                likely := list(filter(self._is_below_sixty, beside))
            ):
                return
            parts[role] = likely[0]
        after = {f"{role[:3]}_sec": column + 1 for role, column in parts.items()}
        taken = {lat.column, lon.column, *parts.values()}
        if taken.isdisjoint(after.values()) and all(map(self._is_below_sixty, after.values())):
            parts |= after
        raise InvalidInput(
            f"{self._table.describe(parts['lat_min'])} may hold minutes: if so, add "
            f"{self._survey.flag(parts)}; if not, {self._survey.flag(dict.fromkeys(parts))}"
        )

    def _beside(self, this: Coordinate) -> list[int]:
        """The columns that may hold this coordinate's minutes: those titled like `lat_mn` (not
        `home_lat` or `lat2`), and then the next one."""
        titled = [
            column
            for column, heading in enumerate(self._survey.headings)
            if heading.is_coordinate
            and not heading.is_plain_coordinate
            and re.fullmatch(rf"(?i){this.axis}\D*", self._table.titles[column])
        ]
        return [*titled, this.column + 1]

    def _is_below_sixty(self, column: int) -> bool:
        numbers = map(plain_number, self._table.samples.get(column, [""]))
        return all(number is not None and 0 <= number < 60 for number in numbers)

    def _unit(self, this: Coordinate, other: Coordinate) -> str:
        if stated := [word for word in self._survey.role_of(this.axis).split("_") if word in UNITS]:
            return stated[0]
        heading = self._survey.headings[this.column]
        if heading.unit in ("length", "unknown") or heading.part in ("min", "sec"):
            cause = f"{self._table.describe(this.column)} does not seem to be in degrees"
        elif not heading.unit and self._mentions_radians:
            cause = "the file mentions radians"
        else:
            return heading.unit or "deg"
        flag = self._survey.flag({f"{each.axis}_deg": each.column for each in (this, other)})
        raise InvalidInput(
            f"{cause}: for degrees add {flag}, or in place of deg one of {', '.join(UNITS[1:-1])}"
        )

    @cached_property
    def _mentions_radians(self) -> bool:
        texts = set(re.findall(r"\bradians?\b", self._table.preamble.lower()))
        for column, cells in self._table.samples.items():
            if re.search("unit|uom|format", self._table.titles[column].lower()):
                texts.update(map(str.lower, cells))
        return any(known.UNITS.get(text) == "rad" for text in texts)
