"""`quadpeer scramble`, on real processes of both protocols."""

import asyncio
import json
import re
import signal
from pathlib import Path

import pytest

import quadpeer
from quadpeer.api.key_file import write_new_key
from quadpeer.client.client import Client
from quadpeer.client.crawler.survey import survey_of
from quadpeer.geometry.spaces import parse_space
from quadpeer.protocol.paper.build_quad_tree import BuildQuadTree
from quadpeer.sim.live import scrambling
from quadpeer.sim.starts import STARTS
from tests.cli.trying.test_cluster import children_of
from tests.support import PERIOD, cli, cli_json, eventually, legitimate, overlay

PROTOCOLS = "fast", "paper"
POSITIONS = [(0.1, 0.1), (0.2, 0.7), (0.6, 0.3), (0.9, 0.9), (0.55, 0.8), (0.15, 0.3)]

# Python runs this at its start. At each timeout the peer replaces its quad edges by other peers in
# the same areas. The state is legitimate all the while, but searches no longer end where they did.
REPLACES_QUAD_EDGES = """
from quadpeer.protocol.paper.build_quad_tree import BuildQuadTree

consider_edge, quad_timeout = BuildQuadTree.consider_edge, BuildQuadTree.quad_timeout
known = {}

def remember(self, w):
    known[w.key] = w
    consider_edge(self, w)

def replace(self):
    quad_timeout(self)
    table = self.table
    for level in table.quad:
        if others := [w for w in known.values() if table.level(w.key) == level]:
            table.quad[level] = self.context.rng.choice(others)

BuildQuadTree.consider_edge, BuildQuadTree.quad_timeout = remember, replace
"""


def start_cluster(spawn, *options, **more):
    """The cluster's process, and its first peer's address."""
    cluster = spawn("cluster", "--base-port", 0, "--http", 0, "--period", PERIOD, *options, **more)
    cluster.wait_for("Ctrl-C stops")
    return cluster, children_of(cluster)[0][1]


def assert_repaired(repair):
    assert list(repair) == [
        *("legitimate", "periods", "problems", "searches_checked", "monotonic_violations")
    ]
    assert repair["legitimate"] and repair["problems"][-1] == 0
    assert repair["searches_checked"] > 0 and repair["monotonic_violations"] == 0


async def edges_of(peers):
    statuses = [await peer.status() for peer in peers]
    return [(status.left, status.right, status.quad) for status in statuses]


async def scramble(peers, *options):
    return await asyncio.to_thread(cli, "scramble", "--via", peers[0].address, *options)


@pytest.mark.slow
@pytest.mark.parametrize("has_key", [False, True], ids=["open", "key"])
@pytest.mark.parametrize("dimensions", [2, 3])
@pytest.mark.parametrize("protocol", PROTOCOLS)
def test_processes_repair_a_corrupt_state(spawn, tmp_path, protocol, dimensions, has_key):
    key = ["--key-file", tmp_path / "key"] * has_key
    if has_key:
        write_new_key(tmp_path / "key")
    options = "--protocol", protocol, "--peers", 8, "--dimensions", dimensions
    cluster, via = start_cluster(spawn, *options, *key)
    repair = cli_json("scramble", "--via", via, *key)
    assert_repaired(repair)
    assert repair["problems"][0] > 8
    assert cli_json("check", "--via", via, "--expect", 8, "--wait", 30, *key)["legitimate"]
    assert cluster.stop(signal.SIGINT) == 0 and "Traceback" not in cluster.stderr


@pytest.mark.slow
def test_a_cluster_shows_16_paper_peers_recover():
    options = "--base-port", 0, "--period", PERIOD, "--once"
    result = cli("cluster", "--protocol", "paper", "--start", "corrupt", *options)
    assert result.returncode == 0, result.stdout + result.stderr
    assert len({pid for _, _, pid in children_of(result)}) == 16
    counts = [int(count) for count in re.findall(r"^ +\d+\.\d +(\d+)", result.stdout, re.M)]
    assert counts[0] > 50 and counts[-1] == 0
    assert re.search(r"legitimate +yes.*\n.* [1-9][\d,]* checked, 0 violations", result.stdout)


@pytest.mark.slow
def test_a_bug_that_replaces_quad_edges_is_reported(spawn, tmp_path):
    (tmp_path / "sitecustomize.py").write_text(REPLACES_QUAD_EDGES)
    planted = {"PYTHONPATH": f"{tmp_path}:{Path(quadpeer.__file__).parent.parent}"}
    cluster, via = start_cluster(spawn, "--protocol", "paper", "--space", "unit", env=planted)
    assert "sitecustomize" not in cluster.stderr  # Python only warns if planting the bug fails
    result = cli("scramble", "--via", via)
    assert result.returncode == 1, result.stdout + result.stderr
    assert re.search(r"legitimate +yes.*\n.* checked, [1-9][\d,]* violation", result.stdout)
    assert re.search(r"\n  p\d+ found p\d+ for \S+ at [\d.]+, and p\d+ at ", result.stdout)


