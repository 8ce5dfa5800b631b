"""Finding the cluster's peers by mDNS. The records hold an address, and no name or position.

As RFC 6762 asks, a peer announces itself at most eight times, and again when its link changes
(8.3), and its questions come ever more rarely (5.2).
"""

import asyncio
import contextlib
import random
from functools import partial

import zeroconf
from zeroconf import (  # type: ignore[attr-defined]  # `__all__` lacks the first two
    DNSOutgoing,
    DNSQuestion,
    IPVersion,
    ServiceStateChange,
    Zeroconf,
)
from zeroconf.asyncio import AsyncServiceBrowser, AsyncServiceInfo, AsyncZeroconf

from quadpeer import limits
from quadpeer.api.addresses import family_of, is_loopback
from quadpeer.node.bootstrap.interfaces import (
    Interface,
    Shortage,
    is_shareable,
    list_interfaces,
    local_host,
)
from quadpeer.node.bootstrap.joins import Joins
from quadpeer.node.bootstrap.own_address import check_interval
from quadpeer.node.runtime.shared import Shared
from quadpeer.protocol.base.refs import Ref
from quadpeer.wire.datagrams import overlay_id

_SERVICE = "_quadpeer._udp.local."
_TEXT = b"\x09txtvers=1"  # RFC 6763, 6.1: a TXT record is never empty
_QUERY, _TYPE_PTR, _CLASS_IN = 0, 12, 1
_ECHO_SECONDS = 5.0
_LOOKUP_MILLISECONDS = 3000
_ANNOUNCEMENTS = 8
_QUESTION_SECONDS = (32.0, 3600.0)  # zeroconf itself asks four times, in the first 15 s
_SET_UP_SECONDS_MAX = 30.0


