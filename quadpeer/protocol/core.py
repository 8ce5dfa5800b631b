"""One peer's protocol: the state machines, wired together. It makes no decision of its own.

A driver owes the core this:

- Call `list_timeout` and `quad_timeout` once a period each, `receive` for each message addressed
  to this instance or to ANYONE, and `wake` once `context.alarm` has come.
- Start anything else, such as a search, between `advance(now)` and `settle()`.
- After each of these, empty `context.outbox` and `context.events`, and look at `context.alarm`.
- Give a time that never runs backwards.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from random import Random
from typing import Any

from quadpeer.protocol import messages as m
from quadpeer.protocol import timing, twins
from quadpeer.protocol.build_list import BuildList
from quadpeer.protocol.build_quad_tree import BuildQuadTree
from quadpeer.protocol.careful_search import CarefulSearch
from quadpeer.protocol.context import Context
from quadpeer.protocol.courier import Courier
from quadpeer.protocol.delivery import Delivery
from quadpeer.protocol.detector import Detector
from quadpeer.protocol.detours import Detours
from quadpeer.protocol.edge_broker import EdgeBroker
from quadpeer.protocol.events import State
from quadpeer.protocol.fast_list import FastList
from quadpeer.protocol.fast_quad_tree import FastQuadTree
from quadpeer.protocol.followers import Followers
from quadpeer.protocol.graveyard import Graveyard
from quadpeer.protocol.joining import Joining
from quadpeer.protocol.leaving import Leaving
from quadpeer.protocol.lookups import Lookups
from quadpeer.protocol.refs import Ref
from quadpeer.protocol.repair import Repair
from quadpeer.protocol.round_trips import RoundTrips
from quadpeer.protocol.router import Router
from quadpeer.protocol.search_quad import SearchQuad
from quadpeer.protocol.sending import Sending
from quadpeer.protocol.table import Table
from quadpeer.protocol.visits import Visits
from quadpeer.protocol.witness import Witness


class Core:
    """The paper's protocol, rule for rule, with acknowledged delegation."""

    detects_failures = False

    def __init__(self, me: Ref, bits: int, period: float, rng: Random, now: float) -> None:
        self.context = context = Context(me, bits, period, rng, now)
        self.table = Table(context)
        self.round_trips = round_trips = RoundTrips(context, self.table)
        self.detector = Detector(context, self.table, round_trips, enabled=self.detects_failures)
        self.courier = Courier(context, self.detector, round_trips, self._on_bounce)
        self._absence = timing.ABSENCE * period
        self.build_list, self.quad_tree, self.search_quad = self._rules()
        self.lookups = Lookups(context, self.search_quad)
        self._handlers: dict[type, Callable[[Any], None]] = {
            m.Linearize: lambda message: self.build_list.linearize(message.peer),
            m.QLinearize: self.quad_tree.q_linearize,
            m.Search: self.search_quad.search,
            m.Found: self.lookups.on_found,
            m.Hop: self.lookups.on_hop,
            m.Parcel: self._on_parcel,
            m.Ack: self._on_ack,
        }

    def _rules(self) -> tuple[BuildList, BuildQuadTree, SearchQuad]:
        build_list = BuildList(self.context, self.table, self.courier)
        quad_tree = BuildQuadTree(self.context, self.table, build_list)
        return build_list, quad_tree, SearchQuad(self.context, self.table, quad_tree)

    def advance(self, now: float) -> None:
        context = self.context
        absent, context.now = now - context.now > self._absence, now
        if absent:
            self._on_absence()
        if (lateness := now - context.alarm) > self.round_trips.pace:
            self.round_trips.note_delay(lateness)
        if lateness > timing.STALL * context.period:
            self.detector.excuse_everyone()

    def settle(self) -> None:
        """Handle what this peer has sent to itself."""
        to_self = self.context.to_self
        while to_self:
            self._handle(to_self.pop(0))

    def receive(self, message: m.Message, now: float) -> None:
        if now - self.context.now > self._absence:
            self.advance(now)
        self.context.now = now
        self._handlers[type(message)](message)
        if self.context.to_self:
            self.settle()

    def list_timeout(self, now: float) -> None:
        self.advance(now)
        self.round_trips.tick()
        self.courier.tick()
        self._on_list_timeout()
        self.wake(now)

    def quad_timeout(self, now: float) -> None:
        self.advance(now)
        self._on_quad_timeout()
        self.settle()

    def wake(self, now: float) -> None:
        self.advance(now)
        self.context.alarm = math.inf
        self._poll()
        self.settle()

    def _on_absence(self) -> None:
        pass

    def _on_list_timeout(self) -> None:
        self.build_list.list_timeout()

    def _on_quad_timeout(self) -> None:
        self.quad_tree.quad_timeout()

    def _poll(self) -> None:
        self.courier.poll()
        self.lookups.poll()

    def _handle(self, message: m.Message) -> None:
        self._handlers[type(message)](message)

    def _on_parcel(self, parcel: m.Parcel) -> None:
        if self.courier.accept(parcel):
            self._handle(parcel.content)

    def _on_ack(self, ack: m.Ack) -> None:
        self.courier.acknowledge(ack.ticket)

    def _on_bounce(self, to: Ref, content: m.Content) -> None:
        match content:
            case m.Linearize() | m.QLinearize(step=m.Step.CHOOSE):
                self._handle(content)
            case m.Search():
                self._handle(replace(content, hops=content.hops - 1))


