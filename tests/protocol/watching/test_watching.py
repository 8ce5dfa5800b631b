"""Watching a region, simulated. `scripts/soak watching` measures it at full size."""

import math

import pytest

from quadpeer import limits
from quadpeer.geometry.division import Site
from quadpeer.geometry.regions import Ball
from quadpeer.geometry.spaces import parse_space
from quadpeer.protocol.base import messages as m
from quadpeer.query.filters import Filter
from quadpeer.query.question import Question
from tests.protocol.helpers import cut_off, in_order, names
from tests.trials.checks import ask_all
from tests.trials.scenarios import settled_overlay

CENTRE, RADIUS = (0.3, 0.3), 0.2
FOR_WATCHES = m.Ask, m.Results, m.Visit, m.Report, m.Invalidation, m.Update, m.Sublease


class Watcher:
    def __init__(self, slack=0.0, *, seed=1, peers=48, margin=0.0, here=False, where=None, **more):
        self.network = network = settled_overlay(peers, seed, parse_space("unit", 2, slack), **more)
        self.ball = Ball(network.space, CENTRE, RADIUS)
        self.inside = [h for h in in_order(network) if self.ball.rank(h.ref.position) is not None]
        self.outside = [host for host in in_order(network) if host not in self.inside]
        self.host, self.lines, self.shown = self.outside.pop(), [], []

        def place(position):
            return Question(
                Ball(network.space, position if here else CENTRE, RADIUS), None, Filter(where=where)
            )

        with network.driving(self.host) as core:
            self.watch = core.watches.start(place, margin, self._note, follows_its_owner=here)
        self.first = self.during(2)

    def _note(self, changes):
        for kind, match, reason in changes:
            self.lines.append(" ".join(filter(None, [kind, match and match.name, reason])))
            self.shown += [match] if match else []

    def during(self, periods):
        self.network.run(periods)
        lines, self.lines = self.lines, []
        return lines

    def record_messages(self):
        """The list that will hold the type of each message that is sent for a walk or a watch."""
        sent = []

        def note(_, message):
            if (kind := type(getattr(message, "content", message))) in FOR_WATCHES:
                sent.append(kind)

        self.network.on_send = note
        return sent

    def view(self):
        return sorted(name for name, _ in self.watch.view.members)


def test_the_present_members_come_first_and_then_nothing():
    w = Watcher()
    assert w.first == [*sorted(f"enter {host.ref.name}" for host in w.inside), "synced"]
    assert w.during(40) == []


@pytest.mark.parametrize("slack", [0, 0.05])
def test_entries_updates_and_exits_come_within_a_period(slack):
    w = Watcher(slack)
    host, name = w.outside[-1], w.outside[-1].ref.name
    for there, line in [
        ((0.3, 0.49), f"enter {name}"),
        ((0.31, 0.48), f"update {name}"),
        ((0.3, 0.51), f"exit {name} moved"),
        ((0.3, 0.49), f"enter {name}"),
        ((0.9, 0.9), f"exit {name} moved"),
    ]:
        w.network.move(host, there)
        assert w.during(1) == [line]
        assert w.shown[-1].distance == math.dist(CENTRE, w.shown[-1].position)
        assert w.during(2) == []


def test_a_join_a_change_of_tags_and_a_leave():
    w = Watcher(where="!draining")
    joiner = w.network.add(Site("joiner", (0.35, 0.25)))
    w.network.join(joiner, w.outside[:1])
    assert w.during(1) == ["enter joiner"]
    for tags, line in (
        ({"a": "1"}, "update joiner"),
        ({"draining": ""}, "exit joiner filtered"),
        ({}, "enter joiner"),
    ):
        with w.network.driving(joiner) as core:
            core.context.describe(tags)
        assert w.during(1) == [line]
    w.network.leave(joiner)
    assert w.during(1) == ["exit joiner left"]


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("peers", [10, 48])
def test_a_crash_is_told_within_five_periods(seed, peers):
    w = Watcher(seed=seed, peers=peers)
    if not w.inside:
        w.network.move(w.outside[0], CENTRE)
        w.during(3)
    victim = w.network.rng.choice(w.inside or w.outside[:1])
    w.network.crash(victim)
    assert w.during(5) == [f"exit {victim.ref.name} lost"]


