"""When a checked instance counts as healthy.

The first result of a check decides. After that it takes `rise` passes or `fall` failures in a row
to change the verdict, so one slow check changes nothing. After a failure the next check follows in
half an interval, so a dead server is soon noticed. A check that the peer could not run, for want of
its own resources, has no result.
"""

import asyncio
import contextlib
import math
from collections.abc import Callable
from time import monotonic

from quadpeer import limits
from quadpeer.api.offers import InstanceId
from quadpeer.node.bootstrap.interfaces import Shortage, local_host
from quadpeer.node.runtime.shared import Shared
from quadpeer.node.services.checks import HealthCheck
from quadpeer.node.services.health.probes import probe


class Monitor:
    """Until its first result, `stand_in` is given out in its place: the healthy instance that it
    replaces. An edit then leaves no gap, and gives out no untested port."""

    def __init__(self, id: InstanceId, health: HealthCheck, stand_in: InstanceId | None) -> None:
        self.id, self.health, self.stand_in = id, health, stand_in
        self.problem: str | None = "its first health check has not ended yet"
        self.passed_at = -math.inf  # when the latest check began, if it has passed
        self.hurry = asyncio.Event()  # has the next check begin at once

    async def run(
        self, shared: Shared, own_host: Callable[[], str], done: Callable[[], None]
    ) -> None:
        """`own_host` gives the host that the peer advertises, and `done` follows each result."""
        health, log, name = self.health, shared.log, self.id.name
        interval = health.interval or shared.period
        timeout = health.timeout or max(interval, limits.HEALTH_SECONDS_MIN)
        where = {"endpoint": str(self.id).partition("=")[2]} if self.id.port else {}
        is_first, dissent = True, 0  # the results in a row that differ from the verdict
        while True:
            self.hurry.clear()
            began = monotonic()
            try:
                # Not a NAT's own address: many NATs forward nothing that comes from inside.
                host = self.id.host or await local_host(own_host(), shared.listening[0])
                problem = await probe(health, host or own_host(), timeout)
            except Shortage as error:
                log.recurring("a health check could not be run", str(error), service=name)
                await asyncio.sleep(interval)
                continue
            self.passed_at = -math.inf if problem else began
            dissent = dissent + 1 if bool(problem) != bool(self.problem) else 0
            if is_first or dissent >= (health.fall if problem else health.rise):
                if problem:
                    log.warning("a service is unhealthy", service=name, cause=problem, **where)
                else:
                    log.info("a service is healthy", service=name, **where)
                is_first, dissent, self.stand_in = False, 0, None
            if not dissent:
                self.problem = problem
            done()
            due_at = monotonic() + interval / 2 if dissent and problem else began + interval
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(due_at - monotonic()):
                    await self.hurry.wait()
