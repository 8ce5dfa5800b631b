"""The picture that `quadpeer map --out` saves: an overlay, with one peer's areas and edges."""

import math
from collections.abc import Iterator

from quadpeer.api.results import PeerInfo
from quadpeer.client.crawler.survey import Survey
from quadpeer.geometry.notation import format_position
from quadpeer.web.pictures import svg
from quadpeer.web.pictures.plane import Plane, Point, axis_names

_WIDTH, _HEIGHT, _HEADER, _FOOTER = 920, 760, 48, 44
_WIDTH_FOR_TEXT = 920
_NAMES_UP_TO, _NAME_LETTERS = 150, 20


def draw_overlay(survey: Survey, via: PeerInfo, axes: tuple[int, ...] | None = None) -> str:
    peers = [*(status.peer for status in survey.statuses), *survey.silent]
    plane = Plane(survey.space, [peer.position for peer in peers], _WIDTH, _HEIGHT, axes)
    width = max(plane.width, _WIDTH_FOR_TEXT)
    size = complex(width + 2 * svg.MARGIN, _HEADER + plane.height + _FOOTER)
    count = len(survey.statuses)
    verdict = "legitimate" if survey.legitimate else "not legitimate"
    heading = f"{count:,} peer{'s' * (count != 1)}, {verdict}"
    baseline, name = (size.imag - 17) * 1j, _shortened(via.name)
    keys = [("cuts", "cells"), ("list", "the list"), ("own", f"A(v), for v = {name}")]
    keys += [("area", "Q(v)"), ("quad", "quad edges of v")]
    parts = [
        svg.land_definition(plane),
        svg.text(heading, svg.MARGIN + 31j, "heading"),
        svg.text(_caption(plane), svg.MARGIN + width + 31j, "note end"),
        svg.moved(
            _Drawing(survey, peers, via, plane).layers(),
            (size.real - plane.width) / 2 + _HEADER * 1j,
        ),
        svg.legend(keys, svg.MARGIN + baseline),
        svg.scale_bar(plane, svg.MARGIN + width + baseline, 80),
    ]
    return svg.document(f"A quadpeer overlay: {heading}", size, parts)


def _caption(plane: Plane) -> str:
    if svg.has_land(plane):
        return svg.CREDIT
    names = axis_names(plane.space)
    return ", ".join(
        f"{names[axis]} {direction} from {low} to {high}"
        for axis, direction, (low, high) in zip(
            plane.axes, ("across", "up"), plane.limits(), strict=False
        )
    )


def _shortened(name: str) -> str:
    return name if len(name) <= _NAME_LETTERS else name[: _NAME_LETTERS - 1] + "…"


class _Drawing:
    def __init__(self, survey: Survey, peers: list[PeerInfo], via: PeerInfo, plane: Plane) -> None:
        self._survey, self._peers, self._plane = survey, peers, plane
        self._index = {peer.address: index for index, peer in enumerate(self._peers)}
        self._chosen = self._index.get(via.address, 0)
        self._radius = min(max(32 / math.sqrt(len(self._peers)), 2.2), 4.5)
        self._points = plane.spread((peer.position for peer in self._peers), 2.4 * self._radius)

    def layers(self) -> Iterator[str]:
        cuts = self._plane.cuts_above(self._survey.division.leaf.values())
        yield svg.backdrop(self._plane)
        yield from self._areas()
        yield svg.path((svg.line(*cut) for cut in cuts), "cuts", 0.85)
        yield from self._list()
        yield self._quad_edges()
        yield from self._dots()
        yield from self._names()

    def _areas(self) -> Iterator[str]:
        division, plane = self._survey.division, self._plane
        cells = [*division.areas(self._chosen), division.leaf[self._chosen]]
        *areas, own = (plane.corners(cell.low, cell.high) for cell in cells)
        for level, corners in enumerate(dict.fromkeys(filter(None, areas))):
            yield svg.rectangle(*corners, "area", fill_opacity=min(0.025 * level, 0.2))
        if own:
            yield svg.rectangle(*own, "own")

    def _list(self) -> Iterator[str]:
        statuses, points = self._survey.statuses, self._points
        in_order, right, wrong = points[: len(statuses)], [], []
        for index, status in enumerate(statuses):
            for edge, due in ((status.left, index - 1), (status.right, index + 1)):
                held = self._index.get(edge.address) if edge else None
                if held == due and due < len(statuses):
                    right.append(svg.curve(in_order, min(index, due)))
                elif held is not None:
                    wrong.append(svg.arc(points[index], points[held]))
        yield svg.path(right, "list", 0.4 * self._radius)
        yield svg.path(wrong, "wrong", 0.4 * self._radius)

    def _quad_edges(self) -> str:
        ends = (self._index.get(w.address) for w in self._survey.statuses[self._chosen].quad)
        start = self._points[self._chosen]
        arcs = (svg.arc(start, self._points[end]) for end in ends if end is not None)
        return svg.path(arcs, "quad", 1.8)

    def _dots(self) -> Iterator[str]:
        for index, (peer, point) in enumerate(zip(self._peers, self._points, strict=True)):
            tags = (f"{key}={value}" for key, value in sorted((peer.tags or {}).items()))
            title = " ".join([peer.name, "at", format_position(peer.position), *tags])
            if index == self._chosen:
                yield svg.dot(point, self._radius + 2, "peer chosen", title)
            else:
                is_silent = index >= len(self._survey.statuses)
                yield svg.dot(point, self._radius, "peer" + " silent" * is_silent, title)

    def _names(self) -> Iterator[str]:
        """Each name goes on the first side of its dot that is free, or is left out."""
        reach = self._radius * (1 + 1j)
        taken = [(point - reach, point + reach) for point in self._points]
        others = range(len(self._peers)) if len(self._peers) <= _NAMES_UP_TO else ()
        for index in dict.fromkeys([self._chosen, *others]):
            name, gap = _shortened(self._peers[index].name), self._radius + 3
            size = complex(8 * len(name), 11)
            above, below = complex(-size.real / 2, -gap - 11), complex(-size.real / 2, gap)
            for offset in (gap - 5.5j, -gap - size.real - 5.5j, above, below):
                corner = self._points[index] + offset
                if self._is_free(corner, corner + size, taken):
                    taken.append((corner, corner + size))
                    at = corner + 9.5j
                    yield svg.text(name, at, "name halo") + svg.text(name, at, "name")
                    break

    def _is_free(self, a: Point, b: Point, taken: list[tuple[Point, Point]]) -> bool:
        is_inside = a.real > 0 and b.real < self._plane.width
        return is_inside and not any(
            a.real < d.real and c.real < b.real and a.imag < d.imag and c.imag < b.imag
            for c, d in taken
        )
