"""Plugs the index into walks, so that a query for a service skips the areas that lack it."""

from quadpeer.protocol.base.messages import Report, Visit
from quadpeer.protocol.queries.extension import Extension
from quadpeer.protocol.services.index import Index
from quadpeer.protocol.services.names import healthy
from quadpeer.query.question import Question


class Pruning(Extension):
    def __init__(self, index: Index) -> None:
        self._index = index

    def on_visit(self, visit: Visit, report: Report) -> None:
        if visit.service:
            name = healthy(visit.service) if visit.only_healthy else visit.service
            report.vacant = (report.vacant or 0) | self._index.areas_without(name)

    def areas_without_match(self, question: Question) -> int:
        service = question.filter.service
        return self._index.areas_without(service) if service else 0
