"""What confines a container shed, what works in one, and that it leaves nothing on its host."""
import errno
import fcntl
import io
import json
import os
import pathlib
import re
import shutil
import signal
import socket
import struct
import tarfile

import pytest

import seccomp_filter
from harness import BIN, CONTAINERS_RUN, process_runs, run, wait_for
from seccomp_filter import ALLOW, ERRNO, I386, verdict

pytestmark = pytest.mark.container

MIB = 1 << 20


@pytest.fixture
def sh(server, shed):
    return lambda command, **options: server.ssh(shed, command, **options)


def family(pid):
    """A process and all its descendants, parents first, as (name, pid)."""
    listing = run(["ps", "-eo", "pid=,ppid=,comm="]).stdout
    rows = [line.split(None, 2) for line in listing.splitlines()]
    found = [(name, pid) for own, _, name in rows if int(own) == pid]
    for _, parent in found:
        found += [(name, int(own)) for own, above, name in rows if int(above) == parent]
    return found


class Footprint:
    """What a running shed holds on the host."""

    def __init__(self, server, name):
        server.ssh(name, "systemctl is-system-running --wait")
        self.server, self.name, found = server, name, server.get(name)
        self.upper = found["rootfs_path"]
        self.processes = family(found["pid"])
        self.pids = dict(self.processes)
        note = server.state / "instances" / name / "cgroups"
        self.cgroups = [pathlib.Path(line) for line in note.read_text().splitlines()]
        assert self.loops() and any(each.exists() for each in self.cgroups)

    def loops(self):
        return [each for each in run(["losetup", "-nO", "BACK-FILE"]).stdout.splitlines()
                if each.startswith(self.upper)]

    def setting(self, *names):
        """The first word of whichever of these control files the host has."""
        return next(file.read_text().split()[0] for name in names for folder in self.cgroups
                    if (file := folder / name).exists())

    def assert_gone(self):
        assert [name for name, pid in self.processes if process_runs(pid)] == []
        assert [each for each in self.cgroups if each.exists()] == []
        assert self.loops() == [] and self.server.helpers(self.name) == []


def await_stop(server, name):
    wait_for(lambda: server.get(name)["status"] == "stopped", "the shed to be seen stopped")


def stop(server, name):
    assert server.api("POST", f"/api/sheds/{name}/stop").status == 200


def test_every_namespace_is_its_own(sh):
    kinds = ["user", "pid", "mnt", "ipc", "uts", "cgroup", "net"]
    theirs = sh("cd /proc/self/ns; readlink " + " ".join(kinds)).stdout.split()
    assert [each.partition(":")[0] for each in theirs] == kinds
    assert not set(theirs) & {os.readlink(f"/proc/self/ns/{kind}") for kind in kinds}
    assert "shed-server" not in sh("ps -eo comm").stdout
    assert sh("ls /sys/class/net").stdout.split() == ["eth0", "lo"]


def test_root_is_an_unprivileged_id_that_no_other_shed_has(server, shed, new_shed):
    firsts = []
    for name in (shed, new_shed()):
        maps = server.ssh(name, "cat /proc/self/[ug]id_map").stdout.split()
        assert maps == ["0", maps[1], "65536"] * 2
        firsts.append(int(maps[1]))
        init = Footprint(server, name).pids["systemd"]
        assert os.stat(f"/proc/{init}").st_uid == firsts[-1] >= 0x70000000
        # The owner's quotas, of inotify instances for one, are what the guest uses up.
        with open(f"/proc/{init}/ns/user") as namespace:
            owner = fcntl.ioctl(namespace, 0xb704, bytes(4))  # NS_GET_OWNER_UID
        assert struct.unpack("I", owner) == (firsts[-1],)
    assert abs(firsts[0] - firsts[1]) >= 65536


