"""Requests, polygons, watches, moves and DNS between this tree and each release with them."""

import contextlib
from itertools import product

import dns.exception
import dns.message
import dns.query
import dns.rcode
import pytest

from tests.compatibility.mixed import Mixed, Side, listed, only
from tests.support import PATIENCE, PERIOD, free_port, wait_for

LONG = "0123456789" * 100_000  # longer than a frame, so it travels in pieces


MIXES = [
    ("0.3.0", "no key"),
    *(
        pytest.param(mix, marks=pytest.mark.slow)
        for mix in [("0.3.0", "key"), ("0.2.0", "no key"), ("0.2.0", "key")]
    ),
]


@pytest.fixture(scope="module", params=MIXES, ids=", ".join)
def overlay(request, installed, tree, tmp_path_factory):
    """Four peers that all offer `echo`. A test leaves them as it found them."""
    number, keying = request.param
    with (
        contextlib.closing(Side(installed(number))) as old,
        contextlib.closing(Side(tree)) as new,
    ):
        key_file = str(tmp_path_factory.mktemp("key") / "key") if keying == "key" else None
        if key_file:
            assert old.command("keygen", key_file)[0] == 0
        mixed = Mixed((old, new), 4, keying, key_file, slack=0.05)
        for member in mixed.members:
            member.side.offer_echo(member.name)
        for member in mixed.members:
            wait_for(lambda m=member: len(m.call("peers", service="echo")["peers"]) == 4)
        yield mixed
        for side in old, new:
            assert mixed.counted(side, "internal_errors") == 0


def pairs(overlay):
    """The client of each version, with a peer of each version to connect to."""
    return product(overlay.sides, overlay.members[:2])


def test_a_request_crosses_every_mix_of_client_peer_and_handler(overlay):
    for (side, asked), target in product(pairs(overlay), overlay.members[2:]):
        print(f"the client of {side} asks {asked.side} for a handler of {target.side}")

        def request(payload, side=side, asked=asked, target=target):
            return overlay.client(side, asked, "request", "echo", payload, name=target.name)

        for payload in "", "job", LONG:
            reply = request(payload)
            assert reply.get("payload") == f"{asked.name}:{payload}", reply.get("message")
            assert reply["peer"]["name"] == target.name
        failure = request("fail")
        assert failure["error"] == "RequestFailed"
        assert "as asked" in failure["message"]


def test_requests_to_the_nearest_to_all_and_to_no_one(overlay):
    for side, asked in pairs(overlay):
        assert overlay.command(side, asked, "request", "echo", "job")["peer"]["name"] == asked.name
        everyone = overlay.client(side, asked, "request_all", "echo", "job")
        assert everyone["complete"]
        assert sorted(r["peer"]["name"] for r in everyone["replies"]) == overlay.brute_force()
        assert overlay.client(side, asked, "request", "absent")["error"] == "NoSuchService"


@pytest.mark.parametrize("points", [2, 9_000], ids=["in a datagram", "too long for one"])
def test_a_polygon_is_read_by_both_versions(overlay, points):
    edge = sorted(member.position[0] for member in overlay.members)[0] + 0.00005
    ring = [[edge, 0], *([1, step / (points - 1)] for step in range(points)), [edge, 1], [edge, 0]]
    polygon = {"type": "Polygon", "coordinates": [ring]}
    for side, asked in pairs(overlay):
        found = listed(overlay.client(side, asked, "within", polygon=polygon))
        assert sorted(found) == overlay.brute_force(passes=lambda m: m.position[0] > edge)


@pytest.mark.slow
def test_each_watcher_sees_peers_of_both_versions_enter_move_and_exit(overlay):
    region = {"box": "0,0:0.5,1", "tags": {"kind": "van"}}
    watches = [
        (side, side.watch(overlay.connection(asked), **region)) for side, asked in pairs(overlay)
    ]

    def all_see(event, **details):
        def has_seen(side, number):
            return any(
                seen["event"] == event
                and details.items() <= ((seen.get("peer") or {}) | seen).items()
                for seen in side.watched(number)
            )

        for watch in watches:
            wait_for(lambda watch=watch: has_seen(*watch))

    all_see("synced")
    for number, side in enumerate(overlay.sides):
        name = f"van{number}"
        van = overlay.add(side, name, (0.2, 0.2), {"kind": "van"})
        all_see("enter", name=name)
        for position in [0.21, 0.2], [0.4, 0.8]:  # within the slack, and then to a new anchor
            van.call("move", position)
            all_see("update", name=name, position=position)
        van.call("move", (0.9, 0.9))
        all_see("exit", name=name, reason="moved")
        van.call("move", (0.3, 0.3))
        all_see("enter", name=name, position=[0.3, 0.3])
        overlay.settle()  # while it has two anchors, a watcher of 0.2.0 may give another reason
        van.call("leave")
        overlay.members.remove(van)
        all_see("exit", name=name, reason="left")
    overlay.settle()


