"""Requests and replies, from a peer, from a client, and to the asking peer itself."""

import asyncio
import contextlib
import json
import socket
from dataclasses import replace
from random import Random
from unittest.mock import Mock

import pytest

import quadpeer
from quadpeer import limits
from quadpeer.api.key_file import write_new_key
from quadpeer.rpc import server as rpc_server
from scripts.measure.bare_client import BareClient
from tests.support import cli, eventually, overlay

PLACES = [(0.1, 0.1), (0.4, 0.4), (0.9, 0.9)]


async def echo(request):
    return request.payload


class Held:
    """A handler that echoes once it is released."""

    def __init__(self):
        self.release = asyncio.Event()
        self.began = self.cancelled = 0

    async def __call__(self, request):
        self.began += 1
        try:
            await self.release.wait()
        except asyncio.CancelledError:
            self.cancelled += 1
            raise
        return request.payload


async def offer(asker, server, handler, service="job", **options):
    """Returns the server as the asker finds it."""
    await server.offer(service, handler, **options)

    async def found():
        # Different peers coordinate these, and each must have heard of the service.
        answers = [
            await asker.nearest(place, service=service, name=server.name)
            for place in ("here", *PLACES)
        ]
        return all(answer.peers for answer in answers) and answers[0].peers

    return (await eventually(found))[0]


def request_connections(peer):
    return [c for c in peer._node.server.connections if c.dialect.tracks_calls]


@pytest.fixture(params=["peer", "client", "itself"])
async def ends(request):
    """Who asks, and the peer that answers."""
    async with overlay(PLACES[:2], period=0.1) as (first, second):
        async with quadpeer.connect(first.address, timeout=30) as client:
            yield {"peer": first, "client": client, "itself": second}[request.param], second
        for peer in (first, second):
            assert peer._node.server.accounts.counters["internal_errors"] == 0


@pytest.fixture
async def three():
    async with overlay(PLACES, period=0.1) as peers:
        yield peers


async def test_payloads_of_every_size_come_back(ends):
    asker, server = ends
    info = await offer(asker, server, echo)
    for size in (0, 1, 12_288, 12_289, 24_576, limits.BODY_BYTES):
        payload = Random(size).randbytes(size)
        for where in ({}, {"to": info}, {"near": (0.5, 0.5), "radius": 0.2, "name": "p1"}):
            reply = await asker.request("JOB", payload, **where)
            assert (reply.payload, reply.peer.name) == (payload, "p1")
    assert (await asker.request("job", "é")).payload == "é".encode()
    for wrong in (
        {"payload": bytes(limits.BODY_BYTES + 1)},
        {"payload": 5},
        {"to": "p1"},
        {"to": info, "radius": 1},
        {"near": (7, 7)},
        {"spread": -1},
        {"spread": "3km"},
        {"spread": 0.1, "exact": True},
        {"spread": 0.1, "to": info},
        {"exact": "no"},
    ):
        with pytest.raises(quadpeer.InvalidInput):
            await asker.request("job", **wrong)


async def test_the_three_outcomes(ends):
    asker, server = ends

    async def faulty(request):
        if request.payload == b"raise":
            raise ValueError("\x1b[2J" + "x" * 100_000)
        if request.payload == b"nested":
            raise quadpeer.NoSuchService("another")
        return {b"none": None, b"long": bytes(limits.BODY_BYTES + 1)}[request.payload]

    info = await offer(asker, server, faulty)
    await server.offer("port-only", port=80)
    for service, where in (("absent", {}), ("port-only", {}), ("absent", {"to": info})):
        with pytest.raises(quadpeer.NoSuchService):
            await asker.request(service, **where)
    causes = {
        "raise": r"ValueError: \\x1b",
        "nested": "another",
        "none": "not bytes",
        "long": "limit",
    }
    for payload, cause in causes.items():
        with pytest.raises(quadpeer.RequestFailed, match=cause) as failure:
            await asker.request("job", payload)
        assert len(str(failure.value)) <= limits.ERROR_CHARACTERS

    await server.offer("job", held := Held())
    with pytest.raises(quadpeer.QueryTimeout):
        await asker.request("job", to=info, timeout=0.3)
    await eventually(lambda: held.cancelled == held.began)
    before = held.began
    abandoned = asyncio.create_task(asker.request("job", timeout=600))
    await eventually(lambda: held.began > before)
    abandoned.cancel()
    await eventually(lambda: held.cancelled > before)


