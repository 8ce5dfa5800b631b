"""Client keys: what each role may do, what is logged, and what a reload changes."""

import asyncio
import logging
import signal
import sys
from types import SimpleNamespace

import pytest

import quadpeer
from quadpeer import limits
from quadpeer.api.addresses import parse_address
from quadpeer.api.key_file import ROLES, ClientKey, parse_client_keys, read_keys, write_new_key
from quadpeer.client.crawler.survey import survey_of
from quadpeer.node.runtime import access
from quadpeer.node.service import OPERATIONS
from quadpeer.node.services.requests.serving import CLIENTS_OPERATIONS, PEERS_OPERATIONS
from quadpeer.rpc.connection import Connection
from quadpeer.rpc.dialects import FOR_REQUESTS
from quadpeer.wire import WrongKey
from quadpeer.wire.seal import DatagramSeal
from tests.support import PATIENCE, PERIOD, cli, cli_json, eventually, legitimate, overlay

# Written out apart from the product's table, so that a change to either is a decision.
READ = {"search", "nearest", "within", "peers", "resolve", "status", "edge_status", "trace"}
READ |= {"watch", "watch_region"}
REQUEST = READ | {"send", "request", "request_all"}
ADMIN = REQUEST | {"tags", "move", "join", "leave", "offer", "withdraw", "drain", "resume"}
ADMIN |= {"forget", "scramble"}
ALLOWED = {"read": READ, "request": REQUEST, "admin": ADMIN}
KNOWN = {*OPERATIONS, *CLIENTS_OPERATIONS, *PEERS_OPERATIONS}


@pytest.fixture
def keys(tmp_path):
    """A cluster key, and a client for each role that is named after it."""
    write_new_key(cluster := tmp_path / "cluster.key")
    lines = [ClientKey(role, role, write_new_key(tmp_path / role)).line() for role in ROLES]
    (clients := tmp_path / "clients.txt").write_text("\n".join(lines))
    options = {"key_file": cluster, "client_keys": clients}
    return SimpleNamespace(**options, options=options, of=lambda role: tmp_path / role, lines=lines)


@pytest.fixture
def logged(caplog):
    caplog.set_level(logging.INFO, "quadpeer")
    return lambda event: [dict(r.msg) for r in caplog.records if r.msg["event"] == event]


def test_every_operation_has_an_entry():
    assert access.NEEDS.keys() == KNOWN


@pytest.mark.parametrize("role", ROLES)
async def test_each_role_may_use_its_operations_and_no_other(keys, role):
    allowed, loop = set(), asyncio.get_running_loop()
    async with quadpeer.Peer((0.5, 0.5), **keys.options) as peer:
        address, key = parse_address(peer.address), read_keys(keys.of(role))
        for op in sorted(KNOWN, key="leave".__eq__):
            hello = {} if op in OPERATIONS else FOR_REQUESTS
            connection = await Connection.open(address, key, None, PATIENCE, **hello)
            # A stream that is allowed never ends, but any later call shows that it was not refused.
            call = connection.call({"op": op}, loop.time() + PATIENCE, b"" if hello else None)
            call = asyncio.create_task(call)
            await asyncio.sleep(0)
            if op in ("watch", "trace"):
                await connection.call({"op": "status"}, loop.time() + PATIENCE)
                connection.close()
            (outcome,) = await asyncio.gather(call, return_exceptions=True)
            if not (isinstance(outcome, quadpeer.Refused) and "has the role" in str(outcome)):
                allowed.add(op)
            connection.close()
    assert allowed == ALLOWED[role]


async def test_an_operation_with_no_entry_needs_admin(keys, monkeypatch):
    monkeypatch.delitem(access.NEEDS, "status")
    async with (
        quadpeer.Peer((0.5, 0.5), **keys.options) as peer,
        quadpeer.connect(peer.address, key_file=keys.of("request")) as client,
    ):
        with pytest.raises(quadpeer.Refused, match="needs the role admin"):
            await client.status()