@pytest.mark.parametrize("change", ["exit", "leave"])
def test_a_crash_that_is_not_yet_noticed_holds_up_no_other_news(change):
    w = Watcher(0.05, peers=96)
    victim, *_, other = w.inside
    w.network.move(other, (0.3, 0.49))
    w.during(3)
    other = w.network.hosts[other.ref.address]
    w.network.crash(victim)
    w.network.move(other, (0.3, 0.495))
    assert w.during(1) == [f"update {other.ref.name}"]
    if change == "exit":
        w.network.move(other, (0.3, 0.505))
    else:
        w.network.leave(other)
    assert w.during(0.7) == [f"exit {other.ref.name} {'moved' if change == 'exit' else 'left'}"]
    assert w.during(5) == [f"exit {victim.ref.name} lost"]


def test_a_margin_stops_flapping():
    w = Watcher(0.05, margin=0.02)
    host = w.outside[-1]
    for step in range(20):
        w.network.move(host, (0.3, 0.5 + (0.01 if step % 2 else -0.01)))
        w.network.run(1)
    assert [line for line in w.lines if not line.startswith("update")] == [f"enter {host.ref.name}"]


@pytest.mark.parametrize("slack", [0, 0.05])
def test_a_region_round_here_follows_its_owner(slack):
    w = Watcher(slack, here=True)
    for there in (0.5, 0.5), (0.52, 0.5), (0.1, 0.8):
        w.network.move(w.host, there)
        lines = w.during(3)
        (answer,) = ask_all(w.network, [(w.outside[0], Ball(w.network.space, there, RADIUS))])
        assert w.view() == sorted(names(answer))
        assert all(line.endswith("moved") for line in lines if line.startswith("exit"))


def test_after_a_gap_come_stale_the_differences_and_synced():
    w = Watcher()
    cut_off(w.network, [w.host])
    w.network.leave(leaver := w.inside[0])
    assert w.during(8) == ["stale"]
    w.network.is_cut = None
    assert w.during(12) == [f"exit {leaver.ref.name} lost", "synced"]


def test_standing_still_is_cheap():
    w = Watcher(peers=160)
    sent = w.record_messages()
    w.during(24)
    assert len(w.inside) >= 18
    assert len(sent) / 24 <= 10


@pytest.mark.parametrize("peers", [48, 400])
def test_a_move_within_the_slack_costs_one_update(peers):
    w = Watcher(0.01, peers=peers)
    host, sent = min(w.inside, key=lambda h: w.ball.rank(h.ref.position)), w.record_messages()
    x, y = host.ref.position
    w.network.move(host, (x + 0.001, y))
    assert (w.during(1), sent) == ([f"update {host.ref.name}"], [m.Update])


def test_a_fast_mover_sends_five_updates_a_period_and_its_last_position():
    w = Watcher(0.05)
    host, sent = min(w.inside, key=lambda h: w.ball.rank(h.ref.position)), w.record_messages()
    x, y = host.ref.position
    for step in range(200):
        w.network.move(host, there := (x + step / 1e4, y))
        w.network.run(0.01)
    w.during(0.3)
    assert len(sent) <= 11 and w.shown[-1].position == there


@pytest.mark.parametrize("seed", range(4))
def test_joins_new_anchors_and_leaves_need_no_walk(seed):
    w = Watcher(0.01, seed=seed)
    sent, network = w.record_messages(), w.network
    joiners = [network.add(Site(f"j{n}", (0.3 + n / 1e6, 0.3))) for n in range(5)]  # in one gap
    for joiner in joiners:
        network.join(joiner, w.outside[:1])
    assert sorted(w.during(2)) == [f"enter j{n}" for n in range(5)]
    network.move(joiners[2], (0.2, 0.4))
    assert w.during(3) == ["update j2"]
    for joiner in joiners:
        network.leave(network.hosts[joiner.ref.address])
    assert sorted(w.during(2)) == [f"exit j{n} left" for n in range(5)]
    assert set(sent) == {m.Update, m.Sublease, m.Invalidation}


@pytest.mark.parametrize("seed", range(4))
def test_a_join_is_noticed_after_every_holder_has_left(seed):
    w = Watcher(seed=seed)
    sent = w.record_messages()
    for host in [h for h in w.network.hosts.values() if h.fast.leases and h is not w.host]:
        w.network.leave(host)
    w.during(3)
    w.network.join(w.network.add(Site("joiner", CENTRE)), [w.host])
    assert w.during(1) == ["enter joiner"] and m.Visit not in sent


def test_the_watchers_own_small_moves_need_no_walk():
    w = Watcher(0.05, here=True, peers=160)
    (x, y), sent = w.host.ref.position, w.record_messages()
    w.network.move(w.host, there := (x, y + (0.04 if y < 0.5 else -0.04)))
    assert w.during(1) and not sent
    (answer,) = ask_all(w.network, [(w.outside[0], Ball(w.network.space, there, RADIUS))])
    assert w.view() == sorted(names(answer))


