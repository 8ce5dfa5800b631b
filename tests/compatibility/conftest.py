import contextlib

import pytest

from scripts.measure.release import RELEASE, install, working_tree
from tests.compatibility.mixed import Side


@pytest.fixture(scope="session")
def release(tmp_path_factory):
    """Without the history this raises, so that no test here can pass or be skipped."""
    return install(RELEASE, tmp_path_factory.mktemp("release"))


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
