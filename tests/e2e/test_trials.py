"""Random trials of the lifecycle: kills at any moment, and many clients at once.

SHED_TRIAL_SEED chooses the calls, victims and delays, and SHED_TRIAL_ROUNDS how many there are.
The scheduler has a say too, so a seed repeats a run only roughly. scripts/trials is the long form.
"""
import collections
import concurrent.futures
import contextlib
import functools
import http.client
import json
import os
import pathlib
import random
import secrets
import select
import signal
import time

import pytest

from disks import GIB, act, take
from harness import process_runs, run, wait_for

pytestmark = pytest.mark.container

SEED = int(os.environ.get("SHED_TRIAL_SEED", 1))
ROUNDS = int(os.environ.get("SHED_TRIAL_ROUNDS", 9))
CLIENTS = 8
VERBS_WITH_GUEST = ["create", "start", "fork", "stop", "delete"]
VERBS = VERBS_WITH_GUEST + ["snapshot", "restore", "reset", "prune"]
# A shed ends with any of the first, and does without the second or starts them again.
VITAL = ["shed-container", "shed-warden", "systemd"]
AIDES = ["shed-net", "shed-console", "shed-agent"]


def read(path):
    """A file of the kernel's, or nothing if what it describes has gone."""
    try:
        return pathlib.Path(path).read_text()
    except OSError:
        return ""


def request_for(verb, name, other=None):
    """`other` names the snapshot or the fork."""
    shed = f"/api/sheds/{name}"
    return {
        "get": ("GET", shed),
        "create": ("POST", "/api/sheds",
                   {"name": name, "backend": "container", "upper_size_bytes": GIB}),
        "delete": ("DELETE", shed),
        "snapshot": ("POST", "/api/snapshots", {"name": other, "source_shed": name}),
        "fork": ("POST", f"{shed}/fork", {"name": other}),
        "restore": ("POST", f"{shed}/restore", {"snapshot": other}),
        "prune": ("POST", f"/api/system/prune?until=0s&only={name}"),
    }.get(verb, ("POST", f"{shed}/{verb}"))


class Host:
    """A server, and what the kernel and the state folder hold for it."""

    def __init__(self, server):
        self.server = server
        # Control groups are told from those of other tests by the sheds' names.
        self.prefix = f"t{secrets.token_hex(4)}"
        self.first = f"{self.prefix}-first"
        self.do("create", self.first)
        self.cgroup_parents = [pathlib.Path(line).parent for line in
                               (self.folder(self.first) / "cgroups").read_text().splitlines()]

    def do(self, *call):
        response = self.server.api(*request_for(*call))
        assert response.status < 300, (call, response.body)

    def folder(self, name):
        return self.server.state / "instances" / name

    def sheds(self):
        return {each["name"]: each for each in self.server.api("GET", "/api/sheds").json["sheds"]}

    def snapshots(self):
        listing = self.server.api("GET", "/api/snapshots").json
        assert not listing.get("warnings")
        return {each["name"] for each in listing["snapshots"]}

    def cgroups(self, name):
        return [group for parent in self.cgroup_parents for group in parent.glob(f"shed-{name}-*")]

    def processes(self, name):
        pids = set(self.server.helpers(name))
        for group in self.cgroups(name):
            for folder, _, _ in os.walk(group):
                pids.update(map(int, read(f"{folder}/cgroup.procs").split()))
        return pids

    def supervisor(self, name):
        pids = map(int, read(self.folder(name) / "vm.pid").split()[:1])
        return next((pid for pid in pids if pid in self.server.helpers(name)), None)

    def kill(self, name, program):
        """Kills the processes of one shed that run this program, and tells if there were any."""
        killed = []
        for pid in self.processes(name):
            with contextlib.suppress(ProcessLookupError):
                if read(f"/proc/{pid}/comm") == f"{program}\n":
                    os.kill(pid, signal.SIGKILL)
                    killed.append(pid)
        wait_for(lambda: not any(map(process_runs, killed)), f"{program} to die")
        return bool(killed)

    def discrepancies(self):
        """Where the API's account differs from the host's."""
        sheds, state = self.sheds(), self.server.state.resolve()
        running = {name for name in sheds if sheds[name]["status"] == "running"}
        stopped = {name for name in sheds if sheds[name]["status"] == "stopped"}
        disks = [read(each).strip()
                 for each in pathlib.Path("/sys/block").glob("loop*/loop/backing_file")]
        pairs = {
            "statuses": (running | stopped, sheds),
            "supervisors": ({name for name in sheds if self.supervisor(name)}, running),
            "processes": (set(self.server.helpers()),
                          {pid for name in running for pid in self.server.helpers(name)}),
            "cgroups": ([name[len("shed-"):].rpartition("-")[0]
                         for name in {each.name for each in self.cgroups(self.prefix)}], running),
            "loop devices": ([each for each in disks if each.startswith(f"{state}/uppers/")],
                             [f"{state}/uppers/{name}/upper.ext4" for name in running]),
            "instances": ([each.name for each in state.glob("instances/*")], sheds),
            "uppers": ([each.name for each in state.glob("uppers/*")], sheds),
            "snapshots": ([each.name for each in state.glob("snapshots/*")], self.snapshots()),
            "scratch files": (list(state.glob("instances/*/*.tmp")), []),
            "files of a run": ([each for name in stopped for each in self.folder(name).glob("*")
                                if each.suffix in (".pid", ".sock") or each.name == "cgroups"], []),
        }
        return {what: (sorted(found), sorted(due)) for what, (found, due) in pairs.items()
                if sorted(found) != sorted(due)}

    def await_order(self):
        """With no help, every status must become true and every leftover go."""
        def in_order():
            with contextlib.suppress(FileNotFoundError):  # a folder went while it was being read
                return not self.discrepancies()

        try:
            wait_for(in_order, "the host to be in order", timeout=60)
        except AssertionError:
            pytest.fail(f"found, and due: {self.discrepancies()}\n{self.server.log()[-3000:]}")

    def empty(self):
        for name in self.sheds():
            self.do("delete", name)
        self.await_order()


