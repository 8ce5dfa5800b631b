"""Finding the cluster's peers by mDNS. The records hold an address, and no name or position."""

import asyncio
import random
from collections.abc import Callable

from zeroconf import IPVersion, ServiceStateChange
from zeroconf.asyncio import AsyncServiceBrowser, AsyncServiceInfo, AsyncZeroconf

from quadpeer import limits
from quadpeer.node.addresses import Address, family_of
from quadpeer.node.log import Log
from quadpeer.protocol.refs import Ref

_SERVICE = "_quadpeer._udp.local."
_ECHO_SECONDS = 5.0
_LOOKUP_MILLISECONDS = 3000
_REPEAT_SECONDS = (1.0, 30.0)  # the first wait, and the longest for each peer heard


async def discover(
    me: Ref, interface: str, overlay: int, found: Callable[[Address], None], log: Log
) -> None:
    """Announce this peer and report the others, on one interface, until cancelled."""
    version = IPVersion.V6Only if ":" in interface else IPVersion.V4Only
    try:
        async with AsyncZeroconf(interfaces=[interface], ip_version=version) as mdns:
            await _browse(mdns, me, f"{overlay:016x}", found, log)
    except (OSError, RuntimeError) as error:
        _warn(log, str(error))


async def _browse(
    mdns: AsyncZeroconf, me: Ref, overlay: str, found: Callable[[Address], None], log: Log
) -> None:
    # The random instance makes the label unique, however many peers share a host.
    label = f"{overlay}-{me.instance:016x}"
    own_name = f"{label}.{_SERVICE}"
    names: asyncio.Queue[str] = asyncio.Queue(limits.SEEDS)
    no_echo = asyncio.get_running_loop().call_later(
        _ECHO_SECONDS, _warn, log, "this peer cannot hear its own multicast"
    )

    def on_change(name: str, state_change: ServiceStateChange, **_: object) -> None:
        no_echo.cancel()
        is_fellow = name.startswith(overlay) and name != own_name
        if is_fellow and state_change is not ServiceStateChange.Removed and not names.full():
            names.put_nowait(name)

    host, port = me.address
    record = AsyncServiceInfo(
        _SERVICE, own_name, port=port, parsed_addresses=[host], server=f"{label}.local."
    )
    try:
        async with AsyncServiceBrowser(mdns.zeroconf, _SERVICE, handlers=[on_change]):
            await mdns.async_register_service(record, cooperating_responders=True)
            repeating = asyncio.create_task(_keep_announcing(mdns, record))
            try:
                while True:
                    for address in await _addresses_of(mdns, await names.get()):
                        if family_of(address[0]) == family_of(host):
                            found(address)
            finally:
                repeating.cancel()
    finally:
        no_echo.cancel()


async def _addresses_of(mdns: AsyncZeroconf, name: str) -> list[Address]:
    other = AsyncServiceInfo(_SERVICE, name)
    if await other.async_request(mdns.zeroconf, _LOOKUP_MILLISECONDS) and other.port:
        return [(host, other.port) for host in other.parsed_addresses()]
    return []


async def _keep_announcing(mdns: AsyncZeroconf, record: AsyncServiceInfo) -> None:
    """mDNS falls silent for most of an hour, and machines often start before their switch does.

    The wait grows with the number of peers, so the network hears a steady trickle from them all.
    """
    wait, longest = _REPEAT_SECONDS
    while True:
        await asyncio.sleep(wait * random.uniform(0.5, 1.5))
        mdns.zeroconf.async_send(mdns.zeroconf.generate_service_broadcast(record, None))
        heard = len(mdns.zeroconf.cache.entries_with_name(_SERVICE))
        wait = min(2 * wait, longest * max(heard, 1))


def _warn(log: Log, cause: str) -> None:
    log.warning("discovery does not work here, so only seeds will", cause=cause)
