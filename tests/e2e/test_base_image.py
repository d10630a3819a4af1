"""The base image as a user finds it, and the machine that the qemu driver gives it."""
import importlib.util
import os
import pathlib
import re
import shutil

import pytest

from harness import BIN, ROOT, process_runs, run, wait_for

PROGRAMS = ("bash git tmux curl rsync ssh scp sudo systemctl less nano vi ps ip ping tar jq "
            "modprobe apt-get /usr/lib/openssh/sftp-server")
BOOTED = "systemctl is-system-running --wait"


@pytest.fixture(scope="module")
def name(server):
    """A shed that no other module has touched, with systemd done starting."""
    server.create("pristine")
    server.ssh("pristine", BOOTED, check=False)
    yield "pristine"
    assert server.api("DELETE", "/api/sheds/pristine").status == 204


@pytest.fixture
def sh(server, name):
    return lambda command: server.ssh(name, command).stdout.strip()


@pytest.fixture
def qemu_argv(server, name):
    return pathlib.Path(f"/proc/{server.get(name)['pid']}/cmdline").read_text().split("\0")


def test_the_promised_programs_are_there(sh):
    assert sh(f"for each in {PROGRAMS}; do command -v $each >/dev/null || echo $each; done") == ""
    assert int(sh("grep -c BEGIN /etc/ssl/certs/ca-certificates.crt")) > 100
    assert sh("dpkg --audit") == ""


def test_the_user_has_sudo_without_a_password(sh):
    assert sh("id -un; id -u; stat -c %U ~").split() == ["shed", "1000", "shed"]
    assert sh("sudo -n id -u 2>&1") == "0"


def test_commands_see_what_installers_add(sh):
    sh("echo 'export FROM_BASHRC=1' >>~/.bashrc; echo 'export FROM_PROFILE=2' >>~/.profile; "
       "ln -s /bin/echo ~/.local/bin/mine")
    assert sh("mine $FROM_BASHRC $FROM_PROFILE") == "1 2"


def test_text_is_utf8(sh):
    assert sh("locale charmap; LANG=en_US.UTF-8 locale charmap 2>&1").split() == ["UTF-8"] * 2


@pytest.mark.every_backend
def test_systemd_runs_with_nothing_failed_or_scheduled(sh):
    assert sh("cat /proc/1/comm; systemctl is-system-running").split() == ["systemd", "running"]
    assert sh("systemctl list-units --no-legend --state=failed") == ""
    assert sh("systemctl list-timers --no-legend") == ""
    services = sh("systemctl list-units --no-legend --plain --type=service --state=running")
    assert {line.split()[0] for line in services.splitlines()} <= {
        "dbus.service", "systemd-journald.service", "systemd-logind.service"}


@pytest.mark.every_backend
def test_the_user_can_run_a_service(sh):
    assert sh("sudo systemd-run --quiet --unit=mine sleep infinity && systemctl is-active mine "
              "&& sudo systemctl stop mine") == "active"


@pytest.mark.vm
def test_nothing_uses_the_network_by_itself(sh):
    assert sh("cat /sys/class/net/eth0/statistics/tx_packets") == "0"
    assert sh("ss -Htuna").split()[4:] == ["127.0.0.1:498", "0.0.0.0:*"], "only the agent listens"
    assert "::1/128" in sh("ip address show lo")
    assert sh("cat /proc/sys/net/ipv6/conf/{eth0,default}/disable_ipv6").split() == ["1", "0"]


@pytest.mark.vm
def test_modules_load(sh):
    modules = ["br_netfilter", "fuse", "nf_tables", "veth", "virtiofs"]
    loaded = sh(f"sudo modprobe --all {' '.join(modules)} && ls /sys/module").split()
    assert set(modules) <= set(loaded)
    assert sh("stat -c %a /dev/fuse") == "666"


