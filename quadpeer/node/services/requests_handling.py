"""Running a handler for one request, and turning whatever it does into a reply or an error."""

import asyncio
import inspect
import traceback

from quadpeer import limits
from quadpeer.api.requests import Request
from quadpeer.errors import NoSuchService, RequestFailed
from quadpeer.node.runtime.log import Log
from quadpeer.node.services.offers import Offers
from quadpeer.query.values import inert


class Handlers:
    """`running` has every task that works on a request, for a leaving peer to wait for."""

    def __init__(self, name: str, offers: Offers, log: Log) -> None:
        self._name = name
        self._offers = offers
        self._log = log
        self.running: set[asyncio.Task[object]] = set()

    async def run(self, request: Request) -> bytes:
        """`NoSuchService` means that no handler ran, so a handler's own never passes through."""
        service = request.service
        offered = self._offers.get(service)
        if offered is None or offered.handler is None:
            raise NoSuchService(f"{self._name} has no handler for {service!r}")
        if offered.problem:
            raise NoSuchService(f"{service!r} is not healthy on {self._name}")
        try:
            reply: object = offered.handler(request)
            if inspect.isawaitable(reply):
                reply = await reply
        except asyncio.CancelledError:
            if (task := asyncio.current_task()) and task.cancelling():
                raise
            raise self._failure(service, "its handler was cancelled") from None
        except RequestFailed as error:
            raise self._failure(service, str(error)) from None
        except Exception as error:
            place = traceback.extract_tb(error.__traceback__, limit=-1)[0]
            cause = f"{service}: {type(error).__name__} at {place.filename}:{place.lineno}"
            self._log.recurring("a handler failed", cause)
            text = traceback.format_exception_only(error)[0].strip()
            raise self._failure(service, text) from None
        if not isinstance(reply, bytes | bytearray | memoryview):
            raise self._failure(service, f"its reply is {type(reply).__name__}, not bytes")
        if len(data := bytes(reply)) > limits.BODY_BYTES:
            raise self._failure(
                service, f"its reply has {len(data)} bytes, and the limit is {limits.BODY_BYTES}"
            )
        return data

    async def finish(self) -> None:
        if self.running:
            await asyncio.wait(self.running, timeout=limits.HANDLER_GRACE_SECONDS)
        for task in self.running:
            task.cancel()
        if self.running:  # for their clean-up
            await asyncio.wait(self.running, timeout=limits.HANDLER_GRACE_SECONDS)

    def _failure(self, service: str, cause: str) -> RequestFailed:
        most = limits.ERROR_CHARACTERS
        text = inert(f"{service!r} failed on {self._name}: {cause[:most]}")
        return RequestFailed(text if len(text) <= most else text[: most - 3] + "...")
