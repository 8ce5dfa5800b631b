"""The client without asyncio. Its peers run in the test's loop, and its calls in other threads."""

import asyncio
import gc
import inspect
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

import quadpeer
from quadpeer import BlockingClient, Client, connect_blocking
from quadpeer.client.loop_thread import LoopThread
from tests.support import PATIENCE, eventually, free_port, overlay


def client_threads():
    return [thread for thread in threading.enumerate() if thread.name.startswith("quadpeer client")]


@pytest.fixture(autouse=True)
def no_thread_or_complaint_is_left(caplog):
    yield
    assert [r.message for r in caplog.get_records("call") if r.name == "asyncio"] == []
    assert client_threads() == []


@pytest.fixture
async def peers():
    async with overlay([(0.1, 0.1), (0.9, 0.9)]) as running:
        yield running


@pytest.fixture
async def stuck(peers):
    """Offers a service that never replies, and is set once it has been asked."""
    asked = asyncio.Event()

    async def never(_):
        asked.set()
        await asyncio.Event().wait()

    await peers[0].offer("stuck", never)
    return asked


def differences(blocking, asynchronous):
    def parameters(cls, name):
        method = getattr(cls, name, None)
        return method and list(inspect.signature(method).parameters.values())

    public = [name for name, _ in inspect.getmembers(asynchronous, callable) if name[0] != "_"]
    return [
        name
        for name in ["__init__", *public]
        if parameters(blocking, name) != parameters(asynchronous, name)
        or inspect.iscoroutinefunction(getattr(blocking, name))
    ]


def test_it_has_every_method_and_attribute_of_the_client():
    assert differences(BlockingClient, Client) == []
    assert [n for n in vars(Client()) if n[0] != "_" and not hasattr(BlockingClient(), n)] == []
    given = [inspect.signature(f).parameters for f in (connect_blocking, quadpeer.connect)]
    assert given[0] == given[1]


def test_a_new_or_changed_method_would_be_noticed():
    class Later(Client):
        async def dance(self): ...
        async def leave(self, *, slowly=False): ...

    assert differences(BlockingClient, Later) == ["dance", "leave"]


async def test_calls_give_what_the_peer_gives(peers):
    await peers[1].offer("web", port=8080)
    await eventually(lambda: found(peers[0], "web"))

    def use():
        with connect_blocking(peers[0].address) as client:
            assert (client.address, client.space, client.dimensions) == (
                peers[0].address,
                "unit",
                2,
            )
            assert client.nearest("here", service="web").peers[0].endpoint == "127.0.0.1:8080"
            assert client.update_tags({"role": "cache"}) == {"role": "cache"}
            with pytest.raises(quadpeer.InvalidInput, match="k must be"):
                client.nearest("here", 0)
            with pytest.raises(quadpeer.NoSuchService):
                client.request("absent")
            return client.peers()

    assert (await asyncio.to_thread(use)).peers == (await peers[0].peers()).peers


async def found(peer, service):
    return (await peer.nearest("here", service=service)).peers


async def test_threads_share_it_and_their_calls_overlap(peers):
    everyone = asyncio.Barrier(16)

    async def echo(request):
        await everyone.wait()
        return request.payload

    def use():
        client = connect_blocking(
            peers[0].address, timeout=PATIENCE
        )  # the threads race to start it
        with ThreadPoolExecutor(16) as pool:
            replies = list(pool.map(lambda n: client.request("echo", str(n)).payload, range(64)))
        assert len(client_threads()) == 1
        client.close()
        return replies

    await peers[0].offer("echo", echo)
    assert await asyncio.to_thread(use) == [b"%d" % n for n in range(64)]


async def test_it_works_in_a_thread_that_runs_a_loop(peers):
    async def use():
        with connect_blocking(peers[0].address) as client:
            return client.status().peer.name

    assert await asyncio.to_thread(asyncio.run, use()) == "p0"


async def test_a_timeout_is_raised_as_such(peers, stuck):
    client = connect_blocking(peers[0].address)
    with pytest.raises(quadpeer.QueryTimeout):
        await asyncio.to_thread(client.request, "stuck", timeout=0.3)
    await asyncio.to_thread(client.close)


async def first_payload(peer, events):
    """Payloads wait for a listener, so this one cannot be missed."""
    await peer.send("here", b"hello")
    received = (event for event in events if isinstance(event, quadpeer.Received))
    return (await asyncio.to_thread(next, received)).payload


async def test_events_are_a_plain_iterator_that_ends_with_the_peer(peers):
    client = connect_blocking(peers[0].address)
    events = client.events()
    assert await first_payload(peers[0], events) == b"hello"
    await asyncio.gather(asyncio.to_thread(list, events), asyncio.to_thread(client.leave))
    await asyncio.to_thread(client.close)


