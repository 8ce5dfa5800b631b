"""What is remembered of a name, for how long, and at what cost. The tests move the clock."""

import asyncio
import random
from types import SimpleNamespace

import dns.edns
import dns.flags
import dns.message
import pytest
from dns.rcode import Rcode

from quadpeer import Unreachable, limits
from quadpeer.node.runtime.log import Log
from quadpeer.resolver.responder import Responder, Route
from quadpeer.resolver.views import Views
from tests.resolver.fakes import Source

ROUTE = Route("10.0.0.2", "10.0.0.1", is_stream=False)


@pytest.fixture
def clock(monkeypatch):
    clock = SimpleNamespace(now=1e9)
    monkeypatch.setattr("quadpeer.resolver.views.monotonic", lambda: clock.now)
    return clock


@pytest.fixture
def source():
    return Source()


@pytest.fixture
async def responder(source, clock):
    views = Views(lambda: source, "0", Log())
    yield Responder(lambda: source, views)
    await views.stop()


@pytest.fixture
def ask(responder):
    """Gives the reply's bytes if it comes from memory, and a future if the query must wait."""

    def ask(service, kind="A"):
        query = dns.message.make_query(f"{service}.service.quadpeer.internal", kind)
        return responder.respond(query.to_wire(), ROUTE)

    return ask


def said(wire):
    reply = dns.message.from_wire(wire)
    return str(reply.answer[0][0]) if reply.answer else reply.rcode()


async def test_queries_that_wait_share_one_choice(source, ask):
    waiting = asyncio.gather(*(ask("slow") for _ in range(300)))
    source.released.set()
    assert set(map(said, await waiting)) == {"10.0.0.7"}
    assert source.choices == {"slow": 1}


@pytest.mark.parametrize(("period", "interval"), [(0.25, 0.125), (1, 0.5), (60, 1)])
async def test_a_view_is_fresh_then_due_then_not_served(source, ask, clock, period, interval):
    source.period = period
    source.released.set()
    await ask("slow")
    source.released.clear()
    source.groups = ([("10.0.0.8", 80)],)
    for step, choices in (0.99, 1), (0.02, 2), (0.48, 2):
        clock.now += step * interval
        assert said(ask("slow")) == "10.0.0.7"
        await asyncio.sleep(0)
        assert source.choices["slow"] == choices
    clock.now += 0.02 * interval
    waiting = ask("slow")
    source.released.set()
    assert (said(await waiting), source.choices["slow"]) == ("10.0.0.8", 2)


@pytest.mark.parametrize("rate", [8, 256])
async def test_choices_do_not_grow_with_the_rate_of_queries(source, ask, clock, rate):
    await ask("web")
    for _ in range(3 * rate):
        clock.now += 1 / rate
        assert said(ask("web")) == "10.0.0.7"
        await asyncio.sleep(0)
    assert source.choices == {"web": 1 + 6}  # one each half period


async def test_an_idle_name_costs_nothing_and_is_not_answered_from_an_old_view(source, ask, clock):
    source.period = 0.001  # so that any timer would be due at once
    tasks = asyncio.all_tasks()
    await ask("web")
    await asyncio.sleep(0.01)
    assert (asyncio.all_tasks(), source.choices) == (tasks, {"web": 1})
    clock.now += 3600
    source.groups = ([("10.0.0.8", 80)],)
    assert said(await ask("web")) == "10.0.0.8"


@pytest.mark.parametrize(("problem", "rcode"), [(None, Rcode.NXDOMAIN), ("down", Rcode.SERVFAIL)])
async def test_no_instance_is_remembered_too_but_not_once_due(source, ask, clock, problem, rcode):
    groups, source.groups, source.problem = source.groups, (), problem
    assert said(await ask("web")) == said(ask("web")) == rcode
    clock.now += 0.51
    source.groups = groups
    assert said(await ask("web")) == "10.0.0.7"