def test_apt_has_sources_and_none_of_the_hosts_settings(sh):
    sources = sh("cat /etc/apt/sources.list")
    assert re.search(r"^deb \S+ \S+ main$", sources, re.MULTILINE) and "@" not in sources
    assert sh("apt-config dump | grep -iE 'proxy|shed-build-base'; ls /etc/apt/auth.conf.d") == ""


@pytest.mark.vm
def test_boot_leaves_an_early_commands_files(server, new_shed):
    assert server.ssh(new_shed(), f"touch /tmp/early /var/tmp/early; {BOOTED}; "
                      "ls /tmp/early /var/tmp/early").stdout.split() == [
        "running", "/tmp/early", "/var/tmp/early"]


@pytest.mark.vm
def test_the_kernel_boots_without_an_error(sh, qemu_argv):
    assert sh("sudo dmesg --level=emerg,alert,crit,err") == ""
    assert "crng init done" in sh("sudo dmesg").partition("Run /init")[0]


@pytest.mark.vm
def test_the_disks_flush_and_discard(sh, qemu_argv):
    cache, discard, read_only = sh(
        "cd /sys/block; cat vda/queue/write_cache vda/queue/discard_max_bytes vdb/ro").splitlines()
    assert (cache, read_only) == ("write back", "1") and int(discard) > 0


@pytest.mark.vm
def test_qemu_runs_under_seccomp(server, name, qemu_argv):
    status = pathlib.Path(f"/proc/{server.get(name)['pid']}/status").read_text()
    assert "Seccomp:\t2" in status


@pytest.mark.vm
def test_a_panic_reaches_the_console_log_and_ends_the_shed(server, new_shed, qemu_argv):
    doomed = new_shed()
    pid = server.get(doomed)["pid"]
    server.ssh(doomed, "echo c | sudo tee /proc/sysrq-trigger", check=False)
    wait_for(lambda: not process_runs(pid), "QEMU to exit")
    log = server.state / "instances" / doomed / "console.log"
    wait_for(lambda: b"Kernel panic" in log.read_bytes(), "the panic in the log")
    wait_for(lambda: not server.helpers(doomed), "the helpers to exit")


@pytest.mark.vm
def test_the_benchmarks_tuned_baseline_is_the_drivers(qemu_argv):
    spec = importlib.util.spec_from_file_location("bare_qemu", ROOT / "tests/bench/bare_qemu.py")
    bare_qemu = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(bare_qemu)
    options = dict(zip(qemu_argv, qemu_argv[1:]))
    rate = re.search(r"tsc_early_khz=(\d+)", options["-append"])
    tuned = bare_qemu.tuned_setup(options["-accel"] == "kvm", rate and int(rate[1]))
    assert options["-machine"] == tuned.machine + ",memory-backend=ram"
    assert options["-cpu"] == tuned.cpu
    assert tuned.line.split() == [word for word in options["-append"].split()
                                  if not word.startswith(("shed.", "ip=", "sysctl.net."))]


def test_a_failed_build_says_why_hides_logins_and_leaves_nothing(tmp_path):
    if not all(map(shutil.which, ["mmdebstrap", "mkfs.erofs"])):
        pytest.skip("the tools that build the image are not installed")
    out, empty = tmp_path / "a b,c", tmp_path / "empty"
    empty.mkdir()
    # A local folder, so that nothing is sent anywhere; apt's complaint quotes the whole URL.
    (tmp_path / "sources.list").write_text("deb copy://me:hunter2@/nowhere bookworm main\n")
    (tmp_path / "apt.conf").write_text(
        f'Dir::Etc::sourcelist "{tmp_path}/sources.list"; Dir::Etc::sourceparts "{empty}";')
    done = run([BIN / "shed-build-base", out], check=False,
               env={**os.environ, "APT_CONFIG": str(tmp_path / "apt.conf")})
    said = done.stdout + done.stderr
    if not out.exists():
        pytest.skip(f"this user cannot build the image: {said}")
    assert done.returncode == 1
    assert "none of this machine's apt sources is a Debian mirror" in said
    assert "nowhere" in said and "hunter2" not in said
    assert list(out.iterdir()) == []
