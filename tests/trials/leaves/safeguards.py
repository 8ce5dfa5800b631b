"""Take out one safeguard of leaving at a time, to show what each is needed for.

Without it, either some schedule fails, or the docstring that `EXPLAINED_IN` names says
what it is for: a fault that the schedules do not draw, or a saving of time or traffic.
"""

import math
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from typing import Any, NamedTuple
from unittest.mock import patch

from quadpeer.protocol.acceleration.careful_search import CarefulSearch
from quadpeer.protocol.acceleration.fast_list import FastList
from quadpeer.protocol.acceleration.fast_quad_tree import FastQuadTree
from quadpeer.protocol.base import timing
from quadpeer.protocol.base.events import State
from quadpeer.protocol.base.messages import Step
from quadpeer.protocol.base.table import Table
from quadpeer.protocol.links.detector import Detector
from quadpeer.protocol.links.placement import Placement
from quadpeer.protocol.links.reliable_sender import ReliableSender
from quadpeer.protocol.links.tombstones import Tombstones
from quadpeer.protocol.membership import inbound
from quadpeer.protocol.membership import leaving as leaving_module
from quadpeer.protocol.membership.inbound import Inbound
from quadpeer.protocol.membership.leaving import Leaving
from quadpeer.protocol.membership.repair import Repair
from tests.trials.leaves.schedules import EVICTION_SHARE, adjacent_leaves

Removal = Callable[[], AbstractContextManager]


def _set(owner: Any, name: str, value: Any) -> Removal:
    return lambda: patch.object(owner, name, value)


def _returns(owner: type, name: str, value: Any = None) -> Removal:
    return _set(owner, name, lambda *_, **__: value)


def _around(owner: type, name: str, wrapper: Callable[..., Any]) -> Removal:
    """The wrapper is given the real method, and then its arguments."""
    method = getattr(owner, name)
    return _set(owner, name, lambda *args, **options: wrapper(method, *args, **options))


def _context_of(mechanism: Any) -> Any:
    """The paper's rules have public attributes, for variants. Other mechanisms do not."""
    return getattr(mechanism, "context", None) or mechanism._context


def _not_by_a_leaver(owner: type, name: str) -> Removal:
    return _around(
        owner,
        name,
        lambda method, it, *args: None if _context_of(it).is_leaving else method(it, *args),
    )


def _as_if_staying(owner: type, name: str) -> Removal:
    def unaware(method, mechanism, *args):
        context = _context_of(mechanism)
        if not context.is_leaving:
            return method(mechanism, *args)
        context.state = State.READY
        result = method(mechanism, *args)
        context.state = State.LEAVING
        return result

    return _around(owner, name, unaware)


def _leave_with(**fields: Any) -> Removal:
    return _around(
        Leaving, "_leave_message", lambda method, *args: replace(method(*args), **fields)
    )


def _tell_only_the_first_neighbours(poll, leaving):
    if any(leaving._told):
        leaving._told = list(leaving._table.neighbours)
    poll(leaving)


def _linger_no_longer(turn_away, leaving, peer, **_):
    needed_at = leaving._needed_at
    turn_away(leaving, peer)
    leaving._needed_at = needed_at


def _have_no_deadline(begin, leaving):
    begin(leaving)
    leaving._deadline = math.nextafter(math.inf, 0)


def _ignore_requests_for_edges(receive, inbound, message):
    if not (inbound._context.is_leaving and message.step is Step.CHOOSE):
        receive(inbound, message)


def _take_the_area_for_empty(lose_edge, table, level):
    lose_edge(table, level)
    table.doubts &= ~(1 << level)


def _add_only_the_crashed(add, tombstones, peer, *, has_left, **options):
    if not has_left:
        add(tombstones, peer, has_left=False, **options)


def _revive_on_any_message(tombstones, peer, asked_at):
    tombstones.forget(peer)
    return True


def _keep_the_spares(on_leave, repair, leave):
    states, remove = repair._table.neighbour_states, repair._remove
    spares = [state.spares for state in states]

    def restore_and_remove(*args):
        states[0].spares, states[1].spares = spares
        remove(*args)

    with patch.object(repair, "_remove", restore_and_remove):
        on_leave(repair, leave)


