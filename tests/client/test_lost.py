"""Who is lost: one rule for identity, the roster's memory, and `forget`."""

import signal
from dataclasses import replace

import pytest

import quadpeer
from quadpeer import Absence, Instance, PeerInfo, Status, limits
from quadpeer.client.crawler import roster
from quadpeer.client.crawler.crawl import Crawled
from quadpeer.client.crawler.roster import Roster
from quadpeer.web.server import serve
from tests.support import cli, eventually, free_port, legitimate, overlay
from tests.web.test_targets import get

GONE = PeerInfo("van", (0.5, 0.5), "10.0.0.1:7420")
OTHER = {"name": "bus", "position": (0.7, 0.7), "address": "10.0.0.2:7420"}


def running(peer, run="new", **facts):
    box = (0.0, 0.0), (1.0, 1.0)
    return Status(peer, None, None, [], box, "ready", {}, "unit", "c", 1.0, None, run, [], **facts)


def record(seconds, run="old", *, has_left=False, peer=GONE):
    instance = Instance("web", peer, "10.0.0.9:80", "lost", None, 1)
    return Absence(replace(peer, seconds=seconds), run, has_left, [instance])


def crawl(*others, absences=(), silent=()):
    witness = running(PeerInfo("w", (0.1, 0.1), "10.0.0.7:7420"), "w", absences=list(absences))
    return Crawled([witness, *others], dict.fromkeys(silent, quadpeer.Unreachable("")), [])


def changed(*fields):
    return replace(GONE, **{name: OTHER[name] for name in fields})


@pytest.mark.parametrize(
    ("live", "is_lost"),
    [
        (running(changed("name")), False),
        (running(changed("position")), False),
        (running(changed("address")), False),
        (running(changed("position", "address"), anchor=GONE.position), False),
        (running(changed("position", "address"), former_instances=["old"]), False),
        (running(changed("position", "address"), slack=1.0, uptime=5.0), False),
        (running(changed("position", "address"), slack=1.0, uptime=500.0), True),
        (running(changed("position", "address")), True),  # another machine of the same name
        (running(changed("name", "position")), True),  # its address was handed on
        (running(changed("name", "address")), True),  # another machine of the site
    ],
)
def test_one_rule_says_whether_a_lost_machine_is_back(live, is_lost):
    assert bool(Roster().catalog(crawl(live, absences=[record(60)])).lost) == is_lost


def test_an_endpoint_that_a_live_peer_offers_is_not_also_lost():
    heir = running(PeerInfo(**OTHER), instances=[replace(record(0).instances[0], state="healthy")])
    catalog = Roster().catalog(crawl(heir, absences=[record(60)]))
    assert [each.state for each in catalog.instances()] == ["healthy"]


def test_a_second_loss_has_its_own_time():
    for again in record(2), record(2, "restarted"):
        (lost,) = Roster().catalog(crawl(absences=[record(600), again])).lost
        assert lost.peer.seconds == 2
    before_its_eviction = Roster().catalog(crawl(absences=[record(600)], silent=[GONE]))
    assert (before_its_eviction.lost, before_its_eviction.silent) == ([], [GONE])


def test_a_roster_keeps_a_peer_until_it_leaves_or_a_day_has_passed(monkeypatch):
    def after(seconds, memory, **found):
        now[0] += seconds
        catalog = memory.catalog(crawl(**found))
        return len(catalog.unseen), len(catalog.lost)

    now = [0.0]
    monkeypatch.setattr(roster, "monotonic", lambda: now[0])
    hidden_tab, partitioned = Roster(), Roster()
    for memory in hidden_tab, partitioned:
        memory.catalog(crawl(running(GONE, "old")))
    assert after(3600, hidden_tab, absences=[record(3000, has_left=True)]) == (0, 0)
    assert after(60, hidden_tab) == (0, 0)
    assert [after(seconds, partitioned) for seconds in (1, 10)] == [(1, 0), (0, 1)]
    assert [each.peer.name for each in partitioned.absences()] == ["van"]
    assert after(limits.LOSS_SECONDS, partitioned) == (0, 0)


async def test_forget_at_any_peer_clears_every_list(run_peer):
    places = [(0.1, 0.1), (0.2, 0.8), (0.4, 0.4), (0.9, 0.2), (0.8, 0.9)]
    async with overlay(places) as peers, serve("0", lambda: peers[0]) as url:
        dead = run_peer("dead", "0.95,0.95", "--join", peers[0].address, "--service", "web=80")
        await legitimate(peers[0], 6)
        await eventually(lambda: get(f"{url}v1/targets"))
        with pytest.raises(quadpeer.Refused, match="dead is alive"):
            await peers[1].forget("dead")
        with pytest.raises(quadpeer.InvalidInput, match="no lost peer is named 'nobody'"):
            await peers[1].forget("nobody")
        dead.stop(signal.SIGKILL)
        await legitimate(peers[0], 5)
        assert [i.state for i in await peers[0].services()] == ["lost"]
        assert sum([(await peer.status()).peers_lost for peer in peers])
        async with quadpeer.connect(peers[1].address) as client:
            assert [peer.name for peer in await client.forget("dead")] == ["dead"]
        assert await get(f"{url}v1/targets") == []
        for peer in peers:
            assert not (await peer.services()).instances
            assert not (await peer.peers(lost=True)).peers
            assert (await peer.status()).peers_lost == 0


def test_the_commands_mention_and_run_forget(run_peer):
    seed = run_peer("seed", "0.1,0.1", listen=f"127.0.0.1:{free_port()}")
    dead = run_peer("dead", "0.9,0.9", "--join", seed.address)
    # Without a third peer the seed would be isolated, and might say that it has lost all its peers.
    other = run_peer("other", "0.99,0.99", "--join", seed.address)
    via = "--via", seed.address
    assert cli("check", "--expect", 3, "--wait", 60, *via).returncode == 0
    dead.stop(signal.SIGKILL)
    seed.wait_for("evicted")
    other.wait_for("evicted")
    assert cli("check", "--expect", 2, "--wait", 60, *via).returncode == 0
    assert "quadpeer forget NAME" in cli("peers", "--lost", *via).stderr
    assert cli("forget", "dead", *via).stdout.startswith("forgot dead at 0.9,0.9")
    assert "lost" not in cli("check", *via).stdout
    assert cli("forget", "dead", *via).returncode == 2
