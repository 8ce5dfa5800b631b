"""The questions that `Peer` and `Client` both answer by asking every peer for its status."""

from abc import abstractmethod
from functools import partial
from typing import TYPE_CHECKING

from quadpeer.api.asking import Asking
from quadpeer.api.offers import optional_service
from quadpeer.api.results import PeersResult, ServicesResult, Status
from quadpeer.client.crawler.roster import Roster
from quadpeer.errors import Refused, paper_lacks
from quadpeer.query.query import Query

if TYPE_CHECKING:  # loaded at first use, so that other commands start as quickly
    from quadpeer.client.crawler.catalog import Catalog


class Crawling(Asking):
    @abstractmethod
    async def status(self, *, timeout: float | None = None) -> Status: ...

    @abstractmethod
    async def status_at(
        self, address: str, *, through: str | None = None, timeout: float | None = None
    ) -> Status: ...

    async def services(
        self, name: str | None = None, *, timeout: float | None = None
    ) -> ServicesResult:
        """Every instance of the service, or of all services, whatever its state."""
        name = optional_service(name)
        return (await self.catalog(timeout)).services(name)

    async def answer_lost(self, query: Query, timeout: float | None = None) -> PeersResult:
        return (await self.catalog(timeout)).lost_peers(query.filter)

    async def catalog(
        self, timeout: float | None = None, roster: Roster | None = None
    ) -> "Catalog":
        from quadpeer.client.crawler.crawl import crawl

        first = await self.status(timeout=timeout)
        if first.protocol == "paper":
            raise Refused(paper_lacks("services, and keeps no record of lost peers"))
        crawled = await crawl(first, partial(self.status_at, timeout=timeout))
        return (roster or Roster()).catalog(crawled)
