"""Wrong values in all the state that is added to the paper's (invariant 4).

Each mechanism has one function here, which reaches into its private state on purpose. Only a
peer's identity, its settings and the queries of its application are left alone.
"""

import math
from collections.abc import Callable
from random import Random

from quadpeer.geometry.regions import Box
from quadpeer.protocol.base import messages as m
from quadpeer.protocol.base.context import IndirectRoute
from quadpeer.protocol.base.refs import Ref
from quadpeer.protocol.choosing.known import Known, KnownPeers
from quadpeer.protocol.choosing.subset import Rotation
from quadpeer.protocol.core import FastCore
from quadpeer.protocol.links.detector import Suspicion
from quadpeer.protocol.links.placement import Phase
from quadpeer.protocol.links.retransmission import Timer
from quadpeer.protocol.links.round_trips import Estimate
from quadpeer.protocol.membership.losses import Loss
from quadpeer.protocol.membership.profiles import HeldProfile
from quadpeer.protocol.membership.seedless import Missing
from quadpeer.protocol.moving.markers import Marker
from quadpeer.protocol.services.announcements import Branch, Echo
from quadpeer.protocol.services.index import Held
from quadpeer.protocol.services.names import ANY_NAME, NAMES_BITS, from_wire
from quadpeer.protocol.services.summaries import Subscriber
from quadpeer.protocol.watching.leases import HeldLease
from quadpeer.query.question import Question
from quadpeer.query.services import Endpoint, Offer
from quadpeer.sim.network import Host, Network


class Garbage:
    """A source of wrong values."""

    def __init__(self, network: Network, host: Host, hosts: list[Host]) -> None:
        self.rng: Random = network.rng
        self.space = network.space
        self._network = network
        self._host = host
        self._hosts = hosts

    def peer(self) -> Ref:
        return self.rng.choice(self._hosts).ref

    def time(self) -> float:
        near = self._network.now + self.rng.uniform(-2, 2)
        return self.rng.choice([near, near, 1e9, -1e9, math.inf, -math.inf, math.nan])

    def count(self) -> int:
        return self.rng.choice([0, 1, 5, -1, 10**9, -(10**9)])

    def timer(self) -> Timer:
        return Timer(self.time(), self.count())

    def mask(self) -> int:
        return self.rng.getrandbits(12)

    def flag(self) -> bool:
        return self.rng.random() < 0.5

    def in_channel(self, message: m.Message) -> None:
        self._network.place_in_channel(self._host, message, self.rng.random())


def _table(core: FastCore, garbage: Garbage) -> None:
    rng, table, contact = garbage.rng, core.table, garbage.peer()
    table.contacts[rng.choice([table.level(contact.key), rng.randrange(8)])] = contact
    table.doubts = garbage.mask()
    state = rng.choice(table.neighbour_states)
    state.lacks, state.spares, state.last_sent = (
        garbage.mask(),
        (garbage.peer(),),
        (garbage.mask(), 1),
    )
    state.changed_at, state.warned_at = garbage.time(), garbage.time()


def _placement(core: FastCore, garbage: Garbage) -> None:
    """A peer that wrongly takes itself for a leaver would stop, which no protocol can repair."""
    rng, placement = garbage.rng, core.links.placement
    phases = [Phase.MEMBER] * 12 + [phase for phase in Phase if phase is not Phase.LEAVING]
    placement._phase, core.context.state = rng.choice(phases), rng.choice(phases).shown
    gap = rng.choice(placement._gaps)
    gap.confirmed, gap.proof_flags = True, rng.randrange(32)
    gap.proven_range = rng.choice([0, math.inf, math.nan, garbage.peer().key])
    gap.confirmed_at, gap.empty_since, gap.quarantined_until = (garbage.time() for _ in range(3))
    for name in vars(placement):
        if name.endswith(("_at", "_until")):
            setattr(placement, name, garbage.time())


def _quad_tree(core: FastCore, garbage: Garbage) -> None:
    core.quad_tree._asked_at = {level: garbage.time() for level in range(4)}
    core.quad_tree._waiting_since = garbage.time()
    garbage.in_channel(m.QLinearize(m.Step.HINT, None, garbage.mask(), (garbage.peer(),)))


