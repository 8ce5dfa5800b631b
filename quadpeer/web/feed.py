"""One crawl for all the map's viewers, at a bounded rate, and none while no one is looking."""

import asyncio
import contextlib
import json
import logging
import time
from collections.abc import Callable, Iterator

from quadpeer import limits
from quadpeer.errors import Overloaded, QuadpeerError
from quadpeer.node.crawl import Survey, crawl
from quadpeer.node.results import Json, Status
from quadpeer.web.api import Source
from quadpeer.web.scene import scene


class Feed:
    """`latest` is a scene or an error, as JSON. It is empty until a crawl has finished."""

    def __init__(self, source: Callable[[], Source]) -> None:
        self.latest = b""
        self._source = source
        self._viewers = 0
        self._changed = asyncio.Event()
        self._crawling: asyncio.Task[None] | None = None

    @contextlib.contextmanager
    def viewer(self) -> Iterator[None]:
        if self._viewers >= limits.MAP_VIEWERS:
            raise Overloaded(
                f"the map already has {limits.MAP_VIEWERS} viewers, which is the limit"
            )
        self._viewers += 1
        if self._crawling is None or self._crawling.done():
            self.latest = b""
            self._crawling = asyncio.create_task(self._crawl_while_viewed())
        try:
            yield
        finally:
            self._viewers -= 1

    async def other_than(self, seen: bytes) -> bytes:
        """The latest state, once it differs. A slow viewer skips states, and queues none."""
        while self.latest == seen:
            await self._changed.wait()
        return self.latest

    async def close(self) -> None:
        if self._crawling:
            self._crawling.cancel()
            await asyncio.wait([self._crawling])

    async def _crawl_while_viewed(self) -> None:
        # The rest is taken even with no viewer left, so that reloading hastens nothing.
        while self._viewers:
            seconds = await self._look()
            await asyncio.sleep(
                max(limits.MAP_REST_SECONDS, seconds / limits.MAP_TIME_SHARE - seconds)
            )

    async def _look(self) -> float:
        """Publish one crawl, and give the time that it kept the overlay busy."""
        began = None
        try:
            source = self._source()
            first = await source.status()
            began = time.monotonic()
            self._publish(scene(await _bounded_crawl(source, first), first))
        except QuadpeerError as error:
            self._publish({"error": str(error)})
        except Exception:  # viewers must not be left with an old picture that looks live
            logging.getLogger(__name__).exception("the map's crawl failed")
            self._publish({"error": "the crawl failed, and the server's log says why"})
        return 0.0 if began is None else time.monotonic() - began

    def _publish(self, state: Json) -> None:
        self.latest = json.dumps(state, separators=(",", ":")).encode()
        self._changed.set()
        self._changed.clear()


async def _bounded_crawl(source: Source, first: Status) -> Survey:
    too_many = Overloaded(
        f"the live map shows at most {limits.MAP_PEERS:,} peers: use `quadpeer map --out`"
    )
    asked = 1

    async def status_at(address: str, **way: str | None) -> Status:
        nonlocal asked
        asked += 1
        if asked > limits.MAP_PEERS:
            raise too_many
        return await source.status_at(address, **way)

    survey = await crawl(first, status_at)
    if asked > limits.MAP_PEERS:
        raise too_many
    return survey
