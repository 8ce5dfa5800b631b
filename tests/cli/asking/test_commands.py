"""The client commands, as processes, against one cluster of real peers."""

import csv
import io
import json
import signal

import pytest

import quadpeer
from quadpeer.sites.files import parse_site_list
from tests.support import PERIOD, Process, cli, cli_json, free_port

SITES = {
    "oslo": "59.9,10.7",
    "=cmd|paris": "48.9,2.4",
    "sydney": "-33.87,151.21",
    "東京": "35.7,139.7",
}


@pytest.fixture(scope="module")
def peers(tmp_path_factory):
    folder, processes = tmp_path_factory.mktemp("peers"), {}
    try:
        for name, at in SITES.items():
            seeds = ["--join", processes["oslo"].address] if processes else ["--tag", "role=cache"]
            options = ["--space", "geo", "--listen", "127.0.0.1:0", "--period", 2 * PERIOD, *seeds]
            processes[name] = Process(["run", "--name", name, "--at", at, *options], folder / at)
        report = cli_json("check", "--via", processes["oslo"].address, "--expect", 4, "--wait", 60)
        assert report == {"legitimate": True, "peers": 4, "problems": []}
        yield {name: process.address for name, process in processes.items()}
    finally:
        for process in processes.values():
            process.stop(signal.SIGKILL)


@pytest.fixture
def ask(peers):
    return lambda *arguments, **options: cli(
        *arguments, env={"QUADPEER_VIA": peers["oslo"]}, **options
    )


def test_search(ask, peers):
    found = json.loads(ask("search", "-33.87,151.21", "--trace", "--json").stdout)
    sydney = {"name": "sydney", "position": [-33.87, 151.21], "address": peers["sydney"]}
    assert (found["peer"], found["in_area"]) == (sydney | {"tags": {}}, True)
    assert (found["path"][0]["name"], found["path"][-1]) == ("oslo", sydney)
    assert found["hops"] == len(found["path"]) - 1
    lines = ask("search", "--trace", "-33.87,151.21").stdout.splitlines()
    assert lines[0].startswith(f"sydney at -33.87,151.21 ({peers['sydney']}), after ")
    assert lines[2].split() == ["0", "oslo", "59.9,10.7", peers["oslo"]]
    assert "empty area" in ask("search", "0,-100").stdout


def test_nearest_and_within(ask):
    lines = ask("nearest", "48.9,2.4", "-k", 2).stdout.splitlines()
    assert lines[0].split() == ["NAME", "POSITION", "ADDRESS", "DISTANCE", "TAGS"]
    assert lines[2].split()[3:] == ["1333.531km", "role=cache"]
    result = json.loads(
        ask("within", "48.9,2.4", "--radius", "900mi", "--tag", "role=cache", "--json").stdout
    )
    assert ([peer["name"] for peer in result["peers"]], result["complete"]) == (["oslo"], True)
    boxed = json.loads(ask("within", "--box", "-50,140:0,-170", "--format", "geojson").stdout)
    assert [feature["geometry"]["coordinates"] for feature in boxed["features"]] == [
        [151.21, -33.87]
    ]


def test_csv_keeps_names_from_becoming_formulas_and_reads_back_as_sites(ask):
    text = ask("peers", "--format", "csv").stdout
    assert [row["name"] for row in csv.DictReader(io.StringIO(text))] == [
        "'=cmd|paris",
        "oslo",
        "sydney",
        "東京",
    ]
    assert parse_site_list(text.encode()).places[2].site == ("sydney", (-33.87, 151.21))


def test_status(ask, peers):
    status = json.loads(ask("status", "--json").stdout)
    assert status["self"] == {
        "name": "oslo",
        "position": [59.9, 10.7],
        "address": peers["oslo"],
        "tags": {"role": "cache"},
    }
    assert (status["state"], status["left"]) == ("ready", None)
    assert status["right"]["name"] == "=cmd|paris"
    assert status["area"] == {"low": [56.25, 0], "high": [67.5, 22.5]}
    assert status["counters"]["datagrams_sent"] > 0
    assert "56.25,0:67.5,22.5" in ask("status").stdout


def test_tags(peers):
    via = "--via", peers["sydney"]
    assert cli("tags", "--set", "a=1=2", "--set", "b=", *via).stdout == "a=1=2\nb=\n"
    assert cli_json("tags", "--delete", "a", "--delete", "b", *via) == {"tags": {}}


