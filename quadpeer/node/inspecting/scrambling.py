"""The peer's side of `quadpeer scramble`: a client overwrites its `left`, `right`, Q and channel.

The client pauses every peer, then sends each its new state, and only then resumes them all.
Otherwise a peer could overwrite a reference that another has just delegated to it.

The old graph and the new one are both weakly connected, but a mixture of the two need not be, and
the client may die at any step. So `set` only stages the new state, and `resume` applies it. A peer
whose pause expires or is aborted keeps its variables, and hands the staged references to BuildList.
If no peer was resumed, the old graph is whole. If any was, then every peer had been sent its new
state, and each still holds those references in one way or the other, so the new graph is whole.
In a legitimate overlay, the references that are handed over change no edge.
"""

import asyncio
from dataclasses import dataclass
from typing import Any, NamedTuple

import msgpack

from quadpeer import limits
from quadpeer.api.addresses import format_address, parse_address
from quadpeer.api.arguments import check_seconds
from quadpeer.errors import InvalidInput, Refused
from quadpeer.node.incarnation import Incarnation
from quadpeer.node.incarnations import Incarnations
from quadpeer.node.runtime.shared import Shared
from quadpeer.protocol.base.events import EdgeChanged
from quadpeer.protocol.base.messages import Linearize, QLinearize, Step
from quadpeer.protocol.base.refs import Ref
from quadpeer.protocol.base.table import SIDES, NeighbourState
from quadpeer.protocol.core import Core
from quadpeer.wire import fields
from quadpeer.wire.channel import Frame

_TOKEN_CHARACTERS = 256


class _Waiting(NamedTuple):
    """A message in the channel, and the seconds until it arrives."""

    delay: float
    message: Linearize | QLinearize


class _Staged(NamedTuple):
    neighbours: list[Ref | None]
    quad: dict[int, Ref]
    channel: list[_Waiting]

    def references(self) -> list[Ref]:
        in_channel = (waiting.message.peer for waiting in self.channel)
        return list(filter(None, (*self.neighbours, *self.quad.values(), *in_channel)))


@dataclass(slots=True)
class _Pause:
    token: object
    incarnation: Incarnation
    expiry: asyncio.TimerHandle
    staged: _Staged | None = None


class Scrambling:
    def __init__(self, shared: Shared, incarnations: Incarnations) -> None:
        self._shared = shared
        self._incarnations = incarnations
        self._loop = asyncio.get_running_loop()
        self._pause: _Pause | None = None
        self._channel: dict[asyncio.TimerHandle, _Waiting] = {}
        self._held: list[_Waiting] = []  # the channel, for as long as the peer is paused

    def answer(self, request: Frame) -> Frame:
        if not self._shared.allow_scramble:
            raise Refused(f"{self._shared.name} was not started with --allow-scramble")
        step, token = request.get("step"), request.get("token")
        if type(token) not in (str, bytes, int) or len(str(token)) > _TOKEN_CHARACTERS:
            raise InvalidInput("a scramble needs a short token")
        match step:
            case "pause":
                paused = self._begin(token, request.get("seconds"))
                return _write_reference(paused.me)
            case "set":
                self._pause_of(token).staged = _read_state(request, self._shared)
            case "resume":
                self._apply(self._pause_of(token))
            case "abort":
                if self._pause and self._pause.token == token:
                    self._abandon()
            case _:
                raise InvalidInput(f"a scramble has no step {step!r:.40}")
        return {}

    def _begin(self, token: object, given: object) -> Incarnation:
        seconds = check_seconds(given, "a pause", 0.001, limits.SCRAMBLE_PAUSE_SECONDS)
        name, incarnation = self._shared.name, self._incarnations.active()
        if self._pause and self._pause.token != token:
            raise Refused(f"{name} is paused by another scramble")
        if incarnation.core.context.is_leaving:
            raise Refused(f"{name} is leaving")
        if len(self._incarnations.running) > 1:
            raise Refused(f"{name} is moving")
        renewed = self._pause and self._pause_of(token)
        expiry = self._loop.call_later(seconds, self._abandon)
        if renewed:
            renewed.expiry.cancel()
            renewed.expiry = expiry
        else:
            self._pause = _Pause(token, incarnation, expiry)
            self._hold_channel()
        incarnation.pause(seconds)
        return incarnation

    def _pause_of(self, token: object) -> _Pause:
        pause = self._pause
        if pause and pause.token == token:
            is_current = self._incarnations.running == [pause.incarnation]
            is_leaving = pause.incarnation.core.context.is_leaving
            if is_current and pause.incarnation.is_paused and not is_leaving:
                return pause
            self._abandon()
        raise Refused(
            f"{self._shared.name} is not paused by this scramble: "
            "the pause has expired, or the peer has begun to move or leave"
        )

    def _apply(self, pause: _Pause) -> None:
        if staged := pause.staged:
            self._held = staged.channel
            with pause.incarnation as core:
                _overwrite(core, staged)
            self._shared.log.info("scrambled")
        self._end(pause)

    def _abandon(self) -> None:
        if pause := self._pause:
            staged = pause.staged.references() if pause.staged else []
            self._held += [_Waiting(0.0, Linearize(w)) for w in staged]
            self._end(pause)

    def _end(self, pause: _Pause) -> None:
        self._pause = None
        pause.expiry.cancel()
        pause.incarnation.resume()
        held, self._held = self._held, []
        for waiting in held:
            self._post(waiting)

    def _hold_channel(self) -> None:
        for timer, waiting in self._channel.items():
            timer.cancel()
            self._held.append(_Waiting(timer.when() - self._loop.time(), waiting.message))
        self._channel.clear()

    def _post(self, waiting: _Waiting) -> None:
        def arrive() -> None:
            del self._channel[timer]
            if self._incarnations.is_active:
                incarnation = self._incarnations.current
                if incarnation.tap:
                    incarnation.tap.received(waiting.message, incarnation.me.address)
                with incarnation as core:
                    core.receive(waiting.message, core.context.now)

        timer = self._loop.call_later(waiting.delay, arrive)
        self._channel[timer] = waiting


