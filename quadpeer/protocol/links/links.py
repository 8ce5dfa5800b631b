"""Builds the parts of one peer's link layer, and holds them for the mechanisms above it."""

from quadpeer.protocol.base.context import Context
from quadpeer.protocol.base.table import Table
from quadpeer.protocol.links.detector import Detector
from quadpeer.protocol.links.detours import Detours
from quadpeer.protocol.links.placement import Placement
from quadpeer.protocol.links.reliable_sender import ReliableSender
from quadpeer.protocol.links.retransmission import Retransmitter
from quadpeer.protocol.links.reverse_edges import ReverseEdges
from quadpeer.protocol.links.round_trips import RoundTrips
from quadpeer.protocol.links.router import Router
from quadpeer.protocol.links.tombstones import Tombstones


class Links:
    def __init__(self, context: Context, table: Table, *, detects_failures: bool) -> None:
        self.context = context
        self.table = table
        self.round_trips = round_trips = RoundTrips(context, table)
        self.detector = detector = Detector(context, table, round_trips, enabled=detects_failures)
        self.retransmitter = Retransmitter(context, detector, round_trips)
        self.reliable = reliable = ReliableSender(
            context, detector, round_trips, self.retransmitter
        )
        self.reverse_edges = reverse_edges = ReverseEdges(context)
        self.detours = Detours(context, table, detector, round_trips, reverse_edges)
        self.tombstones = Tombstones(context, detector)
        self.router = Router(context, table, detector)
        self.placement = Placement(context, table, detector, reliable)
