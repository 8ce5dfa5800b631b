"""The picture that `quadpeer simulate --plot` saves: hops and periods against n, beside log2 n."""

import math
from collections.abc import Iterator, Sequence
from itertools import pairwise
from statistics import fmean
from typing import NamedTuple

from quadpeer.sim.runs.figures import Figures
from quadpeer.web.pictures import svg
from quadpeer.web.pictures.plane import Point

_WIDTH, _HEIGHT = 400, 240  # of one panel's axes
_LEFT, _TOP, _BELOW = 44, 78, 88
_INSET = 22  # between the frame and the smallest and largest sizes
_LABEL_GAP = 48
_GRID_LINES = 7


class _Series(NamedTuple):
    """A dot for each run, and a line through the mean at each size."""

    kind: str
    meaning: str
    values: list[float]


def draw_sweep(heading: str, runs: Sequence[Figures]) -> str:
    panels = {
        "Hops of a search": [
            _Series("list", "on average", [run.hops_mean for run in runs]),
            _Series("quad", "at most", [run.hops_max for run in runs]),
        ],
        "Periods until legitimate": [_Series("list", "on average", [run.periods for run in runs])],
    }
    step = _LEFT + _WIDTH + 16
    parts = [svg.text(heading, svg.MARGIN + 31j, "heading")]
    for number, (title, series) in enumerate(panels.items()):
        corner = complex(svg.MARGIN + _LEFT + number * step, _TOP)
        parts.append(svg.moved(_panel(title, series, runs), corner))
    size = complex(2 * svg.MARGIN + len(panels) * step, _TOP + _HEIGHT + _BELOW)
    return svg.document(heading, size, parts)


class _PlotAxes:
    """The sizes run along a logarithmic axis, so that whatever is O(log n) is a straight line."""

    def __init__(self, sizes: list[int], highest: float) -> None:
        self._sizes = sizes
        self._low, self._high = math.log2(sizes[0]), math.log2(sizes[-1])
        least = max(highest, self._high, 1) * 1.03 / _GRID_LINES
        power = 10.0 ** math.floor(math.log10(least))
        self._tick = next(n * power for n in (1, 2, 5, 10) if n * power >= least)
        self._ticks = math.ceil(least * _GRID_LINES / self._tick)

    def point(self, size: int, value: float) -> Point:
        span = self._high - self._low
        along = (math.log2(size) - self._low) / span if span else 0.5
        return complex(_INSET + along * (_WIDTH - 2 * _INSET), self._y(value))

    def draw(self) -> Iterator[str]:
        yield svg.rectangle(0, complex(_WIDTH, _HEIGHT), "sea")
        for value in (number * self._tick for number in range(self._ticks + 1)):
            left = self._y(value) * 1j
            yield svg.path([svg.line(left, left + _WIDTH)], "cuts", 0.3)
            yield svg.text(f"{value:,g}", left - 8 + 4.5j, "note end")
        labelled_at = -math.inf
        for size in self._sizes:
            foot = self.point(size, 0)
            yield svg.path([svg.line(foot, foot + 5j)], "cuts")
            if foot.real - labelled_at >= _LABEL_GAP:
                labelled_at = foot.real
                yield svg.text(f"{size:,}", foot + 20j, "note middle")
        yield svg.rectangle(0, complex(_WIDTH, _HEIGHT), "frame")
        yield svg.text("peers, n", complex(_WIDTH / 2, _HEIGHT + 40), "note middle")

    def _y(self, value: float) -> float:
        return _HEIGHT * (1 - value / (self._tick * self._ticks))


def _panel(title: str, series: list[_Series], runs: Sequence[Figures]) -> Iterator[str]:
    sizes = sorted({run.peers for run in runs})
    axes = _PlotAxes(sizes, max(max(each.values) for each in series))
    yield svg.text(title, -12j)
    yield from axes.draw()
    yield _polyline([axes.point(size, math.log2(size)) for size in sizes], "reference")
    for kind, _, values in series:
        pairs = list(zip(runs, values, strict=True))
        means = {size: fmean(v for run, v in pairs if run.peers == size) for size in sizes}
        yield _polyline([axes.point(*mean) for mean in means.items()], kind)
        for run, value in pairs:
            at, tooltip = axes.point(run.peers, value), f"{run.peers:,} peers: {value:g}"
            yield svg.dot(at, 3, kind if run.passed else "silent", tooltip)
    keys = [(each.kind, each.meaning) for each in series] + [("reference", "log₂ n")]
    keys += [("wrong", "failed")] * any(not run.passed for run in runs)
    yield svg.legend(keys, (_HEIGHT + 68) * 1j)


def _polyline(points: list[Point], kind: str) -> str:
    # A single size has no line to draw, so it gets a short level one.
    ends = pairwise(points) if len(points) > 1 else [(points[0] - 18, points[0] + 18)]
    return svg.path((svg.line(a, b) for a, b in ends), kind, 2)
