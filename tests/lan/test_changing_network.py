"""Addresses, names and links that are not what they were at the start."""

import asyncio
import json

import pytest

from tests.lan.network import start_overlay
from tests.support import wait_for

CHANGED = "the address has changed"
FAST = 0.1


def renumber(host, ip):
    host.sh(f"ip address del {host.ip}/24 dev eth0; ip address add {ip}/24 dev eth0")
    host.ip = ip


def wait_until_advertised(host):
    wait_for(lambda: host.status().peer.address == host.address)


def test_a_name_that_maps_to_loopback_is_not_advertised(lan):
    hosts = lan.hosts(["n0", "n1"])
    peers = []
    for host, other in hosts, hosts[::-1]:
        host.path("/etc/hosts").write_text(f"127.0.1.1 {host.name}\n{other.ip} {other.name}\n")
        options = "--advertise", host.name, "--join", "n0", "--join", "n1"
        peers.append(host.run_peer("0.5,0.5", *options, period=FAST))

    assert [peer.address for peer in peers] == [host.address for host in hosts]
    hosts[0].wait_for_overlay(2)
    assert [peer.stderr.count("resolves to loopback") for peer in peers] == [1, 1]

    options = "--listen", "0.0.0.0:0", "--advertise", "127.0.0.1", "--join", "n1"
    refused = hosts[0].cli("run", "--at", "0,0", *options)
    assert (refused.returncode, "it is loopback" in refused.stderr) == (2, True)


def test_other_names_that_map_to_loopback_are_warned_of(lan):
    host = lan.host("clone")
    host.path("/etc/hosts").write_text("127.0.1.1 clone original\n")

    joiner = host.run_peer("0.1,0.1", "--join", "original")
    listener = host.run_peer("0.9,0.9", listen="clone:0")

    assert joiner.address == host.address
    joiner.wait_for("original resolves to loopback")
    listener.wait_for("clone resolves to loopback")


def test_a_peer_with_no_seed_rejoins_at_its_new_address(lan):
    mover, other = hosts = lan.hosts(["mover", "other"])
    peer, _ = start_overlay(hosts, period=FAST)
    mover.ask(lambda client: client.update_tags({"role": "cache"}))
    before = mover.status()

    async def events_of_the_move(client):
        await client.send(before.peer.position, b"a stream's first event")
        kinds = []
        async for event in client.events():
            kinds.append(event.kind)
            if event.kind == "received":
                await asyncio.to_thread(renumber, mover, "192.0.2.77")
            elif event.kind == "neighbour_gained":
                return kinds

    assert "neighbour_lost" in mover.ask(events_of_the_move, via="127.0.0.1")
    other.wait_for_overlay(2)
    after = mover.status()
    assert (after.peer.address, after.peer.tags) == (mover.address, {"role": "cache"})
    assert after.instance != before.instance
    assert (after.counters["payloads_received"], after.counters["internal_errors"]) == (1, 0)
    assert peer.stderr.count(CHANGED) == 1
    assert peer.stop() == 0


def test_a_peer_that_moves_out_of_reach_founds_no_overlay_and_an_address_may_return(lan):
    mover, other = lan.hosts(["mover", "other"])
    other.run_peer("0.1,0.1", period=FAST)
    peer = mover.run_peer("0.9,0.9", "--join", "localhost", "--join", other.ip, period=FAST)
    peer.wait_for("reachable at")
    wait_for(lambda: mover.status().left or mover.status().right)
    mover.wait_for_overlay(2)

    mover.sh(f"ip address del {mover.ip}/24 dev eth0")
    wait_for(lambda: "no longer has the address" in (mover.status("127.0.0.1").problem or ""))
    mover.sh(f"ip address add {mover.ip}/24 dev eth0")
    peer.wait_for("the address is back")
    other.wait_for_overlay(2)
    assert CHANGED not in peer.stderr

    other.drop("udp dport 7420")
    renumber(mover, "192.0.2.77")
    wait_until_advertised(mover)
    wait_for(lambda: "UDP does not get through" in (mover.status().problem or ""))
    assert mover.status().state == "joining"
    other.drop()
    mover.wait_for_overlay(2)