async def test_a_reader_takes_no_payload_and_chooses_no_address(keys):
    dialled = []
    async with (
        overlay([(0.1, 0.1), (0.9, 0.9)], **keys.options) as (peer, sender),
        quadpeer.connect(peer.address, key_file=keys.of("read")) as reader,
        await asyncio.start_server(lambda *ends: dialled.append(ends), "127.0.0.1", 0) as trap,
    ):
        bait = f"127.0.0.1:{trap.sockets[0].getsockname()[1]}"
        for attempt in (
            reader.status_at(bait, through=peer.address),
            reader.join(bait),
            reader.offer("web", port=80, health=f"http://{bait}/"),
            reader.request("web", to=quadpeer.PeerInfo("x", (0.5, 0.5), bait)),
        ):
            with pytest.raises((quadpeer.Refused, quadpeer.InvalidInput)):
                await attempt
        await sender.send((0.1, 0.1), "early")
        seen = asyncio.create_task(anext(events := reader.events()))
        await eventually(lambda: peer._hub._onlookers)
        await sender.send((0.1, 0.1), "late")
        assert (await seen).payload == b"late"
        await events.aclose()
        own = peer.events()
        assert [(await anext(own)).payload for _ in range(2)] == [b"early", b"late"]
    assert not dialled


async def test_a_client_key_is_no_peers_key(keys):
    admin = read_keys(keys.of("admin"))
    async with quadpeer.Peer((0.5, 0.5), period=PERIOD, **keys.options) as peer:
        joining = {"key_file": keys.of("admin"), "join": peer.address, "period": PERIOD}
        async with quadpeer.Peer((0.2, 0.2), **joining) as intruder:

            async def is_told_why():
                return "needs the cluster's key" in ((await intruder.status()).problem or "")

            await eventually(is_told_why)
        status = await peer.status()
        assert (status.left, status.right) == (None, None)
        assert status.counters["datagrams_wrong_key"]
        as_a_peer = FOR_REQUESTS | {"sender": status.peer.to_json()}
        with pytest.raises(quadpeer.Refused, match="speaking as a peer"):
            await Connection.open(parse_address(peer.address), admin, None, PATIENCE, **as_a_peer)
    with pytest.raises(WrongKey):
        DatagramSeal(admin).open(DatagramSeal(read_keys(keys.key_file)).seal(b"secret"))


async def test_a_handler_and_a_drain_know_the_client(keys):
    async def who(request):
        return str(request.client)

    async with overlay([(0.1, 0.1), (0.9, 0.9)], **keys.options) as (near, far):
        await far.offer("who", who)
        for peer in near, far:
            async with quadpeer.connect(peer.address, key_file=keys.of("request")) as client:
                assert (await client.request("who")).payload == b"request"
                assert (await client.request_all("who"))[0].payload == b"request"
        assert (await near.request("who")).payload == b"None"
        async with quadpeer.connect(far.address, key_file=keys.of("admin")) as client:
            await client.drain()
        assert (await near.services())[0].drained_by == "admin"


async def test_changes_and_refusals_are_logged_and_a_flood_is_summed_up(keys, logged):
    async with quadpeer.Peer((0.5, 0.5), period=PERIOD, **keys.options) as peer:
        async with quadpeer.connect(peer.address, key_file=keys.of("admin")) as client:
            for weight in 1, 1, 1, 2:
                await client.offer("web", port=80, ttl="1h", weight=weight)
            await client.update_tags()
        async with quadpeer.connect(peer.address, key_file=keys.key_file) as client:
            await client.update_tags({"a": "b"})
        async with quadpeer.connect(peer.address, key_file=keys.of("read")) as client:
            for _ in range(limits.REFUSALS_LOGGED + 40):
                with pytest.raises(quadpeer.Refused, match="withdraw needs the role admin"):
                    await client.withdraw("web")
    changes = logged("a client made a change")
    assert [(c["operation"], c["arguments"], c.get("client")) for c in changes] == [
        ("offer", "name='web' port=80 weight=1 ttl=3600.0", "admin"),
        ("offer", "name='web' port=80 weight=2 ttl=3600.0", "admin"),
        ("tags", "set={'a': 'b'}", None),
    ]
    assert all(change["source"].startswith("127.0.0.1:") for change in changes)
    assert len(logged("a client was refused")) == limits.REFUSALS_LOGGED
    assert [line["times"] for line in logged("further refusals were only counted")] == [40]