def _overwrite(core: Core, staged: _Staged) -> None:
    """Put the staged references in `left`, `right` and Q. The accelerated protocol keeps further
    references, which are forgotten, as any of them would be a shortcut back to the old state."""
    table, links, events = core.table, core.links, core.context.events
    for w in (*table.known(), *links.reverse_edges):
        links.detector.forget(w)
        links.reverse_edges.forget(w)
    table.contacts.clear()
    table.doubts = 0
    table.neighbour_states = NeighbourState(), NeighbourState()
    links.placement.on_scramble()
    for side in SIDES:
        if table.neighbours[side] or staged.neighbours[side]:
            table.set_neighbour(side, staged.neighbours[side])
    events += [EdgeChanged("quad", w, None) for w in table.quad.values()]
    table.quad.clear()
    table.quad.update(staged.quad)
    events += [EdgeChanged("quad", None, w) for w in table.quad.values()]


def _write_reference(ref: Ref) -> Frame:
    return {
        "name": ref.name,
        "position": list(ref.position),
        "address": format_address(ref.address),
        "incarnation": ref.incarnation,
        "edition": ref.edition,
    }


def _read_state(request: Frame, shared: Shared) -> _Staged:
    space = shared.space
    references = fields.References(space)
    # A corrupt Q files a second edge into an area under the next free level, even past the last.
    read_level = fields.integer(space.bits + limits.SCRAMBLE_REFERENCES).read

    def reference(plain: Any) -> Ref:
        """Read as it would be from a datagram, so that it passes the same checks."""
        address = parse_address(plain["address"])
        parts = plain["incarnation"], plain["name"], plain["position"], *address, plain["edition"]
        return references.read(msgpack.packb(parts))

    def waiting(periods: Any, kind: Any, plain: Any, *rest: Any) -> _Waiting:
        if type(periods) not in (int, float) or not 0 <= periods <= limits.SCRAMBLE_DELAY_PERIODS:
            raise ValueError(f"a delay must be from 0 to {limits.SCRAMBLE_DELAY_PERIODS} periods")
        delay, peer = periods * shared.period, reference(plain)
        match kind, rest:
            case "Linearize", ():
                return _Waiting(delay, Linearize(peer))
            case "QLinearize", (step, areas, careful):
                areas = fields.integer((1 << space.bits) - 1).read(areas)
                careful = fields.FLAG.read(careful)
                return _Waiting(delay, QLinearize(Step(step), peer, areas, careful=careful))
        raise ValueError("a channel takes Linearize, or QLinearize with step, areas and careful")

    try:
        sides = request.get("left"), request.get("right")
        edges, channel = request.get("quad", ()), request.get("channel", ())
        if len(edges) + len(channel) > limits.SCRAMBLE_REFERENCES:
            raise ValueError(f"it has more than {limits.SCRAMBLE_REFERENCES} references")
        quad = {read_level(level): reference(plain) for level, plain in edges}
        if len(quad) < len(edges):
            raise ValueError("two quad edges have the same level")
        neighbours = [None if plain is None else reference(plain) for plain in sides]
        return _Staged(neighbours, quad, [waiting(*entry) for entry in channel])
    except KeyError as error:
        raise InvalidInput(f"a reference in the scrambled state has no {error}") from None
    except (TypeError, ValueError, InvalidInput) as error:
        raise InvalidInput(f"the scrambled state is malformed: {error!s:.200}") from None
