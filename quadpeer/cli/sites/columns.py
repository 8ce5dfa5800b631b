"""What a site file's headings mean, and which space they imply."""

import re
import unicodedata

from quadpeer.errors import InvalidInput
from quadpeer.geometry.spaces import GeoSpace, Space, parse_space

_SYNONYMS = {"latitude": "lat", "longitude": "lon", "long": "lon", "lng": "lon"}
# Words that leave a heading's meaning as it is: `latitude_deg`, `Site name`, `pos_x`.
_FILLER_WORDS = {
    *("deg", "degrees", "decimal", "dd", "wgs84", "gps", "geo", "m", "km"),
    *("pos", "position", "coord", "coordinate"),
    *("peer", "site", "node", "stop", "station", "airport", "place", "location", "city"),
}
# A note in brackets is dropped, unless it changes what the numbers mean.
_HEADING_NOTE = re.compile(r"[(\[](?!°? ?(?:rad|[sw]\b|south|west))[^()\[\]]*[)\]]")


def standard_heading(cell: str) -> str:
    """The standard form of a column's title: `Latitude (°)` gives `lat`."""
    text = _HEADING_NOTE.sub("", unicodedata.normalize("NFKC", cell).casefold())
    words = re.findall(r"[^\W_]+", text)
    heading = "".join([word for word in words if word not in _FILLER_WORDS] or words)
    return _SYNONYMS.get(heading, heading)


def choose_space(headings: list[str], asked: Space | None) -> tuple[Space, list[str]]:
    """The space, and the headings that make up a position in it."""
    has_degrees = "lat" in headings and "lon" in headings
    if asked is None or isinstance(asked, GeoSpace):
        if has_degrees:
            return GeoSpace(), ["lat", "lon"]
        if asked:
            raise InvalidInput("--space geo needs columns named lat and lon")
    elif has_degrees and not {"x", "x1"} & set(headings):
        raise InvalidInput(f"lat and lon imply the geo space, but --space is {asked.name}")
    axes = _cartesian_axes(headings)
    if asked is None or asked.name == "unit":
        return parse_space("unit", len(axes)), axes
    if asked.dimensions != len(axes):
        raise InvalidInput(
            f"the columns are {','.join(axes)}, but the space {asked} is "
            f"{asked.dimensions}-dimensional"
        )
    return asked, axes


def _cartesian_axes(headings: list[str]) -> list[str]:
    lettered = {"x", "y", "z"}.intersection(headings)
    numbered = {heading for heading in headings if re.fullmatch(r"x\d+", heading)}
    if "x" in lettered and "x1" in numbered:
        raise InvalidInput("there are both x and x1 columns: keep x,y,z or x1,x2,...")
    if "x" in lettered:
        return list("xyz"[: len(lettered)])
    return [f"x{number + 1}" for number in range(len(numbered))]


def only_column(headings: list[str], heading: str) -> int:
    columns = [column for column, other in enumerate(headings) if other == heading]
    if not columns:
        raise InvalidInput(f"the column {heading} is missing")
    if len(columns) > 1:
        raise InvalidInput(
            f"columns {columns[0] + 1} and {columns[1] + 1} both give {heading}: rename one"
        )
    return columns[0]
