import gc
import signal

import pytest
from hypothesis import HealthCheck, settings

from tests.support import PERIOD, Process

# Derandomized: each test's seed is fixed, and a failure prints the example that reproduces it.
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_collection_finish():
    """The simulator makes many objects, and each collection would walk all that pytest holds."""
    gc.freeze()
    gc.set_threshold(50_000)


@pytest.fixture
def spawn(tmp_path):
    """Start a `quadpeer` command in the background. It is killed when the test ends."""
    processes = []

    def start(*arguments, **options):
        processes.append(Process(arguments, tmp_path / f"process{len(processes)}", **options))
        return processes[-1]

    yield start
    for process in processes:
        process.stop(signal.SIGKILL)


@pytest.fixture
def run_peer(spawn):
    """Start `quadpeer run` on a free loopback port, with a short period."""

    def start(name, at, *options, listen="127.0.0.1:0", period=PERIOD, **more):
        settings = "--name", name, "--at", at, "--listen", listen, "--period", period
        return spawn("run", *settings, *options, **more)

    return start
