"""The coordinate reference system that a GeoJSON or ArcGIS file names."""

import re
from collections.abc import Mapping

_NAME_LENGTH = 80
# Degrees from Greenwich, on WGS 84 or a datum within a few metres of it.
_IN_DEGREES = re.compile(
    r"(?:.*\D)?(?:4326|4979|4258|4269|4283|4167|4171|4490|4612|4617|4619|4674|6318|6668|7844)"
    r"|.*CRS:?8[34]h?|WGS ?84|NAD ?83|ETRS ?89|GDA ?(?:94|2020)",
    re.IGNORECASE,
)


def crs_of(holder: Mapping[str, object]) -> str:
    """The name of the object's reference system, or "" if it has none."""
    crs = holder.get("crs") or holder.get("spatialReference")
    if isinstance(crs, Mapping):
        inner = crs.get("properties")
        fields = inner if isinstance(inner, Mapping) else crs
        names = (fields.get(key) for key in ("name", "code", "latestWkid", "wkid", "href"))
        crs = next(filter(None, names), "unnamed")
    if not crs:
        return ""
    name = str(crs) if isinstance(crs, str | int | float) else "unnamed"
    return name[:_NAME_LENGTH].replace(";", " ")


def is_in_degrees(crs: str) -> bool:
    """Whether its coordinates can be taken as WGS 84's, to within a few metres."""
    return not crs or bool(_IN_DEGREES.fullmatch(crs[: 2 * _NAME_LENGTH].strip()))
