"""Requests while instances are shared, full, unreachable, dead or leaving."""

import asyncio
import random
import signal
from collections import Counter

import pytest

import quadpeer
from quadpeer import limits
from quadpeer.api.addresses import parse_address
from quadpeer.node import service
from tests.node.services.test_requests import Held, echo, offer, request_connections
from tests.support import eventually, free_port, legitimate, overlay

IN_A_ROW = [(0.1, 0.1), (0.3, 0.3), (0.5, 0.5), (0.9, 0.9)]


@pytest.fixture
async def four():
    async with overlay(IN_A_ROW, period=0.1) as peers:
        yield peers
        assert not any(peer._node.server.accounts.counters["internal_errors"] for peer in peers)


def start(asker, count=1, **options):
    return asyncio.gather(*(asker.request("job", **options) for _ in range(count)))


async def who(asker, count=1, **options):
    return Counter(reply.peer.name for reply in await start(asker, count, **options))


def waiting(peer):
    queues = peer._requester()._queues._queues.values()
    behind = sum(len(backlog._queued) for backlog in peer._requester()._backlogs.values())
    return behind + len({waiter for queue in queues for waiter in queue.waiters})


async def test_a_site_shares_its_load_and_a_spread_widens_it(monkeypatch):
    random.seed(1)
    async with (
        overlay([(0.1, 0.1), (0.5, 0.5), (0.5, 0.5), (0.6, 0.5)], period=0.1) as (asker, *servers),
        quadpeer.connect(asker.address, timeout=30) as client,
    ):
        for server in servers:
            await offer(asker, server, echo)
        for caller in (asker, client):
            shares = await who(caller, 200)
            assert shares.keys() == {"p1", "p2"} and min(shares.values()) > 50
            assert (await who(caller, 200, spread=0.1)).keys() == {"p1", "p2", "p3"}
            assert await who(caller, 20, exact=True) == {"p1": 20}
        monkeypatch.setattr(service, "EDITION", 1)
        async with quadpeer.connect(asker.address, timeout=30) as of_an_old_peer:
            assert await who(of_an_old_peer, exact=True, spread=0) == {"p1": 1}
            with pytest.raises(quadpeer.Refused, match="too old for spread"):
                await of_an_old_peer.request("job", spread=0.1)


async def test_the_next_takes_what_tcp_cannot_bring_to_the_nearest(four):
    asker, refusing, silent, healthy = four
    for server in four[1:]:
        await offer(asker, server, echo)
    for server in (refusing, silent):
        server._node.server._listener.close()
    accepted = []
    address = parse_address(silent.address)
    async with await asyncio.start_server(lambda _, writer: accepted.append(writer), *address):
        try:
            assert await who(asker, 3) == {healthy.name: 3}
            assert len(accepted) == 1
            with pytest.raises(quadpeer.Unreachable, match="TCP does not get through"):
                await asker.request("job", exact=True)
        finally:
            for writer in accepted:
                writer.close()


@pytest.mark.parametrize("cause", ["a request is waiting", "a request has timed out", "it is idle"])
async def test_a_connection_that_has_gone_silent_gets_no_more_requests(four, cause):
    asker, nearest, *_ = four
    for server in four[1:3]:
        await offer(asker, server, echo)
    info = (await asker.request("job")).peer
    keep_alive = asker._requester()._sender._pool._current[nearest.address]._keep_alive
    transport = request_connections(nearest)[0].transport
    transport.pause_reading()
    async with asyncio.TaskGroup() as waiting:
        if cause == "a request is waiting":
            waiting.create_task(asker.request("job", to=info))
        elif cause == "a request has timed out":
            with pytest.raises(quadpeer.QueryTimeout):
                await asker.request("job", to=info, timeout=0.1)
        await eventually(lambda: keep_alive.is_overdue)
        assert await who(asker, 5) == {"p2": 5}
        transport.resume_reading()
    await eventually(lambda: not keep_alive.is_overdue)
    assert await who(asker) == {"p1": 1}


async def test_a_slow_handler_is_not_taken_for_a_silent_connection(four):
    asker, nearest, second, _ = four
    may_end = asyncio.Event()

    async def slow(request):
        if request.payload == b"slow":
            await may_end.wait()
        return b""

    await offer(asker, nearest, slow)
    await offer(asker, second, echo)
    await asker.request("job")
    keep_alive = asker._requester()._sender._pool._current[nearest.address]._keep_alive
    first = asyncio.create_task(asker.request("job", "slow"))
    await eventually(lambda: keep_alive.is_overdue)
    assert await who(asker, 5) == {"p1": 5}
    may_end.set()
    assert (await first).peer.name == "p1"


async def test_a_declined_request_goes_on_and_is_never_passed_up_as_declined(four):
    asker, nearest, second, _ = four
    declined = []

    async def decline(request):
        declined.append(request)
        raise quadpeer.Declined("not today")

    async def nested(_):
        return await second.request("job", exact=True, name="p1")

    info = await offer(asker, nearest, decline)
    async with quadpeer.connect(asker.address, timeout=30) as client:
        for caller in (asker, client, nearest):
            for how in ({}, {"exact": True}, {"to": info}):
                with pytest.raises(quadpeer.Overloaded, match="declined on p1: not today"):
                    await caller.request("job", **how)
    assert len(declined) == 9
    await offer(asker, second, echo)
    assert await who(asker) == {"p2": 1}
    every = await asker.request_all("job")
    assert (len(every), "declined" in every.failed[0].error) == (1, True)
    await second.offer("job", nested)
    with pytest.raises(quadpeer.RequestFailed):
        await asker.request("job")


