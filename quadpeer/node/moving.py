"""The part of `Peer` that moves: by a call, or after a gpsd."""

import asyncio
from abc import ABC, abstractmethod
from functools import partial
from typing import TYPE_CHECKING

from quadpeer.api.addresses import Address, format_address, parse_address
from quadpeer.api.arguments import check_timeout
from quadpeer.errors import DuplicatePeer, InvalidInput, QuadpeerError, QueryTimeout, Unreachable
from quadpeer.geometry.notation import Position, format_position
from quadpeer.geometry.spaces import Space
from quadpeer.node.member import Member
from quadpeer.node.runtime.log import Log
from quadpeer.node.runtime.supervisor import Supervisor
from quadpeer.node.transport.engine import Engine
from quadpeer.protocol.base.refs import Ref
from quadpeer.query.query import HERE, PositionLike, to_place

if TYPE_CHECKING:
    from quadpeer.node.gpsd import Gpsd

_PATIENCE_PERIODS = 16  # a return to an old anchor waits for the instance there to leave


def gpsd_address(given: str | bool | None, space: Space) -> Address | None:
    if given is None or given is False:
        return None
    if space.name != "geo":
        raise InvalidInput(f"gpsd gives latitude and longitude: use --space geo, not {space.name}")
    from quadpeer.node.gpsd import DEFAULT_PORT

    return parse_address("127.0.0.1" if given is True else given, DEFAULT_PORT)


class Motion(ABC):
    _space: Space
    _timeout: float
    _period: float
    _member: Member
    _log: Log
    _first_position: Position
    _moves: set[asyncio.Future[None]]
    _gpsd_address: Address | None
    _gpsd: "Gpsd | None" = None

    @property
    def position(self) -> Position:
        """Where queries find this peer now."""
        if member := getattr(self, "_member", None):
            position: Position = member.instance.core.context.whereabouts
            return position
        return self._first_position

    @position.setter
    def position(self, _: object) -> None:
        raise AttributeError(
            "a peer's position cannot be assigned: use `await peer.move(position)`"
        )

    async def move(self, position: PositionLike, *, timeout: float | None = None) -> Position:
        """Returns when queries find this peer there, or where a later move has put it.

        A move that times out or is cancelled is still carried out, unless a later one replaces it.
        """
        place = to_place(position)
        target = self.position if place == HERE else self._space.position(place)
        patience = max(self._timeout, _PATIENCE_PERIODS * self._period)
        seconds = patience if timeout is None else check_timeout(timeout)
        arrival: asyncio.Future[None] = asyncio.get_running_loop().create_future()
        done = partial(_settle, arrival)
        self._set_out(target, done)
        self._moves.add(arrival)
        try:
            async with asyncio.timeout(seconds):
                await arrival
        except TimeoutError:
            cause = self._own_trouble() or "the peers there have not answered"
            raise QueryTimeout(
                f"not yet at {format_position(target)} after {seconds:.2g} s, and still trying: "
                + cause
            ) from None
        finally:
            self._moves.discard(arrival)
            if journey := self._member.instance.core.moving.journey:
                journey.forget(done)
        return self.position

    @abstractmethod
    def _running(self) -> Engine: ...

    @abstractmethod
    def _own_trouble(self) -> str | None: ...

    @abstractmethod
    def _check_room_to_move(self) -> None: ...

    def _set_out(self, target: Position, done: partial[None] | None = None) -> None:
        context = self._running().core.context
        if context.is_leaving:
            raise Unreachable("this peer is leaving the overlay")
        if not self._member.instance.core.moving.has_moved:
            self._check_room_to_move()
        self._member.instances.move(target, done)

    async def _start_at_the_first_fix(self) -> None:
        """Before the peer runs, in place of the position that it was made with."""
        from quadpeer.node.gpsd import Gpsd

        assert self._gpsd_address
        fixes: asyncio.Queue[Position] = asyncio.Queue()
        jobs = Supervisor(log := Log())
        jobs.keep("gpsd", Gpsd(self._gpsd_address, fixes.put_nowait, log).run)
        try:
            self._first_position = self._space.position(await fixes.get())
        finally:
            await jobs.stop()

    def _follow(self, address: Address, jobs: Supervisor) -> None:
        from quadpeer.node.gpsd import Gpsd

        def on_fix(position: Position) -> None:
            self._set_out(self._space.position(position))

        self._gpsd = Gpsd(address, on_fix, self._log)
        jobs.keep(("gpsd", format_address(address)), self._gpsd.run)

    def _turn_back(self, twin: Ref) -> None:
        cause = (
            f"a live peer named {twin.name!r} is already at {format_position(twin.position)} "
            f"({format_address(twin.address)})"
        )
        self._log.recurring("this peer stays where it is", cause)
        self._fail_moves(DuplicatePeer(f"{cause}, so this one stays where it is"))
        self._member.instances.move(self.position, None)

    def _fail_moves(self, error: QuadpeerError) -> None:
        for arrival in self._moves:
            if not arrival.done():
                arrival.set_exception(error)


def _settle(arrival: asyncio.Future[None]) -> None:
    if not arrival.done():
        arrival.set_result(None)
