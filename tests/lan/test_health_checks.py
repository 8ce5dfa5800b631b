"""A health check tests the endpoint that clients are given, and comes from loopback."""

import socket

import pytest

from quadpeer.api.addresses import family_of, format_address
from tests.support import PATIENCE, wait_for

FAST = 0.1


def listen(lan, host, ip, port):
    server = host.call(lambda: socket.create_server((ip, port), family=family_of(ip), backlog=4096))
    server.settimeout(PATIENCE)
    return lan.enter_context(server)


def run_peer(host, ports, *options, checks=None, **settings):
    """Each service has a tcp check, unless `checks` has another for it."""
    checks = dict.fromkeys(ports, "tcp") | (checks or {})
    options += tuple(f"--service={name}={port}" for name, port in ports.items())
    options += tuple(f"--health={name}={check}" for name, check in checks.items())
    peer = host.run_peer("0.5,0.5", *options, period=FAST, **settings)
    peer.wait_for("reachable at")
    return peer


def wait_until_refused(host, **endpoints):
    """Those services, and no others."""
    expected = {name: f"{format_address(at)}: connection refused" for name, at in endpoints.items()}
    wait_for(lambda: host.status().unhealthy == expected)


@pytest.mark.parametrize("ipv6", [False, True], ids=["IPv4", "IPv6"])
def test_a_check_dials_the_advertised_address_from_loopback(lan, ipv6):
    host = lan.host("host", ipv6=ipv6)
    wildcard, loopback = ("[::]", "::1") if ipv6 else ("0.0.0.0", "127.0.0.1")
    database, page = listen(lan, host, host.ip, 3306), listen(lan, host, host.ip, 81)
    listen(lan, host, loopback, 82)
    url = f"http://{format_address((host.ip, 81))}/"

    peer = run_peer(
        host, {"db": 3306, "page": 81, "shy": 82}, checks={"page": url}, listen=wildcard
    )

    for server in (database, page):
        connection, source = server.accept()
        connection.close()
        assert source[0] == loopback
    page.close()
    wait_until_refused(host, page=(host.ip, 81), shy=(host.ip, 82))
    assert "Traceback" not in peer.stderr


def test_a_check_follows_a_change_of_address(lan):
    host = lan.host("host")
    listen(lan, host, host.ip, 81)
    listen(lan, host, "0.0.0.0", 82)
    run_peer(host, {"bound": 81, "open": 82})
    wait_until_refused(host)

    host.sh(f"ip address del {host.ip}/24 dev eth0; ip address add 192.0.2.77/24 dev eth0")
    host.ip = "192.0.2.77"

    wait_until_refused(host, bound=(host.ip, 81))


@pytest.mark.parametrize("has_route", [True, False])
def test_behind_nat_a_check_dials_the_inner_address(lan, has_route):
    host, router = lan.hosts(["host", "router"])
    if has_route:
        host.sh(f"ip route add default via {router.ip}")
    listen(lan, host, host.ip, 81)
    listen(lan, host, "127.0.0.1", 82)

    run_peer(host, {"web": 81, "shy": 82}, "--advertise", "203.0.113.7")

    wait_until_refused(host, shy=(host.ip, 82))


def test_a_port_that_is_forwarded_to_a_container_is_healthy(lan):
    host, container = lan.hosts(["host", "container"])
    host.sh(
        "nft -f -",
        input=f"""table ip nat {{
            chain local {{
                type nat hook output priority -100
                ip daddr {host.ip} tcp dport 8080 dnat to {container.ip}:80
            }}
        }}
        """,
    )
    server = listen(lan, container, container.ip, 80)
    run_peer(host, {"web": 8080})
    wait_until_refused(host)

    server.close()

    wait_until_refused(host, web=(host.ip, 8080))


def test_a_machine_with_no_free_port_keeps_its_verdict(lan):
    host = lan.host("host")
    listen(lan, host, host.ip, 81)
    peer = run_peer(host, {"web": 81})
    peer.wait_for("a service is healthy")

    host.sh("echo 40000 40000 >/proc/sys/net/ipv4/ip_local_port_range")
    listen(lan, host, "0.0.0.0", 40000)

    peer.wait_for("no local port is free")
    assert "unhealthy" not in peer.stderr
