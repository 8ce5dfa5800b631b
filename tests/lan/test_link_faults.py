"""Links that fail, in whole or in part."""

import pytest

from tests.lan.network import start_overlay
from tests.support import wait_for


def counter(host, name):
    return host.status().counters[name]


def names_seen_from(host):
    return {peer.name for peer in host.ask(lambda client: client.peers()).peers}


def test_the_socket_keeps_serving_after_its_route_was_gone(lan):
    seed, cut_off = hosts = lan.hosts(["seed", "cut-off"])
    _, peer = start_overlay(hosts)

    cut_off.sh("ip route del 192.0.2.0/24")
    wait_for(lambda: counter(cut_off, "send_errors") > 20 and cut_off.status().state == "isolated")
    cut_off.sh("ip route add 192.0.2.0/24 dev eth0")

    seed.wait_for_overlay(2)
    assert peer.stderr.count("a datagram could not be sent") == 1
    assert counter(cut_off, "internal_errors") == 0


@pytest.mark.parametrize("seeds_side", ["a", "ac", "abc"])
def test_a_partition_heals_by_itself(lan, seeds_side):
    hosts = lan.hosts("abcd")
    start_overlay(hosts)
    near = [host for host in hosts if host.name in seeds_side]
    far = [host for host in hosts if host not in near]

    for side, other_side in (near, far), (far, near):
        for host in side:
            host.drop(*(f"ip saddr {other.ip}" for other in other_side))
    for side in near, far:
        wait_for(lambda side=side: all(has_only(host, side) for host in side))
    for host in hosts:
        host.drop()

    far[0].wait_for_overlay(4)
    assert names_seen_from(far[0]) == set("abcd")


def has_only(host, side):
    status = host.status()
    edges = filter(None, [status.left, status.right, *status.quad])
    return {edge.name for edge in edges} <= {member.name for member in side}


def test_loss_evicts_no_one(lan):
    hosts = lan.hosts("abcd")
    start_overlay(hosts)
    before = [counter(host, "evictions") for host in hosts]

    for host in hosts:
        host.drop("udp dport 7420 numgen random mod 10 == 0")
    wait_for(lambda: sum(host.dropped() for host in hosts) >= 30)

    assert [counter(host, "evictions") for host in hosts] == before
    hosts[0].wait_for_overlay(4)


def test_a_one_way_link_evicts_no_one(lan):
    hosts = lan.hosts("abcd")
    start_overlay(hosts)
    before = [counter(host, "evictions") for host in hosts]
    deaf, status = hosts[0], hosts[0].status()
    unheard = next(host for host in hosts if host.name == (status.right or status.left).name)

    deaf.drop(f"ip saddr {unheard.ip} udp dport 7420")
    # Twice the 24 unanswered pings that would condemn a peer.
    wait_for(lambda: deaf.dropped() >= 48)

    assert [counter(host, "evictions") for host in hosts] == before
    deaf.drop()
    deaf.wait_for_overlay(4)


@pytest.mark.parametrize(("pair", "both_ways"), [("ab", True), ("ca", True), ("bc", False)])
def test_traffic_goes_round_a_dead_link(lan, pair, both_ways):
    hosts = dict(zip("abc", lan.hosts("abc"), strict=True))
    start_overlay(list(hosts.values()))
    places = {name: host.status().peer.position for name, host in hosts.items()}
    one, other = hosts[pair[0]], hosts[pair[1]]

    one.drop(f"ip saddr {other.ip}")
    if both_ways:
        other.drop(f"ip saddr {one.ip}")

    async def ask_everything(client):
        for name, place in places.items():
            assert (await client.search(place)).peer.name == name
            sent = await client.send(place, b"hello")
            assert ([peer.name for peer in sent.acknowledged], sent.complete) == ([name], True)
        listing = await client.peers()
        assert ([peer.name for peer in listing.peers], listing.complete) == (list("abc"), True)

    for host in hosts.values():
        host.ask(ask_everything)
    assert [counter(host, "payloads_received") for host in hosts.values()] == [3, 3, 3]
    wait_for(lambda: [detour.peer.name for detour in one.status().detours] == [other.name])

    first, second = sorted(f"{host.name} ({host.address})" for host in (one, other))
    for command in one.cli("status"), one.cli("check", "--expect", 3, "--wait", 30, "--timeout", 1):
        assert command.returncode == 0, command.stdout
        assert f"{first} and {second} cannot talk directly" in command.stdout

    one.drop()
    other.drop()
    wait_for(lambda: not one.status().detours)
