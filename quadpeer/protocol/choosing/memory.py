"""The instances that earlier choices found, and those that could not be reached.

The memory only suggests whom to visit: an instance is chosen on its own fresh report. A name is
kept only once it has had an instance, so a flood of made-up names displaces nothing.
"""

from typing import Any

from quadpeer import limits
from quadpeer.geometry.notation import Position
from quadpeer.protocol.base import timing
from quadpeer.protocol.base.context import Context
from quadpeer.protocol.base.refs import Ref
from quadpeer.protocol.base.structs import struct
from quadpeer.protocol.queries.collector import Match
from quadpeer.query.question import Question


@struct
class Remembered:
    peer: Ref
    position: Position
    seen_at: float


class _Tables:
    def __init__(self) -> None:
        # By service, and then by the peer's incarnation. Both have the least recently seen first.
        self.seen: dict[str, dict[int, Remembered]] = {}
        self.skipped_at: dict[int, float] = {}


class InstanceMemory:
    def __init__(self, context: Context) -> None:
        self._context = context
        tables = context.own.part(_Tables)
        self._seen, self._skipped_at = tables.seen, tables.skipped_at

    def __contains__(self, service: str) -> bool:
        return service in self._seen

    def note(self, service: str, matches: list[Match]) -> None:
        if not matches:
            return
        context, seen = self._context, self._seen.pop(service, {})
        for match in matches[: limits.INSTANCES_OF_A_NAME][::-1]:
            seen.pop(match.peer.incarnation, None)
            seen[match.peer.incarnation] = Remembered(match.peer, match.position, context.now)
        self._seen[service] = seen
        _keep_the_latest(seen, limits.INSTANCES_OF_A_NAME)
        _keep_the_latest(self._seen, limits.NAMES_REMEMBERED)

    def forget(self, service: str, peer: Ref) -> None:
        self._seen.get(service, {}).pop(peer.incarnation, None)

    def recall(self, question: Question) -> list[tuple[float, Ref]]:
        """Those last seen in the question's region, with their distances, nearest first."""
        ranked = [
            (distance, each.peer)
            for each in self._seen.get(question.filter.service or "", {}).values()
            if (distance := question.region.rank(each.position)) is not None
        ]
        return sorted(ranked, key=lambda pair: pair[0])

    def skip(self, incarnation: int) -> None:
        self._skipped_at.pop(incarnation, None)
        self._skipped_at[incarnation] = self._context.now
        _keep_the_latest(self._skipped_at, limits.SKIPPED_INSTANCES)

    @property
    def skipped(self) -> set[int]:
        return set(self._skipped_at)

    def expire(self) -> None:
        now, period = self._context.now, self._context.period
        for incarnation, at in list(self._skipped_at.items()):
            if not 0 <= now - at < timing.SKIP_UNREACHABLE * period:
                del self._skipped_at[incarnation]
        for service, seen in list(self._seen.items()):
            for incarnation, each in list(seen.items()):
                if not 0 <= now - each.seen_at < timing.INSTANCE_MEMORY * period:
                    del seen[incarnation]
            if not seen:
                del self._seen[service]


def _keep_the_latest(table: dict[Any, Any], most: int) -> None:
    while len(table) > most:
        del table[next(iter(table))]
