"""How a caller notices a peer that has gone silent, be its host dead or its process frozen."""

import asyncio
from collections.abc import Callable

from quadpeer import limits

_TICKS_TO_PING = 2
_TICKS_TO_GIVE_UP = 6


class KeepAlive:
    """Pings a quiet peer, and gives it up if nothing comes.

    Silence counts only while `is_listening`, so a caller that has stopped reading does not blame
    the peer. It is counted in ticks, not seconds, so neither does a process that was suspended.
    """

    def __init__(self, ping: Callable[[], None], give_up: Callable[[], None]) -> None:
        self.is_listening = True
        self._ping = ping
        self._give_up = give_up
        self._quiet_ticks = 0
        self._timer: asyncio.TimerHandle | None = None

    @property
    def awaits_answer(self) -> bool:
        return self._quiet_ticks >= _TICKS_TO_PING

    def start(self, round_trip: float) -> None:
        self._interval = max(limits.SILENCE_SECONDS / _TICKS_TO_GIVE_UP, round_trip)
        self._tick_later()

    def stop(self) -> None:
        if self._timer:
            self._timer.cancel()

    def heard(self) -> None:
        self._quiet_ticks = 0

    def _tick_later(self) -> None:
        self._timer = asyncio.get_running_loop().call_later(self._interval, self._tick)

    def _tick(self) -> None:
        if self.is_listening:
            self._quiet_ticks += 1
            if self._quiet_ticks == _TICKS_TO_GIVE_UP:
                return self._give_up()
            if self._quiet_ticks == _TICKS_TO_PING:
                self._ping()
        self._tick_later()
