"""The judge of answers and deliveries, by brute force over the ground truth.

    A complete answer lists exactly the matching peers, among those that had joined before the
    query began and stayed until it ended; a peer that came or went meanwhile may or may not be
    listed.

`rifts` holds the one excuse, and `liveness` says when an answer must be complete. Every answer is
in order, and lists no peer twice, none that does not match, and none that was gone before it began.
A payload reaches only a peer that a complete answer could have named, and only once. A search for
the position of a settled peer names a peer there.
A service counts from when it has been offered for a while on a network that is whole.
"""

import math
from collections import Counter
from collections.abc import Callable
from itertools import pairwise

from quadpeer.protocol.base.refs import Ref
from tests.trials.oracle.liveness import Liveness
from tests.trials.oracle.question import Question
from tests.trials.oracle.report import Report, Violation, Wrong
from tests.trials.oracle.rifts import Rifts
from tests.trials.oracle.truth import Life, names

_SETTLED = 5.0  # periods after joining or coming back, from which every search must find a peer


class Oracle:
    def __init__(
        self, now: Callable[[], float], lives: dict[int, Life], rifts: Rifts, report: Report
    ) -> None:
        self._now = now
        self._lives = lives  # by incarnation, of which a peer that moves has several
        self._rifts = rifts
        self._report = report
        self.liveness = Liveness(now, lives, rifts.lapses, report)
        self.service_delay = 2.0
        self.index_is_sound_from = -math.inf
        self._receipts: list[tuple[float, Question, list[Life]]] = []

    def judge_answer(self, question: Question, peers: list[Ref], complete: bool) -> None:
        listed = [self._lives[peer.incarnation] for peer in peers]
        self._count(question, "answers", "incomplete", complete)
        self.judge_listing(question, listed, complete)
        self.judge_order(question, listed)

    def judge_order(self, question: Question, listed: list[Life]) -> None:
        for earlier, later in pairwise(listed):
            if question.is_listed_before(later, earlier):
                self._flag(Wrong.ORDER, question, f"lists {earlier.name} before {later.name}")
                return

    def judge_listing(
        self, question: Question, listed: list[Life], complete: bool, what: str = "answers"
    ) -> None:
        times_listed = Counter(life.name for life in listed)
        if twice := [life for life in listed if times_listed[life.name] > 1]:
            self._flag(Wrong.LISTED, question, f"lists more than once {names(twice)}")
        if strangers := [life for life in listed if not self._may_name(question, life)]:
            self._flag(Wrong.LISTED, question, f"lists {names(strangers)}, gone or no match")
        if question.k is not None and len(listed) > question.k:
            self._flag(Wrong.LISTED, question, f"lists too many: {names(listed)}")
        if complete and (missing := self._missing(question, listed)):
            if unexcused := self._unexcused(question, missing):
                detail = f"misses {names(unexcused)}; lists {names(listed)}"
                self._flag(Wrong.SHORT, question, detail)
            else:
                self._report.counts[f"{what} excused"] += 1

    def judge_search(self, question: Question, found: Ref | None) -> None:
        self._count(question, "searches", "unanswered", found is not None)
        self.liveness.judge_search(question, found.position if found else None)
        if found is None or found.position == question.centre:
            return
        since = question.began - (0 if question.after_repair else _SETTLED)
        there = [
            life
            for life in dict.fromkeys(self._lives.values())
            if life.position == question.centre
            and life.spans(since, self._now())
            and not life.track
        ]
        unexcused = self._unexcused(question, there, question.began - since)
        answerer = self._lives[found.incarnation]
        if unexcused := [w for w in unexcused if not self._rifts.excuses(answerer, w, since)]:
            self._flag(Wrong.SEARCH, question, f"names {found.name}, not {names(unexcused)}")
        elif there:
            self._report.counts["searches excused"] += 1

    def judge_delivery(self, question: Question, recipient: Life) -> None:
        self._report.counts["deliveries"] += 1
        earlier = list(question.recipients)
        question.recipients.append(recipient)
        if any(life.name == recipient.name for life in earlier):
            self._flag(Wrong.TWICE, question, f"reaches {recipient.name} again")
        elif not self._may_name(question, recipient):
            self._flag(Wrong.RECIPIENT, question, f"reaches {recipient.name}, gone or no match")
        elif question.k and earlier:
            self._flag(Wrong.RECIPIENT, question, f"reaches {names(question.recipients)}")
        elif question.k and (nearer := self._missing(question, [recipient])):
            if unexcused := self._unexcused(question, nearer):
                detail = f"reaches {recipient.name}; nearer: {names(unexcused)}"
                self._flag(Wrong.RECIPIENT, question, detail)
            else:
                self._report.counts["deliveries excused"] += 1

    def judge_send(
        self, question: Question, acknowledged: list[Ref], silent: list[Ref], found_all: bool
    ) -> None:
        receipts = [self._lives[peer.incarnation] for peer in acknowledged]
        unheard = [self._lives[peer.incarnation] for peer in silent]
        self._count(question, "answers", "incomplete", found_all)
        self.judge_listing(question, receipts + unheard, found_all)
        self.judge_order(question, receipts)
        if question.k and not found_all and (acknowledged or question.recipients):
            self._flag(Wrong.UNSURE_SEND, question, "was delivered")
        if unheard:
            self.liveness.judge(question, f"has no receipt from {names(unheard)}")
        # Judged later: a sender hears its own receipt before its driver sees the payload.
        self._receipts.append((self._now(), question, receipts))

    def judge_receipts(self) -> None:
        for at, question, acknowledged in self._receipts:
            if empty_handed := [life for life in acknowledged if life not in question.recipients]:
                detail = f"{question}: never reached {names(empty_handed)}"
                self._report.violations.append(Violation(at, Wrong.RECEIPT, detail))
        self._receipts.clear()

    def _may_name(self, question: Question, life: Life) -> bool:
        service, began = question.service, question.began
        if service and not life.offered_during(service, began, self._now()):
            return False
        return life.gone_at >= began and question.may_match(life)

    def _must_offer(self, question: Question, life: Life) -> bool:
        if question.service is None:
            return True
        since = life.offering_since(question.service)
        is_sound = self.index_is_sound_from <= question.began
        return is_sound and self._rifts.was_calm(self.service_delay, since, question.began)

    def _missing(self, question: Question, listed: list[Life]) -> list[Life]:
        now, present = self._now(), set(listed)
        due = [
            life
            for life in dict.fromkeys(self._lives.values())
            if life not in present
            and life.spans(question.began, now)
            and question.must_match(life)
            and self._must_offer(question, life)
        ]
        if question.k is None or len(listed) < question.k:
            return due
        return [life for life in due if any(question.ranks_before(life, each) for each in listed)]

    def _unexcused(self, question: Question, missing: list[Life], lag: float = 0.0) -> list[Life]:
        origin = question.origin
        if missing and not origin.has_joined:
            self._rifts.place(origin)
        since = question.began - (self.service_delay if question.service else lag)
        return [life for life in missing if not self._rifts.excuses(origin, life, since)]

    def _count(self, question: Question, what: str, failure: str, succeeded: bool) -> None:
        self._report.counts[what] += 1
        if not succeeded:
            self._report.counts[f"{what} {failure}"] += 1
        self.liveness.judge(question, None if succeeded else failure)

    def _flag(self, kind: Wrong, question: Question, detail: str) -> None:
        self._report.violations.append(Violation(self._now(), kind, f"{question}: {detail}"))