async def test_a_peer_that_was_not_running_is_asked_again_at_once(source, ask):
    async def refuse(*_, **__):
        raise Unreachable("this peer is not running")

    source.choose = refuse
    assert said(await ask("web")) == Rcode.SERVFAIL
    del source.choose
    assert said(await ask("web")) == "10.0.0.7"


@pytest.mark.parametrize(
    ("edns", "flags"),
    [
        ({}, dns.flags.RD),  # glibc
        ({"payload": 512}, dns.flags.RD),  # HAProxy
        ({"payload": 1232, "want_dnssec": True}, dns.flags.CD),  # Unbound
        (
            {"options": [dns.edns.GenericOption(10, b"a cookie")]},
            dns.flags.RD | dns.flags.AD,
        ),  # dig
    ],
)
async def test_usual_queries_need_no_task_and_no_dnspython(
    responder, ask, monkeypatch, edns, flags
):
    await ask("web")
    query = dns.message.make_query("wEb.SERVICE.quadPeer.internal", "A", flags=flags, **edns)
    sent, tasks = query.to_wire(), asyncio.all_tasks()
    with monkeypatch.context() as patch:
        patch.delattr(dns.message, "from_wire")
        wire = responder.respond(sent, ROUTE)
    reply = dns.message.from_wire(wire)
    assert query.is_response(reply) and asyncio.all_tasks() == tasks
    assert str(reply.answer[0]) == "wEb.SERVICE.quadPeer.internal. 1 IN A 10.0.0.7"
    assert reply.flags == dns.flags.QR | dns.flags.AA | flags & ~dns.flags.AD
    assert (reply.edns, reply.ednsflags) == (query.edns, query.ednsflags)


async def test_a_flood_of_names_pushes_out_no_name_in_use(source, ask, clock, monkeypatch):
    monkeypatch.setattr(limits, "DNS_NAMES", 8)
    await ask("web")
    for n in range(50):
        assert said(await ask(f"absent{n}")) == Rcode.NXDOMAIN
    held = [ask(f"slow-absent{n}") for n in range(50)]
    assert [said(reply.result()) for reply in held if reply.done()] == [Rcode.SERVFAIL] * 42
    assert (said(ask("web")), source.choices["web"]) == ("10.0.0.7", 1)
    clock.now += 60
    assert said(await ask("web")) == said(await ask("new")) == "10.0.0.7"
    assert len(asyncio.all_tasks()) <= 1 + 8


async def test_a_flood_of_names_gets_few_choices_and_takes_none_from_a_name_in_use(
    source, ask, clock
):
    await ask("web")
    clock.now += 60
    flood = [ask(f"absent{n}") for n in range(limits.DNS_UNKNOWN_BURST + 50)]
    assert [said(reply) for reply in flood if isinstance(reply, bytes)] == [Rcode.SERVFAIL] * 50
    in_use = await asyncio.gather(ask("web"), ask("own"), ask("web", "SRV"))
    assert all(dns.message.from_wire(wire).answer for wire in in_use)
    assert source.choices.total() == 1 + limits.DNS_UNKNOWN_BURST + 3
    clock.now += 0.01
    assert said(await ask("new")) == "10.0.0.7"


async def test_letter_cases_and_types_share_one_view(source, responder, ask, seed=1):
    rng = random.Random(seed)
    await ask("a-long-name")
    for kind in range(256, 500):
        name = "".join(rng.choice([letter, letter.upper()]) for letter in "a-long-name")
        assert (said(ask(name)), said(ask(name, kind))) == ("10.0.0.7", Rcode.NOERROR)
    (view,) = responder._views._offered.values()
    assert (len(view._replies), source.choices.total()) == (2, 1)


async def test_past_the_limit_only_the_name_with_the_most_waiting_fails(source, ask, monkeypatch):
    monkeypatch.setattr(limits, "DNS_QUERIES", 10)
    few, many = [ask("slow-few")], [ask("slow-many") for _ in range(9)]
    few += [ask("slow-few"), ask("web")]
    source.released.set()
    assert {said(await reply) for reply in few} == {"10.0.0.7"}
    assert {said(await reply) for reply in many} == {Rcode.SERVFAIL}
