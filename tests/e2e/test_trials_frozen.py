"""Guests that stop answering. With so short a silence_timeout a loaded host can make any guest seem
frozen for a moment, which the short form allows for."""
import concurrent.futures
import contextlib
import itertools
import json
import signal
import time

import pytest

import oci
from harness import read_events, wait_for
from trials import Host, long_only, read, send, settings, vm_too_if_long

pytestmark = vm_too_if_long

SILENT = "has not answered for 2s"
HANGS = b"#!/bin/sh\necho begun >&2\nuntil [ -e /tmp/go ]; do sleep 1; done\n"
SLOW_FILES = [
    oci.file("bin/git", HANGS, mode=0o755), oci.file("home/shed/hook", HANGS, mode=0o755),
    oci.file("home/shed/.shed/provision.yaml", b"hooks: {install: hook, startup: hook}")]


@pytest.fixture
def host(make_server, backend):
    with Host(make_server(settings(backend)), backend) as made:
        made.server.ssh(made.first, "echo precious >work; sync work .")
        yield made


def lose_patience(host):
    host.server.stop()
    host.server.config[host.backend].update(silence_timeout="2s", stop_timeout="1s")
    host.server.start()


def signal_guest(host, name, number):
    if host.backend == "qemu":
        send([host.supervisor(name)], number)
    else:
        send(host.processes(name) - set(host.server.helpers(name)), number)


def freeze_cgroup(host, name):
    """On version 1 of control groups, not even SIGKILL ends a process that is frozen."""
    for file, order in ("freezer.state", "FROZEN"), ("cgroup.freeze", "1"):
        for group in host.cgroups(name):
            if (group / file).exists():
                (group / file).write_text(order)
                return
    signal_guest(host, name, signal.SIGSTOP)


def await_answers(host, name):
    def answers():
        return host.server.ssh(name, "cat work", check=False).stdout == "precious\n"

    wait_for(lambda: "error" not in host.server.get(name) and answers(), f"{name} to answer")


def test_a_frozen_guest_is_reported_and_can_be_stopped_and_deleted(host):
    server = host.server
    thawed, stopped, deleted = names = [f"{host.prefix}-{number}" for number in range(3)]
    for name in names:
        host.do("fork", host.first, name)
    freeze_cgroup(host, deleted)  # and so the next server never hears from it
    lose_patience(host)
    signal_guest(host, thawed, signal.SIGSTOP)
    freeze_cgroup(host, stopped)
    for name in names:
        wait_for(lambda: SILENT in server.get(name).get("error", ""), "the silence to be noticed")
        assert server.get(name)["status"] == "running"
    assert SILENT in server.cli("list").stdout
    login = server.ssh(deleted, "true", check=False)
    assert login.returncode != 0 and SILENT in login.stderr
    await_answers(host, host.first)

    signal_guest(host, thawed, signal.SIGCONT)
    host.do("delete", deleted)
    host.do("stop", stopped)
    assert "error" not in server.get(stopped) and "is being powered off" in server.log()
    host.await_order()
    for name in thawed, stopped:
        await_answers(host, name)


def follow(host, path, body, meddle):
    """Makes a call, and meddles once its clone or hook has begun. Returns its last event."""
    for attempt in itertools.count():
        connection = host.server.open("POST", path, body, {"Accept": "text/event-stream"})
        with contextlib.closing(connection):
            begun = False
            for event in read_events(connection.getresponse()):
                if not begun and "begun" in event[1].get("message", ""):
                    begun = True
                    meddle()
        if begun:
            return event
        assert SILENT in json.dumps(event) and attempt < 5
        if path.endswith("/start"):
            host.server.api("POST", path.replace("/start", "/stop"))


def test_a_guest_that_freezes_in_a_clone_or_a_hook_fails_the_call(host):
    server = host.server
    cloning, installing, starting = (f"{host.prefix}-{number}" for number in range(3))
    host.add_image("slow", *SLOW_FILES)
    server.create(starting, image="slow", cpus=1, no_provision=True)
    host.do("stop", starting)
    lose_patience(host)

    def freeze_during(name, path, **fields):
        body = {"name": name, "image": "slow", "cpus": 1, **fields} if name != starting else None
        kind, error = follow(host, path, body, lambda: signal_guest(host, name, signal.SIGSTOP))
        assert kind == "error" and SILENT in error["message"]
        return error

    with concurrent.futures.ThreadPoolExecutor(3 if host.backend == "container" else 1) as pool:
        calls = [pool.submit(freeze_during, cloning, "/api/sheds", repo="https://git.invalid/a/b"),
                 pool.submit(freeze_during, installing, "/api/sheds"),
                 pool.submit(freeze_during, starting, f"/api/sheds/{starting}/start")]
        clone, install, start = (each.result() for each in calls)
    assert clone["code"] == "CLONE_FAILED"
    assert install["code"] == "SHED_UNRESPONSIVE" and "the install hook" in install["message"]
    # Somebody may have logged in while its hook ran.
    assert start["code"] == "SHED_UNRESPONSIVE" and "left running" in start["message"]
    assert server.get(starting)["pid"] == host.supervisor(starting)
    assert set(host.sheds()) == {host.first, starting}
    host.await_order()


@long_only
def test_a_host_that_was_suspended_blames_no_guest(host):
    server, name = host.server, f"{host.prefix}-hooked"
    host.add_image("slow", *SLOW_FILES)
    server.create(name, image="slow", cpus=1, no_provision=True)
    host.do("stop", name)
    server.stop()
    server.config[host.backend].update(silence_timeout="6s")
    server.start()

    def suspend():
        pids = [server.process.pid, *host.processes(name), *host.processes(host.first)]
        send(pids, signal.SIGSTOP)
        assert wait_for(lambda: read(f"/proc/{pids[0]}/stat").split()[2] == "T", "the pause")
        time.sleep(10)  # the fault itself
        send(pids, signal.SIGCONT)
        server.ssh(name, "touch /tmp/go")

    kind, shed = follow(host, f"/api/sheds/{name}/start", None, suspend)
    assert (kind, shed["status"]) == ("complete", "running")
    assert "has not answered" not in server.log() and "lost the channel" not in server.log()
