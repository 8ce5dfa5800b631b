"""The shared crawl behind the map, and the scenes that it gives."""

import asyncio
import contextlib
import json
import time
from dataclasses import replace
from itertools import pairwise

import aiohttp
import pytest

import quadpeer
from quadpeer import limits
from quadpeer.client.crawler.survey import survey_of
from quadpeer.web.scene import scene as scene_of
from quadpeer.web.server import serve
from tests.support import eventually, overlay
from tests.web.browsing import Standing

REST = 0.05


@pytest.fixture(autouse=True)
def short_rest(monkeypatch):
    monkeypatch.setattr(limits, "MAP_REST_SECONDS", REST)


@pytest.fixture
async def pair():
    async with overlay([(0.2, 0.2), (0.8, 0.8)]) as peers:
        yield peers


class Watched:
    """A source that notes when each crawl begins, and may answer slowly."""

    def __init__(self, peer, delay=0.0):
        self.crawls, self._peer, self._delay = [], peer, delay

    async def status(self):
        self.crawls.append(time.monotonic())
        return await self._peer.status()

    async def status_at(self, address, **way):
        await asyncio.sleep(self._delay)
        return await self._peer.status_at(address, **way)


@contextlib.asynccontextmanager
async def served(source):
    async with serve("0", lambda: source) as url, aiohttp.ClientSession(url) as http:
        yield http


async def next_scene(stream):
    async for line in stream.content:
        if line.startswith(b"data: "):
            return json.loads(line.removeprefix(b"data: "))


def is_crawling():
    return any("look_and_rest" in repr(task) for task in asyncio.all_tasks())


async def test_the_scene_of_the_papers_example():
    positions = [(0.1, 0.8), (0.4, 0.7), (0.7, 0.9), (0.8, 0.2)]
    async with overlay(positions) as peers, served(peers[1]) as http:
        scene = await next_scene(await http.get("/v1/map"))
    assert (scene["legitimate"], scene["via"]) == (True, 1)
    assert [(p["name"], p["left"], p["right"]) for p in scene["peers"]] == [
        ("p0", None, 1),
        ("p1", 0, 2),
        ("p2", 1, 3),
        ("p3", 2, None),
    ]
    assert scene["cuts"] == [[0, 0, 0.5], [2, 1, 0.5], [1, 1, 0.5], [6, 0, 0.25]]
    assert [peer["cell"] for peer in scene["peers"]] == [7, 8, 4, 3]


async def test_a_peer_is_changing_anchor_while_an_edge_holds_it_at_another():
    source = Standing("unit", [(0.2,), (0.8,)])
    first, second = await source.status(), await source.status_at("host1:1")
    second.peer = replace(second.peer, position=(0.9,))
    for anchor, changing in (((0.8,), None), ((0.95,), True)):
        second.anchor = anchor
        still, moved = scene_of(await survey_of(first, source.status_at), first)["peers"]
        assert (moved["position"], moved["anchor"]) == ([0.9], anchor)
        assert (still.get("changing"), moved.get("changing")) == (None, changing)


@pytest.mark.parametrize(("delay", "least_gap"), [(0, REST), (0.04, 0.04 / limits.MAP_TIME_SHARE)])
async def test_viewers_share_one_crawl_at_a_bounded_rate(pair, delay, least_gap):
    source = Watched(pair[0], delay)
    async with served(source) as http:
        streams = [await http.get("/v1/map") for _ in range(8)]
        for stream in streams:
            assert len((await next_scene(stream))["peers"]) == 2
        await eventually(lambda: len(source.crawls) >= 3)
    assert min(b - a for a, b in pairwise(source.crawls)) >= 0.9 * least_gap


async def test_nothing_crawls_while_no_one_looks(pair):
    source = Watched(pair[0])
    async with served(source) as http:
        await (await http.get("/")).read()
        assert not source.crawls
        stream = await http.get("/v1/map")
        await next_scene(stream)
        assert is_crawling()
        stream.close()
        await eventually(lambda: not is_crawling())
        await pair[0].update_tags({"fresh": "yes"})
        scene = await next_scene(await http.get("/v1/map"))
        assert scene["peers"][0]["tags"] == {"fresh": "yes"}


@pytest.mark.parametrize(
    ("limit", "cause"), [("MAP_VIEWERS", "1 viewers"), ("MAP_PEERS", "most 1 peers")]
)
async def test_past_a_limit_the_viewer_is_told(pair, monkeypatch, limit, cause):
    monkeypatch.setattr(limits, limit, 1)
    async with served(pair[0]) as http:
        streams = [await http.get("/v1/map") for _ in range(2)]
        assert cause in (await next_scene(streams[1]))["error"]


async def test_the_stream_outlives_a_source_that_is_not_there_yet():
    peer = quadpeer.Peer((0.5,), name="late")
    async with served(peer) as http:
        stream = await http.get("/v1/map")
        assert "error" in await next_scene(stream)
        async with peer:
            assert (await next_scene(stream))["peers"][0]["name"] == "late"


@pytest.mark.parametrize(
    ("status", "cause"),
    [(lambda: asyncio.Event().wait(), "gone silent"), (lambda: 1 / 0, "the crawl failed")],
)
async def test_a_source_that_hangs_or_fails_is_told_and_tried_again(monkeypatch, status, cause):
    monkeypatch.setattr(limits, "SILENCE_SECONDS", 0.4)
    async with quadpeer.Peer((0.5,)) as peer, served(peer) as http:
        stream = await http.get("/v1/map")
        await next_scene(stream)
        with monkeypatch.context() as patch:
            patch.setattr(peer, "status", status)
            while "error" not in (scene := await next_scene(stream)):
                pass
            assert cause in scene["error"]
        while "error" in (scene := await next_scene(stream)):
            pass
        assert len(scene["peers"]) == 1


async def test_a_peer_that_no_edge_leads_to_stays_on_the_map():
    source = Standing("unit", [(0.2,), (0.8,)])
    async with served(source) as http:
        stream = await http.get("/v1/map")
        assert (await next_scene(stream))["legitimate"]
        first = await source.status()
        first.right, first.quad = None, []
        scene = await next_scene(stream)
    assert not scene["legitimate"]
    assert [(peer["left"], peer["right"]) for peer in scene["peers"]] == [(None, None), (0, None)]


async def test_the_map_of_paper_peers_opens_on_the_protocol_view_and_passes_on_a_refusal():
    async with overlay([(0.2,), (0.8,)], protocol="paper") as peers, served(peers[0]) as http:
        scene = await next_scene(await http.get("/v1/map"))
        found = await (await http.get("/v1/search?at=0.8&trace=1&echo=1")).json()
        refused = await (await http.get("/v1/nearest?at=0.8")).json()
    assert (scene["view"], scene["legitimate"]) == ("protocol", True)
    assert [peer["name"] for peer in found["path"]] == ["p0", "p1"]
    assert "the paper's protocol has no region queries" in refused["error"]
