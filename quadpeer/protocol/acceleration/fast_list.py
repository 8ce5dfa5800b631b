"""BuildList, accelerated.

- A reference that passes becomes the *contact* for its area, if the area has no reference yet.
- Linearize(w) goes to the known peer closest to w that does not overshoot it, not just next door.
- A new neighbour is greeted at once. A settled peer also offers it one quad edge: when two
  overlays meet, that starts the merge at many places.
- One heartbeat a period to each neighbour is the paper's Linearize and QLinearize together, and
  asks for all missing areas. Another is sent at once if the state of a gap proof changes.

A contact is kept until an edge that was reached through it takes its place. So a reference
delegated over a contact stays connected to the peer that delegated it.
"""

from quadpeer import limits
from quadpeer.protocol.base import timing
from quadpeer.protocol.base.messages import NO_MEMBER_BEHIND, Linearize, QLinearize, Step
from quadpeer.protocol.base.refs import ANYONE, Ref, fitting, same
from quadpeer.protocol.base.table import SIDES
from quadpeer.protocol.links import conflicts
from quadpeer.protocol.links.links import Links
from quadpeer.protocol.links.placement import are_no_worse
from quadpeer.protocol.paper.build_list import BuildList

_HINT_BYTES = limits.MESSAGE_BYTES - 100  # less the mask of areas and the other fields