def look_up(port, name, kind):
    """The reply's code, and the data of its answer."""
    query = dns.message.make_query(f"{name}.quadpeer.internal", kind)
    with contextlib.suppress(dns.exception.Timeout, OSError):
        reply = dns.query.udp(query, "127.0.0.1", port=port, timeout=1)
        return dns.rcode.to_text(reply.rcode()), sorted(str(r) for s in reply.answer for r in s)


@pytest.mark.slow
@only("0.2.0", "0.3.0")
def test_both_versions_give_the_same_dns_answers(release, tree, old, new, daemon):
    options = {"period": PERIOD, "timeout": PATIENCE}
    seed = old.start((0.2, 0.2), name="near", listen="127.0.0.2:0", **options)
    new.start((0.8, 0.8), name="far", listen="127.0.0.3:0", join=[seed], **options)
    old.peer("near", "offer", "web", port=8080)
    new.peer("far", "offer", "web", port=8081)
    ports = []
    for version in release, tree:
        ports.append(port := free_port())
        daemon(version, "--at=0.1,0.1", f"--name=dns{port}", "--join", seed, "--dns", port)

    def both_answer(name, kind, code, *records):
        for port in ports:
            wait_for(lambda port=port: look_up(port, name, kind) == (code, list(records)))

    both_answer("web.service", "A", "NOERROR", "127.0.0.2")
    both_answer("web.service", "AAAA", "NOERROR")
    both_answer("127-0-0-3.addr", "A", "NOERROR", "127.0.0.3")
    both_answer("absent.service", "A", "NXDOMAIN")
    for port in ports:

        def targets(port=port):
            _, records = look_up(port, "_web._tcp.service", "SRV") or (None, [])
            return [(priority, *rest) for priority, _weight, *rest in map(str.split, records)]

        wait_for(
            lambda targets=targets: (
                targets()
                == [
                    ("1", "8080", "127-0-0-2.addr.quadpeer.internal."),
                    ("2", "8081", "127-0-0-3.addr.quadpeer.internal."),
                ]
            )
        )
    old.peer("near", "withdraw", "web")
    both_answer("web.service", "A", "NOERROR", "127.0.0.3")


@only("0.1.0", "0.2.0")
def test_a_released_peer_is_listed_and_is_too_old_to_drain(old, new):
    mixed = Mixed((old, new), 2, seed=1)
    released, current = mixed.members
    mixed.command(new, current, "offer", "web=80")
    for asked in mixed.members:
        assert len(mixed.command(new, asked, "services")["instances"]) == 1
    status, _, errors = new.command("drain", "--via", released.address)
    assert (status, "too old for drain" in errors) == (1, True)


@only("0.2.0")
def test_a_released_peer_never_names_the_wrong_host(old, new):
    mixed = Mixed((old, new), 8, seed=2)
    near, far, *_ = mixed.of(new)
    mixed.command(new, near, "offer", "web=127.0.0.9:443")
    mixed.command(new, far, "offer", "web=127.0.0.8:444", "--weight", 2)
    mixed.command(new, far, "offer", "web=80", "--weight", 3)

    def nearest(asked):
        answer = asked.call("nearest", near.position, service="web")
        return [peer["endpoint"] for peer in answer["peers"]] if answer["complete"] else None

    for asked in mixed.members:
        expected = ["127.0.0.1:80"] if asked.side is old else ["127.0.0.9:443"]
        wait_for(lambda: nearest(asked) == expected)  # noqa: B023
        found = asked.call("search", near.position)["peer"]
        assert ("services" in found) == (asked.side is new)
        assert "port" not in found.get("services", {}).get("web", {})
    assert mixed.counted(old, "datagrams_malformed") == 0
