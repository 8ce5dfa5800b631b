"""`Store`: the one owner of a peer's registry, and the one task that writes it to disk.

A change takes effect at once, whatever the disk does, as a machine with a bad disk must still be
drained. The task then writes the latest registry, and tries again after a failure.

Only a client's *new* offer waits for the disk. It must never appear if it was refused, not even
after a restart. So a save has steps: the task writes a draft, and renames that to the file only if
every new offer in it is still wanted.

Each step runs on a thread, by `off_loop`. Its key is a new object, so that no two steps are shared.
"""

import asyncio
import contextlib
from collections.abc import Callable
from functools import partial, reduce
from pathlib import Path
from typing import TypeAlias

from quadpeer import limits
from quadpeer.api.off_loop import off_loop
from quadpeer.errors import QuadpeerError, QueryTimeout
from quadpeer.node.runtime import files
from quadpeer.node.runtime.log import Log
from quadpeer.node.services.registry import Offered, Registry

Change: TypeAlias = Callable[[Registry], Registry]

_SILENT = "the disk does not answer"
_CHANGES_BEFORE_LOADING = 1024


class Store:
    """`on_change` is called after each change of `registry`."""

    def __init__(self, log: Log, on_change: Callable[[], None]) -> None:
        self.registry = Registry()
        self.path: Path | None = None
        self._log, self._on_change = log, on_change
        self._on_disk: Registry | None = None  # what the file holds, or None before it is read
        self._is_synced = True  # the folder has been flushed since the last rename
        self._early: list[Change] = []  # changes made before the file is read, to replay on it
        self._new: dict[asyncio.Future[None], Offered] = {}  # the offers that wait for the disk
        self._being_renamed: list[asyncio.Future[None]] = []
        self._failure: str | None = None  # of the latest try
        self._has_work, self._has_tried = asyncio.Event(), asyncio.Event()

    def with_new_offers(self, registry: Registry) -> Registry:
        return reduce(Registry.with_client, self._new.values(), registry)

    def apply(self, change: Change) -> None:
        self.registry = change(self.registry)
        if self.path and self._on_disk is None and len(self._early) <= _CHANGES_BEFORE_LOADING:
            self._early.append(change)
        self._has_work.set()
        self._on_change()

    async def add(self, offered: Offered, seconds: float) -> None:
        """Apply a new offer once it is saved. Raises if it is not."""
        if self.path is None:
            return self.apply(lambda registry: registry.with_client(offered))
        saved: asyncio.Future[None] = asyncio.get_running_loop().create_future()
        self._new[saved] = offered
        self._has_work.set()
        try:
            await asyncio.wait([saved], timeout=seconds)
        finally:
            if saved not in self._being_renamed:
                self._new.pop(saved, None)
        if not saved.done() and saved in self._new:
            raise QueryTimeout(f"the offer may yet take effect, as {_SILENT}")
        if not saved.done() or saved.cancelled():
            cause = saved.done() and self._failure
            raise QuadpeerError(f"nothing was offered, as {_unwritable(cause or _SILENT)}")

    async def why_unsaved(self, seconds: float) -> str | None:
        """Wait until the disk has every change so far. Returns None, or else why it has not."""
        if self.path is None:
            return "the peer has no --state-dir"
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                for _ in range(2):  # a try that is under way may be of an older registry
                    if self._is_synced and self._on_disk == self.registry.saved_part():
                        return None
                    self._has_work.set()
                    await self._has_tried.wait()
                return self._failure and _unwritable(self._failure)
        return _unwritable(_SILENT)

    async def run(self, without_excess: Change) -> None:
        """`without_excess` leaves out the saved offers for which the peer has no room."""
        while True:
            self._has_work.clear()
            try:
                await (self._load(without_excess) if self._on_disk is None else self._save())
                self._failure = None
                self._log.end("offers and drains are not saved")
            except OSError as error:
                self._failure = error.strerror or str(error)
                self._log.recurring("offers and drains are not saved", self._failure)
                while self._new:
                    self._new.popitem()[0].cancel()
            self._has_tried.set()
            self._has_tried.clear()
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(limits.DISK_SECONDS if self._failure else None):
                    await self._has_work.wait()

    async def _load(self, without_excess: Change) -> None:
        """Nothing is written until this has worked, as that would lose what the file holds."""
        from quadpeer.node.services import offers_file

        assert self.path
        saved, faults = await off_loop(object(), partial(offers_file.load, self.path))
        if len(self._early) > _CHANGES_BEFORE_LOADING:
            raise OSError("the file was read too late, so the peer must be restarted")
        for fault in faults[:8]:
            self._log.warning(
                "a part of the saved offers is ignored", path=str(self.path), cause=fault
            )
        self._on_disk, early, self._early = saved, self._early, []
        self.apply(
            lambda _: without_excess(reduce(lambda each, change: change(each), early, saved))
        )

    async def _save(self) -> None:
        from quadpeer.node.services import offers_file

        new, wanted = list(self._new), self.with_new_offers(self.registry).saved_part()
        if wanted == self._on_disk and self._is_synced and not new:
            return
        path = self.path
        assert path
        await off_loop(object(), partial(files.write_draft, path, offers_file.encode(wanted)))
        if not all(each in self._new for each in new):
            return await self._save()
        try:
            self._being_renamed = new
            await off_loop(object(), partial(files.rename_draft, path))
        finally:
            self._being_renamed = []
        self._on_disk, self._is_synced = wanted, False
        for saved in new:
            self.apply(partial(Registry.with_client, offered=self._new.pop(saved)))
            saved.set_result(None)
        await off_loop(object(), partial(files.sync_folder, path.parent))
        self._is_synced = True


def _unwritable(cause: str) -> str:
    return f"the state directory cannot be written: {cause}"
