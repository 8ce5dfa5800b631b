"""SVG as text: elements, paths, and the frame and style that the pictures share."""

import json
import math
import re
from collections.abc import Iterable, Sequence
from html import escape
from importlib.resources import files

from quadpeer.web.pictures.plane import Plane, Point

MARGIN = 20
CREDIT = "Coastlines: Natural Earth"
_LAND_METRES_MIN = 1000  # metres a pixel; closer in, the coarse coastlines would mislead
_NOT_XML = re.compile("[^\t\n\x20-\ud7ff\ue000-\ufffd\U00010000-\U0010ffff]")

# A picture brings its own background, so either palette is legible on any page.
_STYLE = """
text{{fill:{ink}}}.note{{fill:{muted}}}.page{{fill:{page};stroke:{border}}}
.sea{{fill:{sea}}}.land{{fill:{land}}}.frame,.cuts{{stroke:{cut}}}
.list{{stroke:{list}}}.wrong{{stroke:{wrong}}}.quad,.mesh{{stroke:{quad}}}
.own{{fill:{own};stroke:{own}}}.area{{fill:{quad};stroke:{quad}}}
.peer{{fill:{ink};stroke:{sea}}}.chosen{{fill:{own}}}.silent{{fill:{wrong}}}.halo{{stroke:{sea}}}
.bar,.reference{{stroke:{ink}}}
"""
_LIGHT = {
    "page": "#fff", "border": "#d5dce5", "ink": "#17233a", "muted": "#5a687e", "sea": "#f5f9fd",
    "land": "#d9e2ec", "cut": "#93a3b8", "list": "#0b9488", "wrong": "#dc3550", "quad": "#8a48dc",
    "own": "#e08600",
}  # fmt: skip
_DARK = {
    "page": "#121a28", "border": "#2a364a", "ink": "#e8eef8", "muted": "#97a6bd", "sea": "#0b121e",
    "land": "#1f2c41", "cut": "#4a5c78", "list": "#35d0bd", "wrong": "#ff6b81", "quad": "#c49bff",
    "own": "#ffb638",
}  # fmt: skip
_SHAPES = """
text{font:13px system-ui,-apple-system,"Segoe UI",Helvetica,Arial,sans-serif}
.heading{font-size:16px;font-weight:600}.name{font-size:11px;font-weight:600}
.end{text-anchor:end}.middle{text-anchor:middle}
.halo{stroke-width:3;stroke-linejoin:round;opacity:.8}
.frame,.cuts,.list,.wrong,.quad,.mesh,.bar{fill:none;stroke-linecap:round}
.reference{fill:none;stroke-dasharray:5 4;opacity:.6}
.wrong{opacity:.7}.mesh{opacity:.16}.own{fill-opacity:.3}.area{stroke-opacity:.5}
"""


def safe(text: str) -> str:
    return escape(_NOT_XML.sub("\ufffd", text))


def element(name: str, kind: str = "", content: str = "", **attributes: float | str) -> str:
    """`kind` is the class. `content` is markup, so users' text must have passed `safe`."""
    written = "".join(
        f' {key.replace("_", "-")}="{safe(value) if isinstance(value, str) else _short(value)}"'
        for key, value in (({"class": kind} if kind else {}) | attributes).items()
    )
    return f"<{name}{written}>{content}</{name}>" if content else f"<{name}{written}/>"


def text(words: str, at: Point, kind: str = "") -> str:
    return element("text", kind, safe(words), x=at.real, y=at.imag)


def moved(parts: Iterable[str], to: Point) -> str:
    return element("g", content="\n".join(parts), transform=f"translate({_xy(to)})")


def rectangle(a: Point, b: Point, kind: str, **attributes: float | str) -> str:
    x, y, size = min(a.real, b.real), min(a.imag, b.imag), b - a
    return element(
        "rect", kind, "", x=x, y=y, width=abs(size.real), height=abs(size.imag), **attributes
    )


def dot(at: Point, radius: float, kind: str, title: str = "") -> str:
    tooltip = title and element("title", content=safe(title))
    return element("circle", kind, tooltip, cx=at.real, cy=at.imag, r=radius)


def path(pieces: Iterable[str], kind: str, width: float = 1.0) -> str:
    return element("path", kind, d="".join(dict.fromkeys(pieces)), stroke_width=width)


def line(a: Point, b: Point) -> str:
    return f"M{_xy(a)}L{_xy(b)}"


