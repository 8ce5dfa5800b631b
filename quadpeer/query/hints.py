"""Hints for a query that is valid, but probably not what the user meant."""

from quadpeer.query.query import Query

_HALF_THE_EQUATOR_KM = 20_038


def hints(query: Query, space: str, spelling: str = "--{} ") -> list[str]:
    """`spelling` is the format of an option in the user's interface: a flag or an HTTP
    parameter."""
    found = list(query.outline.notes) if query.outline else []
    radius = (query.radius or "").strip()
    is_bare = radius.replace(".", "", 1).isdecimal()
    if space == "geo" and is_bare and 0 < float(radius) <= _HALF_THE_EQUATOR_KM:
        given = spelling.format("radius") + radius
        found.append(f"{given} is in metres: write {radius}m or {radius}km to be sure")
    for key, value in (query.filter.tags or {}).items():
        if key.startswith("!") or key.endswith("!") or value[:1] == "=" or _is_a_list(value):
            found.append(
                f"{spelling.format('tag')}{key}={value} looks for the tag {key!r} with exactly "
                f"that value: for a selector, use {spelling.format('where').strip()}"
            )
    return found


def _is_a_list(value: str) -> bool:
    return "=" in value.partition(",")[2]
