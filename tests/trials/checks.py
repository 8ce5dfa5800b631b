"""Checks and references that only tests and measurements need."""

from collections.abc import Iterable
from functools import partial

from quadpeer.geometry.division import QuadDivision, Site
from quadpeer.geometry.regions import Region
from quadpeer.geometry.spaces import Bounds, Space
from quadpeer.protocol.base.refs import Tags
from quadpeer.protocol.queries.collector import Answer
from quadpeer.query.filters import Filter
from quadpeer.query.question import Question
from quadpeer.sim.network import Host, Network
from quadpeer.sim.searches import TIMEOUT


class Growth:
    """Lemma 7: Q(v), computed from v and its list neighbours, never loses an area."""

    def __init__(self, space: Space, hosts: Iterable[Host]) -> None:
        self._space = space
        self._seen: dict[Host, tuple[set[Site], list[Bounds]]] = {h: (set(), []) for h in hosts}
        self.violations: list[str] = []
        self.observe()

    def observe(self) -> None:
        for host, (old_neighbours, old_areas) in self._seen.items():
            refs = filter(None, host.core.table.neighbours)
            neighbours = {Site(w.name, w.position) for w in refs} - {host.site}
            if neighbours != old_neighbours:
                division = QuadDivision(self._space, [host.site, *neighbours])
                areas = [(cell.low, cell.high) for cell in division.areas(0)]
                if areas[: len(old_areas)] != old_areas:
                    self.violations.append(f"Q({host.ref.name}) lost an area")
                self._seen[host] = neighbours, areas


def ask_all(
    network: Network,
    questions: list[tuple[Host, Region]],
    k: int | None = None,
    tags: Tags | None = None,
    timeout: float = TIMEOUT,
    service: str | None = None,
) -> list[Answer]:
    """Run region queries to their end, all at once."""
    answers: dict[int, Answer] = {}
    for index, (origin, region) in enumerate(questions):
        with network.driving(origin):
            done = partial(answers.__setitem__, index)
            origin.fast.walks.start(
                Question(region, k, Filter(tags, service=service)), timeout, done
            )
    network.run_until(lambda: len(answers) == len(questions), timeout + 1, step=0.01)
    return [answers[index] for index in range(len(questions))]


def brute_force(sites: list[Site], region: Region, k: int | None) -> list[str]:
    """The names that a region query should give, from looking at every site."""
    ranked = ((region.rank(position), name) for name, position in sites)
    return [name for _, name in sorted(pair for pair in ranked if pair[0] is not None)[:k]]
