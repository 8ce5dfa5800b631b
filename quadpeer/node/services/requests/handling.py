"""Running a handler for one request, and turning whatever it does into a reply or an error."""

import asyncio
import inspect
import traceback
from collections.abc import Callable
from functools import partial
from time import monotonic

from quadpeer import limits
from quadpeer.api.addresses import format_address
from quadpeer.api.requests import Request
from quadpeer.errors import Declined, NoSuchService, RequestFailed, Unreachable
from quadpeer.node.incarnations import Incarnations
from quadpeer.node.runtime.shared import Shared
from quadpeer.node.services.offering import Offering
from quadpeer.node.services.registry import Handler
from quadpeer.node.services.requests.capacity import Slots
from quadpeer.protocol.base.events import State
from quadpeer.query.values import inert
from quadpeer.rpc.errors import AtCapacity, WasDeclined

_FAILED = "a handler failed"
_BLOCKING_SECONDS = 0.25


class Handlers:
    """`running` has every task that works on a request, for a leaving peer to wait for.

    A `recipient` is the incarnation that was found, or else a peer's name and position.
    """

    def __init__(self, shared: Shared, incarnations: Incarnations, offers: Offering) -> None:
        self._incarnations = incarnations
        self._name = shared.name
        self._offers = offers
        self._log = shared.log
        self._slots: dict[str, Slots] = {}
        self.running: set[asyncio.Task[object]] = set()

    async def run(self, request: Request, recipient: object, ticket: int | None) -> bytes:
        service = request.service
        handler, slots = self._admit(service, recipient)
        if (taken_at := slots.take(ticket)) is None:
            raise AtCapacity(f"{service!r} is at its capacity on {self._name}")
        try:
            return await self._call(handler, request)
        finally:
            slots.release(taken_at)

    async def reserve(
        self, service: str, recipient: object, ticket: int, on_held: Callable[[float], None]
    ) -> None:
        await self._admit(service, recipient)[1].reserve(ticket, on_held)

    def end_reservations(self) -> None:
        for slots in self._slots.values():
            slots.end_reservations()

    async def until_idle(self, service: str | None) -> None:
        """Wait until no request is running for a drained service, or with None for any of them."""
        for name, slots in list(self._slots.items()):
            if service in (None, name):
                slots.end_reservations()
                await slots.until_idle()

    def _admit(self, service: str, recipient: object) -> tuple[Handler, Slots]:
        core = self._incarnations.fast_for("requests")
        me = core.context.me
        if isinstance(recipient, list):
            has_moved = core.moving.has_moved
            is_meant = recipient[:1] == [me.name] and (has_moved or recipient[1:] == [*me.position])
        else:
            is_meant = self._incarnations.has_had(recipient)
        if not is_meant:
            raise Unreachable(f"the peer that was at {format_address(me.address)} has gone")
        if core.context.state is State.LEAVING:
            raise NoSuchService(f"{me.name} is leaving")
        offered = self._offers.handlers.get(service)
        if offered is None or offered.handler is None:
            raise NoSuchService(self._why_no_handler(service))
        if service not in self._slots:
            self._slots = {
                name: slots
                for name, slots in self._slots.items()
                if name in core.context.own.offered or not slots.is_unused
            } | {service: Slots(partial(self._capacity_of, service))}
        return offered.handler, self._slots[service]

    def _why_no_handler(self, service: str) -> str:
        offers = self._offers
        if not (
            found := offers.instances(
                lambda id: id.name == service and bool(offers.offered[id].handler)
            )
        ):
            return f"{self._name} has no handler for {service!r}"
        state = "draining" if found[0].state == "draining" else "not healthy"
        return f"{service!r} is {state} on {self._name}"

    def _capacity_of(self, service: str) -> int | None:
        offered = self._offers.handlers.get(service)
        return offered.capacity if offered else None

    async def _call(self, handler: Handler, request: Request) -> bytes:
        """An error that says "no handler ran" never passes through from the handler itself."""
        service = request.service
        try:
            began = monotonic()
            try:
                reply: object = handler(request)
            finally:
                if (seconds := monotonic() - began) > _BLOCKING_SECONDS:
                    self._warn_of_blocking(service, handler, seconds)
            if inspect.isawaitable(reply):
                reply = await reply
        except asyncio.CancelledError:
            if (task := asyncio.current_task()) and task.cancelling():
                raise
            raise self._failure(service, "its handler was cancelled") from None
        except Declined as error:
            reason = f": {error}" if str(error) else ""
            raise WasDeclined(_brief(f"{service!r} declined on {self._name}{reason}")) from None
        except RequestFailed as error:
            raise self._failure(service, str(error)) from None
        except Exception as error:
            place = traceback.extract_tb(error.__traceback__, limit=-1)[0]
            cause = f"{service}: {type(error).__name__} at {place.filename}:{place.lineno}"
            text = traceback.format_exception_only(error)[0].strip()
            self._log.recurring(_FAILED, cause, error=_brief(text), exc_info=error)
            raise self._failure(service, text) from None
        if isinstance(reply, str):
            reply = reply.encode(errors="backslashreplace")
        if not isinstance(reply, bytes | bytearray | memoryview):
            cause = f"its reply is {type(reply).__name__}, not bytes or str"
        elif len(data := bytes(reply)) > limits.BODY_BYTES:
            cause = f"its reply has {len(data)} bytes, and the limit is {limits.BODY_BYTES}"
        else:
            return data
        self._log.recurring(
            _FAILED, f"{service}: {_name_of(handler)} gave a bad reply", error=cause
        )
        raise self._failure(service, cause)

    def _warn_of_blocking(self, service: str, handler: Handler, seconds: float) -> None:
        cause = f"{service}: {_name_of(handler)} is not async, so call it with asyncio.to_thread"
        self._log.recurring("a handler blocked the event loop", cause, seconds=round(seconds, 1))

    async def finish(self, deadline: float) -> None:
        if self.running:
            left = deadline - asyncio.get_running_loop().time()
            await asyncio.wait(self.running, timeout=max(left, 0))
        for task in self.running:
            task.cancel()
        if self.running:  # for their clean-up
            await asyncio.wait(self.running, timeout=limits.HANDLER_GRACE_SECONDS)

    def _failure(self, service: str, cause: str) -> RequestFailed:
        return RequestFailed(_brief(f"{service!r} failed on {self._name}: {cause}"))


def _name_of(handler: Handler) -> str:
    function = handler.func if isinstance(handler, partial) else handler
    return getattr(function, "__qualname__", type(function).__qualname__)


def _brief(message: str) -> str:
    most = limits.ERROR_CHARACTERS
    text = inert(message[: most + 1])
    return text if len(text) <= most else text[: most - 3] + "..."
