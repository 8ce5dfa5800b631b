"""One peer's link layer, as the single thing that the mechanisms above it are given."""

from quadpeer.protocol.base.context import Context
from quadpeer.protocol.base.table import Table
from quadpeer.protocol.links.courier import Courier
from quadpeer.protocol.links.detector import Detector
from quadpeer.protocol.links.detours import Detours
from quadpeer.protocol.links.followers import Followers
from quadpeer.protocol.links.graveyard import Graveyard
from quadpeer.protocol.links.round_trips import RoundTrips
from quadpeer.protocol.links.router import Router
from quadpeer.protocol.links.witness import Witness


class Links:
    def __init__(self, context: Context, table: Table, *, detects_failures: bool) -> None:
        self.context = context
        self.table = table
        self.round_trips = round_trips = RoundTrips(context, table)
        self.detector = detector = Detector(context, table, round_trips, enabled=detects_failures)
        self.courier = courier = Courier(context, detector, round_trips)
        self.followers = followers = Followers(context)
        self.detours = Detours(context, table, detector, round_trips, followers)
        self.graveyard = Graveyard(context, detector)
        self.router = Router(context, table, detector)
        self.witness = Witness(context, table, detector, courier)