async def test_a_thousand_at_one_slow_handler_each_get_their_own_reply(ends):
    asker, server = ends
    await offer(asker, server, held := Held())
    replies = asyncio.gather(*(asker.request("job", str(n)) for n in range(1000)))
    await eventually(lambda: held.began == 1000)
    held.release.set()
    assert [int(reply.payload) for reply in await replies] == list(range(1000))


async def test_the_nearest_gets_it_and_knows_the_sender(three):
    async def who(request):
        return f"{request.service} for {request.sender.name}".encode()

    for server in three[1:]:
        await offer(three[0], server, who)
    reply = await three[0].request("job")
    assert (reply.peer.name, reply.payload) == ("p1", b"job for p0")
    assert (await three[0].request("job", near=(1, 1))).peer.name == "p2"
    with pytest.raises(quadpeer.NoSuchService, match=r"within 0\.1"):
        await three[0].request("job", radius=0.1)


async def test_all_are_asked_and_the_failed_are_listed(three, monkeypatch):
    async def broken(_):
        raise OSError("no sensor")

    for server, handler in zip(three, (echo, broken, echo), strict=True):
        await offer(three[0], server, handler)
    payload = Random(1).randbytes(50_000)
    async with quadpeer.connect(three[0].address, timeout=30) as client:
        for asker in (three[0], client):
            every = await asker.request_all("job", payload)
            assert [(r.peer.name, r.payload) for r in every.replies] == [
                ("p0", payload),
                ("p2", payload),
            ]
            ((peer, error),) = every.failed
            assert (peer.name, "no sensor" in error, every.complete) == ("p1", True, False)
            near = await asker.request_all("job", radius=0.1)
            assert (len(near.replies), near.complete) == (1, True)
            assert await asker.request_all("absent") == quadpeer.RepliesResult([], [], True)
    monkeypatch.setattr(limits, "FAN_OUT", 1)
    monkeypatch.setattr(limits, "POOLED_CONNECTIONS", 1)
    monkeypatch.setattr(limits, "HELD_REPLY_BYTES", 60_000)
    every = await three[0].request_all("job", payload)
    assert (len(every.replies), "dropped" in every.failed[1].error) == (1, True)


async def test_requests_that_come_together_share_walks(three, monkeypatch):
    asker, server, _ = three
    await offer(asker, server, echo)
    count = 2 * limits.REGION_QUERIES
    choosing = asker._node.incarnations.current.core.choosing
    monkeypatch.setattr(choosing, "_walk", walk := Mock(wraps=choosing._walk))
    every = await asyncio.gather(*(asker.request_all("job") for _ in range(count)))
    assert all(len(each) == 1 and each.complete for each in every)
    assert 0 < walk.call_count < count / 4
    for exact in (False, True):
        replies = await asyncio.gather(*(asker.request("job", exact=exact) for _ in range(count)))
        assert {reply.peer.name for reply in replies} == {"p1"}


CHANGES = {
    "the nearest withdraws": lambda peers: peers[1].withdraw("job"),
    "the nearest stops matching": lambda peers: peers[1].update_tags({"draining": "1"}),
    "another comes nearer": lambda peers: peers[2].move((0.54, 0.5)),
    "the asker moves": lambda peers: peers[0].move((0.58, 0.5)),
}


@pytest.mark.parametrize("change", CHANGES)
async def test_no_request_acts_on_a_look_up_from_before_a_change(change):
    places = [(0.5, 0.5), (0.45, 0.5), (0.6, 0.5)]
    async with overlay(places, period=0.1, slack=0.2) as peers:
        for server in peers[1:]:
            await offer(peers[0], server, echo)
        assert (await peers[0].request("job", where="!draining")).peer.name == "p1"
        await CHANGES[change](peers)
        assert (await peers[0].request("job", where="!draining")).peer.name == "p2"