class FastCore(Core):
    """The daemon's protocol: accelerated, with membership, region queries and payloads."""

    detects_failures = True
    build_list: FastList
    quad_tree: FastQuadTree

    def __init__(self, me: Ref, bits: int, period: float, rng: Random, now: float) -> None:
        super().__init__(me, bits, period, rng, now)
        context, table, courier = self.context, self.table, self.courier
        witness, detector, round_trips = self.witness, self.detector, self.round_trips
        self.detours = Detours(context, table, detector, round_trips, self.followers)
        self.joining = Joining(context, table, self.build_list, witness, detector)
        self.leaving = Leaving(context, table, courier, self.followers, witness)
        self.repair = Repair(
            context,
            table,
            self.build_list,
            self.quad_tree,
            courier,
            self.detector,
            self.graveyard,
            self.followers,
            self.joining,
            witness,
            self.detours,
        )
        self.visits = Visits(context, table, self.lookups, witness, detector, round_trips)
        self.delivery = Delivery(context, detector, round_trips)
        self.sending = Sending(context, self.visits, self.delivery)
        self._handlers |= {
            m.QLinearize: self._on_q_linearize,
            m.Ping: self._on_ping,
            m.Pong: self._on_ping,
            m.Inquiry: self.detours.on_inquiry,
            m.Relay: self.detours.on_relay,
            m.Knock: self._on_knock,
            m.Welcome: self._on_welcome,
            m.Twin: partial(twins.on_twin, context),
            m.Leave: self.repair.on_leave,
            m.Visit: self.visits.on_visit,
            m.Report: self.visits.on_report,
            m.Deliver: self.delivery.on_deliver,
            m.Delivered: self.delivery.on_delivered,
        }

    def _rules(self) -> tuple[BuildList, BuildQuadTree, SearchQuad]:
        context, table, courier = self.context, self.table, self.courier
        detector = self.detector
        self.graveyard = graveyard = Graveyard(context, detector)
        self.followers = followers = Followers(context)
        self.witness = witness = Witness(context, table, detector, courier)
        router = Router(context, table, detector)
        fast_list = FastList(context, table, courier, router, detector, graveyard, witness)
        broker = EdgeBroker(
            context, table, fast_list, courier, router, witness, followers, graveyard
        )
        quad_tree = FastQuadTree(context, table, fast_list, broker, courier, graveyard, witness)
        search = CarefulSearch(context, table, quad_tree, courier, router, detector, witness)
        return fast_list, quad_tree, search

    @property
    def _is_leaving(self) -> bool:
        return self.context.state is State.LEAVING

    def _on_absence(self) -> None:
        self.witness.on_stall()

    def _on_list_timeout(self) -> None:
        for part in (self.detector, self.detours, self.graveyard, self.followers, self.witness):
            part.tick()
        self.delivery.tick()
        if not self._is_leaving:
            self.build_list.list_timeout()
            self.joining.tick()

    def _on_quad_timeout(self) -> None:
        if not self._is_leaving:
            self.quad_tree.quad_timeout()
            self.detector.probe_an_edge()

    def _poll(self) -> None:
        for dead in self.detector.poll():
            self.repair.evict(dead)
        super()._poll()
        self.detours.poll()
        self.visits.poll()
        self.delivery.poll()
        if self._is_leaving:
            self.leaving.poll()
        else:
            self.quad_tree.poll()
            self.joining.poll()
            self.build_list.poll()

    def shed(self, parcel: m.Parcel | None, now: float) -> None:
        """The driver cannot keep up. A parcel that it drops is acknowledged, or it would return."""
        self.context.now = now
        self.detector.excuse_everyone()
        if not self._is_leaving:
            self.detector.reassure(self.followers)
        if parcel:
            self.courier.accept(parcel)

    def _heard(self, sender: Ref) -> None:
        """The sender has spoken for itself."""
        self.detector.heard(sender)
        self.followers.heard(sender)
        if self.graveyard.revive(sender):
            self.build_list.linearize(sender)

    def _turns_away(self, sender: Ref) -> bool:
        if self._is_leaving:
            self.leaving.turn_away(sender)
            return True
        self._heard(sender)
        return False

    def _on_parcel(self, parcel: m.Parcel) -> None:
        if type(parcel.content) is m.Leave or not self._turns_away(parcel.sender):
            super()._on_parcel(parcel)

    def _on_ack(self, ack: m.Ack) -> None:
        if recipient := self.courier.acknowledge(ack.ticket):
            self._heard(recipient)
            if self.context.state is State.JOINING:  # it may have been waiting for this
                self.context.wake_by(self.context.now + self.context.retry / 8)

    def _on_bounce(self, to: Ref, content: m.Content) -> None:
        match content:
            case m.QLinearize(m.Step.CHOOSE, self.context.me, areas):
                self.quad_tree.ask_again(areas.bit_length() - 1)
            case _:
                super()._on_bounce(to, content)

    def _on_q_linearize(self, message: m.QLinearize) -> None:
        step, sender = message.step, message.peer
        if sender and (step is m.Step.ASK or step is m.Step.GREET) and self._turns_away(sender):
            return
        if not self._is_leaving:
            self.quad_tree.q_linearize(message)

    def _on_ping(self, message: m.Ping | m.Pong) -> None:
        if self._turns_away(message.sender):
            return
        if isinstance(message, m.Ping):
            self.detector.on_ping(message)
        else:
            self.detector.on_pong(message)
            if message.direct:
                self.detours.forget(message.sender)
        # An edge that this peer did not grant may be all that joins two parts of the graph.
        if message.follows and self.followers.register(message.sender):
            self.build_list.linearize(message.sender)

    def _on_knock(self, knock: m.Knock) -> None:
        if not self._is_leaving:
            self.joining.on_knock(knock)

    def _on_welcome(self, welcome: m.Welcome) -> None:
        if not self._is_leaving:
            self._heard(welcome.sender)
            self.joining.on_welcome(welcome)
