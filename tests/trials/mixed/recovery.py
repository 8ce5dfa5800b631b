"""After the last fault, the overlay must be legitimate in time, and every peer ready soon after.

Survivors that no reference, lost address or seed connects cannot find each other, so each such
part is judged by itself. A part of joiners alone has nothing to join, and must not become ready.
"""

from quadpeer.protocol.base.events import State
from quadpeer.sim.checkers import Legitimacy
from tests.trials.mixed.world import World
from tests.trials.oracle import graph
from tests.trials.oracle.report import Wrong
from tests.trials.oracle.truth import Life, names

REPAIR_PERIODS = 15
READY_PERIODS = 20  # a joiner beside a quarantine can only begin to prove its place when that ends
_HOLD = 2.0  # tables can look right while an eviction is still on its way
_STEP = 0.25


class Recovery:
    def __init__(self, world: World) -> None:
        self._world = world
        self._survivors = world.present()
        self._members = set(world.members())
        self._parts: list[list[Life]] = []
        self._overlays: list[tuple[list[Life], Legitimacy]] = []
        self._stranded: list[Life] = []
        self._merge_parts()

    def wait(self) -> list[list[Life]]:
        """The parts that must now answer every question. There are none if the repair failed."""
        world, report = self._world, self._world.report
        began, sound_since, has_requested = world.now, None, False
        while sound_since is None or world.now < sound_since + _HOLD:
            if not self._is_sound():
                sound_since = None
                # A peer that moves joins at its new anchor, so it has a joiner's time.
                is_moving = bool(world.network.other_incarnations)
                allowed = READY_PERIODS if is_moving or self._is_legitimate() else REPAIR_PERIODS
                if world.now >= began + allowed + world.extra_patience:
                    if not has_requested and (has_requested := self._request_joins_across_pieces()):
                        began = world.now
                        continue
                    world.flag(Wrong.UNREPAIRED, self._diagnosis())
                    return []
            elif sound_since is None:
                sound_since = world.now
            world.run(min(_STEP, max(began + REPAIR_PERIODS - world.now, 0.0)) or _STEP)
            if len(self._parts) > 1:
                self._merge_parts()
        report.repair_periods = sound_since - began
        world.log(f"repaired, {report.repair_periods:.2f} periods after the last fault")
        parts = [part for part, _ in self._overlays]
        report.counts["overlays left in parts"] += len(parts) > 1
        report.counts["joiners left with no seed"] += len(self._stranded)
        return [part for part in parts if _state(part[0]) is State.READY]

    def _request_joins_across_pieces(self) -> bool:
        """A ready peer contacts its seeds rarely and at random, so no deadline holds for pieces
        that only those seeds join. This sends those requests now, and says if there were any."""
        lives, network = self._survivors, self._world.network
        pieces = graph.components(
            lives, [*self._references(), *graph.addresses(lives, seeds=False)]
        )
        piece_at = {life.address: n for n, piece in enumerate(pieces) for life in piece}
        requests = [
            (life, seed)
            for life in lives
            for seed in life.host.seeds
            if _state(life) is State.READY
            and piece_at.get(seed) not in (None, piece_at[life.address])
        ]
        for life, seed in requests:
            self._world.log(f"{life.name} contacts a seed that nothing else leads to")
            with network.driving(life.host):
                life.host.fast.joining.request_join(seed)
        return bool(requests)

    def _merge_parts(self) -> None:
        """A message in flight may join two parts, but a part that loses its links stays one."""
        lives = self._survivors
        links = [(part[0], life) for part in self._parts for life in part]
        parts = graph.components(lives, [*links, *self._references(), *graph.addresses(lives)])
        if len(parts) != len(self._parts):
            self._parts, self._overlays, self._stranded = parts, [], []
            for part in parts:
                if self._members.isdisjoint(part):
                    self._stranded += part
                else:
                    hosts = [life.host for life in part]
                    self._overlays.append((part, Legitimacy(self._world.space, hosts)))

    def _references(self) -> list[graph.Link]:
        """Also those that should be held, so that forgetting one does not excuse a part."""
        lives = self._survivors
        return [*graph.references(lives), *self._world.rifts.duties.links(lives)]

    def _is_sound(self) -> bool:
        return self._is_legitimate() and not self._in_a_wrong_state()

    def _is_legitimate(self) -> bool:
        if self._world.network.other_incarnations:  # a move is under way
            return False
        for index, (part, check) in enumerate(self._overlays):
            if check.hosts != (hosts := [life.host for life in part]):
                self._overlays[index] = part, Legitimacy(self._world.space, hosts)
        return all(check() for _, check in self._overlays)

    def _in_a_wrong_state(self) -> list[Life]:
        wrong = [life for life in self._stranded if _state(life) is not State.JOINING]
        for part, _ in self._overlays:
            may_be_isolated = len(part) == 1 and self._world.has_silenced_a_peer
            allowed = (State.READY, State.ISOLATED) if may_be_isolated else (State.READY,)
            wrong += [life for life in part if _state(life) not in allowed]
        return wrong

    def _diagnosis(self) -> str:
        lines = [f"{life.name} is {_state(life)}" for life in self._in_a_wrong_state()][:4]
        for host in list(self._world.network.other_incarnations.values())[:4]:
            lines.append(f"{host.ref.name} is also {host.core.context.state} at a second anchor")
        for part, check in self._overlays:
            lines += check.problems()[:3]
            pieces = graph.components(part, graph.references(part))
            if len(pieces) > 1:
                lines.append(f"only seeds or lost addresses join {' | '.join(map(names, pieces))}")
        return "; ".join(lines)


def _state(life: Life) -> State:
    return life.host.core.context.state