def test_the_filter_refuses_vsock_and_the_ways_round_it(server, shed):
    """No such call is made: if the filter were wrong, it would reach this machine's own host."""
    program = seccomp_filter.read(Footprint(server, shed).pids["shed-agent"])
    make_socket, make_pair, x32 = 41, 53, 0x40000000
    assert {each for each in range(64) if verdict(program, make_socket, each) == ALLOW} == {
        socket.AF_UNIX, socket.AF_INET, socket.AF_INET6, socket.AF_NETLINK}
    for spelling in (socket.AF_VSOCK, socket.AF_VSOCK | 1 << 32):
        assert verdict(program, make_socket, spelling) == ERRNO | errno.EAFNOSUPPORT
        assert verdict(program, make_pair, spelling) != ALLOW
    assert verdict(program, x32 | make_socket, socket.AF_VSOCK) != ALLOW
    assert all(verdict(program, call, 1, I386) != ALLOW for call in range(512))
    refused = dict(io_uring_setup=425, bpf=321, perf_event_open=298, userfaultfd=323, keyctl=250,
                   finit_module=313, kexec_load=246, open_by_handle_at=304, syslog=103,
                   clock_settime=227, swapon=167)
    for name, call in refused.items():
        assert verdict(program, call) == ERRNO | errno.ENOSYS, name


def test_it_has_only_harmless_devices(server, shed, sh):
    assert set(sh("find /dev -path /dev/pts -prune -o -xtype b,c ! -type l -printf '%f '")
               .stdout.split()) == {"null", "zero", "full", "random", "urandom", "tty"}
    assert "not permitted" in sh("sudo mknod /var/tmp/null c 1 3", check=False).stderr
    for folder in Footprint(server, shed).cgroups:
        if (folder / "devices.list").exists():
            rules = (folder / "devices.list").read_text()
            assert "c 1:3 rwm" in rules and not re.search(r"^[ab] .* rw", rules, re.MULTILINE)


def test_the_host_shows_none_of_its_mounts_and_it_none_of_the_hosts(server, shed, sh):
    assert "/dev/shm/upper" not in pathlib.Path("/proc/self/mounts").read_text()
    kinds = set(sh("findmnt -no FSTYPE").stdout.split())
    assert kinds <= {"overlay", "proc", "sysfs", "tmpfs", "devpts", "devtmpfs", "mqueue", "ramfs",
                     "cgroup", "cgroup2"}
    assert sh(f"test -e {server.state}", check=False).returncode == 1


def test_limits_hold_and_root_cannot_raise_them(make_server):
    server = make_server({"container": {"max_processes": 64}})
    server.create("small", cpus=1, memory_mb=128)
    held = Footprint(server, "small")
    server.ssh("small", "cd /sys/fs/cgroup; for file in $(find . -maxdepth 2 -name pids.max "
               "-o -name memory.max); do echo max | sudo tee $file; done", check=False)
    assert held.setting("memory.max", "memory.limit_in_bytes") == str(128 * MIB)
    assert held.setting("cpu.max", "cpu.cfs_quota_us") == "100000"
    assert held.setting("pids.max") == "64"

    hog = server.ssh("small", "dd if=/dev/zero of=/dev/null bs=200M count=1; echo $?")
    assert hog.stdout == "137\n"
    forks = server.ssh("small", "exec perl -e '$n++ while $n < 200 and defined($p = fork) "
                       "and ($p or exit); print $n'")
    assert 32 < int(forks.stdout) < 64


def test_a_service_with_systemds_own_sandbox_runs(sh):
    assert sh("sudo systemd-run -q --pipe --wait -p DynamicUser=yes -p PrivateTmp=yes "
              "sh -c 'touch /tmp/own && ! touch /etc/own && echo confined'").stdout == "confined\n"


def test_systemctl_waits_for_a_systemd_that_is_starting(server, new_shed):
    early = "sudo systemctl start dbus & timeout 300 systemctl is-system-running --wait && wait $!"
    assert server.ssh(new_shed(), early).stdout == "running\n"


def test_a_vm_reads_the_disk_as_a_container_wrote_it(make_server):
    server = make_server()
    upper = server.create("moved")["rootfs_path"]
    server.ssh("moved", "echo kept >work; sudo sh -ec 'rm /usr/bin/jq; mv /etc/apt /etc/tpa; "
               "rm -r /etc/skel; mkdir /etc/skel; install -m 4755 -o 7 -g 8 /bin/true /opt/own'")
    stop(server, "moved")
    assert re.search(r"User: +1000 +Group: +1000",
                     run(["debugfs", "-R", "stat /data/home/shed/work", upper]).stdout)
    run(["e2fsck", "-fn", upper])

    look = ("cat work; stat -c '%a %u %g' /opt/own; ls -A /etc/skel; "
            "ls -d /usr/bin/jq /etc/apt /etc/tpa/sources.list")
    expected = "kept\n4755 7 8\n/etc/tpa/sources.list\n"
    assert server.ssh("moved", look, check=False).stdout == expected
    stop(server, "moved")
    server.stop()
    record = server.state / "instances/moved/metadata.json"
    record.write_text(json.dumps({**json.loads(record.read_text()), "backend": "qemu"}))
    assert server.start().ssh("moved", look, check=False).stdout == expected
    assert server.get("moved")["backend"] == "qemu"


