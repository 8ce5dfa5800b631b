"""Run many peers in one process. The argument is a JSON file with a list of `Peer` arguments."""

import asyncio
import json
import sys
from pathlib import Path

import quadpeer
from quadpeer.cli import daemon


async def main(settings):
    peers = [await quadpeer.Peer(**each).__aenter__() for each in settings]
    await asyncio.gather(*(peer.ready() for peer in peers))
    print("all are ready", flush=True)
    await asyncio.Event().wait()


if __name__ == "__main__":
    daemon.configure_logging()
    daemon.run_loop(main(json.loads(Path(sys.argv[1]).read_text())))