def test_watches_of_one_region_share_a_lease_whatever_their_filters():
    w, changes = Watcher(0.01), []
    host, sent = w.inside[0], w.record_messages()
    alike = Question(Ball(w.network.space, CENTRE, RADIUS), None, Filter(where="van"))
    with w.network.driving(w.host) as core:
        core.watches.start(lambda _: alike, 0.0, changes.extend)
    with w.network.driving(host) as core:
        core.context.describe({"van": ""})
    assert (w.during(1), sent) == ([f"update {host.ref.name}"], [m.Update])
    w.host.fast.watches.cancel(w.watch)
    w.network.leave(host)
    assert w.during(1) == []
    assert [change.kind for change in changes] == ["synced", "enter", "exit"]


@pytest.mark.parametrize("end", ["move", "leave", "crash"])
def test_a_late_update_changes_nothing(end):
    w = Watcher(0.05)
    host, late = min(w.inside, key=lambda h: w.ball.rank(h.ref.position)), []
    x, y = host.ref.position
    w.network.on_send = lambda _, message: late.append(getattr(message, "content", None))
    w.network.move(host, (x + 0.01, y))
    w.during(1)
    (update,) = (message for message in late if type(message) is m.Update)
    getattr(w.network, end)(host, *[(x + 0.02, y)] * (end == "move"))
    assert len(w.during(6)) == 1
    w.network.place_in_channel(w.host, update, 0.1)
    assert w.during(3) == []


def test_a_record_that_is_too_long_for_an_update_is_fetched(monkeypatch):
    monkeypatch.setattr("quadpeer.protocol.watching.leases._UPDATE_BYTES", 0)
    w = Watcher()
    with w.network.driving(host := w.inside[0]) as core:
        core.context.describe({"a": "1"})
    assert w.during(1) == [f"update {host.ref.name}"]


@pytest.mark.parametrize("end", ["cancel", "crash"])
def test_a_watcher_that_is_gone_leaves_nothing_behind(end):
    w = Watcher()
    assert sum(len(host.fast.leases) for host in w.network.hosts.values()) >= len(w.inside)
    w.network.crash(w.host) if end == "crash" else w.host.fast.watches.cancel(w.watch)
    w.network.move(w.inside[0], CENTRE)
    w.during(32)
    assert sum(len(host.fast.leases) for host in w.network.hosts.values()) == 0


def test_a_peer_that_grants_no_lease_is_asked_each_period(monkeypatch):
    monkeypatch.setattr(limits, "LEASES", 0)
    w = Watcher(0.05)
    host = w.inside[0]
    with w.network.driving(host) as core:
        core.context.describe({"a": "1"})
    assert w.during(1.2) == [f"update {host.ref.name}"]


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("peers", [2, 3, 12])
def test_the_last_members_are_lost_although_the_view_stays_stale(peers, seed):
    network = settled_overlay(peers, seed, parse_space("unit", 2, 0.0))
    watcher, *others = network.hosts.values()
    everywhere, changes = Question(Ball(network.space, CENTRE, 2.0)), []
    with network.driving(watcher) as core:
        core.watches.start(lambda _: everywhere, 0.0, changes.extend)
    network.run(2)
    changes.clear()
    for host in others:
        network.crash(host)
    network.run(5 if peers == 2 else 40)
    said = [(kind, match and match.name, reason) for kind, match, reason in changes]
    assert said[0] == ("stale", None, None)
    assert sorted(said[1:]) == sorted(("exit", host.ref.name, "lost") for host in others)


@pytest.mark.parametrize("seed", [2, 35, 40])
def test_a_member_that_leaves_just_after_a_new_anchor_has_left_and_does_not_move_back(seed):
    w = Watcher(0.02, seed=seed, peers=8)
    van = (w.inside or w.outside)[0]

    def move(position, line):
        arrived = []
        w.network.move(van, position, lambda: arrived.append(True))
        w.network.run_until(lambda: arrived and line in w.lines, 5, step=0.005)
        w.during(0)

    move((0.4, 0.4), f"{'update' if w.inside else 'enter'} {van.ref.name}")
    move((0.9, 0.9), f"exit {van.ref.name} moved")
    move(CENTRE, f"enter {van.ref.name}")
    w.network.leave(van)
    assert w.during(3) == [f"exit {van.ref.name} left"]
