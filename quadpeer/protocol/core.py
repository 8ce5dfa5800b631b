"""One incarnation's protocol: the list of its mechanisms, and the calls that drive them.

The core has no I/O and no clock. A driver, which is the daemon or the simulator, must do this:

- Call `list_timeout` and `quad_timeout` once a period each, `receive` for each message addressed
  to this incarnation or to ANYONE, and `wake` once `context.alarm` has come.
- Start anything else, such as a search, between `advance(now)` and `settle()`.
- After each of these, empty `context.outbox` and `context.events`, and look at `context.alarm`,
  which may have moved either way.
- Give a time that never runs backwards.
- Give every incarnation of one peer the same `PeerState`.

A driver of real sockets may also call `on_suspension` and `shed`, and serve a plain search in place
through `search_quad`. A peer enters the overlay through `joining`, and ends with `leave`.

An exception in a handler, tick or poll goes to `on_error`, which raises it. If a driver sets one
that returns, the other mechanisms still run.
"""

from collections import defaultdict
from collections.abc import Callable
from random import Random
from typing import TypeVar

from quadpeer.errors import Refused, paper_lacks
from quadpeer.protocol.acceleration.careful_search import CarefulSearch
from quadpeer.protocol.acceleration.fast_list import FastList
from quadpeer.protocol.acceleration.fast_quad_tree import FastQuadTree
from quadpeer.protocol.base import timing
from quadpeer.protocol.base.context import Context
from quadpeer.protocol.base.events import Departed, State
from quadpeer.protocol.base.mechanism import Handlers, Mechanism
from quadpeer.protocol.base.messages import Envelope, Message
from quadpeer.protocol.base.peer_state import PeerState
from quadpeer.protocol.base.refs import Ref
from quadpeer.protocol.base.table import Table
from quadpeer.protocol.choosing.choosing import Choosing
from quadpeer.protocol.choosing.resolving import Resolving
from quadpeer.protocol.links.conflicts import IdentityConflicts
from quadpeer.protocol.links.links import Links
from quadpeer.protocol.membership.inbound import Inbound
from quadpeer.protocol.membership.introduction import Introduction
from quadpeer.protocol.membership.joining import Joining
from quadpeer.protocol.membership.leaving import Leaving
from quadpeer.protocol.membership.losses import Losses
from quadpeer.protocol.membership.profiles import Profiles
from quadpeer.protocol.membership.repair import Repair
from quadpeer.protocol.membership.seedless import Seedless
from quadpeer.protocol.moving.markers import MoveMarkers
from quadpeer.protocol.moving.moving import Moving
from quadpeer.protocol.paper.build_list import BuildList
from quadpeer.protocol.paper.build_quad_tree import BuildQuadTree
from quadpeer.protocol.paper.search_quad import SearchQuad
from quadpeer.protocol.payloads.delivery import Delivery
from quadpeer.protocol.payloads.sending import Sending
from quadpeer.protocol.queries.coordinator import Coordinator
from quadpeer.protocol.queries.extension import Extension
from quadpeer.protocol.queries.reports import Reports
from quadpeer.protocol.queries.searches import Searches
from quadpeer.protocol.queries.subqueries import Subqueries
from quadpeer.protocol.queries.visits import Visits
from quadpeer.protocol.queries.walks import Walks
from quadpeer.protocol.services.announcements import Announcements
from quadpeer.protocol.services.index import Index
from quadpeer.protocol.services.summaries import Summaries
from quadpeer.protocol.watching.leases import Leases
from quadpeer.protocol.watching.watches import Watches

M = TypeVar("M", bound=Mechanism)
E = TypeVar("E", bound=Extension)


def _raise(error: Exception) -> None:
    raise error


def _ignore(message: Message) -> None:
    pass