async def test_a_peer_without_the_line_is_named_and_not_taken_for_down(keys):
    places = [(0.1, 0.1), (0.4, 0.8), (0.9, 0.9)]
    async with (
        overlay(places, **keys.options) as peers,
        quadpeer.connect(peers[0].address, key_file=keys.of("read")) as reader,
    ):
        keys.client_keys.write_text("")
        peers[2].reload_keys()
        survey = await survey_of(await reader.status(), reader.status_at)
        assert survey.legitimate
        for (warning,) in survey.warnings, (await reader.services()).warnings:
            assert warning.startswith("p2 is running, but has no line for this client's key")

        async def directly(address, through=None):
            return await reader.status_at(address)

        survey = await survey_of(await reader.status(), directly)
        assert [problem[:19] for problem in survey.problems] == ["p2 is running, but "]
        assert not survey.catalog.silent


async def test_check_warns_while_the_peers_keys_differ(keys, tmp_path):
    async with overlay([(0.1, 0.1), (0.9, 0.9)], **keys.options) as (a, b):
        write_new_key(new := tmp_path / "new.key")
        keys.key_file.write_text(keys.key_file.read_text() + new.read_text())
        b.reload_keys()
        await legitimate(a, 2)
        (warning,) = (await survey_of(await a.status(), a.status_at)).warnings
        shown = cli("keygen", "--show", keys.key_file).stdout.split()
        assert ((await a.status()).keys, (await b.status()).keys) == (shown[:1], shown)
        assert warning.startswith("the peers' keys differ")


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("{key}", "write NAME ROLE KEY"),
        ("bob {key} read", "the role must be"),
        ("{key} read bob", "a client's name must be"),
        ("bob read {key}x", "is not a key"),
        ("bob root {key}", "the role must be"),
        ("bob admin {key}", "line 2 has the same key"),
    ],
)
def test_a_mistake_names_its_line_and_no_key(keys, line, message):
    key = keys.lines[0].split()[2]
    with pytest.raises(quadpeer.InvalidInput, match=f"line 3: .*{message}") as caught:
        parse_client_keys(f"# clients\r\n{keys.lines[0]}\r\n{line.format(key=key)}".encode())
    assert key[:8] not in str(caught.value)


def test_the_cluster_key_is_no_clients_and_the_limit_holds(keys):
    clients = [ClientKey("c", "read", n.to_bytes(32)) for n in range(limits.CLIENT_KEYS + 1)]
    lines = [client.line() for client in clients]
    assert parse_client_keys("\n".join(lines[:-1]).encode("utf-16")) == clients[:-1]
    with pytest.raises(quadpeer.InvalidInput, match="more clients than the limit"):
        parse_client_keys("\n".join(lines).encode())
    with pytest.raises(quadpeer.InvalidInput, match="a key of the cluster"):
        parse_client_keys(lines[0].encode(), (clients[0].key,))
    with pytest.raises(quadpeer.InvalidInput, match="needs --key-file"):
        quadpeer.Peer((0, 0), client_keys=keys.client_keys)


@pytest.mark.skipif(sys.platform == "win32", reason="it sends SIGHUP")
def test_a_reader_runs_every_reading_command_until_its_line_is_removed(
    keys, run_peer, spawn, tmp_path
):
    made = cli("keygen", alice := tmp_path / "alice.key", "--client", "alice", "--role", "read")
    keys.client_keys.write_text(made.stdout + keys.lines[1])
    options = "--key-file", keys.key_file, "--client-keys", keys.client_keys
    who = "--handler", "who=printenv QUADPEER_CLIENT_NAME"
    a = run_peer("a", "0.1,0.1", *options, "--service", "web=80", *who)
    run_peer("b", "0.9,0.9", *options, "--join", a.address)
    asking = "--via", a.address, "--key-file", alice
    assert "warnings" not in cli_json("check", "--expect", 2, "--wait", PATIENCE, *asking)
    picture = "map", "--out", tmp_path / "overlay.svg"
    for command in ["services"], ["peers", "--lost"], ["tags"], ["resolve", "web"], picture:
        cli_json(*command, *asking)
    assert "needs the role admin" in cli("leave", *asking).stderr
    assert cli("request", "who", *asking[:3], keys.of("request")).stdout == "request\n"
    watch = spawn("watch", "--service", "web", *asking)
    watch.wait_for("synced")

    keys.client_keys.write_text("alice reed x")
    a.popen.send_signal(signal.SIGHUP)
    a.wait_for("line 1: the role must be")
    cli_json("status", *asking)
    keys.client_keys.write_text("")
    a.popen.send_signal(signal.SIGHUP)
    assert watch.popen.wait(PATIENCE) == 1
    assert "wrong key" in cli("status", *asking).stderr
