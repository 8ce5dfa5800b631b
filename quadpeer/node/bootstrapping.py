"""`Bootstrapper`: the background jobs by which a peer finds the overlay, and finds it again.

They belong to the peer, and outlast each incarnation: join requests, following the machine's own
address, discovery on the LAN, and the state file of known peers.
The jobs themselves are in `bootstrap/`, and this module starts and stops them.
"""

import asyncio
import contextlib
import os
from collections.abc import Sequence
from functools import partial
from importlib import import_module

from quadpeer import limits
from quadpeer.api.addresses import Address
from quadpeer.api.off_loop import off_loop
from quadpeer.node.bootstrap.joins import Joins
from quadpeer.node.bootstrap.own_address import OwnAddress
from quadpeer.node.bootstrap.state_file import StateFile
from quadpeer.node.incarnations import Incarnations
from quadpeer.node.runtime.shared import Shared
from quadpeer.protocol.base.events import State
from quadpeer.protocol.core import Core

_DISCOVERY = "quadpeer.node.bootstrap.discovery"


class Bootstrapper:
    def __init__(
        self, shared: Shared, own: OwnAddress, incarnations: Incarnations, keys: Sequence[bytes]
    ) -> None:
        self._shared = shared
        self._own = own
        self._incarnations = incarnations
        self._jobs = shared.supervisor()
        self._state_file: StateFile | None = None
        self.joins = Joins(shared, lambda: incarnations.current, keys, self._jobs)

    @property
    def problem(self) -> str | None:
        return self._own.problem or self.joins.diagnosis.problem

    def why_outside(self) -> str | None:
        """Why the peer is not in the overlay, if that is known."""
        core = self._incarnations.current.core
        is_unheard = core.context.state is State.JOINING and core.table.alone
        return self.problem or ("no seed has answered yet" if is_unheard else None)

    async def start(
        self, seeds: list[Address], state_dir: str | os.PathLike[str] | None, *, discover: bool
    ) -> None:
        """Start the first incarnation, once it is known whom it may join."""
        jobs, own, period = self._jobs, self._own, self._shared.period
        self.joins.seeds.names += seeds
        if discover:
            await off_loop(_DISCOVERY, partial(import_module, _DISCOVERY))
        may_remember = state_dir is not None and await self._open_state_file(state_dir)

        def enter(core: Core) -> None:
            if seeds or discover or may_remember:
                core.joining.begin(may_found=not seeds)
            else:
                core.joining.found()

        await self._incarnations.start(enter)
        if own.can_change:
            jobs.keep("address", partial(own.follow, period, self, self.readdress))
            jobs.keep("own names", partial(own.follow_names, period))
        if discover:
            from quadpeer.node.bootstrap.discovery import Discovery

            jobs.keep("discovery", Discovery(self._shared, self.joins).run)

    async def begin_leaving(self) -> None:
        self._jobs.cancel("address")
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(limits.DISK_SECONDS):
                await self._save_state()

    async def stop(self) -> None:
        await self._jobs.stop()

    def readdress(self, address: Address) -> None:
        """Join again from a new address, through the peers that this one knew."""
        old, seeds = self._incarnations.current.core, self.joins.seeds
        is_alone = old.table.alone
        was_whole_overlay = is_alone and old.context.state is State.READY
        may_found = was_whole_overlay or (is_alone and old.joining.may_found)
        was_member = not was_whole_overlay and not (is_alone and old.joining.is_new)
        seeds.prepare_to_rejoin(self._acquaintances(), was_member=was_member)
        self.joins.diagnosis.on_new_address()

        def enter(core: Core) -> None:
            if not was_whole_overlay or seeds.names or seeds.learned:
                core.joining.begin(may_found=may_found)

        self._incarnations.readdress(address, enter)

    def has_remote_peers(self) -> bool:
        """Whether it is in an overlay with other machines, which proves that its address works."""
        core = self._incarnations.current.core
        host, is_ready = core.context.me.address[0], core.context.state is State.READY
        return is_ready and any(w.address[0] != host for w in core.table.known())

    def hosts_to_reach(self) -> list[str]:
        return [host for host, _ in (*self.joins.seeds.addresses(), *self._acquaintances())]

    def _acquaintances(self) -> list[Address]:
        core = self._incarnations.current.core
        peers = [*core.table.known(), *core.links.reverse_edges]
        addresses = dict.fromkeys([*(w.address for w in peers), *core.joining.lost])
        return [address for address in addresses if address != core.context.me.address]

    async def _open_state_file(self, directory: str | os.PathLike[str]) -> bool:
        """Whether the file names any peer, or is still being read."""
        self._state_file = file = StateFile(directory, self._shared.log)
        loaded = asyncio.Event()

        async def keep() -> None:
            if not file.is_loaded:
                remembered = await file.load()
                self.joins.seeds.learned += remembered
                self.joins.seeds.remembered = remembered
                loaded.set()
            while True:
                await asyncio.sleep(self._shared.period)
                await self._save_state()

        self._jobs.keep("state file", keep)
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(limits.DISK_SECONDS):
                await loaded.wait()
        return not loaded.is_set() or bool(self.joins.seeds.learned)

    async def _save_state(self) -> None:
        if self._state_file:
            own, known = self._own.address, self._incarnations.current.core.table.known()
            await self._state_file.save([w.address for w in known if w.address != own])
