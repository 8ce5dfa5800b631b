"""`forget`: take a lost peer off every list, before its day is over."""

import asyncio
import contextlib
from collections.abc import Callable

from quadpeer.api.results import Absence, Json, PeerInfo, Status
from quadpeer.client.calls import call_peer, fetch_status
from quadpeer.client.crawler.crawl import crawl
from quadpeer.client.crawler.roster import Roster
from quadpeer.errors import InvalidInput, QuadpeerError, Refused
from quadpeer.node.describing import describe
from quadpeer.node.incarnations import Incarnations
from quadpeer.node.runtime.keyring import Keyring
from quadpeer.node.runtime.shared import Shared
from quadpeer.protocol.base.refs import is_same_machine
from quadpeer.query.values import check_name

_CRAWL_SHARE = 0.5  # of the time, so that a frozen peer leaves enough for telling the others


class Forgetting:
    def __init__(
        self,
        shared: Shared,
        incarnations: Incarnations,
        keyring: Keyring,
        own_status: Callable[[], Status],
    ) -> None:
        self._shared = shared
        self._incarnations = incarnations
        self._keyring = keyring
        self._own_status = own_status

    async def forget(self, name: object, seconds: float) -> list[PeerInfo]:
        """Find the lost peers of that name, and tell each peer that has a record of them."""
        self._incarnations.fast_for("record of lost peers")
        name, credentials = check_name(name), self._shared.credentials(self._keyring.keys)

        async def status_at(address: str, *, through: str | None = None) -> Status:
            return await fetch_status(address, credentials, seconds * _CRAWL_SHARE, through)

        catalog = Roster().catalog(await crawl(self._own_status(), status_at))
        if not (lost := [each for each in catalog.lost if each.peer.name == name]):
            if any(status.peer.name == name for status in catalog.statuses):
                raise Refused(f"{name} is alive: use `quadpeer leave` to stop it")
            if any(peer.name == name for peer in catalog.silent):
                raise Refused(f"{name} does not answer, but is not lost yet: try again soon")
            raise InvalidInput(f"no lost peer is named {name!r}: see `quadpeer peers --lost`")
        gone = [Absence(each.peer, each.incarnation, True, []).to_json() for each in lost]
        self.take(gone)

        async def tell(address: str) -> None:
            # This peer's own record is enough for the lists, so one that fails does no harm.
            with contextlib.suppress(QuadpeerError):
                head = {"op": "forgotten", "peers": gone}
                await call_peer(address, head, credentials, seconds * _CRAWL_SHARE / 2)

        holders = [s for s in catalog.statuses[1:] if any(a.peer.name == name for a in s.absences)]
        await asyncio.gather(*(tell(status.peer.address) for status in holders))
        return [each.peer for each in lost]

    def take(self, gone: list[Json]) -> None:
        """Drop this peer's own records of them, and stop looking for them."""
        core = self._incarnations.fast_for("record of lost peers")
        try:
            absences = [Absence.from_json(each) for each in gone]
        except (TypeError, LookupError, AttributeError):
            raise InvalidInput("the peers to forget are malformed") from None
        for absence in absences:
            self._shared.own.part(Roster).forget(absence)
            for identity, loss in list(core.losses.evicted.items()):
                is_that_run = f"{loss.peer.incarnation:016x}" == absence.incarnation
                if is_that_run or is_same_machine(describe(loss.peer), absence.peer):
                    del core.losses.evicted[identity]
                    if loss.peer.address in core.joining.lost:
                        core.joining.lost.remove(loss.peer.address)
