import pytest

from tests.deploy.files import Containers


@pytest.fixture
def containers(tmp_path):
    with Containers(tmp_path) as running:
        yield running
