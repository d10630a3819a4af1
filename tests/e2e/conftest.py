"""Fixtures for the end-to-end tests, which run the real programs against real guests.

    server        a running Server (harness.py) that the whole run shares
    shed          the name of a running shed on it, shared too: leave it running and usable
    new_shed      new_shed(**create_fields) makes a shed on `server`, deleted after the test
    make_server   make_server(config, prefix=, env=, start=) makes a Server of the test's own

SHED_BIN_DIR names the programs (default build/bin). SHED_CACHE_DIR is shared with every other run,
so the base image is built once.
"""
import itertools

import pytest

from harness import Server

_numbers = itertools.count(1)


@pytest.fixture(scope="session")
def server():
    with Server() as running:
        yield running.start()


@pytest.fixture(scope="session")
def shed(server):
    return server.create("shared")["name"]


@pytest.fixture
def new_shed(server):
    made = []

    def make(**fields):
        made.append(fields.pop("name", f"shed-{next(_numbers)}"))
        return server.create(made[-1], **fields)["name"]

    yield make
    for name in made:
        assert server.api("DELETE", f"/api/sheds/{name}").status in (204, 404)


@pytest.fixture
def make_server():
    made = []

    def make(config=None, start=True, **options):
        made.append(Server(config, **options))
        return made[-1].start() if start else made[-1]

    yield make
    for each in reversed(made):
        each.close()
