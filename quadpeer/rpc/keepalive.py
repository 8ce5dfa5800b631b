"""How a caller notices a peer that has gone silent, be its host dead or its process frozen."""

import asyncio
import math
from collections.abc import Callable

from quadpeer import limits

_TICKS_TO_PING = 2
_TICKS_TO_GIVE_UP = 6
_OVERDUE_SECONDS = 0.25  # beyond a round trip


class KeepAlive:
    """Pings a quiet peer, and gives it up if nothing comes.

    Silence counts only while `is_listening`, so a caller that has stopped reading does not blame
    the peer. It is counted in ticks, not seconds, so neither does a process that was suspended.

    Giving up takes many seconds, and calls sent meanwhile are lost. A caller that could go
    elsewhere first asks whether the peer `responds`.
    """

    def __init__(self, ping: Callable[[], None], give_up: Callable[[], None]) -> None:
        self.is_listening = True
        self._loop = asyncio.get_running_loop()
        self._send_ping = ping
        self._give_up = give_up
        self._quiet_ticks = 0
        self._timer: asyncio.TimerHandle | None = None
        self._round_trip = 0.0
        self._unanswered_since = math.inf
        self._pinged_at = math.inf
        self._pong: asyncio.Future[bool] | None = None  # false if the connection closes first

    @property
    def awaits_answer(self) -> bool:
        return self._quiet_ticks >= _TICKS_TO_PING

    @property
    def is_overdue(self) -> bool:
        """Whether nothing has come since a frame that was sent a while ago."""
        return self._loop.time() > self._unanswered_since + self._round_trip + _OVERDUE_SECONDS

    def start(self, round_trip: float) -> None:
        self._round_trip = round_trip
        self._interval = max(limits.SILENCE_SECONDS / _TICKS_TO_GIVE_UP, round_trip)
        self._tick_later()

    def stop(self) -> None:
        if self._timer:
            self._timer.cancel()
        self._end_ping(was_answered=False)

    def sent(self, now: float) -> None:
        if now < self._unanswered_since:
            self._unanswered_since = now

    def heard(self) -> None:
        self._quiet_ticks, self._unanswered_since = 0, math.inf
        self._end_ping(was_answered=True)

    async def responds(self, patience: float) -> bool:
        """An overdue answer may only be a slow handler's, so a ping decides. All callers share one,
        and `patience` counts from when it was sent."""
        if not self.is_overdue:
            return True
        pong = self._ping()
        await asyncio.wait([pong], timeout=max(self._pinged_at + patience - self._loop.time(), 0))
        return pong.done() and pong.result()

    def _ping(self) -> asyncio.Future[bool]:
        if self._pong is None:
            self._pong, self._pinged_at = self._loop.create_future(), self._loop.time()
            self.sent(self._pinged_at)
            self._send_ping()
        return self._pong

    def _end_ping(self, *, was_answered: bool) -> None:
        if self._pong:
            self._pong.set_result(was_answered)
            self._pong = None

    def _tick_later(self) -> None:
        self._timer = self._loop.call_later(self._interval, self._tick)

    def _tick(self) -> None:
        if self.is_listening:
            self._quiet_ticks += 1
            if self._quiet_ticks == _TICKS_TO_GIVE_UP:
                return self._give_up()
            if self._quiet_ticks == _TICKS_TO_PING:
                self._ping()
        self._tick_later()
