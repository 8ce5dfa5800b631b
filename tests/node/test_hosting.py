"""A peer and a client as guests of another program: its cancellations, loops, forks and logs."""

import asyncio
import contextlib
import gc
import inspect
import logging
import os
import pydoc
import signal
import subprocess
import sys
import threading
import time
from itertools import count

import anyio
import pytest

import quadpeer
from quadpeer.api.asking import INTERNAL
from quadpeer.node.services.requests import handling
from tests.lan.manual import section
from tests.support import PATIENCE, PERIOD, eventually, free_port, legitimate, overlay

linux = pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc, or forks")


def descriptors():
    return len(os.listdir("/proc/self/fd"))


async def cancel_with_asyncio(life, steps):
    task = asyncio.create_task(life())
    for _ in range(steps):
        await asyncio.sleep(0)
    while task.cancel():
        await asyncio.sleep(0)
    return task.cancelled() or task.result()


async def cancel_with_anyio(life, steps):
    async def run():
        await life()
        finished.append(True)

    finished = []
    async with anyio.create_task_group() as group:
        group.start_soon(run)
        for _ in range(steps):
            await asyncio.sleep(0)
        group.cancel_scope.cancel()
    return not finished


@linux
@pytest.mark.parametrize("guest", ["peer", "client", "two addresses"])
@pytest.mark.parametrize("host", ["asyncio", "uvloop", "anyio"])
def test_a_cancellation_at_any_step_leaves_nothing_behind(run_peer, host, guest):
    address = run_peer("other", "0.9,0.9").address

    async def life():
        if guest == "peer":
            async with quadpeer.Peer((0.5, 0.5)):
                return False
        addresses = [address, "127.0.0.1:9"][: 1 + (guest != "client")]
        async with quadpeer.connect(addresses) as client:
            return not await client.status()

    async def main():
        cancel = cancel_with_anyio if host == "anyio" else cancel_with_asyncio
        await cancel(life, 0)
        await life()
        for steps in count(1):
            tasks, threads, opened = asyncio.all_tasks(), threading.active_count(), descriptors()
            was_cancelled = await cancel(life, steps if steps < 80 else (steps - 70) ** 2)
            assert asyncio.all_tasks() <= tasks, f"after {steps} steps"
            assert descriptors() <= opened, f"after {steps} steps"
            await eventually(lambda most=threads: threading.active_count() <= most)
            if not was_cancelled:
                return steps

    gc.collect()
    run = pytest.importorskip("uvloop").run if host == "uvloop" else asyncio.run
    assert run(main()) > 5


async def test_start_and_leave_need_no_block_and_a_cancelled_start_can_be_repeated(tmp_path):
    async with overlay([(0.1, 0.1)]) as (other,):
        for steps in range(1, 12):
            peer = quadpeer.Peer((0.5, 0.5), join=other.address, state_dir=tmp_path, period=PERIOD)
            if await cancel_with_asyncio(peer.start, steps):
                assert peer.state == "stopped"
                await peer.start()
            with pytest.raises(quadpeer.QuadpeerError, match="runs once"):
                await peer.start()
            await peer.ready(PATIENCE)
            await peer.leave()
        await legitimate(other, 1)


@linux
@pytest.mark.parametrize("in_order", [True, False])
@pytest.mark.filterwarnings("ignore::ResourceWarning")
def test_one_client_serves_under_several_event_loops(run_peer, in_order):
    def run(work):
        if in_order:
            return asyncio.run(work)
        with contextlib.closing(asyncio.new_event_loop()) as loop:
            return loop.run_until_complete(work)

    client = quadpeer.connect(run_peer("a", "0.5,0.5", "--handler", "echo=cat").address)
    opened = descriptors()
    for _ in range(2):
        assert run(client.status()).peer.name == "a"
        assert run(client.request("echo", "hi")).payload == b"hi"
        assert descriptors() <= opened or not in_order
    run(client.close())


