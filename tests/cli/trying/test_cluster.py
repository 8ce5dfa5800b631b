"""`quadpeer cluster`, and overlays of many real processes."""

import asyncio
import contextlib
import re
import shlex
import signal
import socket
import subprocess
from pathlib import Path
from random import Random

import airportsdata
import pytest

import quadpeer
from tests.support import ENVIRONMENT, PERIOD, cli, cli_json, eventually, free_port, wait_for


def children_of(cluster):
    """(position, address, process id) from the table that it prints."""
    rows = re.findall(r"(\S+) +(127\.0\.0\.1:\d+) +(\d+)\n", cluster.stdout)
    return [(position, address, int(pid)) for position, address, pid in rows]


def is_running(pid):
    with contextlib.suppress(OSError):
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
    return False


async def each_finds_every_other(children):
    for _, via, _ in children:
        async with quadpeer.connect(via, timeout=30) as client:
            found = await asyncio.gather(*(client.search(position) for position, _, _ in children))
        assert [result.peer.address for result in found] == [address for _, address, _ in children]


@pytest.mark.slow
def test_24_processes_at_airports_each_find_every_other(spawn, tmp_path):
    airports = Random(1).sample(sorted(airportsdata.load("IATA").items()), 24)
    rows = [f"{code},{airport['lat']},{airport['lon']}" for code, airport in airports]
    (tmp_path / "sites.csv").write_text("\n".join(["name,lat,lon", *rows]))
    cluster = spawn("cluster", "--from", tmp_path / "sites.csv", "--base-port", 0, "--http", 0)
    cluster.wait_for("Ctrl-C stops", patience=150)
    children = children_of(cluster)
    assert len(children) == 24
    asyncio.run(each_finds_every_other(children))
    assert cluster.stop(signal.SIGINT) == 0
    assert not any(is_running(pid) for _, _, pid in children)


@pytest.mark.parametrize("dimensions", [3, 8])
def test_higher_dimensions_and_no_child_outlives_a_killed_launcher(spawn, dimensions):
    cluster = spawn(
        "cluster", "--peers", 6, "--dimensions", dimensions, "--base-port", 0, "--http", 0
    )
    cluster.wait_for("Ctrl-C stops")
    children = children_of(cluster)
    assert [position.count(",") + 1 for position, _, _ in children] == [dimensions] * 6
    asyncio.run(each_finds_every_other(children))
    assert cli_json("check", "--via", children[0][1], "--wait", 60)["peers"] == 6
    cluster.stop(signal.SIGKILL)
    wait_for(lambda: not any(is_running(pid) for _, _, pid in children))


@pytest.mark.slow
@pytest.mark.parametrize("protocol", ["fast", "paper"])
def test_the_tour_begins_with_the_protocol_and_its_commands_work(spawn, protocol):
    options = "--base-port", 0, "--http", 0, "--period", PERIOD
    cluster = spawn("cluster", "--protocol", protocol, "--peers", 6, *options)
    cluster.wait_for("Ctrl-C stops")
    commands = [shlex.split(line) for line in re.findall(r"\n  \S*quadpeer'? (.*)", cluster.stdout)]
    failover = ["nearest", "request", "request", "services"] * (protocol == "fast")
    assert [words[0] for words in commands] == ["search", "trace", "scramble", *failover]
    for words in commands:
        if words[0] == "trace":
            spawn(*words).wait_for("Linearize")
        else:
            result = cli(*words)
            assert (result.returncode, bool(result.stdout)) == (0, True), result.stderr


@pytest.mark.parametrize(
    ("options", "error"),
    [
        (["--protocol", "paper", "--speed", "1km"], "--speed needs --protocol fast"),
        (["--protocol", "paper", "--slack", "1km"], "--slack needs --protocol fast"),
        (["--start", "corupt"], "neither a file nor one of star,"),
    ],
)
def test_a_wrong_option_starts_no_child(options, error):
    result = cli("cluster", "--base-port", 0, "--once", *options)
    assert (result.returncode, result.stdout, result.stderr.count("\n")) == (2, "", 1)
    assert error in result.stderr


def test_a_start_file_names_the_peers(tmp_path):
    (tmp_path / "start.csv").write_text("from,to\nada,bob\ncy,bob\n")
    options = "--base-port", 0, "--period", 0.1, "--once"
    result = cli("cluster", "--protocol", "paper", "--start", tmp_path / "start.csv", *options)
    assert result.returncode == 0, result.stderr
    assert re.findall(r"^(\w+) .* 127\.0\.0\.1:", result.stdout, re.M) == ["ada", "bob", "cy"]
    assert "checked, 0 violations" in result.stdout


def test_the_tour_kills_the_nearest_instance_and_the_next_answers(spawn):
    cluster = spawn("cluster", "--peers", 6, "--base-port", 0, "--http", 0)
    cluster.wait_for("Ctrl-C stops")
    victim, lines = re.search(r"Ask the nearest, (\S+), .*\n((?:  .*\n)+)", cluster.stdout).groups()
    before, kill, after = (
        subprocess.run(line, shell=True, env=ENVIRONMENT, capture_output=True)
        for line in lines.splitlines()
    )
    assert (before.stdout, kill.returncode) == (f"{victim} shouts HELLO\n".encode(), 0)
    assert re.fullmatch(rf"(?!{victim})\S+ shouts HELLO\n", after.stdout.decode()), after.stderr


def test_the_suggested_commands_reach_the_sample_service_while_peers_wander(spawn, tmp_path):
    sites = tmp_path / "sites.csv"
    sites.write_text('name,lat,lon,role\na,60,10,"x, y=z"\nit\'s $b,60.01,10,\nc,60,10.02,\n')
    options = "--base-port", 0, "--http", 0, "--period", 0.25, "--speed", "50m"
    cluster = spawn("cluster", "--from", sites, "--tag-column", "role", *options)
    cluster.wait_for("Ctrl-C stops")
    nearest, request = (
        shlex.split(line) for line in re.findall(r"quadpeer'? (.* shout .*)", cluster.stdout)
    )
    assert [peer["name"] for peer in cli_json(*nearest)["peers"]] == ["it's $b"]
    assert cli(*request).stdout == "it's $b shouts HELLO\n"

    async def takes_a_new_anchor():
        async with quadpeer.connect(children_of(cluster)[0][1], timeout=30) as client:
            first = await client.status()

            async def has_moved_on():
                return (await client.status()).instance != first.instance

            await eventually(has_moved_on)
            return first

    status = asyncio.run(takes_a_new_anchor())
    assert (status.slack, status.peer.tags) == (250, {"role": "x, y=z"})
    assert cluster.stop(signal.SIGINT) == 0
    assert "Traceback" not in cluster.stderr


def test_once_stops_after_the_sample_searches():
    result = cli("cluster", "--peers", 3, "--base-port", 0, "--period", 0.25, "--once")
    assert result.returncode == 0
    assert "legitimate: 3 peers" in result.stdout
    assert re.search(r"search 49.01,2.55: OSL -> CDG \(1 hop\)", result.stdout)
    assert not any(is_running(pid) for _, _, pid in children_of(result))


def test_a_taken_port_starts_no_child():
    port = free_port()
    with socket.socket(type=socket.SOCK_DGRAM) as taken:
        taken.bind(("127.0.0.1", port))
        result = cli("cluster", "--peers", 2, "--base-port", port, "--once")
    assert (result.returncode, result.stdout) == (1, "")
    assert f"127.0.0.1:{port}: the port is already in use; choose other ports" in result.stderr
