"""An announcement that is confirmed has reached every index."""

import pytest

from quadpeer.protocol.base import messages as m
from quadpeer.protocol.services.names import may_hold
from quadpeer.query.services import Offer
from tests.trials.scenarios import settled_overlay


def announce(network, host, confirmed, name="job"):
    """When it is confirmed, `confirmed` gets the peers whose index would still skip the host."""

    def unaware():
        others = (other for other in network.hosts.values() if other is not host)
        return [
            other.ref.name
            for other in others
            if not may_hold(other.fast.index.names_at(other.core.table.level(host.ref.key)), name)
        ]

    with network.driving(host) as core:
        core.context.offer({}, [name])  # as while its first check is pending
        core.announcements.announce(name, lambda: confirmed.append(unaware()))


def overlay_with_an_index(peers, seed, latency="lan"):
    network = settled_overlay(peers, seed, latency=latency)
    with network.driving(next(iter(network.hosts.values()))) as core:
        core.context.offer({"other": Offer()})
    network.run(3)
    return network


@pytest.mark.parametrize("latency", ["lan", "geo"])
@pytest.mark.parametrize("seed", range(2))
def test_no_index_lacks_a_name_that_is_confirmed(seed, latency):
    network, confirmed = overlay_with_an_index(48, seed, latency), []
    hosts = network.rng.sample(list(network.hosts.values()), 8)
    for count, host in enumerate(hosts, 1):
        announce(network, host, confirmed)
        assert network.run_until(lambda n=count: len(confirmed) == n, 2, step=0.01) is not None
        network.run(network.rng.choice([0, 0, 4]))
    assert confirmed == [[]] * len(hosts)


def test_peers_that_offer_one_name_at_once_share_the_work():
    network, confirmed, sent = overlay_with_an_index(128, 1), [], []
    network.on_send = lambda _, message: sent.append(getattr(message, "content", message))
    for host in network.hosts.values():
        announce(network, host, confirmed)
    network.run(0.5)
    assert confirmed == [[]] * 128
    assert sum(isinstance(message, m.Announce) for message in sent) < 128 * 128 / 3


def test_nothing_is_confirmed_while_a_peer_cannot_hear():
    network, confirmed = overlay_with_an_index(16, 1), []
    source, deaf, *_ = network.hosts.values()
    deaf.stalled_until = network.now + 0.3
    announce(network, source, confirmed)
    network.run(0.25)
    assert not confirmed
    network.run(0.25)
    assert confirmed == [[]]


@pytest.mark.parametrize("beyond", [0, 1])
def test_a_reference_under_a_level_that_names_no_area_stops_no_announcement(beyond):
    network, confirmed = overlay_with_an_index(16, 1), []
    source, other, *_ = network.hosts.values()
    source.core.table.quad[network.space.bits + beyond] = other.ref
    announce(network, source, confirmed)
    network.run(0.5)
    assert confirmed == [[]]
