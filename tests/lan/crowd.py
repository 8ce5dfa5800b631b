"""Run many peers in one process. The argument is a JSON file with a list of `Peer` arguments."""

import asyncio
import json
import sys
from pathlib import Path

import quadpeer
from quadpeer.cli.running import daemon


async def start(settings):
    """One after another: hundreds that join at once would swamp the loop that they share."""
    peer = await quadpeer.Peer(**settings).__aenter__()
    while settings.get("join") and not (await peer.status()).edge_instances:
        await asyncio.sleep(0.002)
    print("started", peer.name, flush=True)
    return peer


async def main(settings):
    peers = [await start(each) for each in settings]
    await asyncio.gather(*(peer.ready() for peer in peers))
    print("all are ready", flush=True)
    await asyncio.Event().wait()


if __name__ == "__main__":
    daemon.configure_logging()
    daemon.run_loop(main(json.loads(Path(sys.argv[1]).read_text())))