class FastList(BuildList):
    def __init__(self, links: Links) -> None:
        super().__init__(links.context, links.table, links.reliable)
        self._router = links.router
        self._detector = links.detector
        self._tombstones = links.tombstones
        self._placement = links.placement

    def list_timeout(self) -> None:
        self.consistency_check()
        for side in SIDES:
            self._send_heartbeat(side)

    def tick(self) -> None:
        no_later = self.context.no_later
        for state in self.table.neighbour_states:
            state.changed_at, state.warned_at = (
                no_later(state.changed_at),
                no_later(state.warned_at),
            )

    def poll(self) -> None:
        for side in SIDES:
            if self._placement.has_pointed_back(side) and self._has_news_for(side):
                self._send_heartbeat(side)

    def linearize(self, w: Ref) -> None:
        if self._admits(w):
            super().linearize(w)
            self._note_contact(w)

    def learn(self, w: Ref) -> None:
        """Use a copy of a reference as a neighbour or a contact, if it fills a need. A copy holds
        nothing together, so it need not be delegated."""
        if self.table.is_closer(w):
            self.linearize(w)
        elif self.table.ref_at(self.table.level(w.key)) is None and self._admits(w):
            self._note_contact(w)

    def adopt(self, side: int, w: Ref) -> None:
        context, table = self.context, self.table
        state, old = table.neighbour_states[side], table.neighbours[side]
        self._keep_spares(side, w, (old, *state.spares) if old else state.spares)
        was_settled = context.now - table.changed_at > timing.SETTLED * context.period
        was_told_it_ends_the_list = state.last_sent[:1] == (NO_MEMBER_BEHIND,)
        if old and was_told_it_ends_the_list and self._placement.has_only_newcomers(side):
            # It was told that only joiners lie between it and the list's end. It gets no more
            # heartbeats that could retract that, and a crash may delay its delegation.
            self.reliable.deliver(old, Linearize(w))
        super().adopt(side, w)
        context.wake_by(context.now + context.retry)
        self._send_heartbeat(side)
        if was_settled and table.quad:
            self.reliable.deliver(w, Linearize(context.rng.choice(list(table.quad.values()))))

    def on_heartbeat(self, sender: Ref, heartbeat: QLinearize) -> None:
        table = self.table
        self.linearize(sender)
        side = table.side(sender.key)
        if same(table.neighbours[side], sender):
            beyond = next((w for w in heartbeat.hints if _is_past(w, sender, side)), None)
            self._placement.on_heartbeat(
                side, heartbeat.proof_flags, heartbeat.proven_range, beyond
            )
            state = table.neighbour_states[side]
            state.lacks, state.is_seedless = heartbeat.areas, heartbeat.is_seedless
            self._keep_spares(side, sender, heartbeat.hints)
            for hint in heartbeat.hints:
                # A greeting names the peer that this one displaced, whose Linearize may be late.
                is_handed_over = heartbeat.step is Step.GREET and table.is_closer(hint)
                if is_handed_over or table.neighbours[table.side(hint.key)] is None:
                    self.linearize(hint)
            if heartbeat.step is Step.GREET:
                self._send_heartbeat(side, may_greet=False)
        if shared := heartbeat.areas & ((1 << table.level(sender.key)) - 1):
            self._send_hints(sender, shared)

    def _admits(self, w: Ref) -> bool:
        me = self.context.me
        if w.incarnation == me.incarnation:
            return False
        if w.key == me.key:
            conflicts.challenge(self.context, w)
            return False
        if self._tombstones.bars(w):
            # Reverse the edge instead, which keeps the two connected if w is alive after all.
            self.reliable.deliver(w, Linearize(me))
            return False
        return True

    def relinearize(self, w: Ref) -> None:
        self._tombstones.forget(w)  # a tombstone for a neighbour is corrupt state too
        self.linearize(w)

    def delegate(self, w: Ref, neighbour: Ref) -> None:
        super().delegate(w, self._router.closest_before(w.key) or neighbour)

    def _note_contact(self, w: Ref) -> None:
        context, table = self.context, self.table
        level = table.level(w.key)
        if held := table.ref_at(level):
            if held.key == w.key and held.incarnation != w.incarnation:
                self._detector.suspect(held)  # it has probably been restarted
            return
        table.contacts[level] = w
        context.wake_by(context.now + context.retry / 8)
        for neighbour, state in zip(table.neighbours, table.neighbour_states, strict=True):
            if neighbour and state.lacks >> level & 1 and level < table.level(neighbour.key):
                state.lacks ^= 1 << level
                self._send_hints(neighbour, 1 << level)

    def _keep_spares(self, side: int, neighbour: Ref, candidates: tuple[Ref, ...]) -> None:
        beyond = [
            w for w in candidates if _is_past(w, neighbour, side) and w not in self._tombstones
        ]
        self.table.neighbour_states[side].spares = tuple(beyond[: limits.SPARES])

    def _proof_for(self, side: int) -> tuple[int, int, int]:
        """What a heartbeat to that side would say about the gaps."""
        placement, behind = self._placement, self.table.neighbours[1 - side]
        incarnation = behind.incarnation if behind else ANYONE
        return placement.proof_flags(side), placement.range_to_share(side), incarnation

    def _has_news_for(self, side: int) -> bool:
        """Whether to send a heartbeat early. A joiner holds back good news for a moment: where many
        join at once, most of it would be retracted."""
        context, state, proof = (
            self.context,
            self.table.neighbour_states[side],
            self._proof_for(side),
        )
        if proof == state.last_sent:
            return False
        if not (self._placement.is_new and _is_only_better(proof, state.last_sent)):
            return True
        return context.is_due(state.warned_at + timing.GOOD_NEWS_HOLD * context.period)

    def _send_heartbeat(self, side: int, *, may_greet: bool = True) -> None:
        context, table = self.context, self.table
        me, state = context.me, table.neighbour_states[side]
        neighbour = table.neighbours[side]
        if neighbour is None or context.is_leaving:
            return
        lacking = (1 << table.depth) - 1
        for level in (*table.quad, *table.contacts, table.level(neighbour.key)):
            lacking &= ~(1 << level)
        # A peer beyond the neighbour comes first, so that it cannot think that it ends the list.
        hints = list(state.spares[:1])
        if behind := table.neighbours[1 - side]:
            hints += behind, *table.neighbour_states[1 - side].spares[: limits.SPARES - 1]
        step = Step.GREET if may_greet and self._placement.needs_a_heartbeat(side) else Step.ASK
        proof = proof_flags, proven_range, _ = self._proof_for(side)
        if proof_flags and proof != state.last_sent and not _is_only_better(proof, state.last_sent):
            state.warned_at = context.now
        state.last_sent = proof
        hinted = fitting(hints, _HINT_BYTES - me.size - (proven_range.bit_length() + 7) // 8)
        heartbeat = QLinearize(
            step, me, lacking, hinted, proof_flags=proof_flags, proven_range=proven_range
        )
        heartbeat.is_seedless = context.own.is_seedless
        context.send(neighbour, heartbeat)

    def _send_hints(self, to: Ref, areas: int) -> None:
        known = self.table.quad | self.table.contacts
        hints = [
            w
            for level, w in known.items()
            if areas >> level & 1 and not self._detector.is_unreachable(w)
        ]
        while hints:
            batch = fitting(hints, _HINT_BYTES)
            self.context.send(to, QLinearize(Step.HINT, None, hints=batch))
            del hints[: len(batch)]


def _is_only_better(proof: tuple[int, ...], last_sent: tuple[int, ...]) -> bool:
    return proof[1:] == last_sent[1:] and are_no_worse(proof[0], last_sent[0])


def _is_past(w: Ref, neighbour: Ref, side: int) -> bool:
    return w.key > neighbour.key if side else w.key < neighbour.key
