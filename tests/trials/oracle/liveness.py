"""When a question may not give up. Each promise holds while one kind of fault is the only one.

    dead links   every answer is complete, every search answered, every payload acknowledged
    leaves       a search from a peer that stays, for a peer that stays, names it
    joins        a search names a peer that was there at the start, or that its origin has found

The first also holds while there has been no fault at all. The faults are read from the network's
lapses and from the ground truth, since the trial began.
"""

from collections.abc import Callable
from enum import Enum, auto

from quadpeer.geometry.notation import Position
from tests.trials.oracle.lapses import Lapses
from tests.trials.oracle.question import Question
from tests.trials.oracle.report import Report, Violation, Wrong
from tests.trials.oracle.truth import Life

USUAL_TIMEOUT = 5.0  # a fault may delay an answer, so nothing is promised for a shorter one


class Faults(Enum):
    NONE = auto()
    DEAD_LINKS = auto()
    LEAVES = auto()
    JOINS = auto()
    OTHER = auto()  # or several kinds


class Liveness:
    def __init__(
        self, now: Callable[[], float], lives: dict[int, Life], lapses: Lapses, report: Report
    ) -> None:
        self._now = now
        self._lives = lives
        self._lapses = lapses
        self._report = report
        self._found_at: dict[tuple[Life, Position], float] = {}  # the first time, by origin
        self._faults = Faults.NONE

    def faults(self) -> Faults:
        """The one kind that there has been so far."""
        if self._faults is not Faults.OTHER:
            kinds = {_fault_of(life) for life in self._lives.values()}
            if self._lapses:
                is_harmless = self._lapses.are_only_dead_links and len(self._lives) >= 3
                kinds.add(Faults.DEAD_LINKS if is_harmless else Faults.OTHER)
            kinds.discard(Faults.NONE)
            self._faults = Faults.OTHER if len(kinds) > 1 else next(iter(kinds), Faults.NONE)
        return self._faults

    def judge(self, question: Question, failure: str | None) -> None:
        """For a question of any kind. `failure` says how it gave up, if it did."""
        if question.after_repair:
            if failure:
                self._flag(Wrong.GAVE_UP, question, failure)
        elif question.timeout >= USUAL_TIMEOUT:
            if (faults := self.faults()) is Faults.DEAD_LINKS:
                self._owe("results owed across dead links", Wrong.DEAD_LINK, question, failure)
            elif faults is Faults.NONE:
                self._owe("results owed with no fault", Wrong.GAVE_UP, question, failure)

    def judge_search(self, question: Question, found: Position | None) -> None:
        faults, pair = self.faults(), (question.origin, question.centre)
        if faults not in (Faults.LEAVES, Faults.JOINS):
            return
        if found == question.centre:
            failure = None
            self._found_at.setdefault(pair, self._now())
        elif found is None and question.timeout < USUAL_TIMEOUT:
            return
        else:
            failure = "names another" if found else "unanswered"
        is_for_a_stayer = _fault_of(question.origin) is Faults.NONE and any(
            life.position == question.centre and _fault_of(life) is Faults.NONE
            for life in self._lives.values()
        )
        if faults is Faults.LEAVES:
            if is_for_a_stayer:
                self._owe("searches owed during leaves", Wrong.LEAVES, question, failure)
        elif is_for_a_stayer or self._found_at.get(pair, question.began) < question.began:
            self._owe("searches owed during joins", Wrong.MONOTONIC, question, failure)

    def _owe(self, count: str, kind: Wrong, question: Question, failure: str | None) -> None:
        self._report.counts[count] += 1
        if failure:
            self._flag(kind, question, failure)

    def _flag(self, kind: Wrong, question: Question, detail: str) -> None:
        self._report.violations.append(Violation(self._now(), kind, f"{question}: {detail}"))


def _fault_of(life: Life) -> Faults:
    if life.has_crashed or life.track:
        return Faults.OTHER
    if life.is_original:
        return Faults.NONE if life.is_present else Faults.LEAVES
    return Faults.JOINS if life.is_present else Faults.OTHER
