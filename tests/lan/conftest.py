import pytest

from tests.lan.network import Lan


@pytest.fixture
def lan(tmp_path):
    with Lan(tmp_path) as network:
        yield network


def pytest_itemcollected(item):
    """Each of these builds a network and starts a process on every host."""
    item.add_marker(pytest.mark.slow)
