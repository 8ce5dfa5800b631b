"""The oracle's one excuse: the missing peer is in another part of an overlay that has come apart.

Only the network can take an overlay apart, and it has two ways. A dead link is neither.

- It keeps peers from hearing each other: it drops, holds or delays their datagrams, one way or
  both. The excuse begins when one is given up after a long silence. The parts are the sides of the
  *split* (a partition, a blip or a stall), or else the peers that `lapses` shows to be cut off.
- Crashes take every reference that two groups were bound to hold to each other.

What peers hold can only cancel an excuse: crashes part no groups that some other reference joins,
and a rift is *knit* once its split is over and the list pointers across it are right. `Recovery`
bounds that time. Two peers that the rift had parted stay excused if another rift still leaves no
path of references between them, until the list is right across that too.

A question that overlaps a rift is not excused a peer on its origin's side, unless the other side
may have answered it. That holds for a search that ended there. It also holds while a split heals,
if the origin's side can be led into the other side's list. After a one-way split it can, because
the side that could hear has kept its edges to the other. After any other split it can only if the
missing peer's side had not yet closed its own list, and so lacked edges that the other side then
supplied. In both cases the missing peer must lie in a run of the list from which the other side has
evicted someone, and the pointers round that run must still have been wrong when the question began.

A peer that joins while a rift heals may get its edges from both parts. It then has the excuses of
both, because it knows only what their members have told it.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import chain, groupby, pairwise

from quadpeer.protocol.base.refs import Address, same
from tests.trials.oracle import graph
from tests.trials.oracle.lapses import AFTERMATH, LONG_SILENCE, Lapses
from tests.trials.oracle.truth import Life, in_list_order, names


@dataclass(eq=False)
class Split:
    sides: dict[Address, int]  # any other address is on side 0
    began_at: float = -math.inf
    ended_at: float = math.inf
    is_one_way: bool = False

    def separates(self, a: Address, b: Address) -> bool:
        return self.sides.get(a, 0) != self.sides.get(b, 0)


@dataclass(eq=False)
class _Rift:
    parts: dict[Life, int]
    split: Split | None = None
    excused_until: float = -math.inf  # infinite while it is open
    earlier: "_Rift | None" = None  # this rift is what was left of that one when it was knit
    evicted: set[Life] = field(default_factory=set)  # across the split
    # The peers whose own side had not repaired its list when the split ended.
    unrepaired: set[Life] = field(default_factory=set)
    joined_both: set[Life] = field(default_factory=set)  # joiners with references into two parts
    skipped_until: dict[Life, float] = field(default_factory=dict)  # by the other side's pointers

    @property
    def is_open(self) -> bool:
        return self.excused_until == math.inf

    @property
    def is_held_apart(self) -> bool:
        return self.split is not None and self.split.ended_at == math.inf

    def separates(self, a: Life, b: Life) -> bool:
        return a in self.parts and b in self.parts and self.parts[a] != self.parts[b]

    def is_across(self, missing: Life, origin: Life) -> bool:
        has_two_sides = origin in self.joined_both and missing in self.parts
        return has_two_sides or self.separates(origin, missing)

    def hides(self, missing: Life, origin: Life, since: float) -> bool:
        if self.is_across(missing, origin):
            return self.earlier is None or self.earlier.is_across(missing, origin)
        return origin in self.parts and self.skipped_until.get(missing, -math.inf) >= since


class Rifts:
    def __init__(
        self,
        now: Callable[[], float],
        lives: dict[int, Life],
        present: Callable[[], list[Life]],
        log: Callable[[str], None],
    ) -> None:
        self._now = now
        self._lives = lives
        self._present = present
        self._log = log
        self._rifts: list[_Rift] = []
        self._given_up_at: dict[graph.Link, float] = {}  # with cause
        self.lapses = Lapses(now)
        self.duties = graph.Duties(lives)
        self.splits: list[Split] = []  # those in force

    def excuses(self, origin: Life, missing: Life, since: float) -> bool:
        """For a question that began at `since` and ends now."""
        return any(
            r.excused_until >= since and r.hides(missing, origin, since) for r in self._rifts
        )

    def excuses_giving_up(self, by: Life, lost: Life, since: float) -> bool:
        """A long silence between two peers is cause enough, even if the overlay stays whole."""
        has_had_cause = self._given_up_at.get((by, lost), -math.inf) >= since
        return has_had_cause or self.excuses(by, lost, since)

    def was_calm(self, periods: float, since: float, until: float) -> bool:
        """Whether there were so many periods in a row, between those times, with no split."""
        for split in sorted((r.split for r in self._rifts if r.split), key=lambda s: s.began_at):
            if min(split.began_at, until) - since >= periods:
                return True
            since = max(since, split.ended_at)
        return until - since >= periods

    def keeps_apart(self, a: Life, b: Life) -> bool:
        return any(split.separates(a.address, b.address) for split in self.splits)

    def kept_apart(self, a: Life, b: Life, since: float, until: float) -> bool:
        """Whether a split lay between the two at any time in that span."""
        splits = (rift.split for rift in self._rifts if rift.split)
        return any(
            split.began_at <= until and since <= split.ended_at
            for split in splits
            if split.separates(a.address, b.address)
        )

    def reachable_parts(self, lives: list[Life]) -> list[list[Life]]:
        """The parts, over the references that no split blocks."""
        return self._parts(lives, self.keeps_apart)

    def _parts(
        self, lives: list[Life], is_blocked: Callable[[Life, Life], bool] = lambda a, b: False
    ) -> list[list[Life]]:
        """The components of the graph of references. Mere joiners are not a part."""
        links = chain(self.duties.links(lives), graph.references(lives))
        components = graph.components(lives, (link for link in links if not is_blocked(*link)))
        return [part for part in components if any(life.has_joined for life in part)]

    def begin_split(self, split: Split) -> None:
        split.began_at = self._now()
        self.splits.append(split)
        parts = {life: split.sides.get(life.address, 0) for life in self._present()}
        self._rifts.append(_Rift(parts, split))

    def end_split(self, split: Split) -> None:
        [rift] = [each for each in self._rifts if each.split is split]
        for part in self.reachable_parts(self._present()):
            members = in_list_order(life for life in part if life.has_joined)
            if not _is_a_list(members):
                rift.unrepaired.update(members)
        self.splits.remove(split)
        split.ended_at = self._now()
        self.close_the_knit()

    def on_eviction(self, by: Life, evicted: Life) -> None:
        now = self._now()
        across = {
            rift: min(rift.split.ended_at, now) - rift.split.began_at
            for rift in self._rifts
            if rift.split and now <= rift.split.ended_at + AFTERMATH and rift.separates(by, evicted)
        }
        # A split also silences two peers that talk by way of a third.
        is_split = max(across.values(), default=0) >= LONG_SILENCE
        if is_split or self.lapses.have_silenced(by.address, evicted.address):
            self._given_up_at[by, evicted] = now
            self.duties.release(by, evicted)
            for rift in across:
                rift.evicted.add(evicted)
                if not rift.is_open:
                    rift.excused_until = math.inf
                    self._log(f"apart: {by.name} evicts {evicted.name} across a split")
            if evicted.is_present and not self.excuses(by, evicted, math.inf):
                self._part_from_the_cut_off()
        self.close_the_knit()

    def _part_from_the_cut_off(self) -> None:
        present = self._present()
        if cut_off := [life for life in present if self.lapses.have_cut_off(life.address)]:
            rest = self._parts([life for life in present if life not in cut_off])
            self.open_between(rest + [[life] for life in cut_off])

    def on_crashes(self, going: list[Life]) -> None:
        """Only what was connected through those that are going comes apart by their going."""
        present = self._present()
        for parts_of in [self._parts, self.reachable_parts] if self.splits else [self._parts]:
            if len(after := parts_of(present)) > 1:
                for whole in map(set, parts_of(present + going)):
                    self.open_between([part for part in after if part[0] in whole])

    def open_between(self, parts: list[list[Life]]) -> None:
        if len(parts) > 1:
            numbered = {life: number for number, part in enumerate(parts) for life in part}
            self._rifts.append(_Rift(numbered, excused_until=math.inf))
            self._log(f"apart: no reference joins {' | '.join(map(names, parts))}")

    def on_founding(self, founder: Life) -> None:
        """A peer with no seed starts apart from all, and any part may be the first to find it."""
        for rift in self._rifts:
            if rift.split and rift.is_held_apart:
                rift.parts[founder] = rift.split.sides.get(founder.address, 0)
            else:
                rift.parts[founder] = max(rift.parts.values(), default=0) + 1
        self.open_between([[life for life in self._present() if life is not founder], [founder]])

    def place(self, newcomer: Life) -> None:
        """A newcomer belongs to the side that it is on, or else to the part that took it in."""
        table = newcomer.host.core.table
        known = [*filter(None, table.neighbours), *table.known()]
        known.sort(key=lambda w: not self._lives[w.incarnation].has_joined)  # members first
        for rift in self._rifts:
            if rift.split and rift.is_held_apart:
                rift.parts[newcomer] = rift.split.sides.get(newcomer.address, 0)
                continue
            part_of = {life.host.ref.incarnation: part for life, part in rift.parts.items()}
            if parts := [part_of[w.incarnation] for w in known if w.incarnation in part_of]:
                rift.parts[newcomer] = parts[0]
            if len(set(parts)) > 1:
                rift.joined_both.add(newcomer)

    def close_the_knit(self) -> None:
        """Call whenever a list pointer or the membership has changed."""
        for rift in [each for each in self._rifts if each.is_open and not each.is_held_apart]:
            members = in_list_order(life for life in self._present() if life.has_joined)
            if rift.split:
                self._note_skipped_runs(rift, members)
            if self._is_knit(rift, members):
                rift.excused_until = self._now()
                self._log("knit again")
                self._keep_what_is_left_of(rift)

    def _is_knit(self, rift: _Rift, members: list[Life]) -> bool:
        """A pointer that crosses a split joins nothing, although it is right until its eviction."""
        ranks = [rank for rank, life in enumerate(members) if life in rift.parts]
        borders = (
            members[first : last + 1]  # any peers between the two are in no part
            for first, last in pairwise(ranks)
            if rift.separates(members[first], members[last])
        )
        return all(
            _is_a_list(border) and not any(self.keeps_apart(a, b) for a, b in pairwise(border))
            for border in borders
        )

    def _note_skipped_runs(self, rift: _Rift, members: list[Life]) -> None:
        is_one_way = rift.split is not None and rift.split.is_one_way
        end = 0
        for _, group in groupby(members, rift.parts.get):
            run = list(group)
            start, end = end, end + len(run)
            borders = members[max(start - 1, 0) : start + 1], members[end - 1 : end + 1]
            is_skipped = not rift.evicted.isdisjoint(run) and not all(map(_is_a_list, borders))
            for life in run:
                if is_skipped and (is_one_way or life in rift.unrepaired):
                    rift.skipped_until[life] = math.inf
                elif life in rift.skipped_until:
                    rift.skipped_until[life] = min(rift.skipped_until[life], self._now())

    def _keep_what_is_left_of(self, knit: _Rift) -> None:
        if knit.earlier or not any(rift.is_open for rift in self._rifts):
            return
        if len(parts := self.reachable_parts(self._present())) > 1:
            numbered = {life: number for number, part in enumerate(parts) for life in part}
            self._rifts.append(_Rift(numbered, excused_until=math.inf, earlier=knit))


def _is_a_list(lives: list[Life]) -> bool:
    return all(
        same(a.host.core.table.neighbours[1], b.host.ref)
        and same(b.host.core.table.neighbours[0], a.host.ref)
        for a, b in pairwise(lives)
    )