@pytest.fixture
def host(make_server):
    # Another default, so that nothing is cleared away only because the backend was guessed right.
    made = Host(make_server({"default_backend": "qemu"}))
    yield made
    if not made.server.process:
        made.server.start()
    made.empty()


def work_on_disk(disk):
    run(["e2fsck", "-fn", disk])
    return run(["debugfs", "-R", "cat /data/home/shed/work", disk]).stdout


class KillTrial:
    """`work` is the model: the synced text that each shed and snapshot must hold."""

    def __init__(self, host):
        self.host, self.server = host, host.server
        self.random = random.Random(SEED)
        self.work = {}
        self.took = {}  # by verb, the seconds that one undisturbed call lasted
        self.tally = collections.Counter()
        self.shed, self.copy, self.snapshot, self.kept = (
            f"{host.prefix}-{role}" for role in ("shed", "copy", "snapshot", "kept"))
        self.write(host.first)
        host.do("stop", host.first)
        host.do("snapshot", host.first, self.kept)
        self.work[self.kept] = self.work[host.first]
        self.write(host.first)
        self.bystander = host.supervisor(host.first)

    def write(self, name):
        self.work[name] = self.random.randbytes(16).hex() * 256
        self.server.ssh(name, "cat >work && sync work .", input=self.work[name])

    def work_in(self, name):
        """What a shed or a snapshot holds, or None if there is none."""
        if name in self.host.snapshots():
            return work_on_disk(self.server.state / "snapshots" / name / "rootfs.ext4")
        shed = self.server.get(name)
        if not shed or shed["status"] == "stopped":
            return shed and work_on_disk(shed["rootfs_path"])

        def answer():  # a killed agent takes a moment to come back
            done = self.server.ssh(name, "test ! -e work || cat work", check=False)
            return done.returncode == 0 and done

        return wait_for(answer, f"{name} to answer", timeout=60).stdout

    def prepare(self, verb):
        """Brings the shed into a state that allows the call, with fresh work in it."""
        for name in {self.copy, self.shed if verb == "create" else None} & set(self.work):
            self.host.do("delete", name)
            del self.work[name]
        if self.work.pop(self.snapshot, None) is not None:
            assert self.server.api("DELETE", f"/api/snapshots/{self.snapshot}").status == 204
        if verb == "create":
            return
        if self.shed not in self.work:
            self.host.do("create", self.shed)
        self.write(self.shed)
        if verb != "stop" and (verb not in ("fork", "delete") or self.random.random() < 0.3):
            self.host.do("stop", self.shed)

    def effect(self, verb):
        """The call, the shed or snapshot that it changes, and what that holds afterwards."""
        other = {"fork": self.copy, "snapshot": self.snapshot, "restore": self.kept}.get(verb)
        after = {"create": "", "reset": "", "restore": self.work[self.kept],
                 "delete": None, "prune": None}.get(verb, self.work.get(self.shed))
        return (verb, self.shed, other), other if verb in ("fork", "snapshot") else self.shed, after

    def deal(self, cards, count):
        """Random cards, all of which come up about equally often."""
        return self.random.sample((cards * count)[:max(count, len(cards))], count)

    def choose_victims(self, verb):
        others = [[], [], ["shed-container"], [self.random.choice(VITAL + AIDES)]]
        return ["server", *(self.random.choice(others) if verb in VERBS_WITH_GUEST else [])]

    def kill_once_it_runs(self, name, program, call):
        """Gives up when the socket of the call has an answer, or has closed."""
        while not self.host.kill(name, program):
            if select.select([call], [], [], 0.005)[0]:
                return
        self.tally[f"killed {program}"] += 1
        if program in VITAL:
            wait_for(lambda: not self.host.supervisor(name), "the shed to end")

    def interrupt(self, call, victims):
        """Makes the call and kills. Returns the status of the answer, or None for no answer."""
        target = self.copy if call[0] == "fork" and self.random.random() < 0.5 else self.shed
        with contextlib.closing(self.server.open(*request_for(*call))) as connection:
            # Squared, since most steps of a call come early, before a wait for the guest.
            time.sleep(1.3 * self.took[call[0]] * self.random.random() ** 2)
            for victim in victims:
                if victim == "server":
                    self.server.kill()
                    self.tally["killed server"] += 1
                else:
                    self.kill_once_it_runs(target, victim, connection.sock)
            try:
                return connection.getresponse().status
            except (ConnectionError, http.client.HTTPException):
                assert "server" in victims
                return None

    def play(self, verb, victims):
        print(verb, "killing", victims)
        self.prepare(verb)
        call, changed, after = self.effect(verb)
        if victims:
            status = self.interrupt(call, victims)
            self.tally[f"{verb} {status or 'cut off'}"] += 1
        else:
            began = time.monotonic()
            status = self.server.api(*request_for(*call)).status
            self.took[verb] = time.monotonic() - began
        done = status is not None and status < 300
        helpers_spared = set(victims) <= {"server"}
        assert done or status is None or not helpers_spared, self.server.log()[-3000:]
        if not self.server.process:
            self.server.start()
        self.host.await_order()
        if done and (verb == "stop" or verb in ("create", "start", "fork") and helpers_spared):
            due = "stopped" if verb == "stop" else "running"
            assert self.server.get(changed)["status"] == due
        if verb == "stop":  # the guest may be shutting down still
            assert self.server.api(*request_for(*call)).status in (200, 409)
        self.check_work(changed, [after] if done else [self.work.get(changed)] if status
                        else [after, self.work.get(changed)])

    def check_work(self, changed, allowed):
        found = self.work_in(changed)
        assert found in allowed
        self.work[changed] = found
        if found is None:
            del self.work[changed]
        assert set(self.host.sheds()) | self.host.snapshots() == set(self.work)
        assert self.host.supervisor(self.host.first) == self.bystander
        for name in self.work.keys() - {changed}:
            assert self.work_in(name) == self.work[name], name


