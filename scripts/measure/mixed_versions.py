"""Peers of the last release, as members of a benchmark's overlay."""

import asyncio
import contextlib
import tempfile
from collections.abc import AsyncIterator, Sequence
from pathlib import Path

from quadpeer import Peer
from quadpeer.geometry.division import Site
from scripts.measure.processes import await_legitimate
from scripts.measure.release import RELEASES, install
from tests.compatibility.side import Side

LAST_RELEASE = list(RELEASES)[-1]


@contextlib.asynccontextmanager
async def released_peers(sites: Sequence[Site], beside: Sequence[Peer]) -> AsyncIterator[Side]:
    """Runs them in a process of their own, and returns once the whole overlay is legitimate."""
    with (
        tempfile.TemporaryDirectory() as folder,
        contextlib.closing(Side(install(RELEASES[LAST_RELEASE], Path(folder)))) as side,
    ):
        for name, position in sites:
            await asyncio.to_thread(side.start, position, name=name, join=[beside[0].address])
        await await_legitimate(beside[0].address, len(sites) + len(beside))
        yield side
