"""Each filter means the same in the library, the client, the commands and HTTP."""

import asyncio
import json

import aiohttp
import pytest

import quadpeer
from quadpeer.web.server import serve
from tests.support import cli, overlay

POSITIONS = [(0.1, 0.1), (0.2, 0.1), (0.5, 0.5), (0.9, 0.9)]
TAGS = [{"role": "cache"}, {"role": "cache", "draining": ""}, {"role": "db"}, {"gpu": "1"}]

CASES = [
    ("peers", {"where": "role=cache,!draining"}, ["p0"]),
    ("peers", {"where": "role notin (cache)", "others": True}, ["p2", "p3"]),
    ("peers", {"name": "p2"}, ["p2"]),
    ("nearest", {"position": "here"}, ["p0"]),
    ("nearest", {"position": "here", "others": True}, ["p1"]),
    ("nearest", {"position": "0.9,0.8", "where": "role", "k": 2}, ["p2", "p1"]),
    ("nearest", {"position": "0.9,0.8", "name": "p0", "others": True}, []),
    ("nearest", {"position": "here", "k": 4, "radius": "0.2"}, ["p0", "p1"]),
    ("within", {"position": "here", "radius": "0.6", "where": "role!=db"}, ["p0", "p1"]),
]


async def by_command(peer, kind, given):
    words = [given["position"]] if "position" in given else []
    for name, value in given.items():
        if name != "position":
            words += ["-k" if name == "k" else f"--{name}", *([] if value is True else [value])]
    # These are the daemon's, and must not filter a query.
    env = {"QUADPEER_NAME": "daemon", "QUADPEER_WHERE": "nothing", "QUADPEER_OTHERS": "1"}
    env |= {"QUADPEER_RADIUS": "0"} if kind == "nearest" else {}
    result = await asyncio.to_thread(cli, kind, *words, "--via", peer.address, "--json", env=env)
    return json.loads(result.stdout)


async def test_every_way_to_ask_agrees():
    async with (
        overlay(POSITIONS, tags=TAGS) as (peer, *_),
        quadpeer.connect(peer.address) as client,
        serve("127.0.0.1:0", lambda: peer) as url,
        aiohttp.ClientSession() as http,
    ):
        for kind, given, expected in CASES:
            parameters = {"at" if k == "position" else k: str(v) for k, v in given.items()}
            answers = [
                (await getattr(peer, kind)(**given)).to_json(),
                (await getattr(client, kind)(**given)).to_json(),
                await (await http.get(f"{url.rstrip('/')}/v1/{kind}", params=parameters)).json(),
                await by_command(peer, kind, given),
            ]
            for answer in answers:
                assert [p["name"] for p in answer["peers"]] == expected, (kind, given)
                assert answer["complete"]
        assert (await client.search("here")).peer.name == "p0"
        sent = await client.send("here", b"job", others=True, where="!draining")
        assert [p.name for p in sent.acknowledged] == ["p2"]
        assert (await http.get(f"{url.rstrip('/')}/v1/peers?where=a+b")).status == 400


def test_a_bad_selector_is_refused_before_any_peer_is_asked():
    result = cli("peers", "--where", "zone in (a", "--via", "127.0.0.1:1")
    assert (result.returncode, result.stdout) == (2, "")
    assert "after 'zone in (a', but has its end" in result.stderr


async def test_an_unknown_filter_is_a_type_error():
    with pytest.raises(TypeError, match="'were'"):
        await quadpeer.connect().peers(were="gpu")
