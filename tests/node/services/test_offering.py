"""Offers and their health checks, on one peer."""

import asyncio
import contextlib
import errno
import logging
import resource
import shutil
import socket
import ssl
import subprocess
import time
from functools import partial

import pytest

import quadpeer
from quadpeer.api.results import Status
from quadpeer.node.bootstrap.interfaces import Shortage
from quadpeer.node.services.checks import parse_check
from quadpeer.node.services.health import probes
from quadpeer.web.metrics import render
from tests.support import PATIENCE, eventually, free_port, overlay

OK, BROKEN = b"HTTP/1.1 200 OK\r\n\r\n", b"HTTP/1.1 500 Oops\r\n\r\n"


@pytest.fixture
async def peer():
    async with quadpeer.Peer((0.5, 0.5), period=0.02) as running:
        yield running


async def matches(peer, service="web"):
    return bool((await peer.nearest("here", service=service)).peers)


async def endpoints(peer):
    return [found.endpoint for found in (await peer.nearest("here", service="web")).peers]


@pytest.fixture
async def patient_peer():
    """Its period outlasts a test: each check runs once, and no wait ends by a timeout."""
    async with quadpeer.Peer((0.5, 0.5), period=10 * PATIENCE) as running:
        yield running


async def failure(health, port=None, host="", seconds=PATIENCE, **options):
    return await probes.probe(parse_check(health, port, options), host, seconds)


@contextlib.asynccontextmanager
async def web_server(answer=lambda: asyncio.sleep(0, OK), **options):
    """`answer` gives the bytes for each request, or None to keep the client waiting."""

    async def serve(reader, writer):
        with contextlib.closing(writer), contextlib.suppress(OSError, EOFError):
            await reader.readuntil(b"\r\n\r\n")
            writer.write(await reader.read() if (data := await answer()) is None else data)

    async with await asyncio.start_server(serve, "127.0.0.1", 0, **options) as server:
        yield server.sockets[0].getsockname()[1]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"handler": 8080}, "write port=8080"),
        ({"handler": "cat"}, "must be an async function"),
        ({"capacity": 1}, "needs a handler"),
        ({"handler": asyncio.sleep, "capacity": 0}, "from 1 to 4096"),
        ({"handler": asyncio.sleep, "capacity": True}, "from 1 to 4096"),
        ({"port": 0}, "from 1 to 65535"),
        ({"health": "tcp"}, "needs the service's port"),
        ({"health": True}, "is no health check"),
        ({"health": "http://"}, "is not an address"),
        ({"health": "http://[::1"}, "is not a URL"),
        ({"health": "http://127.0.0.1/a\r\nb"}, "no spaces"),
        ({"health": "http://me:secret@127.0.0.1/"}, "a user or a password"),
    ],
)
async def test_a_refused_offer_leaves_the_earlier_one(peer, arguments, message):
    await peer.offer("Web", port=80)
    with pytest.raises(quadpeer.InvalidInput, match=message):
        await peer.offer("web", **arguments)
    status = await peer.status()
    assert status.peer.services == {"web": {"port": 80}}
    assert "unhealthy" not in status.to_json()


async def test_a_tcp_check_follows_the_server(peer, caplog):
    caplog.set_level(logging.INFO, "quadpeer")
    port = free_port()

    async def is_refused():
        return "connection refused" in (await peer.status()).unhealthy.get("web", "")

    await peer.offer("web", port=port, health="TCP")
    assert not await matches(peer)
    await eventually(is_refused)
    async with await asyncio.start_server(lambda _, writer: writer.close(), "127.0.0.1", port):
        await eventually(lambda: matches(peer))
        await peer.offer("web", asyncio.sleep, port=port, health="TCP")
        assert await matches(peer)
        assert b'quadpeer_service_healthy{service="web"} 1.0' in render(await peer.status())
    await eventually(is_refused)
    assert not await matches(peer)
    status = Status.from_json((await peer.status()).to_json())
    assert b'quadpeer_service_healthy{service="web"} 0.0' in render(status)
    changes = [r.msg["event"].split()[-1] for r in caplog.records if "service" in r.msg]
    assert changes == ["unhealthy", "healthy", "unhealthy"]
    await peer.withdraw("WEB")
    assert b"quadpeer_service_healthy" not in render(await peer.status())


