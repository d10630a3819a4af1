"""The CLI against the real server, the real ssh and real guests."""
import json
import os
import pathlib
import pty
import pwd
import select
import shlex
import shutil
import signal
import subprocess

import pytest

from harness import BIN, CLOSED, PATIENCE, run, wait_for

# Each line would break a pin, a command or its output if ssh obeyed it.
HOSTILE_SSH_CONFIG = """
IgnoreUnknown UseKeychain
Host *
    UseKeychain yes
    HostName localhost
    Port 1
    User nobody
    ProxyCommand false
    AddressFamily inet6
    HostKeyAlias elsewhere
    HostKeyAlgorithms rsa-sha2-512
    StrictHostKeyChecking no
    NoHostAuthenticationForLocalhost yes
    UserKnownHostsFile /dev/null
    ControlMaster auto
    ControlPath {folder}/master
    ControlPersist 5
    RemoteCommand echo wrong
    RequestTTY force
    SessionType none
    StdinNull yes
    ForkAfterAuthentication yes
    PermitLocalCommand yes
    LocalCommand echo wrong
    RemoteForward 1 {closed}
    ExitOnForwardFailure yes
    LogLevel DEBUG
"""


@pytest.fixture
def newcomer(server, tmp_path):
    """The environment of a user with an awkward home directory, who has just added the server."""
    home = tmp_path / "Ana's \"home\" 100%d \\é"
    home.mkdir()
    env = {**server.env, "HOME": str(home)}
    run([BIN / "shed", "server", "add", f"127.0.0.1:{server.http_port}"], env=env)
    return env


def with_hostile_ssh_config(env, folder):
    """ssh ignores HOME when it looks for its config, so a wrapper names the file."""
    config, wrapper = folder / "ssh_config", folder / "ssh"
    config.write_text(HOSTILE_SSH_CONFIG.format(folder=folder, closed=CLOSED))
    wrapper.write_text(f'#!/bin/sh\nexec {shutil.which("ssh")} -F {shlex.quote(str(config))} "$@"')
    wrapper.chmod(0o755)
    return {**env, "PATH": f"{folder}:{env['PATH']}"}


def in_terminal(argv, env, typed=b""):
    """Returns the exit status and all that the terminal showed."""
    keyboard, terminal = pty.openpty()
    command = subprocess.Popen(argv, env={**env, "TERM": "xterm"}, stdin=terminal, stdout=terminal,
                               stderr=terminal, start_new_session=True)
    os.close(terminal)
    os.write(keyboard, typed)
    shown = b""
    with open(keyboard, "rb", buffering=0) as screen:
        while select.select([screen], [], [], PATIENCE)[0]:
            try:
                shown += screen.read(4096)
            except OSError:
                break
    return command.wait(PATIENCE), shown.decode()


def test_a_shed_from_create_to_delete(server):
    created = server.cli("create", "cli-life", "--cpus", "1", "--memory", "512",
                         "--upper-size", "2G").stdout.splitlines()
    assert created[1].startswith("  "), "progress"
    assert "✓ Created shed 'cli-life' on test" in created
    assert "Choose another name" in server.cli("create", "cli-life", check=False).stderr
    row = next(line for line in server.cli("list", "-v").stdout.splitlines() if "cli-life" in line)
    assert {"running", f"cli-life@127.0.0.1:{server.ssh_port}", "1c/512MB"} <= set(row.split())

    server.cli("exec", "cli-life", "tee", "note", input="kept")
    stopped = json.loads(server.cli("stop", "cli-life", "--json").stdout)
    assert (stopped["action"], stopped["details"]["status"]) == ("stopped", "stopped")
    assert server.cli("exec", "cli-life", "cat", "note").stdout == "kept"
    again = server.cli("start", "cli-life", check=False)
    assert again.returncode == 1 and "already running" in again.stderr

    assert "✓ Deleted" in server.cli("delete", "cli-life", input="y\n").stdout
    assert server.get("cli-life") is None


