"""The part of `Peer` that holds the cluster's keys, and reads them again while it runs."""

import asyncio
import os
from abc import ABC, abstractmethod
from functools import partial

from quadpeer.api.key_file import read_keys
from quadpeer.api.off_loop import off_loop
from quadpeer.errors import QueryTimeout


class Keyring(ABC):
    _key_file: str | os.PathLike[str] | None
    _keys: tuple[bytes, ...]
    _key_reads = _keys_in_use = 0

    def reload_keys(self) -> None:
        """Read the key file again. If it is unusable, this raises and the old keys stay."""
        if self._key_file is not None:
            self._key_reads += 1
            self._take_keys(read_keys(self._key_file), self._key_reads)

    async def reload_keys_off_loop(self, *, timeout: float | None = None) -> None:
        """As `reload_keys`, but the peer goes on serving while the disk is slow."""
        if (path := self._key_file) is not None:
            self._key_reads = turn = self._key_reads + 1
            try:
                async with asyncio.timeout(self._seconds(timeout)):
                    keys = await off_loop(("keys", str(path)), partial(read_keys, path))
            except TimeoutError:
                raise QueryTimeout(f"the key file {path} could not be read in time") from None
            self._take_keys(keys, turn)

    @abstractmethod
    def _seconds(self, timeout: float | None) -> float: ...

    @abstractmethod
    def _use_keys(self, keys: tuple[bytes, ...]) -> None: ...

    def _take_keys(self, keys: tuple[bytes, ...], turn: int) -> None:
        if turn > self._keys_in_use:  # a slow read must not undo a later one
            self._use_keys(keys)
            self._keys, self._keys_in_use = keys, turn
