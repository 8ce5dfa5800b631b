"""What SIGHUP does to a running peer.

The command line is parsed again, so flags and the environment still win over the config file. The
file is checked as at the start, and applied only if all of it is valid. The key file is reloaded
separately, so a broken config file does not hold up a key rotation.
"""

import asyncio
from functools import partial

import click

from quadpeer.api.off_loop import off_loop
from quadpeer.cli.running import daemon
from quadpeer.cli.running.services import Offerer
from quadpeer.cli.running.settings import Settings
from quadpeer.cli.shell.options import parse_again
from quadpeer.errors import QuadpeerError
from quadpeer.node.peer import Peer
from quadpeer.node.runtime.log import Log
from quadpeer.node.runtime.supervisor import Supervisor
from quadpeer.query.values import check_tags

_APPLIED_AT_ONCE = ("tags", "services", "log_level", "log_format", "join")
_READ_SECONDS = 5.0
_JOIN_PAUSE_PERIODS = 4


class Reloader:
    def __init__(
        self, peer: Peer, offerer: Offerer, context: click.Context, settings: Settings
    ) -> None:
        self._peer = peer
        self._offerer = offerer
        self._context = context
        self._started_with = self._applied = settings
        self._seeds_in_use = set(settings["join"])
        self._log = Log(peer=peer.name)
        self._jobs = Supervisor(self._log)
        self._is_due = asyncio.Event()

    def start(self) -> None:
        self._jobs.keep("reload", self._reload_when_due)
        daemon.on_hangup(self._is_due.set)

    async def stop(self) -> None:
        await self._jobs.stop()

    async def _reload_when_due(self) -> None:
        while True:
            await self._is_due.wait()
            self._is_due.clear()
            if self._context.default_map is not None:  # there is a config file
                await self._reload_config()
            await self._reload_keys()

    async def _reload_keys(self) -> None:
        try:
            await self._peer.reload_keys_off_loop(timeout=_READ_SECONDS)
        except QuadpeerError as error:
            self._log.error("the keys stay as they were", cause=str(error))

    async def _reload_config(self) -> None:
        try:
            async with asyncio.timeout(_READ_SECONDS):
                new = await off_loop("config", self._read_config)
            await self._apply_tags_and_services(new)
        except (QuadpeerError, click.ClickException, TimeoutError) as error:
            self._log.error("the configuration stays as it was", cause=_cause(error))
            return
        daemon.configure_logging(new["log_level"], new["log_format"])
        self._apply_seeds(new["join"])
        applied = [name for name in new.differences(self._applied) if name in _APPLIED_AT_ONCE]
        self._applied = new
        self._log.info("configuration reloaded", changed=_as_keys(applied))
        waiting = [n for n in new.differences(self._started_with) if n not in _APPLIED_AT_ONCE]
        if self._seeds_in_use - set(new["join"]):
            waiting.append("join")  # a peer never forgets a seed
        if waiting:
            self._log.warning("some changes need a restart", settings=_as_keys(waiting))

    def _read_config(self) -> Settings:
        return _checked(Settings.of(parse_again(self._context)))

    async def _apply_tags_and_services(self, new: Settings) -> None:
        """Applies only the tags that were edited in the file, so those set by `quadpeer tags`
        stay."""
        old, tags = self._applied.tags, new.tags
        edited = {key: value for key, value in tags.items() if old.get(key) != value}
        deleted = old.keys() - tags.keys()
        kept = {key: value for key, value in self._peer.tags.items() if key not in deleted}
        self._peer.check_fit(check_tags(kept | edited), self._offerer.services_under(new.services))
        self._started_with.check_commands(new.services)  # --insecure lasts until a restart
        # Neither step yields to the event loop, so no query sees the change half done.
        self._offerer.apply(new.services)
        await self._peer.update_tags(edited, deleted)

    def _apply_seeds(self, seeds: tuple[str, ...]) -> None:
        for seed in set(self._applied["join"]) - set(seeds):
            self._jobs.cancel(("join", seed))
        for seed in set(seeds) - self._seeds_in_use:
            self._jobs.keep(("join", seed), partial(self._join, seed))

    async def _join(self, seed: str) -> None:
        """Retries until the seed answers, because `Peer.join` forgets a seed that did not."""
        last_cause = None
        while seed not in self._seeds_in_use:
            try:
                await self._peer.join(seed)
                self._seeds_in_use.add(seed)
            except QuadpeerError as error:
                if str(error) != last_cause:
                    last_cause = str(error)
                    self._log.warning("a new seed does not answer yet", cause=last_cause)
                await asyncio.sleep(_JOIN_PAUSE_PERIODS * self._started_with["period"])


def _checked(settings: Settings) -> Settings:
    if settings["key_file"] is not None and not settings["insecure"]:
        settings.make_peer(key_file=None, client_keys=None, insecure=True)  # keys are read apart
    else:
        settings.make_peer()
    return settings


def _cause(error: Exception) -> str:
    if isinstance(error, click.ClickException):
        return error.format_message()
    return str(error) or f"the file could not be read within {_READ_SECONDS:g} s"


def _as_keys(names: list[str]) -> list[str]:
    return [name.replace("_", "-") for name in names]
