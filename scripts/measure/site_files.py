"""Site files: the cost grows with the size, and one that is past a limit is refused cheaply."""

import asyncio
import gzip
import json
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from quadpeer import limits
from scripts.measure.common import verdict
from scripts.measure.site_samples import WRITERS, made_up, unzipped, workbook, zipped

_SITES = 10_000
_ROUNDS = 3
_GROWTH = 12
_SHEET = "xl/worksheets/sheet1.xml"
# A forked process inherits its parent's peak memory, so this small program starts the reader.
_METER = """
import json, os, subprocess, sys
child = subprocess.Popen(sys.argv[1:], stdout=subprocess.DEVNULL)
_, status, usage = os.wait4(child.pid, 0)
megabytes = usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)
print(json.dumps([os.waitstatus_to_exitcode(status), usage.ru_utime + usage.ru_stime, megabytes]))
"""


class Cost(NamedTuple):
    status: int
    seconds: float  # of CPU, with the process that reads a workbook
    megabytes: float  # the peak of the larger process
    message: str


async def run() -> None:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "sites")
        print(f"\nSite files: {_SITES:,} sites, and ten times as many")
        large = {kind: await _growth(path, kind) for kind in WRITERS}
        print("\nFiles past a limit, against reading the large workbook")
        for what, data, cause in _hostile_files():
            cost = await _cost(path, data, rounds=1)
            print(f"{what}: {cost.seconds:.2f} s, {cost.megabytes:.0f} MB")
            is_refused = (
                cost.status == 2 and cause in cost.message and cost.message.count("\n") == 1
            )
            verdict("refused in one line, with the cause", int(is_refused), at_least=1)
            verdict("time", cost.seconds / large["xlsx"].seconds, at_most=0.5)
            verdict("memory", cost.megabytes / large["xlsx"].megabytes, at_most=3)


async def _growth(path: Path, kind: str) -> Cost:
    small, large = [await _cost(path, WRITERS[kind](made_up(n))) for n in (_SITES, 10 * _SITES)]
    print(
        f"{kind}: {small.seconds:.2f} s and {small.megabytes:.0f} MB, "
        f"then {large.seconds:.2f} s and {large.megabytes:.0f} MB"
    )
    if small.status or large.status or "skipped" in large.message:
        raise RuntimeError(f"{kind} was not read in full: {small.message or large.message}")
    verdict("growth of the time", large.seconds / small.seconds, at_most=_GROWTH)
    verdict("growth of the memory", large.megabytes / small.megabytes, at_most=_GROWTH)
    return large


async def _cost(path: Path, data: bytes, rounds: int = _ROUNDS) -> Cost:
    path.write_bytes(data)
    command = [sys.executable, "-m", "quadpeer", "sites", str(path), "--json"]
    costs = []
    for _ in range(rounds):
        meter = await asyncio.create_subprocess_exec(
            *(sys.executable, "-c", _METER, *command),
            stdout=asyncio.subprocess.PIPE,
            stderr=asyncio.subprocess.PIPE,
        )
        figures, message = await meter.communicate()
        costs.append(Cost(*json.loads(figures), message.decode()))
    return min(costs, key=lambda cost: cost.seconds)


def _hostile_files() -> Iterator[tuple[str, bytes, str]]:
    """What it is, its content, and what the message must say."""
    too_much = b" " * (limits.FILE_BYTES + 1)
    yield "a file too large", too_much, "larger than"
    yield "a gzip that inflates", gzip.compress(too_much) * 30, "inflates"
    yield "a KMZ that inflates", zipped({"doc.kml": too_much * 8}), "inflates"
    parts = unzipped(workbook({"A1": ("lat", "lon")}))
    inflating = zipped(parts | {_SHEET: parts[_SHEET] + b" " * limits.WORKBOOK_BYTES})
    yield "a workbook that inflates", inflating, "inflates"
    text = b"<sst><si><t>" + b"a" * (3 * limits.WORKBOOK_BYTES) + b"</t></si></sst>"
    lying = zipped(parts | {"xl/sharedStrings.xml": text})
    lying = lying.replace(len(text).to_bytes(4, "little"), (1000).to_bytes(4, "little"))
    yield "one that hides its size", lying, "workbook"
    yield "one long text in many cells", _repeating_workbook(), "spans more than"
    for corner in ("XFD1048576", "CA1000000", "F1000000"):
        yield f"a cell at {corner}", workbook({"A1": ("a",), corner: ("b",)}), "spans more than"
    entities = "".join(f'<!ENTITY e{n + 1} "{f"&e{n};" * 10}">' for n in range(10))
    laughs = f'<!DOCTYPE kml [<!ENTITY e0 "ha">{entities}]><kml>&e10;</kml>'
    yield "entities that expand", laughs.encode(), "entities"
    yield "deep XML", b"<kml>" + b"<a>" * 10_000_000, "nested too deeply"
    yield "deep JSON", b"[" * 30_000_000, "nested too deeply"


def _repeating_workbook() -> bytes:
    return workbook({f"A{row}": ("a" * 32_000,) * 100 for row in range(1, 1001)})