@pytest.mark.parametrize("protocol", PROTOCOLS)
@pytest.mark.parametrize(
    "positions",
    [
        pytest.param([(0.5,)], id="one"),
        pytest.param([(0.1, 0.1), (0.9, 0.9)], id="two"),
        pytest.param([(0.5, 0.5)] * 4, id="together", marks=pytest.mark.slow),
    ],
)
async def test_the_smallest_overlays_and_peers_at_one_position(protocol, positions):
    async with overlay(positions, period=0.1, protocol=protocol, allow_scramble=True) as peers:
        result = await scramble(peers, "--json")
        assert result.returncode == 0, result.stdout + result.stderr
        assert_repaired(json.loads(result.stdout))


async def test_a_start_file_names_the_edges(tmp_path):
    (tmp_path / "start.csv").write_text("from,to,as\np0,p1,right\np2,p1,quad\n")
    (tmp_path / "split.csv").write_text("from,to\np0,p1\n")
    async with overlay([(0.1,), (0.3,), (0.9,)], period=0.1, allow_scramble=True) as peers:
        split = await scramble(peers, "--start", tmp_path / "split.csv")
        assert split.returncode == 2 and "weakly connected" in split.stderr
        result = await scramble(peers, "--start", tmp_path / "start.csv", "--json")
    assert_repaired(repair := json.loads(result.stdout))
    assert repair["problems"][0] == 3 + 4  # of 4 list edges and 5 quad edges, the file gives 1 each


@pytest.mark.parametrize("protocol", PROTOCOLS)
async def test_one_refusal_changes_no_peer(protocol):
    async with overlay(POSITIONS[:3], protocol=protocol, allow_scramble=True) as peers:
        settings = {"join": [peers[0].address], "period": PERIOD, "protocol": protocol}
        async with quadpeer.Peer(POSITIONS[3], name="careful", **settings) as careful:
            await legitimate(careful, 4)
            before = await edges_of([*peers, careful])
            result = await scramble(peers)
            assert (result.returncode, result.stdout) == (1, "")
            assert re.fullmatch(
                r"quadpeer: no peer was changed: careful .* --allow-scramble\n", result.stderr
            )
            assert await edges_of([*peers, careful]) == before
            assert (await peers[0].search(POSITIONS[3], timeout=2)).peer.name == "careful"


async def test_a_peer_that_cannot_be_reached_is_named():
    async with overlay(POSITIONS[:3], protocol="paper", allow_scramble=True) as peers:
        await peers[2].leave()
        before = await edges_of(peers[:2])
        result = await scramble(peers)
        assert result.returncode == 1 and "no peer was changed: p2: " in result.stderr
        assert await edges_of(peers[:2]) == before


@pytest.mark.parametrize("protocol", PROTOCOLS)
@pytest.mark.parametrize("step", ["pause", "set", "resume"])
async def test_an_interrupt_at_any_step_leaves_a_connected_overlay(protocol, step):
    """Ctrl-C cancels the command's task. Here that happens when half the peers have had a step."""
    calls, done = [], []

    class Interrupted(Client):
        async def call_at(self, address, request):
            if request["step"] != step:
                return await super().call_at(address, request)
            calls.append(address)
            if len(calls) <= 3:
                done.append(await super().call_at(address, request))
            await asyncio.Event().wait()

    async with overlay(POSITIONS, period=0.1, protocol=protocol, allow_scramble=True) as peers:
        survey = await survey_of(await peers[0].status(), peers[0].status_at)
        work = scrambling.scramble(survey.space, survey.statuses, Interrupted, STARTS["line"], 1)
        task = asyncio.create_task(work)
        await eventually(lambda: len(done) == 3)
        task.cancel()
        with pytest.raises(asyncio.CancelledError):
            await task
        await legitimate(peers[0], len(peers))


async def test_a_state_that_is_never_repaired_fails(monkeypatch):
    async with overlay(POSITIONS[:2], period=0.1, protocol="paper", allow_scramble=True) as peers:
        monkeypatch.setattr(scrambling, "periods_allowed", lambda *_: 3)
        monkeypatch.setattr(BuildQuadTree, "consider_edge", lambda *_: None)
        statuses = [await peer.status() for peer in peers]
        repair = await scrambling.scramble(parse_space("unit"), statuses, Client, STARTS["star"], 0)
    assert not repair.passed and not repair.legitimate and repair.periods > 3
    assert "p0: has no quad edge" in "\n".join(repair.remaining)
