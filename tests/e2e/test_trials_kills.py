"""Kills of the server and of a shed's processes at random moments."""
import collections
import contextlib
import http.client
import json
import os
import select
import signal
import subprocess
import time

import pytest

from disks import act
from harness import wait_for
from registries import Standin
from trials import (ROUNDS, VERBS_OF_IMAGES, VERBS_OF_SHEDS, VERBS_WITH_GUEST, Host, Ledger,
                    long_only, settings)

pytestmark = pytest.mark.container

# A shed ends with any of the first, and does without the second or starts them again.
VITAL = {"container": ["shed-container", "shed-warden", "systemd"],
         "qemu": ["qemu-system-x86", "shed-vsock"]}
AIDES = {"container": ["shed-net", "shed-console", "shed-agent"],
         "qemu": ["shed-net", "shed-console"]}
# A VM's agent is out of the host's reach, so a session that was opened beforehand kills it.
VM_AGENT = "the VM's agent"


@pytest.fixture
def host(make_server):
    # Another default, so that nothing is cleared away only because the backend was guessed right.
    with Host(make_server({"default_backend": "qemu"})) as made:
        yield made


class KillTrial(Ledger):
    def __init__(self, host, registry=None):
        super().__init__(host, registry)
        self.vital = VITAL[host.backend]
        self.programs = self.vital + AIDES[host.backend]
        self.took = {}  # by verb, the seconds that one undisturbed call lasted
        self.tally = collections.Counter()
        self.doomed = set()  # sheds that have lost a vital process

    def deal(self, cards, count):
        """Random cards, all of which come up about equally often."""
        return self.random.sample((cards * count)[:max(count, len(cards))], count)

    def choose_victims(self, verb):
        others = [[], [], self.vital[:1], [self.random.choice(self.programs)]]
        return ["server", *(self.random.choice(others) if verb in VERBS_WITH_GUEST else [])]

    def kill_once_it_runs(self, name, program, call):
        """Gives up when the socket of the call has an answer, or has closed."""
        while not self.host.kill(name, program):
            if select.select([call], [], [], 0.005)[0]:
                return
        self.tally[f"killed {program}"] += 1
        if program in self.vital:
            self.doomed.add(name)

    @contextlib.contextmanager
    def assassin(self):
        """Yields what kills the agent of the running shed."""
        command = self.server.ssh_command(self.shed, "echo; read -r _ && sudo kill -9 $PPID")
        with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE,
                              bufsize=0) as session:
            assert session.stdout.readline()
            yield lambda: session.communicate(b"\n")

    def interrupt(self, call, victims):
        """Makes the call and kills. Returns the status of the answer, or None for no answer."""
        target = self.copy if call[0] == "fork" and self.random.random() < 0.5 else self.shed
        with contextlib.ExitStack() as stack:
            kill_agent = VM_AGENT in victims and stack.enter_context(self.assassin())
            connection = self.server.open(*self.host.request(*call))
            stack.callback(connection.close)
            # Squared, since most steps of a call come early, before a wait for the guest.
            time.sleep(1.3 * self.took[call[0]] * self.random.random() ** 2)
            for victim in victims:
                if victim == "server":
                    self.server.kill()
                    self.tally["killed server"] += 1
                elif victim == VM_AGENT:
                    kill_agent()
                    self.tally["aimed at the agent"] += 1
                else:
                    self.kill_once_it_runs(target, victim, connection.sock)
            try:
                return connection.getresponse().status
            except (ConnectionError, http.client.HTTPException):
                assert "server" in victims
                return None

    def play(self, verb, victims):
        print(verb, "killing", victims)
        self.prepare(verb, VM_AGENT in victims or None)
        call, changed, after = self.effect(verb)
        if victims:
            status = self.interrupt(call, victims)
            self.tally[f"{verb} {status or 'cut off'}"] += 1
        else:
            began = time.monotonic()
            status = self.server.api(*self.host.request(*call)).status
            self.took[verb] = time.monotonic() - began
        done = status is not None and status < 300
        helpers_spared = set(victims) <= {"server"}
        assert done or status is None or not helpers_spared, self.server.log()[-3000:]
        if not self.server.process:
            self.server.start()
        wait_for(lambda: not any(map(self.host.supervisor, self.doomed)), "the shed to end")
        self.doomed.clear()
        self.host.await_order()
        if done and (verb == "stop" or verb in ("create", "start", "fork") and helpers_spared):
            due = "stopped" if verb == "stop" else "running"
            assert self.server.get(changed)["status"] == due
        if verb == "stop":  # the guest may be shutting down still
            assert self.server.api(*self.host.request(*call)).status in (200, 409)
        before = self.held(changed)
        self.check(changed, [after] if done else [before] if status else [after, before])

    def run(self, verbs, rounds, helper_rounds):
        for verb in verbs:
            self.play(verb, [])
        for verb in self.deal(verbs, rounds):
            self.play(verb, self.choose_victims(verb))
        for program in self.deal(self.programs, helper_rounds):
            self.play(self.random.choice(VERBS_WITH_GUEST), [program])

    def report(self):
        print(json.dumps(self.tally, indent=1, sort_keys=True))


def test_a_kill_at_any_moment_loses_nothing_and_leaves_nothing(host):
    trial = KillTrial(host)
    trial.run(VERBS_OF_SHEDS, ROUNDS, ROUNDS // 3)
    trial.report()


@long_only
def test_nor_does_one_during_a_pull_or_a_prune_of_images(make_server):
    with Host(make_server(settings("container"))) as host, Standin() as registry:
        trial = KillTrial(host, registry)
        trial.run(VERBS_OF_IMAGES, ROUNDS // 4, 0)
        trial.report()


@long_only
@pytest.mark.vm
def test_nor_does_one_on_a_vm(make_server):
    with Host(make_server(settings("qemu", stop_timeout="8s")), "qemu") as host:
        trial = KillTrial(host)
        trial.run(VERBS_WITH_GUEST, ROUNDS // 13, ROUNDS // 16)
        for verb in trial.deal(["stop", "fork", "delete"], ROUNDS // 40):
            trial.play(verb, [VM_AGENT])
        trial.report()


@pytest.mark.vm
def test_a_boot_ends_with_its_vsock_helper(make_server, tmp_path):
    qemu = tmp_path / "qemu"
    qemu.write_text('#!/bin/sh\n[ "$1" != -help ] || exec qemu-system-x86_64 -help\nexec sleep 999')
    qemu.chmod(0o755)
    server = make_server({"qemu": {"qemu_path": str(qemu), "start_timeout": "30m"}})
    folder = server.state / "instances/cut"
    with contextlib.closing(server.open("POST", "/api/sheds", {"name": "cut"})) as create:
        wait_for((folder / "vm.pid").exists, "the boot to begin", 600)
        os.kill(int((folder / "vsock.pid").read_text().split()[0]), signal.SIGKILL)
        assert "shed-vsock ended" in json.load(create.getresponse())["error"]["message"]
    assert not server.helpers() and not folder.exists()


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
