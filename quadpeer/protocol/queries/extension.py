"""The interface through which a feature takes part in the walks that reach this peer."""

from quadpeer.protocol.base.mechanism import Mechanism
from quadpeer.protocol.base.messages import Ask, Report, Visit
from quadpeer.protocol.queries.collector import Collector
from quadpeer.query.question import Question


class Extension(Mechanism):
    """A mechanism with hooks into walks. They are called once it is plugged into the core."""

    def on_visit(self, visit: Visit, report: Report) -> None:
        """This peer is being visited. Add to its report, before that is sent."""

    def areas_without_match(self, question: Question) -> int:
        """A mask of the areas of Q(v) that are known to hold no match. The question is not routed
        into those."""
        return 0

    def collector_for(self, ask: Ask) -> Collector | None:
        """The collector with which to coordinate this subquery, if a plain one will not do."""
        return None
