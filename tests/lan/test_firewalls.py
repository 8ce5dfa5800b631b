"""Paths that let only some packets through."""

import json
import socket
from random import Random

import pytest

from quadpeer import limits
from tests.lan.network import start_crowd, start_overlay
from tests.support import PATIENCE, wait_for

UDP_HEADER_BYTES = 8


def test_blocked_udp_is_named(lan):
    seed, joiner = lan.hosts(["seed", "joiner"])
    seed.drop("udp dport 7420")
    message = f"{seed.address} answers on TCP, but UDP does not get through"
    seed.run_peer("0.1,0.1").wait_for("reachable at")

    joiner.run_peer("0.9,0.9", "--join", seed.ip).wait_for(message)

    assert message in joiner.cli("status").stdout
    introduction = joiner.cli("join", seed.ip, "--timeout", 1.5)
    assert introduction.returncode == 1
    assert message in introduction.stderr
    seed.drop()
    seed.wait_for_overlay(2)


@pytest.mark.parametrize("told_by", ["seed", "state file"])
def test_blocked_udp_is_named_by_a_peer_that_founds_an_overlay(lan, told_by, tmp_path):
    seed, founder = lan.hosts(["seed", "founder"])
    seed.drop("udp dport 7420")
    message = f"{seed.address} answers on TCP, but UDP does not get through"
    seed.run_peer("0.1,0.1").wait_for("reachable at")
    (tmp_path / "peers.json").write_text(
        json.dumps({"version": 1, "peers": [{"address": seed.address}]})
    )
    ways = {
        "seed": ("--join", founder.ip, "--join", seed.ip),
        "state file": ("--state-dir", tmp_path),
    }

    founder.run_peer("0.9,0.9", *ways[told_by]).wait_for("cannot be joined")

    def status():
        return json.loads(founder.cli("status", "--json").stdout)

    assert status()["state"] == "ready" and message in status()["problem"]
    seed.drop()
    seed.wait_for_overlay(2)
    wait_for(lambda: not status()["problem"])


def test_blocked_tcp_is_named(lan):
    seed, joiner = lan.hosts(["seed", "joiner"])
    seed.drop("iifname eth0 tcp dport 7420")
    message = f"{seed.address} answers on UDP, but TCP does not get through"

    _, peer = start_overlay([seed, joiner])  # peers need only UDP

    search = joiner.cli("search", "0.5,0.5", "--via", seed.ip, "--timeout", 1)
    assert search.returncode == 1
    assert message in search.stderr
    peer.wait_for(message)


@pytest.mark.parametrize(("dimensions", "count"), [(2, 160), (16, 24)])
def test_the_largest_answers_pass_a_path_that_drops_large_datagrams(lan, dimensions, count):
    hosts = lan.hosts(["left", "right"], ipv6=True)
    for host in hosts:
        host.drop(f"udp length > {1232 + UDP_HEADER_BYTES}")
    rng = Random(1)
    value = "v" * (limits.TAG_BYTES // limits.TAG_COUNT - 2)
    tags = {f"{n:02}": value for n in range(limits.TAG_COUNT)}
    names = [f"{n:0{limits.NAME_BYTES}}" for n in range(count)]
    seed = hosts[0].address
    settings = [
        {
            "position": [rng.random() for _ in range(dimensions)],
            "name": name,
            "tags": tags,
            "listen": f"[{hosts[n % 2].ip}]:{7420 + n // 2}",
            "join": [seed] if n else [],
            "period": max(count / 150, 0.5),  # so that upkeep leaves time for the rest
        }
        for n, name in enumerate(names)
    ]

    crowds = [start_crowd(host, settings[n::2]) for n, host in enumerate(hosts)]
    for n, name in enumerate(names):  # a slow machine has time as long as it makes progress
        crowds[n % 2].wait_for(f"started {name}")
    for crowd in crowds:
        crowd.wait_for("all are ready")

    def everyone():
        answer = hosts[1].ask(lambda client: client.within([0.5] * dimensions, 2), via=seed)
        return answer.complete and len(answer.peers) == count and answer.peers

    peers = wait_for(everyone)
    assert {peer.name: peer.tags for peer in peers} == dict.fromkeys(names, tags)
    payload = bytes(limits.PAYLOAD_BYTES)
    sent = hosts[1].ask(lambda client: client.send(settings[1]["position"], payload), via=seed)
    assert sent.complete
    assert [host.dropped() for host in hosts] == [0, 0]
    assert not any("internal error" in crowd.stderr for crowd in crowds), crowds[0].stderr


def test_the_rule_for_large_datagrams_draws_the_line_at_1232_bytes(lan):
    sender, receiver = lan.hosts(["sender", "receiver"], ipv6=True)
    receiver.drop(f"udp length > {1232 + UDP_HEADER_BYTES}")

    def udp():
        return socket.socket(socket.AF_INET6, socket.SOCK_DGRAM)

    with sender.call(udp) as sending, receiver.call(udp) as receiving:
        receiving.bind((receiver.ip, 7420))
        receiving.settimeout(PATIENCE)
        for size in (1233, 1232):
            sending.sendto(bytes(size), (receiver.ip, 7420))
        assert len(receiving.recv(2000)) == 1232
    assert receiver.dropped() == 1
