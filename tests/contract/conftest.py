"""These tests run unchanged on the stand-ins, and on the real servers that two variables name."""

import pytest

from tests.support.sources.clients import COUCHES, GATEWAYS, SOURCES, open_source


def _followed(request, rig):
    with open_source(request.param) as client:
        rig.follow(client)
        rig.configure(changes_feed={"poll_interval_seconds": 0.1})
        yield client
        rig.close()


@pytest.fixture(params=SOURCES)
def source(request, rig):
    yield from _followed(request, rig)


@pytest.fixture(params=COUCHES)
def couchdb(request, rig):
    yield from _followed(request, rig)


@pytest.fixture(params=GATEWAYS)
def gateway(request, rig):
    yield from _followed(request, rig)
