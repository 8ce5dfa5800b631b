"""What client keys add to the time that a connection takes to set up."""

import contextlib
import os
import statistics
import tempfile
import time
from pathlib import Path

import quadpeer
from quadpeer import limits
from quadpeer.api.addresses import parse_address
from quadpeer.api.key_file import ClientKey, write_new_key
from quadpeer.rpc.connection import Connection
from scripts.measure.common import verdict

_CONNECTIONS = 1000


async def run() -> None:
    print("\nSetting up a connection, with both ends in one process (median)")
    with tempfile.TemporaryDirectory() as folder:
        cluster_key = write_new_key(key_file := Path(folder, "cluster.key"))
        async with contextlib.AsyncExitStack() as stack:
            cases = {}
            for count in 0, 32, limits.CLIENT_KEYS:
                clients = [ClientKey(f"c{n}", "read", os.urandom(32)) for n in range(count)]
                (file := Path(folder, str(count))).write_text("\n".join(c.line() for c in clients))
                peer = quadpeer.Peer((0.5, 0.5), key_file=key_file, client_keys=file)
                address = parse_address((await stack.enter_async_context(peer)).address)
                cases[count, "the cluster's key"] = address, cluster_key
                if clients:
                    cases[count, "the last client's key"] = address, clients[-1].key
            times: dict[tuple[int, str], list[float]] = {case: [] for case in cases}
            for _ in range(_CONNECTIONS):  # in turns, so that the machine's load affects all alike
                for case, (address, key) in cases.items():
                    began = time.perf_counter()
                    connection = await Connection.open(address, [key], None, 5)
                    times[case].append(time.perf_counter() - began)
                    connection.close()
    medians = {case: statistics.median(each) for case, each in times.items()}
    for (count, which), median in medians.items():
        print(f"  {count:,} client keys, with {which}: {1000 * median:.3f} ms")
    slowest = max(median for (count, _), median in medians.items() if count == 32)
    verdict("32 client keys over none", slowest / medians[0, "the cluster's key"], at_most=1.5)
