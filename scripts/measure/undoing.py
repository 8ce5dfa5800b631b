"""Undo one safeguard at a time, to show that the mixed-fault trial notices."""

from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack
from typing import NamedTuple
from unittest.mock import patch

from quadpeer.protocol.choosing.attempt import Attempt
from quadpeer.protocol.choosing.choosing import Choice, Choosing
from quadpeer.protocol.links.placement import Placement
from quadpeer.protocol.payloads.sending import Sending
from tests.trials.mixed.trial import mixed_faults, plan_of
from tests.trials.oracle.report import Wrong

_WRONG_ANSWERS = Wrong.SHORT, Wrong.RECIPIENT, Wrong.SEARCH


def _send_on_any_answer() -> AbstractContextManager:
    return patch.object(Sending, "_recipients", lambda _, send, answer: answer.matches)


def _prove_gaps_when_out_of_touch() -> AbstractContextManager:
    before_eviction = Placement.before_eviction

    def only_while_in_touch(placement, dead):
        if not placement._detector.has_lost_touch():
            before_eviction(placement, dead)

    patches = ExitStack()
    patches.enter_context(patch.object(Placement, "before_eviction", only_while_in_touch))
    patches.enter_context(patch.object(Placement, "after_eviction", lambda _: None))
    return patches


def _trust_the_guess_after_crashes() -> AbstractContextManager:
    return patch.object(Placement, "in_quarantine", lambda *_: False)


def _let_joiners_admit_each_other() -> AbstractContextManager:
    return patch.object(Placement, "knows_a_member", True)


def wait_for_a_complete_answer() -> AbstractContextManager:
    """Makes a choice of instance wait for a complete answer, as an exact query does."""
    start = Choosing.start

    def exactly(choosing, question, timeout, done, *arguments, **options):
        def if_complete(choice):
            done(choice if choice.complete else Choice([], False))

        return start(choosing, question, timeout, if_complete, *arguments, **options)

    patches = ExitStack()
    patches.enter_context(patch.object(Attempt, "review", lambda _: False))
    patches.enter_context(patch.object(Choosing, "start", exactly))
    return patches


class Undoing(NamedTuple):
    apply: Callable[[], AbstractContextManager]
    faults: list[str]  # the faults under which the safeguard matters
    shows_as: tuple[Wrong, ...] = _WRONG_ANSWERS


UNDOINGS = {
    "send acts on an unfinished walk": Undoing(_send_on_any_answer, ["blip"]),
    "a peer that has lost touch proves gaps": Undoing(_prove_gaps_when_out_of_touch, ["blip"]),
    "a gap left by crashes is trusted": Undoing(
        _trust_the_guess_after_crashes, ["crash many", "crash a run"]
    ),
    "joiners admit each other": Undoing(_let_joiners_admit_each_other, ["join in a chain"]),
    "choices wait for a complete answer": Undoing(
        wait_for_a_complete_answer, ["blip", "partition"], (Wrong.OWN_INSTANCE,)
    ),
}


def failing_seed(name: str, seeds: range) -> int | None:
    """A seed that fails without the safeguard. Seeds with most of its faults are tried first."""
    undoing = UNDOINGS[name]

    def promise(seed: int) -> int:
        return sum(kind in undoing.faults for _, kind in plan_of(seed).faults)

    with undoing.apply():
        for seed in sorted(seeds, key=promise, reverse=True):
            if any(wrong.kind in undoing.shows_as for wrong in mixed_faults(seed).violations):
                return seed
    return None
