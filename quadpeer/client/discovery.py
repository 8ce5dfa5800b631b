"""Finding peers by mDNS, for a client. It only asks, and announces nothing.

A peer's record is named `OVERLAY-INCARNATION`, in hex, and the overlay's id begins with the
checksum of the cluster's name. Anyone can send a record, so it is the key that proves a peer.
"""

import asyncio
import contextlib
from collections.abc import AsyncGenerator, Iterator
from ipaddress import ip_address
from zlib import crc32

import zeroconf
from zeroconf import DNSQuestionType, IPVersion, ServiceStateChange, Zeroconf
from zeroconf.asyncio import AsyncServiceBrowser, AsyncServiceInfo, AsyncZeroconf

from quadpeer import limits
from quadpeer.api.addresses import format_address
from quadpeer.errors import Unreachable

SERVICE = "_quadpeer._udp.local."
LOOKUP_MILLISECONDS = 3000


def label_prefix(cluster: str) -> str:
    """What the name of each record of the cluster begins with."""
    return f"{crc32(cluster.encode()):08x}"


async def browse(cluster: str, deadline: float) -> AsyncGenerator[str, None]:
    """Yields the address of each peer of the cluster as it is heard of.

    At the deadline, it raises `Unreachable`.
    """
    found: asyncio.Queue[str] = asyncio.Queue()
    lookups: dict[str, asyncio.Task[None]] = {}
    hint = ""

    async def look_up(mdns: Zeroconf, name: str) -> None:
        with contextlib.suppress(zeroconf.Error, ValueError):
            record = AsyncServiceInfo(SERVICE, name)
            if await record.async_request(mdns, LOOKUP_MILLISECONDS) and record.port:
                # A peer announces one address.
                for host in list(filter(_can_be_dialled, record.parsed_addresses()))[:1]:
                    found.put_nowait(format_address((host, record.port)))

    def on_change(
        zeroconf: Zeroconf, name: str, state_change: ServiceStateChange, **_: object
    ) -> None:
        nonlocal hint
        is_new = state_change is not ServiceStateChange.Removed and name not in lookups
        if not name.lower().startswith(label_prefix(cluster)):
            hint = ", but some of another: name it with --cluster"
        elif is_new and len(lookups) < limits.SEEDS:
            lookups[name] = asyncio.create_task(look_up(zeroconf, name))

    try:
        async with contextlib.AsyncExitStack() as stack:
            for mdns in _for_each_ip_version():
                await stack.enter_async_context(mdns)
                # Ask for multicast replies, as a unicast one reaches only one program here.
                browser = AsyncServiceBrowser(
                    mdns.zeroconf, SERVICE, handlers=[on_change], question_type=DNSQuestionType.QM
                )
                await stack.enter_async_context(browser)
            while True:
                async with asyncio.timeout_at(deadline):
                    address = await found.get()
                yield address
    except TimeoutError:
        peer = "no other peer" if lookups else "no peer"
        raise Unreachable(f"mDNS found {peer} of the cluster {cluster!r:.80}{hint}") from None
    except (OSError, RuntimeError, zeroconf.Error) as error:
        cause = str(error) or type(error).__name__
        raise Unreachable(f"discovery does not work here: {cause}") from None
    finally:
        for lookup in lookups.values():
            lookup.cancel()


def _for_each_ip_version() -> Iterator[AsyncZeroconf]:
    """Each has its own sockets, as macOS and the BSDs refuse IPv4 multicast on an IPv6 socket."""
    errors = []
    for version in IPVersion.V4Only, IPVersion.V6Only:
        try:
            mdns = AsyncZeroconf(ip_version=version)
        except (OSError, RuntimeError) as error:  # the machine has no address of that version
            errors.append(error)
        else:
            yield mdns
    if len(errors) == 2:
        raise errors[0]


def _can_be_dialled(host: str) -> bool:
    ip = ip_address(host)
    return not (ip.is_unspecified or ip.is_multicast or (ip.version == 6 and ip.is_link_local))