@pytest.mark.vm
def test_ctrl_c_during_create_leaves_nothing(server, shed):
    command = subprocess.Popen(server.cli_command("create", "cli-cut"), env=server.env,
                               stdout=subprocess.DEVNULL, stderr=subprocess.PIPE,
                               preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL))
    wait_for(lambda: server.helpers("cli-cut"), "the guest to start")
    command.send_signal(signal.SIGINT)
    assert b"interrupted" in command.communicate(timeout=PATIENCE)[1]
    wait_for(lambda: server.get("cli-cut") is None, "the rollback")
    assert server.helpers("cli-cut") == []


@pytest.mark.parametrize("dashes", [[], ["--"]])
def test_exec_delivers_arguments_exactly(server, shed, dashes):
    words = ["", "two words", "it's", '"$HOME"', "`id`;*", "\\", "a\nb", "-v", "--", "--json", "é"]
    done = server.cli("exec", shed, *dashes, "printf", "%s\\0", *words)
    assert done.stdout.split("\0")[:-1] == words


def test_exec_passes_streams_and_status(server, shed):
    done = server.cli("exec", shed, "sh", "-c", "cat; echo oops >&2; test -t 1 || exit 42",
                      input=bytes(range(256)), text=False, check=False)
    assert (done.returncode, done.stdout, done.stderr) == (42, bytes(range(256)), b"oops\n")


def test_a_terminal_gets_a_terminal(server, shed):
    status, shown = in_terminal(server.cli_command("exec", shed, "tty"), server.env)
    assert status == 0 and shown.startswith("/dev/pts/")
    status, shown = in_terminal(server.cli_command("console", shed), server.env,
                                b"echo $((6 * 7))$SHED_NAME; exit 3\n")
    assert status == 3 and f"42{shed}" in shown


def test_an_unknown_shed_is_an_error_even_if_it_is_cached(newcomer):
    def assert_not_found():
        done = run([BIN / "shed", "exec", "ghost", "true"], env=newcomer, check=False)
        assert done.returncode == 1
        assert done.stderr.startswith("Error: shed 'ghost' not found")

    assert_not_found()
    config = pathlib.Path(newcomer["HOME"], ".shed/config.yaml")
    config.write_text(config.read_text().replace("sheds: {}", "sheds: {ghost: {server: test}}"))
    assert "ghost" in config.read_text()
    assert_not_found()


def test_a_user_without_a_key_is_given_one(newcomer, shed):
    if list(pathlib.Path(pwd.getpwuid(os.getuid()).pw_dir).glob(".ssh/id_*")):
        pytest.skip("this account has an SSH key, which ssh finds whatever HOME says")
    log = run([BIN / "shed", "-vv", "exec", shed, "true"], env=newcomer).stderr
    key = pathlib.Path(newcomer["HOME"], ".shed/id_ed25519")
    assert key.stat().st_mode & 0o777 == 0o600
    fingerprint = run(["ssh-keygen", "-lf", key]).stdout.split()[1]
    assert any("Will attempt key" in line and fingerprint in line for line in log.splitlines())


def test_the_users_ssh_config_does_not_break_the_session(newcomer, shed, tmp_path):
    env = with_hostile_ssh_config(newcomer, tmp_path)
    done = run([BIN / "shed", "exec", shed, "cat"], env=env, input=b"a\n", text=False)
    assert (done.stdout, done.stderr) == (b"a\n", b"")
    assert not (tmp_path / "master").exists()


def test_a_changed_host_key_is_refused_whatever_the_users_config_says(newcomer, shed, tmp_path):
    run(["ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", tmp_path / "other"])
    known_hosts = pathlib.Path(newcomer["HOME"], ".shed/known_hosts")
    label = known_hosts.read_text().split()[0]
    known_hosts.write_text(f"{label} {(tmp_path / 'other.pub').read_text()}")
    done = run([BIN / "shed", "exec", shed, "echo", "in"], check=False,
               env=with_hostile_ssh_config(newcomer, tmp_path))
    assert (done.returncode, done.stdout) == (255, "")
    assert "Host key verification failed" in done.stderr