def test_send_and_watch(ask, peers, spawn):
    sent = ask("send", "35,139", "-5 \x1b[2J\ndegrees")
    assert (sent.returncode, "東京" in sent.stdout) == (0, True)
    spawn("watch", "--via", peers["東京"]).wait_for("received from oslo: -5 \\x1b[2J\\ndegrees\n")
    sent = ask("send", "-33,151", "-", "--radius", "500km", "--json", input="piped")
    assert [peer["name"] for peer in json.loads(sent.stdout)["acknowledged"]] == ["sydney"]
    watcher = spawn("watch", "--json", "--via", peers["sydney"])
    watcher.wait_for('"payload": "piped"')
    assert watcher.stop(signal.SIGINT) == 130
    assert "Traceback" not in watcher.stderr
    assert ask("send", "0,0", "x", "--tag", "role=none").returncode == 1


def test_refusals_by_the_peer(ask):
    for arguments, status, cause in [
        (("search", "95,10"), 2, "lat,lon swapped?"),
        (("status", "--cluster", "other"), 1, "belongs to the cluster 'default'"),
        (("join", f"127.0.0.1:{free_port()}"), 1, "no peer at"),
    ]:
        result = ask(*arguments)
        assert (result.returncode, result.stdout, result.stderr.count("\n")) == (status, "", 1)
        assert cause in result.stderr
    result = ask("check", "--expect", 5)
    assert (result.returncode, "expected 5 peers, and found 4" in result.stdout) == (1, True)


def test_join_and_leave(run_peer):
    a, b = run_peer("a", "0.1,0.1"), run_peer("b", "0.9,0.9")
    assert cli_json("join", b.address, "--via", a.address)["peer"]["name"] == "b"
    assert cli_json("check", "--via", b.address, "--expect", 2, "--wait", 60)["legitimate"]
    assert "has left" in cli("leave", "--via", a.address).stdout
    assert a.popen.wait(60) == 0
    assert cli_json("check", "--via", b.address, "--expect", 1, "--wait", 60)["legitimate"]


def test_a_dead_peer_makes_an_answer_incomplete(run_peer):
    a = run_peer("a", "0.1,0.1", period=1)
    b = run_peer("b", "0.9,0.9", "--join", a.address, period=1)
    cli_json("check", "--via", a.address, "--expect", 2, "--wait", 60)
    b.stop(signal.SIGKILL)
    # Before its eviction and after it, for then the survivor is isolated.
    listing = cli("peers", "--via", a.address, "--timeout", 1, "--json")
    assert (listing.returncode, json.loads(listing.stdout)["complete"]) == (3, False)
    assert "incomplete" in listing.stderr


def test_simulate():
    figures = cli_json(
        "simulate", "--peers", 20, "--dimensions", 3, "--start", "corrupt", "--loss", 0.1
    )
    parameters = {
        "protocol": "fast", "start": "corrupt", "loss": 0.1, "latency": "lan", "space": "unit",
        "dimensions": 3, "from": None, "seed": 0,
    }  # fmt: skip
    assert {key: figures.pop(key) for key in parameters} == parameters
    assert set(figures) == {
        "peers", "legitimate", "periods", "messages_per_peer", "idle_messages_per_peer_period",
        "hops_mean", "hops_max", "busiest_share", "searches_checked", "monotonic_violations",
        "depth", "hops",
    }  # fmt: skip
    assert (figures["peers"], figures["legitimate"], figures["monotonic_violations"]) == (
        20,
        True,
        0,
    )
    assert "yes, after" in cli("simulate", "--peers", 8, "--protocol", "paper").stdout


def test_version_and_completion():
    assert cli("--version").stdout == f"quadpeer {quadpeer.__version__}\n"
    assert "complete -o" in cli("completion", "bash").stdout
    words = {
        "_QUADPEER_COMPLETE": "bash_complete",
        "COMP_WORDS": "quadpeer within --ra",
        "COMP_CWORD": "2",
    }
    assert cli(env=words).stdout == "plain,--radius\n"


def test_a_client_command_imports_nothing_heavy(peers):
    imports = cli(
        "search", "0,0", "--via", peers["oslo"], env={"PYTHONPROFILEIMPORTTIME": "1"}
    ).stderr
    assert "quadpeer.client.client" in imports
    for heavy in ("structlog", "uvloop", "cryptography", "aiohttp", "quadpeer.protocol"):
        assert heavy not in imports
