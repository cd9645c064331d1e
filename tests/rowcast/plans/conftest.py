import pytest

from tests.support import shop


@pytest.fixture
def loaded(rig, couch):
    return shop.loaded(rig, couch)


@pytest.fixture
def inferred(rig, couch):
    return shop.inferred(rig, couch)
