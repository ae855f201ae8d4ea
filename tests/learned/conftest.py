import pytest

from training.trial import network_as_default


@pytest.fixture(autouse=True)
def _with_the_network():
    with network_as_default():
        yield
