"""A small, untimed load and soak, after which no descriptor or thread is left over.

SHED_LOAD_SHEDS sets the size of the load. `scripts/bench load soak` is the long form.
"""
import os

import pytest

from census import census, census_on_return, excess, settled_census
from chores import Chores
from crowd import crowd, each, exchange_on_all, start_service
from registries import Standin

pytestmark = pytest.mark.container

SHEDS = int(os.environ.get("SHED_LOAD_SHEDS", 2))


def test_a_crowd_is_served_and_leaves_nothing_behind(make_server):
    server = make_server()
    names = each(lambda number: server.create(f"load-{number}")["name"], range(SHEDS))
    ports = dict(zip(names, each(lambda name: start_service(server, name), names)))
    before = settled_census(server)
    assert before["agents"].threads >= SHEDS
    with crowd(server, ports, 10 * SHEDS, 2 * SHEDS, SHEDS) as clients:
        exchange_on_all(clients)
        assert census(server)["server"].threads > before["server"].threads
    assert not excess(before, census_on_return(server, before))

    server.stop()
    server.start()
    with crowd(server, ports, SHEDS, SHEDS, 0) as clients:
        exchange_on_all(clients)
    assert not excess(before, census_on_return(server, before))


def test_mixed_work_leaves_nothing_behind(make_server):
    with Standin() as standin:
        chores = Chores(make_server(), standin)
        before = settled_census(chores.server)
        each(lambda chore: chore(), chores.all)
    assert not excess(before, census_on_return(chores.server, before))