def test_a_kill_at_any_moment_loses_nothing_and_leaves_nothing(host):
    trial = KillTrial(host)
    for verb in VERBS:
        trial.play(verb, [])
    for verb in trial.deal(VERBS, ROUNDS):
        trial.play(verb, trial.choose_victims(verb))
    for program in trial.deal(VITAL + AIDES, ROUNDS // 3):
        trial.play(trial.random.choice(VERBS_WITH_GUEST), [program])
    print(json.dumps(trial.tally, indent=1, sort_keys=True))


@pytest.mark.parametrize("mark", [".creating", ".deleting"])
def test_the_sweep_removes_the_cgroups_of_a_killed_supervisor(host, mark):
    host.server.kill()
    assert host.kill(host.first, "shed-container") and host.cgroups(host.first)
    # A create launches the machine before it saves the record.
    (host.folder(host.first) / "metadata.json").unlink()
    (host.folder(host.first) / mark).touch()
    host.server.start()
    host.await_order()
    assert not host.sheds() and not host.cgroups(host.first)


def test_a_half_written_record_is_cleared_away(host):
    host.server.kill()
    draft = host.folder(host.first) / "metadata.json.a1b2c3.tmp"
    draft.write_text("{")
    host.server.start()
    host.await_order()
    assert not draft.exists() and host.sheds()[host.first]["status"] == "running"


def test_a_shed_that_has_lost_a_helper_can_be_forked(host):
    assert host.kill(host.first, "shed-console")
    wait_for(lambda: host.server.get(host.first).get("error"), "the loss to be noticed")
    assert act(host.server, host.first, "fork", {"name": f"{host.prefix}-copy"})["forked_from"]


def test_of_two_deletes_that_end_a_boot_only_one_succeeds(make_server, tmp_path):
    runc = tmp_path / "runc"
    runc.write_text("#!/bin/sh\nexec sleep 999\n")
    runc.chmod(0o755)
    server = make_server({"container": {"runc_path": str(runc)}})
    create = server.open(*request_for("create", "hung"))
    wait_for(lambda: server.helpers("hung"), "the boot to begin")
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
