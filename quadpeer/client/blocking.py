"""The client for programs without asyncio: a `Client` that runs in a thread of its own."""

import contextlib
import functools
import os
import weakref
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable, Iterator
from typing import Concatenate, ParamSpec, Self, TypeVar

from quadpeer.api.addresses import DEFAULT_ADDRESS
from quadpeer.api.arguments import DEFAULT_TIMEOUT
from quadpeer.api.asking import Public
from quadpeer.api.events import Event
from quadpeer.api.results import PeerInfo
from quadpeer.api.watching import Watch
from quadpeer.client.client import Client
from quadpeer.client.failover import parse_addresses
from quadpeer.client.loop_thread import LoopThread
from quadpeer.client.streams import RemoteEvents
from quadpeer.errors import Unreachable

P = ParamSpec("P")
T = TypeVar("T")

_clients: "weakref.WeakSet[BlockingClient]" = weakref.WeakSet()


def _blocking(
    method: Callable[Concatenate[Client, P], Awaitable[T]],
) -> "Callable[Concatenate[BlockingClient, P], T]":
    def call(self: "BlockingClient", /, *args: P.args, **kwargs: P.kwargs) -> T:
        return self._thread.run(lambda: method(self._client, *args, **kwargs))

    functools.update_wrapper(call, method)
    return call


def _watching(
    method: Callable[Concatenate[Client, P], Watch],
) -> "Callable[Concatenate[BlockingClient, P], BlockingWatch]":
    def call(self: "BlockingClient", /, *args: P.args, **kwargs: P.kwargs) -> BlockingWatch:
        return BlockingWatch(self, method(self._client, *args, **kwargs))

    functools.update_wrapper(call, method)
    call.__doc__ = f"As `Client.{method.__name__}`, for a plain `with` and `for`."
    return call


class BlockingEvents:
    """An iterator over events, which any thread may close."""

    def __init__(self, client: "BlockingClient", events: RemoteEvents | Watch) -> None:
        self._client = client  # keeps the client's thread alive
        self._thread = client._thread
        self._events = events

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __iter__(self) -> Iterator[Event]:
        return self

    def __next__(self) -> Event:
        if (event := self._next_of(self._events)) is None:
            raise StopIteration
        return event

    def close(self) -> None:
        with contextlib.suppress(Unreachable):  # the client was closed, which ended the stream
            self._thread.run(self._events.aclose)

    def _next_of(self, events: AsyncIterator[Event]) -> Event | None:
        return self._run(lambda: anext(events, None))

    def _run(self, start: Callable[[], Awaitable[T]]) -> T:
        def on_the_loop() -> Awaitable[T]:
            self._client._streams.add(self._events)
            return start()

        return self._thread.run(on_the_loop)


class BlockingWatch(BlockingEvents):
    """A `Watch` that runs for the length of a `with` block, or of one `for` loop."""

    _events: Watch

    def __enter__(self) -> Self:
        self._run(self._events.__aenter__)
        return self

    def __iter__(self) -> Iterator[Event]:
        # If this starts the watch, the event loop ends it as soon as the iterator is dropped.
        events = aiter(self._events)
        while (event := self._next_of(events)) is not None:
            yield event

    @property
    def peers(self) -> list[PeerInfo]:
        """The region's present members. They stay current even if no events are read."""
        return self._events.peers

    @property
    def synced(self) -> bool:
        return self._events.synced


class BlockingClient(Public):
    """Made by `connect_blocking`. It has a `Client`'s methods as plain calls.

    Threads may share it, and their calls run side by side. Ctrl-C cancels a call.
    """

    def __init__(
        self,
        address: str | Iterable[str] = DEFAULT_ADDRESS,
        *,
        timeout: float = DEFAULT_TIMEOUT,
        cluster: str | None = None,
        key_file: str | os.PathLike[str] | None = None,
        discover: bool = False,
    ) -> None:
        self._new_client = functools.partial(
            Client,
            parse_addresses(address),
            timeout=timeout,
            cluster=cluster,
            key_file=key_file,
            discover=discover,
        )
        self._begin()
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
    def address(self) -> str:
        return self._client.address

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
    # mypy objects that a filter could be named "self", but infers both types correctly.
    request = _blocking(Client.request)  # type: ignore[arg-type]
    request_all = _blocking(Client.request_all)  # type: ignore[arg-type]
    resolve = _blocking(Client.resolve)
    answer = _blocking(Client.answer)
    answer_lost = _blocking(Client.answer_lost)
    catalog = _blocking(Client.catalog)
    deliver = _blocking(Client.deliver)
    status = _blocking(Client.status)
    status_at = _blocking(Client.status_at)
    update_tags = _blocking(Client.update_tags)
    services = _blocking(Client.services)
    offer = _blocking(Client.offer)
    withdraw = _blocking(Client.withdraw)
    drain = _blocking(Client.drain)
    resume = _blocking(Client.resume)
    forget = _blocking(Client.forget)
    join = _blocking(Client.join)
    move = _blocking(Client.move)
    leave = _blocking(Client.leave)
    watch = _watching(Client.watch)
    follow = _watching(Client.follow)

    def events(self) -> BlockingEvents:
        """The peer's events from the first iteration on. See `Client.events`."""
        return BlockingEvents(self, self._client.events())

    def _begin(self) -> None:
        self._client = self._new_client()
        self._streams: weakref.WeakSet[RemoteEvents | Watch] = weakref.WeakSet()
        close = functools.partial(_close, self._client, self._streams)
        self._thread = LoopThread(f"quadpeer client of {self._client.address}", close)
        self._when_dropped = weakref.finalize(self, self._thread.stop)
        self._when_dropped.atexit = False

    def _begin_again(self) -> None:
        self._when_dropped.detach()
        was_closed = self._thread.is_stopped
        self._thread.abandon()
        self._begin()
        if was_closed:
            self.close()


def connect_blocking(
    address: str | Iterable[str] = DEFAULT_ADDRESS,
    *,
    timeout: float = DEFAULT_TIMEOUT,
    cluster: str | None = None,
    key_file: str | os.PathLike[str] | None = None,
    discover: bool = False,
) -> BlockingClient:
    """`with connect_blocking(address) as client:` is `connect` without asyncio.

    Without `with`, the first call connects, and `close` or the garbage collector ends it.
    """
    return BlockingClient(
        address, timeout=timeout, cluster=cluster, key_file=key_file, discover=discover
    )


async def _close(client: Client, streams: Iterable[RemoteEvents | Watch]) -> None:
    # Close each stream here. The loop's shutdown would close its nested generators concurrently,
    # which raises.
    for stream in list(streams):
        await stream.aclose()
    await client.close()


def _after_fork() -> None:
    """A forked child has none of the threads, and must not use its parent's connections."""
    for client in _clients:
        client._begin_again()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