def arc(a: Point, b: Point) -> str:
    return f"M{_xy(a)}Q{_xy((a + b) / 2 - 0.14j * (b - a))} {_xy(b)}"


def curve(points: Sequence[Point], index: int) -> str:
    """The piece from one point to the next, of a smooth curve through them all."""
    a, b = points[index], points[index + 1]
    before, after = points[max(index - 1, 0)], points[min(index + 2, len(points) - 1)]
    return f"M{_xy(a)}C{_xy(a + _handle(before, a, b))} {_xy(b + _handle(after, b, a))} {_xy(b)}"


def _handle(before: Point, at: Point, after: Point) -> Point:
    # It shrinks at a sharp turn and beside a short piece, where the curve would overshoot.
    arriving, leaving = at - before, after - at
    if not (arriving and leaving):
        return 0
    direction = (arriving / abs(arriving) + leaving / abs(leaving)) / 2
    return direction * min(abs(leaving), 2 * abs(arriving)) * 0.4


def has_land(plane: Plane) -> bool:
    return plane.is_geo and plane.resolution >= _LAND_METRES_MIN


def land_definition(plane: Plane) -> str:
    if not has_land(plane):
        return ""
    land = json.loads((files("quadpeer.web") / "static" / "land.json").read_bytes())
    corner = plane.point_of_place(-180, 90)
    size = plane.point_of_place(180, -90) - corner
    scales = f"{size.real / land['width']:.6g} {2 * size.imag / land['width']:.6g}"
    outline = element(
        "path", id="coast", d=land["path"], transform=f"translate({_xy(corner)}) scale({scales})"
    )
    again = element("use", href="#coast", x=size.real) if plane.is_pacific else ""
    frame = rectangle(0, complex(plane.width, plane.height), "")
    return element(
        "defs",
        content=element("clipPath", content=frame, id="frame")
        + element("g", content=outline + again, id="land", clip_path="url(#frame)"),
    )


def backdrop(plane: Plane) -> str:
    corners = plane.corners(plane.space.low, plane.space.high)
    assert corners, "the picture is of a part of the space"
    land = element("use", "land", href="#land") if has_land(plane) else ""
    return rectangle(*corners, "sea") + land + rectangle(*corners, "frame")


def scale_bar(plane: Plane, end: Point, longest: float = 110) -> str:
    """A round distance, true in the middle of the plane. Its label is to its left."""
    limit = longest * plane.resolution
    power = 10.0 ** math.floor(math.log10(limit))
    distance = next((n * power for n in (5, 2) if n * power <= limit), power)
    label = f"{distance:,g}"
    if plane.is_geo:
        label = f"{distance / 1000:,g} km" if distance >= 1000 else f"{label} m"
    start = end - distance / plane.resolution
    bar = path([f"M{_xy(start - 7j)}L{_xy(start)}L{_xy(end)}L{_xy(end - 7j)}"], "bar", 1.3)
    return bar + text(label, start - 7, "note end")


def document(title: str, size: Point, parts: Iterable[str]) -> str:
    dark = f"@media(prefers-color-scheme:dark){{{_STYLE.format(**_DARK)}}}"
    content = [
        element("title", content=safe(title)),
        element("style", content=_SHAPES + _STYLE.format(**_LIGHT) + dark),
        rectangle(0.5 + 0.5j, size - (0.5 + 0.5j), "page", rx=10),
        *filter(None, parts),
    ]
    root = element(
        "svg",
        content="\n".join(content),
        xmlns="http://www.w3.org/2000/svg",
        viewBox=f"0 0 {_xy(size)}",
        width=size.real,
        height=size.imag,
        role="img",
    )
    return root + "\n"


def legend(entries: Iterable[tuple[str, str]], at: Point) -> str:
    """A row of samples, each given as a class and what it means."""
    parts = []
    for kind, meaning in entries:
        if kind in ("own", "area"):
            parts.append(rectangle(at - 10j, at + 18 + 1j, kind, fill_opacity=0.15))
        else:
            parts.append(path([line(at - 4.5j, at + 18 - 4.5j)], kind, 2))
        parts.append(text(meaning, at + 25, "note"))
        at += 48 + 6.8 * len(meaning)
    return "".join(parts)


def _xy(point: Point) -> str:
    return f"{_short(point.real)} {_short(point.imag)}"


def _short(number: float) -> str:
    return f"{number:.{2 if abs(number) < 1 else 1}f}".removesuffix(".0")