async def test_an_incomplete_answer_serves_all_but_an_exact_request(three, monkeypatch):
    asker, server, _ = three
    await offer(asker, server, held := Held())
    held.release.set()
    choose = asker.chooser.choose

    async def unsure(*arguments, **options):
        return (await choose(*arguments, **options))._replace(problem="an area is silent")

    monkeypatch.setattr(asker.chooser, "choose", unsure)
    with pytest.raises(quadpeer.QueryTimeout, match="nearest is unknown"):
        await asker.request("job", exact=True)
    assert held.began == 0
    assert (await asker.request("job")).peer.name == "p1"
    with pytest.raises(quadpeer.QueryTimeout, match="no one was asked"):
        await asker.request("absent", timeout=0.1)
    every = await asker.request_all("job")
    assert (len(every.replies), every.complete) == (1, False)


@pytest.mark.parametrize("exact", [False, True])
async def test_a_service_withdrawn_after_it_was_found_is_looked_for_again(
    three, monkeypatch, exact
):
    for server in three[1:]:
        await offer(three[0], server, echo)
    choose = three[0].chooser.choose

    async def overtaken(*arguments, **options):
        found = await choose(*arguments, **options)
        await three[1].withdraw("job")
        return found

    monkeypatch.setattr(three[0].chooser, "choose", overtaken)
    assert (await three[0].request("job", exact=exact)).peer.name == "p2"


async def test_a_request_that_may_have_arrived_is_never_repeated(three):
    asker, server, spare = three
    await offer(asker, server, held := Held())
    await offer(asker, spare, held)
    request = asyncio.create_task(asker.request("job"))
    await eventually(lambda: held.began)
    request_connections(server)[0].transport.abort()
    with pytest.raises(quadpeer.QueryTimeout, match="may have run"):
        await request
    await eventually(lambda: held.cancelled)
    held.release.set()
    assert ((await asker.request("job")).peer.name, held.began) == ("p1", 2)


async def test_a_request_that_crosses_a_goodbye_goes_on_a_new_connection(three):
    asker, server, _ = three
    info = await offer(asker, server, held := Held())
    held.release.set()
    await asker.request("job", to=info)
    request_connections(server)[0].close()
    assert ((await asker.request("job", b"2", to=info)).payload, held.began) == (b"2", 2)


async def test_only_the_peer_that_was_meant_is_reached(three):
    asker, server, _ = three
    info = await offer(asker, server, held := Held())
    async with (
        quadpeer.connect(asker.address) as client,
        quadpeer.Peer(info.position, name=info.name) as outsider,
    ):
        for caller in (asker, client):
            with pytest.raises(quadpeer.Unreachable, match="has gone"):
                await caller.request("job", to=replace(info, name="its predecessor"))
        await outsider.offer("job", held)
        with pytest.raises(quadpeer.Unreachable, match="not found in the overlay"):
            await client.request("job", to=replace(info, address=outsider.address))
    assert held.began == 0


async def test_cut_tcp_and_old_peers_are_named(three, monkeypatch):
    asker, server, old = three
    await offer(asker, server, echo)
    server._node.server._listener.close()
    async with quadpeer.connect(asker.address) as client:
        for caller in (asker, client):
            with pytest.raises(quadpeer.Unreachable, match="TCP does not get through"):
                await caller.request("job")
    # The first release takes every hello for a plain one.
    monkeypatch.setattr(rpc_server, "dialect_of", lambda _, real=rpc_server.dialect_of: real({}))
    with pytest.raises(quadpeer.Refused, match="too old"):
        await asker.request("job", to=(await old.status()).peer)
    async with quadpeer.connect(old.address) as client:
        with pytest.raises(quadpeer.Refused, match="too old"):
            await client.request("job")


async def test_requests_follow_a_key_rotation(tmp_path):
    for name in ("old", "new"):
        write_new_key(tmp_path / name)
    old, new = (tmp_path / "old").read_text(), (tmp_path / "new").read_text()
    async with (
        overlay(PLACES[:2], period=0.1, key_file=tmp_path / "old") as peers,
        quadpeer.connect(peers[0].address, key_file=tmp_path / "old") as client,
    ):
        await offer(*peers, echo)
        for keys in (old, old + new, new + old, new):
            (tmp_path / "old").write_text(keys)
            for peer in peers:
                peer.reload_keys()
                for asker in (peers[0], client):
                    assert (await asker.request("job", bytes(20_000))).payload == bytes(20_000)


