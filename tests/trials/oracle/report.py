"""What a trial did and found. Times are periods since the network started."""

from collections import Counter
from dataclasses import dataclass, field
from enum import StrEnum
from typing import NamedTuple


class Wrong(StrEnum):
    SHORT = "short complete answers"
    LISTED = "answers that list a wrong peer"
    ORDER = "answers in a wrong order"
    SEARCH = "searches that name a wrong peer"
    DEAD_LINK = "questions that a dead link fails"
    LEAVES = "searches that a leave fails"
    MONOTONIC = "searches that lose a peer during joins"
    RECIPIENT = "payloads at a wrong peer"
    UNSURE_SEND = "payloads sent to the nearest of an incomplete answer"
    TWICE = "payloads that arrive twice"
    RECEIPT = "false acknowledgements"
    ENDLESS = "questions that outlast their timeout"
    OWN_INSTANCE = "choices and look-ups that fail although the asker has an instance"
    GROUP = "choices and look-ups with no fault that are not the nearest group"
    STALE = "look-ups that name an instance which was not confirmed in time"
    EVENT = "wrong events of a watch"
    VIEW = "watches whose view stays wrong"
    UNREPAIRED = "overlays not repaired in time"
    GAVE_UP = "incomplete answers with no fault, or after the repair"
    STOPPED = "peers that stop unasked"
    EXCEPTION = "exceptions"


class Violation(NamedTuple):
    at: float
    kind: Wrong
    detail: str

    def __str__(self) -> str:
        return f"{self.at:8.3f}  {self.kind.name}: {self.detail}"


@dataclass
class Report:
    setting: str = ""
    timeline: list[tuple[float, str]] = field(default_factory=list)
    violations: list[Violation] = field(default_factory=list)
    counts: Counter[str] = field(default_factory=Counter)
    repair_periods: float | None = None

    def story(self) -> str:
        """The faults and the violations, in order of time."""
        lines = [(at, f"{at:8.3f}  {text}") for at, text in self.timeline]
        lines += [(violation.at, str(violation)) for violation in self.violations]
        lines.sort(key=lambda line: line[0])
        return "\n".join([self.setting, *(text for _, text in lines)])
