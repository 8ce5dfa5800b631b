"""A peer's presence in the overlay: its instances, and the jobs that outlast each one."""

import asyncio
import contextlib
import os
import socket
from collections.abc import Sequence
from functools import partial
from importlib import import_module

from quadpeer.api.addresses import Address
from quadpeer.api.off_loop import off_loop
from quadpeer.geometry.notation import Position
from quadpeer.node.bootstrap.own_address import OwnAddress
from quadpeer.node.bootstrap.state_file import StateFile
from quadpeer.node.instance import Instance
from quadpeer.node.instances import Instances
from quadpeer.node.runtime.shared import Shared
from quadpeer.protocol.base.refs import Tags

_DISK_SECONDS = 1.0  # the longest that a start or a leave waits for the state file
_DISCOVERY = "quadpeer.node.bootstrap.discovery"


class Member:
    def __init__(
        self,
        shared: Shared,
        own: OwnAddress,
        position: Position,
        tags: Tags,
        keys: Sequence[bytes],
    ) -> None:
        self._shared = shared
        self._own = own
        self._jobs = shared.supervisor()
        self._state_file: StateFile | None = None
        self.instances = Instances(shared, position, own.address, tags, keys)

    @property
    def instance(self) -> Instance:
        return self.instances.current

    @property
    def problem(self) -> str | None:
        return self._own.problem or self.instance.seeds.problem

    async def start(
        self,
        udp: socket.socket,
        seeds: list[Address],
        state_dir: str | os.PathLike[str] | None,
        *,
        discover: bool,
    ) -> None:
        jobs, own, period = self._jobs, self._own, self._shared.period
        self.instance.seeds.names += seeds
        if discover:
            await off_loop(_DISCOVERY, partial(import_module, _DISCOVERY))
        may_remember = state_dir is not None and await self._open_state_file(state_dir)
        await self.instance.start(udp, expects_company=discover or may_remember)
        jobs.keep("log summaries", self._summarize_log)
        if own.can_change:
            jobs.keep(
                "address", partial(own.follow, period, lambda: self.instance, self._readdress)
            )
            jobs.keep("own names", partial(own.follow_names, period))
        if discover:
            from quadpeer.node.bootstrap.discovery import Discovery

            jobs.keep("discovery", Discovery(self._shared, lambda: self.instance.seeds).run)

    async def begin_leaving(self) -> None:
        self._jobs.cancel("address")
        self.instances.begin_leaving()
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(_DISK_SECONDS):
                await self._save_state()

    async def stop(self) -> None:
        await asyncio.gather(self.instances.stop(), self._jobs.stop())

    async def _readdress(self) -> None:
        self.instances.readdress(self._own.address)

    async def _open_state_file(self, directory: str | os.PathLike[str]) -> bool:
        """Whether it names any peer, or may yet."""
        self._state_file = file = StateFile(directory, self._shared.log)
        loaded = asyncio.Event()

        async def keep() -> None:
            if not file.is_loaded:
                remembered = await file.load()
                self.instance.seeds.hearsay += remembered
                self.instance.seeds.remembered = remembered
                loaded.set()
            while True:
                await asyncio.sleep(self._shared.period)
                await self._save_state()

        self._jobs.keep("state file", keep)
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(_DISK_SECONDS):
                await loaded.wait()
        return not loaded.is_set() or bool(self.instance.seeds.hearsay)

    async def _save_state(self) -> None:
        if self._state_file:
            own, known = self._own.address, self.instance.core.table.known()
            await self._state_file.save([w.address for w in known if w.address != own])

    async def _summarize_log(self) -> None:
        while True:
            await asyncio.sleep(self._shared.period)
            self._shared.log.summarize_if_due()