def test_symlinks_in_the_root_lead_nowhere_on_the_host(server, new_shed, tmp_path):
    name = new_shed()
    upper = server.get(name)["rootfs_path"]
    stop(server, name)
    # Mount points cannot be replaced while the shed runs.
    script = "".join(f"symlink /data/{each} {tmp_path}\n" for each in ("tmp", "shed-agent", "shed"))
    run(["debugfs", "-w", "-f", "-", upper], input=script)
    tmp_path.chmod(0o777)
    failure = server.api("POST", f"/api/sheds/{name}/start").json["error"]["message"]
    assert "shed-agent: cannot mount /tmp" in failure
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize("victim", ["shed-container", "shed-warden", "systemd"])
def test_a_kill_leaves_nothing_and_loses_nothing(server, new_shed, victim):
    name = new_shed()
    server.ssh(name, "echo unflushed >work; sudo mkdir -p /sys/fs/cgroup/a/b/c")
    held = Footprint(server, name)
    os.kill(held.pids[victim], signal.SIGKILL)
    await_stop(server, name)
    held.assert_gone()
    assert server.ssh(name, "cat work").stdout == "unflushed\n"


@pytest.mark.parametrize("victim", ["shed-net", "shed-agent"])
def test_a_killed_helper_comes_back(server, new_shed, victim):
    name = new_shed()
    held = Footprint(server, name)
    os.kill(held.pids[victim], signal.SIGKILL)
    wait_for(lambda: not process_runs(held.pids[victim]), "the kill")
    server.ssh(name, "ping -c1 -i0.2 -w60 192.168.127.1")
    assert server.api("DELETE", f"/api/sheds/{name}").status == 204
    held.assert_gone()


def test_the_next_server_clears_up_after_a_crash_of_everything(make_server):
    server = make_server()
    server.create("crashed")
    held = Footprint(server, "crashed")
    server.kill()
    os.kill(held.pids["shed-container"], signal.SIGKILL)
    wait_for(lambda: not held.loops() and not server.helpers(), "the kernel to let go")
    server.start()
    wait_for(lambda: not any(each.exists() for each in held.cgroups), "the cgroups to go")
    held.assert_gone()


def test_a_disk_that_is_still_mounted_is_not_mounted_again(server, shed, tmp_path):
    held = Footprint(server, shed)
    argv = pathlib.Path(f"/proc/{held.pids['shed-container']}/cmdline").read_text().split("\0")
    twin = run(argv[:-1], cwd=tmp_path, check=False)
    assert f"the disk {held.upper} is still in use" in twin.stderr
    assert len(held.loops()) == 1 and list(tmp_path.iterdir()) == []


def test_a_start_waits_for_the_last_mount_to_go(server, new_shed):
    name = new_shed()
    held = Footprint(server, name)
    with open(f"/proc/{held.pids['systemd']}/root/home/shed/.profile", "a") as pin:
        os.kill(held.pids["shed-container"], signal.SIGKILL)
        wait_for(lambda: not server.helpers(name), "the shed's processes to end")
        start = server.open("POST", f"/api/sheds/{name}/start")
        assert len(held.loops()) == 1 and not server.helpers(name)
        os.fsync(pin.fileno())
    assert start.getresponse().status == 200 and len(held.loops()) == 1


def test_a_damaged_disk_is_named(server, new_shed):
    name = new_shed()
    stop(server, name)
    with open(server.get(name)["rootfs_path"], "r+b") as disk:
        disk.write(bytes(4096))
    assert "damaged" in server.api("POST", f"/api/sheds/{name}/start").json["error"]["message"]


def test_a_runc_that_fails_is_quoted(make_server, tmp_path):
    runc = tmp_path / "runc"
    runc.write_text("#!/bin/sh\necho last words; exit 1\n")
    runc.chmod(0o755)
    server = make_server({"container": {"runc_path": str(runc)}})
    response = server.api("POST", "/api/sheds", {"name": "failed-runc"})
    assert "last words" in response.json["error"]["message"] and server.helpers() == []
    assert str(server.state) not in run(["losetup", "-a"]).stdout