async def test_past_the_limits_requests_wait_or_are_refused(three, monkeypatch):
    asker, server, _ = three
    info = await offer(asker, server, held := Held())
    monkeypatch.setattr(limits, "SERVED_BYTES", 2000)
    monkeypatch.setattr(limits, "WINDOW_REQUESTS", 3)
    monkeypatch.setattr(limits, "PENDING_REQUESTS", 5)
    replies = asyncio.gather(*(asker.request("job", bytes(1000), to=info) for _ in range(5)))
    await eventually(
        lambda: server._node.server.accounts.counters["requests_refused"] and held.began == 2
    )
    with pytest.raises(quadpeer.Overloaded, match="already waits for 5"):
        await asker.request("job")
    held.release.set()
    assert (len(await replies), held.began) == (5, 5)


async def test_a_caller_that_does_not_read_stops_its_handlers_from_starting(three):
    server, made = three[0], []

    async def long(_):
        made.append(1)
        return bytes(limits.BODY_BYTES)

    await server.offer("job", long)
    me = (await server.status()).peer
    connection = await BareClient.open(server.address, line=True, sender=me.to_json())
    for _ in range(200):
        connection.request(
            "handle", service="job", to=[me.name, *me.position], payload=b"", timeout=60
        )
    await eventually(lambda: len(request_connections(server)[0].dispatcher.calls) > 150)
    assert 0 < len(made) < 50
    connection.close()
    await eventually(lambda: server._node.server.service._request_operations._handled.calls == 0)


async def test_absurd_frames_are_refused_and_meet_no_bug(three):
    server = three[0]
    await server.offer("job", echo)
    me = (await server.status()).peer.to_json()
    valid = {"service": "job", "payload": b"", "timeout": 30}
    for op, hello in (
        ("handle", {"sender": me}),
        ("reserve", {"sender": me}),
        ("request", {}),
        ("request_all", {}),
    ):
        for name in (*valid, "op", "size", "to", "position", "radius", "tags", "ticket", "spread"):
            for value in (None, -1, 1 << 40, "\0", [[1]], {"position": []}):
                connection = await BareClient.open(server.address, line=True, **hello)
                connection.request(**{"op": op, **valid, name: value})
                with contextlib.suppress(ConnectionError):
                    assert (await connection.next_frame()).get("error") != "QuadpeerError"
                connection.close()
    assert (await server.status()).counters["internal_errors"] == 0


async def test_a_reply_does_not_wait_for_a_delayed_ack(three):
    asker, server, _ = three
    await offer(asker, server, echo)
    await asker.request("job")
    accepted = request_connections(server)[0].transport.get_extra_info("socket")
    assert accepted.getsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY)


async def test_an_idle_connection_makes_room_for_a_client(three, monkeypatch):
    asker, server, _ = three
    await offer(asker, server, echo)
    await asker.request("job")
    await eventually(lambda: len(server._node.server.connections) == 1)
    monkeypatch.setattr(limits, "CONNECTIONS", 1)
    async with quadpeer.connect(server.address):
        assert request_connections(server) == []


async def test_the_command(three):
    async def binary(request):
        return b"\xff\x1b[1m" + request.payload

    await offer(three[0], three[1], binary)

    async def request(*arguments, **options):
        via = "--via", three[0].address, "--timeout", 30
        return await asyncio.to_thread(
            cli, "request", *arguments, *via, encoding="latin-1", **options
        )

    piped = await request("job", "-", input="\x00in", env={"QUADPEER_NAME": "another"})
    assert (piped.stdout, piped.returncode) == ("\xff\x1b[1m\x00in", 0)
    every = json.loads((await request("job", "--all", "--near", "0.5,0.5", "--json")).stdout)
    assert (every["failed"], every["complete"]) == ([], True)
    assert every["replies"][0]["payload_base64"] == "/xtbMW0="
    assert (await request("job", "--exact", env={"QUADPEER_SPREAD": "1"})).returncode == 0
    wrong = await request("job", "--exact", "--spread", "0.1")
    assert (wrong.returncode, "takes no spread" in wrong.stderr) == (2, True)
    for flag in ("--exact", "--spread=0.1"):
        wrong = await request("job", "--all", flag)
        assert (wrong.returncode, "not both" in wrong.stderr) == (2, True)
    absent = await request("absent")
    assert (absent.stdout, absent.returncode, absent.stderr.count("\n")) == ("", 1, 1)
