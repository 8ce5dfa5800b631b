"""`Keyring`: the cluster's keys and the clients', which a running peer can read again."""

import asyncio
from collections.abc import Callable

from quadpeer.api.key_file import ClientKey, FilePath, read_client_keys, read_keys
from quadpeer.api.off_loop import off_loop
from quadpeer.errors import InvalidInput, QueryTimeout


class Keyring:
    """`on_reload` is called after the keys have been read again."""

    def __init__(
        self, path: FilePath | None, clients_path: FilePath | None, on_reload: Callable[[], None]
    ) -> None:
        if clients_path is not None and path is None:
            raise InvalidInput(
                "--client-keys needs --key-file: without a key, anyone may do anything"
            )
        self._path, self._clients_path = path, clients_path
        self._on_reload = on_reload
        self._reads = self._read_in_use = 0
        self.keys = read_keys(path)
        self.clients = read_client_keys(clients_path, self.keys)

    def reload(self) -> None:
        if self._path is not None:
            self._reads += 1
            self._take(*self._read(), self._reads)

    async def reload_off_loop(self, seconds: float) -> None:
        if (path := self._path) is not None:
            self._reads = read = self._reads + 1
            try:
                async with asyncio.timeout(seconds):
                    found = await off_loop(self, self._read)
            except TimeoutError:
                raise QueryTimeout(f"the key file {path} could not be read in time") from None
            self._take(*found, read)

    def _read(self) -> tuple[tuple[bytes, ...], list[ClientKey], list[InvalidInput]]:
        """A mistake in one file leaves its old keys in force, and does not hold up the other."""
        keys, clients, errors = self.keys, self.clients, []
        try:
            keys = read_keys(self._path)
        except InvalidInput as error:
            errors.append(error)
        try:
            clients = read_client_keys(self._clients_path, keys)
        except InvalidInput as error:
            errors.append(error)
        return keys, clients, errors

    def _take(
        self,
        keys: tuple[bytes, ...],
        clients: list[ClientKey],
        errors: list[InvalidInput],
        read: int,
    ) -> None:
        is_news = not errors or (keys, clients) != (self.keys, self.clients)
        if is_news and read > self._read_in_use:  # a slow read must not undo a later one
            self.keys, self.clients, self._read_in_use = keys, clients, read
            self._on_reload()
        if errors:
            raise InvalidInput("; ".join(map(str, errors)))