SAFEGUARDS: dict[str, Removal] = {
    # What the leaver says
    "those with an edge to it are told": _returns(Leaving, "_tell_those_with_an_edge_here"),
    "its own edges are told": _returns(Leaving, "_tell_own_edges"),
    "a new neighbour is told": _around(Leaving, "poll", _tell_only_the_first_neighbours),
    "a successor is named": _leave_with(successor=None),
    "a replacement is named": _leave_with(replacement=None),
    "it says when it is unsure": _leave_with(unsure=False),
    "whoever turns to it is told": _returns(Leaving, "turn_away"),
    "whoever asks for an edge is told": _around(
        Inbound, "_on_q_linearize", _ignore_requests_for_edges
    ),
    # How long it stays
    "it lingers": _set(timing, "LINGER", 0),
    "it lingers anew when turned to": _around(Leaving, "turn_away", _linger_no_longer),
    "it awaits acknowledgements": _returns(Leaving, "_is_acknowledged", True),
    "it has a deadline": _around(Leaving, "begin", _have_no_deadline),
    # What it still does
    "it forwards searches": _not_by_a_leaver(CarefulSearch, "search"),
    "it accepts Leaves": _set(inbound, "_TAKEN_WHILE_LEAVING", ()),
    "it notes signs of life": _not_by_a_leaver(Detector, "heard"),
    # What it no longer does
    "it answers no search": _as_if_staying(CarefulSearch, "ends_here"),
    "it accepts no envelope": _as_if_staying(Inbound, "_on_envelope"),
    "it answers no ping": _as_if_staying(Inbound, "_on_ping"),
    "it takes no QLinearize": _as_if_staying(Inbound, "_on_q_linearize"),
    "it admits no joiner": _as_if_staying(Inbound, "_on_join_request"),
    "it sends no heartbeat": _as_if_staying(FastList, "list_timeout"),
    "it sends no news": _as_if_staying(FastList, "poll"),
    "it greets no neighbour": _as_if_staying(FastList, "adopt"),
    "it asks for no edge": _as_if_staying(FastQuadTree, "poll"),
    "it offers no edge": _as_if_staying(FastQuadTree, "quad_timeout"),
    "it probes no edge": _as_if_staying(Detector, "tick"),
    "it guesses no neighbour": _as_if_staying(Repair, "_replace_neighbour"),
    # What the others do
    "a leaver gets a tombstone": _around(Tombstones, "add", _add_only_the_crashed),
    "its late messages do not revive it": _set(Tombstones, "revive", _revive_on_any_message),
    "successors that have left are skipped": _set(
        Tombstones, "past_leavers", lambda _, peer: (peer, False)
    ),
    "its tombstone is pinged": _returns(Repair, "_pings_after_leave", ()),
    "spares past the list's end are dropped": _around(Repair, "on_leave", _keep_the_spares),
    "a lost edge's area is in doubt": _around(Table, "lose_edge", _take_the_area_for_empty),
    "envelopes for it are taken back": _returns(ReliableSender, "recall"),
    "a Leave proves the gap": _returns(Placement, "on_leave"),
}

EXPLAINED_IN = {
    name: place
    for place, names in {
        Inbound._turns_away: ["it notes signs of life"],
        leaving_module: [
            *("it forwards searches", "it accepts Leaves", "it accepts no envelope"),
            *("it answers no ping", "it takes no QLinearize", "it admits no joiner"),
            *("it sends no heartbeat", "it sends no news", "it greets no neighbour"),
            *("it asks for no edge", "it offers no edge", "it probes no edge"),
            "it guesses no neighbour",
        ],
        Leaving.poll: [
            *("a new neighbour is told", "it lingers anew when turned to"),
            *("it awaits acknowledgements", "it has a deadline"),
        ],
        Leaving._leave_message: ["a replacement is named", "it says when it is unsure"],
        Repair.on_leave: [
            *("a leaver gets a tombstone", "its late messages do not revive it"),
            *("successors that have left are skipped", "a Leave proves the gap"),
            "spares past the list's end are dropped",
        ],
        Repair._pings_after_leave: ["its tombstone is pinged"],
    }.items()
    for name in names
}


class Outcome(NamedTuple):
    failure: str | None
    messages: int = 0
    search_time: float = 0.0


def without(name: str | None, seeds: range) -> Outcome:
    """Run the schedules without this safeguard, until they fail. None takes nothing out."""
    evictions, messages, search_time = 0, 0, 0.0
    with SAFEGUARDS[name]() if name else nullcontext():
        for count, seed in enumerate(seeds, 1):
            report = adjacent_leaves(seed)
            for check, particulars in report.violations:
                return Outcome(f"seed {seed} fails the {check} check: {particulars}")
            evictions += report.has_eviction
            if evictions > EVICTION_SHARE * len(seeds):
                return Outcome(f"{evictions} of the first {count} schedules have an eviction")
            messages += report.messages
            search_time += report.search_time
    return Outcome(None, messages, search_time)
