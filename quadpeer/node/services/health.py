"""When a checked service counts as healthy.

One pass makes it healthy, and two failures in a row unhealthy, so one slow or failed check changes
nothing. The second check follows after half a period, so a dead server is soon noticed.
"""

import asyncio
from time import monotonic

from quadpeer import limits
from quadpeer.node.runtime.shared import Shared
from quadpeer.node.services.offers import Offers
from quadpeer.node.services.probes import Probe


async def monitor(name: str, probe: Probe, offers: Offers, shared: Shared) -> None:
    period, log = shared.period, shared.log
    is_healthy: bool | None = None
    failures = 0
    while True:
        began = monotonic()
        problem = await probe.problem(max(period, limits.HEALTH_SECONDS_MIN))
        failures = failures + 1 if problem else 0
        if is_healthy and 0 < failures < limits.HEALTH_FAILURES:
            await asyncio.sleep(period / 2)
            continue
        offers.set_problem(name, problem)
        if problem and is_healthy is not False:
            log.warning("a service is unhealthy", service=name, cause=problem)
        elif not problem and not is_healthy:
            log.info("a service is healthy", service=name)
        is_healthy = not problem
        await asyncio.sleep(began + period - monotonic())