async def test_another_thread_may_close_an_iterator(peers):
    client = connect_blocking(peers[0].address)
    events = client.events()
    await first_payload(peers[0], events)
    assert client._client._streams == 1
    await asyncio.gather(asyncio.to_thread(list, events), asyncio.to_thread(events.close))
    assert client._client._streams == 0
    await asyncio.to_thread(client.close)


def until(kind, events):
    return next(event for event in events if isinstance(event, kind))


async def test_a_watch_follows_a_peer_that_moves(peers):
    square = {"type": "Polygon", "coordinates": [[[0, 0], [0.5, 0], [0.5, 0.5], [0, 0.5], [0, 0]]]}

    def use():
        with connect_blocking(peers[0].address) as one, connect_blocking(peers[1].address) as other:
            with one.watch(polygon=square, others=True) as watch:
                until(quadpeer.Synced, watch)
                assert (watch.peers, watch.synced) == ([], True)
                assert other.move((0.2, 0.2), timeout=PATIENCE) == (0.2, 0.2)
                assert until(quadpeer.Entered, watch).peer.name == "p1"
                assert [peer.name for peer in watch.peers] == ["p1"]
            assert (list(watch), one._client._streams) == ([], 0)
            with pytest.raises(quadpeer.InvalidInput):
                one.watch("here", -1)

    await asyncio.to_thread(use)


async def test_a_watch_without_with_lasts_for_its_loop(peers):
    client = connect_blocking(peers[0].address)
    entered = await asyncio.to_thread(until, quadpeer.Entered, client.watch("here", 0.1))
    assert entered.peer.name == "p0"
    await eventually(lambda: client._client._streams == 0)
    await asyncio.to_thread(client.close)


async def test_closing_ends_the_calls_of_other_threads(peers, stuck):
    client = connect_blocking(peers[0].address, timeout=PATIENCE)
    events = client.events()
    await first_payload(peers[0], events)
    watch, unread = client.watch("here", 0.1), iter(client.watch("here", 0.1))
    await asyncio.to_thread(watch.__enter__)
    await asyncio.to_thread(next, unread)
    calls = asyncio.gather(
        asyncio.to_thread(list, watch),
        asyncio.to_thread(list, events),
        asyncio.to_thread(client.request, "stuck"),
        return_exceptions=True,
    )
    await stuck.wait()
    await asyncio.to_thread(client.close)
    assert [repr(error) for error in await calls] == [
        "Unreachable('this client has been closed')"
    ] * 3
    watch.close()
    with pytest.raises(quadpeer.Unreachable, match="has been closed"):
        client.status()
    client.close()


def test_a_failed_connection_leaves_no_thread():
    with pytest.raises(quadpeer.InvalidInput, match="not an address"):
        connect_blocking("no address")
    with (
        pytest.raises(quadpeer.Unreachable, match="no peer at"),
        connect_blocking(f"127.0.0.1:{free_port()}"),
    ):
        pass


async def test_one_that_is_dropped_ends_its_thread(peers):
    await asyncio.to_thread(lambda: connect_blocking(peers[0].address).status())
    gc.collect()
    await eventually(lambda: not client_threads())


@pytest.mark.skipif(not hasattr(signal, "pthread_kill"), reason="needs POSIX signals")
def test_an_interrupt_cancels_the_call_and_no_other():
    cancelled = threading.Event()

    async def interrupted():
        try:
            await asyncio.sleep(0.05)
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
            await asyncio.Event().wait()
        finally:
            cancelled.set()

    thread = LoopThread("quadpeer client", lambda: asyncio.sleep(0))
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            thread.run(interrupted)
        assert cancelled.wait(PATIENCE)
        assert thread.run(lambda: asyncio.sleep(0, "next")) == "next"
    finally:
        signal.signal(signal.SIGINT, before)
        thread.stop()
        thread.join()


FORKS_AND_NEVER_CLOSES = """
import os, sys, quadpeer
client = quadpeer.connect_blocking(sys.argv[1])
events = client.events()
next(events)
def suspended_at_exit():
    with client, client.watch("here", 0.1) as watch:
        yield from watch
next(changes := suspended_at_exit())
if child := os.fork():
    os.waitpid(child, 0)
print(client.status().peer.name)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="forks a process that has threads")
async def test_it_survives_a_fork_and_never_holds_up_the_exit(peers):
    await peers[0].send("here", b"hello")
    quiet = "-Wignore::DeprecationWarning"  # of a fork with threads
    command = [sys.executable, quiet, "-c", FORKS_AND_NEVER_CLOSES, peers[0].address]
    result = await asyncio.to_thread(
        subprocess.run, command, capture_output=True, text=True, timeout=PATIENCE
    )
    assert (result.returncode, result.stdout, result.stderr) == (0, "p0\np0\n", "")
