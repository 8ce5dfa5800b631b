"""Large polygons: how time and memory grow with the vertices, and the cost of a refusal."""

import gc
import json
import math
import time
import tracemalloc
from collections.abc import Callable
from functools import partial
from random import Random
from typing import Any

from quadpeer import InvalidInput, limits
from quadpeer.cli.shell.output import print_table
from quadpeer.geometry.polygons.geojson import read_outline
from quadpeer.geometry.polygons.outline import Outline
from scripts.measure.common import verdict

_SIZES = 10_000, 100_000
_POINTS = 1000
_GROWTH_MAX = 12


def coast(rng: Random, vertices: int, x: float, y: float, size: float) -> list[list[float]]:
    """A ring with bays at every scale, as a real boundary has. It never crosses itself."""
    waves = [(2**octave, rng.uniform(0, math.tau)) for octave in range(1, 17)]
    ring = []
    for step in range(vertices):
        angle = math.tau * step / vertices
        radius = size * math.exp(
            sum(0.4 * math.sin(k * angle + phase) / k**0.8 for k, phase in waves)
        )
        ring.append([x + radius * math.cos(angle), y + radius * math.sin(angle)])
    return [*ring, ring[0]]


def province(rng: Random, vertices: int) -> dict[str, Any]:
    """A mainland with a lake, and islands that hold a fifth of the vertices."""
    per_island = 50
    islands = [
        [coast(rng, per_island, 13 + (n % 64) / 64, 48 + (n // 64) / 64, 0.003)]
        for n in range(vertices // 5 // per_island)
    ]
    rest = vertices - per_island * len(islands)
    mainland = [coast(rng, rest - rest // 10, 10, 50, 1.5), coast(rng, rest // 10, 10, 50, 0.2)]
    return {"type": "MultiPolygon", "coordinates": [mainland, *islands]}


def _answer(packed: object) -> None:
    """What the asked peer does: it indexes the outline, and tests positions."""
    outline, rng = Outline.unpack(packed), Random(1)
    for _ in range(_POINTS):
        outline.holds((rng.uniform(7, 14), rng.uniform(47, 53)))


def _seconds(job: Callable[[], object], times: int) -> float:
    spent = []
    for _ in range(times):
        gc.collect()
        began = time.process_time()
        job()
        spent.append(time.process_time() - began)
    return min(spent)


def _megabytes(job: Callable[[], object]) -> float:
    gc.collect()  # it empties the free lists, whose reuse would not be traced
    tracemalloc.start()
    job()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def _refuse(text: str) -> None:
    try:
        read_outline(text)
    except InvalidInput as error:
        assert "limit" in str(error), error
    else:
        raise AssertionError("a polygon past the limit was accepted")


async def run() -> None:
    print(f"\nA generated province: the asker reads it, and the peer tests {_POINTS:,} positions")
    titles = "asker's seconds", "asker's MB", "peer's seconds", "peer's MB"
    figures = {}
    for size in _SIZES:
        text = json.dumps(province(Random(1), size))
        jobs = partial(read_outline, text), partial(_answer, read_outline(text).packed)
        figures[size] = [x for job in jobs for x in (_seconds(job, 5), _megabytes(job))]
    rows = [[f"{size:,}", *(f"{x:.3g}" for x in row)] for size, row in figures.items()]
    print_table(rows, ["VERTICES", *map(str.upper, titles)])
    for size in _SIZES[1:]:
        for title, before, after in zip(titles, figures[size // 10], figures[size], strict=True):
            what = f"{title} at {size:,}, over those at a tenth"
            verdict(what, round(after / before, 1), at_most=_GROWTH_MAX)
    text = json.dumps(province(Random(1), limits.POLYGON_VERTICES))
    print(f"  at the limit, the asker takes {_seconds(partial(read_outline, text), 1):.3g} s")
    text = json.dumps(province(Random(1), limits.POLYGON_VERTICES + 1))
    ratio = _seconds(partial(_refuse, text), 2) / _seconds(partial(json.loads, text), 2)
    verdict("a refusal past the limit, over parsing the JSON", round(ratio, 2), at_most=1.5)
