"""Which address a peer gives to others, and whether they can use it."""

import json

# Made first, so that it comes before the real interface in the system's list.
DOCKER_BRIDGE = "ip link add name docker0 up type bridge; ip address add 172.17.0.1/16 dev docker0"
OTHER_NETWORK = "ip link add name wan0 up type bridge; ip address add 203.0.113.7/24 dev wan0"


def docker_host(lan, name, *more):
    host = lan.unplugged_host(name)
    host.sh(";".join([DOCKER_BRIDGE, *more]))
    lan.plug_in(host)
    return host


def test_a_wildcard_advertises_the_lan_and_never_the_docker_bridge(lan):
    no_route = docker_host(lan, "no-route")
    default_route = docker_host(lan, "default-route", OTHER_NETWORK)
    default_route.sh(f"ip route add default via {no_route.ip}")
    seeded = docker_host(lan, "seeded", OTHER_NETWORK, "ip route add default dev wan0")
    # Debian maps a machine's own name to 127.0.1.1, and seed lists are the same everywhere.
    seeded.path("/etc/hosts").write_text(f"127.0.1.1 seeded\n{no_route.ip} seed\n")

    peers = {
        no_route: no_route.run_peer("0.1,0.1"),
        default_route: default_route.run_peer("0.5,0.9"),
        seeded: seeded.run_peer("0.9,0.1", "--join", "seeded", "--join", "seed"),
    }

    for host, peer in peers.items():
        assert peer.address == host.address
    seeded.ask(lambda client: client.join(default_route.address))
    no_route.wait_for_overlay(3)


def test_a_wildcard_with_only_loopback_asks_for_an_address(lan):
    result = lan.unplugged_host("alone").cli("run", "--at", "0.5,0.5", "--listen", "0.0.0.0")

    assert result.returncode == 1
    assert "no address but loopback to give to others: use --advertise" in result.stderr


def behind_nat(lan):
    seed, router = lan.hosts(["seed", "router"])
    inner = lan.unplugged_host("inner")
    router.sh(
        f"ip link add name inside up type veth peer name eth0 netns {inner.pid};"
        "ip address add 172.17.0.1/16 dev inside; echo 1 >/proc/sys/net/ipv4/ip_forward; nft -f -",
        input="""table ip nat {
            chain arriving {
                type nat hook prerouting priority dstnat
                iifname eth0 meta l4proto { tcp, udp } th dport 17420 dnat to 172.17.0.2:7420
            }
            chain leaving {
                type nat hook postrouting priority srcnat
                oifname eth0 masquerade random
            }
        }
        """,
    )
    inner.sh(
        "ip address add 172.17.0.2/16 dev eth0; ip link set eth0 up;"
        "ip route add default via 172.17.0.1"
    )
    return seed, router, inner


def test_both_ends_name_the_nat_that_keeps_a_peer_out(lan):
    seed, router, inner = behind_nat(lan)

    first = seed.run_peer("0.1,0.1")
    second = inner.run_peer("0.9,0.9", "--join", seed.ip)

    first.wait_for("a peer may be behind NAT")
    first.wait_for(f"172.17.0.2:7420, but sends from {router.ip}, and hears no answer: see docs/")
    second.wait_for(f"NAT, as it advertises 172.17.0.2:7420 and the seed sees it at {router.ip}")
    assert "docs/guide/nat.md" in inner.status(via="127.0.0.1").problem
    assert seed.status().problem is None


def test_a_peer_behind_nat_works_at_its_advertised_address(lan):
    seed, router, inner = behind_nat(lan)
    outside = f"{router.ip}:17420"

    first = seed.run_peer("0.1,0.1")
    second = inner.run_peer("0.9,0.9", "--advertise", outside, "--join", seed.ip)

    assert (first.address, second.address) == (seed.address, outside)
    seed.wait_for_overlay(2)
    assert seed.ask(lambda client: client.search("0.9,0.9")).peer.address == outside
    assert seed.ask(lambda client: client.search("0.1,0.1"), via=outside).peer.name == "seed"
    assert "NAT" not in first.stderr + second.stderr


def test_ipv6_only_with_discovery_and_with_a_seed(lan):
    wildcard, bound, seeded = hosts = lan.hosts(["wildcard", "bound", "seeded"], ipv6=True)
    assert all(host.sh("ip -4 address") == "" for host in hosts)

    peers = [
        wildcard.run_peer("0.1,0.1", "--discover", listen="[::]"),
        bound.run_peer("0.9,0.1", "--discover", listen=bound.address),
        seeded.run_peer("0.9,0.9", "--join", f"[{bound.ip}]", listen="[::]"),
    ]

    assert [peer.address for peer in peers] == [host.address for host in hosts]
    wildcard.wait_for_overlay(3)
    found = seeded.cli("search", "0.1,0.1", "--via", bound.address, "--json")
    assert json.loads(found.stdout)["peer"]["address"] == wildcard.address
    assert not any("discovery does not work" in peer.stderr for peer in peers)
