"""Many clients make random calls at once, and must see one state machine."""
import collections
import concurrent.futures
import functools
import json
import random
import time

import pytest

from disks import act, take
from harness import PATIENCE, wait_for
from trials import ROUNDS, SEED, Host, request_for

pytestmark = pytest.mark.container

CLIENTS = 8


@pytest.fixture
def host(make_server):
    with Host(make_server()) as made:
        yield made


def test_of_two_deletes_that_end_a_boot_only_one_succeeds(make_server, tmp_path):
    runc = tmp_path / "runc"
    runc.write_text("#!/bin/sh\nexec sleep 999\n")
    runc.chmod(0o755)
    server = make_server({"container": {"runc_path": str(runc)}})
    create = server.open(*request_for("create", "hung"))
    wait_for(lambda: server.helpers("hung"), "the boot to begin", PATIENCE)
    deletes = [server.open(*request_for("delete", "hung")) for _ in range(2)]
    assert sorted(each.getresponse().status for each in deletes) == [204, 404]
    assert create.getresponse().status == 503


Call = collections.namedtuple("Call", "verb answer began ended")
ABSENT, STOPPED, RUNNING = "absent", "stopped", "running"
# The state machine: by verb and state, the answer and the next state.
MODEL = {
    "get": {STOPPED: (STOPPED, STOPPED), RUNNING: (RUNNING, RUNNING)},
    "create": {ABSENT: ("ok", RUNNING), STOPPED: ("SHED_ALREADY_EXISTS", STOPPED),
               RUNNING: ("SHED_ALREADY_EXISTS", RUNNING)},
    "start": {STOPPED: ("ok", RUNNING), RUNNING: ("SHED_ALREADY_RUNNING", RUNNING)},
    "stop": {STOPPED: ("SHED_ALREADY_STOPPED", STOPPED), RUNNING: ("ok", STOPPED)},
    "delete": {STOPPED: ("ok", ABSENT), RUNNING: ("ok", ABSENT)},
    "snapshot": {STOPPED: ("ok", STOPPED), RUNNING: ("SNAPSHOT_SOURCE_RUNNING", RUNNING)},
    "fork": {STOPPED: ("ok", STOPPED), RUNNING: ("ok", RUNNING)},
    "restore": {STOPPED: ("ok", STOPPED), RUNNING: ("SHED_NOT_STOPPED", RUNNING)},
    "reset": {STOPPED: ("ok", STOPPED), RUNNING: ("SHED_NOT_STOPPED", RUNNING)},
    "prune": {ABSENT: ("spared", ABSENT), STOPPED: ("ok", ABSENT), RUNNING: ("spared", RUNNING)},
}
# Answers that change nothing, and that only a call in flight at the same time accounts for.
BOOTS = [(verb, answer) for verb in ("create", "start") for answer in ("ok", "CANCELLED")]
USES = BOOTS + [(verb, "ok") for verb in ("stop", "delete", "prune", "restore", "reset")]
RACES = {
    ("get", "starting"): BOOTS,
    ("create", "CANCELLED"): [("delete", "ok")],
    ("start", "CANCELLED"): [("delete", "ok"), ("prune", "ok")],
    ("create", "SHED_ALREADY_EXISTS"): [("create", "CANCELLED")],
    ("delete", "ok"): [("create", "CANCELLED")],
    ("snapshot", "SNAPSHOT_SOURCE_RUNNING"): BOOTS,
    ("restore", "SHED_NOT_STOPPED"): USES,
    ("prune", "spared"): USES,
}


def fits_model(calls, start):
    """Whether some order of one shed's calls, in which none passes one that had ended before it
    began, gives every answer from the model."""
    raced = {call for call in calls for other in calls
             if other is not call and other.began < call.ended and call.began < other.ended
             and (other.verb, other.answer) in RACES.get((call.verb, call.answer), [])}

    @functools.cache
    def fits(left, state):
        horizon = min((call.ended for call in left), default=None)
        for call in (each for each in left if each.began <= horizon):
            answer, following = MODEL[call.verb].get(state, ("SHED_NOT_FOUND", ABSENT))
            if answer != call.answer:
                if call not in raced:
                    continue
                following = state
            if fits(left - {call}, following):
                return True
        return not left

    return fits(frozenset(calls), start)


def test_the_model_refuses_what_no_order_explains():
    stop = Call("stop", "ok", 1, 4)
    assert fits_model([stop, Call("get", RUNNING, 2, 3)], RUNNING)
    assert not fits_model([stop, Call("get", RUNNING, 5, 6)], RUNNING)
    assert not fits_model([stop, Call("stop", "ok", 2, 3)], RUNNING)
    assert not fits_model([stop, Call("get", "starting", 2, 3)], RUNNING)


def timed_call(host, verb, name, other=None):
    began = time.monotonic()
    response = host.server.api(*request_for(verb, name, other))
    ended, answer = time.monotonic(), "ok"
    if response.status >= 300:
        answer = response.json["error"]["code"]
        assert response.status < 500 or answer == "CANCELLED", (verb, response.body)
    elif verb == "get":
        answer = response.json["status"]
    elif verb == "prune":
        assert len(response.json["notes"]) == 1, response.json["notes"]
        answer = "ok" if any(each.get("name") == name for each in response.json["items"]) \
            else "spared"
    return Call(verb, answer, began, ended)


def test_many_clients_see_one_state_machine(host):
    act(host.server, host.first, "stop")
    assert take(host.server, host.first, "kept").status == 201
    states = {host.first: STOPPED, f"{host.prefix}-second": ABSENT}
    tally = collections.Counter()

    def client(seed):
        chance, made = random.Random(f"{SEED}/{seed}"), []
        for _ in range(4):
            name = chance.choice(list(states))
            verb = chance.choice([*MODEL, "create", "create", "start", "stop", "stop"])
            other = "kept" if verb == "restore" else f"{host.prefix}-{seed}"
            time.sleep(chance.random() ** 2 / 10)
            made.append((name, timed_call(host, verb, name, other)))
            if verb in ("fork", "snapshot"):
                path = f"/api/{'sheds' if verb == 'fork' else 'snapshots'}/{other}"
                due = 204 if made[-1][1].answer == "ok" else 404
                assert host.server.api("DELETE", path).status == due
        return made

    for burst in range(1 + ROUNDS // 5):
        with concurrent.futures.ThreadPoolExecutor(CLIENTS) as pool:
            made = sum(pool.map(client, [f"{burst}x{each}" for each in range(CLIENTS)]), [])
        for name, state in states.items():
            calls = [call for shed, call in made if shed == name] + [timed_call(host, "get", name)]
            assert fits_model(calls, state), "\n".join(
                [f"from {state}:", *map(str, sorted(calls, key=lambda call: call.began))])
            states[name] = {"SHED_NOT_FOUND": ABSENT}.get(calls[-1].answer, calls[-1].answer)
            tally.update(f"{call.verb} {call.answer}" for call in calls)
        host.await_order()
    print(json.dumps(tally, indent=1, sort_keys=True))
