"""`quadpeer trace` and `check --edges`, against real processes."""

import asyncio
import json
import re
import signal
import subprocess

import pytest

from quadpeer.node.transport.udp import UdpSocket
from tests.support import ENVIRONMENT, PATIENCE, QUADPEER, cli, cli_json, overlay

SITES = {"a": "0.1,0.8", "b": "0.4,0.7", "c": "0.8,0.2"}


@pytest.fixture
def three(run_peer):
    def start(*options):
        first = run_peer("a", SITES["a"], *options)
        rest = [run_peer(name, SITES[name], "--join", first.address, *options) for name in "bc"]
        return first, *rest

    return start


def settle(peer, *options):
    return cli_json("check", "--via", peer.address, "--expect", 3, "--wait", PATIENCE, *options)


@pytest.mark.parametrize("protocol", ["fast", "paper"])
def test_edges_and_a_search_can_be_seen(three, spawn, protocol):
    a, b, _ = three("--protocol", protocol)
    rows = settle(a, "--edges")["edges"]
    assert [(row["left"], row["peer"]["name"], row["right"]) for row in rows] == [
        (None, "a", "b"),
        ("a", "b", "c"),
        ("b", "c", None),
    ]
    assert rows[0]["quad"] == [
        {"peer": "c", "level": 0, "area": {"low": [0.5, 0], "high": [1, 1]}},
        {"peer": "b", "level": 2, "area": {"low": [0.25, 0.5], "high": [0.5, 1]}},
    ]
    table = cli("check", "--via", a.address, "--edges").stdout.splitlines()
    assert table[1] == "a     -     b      0:c in 0.5,0:1,1  2:b in 0.25,0.5:0.5,1"

    everyone = "trace", "--via", b.address, "--all", "--kind", "Search", "--kind", "Found"
    text, lines = spawn(*everyone), spawn(*everyone, "--json")
    for trace in text, lines:
        trace.wait_for("tracing 3 peers")
    cli_json("search", SITES["c"], "--via", a.address)
    text.wait_for("Found(c")
    lines.wait_for('"from": "c"')
    assert (text.stop(signal.SIGINT), text.stderr.strip()) == (130, "tracing 3 peers")
    assert re.findall(r"^[\d:.]+  (.*)", text.stdout, re.MULTILINE)[:2] == [
        "a -> c  Search(from a hops=1)",
        "c -> a  Found(c hops=1 in_area=True)",
    ]
    seen = {(j["peer"], j["event"], j["kind"]) for j in map(json.loads, lines.stdout.splitlines())}
    assert {("a", "sent", "Search"), ("a", "received", "Found")} <= seen


@pytest.mark.slow
def test_it_outlives_a_peer_and_follows_a_new_one(three, run_peer, spawn):
    a, b, c = three()
    settle(a)
    trace, alone = spawn("trace", "--via", a.address, "--all"), spawn("trace", "--via", a.address)
    trace.wait_for("tracing 3 peers")
    alone.wait_for("tracing a")
    a.stop(signal.SIGKILL)
    trace.wait_for("a is traced no longer")
    assert alone.popen.wait(PATIENCE) == 1
    run_peer("d", "0.9,0.9", "--join", b.address)
    trace.wait_for("d -> ")
    c.stop()
    trace.wait_for("c has left")
    assert "Traceback" not in trace.stderr + alone.stderr


def test_a_wrong_kind_and_a_closed_pipe(run_peer):
    address = run_peer("a", SITES["a"]).address
    wrong = cli("trace", "--via", address, "--all", "--kind", "Linearise")
    assert wrong.returncode == 2
    assert re.fullmatch(r"quadpeer: there is no kind 'Linearise'.* Linearize, .*\n", wrong.stderr)

    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(
        [*QUADPEER, "trace", "--via", address], env=ENVIRONMENT, **pipes
    ) as trace:
        assert "Timeout" in trace.stdout.readline()
        trace.stdout.close()
        trace.wait(PATIENCE)
        assert trace.stderr.read() == "tracing a\n"


async def test_check_notices_paper_peers_whose_edges_carry_no_searches(monkeypatch):
    async with overlay([(0.2,), (0.8,)], protocol="paper") as (peer, _):
        monkeypatch.setattr(UdpSocket, "datagram_received", lambda *_: None)
        result = await asyncio.to_thread(cli, "check", "--via", peer.address, "--timeout", 1)
    assert result.returncode == 1
    assert "p0: a search there did not find p1" in result.stdout
