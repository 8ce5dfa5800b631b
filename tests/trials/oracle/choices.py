"""The judge of choices and look-ups, which promise availability where queries promise exactness.

One is *owed* if a healthy instance in the asker's part of the overlay has been reachable from it
for two periods. At least 99% of those must name an instance within a period and a half, and all
must that are for the asker's position if it has an instance. Such an asker is never left with
none. With no fault, they name the true nearest group, or a subset of it if it is large.

A choice sees every change made before it. A look-up is answered from memory, so it may name an
instance that went up to a period ago. That bound has no excuse, whatever the faults.
"""

from collections.abc import Callable
from dataclasses import replace

from tests.trials.oracle.judge import Oracle
from tests.trials.oracle.question import Question
from tests.trials.oracle.report import Report, Violation, Wrong
from tests.trials.oracle.rifts import Rifts
from tests.trials.oracle.truth import Life, names

REACHABLE_FOR = 2.0
IN_TIME = 1.5
AVAILABILITY = 0.99
CONFIRMED_WITHIN = 1.0
NEARER_USED_WITHIN = 5.0
_SLOW_ROUND_TRIPS = 4
_SUBSET = 8
_ROUNDING = 1e-9


class ChoiceJudge:
    def __init__(
        self,
        now: Callable[[], float],
        lives: dict[int, Life],
        rifts: Rifts,
        oracle: Oracle,
        report: Report,
    ) -> None:
        self._now = now
        self._lives = lives
        self._rifts = rifts
        self._oracle = oracle
        self._report = report
        self._in_time = IN_TIME
        self._too_slow_until: dict[Life, float] = {}

    def allow_for(self, slow: Life, round_trip: float, periods: float) -> None:
        """A choice waits for a slow peer that answers, just as for one that is far away. A look-up
        cannot use an answer that takes longer than its bound."""
        self._in_time = max(self._in_time, IN_TIME + _SLOW_ROUND_TRIPS * round_trip)
        if round_trip >= CONFIRMED_WITHIN:
            self._too_slow_until[slow] = self._now() + periods + round_trip

    def judge(
        self, question: Question, groups: list[list[Life]], complete: bool, *, is_faultless: bool
    ) -> None:
        listed, nearest = [life for group in groups for life in group], groups[0] if groups else []
        self._report.counts["choices"] += 1
        self._oracle.judge_order(question, listed)
        question.is_subset = bool(groups) and len(groups[-1]) >= _SUBSET
        claim = replace(question, k=max(len(listed), 1))  # that none is nearer than those
        self._oracle.judge_listing(claim, listed, complete, "choices")
        self._judge_availability("choices", question, nearest, self._now())
        if is_faultless:
            self._report.counts["choices with no fault"] += 1
            self._judge_the_group(question, nearest)

    def judge_lookup(
        self, question: Question, groups: list[list[Life]], complete: bool, *, is_faultless: bool
    ) -> None:
        """`is_faultless` says that there has been no fault for `NEARER_USED_WITHIN` periods."""
        now, service, nearest = self._now(), question.service or "", groups[0] if groups else []
        since = now - CONFIRMED_WITHIN - _ROUNDING
        self._report.counts["look-ups"] += 1
        for life in (life for group in groups for life in group):
            if life.gone_at < since or not life.offered_during(service, since, now):
                self._flag(Wrong.STALE, question, f"names {life.name}")
        if complete and not groups:  # the finding may come from a walk that is some periods old
            earlier = replace(question, began=question.began - NEARER_USED_WITHIN)
            self._oracle.judge_listing(earlier, [], complete, "look-ups")
        self._judge_availability("look-ups", question, nearest, since)
        if is_faultless:
            self._report.counts["look-ups with no fault"] += 1
            self._judge_the_group(question, nearest)

    def _judge_availability(
        self, what: str, question: Question, nearest: list[Life], live_at: float
    ) -> None:
        origin, due_at = question.origin, question.began + self._in_time
        is_in_time, until = self._now() <= due_at, min(self._now(), due_at)
        if origin.gone_at <= until or origin.host.stalled_until > question.began:
            return
        if self._offers_throughout(question, origin, question.began, until):
            self._report.counts[f"{what} with an own instance"] += 1
            # For another position, or more instances, a slow walk is not cut short.
            is_nearest = max(question.distances_to(origin)) == 0 and question.k == 1
            if not nearest or (is_nearest and not is_in_time):
                self._flag(Wrong.OWN_INSTANCE, question, f"names {names(nearest)}")
        instances = self._everyone()
        if what == "look-ups":
            slow = [life for life, at in self._too_slow_until.items() if at > question.began]
            instances = [] if origin in slow else [life for life in instances if life not in slow]
        if origin.has_joined and any(self._is_owed(question, w, until) for w in instances):
            is_served = is_in_time and bool(nearest) and all(w.gone_at > live_at for w in nearest)
            self._report.counts[f"{what} owed"] += 1
            self._report.counts[f"{what} unserved"] += not is_served
            if not is_served:
                self._report.timeline.append((self._now(), f"unserved: {question}"))

    def _is_owed(self, question: Question, life: Life, until: float) -> bool:
        since, origin = question.began - REACHABLE_FOR, question.origin
        return (
            self._offers_throughout(question, life, since, until)
            and max(life.joined_at, origin.joined_at) <= since
            and not self._rifts.kept_apart(origin, life, since, until)
            and not self._rifts.excuses(origin, life, question.began)
        )

    def _judge_the_group(self, question: Question, nearest: list[Life]) -> None:
        if self._oracle.index_is_sound_from > question.began:
            return
        away = {
            life: question.distances_to(life)[-1]
            for life in self._everyone()
            if self._offers_throughout(question, life, question.began, self._now())
            and life.has_joined
            and (life in nearest or not self._rifts.excuses(question.origin, life, question.began))
        }
        edge, tolerance = min(away.values(), default=0) + question.spread, question.tolerance
        missing = [
            life
            for life, distance in away.items()
            if life not in nearest and distance <= max(edge - tolerance, min(away.values()))
        ]
        too_far = [life for life in nearest if away.get(life, 0) > edge + tolerance]
        if too_far or (missing and not (nearest and question.is_subset)):
            detail = f"names {names(nearest)}; lacks {names(missing)}; too far: {names(too_far)}"
            self._flag(Wrong.GROUP, question, detail)

    def _offers_throughout(
        self, question: Question, life: Life, since: float, until: float
    ) -> bool:
        spells = life.offers.get(question.service or "", ())
        return until < life.gone_at and any(a < since and until < b for a, b in spells)

    def _everyone(self) -> list[Life]:
        return list(dict.fromkeys(self._lives.values()))

    def _flag(self, kind: Wrong, question: Question, detail: str) -> None:
        self._report.violations.append(Violation(self._now(), kind, f"{question}: {detail}"))
