"""Independent runs on all cores, in worker processes that never outlive their caller."""

import gc
import os
import signal
import threading
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from multiprocessing import Pipe
from multiprocessing.connection import Connection
from typing import TypeVar

from quadpeer.errors import QuadpeerError

T = TypeVar("T")

_REPORT_SECONDS = 0.2


def on_all_cores(
    runs: Sequence[Callable[[], T]], report: Callable[[int], None] = lambda finished: None
) -> Generator[T, None, None]:
    """The results, in order. An exception here, or closing the generator, ends the workers at once.

    A pool by itself would first finish the runs that it has begun, which can take minutes.
    While this waits, `report` is told how many runs have finished.
    """
    reader, writer = Pipe(duplex=False)
    workers = min(len(runs), _cores())
    pool = ProcessPoolExecutor(workers, initializer=_end_with_caller, initargs=(reader, writer))
    try:
        futures = [pool.submit(_run, run) for run in runs]
        for future in futures:
            while not wait([future], _REPORT_SECONDS).done:
                report(sum(each.done() for each in futures))
            yield future.result()
        pool.shutdown()
    except BrokenProcessPool:
        raise QuadpeerError("a worker process was killed, perhaps for lack of memory") from None
    finally:
        writer.close()
        pool.shutdown()
        reader.close()


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _end_with_caller(reader: Connection, writer: Connection) -> None:
    """Only the caller keeps the pipe open, so its end shows even if the caller is killed."""

    def watch() -> None:
        reader.poll(None)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C reaches every process of the group
    writer.close()
    threading.Thread(target=watch, daemon=True).start()


def _run(run: Callable[[], T]) -> T:
    gc.collect()  # a finished network is full of cycles
    return run()
