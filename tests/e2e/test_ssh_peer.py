"""The same commands against OpenSSH's sshd and against a shed: bytes and status must agree."""
import concurrent.futures
import os
import subprocess

import pytest

from harness import run
from openssh import Sshd
from ssh_clients import MIB, PATIENCE, PIPE, noise

pytestmark = pytest.mark.skipif(not os.path.exists("/usr/sbin/sshd"),
                                reason="openssh-server is not installed")


@pytest.fixture(scope="module")
def sshd():
    with Sshd() as running:
        yield running


@pytest.fixture
def agreed(sshd, server, shed):
    """agreed(use, command) gives what use(argv, env) does, which must be the same for both."""
    def compare(use, command, options=()):
        argvs = [sshd.ssh_command(command, options=options),
                 server.ssh_command(shed, command, options=options)]
        with concurrent.futures.ThreadPoolExecutor() as pool:
            theirs, ours = pool.map(lambda argv: use(argv, sshd.env), argvs)
        assert ours == theirs
        return ours

    return compare


def given(data):
    def use(argv, env):
        done = run(argv, env=env, input=data, text=False, check=False, timeout=PATIENCE)
        return done.returncode, done.stdout, done.stderr

    return use


PLAIN = {
    "streams": ("echo out; echo err >&2; exit 42", 42),
    "every-byte": ("printf \"$(printf '\\\\%03o' $(seq 0 255))\"", 0),
    "quoting": ("printf '[%s]' 'a  b' \"c'd\" \\* '' $'e\\nf' # rest", 0),
    "unknown-command": ("no-such-command", 127),
    "bad-syntax": ("if then", 2),
    "wrapped-status": ("exit 300", 44),
    "killed-child": ("sh -c 'kill -KILL $$' & wait $! 2>/dev/null", 137),
    "late-writer": ("(sleep 0.2; echo late; echo later >&2) & exit 3", 3),
    "closed-streams": ("echo bye; exec <&- >&- 2>&-; sleep 0.2; exit 5", 5),
    "reopened-streams": ("echo a >/dev/stdout; echo b >/dev/stderr; cat /dev/stdin", 0),
    "no-terminal": ("tty; test -e /dev/fd/3", 1),
    "default-signals": ("grep -E '^Sig(Blk|Ign)' /proc/self/status; yes | head -1", 0),
    "group-leader": ("read -ra stat </proc/$$/stat; echo $((stat[4] - $$)) $((stat[5] - $$))", 0),
    "interleaved": ("for i in $(seq 2000); do echo $i; echo -$i >&2; done", 0),
}


@pytest.mark.parametrize("name", PLAIN)
def test_without_a_terminal(agreed, name):
    command, status = PLAIN[name]
    assert agreed(given(b"one\r\ntwo\x00\x04\n~.\n"), command)[0] == status


@pytest.mark.parametrize("command, status", [
    ("cat", 0), ("tee >(cksum >&2) | cksum", 0), ("head -c 5; exit 7", 7),
    ("exec <&-; seq 300000", 0), ("sleep 0.3; wc -c", 0),
])
def test_with_much_input(agreed, command, status):
    assert agreed(given(noise(5 * MIB)), command)[0] == status


@pytest.mark.parametrize("command, status", [
    ("echo out; echo err >&2; printf 'a\\tb'; exit 42", 42),
    ("test -t 0 && test -t 1 && test -t 2 && echo $TERM >/dev/tty", 0),
    ("seq 30000", 0),
    ("trap '' HUP; sleep 2 & echo early", 0),
])
def test_with_a_terminal(agreed, command, status):
    assert agreed(given(b""), command, options=["-tt", "-q"])[0] == status


def test_keys_typed_at_a_terminal(agreed):
    def use(argv, env):
        with subprocess.Popen(argv, env=env, stdin=PIPE, stdout=PIPE) as client:
            assert client.stdout.readline() == b"ready\r\n"
            return client.communicate(b"abx\x7fc\rgone\x15kept\r\x04", PATIENCE)[0], client.wait()

    shown, status = agreed(use, "echo ready; od -An -c", options=["-tt", "-q"])
    assert (b"".join(shown.splitlines()[-1].split()), status) == (b"abc\\nkept\\n", 0)


def test_a_command_runs_on_after_its_reader_has_left(agreed):
    """The client closes the channel here, as a lost one's ControlMaster would."""
    def use(argv, env):
        with subprocess.Popen(argv, env=env, stdin=subprocess.DEVNULL, stdout=PIPE) as client:
            line = client.stdout.readline()
            client.stdout.close()
            return line, client.wait(PATIENCE)

    assert agreed(use, "yes; sleep 2.5; exit 5") == (b"y\n", 5)
