"""An operator's daily jobs, each as one command, against real processes."""

import asyncio
import csv
import io
import json
import signal
import socket
import sys

import pytest

import quadpeer
from tests.support import PATIENCE, cli, cli_json, free_port, wait_for

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs all of 127/8")


@pytest.fixture
def fleet(run_peer):
    """Starts peers a, b, c and so on, each with its own further options."""

    def start(*options, **more):
        peers = []
        for index, own in enumerate(options):
            seed = ("--join", peers[0].address) if peers else ()
            at = f"0.{index + 1},0.{9 - index}"
            peers.append(run_peer("abcdefgh"[index], at, *seed, *own, **more))
        cli_json("check", "--via", peers[0].address, "--expect", len(peers), "--wait", PATIENCE)
        return peers

    return start


def states(peer, *words):
    listed = json.loads(cli("services", *words, "--via", peer.address, "--json").stdout)
    return [
        (i["service"], i["peer"]["name"], i["endpoint"], i["state"]) for i in listed["instances"]
    ]


def endpoints(peer, service="web"):
    found = cli_json("peers", "--service", service, "--via", peer.address)["peers"]
    assert all(each["endpoint"] == each["endpoints"][0] for each in found)
    return [endpoint for each in found for endpoint in each["endpoints"]]


def test_a_script_offers_an_appliance_and_two_servers_and_withdraws_them(fleet):
    a, b = fleet((), ())
    for instance in "web=8081", "web=127.0.0.1:8082", "WEB=127.0.0.9:443":
        done = cli("offer", instance, "--via", b.address)
        assert (done.returncode, "healthy" in done.stdout) == (0, True)
        assert "will not last over a restart" in done.stderr
    assert endpoints(a) == ["127.0.0.1:8081", "127.0.0.1:8082", "127.0.0.9:443"]
    for instance in "web=127.0.0.1:8081", "web=8082":
        assert cli("withdraw", instance, "--via", b.address).returncode == 0
    (found,) = cli_json("peers", "--service", "web", "--via", a.address)["peers"]
    assert found["services"] == {"web": {"endpoints": ["127.0.0.9:443"]}}  # no port of b's own
    cli_json("withdraw", "web", "--via", b.address)
    assert endpoints(a) == states(a) == []


def test_an_instance_on_another_host_is_checked_there(fleet):
    (a,) = fleet(())
    with socket.create_server(("127.0.0.9", 0)) as server:
        port = server.getsockname()[1]
        for host in "127.0.0.9", "127.0.0.8":
            cli_json("offer", f"db={host}:{port}", "--health", "tcp", "--via", a.address)
        wait_for(lambda: endpoints(a, "db") == [f"127.0.0.9:{port}"])
        table = cli("services", "--via", a.address).stdout
        assert f"unhealthy  127.0.0.8:{port}: connection refused" in table
        assert "db is unhealthy on a" in cli_json("check", "--via", a.address)["warnings"][0]


def test_an_offer_lapses_unless_it_is_repeated(fleet):
    (a,) = fleet(("--service", "web=80"))
    cli_json("offer", "job=81", "--ttl", "1h", "--via", a.address)
    cli_json("offer", "web=80", "--weight", 3, "--ttl", "200ms", "--via", a.address)
    a.wait_for("an offer has lapsed")
    listed = cli_json("services", "--via", a.address)["instances"]
    assert [(each["service"], each["weight"]) for each in listed] == [("job", 1), ("web", 1)]
    cli_json("offer", "job=81", "--ttl", "200ms", "--via", a.address)
    wait_for(lambda: not states(a, "job"))


