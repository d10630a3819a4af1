"""A host that shuts down, loses power, or has its clock set."""
import datetime
import json
import os
import pathlib
import re
import shlex
import signal
import subprocess
import time

import pytest

from disks import backdate
from harness import BIN, process_runs, run, wait_for
from sabotage import Saboteur
from trials import Host, Ledger, long_only, read, send, settings, vm_too_if_long, work_on_disk

pytestmark = vm_too_if_long

YEAR = 365 * 24 * 3600
# It leaves every signal pending, where /proc shows it.
BYSTANDER = ("import signal, sys; signal.pthread_sigmask(signal.SIG_BLOCK, signal.valid_signals());"
             "print(flush=True); sys.stdin.read()")


@pytest.fixture
def host(make_server, backend):
    with Host(make_server(settings(backend)), backend) as made:
        yield made


def test_after_a_power_cut_pids_are_other_peoples(host):
    ledger, server = Ledger(host), host.server
    ledger.prepare("stop")
    names = [host.first, ledger.shed]
    server.kill()
    pids = {pid for name in names for pid in host.processes(name)}
    send(pids, signal.SIGSTOP)  # so that none tidies up after another
    send(pids, signal.SIGKILL)
    wait_for(lambda: not any(map(process_runs, pids)), "the power to be gone")
    assert list(host.folder(host.first).glob("*.sock")) and (server.state / "monitor.sock").exists()
    with subprocess.Popen(["/usr/bin/python3", "-c", BYSTANDER], stdin=subprocess.PIPE,
                          stdout=subprocess.PIPE) as bystander:
        bystander.stdout.readline()
        pid, ticks = bystander.pid, int(read(f"/proc/{bystander.pid}/stat").split()[21])
        boot = read("/proc/sys/kernel/random/boot_id")
        # As old as it, but in an earlier boot; and, as pids wrap around, older in this one.
        for name, birth in zip(names, [f"{ticks}@{boot[::-1].strip()}\n", f"{ticks - 1}@{boot}"]):
            for file in host.folder(name).glob("*.pid"):
                file.write_text(f"{pid} {birth}")
            record = host.folder(name) / "metadata.json"
            record.write_text(json.dumps({**json.loads(record.read_text()), "pid": pid}))
        (host.folder(host.first) / "console.pid").write_bytes(bytes(40))  # it was never flushed
        (server.state / "server.lock").write_text(f"{pid}\n")

        server.start()
        assert {each["status"] for each in host.sheds().values()} == {"stopped"}
        host.await_order()
        for name in names:
            host.do("start", name)
        ledger.bystander = host.supervisor(host.first)
        ledger.check()
        host.do("delete", ledger.shed)
        status = read(f"/proc/{pid}/status")
    assert re.findall(r"(?m)^(?:Sig|Shd)Pnd:\s*0*(.*)", status) == ["", ""]
    assert bystander.returncode == 0


def test_the_service_stops_sheds_only_when_the_host_shuts_down(host, tmp_path):
    """With a stand-in for systemctl. tests/packages has the same under a real systemd."""
    server, second = host.server, f"{host.prefix}-second"
    host.do("create", second)
    server.ssh(host.first, "mkdir .shed; echo 'hooks: {shutdown: bye}' >.shed/provision.yaml;"
               "printf '#!/bin/sh\\necho farewell >>work' >bye; chmod +x bye")
    server.ssh(second, "echo unflushed >work")
    unit = run(server.command("install", "--dry-run")).stdout
    [command] = map(shlex.split, re.findall(r"(?m)^ExecStopPost=(.*)", unit))
    assert pathlib.Path(command[0]) == BIN / "shed-server"

    def end_service(state, **options):
        (tmp_path / "systemctl").write_text(
            f'#!/bin/sh\n[ "$*" = is-system-running ] && echo {state}\nexit 1\n')
        (tmp_path / "systemctl").chmod(0o755)
        return run(command, env={**server.env, "PATH": f"{tmp_path}:{os.environ['PATH']}"},
                   **options)

    assert "another shed-server" in end_service("stopping", check=False).stderr
    server.stop()
    end_service("degraded")
    assert host.supervisor(host.first) and host.supervisor(second)
    log = end_service("stopping").stderr
    assert not server.helpers() and "powered off" not in log
    assert end_service("stopping").stderr == ""
    server.start()
    for name, work in (host.first, "farewell\n"), (second, "unflushed\n"):
        assert work_on_disk(server.get(name)["rootfs_path"]) == work


def seconds(timestamp):
    return datetime.datetime.fromisoformat(timestamp).timestamp()


def test_a_clock_that_jumps_ends_no_wait_and_prolongs_none(host):
    server, name = host.server, host.first
    saboteur = Saboteur(server)
    server.stop()
    server.start()
    with subprocess.Popen(server.ssh_command(name, "cat"), stdin=subprocess.PIPE,
                          stdout=subprocess.PIPE, bufsize=0) as session:
        for shift in YEAR, -YEAR:
            session.stdin.write(b"alive\n")
            assert session.stdout.readline() == b"alive\n"
            other = f"{host.prefix}-other"
            create = server.open(*host.request("create", other))
            saboteur.shift_clock(shift)
            assert create.getresponse().status == 201
            stop = server.open(*host.request("stop", other))
            saboteur.shift_clock(2 * shift)
            assert stop.getresponse().status == 200
            host.do("start", other)
            beat = wait_for(lambda: server.get(other).get("last_healthy"), "a heartbeat")
            assert abs(seconds(beat) - time.time() - 2 * shift) < 3600
            host.do("delete", other)
        assert session.communicate(b"still\n")[0] == b"still\n"
    assert "error" not in server.get(name) and "lost the channel" not in server.log()


@pytest.mark.container
def test_a_shed_stopped_under_an_unset_clock_is_not_old(host):
    host.do("stop", host.first)
    for hours, reason in (time.time() / 3600 - 1, "clock was not set"), (-1000, "too recent"):
        backdate(host.folder(host.first) / "metadata.json", hours)
        report = host.server.api("POST", "/api/system/prune?scope=instances").json
        assert not report["items"] and reason in report["skipped"][0]["reason"]


@long_only
@pytest.mark.vm
def test_a_guest_that_sets_its_clock_stays_healthy_and_is_put_right(host):
    server, name = host.server, host.first
    for year in 2001, 2090:
        assert str(year) in server.ssh(name, f"sudo date -s '{year}-01-01 00:00:00'").stdout
        wait_for(lambda: abs(int(server.ssh(name, "sleep 1; date +%s").stdout) - time.time()) < 60,
                 "the clock to be put right")
        shed = server.get(name)
        assert "error" not in shed and abs(seconds(shed["last_healthy"]) - time.time()) < 120
