"""`Keyring`: the cluster's keys, which a running peer can read again from their file."""

import asyncio
import os
from collections.abc import Callable
from functools import partial

from quadpeer.api.key_file import read_keys
from quadpeer.api.off_loop import off_loop
from quadpeer.errors import QueryTimeout


class Keyring:
    """`use` is given new keys before they replace the old ones, and may raise to refuse them."""

    def __init__(
        self, path: str | os.PathLike[str] | None, use: Callable[[tuple[bytes, ...]], None]
    ) -> None:
        self._path = path
        self._use = use
        self._reads = self._read_in_use = 0
        self.keys = read_keys(path)

    def reload(self) -> None:
        if self._path is not None:
            self._reads += 1
            self._take(read_keys(self._path), self._reads)

    async def reload_off_loop(self, seconds: float) -> None:
        if (path := self._path) is not None:
            self._reads = read = self._reads + 1
            try:
                async with asyncio.timeout(seconds):
                    keys = await off_loop(("keys", str(path)), partial(read_keys, path))
            except TimeoutError:
                raise QueryTimeout(f"the key file {path} could not be read in time") from None
            self._take(keys, read)

    def _take(self, keys: tuple[bytes, ...], read: int) -> None:
        if read > self._read_in_use:  # a slow read must not undo a later one
            self._use(keys)
            self.keys, self._read_in_use = keys, read