async def test_it_takes_two_failures_in_a_row(peer):
    script, seen = [OK, BROKEN, OK, None, OK, BROKEN, BROKEN, OK], []

    async def answer():
        seen.append(await matches(peer))
        return script.pop(0) if script else OK

    async with web_server(answer) as port:
        await peer.offer("web", health=f"http://127.0.0.1:{port}/healthz")
        await eventually(lambda: len(seen) >= 9)
        await peer.withdraw("web")
    assert seen[:9] == [False, True, True, True, True, True, True, False, True]


@pytest.mark.parametrize(
    ("data", "problem"),
    [
        (b"HTTP/1.1 103 Hints\r\nLink: x\r\n\r\nHTTP/1.1 204 \r\n\r\n", "None"),
        (b"HTTP/1.1 302 Found\r\nLocation: /\r\n\r\n", "HTTP status 302"),
        (b"SSH-2.0\r\n", "no HTTP answer"),
        (b"", "no HTTP answer"),
        (b"x" * 100_000, "no HTTP answer"),
    ],
    ids=["interim", "redirect", "another protocol", "nothing", "endless line"],
)
async def test_http_answers(data, problem, monkeypatch):
    monkeypatch.setenv("http_proxy", f"http://127.0.0.1:{free_port()}")
    async with web_server(lambda: asyncio.sleep(0, data)) as port:
        check = parse_check(f"http://127.0.0.1:{port}", None, {})
        assert str(await probes.probe(check, "127.0.0.1", PATIENCE)).endswith(problem)


async def test_a_tcp_check_dials_the_host_that_clients_are_given():
    with socket.create_server(("127.0.0.2", 0)) as server:
        port = server.getsockname()[1]
        async with quadpeer.Peer((0.5, 0.5), listen="127.0.0.2:0") as peer:
            await peer.offer("web", port=port, health="tcp")
            assert await endpoints(peer) == [f"127.0.0.2:{port}"]


async def test_a_page_on_the_service_s_port_does_not_hide_that_clients_are_refused():
    async with web_server() as port:
        url = f"http://localhost:{port}/"
        assert await failure(url, port, "127.0.0.1") is None
        problem = await failure(url, port, "127.0.0.2")
        assert problem == f"127.0.0.2:{port}: connection refused"
        assert await failure(url, free_port(), "127.0.0.2") is None  # as UDP


async def test_offer_waits_for_the_first_pass_or_a_withdrawal(patient_peer):
    peer, answers = patient_peer, asyncio.Queue()
    async with web_server(answers.get) as port, asyncio.timeout(PATIENCE):
        offering = asyncio.create_task(peer.offer("web", health=f"http://127.0.0.1:{port}/"))
        await eventually(lambda: peer.has_offered("web"))
        assert not await matches(peer) and not offering.done()
        answers.put_nowait(OK)
        await offering
        assert await matches(peer)

        offering = asyncio.create_task(peer.offer("db", port=free_port(), health="tcp"))
        await eventually(lambda: "refused" in peer.offering.problems().get("db", ""))
        assert not offering.done()
        await peer.withdraw("db")
        await offering


@pytest.mark.parametrize("health", [None, "tcp"])
async def test_a_handover_never_leaves_a_complete_and_empty_answer(health):
    positions = [(0.1, 0.1), (0.2, 0.3), (0.3, 0.9), (0.6, 0.6), (0.9, 0.2), (0.95, 0.9)]
    async with overlay(positions) as peers, web_server() as port:
        for turn, (old, new) in enumerate(zip(peers, reversed(peers), strict=True)):
            name = f"job{turn}"
            await old.offer(name, port=port, health=health)
            await new.offer(name, port=port, health=health)
            await old.withdraw(name)
            answers = await asyncio.gather(*(p.nearest("here", service=name) for p in peers))
            assert not [a for a in answers if a.complete and not a.peers]


async def test_a_name_is_announced_while_its_check_is_pending_or_fails(peer):
    await peer.offer("web", port=free_port(), health="tcp")
    context = peer._node.incarnations.current.core.context
    assert (context.own.offered, context.own.services) == (("web",), {})
    await peer.withdraw("web")
    assert context.own.offered == ()