def _reliable(core: FastCore, garbage: Garbage) -> None:
    reliable, context = core.links.reliable, core.context
    reliable.deliver(garbage.peer(), m.Linearize(garbage.peer()))
    context.outbox.clear()  # so that only a repeat can deliver it
    context.to_self.clear()
    for entry in reliable._pending.values():
        entry.sent_at, entry.timer = garbage.time(), garbage.timer()
    for _ in range(4):
        reliable._delegations[garbage.peer().incarnation, garbage.peer().incarnation] = (
            garbage.count()
        )
    reliable._receipts.add(garbage.count())


def _round_trips(core: FastCore, garbage: Garbage) -> None:
    timer = core.links.round_trips
    timer._estimates[garbage.peer().incarnation] = Estimate(
        garbage.time(),
        garbage.time(),
        garbage.time(),
        garbage.time(),
        garbage.count(),
        garbage.time(),
    )
    timer._surprised_at[garbage.peer().incarnation] = garbage.time()
    timer._misled_until, timer.is_wide = garbage.time(), garbage.flag()
    timer._delay, timer._far, timer._next_rise_at = (garbage.time() for _ in range(3))


def _detector(core: FastCore, garbage: Garbage) -> None:
    # A suspicion that is ripe for eviction is a crash, for which searches have no promise.
    detector, suspect, pings = core.links.detector, garbage.peer(), min(garbage.count(), 5)
    detector._suspicions[suspect.incarnation] = Suspicion(suspect, garbage.time(), pings)
    detector._heard_at = {w.incarnation: garbage.time() for w in core.table.routes()}
    detector._reassure_at = garbage.time()


def _detours(core: FastCore, garbage: Garbage) -> None:
    peer, helper = garbage.peer(), garbage.peer()
    detour = IndirectRoute(peer, helper, garbage.time(), garbage.time(), garbage.count())
    core.context.detours[peer.incarnation] = detour


def _tombstones(core: FastCore, garbage: Garbage) -> None:
    successor = garbage.rng.choice([None, garbage.peer()])
    core.links.tombstones.add(garbage.peer(), has_left=garbage.flag(), successor=successor)
    for stone in core.links.tombstones._entries.values():
        stone.added_at, stone.pings = garbage.time(), garbage.count()
    core.links.tombstones._expired[garbage.peer().incarnation] = None


def _reverse_edges(core: FastCore, garbage: Garbage) -> None:
    peer = garbage.peer()
    core.links.reverse_edges._heard[peer.incarnation] = peer, garbage.time()


def _joining(core: FastCore, garbage: Garbage) -> None:
    joining = core.joining
    joining.lost.append(garbage.peer().address)
    joining._request_at = garbage.time()
    joining._requests, joining._periods = garbage.count(), garbage.count()
    joining._was_welcomed = garbage.flag()
    joining._joining_seeds.append(garbage.peer().incarnation)


def _leaving(core: FastCore, garbage: Garbage) -> None:
    leaving = core.leaving
    leaving._told, leaving._was_ready = [garbage.peer(), None], garbage.flag()
    leaving._needed_at, leaving._deadline = garbage.time(), garbage.time()


def _delivery(core: FastCore, garbage: Garbage) -> None:
    core.delivery._memory.forgotten_until = garbage.time()
    core.delivery._memory.received[garbage.count()] = garbage.time()


def _queries(core: FastCore, garbage: Garbage) -> None:
    rng, asker = garbage.rng, garbage.peer()
    core.subqueries._coordinators[rng.choice([1, asker.incarnation])] = asker, garbage.time()
    core.table.evicted_at, core.table.settled_at = garbage.time(), (garbage.time(), garbage.mask())
    core.visits._in_flight, core.visits._window = garbage.count(), garbage.count()
    space = garbage.space
    question = Question(Box(space, space.low, space.high), rng.choice([None, 1]))
    garbage.in_channel(m.Ask(1, asker, question, asker.key, 8, garbage.flag(), math.inf, 1e9, 7))
    garbage.in_channel(m.Results(1, 1, asker, m.Progress.DONE))


