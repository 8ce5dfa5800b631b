"""The oracle's one excuse: the missing peer is in another part of an overlay that has come apart.

An overlay comes apart in two ways, and a cut pair is neither:

- A *split* (a partition, a blip or a stall) keeps its sides from talking, and a peer is evicted
  across it.
- Crashes leave the graph of references in several components.

It is knit again as soon as the split is over and the list pointers across the boundary are right.
A question that overlaps the time between is excused, but never for a peer on its origin's side.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import combinations, pairwise

from quadpeer.protocol.refs import Address, same
from quadpeer.sim.mixed import graph
from quadpeer.sim.mixed.truth import Life, in_list_order, names

# An eviction this soon after a split still rests on the pings that the split swallowed.
_AFTERMATH = 1.0


@dataclass(eq=False)
class Split:
    sides: dict[Address, int]  # any other address is on side 0
    ended_at: float = math.inf

    def separates(self, a: Address, b: Address) -> bool:
        return self.sides.get(a, 0) != self.sides.get(b, 0)


@dataclass(eq=False)
class _Rift:
    parts: dict[Life, int]
    split: Split | None = None
    # Pairs that these splits kept apart already have only those splits' excuse.
    under: list[Split] = field(default_factory=list)
    excused_until: float = -math.inf  # infinite while it is open

    @property
    def is_open(self) -> bool:
        return self.excused_until == math.inf

    @property
    def is_held_apart(self) -> bool:
        return self.split is not None and self.split.ended_at == math.inf

    def separates(self, a: Life, b: Life) -> bool:
        return (
            a in self.parts
            and b in self.parts
            and self.parts[a] != self.parts[b]
            and not any(split.separates(a.address, b.address) for split in self.under)
        )


class Rifts:
    def __init__(
        self,
        now: Callable[[], float],
        present: Callable[[], list[Life]],
        log: Callable[[str], None],
    ) -> None:
        self._now = now
        self._present = present
        self._log = log
        self._rifts: list[_Rift] = []
        self.splits: list[Split] = []  # those in force

    def excuses(self, origin: Life, missing: Life, since: float) -> bool:
        """For a question that began at `since` and ends now."""
        return any(r.excused_until >= since and r.separates(origin, missing) for r in self._rifts)

    def keeps_apart(self, a: Life, b: Life) -> bool:
        return any(split.separates(a.address, b.address) for split in self.splits)

    def reachable_parts(self, lives: list[Life]) -> list[list[Life]]:
        """The components, over references that no split blocks. Mere joiners are not a part."""
        links = (link for link in graph.references(lives) if not self.keeps_apart(*link))
        parts = graph.components(lives, links)
        return [part for part in parts if any(life.has_joined for life in part)]

    def begin_split(self, split: Split) -> None:
        self.splits.append(split)
        parts = {life: split.sides.get(life.address, 0) for life in self._present()}
        self._rifts.append(_Rift(parts, split))

    def end_split(self, split: Split) -> None:
        self.splits.remove(split)
        split.ended_at = self._now()
        self.close_the_knit()

    def on_eviction(self, by: Life, evicted: Life) -> None:
        for rift in self._rifts:
            recent = rift.split and self._now() <= rift.split.ended_at + _AFTERMATH
            if recent and not rift.is_open and rift.separates(by, evicted):
                rift.excused_until = math.inf
                self._log(f"apart: {by.name} evicts {evicted.name} across a split")
        self.close_the_knit()

    def on_crashes(self) -> None:
        self.open_between(self.reachable_parts(self._present()))

    def open_between(self, parts: list[list[Life]]) -> None:
        if any(not self.keeps_apart(a[0], b[0]) for a, b in combinations(parts, 2)):
            numbered = {life: number for number, part in enumerate(parts) for life in part}
            self._rifts.append(_Rift(numbered, under=list(self.splits), excused_until=math.inf))
            self._log(f"apart: no reference joins {' | '.join(map(names, parts))}")

    def place(self, newcomer: Life) -> None:
        """A newcomer belongs to the side that it is on, or else to the part that took it in."""
        table = newcomer.host.core.table
        known = [*filter(None, table.neighbours), *table.known()]
        for rift in self._rifts:
            if rift.split and rift.is_held_apart:
                rift.parts[newcomer] = rift.split.sides.get(newcomer.address, 0)
                continue
            part_of = {life.host.ref.instance: part for life, part in rift.parts.items()}
            if guide := next((w for w in known if w.instance in part_of), None):
                rift.parts[newcomer] = part_of[guide.instance]

    def close_the_knit(self) -> None:
        """Call whenever a list pointer or the membership has changed."""
        for rift in self._rifts:
            if rift.is_open and not rift.is_held_apart and self._is_knit(rift):
                rift.excused_until = self._now()
                self._log("knit again")

    def _is_knit(self, rift: _Rift) -> bool:
        members = in_list_order(
            life for life in self._present() if life.has_joined and life in rift.parts
        )
        return all(
            same(a.host.core.table.neighbours[1], b.host.ref)
            and same(b.host.core.table.neighbours[0], a.host.ref)
            for a, b in pairwise(members)
            if rift.parts[a] != rift.parts[b]
        )