class Core:
    """The paper's protocol, rule for rule, with acknowledged delegation.

    A variant of the protocol is a subclass that names other rules."""

    list_rules: type[BuildList] = BuildList
    quad_rules: type[BuildQuadTree] = BuildQuadTree
    search_rules: type[SearchQuad] = SearchQuad
    detects_failures = False
    joining: Introduction | Joining

    def __init__(
        self,
        me: Ref,
        bits: int,
        period: float,
        rng: Random,
        now: float,
        own: PeerState | None = None,
    ) -> None:
        self.context = Context(me, bits, period, rng, now, own or PeerState())
        self.table = Table(self.context)
        self.links = Links(self.context, self.table, detects_failures=self.detects_failures)
        self.on_error: Callable[[Exception], None] = _raise
        self._absence = timing.ABSENCE * period
        self._handlers: Handlers = {}
        self._ticks: list[Callable[[], None]] = []
        self._polls: list[Callable[[], None]] = []
        self.plug(self.links.round_trips)
        self.plug(self.links.reliable)
        self._assemble(self.links)

    def _assemble(self, links: Links) -> None:
        context, table, plug = self.context, self.table, self.plug
        self.build_list = plug(self.list_rules(context, table, links.reliable))
        self.quad_tree = plug(self.quad_rules(context, table, self.build_list))
        self.search_quad = plug(self.search_rules(context, table, self.quad_tree))
        self.searches = plug(Searches(context, self.search_quad))
        self.joining = plug(Introduction(context, table, self.build_list, self.quad_tree))
        # The codec reads every kind of message, and the paper has rules for only a few.
        self._handlers = defaultdict(lambda: _ignore, self._handlers)

    def fast_for(self, feature: str) -> "FastCore":
        """This core, for a feature that only the accelerated protocol has."""
        raise Refused(paper_lacks(feature))

    def plug(self, mechanism: M) -> M:
        """Mechanisms are ticked and polled in the order in which they were plugged in."""
        self._handlers |= mechanism.handlers()
        if type(mechanism).tick is not Mechanism.tick:
            self._ticks.append(mechanism.tick)
        if type(mechanism).poll is not Mechanism.poll:
            self._polls.append(mechanism.poll)
        return mechanism

    def advance(self, now: float) -> None:
        context, links = self.context, self.links
        absent, context.now = now - context.now > self._absence, now
        if absent:
            links.placement.on_stall()
            links.round_trips.on_stall()
        if (lateness := now - context.alarm) > links.round_trips.pace:
            links.round_trips.note_delay(lateness)
        if lateness > timing.STALL * context.period:
            self._on_stall()

    def _on_stall(self) -> None:
        self.links.detector.excuse_everyone()

    def settle(self) -> None:
        """Handle what this peer has sent to itself."""
        to_self = self.context.to_self
        while to_self:
            message = to_self.pop(0)
            try:
                self._handlers[type(message)](message)
            except Exception as error:
                self._survive(error)

    def receive(self, message: Message, now: float) -> None:
        context = self.context
        if now - context.now > self._absence:
            self.advance(now)
        context.now = now
        try:
            self._handlers[type(message)](message)
        except Exception as error:
            self._survive(error)
        if context.to_self:
            self.settle()

    def list_timeout(self, now: float) -> None:
        self.advance(now)
        self._run_each([*self._ticks, self.build_list.list_timeout])
        self.wake(now)

    def quad_timeout(self, now: float) -> None:
        self.advance(now)
        self._run_each([self.quad_tree.quad_timeout])
        self.settle()

    def wake(self, now: float) -> None:
        self.advance(now)
        self.context.clear_alarm()
        self._run_each(self._polls)
        self.settle()

    def leave(self) -> None:
        """The paper has no way to leave, so the peer just stops. `Departed` says when it may."""
        self.context.become(State.LEAVING)
        self.context.events.append(Departed())

    def on_suspension(self, now: float) -> None:
        """The machine has slept. Others may have evicted this peer meanwhile, and their silence
        was not their fault."""
        self.advance(now)
        self.links.placement.on_stall()
        self._on_stall()

    def shed(self, envelope: Envelope | None, now: float) -> None:
        """The driver cannot keep up, and drops this envelope or some other query. An envelope is
        still acknowledged, because its retransmissions would add to the load."""
        self.context.now = now
        if envelope:
            self.links.reliable.accept(envelope)

    def _run_each(self, steps: list[Callable[[], None]]) -> None:
        for step in steps:
            try:
                step()
            except Exception as error:
                self._survive(error)

    def _survive(self, error: Exception) -> None:
        # The mechanism may not have got as far as asking for its next poll.
        self.context.wake_by(self.context.now + self.context.retry)
        self.on_error(error)