@pytest.mark.parametrize("old_check", ["tcp", None])
@pytest.mark.parametrize("moves", [False, True], ids=["same port", "new port"])
@pytest.mark.parametrize("answer", [OK, BROKEN], ids=["passes", "fails"])
async def test_an_edit_leaves_no_gap_and_the_new_check_decides(
    patient_peer, old_check, moves, answer
):
    peer, answers = patient_peer, asyncio.Queue()
    async with web_server() as old, web_server(answers.get) as page, asyncio.timeout(PATIENCE):
        new = page if moves else old
        await peer.offer("web", port=old, health=old_check)
        edit = partial(peer.offer, "web", port=new, health=f"http://127.0.0.1:{page}/")
        edits = []
        for _ in range(2):  # the second finds the first still pending
            edits.append(asyncio.create_task(edit()))
            await asyncio.sleep(0)
            assert await endpoints(peer) == [f"127.0.0.1:{old}"]
        answers.put_nowait(answer)
        if answer == OK:
            await asyncio.gather(*edits)
            assert await endpoints(peer) == [f"127.0.0.1:{new}"]
        else:
            await eventually(peer.offering.problems)
            assert await endpoints(peer) == []
        await peer.withdraw("web")
        await asyncio.gather(*edits)


@contextlib.contextmanager
def no_descriptor_to_spare():
    before = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (0, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, before)


@pytest.mark.parametrize("health", ["tcp", "http://localhost:{}/"])
async def test_a_peer_out_of_descriptors_keeps_its_verdict(peer, health):
    skipped = []
    async with web_server() as port:
        await peer.offer("web", port=port, health=health.format(port))
        await eventually(lambda: matches(peer))
        peer._node.shared.log.recurring = lambda *said, **_: skipped.append(said)
        expected = "a health check could not be run", "too many open files"
        with no_descriptor_to_spare():
            await eventually(lambda: skipped.count(expected) > 2 or peer.offering.problems())
            assert await matches(peer)
    await eventually(peer.offering.problems)


@pytest.mark.parametrize("name", ["ENFILE", "ENOBUFS", "ENOMEM", "EADDRNOTAVAIL"])
async def test_other_shortages_are_no_verdict(name, monkeypatch):
    async def connect(*_):
        raise OSError(getattr(errno, name), name)

    monkeypatch.setattr(asyncio.get_running_loop(), "sock_connect", connect)
    with pytest.raises(Shortage):
        await failure("tcp", free_port(), "127.0.0.1")


async def test_the_peer_s_own_stall_is_not_a_timeout():
    async def stall():
        time.sleep(0.6)
        return OK

    async with web_server(stall) as port:
        assert await failure(f"http://127.0.0.1:{port}", None, "", 0.5) is None


CERTIFICATES = """
key="-newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes"
for name in root stranger; do
    openssl req -x509 $key -subj /CN=$name -keyout $name.key -out $name.pem
done
sign() {
    echo $3 >extensions
    openssl req $key -subj /CN=$1 -keyout $1.key |
        openssl x509 -req -CA $2.pem -CAkey $2.key -set_serial 1 -extfile extensions -out $1.pem
}
sign middle root basicConstraints=CA:TRUE
sign server middle subjectAltName=IP:127.0.0.1,DNS:www.example.org
cat server.pem middle.pem >chain.pem
"""


@pytest.mark.skipif(not shutil.which("openssl"), reason="openssl is not installed")
@pytest.mark.parametrize(
    "flags", [0, ssl.VERIFY_X509_STRICT | ssl.VERIFY_X509_PARTIAL_CHAIN], ids=["3.11", "3.13"]
)
async def test_tls_has_one_verdict_whatever_python_s_defaults(flags, tmp_path, monkeypatch):
    subprocess.run(["sh", "-ec", CERTIFICATES], cwd=tmp_path, check=True, capture_output=True)
    tls, create = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER), ssl.create_default_context
    tls.load_cert_chain(tmp_path / "chain.pem", tmp_path / "server.key")

    def with_defaults():
        context = create()
        context.verify_flags = flags
        return context

    monkeypatch.setattr(ssl, "create_default_context", with_defaults)
    monkeypatch.setattr(probes, "_tls_context", probes._tls_context.__wrapped__)  # no cache

    async def problem(authority, host="127.0.0.1", **options):
        monkeypatch.setenv("SSL_CERT_FILE", str(tmp_path / f"{authority}.pem"))
        return await failure(f"https://{host}:{port}", **options)

    async with web_server(ssl=tls) as port:
        assert [await problem("root"), await problem("middle")] == [None, None]
        assert "its certificate is not accepted" in await problem("stranger")
        assert "mismatch" in await problem("root", "localhost")
        assert await problem("root", "localhost", server_name="www.example.org:8443") is None
        assert "mismatch" in await problem("root", server_name="example.org")
        assert await problem("root", server_name="www.example.org.") is None
        assert parse_check("https://www.example.org./", 1, {}).page.tls_name == "www.example.org"
