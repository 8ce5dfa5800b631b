"""Following a gpsd: each fix that it reports, and why there is none.

gpsd need not say that a fix is lost, and with no receiver it says nothing at all. So a fix counts
only for a while, and a silent gpsd is asked for its version, to tell it from a dead connection.

A gpsd may have several receivers, which never quite agree. One is followed until it loses its fix.
"""

import asyncio
import contextlib
import json
import os
from collections.abc import Callable
from time import monotonic
from typing import NamedTuple, NoReturn, TypeAlias

from quadpeer import limits
from quadpeer.api.addresses import Address, format_address, resolve
from quadpeer.errors import QuadpeerError, Unreachable
from quadpeer.node.runtime.log import Log

Fix: TypeAlias = tuple[float, float]

DEFAULT_PORT = 2947

_WATCH = b'?WATCH={"enable":true,"json":true};\n'
_PROBE = b"?VERSION;\n"
_FIRST_PAUSE_SECONDS = 0.1
_LONGEST_PAUSE_SECONDS = 2.0
_CAUSES_LOGGED = 8  # between two fixes
_LEAST_MODE = 2  # a fix in two dimensions


class TpvReport(NamedTuple):
    """gpsd may repeat one for each sentence that the receiver sends in a second."""

    fix: Fix | None  # None: the receiver says that it has none
    device: object
    time: object


def parse_report(line: bytes) -> TpvReport | None:
    """None if the line says nothing about a position."""
    try:
        report = json.loads(line)
    except (ValueError, RecursionError):
        return None
    fix: Fix | None
    match report:
        case {"class": "TPV", "mode": int(mode)} if mode < _LEAST_MODE:
            fix = None
        case {"class": "TPV", "mode": int(), "lat": lat, "lon": lon}:
            if not (_is_within(lat, 90) and _is_within(lon, 180)):
                return None
            # gpsd turns the empty fields of some void sentences into a fix at exactly 0,0.
            fix = (float(lat), float(lon)) if lat or lon else None
        case _:
            return None
    return TpvReport(fix, report.get("device"), report.get("time"))


def _is_within(degrees: object, bound: int) -> bool:
    return isinstance(degrees, int | float) and type(degrees) is not bool and abs(degrees) <= bound


class Gpsd:
    """`on_fix` may raise a `QuadpeerError` to refuse a fix, which then does not count. With a
    `device`, only that receiver is followed."""

    def __init__(
        self, address: Address, on_fix: Callable[[Fix], None], log: Log, device: str | None = None
    ) -> None:
        self._address = address
        self._wanted_device = device
        self._last: TpvReport | None = None  # of the receiver that is followed
        self._shown = format_address(address)
        self._on_fix = on_fix
        self._log = log
        self._fixed_at: float | None = None
        self._cause: str | None = None  # of having no fix, if more is known than that
        self._logged: set[str | None] = set()  # the causes since the last fix
        self._expiry: asyncio.TimerHandle | None = None

    @property
    def problem(self) -> str | None:
        """Why the position may be out of date. None while the last fix is fresh."""
        if self._fixed_at is None:
            since = "yet"
        elif (age := monotonic() - self._fixed_at) < limits.GPSD_FIX_SECONDS:
            return None
        else:
            since = f"for {age:,.0f} s"
        cause = f": {self._cause}" if self._cause else ""
        return f"no fix from gpsd at {self._shown} {since}{cause}"

    async def run(self) -> NoReturn:
        self._expect_fix()
        pause = _FIRST_PAUSE_SECONDS
        try:
            while True:
                began = monotonic()
                try:
                    await self._follow()
                except (OSError, Unreachable) as error:
                    self._note(_in_words(error))
                if monotonic() - began > _LONGEST_PAUSE_SECONDS:
                    pause = _FIRST_PAUSE_SECONDS
                await asyncio.sleep(pause)
                pause = min(2 * pause, _LONGEST_PAUSE_SECONDS)
        finally:
            if self._expiry:
                self._expiry.cancel()

    async def _follow(self) -> NoReturn:
        reader, writer = await self._connect()
        try:
            writer.write(_WATCH)
            line = await _next_line(reader, writer)
            self._cause = None
            while True:
                if (report := parse_report(line)) and self._is_followed(report):
                    is_repeated, self._last = report.time and report == self._last, report
                    if report.fix and not is_repeated:
                        self._take(report.fix)
                await asyncio.sleep(0)  # lines that have piled up must not hold up the peer
                line = await _next_line(reader, writer)
        finally:
            writer.transport.abort()

    async def _connect(self) -> tuple[asyncio.StreamReader, asyncio.StreamWriter]:
        async def attempt(address: Address) -> tuple[asyncio.StreamReader, asyncio.StreamWriter]:
            async with asyncio.timeout(limits.HANDSHAKE_SECONDS):
                return await asyncio.open_connection(*address, limit=limits.GPSD_LINE_BYTES)

        try:
            async with asyncio.timeout(limits.SILENCE_SECONDS):
                *others, last = await resolve(self._address)
        except TimeoutError:
            raise Unreachable(f"the name {self._address[0]} did not resolve in time") from None
        for address in others:
            with contextlib.suppress(OSError):
                return await attempt(address)
        return await attempt(last)

    def _is_followed(self, report: TpvReport) -> bool:
        if self._wanted_device is None:
            last = self._last
            return not (last and last.fix) or last.device == report.device or bool(self.problem)
        if report.fix and report.device != self._wanted_device and self.problem:
            self._note(f"{self._wanted_device} has none, but {report.device!r:.80} has")
        return report.device == self._wanted_device

    def _take(self, fix: Fix) -> None:
        try:
            self._on_fix(fix)
        except QuadpeerError as error:
            return self._note(f"its fix was refused: {error}")
        if self._logged or self._fixed_at is None:
            self._log.info("gpsd has a fix", gpsd=self._shown)
        self._fixed_at, self._cause = monotonic(), None
        self._logged.clear()
        self._expect_fix()

    def _expect_fix(self) -> None:
        if self._expiry:
            self._expiry.cancel()
        self._expiry = asyncio.get_running_loop().call_later(
            limits.GPSD_FIX_SECONDS, lambda: self._note(self._cause)
        )

    def _note(self, cause: str | None) -> None:
        self._cause = cause
        if cause not in self._logged and len(self._logged) < _CAUSES_LOGGED:
            self._logged.add(cause)
            self._log.warning(
                "no fix from gpsd", gpsd=self._shown, cause=cause or "it reports none"
            )


async def _next_line(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> bytes:
    try:
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(limits.GPSD_FIX_SECONDS):
                return await reader.readuntil()
        writer.write(_PROBE)
        async with asyncio.timeout(limits.GPSD_FIX_SECONDS):
            return await reader.readuntil()
    except asyncio.IncompleteReadError:
        raise Unreachable("it closed the connection") from None
    except asyncio.LimitOverrunError:
        raise Unreachable(
            f"it sent a line over the limit of {limits.GPSD_LINE_BYTES:,} bytes"
        ) from None


def _in_words(error: OSError | Unreachable) -> str:
    if isinstance(error, TimeoutError):
        return "it does not answer"
    if isinstance(error, OSError) and error.errno:
        return os.strerror(error.errno).lower()
    return str(error)
