"""The peers that this one knew, kept on disk so that a restart needs no seed."""

import asyncio
import json
import os
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TypeVar

from quadpeer import limits
from quadpeer.api.addresses import Address, format_address, is_ip, parse_address
from quadpeer.api.off_loop import off_loop
from quadpeer.node.runtime.files import write_atomically
from quadpeer.node.runtime.log import Log

T = TypeVar("T")

VERSION = 1
FILE_NAME = "peers.json"
_FILE_BYTES = 1 << 20
_HUNG_SECONDS = 5.0


class StateFile:
    """Trouble with the file costs one warning, and never stops the peer."""

    def __init__(self, directory: str | os.PathLike[str], log: Log) -> None:
        self._path = Path(directory, FILE_NAME)
        self._log = log
        self._saved: list[Address] = []
        self._has_warned = False
        self._writing = asyncio.Lock()
        self.is_loaded = False

    async def load(self) -> list[Address]:
        self._saved = await self._load()
        self.is_loaded = True
        return self._saved

    async def _load(self) -> list[Address]:
        try:
            peers = json.loads(await self._on_disk(self._read))["peers"]
            addresses = [parse_address(peer["address"]) for peer in peers]
        except FileNotFoundError:
            return []
        except OSError as error:
            self._warn("the state file cannot be read", error.strerror)
            return []
        except (ValueError, LookupError, TypeError, RecursionError):
            self._warn("the state file is ignored", "it is empty or damaged")
            return []
        return [address for address in addresses if is_ip(address[0])][: limits.SEEDS]

    async def save(self, known: list[Address]) -> None:
        """Save `known` ahead of the older entries, so that a time of isolation erases none."""
        async with self._writing:
            if not self.is_loaded or set(known) <= set(self._saved):
                return
            addresses = list(dict.fromkeys(known + self._saved))[: limits.SEEDS]
            try:
                await self._on_disk(partial(self._write, addresses))
            except OSError as error:
                self._warn("the state file cannot be written", error.strerror)
            else:
                self._saved = addresses

    async def _on_disk(self, work: Callable[[], T]) -> T:
        alarm = asyncio.get_running_loop().call_later(
            _HUNG_SECONDS, self._warn, "the state file is not in use", "the disk does not answer"
        )
        try:
            return await off_loop(work, work)
        finally:
            alarm.cancel()

    def _read(self) -> bytes:
        with self._path.open("rb") as file:
            return file.read(_FILE_BYTES)

    def _write(self, addresses: list[Address]) -> None:
        peers = [{"address": format_address(address)} for address in addresses]
        write_atomically(self._path, json.dumps({"version": VERSION, "peers": peers}, indent=1))

    def _warn(self, event: str, cause: str | None) -> None:
        if not self._has_warned:
            self._has_warned = True
            self._log.warning(event, path=str(self._path), cause=cause)
