import pytest

from tests.node.services.disk import Disk


@pytest.fixture
def disk(monkeypatch):
    yield (made := Disk(monkeypatch))
    made.become("well")
