"""When a checked instance counts as healthy.

The first result of a check decides. After that, one pass makes the service healthy, and two
failures in a row unhealthy, so one slow or failed check changes nothing. The second check follows
after half an interval, so a dead server is soon noticed. A check that the peer could not run, for
want of its own resources, has no result.
"""

import asyncio
from collections.abc import Callable
from time import monotonic

from quadpeer import limits
from quadpeer.api.addresses import parse_address
from quadpeer.api.offers import InstanceId
from quadpeer.node.bootstrap.interfaces import Shortage, local_host
from quadpeer.node.runtime.shared import Shared
from quadpeer.node.services.health.probes import probe
from quadpeer.node.services.offers import Check, Offers


async def monitor(
    id: InstanceId, check: Check, advertised: Callable[[], str], offers: Offers, shared: Shared
) -> None:
    """`advertised` gives the peer's address, which may change while it runs."""
    interval, log = check.health.interval or shared.period, shared.log
    timeout = check.health.timeout or max(interval, limits.HEALTH_SECONDS_MIN)
    name, where = id.name, {"endpoint": str(id).partition("=")[2]} if id.port else {}
    is_healthy: bool | None = None
    failures = 0
    while True:
        began = monotonic()
        try:
            if not (host := id.host):
                # Not a NAT's own address: many NATs forward nothing that comes from inside.
                host = parse_address(advertised())[0]
                host = await local_host(host, shared.listening[0]) or host
            problem = await probe(check.health, host, timeout)
        except Shortage as error:
            log.recurring("a health check could not be run", str(error), service=name)
            await asyncio.sleep(interval)
            continue
        failures = failures + 1 if problem else 0
        if is_healthy and 0 < failures < limits.HEALTH_FAILURES:
            await asyncio.sleep(interval / 2)
            continue
        offers.set_verdict(check, problem)
        if problem and is_healthy is not False:
            log.warning("a service is unhealthy", service=name, cause=problem, **where)
        elif not problem and not is_healthy:
            log.info("a service is healthy", service=name, **where)
        is_healthy = not problem
        await asyncio.sleep(began + interval - monotonic())
