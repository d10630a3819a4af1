"""What a shed keeps when its agent, its helpers, its disk or the server's descriptors fail."""
import os
import pathlib
import resource
import signal
import subprocess

import pytest

from harness import ROOT, Server, process_runs, wait_for

NAME = "sturdy"


@pytest.fixture(scope="module")
def host():
    """A server with one VM, which each test leaves able to start."""
    with Server({"default_backend": "qemu", "qemu": {"stop_timeout": "2s"}}) as server:
        server.start().create(NAME, cpus=1)
        yield server


def end_process(server, role):
    """Kills one of the shed's processes, and waits for the server to end the rest."""
    pid = (server.state / "instances" / NAME / f"{role}.pid").read_text().split()[0]
    os.kill(int(pid), signal.SIGKILL)
    wait_for(lambda: server.get(NAME)["status"] == "stopped", "the shed to be stopped")
    assert server.helpers(NAME) == []


def test_a_killed_agent_comes_back_and_is_heard(host):
    host.ssh(NAME, "true")
    first = wait_for(lambda: host.get(NAME).get("started_at"), "a heartbeat")
    host.ssh(NAME, "sudo kill -9 $PPID", check=False)
    wait_for(lambda: host.get(NAME)["started_at"] != first, "the new agent's heartbeat")
    assert host.ssh(NAME, "echo back").stdout == "back\n"


def test_a_shed_whose_vsock_helper_dies_restarts_as_it_was(host):
    identity = "cat /etc/machine-id /etc/hosts"
    before = host.ssh(NAME, "echo '192.0.2.7 mine' | sudo tee -a /etc/hosts >/dev/null; "
                      f"sync; {identity}").stdout
    assert len(before.split()[0]) == 32 and "192.0.2.7 mine" in before
    end_process(host, "vsock")
    assert "does not answer and is being powered off" in host.log()
    # This is the first command of a boot, so it runs ahead of systemd.
    after = host.ssh(NAME, f"sudo -n id -u; stat -c %a /tmp; touch /tmp/mine && {identity}")
    assert after.stdout == "0\n1777\n" + before and "sudo" not in after.stderr


def test_a_damaged_disk_is_named_and_left_as_it_is(host):
    host.ssh(NAME, "sync")
    end_process(host, "vm")
    magic_at = 1024 + 0x38
    with open(host.get(NAME)["rootfs_path"], "r+b", buffering=0) as disk:
        magic = os.pread(disk.fileno(), 2, magic_at)
        os.pwrite(disk.fileno(), b"no", magic_at)
        start = host.api("POST", f"/api/sheds/{NAME}/start")
        left = os.pread(disk.fileno(), 2, magic_at)
        os.pwrite(disk.fileno(), magic, magic_at)
    assert start.status == 500 and "SHED-INIT-06" in start.json["error"]["message"]
    assert left == b"no" and host.get(NAME)["status"] == "stopped" and host.helpers(NAME) == []


@pytest.fixture
def adopter(make_server):
    """A server that has adopted the shed "stored", and the process that plays its machine."""
    server = make_server({"default_backend": "qemu"}, start=False)
    folder = server.state / "instances/stored"
    folder.mkdir(parents=True)
    (folder / "metadata.json").write_text((ROOT / "tests/e2e/formats/metadata-v3.json").read_text())
    with subprocess.Popen(["sleep", "999"]) as machine:
        birth = pathlib.Path(f"/proc/{machine.pid}/stat").read_text().split()[21]
        boot = pathlib.Path("/proc/sys/kernel/random/boot_id").read_text()
        (folder / "vm.pid").write_text(f"{machine.pid} {birth}@{boot}")
        # A start waits its turn behind the adoption.
        assert server.start().api("POST", "/api/sheds/stored/start").status == 409
        yield server, machine
        machine.kill()


def test_a_server_without_descriptors_refuses_and_then_catches_up(adopter):
    server, machine = adopter
    connection = server.open("GET", "/api/info")
    connection.getresponse().read()
    usual = resource.prlimit(server.process.pid, resource.RLIMIT_NOFILE)
    # poll(2) refuses more descriptors than the limit, so that cannot be zero.
    resource.prlimit(server.process.pid, resource.RLIMIT_NOFILE, (8, usual[1]))
    connection.request("DELETE", "/api/sheds/stored")
    status = connection.getresponse().status
    survived = process_runs(machine.pid)
    machine.kill()
    resource.prlimit(server.process.pid, resource.RLIMIT_NOFILE, usual)
    assert status == 503 and survived
    wait_for(lambda: server.get("stored")["status"] == "stopped", "the exit to be noticed")
