"""`/v1/services` and `/v1/targets`. tests/lan/test_outages.py has a real Prometheus."""

import signal

import aiohttp

import quadpeer
from quadpeer.web.server import serve
from tests.support import eventually, free_port, legitimate, overlay


async def get(url, **parameters):
    async with aiohttp.request("GET", url, params=parameters) as response:
        return await response.json()


async def test_targets_have_every_state_and_safe_label_names():
    tags, port = [{}, {"topology.io/zone": 'a "b"'}], free_port()
    async with overlay([(0.1, 0.1), (0.9, 0.9)], tags=tags) as (a, b), serve("0", lambda: a) as url:
        await b.offer("web", port=port, health="tcp")
        await b.offer("portless")
        await a.offer("db", port=5432)
        await a.drain()
        listed = await get(f"{url}v1/services")
        assert listed["complete"]
        assert [i["state"] for i in listed["instances"]] == ["draining", "healthy", "unhealthy"]
        assert len(await get(f"{url}v1/targets")) == 2
        labels = {"service": "web", "state": "unhealthy", "weight": "1", "peer": "p1"}
        labels |= {"address": b.address, "position": "0.9,0.9", "tag_topology_io_zone": 'a "b"'}
        assert await get(f"{url}v1/targets", service="WEB") == [
            {
                "targets": [f"127.0.0.1:{port}"],
                "labels": {f"__meta_quadpeer_{name}": value for name, value in labels.items()},
            }
        ]
        assert "no service's name" in (await get(f"{url}v1/targets", service="a b"))["error"]
        assert (await get(f"{url}v1/peers", lost=1))["peers"] == []


async def test_the_targets_of_a_peer_that_has_just_died_stay(run_peer):
    async with overlay([(0.1, 0.1)], period=2) as (peer,), serve("0", lambda: peer) as url:
        other = run_peer("b", "0.9,0.9", "--join", peer.address, "--service", "web=80", period=2)
        await eventually(lambda: get(f"{url}v1/targets"))
        other.stop(signal.SIGKILL)
        (target,) = await get(f"{url}v1/targets")
        assert target["labels"]["__meta_quadpeer_state"] == "lost"


async def test_a_first_list_that_may_be_short_is_an_error():
    alone = quadpeer.Peer((0.1, 0.1), join=f"127.0.0.1:{free_port()}", timeout=0.1)
    async with alone, serve("0", lambda: alone) as url:
        await alone.offer("web", port=80)
        assert "may be cut off: joining" in (await get(f"{url}v1/targets"))["error"]


async def test_no_target_vanishes_when_a_serving_peer_with_no_seed_restarts():
    listen = f"127.0.0.1:{free_port()}"
    first = quadpeer.Peer((0.1, 0.1), name="first", listen=listen)
    await first.start()
    async with quadpeer.Peer((0.9, 0.9), join=listen) as other:
        await legitimate(first, 2)
        await other.offer("web", port=80)
        await eventually(
            lambda: other._node.incarnations.current.core.table.neighbour_states[0].is_seedless
        )
        await first.leave()
        again = quadpeer.Peer((0.1, 0.1), name="first", listen=listen)
        async with again, serve("0", lambda: again) as url:
            listed = await get(f"{url}v1/targets")
    assert "error" in listed or len(listed) == 1
