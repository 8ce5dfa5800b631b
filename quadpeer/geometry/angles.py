"""Latitudes and longitudes as people write them: `33.9° S`, `60°11'24"N`, `geo:51.5,-0.1`."""

import re
from typing import NamedTuple

from quadpeer.errors import InvalidInput

_LENGTH_MAX = 100
_SAME_MARKS = str.maketrans(
    dict.fromkeys("−–‐‑－", "-")
    | dict.fromkeys("\t\xa0\u2009\u202f\u3000\u200b\ufeff", " ")
    | dict.fromkeys("º˚度", "°")
    | dict.fromkeys("′’‘´`ʹ分", "'")
    | dict.fromkeys("″”“ʺ秒", '"')
    | {"．": ".", "，": ","}
)
_HEMISPHERE = r"n(?:orth)?|s(?:outh)?|e(?:ast)?|w(?:est)?"
_NUMBER = r"\d++(?:[.,]\d*+)?|[.,]\d++"
_ANGLE = re.compile(
    rf"""(?P<before>{_HEMISPHERE})?\ ?(?P<sign>[+-])?(?P<degrees>{_NUMBER})
    (?: (?:\ ?(?:°|deg|d)\ ?|[ :-]) (?P<minutes>{_NUMBER})
        (?: \ ?m\ ?(?P<lettered_seconds>{_NUMBER})s   # this s is not south
          | (?:\ ?'\ ?|[ :-]) (?P<seconds>{_NUMBER}) (?:\ ?")?
          | \ ?['m] )?
      | \ ?(?:°|deg) )?
    \ ?(?P<after>{_HEMISPHERE})?""",
    re.VERBOSE,
)
# Where the first of two angles may end.
_BETWEEN = re.compile(r" ?[,;/] ?| |(?<=[nsew])(?=\d)|(?<=[\d°'\"])(?=[nsew]\d)")
_DECIMAL = r"[+-]?\d+(?:\.\d+)?"
_GEO_URI = re.compile(rf"geo: ?({_DECIMAL}), ?({_DECIMAL})(?:,{_DECIMAL})?(;[^?]*)?(\?.*)?")
_ISO_6709 = re.compile(
    rf"([+-])(\d\d(?:\d\d){{0,2}}(?:\.\d+)?)([+-])(\d{{3}}(?:\d\d){{0,2}}(?:\.\d+)?)(?:{_DECIMAL}/|/)?"
)


class Angle(NamedTuple):
    degrees: float  # -0.0 for 0° S, so that minutes added later keep the sign
    axis: str | None  # "lat" or "lon", if a hemisphere tells


def plain_marks(text: str) -> str:
    """In lower case, with one spelling of each sign, and single spaces."""
    return " ".join(text.translate(_SAME_MARKS).lower().replace("''", '"').split())


def parse_angle(text: str) -> Angle | None:
    return _angle(plain_marks(text)) if len(text) <= _LENGTH_MAX else None


def parse_lat_lon(text: str) -> tuple[float, float] | None:
    """A position whose notation says that it is on the globe. Two bare numbers do not."""
    if text.lstrip()[:4].lower() == "geo:":
        return _geo_uri(plain_marks(text))
    if len(text) > _LENGTH_MAX:
        return None
    text = plain_marks(text).strip(" ()[]")
    if iso := _ISO_6709.fullmatch(text):
        lat, lon = _angle("ns"[iso[1] == "-"] + iso[2]), _angle("ew"[iso[3] == "-"] + iso[4])
        return (lat.degrees, lon.degrees) if lat and lon else None
    # Commas and spaces also occur inside an angle, so there must be just one way to read it.
    readings = {_pair(text[: cut.start()], text[cut.end() :]) for cut in _BETWEEN.finditer(text)}
    readings.discard(None)
    return readings.pop() if len(readings) == 1 else None


def sexagesimal(degrees: float, minutes: float = 0, seconds: float = 0) -> float | None:
    """None if a part is negative or too large, or follows a fraction."""
    # Exactly 60 seconds are allowed, as programs round 59.96 up to that.
    in_range = degrees >= 0 and 0 <= minutes < 60 and 0 <= seconds <= 60
    if not in_range or (degrees % 1 and (minutes or seconds)) or (minutes % 1 and seconds):
        return None
    return (degrees * 3600 + minutes * 60 + seconds) / 3600 if minutes or seconds else degrees


def unpack(number: float, parts: int) -> float | None:
    """Degrees from DDMM.m, which has two parts, or from DDMMSS.s, which has three."""
    rest, last = divmod(number, 100)
    return sexagesimal(rest, last) if parts == 2 else sexagesimal(*divmod(rest, 100), last)


def _angle(text: str) -> Angle | None:
    if not (found := _ANGLE.fullmatch(text)):
        return None
    hemisphere = (found["before"] or found["after"] or "")[:1]
    if sum(bool(found[part]) for part in ("before", "sign", "after")) > 1:
        return None
    if not hemisphere and "-" in text[1:]:
        return None  # a date or a range
    axis = ("lat" if hemisphere in "ns" else "lon") if hemisphere else None
    texts = found["degrees"], found["minutes"], found["seconds"] or found["lettered_seconds"]
    numbers = [float(part.replace(",", ".")) for part in texts if part]
    # Navigators leave the marks out: 5130N, 0000600W.
    packed_digits = len(re.split("[.,]", texts[0])[0]) - (3 if axis == "lon" else 2)
    if axis and len(numbers) == 1 and packed_digits in (2, 4):
        degrees = unpack(numbers[0], 1 + packed_digits // 2)
    else:
        degrees = sexagesimal(*numbers)
    if degrees is None:
        return None
    is_negative = found["sign"] == "-" or hemisphere in ("s", "w")
    return Angle(-degrees if is_negative else degrees, axis)


def _pair(first: str, second: str) -> tuple[float, float] | None:
    if not (a := _angle(first)) or not (b := _angle(second)):
        return None
    if a.axis and b.axis:
        is_clear = a.axis != b.axis
    else:  # `51,5N` is one angle
        marks = ".°" if a.axis or b.axis else "°"
        is_clear = all(any(mark in half for mark in marks) for half in (first, second))
    if not is_clear:
        return None
    return (b.degrees, a.degrees) if a.axis == "lon" or b.axis == "lat" else (a.degrees, b.degrees)


def _geo_uri(text: str) -> tuple[float, float] | None:
    """RFC 5870. The altitude and the uncertainty are left out."""
    if not (uri := _GEO_URI.fullmatch(text)):
        return None
    if re.search(r";crs=(?!wgs84(;|$))", uri[3] or ""):
        raise InvalidInput(f"{text!r:.80} has a reference system other than wgs84")
    position = float(uri[1]), float(uri[2])
    if position == (0, 0) and re.search("[?&]q=", uri[4] or ""):
        # Phones write geo:0,0?q=PLACE, where the zeros stand for nothing.
        asked = re.search(rf"[?&]q=({_DECIMAL}), ?({_DECIMAL})(?:$|[(&])", uri[4])
        return (float(asked[1]), float(asked[2])) if asked else None
    return position
