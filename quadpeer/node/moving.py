"""`Mover`: a peer's moves, whether a call asks for them or a gpsd reports them."""

import asyncio
from collections.abc import Callable
from functools import partial
from time import monotonic
from typing import TYPE_CHECKING, NamedTuple

from quadpeer.api.addresses import Address, format_address, parse_address
from quadpeer.api.arguments import check_timeout
from quadpeer.errors import DuplicatePeer, InvalidInput, QuadpeerError, QueryTimeout, Unreachable
from quadpeer.geometry.notation import Position, format_position
from quadpeer.geometry.spaces import Space
from quadpeer.node.incarnations import Incarnations
from quadpeer.node.runtime.log import Log
from quadpeer.node.runtime.shared import Shared
from quadpeer.node.runtime.supervisor import Supervisor
from quadpeer.protocol.base.refs import Ref
from quadpeer.query.query import HERE, PositionLike, to_place

if TYPE_CHECKING:
    from quadpeer.node.gpsd import Gpsd

_PATIENCE_PERIODS = 16  # a return to an old anchor waits for the incarnation there to leave


class GpsSource(NamedTuple):
    gpsd: Address
    device: str | None


def receiver_of(given: str | bool | None, device: str | None, space: Space) -> GpsSource | None:
    if given is None or given is False:
        if device is not None:
            raise InvalidInput("--gpsd-device names a receiver of a gpsd: give --gpsd too")
        return None
    if device is not None and not (isinstance(device, str) and device):
        raise InvalidInput(f"--gpsd-device takes a path such as /dev/ttyUSB0, not {device!r:.40}")
    if space.name != "geo":
        raise InvalidInput(f"gpsd gives latitude and longitude: use --space geo, not {space.name}")
    from quadpeer.node.gpsd import DEFAULT_PORT

    return GpsSource(parse_address("127.0.0.1" if given is True else given, DEFAULT_PORT), device)


async def first_fix(receiver: GpsSource) -> Position:
    from quadpeer.node.gpsd import Gpsd

    fixes: asyncio.Queue[Position] = asyncio.Queue()
    jobs = Supervisor(log := Log())
    jobs.keep("gpsd", Gpsd(receiver.gpsd, fixes.put_nowait, log, receiver.device).run)
    try:
        return await fixes.get()
    finally:
        await jobs.stop()


class Mover:
    """`check_room` raises if the peer's description would not fit once it has moved."""

    def __init__(
        self,
        shared: Shared,
        incarnations: Incarnations,
        check_room: Callable[[], None],
        own_trouble: Callable[[], str | None],
    ) -> None:
        self._shared = shared
        self._incarnations = incarnations
        self._check_room = check_room
        self._own_trouble = own_trouble
        self._jobs = shared.supervisor()
        self._arrivals: set[asyncio.Future[None]] = set()
        self._gpsd: Gpsd | None = None
        self._target: Position | None = None  # of the last move

    @property
    def position(self) -> Position:
        position: Position = self._incarnations.current.core.context.whereabouts
        return position

    @property
    def has_moved(self) -> bool:
        return self._target is not None

    @property
    def gpsd_problem(self) -> str | None:
        return self._gpsd.problem if self._gpsd else None

    async def move(self, position: PositionLike, timeout: float | None) -> Position:
        shared, place = self._shared, to_place(position)
        target = self.position if place == HERE else shared.space.position(place)
        patience = max(shared.timeout, _PATIENCE_PERIODS * shared.period)
        seconds = patience if timeout is None else check_timeout(timeout)
        arrival: asyncio.Future[None] = asyncio.get_running_loop().create_future()
        done = partial(_settle, arrival)
        self._set_out(target, done)
        self._arrivals.add(arrival)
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
            self._arrivals.discard(arrival)
            if journey := self._incarnations.current.core.fast_for("moves").moving.journey:
                journey.forget(done)
        return self.position

    def follow(self, receiver: GpsSource) -> None:
        from quadpeer.node.gpsd import Gpsd
        from quadpeer.node.track import DeadBand, OutlierFilter

        shared, outliers, dead_band = self._shared, OutlierFilter(), DeadBand()

        def on_fix(fix: Position) -> None:
            if not outliers.believes(fix, monotonic()):
                shared.log.recurring(
                    "a fix is ignored", "it is far from the last, and the next ones must agree"
                )
            elif there := dead_band.next_position(self._target or self.position, fix):
                self._set_out(shared.space.position(there))

        if not shared.space.slack:
            shared.log.warning(
                "with a slack of 0, every move joins the overlay anew",
                advice="give all peers --slack 150m for vehicles, or 50m for people on foot",
            )
        self._gpsd = Gpsd(receiver.gpsd, on_fix, shared.log, receiver.device)
        self._jobs.keep(("gpsd", format_address(receiver.gpsd)), self._gpsd.run)

    async def stop_following(self) -> None:
        await self._jobs.stop()

    def on_anchor_taken(self, twin: Ref) -> None:
        cause = (
            f"a live peer named {twin.name!r} is already at {format_position(twin.position)} "
            f"({format_address(twin.address)})"
        )
        self._shared.log.recurring("this peer stays where it is", cause)
        self.fail_moves(DuplicatePeer(f"{cause}, so this one stays where it is"))

    def fail_moves(self, error: QuadpeerError) -> None:
        for arrival in self._arrivals:
            if not arrival.done():
                arrival.set_exception(error)

    def _set_out(self, target: Position, done: Callable[[], None] | None = None) -> None:
        core = self._incarnations.fast_for("moves")
        if core.context.is_leaving:
            raise Unreachable("this peer is leaving the overlay")
        if not self.has_moved:
            self._check_room()
        self._target = target
        self._incarnations.move(target, done)


def _settle(arrival: asyncio.Future[None]) -> None:
    if not arrival.done():
        arrival.set_result(None)
