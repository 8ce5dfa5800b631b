"""Filters between a GPS receiver's fixes and a peer's moves: one drops outliers, and one noise."""

from statistics import median

from quadpeer.geometry import sphere
from quadpeer.geometry.notation import Position

# In metres. The dead band is six standard deviations of a receiver with 3 m of noise.
_DEAD_BAND = 18.0
_SETTLED = 5.0
_JUMP = 300.0
_JUMP_PER_SECOND = 100.0

_FIXES_TO_SETTLE = 5
_FIXES_TO_BELIEVE = 3


class OutlierFilter:
    """Holds back a fix that is too far from the last, until the next ones agree with it."""

    def __init__(self) -> None:
        self._believed: tuple[Position, float] | None = None  # and when
        self._doubted: list[Position] = []

    def believes(self, fix: Position, now: float) -> bool:
        if self._believed:
            last, at = self._believed
            jump = sphere.distance(last, fix)
            if jump > _JUMP + _JUMP_PER_SECOND * (now - at):
                if self._doubted and sphere.distance(self._doubted[-1], fix) > jump / 2:
                    self._doubted.clear()
                self._doubted.append(fix)
                if len(self._doubted) < _FIXES_TO_BELIEVE:
                    return False
        self._believed, self._doubted = (fix, now), []
        return True


class DeadBand:
    """A peer at rest stays until a fix is beyond the dead band.

    That fix is noisy too. So after a move, the peer goes on to the median of every few fixes, until
    that stands still. It then rests in the middle of the noise, and not at its edge.
    """

    def __init__(self) -> None:
        self._recent: list[Position] | None = None  # None while at rest

    def next_position(self, position: Position, fix: Position) -> Position | None:
        """Where a peer at this position should move, or None if it should stay."""
        if sphere.distance(position, fix) > _DEAD_BAND:
            self._recent = []
            return fix
        if self._recent is None:
            return None
        self._recent.append(fix)
        if len(self._recent) < _FIXES_TO_SETTLE:
            return None
        middle = tuple(map(median, zip(*self._recent, strict=True)))
        is_moving = sphere.distance(position, middle) > _SETTLED
        self._recent = [] if is_moving else None
        return middle if is_moving else None