class Discovery:
    def __init__(self, shared: Shared, joins: Joins) -> None:
        self._shared = shared
        self._joins = joins
        self._overlay = f"{overlay_id(shared.cluster, shared.space, shared.protocol):016x}"
        # The first half of the id is a checksum of the cluster's name, and the second half is one
        # of its space.
        self._cluster = self._overlay[:8]
        self._has_warned = False

    async def run(self) -> None:
        """Serve mDNS on one interface, and restart if its link or the peer's address changes."""
        jobs, last = self._shared.supervisor(), None
        try:
            while True:
                me, host, link = await self._where()
                if (me, host, link) != last:
                    await jobs.stop()
                    jobs = self._shared.supervisor()
                    if host and (link is None or link.is_running):
                        jobs.keep("mDNS", partial(self._serve, me, host))
                        if last and last[0] is me and link:
                            self._shared.log.info("discovery starts again", interface=host)
                    last = me, host, link
                await asyncio.sleep(check_interval(self._shared.period))
        finally:
            await jobs.stop()

    async def _where(self) -> tuple[Ref, str | None, Interface | None]:
        while True:
            with contextlib.suppress(Shortage):
                me = self._joins.me
                host = await local_host(me.address[0], self._shared.listening[0])
                return me, host, await _link_of(host)
            await asyncio.sleep(check_interval(self._shared.period))

    async def _serve(self, me: Ref, host: str) -> None:
        version = IPVersion.V6Only if ":" in host else IPVersion.V4Only
        pause = check_interval(self._shared.period)
        while True:
            try:
                async with AsyncZeroconf(interfaces=[host], ip_version=version) as mdns:
                    await mdns.zeroconf.async_wait_for_start()
                    # zeroconf silently skips an interface that cannot join the multicast group.
                    if not mdns.zeroconf.engine.senders:
                        raise OSError(f"{host} cannot join the multicast group")
                    await self._browse(mdns, me)
            except (OSError, RuntimeError, zeroconf.Error) as error:
                self._warn(str(error) or type(error).__name__)
            await asyncio.sleep(pause)
            pause = min(2 * pause, _SET_UP_SECONDS_MAX)

    async def _browse(self, mdns: AsyncZeroconf, me: Ref) -> None:
        # The random incarnation makes the label unique, so there is no need to probe for it.
        label = f"{self._overlay}-{me.incarnation:016x}"
        own_name, (host, port) = f"{label}.{_SERVICE}", me.address
        record = AsyncServiceInfo(
            _SERVICE,
            own_name,
            port=port,
            properties=_TEXT,
            parsed_addresses=[host],
            server=f"{label}.local.",
        )
        jobs = self._shared.supervisor()
        no_echo = asyncio.get_running_loop().call_later(
            _ECHO_SECONDS, self._warn, "this peer cannot hear its own multicast"
        )

        def on_change(name: str, state_change: ServiceStateChange, **_: object) -> None:
            no_echo.cancel()
            self._has_warned = False
            is_fellow = name.lower().startswith(self._cluster) and name.lower() != own_name
            is_there = state_change is not ServiceStateChange.Removed
            # Each record is resolved in a job of its own, so that an incomplete record does not
            # delay the others.
            if is_fellow and is_there and len(jobs) < limits.SEEDS:
                jobs.once(name, partial(self._look_up, mdns.zeroconf, name))

        try:
            async with AsyncServiceBrowser(mdns.zeroconf, _SERVICE, handlers=[on_change]):
                burst = await mdns.async_register_service(record, cooperating_responders=True)
                # zeroconf would announce three times within a second, which is faster than the RFC
                # allows.
                asyncio.ensure_future(burst).cancel()
                jobs.once("announcements", partial(_announce, mdns.zeroconf, record))
                await _keep_asking(mdns.zeroconf)
        finally:
            no_echo.cancel()
            await jobs.stop()

    async def _look_up(self, mdns: Zeroconf, name: str) -> None:
        joins, own = self._joins, self._joins.me.address[0]
        is_of_this_overlay = name.lower().startswith(self._overlay)
        note = joins.discovered if is_of_this_overlay else joins.diagnosis.doubt
        # Any machine on the LAN can send a malformed record, and that must not stop discovery.
        with contextlib.suppress(zeroconf.Error, ValueError):
            other = AsyncServiceInfo(_SERVICE, name)
            if await other.async_request(mdns, _LOOKUP_MILLISECONDS) and other.port:
                for host in other.parsed_addresses():
                    is_usable = is_shareable(host) or (is_loopback(host) and is_loopback(own))
                    if is_usable and family_of(host) == family_of(own):
                        note((host, other.port))

    def _warn(self, cause: str) -> None:
        if not self._has_warned:
            self._has_warned = True
            self._shared.log.warning(
                "discovery does not work here, so only seeds will", cause=cause
            )


async def _link_of(host: str | None) -> Interface | None:
    return next((each for each in await list_interfaces() if each.host == host), None)


async def _announce(mdns: Zeroconf, record: AsyncServiceInfo) -> None:
    for sent in range(_ANNOUNCEMENTS):
        if sent:
            await asyncio.sleep(2 ** (sent - 1))
        mdns.async_send(mdns.generate_service_broadcast(record, None))


async def _keep_asking(mdns: Zeroconf) -> None:
    """Repeat the mDNS query at growing intervals.

    A machine often starts before its switch forwards packets. Its link looks fine all the while, so
    nothing else would prompt a new query.
    """
    wait, longest = _QUESTION_SECONDS
    wait *= random.uniform(1, 1.25)
    while True:
        await asyncio.sleep(wait)
        wait = min(2 * wait, longest)
        query, now = DNSOutgoing(_QUERY), zeroconf.current_time_millis()
        query.add_question(DNSQuestion(_SERVICE, _TYPE_PTR, _CLASS_IN))
        for known in mdns.cache.get_all_by_details(_SERVICE, _TYPE_PTR, _CLASS_IN):
            # A peer whose record is listed in the query does not answer it (RFC 6762, 7.1).
            if not known.is_stale(now):
                query.add_answer_at_time(known, now)
        mdns.async_send(query)
