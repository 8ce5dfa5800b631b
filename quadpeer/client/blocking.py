"""The client for programs without asyncio: a `Client` that runs in a thread of its own."""

import functools
import os
import weakref
from collections.abc import AsyncIterator, Awaitable, Callable, Generator
from typing import Concatenate, ParamSpec, Self, TypeVar

from quadpeer.api.addresses import DEFAULT_ADDRESS
from quadpeer.api.arguments import DEFAULT_TIMEOUT
from quadpeer.api.events import Event
from quadpeer.client.client import Client
from quadpeer.client.loop_thread import LoopThread

P = ParamSpec("P")
T = TypeVar("T")

_clients: "weakref.WeakSet[BlockingClient]" = weakref.WeakSet()


def _blocking(
    method: Callable[Concatenate[Client, P], Awaitable[T]],
) -> "Callable[Concatenate[BlockingClient, P], T]":
    @functools.wraps(method, assigned=("__name__", "__doc__", "__annotations__"))
    def call(self: "BlockingClient", /, *args: P.args, **kwargs: P.kwargs) -> T:
        return self._thread.run(lambda: method(self._client, *args, **kwargs))

    call.__qualname__ = f"BlockingClient.{method.__name__}"
    return call


class BlockingClient:
    """Made by `connect_blocking`. It has a `Client`'s methods as plain calls.

    Threads may share it, and their calls run side by side. Ctrl-C cancels a call.
    """

    def __init__(
        self,
        address: str = DEFAULT_ADDRESS,
        *,
        timeout: float = DEFAULT_TIMEOUT,
        cluster: str | None = None,
        key_file: str | os.PathLike[str] | None = None,
    ) -> None:
        self._new_client = functools.partial(
            Client, address, timeout=timeout, cluster=cluster, key_file=key_file
        )
        self._begin()
        self.address = self._client.address
        _clients.add(self)

    def __enter__(self) -> Self:
        try:
            self._thread.run(self._client.__aenter__)
        except BaseException:
            self.close()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @property
    def space(self) -> str:
        return self._client.space

    @property
    def dimensions(self) -> int:
        return self._client.dimensions

    def close(self) -> None:
        """Calls under way in other threads raise `Unreachable`, as later ones do."""
        self._thread.stop()
        self._thread.join()

    search = _blocking(Client.search)
    nearest = _blocking(Client.nearest)
    within = _blocking(Client.within)
    peers = _blocking(Client.peers)
    send = _blocking(Client.send)
    # mypy fears a filter named "self" in these two, and still infers their types.
    request = _blocking(Client.request)  # type: ignore[arg-type]
    request_all = _blocking(Client.request_all)  # type: ignore[arg-type]
    answer = _blocking(Client.answer)
    deliver = _blocking(Client.deliver)
    status = _blocking(Client.status)
    status_at = _blocking(Client.status_at)
    update_tags = _blocking(Client.update_tags)
    join = _blocking(Client.join)
    leave = _blocking(Client.leave)

    def events(self) -> Generator[Event, None, None]:
        """The peer's events from the first iteration on, as `Client.events` has them."""
        # Once this is closed or dropped, so is the stream, and its loop then finalizes it.
        stream = self._client.events()
        while (event := _next(self._thread, stream)) is not None:
            yield event

    def _begin(self) -> None:
        self._client = self._new_client()
        self._thread = LoopThread(f"quadpeer client of {self._client.address}", self._client.close)
        self._when_dropped = weakref.finalize(self, self._thread.stop)
        self._when_dropped.atexit = False

    def _begin_again(self) -> None:
        self._when_dropped.detach()
        was_closed = self._thread.is_stopped
        self._begin()
        if was_closed:
            self.close()


def connect_blocking(
    address: str = DEFAULT_ADDRESS,
    *,
    timeout: float = DEFAULT_TIMEOUT,
    cluster: str | None = None,
    key_file: str | os.PathLike[str] | None = None,
) -> BlockingClient:
    """`with connect_blocking(address) as client:` is `connect` without asyncio.

    Without `with`, the first call connects, and `close` or the garbage collector ends it.
    """
    return BlockingClient(address, timeout=timeout, cluster=cluster, key_file=key_file)


def _next(thread: LoopThread, stream: AsyncIterator[T]) -> T | None:
    return thread.run(lambda: anext(stream, None))


def _after_fork() -> None:
    """A child has none of the threads, and must not use its parent's connections."""
    for client in _clients:
        client._begin_again()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