def test_offers_and_drains_outlast_a_reload_and_a_crash(run_peer, tmp_path):
    config, address = tmp_path / "peer.toml", f"127.0.0.1:{free_port()}"
    config.write_text('state-dir = "state"\nservices = { web = 80, db = 5432 }')
    peer = run_peer("a", "0.5,0.5", "--config", config, listen=address)
    assert cli("offer", "job=127.0.0.9:81", "--via", peer.address).stderr == ""
    cli_json("drain", "--reason", "=new disk", "--via", address)
    cli_json("resume", "db", "--via", address)
    config.write_text(config.read_text().replace("80", "90"))
    peer.popen.send_signal(signal.SIGHUP)
    peer.wait_for("configuration reloaded")
    expected = [
        ("db", "a", "127.0.0.1:5432", "healthy"),
        ("job", "a", "127.0.0.9:81", "draining"),
        ("web", "a", "127.0.0.1:90", "draining"),
    ]
    assert states(peer) == expected
    peer.stop(signal.SIGKILL)
    peer = run_peer("a", "0.5,0.5", "--config", config, listen=address)
    assert states(peer) == expected
    rows = csv.DictReader(io.StringIO(cli("services", "--via", address, "--format", "csv").stdout))
    assert [row["reason"] for row in rows] == ["", "'=new disk", "'=new disk"]
    assert "own configuration" in cli_json("withdraw", "db", "--via", address)["warning"]
    cli_json("resume", "--via", address)
    assert endpoints(peer) == ["127.0.0.1:90"]


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("offer web=0", "port must be from 1"),
        ("offer web=db.example:80", "must be an IP address"),
        ("offer web=10.0.0.5", "is no endpoint"),
        ("offer web=0.0.0.0:80", "no address that a client can connect to"),
        ("offer web=80 --weight 0", "weight must be from 1"),
        ("offer web=80 --ttl 0", "ttl must be from"),
        ("offer web --health tcp", "needs the service's port"),
        ("offer web=80 --health /bin/true", "is no health check"),
        ("withdraw web=81", "it offers web=80"),
        ("drain wbe", "does not offer wbe"),
        ("drain web=80", "name alone"),
        ("drain --reason a\x1b[2J", "printable"),
        ("resume wbe", "does not offer wbe"),
    ],
)
async def test_a_mistake_gets_one_line_and_changes_nothing(words, cause):
    async with quadpeer.Peer((0.5, 0.5)) as peer:
        await peer.offer("web", port=80)
        before = (await peer.status()).instances
        result = await asyncio.to_thread(cli, *words.split(), "--via", peer.address)
        assert (result.returncode, result.stderr.count("\n")) == (2, 1)
        assert cause in result.stderr
        assert (await peer.status()).instances == before


def test_a_machine_that_died_is_named_with_what_it_offered(fleet, run_peer, tmp_path):
    a, b, c, d = fleet((), ("--service", "web=80", "--tag", "rack=4"), ("--service", "web=81"), ())
    inventory = tmp_path / "machines.csv"
    inventory.write_text("name,x,y\na,0.1,0.9\nb,0.2,0.8\nc,0.3,0.7\nd,0.5,0.6\n")
    b.stop(signal.SIGKILL)
    assert c.stop() == 0  # one that leaves is not lost
    checked = cli_json("check", "--via", a.address, "--expect", 2, "--wait", PATIENCE)
    assert [peer["name"] for peer in checked["lost"]] == ["b"]
    assert "lost: b at 0.2,0.8" in cli("check", "--via", d.address).stdout
    (lost,) = cli_json("peers", "--lost", "--via", a.address)["peers"]
    assert (lost["name"], lost["tags"], lost["seconds"] >= 0) == ("b", {"rack": "4"}, True)
    assert " s ago" in cli("peers", "--lost", "--via", a.address).stdout
    assert '"seconds"' in cli("peers", "--lost", "--via", a.address, "--format", "csv").stdout
    assert cli_json("peers", "--lost", "--tag", "rack=5", "--via", a.address)["peers"] == []
    assert states(a) == [("web", "b", "127.0.0.1:80", "lost")]

    result = cli("check", "--expect-from", inventory, "--via", a.address, "--json")
    assert result.returncode == 1
    assert json.loads(result.stdout)["problems"] == [
        "b: is missing, and the inventory has it at 0.2,0.8",
        "c: is missing, and the inventory has it at 0.3,0.7",
        "d: is at 0.4,0.6, and the inventory has it at 0.5,0.6",
    ]

    run_peer("b", "0.2,0.8", "--join", a.address)  # at another port
    assert "lost" not in cli_json("check", "--via", a.address, "--expect", 3, "--wait", PATIENCE)
    assert states(a) == []


def test_a_frozen_peer_is_named(fleet):
    a, b, _ = fleet((), (), ("--service", "web=80"), period=5)  # so that it is not yet evicted
    b.popen.send_signal(signal.SIGSTOP)
    result = cli("services", "--via", a.address, "--timeout", 2)
    assert (result.returncode, "healthy" in result.stdout) == (3, True)
    assert f"no answer from b ({b.address})" in result.stderr
