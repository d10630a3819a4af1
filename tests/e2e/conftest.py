"""Fixtures for the end-to-end tests, which run the real programs against real guests.

    backend       the name of the backend that the test is running on
    server        a running Server (harness.py) with that default backend, shared by the whole run
    shed          the name of a running shed on it, shared too: leave it running and usable
    new_shed      new_shed(**create_fields) makes a shed on `server`, deleted after the test
    make_server   make_server(config, prefix=, env=, start=) makes a Server of the test's own

A test runs on the container backend, or on qemu where that cannot run, unless it is marked with
one of MARKERS.

SHED_BIN_DIR names the programs (default build/bin). SHED_CACHE_DIR is shared with every other run,
so the base image is built once.
"""
import contextlib
import functools
import itertools

import pytest

from harness import CONTAINERS_RUN, FAST_BACKEND, HYPERVISORS, Server

MARKERS = {
    "every_backend": (HYPERVISORS or ["container", "qemu"],
                      "depends on the transport, so it runs on each"),
    "vm": (["qemu"], "needs a guest with its own kernel, or one that boots slowly"),
    "container": (["container"], "is about the container backend"),
}

collect_ignore = [] if HYPERVISORS else ["test_hypervisors.py"]
_numbers = itertools.count(1)


def pytest_configure(config):
    config.addinivalue_line("markers", "hypervisors: the test is run by hypervisors.py")
    for name, (_, meaning) in MARKERS.items():
        config.addinivalue_line("markers", f"{name}: the test {meaning}")


def pytest_generate_tests(metafunc):
    markers = metafunc.definition.iter_markers()
    marker = next((each for each in markers if each.name in MARKERS), None)
    if marker and "backend" in metafunc.fixturenames:
        metafunc.parametrize("backend", MARKERS[marker.name][0], indirect=True)


@pytest.hookimpl(hookwrapper=True)
def pytest_runtest_makereport():
    report = (yield).get_result()
    if report.failed:
        for server in Server.living:
            report.sections.extend(server.last_words())


@pytest.fixture(scope="session")
def backend(request):
    name = getattr(request, "param", FAST_BACKEND)
    if name == "container" and not CONTAINERS_RUN:
        pytest.skip("the container backend needs root, runc, and the loop and tun devices")
    return name


@pytest.fixture(scope="session")
def server_for():
    """pytest makes `server` and `shed` anew whenever the backend changes; this keeps them."""
    with contextlib.ExitStack() as stack:
        yield functools.cache(
            lambda backend: stack.enter_context(Server({"default_backend": backend})).start())


@pytest.fixture(scope="session")
def server(server_for, backend):
    return server_for(backend)


@pytest.fixture(scope="session")
def shed(server):
    return (server.get("shared") or server.create("shared"))["name"]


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
def make_server(backend):
    made = []

    def make(config=None, start=True, **options):
        made.append(Server({"default_backend": backend, **(config or {})}, **options))
        return made[-1].start() if start else made[-1]

    yield make
    for each in reversed(made):
        each.close()
