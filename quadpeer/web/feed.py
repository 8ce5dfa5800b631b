"""One crawl for all the map's viewers, at a bounded rate, and none while no one is looking."""

import asyncio
import contextlib
import json
import time
from collections.abc import Callable, Coroutine, Iterator

from quadpeer import limits
from quadpeer.api.results import Json, Status
from quadpeer.client.crawler.roster import Roster
from quadpeer.client.crawler.survey import Survey, survey_of
from quadpeer.errors import Overloaded, QuadpeerError
from quadpeer.node.runtime.log import Log
from quadpeer.node.runtime.supervisor import Supervisor
from quadpeer.web.api import Source
from quadpeer.web.catalog import settled_status
from quadpeer.web.scene import View, scene


class Feed:
    """`latest` is a scene or an error, as JSON. It is empty until a crawl has finished."""

    def __init__(self, source: Callable[[], Source], roster: Roster, log: Log, view: View) -> None:
        self.latest = b""
        self._source = source
        self._roster = roster
        self._view = view
        self._viewers = 0
        self._statuses: list[Status] = []  # from the last crawl
        self._changed = asyncio.Event()
        self._tasks = Supervisor(log)

    @contextlib.contextmanager
    def viewer(self) -> Iterator[None]:
        if self._viewers >= limits.MAP_VIEWERS:
            raise Overloaded(
                f"the map already has {limits.MAP_VIEWERS} viewers, which is the limit"
            )
        self._viewers += 1
        self._tasks.keep("the map's crawl", self._crawl_while_viewed)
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
        await self._tasks.stop()

    async def _crawl_while_viewed(self) -> None:
        try:
            while self._viewers:
                await _first_of(self._look_and_rest(), self._notice_a_lost_source())
        except Exception:  # viewers must not be left with an old picture that looks live
            self._publish({"error": "the crawl failed, and the server's log says why"})
            raise
        self.latest, self._statuses = b"", []

    async def _look_and_rest(self) -> None:
        busy, rest = 0.0, limits.MAP_REST_SECONDS
        try:
            source = self._source()
            first = await settled_status(source)
            began = time.monotonic()

            def on_answer() -> None:  # waiting for a dead peer keeps no one busy
                nonlocal busy
                busy = time.monotonic() - began

            survey = await _bounded_crawl(source, first, self._statuses, self._roster, on_answer)
            self._statuses = survey.statuses
            # The status view asks region queries, which the paper's protocol lacks.
            view: View = "protocol" if first.protocol == "paper" else self._view
            # A repair may be over within a period, and the protocol view is there to show it.
            if not survey.silent and (view == "protocol" or not survey.legitimate):
                rest = min(rest, limits.MAP_REPAIR_REST_SECONDS)
            drawing_began = time.monotonic()
            self._publish(scene(survey, first, view))
            busy += time.monotonic() - drawing_began
        except QuadpeerError as error:
            self._publish({"error": str(error)})
        # The rest is taken even with no viewer left, so that reloading hastens nothing.
        await asyncio.sleep(max(rest, busy / limits.MAP_TIME_SHARE - busy))

    async def _notice_a_lost_source(self) -> None:
        """A crawl, its rest and the source's timeout may each be far longer than a viewer waits."""
        pause = limits.SILENCE_SECONDS / 4
        try:
            while True:
                await asyncio.sleep(pause)
                if self._viewers:
                    async with asyncio.timeout(limits.SILENCE_SECONDS - pause):
                        await self._source().status()
        except QuadpeerError as error:
            self._publish({"error": str(error)})
        except TimeoutError:
            self._publish({"error": "the peer behind this map has gone silent"})

    def _publish(self, state: Json) -> None:
        self.latest = json.dumps(state, separators=(",", ":")).encode()
        self._changed.set()
        self._changed.clear()


async def _first_of(*jobs: Coroutine[None, None, None]) -> None:
    tasks = list(map(asyncio.create_task, jobs))
    try:
        done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.wait(tasks)
    for task in done:
        task.result()


async def _bounded_crawl(
    source: Source,
    first: Status,
    earlier: list[Status],
    roster: Roster,
    on_answer: Callable[[], None],
) -> Survey:
    too_many = Overloaded(
        f"the live map shows at most {limits.MAP_PEERS:,} peers: use `quadpeer map --out`"
    )
    asked = 1

    async def status_at(address: str, *, through: str | None = None) -> Status:
        nonlocal asked
        asked += 1
        if asked > limits.MAP_PEERS:
            raise too_many
        status = await source.status_at(address, through=through)
        on_answer()
        return status

    survey = await survey_of(first, status_at, earlier=earlier, roster=roster)
    if asked > limits.MAP_PEERS:
        raise too_many
    return survey
