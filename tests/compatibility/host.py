"""Peers, clients and commands of one version, all in one process. It runs under every version.

As a program it reads a call of `Host` from each line of standard input, and answers with a line.
"""

import asyncio
import contextlib
import json
import sys
import threading
from collections import defaultdict
from importlib import import_module
from io import BytesIO, StringIO, TextIOWrapper

import quadpeer
from quadpeer.cli import main


class Host:
    def __init__(self):
        self.peers = {}
        self._payloads = defaultdict(list)
        self._loop = asyncio.new_event_loop()
        threading.Thread(target=self._loop.run_forever, daemon=True).start()

    def spawn(self, coroutine):
        return asyncio.run_coroutine_threadsafe(coroutine, self._loop)

    def wait(self, coroutine):
        return self.spawn(coroutine).result()

    def start(self, position, *, name, **options):
        """Returns its address, without waiting for it to join."""
        self.peers[name] = peer = quadpeer.Peer(position, name=name, **options)
        self.wait(peer.__aenter__())
        return peer.address

    def record_payloads(self):
        async def record(peer):
            async for event in peer.events():
                if isinstance(event, quadpeer.Received):
                    self._payloads[event.payload.decode()].append(peer.name)

        self._recorders = [self.spawn(record(peer)) for peer in self.peers.values()]

    def recipients(self, payload):
        self.wait(asyncio.sleep(0))  # a payload that was acknowledged has been queued
        return self._payloads[payload]

    def peer(self, peer, method, /, *arguments, **options):
        return self.wait(_outcome(getattr(self.peers[peer], method)(*arguments, **options)))

    def client(self, connection, method, /, *arguments, **options):
        async def ask():
            async with quadpeer.connect(**connection) as client:
                return await getattr(client, method)(*arguments, **options)

        return self.wait(_outcome(ask()))

    def command(self, *words, output=None):
        """The exit status, standard output and standard error of `quadpeer WORDS`."""
        sys.argv, output, errors = ["quadpeer", *map(str, words)], output or BytesIO(), StringIO()
        text = TextIOWrapper(output, "utf-8", write_through=True)
        with contextlib.redirect_stdout(text), contextlib.redirect_stderr(errors):
            try:
                main()
            except SystemExit as end:
                return end.code or 0, output.getvalue().decode(), errors.getvalue()

    def set_constants(self, module, **values):
        for name, value in values.items():
            assert hasattr(import_module(module), name), f"{module} has no {name}"
            setattr(import_module(module), name, value)


async def _outcome(call):
    try:
        result = await call
    except quadpeer.QuadpeerError as error:
        return {"error": type(error).__name__, "message": str(error)}
    return result.to_json() if hasattr(result, "to_json") else result


if __name__ == "__main__":
    host = Host()
    for line in sys.stdin:
        method, arguments, options = json.loads(line)
        print(json.dumps(getattr(host, method)(*arguments, **options)), flush=True)
