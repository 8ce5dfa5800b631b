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
        self._watches = []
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

    def offer_echo(self, peer):
        """The reply is the sender's name and the payload. The payload `fail` raises an error."""

        async def echo(request):
            if request.payload == b"fail":
                raise ValueError("as asked")
            return f"{request.sender.name}:".encode() + request.payload

        self.wait(self.peers[peer].offer("echo", echo))

    def watch(self, connection, **region):
        """Starts a client's watch, and returns its number for `watched`."""
        events = []

        async def record():
            async with quadpeer.connect(**connection) as client, client.watch(**region) as watch:
                async for event in watch:
                    events.append(event.to_json())

        self._watches.append((self.spawn(record()), events))
        return len(self._watches) - 1

    def watched(self, number):
        recorder, events = self._watches[number]
        if recorder.done():
            recorder.result()  # raises the error that ended the watch
        return list(events)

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
