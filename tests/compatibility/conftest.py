import contextlib
from functools import cache
from subprocess import PIPE

import pytest

from scripts.measure.release import RELEASES, install, working_tree
from tests.compatibility.side import Side
from tests.support import PERIOD


@pytest.fixture(scope="session")
def installed(tmp_path_factory):
    """Unpacks a release once. Without the history it raises, so no test can pass or be skipped."""
    return cache(lambda number: install(RELEASES[number], tmp_path_factory.mktemp("release")))


@pytest.fixture(params=RELEASES)
def release(request, installed):
    """Each release in turn, unless the test is marked with `only`."""
    return installed(request.param)


@pytest.fixture(scope="session")
def tree():
    return working_tree()


@pytest.fixture
def side():
    """Start a `Host` of some version. It is killed when the test ends."""
    with contextlib.ExitStack() as stack:
        yield lambda version: stack.enter_context(contextlib.closing(Side(version)))


@pytest.fixture
def old(side, release):
    return side(release)


@pytest.fixture
def new(side, tree):
    return side(tree)


@pytest.fixture
def daemon():
    """Start `quadpeer run` of some version, and return its address. It ends with the test."""
    with contextlib.ExitStack() as stack:

        def start(version, *words):
            command = "-m", "quadpeer", "run", "--listen=127.0.0.1:0", "--period", PERIOD, *words
            process = stack.enter_context(version.start(*command, stdout=PIPE))
            stack.callback(process.kill)
            line = process.stdout.readline()
            assert "reachable at" in line, f"{version.name} did not start: see its standard error"
            return line.split()[-1]

        yield start
