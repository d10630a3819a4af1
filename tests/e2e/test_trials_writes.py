"""A full disk, or a kill, at each step by which a call changes files. The long form sweeps them
all, and the short form takes a seeded few."""
import collections
import http.client
import itertools
import json
import random

import pytest

from harness import CONTAINERS_RUN, Server
from registries import Standin
from sabotage import Saboteur
from trials import LONG, SEED, VERBS_OF_IMAGES, VERBS_OF_SHEDS, Host, Ledger, settings

VERBS = VERBS_OF_SHEDS + VERBS_OF_IMAGES
HARMS = ["once", "full", "kill"]


class Sweep(Ledger):
    def __init__(self, host, registry, saboteur):
        super().__init__(host, registry)
        self.saboteur = saboteur

    def answer(self, call):
        try:
            return self.server.api(*self.host.request(*call))
        except (ConnectionError, http.client.HTTPException):
            return None

    def play(self, verb, step, harm):
        """Returns the outcome, or None if the call has not so many steps."""
        self.prepare(verb, running=True)
        call, changed, after = self.effect(verb)
        with self.saboteur.spoiling(step, harm):
            response = self.answer(call)
        struck = self.saboteur.struck
        print(verb, harm, step, struck, response and (response.status, response.body[:300]))
        done = response and response.status < 300 and b"partial failure" not in response.body
        assert done or struck
        if harm == "crash" and struck or harm == "kill" and struck.startswith("shed-server "):
            self.server.kill()
            self.server.start()
        elif not done and harm != "kill" and not struck.startswith("mkfs"):
            assert b"No space left on device" in response.body
        self.host.await_order()
        if done and verb in ("create", "start", "fork", "stop"):
            due = "stopped" if verb == "stop" else "running"
            assert self.server.get(changed)["status"] == due
        if verb == "stop":  # the guest may be shutting down still
            assert self.answer(call).status in (200, 409)
        self.check(changed, [after] if done else [after, self.held(changed)])
        return struck and ("done" if done else "refused" if response else "cut off")

    def play_all(self, verb, step, harm):
        """A program that the server has started may also be left behind by it."""
        outcomes = [self.play(verb, step, harm)]
        if harm == "kill" and outcomes[0] and not self.saboteur.struck.startswith("shed-server "):
            outcomes.append(self.play(verb, step, "crash"))
        return list(filter(None, outcomes))


@pytest.fixture(scope="module")
def sweep():
    if not CONTAINERS_RUN:
        pytest.skip("the container backend needs root, runc, and the loop and tun devices")
    with Server(settings("container")) as server, Standin() as registry:
        saboteur = Saboteur(server)
        with Host(server.start()) as host:
            yield Sweep(host, registry, saboteur)


def choose_cases():
    if LONG:
        return list(itertools.product(VERBS, HARMS))
    return list(zip(random.Random(SEED).sample(VERBS, 3), itertools.cycle(HARMS)))


@pytest.mark.parametrize("verb, harm", choose_cases())
def test_a_spoilt_step_loses_nothing_and_leaves_nothing(sweep, verb, harm):
    tally = collections.Counter()
    for step in itertools.count(1) if LONG else [random.Random(f"{SEED}{verb}").randint(1, 4)]:
        outcomes = sweep.play_all(verb, step, harm)
        if not outcomes:
            break
        tally.update(outcomes)
    assert tally
    print(json.dumps(tally, sort_keys=True))


def test_a_delete_fails_before_its_mark_or_not_at_all(sweep):
    assert [sweep.play("delete", step, "once") for step in (1, 2)] == ["refused", "done"]


def test_a_pull_that_fails_late_leaves_its_tag_and_no_stage(sweep):
    assert not sweep.play("pull", 1000, "once")
    last = 1000 - sweep.saboteur.orders.countdown
    assert sweep.play("pull", last, "once") == sweep.play("pull", last // 2, "kill") == "refused"


def files_of(home):
    return {str(path.relative_to(home)): path.read_bytes()
            for path in home.rglob("*") if path.is_file()}


@pytest.mark.parametrize("harm", HARMS if LONG else ["once"])
@pytest.mark.parametrize("command", ["add", "ssh-config", "remove"])
def test_the_clients_files_are_old_or_new_and_never_half(sweep, command, harm):
    server, home = sweep.server, sweep.server.home
    changed, *arguments = {
        "add": [".shed/config.yaml", "server", "add", "localhost", "--name", "second",
                "--port", str(server.http_port), "--trust-on-first-use"],
        "ssh-config": [".ssh/config", "ssh-config", sweep.host.first, "--install"],
        "remove": [".shed/config.yaml", "server", "remove", "test"]}[command]
    server.cli("list")
    (home / ".ssh").mkdir(exist_ok=True)
    (home / ".ssh/config").write_text("Host mine\n    User me\n")
    before = files_of(home)

    def undo():
        for name in files_of(home):
            (home / name).unlink()
        for name, content in before.items():
            (home / name).write_bytes(content)

    def outline(files):
        """Times and new keys differ from one run to the next."""
        return {name: content.count(b"\n") for name, content in files.items()}

    server.cli(*arguments)
    after = outline(files_of(home))
    assert after[changed] != outline(before)[changed]
    for step in itertools.count(1):
        undo()
        with sweep.saboteur.spoiling(step, harm):
            done = server.cli(*arguments, check=False)
        if not sweep.saboteur.struck:
            break
        found = files_of(home)
        print(step, sweep.saboteur.struck, done.stderr)
        assert harm == "kill" or found.keys() <= after.keys() | before.keys()
        for name in after:
            assert found.get(name) == before.get(name) or outline(found)[name] == after[name], name
        if done.returncode == 0:
            assert outline(found)[changed] == after[changed]
        elif harm != "kill":
            assert "No space left on device" in done.stderr
    undo()
    assert step > 1
