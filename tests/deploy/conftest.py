import pytest

from tests.lan.network import Lan


@pytest.fixture
def lan(tmp_path):
    with Lan(tmp_path) as network:
        yield network
