"""--discover, where multicast works and where it does not."""

import json

import pytest

from tests.lan.network import start_crowd
from tests.support import PATIENCE, PERIOD, wait_for

WARNING = "discovery does not work here"
ANNOUNCEMENTS_AT_START = 3


def test_ten_peers_on_one_host_discover_each_other(lan):
    host = lan.host("crowded")
    settings = {"position": [0.5, 0.5], "discover": True, "period": PERIOD}

    # With no names given, and one position for all, only the default names keep them apart.
    crowd = start_crowd(host, [settings | {"listen": f"0.0.0.0:{7420 + n}"} for n in range(9)])
    command = host.start(
        *("quadpeer", "run", "--at", "0.5,0.5", "--listen", "0.0.0.0:0", "--discover"),
        *("--key-file", host.key_file, "--period", PERIOD),
    )

    host.wait_for_overlay(10, via=command.address)
    assert len({peer.name for peer in host.ask(lambda client: client.peers()).peers}) == 10
    assert WARNING not in crowd.stderr + command.stderr


def test_a_host_without_multicast_warns_once_and_joins_by_its_seed(lan):
    seed, filtered, forbidden = lan.hosts(["seed", "filtered", "forbidden"])
    filtered.drop("ip daddr 224.0.0.0/4")
    forbidden.sh("echo 0 >/proc/sys/net/ipv4/igmp_max_memberships")

    seed.run_peer("0.1,0.1")
    peers = [
        filtered.run_peer("0.9,0.1", "--discover", "--join", seed.ip),
        forbidden.run_peer("0.9,0.9", "--discover", "--join", seed.ip),
    ]

    for peer in peers:
        peer.wait_for(WARNING)
    seed.wait_for_overlay(3)
    for peer in peers:
        assert peer.stop() == 0
        assert peer.stderr.count(WARNING) == 1
        assert "Traceback" not in peer.stderr
        assert "[error" not in peer.stderr


def test_a_discovered_peer_behind_a_firewall_is_reported(lan):
    walled, founder = hosts = lan.hosts(["walled", "founder"])
    walled.drop("udp dport 7420")  # as firewalls that allow mDNS from the start do

    # Once it has founded an overlay of its own, it no longer counts as failing to join.
    peer = founder.run_peer("0.9,0.9", "--discover")
    peer.wait_for("ready")
    walled.run_peer("0.1,0.1", "--discover")

    peer.wait_for(f"{walled.address} answers on TCP, but UDP does not get through")
    walled.drop()
    founder.wait_for_overlay(len(hosts))


def test_peers_that_started_while_the_network_was_down_find_each_other(lan):
    early, late = hosts = lan.hosts(["early", "late"])
    is_answer = "udp dport 5353 @th,80,1 1"
    # A peer stops asking some 15 s after its start. To save that wait, no question gets across.
    for host, other in (early, late), (late, early):
        host.drop(f"ip saddr {other.ip} {is_answer}")
        host.sh(
            "nft -f -",
            input="table ip deaf { chain arriving { type filter hook input priority 0;"
            "udp dport 5353 @th,80,1 0 drop; }; }\n",
        )
        host.run_peer("0.5,0.5", "--discover")
    wait_for(lambda: all(host.dropped() >= ANNOUNCEMENTS_AT_START for host in hosts))

    for host in hosts:
        host.drop()

    early.wait_for_overlay(2)


def test_discovery_keeps_to_the_listening_interface(lan):
    inside, border = lan.hosts(["inside", "border"])
    outside = lan.unplugged_host("outside")
    border.sh(
        f"ip link add name wan0 up type veth peer name eth0 netns {outside.pid};"
        "ip address add 203.0.113.1/24 dev wan0; ip route add default dev wan0"
    )
    outside.sh("ip address add 203.0.113.2/24 dev eth0; ip link set eth0 up")
    outside.drop("ip saddr != 203.0.113.2 meta l4proto udp")

    peers = [
        outside.run_peer("0.5,0.5", "--discover"),
        inside.run_peer("0.1,0.1", "--discover"),
        border.run_peer("0.9,0.9", "--discover", listen=border.ip),
    ]

    for peer in peers:
        peer.wait_for("reachable at")
    inside.wait_for_overlay(2)
    assert peers[-1].stop() == 0
    assert outside.dropped() == 0


def test_discovered_peers_that_cannot_be_joined_are_named_with_the_cause(lan):
    plain, slack, solid, stranger = lan.hosts(["plain", "slack", "solid", "stranger"])
    first = plain.run_peer("0.1,0.1", "--discover")
    second = slack.run_peer("0.9,0.9", "--discover", "--slack", "0.05")
    aloof = stranger.run_peer("0.5,0.5", "--discover", "--cluster", "other")

    first.wait_for(f"{slack.address} has a slack of 0.05; this peer has 0,")
    second.wait_for(f"{plain.address} has a slack of 0; this peer has 0.05,")
    assert "0.05" in plain.status().problem
    assert "0.05" in slack.status().problem

    third = solid.run_peer("0.5,0.5,0.5", "--discover")
    third.wait_for(f"{plain.address} uses the space")
    assert "cannot be joined" not in aloof.stderr

    third.stop()
    second.stop()
    wait_for(lambda: plain.status().problem is None)


@pytest.mark.parametrize("ipv6", [False, True])
def test_a_client_discovers_a_peer_of_its_cluster_that_answers(lan, ipv6):
    laptop, *hosts = lan.hosts(["laptop", "walled", "open", "foreign"], ipv6=ipv6)
    hosts[0].drop("tcp dport 7420")
    for host, cluster in zip(hosts, ["shop", "shop", "lab"], strict=True):
        options = "--discover", "--cluster", cluster
        host.run_peer("0.5,0.5", *options, listen=host.address).wait_for("reachable at")

    found = laptop.cli("status", "--discover", "--cluster=shop", "--json", "--timeout", PATIENCE)
    assert json.loads(found.stdout)["self"]["name"] == "open", found.stderr

    unnamed = laptop.cli("status", "--discover", "--timeout", 3)
    assert (unnamed.returncode, unnamed.stderr.count("\n")) == (1, 1)
    assert "no peer of the cluster 'default', but some of another" in unnamed.stderr


def test_a_client_with_no_network_says_so_in_one_line(lan):
    result = lan.unplugged_host("laptop").cli("peers", "--discover", "--timeout", 1)
    assert (result.returncode, result.stderr.count("\n")) == (1, 1)
    assert "mDNS found no peer" in result.stderr
