"""The picture that `quadpeer simulate --out` saves: stages on the way from tangle to quadtree."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

from quadpeer.geometry.division import QuadDivision, Site
from quadpeer.geometry.spaces import Space
from quadpeer.sim.checkers import Legitimacy
from quadpeer.web.pictures import svg
from quadpeer.web.pictures.plane import Plane, Point

_PANELS, _STAGES_KEPT = 4, 32
_WIDTH, _GAP, _HEADER, _CAPTION, _FOOTER = 920, 16, 48, 52, 36
_QUAD_EDGES_DRAWN = 1500


@dataclass(frozen=True)
class _Stage:
    """Edges are pairs of ranks in the order ≺. `placed` have both their true neighbours."""

    periods: float
    list_edges: set[tuple[int, int]]
    quad_edges: list[tuple[int, int]]
    placed: list[int]
    legitimate: bool

    @property
    def tangle(self) -> int:
        return sum(b - a != 1 for a, b in self.list_edges)


def _capture(periods: float, state: Legitimacy) -> _Stage:
    rank, last = state.division.rank, len(state.hosts) - 1
    list_edges, quad_edges, placed = set(), [], []
    for site, edges in enumerate(state.edges()):
        me = rank[site]
        left, right = (rank[w] if isinstance(w, int) else None for w in (edges.left, edges.right))
        list_edges |= {(min(me, w), max(me, w)) for w in (left, right) if w is not None}
        quad_edges += [(me, rank[w]) for w in edges.quad if isinstance(w, int)]
        if (left, right) == (me - 1 if me else None, me + 1 if me < last else None):
            placed.append(me)
    stride = len(quad_edges) // _QUAD_EDGES_DRAWN + 1
    return _Stage(periods, list_edges, quad_edges[::stride], placed, state())


class Stages:
    """Give `observe` to the simulator, and `draw` when it has finished."""

    def __init__(self, space: Space, sites: list[Site]) -> None:
        self._space, self._sites = space, sites
        self._division = QuadDivision(space, sites)
        self._stages: list[_Stage] = []
        self._steps, self._stride = 0, 1

    def observe(self, periods: float, state: Legitimacy) -> None:
        if self._steps % self._stride == 0 or state():
            if len(self._stages) == _STAGES_KEPT:  # halve the samples, so that memory is bounded
                self._stages, self._stride = self._stages[::2], 2 * self._stride
            self._stages.append(_capture(periods, state))
        self._steps += 1

    def draw(self, heading: str) -> str:
        plane, columns = self._layout()
        stages = self._chosen()
        step = complex(plane.width + _GAP, plane.height + _CAPTION)
        rows = math.ceil(len(stages) / columns)
        size = complex(_WIDTH + 2 * svg.MARGIN, _HEADER + rows * step.imag + _FOOTER)
        parts = [svg.land_definition(plane), svg.text(heading, svg.MARGIN + 31j, "heading")]
        for number, stage in enumerate(stages):
            row, column = divmod(number, columns)
            corner = complex(svg.MARGIN + column * step.real, _HEADER + row * step.imag)
            parts.append(svg.moved(self._panel(stage, plane), corner))
        keys = [("wrong", "wrong list edges"), ("list", "right list edges")]
        keys += [("quad", "quad edges"), ("cuts", "cells of peers in place")]
        parts.append(svg.legend(keys, complex(svg.MARGIN, size.imag - 17)))
        if svg.has_land(plane):
            parts.append(svg.text(svg.CREDIT, size - svg.MARGIN - 17j, "note end"))
        return svg.document(heading, size, parts)

    def _layout(self) -> tuple[Plane, int]:
        positions = [site.position for site in self._sites]
        shape = Plane(self._space, positions, 1, 1)
        columns = 2 if shape.width > 1.1 * shape.height else _PANELS
        return Plane(self._space, positions, (_WIDTH + _GAP) / columns - _GAP, _WIDTH), columns

    def _chosen(self) -> list[_Stage]:
        """The worst tangle, the end, and between them the stages that differ most from both."""
        stages = self._stages
        first = max(range(len(stages)), key=lambda index: stages[index].tangle)
        chosen = {first, len(stages) - 1}

        def novelty(index: int) -> int:
            return min(_difference(stages[index], stages[other]) for other in chosen)

        for _ in range(_PANELS - len(chosen)):
            later = [index for index in range(first, len(stages)) if index not in chosen]
            chosen.add(max(later or range(len(stages)), key=novelty))
        return [stages[index] for index in sorted(chosen)]

    def _panel(self, stage: _Stage, plane: Plane) -> Iterator[str]:
        order, leaf = self._division.order, self._division.leaf
        radius = min(max(18 / math.sqrt(len(order)), 0.6), 3)
        points = plane.spread((self._sites[site].position for site in order), 2.4 * radius)
        cuts = plane.cuts_above(leaf[order[rank]] for rank in stage.placed)
        edges = sorted(stage.list_edges)
        yield svg.backdrop(plane)
        yield svg.path(_lines(points, stage.quad_edges), "mesh", 0.2 * radius)
        yield svg.path((svg.line(*cut) for cut in cuts), "cuts", 0.35 * radius)
        wrong = (svg.arc(points[a], points[b]) for a, b in edges if b - a != 1)
        yield svg.path(wrong, "wrong", 0.4 * radius)
        yield svg.path((svg.curve(points, a) for a, b in edges if b - a == 1), "list", 0.6 * radius)
        dots = "".join(svg.dot(point, radius, "") for point in points)
        yield svg.element("g", "peer", dots, stroke_width=0.25 * radius)
        verdict = f"{len(stage.placed):,} of {len(order):,} in place"
        yield svg.text(f"after {stage.periods:.1f} periods", (plane.height + 19) * 1j)
        yield svg.text(
            "legitimate" if stage.legitimate else verdict, (plane.height + 36) * 1j, "note"
        )


def _difference(a: _Stage, b: _Stage) -> int:
    return len(a.list_edges ^ b.list_edges)


def _lines(points: list[Point], edges: list[tuple[int, int]]) -> Iterator[str]:
    return (svg.line(points[min(edge)], points[max(edge)]) for edge in edges)