def test_an_advertised_name_is_followed(lan):
    seed, mover = lan.hosts(["seed", "mover"])
    mover.path("/etc/hosts").write_text(f"{mover.ip} public\n")
    seed.run_peer("0.1,0.1", period=FAST)
    peer = mover.run_peer("0.9,0.9", "--advertise", "public", "--join", seed.ip, period=FAST)
    peer.wait_for("ready")

    mover.ip = "192.0.2.77"  # the old one stays, and so could answer for a twin
    mover.sh(f"ip address add {mover.ip}/24 dev eth0")
    mover.path("/etc/hosts").write_text(f"{mover.ip} public\n")

    wait_until_advertised(mover)
    seed.wait_for_overlay(2)
    assert peer.stderr.count(CHANGED) == 1


def test_discovery_follows_an_interface_that_comes_up_late_and_a_link_that_flaps(lan):
    early, late = lan.host("early"), lan.unplugged_host("late")
    late.sh("ip link add name docker0 up type bridge; ip address add 172.17.0.1/16 dev docker0")
    first = early.run_peer("0.1,0.1", "--discover", period=FAST)
    peer = late.run_peer("0.9,0.9", "--discover", period=FAST)
    assert (first.address, peer.address) == (early.address, "172.17.0.1:7420")

    lan.plug_in(late)
    early.wait_for_overlay(2)
    assert late.status().peer.address == late.address

    restarts = peer.stderr.count("discovery starts again")
    late.sh("ip link set eth0 down")
    peer.wait_for("isolated")
    late.sh("ip link set eth0 up")
    wait_for(lambda: peer.stderr.count("discovery starts again") > restarts)
    early.wait_for_overlay(2)
    assert peer.stderr.count(CHANGED) == 1
    assert "Traceback" not in peer.stderr


def test_peers_of_two_ip_versions_work_through_their_seed(lan):
    seed, four, six = hosts = lan.hosts(["seed", "four", "six"])
    seed.sh("ip address add 2001:db8:1::1/64 dev eth0")
    six.sh("ip address add 2001:db8:1::2/64 dev eth0")
    six.ip = "2001:db8:1::2"
    peers = [
        seed.run_peer("0.1,0.1", listen="[::]", period=FAST),
        four.run_peer("0.9,0.9", "--join", seed.ip, period=FAST),
    ]
    peers[0].wait_for("reachable at")
    seed.wait_for_overlay(2)  # so that only `four` gets an edge to `six`
    peers.append(six.run_peer("0.9,0.1", "--join", "[2001:db8:1::1]", listen="[::]", period=FAST))
    assert [peer.address for peer in peers] == [host.address for host in hosts]
    wait_for(lambda: four.status().detours)

    for host in hosts:
        result = host.cli("check", "--expect", 3, "--wait", 20, "--json")
        assert result.returncode == 0, result.stdout
        assert "cannot talk directly" in json.loads(result.stdout)["warnings"][0]
    assert all(peer.stderr.count("could not be sent") <= 1 for peer in peers)


@pytest.mark.parametrize("culprit", ["seed", "joiner"])
def test_an_advertised_address_that_no_one_can_reach_is_named(lan, culprit):
    seed, joiner = lan.hosts(["seed", "joiner"])
    wrong = {culprit: ("--advertise", "203.0.113.9")}
    seed.run_peer("0.1,0.1", *wrong.get("seed", ()), period=FAST).wait_for("reachable at")
    peer = joiner.run_peer("0.9,0.9", "--join", seed.ip, *wrong.get("joiner", ()), period=FAST)

    peer.wait_for("advertises 203.0.113.9:7420")

    result = joiner.cli("check", "--timeout", 1)
    assert (result.returncode, "203.0.113.9:7420" in result.stdout) == (1, True)


def test_check_fails_on_a_pair_that_cannot_talk_and_has_no_helper(lan):
    one, other = hosts = lan.hosts(["one", "other"])
    start_overlay(hosts, period=FAST)

    other.drop("udp dport 7420")
    wait_for(lambda: "UDP does not get through" in (one.status().problem or ""))

    result = one.cli("check", "--timeout", 0.5)
    assert result.returncode == 1
    assert f"{other.address} answers on TCP, but UDP does not get through" in result.stdout