async def test_three_jobs_go_to_three_peers_and_the_rest_take_the_first_free_slot(four):
    asker, *servers = four
    handlers = [Held() for _ in servers]
    for server, held in zip(servers, handlers, strict=True):
        await offer(asker, server, held, capacity=1)
    first = start(asker, 3)
    await eventually(lambda: [held.began for held in handlers] == [1, 1, 1])
    rest = start(asker, 100)
    await eventually(lambda: waiting(asker) == 100 and len(asker._requester()._queues._queues) == 3)
    handlers[2].release.set()
    assert {reply.peer.name for reply in await rest} == {"p3"}
    assert [held.began for held in handlers] == [1, 1, 101]
    for held in handlers:
        held.release.set()
    assert {reply.peer.name for reply in await first} == {"p1", "p2", "p3"}
    await eventually(lambda: all(p._requester().handlers._slots["job"].is_unused for p in servers))


@pytest.mark.parametrize("asks_itself", [False, True])
async def test_a_burst_waits_apart_and_what_never_started_says_so(four, monkeypatch, asks_itself):
    server = four[1]
    asker = server if asks_itself else four[0]
    info = await offer(asker, server, held := Held(), capacity=2)
    await offer(asker, server, echo, "quick")
    monkeypatch.setattr(limits, "WINDOW_REQUESTS", 64)
    async with quadpeer.connect(asker.address, timeout=30) as client:
        burst = start(client, 200)
        await eventually(lambda: held.began == 2 and waiting(asker) > 64)
        assert (await client.request("quick", b"x")).payload == b"x"
        for caller, how in ((client, {}), (asker, {}), (asker, {"to": info})):
            with pytest.raises(quadpeer.Overloaded):
                await caller.request("job", timeout=0.2, **how)
        assert held.began == 2
        held.release.set()
        assert len(await burst) == held.began == 200


async def test_a_waiting_request_is_not_started_with_too_little_time(four):
    asker, server, *_ = four
    info = await offer(asker, server, held := Held(), capacity=1)
    first = start(asker)
    await eventually(lambda: held.began)
    server._requester().handlers._slots["job"]._runs.extend([10, 10])
    short, long = start(asker, to=info, timeout=0.5), start(asker, to=info, timeout=30)
    await eventually(lambda: waiting(asker) == 2 or short.done())
    held.release.set()
    await asyncio.gather(first, long)
    with pytest.raises(quadpeer.Overloaded, match="not started"):
        await short
    assert held.began == 2


async def test_a_leave_lets_requests_finish_and_sends_those_that_wait_elsewhere(four):
    gateway, leaver, spare, other = four
    await offer(gateway, leaver, held := Held(), capacity=1)
    async with quadpeer.connect(gateway.address, timeout=30) as client:
        passed_on = start(client)
        await eventually(lambda: held.began)
        queued = start(other)
        await eventually(lambda: waiting(other))
        await offer(other, spare, echo)
        await client.leave()
        leaving = asyncio.gather(leaver.leave(), gateway.stopped())
        assert (await queued)[0].peer.name == spare.name
        await eventually(lambda: leaver.state == gateway.state == "stopped")
        assert not leaving.done()
        held.release.set()
        assert (await passed_on)[0].peer.name == leaver.name
        await leaving


async def test_a_leave_has_a_limit_and_tells_the_begun_from_the_waiting(four, monkeypatch):
    gateway, server, *_ = four
    await offer(gateway, server, held := Held(), capacity=1)
    async with quadpeer.connect(gateway.address, timeout=600) as client:
        begun = start(client)
        await eventually(lambda: held.began)
        queued = start(client)
        await eventually(lambda: waiting(gateway))
        monkeypatch.setattr(limits, "LEAVE_SECONDS", 1.0)
        await gateway.leave()
        with pytest.raises(quadpeer.QueryTimeout):
            await begun
        with pytest.raises(quadpeer.Unreachable, match="not started"):
            await queued


@pytest.mark.slow
async def test_sigterm_under_a_request_of_three_seconds(run_peer, tmp_path):
    began = tmp_path / "began"
    async with overlay(IN_A_ROW[:1]) as (asker,):
        handler = f"job=sh -c 'touch {began}; sleep 3; cat'"
        server = run_peer("server", "0.5,0.5", "--join", asker.address, "--handler", handler)
        await eventually(lambda: server.stdout)
        await legitimate(asker, 2)
        request = start(asker, payload=b"last")
        await eventually(began.exists)
        stopped = asyncio.to_thread(server.stop)
        (reply,), status = await asyncio.gather(request, stopped)
        assert (reply.payload, status) == (b"last", 0)


async def test_its_own_instance_answers_a_peer_that_is_left_alone(run_peer):
    async with overlay(IN_A_ROW[:1], period=0.1) as (survivor,):
        await survivor.offer("job", echo)
        other = run_peer("other", "0.5,0.5", "--join", survivor.address, period=0.1)
        await legitimate(survivor, 2)
        other.stop(signal.SIGKILL)
        assert await who(survivor, near=(0.5, 0.5)) == {"p0": 1}
        await eventually(lambda: survivor.state == "isolated")
        assert await who(survivor, near=(0.5, 0.5)) == {"p0": 1}


async def test_its_own_instance_answers_a_peer_whose_seed_is_down():
    async with quadpeer.Peer((0.5, 0.5), name="p0", join=[f"127.0.0.1:{free_port()}"]) as peer:
        await peer.offer("job", echo)
        async with quadpeer.connect(peer.address) as client:
            assert await who(peer) == await who(client) == {"p0": 1}
            with pytest.raises(quadpeer.QueryTimeout, match="no one was asked"):
                await client.request("job", exact=True, timeout=0.3)
        assert peer.state != "ready"