async def test_requests_go_past_a_peer_that_is_leaving():
    begun, finish = asyncio.Event(), asyncio.Event()

    async def slow(_):
        begun.set()
        await finish.wait()
        return b""

    async with overlay([(0.1, 0.1), (0.9, 0.9)]) as (first, second):
        await first.offer("slow", slow)
        await second.offer("echo", lambda request: request.payload)
        async with quadpeer.connect([first.address, second.address], timeout=30) as client:
            held = asyncio.create_task(client.request("slow"))
            await begun.wait()
            leaving = asyncio.create_task(first.leave())
            await eventually(lambda: first.state == "stopped")
            replies = await asyncio.gather(*(client.request("echo", "x") for _ in range(50)))
            assert {reply.payload for reply in replies} == {b"x"}
            finish.set()
            await asyncio.gather(held, leaving)


FORKS = """
import asyncio, os, sys, time, quadpeer, uvloop

async def main():
    async with quadpeer.Peer((0.5, 0.5), listen=sys.argv[1], state_dir=sys.argv[2]):
        if not os.fork():
            print(os.getpid(), flush=True)
            time.sleep(120)
        await asyncio.Event().wait()

(uvloop if sys.argv[3] == "uvloop" else asyncio).run(main())
"""


@linux
@pytest.mark.parametrize("loop", ["asyncio", "uvloop"])
async def test_a_forked_child_keeps_neither_the_port_nor_the_state_directory(tmp_path, loop):
    address = f"127.0.0.1:{free_port()}"
    command = sys.executable, "-c", FORKS, address, tmp_path, loop
    with subprocess.Popen(command, stdout=subprocess.PIPE) as parent:
        child = int(parent.stdout.readline())
        try:
            async with quadpeer.connect(address) as client:
                assert (await client.status()).peer.address == address
            parent.kill()
            parent.wait()
            async with quadpeer.Peer((0.5, 0.5), listen=address, state_dir=tmp_path) as heir:
                assert heir.address == address
        finally:
            parent.kill()
            os.kill(child, signal.SIGKILL)


async def test_the_serving_side_logs_what_a_handler_does_wrong(caplog, monkeypatch):
    def sleeper(_):
        time.sleep(0.02)
        return "grüß"

    async def raiser(_):
        raise KeyError("the message")

    monkeypatch.setattr(handling, "_BLOCKING_SECONDS", 0.01)
    async with quadpeer.Peer((0.5, 0.5), name="host", period=PERIOD) as peer:
        for name, handler in {"sleeps": sleeper, "raises": raiser, "odd": lambda _: 7}.items():
            await peer.offer(name, handler)
        assert (await peer.request("sleeps")).payload == "grüß".encode()
        for name in "raises", "odd":
            with pytest.raises(quadpeer.RequestFailed):
                await peer.request(name)
    blocked, raised, odd = (r for r in caplog.records if r.levelno == logging.WARNING)
    assert "sleeper is not async" in blocked.cause
    assert "in raiser" in logging.Formatter().format(raised)
    assert "the message" in raised.error
    assert "its reply is int" in odd.error
    assert (raised.peer, raised.event, raised.funcName) == ("host", "a handler failed", "_call")


def test_internal_names_are_hidden_and_go_on_working():
    peer = quadpeer.Peer((0.5, 0.5))
    for each in quadpeer.Peer, quadpeer.Client, quadpeer.BlockingClient, peer:
        assert not INTERNAL & {*dir(each)}
    assert "has_offered" not in pydoc.render_doc(quadpeer.Peer)
    assert not peer.has_offered("web")


def public(cls):
    return {name: getattr(cls, name) for name in dir(cls) if name[0] != "_"}


def test_peer_and_client_differ_only_where_the_reference_says():
    said = section("reference/library.md", "Where a peer and a client differ")
    peers, clients = public(quadpeer.Peer), public(quadpeer.Client)
    for name in peers.keys() | clients.keys():
        both = [each.get(name) for each in (peers, clients)]
        shapes = [callable(each) and [*inspect.signature(each).parameters] for each in both]
        assert (all(both) and shapes[0] == shapes[1]) or f"`{name}`" in said, name
