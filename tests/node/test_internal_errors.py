"""A bug in one mechanism stops no other, and every timeout holds."""

import asyncio
from unittest.mock import Mock

import pytest

import quadpeer
from quadpeer.protocol.base import messages as m
from quadpeer.protocol.links.reliable_sender import ReliableSender
from quadpeer.protocol.queries.searches import Searches
from quadpeer.protocol.queries.walks import Walks
from tests.support import PATIENCE, eventually, free_port, overlay
from tests.trials.scenarios import settled_overlay


def fail(*_):
    raise RuntimeError("a planted bug")


def fail_after(method):
    return lambda *arguments: fail(method(*arguments))


def never_joined():
    return quadpeer.Peer((0.5, 0.5), join=[f"127.0.0.1:{free_port()}"], period=0.05)


@pytest.mark.parametrize("step", ["poll", "tick"])
async def test_the_later_mechanisms_run_after_one_that_raises(step, monkeypatch, caplog):
    monkeypatch.setattr(ReliableSender, step, fail_after(getattr(ReliableSender, step)))
    later = Mock(wraps=getattr(Walks, step))
    monkeypatch.setattr(Walks, step, lambda walks: later(walks))
    async with asyncio.timeout(PATIENCE), never_joined() as peer:
        assert not (await peer.peers(timeout=0.1)).complete
        await eventually(lambda: later.called)
        assert (await peer.status()).counters["internal_errors"]
    assert caplog.text.count("internal error") == 1


@pytest.mark.parametrize("mechanism", [Searches, Walks])
async def test_a_query_times_out_although_its_own_mechanism_raises(mechanism, monkeypatch):
    monkeypatch.setattr(mechanism, "poll", fail)
    async with asyncio.timeout(PATIENCE), never_joined() as peer:
        ask = peer.search if mechanism is Searches else peer.nearest
        with pytest.raises(quadpeer.QueryTimeout, match="internal error"):
            await ask((0.1, 0.1), timeout=0.1)
        assert (
            not peer._node.incarnations.current.core.searches and not peer._node.queries._backstops
        )


async def test_what_a_handler_sent_before_it_raised_goes_out():
    async with overlay([(0.1, 0.1)]) as (seed,):
        handlers = seed._node.incarnations.current.core._handlers
        for kind in handlers:
            handlers[kind] = fail_after(handlers[kind])
        async with quadpeer.Peer((0.9, 0.9), period=0.25) as other:
            assert (await other.join(seed.address, timeout=PATIENCE)).name == "p0"


def test_a_message_to_itself_that_raises_holds_up_no_other():
    core = next(iter(settled_overlay(2, 1).hosts.values())).fast
    errors, handled, me = [], [], core.context.me
    core._handlers |= {m.JoinRequest: fail, m.Ack: handled.append}
    core.context.to_self += [m.JoinRequest(me, 0.0), m.Ack(1)]
    core.on_error = errors.append
    core.settle()
    assert (len(errors), len(handled)) == (1, 1)


def test_in_the_simulator_a_bug_is_raised():
    network = settled_overlay(2, 1)
    next(iter(network.hosts.values())).fast._ticks.append(fail)
    with pytest.raises(RuntimeError, match="planted"):
        network.run(2)