class FastCore(Core):
    """The daemon's protocol: accelerated, with membership, services and all the queries."""

    detects_failures = True
    build_list: FastList
    quad_tree: FastQuadTree
    joining: Joining

    def _assemble(self, links: Links) -> None:
        plug = self.plug
        self.build_list = fast_list = FastList(links)
        self.quad_tree = quad_tree = FastQuadTree(links, fast_list)
        self.joining = Joining(links, fast_list)
        self.profiles = Profiles(links)
        self.losses = losses = Losses(links, self.profiles)
        self.repair = Repair(links, fast_list, quad_tree, self.joining, losses)
        self.leaving = Leaving(links)
        self.seedless = Seedless(links, self.repair)
        for upkeep in (
            links.detector,
            links.detours,
            links.tombstones,
            links.reverse_edges,
            IdentityConflicts(self.context),
            self.repair,
            self.leaving,
            quad_tree,
            links.placement,
            self.joining,
            fast_list,
            self.seedless,
            self.profiles,
            losses,
        ):
            plug(upkeep)
        plug(
            Inbound(links, fast_list, quad_tree, self.joining, self.leaving, self.seedless, losses)
        )

        self.search_quad = plug(CarefulSearch(links, quad_tree))
        self.searches = plug(Searches(self.context, self.search_quad))
        self._extensions: list[Extension] = []

        # The index of services
        self.index = index = self._extend(Index(links))
        self.summaries = plug(Summaries(links, index))
        self.announcements = plug(Announcements(links, index))

        self.markers = self._extend(MoveMarkers(links))

        # Walks
        plug(Reports(links, self._extensions))
        self.subqueries = plug(Subqueries(links, self._extensions))
        self.visits = plug(Visits(links, self.searches))
        self.walks = walks = plug(Walks(links, self.visits, self.subqueries))
        self.coordinator = plug(Coordinator(links, self.subqueries, walks, self._extensions))

        # Payloads
        self.delivery = plug(Delivery(links))
        self.sending = Sending(self.context, walks, self.delivery)

        # Choosing instances
        self.choosing = self._extend(Choosing(links, walks))
        self.resolving = plug(Resolving(links, self.visits, self.choosing))
        self.announcements.on_news = self.resolving.on_news

        self.moving = plug(Moving(links, self.joining, self.leaving, self.markers, self._is_busy))

        # Watching
        self.leases = self._extend(Leases(links))
        self.watches = plug(Watches(links, walks))

    def _extend(self, extension: E) -> E:
        """Plug in a mechanism that also takes part in the walks that reach this peer."""
        self._extensions.append(extension)
        return self.plug(extension)

    def fast_for(self, feature: str) -> "FastCore":
        return self

    def leave(self) -> None:
        self.leaving.begin()

    def on_suspension(self, now: float) -> None:
        super().on_suspension(now)
        self.resolving.on_suspension()

    def _on_stall(self) -> None:
        super()._on_stall()
        self.resolving.on_stall()

    def _is_busy(self) -> bool:
        """Whether the application is waiting for a query on this incarnation."""
        waiting = self.searches or self.sending or self.choosing or self.resolving
        return bool(waiting) or self.walks.is_busy

    def shed(self, envelope: Envelope | None, now: float) -> None:
        self.context.now = now
        self.links.detector.excuse_everyone()
        if not self.context.is_leaving:
            self.links.detector.reassure(self.links.reverse_edges)
        super().shed(envelope, now)


PROTOCOLS: dict[str, type[Core]] = {"fast": FastCore, "paper": Core}
