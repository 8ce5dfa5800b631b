"""What --columns and --tag-column ask for."""

import re
from dataclasses import dataclass, field
from typing import Self

from quadpeer.errors import InvalidInput
from quadpeer.text.files import quoted

PARTS = ("min", "sec", "dir")
UNITS = ("deg", "rad", "e5", "e6", "e7", "ddmm", "ddmmss", "arcmin", "arcsec", "360")
POINT_ROLES = ("position", "latlon", "lonlat")
_ABOUT_THE_FILE = ("sheet", "encoding")
_ROLE = re.compile(
    rf"""name|tags|{"|".join(_ABOUT_THE_FILE)}|{"|".join(POINT_ROLES)}|[xyz]|x[1-9]\d?
    | (?:lat|lon)_(?:{"|".join(PARTS)})
    | (?:lat(?:_north|_south)?|lon(?:_east|_west)?) (?:_(?:{"|".join(UNITS)}))?""",
    re.VERBOSE,
)
_MAY_BE_EMPTY = re.compile(rf"name|tags|.*_(?:{'|'.join(PARTS)})")


@dataclass(frozen=True)
class ReadOptions:
    roles: dict[str, str] = field(default_factory=dict)  # an empty column means none
    tag_columns: tuple[str, ...] = ()

    @classmethod
    def parse(cls, columns: str | None, tag_columns: tuple[str, ...] = ()) -> Self:
        roles: dict[str, str] = {}
        # A title may have a comma in it.
        for pair in re.split(r",(?=\s*\w+\s*=)", columns) if columns else ():
            word, equals, column = (part.strip() for part in pair.partition("="))
            role = re.sub("^(longitude|long|lng)", "lon", word.lower().replace("latitude", "lat"))
            if not equals or not _ROLE.fullmatch(role):
                raise InvalidInput(
                    f"--columns cannot take {quoted(pair)}: write ROLE=COLUMN, as in "
                    "name=A,lat=B,lon=C; or position, x, y, z, tags, sheet, encoding"
                )
            if not column and not _MAY_BE_EMPTY.fullmatch(role):
                raise InvalidInput(f"--columns gives no column for {role}")
            if roles.setdefault(role, column) != column:
                raise InvalidInput(f"--columns gives {role} twice")
        options = cls(roles, tag_columns)
        options._check_one_position()
        return options

    def angle_roles(self, axis: str) -> list[str]:
        """The roles given for this axis's degrees: `lon` or `lon_west_rad`, but not `lon_min`."""
        return [r for r in self.roles if r.split("_")[0] == axis and r[4:] not in PARTS]

    @property
    def point_roles(self) -> list[str]:
        return [role for role in self.roles if role in POINT_ROLES]

    @property
    def axis_roles(self) -> list[str]:
        return [role for role in self.roles if role[0] in "xyz"]

    @property
    def gives_position(self) -> bool:
        angles = self.angle_roles("lat") + self.angle_roles("lon")
        return bool(angles or self.point_roles or self.axis_roles)

    @property
    def column_roles(self) -> list[str]:
        return [role for role in self.roles if role not in _ABOUT_THE_FILE]

    @property
    def titles(self) -> list[str]:
        return [column for role in self.column_roles if (column := self.roles[role])]

    def _check_one_position(self) -> None:
        lats, lons, points = self.angle_roles("lat"), self.angle_roles("lon"), self.point_roles
        if clash := [*lats[1:], *lons[1:], *points[1:]]:
            raise InvalidInput(f"--columns gives {clash[0].split('_')[0]} in two ways")
        if sum(map(bool, (lats + lons, points, self.axis_roles))) > 1:
            raise InvalidInput("--columns takes one of lat and lon, position, or x and y")