def services(core: FastCore, garbage: Garbage) -> None:
    rng, index, summaries = garbage.rng, core.index, core.summaries

    def names() -> int:
        return rng.choice([0, 0, rng.getrandbits(NAMES_BITS)])

    def summary() -> int:
        return from_wire(names(), names())

    index.is_active, index._periods, summaries._periods = (
        garbage.flag(),
        garbage.count(),
        garbage.count(),
    )
    index._recent[rng.randrange(2)][rng.randrange(8)] = summary()
    index._confirmed[rng.randrange(8)] = summary() & ~ANY_NAME
    index._own_health._shown_until["gone"] = index._own_health._failed_at["gone"] = garbage.time()
    for level, edge in [*core.table.quad.items(), (rng.randrange(8), garbage.peer())]:
        if garbage.flag():
            index.held[level] = Held(edge.incarnation, summary(), garbage.flag(), garbage.count())
            index.held[level].periods = index.held[level].serial
            summaries._asked[edge.incarnation] = garbage.timer()
    for peer in [garbage.peer(), *core.links.reverse_edges]:
        sent = m.Summary(core.context.me, 1, names(), garbage.flag(), names())
        wrong = Subscriber(peer, garbage.time(), garbage.timer(), sent)
        if garbage.flag():
            summaries._subscribers[peer.incarnation] = wrong
    core.announcements._due = {
        name: garbage.time() for name in (*core.context.own.services, "gone")
    }
    branch = Branch(garbage.count(), garbage.time(), garbage.flag())
    core.announcements._branches[rng.randrange(8), names(), rng.randrange(8)] = branch
    core.announcements._echoes.append(Echo([branch], garbage.time(), lambda: None))
    index._earlier.append({rng.randrange(8): names()})


def _choosing(core: FastCore, garbage: Garbage) -> None:
    known, peer = core.context.own.part(KnownPeers), garbage.peer()
    record = m.PeerRecord(peer, {}, garbage.time(), {"web": Offer(80)}, garbage.peer().position)
    known.peers[garbage.rng.choice([peer, garbage.peer()]).incarnation] = Known(
        record, garbage.time()
    )
    known.void_before = garbage.time()
    core.choosing._skipped_at[peer.incarnation] = garbage.time()
    core.choosing._rotations["web"] = rotation = Rotation(garbage.count())
    rotation._lightest = garbage.time()
    core.choosing._walking[""] = garbage.count()


def _seedless(core: FastCore, garbage: Garbage) -> None:
    side = garbage.rng.randrange(2)
    core.table.neighbour_states[side].is_seedless = garbage.flag()
    core.seedless._beside[side] = garbage.peer()
    core.seedless._absences[side] = Missing(garbage.peer(), garbage.time(), garbage.time())


def _losses(core: FastCore, garbage: Garbage) -> None:
    peer, profiles = garbage.peer(), core.profiles
    profile = m.Profile(peer, 1, {}, (m.InstanceRecord("gone", Endpoint(None, 80)),))
    profiles._held[peer.incarnation] = HeldProfile(profile, garbage.count(), garbage.time())
    profiles._sent_to.add(garbage.peer().incarnation)
    profiles._next_change_at, profiles._periods = garbage.time(), garbage.count()
    for record in core.losses.evicted, core.losses.departed:
        record[peer.identity] = Loss(peer, garbage.time(), profile)


def _moving_and_watching(core: FastCore, garbage: Garbage) -> None:
    core.markers._markers = [Marker(garbage.time(), garbage.time())]
    core.markers._told, core.markers._was_leaving = [garbage.peer(), None], garbage.flag()
    core.moving._leave_at, core.moving._ready_at = garbage.time(), garbage.time()
    lease = m.Lease(garbage.count(), garbage.peer())
    core.leases._held[lease.watch] = HeldLease(
        lease,
        garbage.time(),
        garbage.peer().key,
        garbage.peer().key,
        garbage.time(),
        garbage.flag(),
    )
    core.leases._neighbours = [garbage.peer(), None]


def _false_leave(core: FastCore, garbage: Garbage) -> None:
    """From a peer that stays. It takes an edge away, so it comes before any search is watched."""
    rng = garbage.rng
    if rng.random() < 0.25:
        leaver = rng.choice([garbage.peer(), *core.table.routes()])
        successor = rng.choice([None, garbage.peer()])
        core.repair.on_leave(m.Leave(leaver, successor, garbage.peer(), garbage.flag()))


CORRUPTIONS: list[Callable[[FastCore, Garbage], None]] = [
    _reliable,
    _table,
    _placement,
    _quad_tree,
    _round_trips,
    _detector,
    _detours,
    _tombstones,
    _reverse_edges,
    _joining,
    _leaving,
    _delivery,
    _queries,
    services,
    _choosing,
    _seedless,
    _losses,
    _moving_and_watching,
    _false_leave,
]


def corrupt_added_state(network: Network, host: Host, hosts: list[Host]) -> None:
    garbage = Garbage(network, host, hosts)
    for corrupt in CORRUPTIONS:
        if corrupt is _table or garbage.flag():
            corrupt(host.fast, garbage)
