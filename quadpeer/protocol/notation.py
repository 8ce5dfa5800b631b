"""Messages and events as one line of text each, for traces and for the tests' transcripts.

Square brackets mark a message in an envelope, whose delivery is acknowledged. No text has a payload
or a tag in it, and a peer's name is made harmless to a terminal.
"""

from typing import get_args

from quadpeer.protocol.base import events
from quadpeer.protocol.base import messages as m
from quadpeer.protocol.base.refs import Ref
from quadpeer.protocol.base.table import levels_in
from quadpeer.query.values import inert

# Everything that `kind_of` can return.
MESSAGE_KINDS = frozenset(
    kind.__name__ for kind in get_args(m.Message) if kind not in (m.Envelope, m.Relay)
)
# Acknowledgements, pings and periodic upkeep would bury the rest, so a trace shows them on request.
HIDDEN_KINDS = frozenset(
    kind.__name__
    for kind in (
        *(m.Ack, m.Delivered, m.Announced),
        *(m.Ping, m.Pong, m.IndirectProbe),
        *(m.Profile, m.Subscribe, m.Summary),
    )
)
_LEVELS_SHOWN = 8


def kind_of(message: m.Message) -> str:
    """The message's name. One in an Envelope or a Relay goes under its own."""
    while isinstance(message, m.Envelope | m.Relay):
        message = message.content
    return type(message).__name__


def describe(message: m.Message) -> str:
    match message:
        case m.Envelope(content=content):
            return f"[{describe(content)}]"
        case m.Relay(content=relayed):
            return f"Relay({describe(relayed)})"
        case m.Linearize(peer):
            return f"Linearize({name_of(peer)})"
        case m.QLinearize(step, w, areas, hints):
            words = [step.name.lower(), *([name_of(w)] if w else [])]
            words += [f"areas={_areas(areas)}"] if areas else []
            words += ["hints=" + ",".join(map(name_of, hints))] if hints else []
            words += [f"proof_flags={message.proof_flags}"] if message.proof_flags else []
            return f"QLinearize({' '.join(words)})"
        case m.Search(origin=origin, hops=hops, careful=careful):
            return f"Search(from {name_of(origin)} hops={hops}{' careful' * careful})"
        case m.Found(peer=peer, hops=hops, in_area=in_area):
            return f"Found({name_of(peer)} hops={hops} in_area={in_area})"
        case m.Leave(_, successor, replacement):
            return f"Leave(successor={name_of(successor)} replacement={name_of(replacement)})"
        case m.IndirectProbe(suspect=suspect):
            return f"IndirectProbe(about {name_of(suspect)})"
    return type(message).__name__


def describe_event(event: events.Event) -> str | None:
    """The words that follow the peer's name, or None for an event that only its driver needs."""
    match event:
        case events.EdgeChanged(role, old, new):
            return f"{role}: {name_of(old)} => {name_of(new)}"
        case events.StateChanged(state):
            return f"is {state}"
        case events.Evicted(peer):
            return f"evicts {name_of(peer)}"
        case events.Departed():
            return "has left"
    return None


def name_of(peer: Ref | None) -> str:
    return inert(peer.name) if peer else "-"


def _areas(mask: int) -> str:
    return "{" + " ".join(map(str, sorted(levels_in(mask))[:_LEVELS_SHOWN])) + "}"