def test_detect_never_picks_it_and_both_are_served(make_server):
    server = make_server({"default_backend": "detect"})
    assert server.api("GET", "/api/info").json["backend"] == "qemu"
    assert "PASS  container" in run(server.command("doctor"), env=server.env).stdout
    server.cli("create", "chosen", "--backend", "container")
    assert server.get("chosen")["backend"] == "container"


@pytest.mark.parametrize("config, prefix, reason", [
    ({"runc_path": "/nowhere/runc"}, [], "container.runc_path"),
    ({}, ["unshare", "--user", "--map-user=1000"], "needs root")], ids=["runc", "root"])
def test_a_host_that_cannot_run_it_says_why(make_server, config, prefix, reason):
    server = make_server({"container": config}, prefix=prefix)
    response = server.api("POST", "/api/sheds", {"name": "refused"})
    assert (response.status, response.json["error"]["code"]) == (400, "BACKEND_NOT_ENABLED")
    assert reason in response.json["error"]["message"]
    assert "FAIL  container" in run(server.command("doctor"), env=server.env, check=False).stdout


def test_on_a_host_with_only_cgroup_v1(make_server):
    if not os.path.ismount("/sys/fs/cgroup/unified"):
        pytest.skip("this host has no hybrid cgroups to hide the v2 half of")
    server = make_server(prefix=["unshare", "--mount", "sh", "-c",
                                 'umount /sys/fs/cgroup/unified; exec "$@"', "sh"])
    server.create("legacy")
    held = Footprint(server, "legacy")
    assert "systemd" in server.ssh("legacy", "ls /sys/fs/cgroup").stdout.split()
    stop(server, "legacy")
    held.assert_gone()


def programs_for_a_guest():
    """A tar of the supervisor, what it runs, and the libraries that the base image lacks."""
    programs = [BIN / "shed-container", BIN / "shed-net", shutil.which("runc") or "/usr/sbin/runc"]
    libraries = re.findall(r"=> (/\S+/lib(?!c\.|m\.)\S+)", run(["ldd", *programs]).stdout)
    with io.BytesIO() as archive:
        with tarfile.open(fileobj=archive, mode="w", dereference=True) as tar:
            for each in {*programs, *libraries}:
                tar.add(each, os.path.basename(each))
        return archive.getvalue()


# Starts a container on the VM's own image, passes stdin to its agent, and then ends it.
NESTED = r"""
cd /var/tmp/nested; cp /run/shed/shed-agent .
modprobe -a loop tun; truncate -s 64M upper; mkfs.ext4 -q upper
LD_LIBRARY_PATH=$PWD systemd-socket-activate -E LD_LIBRARY_PATH -l $PWD/1024 -l $PWD/1026 \
    -l $PWD/1028 ./shed-container --name inner --id 1 --runc $PWD/runc --lower /dev/vdb \
    --upper upper --cpus 1 --memory-mb 200 --max-processes 99 --mtu 1500 \
    --port 1024 --port 1026 --port 1028 &
until [ -S 1028 ]; do sleep 0.1; done
nc -U 1024
kill $!; wait
echo "left:$(find /sys/fs/cgroup -name 'shed-inner*'; losetup -a):"
"""


@pytest.mark.vm
@pytest.mark.skipif(not CONTAINERS_RUN, reason="runc is needed, to be copied into the VM")
def test_on_a_host_with_only_cgroup_v2(sh):
    sh("mkdir /var/tmp/nested; tar -xC /var/tmp/nested", input=programs_for_a_guest(), text=False)
    sh("cat >/var/tmp/nested/script", input=NESTED)
    request = json.dumps({"cmd": ["sh", "-c", """cd /sys/fs/cgroup
        echo max | sudo tee pids.max >/dev/null 2>&1
        echo $(systemctl is-system-running --wait; cat memory.max cpu.max pids.max)"""]}).encode()
    done = sh("sudo sh -e /var/tmp/nested/script; sudo rm -r /var/tmp/nested", text=False,
              input=struct.pack("!BI", 1, len(request)) + request)
    assert b"running 209715200 100000 100000 99\n" in done.stdout, done.stderr
    assert done.stdout.endswith(b"left::\n")
