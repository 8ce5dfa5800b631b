"""The judge of choices, which promise availability where queries promise exactness.

A choice is *owed* if a healthy instance in the asker's part of the overlay has been reachable from
it for two periods. At least 99% of those must name a live instance within a period and a half, and
all must that are for the asker's position if it has an instance. Such an asker is never left with
none. With no fault, the nearest group is the true one.
"""

from collections.abc import Callable

from tests.trials.oracle.judge import Oracle
from tests.trials.oracle.question import Question
from tests.trials.oracle.report import Report, Violation, Wrong
from tests.trials.oracle.rifts import Rifts
from tests.trials.oracle.truth import Life, names

REACHABLE_FOR = 2.0
IN_TIME = 1.5
AVAILABILITY = 0.99
_SLOW_ROUND_TRIPS = 4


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

    def allow_for(self, round_trip: float) -> None:
        """A choice waits for a slow peer that answers, just as for one that is far away."""
        self._in_time = IN_TIME + _SLOW_ROUND_TRIPS * round_trip

    def judge(
        self, question: Question, groups: list[list[Life]], complete: bool, *, is_faultless: bool
    ) -> None:
        listed, nearest = [life for group in groups for life in group], groups[0] if groups else []
        self._report.counts["choices"] += 1
        self._oracle.judge_listing(question, listed, complete)
        self._oracle.judge_order(question, listed)
        self._judge_availability(question, nearest)
        if is_faultless:
            self._report.counts["choices with no fault"] += 1
            self._judge_the_group(question, nearest)

    def _judge_availability(self, question: Question, nearest: list[Life]) -> None:
        origin, due_at = question.origin, question.began + self._in_time
        is_in_time, until = self._now() <= due_at, min(self._now(), due_at)
        if origin.gone_at <= until or origin.host.stalled_until > question.began:
            return
        if self._offers_throughout(question, origin, question.began, until):
            self._report.counts["choices with an own instance"] += 1
            # For any other position, a walk that is slow but answered is not cut short.
            is_nearest = max(question.distances_to(origin)) == 0
            if not nearest or (is_nearest and not is_in_time):
                self._flag(Wrong.OWN_INSTANCE, question, f"names {names(nearest)}")
        if origin.has_joined and any(self._is_owed(question, w, until) for w in self._everyone()):
            is_served = is_in_time and bool(nearest) and all(w.is_present for w in nearest)
            self._report.counts["choices owed"] += 1
            self._report.counts["choices unserved"] += not is_served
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
            and not self._rifts.excuses(question.origin, life, question.began)
        }
        edge, tolerance = min(away.values(), default=0) + question.spread, question.tolerance
        missing = [
            life
            for life, distance in away.items()
            if life not in nearest and distance <= max(edge - tolerance, min(away.values()))
        ]
        too_far = [life for life in nearest if away.get(life, 0) > edge + tolerance]
        if missing or too_far:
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
