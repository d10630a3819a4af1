"""Forks of running sheds, and the freeze that makes them consistent."""
import contextlib
import json
import os
import pathlib
import signal
import socket
import subprocess

import pytest

from disks import IDENTITY, act, drafts
from harness import run, wait_for

# Each file is whole before the next begins, and nothing is ever flushed.
WRITER = ("mkdir count; (i=0; until [ -e enough ]; do i=$((i+1)); echo $i > count/$i; sleep 0.05; "
          "done) </dev/null >/dev/null 2>&1 & until [ -e count/3 ]; do sleep 0.05; done")


def ask_to_freeze(server, name, limit_ms=600_000):
    """Returns the stream, once the disk is frozen."""
    door = "freeze.sock" if server.backend == "container" else "vsock.sock"
    with socket.socket(socket.AF_UNIX) as link:
        link.settimeout(120)
        link.connect(str(server.state / "instances" / name / door))
        stream = link.makefile("rwb", buffering=0)
    for line in [] if server.backend == "container" else [b"CONNECT 1028\n", b"FREEZE\n"]:
        stream.write(line)
        assert stream.readline().startswith(b"OK")
    stream.write(b"%d\n" % limit_ms)
    assert stream.readline() == b"FROZEN\n"
    return stream


def start_writer(server, name):
    """A command that is about to write to the disk."""
    writer = subprocess.Popen(server.ssh_command(name, "echo ready; read go; date > probe"),
                              stdin=subprocess.PIPE, stdout=subprocess.PIPE, env=server.env)
    assert writer.stdout.readline() == b"ready\n"
    return writer


@pytest.mark.every_backend
def test_a_fork_has_what_its_running_source_had_written(server, shed):
    before = server.ssh(shed, f"{WRITER}; {IDENTITY}").stdout.split()
    try:
        done = server.cli("fork", shed, "forked", "--cpus=1", "--json")
        made = json.loads(done.stdout)["details"]
        assert (made["forked_from"], made["cpus"], made["memory_mb"]) == (shed, 1, 1024)
        server.ssh(shed, "> enough")
        name, machine, *counts = server.ssh(
            "forked", f"{IDENTITY}; cat count/*; test ! -e enough").stdout.split()
        assert name == "forked" and machine != before[1]
        assert sorted(map(int, counts)) == list(range(1, len(counts) + 1)) and len(counts) >= 2
        assert server.ssh(shed, IDENTITY).stdout.split() == before
    finally:
        server.ssh(shed, "> enough; rm -rf count", check=False)
        server.api("DELETE", "/api/sheds/forked")


@pytest.mark.every_backend
def test_a_frozen_disk_is_clean_and_thaws_whatever_becomes_of_the_asker(server, shed):
    disk = server.get(shed)["rootfs_path"]

    def is_frozen():
        """ext4 takes this flag back only when it is frozen or unmounted."""
        return "needs_recovery" not in run(["dumpe2fs", "-h", disk], check=False).stdout

    with start_writer(server, shed) as writer, ask_to_freeze(server, shed) as stream:
        writer.stdin.close()
        assert is_frozen()
        assert writer.poll() is None
        stream.write(b"THAW\n")
        assert stream.readline() == b"HELD\n" and writer.wait(120) == 0
    ask_to_freeze(server, shed).close()
    server.ssh(shed, "date > probe")
    with ask_to_freeze(server, shed, limit_ms=1) as stream:
        assert stream.readline() == b""
    server.ssh(shed, "date > probe")


@pytest.mark.container
@pytest.mark.parametrize("victim", ["holder", "supervisor", "both"])
def test_a_container_thaws_when_its_freezers_are_killed(server, new_shed, victim):
    name = new_shed()
    supervisor = server.get(name)["pid"]
    children = pathlib.Path(f"/proc/{supervisor}/task/{supervisor}/children")
    with ask_to_freeze(server, name):
        holder = int(children.read_text().split()[-1])
        if victim != "holder":
            os.kill(supervisor, signal.SIGKILL)
        if victim != "supervisor":
            with contextlib.suppress(ProcessLookupError):
                os.kill(holder, signal.SIGKILL)
    if victim != "holder":
        wait_for(lambda: server.get(name)["status"] == "stopped", "the shed to be stopped")
    server.ssh(name, "date > probe")


@pytest.mark.container
def test_a_copy_that_outlasts_the_freeze_is_discarded(server, new_shed):
    source = new_shed()
    path = server.state / "instances" / source / "freeze.sock"
    path.unlink()
    with socket.socket(socket.AF_UNIX) as listener:
        listener.settimeout(120)
        listener.bind(str(path))
        listener.listen()
        asking = server.open("POST", f"/api/sheds/{source}/fork", {"name": "torn"})
        with listener.accept()[0] as link:
            link.recv(100)
            link.sendall(b"FROZEN\n")
    response = asking.getresponse()
    assert response.status == 500 and b"did not stay frozen" in response.read()
    assert not server.get("torn") and drafts(server) == []


def test_a_stopped_shed_is_forked_and_stays_stopped(server, new_shed, tmp_path):
    source = new_shed(local_dir=str(tmp_path), memory_mb=768)
    server.ssh(source, "echo kept > ~/work")
    act(server, source, "stop")
    try:
        assert "not part of the fork" in server.cli("fork", source, "cold").stderr
        assert server.ssh("cold", "cat work").stdout == "kept\n"
        assert "project_mounts" not in server.get("cold")
        assert server.get("cold")["memory_mb"] == 768
        assert server.get(source)["status"] == "stopped"
    finally:
        server.api("DELETE", "/api/sheds/cold")
